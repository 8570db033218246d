"""How the lines of two copies of a model go on across τ = 0.

The top of a *glued* line goes on at the bottom of its twin in the other copy. A site of the region
whose twins differ at τ = 0 is either *forced* to be glued or cannot be. One whose twins are
*matched* may be either. So the kinks alone weigh Σₖ C(matched, k) g(forced + k) times as much as
usual, where g is a tuned weight for the number of glued sites.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.planning.problem import Replicas
from pmrqmc_core.compiled.jit import Ints, Reals, Struct, inline, kernel


class Glue(Struct):
    following: Ints
    """For each line, the one that its top goes on in. It is empty without replicas."""
    log_g: Reals
    chance: Reals
    """What `weigh_glue` found for each k."""
    count: int = 0
    """The sites that are glued. While it is 0, no move looks at the rest."""
    forced: int = 0
    matched: int = 0


def new_glue(replicas: Replicas | None, sites: int) -> Glue:
    size = len(replicas.region) + 1 if replicas else 0
    following = np.arange(sites * bool(replicas), dtype=np.int32)
    return Glue(following=following, log_g=np.zeros(size), chance=np.zeros(size))


@inline
def following_line(glue: Glue, site: int) -> int:
    """It is also the line whose top goes on in this one."""
    return int(glue.following[site]) if glue.count else site


@kernel
def weigh_glue(glue: Glue, forced: int, matched: int) -> float:
    """Return the log of the sum over k, and leave the share of each k in ``chance``."""
    chance, ways, largest, total = glue.chance, 0.0, -math.inf, 0.0
    for k in range(matched + 1):
        ways += math.log((matched + 1 - k) / k) if k else 0.0
        chance[k] = ways + glue.log_g[forced + k]
        largest = max(largest, chance[k])
    for k in range(matched + 1):
        chance[k] = math.exp(chance[k] - largest)
        total += chance[k]
    for k in range(matched + 1):
        chance[k] /= total
    return largest + math.log(total)
