"""The expensive function, with how to call it and where to keep its runs."""

import json
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from uqlearn._support.blocks import argument_of, columns_by_argument, fields_among
from uqlearn._support.checks import check_choice, check_count, check_positive, warn_user
from uqlearn._support.labels import Names, some_names
from uqlearn._support.pickling import dumps
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.exceptions import StoreWarning
from uqlearn.models._batch import Batch
from uqlearn.models._caller import PER_POINT_REMEDY, Caller, GradientCaller, read_points
from uqlearn.models._conventions import Predictor, names_taken
from uqlearn.models._dispatch import Occupancy, Workers
from uqlearn.models._runner import Runner
from uqlearn.models._runs import Runs, as_frame
from uqlearn.models._stream import Stream
from uqlearn.models.store._database import inspect_file
from uqlearn.models.store._identity import (
    Identity,
    describe_changes,
    describe_inputs,
    digest,
    fingerprint,
    with_parts,
)
from uqlearn.models.store._journal import Journal, in_a_journal
from uqlearn.models.store._store import Store, open_store, stored_inputs
from uqlearn.models.store._watch import Watch


class Model(Runner):
    """A simulator, with how to call it.

    `Problem` wraps a bare function in a `Model` by itself. Build one to set any of the options below. For an
    external program use `Command`, and for a server `UMBridgeModel`.

    Parameters
    ----------
    func : callable or fitted regressor
        Takes an (n, d) array, or one array per input by name, and returns (n,) or (n, m) outputs. A dict, a
        data frame or a named tuple names them. A parameter annotated `int` gets whole numbers.
    vectorized : bool
        With False, `func` gets one point at a time and returns a number or m of them.
    by_name : "auto" or bool
        "auto" calls by name when the parameters of `func` are the names given to the inputs.
    inputs : list of str, optional
        The inputs that `func` takes, in the order of its array's columns, where a limit state has others.
    seed : str, optional
        The parameter of a model with randomness of its own. Each run gets a whole number there, which is
        stored with it, so `func` is called for one point at a time: as arrays of length 1, if `vectorized`.
    gradient : callable, optional
        Called like `func`; returns the derivatives in physical units, (n, d) or (n, m, d).
    n_jobs : int, optional
        The number of worker processes; -1 uses every core. By default `joblib.parallel_config` decides, and
        its Dask backend sends the runs to a cluster. 1 keeps them here whatever it says.
    store : path, optional
        An SQLite file that receives each run as it finishes, and serves it whenever it is asked for again.
    name, version : str
        With the inputs' values, the key of a stored run. `name` is by default the function's. Change
        `version` whenever the model's results change.
    timeout : float, optional
        Seconds allowed to one call of `func`, which then runs in a process of its own.
    retries : int
        How many more times a crashed run is tried.
    progress : "auto" or bool
        "auto" shows a bar in a terminal or notebook once a batch has taken two seconds.

    Attributes
    ----------
    n_calls : int
        The number of points at which `func` was really executed, retries included.
    output_names : tuple of str
        The names of the outputs, once a run has shown them; empty if they have none.

    Examples
    --------
    >>> Model(lambda x: x[0] + x[1], vectorized=False)([[1, 2], [3, 4]]).tolist()
    [3.0, 7.0]
    """

    output_names: tuple[str, ...] = ()
    inputs: tuple[str, ...] | None = None
    seed: str | None = None
    #: The latest problem's names, which alone know the blocks that stored columns belong to.
    _known_names: list[str] = Names()
    #: Whether the name is the function's, which another model may have by accident.
    _unnamed = _asked_for_names = False
    #: How busy the last `run_points` or `stream` kept the workers; None if it made no run.
    #:
    #: :meta private:
    occupancy: Occupancy | None = None

    def __init__(
        self,
        func: Any,
        *,
        vectorized: bool = True,
        by_name: bool | str = "auto",
        inputs: Sequence[str] | None = None,
        seed: str | None = None,
        gradient: Callable[..., Any] | None = None,
        n_jobs: int | None = None,
        store: str | os.PathLike[str] | None = None,
        name: str | None = None,
        version: str = "",
        timeout: float | None = None,
        retries: int = 0,
        progress: bool | str = "auto",
    ) -> None:
        _check_arguments(func, gradient, n_jobs, name, version)
        self.func = func
        self.vectorized = check_choice("vectorized", vectorized, (True, False))
        self.by_name = check_choice("by_name", by_name, ("auto", True, False))
        self.inputs = None if inputs is None else _check_inputs(inputs)
        if seed is not None and (not isinstance(seed, str) or gradient is not None):
            raise ValueError(f"seed must name a parameter of a model that has no gradient; got {seed!r:.80}.")
        self.gradient, self.seed = gradient, seed
        self.n_jobs = n_jobs
        self.name = name or getattr(func, "__name__", None)
        self._unnamed = name is None
        self.version = str(version)
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.retries = check_count("retries", retries, minimum=0)
        self.progress = check_choice("progress", progress, ("auto", True, False))
        self.store = None if store is None else _check_store(store, self.name)
        self.n_calls = 0
        self._sizes = frozenset()
        self._has_worked = False
        self._warned = set()
        self._start_afresh()
        if store is not None:
            # Reads the source now, before the user can edit the file under a running study.
            self._source(func)

    def _start_afresh(self) -> None:
        """Set what belongs to this object in this process, and to no copy of it."""
        self._owner = ""
        self._watches: dict[int, Watch] = {}
        #: The doubts that came back with runs, wherever those were made.
        self._heard = set()
        self._conventions = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name or type(self.func).__name__})"

    def __sklearn_clone__(self) -> Self:
        # A copy would fork the call counter.
        return self

    def __getstate__(self) -> bytes:
        return dumps(vars(self) | {"_watches": {}})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
        self._start_afresh()

    def __call__(self, X: Any, names: Sequence[str] | None = None) -> FloatArray:
        """Run the model at physical points: a data frame, or an array with the `names` of its columns."""
        X, names = read_points(X, names)
        names = self._with_blocks(names)
        if self.inputs and set(self.inputs) <= set(columns := columns_by_argument(names)):
            order = [column for name in (*self.inputs, self.seed) for column in columns.get(name or "", ())]
            X, names = X[:, order], some_names(names, order)
        if self.seed is not None and self.seed not in names:
            X, names = (
                np.column_stack([X, np.arange(len(X))]),
                Names([*names, self.seed], Names(names).labels),
            )
        self.check_names(names, named=True)
        runs = self.run_points(X, names, named=True)
        if runs.errors:
            raise runs.error(names, PER_POINT_REMEDY if self.vectorized and not self._has_worked else "")
        return runs.y

    def runs(self) -> Any:
        """Return the stored runs of this name and version as a data frame, in the order of their arrival.

        It has a column per input, then the outputs by name (or `y`, or `y1`, `y2`, ...), then `error`, which
        is missing for a run that finished and holds the message of one that failed.
        """
        return as_frame(list(self._stored("runs")))

    def retry_failed(self) -> int:
        """Run every failed point in the store again, and return how many of them finished this time."""
        n_mended = 0
        for names, stored in self._stored("retry_failed"):
            self.check_names(names, named=True)
            X = stored.X[stored.crashed]
            runs = self._execute(self._caller(self.func, names, named=True), X, names, replay_failures=False)
            n_mended += len(X) - len(runs.errors)
        return n_mended

    def _stored(self, method: str) -> Iterator[tuple[list[str], Runs]]:
        if self.store is None:
            raise ValueError(f"{method}() reads the store, and {self!r} has none: pass store='runs.sqlite'.")
        key = (str(self.name), self.version, self._definition() + _fields(self._known_names))
        for inputs in stored_inputs(self.store, *key):
            identity = Identity(*key, inputs, source=self._source(self.func), settings=self._settings())
            with open_store(self.store, identity, identity.names) as store:
                self._bring_up_to_date(store, identity.names, lambda X: None)
                runs = store.everything()
            if runs is not None:
                yield self._with_blocks(identity.names), runs

    def _bring_up_to_date(
        self, store: Store, names: Sequence[str], run: Callable[[FloatArray], Runs | None]
    ) -> None:
        """Prepare a store for being read. `run` makes a run, if that is allowed."""
        store.meet_strangers(run)

    def _definition(self) -> str:
        """Return what decides the outputs, besides the name, the version and the code."""
        return ""

    def _source(self, func: Any) -> str:
        # The code that calls a regressor is ours, and its changes are no change of the model.
        code = "regressor:" if self._watched(func) is not func else fingerprint(func)
        return with_parts(code, self._watch(func).settings())

    def _watch(self, func: Any) -> Watch:
        watched = self._watched(func)
        if id(watched) not in self._watches:
            self._watches[id(watched)] = Watch(watched, unnamed=self._unnamed)
        return self._watches[id(watched)]

    def _watched(self, func: Any) -> Any:
        """Return the user's own part of what is called."""
        return func.regressor if isinstance(func, Predictor) else func

    def shares_runs_with(self, other: "Model", names: Sequence[str], named: bool) -> bool:
        """Whether a store would serve this model the runs of another that is seen to differ from it."""
        if self.store is None or self.store != other.store:
            return False
        own, its = (each._identity(each._caller(each.func, names, named), names) for each in (self, other))
        return astuple(own)[:4] == astuple(its)[:4] and bool(own.changes(its)) and not own.is_namesake(its)

    def columns_among(self, names: Sequence[str], *, fewer: bool) -> list[str]:
        """Return the columns that it takes. With `fewer`, one that names its inputs need not take them all.

        :meta private:
        """
        columns = columns_by_argument(names)
        if unknown := [name for name in self.inputs or () if name not in columns]:
            raise ValueError(f"{self!r} takes {unknown[0]!r}, and the inputs are {list(columns)!r:.300}.")
        arguments = self.inputs or (self._names_taken(list(columns)) if fewer else columns)
        self._known_names = some_names(names, [column for name in arguments for column in columns[name]])
        return self._known_names

    def seed_among(self, names: Sequence[str]) -> str | None:
        """Return the name of the column that holds each run's seed, beside inputs of these names.

        :meta private:
        """
        if self.seed in names:
            raise ValueError(
                f"{self.seed!r} is both an input and the model's seed. Leave it out of the inputs."
            )
        return self.seed

    def _names_taken(self, arguments: list[str]) -> list[str]:
        return arguments if self.by_name is False else names_taken(self.func, arguments)

    def _with_blocks(self, names: Sequence[str]) -> list[str]:
        known = {name: name for name in self._known_names}
        return Names([known.get(name, name) for name in names], Names(names).labels)

    def source(self) -> str:
        """Return a text that changes with the function's code, and with whatever that reads.

        :meta private:
        """
        return self._source(self.func)

    def check_names(self, names: Sequence[str], named: bool) -> None:
        """Refuse, before any run, inputs that this model cannot take."""
        for func in (self.func, self.gradient):
            if func is not None:
                self._caller(func, names, named)

    def warn_if_unseeded(self, random_state: object) -> None:
        """Tell the caller of `fit` that a store cannot resume a study whose points change every time."""
        if self.store is not None and random_state is None:
            warn_user(
                f"{self!r} has a store but random_state is None, so a second run of this study will ask for "
                "other points and reuse nothing. Pass a seed, such as random_state=0.",
                StoreWarning,
            )

    def run_points(self, X: FloatArray, names: Sequence[str], named: bool) -> Runs:
        """Run every point; a crash is recorded, not raised. `named` says that the user chose the names."""
        return self._execute(self._caller(self.func, names, named), X, names)

    @property
    def workers(self) -> int:
        """How many runs can go at once, under the present `joblib.parallel_config`.

        :meta private:
        """
        return self._workers(self.func).capacity()

    @contextmanager
    def stream(self, names: Sequence[str], named: bool) -> Iterator[Stream]:
        """Take points at any time, and give their runs back as they finish.

        Leaving the block waits for the runs under way, and an exception ends them.

        :meta private:
        """
        caller = self._caller(self.func, names, named)
        workers, start = self._workers(caller.func), time.perf_counter()

        def begin(X: FloatArray) -> tuple[Batch, frozenset[int]]:
            self._voice_doubts(caller, X, names)
            return Batch(X, self._account, has_worked=self._has_worked), self._sizes

        def conclude(batch: Batch) -> Runs:
            if batch.seconds:
                self._after_runs(workers)
            return self._conclude(caller, batch.result(), batch.wasted)

        with self._consulting(caller, names, workers) as store:
            crew = partial(self._crew, caller, workers, store, aside=True)
            stream = Stream(len(names), workers, store, crew, begin, conclude)
            try:
                with stream:
                    yield stream
            finally:
                if stream.has_run:
                    self._after_runs(workers)
                self.occupancy = Occupancy.of(workers.count, time.perf_counter() - start, stream.seconds)

    def journal(self, key: str, names: Sequence[str], named: bool = True) -> Journal | None:
        """Return the list that the store keeps for this model under a key, or None if there is no store.

        :meta private:
        """
        if self.store is None:
            return None
        return Journal(self.store, self._identity(self._caller(self.func, names, named), names), names, key)

    def stored(self, names: Sequence[str], named: bool = True, *, journaled: bool | None = None) -> Runs:
        """Return the runs that `run_points` would replay, in the order of their arrival. Nothing is run.

        `journaled` keeps only those that are in some journal of this model, or with False in none.

        :meta private:
        """
        caller, runs = self._caller(self.func, names, named), None
        with self._consulting(caller, names, None) as store:
            if store is not None:
                runs = store.everything(replayable=True)
            if store is not None and runs is not None and journaled is not None:
                runs = runs.take(np.flatnonzero(in_a_journal(store, runs.X) == journaled))
        if runs is None:
            outputs = np.empty((0, len(self.output_names) or 1))
            return Runs(np.empty((0, len(names))), outputs, {}, self.output_names)
        return self._conclude(caller, runs, 0)

    def is_stored(self, X: FloatArray, names: Sequence[str], named: bool = True) -> BoolArray:
        """Tell which points `run_points` would replay, as finished or as crashed. Nothing is run.

        :meta private:
        """
        with self._consulting(self._caller(self.func, names, named), names, None) as store:
            if store is None or not len(X):
                return np.zeros(len(X), dtype=bool)
            originals, known, _ = store.look_up(X, with_failures=True)
        return np.isin(originals, known)

    def name_outputs(self, runs: Runs, names: Sequence[str], named: bool) -> Runs:
        """Name runs that were stored before outputs had names, by making one of them again."""
        if runs.names or not runs.width or self.store is None or self._asked_for_names:
            return runs
        caller, self._asked_for_names = self._caller(self.func, names, named), True
        batch = Batch(runs.X[~runs.crashed][:1], self._account, has_worked=True)
        self._complete(batch, caller, Workers.configured(self.n_jobs), None, replay_failures=False)
        with open_store(self.store, self._identity(caller, names), names) as store:
            store.save(batch.result())
        self.output_names = batch.result().names
        return runs.in_order(self.output_names)

    def run_gradient(self, X: FloatArray, names: Sequence[str], named: bool) -> FloatArray:
        """Return the user's derivatives as (n, m, d)."""
        runs = self._execute(self._caller(self.gradient, names, named, GradientCaller), X, names)
        return runs.outputs.reshape(len(X), -1, X.shape[1])

    @contextmanager
    def _consulting(
        self, caller: Caller, names: Sequence[str], workers: Workers | None
    ) -> Iterator[Store | None]:
        """Open the store, and say if its runs may be another model's. Without workers, nothing is run."""
        if self.store is None:
            yield None
            return

        def run_anew(X: FloatArray) -> Runs | None:
            if workers is None:
                return None
            batch = Batch(X, self._account, has_worked=True)
            self._complete(batch, caller, workers, store, replay_failures=False)
            return batch.result()

        with open_store(self.store, self._identity(caller, names), names) as store:
            self._bring_up_to_date(store, names, run_anew)
            if changes := describe_changes(store.changes()):
                self._warn_once(
                    f"The source of {self!r} has changed ({changes}) since {self.store} received runs of its "
                    f"version {self.version!r}, and those runs are being reused. If the results have changed "
                    "too, pass a new version=.",
                    StoreWarning,
                    changes,
                )
            if inside := describe_changes(store.close_calls()):
                self._warn_once(
                    f"{self.store} holds runs of a {self!r} with another {inside}, so this one gets its own. "
                    f"If the two are the same, pass name={self.name!r} to take those runs over.",
                    StoreWarning,
                    inside,
                )
            store.vouch_for_older_runs()
            watch = self._watches.get(id(self._watched(caller.func)))
            if watch is None:
                yield store
                return
            self._name_the_hidden(watch, store)
            try:
                yield store
            finally:
                store.record(watch.findings)

    def _name_the_hidden(self, watch: Watch, store: Store) -> None:
        """Warn if runs from before are trusted though the model reads something that cannot be compared."""
        hidden, watch.hidden = watch.hidden, {}
        if hidden and not self.version and store.has_finished_runs():
            shown = [
                f"{label.removeprefix('model.')} ({', '.join(sorted(kinds))})"
                for label, kinds in hidden.items()
            ]
            warn_user(
                f"{self!r} reads {', '.join(shown[:5])}, which cannot be compared with what it read when "
                f"{self.store} received its runs, and those are being reused. A model that is given a "
                "version= is not asked: change that whenever the results change.",
                StoreWarning,
            )

    def _after_runs(self, workers: Workers) -> None:
        for watch in self._watches.values():
            watch.after_runs(here=workers.share_our_memory and self.timeout is None)

    def _identity(self, caller: Caller, names: Sequence[str]) -> Identity:
        is_gradient = isinstance(caller, GradientCaller)
        # A function of an array gives other results when its columns are swapped, so there the order counts.
        inputs = list(names) if caller.names is None or is_gradient else sorted(names, key=argument_of)
        return Identity(
            name=str(self.name),
            version=self.version,
            definition=self._definition() + _fields(names) + ("/gradient" if is_gradient else ""),
            inputs=describe_inputs(inputs, names),
            source=self._source(caller.func),
            settings=self._settings(),
        )

    def _settings(self) -> str:
        return json.dumps(
            {"retries": self.retries, "timeout": self.timeout, "vectorized": bool(self.vectorized)}
        )


