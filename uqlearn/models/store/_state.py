"""Hashing the whole state of any object, as pickling would find it, and naming what has none to show."""

import copyreg
import functools
import hashlib
import inspect
import io
import os
import random
import sys
import warnings
from collections.abc import Collection, Mapping
from enum import Enum
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from uqlearn.models._reads import is_holder, is_users

# What these packages make takes turns, counts or reports, and decides no output.
_MACHINERY = frozenset(
    {"threading", "_thread", "queue", "_queue", "concurrent", "multiprocessing", "asyncio", "logging", "tqdm"}
    | {"distributed", "joblib", "weakref", "_contextvars", "__future__", "typing"}
)
# The state of these is the same whenever they are built alike. Another's may hold a serial number or a clock.
_STEADY = frozenset({"numpy", "scipy", "sklearn", "pandas", "uqlearn"})
# What scipy works out at first use, and what is about the software and not the data.
_INCIDENTAL = frozenset(
    {"_transform", "_vertex_to_simplex", "_vertex_neighbor_vertices", "_has_canonical_format"}
    | {"_has_sorted_indices", "__doc__", "_sklearn_version", "refit_time_", "cv_results_"}
)
_SCALARS = (type(None), bool, int, float, complex, str, bytes)
# These bound the time spent on one value, and keep within Python's stack.
_MOST_OBJECTS, _DEEPEST = 200_000, 100


class State:
    """The hash of one value. The user's own functions and objects in it are handed back, to be followed."""

    def __init__(self, value: Any) -> None:
        #: By the path that leads to each.
        self.users: dict[str, Any] = {}
        #: The kinds of the objects that could not be looked into.
        self.hidden: set[str] = set()
        self._packages: set[str] = set()
        # An entry holds its object, so that its id stays unique.
        self._done: dict[tuple[int, bool], tuple[Any, str]] = {}
        self.hash = self._of(value, "", 0, False)

    @property
    def is_steady(self) -> bool:
        return self._packages <= _STEADY | sys.stdlib_module_names

    @property
    def software(self) -> list[str]:
        """The versions of the packages whose insides were read. Another may arrange them otherwise."""
        python = f"{sys.version_info.major}.{sys.version_info.minor}"
        return [str(getattr(sys.modules.get(name), "__version__", python)) for name in sorted(self._packages)]

    def _of(self, value: Any, path: str, depth: int, inline: bool) -> str:
        """`inline` says that no path names the value, as in a set, so that it cannot be handed back."""
        if type(value) in _SCALARS:
            return repr(value)
        if isinstance(value, np.generic):
            return repr(value.item())
        key = id(value), inline
        if key not in self._done:
            # Met again inside itself, it is just its kind.
            self._done[key] = value, type(value).__name__
            try:
                if len(self._done) > _MOST_OBJECTS or depth > _DEEPEST:
                    raise OverflowError
                parts = self._parts(value, path, depth + 1, inline)
            except Exception:
                # Any code may run while an object is asked for its state.
                self.hidden.add(type(value).__name__)
                parts = [type(value).__name__]
            self._done[key] = value, hashlib.sha256(ascii(parts).encode()).hexdigest()
        return self._done[key][1]

    def _parts(self, value: Any, path: str, depth: int, inline: bool) -> list[Any]:
        def of(part: Any, step: object = None) -> str:
            return self._of(part, path if step is None else f"{path}.{step}", depth, inline)

        kind = type(value)
        if kind in (list, tuple):
            return [of(item, place) for place, item in enumerate(value)]
        if kind in (set, frozenset):
            return sorted(self._of(item, path, depth, True) for item in value)
        if kind is dict or (isinstance(value, Mapping) and kind.__name__ == "mappingproxy"):
            return sorted(
                (self._of(key, path, depth, True), of(item, key if isinstance(key, str | int) else place))
                for place, (key, item) in enumerate(value.items())
            )
        if kind in (np.ndarray, np.memmap, np.recarray):
            if value.dtype.names:
                # The padding between fields is whatever the memory held.
                return [(name, of(np.asarray(value[name]), name)) for name in value.dtype.names]
            if value.dtype.kind in "OT":
                return [value.shape, of(value.ravel().tolist())]
            return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        if isinstance(value, Enum):
            return [value.name, of(value.value)]
        if isinstance(value, FunctionType | type | ModuleType) and is_users(value):
            return self._hand_back(value, path, inline)
        if is_holder(value) and not inline:
            self.users[path] = value
            if not _has_foreign_base(kind):
                return [kind.__name__]
        return [kind.__name__, of(self._insides(value))]

    def _hand_back(self, value: Any, path: str, inline: bool) -> list[Any]:
        if not inline:
            self.users[path] = value
        # Its code is compared by whoever follows it.
        return [value.__name__]

    def _insides(self, value: Any) -> Any:
        """Return plainer objects that hold all that this one does."""
        kind = type(value)
        package = (kind.__module__ or "").partition(".")[0]
        if isinstance(value, FunctionType):
            return _function_insides(value)
        if isinstance(value, type | ModuleType | np.ufunc):
            return value.__name__
        if isinstance(value, functools.partial):
            return {"func": value.func, **dict(enumerate(value.args)), **value.keywords}
        if inspect.ismethod(value):
            return {"method": value.__func__, "self": value.__self__}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        # The noise of one run is as good as another's.
        is_random = isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
        if is_random or package in _MACHINERY or value is os.environ or kind is object or _is_log(value):
            return None
        if package == "pandas" and hasattr(value, "to_numpy") and hasattr(value, "ndim"):
            # How pandas lays its columns out in memory depends on the frame's history.
            columns = [column for _, column in value.items()] if value.ndim == 2 else [value]
            return [np.asarray(each) for each in (*columns, *getattr(value, "axes", ()))]
        if package == "uqlearn" and hasattr(value, "run_points"):
            return {
                "func": value.func if not value._definition() else None,
                "as": [value._definition(), value.version],
            }
        # The nodes of these trees hold addresses, and chaospy gives each distribution a serial number.
        if isinstance(value, cKDTree):
            return [value.data, value.boxsize]
        if package == "chaospy" and " at 0x" not in repr(value):
            return [repr(value), value.lower, value.upper]
        if isinstance(value, np.vectorize):
            return {"func": value.pyfunc, "as": [value.otypes, value.excluded, value.signature]}
        for name in ("py_func", "__wrapped__", "fget"):
            if inspect.getattr_static(value, name, None) is not None and not is_holder(value):
                return {"func": getattr(value, name)}
        if isinstance(value, functools.cached_property):
            return {"func": value.func}
        if (hasattr(kind, "__get__") and package == "builtins") or _is_a_packages_own(value):
            return getattr(value, "__name__", None)
        self._packages |= {
            base.__module__.partition(".")[0] for base in kind.__mro__ if not is_users(base)
        } - {"builtins"}
        return _reduced(value)


