"""Points of the inputs, in each space that a regressor may want them in."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from uqlearn._support.checks import as_generator
from uqlearn._support.labels import Labels, codes_of, encode, labels_by_column
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs, check_inputs, normal_design
from uqlearn.tables import check_points

SPACES = ("standard", "physical")
# A run on the very bound of an input has an infinite score, which would flatten all the others.
_LARGEST_SCORE = 12.0
_QUANTILES: WeakKeyDictionary[Inputs, FloatArray] = WeakKeyDictionary()


def with_indicators(
    columns: FloatArray, X: FloatArray, categories: Mapping[int, tuple[int, Labels]]
) -> FloatArray:
    """Replace some columns by one for each label, which is 1 where that column of X has its code.

    `categories` maps a place among `columns` to the column of X, and its labels.
    """
    if not categories:
        return columns
    parts = np.hsplit(columns, columns.shape[1])
    for place, (column, labels) in categories.items():
        parts[place] = np.equal.outer(X[:, column], codes_of(labels)).astype(float)
    return np.hstack(parts)


def indicator_table(X: FloatArray, names: Sequence[str]) -> FloatArray:
    """Return physical points with indicators in place of each category's codes."""
    return with_indicators(X, X, {column: (column, own) for column, own in labels_by_column(names).items()})


def coded(X: Any, inputs: Any) -> Any:
    """Put codes in place of the labels in a frame or an array, for scikit-learn's checks of it."""
    names = check_inputs(inputs).names if isinstance(inputs, Inputs | Mapping | list | tuple) else []
    if not (labels := labels_by_column(names)):
        return X
    if not hasattr(X, "assign"):
        return check_points("X", X, names)
    present = {names[column]: own for column, own in labels.items() if names[column] in X}
    return X.assign(**{name: encode(name, X[name], own) for name, own in present.items()})


class Points:
    """Physical points X. Each other form is computed once, and from U where U is known, to keep the tails."""

    #: The outputs of a cheap version of the model, once it has been run here.
    cheap: FloatArray | None = None

    def __init__(self, inputs: Inputs, X: FloatArray) -> None:
        self.inputs, self.X = inputs, X

    @classmethod
    def of_standard(cls, inputs: Inputs, U: FloatArray) -> Self:
        scores = U if inputs.copula is None else inputs.copula.from_standard(U)
        points = cls(inputs, inputs.from_scores(scores))
        if not any(variable.discrete for variable in inputs.variables):
            points.U, points.scores = U, np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
        return points

    @classmethod
    def typical(cls, inputs: Inputs) -> Self:
        """Return the same even sample at every call. It reaches 3.7 standard deviations in each input."""
        return cls.of_standard(inputs, normal_design("sobol", 4096, inputs.standard_dim, as_generator(0)))

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Self:
        part = type(self)(self.inputs, self.X[rows])
        vars(part).update(
            {key: vars(self)[key][rows] for key in ("U", "scores", "cheap") if key in vars(self)}
        )
        return part

    def joined(self, other: Self) -> Self:
        both = type(self)(self.inputs, np.concatenate([self.X, other.X]))
        both.U, both.scores = np.concatenate([self.U, other.U]), np.concatenate([self.scores, other.scores])
        return both

    @cached_property
    def U(self) -> FloatArray:
        """Independent standard normal coordinates."""
        return self.inputs.to_standard(self.X) if len(self) else np.empty((0, self.inputs.standard_dim))

    @cached_property
    def scores(self) -> FloatArray:
        """Each uncertain input's own normal score, so that dependent inputs are not mixed."""
        return np.clip(self.inputs.to_scores(self.X), -_LARGEST_SCORE, _LARGEST_SCORE)

    @cached_property
    def features(self) -> FloatArray:
        """The scores, for a regressor: a category has indicators, since its scores would imply an order."""
        return self.indicated(self.scores)

    def indicated(self, columns: FloatArray) -> FloatArray:
        """Put indicators in place of the categories, among columns for the inputs that are not constant."""
        places, labels = self.inputs.random_columns, labels_by_column(self.inputs.names)
        return with_indicators(
            columns, self.X, {places.index(key): (key, own) for key, own in labels.items()}
        )

    @cached_property
    def values(self) -> FloatArray:
        """The uncertain inputs, shifted and scaled to match `features` near the median."""
        if self.inputs not in _QUANTILES:
            levels = np.outer([-1.0, 0.0, 1.0], np.ones(self.inputs.standard_dim))
            _QUANTILES[self.inputs] = self.inputs.from_scores(levels)[:, self.inputs.random_columns]
        low, median, high = _QUANTILES[self.inputs]
        unit = np.where(high > low, (high - low) / 2, 1.0)
        return self.indicated((self.X[:, self.inputs.random_columns] - median) / unit)
