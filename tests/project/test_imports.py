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


PMR, PLUGIN = CORE / "backends" / "pmr", ROOT / "pmrqmc_plugin"
ORDERS = {
    CORE: """limits deadline collector compiled form problem statistics storage running tempering
        backends quantities driver cooling""",
    CORE / "backends": "protocol * registry",
    CORE / "cooling": "connected series probes climb limit",
    PMR: "analysis bases modes planning sampling walk worldline sampler_choice rewriting backend",
    PMR / "worldline": """state memory model assembly component variates measuring moves registry
        mix sharing remembering sweep winding lingering pooling fits worldline_sampler
        glued_sampler""",
    PMR / "worldline" / "moves": "*",
    CORE / "backends" / "determinant": """polynomials model signs trial wick samples flavours baths
        symmetry moments readers spectra free decoupling projection lattice phonons translation
        formula variates rung sampler integration backend""",
    CORE / "backends" / "lanczos": """charges space kernels vectors product restriction recursion
        lowest regions two_times twist readers thermal ground lines sampler snapshots needs
        answers backend""",
    PLUGIN: """_values _messages _arguments _results _solvers _studies _lattices _inspect __init__
        _cli __main__""",
}
"""A child of a folder imports only earlier ones. Those under a star do not import each other."""


def module_of(path):
    root = next(x.parent for x in (CORE, ADAPTERS, PLUGIN) if path.is_relative_to(x))
    return path.relative_to(root).with_suffix("").parts


def links(folder):
    """Yield (file, imported name) for each import statement in a folder."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, tuple(alias.name.split("."))) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = module_of(path)[: -node.level] if node.level else ()
                base += tuple(node.module.split(".")) if node.module else ()
                yield from ((path, (*base, alias.name)) for alias in node.names)


@pytest.mark.parametrize("folder", ORDERS, ids=lambda folder: folder.name)
def test_a_folder_imports_only_earlier_ones(folder):
    names, prefix = ORDERS[folder].split(), module_of(folder / "x")[:-1]
    depth = len(prefix)

    def rank(name):
        return names.index(name if name in names else "*")

    inside = [(module_of(path), name) for path, name in links(folder) if name[:depth] == prefix]
    found = {(own[depth], name[depth]) for own, name in inside if len(name) > depth}
    assert found
    assert [(a, b) for a, b in found if a != b and rank(b) >= rank(a)] == []


def test_only_the_registry_imports_a_back_end():
    """The exception is the public view of the PMR form and its sign."""
    shared = {"protocol", "registry"}
    importers = {
        path.name
        for package in (CORE, ADAPTERS, PLUGIN)
        for path, name in links(package)
        if name[1:2] == ("backends",) and name[2] not in shared
        if not path.is_relative_to(CORE / "backends" / name[2])
    }
    assert importers == {"registry.py", "_inspect.py"}


def test_the_plugin_loads_neither_openfermion_nor_an_extra():
    script = "import sys, pmrqmc_plugin; print(*sys.modules)"
    loaded = set(output(python(script)).split())
    assert "pmrqmc_core" in loaded
    assert not loaded & {"openfermion", "dask", "distributed", "mpi4py", "pyalps"}
