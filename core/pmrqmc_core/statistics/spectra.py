"""What G(τ) = ∫ S(ω) e^(−τω) dω and its covariance say of a positive spectrum S.

They do not fix S, but they bound any smooth average of it. Its least and its greatest value, over
all S ≥ 0 that fit the data, are two small convex programs (Lawrence, arXiv:2408.11766).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from pmrqmc_core.compiled.jit import Reals

_ALLOWED = 9.5
"""The χ² by which a spectrum may fit worse than the best. Each bound depends on one direction in
the data, so it fails once in 500 runs at most. Positivity leaves about five such directions."""
_SMOOTHING = 6.0
"""The χ² that the best estimate gives up to be smooth. With less it has spikes that the data do not
call for, and with more it blurs true lines."""
_MOST_HALVINGS, _MOST_STEPS, _LARGEST_EXPONENT = 80, 30, 300.0
"""Of the entropy's weight, and of Newton's method at each. An estimate that is cut short by these
is only smoother than it should be."""
_SPACING = 0.015
"""Of the lines that stand for S, as a share of |ω|. A true line between two is off by about
_SPACING²/8 of G, which counts as one more error. Closer ones would slow the programs down."""
_FARTHEST = 30
"""ω times the shortest τ, from which a line shows at τ = 0 alone."""
_LEAST_EIGENVALUE = 1e-5
"""Added to those of the correlation matrix. Smaller ones are too poorly known to rely on."""
_COVARIANCE_MARGIN = 1.1
"""On the variances, as they are estimates themselves."""


def gaussian(x: Reals, width: float) -> Reals:
    return np.asarray(np.exp(-0.5 * (x / width) ** 2) / (width * math.sqrt(math.tau)))


class Data(NamedTuple):
    taus: Reals
    values: Reals
    covariance: Reals

    def whitening(self, floor: float) -> Reals:
        """Return the matrix that takes a misfit to independent errors of 1.

        Each value is allowed a further relative error ``floor``.
        """
        sizes = np.abs(self.values) + 1e-9 * (np.abs(self.values).max() or 1)
        errors = np.hypot(np.sqrt(np.diag(self.covariance)), floor * sizes)
        correlations = self.covariance / np.outer(errors, errors)
        np.fill_diagonal(correlations, 1 + _LEAST_EIGENVALUE)
        levels, axes = np.linalg.eigh(correlations)
        return np.asarray((axes / np.sqrt(np.maximum(levels, _LEAST_EIGENVALUE))).T / errors)


def best_fit(kernel: Reals, data: Reals) -> tuple[Reals, float]:
    """Return the weights ≥ 0 of some whitened columns with the least χ², and that χ²."""
    norms = np.maximum(np.linalg.norm(kernel, axis=0), 1e-300)
    weights, misfit = optimize.nnls(kernel / norms, data, maxiter=100 * kernel.shape[1])
    return weights / norms, float(misfit**2)


class Moment(NamedTuple):
    """∫ ω^power (1 + sign·e^(−βω)) S(ω) dω, from another run than G."""

    power: int
    sign: int
    value: float
    error: float


class Bounds(NamedTuple):
    estimate: Reals
    lower: Reals
    upper: Reals
    fits: bool
    """Some positive spectrum agrees with the data. If none does, their errors are too small."""


def bounds(
    data: Data,
    beta: float,
    symmetric: bool,
    frequencies: Reals,
    width: float,
    moments: Sequence[Moment] = (),
) -> Bounds:
    """Bound S, smoothed by a Gaussian. If it is ``symmetric``, S(−ω) is e^(−βω) S(ω)."""
    if not np.abs(data.values).max():
        return Bounds(0 * frequencies, 0 * frequencies, 0 * frequencies, True)
    lines = _lines(data.taus, frequencies, width)
    lines = lines[lines >= 0] if symmetric else lines
    # The unknowns are S·max(1, e^(−βω)), so that no exponential can overflow.
    damping = np.minimum(beta * lines, 0)
    kernel = np.exp(damping - np.outer(data.taus, lines))
    targets = gaussian(frequencies[:, np.newaxis] - lines, width) * np.exp(damping)
    if symmetric:
        kernel += np.exp(-np.outer(beta - data.taus, lines))
        targets += gaussian(frequencies[:, np.newaxis] + lines, width) * np.exp(-beta * lines)
    whitening = data.whitening(_SPACING**2 / 8) / math.sqrt(_COVARIANCE_MARGIN)
    kernel, values = whitening @ kernel, whitening @ data.values
    kernel, values = _with_moments(kernel, values, lines, beta, symmetric, moments)
    weights, least = best_fit(kernel, values)
    radius = math.sqrt(least + _ALLOWED)
    lower, upper = np.transpose([_extremes(kernel, values, radius, row) for row in targets])
    lower, upper = np.clip(lower, 0, best := targets @ weights), np.maximum(upper, best)
    # A line between two of the grid's can add this much more or less to a Gaussian.
    lower, upper = np.maximum(lower - upper / 256, 0), upper * (1 + 1 / 256)
    smooth = best
    if weights.any():
        default = _default_model(lines, weights)
        smooth = targets @ _most_entropic_fit(kernel, values, default, least + _SMOOTHING)
    return Bounds(
        np.clip(smooth, lower, upper), lower, upper, bool(least < special.chdtri(len(values), 1e-5))
    )


def _with_moments(
    kernel: Reals,
    values: Reals,
    lines: Reals,
    beta: float,
    symmetric: bool,
    moments: Sequence[Moment],
) -> tuple[Reals, Reals]:
    """Add a row for each. The spacing of the lines leaves an error in it, as it does in G."""
    weights, damping = best_fit(kernel, values)[0], np.minimum(beta * lines, 0)
    inside = lines[np.searchsorted(np.cumsum(weights), weights.sum() * np.array([0.02, 0.98]))]
    for power, sign, value, error in moments if weights.any() else ():
        row = lines**power * (np.exp(damping) + sign * np.exp(damping - beta * lines))
        row *= 1 + sign * (-1) ** power * symmetric
        size = weights.sum() * math.hypot(np.abs(inside).max(), 1 / beta) ** power
        error = math.hypot(error, _SPACING**2 * max(size, abs(value)))
        kernel, values = np.vstack([kernel, row / error]), np.append(values, value / error)
    return kernel, values


def _lines(taus: Reals, frequencies: Reals, width: float) -> Reals:
    unit, last = 1 / taus.max(), _FARTHEST / taus[taus > 0].min()
    last = max(last, np.abs(frequencies).max() + 6 * width)
    graded = unit * np.sinh(np.arange(0, math.asinh(last / unit) + _SPACING, _SPACING))
    step = width / 8
    near = np.unique(np.rint(frequencies / step)[:, np.newaxis] + np.arange(-40, 41)) * step
    near = near[_SPACING * np.hypot(near, unit) > step]
    return np.unique(np.concatenate([graded, -graded, np.abs(near), -np.abs(near)]))


def _most_entropic_fit(kernel: Reals, values: Reals, default: Reals, misfit: float) -> Reals:
    """Return the weights s nearest to ``default`` in relative entropy whose χ² is ``misfit``.

    With the entropy weighed by α, s = default·exp(kernelᵀy), where y minimises the convex function
    Σs − values·y + α‖y‖²/2, and χ² = ‖αy‖². Newton's method follows y as α falls.
    """

    def state(y: Reals, alpha: float) -> tuple[Reals, float]:
        weights = default * np.exp(np.minimum(y @ kernel, _LARGEST_EXPONENT))
        return weights, float(weights.sum() - values @ y + alpha * (y @ y) / 2)

    y, weights = np.zeros(len(values)), default
    first = float(np.sum(kernel**2 @ default))
    for alpha in first * 2.0 ** -np.arange(_MOST_HALVINGS):
        for _ in range(_MOST_STEPS):
            weights, cost = state(y, alpha)
            slope = kernel @ weights - values + alpha * y
            if slope @ slope < 0.01:
                break
            curvature = (kernel * weights) @ kernel.T + alpha * np.eye(len(y))
            step = np.linalg.lstsq(curvature, slope, rcond=None)[0]
            shorter = (step / 2**k for k in range(_MOST_STEPS))
            y = y - next((x for x in shorter if state(y - x, alpha)[1] < cost), 0)
        if alpha**2 * (y @ y) <= misfit:
            break
    return weights


def _default_model(lines: Reals, best: Reals) -> Reals:
    """Return the weights of the best fit, spread over a bump as wide as most of them are."""
    shares = np.cumsum(best) / best.sum()
    low, high = lines[np.searchsorted(shares, [0.02, 0.98])]
    spacing = np.gradient(lines)
    scaled = (lines - (low + high) / 2) / max(high - low, 4 * spacing[best.argmax()])
    bump = spacing / (1 + scaled**4)
    return np.asarray(bump * best.sum() / bump.sum())


def _extremes(kernel: Reals, values: Reals, radius: float, target: Reals) -> tuple[float, float]:
    """Bound target·s over s ≥ 0 with ‖kernel·s − values‖ ≤ radius.

    Any y with kernelᵀy ≤ target gives target·s ≥ values·y − radius·‖y‖. The best y is found by a
    conic solver, and what it leaves of those conditions is charged to the bound.
    """
    import clarabel

    count, norms = len(values), np.maximum(np.linalg.norm(kernel, axis=0), 1e-300)
    unit = float(np.max(target / norms))
    if not unit:
        return 0.0, 0.0
    columns, settings = (kernel / norms).T, clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    matrix = sparse.csc_matrix(np.vstack([np.pad(columns, [(0, 0), (1, 0)]), -np.eye(count + 1)]))
    cones = [clarabel.NonnegativeConeT(len(columns)), clarabel.SecondOrderConeT(count + 1)]
    size, found = float(np.linalg.norm(values)) + radius, []
    for sign in (1, -1):
        limits, cost = sign * target / norms / unit, np.append(radius, -values) / size
        none, padded = sparse.csc_matrix((count + 1,) * 2), np.pad(limits, (0, count + 1))
        y = np.array(
            clarabel.DefaultSolver(none, cost, matrix, padded, cones, settings).solve().x[1:]
        )
        left = max(np.max(columns @ y - limits), 0) * size * math.sqrt(count)
        found.append(sign * unit * (values @ y - radius * np.linalg.norm(y) - left))
    return found[0], found[1]
