"""Calling the user's function on a block of points, and reading what it returns."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._checks import check_points
from uqlearn._typing import FloatArray
from uqlearn.exceptions import ModelError
from uqlearn.models._runs import Runs

PER_POINT_REMEDY = "If the function takes one point at a time, pass Model(func, vectorized=False)."
# A block that raises is cut into this many to find the points to blame; more pieces repeat fewer points.
_PIECES = 32


@dataclass(frozen=True)
class Caller:
    """A function with its calling convention: by the inputs' names, or on arrays when `names` is None."""

    func: Callable[..., Any]
    vectorized: bool
    names: tuple[str, ...] | None

    def __call__(self, X: FloatArray) -> tuple[Runs, int]:
        """Return the runs at X, and how many points were executed to get them."""
        if not self.vectorized and len(X) > 1:
            return self._in_pieces(X, len(X))
        if self.names is None and len(X) == X.shape[1] > 1:
            # On a square array, a function of one point would return the right shape and wrong values.
            return self._in_pieces(X, 2)
        try:
            returned = self.apply(X)
        except Exception as error:
            if len(X) == 1:
                return Runs.of_crash(X, describe_exception(error)), 1
            runs, executed = self._in_pieces(X, min(len(X), _PIECES))
            return runs, executed + len(X)
        return Runs.of_outputs(X, self._as_outputs(returned, len(X))), len(X)

    def apply(self, X: FloatArray) -> Any:
        """Call the function on a copy, since it may change its argument."""
        if self.names is None:
            return self.func(X.copy() if self.vectorized else X[0].copy())
        values = X.T.copy() if self.vectorized else X[0].tolist()
        return self.func(**dict(zip(self.names, values, strict=True)))

    def _in_pieces(self, X: FloatArray, n_pieces: int) -> tuple[Runs, int]:
        parts, executed = zip(*map(self, np.array_split(X, n_pieces)), strict=True)
        return Runs.join(parts), sum(executed)

    def _as_outputs(self, returned: Any, n: int) -> FloatArray:
        try:
            if returned is None or np.iscomplexobj(returned):
                raise TypeError
            outputs = np.array(returned, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"The model must return real numbers, got {returned!r:.200}.") from None
        if not self.vectorized or (n == 1 and outputs.ndim == 0):
            return outputs.reshape(1, -1)
        if isinstance(returned, tuple) and outputs.ndim == 2:
            outputs = outputs.T
        if outputs.ndim not in (1, 2) or len(outputs) != n:
            raise ModelError(
                f"The model was given {n} points and returned shape {outputs.shape}, not ({n},) or ({n}, m). "
                f"{PER_POINT_REMEDY} Stack several outputs with numpy.column_stack."
            )
        return outputs.reshape(n, -1)


def describe_exception(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def takes_names(func: Callable[..., Any], names: Sequence[str], named: bool, by_name: bool | str) -> bool:
    """Decide whether the function takes the inputs by name, and refuse one that could not be called."""
    try:
        signature = inspect.signature(func)
    except (TypeError, ValueError):
        return by_name is True

    def accepts(*args: Any, **kwargs: Any) -> bool:
        try:
            signature.bind(*args, **kwargs)
        except TypeError:
            return False
        return True

    as_array, as_names = accepts(None), accepts(**dict.fromkeys(names))
    spelled_out = named and set(names) <= set(signature.parameters)
    if as_names and (by_name is True or (by_name == "auto" and (spelled_out or not as_array))):
        return True
    if as_array and by_name is not True:
        return False
    raise ValueError(
        f"The model's parameters {list(signature.parameters)} do not match the inputs {list(names)} "
        f"(by_name={by_name!r}). Name them alike, or take a single (n, {len(names)}) array."
    )


@dataclass(frozen=True)
class Predictor:
    """A fitted regressor as a function of an array whose columns are the inputs."""

    regressor: Any
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        columns = getattr(self.regressor, "feature_names_in_", None)
        if columns is not None and set(columns) != set(self.names):
            raise ValueError(
                f"The regressor was fitted on the columns {list(columns)}, but the inputs are "
                f"{list(self.names)}. Give Inputs a dict with the same names."
            )
        n_features = getattr(self.regressor, "n_features_in_", len(self.names))
        if n_features != len(self.names):
            raise ValueError(f"The regressor takes {n_features} inputs, but Inputs has {len(self.names)}.")

    def __call__(self, X: FloatArray) -> Any:
        columns = getattr(self.regressor, "feature_names_in_", None)
        if columns is None:
            return self.regressor.predict(X)
        import pandas as pd

        return self.regressor.predict(pd.DataFrame(X, columns=self.names)[list(columns)])


def read_points(X: Any, names: Sequence[str] | None) -> tuple[FloatArray, list[str]]:
    """Return points and their names, taking the names from a data frame when none are given."""
    if names is None and (hasattr(X, "columns") or isinstance(X, dict)):
        names = [str(label) for label in getattr(X, "columns", X)]
    if names is None:
        names = [f"x{position + 1}" for position in range(np.shape(X)[-1])]
    return check_points("X", X, names), list(names)
