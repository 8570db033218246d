"""Look at a Hamiltonian without sampling it: its PMR form, and its sign problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pmrqmc_adapters import as_operator, form_to_qobj, to_terms
from pmrqmc_core.backends.determinant.backend import positive_weights
from pmrqmc_core.backends.pmr.analysis.sign.verdict import decide_sign
from pmrqmc_core.backends.pmr.analysis.sign.witness import ClosedWalk
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.rewriting.choice import best_rewriting
from pmrqmc_core.backends.pmr.rewriting.names import describe, new_names
from pmrqmc_core.backends.pmr.rewriting.rewriting import Rewriting
from pmrqmc_core.backends.protocol import GIVEN
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.form import Form, Shifts
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.residue import without_residue
from pmrqmc_core.form.shifts.cycles import fundamental_cycles, permutation_order
from pmrqmc_core.form.shifts.hermite import centred
from pmrqmc_core.problem.problem import Operand, Problem
from pmrqmc_plugin._arguments.settings import read_basis, read_method

_SHOWN = 12


@dataclass(frozen=True, repr=False)
class NamedPermutation:
    """One permutation P of a PMR form: it adds a fixed amount to the level of some sites."""

    shifts: dict[str, int]
    """What P adds, by the name of the site: modulo its dimension, unless it is an uncut boson."""
    order: int | None
    """The least n > 0 with Pⁿ = 1, or None if there is none."""

    def __repr__(self) -> str:
        return f"P({', '.join(f'{site}: {shift:+}' for site, shift in self.shifts.items())})"


class PMRForm:
    """An operator as D₀ + Σⱼ PⱼDⱼ, with permutations Pⱼ and diagonal Dⱼ. Made by `to_pmr`."""

    def __init__(self, form: Form, sites: tuple[str, ...]) -> None:
        self._form = form
        self.sites = sites
        """The name of each site, in the order of the tensor factors."""
        self.dims = tuple(dim or None for dim in form.dims)
        """The dimension of each site, or None for a boson mode with no cutoff."""

    @cached_property
    def permutations(self) -> tuple[NamedPermutation, ...]:
        """The distinct Pⱼ, without the identity."""
        parts = self._form.permutations
        return tuple(_named(part.shifts, self._form.dims, self.sites) for part in parts)

    def cycles(self) -> list[tuple[int, ...]]:
        """Return the shortened fundamental cycles, each as indices into `permutations`.

        The permutations of a cycle multiply to the identity, and one may occur more than once.
        Together with the pairs P P⁻¹ and the powers Pⁿ = 1, they generate every such product.
        """
        form = self._form
        if any(form.inverse(part.shifts) not in form.index for part in form.permutations):
            _check_hermitian(form)
        return fundamental_cycles(form, strict=True)

    def to_qobj(self) -> Any:
        """Return D₀ + Σⱼ PⱼDⱼ as a sparse `qutip.Qobj`, if the model is small."""
        return form_to_qobj(self._form)

    def __repr__(self) -> str:
        form = self._form
        sizes = ", ".join(str(dim or "unbounded") for dim in sorted(set(form.dims)))
        sites = _count(len(form.dims), "site") + (f" of dimension {sizes}" if sizes else "")
        counts = _count(len(form.diagonal), "diagonal term"), _count(len(form.permutations))
        shown = [_named(p.shifts, form.dims, self.sites) for p in form.permutations[:_SHOWN]]
        lines = [f"{j}: {permutation}" for j, permutation in enumerate(shown)]
        heading = f"PMR form on {sites}: {counts[0]} and {counts[1]}"
        return _listing(heading, lines, len(form.permutations))


@dataclass(frozen=True, repr=False)
class Witness:
    """A closed walk z₀ → z₁ → … → z₀ whose phase, arg Πₖ (−⟨zₖ₊₁|H|zₖ⟩), is not 0.

    Its ``len`` is the number of steps.
    """

    sites: tuple[str, ...]
    """The name of each site, in the order of the tensor factors. A prime marks a new basis."""
    states: tuple[tuple[int, ...], ...]
    """The level of every site, before each step and after the last."""
    permutations: tuple[int, ...]
    """For each step, its index in ``to_pmr(H).permutations``, if the basis is the given one."""
    amplitudes: tuple[complex, ...]
    """⟨zₖ₊₁|H|zₖ⟩ for each step."""
    phase: float
    """In radians, in (−π, π]."""

    def __len__(self) -> int:
        return len(self.permutations)

    def __repr__(self) -> str:
        lines = []
        for k, value in enumerate(self.amplitudes[:_SHOWN]):
            levels = zip(self.sites, self.states[k], self.states[k + 1], strict=True)
            moves = ", ".join(f"{site}: {old} -> {new}" for site, old, new in levels if old != new)
            lines.append(f"{moves}  (amplitude {value if value.imag else value.real:.4g})")
        heading = f"closed walk of {len(self)} steps with phase {self.phase:.4g}"
        return _listing(heading, lines, len(self))


@dataclass(frozen=True, repr=False)
class SignReport:
    """What `sign_problem` found."""

    sign_free: bool | None
    """True if that is proved, False if there is a witness, and None if it is undecided."""
    witness: Witness | None
    reason: str

    def __bool__(self) -> bool:
        raise TypeError("a sign report has three outcomes, so it is not a bool. Read .sign_free.")

    def __repr__(self) -> str:
        if self.witness:
            return f"Sign problem: {self.witness}"
        return f"{'Sign-free' if self.sign_free else 'Undecided'}: {self.reason}"


def to_pmr(H: Any, cutoff: int | None = None) -> PMRForm:
    """Return the permutation matrix representation H = D₀ + Σⱼ PⱼDⱼ.

    Each Pⱼ shifts the levels of some sites, and each Dⱼ is diagonal. Terms with the same
    permutation are merged. ``cutoff`` is the number of levels per boson mode (default: all).

    >>> import qutip as qt, pmrqmc_plugin as pmr
    >>> x = [pmr.local(qt.sigmax(), i) for i in range(3)]
    >>> form = pmr.to_pmr(x[0] * x[1] + x[1] * x[2] + x[2] * x[0])
    >>> form
    PMR form on 3 sites of dimension 2: 0 diagonal terms and 3 permutations
      0: P(site 0: +1, site 1: +1)
      1: P(site 0: +1, site 2: +1)
      2: P(site 1: +1, site 2: +1)
    >>> form.cycles()
    [(0, 1, 2)]
    """
    return PMRForm(*_lower(H, cutoff))


def sign_problem(
    H: Any, cutoff: int | None = None, basis: str = "given", method: str = "worldline"
) -> SignReport:
    """Report whether every closed walk of H has the phase arg Πₖ (−⟨zₖ₊₁|H|zₖ⟩) = 0.

    If so, every weight is positive at every β. ``.sign_free`` is True only with a proof: a diagonal
    unitary that makes H stoquastic. It is False only with a ``.witness``, and None if neither was
    found. The answer is over all sectors, for the basis that H is written in, or with
    ``basis="auto"`` for the one that the solvers choose; ``.reason`` then says what changed. With
    ``method="auto"`` a proof that determinants are positive counts too, and with
    ``method="determinant"`` only that does.

    >>> import qutip as qt, pmrqmc_plugin as pmr
    >>> x = [pmr.local(qt.sigmax(), i) for i in range(3)]
    >>> pmr.sign_problem(x[0] * x[1] + x[1] * x[2])
    Sign-free: one-site phases make every off-diagonal element negative
    >>> report = pmr.sign_problem(x[0] * x[1] + x[1] * x[2] + x[2] * x[0])
    >>> report.sign_free, len(report.witness), round(report.witness.phase, 3)
    (False, 3, 3.142)
    >>> pmr.sign_problem(x[0] * x[1] + x[1] * x[2] + x[2] * x[0], basis="auto").sign_free
    True
    """
    search, method = read_basis(basis) == "auto", read_method(method)
    form, sites = _lower(H, cutoff)
    _check_hermitian(form)
    if method in ("worldline", "walk"):
        return _worldline_report(form, sites, search)
    report = SignReport(None, None, "no decoupling is known in which determinants are positive")
    if method == "auto" and (report := _worldline_report(form, sites, search)).sign_free:
        return report
    (terms,), _ = to_terms([as_operator(H, "H")], cutoff)
    proof = positive_weights(Problem(Operand(terms), sites))
    return SignReport(True, None, f"by determinants, as {proof}") if proof else report


def _worldline_report(form: Form, sites: tuple[str, ...], search: bool) -> SignReport:
    change = ""
    if search and (chosen := _solvers_choice(form)):
        done = describe(chosen, sites)
        if done != GIVEN and not chosen.plan.hamiltonian.dims:
            return SignReport(True, None, f"nothing is sampled, having {done}")
        form, sites = chosen.plan.problem.hamiltonian, new_names(chosen, sites)
        change = "" if done == GIVEN else f", having {done}"
    sign_free, walk, reason = decide_sign(form)
    return SignReport(sign_free, _witness(walk, form, sites) if walk else None, reason + change)


def _solvers_choice(form: Form) -> Rewriting | None:
    """Choose at the temperature of the strongest kink. Return None if there is no choice."""
    strongest = max((term.bound() for p in form.permutations for term in p.terms), default=0)
    try:
        return best_rewriting(FormProblem(form), [1 / strongest]) if strongest else None
    except ValueError:  # uncut modes with no thermal state
        return None


def _lower(H: Any, cutoff: int | None) -> tuple[Form, tuple[str, ...]]:
    (terms,), space = to_terms([as_operator(H, "H")], cutoff)
    return without_residue(to_form(terms)), space.labels


def _check_hermitian(form: Form) -> None:
    if not is_hermitian(form):
        raise ValueError("H is not Hermitian. Add the missing conjugate terms, as in H + H.dag().")


def _witness(walk: ClosedWalk, form: Form, sites: tuple[str, ...]) -> Witness:
    states, z = [walk.start], list(walk.start)
    for j in walk.steps:
        for site, shift in form.permutations[j].shifts:
            z[site] = (z[site] + shift) % form.dims[site] if form.dims[site] else z[site] + shift
        states.append(tuple(z))
    return Witness(sites, tuple(states), walk.steps, walk.amplitudes, walk.phase)


def _named(shifts: Shifts, dims: Sequence[int], sites: Sequence[str]) -> NamedPermutation:
    named = {sites[site]: centred(shift, dims[site]) for site, shift in shifts}
    return NamedPermutation(named, permutation_order(shifts, dims) or None)


def _count(count: int, noun: str = "permutation") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _listing(heading: str, lines: list[str], total: int) -> str:
    more = [f"... and {total - len(lines):,} more"] if total > len(lines) else []
    return "\n  ".join([heading, *lines, *more])
