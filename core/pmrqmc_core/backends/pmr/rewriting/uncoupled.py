"""Exact thermal averages of sites that nothing couples, from the spectrum of each."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pmrqmc_core.backends.pmr.bases.basis import Basis, TooLargeError
from pmrqmc_core.backends.pmr.bases.couplings import couplings_of, to_matrices
from pmrqmc_core.backends.pmr.planning.feasibility import fullest_mode
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.integration import Exact
from pmrqmc_core.backends.pmr.rewriting.squares import squared_deviation
from pmrqmc_core.backends.pmr.rewriting.turning import in_basis
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.form.form import Form, Shifts, Term, tabulate
from pmrqmc_core.form.terms import string_sites
from pmrqmc_core.problem.measurements import Averages, Potential, Response
from pmrqmc_core.problem.problem import EnergySquared

_SAMPLED_STATES = 4
"""Sites up to this size are always sampled, so that small spins get error bars like any model."""
_MOST_STATES = 4096
"""Of a site that is diagonalised, in a time that grows as the cube."""
_MOST_TANGLED = 12
"""Sites of a full matrix that is split to see if it couples them. More would slow the set-up."""
_MOST_MODES, _LEVELS = 8, (64, 256, 1024)
"""Uncut modes that are summed, and the levels that are tried for them. More would take seconds."""
_EMPTY = 1e-20
"""A chance that no power of n in an observable lifts above rounding."""


class _OneSiteSum(NamedTuple):
    constant: complex
    matrices: dict[int, Complexes]


def uncoupled_sum(problem: FormProblem, betas: Sequence[float]) -> "UncoupledSum | None":
    """Return None unless H is a sum of one-site terms, with a large site that is not diagonal."""
    h = problem.hamiltonian
    if problem.sector or not isinstance(problem.measurement, Averages | Response | Potential):
        return None
    if modes := [site for site, dim in enumerate(h.dims) if not dim]:
        return _with_cut_modes(problem, modes, betas)
    if not all(0 < dim <= _MOST_STATES for dim in h.dims):
        return None
    if not any(h.dims[part.shifts[0][0]] > _SAMPLED_STATES for part in h.permutations):
        return None
    own = _one_site_sum(h)
    if own is None:
        return None
    pair = [_one_site_sum(x) for x in problem.operands]
    return UncoupledSum(problem, own, [x for x in pair if x]) if all(pair) else None


def _with_cut_modes(
    problem: FormProblem, modes: list[int], betas: Sequence[float]
) -> "UncoupledSum | None":
    """Cut uncut modes where the upper half of their levels is as good as empty."""
    h = problem.hamiltonian
    if len(modes) > _MOST_MODES or not any(t.ladders for p in h.permutations for t in p.terms):
        return None
    if any(len({*term.sites, *dict(shifts)}) > 1 for shifts, term, _ in _terms(h)):
        return None
    fullest = max(fullest_mode(h, beta) for beta in betas)
    for levels in (levels for levels in _LEVELS if levels > 4 * fullest):
        try:
            cut = in_basis(problem, Basis(levels=dict.fromkeys(modes, levels)))
            total = uncoupled_sum(cut, betas)
        except TooLargeError:
            return None
        if not total or all(total.upper_half(mode, min(betas)) < _EMPTY for mode in modes):
            return total
    return None


class UncoupledSum:
    """Its values are the observables, and then the response or the variances of ``varied``."""

    def __init__(self, problem: FormProblem, h: _OneSiteSum, pair: list[_OneSiteSum]) -> None:
        self._problem, self._constant, self._pair = problem, h.constant.real, pair
        self._spectra = [
            np.linalg.eigh(h.matrices.get(site, np.zeros((dim, dim))))
            for site, dim in enumerate(problem.hamiltonian.dims)
        ]
        self._varied = {
            k: (x, found)
            for k, x in enumerate(() if problem.operands else problem.observables)
            if isinstance(x, Form) and not x.permutations
            if (found := _one_site_sum(x) or squared_deviation(x, x.constant))
        }
        self.varied = list(self._varied)
        """The diagonal observables whose variances are summed as well."""

    def upper_half(self, site: int, beta: float) -> float:
        """Return the chance that a site is in the upper half of its levels."""
        chances = _ThermalSite(*self._spectra[site], beta).band(0).real
        return float(chances[len(chances) // 2 :].sum())

    def log_partition(self, beta: float) -> float:
        each = (special.logsumexp(-beta * energies) for energies, _ in self._spectra)
        return float(sum(each)) - beta * self._constant

    def exact(self, beta: float) -> Exact:
        sites = [_ThermalSite(*spectrum, beta) for spectrum in self._spectra]
        energy = self._constant + sum(site.energy for site in sites)
        spread = sum(site.energy_variance for site in sites)
        values = [
            energy**2 + spread if isinstance(x, EnergySquared) else _mean(x, sites)
            for x in self._problem.observables
        ]
        values += [_variance(*each, sites) for each in self._varied.values()]
        if isinstance(response := self._problem.measurement, Response):
            a, b = (x.matrices for x in self._pair)
            each = (sites[s].response(response, a[s], b[s]) for s in sorted(a.keys() & b.keys()))
            values += sum(each, np.zeros(response.size, np.complex128)).tolist()
        return Exact(energy, beta**2 * spread, np.array(values, np.complex128))


class _ThermalSite:
    def __init__(self, energies: Reals, vectors: Complexes, beta: float) -> None:
        self._beta, self._vectors, self._levels = beta, vectors, energies - energies[0]
        weights = np.exp(-beta * self._levels)
        self._z, self._weights = weights.sum(), weights / weights.sum()
        self.energy = float(self._weights @ energies)
        self.energy_variance = float(self._weights @ (energies - self.energy) ** 2)
        self.state = (vectors * self._weights) @ vectors.conj().T

    def band(self, shift: int) -> Complexes:
        """Return ⟨z|ρ|z + shift⟩ for each z."""
        z = np.arange(len(self.state))
        return np.array(self.state[z, (z + shift) % len(z)], np.complex128)

    def response(self, response: Response, a: Complexes, b: Complexes) -> Complexes:
        """Return Σ aₘₙ bₙₘ e^(−(β − τ)Eₘ − τEₙ) / Z or its integral, for centred a and b."""
        products = self._centred(a) * self._centred(b).T / self._z
        return np.array([np.sum(products * kernel) for kernel in self._kernels(response)])

    def _centred(self, matrix: Complexes) -> Complexes:
        turned = self._vectors.conj().T @ matrix @ self._vectors
        return np.asarray(turned - self._weights @ np.diagonal(turned) * np.eye(len(turned)))

    def _kernels(self, response: Response) -> Iterator[Reals]:
        """Each integral starts from its larger end, so that nothing overflows."""
        beta, m, n = self._beta, self._levels[:, None], self._levels[None, :]
        gap = beta * np.abs(m - n)
        if response.kind == "correlation":
            yield from (np.exp(-(beta - tau) * m - tau * n) for tau in response.taus)
        elif response.kind == "susceptibility":
            yield beta * np.exp(-beta * np.minimum(m, n)) * special.exprel(-gap)
        else:
            x = np.maximum(gap / 2, np.finfo(np.float64).eps)
            moment = special.gammainc(2, x) / x**2  # ∫₀¹ u e^(−xu) du
            rising = np.exp(-beta * (m + n) / 2) * (special.exprel(-x) - moment)
            yield beta**2 / 4 * np.where(n >= m, np.exp(-beta * m) * moment, rising)


def _terms(form: Form) -> Iterator[tuple[Shifts, Term, int]]:
    parts = [((), form.diagonal, 0), *form.permutations]
    return ((shifts, term, string) for shifts, terms, string in parts for term in terms)


def _one_site_sum(form: Form) -> _OneSiteSum | None:
    if any(len(part.shifts) > 1 or part.string for part in form.permutations):
        return None
    if any(len(term.sites) != 1 for _, term, _ in _terms(form)):
        return _untangled(form) if len(form.dims) <= _MOST_TANGLED else None
    terms: defaultdict[tuple[int, int], list[Term]] = defaultdict(list)
    for shifts, term, _ in _terms(form):
        terms[shifts[0] if shifts else (term.sites[0], 0)].append(term)
    sites = {site for site, _ in terms}
    matrices = {site: np.zeros((form.dims[site],) * 2, np.complex128) for site in sites}
    for (site, shift), own in terms.items():
        z = np.arange(form.dims[site])
        matrices[site][(z + shift) % len(z), z] = tabulate(own, [site], form.dims)
    return _OneSiteSum(form.constant, matrices)


def _untangled(form: Form) -> _OneSiteSum | None:
    """A full matrix can hold a sum of one-site terms as one table over several sites."""
    _, tensors, wide = couplings_of(form)
    if wide or any(len(place.sites) > 1 for place in tensors):
        return None
    constant = sum(complex(tensor) for place, tensor in tensors.items() if not place.sites)
    return _OneSiteSum(
        constant, {place.sites[0]: to_matrices(x) for place, x in tensors.items() if place.sites}
    )


def _mean(form: Form, sites: list[_ThermalSite]) -> complex:
    return form.constant + sum(_term_mean(*each, sites) for each in _terms(form))


def _term_mean(shifts: Shifts, term: Term, string: int, sites: list[_ThermalSite]) -> complex:
    shift, value = dict(shifts), 1 + 0j
    bands = {s: sites[s].band(shift.get(s, 0)) for s in (*term.sites, *string_sites(string))}
    for site in string_sites(string):
        bands[site][1] *= -1
    for own, table in term.blocks:
        for site in reversed(own):
            table = table @ bands.pop(site)
        value *= complex(table)
    return value * math.prod(complex(band.sum()) for band in bands.values())


def _variance(a: Form, helper: _OneSiteSum | Form, sites: list[_ThermalSite]) -> float:
    """``helper`` is the diagonal a site by site, or else the square of a without its constant."""
    if isinstance(helper, Form):
        return max(_mean(helper, sites).real - abs(_mean(a, sites) - a.constant) ** 2, 0.0)
    each = ((sites[s].band(0).real, np.diagonal(x)) for s, x in helper.matrices.items())
    return sum(float(p @ np.abs(values - p @ values) ** 2) for p, values in each)
