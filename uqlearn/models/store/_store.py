"""Reading and writing one model's runs. Rows are only ever added, so studies can share a file."""

import itertools
import json
import os
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import astuple, replace
from pathlib import Path
from typing import IO, Any
from zlib import crc32

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.models._runs import Runs, common_width
from uqlearn.models.store._database import damage, is_read_only, open_file, patiently, translated_errors
from uqlearn.models.store._identity import ADDRESS, ANY, UNSURE, Identity
from uqlearn.models.store._rescue import recover, set_aside

# Keys to a query: older SQLite takes 999 parameters at most.
_KEYS_PER_QUERY = 900
# Seconds between waits for the disk, which bound what a power cut can take.
_SYNC_INTERVAL = 2.0
# Disk space held during a batch, and given up to make room for its last runs when the disk fills.
_RESERVE_BYTES = 2**18
# So many failures with no finished run show a fault of the set-up, which may have been mended since.
_HOPELESS_FAILURES = 16
#: The error of a row that takes back a point's earlier runs. To earlier versions it is a crash.
WITHDRAWN = "withdrawn"
_COLUMNS = "model, point, outputs, error, checksum"
_IDENTITY = "name, version, definition, inputs, source, settings"
_JOURNAL = """CREATE TABLE IF NOT EXISTS journal (
    id INTEGER PRIMARY KEY,
    model INTEGER NOT NULL REFERENCES models,
    key TEXT NOT NULL,
    points BLOB NOT NULL,
    note TEXT NOT NULL,
    checksum INTEGER NOT NULL
)"""
_AMENDMENTS = """CREATE TABLE IF NOT EXISTS amendments (
    id INTEGER PRIMARY KEY,
    model INTEGER NOT NULL REFERENCES models,
    label TEXT NOT NULL,
    value TEXT NOT NULL
)"""
_AMENDED = "SELECT model, label, value FROM amendments ORDER BY id"

#: By point: its outputs, and its error if it failed.
Found = dict[bytes, tuple[bytes, str | None]]


def _encode(rows: FloatArray) -> list[bytes]:
    packed = np.ascontiguousarray(rows, dtype="<f8")
    return list(packed.view(f"V{8 * packed.shape[1]}").ravel().tolist())


def _decode(blobs: Sequence[bytes]) -> FloatArray:
    return np.frombuffer(b"".join(blobs), dtype="<f8").reshape(len(blobs), -1).astype(float)


