"""Correlations of many operators at once, in space and by wavevector."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np

from pmrqmc_adapters import Operator, as_operator
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.form import Form, sites_of
from pmrqmc_core.problem.measurements import Correlations, Waves
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.correlation_schedule import CorrelationSchedule
from pmrqmc_core.statistics.jackknife import Quantities
from pmrqmc_core.statistics.known import Known
from pmrqmc_plugin._arguments.operands import read_operators, read_taus, read_vectors
from pmrqmc_plugin._arguments.problem import Model, exact_product, has_real_matrix, make_model
from pmrqmc_plugin._arguments.settings import Keywords, Settings, read_betas, read_settings
from pmrqmc_plugin._messages.warnings import warn_about
from pmrqmc_plugin._sampling import gathered, sample
from pmrqmc_plugin._timing import timed

_PRODUCTS_PER_OPERATOR = 4
"""Overlapping pairs multiplied to see if they are constant: more exact entries, against time."""
_FEW_PERMUTATIONS = 64
"""Of an operator in such a pair: the same trade."""


@timed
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
    clock = Clock()
    given, betas = read_settings(settings), read_betas(beta)
    taus = read_taus(0 if taulist is None else taulist, betas)
    left, right = read_operators(a, "a"), read_operators(b, "b")
    joint = Correlations(tuple(taus.ravel().tolist()), len(left), len(right))
    model = make_model(as_operator(H, "H"), left + right, betas, given, joint=joint)
    problem = model.problem
    couplings = [environment.coupling for environment in problem.environments]
    real = all(map(has_real_matrix, [*problem.operands, problem.hamiltonian, *couplings]))
    ends = not {0.0, *betas.ravel().tolist()}.isdisjoint(joint.taus)
    products = list(_constant_products(left, right, problem.operands, given)) if ends else []

    def wanted(known: Known) -> Quantities:
        quantities = known.observables(np.full(joint.size, real))
        offset = quantities.offset.reshape(-1, joint.rows, joint.columns).copy()
        exact = quantities.exact.reshape(offset.shape).copy()
        for i, j, at_end, value in products:
            times = np.equal(joint.taus, known.beta if at_end else 0)
            offset[times, i, j], exact[times, i, j] = value, True
        return quantities._replace(offset=offset.ravel(), exact=exact.ravel())

    def name(k: int) -> str:
        return "the entry [{}, {}]".format(*divmod(k, joint.columns))

    shape = (*taus.shape, joint.rows, joint.columns)
    return _correlate(model, joint, betas, given, clock, wanted, name, shape, real)


@timed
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
    clock = Clock()
    given, betas = read_settings(settings), read_betas(beta)
    taus, operators = (
        read_taus(0 if taulist is None else taulist, betas),
        read_operators(ops, "ops"),
    )
    waves = _read_waves(positions, wavevectors, len(operators))
    joint = Correlations(tuple(taus.ravel().tolist()), len(operators), len(operators), waves)
    operands = [x.dag() for x in operators] + operators
    model = make_model(as_operator(H, "H"), operands, betas, given, joint=joint)

    def wanted(known: Known) -> Quantities:
        return known.observables(np.ones(joint.size, np.bool_))

    name, shape = "the value for wavevectors[{}]".format, (*taus.shape, joint.width)
    return _correlate(model, joint, betas, given, clock, wanted, name, shape, True)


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


def _correlate(
    model: Model,
    joint: Correlations,
    betas: Reals,
    settings: Settings,
    clock: Clock,
    wanted: Callable[[Known], Quantities],
    name: Callable[[int], str],
    shape: tuple[int, ...],
    real: bool,
) -> Any:
    def timed_name(k: int) -> str:
        tau, entry = divmod(k, joint.width)
        return name(entry) + f" at tau = {joint.taus[tau]:g}" * (joint.taus != (0,))

    runs = sample(model, betas, settings, clock, wanted, rules=CorrelationSchedule)
    warn_about(betas.ravel().tolist(), runs, settings.tolerance, timed_name)
    return gathered(runs, wanted, betas.shape + shape, real)


def _constant_products(
    a: list[Operator], b: list[Operator], forms: list[Form], settings: Settings
) -> Iterator[tuple[int, int, bool, complex]]:
    """For each entry that is a number, as Z·Z is, yield i, j, whether τ is β, and the value."""
    supports = [
        tuple(sites_of([*x.diagonal, *(term for part in x.permutations for term in part.terms)]))
        for x in forms
    ]
    columns: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
    for j, support in enumerate(supports[len(a) :]):
        columns[support].append(j)
    pairs = [(i, j) for i, support in enumerate(supports[: len(a)]) for j in columns[support]]
    for i, j in pairs[: _PRODUCTS_PER_OPERATOR * len(forms)]:
        second = forms[len(a) + j]
        if max(len(forms[i].permutations), len(second.permutations)) > _FEW_PERMUTATIONS:
            continue
        orders = [(False, a[i], b[j])]
        # ⟨a(β) b⟩ is ⟨b a⟩ unless b leaves the sector.
        orders += [] if settings.sector and second.permutations else [(True, b[j], a[i])]
        for at_end, x, y in orders:
            if (value := exact_product(x, y, None, [], settings.cutoff)) is not None:
                yield i, j, at_end, value
