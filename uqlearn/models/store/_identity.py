"""Which model a stored run belongs to, and whether that model's code has changed since."""

import ast
import dis
import functools
import hashlib
import inspect
import json
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from uqlearn._support.labels import Names
from uqlearn._support.signatures import signature_of
from uqlearn.models._reads import nested

#: The labels of where a function with no name of the user's was defined, and of where a server answers.
ORIGIN, ADDRESS = "@origin", "@address"
#: Start the labels of values that the model's code also writes to, and of those that it was made with.
WRITTEN, BOUND = "~", "="
#: Ends a hash whose change deserves a warning, and does not prove another model.
UNSURE = "?"
#: Findings of the runs: that a value is a counter or a log, and that they were made where they could be seen.
ANY, WATCHED = "*", "@watched"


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

    def changes(self, other: "Identity", findings: Mapping[str, str] | None = None) -> list[str]:
        """Return the labels that show another model. What only one of the two has seen shows nothing.

        `findings` are what the runs under this name have shown of their own effects, by label.
        """
        shared = [label for label in self.parts if label in other.parts and not label.startswith("@")]
        same = {label for label in shared if _hash_in(self.parts[label]) == _hash_in(other.parts[label])}
        # A summary may hold what the state knows to be incidental, such as the time that a fit took.
        return [
            label
            for label in shared
            if not {label, f"{label}/state"} & same and (findings or {}).get(label) != ANY
        ]

    def is_namesake(self, other: "Identity", findings: Mapping[str, str] | None = None) -> bool:
        """Whether another model has this one's name by accident, rather than being an edit of it."""
        findings = findings or {}
        if ORIGIN not in self.parts or not (changes := self.changes(other, findings)):
            return False

        def is_proof(label: str) -> bool:
            own, its = self.parts[label], other.parts[label]
            comparable = UNSURE not in own + its and label not in findings
            # Another version of a package may arrange the same object otherwise.
            upgraded = ":" in own and ":" in its and own.partition(":")[2] != its.partition(":")[2]
            is_setting = label.startswith(BOUND) or (
                label.startswith(WRITTEN + BOUND) and WATCHED in findings
            )
            return is_setting and comparable and not upgraded

        elsewhere = other.parts.get(ORIGIN, self.parts[ORIGIN]) != self.parts[ORIGIN]
        return elsewhere or any(map(is_proof, changes))

    def differs_only_inside(self, other: "Identity", findings: Mapping[str, str]) -> list[str]:
        """Return the changes if they all lie in the private state of packages' objects."""
        changes = self.changes(other, findings)
        return changes if all(":" in self.parts[label] for label in changes) else []

    def fails_like(self, other: "Identity", findings: Mapping[str, str] | None = None) -> bool:
        same_method = self.source.partition(":")[0] == other.source.partition(":")[0]
        sure = [
            each
            for each in self.changes(other, findings)
            if UNSURE not in self.parts[each] + other.parts[each]
        ]
        return same_method and self.settings == other.settings and not sure

    def unknown_to(self, other: "Identity") -> dict[str, str]:
        """Return the settings that an earlier version did not record, presuming that they were these."""
        if any(label.endswith("/state") for label in json.loads(other.source.partition(" ")[2] or "{}")):
            return {}
        return {
            label: part.removesuffix(UNSURE) + UNSURE
            for label, part in self.parts.items()
            if label.endswith("/state")
        }

    def presuming(self, parts: Mapping[str, str]) -> "Identity":
        code, _, own = self.source.partition(" ")
        return replace(self, source=with_parts(code, {**parts, **json.loads(own or "{}")})) if parts else self


def _hash_in(part: str) -> str:
    return part.removesuffix(UNSURE).partition(":")[0]


def describe_changes(labels: Iterable[str]) -> str:
    bare = [label.lstrip(WRITTEN + BOUND) for label in labels]
    names = (
        "the model itself" if label == "model/state" else label.rpartition("/")[0] or label for label in bare
    )
    shown = dict.fromkeys("its code" if name == "model" else name.removeprefix("model.") for name in names)
    return ", ".join(list(shown)[:5])


def with_parts(code: str, parts: dict[str, str]) -> str:
    """Return an `Identity.source`."""
    return f"{code} {json.dumps(parts, sort_keys=True, separators=(',', ':'))}"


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
    method, code = describe_code(func.__code__)
    return f"{method}:{digest(code, constants)}"


@functools.lru_cache(maxsize=256)
def describe_code(code: CodeType) -> tuple[str, object]:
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
    defaults = {name: parameter.default for name, parameter in signature_of(func).parameters.items()}
    return defaults | {name: value for name, value in values.items() if name not in assigned}


def _bytecode(outer: CodeType) -> Iterator[object]:
    for code in nested(outer):
        literals = [repr(value) for value in code.co_consts if not isinstance(value, CodeType | frozenset)]
        yield code.co_code.hex(), code.co_names, literals
