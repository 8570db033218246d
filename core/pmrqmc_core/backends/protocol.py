"""What a back end tells the driver."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Complexes, Longs
from pmrqmc_core.limits import MAX_REDUCED_STATES
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.session import Session

GIVEN = "given"


class UnableError(ValueError):
    """A back end cannot answer a question. The message says why, and what could."""


class RegionMap(NamedTuple):
    """From the density matrix ρ′ that is measured to the region's own, ρ = Σₜ Kₜ ρ′ Kₜ†."""

    shape: tuple[int, ...]
    """The dimensions of the sites of ρ′."""
    kraus: Complexes
    """K, with an axis for t, one for each site of the region, and one for the states of ρ′."""

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "RegionMap":
        """Return the map where ρ′ is ρ."""
        return cls(shape, np.eye(math.prod(shape), dtype=np.complex128).reshape(1, *shape, -1))


class Prepared(NamedTuple):
    samplers: Sequence[Sampler[Any]]
    """Their values, one sampler after another, are the measurement's at each β."""
    basis: str = GIVEN
    """What was done to the problem, in the user's names."""
    sign_advice: str = ""
    """A sentence for the warning of a sign problem."""
    squares: Longs | None = None
    """For each diagonal operator, the value whose columns give its second moment, or −1."""
    region: RegionMap | None = None
    joint: Sampler[Any] | None = None
    """If one run serves every β: a sampler whose bins hold the columns of all the others."""


class Offer(NamedTuple):
    sign_free: bool
    """The sign is proved to be 1."""
    cost: float
    """Roughly the nanoseconds of an independent sample at a sign of 1."""
    prepare: Callable[[], Prepared]
    trial: Callable[[], Sampler[Any]] | None = None
    """Makes a sampler at the lowest temperature, from which a short run can tell the sign."""
    outclasses: bool = False
    """Any earlier offer with a sign problem is known to be worse, so that no trial is needed."""
    too_slow: str = ""
    """If "auto" should leave it to the user: a sentence that says what it would take."""
    uses_wick: bool = False
    """Any product of fermion operators is about as cheap to measure as a term of H."""
    projects: bool = False
    """It could reach the ground state from a trial state, if the problem were ``projected``."""
    is_last_resort: bool = False
    """The registry sets it, as the back end has it."""


class Backend(NamedTuple):
    methods: tuple[str, ...]
    """The values of ``method`` that name it. Each of its samplers has one of them as its name."""
    offer: Callable[[Question, Session], Offer]
    """Raises ValueError if it cannot answer. It records nothing until the offer is taken."""
    reserve: bool = False
    """It is dearer than any earlier back end with a sign of 1, so "auto" then passes it over."""
    last_resort: bool = False
    """It is no Markov chain, and "auto" takes it only if those show a sign problem. It is asked
    as things stand, where the others get a finite β for ∞, and averages for lines."""


def check_reduced_size(dims: Sequence[int]) -> None:
    if (states := math.prod(dim or 2 for dim in dims)) > MAX_REDUCED_STATES:
        count = f"{states:,}" if states < 10**9 else "over a billion"
        raise ValueError(
            f"the region has {count} states that must be sampled, past the limit of "
            f"{MAX_REDUCED_STATES} for a reduced density matrix. Take fewer sites, or pass cutoff= "
            "for boson modes. thermal_renyi_entropy takes a region of any size."
        )
