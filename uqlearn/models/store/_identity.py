"""Which model a stored run belongs to, and whether that model's code has changed since."""

import ast
import dis
import functools
import hashlib
import inspect
import json
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from uqlearn._support.labels import Names
from uqlearn.models._reads import is_users, nested, reads_of
from uqlearn.models._values import summary

#: The labels of where a function with no name of the user's was defined, and of where a server answers.
ORIGIN, ADDRESS = "@origin", "@address"
# Marks the labels of values that the model was made with.
_BOUND = "="


@dataclass(frozen=True)
class Identity:
    """A row of the store's `models` table. Runs are shared if the first four agree, but not by namesakes."""

    name: str
    version: str
    #: A hash of what else decides the outputs, such as a command's templates; empty for a function.
    definition: str
    #: The input names as a JSON list, in the order of the stored values. A categorical input is a list of
    #: its name and its labels, since they give the stored codes their meaning.
    inputs: str
    #: How the code was fingerprinted, a colon and the fingerprint; then a space and the `parts` as JSON.
    source: str
    #: The options that can turn a failed run into a finished one, as JSON.
    settings: str

    @property
    def names(self) -> list[str]:
        entries = [[entry] if isinstance(entry, str) else entry for entry in json.loads(self.inputs)]
        labels = {name: tuple(own) for name, *own in entries if own}
        return Names([entry[0] for entry in entries], labels)

    @cached_property
    def parts(self) -> dict[str, str]:
        """A hash of each thing that the model reads, by its label. Version 0.1 stored none."""
        code, _, parts = self.source.partition(" ")
        method, _, hashed = code.partition(":")
        return {f"its code/{method}": hashed, **json.loads(parts or "{}")}

    def changes(self, other: "Identity") -> list[str]:
        """Return the labels that show another model. What only one of the two has seen shows nothing."""
        shared = [label for label in self.parts if label in other.parts and label not in (ORIGIN, ADDRESS)]
        return [label for label in shared if self.parts[label] != other.parts[label]]

    def is_namesake(self, other: "Identity") -> bool:
        """Whether another model has this one's name by accident, rather than being an edit of it."""
        if ORIGIN not in self.parts or not (changes := self.changes(other)):
            return False
        elsewhere = other.parts.get(ORIGIN, self.parts[ORIGIN]) != self.parts[ORIGIN]
        return elsewhere or any(label.startswith(_BOUND) for label in changes)

    def fails_like(self, other: "Identity") -> bool:
        same_method = self.source.partition(":")[0] == other.source.partition(":")[0]
        return same_method and self.settings == other.settings and not self.changes(other)


def describe_changes(labels: Sequence[str]) -> str:
    names = (label.lstrip(_BOUND).rpartition("/")[0] or label.lstrip(_BOUND) for label in labels)
    shown = dict.fromkeys("its code" if name == "model" else name.removeprefix("model.") for name in names)
    return ", ".join(list(shown)[:5])


def with_parts(code: str, parts: dict[str, str]) -> str:
    """Return an `Identity.source`."""
    return f"{code} {json.dumps(parts, sort_keys=True, separators=(',', ':'))}"


def parts_of(func: Any, *, unnamed: bool = False) -> dict[str, str]:
    """Hash each function and setting that a model reads. `unnamed` says that the user gave it no name."""
    parts, origins = {}, []
    for read in reads_of(func):
        label, value = _BOUND * read.bound + read.label, read.value
        if isinstance(value, FunctionType) and is_users(value):
            method, code = _describe_code(value.__code__)
            # Nothing but its code tells one lambda from another.
            parts[f"{label if value.__name__ == '<lambda>' else read.label}/{method}"] = digest(code)[:12]
            origins.append((os.path.basename(value.__code__.co_filename), value.__qualname__))
        # Since Python 3.14 a partial passes for a routine, though it has no name.
        routine = inspect.isroutine(value) or isinstance(value, type | np.ufunc)
        content = value.__name__ if routine and hasattr(value, "__name__") else summary(value)
        # A list that starts empty is a log, which may be filled in ways that the walk cannot see.
        if content is not None and read.label != "model" and not (isinstance(value, list) and not value):
            parts[label] = digest(content)[:12]
    if unnamed:
        # A notebook gives each cell that it runs a new file, whose name is a number.
        file, name = origins[0] if origins else ("", "")
        parts[ORIGIN] = digest(file * (not file[:1].isdigit() and not file.startswith("<")), name)[:12]
    return parts


