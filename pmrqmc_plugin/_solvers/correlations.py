"""Correlations of many operators at once, in space and by wavevector."""

from collections.abc import Callable
from typing import Any, Unpack

from pmrqmc_core.problem.measurements import Correlations, Waves
from pmrqmc_core.quantities.two_point import TwoPoint
from pmrqmc_plugin._arguments.operands import read_operators, read_taus, read_vectors
from pmrqmc_plugin._arguments.problem import is_real
from pmrqmc_plugin._arguments.settings import Keywords
from pmrqmc_plugin._solvers.call import calling
from pmrqmc_plugin._solvers.products import known_products


def thermal_correlation_matrix(
    a: Any, b: Any, H: Any, beta: Any, taulist: Any = None, **settings: Unpack[Keywords]
) -> Any:
    """Return ⟨aᵢ bⱼ⟩ as an array [i, j], or ⟨aᵢ(τ) bⱼ⟩ as [τ, i, j], for two lists of operators.

    All entries come from one run, and no product of two operators is sampled on its own. The
    operators may be of any kind, and may leave the ``sector``, as in a Green function. No means are
    subtracted. The settings are those of `thermal_expect`; ``target_tol`` binds every entry.

    Returns
    -------
    An array with ``.stderr``, with a first axis for a sequence of ``beta``. It is real if H and all
    the operators have real matrices, and complex otherwise. A slice of one dimension, such as
    ``G[:, 0, 0]``, has ``.covariance``.

    Examples
    --------
    >>> import numpy as np, openfermion as of, pmrqmc_plugin as pmr
    >>> c = [pmr.Operator(of.FermionOperator(f"{i}")) for i in range(2)]
    >>> H = -c[0].dag() * c[1] - c[1].dag() * c[0]
    >>> G = pmr.thermal_correlation_matrix([x.dag() for x in c], c, H, 2, target_tol=0.01, seeds=1)
    >>> G.shape, bool(abs(G[0, 1] - np.tanh(1) / 2) < 4 * G[0, 1].stderr)
    ((2, 2), True)
    """
    with calling(H, beta, settings) as call:
        taus = read_taus(0 if taulist is None else taulist, call.betas)
        left, right = read_operators(a, "a"), read_operators(b, "b")
        asked = Correlations(tuple(taus.ravel().tolist()), len(left), len(right))
        operands, shape = call.convert(left + right), (*taus.shape, len(left), len(right))
        name = _timed(asked, lambda k: "the entry [{}, {}]".format(*divmod(k, len(right))))
        real = is_real(call.problem, operands)
        products = known_products(call, left + right, operands, len(left), asked.taus)
        return call.answer(TwoPoint(asked, operands, name, shape, real, products=products))


def structure_factor(
    ops: Any,
    positions: Any,
    wavevectors: Any,
    H: Any,
    beta: Any,
    taulist: Any = None,
    **settings: Unpack[Keywords],
) -> Any:
    """Return S(k) = ⟨A†A⟩ as an array [k], or ⟨A†(τ) A⟩ as [τ, k], with A = Σⱼ e^(−ik·rⱼ) opsⱼ/√N.

    ``ops`` is a list of N operators of any kind. With annihilators, S(k) is the momentum
    distribution. ``positions`` and ``wavevectors`` are sequences of numbers, or of vectors of one
    length. All values come from one run, by an FFT if the two fit a common lattice. No mean is
    subtracted. The settings are those of `thermal_expect`; ``target_tol`` binds every value.

    Returns
    -------
    A real array with ``.stderr``, with a first axis for a sequence of ``beta``. It has
    ``.covariance`` if it has one dimension, as has a slice such as ``S[:, 0]``.

    Examples
    --------
    >>> import numpy as np, qutip, pmrqmc_plugin as pmr
    >>> Z = [pmr.local(qutip.sigmaz(), i) for i in range(2)]
    >>> S = pmr.structure_factor(Z, [0, 1], [0, np.pi], Z[0] * Z[1], 1, target_tol=0.01, seeds=1)
    >>> bool(np.all(abs(S - (1 + np.tanh([-1, 1]))) < 4 * S.stderr))
    True
    """
    with calling(H, beta, settings) as call:
        taus = read_taus(0 if taulist is None else taulist, call.betas)
        operators = read_operators(ops, "ops")
        waves = _read_waves(positions, wavevectors, count := len(operators))
        asked = Correlations(tuple(taus.ravel().tolist()), count, count, waves)
        operands = call.convert([x.dag() for x in operators] + operators)
        name = _timed(asked, "the value for wavevectors[{}]".format)
        return call.answer(TwoPoint(asked, operands, name, (*taus.shape, asked.width)))


def _read_waves(positions: Any, wavevectors: Any, count: int) -> Waves:
    waves = Waves(read_vectors(positions, "positions"), read_vectors(wavevectors, "wavevectors"))
    (sites, axes), (_, other) = waves.positions.shape, waves.wavevectors.shape
    if sites != count:
        raise ValueError(
            f"there are {count} ops and {sites} positions. Give one position for each operator."
        )
    if axes != other:
        raise ValueError(
            f"positions have {axes} components and wavevectors have {other}. Give both as "
            "sequences of numbers, or of vectors of one length; one wavevector is [(kx, ky)]."
        )
    return waves


def _timed(asked: Correlations, name: Callable[[int], str]) -> Callable[[int], str]:
    """Name each value, given the names of those at one time."""

    def timed_name(k: int) -> str:
        tau, entry = divmod(k, asked.width)
        return name(entry) + ("" if asked.taus == (0,) else f" at tau = {asked.taus[tau]:g}")

    return timed_name
