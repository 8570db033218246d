"""Thermal averages by permutation matrix representation quantum Monte Carlo.

>>> import qutip, pmrqmc_plugin as pmr
>>> z = pmr.thermal_expect(qutip.sigmaz(), qutip.sigmaz() + qutip.sigmax(), beta=1, seeds=1)
>>> abs(z + 0.62818) < 4 * z.stderr
True
"""

from importlib.metadata import version as _version

from pmrqmc_adapters import Operator, function_of, local, read_hamiltonian
from pmrqmc_plugin._inspect import sign_problem, to_pmr
from pmrqmc_plugin._lattices import lattice
from pmrqmc_plugin._messages.warnings import ConvergenceWarning, SignProblemWarning
from pmrqmc_plugin._results.result import ThermalResult, load
from pmrqmc_plugin._solvers.averages import thermal_expect, thermal_solve
from pmrqmc_plugin._solvers.correlations import structure_factor, thermal_correlation_matrix
from pmrqmc_plugin._solvers.free_energy import thermal_entropy, thermal_free_energy
from pmrqmc_plugin._solvers.regions import thermal_ptrace, thermal_renyi_entropy
from pmrqmc_plugin._solvers.response import (
    fidelity_susceptibility,
    thermal_correlation,
    thermal_susceptibility,
)
from pmrqmc_plugin._solvers.snapshots import thermal_snapshots
from pmrqmc_plugin._solvers.stiffness import thermal_stiffness
from pmrqmc_plugin._studies.density import chemical_potential
from pmrqmc_plugin._studies.gap import excitation_gap
from pmrqmc_plugin._studies.scan import thermal_scan
from pmrqmc_plugin._studies.spectrum import thermal_spectrum

__version__ = _version("pmrqmc_plugin")
__all__ = [
    "ConvergenceWarning",
    "Operator",
    "SignProblemWarning",
    "ThermalResult",
    "chemical_potential",
    "excitation_gap",
    "fidelity_susceptibility",
    "function_of",
    "lattice",
    "load",
    "local",
    "read_hamiltonian",
    "sign_problem",
    "structure_factor",
    "thermal_correlation",
    "thermal_correlation_matrix",
    "thermal_entropy",
    "thermal_expect",
    "thermal_free_energy",
    "thermal_ptrace",
    "thermal_renyi_entropy",
    "thermal_scan",
    "thermal_snapshots",
    "thermal_solve",
    "thermal_spectrum",
    "thermal_stiffness",
    "thermal_susceptibility",
    "to_pmr",
]
