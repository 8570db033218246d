# %% [markdown]
# # The Haldane chain's energy, gap and spectrum, and the Mott gap
#
# With `beta=math.inf` the solvers choose β themselves, and count what it leaves in the error bar.

# %%
import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
import openfermion as of
import qutip as qt

import pmrqmc_plugin as pmr

L, settings = 32, {"seeds": 1, "chains": 4}
S = [[pmr.local(m, i) for m in qt.jmat(1)] for i in range(L)]
H = sum(S[i][a] * S[i - 1][a] for i in range(L) for a in range(3))
energy = pmr.thermal_expect(H, H, math.inf, **settings) / L


def wave(k):
    return sum(math.cos(k * i) * S[i][2] for i in range(L)) / math.sqrt(L)


gap = pmr.excitation_gap(wave(math.pi), H, **settings)
print("energy per site", energy, "and gap", gap)

# %% [markdown]
# ## What imaginary time can resolve
#
# A sampler measures G(τ), from which many different spectra follow. `.lower` and `.upper` enclose
# every positive spectrum that agrees with the data, after smoothing by `width`. The estimate
# between them is one such spectrum. No feature of it is real unless the bounds have it too.
#
# The bounds are narrow for a peak whose frequency is a few widths at most, and open quickly beyond.
# Lines that are closer than about half their frequency cannot be told apart, however long the run.

# %%
momenta, frequencies = np.pi * np.arange(10, 17) / 16, np.linspace(0, 3.6, 13)
spectrum = pmr.thermal_spectrum([wave(k) for k in momenta], H, 16, frequencies, 0.4, **settings)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.pcolormesh(momenta / np.pi, frequencies, (spectrum / spectrum.max(axis=1, keepdims=True)).T)
left.set(xlabel="k / π", ylabel="ω", title="S(k, ω), scaled at each k")
spectrum[-1].plot(ax=right)
right.set(title="k = π, with its bounds")
plt.show()

# %% [markdown]
# ## The Mott gap
#
# At half filling, the cheapest electron to add lies on the Fermi surface, as at (π, 0). A default
# run of determinants is short, so it may warn that its error is rough. Pass `timeout` for more.

# %%
hubbard = of.fermi_hubbard(4, 4, 1, 4, 2)
add = sum(
    (-1) ** (site % 4) * pmr.Operator(of.FermionOperator(f"{2 * site}^")) for site in range(16)
)
with warnings.catch_warnings(record=True, action="always") as doubts:
    print("one-particle gap", pmr.excitation_gap(add / 4, hubbard, timeout=15, **settings))
print(*(doubt.message for doubt in doubts), sep="\n")

# %% [markdown]
# The infinite chain has −1.401484 (White and Huse) and 0.41048 (Todo and Kato, Phys. Rev. Lett. 87,
# 047203). A ring of 32 differs from it by less than these errors.

# %%
assert abs(energy + 1.401484) < 4 * energy.stderr < 0.005
assert abs(gap - 0.41048) < 4 * gap.stderr < 0.2
