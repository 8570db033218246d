"""Which parts of the observables the two ends of a directed worm can measure."""

from pmrqmc_core.backends.pmr.planning.plan import Plan
from pmrqmc_core.form.form import Permutation

from .structure import Structure


def measurable(plan: Plan, structure: Structure, parts: list[int]) -> tuple[list[int], list[int]]:
    """Return the entries of ``Plan.parts`` that the worm takes, and those that it leaves."""
    tails = [op for op in parts if op >= plan.first_tail]
    taken = [op for op in parts if op < plan.first_tail and _is_pair(plan.parts[op], structure)]
    if not tails or not _is_green_function(plan, structure):
        return taken, sorted(set(parts).difference(taken))
    # Hops change the parity of two sites at once, so no diagonal part pairs with a head.
    taken += [op for op in tails if plan.parts[op].shifts]
    return taken, sorted(set(parts).difference(taken, tails))


def _is_pair(part: Permutation, structure: Structure) -> bool:
    """Whether the two ends of a worm reach all configurations that the part needs."""
    if len(part.shifts) != 2 or not structure.regular:
        return False
    return all(_covered(part, site, shift, structure) for site, shift in part.shifts)


def _is_green_function(plan: Plan, structure: Structure) -> bool:
    """Whether each off-diagonal part of a and b is one end of a worm."""
    parts = [part for operator in plan.problem.operands for part in operator.permutations]
    if any(len(part.shifts) != 1 for part in parts) or not structure.regular:
        return False
    charges = plan.sector.charges if plan.sector else ()
    if any(len(term.sites) > 1 for charge in charges for term in charge.diagonal):
        return False
    return all(_covered(part, *part.shifts[0], structure) for part in parts)


def _covered(part: Permutation, site: int, shift: int, structure: Structure) -> bool:
    if shift not in structure.weights[site]:
        return False
    weight = structure.weights[site][shift]
    return weight is None or not any(
        block.table.compress(weight == 0, block.sites.index(site)).any()
        for term in part.terms
        for block in term.blocks
        if site in block.sites
    )