class Watch:
    """The parts of one function over time. What its own runs change is their state, and no new setting."""

    def __init__(self, func: Any, *, unnamed: bool) -> None:
        self._look = functools.partial(parts_of, func, unnamed=unnamed)
        self._settings = self._last = self._look()

    def settings(self) -> dict[str, str]:
        seen = self._look()
        changed = {
            label for label in self._settings if label in seen and self._last.get(label) != seen[label]
        }
        self._settings = self._settings | {label: seen[label] for label in changed}
        self._last = seen
        return self._settings

    def after_runs(self) -> None:
        self._last = self._look()


def describe_inputs(order: Sequence[str], names: Sequence[str]) -> str:
    """Return the `Identity.inputs` of these names, when their values are stored in this order."""
    labels = Names(names).labels
    return json.dumps([[name, *labels[name]] if name in labels else name for name in order])


def digest(*parts: object) -> str:
    """Return a hash of JSON values that is the same on every machine."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def fingerprint(func: Any) -> str:
    """Hash a function's code and the plain numbers that it reads. Every version's stores have this."""
    numbers: dict[Any, Any] = {}
    while isinstance(func, functools.partial):
        numbers.update([*enumerate(func.args), *func.keywords.items()])
        func = func.func
    func = inspect.unwrap(func)
    if inspect.ismethod(func):
        func = func.__func__
    elif not isinstance(func, FunctionType):
        func = inspect.getattr_static(type(func), "__call__", None)
    if not isinstance(func, FunctionType):
        return "unknown:"
    numbers = _outside_values(func) | numbers
    constants = {
        str(name): np.asarray(value).tolist() for name, value in numbers.items() if _is_plain_number(value)
    }
    method, code = _describe_code(func.__code__)
    return f"{method}:{digest(code, constants)}"


@functools.lru_cache(maxsize=256)
def _describe_code(code: CodeType) -> tuple[str, object]:
    try:
        return "source", _tidy(inspect.getsource(code))
    except OSError:
        return sys.implementation.cache_tag, list(_bytecode(code))


def _is_plain_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _tidy(source: str) -> str:
    """Keep only the function's parameters and statements; a lambda is cut from the line around it."""
    try:
        tree = ast.parse(textwrap.dedent(source))
    except SyntaxError:
        return source.strip()
    if isinstance(definition := tree.body[0], ast.FunctionDef):
        body = definition.body[1:] if ast.get_docstring(definition) else definition.body
        return "\n".join(map(ast.unparse, [definition.args, *body]))
    return "\n".join(ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Lambda))


def _outside_values(func: FunctionType) -> dict[str, Any]:
    """Return the defaults, closure variables and globals that the function reads and never assigns."""
    steps = [step for code in nested(func.__code__) for step in dis.get_instructions(code)]
    values = {
        step.argval: func.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"
    }
    for name, cell in zip(func.__code__.co_freevars, func.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            continue
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    defaults = {name: parameter.default for name, parameter in inspect.signature(func).parameters.items()}
    return defaults | {name: value for name, value in values.items() if name not in assigned}


def _bytecode(outer: CodeType) -> Iterator[object]:
    for code in nested(outer):
        literals = [repr(value) for value in code.co_consts if not isinstance(value, CodeType | frozenset)]
        yield code.co_code.hex(), code.co_names, literals
