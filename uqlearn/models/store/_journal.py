"""Lists of the points that studies have asked for, kept in the store beside the runs."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.models.store._identity import Identity
from uqlearn.models.store._store import Store, open_store


class Journal:
    """Entries of points with a note, which are only ever added. It is shared wherever the model's runs are.

    It holds no file open, so it can be pickled, and used while a batch or a stream is under way.
    """

    def __init__(self, path: Path, identity: Identity, names: Sequence[str], key: str) -> None:
        if not isinstance(key, str):
            raise TypeError(f"A journal's key must be a string, got {key!r:.80}.")
        self._path, self._identity, self._names, self._key = path, identity, names, key
        #: What a read-only store could not take. It can still replay a whole study, so that is no error.
        self._unsaved: list[tuple[FloatArray, str]] = []

    def append(self, X: FloatArray, note: Mapping[str, Any]) -> None:
        """Add (n, d) points, where n may be 0, and a note of JSON values. It is on the disk on return."""
        X = np.array(X, dtype=float)
        if X.ndim != 2 or X.shape[1] != len(self._names):
            raise ValueError(f"X must have a row per point and {len(self._names)} columns, got {X.shape}.")
        text = json.dumps(dict(note), default=_plain)
        with open_store(self._path, self._identity, self._names) as store:
            if self._unsaved or not store.add_entry(self._key, X, text):
                self._unsaved.append((X, text))

    def read(self) -> list[tuple[FloatArray, dict[str, Any]]]:
        """Return the entries in the order in which they were added, by whatever process."""
        entries = []
        if self._path.exists():
            with open_store(self._path, self._identity, self._names) as store:
                entries = store.entries(self._key)
        return [(X.copy(), json.loads(note)) for X, note in [*entries, *self._unsaved]]


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic | np.ndarray):
        raise TypeError(f"A journal's note must hold JSON values, got {value!r:.80}.")
    return value.tolist()


def in_a_journal(store: Store, X: FloatArray) -> BoolArray:
    """Tell which points are in any journal of the store's model."""
    asked = {key for points, _ in store.entries(None) for key in store.keys(points)}
    return np.array([key in asked for key in store.keys(X)], dtype=bool)
