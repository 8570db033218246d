"""The structures that make a determinant positive, and the gauges that bring them out.

*Twins.* Two sets of modes have complex conjugate hops, and each interaction attracts a mode to its
twin. Their determinants are then conjugates (Wu and Zhang, cond-mat/0407272). Taking holes for
particles in one set turns a half-filled, bipartite, repulsive model into such a one.

*Kramers pairs.* The same, if hops mix the twins and keep a time reversal whose square is −1.

*The split orthogonal group.* Real hops and repulsions all join the two sides of a bipartite graph,
at half filling (Wang, Liu, Iazzi, Troyer and Harcos, arXiv:1506.05349).

*Impurities.* No two interacting modes are joined by hops. Each one's bath is then a chain in some
basis, on which fermions cannot pass each other (Yoo, Chandrasekharan, Kaul, Ullmo and Baranger,
cond-mat/0412771).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmrqmc_core.backends.determinant.model import Charges, Model
from pmrqmc_core.compiled.jit import Complexes, Longs
from pmrqmc_core.statistics.jackknife import Flags

_ROUNDING = 1e-13
"""Entries that differ by this share count as equal."""


class Gauged(NamedTuple):
    """A model in new operators d, with cₐ = phaseₐ dₐ, or cₐ = phaseₐ dₐ† for a hole."""

    model: Model
    phases: Complexes
    holes: Flags
    twins: Longs | None = None
    """Two rows of modes, whose Green matrices are each other's complex conjugates."""
    proof: str = ""
    """Why every weight is positive, if that is known."""
    filling: int = 0
    """The fermions of each twin in the trial state, or 0 for a thermal trace."""


def gauged(model: Model) -> Gauged:
    """Make the hops real if that is possible, and find what is known of the sign."""
    plain = Gauged(model, np.ones(model.modes, np.complex128), np.zeros(model.modes, np.bool_))
    if model.pairing.nnz:
        return plain
    real = _turned(plain, _tree_phases(model.shaken(), abs(model.shaken())))
    if (
        model.shaken().imag.count_nonzero()
        and _is_real(real.model.shaken())
        and _is_real(real.model.hopping)
    ):
        phonons = real.model.phonons
        phonons = phonons and phonons._replace(values=phonons.values.real.astype(complex))
        hopping = real.model.hopping.real.astype(complex)
        plain = real._replace(model=replace(real.model, hopping=hopping, phonons=phonons))
    if not len(model.pairs) and not model.phonons:
        return plain
    if (twins := _as_twins(plain)) or model.phonons:
        return twins or plain
    interacting = np.unique(model.pairs)
    if len(np.unique(model.components()[interacting])) == len(interacting):
        return plain._replace(proof="each interacting mode has a bath of its own")
    if _has_kramers_pairs(model):
        return plain._replace(proof="time reversal pairs the eigenvalues with their conjugates")
    if _is_split_orthogonal(plain.model):
        return plain._replace(
            proof="a bipartite graph at half filling has split orthogonal weights"
        )
    return plain


def sides(links: Any) -> Flags | None:
    """Colour a graph so that each link joins two colours, or return None if it is not bipartite."""
    count = links.shape[0]
    cover = sparse.block_array([[None, links], [links, None]])
    labels = csgraph.connected_components(abs(cover), directed=False)[1]
    return None if np.any(labels[:count] == labels[count:]) else labels[:count] > labels[count:]


def _links(pairs: Longs, count: int) -> Any:
    return sparse.csr_array((np.ones(len(pairs)), pairs.T), (count, count))


def _as_twins(start: Gauged) -> Gauged | None:
    model, components = start.model, start.model.components()
    second = sides(_links(components[model.pairs], components.max() + 1))
    if second is None or abs(np.sign(model.couplings).sum()) != len(model.couplings):
        return None
    second = second[components]
    for twins in _matchings(model, second, components):
        repulsive = bool(np.any(model.couplings > 0))
        found = _with_holes(start, twins[1]) if repulsive else start
        one, two = (found.model.shaken()[each][:, each] for each in twins)
        phases = np.ones(model.modes, np.complex128)
        phases[twins[1]] = _tree_phases(two, one.conj())
        found = _turned(found, phases)
        blocks = ([h[x][:, x] for x in twins] for h in (found.model.hopping, found.model.shaken()))
        same = all(_are_close(two, one.conj()) for one, two in blocks)
        if same and _treats_alike(found.model.charges, twins):
            how = ", once the holes of one stand for its particles" * repulsive
            return found._replace(
                twins=twins, proof=f"two species have conjugate determinants{how}"
            )
    return None


