"""Every move and every estimator of the worldline sampler.

Earlier entries run first within a moment, and have the first choice of the parts to measure.
The cluster move must be the first to change a line: it relies on the last sweep's
``Reading.diagonal``.
"""

from .component import Estimator, Move
from .measuring.correlations import ClosedCorrelations
from .measuring.energy import DiagonalEnergy, Energy
from .measuring.moments import ModeMoments
from .measuring.observables import Observables
from .measuring.response import ClosedResponse
from .measuring.retarded import RetardedEnergy
from .measuring.snapshots import Snapshot
from .measuring.stiffness import Windings
from .measuring.toggles import ToggleMeans
from .moves.classical.line_shift import ClassicalMove
from .moves.cluster.cluster_move import ClusterMove
from .moves.directed.directed_move import DirectedWorm
from .moves.dual.dual_move import DualClusters
from .moves.gluing.glue_move import Gluing
from .moves.loops.loop_move import DirectedLoops
from .moves.metropolis.metropolis_move import KinkMoves
from .moves.products.product_move import ProductMove
from .moves.redraw.redraw_move import Redraw
from .moves.seam.seam_move import SeamWorm

MOVES: tuple[type[Move], ...] = (
    Gluing,
    ClusterMove,
    ProductMove,
    DualClusters,
    DirectedWorm,
    Redraw,
    DirectedLoops,
    ClassicalMove,
    KinkMoves,
    SeamWorm,
)
ESTIMATORS: tuple[type[Estimator], ...] = (
    DiagonalEnergy,
    RetardedEnergy,
    Energy,
    ToggleMeans,
    Observables,
    ClosedResponse,
    ClosedCorrelations,
    Windings,
    Snapshot,
    ModeMoments,
)
