"""What a move or an estimator tells the sampler. Each is made once for a model and a β."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from pmrqmc_core.limits import MAX_GRAPHS, MAX_KINKS_PER_SITE

from .assembly import Assembly
from .model import Model


class Coverage(NamedTuple):
    """What the fast moves achieve between them, which tells the general moves what is left."""

    everything: bool = False
    """One of them mixes well alone."""
    cycles: bool = False
    """They can make and undo every arrangement of kinks."""
    states: bool = False
    """They can also bring each site into each of its states."""
    share: float = 0.0
    """The share of the permutations of H whose kinks they change."""
    singles: bool = False
    """H has only one-site permutations, and whole lines are redrawn, so no worm need move."""
    pairs: bool = False
    """Clusters make and undo pairs of every kind of kink, so only other cycles are left."""
    tails: bool = False
    """They skip most of each site's many partners, which a general move would have to visit."""


class Account(NamedTuple):
    """The moves that rise and fall together, as the warm-up divides the work among rivals."""

    name: str
    least: float = 0.0
    """The share of the effort that they keep, for what they do beyond renewing kinks."""
    travels: bool = False
    """One of their updates can cross the whole system."""


GENERAL = Account("general", 1 / 2)
"""The moves that serve any H. Less would starve cycles that are rare and still matter."""


class Component(ABC):
    """It holds only read-only tables; all that a step changes is made in `install`."""

    name: ClassVar[str]

    def __init__(self, model: Model, beta: float) -> None:
        self.model, self.plan, self.beta = model, model.plan, beta
        self.parts: list[int] = []
        """The entries of ``Plan.parts`` that it measures."""

    def take(self, parts: list[int]) -> list[int]:
        """Choose ``self.parts`` among the off-diagonal parts on offer, and return what is left."""
        return parts

    @abstractmethod
    def install(self, assembly: Assembly) -> None:
        """Add the routines for one step of one chain."""


class Estimator(Component):
    """Measures closed configurations."""

    @abstractmethod
    def applies(self, moves: list["Move"]) -> bool:
        """Whether it is needed, beside these moves."""


def graphs_fit(count: float, sites: int) -> bool:
    """Whether a cluster update can afford so many graphs, which a frozen bond draws in vain."""
    return count <= min(MAX_GRAPHS, MAX_KINKS_PER_SITE * sites)


class Move(Component):
    """Changes the configuration. It runs if it has an amount, or measures some part."""

    on_lines: ClassVar[bool] = True
    updates_diagonal: ClassVar[bool] = False
    """It adds its changes to ``Reading.diagonal``. If all moves do, that is seldom found anew."""
    follows_glue: ClassVar[bool] = False
    """It is right on two copies that are glued across τ = 0. Other moves are left out there."""
    amount = 0.0
    """How much of it makes a sweep, in its own units."""
    account: Account | None = None
    """With one, it multiplies its amount by ``Chain.effort``."""

    @property
    def reached(self) -> list[int] | slice:
        """The permutations whose kinks it can change."""
        return slice(None)

    @property
    def finds_diagonal(self) -> bool:
        """Whether it fills `When.DIAGONAL`, faster than the general tables can."""
        return False

    def coverage(self, covered: Coverage) -> Coverage:
        """Return what it adds to the earlier moves, which have ``covered`` so much."""
        return Coverage()

    def is_ready(self, assembly: Assembly) -> bool:
        """Whether it can run with the tables of this step."""
        return True

    @abstractmethod
    def choose_amount(self, covered: Coverage) -> float:
        """Return 0 if the move does not apply, or is not worth its time."""
