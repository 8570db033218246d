# %% [markdown]
# # The critical field of the 2D transverse-field Ising model, and a disordered chain
#
# The Binder ratio of the magnetisation does not depend on the size at a critical point. With β
# growing as the size, its curves cross at the quantum critical field, 3.044 (Blöte and Deng).

# %%
import matplotlib.pyplot as plt
import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr


def ising(size, field):
    square = pmr.lattice("square", size)
    X, Z = ([pmr.local(m, i) for i in square.sites] for m in (qt.sigmax(), qt.sigmaz()))
    m = sum(Z) / len(Z)
    return -sum(Z[i] * Z[j] for i, j in square.bonds()) - field * sum(X), {2: m**2, 4: m**4}


grid = {"size": [6, 8, 12, 16], "field": [2.99, 3.02, 3.05, 3.08]}
binder = {"binder": lambda means: 1.5 - 0.5 * means[4] / means[2] ** 2}
table = pmr.thermal_scan(ising, grid, lambda size, field: size / 2, binder, seeds=1)
print(table[["binder", "binder_stderr"]].to_dataframe().head())

# %% [markdown]
# ## Crossings
#
# A straight line through the difference of two curves gives their crossing and its error. The
# crossing of L and 2L drifts as L^−2.4, so from (6, 12) to (8, 16) it covers half of what is left.

# %%
fields = table["field"].values - 3.04


def crossing(size):
    small, large = table.sel(size=size), table.sel(size=2 * size)
    errors = np.hypot(small["binder_stderr"], large["binder_stderr"]).values
    difference = (large["binder"] - small["binder"]).values
    (slope, offset), covariance = np.polyfit(fields, difference, 1, w=1 / errors, cov="unscaled")
    gradient = np.array([offset / slope**2, -1 / slope])
    return 3.04 - offset / slope, np.sqrt(gradient @ covariance @ gradient)


(coarse, _), (critical, stderr) = crossing(6), crossing(8)
drift = abs(critical - coarse)
print(f"critical field {critical:.4f} ± {stderr:.4f}, with a drift of {drift:.4f} to come")

# %% [markdown]
# ## An average over disorder
#
# A sample's number is just another axis. The scatter between samples includes each one's own error.

# %%
X, Z = ([pmr.local(m, i) for i in range(16)] for m in (qt.sigmax(), qt.sigmaz()))


def random_chain(sample):
    strengths = np.random.default_rng(sample).uniform(0.3, 2, 16)
    H = -sum(Z[i] * Z[i + 1] for i in range(15)) - sum(strengths[i] * X[i] for i in range(16))
    return H, {"|m|": abs(sum(Z)) / 16}


samples = pmr.thermal_scan(random_chain, {"sample": range(24)}, 4, target_tol=0.005, seeds=1)["|m|"]
print(f"|m| = {float(samples.mean()):.3f} ± {float(samples.std(ddof=1)) / 24**0.5:.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for size in grid["size"]:
    row = table.sel(size=size)
    left.errorbar(row["field"], row["binder"], row["binder_stderr"], fmt="o-", label=f"L = {size}")
left.axvline(3.044, color="0.6", ls=":")
left.set(xlabel="transverse field", ylabel="Binder ratio")
left.legend()
samples.plot.hist(ax=right)
right.set(title="", ylabel="samples")
plt.show()

# %%
assert abs(critical - 3.044) < 4 * stderr + drift < 0.03
