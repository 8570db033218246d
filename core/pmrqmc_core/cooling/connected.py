"""Leave out the parts of a system that nothing joins to the operators that are measured."""

from collections.abc import Sequence
from dataclasses import replace

from pmrqmc_core.form.states import connected_sites
from pmrqmc_core.form.terms import Product, Terms
from pmrqmc_core.problem.problem import Observable, Operand, Problem


class ConnectedPart:
    """The thermal state is a product over the parts, so the others change no average."""

    def __init__(self, problem: Problem, operators: Sequence[Observable] | None) -> None:
        """Without ``operators``, all of the system is kept."""
        self.problem, self._index = problem, _kept_sites(problem, operators)
        self._operands: dict[Operand, Operand] = {}
        if self._index is not None:
            self.problem = replace(
                problem,
                hamiltonian=self._operand(problem.hamiltonian),
                sites=tuple(problem.sites[site] for site in self._index),
                sector=tuple((self._operand(charge), value) for charge, value in problem.sector),
            )

    def operators(self, given: Sequence[Observable]) -> tuple[Observable, ...]:
        """Write some operators on the sites that are kept."""
        return tuple(self._operand(x) if isinstance(x, Operand) else x for x in given)

    def _operand(self, given: Operand) -> Operand:
        if (index := self._index) is None:
            return given
        if given not in self._operands:
            dims, products, fermions = given.terms
            own = [
                Product(x.coefficient, tuple((index[site], bands) for site, bands in x.factors))
                for x in products
                if all(site in index for site, _ in x.factors)
            ]
            modes = sum(site < fermions for site in index)
            self._operands[given] = Operand(Terms(tuple(dims[site] for site in index), own, modes))
        return self._operands[given]


def _kept_sites(problem: Problem, operators: Sequence[Observable] | None) -> dict[int, int] | None:
    """Return the new number of each site that is kept, or None if all are."""
    operands = [x for x in operators or () if isinstance(x, Operand)]
    if operators is None or len(operands) < len(operators) or problem.baths:
        return None
    operands += [charge for charge, _ in problem.sector]
    products = problem.hamiltonian.terms.products
    named = [site for x in operands for each in x.terms.products for site, _ in each.factors]
    if not named:
        return None
    groups = [named, *([site for site, _ in each.factors] for each in products)]
    kept = next(x for x in connected_sites(groups, len(problem.dims)) if named[0] in x)
    return {site: k for k, site in enumerate(kept)} if len(kept) < len(problem.dims) else None
