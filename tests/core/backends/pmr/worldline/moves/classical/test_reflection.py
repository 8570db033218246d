"""Reflections of many lines at once: exact alone, and quick where single lines are slow."""

import math

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Lazy, assert_agrees, forms
from pmrqmc_core.backends.pmr.planning.plan import make_plan
from pmrqmc_core.backends.pmr.planning.problem import FormProblem
from pmrqmc_core.backends.pmr.worldline.moves.classical import checks
from worldline_alone import run_alone
from worldline_support import MODELS, spins

NO_SHIFTS = {"classical": 1e-12}


def wide(s):
    """Checks on one to four sites, one from two terms, and a term with many parts."""
    (x, _, z), (u, _, w), (a, _, c), (e, _, g) = spins(s, [1, 0.5, 0.5, 0.5])
    diagonal = 2 * z * w * c - 2.5 * w * c * g + 3 * z * w * c * g + 1.5 * z * z * w * c * g
    diagonal += 0.9 * (z + 0.5) * (c - 0.3) + 0.4 * g
    return diagonal - 0.8 * x - 0.7 * u - 0.5 * a - 0.6 * e


@pytest.mark.quick
@pytest.mark.parametrize("patch", [62, 3])
def test_the_exact_distribution_is_kept(monkeypatch, patch):
    monkeypatch.setattr(checks, "_PATCH_SITES", patch)
    run_alone(wide, [3, 2, 2, 2], NO_SHIFTS, chains=60_000).assert_exact(changed=0.6)


@pytest.mark.quick
def test_a_lopsided_drive_and_a_sector_keep_their_lines():
    def model(s):
        (_, _, z), (u, _, w), (_, _, c), (_, _, g), (_, _, k) = spins(s, [1] + [0.5] * 4)
        drive = s.s(0, qt.Qobj([[0, 1.1, 0], [1.1, 0, 0.2], [0, 0.2, 0]]))
        return 3 * w * c * g + 0.8 * z * w + 0.9 * c * k + 0.3 * g - drive - 0.8 * u

    sector = (lambda s: s.s(4, qt.sigmaz()), 1)
    run_alone(model, [3, 2, 2, 2, 2], NO_SHIFTS, sector=sector).assert_exact(changed=0.5)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["ising", "long_range", "one_spin"])
def test_other_models_have_no_checks(name):
    assert checks.find_checks(make_plan(FormProblem(*forms(MODELS[name][0](Lazy())[0])))) is None


def test_defects_cross_patches_at_once():
    """The couplings of an open three-spin chain are independent, so each has the mean tanh βJ."""
    z = [Lazy().s(i, qt.sigmaz()) for i in range(150)]
    H = -sum(z[i] * z[i + 1] * z[i + 2] for i in range(148))
    result = pmr.thermal_solve(H, 2, seeds=1, target_tol=0.02, method="worldline")
    assert_agrees(result.energy, -148 * math.tanh(2), 0.021)
    assert result.stats["autocorrelation time"] < 3
