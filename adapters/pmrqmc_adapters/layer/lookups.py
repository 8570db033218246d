"""Keep QuTiP's dispatch tables, so that a fourth data type does not slow other code down.

QuTiP rebuilds every table twice on entering any ``CoreOptions`` block and twice on leaving it, and
``steadystate`` enters one in each call. With the layer's type a rebuild takes nearly three times
as long. So each table is built once for each setting, and put back when that setting returns.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import qutip
from qutip.core import data

_OPTIONS = ("default_dtype", "default_dtype_scope")
_SCOPES = ("creation", "missing", "full")
_Setting = tuple[str, Any]
_USUAL: _Setting = ("creation", None)


class _Table(NamedTuple):
    """A dispatcher's ``lookup``, and all that it was built from."""

    lookup: dict[Any, Any]
    specialisations: dict[Any, Any]
    weights: dict[Any, float]
    """QuTiP makes a new dict of these whenever a conversion is added."""
    groups: set[Any]


_tables: dict[tuple[Any, _Setting], _Table] = {}


def reuse_lookups() -> None:
    """Take over the options' hooks, just after a rebuild. A QuTiP without them is left alone."""
    with contextlib.suppress(AttributeError, KeyError):
        hooks = qutip.CoreOptions._properties
        for dispatcher in data.to.dispatchers:
            _keep(dispatcher, _setting())
        hooks.update({name: _reusing(hooks[name]) for name in _OPTIONS})


def _reusing(rebuild_all: Callable[[Any], None]) -> Callable[[Any], None]:
    def hook(value: Any) -> None:
        setting = _setting()
        if setting[0] not in _SCOPES:
            rebuild_all(value)  # which has the error message
            return
        for dispatcher in data.to.dispatchers:
            if not _restore(dispatcher, setting):
                # A rebuild wraps some of the entries that it finds, so they must be the plain ones.
                _restore(dispatcher, _USUAL)
                dispatcher.rebuild_lookup()
                _keep(dispatcher, setting)

    return hook


def _setting() -> _Setting:
    """Return what the tables depend on among the options. Raise if the dtype is unknown."""
    dtype, scope = (qutip.settings.core[name] for name in _OPTIONS)
    if dtype is not None:  # the default of QuTiP 5.2
        dtype = data.to.parse(dtype)
    return _USUAL if scope == "creation" else (scope, dtype)


def _keep(dispatcher: Any, setting: _Setting) -> None:
    lookup, specialisations = dict(dispatcher._lookup), dict(dispatcher._specialisations)
    groups = set(data.to.groups)
    _tables[dispatcher, setting] = _Table(lookup, specialisations, data.to.weight, groups)


def _restore(dispatcher: Any, setting: _Setting) -> bool:
    """Put a kept table back, unless something has been registered with QuTiP since."""
    table = _tables.get((dispatcher, setting))
    if (
        table is None
        or table.weights is not data.to.weight
        or table.groups != data.to.groups
        or table.specialisations != dispatcher._specialisations
    ):
        return False
    dispatcher._lookup.update(table.lookup)
    return True
