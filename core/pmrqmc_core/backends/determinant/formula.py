"""The values of a question about free fermions, laid out as a sampler's would be."""

import numpy as np

from pmrqmc_core.backends.determinant.baths import ACCURACY
from pmrqmc_core.backends.determinant.free import FreeState
from pmrqmc_core.backends.determinant.translation import Translated
from pmrqmc_core.problem.measurements import Measurement, Potential, Response, Twist
from pmrqmc_core.running.exact import Formula
from pmrqmc_core.statistics.known import Known


def exact_values(
    name: str, asked: Translated, measurement: Measurement, state: FreeState
) -> Formula:
    """The variances of diagonal operators follow the values, as hidden ones."""
    reader, beta = asked.reader, state.beta
    (energy, variance, blur), rounding = state.energy_and_variance(), state.rounding
    size = abs(energy) + float(np.abs(asked.flavours.bands[0]).sum())
    if own := asked.energy:
        energy, size = (own.offsets + state.read(own)[0])[0].real, own.magnitudes[0]
        rounding += ACCURACY
    if isinstance(measurement, Potential):
        entropy = state.log_partition + beta * energy
        offsets = np.array([entropy if measurement.entropy else -state.log_partition / beta]) + 0j
        sizes = np.array([beta * size + abs(entropy) + 1]) / (1 if measurement.entropy else beta)
    else:
        values, squares = state.read(reader)
        variances = np.maximum(squares - np.abs(values[reader.squared]) ** 2, 0)
        values += asked.powers @ [energy, energy**2 + variance]
        offsets = np.concatenate([reader.offsets + values, variances])
        sizes = np.maximum(reader.magnitudes, np.abs(values)) + asked.powers @ [size, size**2]
        sizes = np.append(sizes, sizes[reader.squared] ** 2)
    if isinstance(measurement, Response):  # The formula of a correlation adds ⟨a⟩⟨b⟩ again.
        span = {"correlation": 1.0, "susceptibility": beta, "fidelity": beta**2 / 8}[
            measurement.kind
        ]
        offsets[2:] -= span * values[0] * values[1]
        sizes = span * sizes[2:]
    if isinstance(measurement, Twist):
        offsets = (offsets.real + offsets.imag**2) / (beta or 1) + 0j
    exact, heat = np.ones(len(offsets), np.bool_), beta**2 * variance
    known = Known(beta, offsets, exact, 0 * offsets.real, energy, True, state.bandwidth, True, heat)
    errors = [rounding * size, max(rounding * heat, beta**2 * blur)]
    return Formula(name, known, np.concatenate([errors, rounding * sizes]))
