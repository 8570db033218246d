"""Shifts of whole lines keep the exact distribution of worldlines."""

import pytest

from pmrqmc_core.backends.pmr.worldline.moves.classical import line_shift
from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick


def test_shifts_on_a_short_and_a_long_ladder():
    def model(s):
        (x, _, z), (u, _, w) = spins(s, [0.5, 2.5])
        return 0.5 * z * w + 0.6 * z + 0.15 * w * w - 0.3 * x - 0.25 * u

    run_alone(model, [2, 6], {"classical": 2}, chains=100_000).assert_exact(changed=0.5)


def test_single_steps_of_a_long_ladder(monkeypatch):
    def model(s):
        (x, _, z), (u, _, w) = spins(s, [0.5, 2.5])
        return 0.5 * z * w + 0.15 * w * w + 0.2 * w - 0.4 * u - 0.5 * x * u

    monkeypatch.setattr(line_shift, "_PER_SITE", 1e-9)
    outcome = run_alone(model, [2, 6], {"classical": 1e-9})
    outcome.assert_exact(changed=0.2)


def test_shifts_in_a_sector():
    def model(s):
        S = spins(s, [1, 1, 0.5])
        H = 0.7 * S[0][2] * S[1][2] + 0.5 * S[0][2] - 0.4 * S[2][2]
        return H - 0.3 * (S[0][0] * S[1][0] + S[0][1] * S[1][1])

    def total(s):
        return sum(z for _, _, z in spins(s, [1, 1, 0.5]))

    outcome = run_alone(model, [3, 3, 2], {"classical": 5}, sector=(total, 0.5))
    outcome.assert_exact(changed=0.3)
    assert outcome.acceptance["classical"] > 0.01
