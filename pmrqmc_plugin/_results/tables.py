"""The results of many points as an xarray Dataset."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_plugin._results.record import Record, plain_key
from pmrqmc_plugin._results.summary import BUILT_IN

RESERVED = ("converged", "message", "method", "beta")


class Row(NamedTuple):
    """One point. A variable has its values and errors, with a first axis for a sequence of β."""

    variables: dict[str, tuple[NDArray[Any], NDArray[Any]]]
    message: str = ""
    """Its warnings, or why it failed."""
    method: str = ""


def row_of(record: Record, derived: Mapping[str, Any], warnings: Sequence[str]) -> Row:
    """A key of ``e_ops`` takes the place of a built-in variable of that name."""
    columns = [(name.replace(" ", "_"), k, True) for name, k in BUILT_IN.items()]
    each = enumerate(zip(record.keys, record.real, strict=True), THERMODYNAMICS)
    columns += [(str(plain_key(key)), k, bool(real)) for k, (key, real) in each]
    variables = {}
    for name, k, real in columns:
        values, errors = (x[:, k].reshape(record.beta.shape) for x in (record.value, record.stderr))
        variables[name] = np.array(values.real if real else values), errors.copy()
    variables |= {name: (np.asarray(x), np.asarray(x.stderr)) for name, x in derived.items()}
    if taken := variables.keys() & set(RESERVED):
        raise ValueError(f"the name {min(taken)!r} is taken in a table. Choose another key.")
    return Row(variables, " ".join(warnings), record.stats["method"])


def dataset(
    rows: Sequence[Row], grid: Mapping[str, Sequence[Any]], beta: Any, is_axis: bool
) -> Any:
    """``rows`` run through the grid. Unless β ``is_axis``, it has a value for each, or for all."""
    import xarray

    shape, axes, variables = tuple(map(len, grid.values())), list(grid), {}
    for name in dict.fromkeys(itertools.chain.from_iterable(row.variables for row in rows)):
        own = [row.variables.get(name) for row in rows]
        inner = tuple(map(int, np.max([x[0].shape for x in own if x], axis=0)))
        kind = np.result_type(float, *{x[0].dtype for x in own if x})
        values, errors = (np.full((len(rows), *inner), np.nan, each) for each in (kind, float))
        for k, found in enumerate(own):
            if found:  # An array that grows with the model is filled up with NaN.
                place: Any = (k, *map(slice, found[0].shape))
                values[place], errors[place] = found
        more = [f"{name}_axis{k}" for k in range(len(inner) - is_axis)]
        names = axes + ["beta"] * is_axis + more
        variables[name] = names, values.reshape(shape + inner)
        variables[f"{name}_stderr"] = names, errors.reshape(shape + inner)
    variables["converged"] = axes, np.reshape([not row.message for row in rows], shape)
    variables["message"] = axes, np.array([row.message for row in rows], object).reshape(shape)
    variables["method"] = axes, np.array([row.method for row in rows], object).reshape(shape)
    coordinates: dict[str, Any] = {name: _coordinate(values) for name, values in grid.items()}
    if "beta" not in grid:
        varies = np.ndim(beta) and not is_axis
        coordinates["beta"] = (axes, np.reshape(beta, shape)) if varies else beta
    return xarray.Dataset(variables, coordinates)


def _coordinate(values: Sequence[Any]) -> NDArray[Any]:
    """Values such as tuples stay whole."""
    if all(map(np.isscalar, values)) and len({isinstance(x, str) for x in values}) == 1:
        return np.array(values)
    return np.fromiter(values, object, len(values))
