"""Choose the basis that a problem is sampled in, by a score that involves no timing.

A proved sign of 1 comes first. Then comes the expected cost, from the moves that would apply, the
expected kinks and the observables that would need sources. The given basis stays unless another is
clearly better.
"""

import math
from typing import NamedTuple

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.bases.candidates import Candidates
from pmrqmc_core.backends.pmr.bases.mode_axes import driving_basis
from pmrqmc_core.backends.pmr.planning.feasibility import check_feasible
from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.backends.pmr.rewriting.rewriting import Rewriting
from pmrqmc_core.backends.pmr.worldline.component import Coverage
from pmrqmc_core.backends.pmr.worldline.mix import mix_of
from pmrqmc_core.form.form import Form, sites_of

_CLEARLY, _CLEARLY_IF_SIGNED = 0.6, 0.9
"""The share of the given basis's cost that another must beat, as the scores are rough.
A basis with a sign problem has less to lose."""
_CLUSTERS, _WORM, _WORM_AND_SEAM, _SEAM = 1.0, 2.0, 8.0, 32.0
"""The rough cost of a kink under each set of moves. Only their order matters much."""
_SOURCES = 8.0
"""What measuring by sources adds to that. With less, a basis could starve an observable.
A source that takes n of the widest kinks to close costs n² times as much."""
_PARTNERS = 8
"""Past so many terms of D₀ on each site, the cost of a kink grows with their number."""
_SELDOM = 0.5
"""Below this β·amplitude, kinks that measure a part are so rare that it costs as a source does."""
_SPARE_PRODUCTS, _GROWTH = 4000, 12
"""How far H may grow in a candidate. Larger ones are slow to score, and seldom win."""


class Score(NamedTuple):
    signed: bool
    cost: float
    per_kink: float

    def beats(self, other: "Score", margin: float = 1.0) -> bool:
        return (self.signed, self.cost) < (other.signed, margin * other.cost)


class Choice(NamedTuple):
    rewriting: Rewriting
    score: Score

    @property
    def is_ideal(self) -> bool:
        return not self.score.signed and self.score.per_kink <= _WORM


def choose_basis(start: Rewriting, beta: float) -> Choice:
    """``beta`` is the largest that is asked for."""
    best = first = Choice(start, _score(start.plan, beta))
    if not beta or first.is_ideal or len(start.pinned) == len(start.groups):
        return first
    problem = start.plan.problem
    pinned = set(sites_of(term for charge, _ in problem.sector for term in charge.diagonal))
    candidates = Candidates(problem.hamiltonian, pinned | start.pinned)
    others = [
        x for x in problem.observables if isinstance(x, Form) and x is not problem.hamiltonian
    ]
    for basis in candidates.plain(others, beta):
        best = _better(best, _tried(start, basis, beta), first)
        if best.is_ideal and best.score.per_kink == _CLUSTERS:
            break
    for basis in candidates.drastic() if best.score.signed else ():
        if (choice := _tried(start, basis, beta)) and not choice.score.signed:
            best = _better(best, choice, first)
    return best


def without_sources(start: Rewriting, chosen: Rewriting, beta: float) -> Rewriting:
    """Prefer a basis in which the operators of a correlation are diagonal, if it is fast.

    Sources visit one pair of them at a time, where a closed walk gives all pairs.
    """
    if not chosen.plan.pairing or not mix_of(chosen.plan, beta).measures("seam"):
        return chosen
    problem = start.plan.problem
    nothing = Form(problem.hamiltonian.dims, 0j, (), ())
    if not (basis := start.allowed(driving_basis(nothing, problem.operands))):
        return chosen
    try:
        other = start.turned(basis)
        check_feasible(other.plan.hamiltonian, beta, "worldline", other.plan.sector)
    except ValueError:  # an operator grows too large, or a charge is no longer diagonal
        return chosen
    return other if other.plan.layout.sign_free and mix_of(other.plan, beta).is_fast else chosen


def _tried(start: Rewriting, basis: Basis, beta: float) -> Choice | None:
    if not (basis := start.allowed(basis)):
        return None
    try:
        if any(basis.apply(form).permutations for form in start.plan.problem.kept_diagonal):
            return None
        h = start.plan.problem.hamiltonian
        most = _SPARE_PRODUCTS + _GROWTH * (len(h.diagonal) + len(h.permutations))
        turned = start.turned(basis, basis.apply(h, most))
    except ValueError:  # an operator grows too large
        return None
    return Choice(turned, _score(turned.plan, beta))


def _better(best: Choice, other: Choice | None, first: Choice) -> Choice:
    margin = _CLEARLY_IF_SIGNED if first.score.signed else _CLEARLY
    clear = other and other.score.beats(first.score, margin) and other.score.beats(best.score)
    return other if other and clear else best


def _score(plan: Plan, beta: float) -> Score:
    try:
        kinks, _ = check_feasible(plan.hamiltonian, beta, "worldline", plan.sector)
    except ValueError:
        return Score(True, math.inf, math.inf)
    mix, sites = mix_of(plan, beta), len(plan.hamiltonian.dims)
    per_kink = _cost_per_kink(mix.covered) if plan.hamiltonian.permutations else _CLUSTERS
    sources = [part for move in mix.moves if move.name == "seam" for part in move.parts]
    rare = sum(p.counted(beta) and beta * p.strength < _SELDOM for p in plan.probes)
    signed = not plan.layout.sign_free
    # A sign falls exponentially with the kinks, so fewer of them matter more than faster moves.
    step = per_kink * max(1, 2 * len(plan.hamiltonian.diagonal) / max(sites, 1) / _PARTNERS)
    measured = step + _SOURCES * _closing_kinks(plan, sources) ** 2
    cost = math.sqrt(step) * (kinks + 1) ** 2 if signed else measured * (kinks + sites)
    if plan.pairing and mix.measures("seam"):  # one pair at a time, where others measure all
        cost *= _SEAM * sites
    return Score(signed, cost * (1 + (len(sources) + rare) / max(sites, 1)), per_kink)


def _closing_kinks(plan: Plan, sources: list[int]) -> int:
    widest = max((len(part.shifts) for part in plan.hamiltonian.permutations), default=math.inf)
    return max((math.ceil(len(plan.parts[op].shifts) / widest) or 1 for op in sources), default=0)


def _cost_per_kink(covered: Coverage) -> float:
    if covered.everything or covered.cycles:
        return _CLUSTERS if covered.everything else _WORM
    return _WORM_AND_SEAM if covered.share == 1 else _SEAM
