"""What the analyses share: amplitudes on many states at once, and keys for repeated terms."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pmrqmc_core.form.form import RESIDUE, Block, Form, Permutation, Shifts, Term
from pmrqmc_core.form.terms import ladder_amplitudes, string_sites

_MAX_HASHED = 256
"""Tables up to this size are keyed by content. More is slow to hash; less repeats analyses."""
_PAULI_Z = np.array([1, -1], np.complex128)

States = Mapping[int, NDArray[np.int64]]
"""For each site, its level in each of some basis states."""


def all_states(sites: Sequence[int], levels: Sequence[int]) -> dict[int, NDArray[np.int64]]:
    """List every state of some sites, with the first site as the most significant digit."""
    columns = np.unravel_index(np.arange(np.prod(levels, dtype=np.int64)), (1, *levels))[1:]
    return dict(zip(sites, columns, strict=True))


def shifted_states(states: States, shifts: Shifts, dims: Sequence[int]) -> States:
    """Apply a permutation. A boson that it would take below the vacuum stays there."""
    moved = dict(states)
    for site, shift in shifts:
        level = states[site] + shift
        moved[site] = level % dims[site] if dims[site] else np.maximum(level, 0)
    return moved


def evaluate(
    terms: Iterable[Term], states: States, count: int, residue: float = RESIDUE
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """Return Σ terms on ``count`` states, exactly 0 where they cancel, and Σ |terms|."""
    total, moduli = np.zeros(count, np.complex128), np.zeros(count)
    for term in terms:
        value = np.ones(count, np.complex128)
        for sites, table in term.blocks:
            value *= table[tuple(states[site] for site in sites)]
        for site, raised, lowered in term.ladders:
            value *= ladder_amplitudes(raised, lowered, int(states[site].max()) + 1)[states[site]]
        total += value
        moduli += np.abs(value)
    total[np.abs(total) <= residue * moduli] = 0
    return total, moduli


def pattern(terms: Iterable[Term], places: dict[int, int]) -> tuple[object, ...]:
    """Return a key that is equal for translated copies of some terms, while their tables live.

    ``places`` numbers the sites in the order in which they are met.
    """
    key: list[object] = []
    for blocks, ladders in terms:
        for sites, table in blocks:
            key.append((table_key(table), *[places.setdefault(s, len(places)) for s in sites]))
        key.append(tuple([(places.setdefault(s, len(places)), r, k) for s, r, k in ladders]))
    return tuple(key)


def tables_of(terms: Iterable[Term]) -> dict[int, NDArray[np.complex128]]:
    """Return each table once, by its identity."""
    return {id(block.table): block.table for term in terms for block in term.blocks}


def string_blocks(string: int) -> tuple[Block, ...]:
    """Return the factors (−1)^z on the sites of a Jordan-Wigner string."""
    return tuple(Block((site,), _PAULI_Z) for site in string_sites(string))


def read_only(values: object) -> NDArray[np.complex128]:
    table = np.array(values, np.complex128)
    table.flags.writeable = False
    return table


def table_key(table: NDArray[np.complex128]) -> object:
    """Return a key for a table: its content if it is small, or else its identity."""
    return (table.shape, table.tobytes()) if table.size <= _MAX_HASHED else id(table)


def forward_permutations(h: Form) -> list[tuple[int, Permutation]]:
    """Return the first of each pair of inverse permutations, with its index."""
    numbered = enumerate(h.permutations)
    return [(j, part) for j, part in numbered if h.index.get(h.inverse(part.shifts), j) >= j]


def containing(groups: Iterable[Iterable[int]], count: int) -> list[list[int]]:
    """Return, for each of the numbers below ``count``, the positions of the groups that hold it."""
    found: list[list[int]] = [[] for _ in range(count)]
    for k, group in enumerate(groups):
        for member in group:
            found[member].append(k)
    return found


def movers_of(h: Form) -> list[list[int]]:
    """Return, for each site, the permutations that shift it."""
    return containing((dict(part.shifts) for part in h.permutations), len(h.dims))


def connected_sites(groups: Iterable[Sequence[int]], count: int) -> list[list[int]]:
    """Merge overlapping groups, of ``count`` sites in all, into sorted clusters."""
    links = np.array([(group[0], site) for group in groups for site in group]).T
    if not links.size:
        return []
    graph = sparse.coo_matrix((np.ones(links.shape[1]), links), shape=(count, count))
    labels = csgraph.connected_components(graph, directed=False)[1].tolist()
    clusters: dict[int, list[int]] = {}
    for site in np.unique(links).tolist():
        clusters.setdefault(labels[site], []).append(site)
    return list(clusters.values())
