"""Parts of observables that take runs of their own, such as the square of an off-diagonal sum."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pmrqmc_core.statistics.columns import FIRST_VALUE, PER_VALUE, SIGN
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_plugin._arguments.observables import Apart
from pmrqmc_plugin._results.record import Record
from pmrqmc_plugin._solvers.call import Call
from pmrqmc_plugin._solvers.correlations import thermal_correlation_matrix


def with_parts(
    record: Record, parts: Sequence[Apart], call: Call, given: Any, expect: Callable[..., Any]
) -> Record:
    """``given`` are the call's keywords, and ``expect`` is `thermal_expect`."""
    seeds, timeout = record.stats["seeds"], call.settings.goal.timeout
    for k, (observable, a, b) in enumerate(parts):
        keywords = given | {"chains": record.stats["chains"], "sector": call.settings.sector}
        keywords["seeds"] = np.random.SeedSequence(
            seeds.entropy, spawn_key=(*seeds.spawn_key, k, 1)
        )
        keywords["target_tol"] = call.goal(1 + len(parts)).tolerance
        if timeout:
            left = max(timeout - call.clock.elapsed(), timeout / 100)
            keywords["timeout"] = left / (len(parts) - k)
        if path := call.settings.checkpoint:
            keywords["checkpoint"] = Path(f"{path}.part{k + 1}")
        h, betas = call.hamiltonian, call.betas.ravel()
        if b is None:
            found = expect(a, h, betas, **keywords)
        else:
            found = thermal_correlation_matrix([a], [b], h, betas, **keywords)[:, 0, 0]
        record = _added(record, observable, found, np.random.default_rng(keywords["seeds"]))
    return record


def _added(record: Record, k: int, found: Any, rng: np.random.Generator) -> Record:
    """The bins get independent noise of mean 0, through which `derive` sees the part's error."""
    value, stderr, known, series = record.value.copy(), record.stderr.copy(), [], []
    value[:, THERMODYNAMICS + k] += np.asarray(found)
    stderr[:, THERMODYNAMICS + k] = np.hypot(stderr[:, THERMODYNAMICS + k], found.stderr)
    for own, bins, part in zip(record.known, record.series, found, strict=True):
        offsets, exact, rows = own.offsets.copy(), own.exact.copy(), bins.rows.copy()
        offsets[k] += complex(part)
        column = FIRST_VALUE + PER_VALUE * k
        if part.stderr and len(rows) > 1:
            rows[:, column : column + 2] *= not exact[k]
            noise, exact[k] = rng.standard_normal(len(rows)), False
            noise = (noise - noise.mean()) / noise.std(ddof=1) * np.sqrt(len(rows))
            rows[:, column] += noise * part.stderr * rows[:, SIGN].mean()
        known.append(own._replace(offsets=offsets, exact=exact))
        series.append(bins._replace(rows=rows))
    return record._replace(value=value, stderr=stderr, known=known, series=series)
