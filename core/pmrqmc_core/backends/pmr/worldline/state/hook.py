"""A call from inside a kernel to a routine that only some models need, and only they compile."""

from typing import Any

from pmrqmc_core.compiled.jit import Struct, inline
from pmrqmc_core.compiled.program import Routine, jump


class Hook(Struct):
    """The addresses of a routine and of its two arguments, or 0 if there is none."""

    code: int = 0
    shared: int = 0
    own: int = 0


def hook(routine: Routine[Any, Any], shared: Struct, own: Struct) -> Hook:
    """The hook keeps ``own`` alive, and is meant to be held by ``shared``."""
    made = Hook(code=routine.address(shared, own), shared=shared._address, own=own._address)
    made._owned["argument"] = own
    return made


@inline
def call(target: Hook) -> None:
    jump(target.code, target.shared, target.own)
