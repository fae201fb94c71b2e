"""Hashing each thing that a model reads, and telling its settings from what its own runs change."""

import inspect
import itertools
import os
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np

from uqlearn.models._reads import Read, Walk, is_users
from uqlearn.models._values import summary
from uqlearn.models.store._identity import (
    ANY,
    BOUND,
    ORIGIN,
    UNSURE,
    WATCHED,
    WRITTEN,
    describe_code,
    digest,
)
from uqlearn.models.store._state import State

# A container that the model writes to is compared item by item, up to this size.
_MOST_ITEMS = 200
#: By label and hash, for what runs have left in this process: the hash before them.
_left_by_runs: dict[tuple[str, str], str] = {}


@dataclass
class Look:
    """All that a model reads, at one moment."""

    parts: dict[str, str] = field(default_factory=dict)
    #: The labels of single values and lists. Once runs are seen to change one, it is a counter or a log.
    scratch: set[str] = field(default_factory=set)
    #: The labels of the lists that are empty.
    empty: set[str] = field(default_factory=set)
    #: By a list's label, those of its items.
    items: dict[str, list[str]] = field(default_factory=dict)
    #: By label, the kinds of object there that cannot be compared.
    hidden: dict[str, set[str]] = field(default_factory=dict)

    def add_summary(self, read: Read) -> None:
        """Hash a function's code, or a value's public data. Stores of version 0.2 have these alone."""
        label, value = _label(read), read.value
        if isinstance(value, FunctionType) and is_users(value):
            method, code = describe_code(value.__code__)
            # Nothing but its code tells one lambda from another.
            self.parts[f"{label if value.__name__ == '<lambda>' else read.label}/{method}"] = digest(code)[
                :12
            ]
        if read.written or read.unmentioned or read.label == "model":
            return
        # Since Python 3.14 a partial passes for a routine, though it has no name.
        routine = inspect.isroutine(value) or isinstance(value, type | np.ufunc)
        content = value.__name__ if routine and hasattr(value, "__name__") else summary(value)
        if content is not None and not (isinstance(value, list) and not value):
            self.parts[label] = digest(content)[:12]
            self.scratch |= {label} if isinstance(value, list) else set()

    def add_state(self, read: Read, *, unsure: bool = False) -> Iterator[Read]:
        """Hash all of a value, and yield the user's own functions and objects that it holds."""
        label, value = f"{_label(read)}/state", read.value
        if read.written and isinstance(value, dict | list) and len(value) <= _MOST_ITEMS and not unsure:
            yield from self._add_items(read, label)
            return
        state = State(value)
        self.empty |= {label} if isinstance(value, list) and not value else set()
        # A list that starts empty may be a log that is filled in ways that the walk cannot see.
        may_fill = isinstance(value, list | set) and (read.written or not value)
        is_unsure = unsure or may_fill or read.unmentioned or not state.is_steady
        # The model's own name and class say nothing of its outputs.
        if read.label != "model" or "" not in state.users:
            software = f":{digest(state.software)[:4]}" if state.software else ""
            self.parts[label] = digest(state.hash)[:12] + software + UNSURE * is_unsure
        if _may_be_a_tally(value):
            self.scratch.add(label)
        if state.hidden and not read.unmentioned:
            self.hidden[read.label] = state.hidden
        for path, inner in state.users.items():
            if path:
                yield read.to(path[1:], inner)

    def _add_items(self, read: Read, label: str) -> Iterator[Read]:
        """Keep the entries that the runs leave alone apart from those that they fill in."""
        before, is_list = set(self.parts), isinstance(read.value, list)
        for key, item in list(enumerate(read.value) if is_list else read.value.items()):
            if isinstance(key, str | int):
                inner = read.to(key, item)
                yield from (inner, *self.add_state(inner, unsure=True))
        if is_list:
            self.items[label] = sorted(set(self.parts) - before)
            self.parts[label] = digest(len(read.value))[:12] + UNSURE
            self.scratch.add(label)


def _may_be_a_tally(value: Any) -> bool:
    value = getattr(value, "__self__", value) if inspect.isbuiltin(value) else value
    kinds = int, float, str, np.generic, list, set, dict, deque, itertools.count
    return value is None or isinstance(value, kinds)


def _label(read: Read) -> str:
    return WRITTEN * read.written + BOUND * read.bound + read.label


def look_at(func: Any, *, unnamed: bool) -> Look:
    """Hash each function and setting that a model reads. `unnamed` says that the user gave it no name."""
    look, walk = Look(), Walk(func)
    if unnamed:
        functions = (read.value for read in walk.settings() if isinstance(read.value, FunctionType))
        first = next(filter(is_users, functions), None)
        file, name = (os.path.basename(first.__code__.co_filename), first.__qualname__) if first else ("", "")
        # A notebook gives each cell that it runs a new file, whose name is a number.
        look.parts[ORIGIN] = digest(file * (not file[:1].isdigit() and not file.startswith("<")), name)[:12]
    done: set[str] = set()
    while reads := [read for read in walk.everything() if _label(read) not in done]:
        for read in reads:
            done.add(_label(read))
            look.add_summary(read)
            if f"{_label(read)}/state" not in look.parts:
                walk.follow(list(look.add_state(read)))
    if walk.is_cut_short:
        look.hidden["model"] = {"very large application"}
    return look


class Watch:
    """The parts of one function over time. What its own runs change is their state, and no new setting."""

    def __init__(self, func: Any, *, unnamed: bool) -> None:
        self._func, self._unnamed = func, unnamed
        self._last = look_at(func, unnamed=unnamed)
        # Another model may have run the same objects earlier in this process.
        self._settings = {
            label: _left_by_runs.get((label, part), part) for label, part in self._last.parts.items()
        }
        self._scratch, self._logs = self._last.scratch, self._last.empty
        self._left: list[tuple[str, str]] = []
        #: What the runs have shown, for the store to keep beside the `settings`.
        self.findings: dict[str, str] = {}
        #: By label, the kinds of object that could not be compared.
        self.hidden = self._last.hidden

    def settings(self) -> dict[str, str]:
        last, self._last = self._last.parts, look_at(self._func, unnamed=self._unnamed)
        seen = self._last.parts
        changed = {label for label in self._settings if label in seen and last.get(label) != seen[label]}
        # A list that starts empty and fills while the model lives is a log, whoever fills it.
        self.findings |= dict.fromkeys(changed & self._logs, ANY)
        self._settings = self._settings | {label: seen[label] for label in changed - self._logs}
        return self._settings

    def after_runs(self, *, here: bool) -> None:
        """Note what the runs have changed. They can be seen to leave a thing alone only if made `here`."""
        last, self._last = self._last, look_at(self._func, unnamed=self._unnamed)
        now, self._scratch = self._last.parts, self._scratch | self._last.scratch
        self.findings |= {WATCHED: ""} if here else {}
        for label in (label for label in {*last.parts, *now} if last.parts.get(label) != now.get(label)):
            is_scratch = label in self._scratch
            if label in self._settings:
                self.findings[label] = ANY if is_scratch else UNSURE
                self.findings |= dict.fromkeys(last.items.get(label, ()), ANY)
            elif label in now and label in self._last.scratch and not label.startswith(WRITTEN):
                # A list that started empty.
                self.findings[label] = ANY
        for key in self._left:
            _left_by_runs.pop(key, None)
        self._left = [
            (label, now[label]) for label, mark in self.findings.items() if mark == UNSURE and label in now
        ]
        _left_by_runs.update({key: self._settings[key[0]] for key in self._left})
