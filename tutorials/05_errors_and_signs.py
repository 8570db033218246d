# %% [markdown]
# # Reading error bars, and the sign problem
#
# A value is within its error bar, in the one-sigma sense, or it comes with a warning that says why
# not. This tutorial tries both halves of that promise on a ring of five spins,
# $H = \sum_i \sigma^x_i \sigma^x_{i+1} + \frac12 \sum_i \sigma^z_i$, which has only 32 states.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import qutip as qt

import pmrqmc_plugin as pmr

X, Z = ([pmr.local(m, i) for i in range(5)] for m in (qt.sigmax(), qt.sigmaz()))
H = sum(X[i] * X[i - 1] for i in range(5)) + 0.5 * sum(Z)
matrix = H.to_qobj().full().real
levels = np.linalg.eigvalsh(matrix)


def exact_energy(beta):
    return np.average(levels, weights=np.exp(-beta * levels))


# %% [markdown]
# ## One error bar
#
# A sampled value is a `float` with `.stderr`. It prints only the digits that the error supports.
# Arithmetic on it gives a plain number; `ThermalResult.derive` propagates errors.

# %%
SAMPLED = {"method": "worldline", "chains": 4}  # So small a model would otherwise go to Lanczos.
result = pmr.thermal_solve(H, 1, target_tol=0.01, seeds=0, **SAMPLED)
print(result.energy, "is", float(result.energy), "with stderr", result.energy.stderr)
print(f"exact: {exact_energy(1):.4f}")
for key in ("end_condition", "sweeps", "autocorrelation time", "R-hat"):
    print(f"{key}: {result.stats[key]}")

# %% [markdown]
# An R-hat close to 1 says that the independent chains agree; `result.plot_convergence()` shows
# them. Halving an error bar takes four times as long.
#
# ## Many error bars
#
# One value in three should miss the exact answer by more than its error bar, and one in twenty by
# more than two. Repeating the run with other seeds shows whether they do.

# %%
repeats = [pmr.thermal_expect(H, H, 1, target_tol=0.1, seeds=s, **SAMPLED) for s in range(1, 41)]
deviations = np.array([(value - exact_energy(1)) / value.stderr for value in repeats])
rms = np.sqrt(np.mean(deviations**2))
print(f"within one error bar: {np.mean(abs(deviations) < 1):.0%}; rms deviation: {rms:.2f}")

# %% [markdown]
# ## The sign problem
#
# The sampler sums over closed walks between basis states. Flipping each of the five bonds once
# closes a walk with a negative weight, and `sign_problem` finds it without sampling.

# %%
print(pmr.sign_problem(H))

# %% [markdown]
# Positive and negative walks cancel. The average sign, which is what is left of them, falls
# exponentially with $\beta$, and the time for a given error grows as $1/\text{sign}^2$. Here the
# exact sign is $Z/Z'$, where $Z'$ has every off-diagonal element of $H$ made negative.
# `basis="given"` holds off the cure, which comes below.

# %%
betas = [0.5, 1, 1.5, 2, 2.5]
signed = pmr.thermal_solve(H, betas, basis="given", target_tol=0.1, seeds=41, **SAMPLED)
print(signed)

sign_free_levels = np.linalg.eigvalsh(np.where(np.eye(32), matrix, -abs(matrix)))


def exact_sign(beta):
    return np.exp(-beta * levels).sum() / np.exp(-beta * sign_free_levels).sum()


# %% [markdown]
# At $\beta = 10$ the sign is lost in the noise. The solver still returns, and warns that its
# numbers mean nothing. In a batch job, `warnings.simplefilter("error", pmr.SignProblemWarning)`
# turns that into an exception.

# %%
with warnings.catch_warnings(record=True, action="always") as caught:
    hopeless = pmr.thermal_solve(H, 10, basis="given", seeds=42, **SAMPLED)
print(f"exact sign: {exact_sign(10):.1e}")
print(caught[0].message)

# %% [markdown]
# ## A cure
#
# The sign depends on the basis. Swapping $\sigma^x$ and $\sigma^z$ on each site makes the
# frustrated couplings diagonal, where they cost no sign, and leaves the spectrum as it was. By
# default the solvers look for such a basis themselves. Most sign problems have none.

# %%
print(pmr.sign_problem(H, basis="auto"))
cured = pmr.thermal_solve(H, [*betas, 10], target_tol=0.005, seeds=43, **SAMPLED)
print(f"energy at beta = 10: {cured.energy[-1]}, exact {exact_energy(10):.4f}")

# %% [markdown]
# ## Plot and check

# %%
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
grid = np.linspace(-3.5, 3.5, 100)
left.hist(deviations, np.arange(-3.5, 4), density=True, label=f"{len(repeats)} seeds")
left.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k", label="normal")
left.set(xlabel="(value − exact) / stderr", ylabel="density")
left.legend()

grid = np.linspace(0, 2.7, 50)
right.plot(grid, [exact_sign(beta) for beta in grid], color="0.6", label="exact")
right.errorbar(betas, signed.sign, signed.sign.stderr, fmt="o", ms=4, label="given basis")
right.plot(betas, cured.sign[:-1], "s", ms=4, label="chosen basis")
right.set(yscale="log", xlabel="β", ylabel="average sign")
right.legend()
plt.show()

# %%
# The rms of 40 normal numbers is 1 ± 0.11.
assert abs(rms - 1) < 4 * 0.11
assert caught[0].category is pmr.SignProblemWarning
assert np.all(abs(signed.sign - [exact_sign(beta) for beta in betas]) < 4 * signed.sign.stderr)
assert np.all(signed.sign.stderr < 0.1 * signed.sign)
assert abs(cured.energy[-1] - exact_energy(10)) < 4 * cured.energy[-1].stderr
assert cured.energy[-1].stderr <= 0.005
