"""Integrate the harmonic modes out of a problem, and the environments with them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.modes.coupling import ChannelSet, Coupled, couple, gather_baths
from pmrqmc_core.backends.pmr.modes.harmonic import (
    Drive,
    Quadratic,
    all_terms,
    letters_of,
    with_signs,
)
from pmrqmc_core.backends.pmr.modes.memory import (
    Bath,
    Channel,
    Memory,
    Moments,
    Monomial,
    occupations,
)
from pmrqmc_core.backends.pmr.modes.normal import normal_modes
from pmrqmc_core.backends.pmr.modes.removal import Removal
from pmrqmc_core.backends.pmr.modes.wick import MOST_LETTERS, Wick
from pmrqmc_core.backends.pmr.planning.problem import Environment, FormProblem
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.form.form import Block, Form, Term
from pmrqmc_core.problem.problem import EnergySquared


class Exact(NamedTuple):
    """What is known without sampling at one temperature, to be added to what is sampled."""

    energy: float
    heat: float
    offsets: Complexes


class Integration(NamedTuple):
    problem: FormProblem
    modes: list[int]
    kept: list[int]
    """The given sites that were integrated out, and those that are left."""
    frequencies: Reals
    constants: Moments
    """The observables that act on free modes alone."""
    touched: list[int]
    """The observables that act on any of the modes."""

    def log_partition(self, beta: float) -> float:
        """Return the free modes' ln Z."""
        return -float(np.log(-np.expm1(-beta * self.frequencies)).sum())

    def exact(self, beta: float) -> Exact:
        """Return the free modes' share."""
        filled, problem = occupations(self.frequencies, beta), self.problem
        energy = float(self.frequencies @ filled)
        heat = float((beta * self.frequencies) ** 2 @ (filled * (filled + 1)))
        offsets = np.zeros(problem.value_count, np.complex128)
        for monomial in self.constants.at(beta):
            offsets[monomial.value] += monomial.coefficient
        offsets[[k for k, x in enumerate(problem.averaged) if x is problem.hamiltonian]] += energy
        return Exact(energy, heat, offsets)


def integrate(problem: FormProblem, keep_modes: bool = False) -> Integration | None:
    """Return None if no mode can go and there is no environment.

    Raise ValueError if an environment's coupling is no sum of diagonal one-site operators.
    """
    h, known = problem.hamiltonian, ChannelSet()
    blocks = _coupled_blocks(problem, known) if 0 in h.dims and not keep_modes else []
    if not blocks and not problem.environments:
        return None
    removal = Removal(h.dims, [mode for block in blocks for mode in block.modes])
    named = _modes_in(_others(problem))
    observed = {k for k, block in enumerate(blocks) if not named.isdisjoint(block.modes)}
    baths, numbers = gather_baths(blocks, observed)
    baths += [
        bath for k, each in enumerate(problem.environments) if (bath := _external(each, k, known))
    ]
    channels = tuple(Channel(removal.number[site], values) for site, values in known.channels)
    rest = _with_static_terms(removal.form(h), blocks, baths, channels)
    observables = [
        rest if x is h and not problem.operands else removal.form(x) if isinstance(x, Form) else x
        for x in problem.observables
    ]
    wick = Wick(blocks, numbers)
    sampled, constant, touched = _moments(problem, observables, removal, wick)
    memory = Memory(channels, tuple(baths), wick.moments(sampled)) if baths or sampled else None
    left = replace(
        problem,
        hamiltonian=rest,
        observables=tuple(observables),
        sector=tuple((removal.form(charge), value) for charge, value in problem.sector),
        environments=(),
        memory=memory,
    )
    frequencies = np.concatenate([[], *(block.normal.frequencies for block in blocks)])
    return Integration(
        left, sorted(removal.modes), removal.kept, frequencies, wick.moments(constant), touched
    )


def _others(problem: FormProblem) -> list[Form]:
    return [x for x in problem.observables if isinstance(x, Form) and x is not problem.hamiltonian]


def _modes_in(forms: list[Form]) -> set[int]:
    return {x.site for form in forms for _, term, _ in all_terms(form) for x in term.ladders}


