"""The plane in which points of many inputs are shown."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.plot._canvas import short
from uqlearn.plot._subjects import input_columns
from uqlearn.sampling import ranked_axes

# Directions are sought among this many of the inputs that change most. More would mostly fit noise.
_LEADING_INPUTS = 8
# Where they hold this share of the failures' mean, the rest of it is taken for noise.
_CONCENTRATED = 0.85
# A second direction that stands out less than this (a variance of 0.6 or 1.5) gives way to a plain input.
_NOTABLE = 0.1
# A direction's label stops at this many characters, or once its inputs make up this share of it.
_LABEL_LENGTH, _NAMED_SHARE = 36, 0.97


@dataclass(frozen=True, eq=False)
class Plane:
    """Two inputs in physical units, or two directions of standard normal space as rows."""

    inputs: Inputs
    columns: list[int] | None = None
    directions: FloatArray | None = None

    @classmethod
    def choose(cls, inputs: Inputs, names: Any, U: FloatArray, weights: FloatArray, hints: Any = ()) -> Self:
        """Take the inputs named, the only two there are, or the directions in which these failures stand out.

        `hints` are rows in standard normal space along which an estimator found failure.
        """
        if names is not None:
            return cls(inputs, input_columns(names, inputs.names, count=2))
        if inputs.standard_dim < 2:
            raise ValueError("This figure needs a plane, and the problem has only one uncertain input.")
        if inputs.standard_dim == 2:
            return cls(inputs, inputs.random_columns)
        return cls(inputs, directions=_leading_directions(U, weights / weights.sum(), hints))

    def __call__(self, X: FloatArray) -> FloatArray:
        """Return the two coordinates of physical points, as rows."""
        if self.directions is None:
            return X[:, self.columns].T
        return np.asarray(self.directions @ self.inputs.to_standard(X).T) if len(X) else np.empty((2, 0))

    @property
    def labels(self) -> dict[str, str]:
        if self.directions is None:
            x, y = (short(self.inputs.names[column]) for column in self.columns or ())
        else:
            names = [self.inputs.names[column] for column in self.inputs.random_columns]
            x, y = (f"{_formula(row, names)}\n(standard normal units)" for row in self.directions)
        return {"xlabel": x, "ylabel": y}


def _leading_directions(U: FloatArray, weights: FloatArray, hints: Any) -> FloatArray:
    """Return the two directions along which the second moment is furthest from the inputs' own."""
    dim, mean = U.shape[1], weights @ U
    squares = np.maximum(weights @ U**2, 1e-12)
    leading = np.argsort(np.log(squares) - squares)[:_LEADING_INPUTS]
    if not len(hints) and mean[leading] @ mean[leading] < _CONCENTRATED * (mean @ mean):
        hints = [mean]
    basis = linalg.orth(np.vstack([np.eye(dim)[leading], *hints]).T)
    along = U @ basis
    divergences, axes = ranked_axes((along.T * weights) @ along)
    directions = (basis @ axes[:, :2]).T
    if divergences[1] < _NOTABLE:
        directions[1] = np.eye(dim)[next(k for k in leading if k != np.abs(directions[0]).argmax())]
    # A lone input keeps its own sense, and a mixture of inputs points towards failure.
    largest = directions[[0, 1], np.abs(directions).argmax(axis=1)]
    shifts = directions @ mean
    senses = np.where((largest**2 >= _NAMED_SHARE) | (np.abs(shifts) < 1), largest, shifts)
    return np.asarray(directions * np.sign(senses)[:, np.newaxis])


def _formula(direction: FloatArray, names: list[str]) -> str:
    order = np.argsort(-np.abs(direction), kind="stable")
    needed = int(np.searchsorted(np.cumsum(direction[order] ** 2), _NAMED_SHARE)) + 1
    if needed == 1:
        return short(names[order[0]])
    text = ""
    for k in order[:needed]:
        sign = (" − " if text else "−") if direction[k] < 0 else " + " if text else ""
        term = f"{sign}{abs(direction[k]):.2f} {short(names[k])}"
        if len(text + term) > _LABEL_LENGTH:
            return f"{text} + …"
        text += term
    return text
