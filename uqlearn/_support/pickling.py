"""Serialising what users hand us: lambdas, and a distribution that copying corrupts."""

import copyreg
import io
import pickle
from types import FunctionType
from typing import Any, ClassVar, ForwardRef

import cloudpickle
from scipy import stats

from uqlearn._support.signatures import with_annotations_as_text


def _blank(cls: type) -> object:
    return object.__new__(cls)


def _reduce_normal(normal: Any) -> Any:
    return _blank, (type(normal),), vars(normal)


# Called without arguments, as copy and pickle do, Normal.__new__ returns a standard normal. scikit-learn's
# clone copies an estimator's arguments where we cannot step in, so the remedy is registered for all.
copyreg.pickle(stats.Normal, _reduce_normal)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ForwardRef):
            # That of a dataclass's field holds every variable of its module and of its class.
            return ForwardRef, (obj.__forward_arg__,)
        try:
            return super().reducer_override(obj)
        except Exception:
            # cloudpickle evaluates a function's annotations, which may name what is never imported.
            if not isinstance(obj, FunctionType):
                raise
            return super().reducer_override(with_annotations_as_text(obj))


def dumps(obj: object) -> bytes:
    """Return bytes that `pickle.loads` turns back into an equal object."""
    file = io.BytesIO()
    _Pickler(file).dump(obj)
    return file.getvalue()


class HoldsFunctions:
    """Can be pickled although the attributes in `_functions` may be lambdas or closures."""

    _functions: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {key: dumps(value) if key in self._functions else value for key, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {key: pickle.loads(state[key]) for key in self._functions})
