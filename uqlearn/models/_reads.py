"""What a model reads besides its point: the user's helper functions, and the settings that they use.

The store fingerprints these, and workers are sent the settings, which importing a module would reset.
"""

import dataclasses
import dis
import functools
import inspect
import os
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

_MUTATORS = frozenset(
    {"append", "appendleft", "extend", "insert", "add", "update", "setdefault"}
    | {"pop", "popleft", "popitem", "remove", "discard", "clear"}
)
# With one of these in the code, any attribute may be read.
_REFLECTION = frozenset({"getattr", "vars", "__dict__", "asdict"})
# Methods that Python, numpy or uqlearn call without the user's code naming them.
_OPERATORS = ["add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow"]
_IMPLICIT = frozenset(
    {"predict"}
    | {f"__{side}{name}__" for name in _OPERATORS for side in ("", "r", "i")}
    | {f"__{name}__" for name in ("getitem", "getattr", "iter", "next", "len", "contains", "enter", "array")}
    | {f"__{name}__" for name in ("float", "int", "bool", "neg", "abs", "get", "missing", "post_init")}
)
# The walk ends after so many objects, which bounds its time on a large application.
_MOST_OBJECTS = 5000


@dataclass(frozen=True)
class Read:
    """One value, by the names that lead to it."""

    label: str
    value: Any
    #: Whether the model itself was made with it: a closure's variable, an argument, its object's attribute.
    bound: bool
    #: The module or class that holds it, and its name there.
    home: tuple[Any, str] | None = None
    #: Whether the model's code also writes to it, or to an attribute of its name.
    written: bool = False
    #: Whether no code that was followed names it, though its owner is handed on whole.
    unmentioned: bool = False

    def to(self, key: object, value: Any, **changes: Any) -> "Read":
        """Return the read of something that this value holds."""
        return replace(self, **{"label": f"{self.label}.{key}", "value": value, "home": None, **changes})


@dataclass(frozen=True)
class _Usage:
    """The names in one function's code. What it also writes may be its state, and no setting."""

    outside: frozenset[str]
    attributes: frozenset[str]
    written: frozenset[str]
    written_attributes: frozenset[str]
    #: The names that are used whole, and not just for an attribute.
    whole: frozenset[str]


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@functools.lru_cache(maxsize=4096)
def _usage(outer: CodeType) -> _Usage:
    outside, attributes, written, written_attributes, whole = (set[str]() for _ in range(5))
    for code in nested(outer):
        steps = list(dis.get_instructions(code))
        # An item's assignment starts at the same place in the source as the container's name.
        containers = {_start(step) for step in steps if step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR")}
        for step, following in zip(steps, [*steps[1:], steps[0]], strict=True):
            is_attribute = step.opname.endswith(("_ATTR", "_METHOD")) or step.opname == "IMPORT_FROM"
            if "LOAD" in step.opname and step.opname != "LOAD_CONST":
                # Since Python 3.13 one step may load two names, of which an attribute can follow the last.
                *first, last = step.argval if isinstance(step.argval, tuple) else [step.argval]
                whole.update(first, [] if following.opname.endswith(("_ATTR", "_METHOD")) else [last])
            if not is_attribute and not step.opname.endswith(("_GLOBAL", "_DEREF", "_NAME")):
                continue
            continues = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
            changed = following.argval in _MUTATORS if continues else _start(step) in containers
            (attributes if is_attribute else outside).add(step.argval)
            if changed or step.opname.startswith(("STORE", "DELETE")):
                (written_attributes if is_attribute else written).add(step.argval)
    return _Usage(*map(frozenset, (outside, attributes, written, written_attributes, whole)))


def _start(step: dis.Instruction) -> object:
    return step.positions and (step.positions.lineno, step.positions.col_offset)


@functools.cache
def _installed() -> tuple[str, ...]:
    paths = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    paths += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(path, "") for path in paths)


def is_users(thing: Any) -> bool:
    """Whether a module, class or function is the user's own, and no part of Python or of a package."""
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None) or ""
    if name.partition(".")[0] in ("uqlearn", *sys.builtin_module_names):
        return False
    if isinstance(thing, FunctionType):
        return not thing.__code__.co_filename.startswith((*_installed(), "<frozen"))
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(name)
    return not (getattr(module, "__file__", None) or "").startswith(_installed())


def is_holder(value: Any) -> bool:
    """Whether a value's attributes are followed one by one."""
    kind = value if isinstance(value, type | ModuleType) else type(value)
    return isinstance(value, SimpleNamespace) or is_users(kind)


