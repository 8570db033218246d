"""QuTiP's environments as functions J(ω) that can be read at any frequency."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import CubicSpline

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.problem.baths.density import Density

_NEAR_ZERO = 0.1
"""A table of J whose first ω is below this share of its last is continued linearly to J(0) = 0. A
larger share would fill in true band gaps; a smaller one would take a coarse grid for a gap."""
_WINDOWS = [2**k for k in range(7, 16)]
"""The ranges of ω · tMax tried in transforming C(t). Wider ones hold longer tails but are slow."""
_SPENT = 1e-6
"""A range will do if its upper half has this share of ∫J/ω. More cuts off tails; less is slow."""
_CLASSICAL = 1e-15
"""Under this ω/T, QuTiP's thermal occupation is infinite, and a J made from it may be NaN."""


def is_fermionic(environment: object) -> bool:
    return isinstance(environment, qutip.FermionicEnvironment)


def check_environment(x: object, name: str) -> None:
    if is_fermionic(x) and x.mu is None:  # type: ignore[attr-defined]
        raise ValueError(f"{name} has no chemical potential. Make it with mu=, or set its .mu.")
    if isinstance(x, type) or not callable(getattr(x, "spectral_density", None)):
        raise TypeError(
            f"{name} must be a qutip.BosonicEnvironment or FermionicEnvironment, not "
            f"{type(x).__name__}. For a function J(ω), use "
            "qutip.BosonicEnvironment.from_spectral_density(J)."
        )


def density_of(environment: Any) -> Density:
    """QuTiP extrapolates tables as cubics, and its transforms grow with ω, so confine both."""
    density = partial(_read, environment)
    if is_fermionic(environment):
        return density
    if isinstance(environment, qutip.ExponentialBosonicEnvironment):
        return _from_exponents(environment.exponents)
    if getattr(environment, "tMax", None):
        return _transformed(density, environment.tMax)
    for member in getattr(environment, "__dict__", {}).values():
        if isinstance(member, CubicSpline):
            grid = member.x  # QuTiP takes J(0) to be 0, whatever the table says.
            steps_up = grid[0] == 0 and member(0.0) > 0
            return confined(density, grid[1] if steps_up else max(grid[0], 0.0), grid[-1])
    return density


def _from_exponents(exponents: Sequence[Any]) -> Density:
    """Return (S(ω) − S(−ω))/2 for C(t) = Σ c exp(−vt), in a form with no cancellation at small ω.

    QuTiP's own J of such a series assumes detailed balance, which a truncated series lacks.
    """
    c, v = np.array([(x.coefficient, x.exponent) for x in exponents], complex).reshape(-1, 2).T

    def density(omega: Reals) -> Reals:
        return np.asarray(-2 * omega * (c / (v**2 + omega[:, None] ** 2)).imag.sum(axis=1))

    return density


def coupling_of(bath: object) -> qutip.Qobj | None:
    """Return the operator that a bath of QuTiP's HEOM solver carries, or None for anything else."""
    couplings = [getattr(x, "Q", None) for x in getattr(bath, "exponents", ())]
    if not couplings or any(q is None for q in couplings):
        return None
    if any(q != couplings[0] for q in couplings):
        raise ValueError("a Bath has exponents with different operators Q. Give one Bath for each.")
    return couplings[0]


def as_environment(x: Any) -> Any:
    """A plain ``Bath`` is a list of exponents and no environment."""
    exponents = getattr(x, "exponents", None)
    if not exponents or isinstance(x, qutip.BosonicEnvironment | qutip.FermionicEnvironment):
        return x
    if any(exponent.fermionic for exponent in exponents):
        return qutip.ExponentialFermionicEnvironment(exponents=exponents, mu=getattr(x, "mu", None))
    return qutip.ExponentialBosonicEnvironment(exponents=exponents, combine=False)


def confined(density: Density, first: float, last: float) -> Density:
    """Return a density that reads another only from ``first`` to ``last``."""

    def within(omega: Reals) -> Reals:
        values = density(np.clip(omega, first, last)) * (omega <= last)
        if first:
            values *= np.minimum(omega / first, 1) if first < _NEAR_ZERO * last else omega >= first
        return values

    return within


def _read(environment: Any, omega: Reals) -> Reals:
    try:
        values = np.broadcast_to(environment.spectral_density(omega), omega.shape)
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot be evaluated on an array of frequencies: {error}") from error
    if np.iscomplexobj(values) and values.imag.any():
        raise ValueError("is complex. It must be real and ≥ 0.")
    overflowed = np.isnan(values) & (
        np.abs(omega) < _CLASSICAL * (getattr(environment, "T", None) or 0)
    )
    return np.where(overflowed, 0.0, values.real)


def _transformed(density: Density, duration: float) -> Density:
    """Tabulate once, as the values of QuTiP's Fourier transform depend on which are asked for."""
    for window in _WINDOWS:
        omega = np.linspace(0, window / duration, 4 * window + 1)
        with np.errstate(all="ignore"):
            values = density(omega)
        shares = np.abs(values[1:]) / omega[1:]
        if not shares[len(shares) // 2 :].sum() > _SPENT * shares.sum():
            break
    return confined(CubicSpline(omega, values), 0.0, omega[-1])