def _has_foreign_base(kind: type) -> bool:
    """Whether code that is not followed may read the attributes of this class's objects."""
    bases = (base for base in kind.__mro__ if not is_users(base) and base is not object)
    return any(base.__module__ not in ("abc", "typing", "types") for base in bases)


def _is_log(value: Any) -> bool:
    return (
        value in (sys.stdout, sys.stderr) or not value.readable() if isinstance(value, io.IOBase) else False
    )


def _is_a_packages_own(value: Any) -> bool:
    """Whether it comes with an installed package, as `scipy.stats.norm` does."""
    home = sys.modules.get(type(value).__module__)
    return home is not None and not is_users(home) and any(value is own for own in vars(home).values())


def _function_insides(func: FunctionType) -> Any:
    """A package's function is its name, and what it was built around if it was built on demand."""
    if getattr(sys.modules.get(func.__module__), func.__qualname__, None) is func and not is_users(
        inspect.unwrap(func)
    ):
        return func.__qualname__
    cells = [cell.cell_contents for cell in func.__closure__ or ()]
    return {"name": func.__qualname__, "defaults": func.__defaults__, **dict(enumerate(cells))}


def _reduced(value: Any) -> Any:
    reducer = copyreg.dispatch_table.get(type(value))
    if type(value).__module__.startswith("uqlearn.") and not isinstance(value, Collection):
        # Ours pickle their functions to bytes, which differ from one process to the next.
        reduced: Any = None, (), vars(value)
    else:
        with warnings.catch_warnings(action="ignore"):
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return reduced
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if type(state) is dict:
        # FITPACK's splines are their `_eval_args`, and keep a workspace that is never initialised.
        skipped = _INCIDENTAL | {"_data"} if "_eval_args" in state else _INCIDENTAL
        state = {
            name: part
            for name, part in state.items()
            if name not in skipped
            and not isinstance(getattr(type(value), str(name), None), functools.cached_property)
        }
    return {"arguments": arguments, "state": state, "items": list(items or ()), "pairs": dict(pairs or ())}
