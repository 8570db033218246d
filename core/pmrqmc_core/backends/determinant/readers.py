"""From weighted Gaussian states to the values of each measurement."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.backends.determinant import wick
from pmrqmc_core.backends.determinant.flavours import Flavours
from pmrqmc_core.backends.determinant.moments import Moments
from pmrqmc_core.backends.determinant.polynomials import (
    Polynomial,
    adjoint,
    linear_weights,
    magnitude,
    parts,
    projector,
    summed,
    without_constant,
)
from pmrqmc_core.backends.determinant.samples import Quadrature, Samples, Times
from pmrqmc_core.backends.determinant.symmetry import Permutation, averaged, images
from pmrqmc_core.backends.protocol import UnableError, check_reduced_size
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.problem import measurements

_MOST_SQUARED_WORDS = 2048
"""Of an observable whose variance is measured with it. A longer one gets a run of its own."""
_MOST_PAIRS = 4096
"""Of words at two times, over all images. More would slow each sample beyond what they gain."""
_NO_TIMES = Times(np.zeros(0), np.zeros(0))


class Reader:
    """Measures the means of some operators, without their constants."""

    def __init__(self, flavours: Flavours, operators: Sequence[Polynomial] = ()) -> None:
        self.offsets = np.array([x.get((), 0j) for x in operators], np.complex128)
        self._operators = list(map(without_constant, operators))
        self.exact = np.array([not x for x in self._operators], np.bool_)
        self.magnitudes: Reals = np.array(list(map(magnitude, self._operators)))
        """A bound on each value, without its offset."""
        self.scales = np.array([max(map(abs, x.values()), default=0.0) for x in self._operators])
        self.squared: list[int] = []
        """The operators A whose ⟨A†A⟩ is measured too."""
        self._moments: dict[int, Moments] = {}
        self._flavours, self._words = flavours, flavours.words(self._operators)
        self.work = self._words.work
        """The nanoseconds that one sample takes, for each time."""

    def with_moments(self, moments: dict[int, Moments]) -> None:
        """These stand in place of operators that are 0."""
        self._moments = moments
        for k, own in moments.items():
            self.exact[k], self.magnitudes[k], self.scales[k] = False, own.magnitude, own.scale
            self.work += own.work

    def with_squares(self, diagonal: dict[int, Polynomial]) -> None:
        self.squared = [k for k, x in diagonal.items() if len(x) <= _MOST_SQUARED_WORDS]
        own = [without_constant(diagonal[k]) for k in self.squared]
        self._squares = self._flavours.words(list(map(adjoint, own))), self._flavours.words(own)
        self.work += 30 * sum(len(x) ** 2 for x in own)

    def times(self, beta: float, quadrature: Quadrature) -> Times:
        return _NO_TIMES

    def read(self, samples: Samples, times: Times, beta: float) -> Complexes:
        """Return each value, summed over the samples with their weights."""
        values = samples.summed(self._words)
        for k, own in self._moments.items():
            values[k] = samples.weights @ own.means(samples.greens)
        return values

    def squares(self, samples: Samples) -> Reals:
        if not self.squared:
            return np.zeros(0)
        sets = len(self.squared)
        return wick.correlations(*self._squares, samples.at(0), samples.weights, sets).real.ravel()

    def _append(self, magnitudes: Reals, scales: Reals) -> None:
        """Add values that are made of several operators."""
        self.offsets = np.append(self.offsets, np.zeros(len(scales)))
        self.exact = np.append(self.exact, magnitudes == 0)
        self.magnitudes = np.append(self.magnitudes, magnitudes)
        self.scales = np.append(self.scales, scales)


class InteractionReader(Reader):
    """Measures Σ V (nₐ − ½)(nᵦ − ½)."""

    def __init__(self, flavours: Flavours) -> None:
        super().__init__(flavours)
        words, model = [], flavours.model
        for (a, b), coupling in zip((2 * model.pairs).tolist(), model.couplings, strict=True):
            one, two = (a + 1, a), (b + 1, b)
            words += [(one + two, coupling), ((), coupling / 4)]
            words += [(one, -coupling / 2), (two, -coupling / 2)]
        self._words, sizes = flavours.words([summed(words)], True), np.abs(model.couplings)
        self._append(sizes.sum(keepdims=True) / 4, sizes.max(keepdims=True))
        self.work = self._words.work


class _TwoTimesReader(Reader):
    """It averages over the images of all operators under the symmetries."""

    def __init__(
        self,
        flavours: Flavours,
        operators: Sequence[Polynomial],
        asked: measurements.TwoTimes,
        generators: Sequence[Permutation] = (),
    ) -> None:
        super().__init__(flavours, operators if asked.averages_operators else ())
        operators, self._asked = self._operators or operators, asked
        sides = operators[: asked.rows], operators[asked.rows :]
        pairs = math.prod(sum(map(len, side)) for side in sides)
        each = images(operators, generators, _MOST_PAIRS // max(pairs, 1))
        self._a = flavours.words([x for image in each for x in image[: asked.rows]])
        self._b = flavours.words([x for image in each for x in image[asked.rows :]])
        self._images = len(each)
        if self._operators:
            self._words = flavours.words([x for image in each for x in image])
        a, b = (np.array(list(map(magnitude, side))) for side in sides)
        bounds = np.full(asked.width, a.sum() * b.mean()) if asked.waves else np.outer(a, b).ravel()
        bounds = np.tile(bounds, len(asked.taus) or 1)
        self._append(bounds, bounds / asked.rows if asked.waves else bounds)
        self.work += 30 * pairs * len(each)
        if asked.waves:
            self._phases = np.exp(-1j * asked.waves.positions @ asked.waves.wavevectors.T)

    def times(self, beta: float, quadrature: Quadrature) -> Times:
        asked = self._asked
        if asked.kind == "correlation":
            return (
                Times(np.array(asked.taus), np.ones(len(asked.taus)))
                if any(asked.taus)
                else _NO_TIMES
            )
        if asked.kind == "susceptibility":
            return quadrature(beta)
        taus, weights = quadrature(beta / 2)
        return Times(taus, weights * taus)

    def read(self, samples: Samples, times: Times, beta: float) -> Complexes:
        """The mean of a comes from all the times, so that its noise cancels in an integral."""
        found, later = [], []
        for k in range(len(self._asked.taus) or len(times.taus)):
            greens = samples.at(k)
            matrices = wick.correlations(self._a, self._b, greens, samples.weights, self._images)
            found.append(self._summed(self._mean(matrices)))
            if self._operators:
                later.append(self._mean(samples.weights @ wick.means(self._a, *greens[4:])))
        values: Complexes = np.ravel(found if self._asked.taus else times.weights @ np.array(found))
        if not self._operators:
            return values
        own = self._mean(super().read(samples, times, beta))
        own[0] = np.average(np.ravel(later), weights=times.weights if times.weights.any() else None)
        return np.concatenate([own, values])

    def _mean(self, by_image: Complexes) -> Complexes:
        return np.asarray(by_image.reshape(self._images, -1, *by_image.shape[1:]).mean(axis=0))

    def _summed(self, matrix: Complexes) -> Complexes:
        if not self._asked.waves:
            return matrix.ravel()
        return np.asarray((self._phases.conj() * (matrix @ self._phases)).mean(axis=0))


class _TwistReader(_TwoTimesReader):
    """A twist φ adds φ J + φ² K/2 to H, so the stiffness is ⟨K⟩ − ∫⟨J(τ) J⟩ dτ + β⟨J⟩²."""

    def __init__(
        self, flavours: Flavours, h: Polynomial, position: Polynomial, period: float
    ) -> None:
        steps = _steps(h, position, period)
        current = {word: 1j * step * h[word] for word, step in steps.items()}
        curvature = {word: -(step**2) * h[word] for word, step in steps.items()}
        super().__init__(flavours, [current, current], measurements.Response("susceptibility"))
        self._curvature = flavours.words([curvature])
        self.offsets, self.exact = np.zeros(1, np.complex128), np.array([not steps])
        self.magnitudes, self.scales = np.array([magnitude(curvature)]), np.array([period**2])

    def read(self, samples: Samples, times: Times, beta: float) -> Complexes:
        """Return the value of a `Twist`."""
        _, current, integral = super().read(samples, times, beta).real
        curvature = samples.summed(self._curvature).real
        return np.asarray(beta * (curvature - integral + 1j * current))


def _steps(h: Polynomial, position: Polynomial, period: float) -> dict[tuple[int, ...], float]:
    """Return how far each word of H moves the position, unless that is 0."""
    places = linear_weights(position)
    if places is None:
        raise UnableError(
            'method="determinant" needs a position that is a sum of occupations. Leave method out.'
        )
    steps = {}
    for word in h:
        step = sum(places.get(x // 2, 0.0) * (1 if x % 2 else -1) for x in word)
        step = (step + period / 2) % period - period / 2
        if abs(step) > period / 2 * (1 - 1e-9):
            raise UnableError(
                "a term of H moves the position by half a period, so its direction is undefined. "
                "Use a longer ring."
            )
        if abs(step) > 1e-12 * period:
            steps[word] = step
    return steps


class PurityReader(Reader):
    """Tr ρ² is the mean of Tr ρ₁ρ₂ over two independent samples (Grover, arXiv:1307.1486)."""

    def __init__(self, flavours: Flavours, region: tuple[int, ...]) -> None:
        super().__init__(flavours)
        self._append(np.ones(1), np.ones(1))
        modes = flavours.index[[*region]]
        self._letters = flavours.letters(np.column_stack([2 * modes, 2 * modes + 1]).ravel())
        self._majoranas = np.kron(np.eye(len(region)), [[1, 1], [-1j, 1j]])
        self.work = 100 * len(region) ** 3

    def read(self, samples: Samples, times: Times, beta: float) -> Complexes:
        return np.zeros(1, np.complex128)

    def overlap(self, first: Samples, second: Samples) -> complex:
        one, two = (
            self._majoranas @ wick.contractions(self._letters, each.greens) @ self._majoranas.T
            for each in (first, second)
        )
        return complex(first.weights @ wick.overlaps(one, two) @ second.weights)


def make_reader(
    flavours: Flavours,
    asked: measurements.Measurement,
    operators: Sequence[Polynomial],
    h: Polynomial,
    generators: list[Permutation],
) -> Reader:
    match asked:
        case measurements.TwoTimes():
            return _TwoTimesReader(flavours, operators, asked, generators)
        case measurements.Twist(period):
            return _TwistReader(flavours, h, operators[0], period)
        case measurements.ReducedState(region):
            check_reduced_size([2] * len(region))
            entries = itertools.combinations_with_replacement(range(2 ** len(region)), 2)
            return Reader(
                flavours, averaged([_even(projector(region, b, a)) for a, b in entries], generators)
            )
        case measurements.Purity(region):
            return PurityReader(flavours, region)
        case measurements.Snapshots():
            raise UnableError(
                'method="determinant" never visits a basis state, so it has no snapshots. Leave '
                "method out."
            )
    return Reader(flavours, averaged(list(map(_even, operators)), generators))


def _even(operator: Polynomial) -> Polynomial:
    """H keeps the parity of the fermions, so a word of odd length has no mean."""
    return {word: value for word, value in operator.items() if len(parts(word)[1]) % 2 == 0}
