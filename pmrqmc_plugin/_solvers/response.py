"""Response in imaginary time."""

from collections.abc import Callable
from typing import Any, Unpack

from pmrqmc_adapters import as_operator
from pmrqmc_core.backends.pmr.planning.problem import Response
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.form.form import Form
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.statistics.jackknife import Quantities
from pmrqmc_core.statistics.known import Known
from pmrqmc_plugin._arguments.operands import read_taus
from pmrqmc_plugin._arguments.problem import are_adjoint, exact_product, has_real_matrix, make_model
from pmrqmc_plugin._arguments.settings import Keywords, read_betas, read_settings
from pmrqmc_plugin._messages.warnings import warn_about
from pmrqmc_plugin._sampling import gathered, sample
from pmrqmc_plugin._timing import timed

_FEW_PERMUTATIONS = 64


@timed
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


@timed
def thermal_susceptibility(a: Any, b: Any, H: Any, beta: Any, **settings: Unpack[Keywords]) -> Any:
    """Return χ = ∫₀^β ⟨a(τ) b⟩ dτ − β⟨a⟩⟨b⟩, which is ∂⟨a⟩/∂h under H − h·b at h = 0.

    The settings are those of `thermal_expect`.

    Returns
    -------
    A number with ``.stderr``, or an array for a sequence of ``beta``. It is real if ``a`` and ``b``
    are Hermitian, if b = a†, or if all three operators have real matrices, and complex otherwise.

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


@timed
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
    clock = Clock()
    settings, betas = read_settings(keywords), read_betas(beta)
    operators = [as_operator(x, argument) for argument, x in given.items()]
    a, b = operators[0], operators[-1]
    hamiltonian = as_operator(H, "H")
    model = make_model(hamiltonian, [a, b], betas, settings, response)
    problem = model.problem
    forms = [form for form in problem.observables if isinstance(form, Form)]
    couplings = [environment.coupling for environment in problem.environments]
    real = (
        all(map(has_real_matrix, [*forms, problem.hamiltonian, *couplings]))
        or (response.kind != "correlation" and all(map(is_hermitian, forms)))
        or are_adjoint(a, b, settings.cutoff)
    )
    first = last = None
    if response.taus and max(len(form.permutations) for form in forms) <= _FEW_PERMUTATIONS:
        space = [hamiltonian, *(charge for charge, _ in settings.sector)]
        closed = None if couplings else problem.hamiltonian
        first = exact_product(a, b, closed, space, settings.cutoff)
        # ⟨a(β) b⟩ is ⟨b a⟩ unless b leaves the sector.
        if not (settings.sector and forms[1].permutations):
            last = exact_product(b, a, closed, space, settings.cutoff)

    def wanted(known: Known) -> Quantities:
        quantities = known.response(response, real)
        for k, tau in enumerate(response.taus):
            value = first if tau == 0 else last if tau == known.beta else None
            if value is not None:
                quantities.offset[k], quantities.exact[k] = value, True
        return quantities

    runs = sample(model, betas, settings, clock, wanted)
    warn_about(betas.ravel().tolist(), runs, settings.tolerance, name)
    return gathered(runs, wanted, betas.shape + shape, real)
