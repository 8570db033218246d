"""A spectrum with its bounds."""

from typing import Any

import numpy as np

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_plugin._values import ValueArray, sampled


class SpectrumArray(ValueArray):
    """A best estimate between ``lower`` and ``upper``. One operator's row keeps all three."""

    lower: Reals
    upper: Reals
    frequencies: Reals

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        if np.ndim(item) and hasattr(item, "stderr") and hasattr(self, "lower"):
            frequencies = np.broadcast_to(self.frequencies, self.shape)[index]
            frequencies = frequencies.reshape(-1, item.shape[-1])[0]
            return as_spectrum(np.asarray(item), self.lower[index], self.upper[index], frequencies)
        return item

    def __reduce_ex__(self, protocol: Any, /) -> tuple[Any, ...]:
        if not hasattr(self, "lower"):
            return super().__reduce_ex__(protocol)
        return as_spectrum, (np.asarray(self), self.lower, self.upper, self.frequencies)

    def plot(self, *, ax: Any = None) -> tuple[Any, Any]:
        """Draw each estimate in the band of its bounds, and return Matplotlib's ``(fig, ax)``."""
        from matplotlib import pyplot

        ax, frequencies = ax or pyplot.figure().add_subplot(), np.ravel(self.frequencies)
        rows = (
            np.reshape(np.asarray(x), (-1, len(frequencies)))
            for x in (self, self.lower, self.upper)
        )
        for estimate, lower, upper in zip(*rows, strict=True):
            (line,) = ax.plot(frequencies, estimate)
            ax.fill_between(frequencies, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
        ax.set(xlabel="ω", ylabel="S(ω)")
        return ax.figure, ax


def as_spectrum(estimate: Reals, lower: Reals, upper: Reals, frequencies: Reals) -> SpectrumArray:
    plain = sampled(np.atleast_1d(estimate), np.atleast_1d(upper - lower) / 6)
    spectrum: SpectrumArray = plain.view(SpectrumArray)
    spectrum._sampled, spectrum.frequencies = plain._sampled, frequencies
    spectrum.lower, spectrum.upper = np.atleast_1d(lower), np.atleast_1d(upper)
    return spectrum
