"""Take steps on an executor: Dask, MPI, or any other.

A task carries a chain's state and the model's digest. A worker that has not seen the model says
so, and the task goes out again with the model attached, so workers may come and go at any time.
A Dask worker has many threads that would all say so at once, so it fetches the model from the
scheduler instead.
"""

import contextlib
import hashlib
import pickle
import queue
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, cast

import cloudpickle

from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.running.clock import Clock, compile_seconds
from pmrqmc_core.running.ensemble import Outcome
from pmrqmc_core.running.resources import available_cpus
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.threads import Task, perform

_KEPT_MODELS = 4
_ATTEMPTS = 4
_RECOUNT_SECONDS = 5.0
_RESUME = "If the run has a checkpoint, the same call resumes it."
_LOST = f"the Dask client is closed, or has lost its scheduler. Connect a new one. {_RESUME}"
_Reply = tuple[Outcome, float] | None
_models: OrderedDict[str, Sequence[Sampler[Any]]] = OrderedDict()
_models_lock = threading.Lock()
_published: dict[str, bytes] = {}
"""For workers in the caller's process: they share its client, which a fetch would disturb."""


def as_executor(given: Any) -> Executor:
    """Return an executor as it is, and a Dask client's executor for the client."""
    if isinstance(given, Executor):
        return given
    if hasattr(given, "get_executor") and not isinstance(given, type):
        executor: Executor = given.get_executor(pure=False)
        return executor
    raise TypeError(
        f"executor must be a concurrent.futures.Executor or a Dask Client, not "
        f"{type(given).__name__}. To choose the number of threads, pass num_cpus."
    )


def worker_count(executor: Executor) -> int:
    """Return how many tasks can run at once. Executors have no common way to tell."""
    if client := _dask_client(executor):
        with _connected(client):
            return max(int(sum(client.nthreads().values())), 1)
    count = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return count if isinstance(count, int) else available_cpus()


def _dask_client(executor: Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _check_connection(client: Any) -> None:
    if client and client.status != "running":
        raise ConnectionError(_LOST)


@contextlib.contextmanager
def _connected(client: Any) -> Iterator[None]:
    """Name the cause if a call to a Dask client fails for want of a scheduler."""
    _check_connection(client)
    try:
        yield
    except Exception as error:
        if client and (client.status != "running" or isinstance(error, OSError)):
            raise ConnectionError(_LOST) from error
        raise


def _fetch(dataset: str) -> bytes | None:
    """Run on a Dask worker. Return None if the scheduler no longer has the dataset."""
    from distributed import get_client

    if model := _published.get(dataset):
        return model
    return cast(bytes | None, get_client().get_dataset(dataset, default=None))


def pmrqmc_steps(message: bytes, model: bytes | str | None) -> _Reply:
    """Run on a worker. Return the outcome and the seconds spent compiling, or None for a miss.

    ``model`` is the pickled model, or the name of a Dask dataset that holds it.
    """
    _, digest, task = pickle.loads(message)
    with _models_lock:
        if digest not in _models:
            model = _fetch(model) if isinstance(model, str) else model
            if model is None:
                return None
            _models[digest] = pickle.loads(model)
        _models.move_to_end(digest)
        samplers = _models[digest]
        while len(_models) > _KEPT_MODELS:
            _models.popitem(last=False)
    before = compile_seconds()
    outcome = perform(samplers[task.job], task)
    assert outcome is not None
    return outcome, compile_seconds() - before


class Remote:
    batch = 10

    def __init__(self, samplers: Sequence[Sampler[Any]], executor: Executor, clock: Clock) -> None:
        self._executor, self._clock = executor, clock
        self._model = cloudpickle.dumps(list(samplers))  # It may hold a user's lambda.
        self._digest = hashlib.sha256(self._model).hexdigest()
        self._count, self._counted = worker_count(executor), time.monotonic()
        self._client = _dask_client(executor)
        self._dataset: str | None = None
        self._started = False
        self._unintroduced = 0 if self._client else self._count
        self._running: dict[Future[_Reply], tuple[Task, int]] = {}
        self._done: queue.SimpleQueue[Future[_Reply]] = queue.SimpleQueue()

    def check_start(self) -> None:
        """A worker that has taken a task may be compiling, which no timeout counts."""
        try:
            check_deadline("waiting for a worker", "or check that the executor has a free one")
        except TimeoutError:
            self._started = self._started or self._is_at_work()
            if not self._started:
                raise

    def _is_at_work(self) -> bool:
        if self._client:
            with _connected(self._client):
                return pmrqmc_steps.__name__ in str(self._client.call_stack())
        # A process pool calls a task running while it is still in the queue.
        queued = list(getattr(self._executor, "_pending_work_items", {}).values())
        others = sum(item.future.running() for item in queued if item.future not in self._running)
        return others < self._count and any(f.running() or f.done() for f in self._running)

    def has_room(self) -> bool:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._count, self._counted = worker_count(self._executor), time.monotonic()
        return len(self._running) < 2 * self._count

    def submit(self, task: Task) -> None:
        if self._client and not self._dataset:
            self._dataset = f"pmrqmc-model-{uuid.uuid4().hex}"
            _published[self._dataset] = self._model
            with _connected(self._client):
                self._client.publish_dataset(self._model, name=self._dataset)
        self._unintroduced -= 1
        self._send(task, self._unintroduced >= 0, 1)

    def collect(self, seconds: float) -> tuple[Task, Outcome] | None:
        try:
            future = self._done.get(timeout=seconds)
        except queue.Empty:
            _check_connection(self._client)
            return None
        task, attempt = self._running.pop(future)
        self._started = True
        if future.cancelled():
            _check_connection(self._client)
            raise RuntimeError(
                f"the executor cancelled a task, as when it is shut down or restarted. {_RESUME}"
            )
        # Dask blames a task for the deaths of its workers, which a batch system may cause at will.
        if type(future.exception()).__name__ == "KilledWorker" and attempt < _ATTEMPTS:
            self._send(task, False, attempt + 1)
            return None
        reply = future.result()
        if reply is None:
            self._send(task, True, attempt)
            return None
        self._clock.excuse(reply[1])
        return task, reply[0]

    def close(self) -> None:
        _published.pop(self._dataset or "", None)
        with contextlib.suppress(ConnectionError), _connected(self._client):
            for future in self._running:
                future.cancel()
            if self._dataset:
                self._client.unpublish_dataset(self._dataset)

    def _send(self, task: Task, with_model: bool, attempt: int) -> None:
        # Opaque and unique, so that Dask neither walks through it nor answers from its memory.
        message = pickle.dumps((uuid.uuid4(), self._digest, task), pickle.HIGHEST_PROTOCOL)
        model = self._model if with_model else self._dataset
        with _connected(self._client):
            future = self._executor.submit(pmrqmc_steps, message, model)
        self._running[future] = task, attempt
        future.add_done_callback(self._done.put)
