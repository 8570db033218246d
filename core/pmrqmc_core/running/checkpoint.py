"""Save a run's ensembles as it goes, and resume from them."""

import contextlib
import json
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pmrqmc_core.running.bins import Bins
from pmrqmc_core.running.ensemble import BinnedChain, Ensemble, Stage
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.signals import DeferredSignals
from pmrqmc_core.statistics.series import Series
from pmrqmc_core.storage.archive import (
    Tree,
    in_order,
    read_archive,
    remove_leftovers,
    write_archive,
)

_KIND = "checkpoint"
_SHORTEST_GAP, _LONGEST_GAP = 0.25, 60.0
_GAP_OVER_WRITING = 20
_MEND = "It was left untouched: pass another path as checkpoint, or delete it to start afresh."


class Checkpoint:
    """``identity`` holds all that must be equal to resume; None stands for "as in the file"."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path, self.identity = path, identity
        self.resumed = path.exists()
        self.kept: Tree = {}
        """Arrays that the back end needs to build the same samplers again."""
        self._jobs: Tree = {}
        self._samplers: Sequence[Sampler[Any]] = ()
        self._caveat = ""
        self._saved: Sequence[Ensemble] = ()
        self._started = self._due = time.monotonic()
        if self.resumed:
            self._resume()

    def mismatch(self, name: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} is from another model or run: it was written with a "
            f"different {name}. {_MEND}"
        )

    def _resume(self) -> None:
        try:
            tree = read_archive(self.path, _KIND)
        except ValueError as error:
            raise ValueError(f"checkpoint {error} {_MEND}") from None
        stored = json.loads(tree["identity"])
        for name, value in self.identity.items():
            if value is not None and stored.get(name, "") != value:
                raise self.mismatch(name)
        self.identity, self._caveat = stored, tree["caveat"]
        if self._caveat:
            warnings.warn(f"checkpoint {self.path} {self._caveat}", RuntimeWarning, stacklevel=2)
        self.kept, self._jobs = tree["kept"], tree["jobs"]

    def restore(self, samplers: Sequence[Sampler[Any]]) -> list[Ensemble]:
        self._saved = ensembles = list(map(_ensemble, samplers, in_order(self._jobs)))
        self._jobs = {}
        return ensembles

    def save(self, ensembles: Sequence[Ensemble]) -> None:
        if list(map(id, ensembles)) == list(map(id, self._saved)):
            return
        before = time.monotonic()
        jobs = {str(k): x for k, x in enumerate(map(_tree, self._samplers, ensembles))}
        tree = {"identity": json.dumps(self.identity), "jobs": jobs, "kept": self.kept}
        write_archive(self.path, _KIND, tree | {"caveat": self._caveat})
        self._saved, now = ensembles, time.monotonic()
        gap = min(max((now - self._started) / 8, _SHORTEST_GAP), _LONGEST_GAP)
        self._due = now + max(gap, _GAP_OVER_WRITING * (now - before))

    @contextlib.contextmanager
    def guarding(
        self, samplers: Sequence[Sampler[Any]], current: Callable[[], Sequence[Ensemble]]
    ) -> Iterator[Callable[[], None]]:
        """Save now and on leaving, however that happens. Yield a function to call often.

        Ctrl-C and SIGTERM wait for that function, which saves and then lets them take effect.
        """
        signals, self._samplers = DeferredSignals(), samplers

        def watch() -> None:
            if signals.pending or time.monotonic() >= self._due:
                self._try_to_save(current())
            if signals.pending:
                signals.release()
                signals.hold()

        remove_leftovers(self.path)
        try:
            self.save(current())
        except OSError as error:
            raise ValueError(
                f"checkpoint {self.path} cannot be written: {error.strerror}. Choose a path in a "
                "folder that exists and is writable."
            ) from error
        signals.hold()
        try:
            yield watch
        finally:
            try:
                self._try_to_save(current())
            finally:
                signals.release()

    def _try_to_save(self, ensembles: Sequence[Ensemble]) -> None:
        """A full disk should not cost the run as well as its checkpoint."""
        try:
            self.save(ensembles)
        except OSError as error:
            self._due = time.monotonic() + _LONGEST_GAP
            message = f"checkpoint {self.path} could not be updated: {error.strerror or error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _tree(sampler: Sampler[Any], ensemble: Ensemble) -> Tree:
    chains = {
        str(k): {
            "state": sampler.save(state),
            "rows": bins.rows(),
            "partial": bins.partial,
            "counts": np.array([bins.size, bins.filled, work], np.int64),
        }
        for k, (state, bins, work) in enumerate(ensemble.chains)
    }
    return {
        "chains": chains,
        "stage": np.array(ensemble.stage, np.int64),
        "warmup": np.array([ensemble.warmup_sweeps, ensemble.warmup_work], np.int64),
        "sweep_variance": ensemble.sweep_variance,
        "spare": {} if ensemble.spare is None else ensemble.spare._asdict(),
    }


def _ensemble(sampler: Sampler[Any], tree: Tree) -> Ensemble:
    chains = []
    for chain in in_order(tree["chains"]):
        size, filled, work = chain["counts"].tolist()
        bins = Bins(size, (chain["rows"],), chain["partial"], filled)
        chains.append(BinnedChain(sampler.restore(chain["state"]), bins, work))
    tune, sweeps, step = tree["stage"].tolist()
    swept, work = tree["warmup"].tolist()
    spare = Series.from_tree(tree["spare"]) if tree["spare"] else None
    stage = Stage(bool(tune), sweeps, step)
    return Ensemble(tuple(chains), stage, spare, swept, work, float(tree["sweep_variance"]))
