import numpy as np
import pytest
import qutip as qt
from matplotlib import pyplot

import pmrqmc_plugin as pmr

NEIGHBOURS = {
    "chain": (1, 2, 2),
    "ladder": (2, 3, 2),
    "square": (1, 4, 4),
    "triangular": (1, 6, 6),
    "honeycomb": (2, 3, 6),
    "kagome": (3, 4, 4),
    "cubic": (1, 6, 12),
    "pyrochlore": (4, 6, 12),
}
"""The sites of a cell, and the first and second neighbours of each."""


@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_coordination_numbers_colours_and_wavevectors(kind):
    lattice, (per_cell, *counts) = pmr.lattice(kind, 6), NEIGHBOURS[kind]
    assert len(lattice.sites) == per_cell * len(lattice.wavevectors) == len(lattice.positions)
    for order, count in enumerate(counts, 1):
        assert set(np.bincount(np.ravel(lattice.bonds(order)))) == {count}
    assert all(lattice.sublattice[i] != lattice.sublattice[j] for i, j in lattice.bonds())
    waves = np.exp(1j * lattice.positions[::per_cell] @ lattice.wavevectors.T)
    assert np.allclose(waves.conj().T @ waves, len(waves) * np.eye(len(waves)))


@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_open_edges_have_exactly_the_pairs_at_each_distance(kind):
    lattice = pmr.lattice(kind, 4, periodic=False)
    distances = np.linalg.norm(lattice.positions[:, None] - lattice.positions, axis=2).round(9)
    assert np.unique(distances)[1] == 1
    for order in (1, 2, 3):
        pairs = np.argwhere(np.triu(distances == np.unique(distances)[order]))
        assert lattice.bonds(order) == list(map(tuple, pairs.tolist()))
    figure, ax = lattice.plot()
    assert len(ax.lines) == len(lattice.bonds())
    pyplot.close(figure)


def test_small_periodic_sizes_have_no_bond_twice():
    assert [len(pmr.lattice("chain", size).bonds()) for size in (1, 2, 3)] == [0, 1, 3]
    assert pmr.lattice("chain", 3).bonds(2) == []
    assert len(pmr.lattice("square", (2, 3)).bonds()) == 9
    assert len(pmr.lattice("square", (4, 3), periodic=(True, False)).bonds()) == 20
    assert len(pmr.lattice("kagome", 2).bonds()) == 24


def test_a_graph_gives_site_labels():
    graph = pmr.lattice("honeycomb", 2).to_networkx()
    H = sum(pmr.local(qt.sigmaz(), i) * pmr.local(qt.sigmaz(), j) for i, j in graph.edges)
    assert H.to_qobj().diag().min() == -12


@pytest.mark.parametrize(
    ("arguments", "error"),
    [(("cube", 2), ValueError), (("square", (2,)), ValueError), (("chain", 2.5), TypeError)],
)
def test_bad_arguments(arguments, error):
    with pytest.raises(error, match=r"must be|Give one"):
        pmr.lattice(*arguments)
