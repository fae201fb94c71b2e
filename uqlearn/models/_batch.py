"""Collecting the runs of one batch as they arrive: into the store, the progress bar and the result."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.exceptions import ModelError
from uqlearn.models._caller import Tally
from uqlearn.models._runs import Runs, TurnedAway, common_width
from uqlearn.models.store._store import Store

# Seconds that a batch must have taken before a progress bar appears.
_PROGRESS_DELAY = 2.0
# When this many runs have crashed and none has finished, the user hears of it before the batch ends.
_ALARMING_CRASHES = 16
# Seconds for which a batch goes on past a gateway that turns every request away.
_REFUSED_SECONDS = 3.0
_REPLAYED = "[stored; retry_failed() runs it again] "


def progress_bar(progress: bool | str, total: int, done: int = 0) -> Any:
    """Return a bar that counts runs, or None. "auto" shows it only to someone who waits and watches."""
    automatic = progress == "auto"
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not progress or (automatic and not watched):
        return None
    return tqdm(total=total, initial=done, unit="run", leave=False, delay=_PROGRESS_DELAY if automatic else 0)


class Batch:
    """The runs of X so far. `deliver` may be called from any thread."""

    def __init__(self, X: FloatArray, account: Callable[[Tally], None], *, has_worked: bool) -> None:
        self.X = X
        self.wasted = 0
        #: The workers' time that the runs took.
        self.seconds = 0.0
        self.refusal: TurnedAway | None = None
        self._account = account
        self._store: Store | None = None
        self._originals: IntArray | None = None
        self._parts: list[tuple[IntArray, Runs]] = []
        self._width: int | None = None
        self._has_worked = has_worked
        self._n_crashed = 0
        self._refused_since: float | None = None
        self._bar: Any = None
        self._lock = threading.Lock()

    def take_turns_by(self, lock: threading.Lock) -> None:
        """Share a lock with the other batches that are open on the same store and the same counts."""
        self._lock = lock

    def show_progress(self, progress: bool | str, n_missing: int) -> None:
        self._bar = progress_bar(progress, len(self.X), len(self.X) - n_missing)

    def replay(self, store: Store | None, *, with_failures: bool) -> IntArray:
        """Take what the store has, and return the rows left to run, a repeated point only once."""
        if store is None:
            return np.arange(len(self.X))
        with self._lock:
            self._originals, known, runs = store.look_up(self.X, with_failures=with_failures)
        missing = self._originals == np.arange(len(self.X))
        if runs is not None:
            errors = {row: _REPLAYED + message for row, message in runs.errors.items()}
            self._place(known, replace(runs, errors=errors))
            missing[known] = False
        if missing.any():
            with self._lock:
                store.prepare_to_write()
            self._store = store
        return np.flatnonzero(missing)

    def _place(self, rows: IntArray, runs: Runs) -> None:
        self._width = common_width([self._width, runs.width])
        self._parts.append((rows, runs))

    @contextmanager
    def going_on_if_turned_away(self) -> Iterator[None]:
        """Keep a refusal for the end of the batch, unless nothing but refusals has come for a while."""
        try:
            yield
            self._refused_since = None
        except TurnedAway as refusal:
            self.refusal, since = refusal, self._refused_since or time.monotonic()
            self._refused_since = since
            if time.monotonic() - since > _REFUSED_SECONDS:
                raise

    def deliver(self, rows: IntArray, runs: Runs, tally: Tally) -> None:
        with self._lock:
            self._account(tally)
            self.wasted += tally.wasted
            self.seconds += tally.seconds
            self._place(rows, runs)
            if self._store is not None:
                self._store.save(runs)
            if runs.errors:
                self._note_crashes(runs)
            if self._bar is not None:
                self._bar.update(len(rows))

    def _note_crashes(self, runs: Runs) -> None:
        self._n_crashed += len(runs.errors)
        if self._bar is not None:
            self._bar.set_postfix(crashed=self._n_crashed, refresh=False)
        if self._n_crashed == _ALARMING_CRASHES < len(self.X) and not (self._width or self._has_worked):
            warnings.warn(
                f"The first {self._n_crashed} runs have all crashed. If that is not expected, stop the study "
                f"and check the model. The last: {next(iter(runs.errors.values()))}",
                stacklevel=1,
            )

    def close(self) -> None:
        """Let go of the store and the bar; a thread that finishes after an interruption reaches neither."""
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._store = self._bar = None

    def result(self) -> Runs:
        if self.refusal is not None:
            raise self.refusal
        runs = Runs.gather(self.X, self._parts)
        return runs if self._originals is None else runs.take(self._originals)

    def finished(self) -> Runs:
        """Return the runs that have finished so far."""
        parts = list(self._parts)
        finished = np.zeros(len(self.X), dtype=bool)
        for rows, runs in parts:
            finished[rows] = ~runs.crashed
        return Runs.gather(self.X, parts).take(np.flatnonzero(finished))


def attach_finished(error: BaseException, batches: Iterable[Batch]) -> None:
    """Put the finished runs on the exception that ends some batches, as its `X` and `y`."""
    if not isinstance(error, ModelError | KeyboardInterrupt):
        return
    # Runs that disagree in their outputs cannot be joined, and the first error is the one to report.
    with suppress(ModelError):
        if parts := [runs for runs in map(Batch.finished, batches) if len(runs.X)]:
            runs = Runs.join(parts)
            vars(error).update(X=runs.X, y=runs.y, output_names=runs.names)