class Walk:
    """Follows names from a callable. An attribute counts once some function that was reached mentions it.

    The plain `settings` are found first, and always by the same paths: stores know them by their labels.
    """

    def __init__(self, func: Any) -> None:
        self._root = Read("model", func, True)
        self._pending = deque([self._root])
        self._seen: dict[int, Any] = {}
        self._holders: list[tuple[Read, set[str]]] = []
        self._attributes, self._written, self._whole = {"__call__"}, set[str](), set[str]()
        self._found: list[tuple[Read, str]] = []
        self._state: set[tuple[int, str]] = set()
        #: The variables that a function both reads and writes.
        self._put_off: list[Read] = []
        self._run()
        self._settings = [read for read in self._marked() if not read.written]

    def settings(self) -> list[Read]:
        """Return the callable itself, and what its code names and never writes to."""
        return [self._root, *self._settings]

    def everything(self) -> list[Read]:
        """Return also what the code writes to, and what it may reach without naming it."""
        self._attributes |= _IMPLICIT
        while True:
            put_off, self._put_off = self._put_off, []
            self.follow(put_off)
            for holder, taken in self._holders:
                self._take_attributes(holder, taken)
            if not self._pending:
                for holder, taken in self._holders:
                    self._take_unmentioned(holder, taken)
            if not self._pending or self.is_cut_short:
                settled = {read.label for read in self._settings}
                return [*self.settings(), *(read for read in self._marked() if read.label not in settled)]
            self._run()

    def follow(self, reads: Iterable[Read]) -> None:
        """Take in values that were found some other way."""
        for read in reads:
            if id(read.value) not in self._seen or read.written:
                self._add(read)

    @property
    def is_cut_short(self) -> bool:
        return len(self._seen) >= _MOST_OBJECTS

    def _run(self) -> None:
        while self._pending and not self.is_cut_short:
            self._open(self._pending.popleft())
            if not self._pending:
                for holder, taken in self._holders:
                    self._take_attributes(holder, taken)

    def _marked(self) -> Iterator[Read]:
        for read, attribute in self._found:
            is_state = read.home is not None and (id(read.home[0]), read.home[1]) in self._state
            yield replace(read, written=True) if is_state or attribute in self._written else read

    def _add(self, read: Read, attribute: str = "") -> None:
        self._found.append((read, attribute))
        self._pending.append(read)

    def _open(self, read: Read) -> None:
        value = read.value
        if isinstance(value, str | int | float) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        parts: Mapping[Any, Any] = {}
        if isinstance(value, FunctionType) and is_users(value):
            self._open_function(read)
        elif isinstance(value, functools.partial):
            parts = {"func": value.func, **dict(enumerate(value.args)), **value.keywords}
        elif inspect.ismethod(value):
            parts = {"method": value.__func__, "self": value.__self__}
        elif isinstance(value, Mapping | list | tuple):
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            parts = {key: item for key, item in items if callable(item) or hasattr(item, "__dict__")}
        elif is_holder(value):
            self._holders.append((read, set()))
        elif (inner := _wrapped(value)) is not None:
            parts = {"func": inner}
        for key, part in parts.items():
            self._add(read.to(key, part))

    def _open_function(self, read: Read) -> None:
        func, usage = read.value, _usage(read.value.__code__)
        self._attributes |= usage.attributes | (usage.outside & _REFLECTION)
        self._whole |= usage.whole
        # What a constructor assigns is a setting.
        if func.__name__ not in ("__init__", "__post_init__"):
            self._written |= usage.written_attributes
        own: dict[str, Any] = dict(func.__kwdefaults__ or {})
        positional = func.__code__.co_varnames[: func.__code__.co_argcount]
        own.update(zip(positional[::-1], (func.__defaults__ or ())[::-1], strict=False))
        for name, cell in zip(func.__code__.co_freevars, func.__closure__ or (), strict=True):
            try:
                own[name] = cell.cell_contents
            except ValueError:
                continue
        module = sys.modules.get(func.__globals__.get("__name__", ""))
        self._state |= {(id(module), name) for name in usage.written}
        reads = {name: read.to(name, own[name]) for name in sorted(own)}
        for name in sorted(usage.outside - own.keys()):
            if name in func.__globals__:
                home = (module, name) if getattr(module, "__dict__", None) is func.__globals__ else None
                reads[name] = read.to(name, func.__globals__[name], bound=False, home=home)
            elif name in sys.modules:
                reads[name] = read.to(name, sys.modules[name], bound=False)
        for name, found in reads.items():
            if name in usage.written:
                self._put_off.append(replace(found, written=True))
            else:
                self._add(found)

    def _take_attributes(self, holder: Read, taken: set[str]) -> None:
        thing, is_shared = holder.value, isinstance(holder.value, type | ModuleType)
        kinds = () if isinstance(thing, ModuleType) else (thing if is_shared else type(thing)).__mro__
        own = _own_attributes(thing)
        whole = not is_shared and (dataclasses.is_dataclass(thing) or self._attributes & _REFLECTION)
        wanted = self._attributes | (own.keys() if whole else set()) | ({"__init__"} if is_shared else set())
        for owner, members in [(thing, own), *((kind, vars(kind)) for kind in kinds if is_users(kind))]:
            for name in sorted(wanted & members.keys() - taken - {"__dict__"}):
                taken.add(name)
                home = (owner, name) if isinstance(owner, type | ModuleType) else None
                self._add(holder.to(name, members[name], bound=holder.bound and not home, home=home), name)

    def _take_unmentioned(self, holder: Read, taken: set[str]) -> None:
        """An object that is handed on whole may reach a package, whose code is not followed."""
        if isinstance(holder.value, type | ModuleType):
            return
        own = _own_attributes(holder.value)
        if holder.label.rpartition(".")[2] in self._whole or not taken & own.keys():
            for name in sorted(own.keys() - taken):
                taken.add(name)
                self._add(holder.to(name, own[name], unmentioned=True), name)


def _own_attributes(thing: Any) -> dict[str, Any]:
    own = dict(getattr(thing, "__dict__", {}))
    if not isinstance(thing, type | ModuleType):
        slots = (name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ()))
        own |= {name: getattr(thing, name) for name in slots if hasattr(thing, name)}
    return own


def _wrapped(value: Any) -> Any:
    """Return the function behind a decorator, a descriptor, a compiled function or a `Model`."""
    if isinstance(value, ModuleType | type):
        return None
    for name in ("__wrapped__", "fget", "py_func", "pyfunc", "func"):
        if inspect.getattr_static(value, name, None) is not None:
            return getattr(value, name, None)
    return None


def reads_of(func: Any) -> list[Read]:
    """Return the callable itself, and the settings that it is seen to read."""
    return Walk(func).settings()
