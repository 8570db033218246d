"""Threads, Dask and MPI give the same numbers. Everything stays on the loopback interface."""

import json
import os
import shutil
import signal
import sys
import threading
from concurrent.futures import Executor, Future
from pathlib import Path

import pytest
import qutip as qt
from distributed import Client, LocalCluster

import pmrqmc_plugin as pmr
from children import output, python
from pmrqmc_core.running import remote

SOURCE = """
import qutip as qt, pmrqmc_plugin as pmr

def run(**settings):
    S = [[pmr.local(m, i) for m in qt.jmat(1)] for i in range(4)]
    H = sum(S[i][a] * S[i - 1][a] for i in range(4) for a in range(3))
    repeatable = {"seeds": 1, "chains": 4, "target_tol": 0.02}
    values = pmr.thermal_expect([H, S[0][0] * S[2][0]], H, [0.5, 1], **repeatable, **settings)
    return [[value.tolist(), value.stderr.tolist()] for value in values]
"""
_namespace = {}
exec(SOURCE, _namespace)
run = _namespace["run"]


@pytest.fixture(scope="module")
def on_threads():
    return run()


class Forgetful(Executor):
    """Runs each task at once, on a worker that is replaced after every 25."""

    _max_workers = 1

    def __init__(self):
        self.with_model = []

    def submit(self, function, message, model):
        self.with_model.append(model is not None)
        if len(self.with_model) % 25 == 0:
            remote._models.clear()
        future = Future()
        future.set_result(function(message, model))
        return future


def test_the_model_is_sent_only_to_workers_that_lack_it(fake):
    fake()
    executor, settings = Forgetful(), {"seeds": 1, "chains": 4, "target_tol": 0.002}
    there = pmr.thermal_expect(qt.sigmaz(), qt.sigmax(), [1, 2], executor=executor, **settings)
    assert (
        there.tolist() == pmr.thermal_expect(qt.sigmaz(), qt.sigmax(), [1, 2], **settings).tolist()
    )
    assert 2 <= sum(executor.with_model) <= len(executor.with_model) / 10


def test_dask_gives_the_same_numbers_even_if_a_worker_is_killed(on_threads, monkeypatch):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert remote.worker_count(client.get_executor()) == 2
        assert run(executor=client.get_executor()) == on_threads
        victim, killed = min(client.run(os.getpid).values()), threading.Event()
        send = remote.Remote._send

        def send_and_kill(self, task, *rest):
            send(self, task, *rest)
            if not task.orders[0].tune and not killed.is_set():
                killed.set()
                os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr(remote.Remote, "_send", send_and_kill)
        assert run(executor=client) == on_threads
        assert killed.is_set()


def test_mpi_gives_the_same_numbers(on_threads, tmp_path):
    main = (
        "if __name__ == '__main__':\n"
        "    import json\n"
        "    from mpi4py.futures import MPIPoolExecutor\n"
        "    with MPIPoolExecutor() as pool:\n"
        "        print(json.dumps([pool.num_workers, run(executor=pool)]))\n"
    )
    script = tmp_path / "job.py"
    script.write_text(SOURCE + main)
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "3"]
    loopback = {"UCX_TLS": "self,sm", "FI_TCP_IFACE": "lo", "FI_SOCKETS_IFACE": "lo"}
    child = python(script, launcher=launcher, flags=["-m", "mpi4py.futures"], env=loopback)
    assert json.loads(output(child)) == [2, on_threads]
