"""The decorators of all compiled code, and the structs that it works on.

Numba passes a named tuple by value and counts references to each array in it, atomically. That
slows every call, makes threads contend for shared tables, and multiplies compile time. A `Struct`
is one pointer, and its arrays are bare spans: they have ``a[i]`` and ``len(a)``, no negative
indices, and bounds checks only under ``NUMBA_BOUNDSCHECK=1``.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar, cast, dataclass_transform, get_args, get_type_hints

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from pmrqmc_core.compiled.cache import keep_on_disk
from pmrqmc_core.compiled.struct_types import SLOT, SpanType, StructType

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]
Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {int: np.int64, float: np.float64, complex: np.complex128, bool: np.int64}
_DISABLED = numba.config.DISABLE_JIT
_LIBRARY_HOOKS = ("_optimize_final_module", "_finalize_final_module", "_finalized")


class _LinkOnly(numba.core.compiler.Compiler):  # type: ignore[misc]
    """Lowers a function to LLVM IR, and leaves optimising it to the entry that links it in.

    Left alone, Numba optimises and emits every function together with all that it calls, so a call
    tree is compiled once for each of its levels.
    """

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        library = state.targetctx.codegen().create_library(function.__qualname__)
        if not all(hasattr(library, name) for name in _LIBRARY_HOOKS):
            return super().compile_extra(function)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        state.library, state.flags.no_compile = library, True
        result = super().compile_extra(function)
        handle = object().__sizeof__  # Numba files a function under a built-in one
        state.targetctx.insert_user_function(handle, result.fndesc, [library])
        return result._replace(entry_point=handle)


class _Kernel:
    """To compiled callers, a `_LinkOnly` function; to Python, an ordinary compiled one."""

    def __init__(self, function: Callable[..., Any], **more: Any) -> None:
        functools.update_wrapper(self, function)
        # A kernel would inherit these two from its first caller, unless they are set.
        options = {"_nrt": True, "fastmath": False, "no_cpython_wrapper": True} | more | _OPTIONS
        self._linked = numba.njit(pipeline_class=_LinkOnly, **options)(function)
        self._numba_type_ = numba.typeof(self._linked)
        self._callable = numba.njit(**_OPTIONS)(function)
        template = self._linked.get_call_template
        # Numba would compile the function again for each constant that a caller passes.
        self._linked.get_call_template = lambda args, keywords: template(
            tuple(map(types.unliteral, args)), keywords
        )

    def __call__(self, *arguments: Any) -> Any:
        return self._callable(*arguments)


class _Refusal:
    """Stands for all compiled code under ``NUMBA_DISABLE_JIT=1``."""

    def __call__(self, *_: Any) -> Any:
        raise RuntimeError(
            "pmrqmc_plugin cannot sample under NUMBA_DISABLE_JIT=1: its kernels rely on 64-bit "
            "integers that wrap around, and call each other through addresses. Unset it. To debug "
            "a kernel, set NUMBA_BOUNDSCHECK=1 or print from it."
        )

    compile = __call__


def kernel(function: _Function) -> _Function:
    """Compile a function that other kernels call."""
    return cast(_Function, _Refusal() if _DISABLED else _Kernel(function))


def inline(function: _Function) -> _Function:
    """Compile a small, hot function into each of its callers."""
    return cast(_Function, _Refusal() if _DISABLED else _Kernel(function, forceinline=True))


def vectorised(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing, and so need count no references to its arrays.

    Its sums may be reordered, so that its loops use vector instructions. It is inlined, as a
    call would copy each named tuple.
    """
    options = {"fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False, "forceinline": True}
    return cast(_Function, _Refusal() if _DISABLED else _Kernel(function, **options))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk wherever that is possible."""
    if _DISABLED:
        return cast(_Function, _Refusal())
    compiled = numba.njit(**_OPTIONS)(function)
    keep_on_disk(compiled)
    return cast(_Function, compiled)


@dataclass_transform(kw_only_default=True)
class Struct:
    """Annotated fields in one block of memory, shared by Python and compiled code.

    A field is a number (``int``, ``float``, ``complex``, ``bool``), which kernels may assign, a
    one-dimensional array, or another struct. An array of the right type is shared, not copied.
    """

    _kinds: ClassVar[dict[str, Any]]
    _fields: ClassVar[dict[str, Any]]
    _numba_type_: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls)
        cls._kinds = {name: kind for name, kind in hints.items() if not name.startswith("_")}
        fields = tuple((name, _field_type(kind)) for name, kind in cls._kinds.items())
        cls._numba_type_ = StructType(f"{cls.__module__}.{cls.__qualname__}", fields)
        cls._fields = {}
        for slot, (name, kind) in enumerate(cls._kinds.items()):
            cls._fields[name] = _Field(name, slot, kind, cls.__dict__.get(name))
            setattr(cls, name, cls._fields[name])

    def __init__(self, **fields: Any) -> None:
        self._memory = np.zeros(SLOT // 8 * len(self._kinds), np.int64)
        self._address = self._memory.__array_interface__["data"][0]
        # Every step builds many structs, and items of a memoryview are far quicker than NumPy's.
        raw = self._memory.data.cast("B")
        self._words, self._reals = raw.cast("q"), raw.cast("d")
        self._owned: dict[str, Any] = {}
        for name, field in self._fields.items():
            field.__set__(self, fields.pop(name, field.default))
        if fields:
            raise TypeError(f"{type(self).__name__} has no field {next(iter(fields))}")

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the fields of a struct that holds no other struct."""
        return {name: np.asarray(getattr(self, name)) for name in self._kinds}

    @classmethod
    def copied_from(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        return cls(**{name: arrays[name].copy() for name in cls._kinds})


class _Field:
    def __init__(self, name: str, slot: int, kind: Any, default: Any) -> None:
        self.name, self.kind, self.default, self.word = name, kind, default, SLOT // 8 * slot
        self.dtype = _dtype(kind) if get_args(kind) else None

    def __get__(self, struct: Struct, owner: type) -> Any:
        kind, word = self.kind, self.word
        if kind is int or kind is bool:
            return kind(struct._words[word])
        if kind is float:
            return struct._reals[word]
        if kind is complex:
            return complex(struct._reals[word], struct._reals[word + 1])
        return struct._owned[self.name]

    def __set__(self, struct: Struct, value: Any) -> None:
        kind, word = self.kind, self.word
        if value is None:
            raise TypeError(f"{type(struct).__name__} needs its field {self.name}")
        if self.dtype is not None:
            value = struct._owned[self.name] = np.ascontiguousarray(value, self.dtype).reshape(-1)
            struct._words[word] = value.__array_interface__["data"][0]
            struct._words[word + 1] = value.size
        elif kind is int or kind is bool:
            struct._words[word] = int(value)
        elif kind is float:
            struct._reals[word] = float(value)
        elif kind is complex:
            struct._reals[word], struct._reals[word + 1] = complex(value).real, complex(value).imag
        else:
            struct._words[word], struct._owned[self.name] = value._address, value


def _dtype(kind: Any) -> Any:
    return get_args(get_args(kind)[-1])[0] if len(get_args(kind)) > 1 else get_args(kind)[0]


def _field_type(kind: Any) -> Any:
    if kind in _SCALARS:
        return types.boolean if kind is bool else numba.from_dtype(np.dtype(_SCALARS[kind]))
    return getattr(kind, "_numba_type_", None) or SpanType(numba.from_dtype(np.dtype(_dtype(kind))))
