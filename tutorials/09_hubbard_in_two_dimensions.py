# %% [markdown]
# # Moments, antiferromagnetism and pairing in the 2D Hubbard model
#
# Worldlines have a sign problem here. The solvers see that, and sample determinants instead.

# %%
import matplotlib.pyplot as plt
import numpy as np
import openfermion as of

import pmrqmc_plugin as pmr

L, U, betas = 4, 4.0, [0.5, 1, 2, 4]
repulsive = of.fermi_hubbard(L, L, 1, U, U / 2)  # half filled
print(pmr.sign_problem(repulsive, method="auto"))

c = [pmr.Operator(of.FermionOperator(f"{k}")) for k in range(2 * L * L)]
up, down = c[::2], c[1::2]
spins = [a.dag() * a - b.dag() * b for a, b in zip(up, down, strict=True)]
positions = [(k % L, k // L) for k in range(L * L)]
settings = {"seeds": 1, "chains": 4}

# %% [markdown]
# ## Moments form first, and order later
#
# The local moment is 1/2 for free electrons, and 1 if no site is doubly occupied. The structure
# factor at (π, π) keeps growing after the moment has saturated.

# %%
moment = pmr.thermal_expect(spins[0] ** 2, repulsive, betas, target_tol=0.005, **settings)
path = np.pi * np.array([(0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 0.5)])
magnetic = pmr.structure_factor(spins, positions, path, repulsive, 4, target_tol=0.1, **settings)

# %% [markdown]
# ## Pairing
#
# An attraction has no sign problem at any filling. At half filling, exchanging the particles and
# holes of one spin turns it into the repulsion, and the uniform pair field into the staggered spin.
# So the pair structure factor at k = 0 is half the antiferromagnetic peak.

# %%
pairs = [a * b for a, b in zip(up, down, strict=True)]
pairing = {}
for shift in (0.0, -1.0):
    attractive = of.fermi_hubbard(L, L, 1, -U, -U / 2 + shift)
    pairing[shift] = pmr.structure_factor(
        pairs, positions, path, attractive, 4, target_tol=0.05, **settings
    )

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.errorbar(betas, moment, moment.stderr, fmt="o-")
left.set(xlabel="β", ylabel="local moment")
right.errorbar(range(len(path)), magnetic, magnetic.stderr, fmt="o-", label="spins, U = 4")
for shift, found in pairing.items():
    right.errorbar(
        range(len(path)), found, found.stderr, fmt="s-", label=f"pairs, U = −4, μ = {shift:g}"
    )
right.set_xticks([0, 2, 4], ["(0, 0)", "(π, 0)", "(π, π)"])
right.set(ylabel="structure factor at β = 4")
right.legend()
plt.show()

# %%
peak, uniform = magnetic[4], pairing[0.0][0]
print(peak, uniform)
assert abs(peak - 2 * uniform) < 4 * np.hypot(peak.stderr, 2 * uniform.stderr)
