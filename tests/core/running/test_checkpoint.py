import json
import os
import signal
import threading
import time

import h5py
import numpy as np
import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from children import output, python
from pmrqmc_core.running import checkpoint
from pmrqmc_core.storage.archive import FORMAT_VERSION, read_archive

X, Z = qt.sigmax(), qt.sigmaz()
CALL = {"op": Z, "H": X + Z, "beta": [1, 2], "target_tol": 0.01, "seeds": 1, "chains": 4}


def run(**changes):
    value = pmr.thermal_expect(**(CALL | changes))
    return value.tolist(), value.stderr.tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def test_a_finished_run_is_returned_as_it_was_and_a_tighter_tolerance_extends_it(fake, path):
    fake()
    first = run(checkpoint=path)
    saved = path.read_bytes()
    assert first == run() == run(checkpoint=str(path), seeds=None, chains=None, num_cpus=7)
    assert path.read_bytes() == saved
    fake(mean=100, work=1)
    assert run(checkpoint=path, target_tol=0.1) == first
    fake()
    values, errors = run(checkpoint=path, target_tol=0.003)
    assert np.all(abs(np.subtract(values, 0.5)) < 4 * np.array(errors))
    assert max(errors) <= 0.003
    assert run(checkpoint=path) == (values, errors)


