"""What goes to a Dask cluster, and what a lost one raises. All stays on the loopback interface."""

import logging
from concurrent.futures import Executor, Future

import dask
import pytest
import qutip as qt
from distributed import Client, LocalCluster

import pmrqmc_plugin as pmr
from pmrqmc_core.running import remote


def run(**settings):
    settings |= {"seeds": 1, "chains": 8, "target_tol": 0.02}
    return pmr.thermal_expect(qt.sigmaz(), qt.sigmax(), [1, 2], **settings).tolist()


@pytest.fixture
def client(fake):
    """One worker with four threads, in this process."""
    fake(work=200_000)
    remote._models.clear()
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local |= {"processes": False, "protocol": "tcp", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        LocalCluster(n_workers=1, threads_per_worker=4, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_worker_gets_the_model_once_however_many_threads_it_has(client, monkeypatch):
    copies, submit, fetch = [], client.submit, Client.get_dataset

    def counted_submit(function, message, model, **options):
        copies.extend([model] * isinstance(model, bytes))
        return submit(function, message, model, **options)

    def counted_fetch(*arguments, **options):
        copies.append(fetch(*arguments, **options))
        return copies[-1]

    class Elsewhere(dict):
        """As a worker in another process sees it."""

        def get(self, key):
            return None

    monkeypatch.setattr(remote, "_published", Elsewhere())
    monkeypatch.setattr(client, "submit", counted_submit)
    monkeypatch.setattr(Client, "get_dataset", counted_fetch)
    assert run(executor=client) == run()
    assert len(copies) == 1
    assert not client.list_datasets()


@pytest.mark.parametrize("lost", ["scheduler", "client"])
def test_a_lost_connection_is_named_and_the_run_resumes(client, monkeypatch, tmp_path, lost):
    collect, cluster, calls = remote.Remote.collect, client.cluster, []

    def lose_and_collect(self, seconds):
        calls.append(seconds)
        if len(calls) == 5:
            client.close() if lost == "client" else cluster.sync(cluster.scheduler.close)
        return collect(self, seconds)

    monkeypatch.setattr(remote.Remote, "collect", lose_and_collect)
    for _ in range(2):
        with pytest.raises(ConnectionError, match="lost its scheduler"):
            run(executor=client, checkpoint=tmp_path / "run.h5")
    assert run(checkpoint=tmp_path / "run.h5") == run()


def test_a_cancelled_task_is_named(fake):
    class Cancelling(Executor):
        def submit(self, *_):
            future = Future()
            future.cancel()
            return future

    fake()
    with pytest.raises(RuntimeError, match="executor cancelled a task"):
        run(executor=Cancelling())
