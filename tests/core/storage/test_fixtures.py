"""Files written in every format version so far."""

import shutil

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from fixtures import make, quantities, unpruned
from pmrqmc_core.storage import archive
from pmrqmc_core.storage.archive import FORMAT_VERSION, read_archive

VERSIONS = range(1, FORMAT_VERSION + 1)


def check(result, run, error):
    H, e_ops = make.model(lambda matrix, i: qt.expand_operator(matrix, [3, 3, 3], i), run)
    state = (-make.BETA * H).expm().unit()
    pairs = [(result.e_data[key], qt.expect(op, state)) for key, op in e_ops.items()]
    pairs.append((result.variance("M"), qt.variance(e_ops["M"], state)))
    for value, exact in pairs:
        assert abs(value - exact) < 4 * value.stderr < 8 * error


@pytest.mark.parametrize("version", VERSIONS)
def test_old_results_load(version):
    check(pmr.load(make.FOLDER / f"result-{version}.h5"), "walk", 0.05)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("run", make.RUNS)
def test_old_checkpoints_resume(tmp_path, run, version):
    path = tmp_path / "run.h5"
    shutil.copy(make.FOLDER / f"checkpoint-{run}-{version}.h5", path)
    stored = read_archive(path, "checkpoint")["jobs"]["0"]
    before = make.solve(run, path, 0.05)
    tolerance = max(value.stderr for value in before.expect) / 2
    after = make.solve(run, path, tolerance)
    assert after.stats["warm-up sweeps"] == 4 * stored["warmup"][0]
    assert after.stats["sweeps"] > before.stats["sweeps"]
    check(after, run, tolerance)


@pytest.mark.parametrize("name", quantities.RUNS)
def test_old_checkpoints_of_each_quantity_resume(tmp_path, name):
    path, (call, exact) = tmp_path / "run.h5", quantities.RUNS[name]
    shutil.copy(make.FOLDER / f"checkpoint-{name}-3.h5", path)
    stored = read_archive(path, "checkpoint")["jobs"]["0"]
    value = call(checkpoint=path, target_tol=0.002, **quantities.SETTINGS)
    after = read_archive(path, "checkpoint")["jobs"]["0"]
    assert after["warmup"].tolist() == stored["warmup"].tolist()
    assert after["stage"][1] > stored["stage"][1]
    assert abs(value - exact()) < 4 * value.stderr < 0.1


def test_a_biased_control_variate_of_version_1_is_dropped_and_always_reported(
    tmp_path, monkeypatch
):
    path = tmp_path / "run.h5"
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 1)
        patch.setattr(archive, "migrate", lambda *_: None)
        tree = read_archive(make.FOLDER / "checkpoint-worldline-1.h5", "checkpoint")
        state = tree["temperatures"]["0"]["chains"]["0"]["state"]
        state["variance"][1], state["multiple"][1] = 1e-16, 1e6
        archive.write_archive(path, "checkpoint", tree)
    for tolerance in (0.01, 0.005):
        with pytest.warns(RuntimeWarning, match="could be biased"):
            result = make.solve("worldline", path, tolerance)
        check(result, "worldline", tolerance)
    assert result.energy.stderr < 0.01


@pytest.mark.parametrize("method", ["worldline", "walk"])
def test_a_checkpoint_with_residue_and_idle_probes_resumes(tmp_path, method):
    path = tmp_path / "run.h5"
    shutil.copy(make.FOLDER / f"checkpoint-unpruned-{method}-2.h5", path)
    stored = read_archive(path, "checkpoint")["jobs"]["0"]
    H, e_ops = unpruned.model()
    assert len(pmr.to_pmr(H).permutations) == 2
    exact = qt.expect(e_ops, (-unpruned.BETA * H).expm().unit())
    for tolerance in (0.02, 0.01):
        result = unpruned.solve(method, path, tolerance)
        assert result.stats["warm-up sweeps"] == 4 * stored["warmup"][0]
        assert (result.expect[0], result.expect[0].stderr) == (0, 0)
        for value, right in zip(result.expect[1:], exact[1:], strict=True):
            assert abs(value - right) < 4 * value.stderr <= 4 * tolerance
