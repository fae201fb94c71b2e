"""Serialising what users hand us: lambdas, and distributions that plain pickle corrupts."""

import io
from typing import Any

import cloudpickle
from scipy import stats


def _blank(cls: type) -> object:
    return object.__new__(cls)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Called without arguments, as pickle does, Normal.__new__ returns a standard normal.
        if type(obj) is stats.Normal:
            return _blank, (type(obj),), vars(obj)
        return super().reducer_override(obj)


def dumps(obj: object) -> bytes:
    """Return bytes that `pickle.loads` turns back into an equal object."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(obj)
    return buffer.getvalue()