def _as_runs(X: FloatArray, results: Sequence[tuple[bytes, str | None]], names: tuple[str, ...]) -> Runs:
    errors = {row: error for row, (_, error) in enumerate(results) if error is not None}
    width = common_width({len(outputs) // 8 for outputs, error in results if error is None}) or 1
    missing = np.full(width, np.nan, dtype="<f8").tobytes()
    return Runs(X, _decode([outputs or missing for outputs, _ in results]), errors).in_order(names)


class Store:
    """An open store, seen by one model whose points have their columns in the order of `names`."""

    #: Whether a point's last run counts, as when a user corrects an output that they typed.
    latest = False

    def __init__(self, path: Path, connection: sqlite3.Connection, identity: Identity, names: Sequence[str]):
        self._path, self._connection, self._identity = path, connection, identity
        self.inputs = names
        self._order = [list(names).index(name) for name in identity.names]
        self._is_prepared = False
        self._unsaved: list[Runs] = []
        self._reserve: IO[bytes] | None = None
        self._synced_at = time.monotonic()
        self._ids: dict[Identity, int] = {}
        self._names: dict[int, tuple[str, ...]] = {}
        recover(path, self._insert)
        query = f"SELECT id, {_IDENTITY} FROM models WHERE (name, version, definition, inputs) = (?, ?, ?, ?)"
        found = {Identity(*fields): id_ for id_, *fields in self._read(query, astuple(identity)[:4])}
        #: What runs have shown of their own effects, and by model the settings that are presumed of it.
        self._findings: dict[str, str] = {}
        self._presumed: dict[int, dict[str, str]] = {}
        for id_, label, value in self._read(_AMENDED) if self._has_table("amendments") else ():
            if id_ in found.values():
                is_finding = value in ("", ANY, UNSURE)
                (self._findings if is_finding else self._presumed.setdefault(id_, {}))[label] = value
        self._ids = {
            other: id_ for other, id_ in found.items() if not identity.is_namesake(other, self._findings)
        }
        self._namesakes = {other: id_ for other, id_ in found.items() if other not in self._ids}
        #: The models that were served from another address, and may or may not be this one.
        self._strangers = {
            other: self._ids.pop(other)
            for other in list(self._ids)
            if other.parts.get(ADDRESS, identity.parts.get(ADDRESS)) != identity.parts.get(ADDRESS)
        }
        named = self._has_table("output_names")
        rows = self._read("SELECT model, names FROM output_names ORDER BY model") if named else []
        self._names = {id_: tuple(json.loads(names)) for id_, names in rows if id_ in self._ids.values()}

    def _read(self, query: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with translated_errors(self._path):
            return patiently(lambda: self._connection.execute(query, parameters).fetchall())

    def _has_table(self, name: str) -> bool:
        return bool(self._read("SELECT 1 FROM sqlite_master WHERE name = ?", [name]))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the outputs, as they were first stored."""
        return next(iter(self._names.values()), ())

    def changes(self) -> list[str]:
        """Return the labels of what has changed since some finished run was stored."""
        changes = {
            id_: self._identity.changes(other.presuming(self._presumed.get(id_, {})), self._findings)
            for other, id_ in self._ids.items()
        }
        return [label for id_, labels in changes.items() if labels and self._first(id_) for label in labels]

    def has_finished_runs(self) -> bool:
        return any(map(self._first, self._ids.values()))

    def close_calls(self) -> list[str]:
        """Return what alone keeps this model from some stored runs, if it lies inside a package's object."""
        if self._identity in self._ids:
            return []
        others = (other for other, id_ in self._namesakes.items() if self._first(id_))
        found = [
            label for other in others for label in self._identity.differs_only_inside(other, self._findings)
        ]
        return [] if self.has_finished_runs() else found

    def vouch_for_older_runs(self) -> None:
        """Give runs from before the whole state was recorded this model's, so that a later change shows."""
        for other, id_ in self._ids.items():
            if id_ not in self._presumed and not self._identity.changes(other):
                self._amend(id_, self._identity.unknown_to(other))

    def record(self, findings: Mapping[str, str]) -> None:
        """Keep what this model's runs have shown of their own effects."""
        new = {
            label: mark for label, mark in findings.items() if self._findings.get(label) not in (mark, ANY)
        }
        if self._identity in self._ids:
            self._amend(self._ids[self._identity], new)
            self._findings |= new

    def _amend(self, model: int, values: Mapping[str, str]) -> None:
        def transaction() -> None:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                self._connection.execute(_AMENDMENTS)
                self._connection.executemany(
                    "INSERT INTO amendments (model, label, value) VALUES (?, ?, ?)",
                    [(model, label, value) for label, value in values.items()],
                )

        # No run depends on it, so a file that is read-only or full does without.
        with suppress(sqlite3.Error):
            if values:
                patiently(transaction)

    def _first(self, model: int, count: int = 1) -> list[Any]:
        query = f"SELECT {_COLUMNS} FROM runs WHERE model = ? AND error IS NULL LIMIT ?"
        return self._read(query, [model, count])

    def _never_worked(self) -> bool:
        query = f"SELECT 1 FROM runs WHERE {self._of_this_model()} LIMIT {_HOPELESS_FAILURES}"
        return len(self._read(query)) == _HOPELESS_FAILURES and not self.has_finished_runs()

    def meet_strangers(self, run: Callable[[FloatArray], Runs | None]) -> None:
        """Share the runs from another address if this model repeats the one with the largest output."""
        for other, id_ in self._strangers.items():
            if not (records := self._first(id_, _KEYS_PER_QUERY)):
                continue
            _, point, outputs, *_ = max(records, key=lambda record: np.abs(_decode([record[2]])).max())
            X = _decode([point])[:, np.argsort(self._order)]
            own = self.look_up(X, with_failures=True)[2] or run(X)
            if own and own.width and np.allclose(own.outputs, _decode([outputs]), rtol=1e-9, atol=0):
                self._ids[other] = id_

    def keys(self, X: FloatArray) -> list[bytes]:
        """Return what each point is stored under."""
        # Adding zero turns -0.0 into 0.0.
        return _encode(X[:, self._order] + 0.0)

    def _failing_alike(self) -> list[int]:
        own = [id_ for other, id_ in self._ids.items() if self._identity.fails_like(other, self._findings)]
        return [] if self._never_worked() else own

    def look_up(self, X: FloatArray, *, with_failures: bool) -> tuple[IntArray, IntArray, Runs | None]:
        """Return each row's first row with the same point, those of them in store, and their runs.

        A failed run counts only if the code and the settings are still those that it failed under.
        """
        points = self.keys(X)
        first_rows: dict[bytes, int] = {}
        originals = np.array([first_rows.setdefault(point, row) for row, point in enumerate(points)])
        found = self._choose(self._candidates(first_rows), self._failing_alike() if with_failures else [])
        known = [point for point in first_rows if point in found]
        rows = np.array([first_rows[point] for point in known], dtype=int)
        return (
            originals,
            rows,
            _as_runs(X[rows], [found[point] for point in known], self.names) if known else None,
        )

    def everything(self, *, replayable: bool = False) -> Runs | None:
        """Return every point's run, failed or not, in the order of arrival; or those that `look_up` finds."""
        query = f"SELECT {_COLUMNS} FROM runs WHERE {self._of_this_model()} ORDER BY id"
        found = self._choose(self._read(query), self._failing_alike() if replayable else self._ids.values())
        return (
            _as_runs(_decode(list(found))[:, np.argsort(self._order)], list(found.values()), self.names)
            if found
            else None
        )

    def _of_this_model(self) -> str:
        return f"model IN ({', '.join(map(str, self._ids.values()))})"

    def _candidates(self, points: Iterable[bytes]) -> Iterator[Any]:
        # In the order of the index, so that each of its pages is read once.
        keys = sorted(set(map(crc32, points))) if self._ids else []
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[start : start + _KEYS_PER_QUERY]
            wanted = f"{self._of_this_model()} AND key IN ({', '.join('?' * len(some))})"
            yield from self._read(
                f"SELECT {_COLUMNS} FROM runs INDEXED BY runs_by_key WHERE {wanted} ORDER BY id", some
            )

    def _choose(self, records: Iterable[Any], failures_of: Iterable[int]) -> Found:
        """Keep for each point its first finished run, or else its last failure."""
        found: Found = {}
        failures_of, names = set(failures_of), self.names
        for model, point, outputs, error, checksum in records:
            if type(point) is not bytes or type(outputs) is not bytes or crc32(point + outputs) != checksum:
                raise damage(self._path, "a run does not match its checksum")
            if self.latest and error == WITHDRAWN:
                found.pop(point, None)
            elif (error is None or model in failures_of) and (
                self.latest or point not in found or found[point][1] is not None
            ):
                if outputs and self._names.get(model, names) != names:
                    stored = Runs(np.empty((1, 0)), _decode([outputs]), {}, self._names[model])
                    (outputs,) = _encode(stored.in_order(names).outputs)
                found[point] = outputs, error
        return found

    def requests(self) -> dict[int, FloatArray]:
        """Return the points that have been given numbers, for someone else to run."""
        if not self._has_table("requests"):
            return {}
        rows = self._read(f"SELECT run, point FROM requests WHERE {self._of_this_model()}")
        return {run: _decode([point])[0, np.argsort(self._order)] for run, point in rows}

    def request(self, X: FloatArray, after: int) -> list[int]:
        """Return the number of each point. New ones come after those in the store, and after this one."""
        numbers = {point.tobytes(): run for run, point in self.requests().items()}
        execute = self._connection.execute

        def transaction() -> list[int]:
            with self._connection:
                execute("BEGIN IMMEDIATE")
                execute(
                    "CREATE TABLE IF NOT EXISTS requests (run INTEGER PRIMARY KEY, model INTEGER, point BLOB)"
                )
                free = itertools.count(
                    max(execute("SELECT max(run) FROM requests").fetchone()[0] or 0, after) + 1
                )
                runs = [numbers.get(point.tobytes()) or next(free) for point in X + 0.0]
                rows = zip(runs, itertools.repeat(self._ids[self._identity]), self.keys(X))
                self._connection.executemany("INSERT OR IGNORE INTO requests VALUES (?, ?, ?)", rows)
            return runs

        with translated_errors(self._path):
            return patiently(transaction)

    def entries(self, key: str | None) -> list[tuple[FloatArray, str]]:
        """Return the points and the note of each entry of a journal, or with None of all this model's.

        Those made at another address count: they say what was asked for, and hold no output.
        """
        if not self._has_table("journal"):
            return []
        models = ", ".join(map(str, [*self._ids.values(), *self._strangers.values()]))
        query = f"SELECT points, note, checksum FROM journal WHERE model IN ({models})"
        rows = self._read(f"{query} AND key = coalesce(?, key) ORDER BY id", [key])
        found = []
        for points, note, checksum in rows:
            if (type(points), type(note)) != (bytes, str) or crc32(points + note.encode()) != checksum:
                raise damage(self._path, "an entry of a journal does not match its checksum")
            X = np.frombuffer(points, dtype="<f8").reshape(-1, len(self._order))
            found.append((X[:, np.argsort(self._order)].astype(float), note))
        return found

    def add_entry(self, key: str, X: FloatArray, note: str) -> bool:
        """Commit an entry of a journal to the disk, and return False if the file can only be read."""
        points, execute = X[:, self._order].astype("<f8").tobytes(), self._connection.execute

        def transaction() -> bool:
            try:
                execute("PRAGMA synchronous = FULL")
                with self._connection:
                    execute("BEGIN IMMEDIATE")
                    execute(_JOURNAL)
                    execute(
                        "INSERT INTO journal (model, key, points, note, checksum) VALUES (?, ?, ?, ?, ?)",
                        (self._register(self._identity), key, points, note, crc32(points + note.encode())),
                    )
            except sqlite3.Error as error:
                if is_read_only(error):
                    return False
                raise
            return True

        with translated_errors(self._path):
            return patiently(transaction)

    def prepare_to_write(self) -> None:
        """Find out that the store cannot be written before a run is paid for, and set some space aside."""
        if self._is_prepared:
            return
        # Forgotten, the model is registered again, which a read-only file refuses even if nothing changes.
        self._ids.pop(self._identity, None)
        with translated_errors(self._path):
            self._insert(self._identity, Runs(np.empty((0, 1)), np.empty((0, 1))))
        self._is_prepared = True
        with suppress(OSError):
            self._reserve = tempfile.TemporaryFile(dir=self._path.parent, buffering=0)  # noqa: SIM115
            # Random, or a file system that compresses would hold nothing back.
            self._reserve.write(os.urandom(_RESERVE_BYTES))

    def save(self, runs: Runs) -> None:
        self._unsaved.append(replace(runs, X=runs.X[:, self._order] + 0.0))
        with translated_errors(self._path):
            self._flush()
            if time.monotonic() - self._synced_at > _SYNC_INTERVAL:
                self._read("PRAGMA wal_checkpoint(PASSIVE)")
                self._synced_at = time.monotonic()

    def _flush(self) -> None:
        while self._unsaved:
            self._insert(self._identity, self._unsaved[0])
            del self._unsaved[0]

    def _insert(self, identity: Identity, runs: Runs) -> None:
        points, now = _encode(runs.X), int(time.time())

        def transaction() -> int:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                model = self._ids.get(identity) or self._register(identity)
                ordered = runs.in_order(self._name_outputs(model, runs.names)) if runs.names else runs
                outputs, errors = _encode(ordered.outputs), list[str | None]([None] * len(points))
                for row, message in runs.errors.items():
                    outputs[row], errors[row] = b"", message.encode(errors="backslashreplace").decode()
                self._connection.executemany(
                    f"INSERT INTO runs ({_COLUMNS}, key, saved_at) VALUES (?, ?, ?, ?, ?, ?, ?)",
                    (
                        (model, point, values, error, crc32(point + values), crc32(point), now)
                        for point, values, error in zip(points, outputs, errors, strict=True)
                    ),
                )
            return model

        self._ids[identity] = model = patiently(transaction)
        if runs.names and model not in self._names:
            ((names,),) = self._read("SELECT names FROM output_names WHERE model = ?", [model])
            self._names[model] = tuple(json.loads(names))

    def _name_outputs(self, model: int, names: tuple[str, ...]) -> tuple[str, ...]:
        """Record the names unless the model has some, and return those that it has."""
        execute = self._connection.execute
        execute("CREATE TABLE IF NOT EXISTS output_names (model INTEGER PRIMARY KEY, names TEXT NOT NULL)")
        execute("INSERT OR IGNORE INTO output_names VALUES (?, ?)", (model, json.dumps(names)))
        return tuple(
            json.loads(execute("SELECT names FROM output_names WHERE model = ?", [model]).fetchone()[0])
        )

    def _register(self, identity: Identity) -> int:
        fields, values = f"({_IDENTITY})", "(?, ?, ?, ?, ?, ?)"
        self._connection.execute(f"INSERT OR IGNORE INTO models {fields} VALUES {values}", astuple(identity))
        query = f"SELECT id FROM models WHERE {fields} = {values}"
        return int(self._connection.execute(query, astuple(identity)).fetchone()[0])

    def consolidate(self) -> None:
        """Move the log into the file. SQLite does so by itself only if no viewer has the store open."""
        if self._reserve is not None:
            with suppress(sqlite3.Error):
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def salvage(self) -> str:
        """Save what an interruption or a failed write left over, wherever there is room, and say where."""
        if self._reserve is not None:
            self._reserve.close()
        with suppress(sqlite3.Error):
            self._connection.rollback()
            self._flush()
        places = {set_aside(self._path, self._identity, runs) for runs in self._unsaved}
        if None in places:
            return (
                "No disk had room for the last finished runs. They are held in memory, and enter the store "
                "if this same Python process uses it again."
            )
        folders = " and ".join(map(str, places))
        return (
            folders and f"The last finished runs are in {folders}, and enter the store when it is next used."
        )


@contextmanager
def open_store(path: Path, identity: Identity, names: Sequence[str]) -> Iterator[Store]:
    """Open a store for one batch. Between batches it is a single closed file, safe to copy."""
    with translated_errors(path):
        connection = open_file(path)
    with closing(connection):
        with translated_errors(path):
            store = Store(path, connection, identity, names)
        try:
            yield store
        except BaseException as error:
            if whereabouts := store.salvage():
                error.add_note(whereabouts)
            raise
        store.salvage()
        store.consolidate()


def stored_inputs(path: Path, name: str, version: str, definition: str) -> list[str]:
    """Return each `Identity.inputs` under which a model has been run."""
    if not path.exists():
        return []
    query = "SELECT inputs FROM models WHERE (name, version, definition) = (?, ?, ?) ORDER BY id"
    with translated_errors(path), closing(open_file(path)) as connection:
        rows = patiently(lambda: connection.execute(query, (name, version, definition)).fetchall())
    return list(dict.fromkeys(inputs for (inputs,) in rows))
