"""A result as a table, for a terminal and for Jupyter."""

import html
import textwrap

import numpy as np

from pmrqmc_core.backends.protocol import GIVEN
from pmrqmc_core.statistics.known import AVERAGE_SIGN, MEAN_ENERGY, SPECIFIC_HEAT, THERMODYNAMICS
from pmrqmc_plugin._results.record import Record, plain_key
from pmrqmc_plugin._values import with_error

BUILT_IN = {"energy": MEAN_ENERGY, "specific heat": SPECIFIC_HEAT, "sign": AVERAGE_SIGN}
_MOST_OBSERVABLES, _MOST_COLUMNS = 20, 4


def label(key: object) -> str:
    key = plain_key(key)
    return f"e_ops[{key}]" if isinstance(key, int) else str(key)


def table(record: Record, most: int | None = _MOST_OBSERVABLES) -> list[list[str]]:
    """Return a row for each beta, below a row of headings."""
    columns = [(name, k, True) for name, k in BUILT_IN.items()]
    for k, key in enumerate(record.keys[:most]):
        columns.append((label(key), THERMODYNAMICS + k, bool(record.real[k])))
    rows = [["beta", *(name for name, _, _ in columns)]]
    for beta, values, errors in zip(record.beta.flat, record.value, record.stderr, strict=True):
        cells = (with_error(values[k].real if r else values[k], errors[k]) for _, k, r in columns)
        rows.append([f"{beta:g}", *cells])
    return rows


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_text(record: Record) -> str:
    lines = [_heading(record), *aligned(_oriented(record))]
    return "\n".join(lines + [textwrap.fill(note, 100) for note in _notes(record)])


def as_html(record: Record) -> str:
    rows = []
    for k, row in enumerate(_oriented(record)):
        tags = ["td" if k and column else "th" for column in range(len(row))]
        cells = (f"<{tag}>{html.escape(x)}</{tag}>" for tag, x in zip(tags, row, strict=True))
        rows.append(f"<tr>{''.join(cells)}</tr>")
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in _notes(record))
    return f"<p><b>{html.escape(_heading(record))}</b></p><table>{''.join(rows)}</table>{notes}"


def _oriented(record: Record) -> list[list[str]]:
    """Put the temperatures side by side if there are few of them."""
    rows = table(record)
    if record.beta.size <= _MOST_COLUMNS:
        return [list(column) for column in zip(*rows, strict=True)]
    return rows


def _heading(record: Record) -> str:
    stats = record.stats
    if stats["method"] == "wick":
        return f"ThermalResult: exact by Wick's theorem, in {stats['run time']:.3g} s"
    if stats["method"] == "lanczos":
        exact = all(known.energy_exact for known in record.known)
        how = "exact" if exact else f"{np.max(stats['sweeps']):,} random vectors"
        return f"ThermalResult: lanczos, {how}, in {stats['run time']:.3g} s"
    sweeps = np.sum(stats["sweeps"], dtype=np.int64)
    return (
        f"ThermalResult: {stats['method']} sampler, {stats['chains']} chains, "
        f"{sweeps:,} sweeps in {stats['run time']:.3g} s, {stats['end_condition']}"
    )


def _notes(record: Record) -> list[str]:
    hidden = len(record.keys) - _MOST_OBSERVABLES
    notes = [f"{hidden:,} more observables are in .e_data."] if hidden > 0 else []
    if record.stats["basis"] != GIVEN:
        notes.append(f"Basis: {record.stats['basis']}.")
    return notes + [f"Warning: {message}" for message in record.stats["warnings"]]
