# %% [markdown]
# # The kagome antiferromagnet: its specific heat, and a plateau at a third
#
# Every triangle is frustrated, so no sampler reaches low temperatures. A cluster's state vector
# fits in memory, though, so the solvers turn to the Lanczos recursion by themselves.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr


def antiferromagnet(shape):
    kagome = pmr.lattice("kagome", shape)
    S = [[pmr.local(m, i) for m in qt.jmat(0.5)] for i in kagome.sites]
    H = sum(S[i][a] * S[j][a] for i, j in kagome.bonds() for a in range(3))
    return H, sum(s[2] for s in S), len(S)


# %% [markdown]
# ## Two peaks
#
# The subspaces of 12 spins are small enough to be diagonalised. For 18 spins, the lowest states are
# summed and the rest of the trace comes from random vectors. One run serves every temperature. The
# lower peak holds the many singlets under the spin gap.

# %%
temperatures, heats = np.geomspace(0.04, 3, 24), {}
for shape in [(2, 2), (3, 2)]:
    H, _, sites = antiferromagnet(shape)
    result = pmr.thermal_solve(H, 1 / temperatures, target_tol=0.05, seeds=1, chains=4)
    print(sites, "spins by", result.stats["method"])
    heats[sites] = result.specific_heat / sites

# %% [markdown]
# ## The plateau
#
# A field only shifts each sector of Sz. So the ground energy of each sector gives the fields at
# which the magnetisation steps up, and the widest step is at a third of saturation.

# %%
H, Sz, sites = antiferromagnet((3, 2))
spins = np.arange(sites // 2 + 1)
energies = [pmr.thermal_expect(H, H, math.inf, sector=[(Sz, m)], method="lanczos") for m in spins]
fields = np.linspace(0, 3.3, 300)
magnetisation = np.argmin(np.array(energies) - np.outer(fields, spins), axis=1) / spins[-1]

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for size, heat in heats.items():
    left.errorbar(temperatures, heat, heat.stderr, fmt=".-", label=f"{size} spins")
left.set(xscale="log", xlabel="T / J", ylabel="specific heat per spin")
left.legend()
right.plot(fields, magnetisation)
right.set(xlabel="field / J", ylabel="magnetisation / saturation")
plt.show()

# %% [markdown]
# A magnon on a hexagon is an exact eigenstate, so saturation comes at a field of exactly 3 J.

# %%
levels, counts = np.unique(magnetisation[magnetisation < 1], return_counts=True)
assert np.isclose(levels[counts.argmax()], 1 / 3)
assert abs(energies[-1] - energies[-2] - 3) < 4 * (energies[-1].stderr + energies[-2].stderr)
