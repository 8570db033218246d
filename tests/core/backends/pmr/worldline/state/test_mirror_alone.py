"""Flipping all sites keeps the exact distribution, and is not tried where it would not."""

import pytest

from models import plus_hc
from pmrqmc_core.compiled.program import Routine
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick


@Routine
def _leave_the_lines(chain, own):
    """The flip comes with laying out the lines, which happens only for the sake of some move."""


def flip_once(field=0.0, skew=0.0):
    def model(s):
        (x, y, z), (u, v, w) = spins(s, [1, 0.5])
        H = 0.9 * z * w + 0.4 * z * z - 0.7 * x * u - 0.3 * y * v - 0.5 * u + field * z
        return H - 0.3 * plus_hc((1 + skew * z) * x)

    settings = {"sweeps": 1, "mirror": True, "routine": _leave_the_lines}
    return run_alone(model, [3, 2], {"classical": 1}, **settings)


def test_a_symmetric_model_is_flipped():
    flip_once().assert_exact(changed=0.4)


@pytest.mark.parametrize("term", ["field", "skew"])
def test_a_nearly_symmetric_model_stays_exact(term):
    outcome = flip_once(**{term: 0.15})
    outcome.oracle.assert_exact(outcome.after)
