"""Response in imaginary time."""

from collections.abc import Callable
from typing import Any, Unpack

from pmrqmc_adapters import as_operator
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.sectors.conservation import violation
from pmrqmc_core.problem.measurements import Response
from pmrqmc_core.quantities.two_point import TwoPoint
from pmrqmc_plugin._arguments.operands import read_taus
from pmrqmc_plugin._arguments.problem import combined, is_real
from pmrqmc_plugin._arguments.settings import Keywords, read_betas
from pmrqmc_plugin._solvers.call import calling
from pmrqmc_plugin._solvers.products import known_products


def thermal_correlation(
    a: Any, b: Any, H: Any, beta: Any, taulist: Any, **settings: Unpack[Keywords]
) -> Any:
    """Return ⟨a(τ) b⟩ at each τ of ``taulist``, with a(τ) = e^(τH) a e^(−τH) and 0 ≤ τ ≤ β.

    All values of τ come from one run. ``a`` and ``b`` are any operators, and may each leave the
    ``sector``, as in a Green function. The settings are those of `thermal_expect`.

    Returns
    -------
    An array with ``.stderr``, with a first axis for a sequence of ``beta``. It is real if b = a†
    or if all three operators have real matrices, and complex otherwise. Along τ it has
    ``.covariance``, the covariance matrix of its errors.

    Examples
    --------
    >>> import numpy as np, qutip, pmrqmc_plugin as pmr
    >>> X, Z, taus = qutip.sigmax(), qutip.sigmaz(), np.array([0.2, 0.5])
    >>> c = pmr.thermal_correlation(Z, Z, X, 1, taus, target_tol=0.01, seeds=1)
    >>> bool(np.all(abs(c - np.cosh(1 - 2 * taus) / np.cosh(1)) < 4 * c.stderr))
    True
    """
    betas = read_betas(beta)
    taus = read_taus(taulist, betas)
    times = tuple(taus.ravel().tolist())
    response = Response("correlation", times)

    def name(k: int) -> str:
        return f"the correlation at tau = {times[k]:g}"

    return _respond(response, {"a": a, "b": b}, H, betas, settings, taus.shape, name)


def thermal_susceptibility(a: Any, b: Any, H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return χ = ∫₀^β ⟨a(τ) b⟩ dτ − β⟨a⟩⟨b⟩, which is ∂⟨a⟩/∂h under H − h·b at h = 0.

    The settings are those of `thermal_expect`.

    Returns
    -------
    A number with ``.stderr``, or an array for a sequence of ``beta``. It is real if ``a`` and ``b``
    are Hermitian and keep the ``sector``, if b = a†, or if all three operators have real matrices.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> X, Z = qutip.sigmax(), qutip.sigmaz()
    >>> chi = pmr.thermal_susceptibility(Z, Z, X, beta=1, target_tol=0.01, seeds=1)
    >>> abs(chi - math.tanh(1)) < 4 * chi.stderr
    True
    """
    response, name = Response("susceptibility"), "the susceptibility"
    return _respond(response, {"a": a, "b": b}, H, beta, settings, (), lambda _: name)


def fidelity_susceptibility(v: Any, H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return χ_F = ∫₀^(β/2) τ (⟨v(τ) v⟩ − ⟨v⟩²) dτ, which peaks where H + λv has a transition.

    The settings are those of `thermal_expect`.

    Returns
    -------
    A number with ``.stderr``, or an array for a sequence of ``beta``; real for a Hermitian ``v``.

    Examples
    --------
    >>> import math, qutip, pmrqmc_plugin as pmr
    >>> chi = pmr.fidelity_susceptibility(qutip.sigmaz(), qutip.sigmax(), 1, seeds=1)
    >>> abs(chi - (1 - 1 / math.cosh(1)) / 4) < 4 * chi.stderr
    True
    """
    response, name = Response("fidelity"), "the fidelity susceptibility"
    return _respond(response, {"v": v}, H, beta, settings, (), lambda _: name)


def _respond(
    response: Response,
    given: dict[str, Any],
    H: Any,
    beta: Any,
    keywords: Keywords,
    shape: tuple[int, ...],
    name: Callable[[int], str],
) -> Any:
    with calling(H, beta, keywords) as call:
        operators = [as_operator(x, argument) for argument, x in given.items()]
        operators = [operators[0], operators[-1]]
        a, b = operands = call.convert(operators)
        # Cyclicity makes the integral of two Hermitian operators real, unless both leave a sector.
        charges = [charge.form for charge, _ in call.problem.sector if not charge.form.permutations]
        leave = any(violation(a.form, q) and violation(b.form, q) for q in charges)
        # b = a† exactly if a + b and i(a − b) are both Hermitian.
        real = (
            is_real(call.problem, operands)
            or (not (response.taus or leave) and is_hermitian(a.form) and is_hermitian(b.form))
            or all(is_hermitian(combined(x, a.terms, y, b.terms)) for x, y in ((1, 1), (1j, -1j)))
        )
        products = known_products(call, operators, operands, 1, response.taus)
        return call.answer(TwoPoint(response, operands, name, shape, real, products=products))
