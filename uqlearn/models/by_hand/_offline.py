"""A solver that is run by hand or through a queue, with a file in between."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._support.checks import check_choice, warn_user
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ModelError, RunsPending, StoreWarning
from uqlearn.models._caller import Caller
from uqlearn.models._dispatch import Crew, Workers
from uqlearn.models._model import Model
from uqlearn.models._runs import Runs
from uqlearn.models.by_hand._queue_file import RUN, Filled, QueueFile, is_rounded
from uqlearn.models.store._identity import digest
from uqlearn.models.store._store import WITHDRAWN, Store


def _by_hand(**point: float) -> None:
    raise ModelError("An OfflineModel is run by hand, through its file.")


class _Person(Crew):
    """Whoever fills in the file. Waiting for them hands over every point that is wanted, and raises."""

    def __init__(self, caller: Caller, ask: Callable[[FloatArray], RunsPending]) -> None:
        super().__init__(caller, Workers(), "")
        self._ask = ask

    def _advance(self, until: Callable[[], bool]) -> None:
        X = np.concatenate([batch.X[rows] for batch, rows in self._waiting]) + 0.0
        raise self._ask(X[np.sort(np.unique(X, axis=0, return_index=True)[1])])


class OfflineModel(Model):
    """A model whose points go to a file, and whose outputs you fill in.

    When a method asks for points that the store lacks, they are added to the file and `RunsPending` is
    raised. Fill in their outputs, or write "failed", and run the same script again. Rows are matched by their
    `run` number, so a spreadsheet may sort them, round the inputs and save with another separator. An output
    beside a `status` is used only if that is empty or says that the run succeeded.

    Parameters
    ----------
    path : path
        A CSV file, or an .xlsx workbook. Rows are only ever added to it.
    outputs : list of str
        The names of the columns to fill in.
    store : path, optional
        Where the exact points and the outputs are kept; by default beside the file, ending in .sqlite.
    name, version : str
        As for `Model`; `name` is by default the file's.
    inputs : list of str, optional
        The inputs that the file has columns for, where a limit state has others.
    seed : str, optional
        A column for the seed to give each run of a model with randomness of its own.
    decimal : {".", ","}, optional
        The file's decimal mark, where its cells do not show it.

    Examples
    --------
    >>> model = OfflineModel("queue.csv", outputs=["stress"])  # doctest: +SKIP
    >>> model({"load": [1.0, 2.0]})  # doctest: +SKIP
    Traceback (most recent call last):
    uqlearn.exceptions.RunsPending: 2 runs are waiting in queue.csv ...
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        outputs: Sequence[str] = ("y",),
        *,
        inputs: Sequence[str] | None = None,
        seed: str | None = None,
        store: str | os.PathLike[str] | None = None,
        name: str | None = None,
        version: str = "",
        decimal: str | None = None,
    ) -> None:
        self.path = Path(path).expanduser().absolute()
        names = (outputs,) if isinstance(outputs, str) else tuple(outputs)
        if (
            not names
            or not all(isinstance(each, str) and each.strip() for each in names)
            or len({RUN, *names}) <= len(names)
        ):
            raise ValueError(f"outputs must be different names, other than {RUN!r}; got {outputs!r}.")
        if self.path.is_dir() or self.path.suffix.lower() in (".xls", ".xlsm", ".sqlite"):
            raise ValueError(f"path must be that of a .csv or .xlsx file, got {os.fspath(path)!r}.")
        self.decimal = check_choice("decimal", decimal, (None, ".", ","))
        if store is None:
            # A link may lead to a file that has its store already.
            beside = [path.with_suffix(".sqlite") for path in (self.path, self.path.resolve())]
            store = next(filter(Path.exists, beside), beside[0])
        options: dict[str, Any] = {"name": name or self.path.stem, "version": version, "n_jobs": 1}
        super().__init__(
            _by_hand, vectorized=False, by_name=True, inputs=inputs, seed=seed, store=store, **options
        )
        self.output_names = names

    def check_names(self, names: Sequence[str], named: bool) -> None:
        if taken := [name for name in names if name in (RUN, *self.output_names)]:
            raise ValueError(f"The file has a column {taken[0]!r} already, so no input may have that name.")

    def _definition(self) -> str:
        return digest("offline", sorted(self.output_names))

    def _source(self, func: Any) -> str:
        return "offline:"

    def _crew(self, caller: Caller, workers: Workers, store: Store | None, aside: bool = False) -> Crew:
        assert store is not None
        return _Person(caller, lambda X: self._ask(store, X))

    def _ask(self, store: Store, X: FloatArray) -> RunsPending:
        file = QueueFile(self.path, store.inputs, self.output_names, self.decimal)
        runs = store.request(X, file.last_run)
        file.add(runs, X, self.seed)
        shown = (
            f"{runs[0]} to {runs[-1]}"
            if runs == list(range(runs[0], runs[-1] + 1)) and runs[1:]
            else str(runs[:12])[1:-1]
        )
        return RunsPending(
            f"{len(runs)} runs are waiting in {self.path} (run {shown}). Fill in {list(self.output_names)}, "
            "or write 'failed', and run the same script again.",
            self.path,
            runs,
        )

    def _bring_up_to_date(
        self, store: Store, names: Sequence[str], run: Callable[[FloatArray], Runs | None]
    ) -> None:
        """Store what is new in the file, what has been corrected, and what has been taken back."""
        store.latest, requests = True, store.requests()
        filled = QueueFile(self.path, names, self.output_names, self.decimal).results(requests)
        self._take_in(store, filled)
        if filled.waiting:
            self._withdraw(store, filled.waiting, np.array([requests[number] for number in filled.waiting]))
        if filled.complaints:
            shown = "; ".join(filled.complaints[:5])
            raise ModelError(f"In {self.path}, {shown}. The other rows have been stored.")

    def _take_in(self, store: Store, filled: Filled) -> None:
        numbers, typed = filled.numbers, filled.runs
        _, rows, stored = store.look_up(typed.X, with_failures=True)
        is_new, news = np.ones(len(numbers), dtype=bool), []
        if stored is not None:
            before, now = stored.in_order(typed.names), typed.take(rows)
            same = np.all(is_rounded(now.outputs, before.outputs, 0.01), axis=1)
            is_new[rows] = ~(same | (before.crashed & now.crashed))
            if corrected := [numbers[row] for row in rows if is_new[row]]:
                news.append(
                    f"Runs {corrected[:12]} of {self.path} have changed, and their new outputs are used."
                )
        if doubted := [
            number for number, new in zip(numbers, is_new, strict=True) if new and number in filled.remarks
        ]:
            news.append(
                f"Runs {doubted[:12]} of {self.path} have remarks such as "
                f"{filled.remarks[doubted[0]]!r:.100}, and their outputs are used. If one should not be, "
                "write 'failed' in its place."
            )
        if is_new.any():
            store.prepare_to_write()
            store.save(typed.take(np.flatnonzero(is_new)))
            self.n_calls += int(is_new.sum())
        for message in news:
            warn_user(message, StoreWarning)

    def _withdraw(self, store: Store, numbers: list[int], X: FloatArray) -> None:
        _, rows, stored = store.look_up(X, with_failures=True)
        if stored is None:
            return
        store.prepare_to_write()
        store.save(Runs.of_crash(stored.X, WITHDRAWN))
        # With the values, in case an old copy of the file was saved over the new one.
        were = {
            numbers[row]: "failed" if k in stored.errors else stored.y[k].tolist()
            for k, row in enumerate(rows)
        }
        warn_user(
            f"Runs of {self.path} that were filled in are now empty or under way, so their outputs are "
            f"withdrawn. They were {were}.",
            StoreWarning,
        )
