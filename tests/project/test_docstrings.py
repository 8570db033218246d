import doctest
import importlib
import inspect
import pkgutil
from functools import cached_property

import pytest

import pmrqmc_adapters
import pmrqmc_core
import pmrqmc_plugin as pmr
from pmrqmc_plugin import _inspect

# Users get these from public functions, though they cannot import them.
RETURNED = [_inspect.PMRForm, _inspect.NamedPermutation, _inspect.SignReport, _inspect.Witness]
PUBLIC = [getattr(pmr, name) for name in pmr.__all__]


def modules():
    for package in (pmr, pmrqmc_adapters, pmrqmc_core):
        yield package
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith("__main__"):
                yield importlib.import_module(found.name)


def members(cls):
    kinds = (property, cached_property, classmethod, staticmethod)
    for name, member in vars(cls).items():
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds)):
            yield name, member


EXAMPLES = [
    test for module in modules() for test in doctest.DocTestFinder().find(module) if test.examples
]


@pytest.mark.usefixtures("shown")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_in_a_docstring_runs(example):
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(
        example, out=report.append, clear_globs=False
    )
    assert not outcome.failed, "".join(report)


def test_nothing_is_public_by_accident():
    assert {name for name in vars(pmr) if not name.startswith("_")} == set(pmr.__all__)


@pytest.mark.parametrize("public", PUBLIC, ids=pmr.__all__)
def test_a_public_name_has_an_example_that_is_run(public):
    assert public.__doc__ in [example.docstring for example in EXAMPLES]


@pytest.mark.parametrize(
    "cls", [*filter(inspect.isclass, PUBLIC), *RETURNED], ids=lambda cls: cls.__name__
)
def test_a_class_and_its_public_members_have_docstrings(cls):
    assert cls.__doc__
    assert [name for name, member in members(cls) if not member.__doc__] == []
