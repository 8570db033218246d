"""A sector: the basis states (*members*) with given values of conserved diagonal *charges*."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from pmrqmc_core.form.census import census_of
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.form import Form, Term, sites_of
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.form.sectors.member_search import Annealer
from pmrqmc_core.form.states import all_states, evaluate
from pmrqmc_core.limits import MAX_OCCUPATION

_MAX_LISTED = 1 << 16
"""Up to this many states, a sector is listed. More need memory; fewer leave more to annealing."""
_WORK = 600_000
"""Updates allowed in the search for a state. Fewer miss small sectors; more delay a refusal."""
_EMPTY = "Check each value against the spectrum of its operator, and against the other values."
_TERM_TOLERANCE, _VALUE_TOLERANCE = 1e-9, 1e-12
"""How far a charge may be off its target, relative to its largest term and to its value. More would
merge neighbouring sectors, and less would lose states to rounding."""


class Sector:
    """The states z with |Σ ``charges[k].diagonal``(z) − ``targets[k]``| ≤ ``tolerances[k]``."""

    def __init__(
        self, charges: Sequence[Form], targets: Sequence[float], tolerances: Sequence[float]
    ) -> None:
        """Raise ValueError if no member is found."""
        self.charges, self.targets, self.tolerances = charges, targets, tolerances
        self.sites = sites_of(term for charge in charges for term in charge.diagonal)
        """The sites that the charges depend on."""
        levels = [charges[0].dims[site] for site in self.sites]
        self.complete = 0 < math.prod(levels) <= _MAX_LISTED
        """Whether ``members`` lists the whole sector."""
        self.members = self._list_members(levels) if self.complete else self._find_member()
        """States of ``sites`` in the sector, one in each row."""

    def extremes(self) -> list[bool]:
        """For each charge, whether its target is the least or the greatest value that it has."""
        each = zip(map(_range, self.charges), self.targets, self.tolerances, strict=True)
        return [min(x - low, high - x) <= slack for (low, high, _), x, slack in each]

    def draw(self, rng: np.random.Generator) -> NDArray[np.int64]:
        """Return a random basis state in the sector."""
        z = self._random_state(rng)
        if self.complete or not self._search(z, rng, _WORK // 4):
            z[self.sites] = self.members[rng.integers(len(self.members))]
        return z

    def _random_state(self, rng: np.random.Generator) -> NDArray[np.int64]:
        return rng.integers(np.array([dim or 3 for dim in self.charges[0].dims], np.int64))

    def _search(self, z: NDArray[np.int64], rng: np.random.Generator, work: int) -> bool:
        return Annealer(self.charges, self.targets, self.tolerances).search(z, rng, work)

    def _list_members(self, levels: list[int]) -> NDArray[np.int64]:
        states, count = all_states(self.sites, levels), math.prod(levels)
        inside = np.ones(count, np.bool_)
        for charge, target, slack in zip(self.charges, self.targets, self.tolerances, strict=True):
            inside &= np.abs(evaluate(charge.diagonal, states, count)[0].real - target) <= slack
        if not inside.any():
            raise ValueError(f"sector is empty: no basis state has the values asked for. {_EMPTY}")
        return np.argwhere(inside.reshape(levels)).astype(np.int64)

    def _find_member(self) -> NDArray[np.int64]:
        rng = np.random.default_rng(0)
        z = self._random_state(rng)
        if not self._search(z, rng, _WORK):
            raise ValueError(
                "sector is empty, as far as a long search can tell: it found no basis state "
                f"with the values asked for. {_EMPTY}"
            )
        if z.max() >= MAX_OCCUPATION:
            raise ValueError(
                f"sector puts about {z.max():,} bosons in one mode, past the limit of "
                f"{MAX_OCCUPATION:,}. Ask for fewer."
            )
        return z[None, self.sites]


def open_direction(sector: Sector) -> dict[int, float]:
    """Return occupations in whose proportion boson modes can fill without changing any charge."""
    dims = sector.charges[0].dims
    slopes: dict[tuple[int, int], float] = {}
    fixed: set[int] = set()
    for k, charge in enumerate(sector.charges):
        for term in charge.diagonal:
            if term.counts_bosons:
                slopes[k, term.sites[0]] = term.blocks[0].table.item().real
            else:
                fixed.update(term.sites)
    slopes = {key: slope for key, slope in slopes.items() if key[1] not in fixed}
    if min(slopes.values(), default=1) > 0:
        return {}
    rows, columns = np.array(list(slopes)).T
    values, units = np.array(list(slopes.values())), np.zeros(len(sector.charges))
    np.maximum.at(units, rows, np.abs(values))  # The solver's tolerances are absolute.
    matrix = sparse.csc_matrix((values / units[rows], (rows, columns)), (len(units), len(dims)))
    modes = sorted({site for _, site in slopes})
    result = optimize.linprog(
        -np.ones(len(modes)), A_eq=matrix[:, modes], b_eq=np.zeros(matrix.shape[0]), bounds=(0, 1)
    )
    pairs = zip(modes, result.x.tolist(), strict=True) if result.success else ()
    return {mode: share for mode, share in pairs if share > 1e-6}


def make_sector(h: Form, constraints: Sequence[tuple[Form, float]]) -> Sector:
    """Raise ValueError unless each operator is a charge of H, and some state has all the values."""
    targets, tolerances = [], []
    for k, (charge, value) in enumerate(constraints):
        _check_charge(h, charge, f"sector[{k}]")
        if not math.isfinite(value):
            raise ValueError(f"the value of sector[{k}] is {value}. Give a finite number.")
        low, high, largest = _range(charge)
        constant = charge.constant.real
        targets.append(value - constant)
        size = abs(value) + abs(constant)
        tolerances.append(_TERM_TOLERANCE * largest + _VALUE_TOLERANCE * size)
        if not low - tolerances[k] <= targets[k] <= high + tolerances[k]:
            raise ValueError(
                f"sector[{k}] is empty: its operator lies between {low + constant:g} and "
                f"{high + constant:g}, so no state has the value {value:g}. Choose one in range."
            )
    return Sector([charge for charge, _ in constraints], targets, tolerances)


def _check_charge(h: Form, charge: Form, name: str) -> None:
    if charge.permutations:
        raise ValueError(
            f"the operator of {name} is not diagonal in the basis of H. Give a diagonal one, such "
            "as a particle number or total Sz, or rotate both with Operator.transform."
        )
    if not is_hermitian(charge):
        raise ValueError(f"the operator of {name} is not real. Give a Hermitian one.")
    if part := violation(h, charge):
        sites = "1 site" if len(part.shifts) == 1 else f"{len(part.shifts)} sites"
        raise ValueError(
            f"the operator of {name} is not conserved: H has a term on {sites} that changes it. "
            "Fix only quantities that commute with H."
        )


def span(term: Term) -> tuple[float, float]:
    """Return bounds on the product of a term's tables."""
    if len(term.blocks) > 1:
        return -(bound := Term(term.blocks).bound()), bound
    return float(term.blocks[0].table.real.min()), float(term.blocks[0].table.real.max())


def value_range(diagonal: Form) -> tuple[float, float]:
    """Return bounds on a real diagonal operator."""
    low, high, _ = _range(diagonal)
    return low + diagonal.constant.real, high + diagonal.constant.real


def _range(charge: Form) -> tuple[float, float, float]:
    """Return bounds on the sum of a charge's terms, and the size of the largest term."""
    census = census_of(charge)
    spans = [span(term) for term in census.kinds]
    low = high = largest = 0.0
    for term, kind in zip(charge.diagonal, census.kind.tolist(), strict=True):
        least, most = spans[kind]
        largest = max(largest, -least, most)
        if term.ladders:
            least, most = -math.inf if least < 0 else 0, math.inf if most > 0 else 0
        low, high = low + least, high + most
    return low, high, largest
