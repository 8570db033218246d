"""The diagonal energy of a configuration, from the cluster move's bilinear form of D₀."""

from pmrqmc_core.compiled.jit import inline, kernel

from ...state.kinks import TICK, Kinks, copy_state
from .graph_cover import GraphCover
from .graphs import lowers_one, lowers_other


@inline
def _step(cover: GraphCover, site: int, lowers: int) -> float:
    """Move a site by one, and return the change of D₀."""
    graphs = cover.graphs
    slope = graphs.slope[site]
    for k in range(graphs.bond_start[site], graphs.bond_start[site + 1]):
        slope += graphs.bond_coupling[k] * cover.z[graphs.bond_site[k]]
    cover.z[site] += 1 - 2 * lowers
    return float(slope * (1 - 2 * lowers))


@kernel
def bilinear_energy(cover: GraphCover, kinks: Kinks) -> float:
    """Return the average of D₀ over τ, faster than its general tables can."""
    graphs, z = cover.graphs, cover.z
    copy_state(kinks, z)
    energy = graphs.offset
    for site in range(len(z)):
        slope = 0.0
        for k in range(graphs.bond_start[site], graphs.bond_start[site + 1]):
            slope += graphs.bond_coupling[k] * z[graphs.bond_site[k]]
        energy += z[site] * (graphs.slope[site] + 0.5 * slope)
    for k in range(kinks.count):
        op = kinks.op[k]
        one, other = graphs.op_one[op], graphs.op_other[op]
        change = _step(cover, one, lowers_one(graphs, op, z[one]))
        if other >= 0:
            change += _step(cover, other, lowers_other(graphs, op, z[other]))
        energy += change * (1 - kinks.time[k] * TICK)
    return energy
