import ast
from pathlib import Path

import pytest

from children import output, python

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[2]
CORE, ADAPTERS = ROOT / "core" / "pmrqmc_core", ROOT / "adapters" / "pmrqmc_adapters"


def imports(package):
    """Yield (file, top-level package) for each import statement, also inside functions."""
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path.name, package.name if node.level else node.module.split(".")[0]


@pytest.mark.parametrize(
    ("package", "needed", "forbidden"),
    [
        (CORE, "numba", {"pmrqmc_plugin", "pmrqmc_adapters", "qutip", "openfermion"}),
        (ADAPTERS, "pmrqmc_core", {"pmrqmc_plugin"}),
    ],
    ids=["core", "adapters"],
)
def test_imports_run_one_way(package, needed, forbidden):
    found = list(imports(package))
    assert needed in {name for _, name in found}
    assert [(file, name) for file, name in found if name in forbidden] == []


ORDER = """limits deadline compiled pmr shifts sectors bosons sign rewriting modes planning
    sampling walk worldline statistics storage chains"""
WORLDLINE_ORDER = "state model assembly component * registry mix sweep winding worldline_sampler"
"""The star stands for the estimators and the moves' folders, of which none imports another."""


def links(folder):
    """Yield (importer, imported) for the children of a folder of the core."""
    prefix = ".".join(folder.relative_to(CORE.parent).parts) + "."
    for path in folder.rglob("*.py"):
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), "the compile cache follows absolute imports"
                module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (module + alias.name for alias in node.names):
                    if name.startswith(prefix):
                        yield own, name.removeprefix(prefix).split(".")[0]


@pytest.mark.parametrize(
    ("folder", "order"),
    [(CORE, ORDER), (CORE / "worldline", WORLDLINE_ORDER)],
    ids=["core", "worldline"],
)
def test_a_folder_imports_only_earlier_ones(folder, order):
    names = order.split()

    def rank(name):
        return names.index(name if name in names else "*")

    found = {(own, other) for own, other in links(folder) if own != other}
    assert len(found) > len(names)
    assert [(own, other) for own, other in found if rank(other) >= rank(own)] == []


def test_the_plugin_loads_neither_openfermion_nor_an_extra():
    script = "import sys, pmrqmc_plugin; print(*sys.modules)"
    loaded = set(output(python(script)).split())
    assert "pmrqmc_core" in loaded
    assert not loaded & {"openfermion", "dask", "distributed", "mpi4py", "pyalps"}
