"""The disk cache, on a small kernel in a copy of the core."""

import shutil
from pathlib import Path

import pytest

import pmrqmc_core
from children import output, python

pytestmark = pytest.mark.quick

FILES = {
    "far/__init__.py": "",
    "far/constants.py": "FACTOR = 2\n",
    "between.py": "from .far import (\n    constants,\n)\nFACTOR = constants.FACTOR\n",
    "unrelated.py": "",
    "probe.py": """
from pmrqmc_core.between import FACTOR
from pmrqmc_core.compiled.jit import Longs, Struct, entry
from pmrqmc_core.compiled.program import Routine, jump, link

class Box(Struct):
    items: Longs
    at: int

@Routine
def scale(box, other):
    box.at = FACTOR * box.items[box.at]

@entry
def run(program):
    jump(program.code[0], program.shared[0], program.own[0])
""",
}
SCRIPT = """
    import sys, numpy as np
    from numba.core import event
    from pmrqmc_core.probe import *
    box = Box(items=np.arange(10, 20)[:2], at=int(sys.argv[1]))
    with event.install_recorder("numba:compile") as compiled:
        try:
            run(link([(scale, box, box)]))
            print(box.at, bool(compiled.buffer))
        except (IndexError, RuntimeError) as error:
            print(type(error).__name__, error)
"""


@pytest.fixture
def core(tmp_path):
    copy, source = tmp_path / "pmrqmc_core", Path(pmrqmc_core.__file__).parent
    shutil.copytree(source / "compiled", copy / "compiled", ignore=lambda *_: ["__pycache__"])
    for name, text in (FILES | {"__init__.py": ""}).items():
        (copy / name).parent.mkdir(exist_ok=True)
        (copy / name).write_text(text)
    return copy


def run(core, at=1, **env):
    env = {"PYTHONPATH": str(core.parent), "NUMBA_CACHE_DIR": "", "NUMBA_BOUNDSCHECK": "0"} | env
    return output(python(SCRIPT, at, flags=["-P", "-B"], env=env)).strip()


def test_a_change_to_anything_that_a_kernel_imports_recompiles_it(core):
    assert run(core) == "22 True"
    (core / "unrelated.py").write_text("FACTOR = 5\n")
    assert run(core) == "22 False"
    (core / "far" / "constants.py").write_text("FACTOR = 3\n")
    assert run(core) == "33 True"
    assert len(list(core.rglob("*.nbc"))) == 2


def test_a_bad_cache_file_costs_only_a_compilation(core):
    run(core)
    first, second = core.rglob("*.nbc")
    flipped = bytearray(second.read_bytes())
    flipped[len(flipped) // 2] ^= 1
    first.write_bytes(b"")
    second.write_bytes(flipped)
    assert run(core) == "22 True"
    assert run(core) == "22 False"
    first.unlink()
    first.mkdir()  # even root can neither read nor replace that
    assert run(core) == "22 True"


def test_bounds_checks_take_effect_with_a_warm_cache(core):
    assert run(core, 2) == "24 True"
    assert run(core, 2, NUMBA_BOUNDSCHECK="1").startswith("IndexError")
    assert run(core, 2) == "24 False"


def test_running_without_the_compiler_is_refused_with_the_reason():
    script = """
        import pytest, qutip, pmrqmc_plugin as pmr
        assert len(pmr.to_pmr(qutip.sigmax()).permutations) == 1
        for method in ("worldline", "walk"):
            with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT=1: its kernels rely on"):
                pmr.thermal_solve(qutip.sigmax(), 1, method=method)
    """
    output(python(script, env={"NUMBA_DISABLE_JIT": "1"}))