def _fields(names: Sequence[str]) -> str:
    return f"/{digest(sorted(found))}" if (found := fields_among(names)) else ""


def _check_inputs(inputs: Any) -> tuple[str, ...]:
    names = tuple(inputs) if isinstance(inputs, list | tuple) else ()
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"inputs must list the names of the model's inputs, each once; got {inputs!r:.200}.")
    return names


def _check_arguments(func: Any, gradient: Any, n_jobs: Any, name: Any, version: Any) -> None:
    if hasattr(func, "predict"):
        if hasattr(func, "fit"):
            check_is_fitted(func)
    elif not callable(func):
        raise TypeError(f"The model must be a function or a fitted regressor, got {func!r:.80}.")
    if gradient is not None and not callable(gradient):
        raise TypeError(f"gradient must be a function or None, got {gradient!r:.80}.")
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, -1 for all cores or None; got {n_jobs!r}.")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string or None, got {name!r:.80}.")
    if not isinstance(version, str | int):
        raise TypeError(f"version must be a string such as '2', got {version!r:.80}.")


def _check_store(store: Any, name: str | None) -> Path:
    if not isinstance(store, str | os.PathLike) or store in ("", ":memory:") or Path(store).is_dir():
        raise ValueError(f"store must be the path of a file, such as 'runs.sqlite'; got {store!r:.200}.")
    if name in (None, "<lambda>"):
        raise ValueError("Stored runs are keyed by the model's name, and this one has none: pass name='...'.")
    path = Path(store).expanduser().resolve()
    inspect_file(path)
    return path