def test_each_call_with_a_timeout_adds_to_the_run(fake, path):
    fake(pause=0.05)
    sweeps = [pmr.thermal_solve(X, 1, timeout=t, checkpoint=path).stats["sweeps"] for t in (1, 0.5)]
    assert sweeps[1] > sweeps[0]


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"H": X + 1.000001 * Z}, "Hamiltonian"),
        ({"op": X}, "set of observables"),
        ({"beta": [1, 3]}, "beta"),
        ({"weights": "real"}, "choice of weights"),
        ({"chains": 5}, "number of chains"),
        ({"seeds": 2}, "choice of seeds"),
    ],
)
def test_a_file_from_another_run_is_refused_and_left_alone(fake, path, changes, name):
    fake()
    run(checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.h5.*different {name}"):
        run(checkpoint=path, **changes)
    assert path.read_bytes() == saved


def test_the_same_model_written_in_another_way_resumes(fake, path):
    fake()
    H = pmr.local(0.1 * Z + 0.2 * Z, 0) / 0.3 + pmr.local(X, 0)
    assert run(checkpoint=path) == run(checkpoint=path, H=H, seeds=None)


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1


def edited(path):
    with h5py.File(path, "r+") as file:
        file["jobs/0/chains/0/rows"][0, 0] = 0.5


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (newer, "newer format"),
        (edited, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_text("my thesis"), "not a pmrqmc checkpoint"),
        (lambda path: h5py.File(path, "w").close(), "not a pmrqmc checkpoint"),
        (lambda path: pmr.thermal_solve(X, 1).save(path), "holds a pmrqmc result"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_left_alone(fake, path, spoil, words):
    fake()
    run(checkpoint=path)
    spoil(path)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.h5.*{words}"):
        run(checkpoint=path)
    assert path.read_bytes() == saved


def test_no_flipped_byte_changes_the_numbers_unnoticed(fake, path):
    fake(work=500_000)
    loose = {"beta": [1], "target_tol": 1, "checkpoint": path}
    expected, saved, refused = run(**loose), path.read_bytes(), 0
    for position in np.random.default_rng(1).integers(len(saved), size=60):
        path.write_bytes(saved[:position] + bytes([saved[position] ^ 16]) + saved[position + 1 :])
        try:
            assert run(**loose) == expected
        except ValueError:
            refused += 1
    assert refused > 30


def test_a_missing_folder_is_found_before_sampling(fake, tmp_path):
    fake(pause=1e6)
    with pytest.raises(ValueError, match="cannot be written"):
        run(checkpoint=tmp_path / "missing" / "run.h5")


def test_a_disk_that_fills_up_costs_the_checkpoint_but_not_the_run(fake, path, monkeypatch):
    def write_once(*arguments):
        if path.exists():
            raise OSError(28, "No space left on device")
        write(*arguments)

    fake()
    write = checkpoint.write_archive
    monkeypatch.setattr(checkpoint, "write_archive", write_once)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert run(checkpoint=path) == run()


def test_checkpoints_work_off_the_main_thread(fake, path):
    fake()
    found = []
    thread = threading.Thread(target=lambda: found.append(run(checkpoint=path)))
    thread.start()
    thread.join()
    assert found == [run()]


SIGNALLED = """
    import signal, sys, qutip as qt, pmrqmc_plugin as pmr, fake_sampler
    from pmrqmc_core.running import checkpoint
    signal.signal(signal.SIGINT, signal.default_int_handler)
    checkpoint._SHORTEST_GAP = 1e6
    fake_sampler.backend.make_sampler = fake_sampler.factory(pause=30)
    X, Z = qt.sigmax(), qt.sigmaz()
    pmr.thermal_expect(Z, X + Z, [1, 2], target_tol=0.01, seeds=1, chains=4, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_and_then_takes_effect(fake, path, number):
    child = python(SIGNALLED, path)
    while not path.exists():
        assert child.poll() is None, child.stderr.read()
        time.sleep(0.02)
    time.sleep(1)
    child.send_signal(number)
    child.communicate(timeout=60)
    assert child.returncode == -number
    assert read_archive(path, "checkpoint")["jobs"]["0"]["warmup"][0] > 0
    fake()
    assert run(checkpoint=path) == run()


KILLED = """
    import json, os, random, signal, sys, time, qutip as qt, pmrqmc_plugin as pmr
    from pmrqmc_core.running import checkpoint
    path, method = sys.argv[1:]
    S = [[pmr.local(m, i) for m in qt.jmat(1)] for i in range(4)]
    H = sum(S[i][a] * S[i - 1][a] for i in range(4) for a in range(3))

    def run(**settings):
        settings |= {"seeds": 1, "chains": 4, "method": method, "target_tol": 0.05}
        values = pmr.thermal_expect([H, S[0][0] * S[2][0]], H, [0.5, 1], **settings)
        return [(value.tolist(), value.stderr.tolist()) for value in values]

    run()
    start = time.monotonic()
    unbroken = run()
    window, kills, sizes = 0.1 + (time.monotonic() - start) / 4, 0, set()
    checkpoint._SHORTEST_GAP, checkpoint._GAP_OVER_WRITING = 0, 1
    import h5py
    while kills < 20:
        if not (child := os.fork()):
            run(checkpoint=path)
            os._exit(0)
        time.sleep(random.uniform(0.02, window))
        os.kill(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, -signal.SIGKILL)
        if code == 0:
            assert run(checkpoint=path) == unbroken
            os.remove(path)
        kills += bool(code)
        size = os.path.exists(path) and os.path.getsize(path)
        window *= 1.3 if code and size in sizes else 0.8  # it must outlast the set-up
        sizes.add(size)
    print(json.dumps([unbroken, run(checkpoint=path), len(sizes)]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("method", ["worldline", "walk"])
def test_a_run_killed_at_twenty_moments_ends_like_an_unbroken_one(path, method):
    unbroken, resumed, versions = json.loads(output(python(KILLED, path, method)))
    assert resumed == unbroken
    assert versions >= 4
    assert os.listdir(path.parent) == [path.name]


def test_auto_resumes_with_the_sampler_of_the_file(path):
    H, settings = qt.sigmax() + qt.sigmaz(), {"target_tol": 0.01, "checkpoint": path}
    first = pmr.thermal_solve(H, 1, method="walk", **settings)
    again = pmr.thermal_solve(H, 1, **settings)
    assert (again.stats["method"], again.energy) == ("walk", first.energy)
