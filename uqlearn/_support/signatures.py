"""Reading a user's function, whose annotations are evaluated only on demand since Python 3.14."""

import inspect
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any


def signature_of(func: Callable[..., Any]) -> inspect.Signature:
    """Return the signature, also where an annotation names something that only type checkers import."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        try:
            return inspect.signature(func)
        except Exception:
            # Annotations are evaluated only now, and may fail in any way. As text they cannot.
            return inspect.signature(func, annotation_format=Format.STRING)
    return inspect.signature(func)


def with_annotations_as_text(func: FunctionType) -> FunctionType:
    """Return a copy of a function that shares its variables, and whose annotations cannot fail."""
    copy = FunctionType(func.__code__, func.__globals__, func.__name__, func.__defaults__, func.__closure__)
    for name in ("__module__", "__qualname__", "__doc__", "__kwdefaults__", "__dict__"):
        setattr(copy, name, getattr(func, name))
    if sys.version_info >= (3, 14):
        from annotationlib import Format, get_annotations

        copy.__annotations__ = get_annotations(func, format=Format.STRING)
    return copy
