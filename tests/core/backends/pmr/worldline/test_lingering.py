"""The worth of one visit to a wound start."""

import numpy as np
import pytest

from pmrqmc_core.backends.pmr.sampling.state import State, Trail
from pmrqmc_core.backends.pmr.worldline.lingering import after_stage, largest_visit
from pmrqmc_core.running.sampler import Warmup
from pmrqmc_core.statistics.columns import ENERGY, FIRST_VALUE, SIGN
from pmrqmc_core.statistics.series import Series


def stage(energies, sweeps, sign=1.0):
    rows = np.zeros((len(energies), 4, FIRST_VALUE))
    rows[..., SIGN], rows[..., ENERGY] = sign, sign * np.array(energies)[:, np.newaxis]
    return Series.join(list(rows), sweeps // 4)


def visit(*stages):
    """Of the second of two chains, which started wound, beside a run at an energy of −5."""
    states = [State({}, {}, None, {}, None, 0, 0, trail=Trail(kinks)) for kinks in (0, 16)]
    for series in stages:
        states = after_stage(states, Warmup(series, 1000, 1.0), {})
    return largest_visit([states[1].trail], stage([-5, -5], 2000), 0.1)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_visit_is_worth_its_depth_times_its_share_of_the_run(sign):
    found = visit(stage([-50, -15], 100, sign), stage([-5, -5], 200))
    assert found == pytest.approx(10 * 100 / 4000 / 0.1)


@pytest.mark.parametrize("energy", [-5.5, 5.0])
def test_noise_and_a_start_from_above_count_for_nothing(energy):
    assert visit(stage([-5, energy], 1000)) == 0
