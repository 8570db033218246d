"""The variance of an observable whose square the first run could not measure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_adapters import Operator
from pmrqmc_core.backends.pmr.planning.problem import Environment
from pmrqmc_core.problem.baths.continuum import Spectrum
from pmrqmc_plugin._arguments.settings import Settings
from pmrqmc_plugin._solvers.response import thermal_correlation
from pmrqmc_plugin._values import sampled


class FurtherRun(NamedTuple):
    """All that another run needs. It can be pickled, so it holds no executor or function."""

    hamiltonian: Operator
    observables: Mapping[int, Operator]
    keywords: dict[str, Any]

    @classmethod
    def of(
        cls,
        hamiltonian: Operator,
        observables: Mapping[int, Operator],
        settings: Settings,
        environments: Sequence[Environment],
    ) -> "FurtherRun":
        kept = ("timeout", "tempering", "cutoff", "sector", "num_cpus", "progress_bar")
        keywords = {name: getattr(settings, name) for name in kept}
        keywords["baths"] = [
            (Spectrum(found.frequencies, found.strengths), given.coupling)
            for found, given in zip(environments, settings.baths, strict=True)
        ]
        return cls(hamiltonian, observables, keywords)

    def variance(self, k: int, betas: Any, means: Any, stats: Mapping[str, Any]) -> Any:
        """Sample ⟨B†(0) B⟩ for B = A − ⟨A⟩, in which the error of ⟨A⟩ enters only as its square."""
        keywords = self.keywords | {"seeds": stats["seeds"], "chains": stats["chains"]}
        if keywords["timeout"]:
            keywords["timeout"] /= np.size(betas)
        found = []
        for beta, mean in zip(np.ravel(betas).tolist(), np.ravel(means).tolist(), strict=True):
            b = self.observables[k] - mean
            found.append(thermal_correlation(b.dag(), b, self.hamiltonian, beta, 0, **keywords))
        values = np.reshape([x.real for x in found], np.shape(betas))
        errors = np.reshape([x.stderr for x in found], np.shape(betas))
        return sampled(values, np.hypot(errors, means.stderr**2))
