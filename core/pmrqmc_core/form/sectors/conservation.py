"""Whether H conserves a diagonal operator Q: Q(z′) = Q(z) wherever ⟨z′|H|z⟩ is not 0."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.form.form import Form, Permutation, Term, sites_of
from pmrqmc_core.form.states import (
    States,
    all_states,
    evaluate,
    forward_permutations,
    pattern,
    shifted_states,
)

_MAX_STATES = 1 << 14
"""Up to this many states, all are tested. More take longer; fewer leave more to random tests."""
_DRAWS = 512
"""Random states tested otherwise. More take longer; fewer miss rare violations."""
_TOLERANCE = 1e-11
"""A smaller relative change of Q is rounding. More misses violations; less refuses noisy input."""
_ROUNDING = 1e-14


def violation(h: Form, charge: Form) -> Permutation | None:
    """Return a permutation of H that changes the charge, if there is one."""
    factors: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
    for k, term in enumerate(charge.diagonal):
        for position, block in enumerate(term.blocks):
            for site in block.sites:
                factors[site].append((k, position))
        for ladder in term.ladders:
            factors[ladder.site].append((k, 0))
    verdicts: dict[object, bool] = {}

    def keeps(part: Permutation, terms: list[Term]) -> bool:
        places: dict[int, int] = {}
        key = pattern((*part.terms, *terms), places), len(terms)
        moves = tuple([(places[site], shift) for site, shift in part.shifts])
        if (key, moves) not in verdicts:
            verdicts[key, moves] = _keeps(part, terms, h.dims)
        return verdicts[key, moves]

    for _, part in forward_permutations(h):
        touched: dict[int, list[int]] = {}
        for site, _ in part.shifts:
            for k, position in factors.get(site, ()):
                touched.setdefault(k, []).append(position)
        if not touched:
            continue
        # Most of a long product, such as a parity, lies far from the shifted sites and drops out.
        short, groups = [], []
        for k, positions in touched.items():
            term = charge.diagonal[k]
            if len(term.blocks) == 1:
                short.append(term)
            else:
                near = tuple(term.blocks[position] for position in sorted(set(positions)))
                groups.append([term._replace(blocks=near)])
        if all(keeps(part, group) for group in (short, *groups) if group):
            continue
        if not groups or not keeps(part, [charge.diagonal[k] for k in touched]):
            return part
    return None


def _keeps(part: Permutation, terms: list[Term], dims: Sequence[int]) -> bool:
    both = [*part.terms, *terms]
    sites = sites_of(both)
    # Enough occupations to pin down the product of two polynomials.
    bosons = 3 + 2 * max((ladder.lowered for term in both for ladder in term.ladders), default=0)
    levels = [dims[site] or bosons for site in sites]
    if (count := math.prod(levels)) <= _MAX_STATES:
        return _keeps_on(all_states(sites, levels), count, part, terms, dims)
    rng = np.random.default_rng(0)
    long_terms: list[Term | None] = [term for term in terms if len(term.sites) > 2]
    for own in part.terms:
        for other in (None, *long_terms):
            states = {
                site: rng.integers(n, size=_DRAWS) for site, n in zip(sites, levels, strict=True)
            }
            for term in (own,) if other is None else (other, own):
                _make_nonzero(term, states, rng)
            if not _keeps_on(states, _DRAWS, part, terms, dims):
                return False
    return True


def _make_nonzero(
    term: Term, states: dict[int, NDArray[np.int64]], rng: np.random.Generator
) -> None:
    """Move random states to where a term is not 0, which for a long product is almost nowhere."""
    for sites, table in term.blocks:
        entries = rng.choice(np.argwhere(table), _DRAWS) if sites else np.zeros((_DRAWS, 0), int)
        states.update(zip(sites, entries.T, strict=True))
    for site, _, lowered in term.ladders:
        states[site] = np.maximum(states[site], lowered)


def _keeps_on(
    states: States, count: int, part: Permutation, terms: list[Term], dims: Sequence[int]
) -> bool:
    live = evaluate(part.terms, states, count)[0] != 0
    before, scale = evaluate(terms, states, count)
    after, more = evaluate(terms, shifted_states(states, part.shifts, dims), count)
    # An entry of a table that should be 0 may hold the rounding of the larger ones.
    allowed = _TOLERANCE * (scale + more) + _ROUNDING * np.max(scale + more)
    return not np.any(live & (np.abs(after - before) > allowed))
