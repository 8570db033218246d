"""A timeout covers the set-up and the wait for workers. Nothing here is timed."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from models import Lazy, heisenberg
from pmrqmc_core import deadline

H = heisenberg(Lazy(), 0.5, [(0, 1), (1, 2)])


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr(deadline, "_LEAST_GRACE", 0)
    monkeypatch.setattr(deadline, "_PATIENCE", 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda **s: pmr.thermal_expect(H, H, 1, **s),
        lambda **s: pmr.thermal_free_energy(H, 1, **s),
        lambda **s: pmr.thermal_renyi_entropy([0], H, 1, **s),
        lambda **s: pmr.thermal_correlation(H, H, H, 1, [0], **s),
    ],
)
def test_set_up_that_outlasts_the_timeout_is_refused(call):
    with pytest.raises(TimeoutError, match=r"still \w+ing .* longer timeout"):
        call(timeout=1e-9)


def test_the_deadline_ends_with_the_call():
    with pytest.raises(TimeoutError):
        pmr.thermal_expect(H, H, 1, timeout=1e-9)
    assert (H * H).isherm
    assert pmr.thermal_expect(qt.qeye(2), qt.sigmax(), 1) == 1


def test_a_busy_executor_is_not_waited_for():
    free = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(free.wait)
        try:
            with pytest.raises(TimeoutError, match="waiting for a worker"):
                pmr.thermal_expect(H, H, 1, executor=pool, timeout=1)
        finally:
            free.set()


def test_a_dask_client_with_no_worker_is_not_waited_for():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.Client(n_workers=0, processes=False, dashboard_address=None) as client,
        pytest.raises(TimeoutError, match="waiting for a worker"),
    ):
        pmr.thermal_expect(H, H, 1, executor=client, timeout=1)
