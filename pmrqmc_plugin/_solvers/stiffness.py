"""The response of the free energy to a twist."""

import math
from typing import Any, Unpack

from pmrqmc_adapters import as_operator
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.problem.measurements import Twist
from pmrqmc_core.quantities.stiffness import Stiffness
from pmrqmc_plugin._arguments.operands import check_diagonal
from pmrqmc_plugin._arguments.settings import Keywords, read_real
from pmrqmc_plugin._solvers.call import calling


def thermal_stiffness(
    position: Any, period: Any, H: Any, beta: Any, **settings: Unpack[Keywords]
) -> Any:
    """Return d²F/dφ² at φ = 0 under a twist φ per unit of length, from the winding of the walks.

    Each matrix element of H that changes the diagonal operator ``position``, such as Σ xᵢnᵢ, by Δ
    gets the factor e^(iφΔ). Δ is taken modulo ``period``, into ±period/2, and a step of exactly
    half a period is refused. The result is for the whole system: divide by the volume for the spin
    stiffness or the superfluid stiffness. The settings are those of `thermal_expect`.

    Returns
    -------
    A float with ``.stderr``, or an array for a sequence of ``beta``. It is exactly 0 if no term of
    H steps across the boundary, and may be negative under a flux or a sign problem.

    Examples
    --------
    >>> import numpy as np, qutip, pmrqmc_plugin as pmr
    >>> b = [pmr.local(qutip.destroy(2), i) for i in range(3)]
    >>> n, hop = [x.dag() * x for x in b], sum(b[i].dag() * b[i - 1] for i in range(3))
    >>> H, one = -hop - hop.dag(), [(sum(n), 1)]
    >>> rho = pmr.thermal_stiffness(n[1] + 2 * n[2], 3, H, 1, sector=one, target_tol=0.03, seeds=1)
    >>> bool(abs(rho - (2 * np.exp(3) - 8) / (np.exp(3) + 2)) < 4 * rho.stderr)
    True
    """
    length = read_real(period, "period")
    if not 0 < length < math.inf:
        raise ValueError(f"period must be the positive, finite length of the ring, not {period}.")
    with calling(H, beta, settings) as call:
        operands = call.convert([as_operator(position, "position")])
        check_diagonal(operands[0].form, "position", "Σ xᵢnᵢ")
        if not is_hermitian(operands[0].form):
            raise ValueError("position must be real, as Σ xᵢnᵢ is. Leave out its imaginary part.")
        return call.answer(Stiffness(Twist(length), operands, lambda _: "the stiffness"))
