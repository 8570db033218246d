"""The absolute free energy and entropy."""

from dataclasses import replace
from typing import Any, Unpack

from pmrqmc_core.problem.measurements import Potential
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.statistics.ranges import entropy_range
from pmrqmc_plugin._arguments.settings import Keywords
from pmrqmc_plugin._solvers.call import calling


def thermal_free_energy(H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return the absolute free energy F = −ln Tr e^(−βH) / β.

    One ladder of temperatures joins β = 0, where the trace counts the states, to all the values of
    ``beta``. No integral is taken, so the error is statistical alone. In a ``sector`` the trace
    runs over its states. The settings are those of `thermal_expect`, without ``baths``.

    Returns
    -------
    A ``float`` with ``.stderr``, or an array for a sequence of ``beta``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> F = pmr.thermal_free_energy(qutip.sigmax(), beta=2, target_tol=0.01, seeds=1)
    >>> abs(F + math.log(2 * math.cosh(2)) / 2) < 4 * F.stderr
    True
    """
    return _potential(H, beta, settings, entropy=False)


def thermal_entropy(H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return the absolute entropy S = β(⟨H⟩ − F), in units of Boltzmann's constant.

    All else is as for `thermal_free_energy`, and the two can share a ``checkpoint``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> S = pmr.thermal_entropy(qutip.sigmax(), beta=1, target_tol=0.01, seeds=1)
    >>> abs(S - math.log(2 * math.cosh(1)) + math.tanh(1)) < 4 * S.stderr
    True
    """
    return _potential(H, beta, settings, entropy=True)


def _potential(H: Any, beta: Any, keywords: Keywords, *, entropy: bool) -> Any:
    name = "the entropy" if entropy else "the free energy"
    with calling(H, beta, keywords) as call:
        # The choice of weights changes only the sign that is reported, and none is here.
        call.settings, betas = replace(call.settings, weights="abs"), call.betas.ravel()
        if call.settings.baths:
            raise ValueError(
                f"{name} of a system in baths is not defined apart from theirs, which is infinite. "
                "Leave baths out, or put some modes into H."
            )
        if not (entropy or betas.all()):
            raise ValueError(
                "the free energy is infinite at beta = 0. Use beta > 0, or thermal_entropy."
            )

        def named(k: int) -> str:
            return name if betas[k] == betas.max() else f"{name} at beta = {betas[k]:g}"

        quantity = Quantity(Potential(entropy), call.convert([]), named)
        if entropy:
            quantity.possible = entropy_range(call.problem.dims)
        return call.answer(quantity)
