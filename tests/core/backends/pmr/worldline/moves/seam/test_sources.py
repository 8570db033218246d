"""Values that only sources measure, to a precision that shows a wrong entry ratio."""

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Dense, Lazy, assert_agrees, exact_expect
from pmrqmc_core.backends.pmr.worldline.moves.seam import seam_move

X, Z = qt.sigmax(), qt.sigmaz()


@pytest.mark.parametrize("entrance", [-1.0, 1.0])
def test_a_source_is_right_whether_its_entry_or_its_exit_is_the_less_likely(entrance, monkeypatch):
    """Once tuned, all entries are accepted, which would hide a fault in their ratio."""
    install = seam_move.SeamWorm._first_penalty

    def held_fixed(self):
        penalty = install(self)
        penalty.log_g[penalty.cell_start[1] :] += entrance
        penalty.window = np.inf
        return penalty

    def model(s):
        H = -s.s(0, Z) * s.s(1, Z) - 0.9 * s.s(0, X) - 0.7 * s.s(1, X) + 0.3 * s.s(0, Z)
        return H, s.s(0, X) * s.s(1, X)

    monkeypatch.setattr(seam_move.SeamWorm, "_first_penalty", held_fixed)
    (H, op), (dense, exact) = model(Lazy()), model(Dense(spins=[2, 2]))
    result = pmr.thermal_solve(H, 1.5, op, method="worldline", target_tol=0.005, seeds=1)
    assert 0 < result.stats["acceptance"]["source"] <= 1
    assert_agrees(result.expect[0], exact_expect([exact], dense, 1.5)[0], 0.005)
