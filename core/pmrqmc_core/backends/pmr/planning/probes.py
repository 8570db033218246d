"""Which off-diagonal parts of an observable can be measured by counting the kinks of H."""

import math
from typing import NamedTuple

import numpy as np

from pmrqmc_core.form.compare import combination
from pmrqmc_core.form.form import Form, Permutation, sites_of, tabulate

_MAX_RATIO = 16
"""How unevenly a part may compare with its host. With more, a few kinks would dominate its mean."""
_SLIGHT = 1e-7
"""Entries under this share of an observable need no kinks, which leaves a bias of that size."""
_ALIKE = 2.0
"""Kinks that are worth up to this many times as much are counted together."""
_MIN_KINK_STRENGTH = 0.02
"""The least β·amplitude of kinks that are counted. Rarer ones would give too few events."""
_MAX_TABLE = 1 << 14
"""Entries tabulated to compare a part with its host. A larger one must be a multiple of it."""


class Probe(NamedTuple):
    """One permutation of an observable, with amplitude a.

    If H has the same permutation, with amplitude d, and a/d is bounded, then closed walks give it
    as −Σ (a/d)/β over their kinks of ``host``. Otherwise ``host`` is −1 and it needs open walks.
    """

    value: int
    part: Permutation
    host: int
    strength: float
    """The largest |d|, or that of a host whose kinks are counted with these."""

    def counted(self, beta: float) -> bool:
        """Whether to count kinks, which must be common enough to be seen."""
        return self.host >= 0 and beta * self.strength >= _MIN_KINK_STRENGTH


def find_probes(value: int, parts: list[Permutation], h: Form, prune: bool) -> list[Probe]:
    """Return a probe for each of some parts of an observable. ``prune`` is as for `make_plan`."""
    if not prune:
        return [Probe(value, part, *_host(h, part, 0.0)) for part in parts]
    slight = _SLIGHT * max((part.terms[0].bound() for part in parts[:64]), default=0.0)
    return _pooled([Probe(value, part, *_host(h, part, slight)) for part in parts])


def _pooled(probes: list[Probe]) -> list[Probe]:
    """Let the strongest host vouch for weaker ones whose kinks would count no more than its own.

    Such kinks may be too rare to be seen, but then they add less than the noise of the others.
    """
    hosted = [probe for probe in probes if probe.host >= 0]
    if len(hosted) < 2 or min(p.strength for p in hosted) == max(p.strength for p in hosted):
        return probes

    def worth(probe: Probe) -> float:
        return max(term.bound() for term in probe.part.terms) / probe.strength

    best = max(hosted, key=lambda probe: probe.strength)
    most = _ALIKE * worth(best)
    return [
        p._replace(strength=best.strength) if p.host >= 0 and worth(p) <= most else p
        for p in probes
    ]


def _host(h: Form, part: Permutation, slight: float) -> tuple[int, float]:
    """Return the permutation of H whose kinks can stand in for a part, and its strength.

    Entries of the part up to ``slight`` need no match.
    """
    op = h.index.get(part.shifts, -1)
    if op < 0 or (host := h.permutations[op]).string != part.string:
        return -1, 0.0
    dims, sites = h.dims, sites_of((*part.terms, *host.terms))
    # A sum of ladders can vanish at an occupation beyond any table that we look at.
    may_vanish_later = len(host.terms) > 1 and any(term.ladders for term in host.terms)
    if may_vanish_later or math.prod(dims[site] or 8 for site in sites) > _MAX_TABLE:
        bounded = combination(part, [host], dims) is not None
    else:
        a, d = (np.abs(tabulate(p.terms, sites, dims)) for p in (part, host))
        bounded = bool(np.all((a - slight) * d.max() <= _MAX_RATIO * d * a.max()))
    return (op, max(term.bound() for term in host.terms)) if bounded else (-1, 0.0)
