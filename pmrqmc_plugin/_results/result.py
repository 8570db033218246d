"""The result of `thermal_solve`."""

import os
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pmrqmc_core.statistics.derived import estimate_function
from pmrqmc_core.statistics.doubts import TO_TRUST, shortfalls
from pmrqmc_core.statistics.jackknife import Estimates, estimate
from pmrqmc_core.statistics.known import AVERAGE_SIGN, MEAN_ENERGY, SPECIFIC_HEAT, THERMODYNAMICS
from pmrqmc_core.statistics.ranges import NOT_NEGATIVE
from pmrqmc_core.storage.archive import read_archive, write_archive
from pmrqmc_plugin._arguments.settings import as_path
from pmrqmc_plugin._messages.warnings import explain, warn, warn_if_impossible
from pmrqmc_plugin._results import plots, summary
from pmrqmc_plugin._results.record import Record, record_from_tree, record_to_tree
from pmrqmc_plugin._results.tables import dataset, row_of
from pmrqmc_plugin._values import Scatter, sampled

_KIND = "result"


class _Means(dict[Any, Any]):
    """The means of ``e_ops``. Those that every run has can be read, but are not listed."""

    def __init__(self, keys: Sequence[Any], means: Sequence[complex]) -> None:
        super().__init__(zip(keys, means[THERMODYNAMICS:], strict=True))
        self._own = dict(zip(("sign", "energy", "specific_heat"), means, strict=False))

    def __missing__(self, key: Any) -> Any:
        if key not in self._own:
            known = [*list(self)[:8], *self._own]
            raise KeyError(f"f read the mean {key!r}, which this result lacks. It has {known}.")
        return self._own[key]


