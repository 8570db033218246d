"""For each measurement, what is read from state vectors, and how that becomes its values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.lanczos.kernels import Vectors
from pmrqmc_core.backends.lanczos.product import Product
from pmrqmc_core.backends.lanczos.regions import Reduced, Region
from pmrqmc_core.backends.lanczos.restriction import Restriction
from pmrqmc_core.backends.lanczos.space import Space, Subspace
from pmrqmc_core.backends.lanczos.twist import twisted
from pmrqmc_core.backends.lanczos.two_times import TwoTimes
from pmrqmc_core.backends.lanczos.vectors import Team, inner
from pmrqmc_core.compiled.jit import Complexes, Longs, Reals
from pmrqmc_core.form.form import Form
from pmrqmc_core.problem import measurements
from pmrqmc_core.problem.composite import Composite
from pmrqmc_core.problem.problem import EnergySquared, Operand, Question
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, PER_VALUE, SIGN
from pmrqmc_core.statistics.jackknife import Flags, Formulas, Means, Samples
from pmrqmc_core.statistics.known import Known


class Traces(NamedTuple):
    """Traces with e^(−βH), for energies above the origin. Leading axes are β, and then lanes."""

    moments: Reals
    """Of 1, H and H²."""
    static: NDArray[Any]
    timed: Complexes

    def plus(self, other: "Traces") -> "Traces":
        return Traces._make(x + y for x, y in zip(self, other, strict=True))

    def at(self, *index: Any) -> "Traces":
        return Traces._make(x[index] for x in self)


class Reader:
    """As it stands, it reads nothing but the energy."""

    width = 0
    """Of `static`."""
    two_times: TwoTimes | None = None
    copies = 1
    """Independent random vectors in one sample."""
    kind: Any = complex
    """Of `static`."""
    squares: Longs | None = None

    @property
    def needs_vectors(self) -> bool:
        return bool(self.width or self.two_times)

    def static(self, part: Restriction, vectors: Vectors, weights: Reals, team: Team) -> Any:
        """Return what is read from Σ weight·|v⟩⟨v|, for each row of weights."""
        return np.zeros((len(weights), self.width), self.kind)

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        """Return the values less their offsets, times the trace of 1, at one β."""
        return np.asarray(copies[0].static, np.complex128)

    def offsets(self, lowest: float) -> Complexes:
        return np.zeros(self.width, np.complex128)

    def sizes(self, span: float, energy: float) -> Reals:
        """Bound the values that the user sees, given the longest time and the largest energy."""
        return np.ones(self.width)

    def exact(self, traces: Traces, beta: float, lowest: float) -> Complexes:
        """Return the offsets of a `Known` that holds everything."""
        values = self.values([traces], beta, lowest) / traces.moments[0]
        return np.asarray(self.offsets(lowest) + values)

    def formulas(self, known: Known, real: Flags) -> Formulas:
        return known.observables(real)


class _Function:
    """A function of diagonal operators, with the little of a `Product` that an average needs."""

    def __init__(self, function: Composite, space: Space) -> None:
        self._function, self.bound = function, float(np.abs(function.probes).max(initial=0))
        self.bound *= 1e4 if function.is_rounded else 1  # So that its error covers that rounding.
        self._arguments = {k: Product(x.form, space) for k, x in function.arguments.items()}

    def reached(self, source: Subspace) -> set[tuple[int, ...]]:
        return {source.label}

    def times(self, x: Vectors, target: Subspace, source: Subspace, team: Team) -> Vectors:
        """It is asked only about states that occur, as it may have no value on others."""
        ones, occur, values = np.ones((len(x), 1)), x.any(axis=1), {}
        for k, op in self._arguments.items():
            own = op.times(ones, source, source, team)[occur, 0]
            values[k] = own + self._function.arguments[k].form.constant
        found = self._function(values, int(occur.sum()))
        diagonal = np.zeros((len(x), 1), found.dtype)
        diagonal[occur, 0] = found
        return diagonal * x


def _averages(
    ops: Sequence["Product | _Function | None"],
    part: Restriction,
    vectors: Vectors,
    team: Team,
    squared: Any = (),
) -> Complexes:
    """Return ⟨v|A|v⟩ and then some ‖Av‖², in a row for each vector."""
    found, own = np.zeros((vectors.shape[1], len(ops) + len(squared)), np.complex128), part.subspace
    for k, op in enumerate(ops):
        if op and own.label in op.reached(own):
            image = op.times(vectors, own, own, team)
            found[:, k] = inner(vectors, image)
            if k in squared:
                found[:, len(ops) + squared.index(k)] = inner(image, image)
    return found


class _Averages(Reader):
    """H and H² come from the moments. The squares of diagonal operators follow as hidden values."""

    def __init__(self, question: Question, space: Space) -> None:
        given, h = question.operators, question.problem.hamiltonian
        self._powers = np.array([(x is h) + 2 * isinstance(x, EnergySquared) for x in given], int)
        zero = Form(h.form.dims, 0j, (), ())
        forms = [x.form if isinstance(x, Operand) else zero for x in given]
        self._ops = [
            _Function(x, space)
            if isinstance(x, Composite)
            else None
            if power
            else Product(form, space)
            for x, form, power in zip(given, forms, self._powers, strict=True)
        ]
        self._constants = np.array([form.constant for form in forms], np.complex128)
        wanted = question.measurement == measurements.Averages(thermodynamics=True)
        self._squared = [k for k, x in enumerate(forms) if wanted and not x.permutations]
        self._squared = [k for k in self._squared if self._powers[k] < 2]
        self.width, self.squares = len(given) + len(self._squared), np.full(len(given), -1)
        self.squares[self._squared] = np.arange(len(given), self.width)

    @property
    def needs_vectors(self) -> bool:
        return any(self._ops)

    def static(self, part: Restriction, vectors: Vectors, weights: Reals, team: Team) -> Any:
        return weights @ _averages(self._ops, part, vectors, team, self._squared)

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        linear, square = self._powers == 1, self._powers == 2
        first = np.pad(linear + 2 * lowest * square, (0, len(self._squared)))
        second = np.append(square, linear[self._squared])
        return np.asarray(copies[0].static + copies[0].moments[..., 1:] @ np.array([first, second]))

    def offsets(self, lowest: float) -> Complexes:
        own = np.where(self._powers, lowest**self._powers, self._constants)
        return np.pad(own, (0, len(self._squared)))

    def sizes(self, span: float, energy: float) -> Reals:
        each = zip(self._ops, self._powers, self._constants, strict=True)
        return np.array(
            [op.bound if op else energy * (energy + abs(c)) ** (k - 1) for op, k, c in each]
        )

    def exact(self, traces: Traces, beta: float, lowest: float) -> Complexes:
        values, count = self.values([traces], beta, lowest) / traces.moments[0], len(self._ops)
        values[count:] = np.maximum(values[count:].real - np.abs(values[self._squared]) ** 2, 0)
        return np.asarray(self.offsets(lowest) + values)


class _Response(Reader):
    width = 2
    two_times: TwoTimes

    def __init__(self, a: Product, b: Product, kind: str, taus: Any, constants: Any) -> None:
        self._ops, self._constants = [a, b], np.pad(constants, (0, len(taus) or 1))
        self.two_times = TwoTimes([a], [b], kind, taus)

    def _span(self, beta: float) -> float:
        spans = {"correlation": 1.0, "susceptibility": beta, "fidelity": beta**2 / 8}
        return spans[self.two_times.kind]

    def static(self, part: Restriction, vectors: Vectors, weights: Reals, team: Team) -> Any:
        return weights @ _averages(self._ops, part, vectors, team)

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        return np.concatenate([copies[0].static, copies[0].timed[..., 0, 0]], axis=-1)

    def offsets(self, lowest: float) -> Complexes:
        return np.asarray(self._constants, np.complex128)

    def sizes(self, span: float, energy: float) -> Reals:
        a, b = self._ops[:2]
        return np.full(self.two_times.shape[0], self._span(span) * a.bound * b.bound)

    def exact(self, traces: Traces, beta: float, lowest: float) -> Complexes:
        means, timed = traces.static / traces.moments[0], traces.timed[:, 0, 0] / traces.moments[0]
        if math.isfinite(span := self._span(beta)):  # At β = ∞, ground states are left out.
            timed = timed - span * means[0] * means[1]
        return np.asarray(self._constants + np.append(means[:2], timed))


class _Twist(_Response):
    """The stiffness is ⟨d²H/dφ²⟩ plus the susceptibility of K = −i dH/dφ."""

    width = 3

    def __init__(self, first: Product, second: Product) -> None:
        super().__init__(first, first, "susceptibility", (), [0j, 0j])
        self._ops.append(second)

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        static, timed = copies[0].static, copies[0].timed[..., 0, 0]
        return np.asarray(beta * ((static[..., 2:] + timed).real + 1j * static[..., :1].imag))

    def offsets(self, lowest: float) -> Complexes:
        return np.zeros(1, np.complex128)

    def sizes(self, span: float, energy: float) -> Reals:
        return super().sizes(span, energy) + self._ops[2].bound

    def exact(self, traces: Traces, beta: float, lowest: float) -> Complexes:
        response = super().exact(traces, beta, lowest)[2:]
        return np.asarray((response + traces.static[2] / traces.moments[0]).real * (beta > 0) + 0j)


class _Correlations(Reader):
    two_times: TwoTimes

    def __init__(
        self, asked: measurements.Correlations, ops: list[Product], constants: Any
    ) -> None:
        self._asked, self._ops, self.width = asked, ops, len(ops)
        self._constants = np.array(constants, np.complex128)
        self.two_times = TwoTimes(ops[: asked.rows], ops[asked.rows :], "correlation", asked.taus)

    def static(self, part: Restriction, vectors: Vectors, weights: Reals, team: Team) -> Any:
        needed = self._ops if self._constants.any() else [None] * self.width
        return weights @ _averages(needed, part, vectors, team)

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        _, static, timed = copies[0]
        a, b = np.split(static[..., np.newaxis, :], [self._asked.rows], axis=-1)
        own_a, own_b = np.split(self._constants, [self._asked.rows])
        crossed = a[..., np.newaxis] * own_b + own_a[:, np.newaxis] * b[..., np.newaxis, :]
        return self._laid_out(timed + crossed)

    def offsets(self, lowest: float) -> Complexes:
        products = np.outer(*np.split(self._constants, [self._asked.rows]))
        return self._laid_out(np.broadcast_to(products, self.two_times.shape))

    def sizes(self, span: float, energy: float) -> Reals:
        bounds = np.array([op.bound for op in self._ops]) + np.abs(self._constants)
        products = np.outer(*np.split(bounds, [self._asked.rows]))
        if self._asked.waves:
            return np.full(self._asked.size, products.sum() / len(products))
        return np.tile(products.ravel(), len(self._asked.taus))

    def _laid_out(self, matrices: Complexes) -> Complexes:
        lanes = matrices.shape[:-3]
        if waves := self._asked.waves:
            phases = np.exp(1j * waves.positions @ waves.wavevectors.T)
            matrices = (phases * (matrices @ phases.conj())).sum(axis=-2) / len(phases)
        return matrices.reshape(*lanes, -1)


class _ReducedState(Reader):
    def __init__(self, region: Region, states: int) -> None:
        self._region, self._states, self.width = region, states, math.comb(states + 1, 2)

    def static(self, part: Restriction, vectors: Vectors, weights: Reals, team: Team) -> Any:
        found = np.zeros((len(weights), self._states, self._states), np.complex128)
        for matrix, row in zip(found, weights, strict=True):
            for cell, x in self._region.factors(part.subspace, vectors, row):
                matrix[np.ix_(cell.states, cell.states)] = x @ x.conj().T
                team.work += x.size * (10 + len(x) / 10)
        return found[:, *np.triu_indices(self._states)]


class _Purity(Reader):
    """The values are Tr ρρ′ and Tr ρ·Tr ρ′, for the reduced states of two random vectors."""

    width, copies, kind = 1, 2, object

    def __init__(self, region: Region) -> None:
        self._region = region

    def static(self, part: Restriction, vectors: Vectors, weights: Reals, team: Team) -> Any:
        found = np.empty((len(weights), 1), object)
        for k, row in enumerate(weights):
            factors = {x.charges: y for x, y in self._region.factors(part.subspace, vectors, row)}
            found[k, 0] = Reduced(factors)
            team.work += sum(x.size * (10 + min(x.shape) / 2) for x in factors.values())
        return found

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        one, other = copies[0], copies[-1]
        overlaps = np.vectorize(Reduced.overlap, [complex])(one.static, other.static)
        return np.concatenate([overlaps, one.moments[..., :1] * other.moments[..., :1]], axis=-1)

    def offsets(self, lowest: float) -> Complexes:
        return np.zeros(2, np.complex128)

    def exact(self, traces: Traces, beta: float, lowest: float) -> Complexes:
        overlap, norm = self.values([traces], beta, lowest).real
        return np.array([max(math.log(norm / overlap), 0), 0], np.complex128)

    def formulas(self, known: Known, real: Flags) -> Formulas:
        def formula(means: Means, which: Longs) -> list[Samples]:
            return [np.log(means([FIRST_VALUE + PER_VALUE]) / means([FIRST_VALUE]))]

        return known.observables(real)._replace(formula=formula)


class _Potential(Reader):
    def __init__(self, entropy: bool) -> None:
        self._entropy = entropy

    def values(self, copies: Sequence[Traces], beta: float, lowest: float) -> Complexes:
        return np.zeros_like(copies[0].moments[..., :1], np.complex128)

    def offsets(self, lowest: float) -> Complexes:
        return np.array([0 if self._entropy else lowest], np.complex128)

    def sizes(self, span: float, energy: float) -> Reals:
        return np.array([10.0 if self._entropy else energy + 1 / span])

    def _potential(self, trace: Any, energy: Any, beta: float) -> Any:
        if self._entropy:
            return np.log(trace) + (beta * energy / trace if math.isfinite(beta) else 0)
        return -np.log(trace) / beta

    def exact(self, traces: Traces, beta: float, lowest: float) -> Complexes:
        trace, energy, _ = traces.moments
        return np.asarray(self.offsets(lowest) + self._potential(trace, energy, beta))

    def formulas(self, known: Known, real: Flags) -> Formulas:
        def formula(means: Means, which: Longs) -> list[Samples]:
            return [self._potential(means([SIGN]), means([ENERGY]), known.beta)]

        return known.observables(real)._replace(formula=formula)


def make_reader(question: Question, space: Space) -> Reader:
    problem, asked = question.problem, question.measurement
    if isinstance(asked, measurements.Averages):
        return _Averages(question, space)
    if isinstance(asked, measurements.Potential):
        return _Potential(asked.entropy)
    if isinstance(asked, measurements.ReducedState | measurements.Purity):
        region = Region(space, asked.region, problem.fermions)
        states = math.prod(space.sizes[list(asked.region)].tolist())
        is_purity = isinstance(asked, measurements.Purity)
        return _Purity(region) if is_purity else _ReducedState(region, states)
    forms = [x.form for x in question.operators if isinstance(x, Operand)]
    if isinstance(asked, measurements.Twist):
        derivatives = twisted(
            problem.hamiltonian.form, forms[0], asked.period, space.sizes.tolist()
        )
        return _Twist(*(Product(form, space) for form in derivatives))
    if not isinstance(asked, measurements.TwoTimes):
        return Reader()
    products = {form: Product(form, space) for form in dict.fromkeys(forms)}
    ops, constants = [products[form] for form in forms], [form.constant for form in forms]
    if isinstance(asked, measurements.Correlations):
        return _Correlations(asked, ops, constants)
    return _Response(ops[0], ops[1], asked.kind, asked.taus, constants)
