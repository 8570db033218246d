"""Private to pmrqmc_plugin: operators from QuTiP, OpenFermion and text files."""

from pmrqmc_adapters import layer
from pmrqmc_adapters.lowering import Space
from pmrqmc_adapters.operator import Operator, as_operator, is_operator, local, term_count, to_terms
from pmrqmc_adapters.regions import read_region
from pmrqmc_adapters.text import read_hamiltonian
from pmrqmc_adapters.to_qutip import form_to_qobj

__all__ = [
    "Operator",
    "Space",
    "as_operator",
    "form_to_qobj",
    "is_operator",
    "local",
    "read_hamiltonian",
    "read_region",
    "term_count",
    "to_terms",
]

layer.install()
