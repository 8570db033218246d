"""A problem in another basis."""

from dataclasses import replace

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.form.form import Form


def in_basis(problem: FormProblem, basis: Basis, h: Form | None = None) -> FormProblem:
    """``h`` is H in that basis, if it is known. An observable that is H itself stays so."""
    if not basis:
        return problem
    h = h or basis.apply(problem.hamiltonian)
    observables = tuple(
        h if x is problem.hamiltonian else basis.apply(x) if isinstance(x, Form) else x
        for x in problem.observables
    )
    sector = tuple((basis.apply(charge), value) for charge, value in problem.sector)
    outside = tuple(e._replace(coupling=basis.apply(e.coupling)) for e in problem.environments)
    return replace(
        problem, hamiltonian=h, observables=observables, sector=sector, environments=outside
    )
