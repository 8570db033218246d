"""Free energies, reduced states and Rényi entropies repeat on executors, and resume from files."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.running.runner import Runner
from thermal_oracle import CASES

H, _ = CASES["bose chain"].lazy()
REGION = CASES["bose chain"].region("b1")
CALLS = {
    "entropy": lambda **settings: pmr.thermal_entropy(H, [1, 2], **settings),
    "state": lambda **settings: pmr.thermal_ptrace(REGION, H, 1, **settings),
    "purity": lambda **settings: pmr.thermal_renyi_entropy(REGION, H, 1, **settings),
}
RUN = {"seeds": 1, "chains": 4, "target_tol": 0.1, "tempering": False}


def numbers(value):
    return [np.array(value.full() if isinstance(value, qt.Qobj) else value), value.stderr]


@pytest.mark.parametrize("name", CALLS)
def test_a_broken_run_on_an_executor_ends_on_the_same_numbers(name, tmp_path, monkeypatch):
    whole, path = CALLS[name](**RUN), tmp_path / "run.h5"
    open_stage = Runner._open_stage

    def interrupted(runner, temperature):
        if path.exists() and not runner.ensembles[temperature].stage.tune:
            raise KeyboardInterrupt
        open_stage(runner, temperature)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_open_stage", interrupted)
        with pytest.raises(KeyboardInterrupt):
            CALLS[name](checkpoint=path, **RUN)
    with ThreadPoolExecutor(2) as executor:
        resumed = CALLS[name](checkpoint=path, executor=executor, **RUN)
    np.testing.assert_equal(numbers(resumed), numbers(whole))
    with pytest.raises(ValueError, match="different quantity or region"):
        pmr.thermal_solve(H, [1, 2] if name == "entropy" else 1, checkpoint=path, **RUN)
