"""The analysis of one job: every value, and each reason not to trust it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmrqmc_core.compiled.jit import Longs, Reals
from pmrqmc_core.statistics.doubts import LOST_SIGN, TO_TRUST, Doubt, Standard, shortfalls
from pmrqmc_core.statistics.jackknife import Estimates, Flags, Formulas, estimate
from pmrqmc_core.statistics.known import AVERAGE_SIGN, MEAN_ENERGY, THERMODYNAMICS, Known
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.statistics.warmup import without_transient

Check = Callable[["Report", Standard], dict[Doubt, Flags]]


class Request(NamedTuple):
    """What to estimate from the bins of one job."""

    known: Known
    formulas: Formulas
    with_energy: bool = False
    """The caller sees the energy too. Otherwise it serves only to check the chains."""
    refine: Callable[["Report"], "Report"] = lambda report: report
    """The quantity's last word on a report, after the sampler's."""

    def is_exact(self) -> bool:
        """Whether all that the caller will see is known without sampling."""
        energy = not self.with_energy or bool(self.known.thermodynamics().exact.all())
        return energy and bool(self.formulas.exact.all())


class Report(NamedTuple):
    """``estimates`` holds the sign, the energy, the specific heat, and then what was requested."""

    request: Request
    series: Series
    estimates: Estimates
    shown: Flags
    """The estimates that the caller sees."""
    incomplete: Flags
    """Those that lack a contribution, by the sampler's account. One of its checks names them."""
    bounded: Flags
    """Those whose errors allow for states that were never seen."""
    checks: tuple[Check, ...] = ()
    """The sampler's own tests."""

    @property
    def requested(self) -> Estimates:
        return self.estimates.part(slice(THERMODYNAMICS, None))

    @property
    def watched(self) -> Flags:
        """The estimates on which the chains must agree."""
        return np.asarray(self.shown | (np.arange(len(self.shown)) == MEAN_ENERGY))

    def widened(self, by: Reals) -> "Report":
        """Add to each error in quadrature."""
        found = self.estimates
        return self._replace(estimates=found._replace(stderr=np.hypot(found.stderr, by)))

    def checked(self, check: Check) -> "Report":
        return self._replace(checks=(*self.checks, check))

    def doubts(self, standard: Standard = TO_TRUST) -> dict[Doubt, Longs]:
        """Return the estimates that fall short, by cause."""
        found = self.estimates
        if self.request.is_exact() or not found.stderr[self.shown].any():
            return {}
        sign = found.value[AVERAGE_SIGN].real / max(found.stderr[AVERAGE_SIGN], 1e-300)
        # Under a sign that may be 0 every ratio is wild, and the other tests would only echo that.
        if found.events[AVERAGE_SIGN] > 0 and not sign >= standard.sign_sigmas:
            return {LOST_SIGN: np.array([AVERAGE_SIGN])}
        unexplained = self.shown & ~self.incomplete & ~self.bounded
        flags = {
            doubt: failed & (unexplained if doubt.scarce else self.watched)
            for doubt, failed in shortfalls(found, standard).items()
        }
        for check in self.checks:
            flags |= check(self, standard)
        return {doubt: np.flatnonzero(flag) for doubt, flag in flags.items() if flag.any()}

    def excess(self, atol: float, rtol: float) -> Reals:
        """Return each error over its tolerance. That binds the energy if nothing was requested."""
        found, ratio = self.estimates, np.zeros(len(self.shown))
        bound = np.arange(len(ratio)) >= THERMODYNAMICS
        bound[MEAN_ENERGY] = self.shown[MEAN_ENERGY] and not bound.any()
        with np.errstate(all="ignore"):
            allowed = atol + rtol * np.abs(found.value)
            np.divide(found.stderr, allowed, out=ratio, where=bound & (found.stderr > 0))
        return np.where(np.isnan(ratio), np.inf, ratio)


def analyse(series: Series, request: Request) -> Report:
    """Return what the bins alone say."""
    series = without_transient(series)
    parts = (estimate(series, each) for each in (request.known.thermodynamics(), request.formulas))
    found = Estimates._make(map(np.concatenate, zip(*parts, strict=True)))
    shown = np.arange(len(found.value)) >= THERMODYNAMICS
    shown[MEAN_ENERGY] = request.with_energy
    return Report(request, series, found, shown, np.zeros_like(shown), np.zeros_like(shown))
