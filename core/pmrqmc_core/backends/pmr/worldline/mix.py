"""Choose, from the structure of the PMR form, the moves and estimators that make a sweep."""

from typing import NamedTuple

from pmrqmc_core.backends.pmr.planning.plan import Plan

from . import registry
from .component import Coverage, Estimator, Move
from .model import Model, lock, model_of

_BETWEEN_GLUINGS = 0.25
"""The share of a sweep between two draws of the glue. More would renew states that it holds."""


class Mix(NamedTuple):
    moves: list[Move]
    estimators: list[Estimator]
    covered: Coverage

    @property
    def opened(self) -> list[int]:
        """The entries of ``Plan.parts`` that open walks measure."""
        return [part for move in self.moves for part in move.parts]

    @property
    def is_fast(self) -> bool:
        """Whether the seam worm is needed neither to move nor to measure."""
        covered = self.covered
        fast = covered.everything or covered.cycles or (covered.singles and covered.states)
        return fast and not self.measures("seam")

    def uses(self, name: str) -> bool:
        return any(move.name == name for move in self.moves)

    def measures(self, name: str) -> bool:
        return any(move.name == name and move.parts for move in self.moves)


def mix_of(plan: Plan, beta: float) -> Mix:
    """It is chosen once, however many samplers and candidate bases ask."""
    with lock:
        model = model_of(plan)
        return model.table(("mix", beta), lambda: choose_mix(model, beta))


def choose_mix(model: Model, beta: float) -> Mix:
    plan = model.plan
    kinds = [kind for kind in registry.MOVES if kind.follows_glue or not plan.problem.replicas]
    moves = [kind(model, beta) for kind in kinds]
    estimators = [kind(model, beta) for kind in registry.ESTIMATORS]
    left = list(range(len(plan.hamiltonian.permutations), plan.first_tail + len(plan.tails)))
    for component in (*estimators, *moves):
        left = component.take(left) if left else left
    covered = _coverage(moves)
    for move, amount in zip(moves, choose_amounts(moves, covered), strict=True):
        move.amount = amount
    if plan.problem.replicas:
        _shorten(moves)
    moves = [move for move in moves if move.amount or move.parts]
    return Mix(moves, [each for each in estimators if each.applies(moves)], covered)


def choose_amounts(moves: list[Move], covered: Coverage) -> list[float]:
    return [move.choose_amount(covered) for move in moves]


def _shorten(moves: list[Move]) -> None:
    """Draw the glue more often, and yet more often where clusters renew all lines in each sweep."""
    clustered = any(move.name == "cluster" and move.amount for move in moves)
    share = _BETWEEN_GLUINGS**2 if clustered else _BETWEEN_GLUINGS
    for move in moves:
        move.amount *= share if move.on_lines else 1


def _coverage(moves: list[Move]) -> Coverage:
    """Once one move covers everything, the later ones are not asked, and build no tables."""
    covered = Coverage()
    for move in moves:
        if not covered.everything:
            covered = Coverage._make(map(max, covered, move.coverage(covered)))
    return covered
