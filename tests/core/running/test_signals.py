import os
import signal

import pytest

from children import output, python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def test_workers_forked_during_a_checkpointed_run_can_be_terminated(tmp_path):
    script = """
        import multiprocessing, signal, sys, qutip as qt, pmrqmc_plugin as pmr, fake_sampler
        from concurrent.futures import ProcessPoolExecutor
        signal.signal(signal.SIGINT, signal.default_int_handler)
        fake_sampler.backend.make_sampler = fake_sampler.factory(work=500_000)
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            pmr.thermal_solve(qt.sigmax(), 1, target_tol=1, executor=pool, checkpoint=sys.argv[1])
            print(pool.submit(signal.getsignal, signal.SIGINT).result().__name__)
            (worker,) = multiprocessing.active_children()
            worker.terminate()
            print(bool(multiprocessing.connection.wait([worker.sentinel], 20)))
    """
    assert output(python(script, tmp_path / "run.h5")).split() == ["default_int_handler", "True"]


def test_a_child_takes_its_own_signal_at_once_and_leaves_the_parents_pending():
    script = """
        import os, signal, time
        from pmrqmc_core.running.signals import DeferredSignals
        signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
        deferred = DeferredSignals()
        deferred.hold()
        signal.raise_signal(signal.SIGINT)
        for _ in range(10):
            if not (child := os.fork()):
                time.sleep(5)
                os._exit(0)
            os.kill(child, signal.SIGTERM)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        deferred.release()
    """
    assert output(python(script)).split() == [str(-signal.SIGTERM)] * 10 + ["interrupted"]
