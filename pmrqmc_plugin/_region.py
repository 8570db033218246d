"""Prepare a run that asks about a region: its sites, and a rewriting that keeps them."""

from dataclasses import replace
from typing import Any, NamedTuple

from pmrqmc_adapters import as_operator, is_operator, read_region
from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.backends.pmr.rewriting.regions import Cover, cover_of
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.running.clock import Clock
from pmrqmc_plugin._arguments.problem import Model, make_model
from pmrqmc_plugin._arguments.settings import Settings, is_sequence
from pmrqmc_plugin._preparing import Prepared, prepare
from pmrqmc_plugin._sampling import Call, identify


class Region(NamedTuple):
    call: Call
    prepared: Prepared
    """For H alone."""
    cover: Cover
    sites: list[int]
    """Among the given sites, without those that have one state."""
    given: tuple[int, ...]
    """The dimensions of all given sites."""
    dims: list[int]
    """Those of the region as the user named it, or 0 for a mode."""
    fermions: int


def prepare_region(
    region: Any, H: Any, betas: Reals, settings: Settings, clock: Clock, *, whole: bool
) -> Region:
    """If the region must stay ``whole``, none of its sites is joined to one outside it."""
    single = is_operator(region) or isinstance(region, int | str)
    if not (single or is_sequence(region) or isinstance(region, set)):
        raise TypeError(
            f"region must be a sequence of site labels or operators, not {type(region).__name__}."
        )
    hamiltonian, flat = as_operator(H, "H"), betas.ravel().tolist()
    others = [charge for charge, _ in settings.sector] + [q for _, q in settings.baths]
    named, operators = read_region([region] if single else region, [hamiltonian, *others])
    problem, names = make_model(hamiltonian, operators, betas, settings)
    sites = [k for k, name in enumerate(names) if name in named]
    model = Model(replace(problem, observables=(), explicit=tuple(sites)), names)
    quantity = f"{'Rényi entropy' if whole else 'reduced state'} of {sites}"
    call = identify(model.problem, flat, settings, clock, quantity)
    fermions = sum(name.startswith("fermion") for name in names)
    prepared = prepare(model, flat, settings, call.checkpoint, with_variances=False)
    if _spoils(prepared.rewriting.basis, sites, fermions, whole):
        given = replace(settings, basis="given")
        prepared = prepare(model, flat, given, call.checkpoint, with_variances=False)
    rewriting = prepared.rewriting
    cover = cover_of(sites, len(names), rewriting.basis, rewriting.modes or ())
    dims = [dim or (settings.cutoff == 1) for dim in named.values()]
    return Region(call, prepared, cover, sites, problem.hamiltonian.dims, dims, fermions)


def _spoils(basis: Basis, sites: list[int], fermions: int, whole: bool) -> bool:
    """The strings of the region's fermions need all fermions as they were given."""
    inside = set(sites)
    if min(sites, default=fermions) < fermions > min(basis.groups, default=fermions):
        return True
    return whole and any(0 < len(inside.intersection(g)) < len(g) for g in basis.unitaries)