def _coupled_blocks(problem: FormProblem, known: ChannelSet) -> list[Coupled]:
    quadratic = Quadratic(problem.hamiltonian)
    able = [
        (modes, normal)
        for modes in quadratic.blocks(_needed(problem))
        if (normal := normal_modes(modes, quadratic.pairs))
        and couple(modes, normal, quadratic.drives, ChannelSet())
    ]
    # A term that shifts an explicit mode is off-diagonal, so its other modes must stay too.
    terms = [
        (dict(shifts).keys(), term.sites)
        for x in _others(problem)
        for shifts, term, _ in all_terms(x)
        if len(term.ladders) > 1
    ]
    while True:
        going = {mode for modes, _ in able for mode in modes}
        staying = {site for shifted, sites in terms if not shifted <= going for site in sites}
        if going.isdisjoint(staying):
            break
        able = [(modes, normal) for modes, normal in able if staying.isdisjoint(modes)]
    return [block for each in able if (block := couple(*each, quadratic.drives, known))]


def _needed(problem: FormProblem) -> set[int]:
    """Return the modes that an observable, a charge or an environment needs explicit."""
    dims = problem.hamiltonian.dims
    if not all(isinstance(x, Form) for x in problem.observables):
        return set(range(len(dims)))
    whole = [charge for charge, _ in problem.sector] + [e.coupling for e in problem.environments]
    needed = _modes_in(whole + problem.operands).union(problem.measurement.region)
    for form in _others(problem):
        for shifts, term, _ in all_terms(form):
            if any(dims[site] for site, _ in shifts) or len(letters_of(term)) > MOST_LETTERS:
                needed.update(ladder.site for ladder in term.ladders)
    return needed


def _external(environment: Environment, k: int, known: ChannelSet) -> Bath | None:
    q, drive = environment.coupling, Drive(environment.coupling.constant)
    if q.permutations or not all(not t.ladders and drive.add(t, 0, q.dims) for t in q.diagonal):
        raise ValueError(
            f"the coupling Q of baths[{k}] cannot be integrated out. It must be a sum of one-site "
            "operators on finite sites, and on each site the couplings of all baths must commute, "
            'so that one basis makes them diagonal; basis="given" forbids that change. Otherwise, '
            "put a few modes of the bath into H."
        )
    constant, weights = known.expand(drive)
    if not weights or not environment.strengths.any():
        return None
    binding = float(environment.strengths @ (1 / environment.frequencies))
    pattern = np.array([weight.real for weight in weights.values()])
    channels = np.array(list(weights), np.int32)
    return Bath(channels, pattern, *environment[1:], True, -2 * constant.real * binding)


def _with_static_terms(
    h: Form, blocks: list[Coupled], baths: list[Bath], channels: tuple[Channel, ...]
) -> Form:
    """Add what the constant parts of the drives leave behind."""
    tilts = np.zeros(len(channels))
    for block in blocks:
        tilts[block.channels] += block.tilts()
    for bath in baths:
        tilts[bath.channels] += bath.tilt * bath.weights
    tables: dict[bytes, Complexes] = {}
    terms = []
    for (site, values), tilt in zip(channels, tilts.tolist(), strict=True):
        if tilt:
            table = np.array(tilt * values, np.complex128)
            terms.append(Term((Block((site,), tables.setdefault(table.tobytes(), table)),)))
    shift = sum(block.shift() for block in blocks)
    return replace(h, constant=h.constant + shift, diagonal=(*h.diagonal, *terms))


def _moments(
    problem: FormProblem, left: list[Form | EnergySquared], removal: Removal, wick: Wick
) -> tuple[list[Monomial], list[Monomial], list[int]]:
    """Return the monomials to sample, those of observables with nothing to sample, and whose."""
    sampled, constant, touched = list[Monomial](), list[Monomial](), list[int]()
    for k, (form, rest) in enumerate(zip(problem.observables, left, strict=True)):
        if form is problem.hamiltonian:
            touched += [k] * bool(removal.modes)
        elif isinstance(form, Form) and isinstance(rest, Form):
            own = []
            for _, term, string in all_terms(form):
                if removal.touches(term):
                    letters = [x for x in letters_of(term) if x[0] in removal.modes]
                    factor = removal.term(with_signs(term, string))
                    if factor.sites:
                        own += wick.expand(k, letters, 1, factor)
                    else:
                        scalar = math.prod(block.table.item() for block in factor.blocks)
                        own += wick.expand(k, letters, scalar, None)
                    touched += [k] * (k not in touched[-1:])
            varies = rest.diagonal or rest.permutations or any(m.term or m.means for m in own)
            (sampled if varies else constant).extend(own)
    return sampled, constant, touched
