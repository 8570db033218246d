"""Plots of a result. Matplotlib loads only when one is drawn."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_plugin._results.record import Record
from pmrqmc_plugin._results.summary import BUILT_IN, label

_MOST_PANELS, _MOST_LABELS, _PER_ROW = 6, 10, 3


class _Panel(NamedTuple):
    title: str
    columns: list[int]
    """Of ``Record.value``."""


def plot_values(record: Record, keys: Any, fig: Any, axes: Any) -> tuple[Any, Any]:
    panels = _panels(record, keys)
    fig, axes = _canvas(len(panels), fig, axes)
    betas = record.beta.ravel()
    order = np.argsort(betas)
    style = {"marker": "o", "markersize": 3.5, "capsize": 2.5, "linewidth": 1}
    for (title, columns), ax in zip(panels, axes, strict=True):
        values, errors = record.value[order][:, columns], record.stderr[order][:, columns]
        by_position = len(columns) > max(_MOST_LABELS, len(betas))
        if by_position:
            x, names = (
                np.arange(len(columns), dtype=float),
                [f"β = {beta:g}" for beta in betas[order]],
            )
        else:
            x, values, errors = betas[order], values.T, errors.T
            names = [label(record.keys[k - THERMODYNAMICS]) for k in columns if len(columns) > 1]
        for name, y, error in zip(names or [""], values, errors, strict=True):
            for part, numbers in _parts(y):
                ax.errorbar(x, numbers, error, label=f"{part} {name}".strip(), **style)
        ax.set(xlabel="position in e_ops" if by_position else "β", ylabel=title)
        if 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LABELS:
            ax.legend(fontsize="small")
    return fig, axes


def plot_running_means(
    record: Record, keys: Any, index: int, fig: Any, axes: Any
) -> tuple[Any, Any]:
    if not -len(record.series) <= index < len(record.series):
        raise ValueError(f"index must be a position in beta, below {len(record.series)}.")
    panels = _panels(record, keys)
    fig, axes = _canvas(len(panels), fig, axes)
    series, known = record.series[index], record.known[index]
    for (title, (column, *_)), ax in zip(panels, axes, strict=True):
        own = column >= THERMODYNAMICS
        quantities = known.observables(record.real) if own else known.thermodynamics()
        k = column - THERMODYNAMICS * own
        for number, rows in enumerate(series.chains()):
            bins = np.arange(1, len(rows) + 1)
            with np.errstate(all="ignore"):
                parts = quantities.formula(_running(rows), np.array([k]))
            means = np.sum(parts, axis=0)[:, 0] * ~quantities.exact[k] + quantities.offset[k]
            shown = bins > len(rows) // 50
            ax.plot(series.size * bins[shown], means.real[shown], lw=1, label=f"chain {number}")
        value, error = record.value[index, column].real, record.stderr[index, column]
        ax.axhspan(value - error, value + error, color="0.8", zorder=0, label="result")
        ax.set(xlabel="sweeps", ylabel=title, title=f"β = {known.beta:g}")
        ax.ticklabel_format(axis="x", scilimits=(0, 4))
        if len(series.lengths) < _MOST_LABELS:
            ax.legend(fontsize="small")
    return fig, axes


def _running(rows: Any) -> Any:
    counts = np.arange(1, len(rows) + 1)[:, np.newaxis]
    return lambda columns: rows.take(columns, axis=1).cumsum(axis=0) / counts


def _parts(values: Any) -> list[tuple[str, Any]]:
    return [("Re", values.real), ("Im", values.imag)] if values.imag.any() else [("", values.real)]


def _panels(record: Record, keys: Any) -> list[_Panel]:
    own = {key: _Panel(label(key), [THERMODYNAMICS + k]) for k, key in enumerate(record.keys)}
    built_in = {name.replace(" ", "_"): _Panel(name, [k]) for name, k in BUILT_IN.items()}
    if keys is None:
        together = _Panel("e_ops", [panel.columns[0] for panel in own.values()])
        defined = [p for p in built_in.values() if not np.isnan(record.value[:, p.columns]).all()]
        return [*(own.values() if len(own) <= _MOST_PANELS else [together]), *defined]
    known: dict[Any, _Panel] = {**built_in, **own}
    several = isinstance(keys, list) or (isinstance(keys, tuple) and keys not in known)
    chosen: Sequence[Any] = keys if several else [keys]
    if not chosen or any(key not in known for key in chosen):
        raise ValueError(f"keys must be among {list(known)[:12]}, not {keys!r}.")
    return [known[key] for key in chosen]


def _canvas(count: int, fig: Any, axes: Any) -> tuple[Any, Any]:
    """Return a figure and a flat array of ``count`` axes."""
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) != count:
            raise ValueError(f"axes holds {len(axes)} panels, not {count}. Choose some with keys.")
        return axes[0].figure, axes
    width = 2 if count == 4 else min(count, _PER_ROW)
    height = -(-count // width)
    if fig is None:
        from matplotlib import pyplot

        fig = pyplot.figure(figsize=(0.8 + 3.6 * width, 0.4 + 2.9 * height), layout="constrained")
    return fig, np.array([fig.add_subplot(height, width, k + 1) for k in range(count)])