def _matchings(model: Model, second: Flags, components: Longs) -> list[Longs]:
    """Return the pairings of all modes that agree with the interactions and with the hops."""
    ordered = np.where(second[model.pairs[:, :1]], model.pairs[:, ::-1], model.pairs)
    if 2 * len(ordered) == len(np.unique(ordered)) == model.modes:
        return [ordered.T]
    if model.modes % 2:
        return []
    modes, found = np.arange(model.modes), []
    for twins in (modes.reshape(-1, 2).T, modes.reshape(2, -1)):
        apart = not np.isin(components[twins[0]], components[twins[1]]).any()
        if apart and {*map(tuple, model.pairs.tolist())} <= {*map(tuple, twins.T.tolist())}:
            found.append(twins)
    return found


def _treats_alike(charges: Charges, twins: Longs) -> bool:
    """Whether the sector stays the same if the twins change places."""
    swapped = charges.units.copy()
    swapped[:, twins] = charges.units[:, twins[::-1]]
    both = np.column_stack([np.vstack([charges.units, swapped]), np.tile(charges.targets, 2)])
    return not len(both) or np.linalg.matrix_rank(both) == np.linalg.matrix_rank(charges.units)


def _with_holes(start: Gauged, modes: Longs) -> Gauged:
    """Put cₐ = dₐ† on modes that hop only among themselves."""
    model, holes = start.model, np.isin(np.arange(start.model.modes), modes)
    own = sparse.diags_array(1.0 * holes) @ model.hopping
    (units, targets), flipped = model.charges, holes[model.pairs].sum(axis=1) == 1
    if phonons := model.phonons:
        (m, a, b), values = phonons.entries, phonons.values
        filled = np.bincount(m, values.real * (holes[a] & (a == b)), len(phonons.forces))
        values = np.where(holes[a], -values.conj(), values)
        phonons = phonons._replace(forces=phonons.forces + filled, values=values)
    model = replace(
        model,
        phonons=phonons,
        constant=model.constant + own.trace().real,
        hopping=(model.hopping - own - own.T).tocsr(),
        couplings=np.where(flipped, -model.couplings, model.couplings),
        charges=Charges(np.where(holes, -units, units), targets - units @ holes),
    )
    return Gauged(model, start.phases, holes)


def _turned(start: Gauged, phases: Complexes) -> Gauged:
    """Put dₐ = phaseₐ d′ₐ."""
    turn = sparse.diags_array(phases)
    if phonons := start.model.phonons:
        _, a, b = phonons.entries
        phonons = phonons._replace(values=phases[a].conj() * phonons.values * phases[b])
    hopping = (turn.conj() @ start.model.hopping @ turn).tocsr()
    model = replace(start.model, hopping=hopping, phonons=phonons)
    return Gauged(model, start.phases * np.where(start.holes, phases.conj(), phases), start.holes)


def _tree_phases(h: Any, wanted: Any) -> Complexes:
    """Return phases φ for which φₐ* hₐᵦ φᵦ has the phase of ``wanted`` on a spanning tree."""
    turns = sparse.csr_array(h.conj().multiply(wanted))
    turns.eliminate_zeros()
    tree = csgraph.minimum_spanning_tree(abs(turns)).tocoo()
    neighbours: list[list[tuple[int, complex]]] = [[] for _ in range(h.shape[0])]
    steps = np.exp(1j * np.angle(turns[tree.row, tree.col])).round(15).tolist() if tree.nnz else []
    for a, b, step in zip(tree.row.tolist(), tree.col.tolist(), steps, strict=True):
        neighbours[a].append((b, step))
        neighbours[b].append((a, step.conjugate()))
    phases = np.zeros(h.shape[0], np.complex128)
    for root in range(len(phases)):
        waiting = [] if phases[root] else [(root, 1 + 0j)]
        while waiting:
            a, phases[a] = waiting.pop()
            waiting += [(b, phases[a] * step) for b, step in neighbours[a] if not phases[b]]
    return phases


def _are_close(a: Any, b: Any) -> bool:
    return not (abs(a - b) > _ROUNDING * (abs(a) + abs(b))).nnz


def _is_real(h: Any) -> bool:
    return _are_close(h, h.conj())


def _has_kramers_pairs(model: Model) -> bool:
    """Time reversal takes the first mode of a pair to the second, and that to minus the first."""
    pairs = model.pairs
    if np.any(model.couplings > 0) or not pairs.size == len(np.unique(pairs)) == model.modes:
        return False
    reversal = _links(pairs, model.modes) - _links(pairs, model.modes).T
    alike = np.array_equal(*np.moveaxis(model.charges.units[:, pairs], 2, 0))
    return alike and _are_close(reversal @ model.hopping.conj() @ reversal.T, model.hopping)


def _is_split_orthogonal(model: Model) -> bool:
    """A potential on a mode is a link from it to itself, so no such graph is bipartite."""
    links, (first, second) = _links(model.pairs, model.modes), model.components()[model.pairs.T]
    half_filled = np.array_equal(model.charges.units.sum(axis=1), 2 * model.charges.targets)
    if np.any(model.couplings < 0) or np.any(first != second) or not half_filled:
        return False
    return _is_real(model.hopping) and sides(abs(model.hopping) + links + links.T) is not None
