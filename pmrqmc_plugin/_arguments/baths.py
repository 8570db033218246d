"""The ``baths`` setting: from the user's pairs to their modes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pmrqmc_adapters import Operator, as_operator, is_operator
from pmrqmc_adapters.environments import (
    as_environment,
    check_environment,
    confined,
    coupling_of,
    density_of,
    is_fermionic,
)
from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.form.compare import is_hermitian
from pmrqmc_core.problem.baths.continuum import Spectrum, discretised
from pmrqmc_core.problem.baths.leads import Lead, discretised_lead
from pmrqmc_core.problem.problem import Operand


class GivenBath(NamedTuple):
    environment: Any
    """The user's, or the `Spectrum` or `Lead` that an earlier run made of it."""
    coupling: Operator


def read_baths(pairs: Sequence[Any]) -> list[GivenBath]:
    if len(pairs) == 2 and not isinstance(pairs[0], tuple | list) and _has_operator(pairs):
        pairs = [pairs]
    pairs = [x if (q := coupling_of(x)) is None else (x, q) for x in pairs]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise TypeError(
            "baths must be a list of Bath objects or of (environment, operator) pairs, such as "
            "[(qutip.DrudeLorentzEnvironment(T, lam, gamma), qutip.sigmaz())]."
        )
    baths = []
    for k, (environment, coupling) in enumerate(pairs):
        if not isinstance(environment, Spectrum | Lead):
            environment = as_environment(environment)
            check_environment(environment, f"the environment in baths[{k}]")
        baths.append(GivenBath(environment, as_operator(coupling, f"the operator in baths[{k}]")))
    return baths


def _has_operator(pair: Sequence[Any]) -> bool:
    return any(map(is_operator, pair))


def with_spectra(
    baths: Sequence[GivenBath], couplings: Sequence[Operand], betas: Reals
) -> tuple[tuple[Operand, Spectrum | Lead], ...]:
    """Integrate each distinct spectral density once."""
    spectra: dict[int, Spectrum | Lead] = {}
    found = []
    for k, ((environment, _), coupling) in enumerate(zip(baths, couplings, strict=True)):
        lead = isinstance(environment, Lead) or is_fermionic(environment)
        if not lead and not is_hermitian(coupling.form):
            raise ValueError(
                f"the operator in baths[{k}] is not Hermitian. A bath couples as Q (b + b†), so "
                "pass a Hermitian Q, such as Q + Q.dag()."
            )
        if id(environment) not in spectra:
            try:
                spectra[id(environment)] = _spectrum(environment, betas.ravel())
            except ValueError as error:
                raise ValueError(f"the spectral density of baths[{k}] {error}") from error.__cause__
        found.append((coupling, spectra[id(environment)]))
    if len({x.potential for x in spectra.values() if isinstance(x, Lead)}) > 1:
        raise ValueError(
            "the fermionic baths have different chemical potentials, so a current flows and there "
            "is no thermal state. Give them one mu."
        )
    return tuple(found)


def _spectrum(environment: Any, betas: Reals) -> Spectrum | Lead:
    """A function that makes no sense at high frequencies ends at its ``wMax``, if it has one."""
    if isinstance(environment, Spectrum | Lead):
        return environment
    density = density_of(environment)
    if is_fermionic(environment):
        return discretised_lead(density, float(environment.mu), betas)
    try:
        return discretised(density, betas)
    except ValueError:
        if not getattr(environment, "wMax", None):
            raise
    return discretised(confined(density, 0.0, environment.wMax), betas)
