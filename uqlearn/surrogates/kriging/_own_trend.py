"""A trend of the user's own functions."""

from typing import Any

import numpy as np

from uqlearn._support.checks import as_real
from uqlearn._support.numerics import centre_and_scale
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.chaos._least_squares import independent_rows


class OwnTrend:
    """A constant, and those of the functions that the runs can tell apart, each on a unit scale."""

    def __init__(self, functions: Any, X: FloatArray) -> None:
        self.functions = list(functions) if isinstance(functions, list | tuple) else [functions]
        if not self.functions or not all(map(callable, self.functions)):
            raise ValueError(
                f"trend must be 'constant', 'linear', 'quadratic', or functions of X; got {functions!r:.80}."
            )
        self.centre, self.scale = centre_and_scale(self._values(X))
        self.kept: Any = slice(None)
        self.kept = independent_rows(self(X))

    def __len__(self) -> int:
        return len(self.kept)

    def __call__(self, X: FloatArray) -> FloatArray:
        """Return a row for each term."""
        return np.asarray(
            np.vstack([np.ones(len(X)), ((self._values(X) - self.centre) / self.scale).T])[self.kept]
        )

    def _values(self, X: FloatArray) -> FloatArray:
        parts = [as_real("trend", function(X.copy())) for function in self.functions]
        parts = [part if part.ndim else np.full(len(X), part) for part in parts]
        if any(len(part) != len(X) or not np.isfinite(part).all() for part in parts):
            raise ValueError(
                f"trend must return finite values with a row for each of the {len(X)} points, got shapes "
                f"{[part.shape for part in parts]}."
            )
        return np.column_stack(parts)
