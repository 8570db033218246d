"""The search for a lattice and the transform on it, against the plain sum."""

import numpy as np
import pytest

from pmrqmc_core.backends.pmr.planning.waves import find_torus
from pmrqmc_core.backends.pmr.worldline.state.fourier import (
    build_fourier,
    cell_between,
    scratch_for,
    transform,
)
from pmrqmc_core.compiled.jit import entry
from pmrqmc_core.problem.measurements import Waves

pytestmark = [pytest.mark.quick, pytest.mark.bounds]
TRIANGULAR = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])


def lattice(axes, *lengths, basis=((0,),)):
    cells = np.indices(lengths).reshape(len(lengths), -1).T
    positions = np.concatenate([(cells + offset) @ axes for offset in basis])
    return Waves(positions, 2 * np.pi * (cells / lengths) @ np.linalg.pinv(axes).T)


LATTICES = {
    "ring": lattice(np.eye(1) * 0.37, 60),
    "half a zone": Waves(np.arange(128.0)[:, None] - 5.5, np.linspace(0, np.pi, 33)[:, None]),
    "square": lattice(np.eye(2), 8, 14),
    "triangular": lattice(TRIANGULAR, 9, 6),
    "honeycomb": lattice(TRIANGULAR, 12, 12, basis=[(0, 0), (1 / 3, 1 / 3)]),
    "cubic": lattice(np.eye(3), 4, 5, 6),
    "a plane in space": lattice(np.array([[1, 1, 0], [0, 1, 1.0]]), 8, 8),
}


@entry
def _transformed(fourier, data, scratch, i, j):
    transform(fourier, data, 0, scratch)
    return cell_between(fourier, i, j)


@pytest.mark.parametrize("name", LATTICES)
def test_the_transform_is_the_plain_sum(name):
    rng, (positions, wavevectors) = np.random.default_rng(1), LATTICES[name]
    positions = rng.permutation(positions)[3:]  # in any order, and with vacancies
    fourier = build_fourier(find_torus(Waves(positions, wavevectors)))
    values, data = rng.normal(size=(len(positions), 2)) @ [1, 1j], np.zeros(fourier.cells, complex)
    np.add.at(data, fourier.cell, values)
    between = _transformed(fourier, data, scratch_for(fourier), 7, 20)
    waves = np.exp(-1j * wavevectors @ (positions - positions[0]).T)
    assert np.allclose(data[fourier.output], waves @ values, 0, 1e-10)
    data = np.eye(1, fourier.cells, between, complex)[0]
    _transformed(fourier, data, scratch_for(fourier), 0, 0)
    assert np.allclose(data[fourier.output], waves[:, 20] / waves[:, 7], 0, 1e-10)


@pytest.mark.parametrize("field", Waves._fields)
@pytest.mark.parametrize("shift", [1e-7, 0.1234567891])
def test_a_point_off_the_lattice_takes_the_plain_sum(field, shift):
    moved = getattr(LATTICES["square"], field).copy()
    moved[17, 0] += shift
    assert find_torus(LATTICES["square"]._replace(**{field: moved})) is None


def test_a_few_wavevectors_take_the_plain_sum():
    positions, wavevectors = LATTICES["square"]
    assert find_torus(Waves(positions, wavevectors[[15, 16]])) is None
