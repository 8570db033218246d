"""The variance of an observable whose square the first run could not measure."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pmrqmc_adapters import Operator, factored_of
from pmrqmc_plugin._solvers.call import Call
from pmrqmc_plugin._solvers.response import thermal_correlation
from pmrqmc_plugin._values import sampled


class FurtherRun(NamedTuple):
    """All that another run needs. It can be pickled, so it holds no executor."""

    hamiltonian: Operator
    observables: Mapping[int, Operator]
    keywords: dict[str, Any]
    expect: Callable[..., Any]

    @classmethod
    def of(
        cls,
        call: Call,
        observables: Mapping[int, Operator],
        given: Mapping[str, Any],
        expect: Callable[..., Any],
    ) -> "FurtherRun":
        settings = call.settings
        keywords = {name: getattr(settings, name) for name in ("tempering", "cutoff", "sector")}
        keywords |= {name: given.get(name) for name in ("timeout", "num_cpus", "progress_bar")}
        baths = zip(call.problem.baths, settings.baths, strict=True)
        keywords["baths"] = [(spectrum, bath.coupling) for (_, spectrum), bath in baths]
        return cls(call.hamiltonian, observables, keywords, expect)

    def variance(self, k: int, betas: Any, means: Any, stats: Mapping[str, Any]) -> Any:
        """Sample ⟨B†(0) B⟩ for B = A − ⟨A⟩, in which the error of ⟨A⟩ enters only as its square."""
        keywords = self.keywords | {"seeds": stats["seeds"], "chains": stats["chains"]}
        if keywords["timeout"]:
            keywords["timeout"] /= np.size(betas)
        found = []
        for beta, mean in zip(np.ravel(betas).tolist(), np.ravel(means).tolist(), strict=True):
            b = self.observables[k] - mean
            if factored_of(b).products:
                found.append(self.expect(b.dag() * b, self.hamiltonian, beta, **keywords))
            else:
                found.append(thermal_correlation(b.dag(), b, self.hamiltonian, beta, 0, **keywords))
        values = np.reshape([x.real for x in found], np.shape(betas))
        errors = np.reshape([x.stderr for x in found], np.shape(betas))
        return sampled(values, np.hypot(errors, means.stderr**2))
