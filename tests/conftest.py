from pathlib import Path

import matplotlib
import pytest

from fake_sampler import FakeSampler, factory
from pmrqmc_core.backends import registry
from pmrqmc_core.backends.pmr import backend
from pmrqmc_plugin._arguments import settings as _settings

matplotlib.use("agg")

CORE = Path(__file__).parent / "core"
_PMR_FOLDERS = "worldline", "walk", "sampling", "analysis/sign", "planning"
IN_THE_GIVEN_BASIS = [
    CORE / folder
    for folder in ("running", "tempering", "form", *(f"backends/pmr/{x}" for x in _PMR_FOLDERS))
]
"""Their models are chosen for the moves and estimators that they need as they are written."""
WITH_EVERY_BACK_END = [
    CORE / "backends" / "lanczos",
    *(CORE.parent / folder for folder in ("differential", "project", "studies")),
]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Make basis="given" the default there, also for fixtures of any scope.

    No other back end may answer for the PMR samplers in the tests of the core, and the Lanczos
    recursion may answer for no sampler, except in examples and where methods are crossed.
    """
    with pytest.MonkeyPatch.context() as patch:
        if any(map(item.path.is_relative_to, IN_THE_GIVEN_BASIS)):
            patch.setattr(_settings, "DEFAULT_BASIS", "given")
        if not any(map(item.path.is_relative_to, WITH_EVERY_BACK_END)):
            pmr_only = item.path.is_relative_to(CORE) and "determinant" not in item.path.parts
            samplers = [x for x in registry.BACKENDS if not x.last_resort]
            patch.setattr(registry, "BACKENDS", [backend.PMR] if pmr_only else samplers)
        return (yield)


@pytest.fixture
def fake(monkeypatch):
    """Call it with the fields of a `Behaviour` to replace the real samplers."""
    known = backend.PMR._replace(methods=(*backend.PMR.methods, FakeSampler.name))
    monkeypatch.setattr(registry, "BACKENDS", [known])
    return lambda **behaviour: monkeypatch.setattr(backend, "make_sampler", factory(**behaviour))
