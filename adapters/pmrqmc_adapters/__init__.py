"""Private to pmrqmc_plugin: operators from QuTiP, OpenFermion and text files."""

from pmrqmc_adapters import layer
from pmrqmc_adapters.factored import Arguments, Factored, is_diagonal
from pmrqmc_adapters.lowering import Space
from pmrqmc_adapters.motion import bracket, fermion_parity, spreading
from pmrqmc_adapters.operator import (
    Operator,
    as_operator,
    factored_of,
    from_sum,
    function_of,
    is_operator,
    local,
    term_count,
    to_terms,
)
from pmrqmc_adapters.regions import read_region
from pmrqmc_adapters.sums import Sum
from pmrqmc_adapters.text import read_hamiltonian
from pmrqmc_adapters.to_qutip import form_to_qobj

__all__ = [
    "Arguments",
    "Factored",
    "Operator",
    "Space",
    "Sum",
    "as_operator",
    "bracket",
    "factored_of",
    "fermion_parity",
    "form_to_qobj",
    "from_sum",
    "function_of",
    "is_diagonal",
    "is_operator",
    "local",
    "read_hamiltonian",
    "read_region",
    "spreading",
    "term_count",
    "to_terms",
]

layer.install()