class ThermalResult:
    """Averages ⟨A⟩ = Tr(A e^(−βH))/Z from one call to `thermal_solve`.

    Each value has ``.stderr``, and is an array if ``beta`` was a sequence. The result keeps its
    bins, so variances and derived quantities need no more sampling.

    Examples
    --------
    >>> import qutip, pmrqmc_plugin as pmr
    >>> X, Z = qutip.sigmax(), qutip.sigmaz()
    >>> result = pmr.thermal_solve(X + Z, 1, {"X": X, "Z": Z}, target_tol=0.01, seeds=1)
    >>> result.sign, result.stats["end_condition"]
    (1 ± 0, 'target tolerance reached')
    >>> ratio = result.derive(lambda means: means["X"] / means["Z"])
    >>> abs(ratio - 1) < 4 * ratio.stderr
    True
    """

    def __init__(
        self,
        record: Record,
        further: Callable[..., Any] | None = None,
        sharpen: Callable[[Record], Record] | None = None,
    ) -> None:
        self._record, self._further, self._sharpen = record, further, sharpen
        self._variances: dict[int, Any] = {}

    @property
    def beta(self) -> Any:
        """The inverse temperature: a float, or an array."""
        beta = self._record.beta
        return beta.copy() if beta.ndim else float(beta)

    @cached_property
    def expect(self) -> list[Any]:
        """⟨A⟩ for each of the ``e_ops``, always as a list."""
        return [self._column(THERMODYNAMICS + k, real) for k, real in enumerate(self._record.real)]

    @cached_property
    def e_data(self) -> dict[Any, Any]:
        """⟨A⟩ by the keys of ``e_ops``, or by position if that was no dict."""
        return dict(zip(self._record.keys, self.expect, strict=True))

    @property
    def energy(self) -> Any:
        """⟨H⟩, without any ``baths`` or their coupling."""
        return self._column(MEAN_ENERGY, True)

    @property
    def specific_heat(self) -> Any:
        """β²(⟨H²⟩ − ⟨H⟩²), for the whole system. It is NaN with ``baths``.

        If it is lost in its noise, as in a large, cold system, the first reading also samples the
        slope of the energy. That takes about as long as the run did, and at most a minute.
        """
        if self._sharpen:
            self._record, self._sharpen = self._sharpen(self._record), None
        heat = self._column(SPECIFIC_HEAT, True)
        warn_if_impossible("the specific heat", heat, NOT_NEGATIVE)
        return heat

    @property
    def sign(self) -> Any:
        """The average sign of the sampled walks, Σw / Σ|w|."""
        return self._column(AVERAGE_SIGN, True)

    @property
    def stats(self) -> dict[str, Any]:
        """How the run went: ``"method"``, ``"basis"``, ``"end_condition"``, and diagnostics."""
        return self._record.stats

    def variance(self, key: Hashable) -> Any:
        """Return ⟨A²⟩ − ⟨A⟩² for an entry of ``e_ops`` that is diagonal as it was written.

        For a complex A, it is ⟨A†A⟩ − |⟨A⟩|². If a change of basis has cured a sign problem and
        turned an A of many terms, the first call samples again, which a loaded result cannot do.

        Examples
        --------
        >>> import qutip, pmrqmc_plugin as pmr
        >>> result = pmr.thermal_solve(qutip.num(2), 0, {"n": qutip.num(2)}, seeds=1)
        >>> round(result.variance("n"), 2)
        0.25
        """
        record, k = self._record, self._position(key)
        if not record.diagonal[k]:
            raise ValueError(
                f"variance needs a diagonal operator, and e_ops[{key!r}] is not one. Add its "
                "square to e_ops and use derive, or use thermal_susceptibility."
            )
        square, name = int(record.squares[k]), f"the variance of e_ops[{key!r}]"
        if square < 0:
            variance = self._sampled_variance(k)
        else:
            found = [
                estimate(series, own.variance(k) if square == k else own.variance_from(k, square))
                for series, own in zip(record.series, record.known, strict=True)
            ]
            variance = self._checked(found, (), True, name)
        warn_if_impossible(name, variance, NOT_NEGATIVE)
        return variance

    def derive(self, f: Callable[[dict[Any, Any]], Any]) -> Any:
        """Return f({key: ⟨A⟩}), with a jackknife error that allows for correlations between means.

        ``f`` gets plain numbers, one temperature at a time, and returns a number or an array. It
        may also read ``"energy"``, ``"specific_heat"`` and ``"sign"``, unless those are keys.

        Examples
        --------
        >>> import qutip, pmrqmc_plugin as pmr
        >>> M = sum(pmr.local(qutip.sigmaz(), i) for i in range(4))
        >>> result = pmr.thermal_solve(M, 0, {2: M**2, 4: M**4}, target_tol=1, seeds=1)
        >>> binder = result.derive(lambda m: 1 - m[4] / (3 * m[2] ** 2))
        >>> abs(binder - 1 / 6) < 4 * binder.stderr
        True
        """
        if not callable(f):
            raise TypeError(f"f must be a function of a dict of means, not {type(f).__name__}.")
        record, found = self._record, []

        def on_means(means: list[complex]) -> Any:
            value = np.asarray(f(_Means(record.keys, means)))
            if value.dtype.kind not in "biufc":
                raise TypeError(f"f must return a number or an array of numbers, not {value}.")
            return value

        for series, known in zip(record.series, record.known, strict=True):
            arguments = [known.thermodynamics(), known.observables(record.real)]
            found.append(estimate_function(on_means, series, arguments))
        values, estimates, tables = zip(*found, strict=True)
        real = not any(map(np.iscomplexobj, values))
        return self._checked(estimates, values[0].shape, real, "the result of f", tables)

    def plot_expect(
        self, keys: Any = None, *, fig: Any = None, axes: Any = None
    ) -> tuple[Any, Any]:
        """Plot values with their error bars against β, and return Matplotlib's ``(fig, axes)``.

        There is a panel for each of ``keys``: keys of ``e_ops``, ``"energy"``, ``"specific_heat"``
        or ``"sign"``. The default is all of them, with more than six observables in one panel.

        Examples
        --------
        >>> import qutip, pmrqmc_plugin as pmr
        >>> result = pmr.thermal_solve(qutip.sigmax(), [0.5, 1, 2], target_tol=0.02, seeds=1)
        >>> fig, axes = result.plot_expect()
        >>> [panel.get_ylabel() for panel in axes]
        ['energy', 'specific heat', 'sign']
        """
        return plots.plot_values(self._record, keys, fig, axes)

    def plot_convergence(
        self, keys: Any = "energy", *, index: int = -1, fig: Any = None, axes: Any = None
    ) -> tuple[Any, Any]:
        """Plot each chain's running mean, (Σ A·s)/(Σ s) over its bins so far, for ``beta[index]``.

        Healthy chains close in on the final value, which is drawn as a band of one error bar.
        ``keys`` and the return value are as for `plot_expect`.

        Examples
        --------
        >>> import qutip, pmrqmc_plugin as pmr
        >>> result = pmr.thermal_solve(qutip.sigmax(), 1, target_tol=0.02, seeds=1)
        >>> fig, axes = result.plot_convergence()
        """
        return plots.plot_running_means(self._record, keys, index, fig, axes)

    def to_xarray(self) -> Any:
        """Return the `xarray.Dataset` that `thermal_scan` gives for one point.

        Examples
        --------
        >>> import qutip, pmrqmc_plugin as pmr
        >>> result = pmr.thermal_solve(qutip.sigmax(), [1, 2], target_tol=0.02, seeds=1)
        >>> result.to_xarray().to_dataframe()[["energy", "energy_stderr"]].shape
        (2, 2)
        """
        record = self._record
        row = row_of(record, {}, self.stats["warnings"])
        return dataset([row], {}, record.beta.copy(), bool(record.beta.ndim))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its bins to a versioned HDF5 file, which `load` reads."""
        write_archive(as_path(path, "path"), _KIND, record_to_tree(self._record))

    def __repr__(self) -> str:
        return summary.as_text(self._record)

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)

    def _sampled_variance(self, k: int) -> Any:
        if self._further is None:
            raise ValueError(
                f"the variance of e_ops[{self._record.keys[k]!r}] needs a further run, as the "
                f"first one {self.stats['basis']}, and a loaded result has no H. Call variance on "
                'the result of thermal_solve itself, or solve with basis="given".'
            )
        if k not in self._variances:
            self._variances[k] = self._further(k, self.beta, self.expect[k], self.stats)
        return self._variances[k]

    def _position(self, key: Hashable) -> int:
        keys = self._record.keys
        if key not in keys:
            raise KeyError(f"e_ops has no key {key!r}; its keys begin with {keys[:8]}")
        return keys.index(key)

    def _column(self, k: int, real: bool) -> Any:
        record = self._record
        values = record.value[:, k].reshape(record.beta.shape)
        errors = record.stderr[:, k].reshape(record.beta.shape)
        return sampled(np.array(values.real if real else values), errors)

    def _checked(
        self,
        found: Sequence[Estimates],
        shape: tuple[int, ...],
        real: bool,
        name: str,
        tables: Sequence[Any] = (),
    ) -> Any:
        """Return the estimates as one value, and warn about the first that is in doubt."""
        doubts = (
            f"At beta = {beta:g}, {explain(doubt, each, np.flatnonzero(flags)[:1], lambda _: name)}"
            for beta, each in zip(self._record.beta.flat, found, strict=True)
            for doubt, flags in shortfalls(each, TO_TRUST).items()
            if flags.any()
        )
        # Random vectors are independent, and the run itself has warned if they were too few.
        if self.stats["method"] != "lanczos" and (message := next(doubts, None)):
            warn(message)
        shape = self._record.beta.shape + shape
        values = np.reshape([each.value.real if real else each.value for each in found], shape)
        errors = np.reshape([each.stderr for each in found], shape)
        return sampled(values, errors, Scatter.of(tables, shape) if tables else None)


def load(path: str | os.PathLike[str]) -> ThermalResult:
    """Read a result that `ThermalResult.save` wrote. No code in the file is ever run.

    A damaged file, a file of another kind and a newer format each raise ValueError.

    Examples
    --------
    >>> import tempfile, qutip, pmrqmc_plugin as pmr
    >>> result = pmr.thermal_solve(qutip.sigmax(), 1, target_tol=0.02, seeds=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/result.h5")
    ...     pmr.load(f"{folder}/result.h5").energy == result.energy
    True
    """
    return ThermalResult(record_from_tree(read_archive(as_path(path, "path"), _KIND)))
