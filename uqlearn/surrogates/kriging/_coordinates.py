"""Where a kernel measures distances, when the columns of X as they stand would mislead it."""

from collections.abc import Mapping
from dataclasses import dataclass

from uqlearn._support.labels import Labels
from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._points import with_indicators
from uqlearn.surrogates.chaos._recodings import Logarithm


@dataclass(frozen=True)
class Coordinates:
    """The points with logarithms in some columns, and indicators in place of those that have labels."""

    logarithms: Mapping[int, Logarithm]
    labels: Mapping[int, Labels]

    def __call__(self, X: FloatArray) -> FloatArray:
        columns = X.copy() if self.logarithms else X
        for column, logarithm in self.logarithms.items():
            columns[:, column] = logarithm(X[:, column])
        return with_indicators(columns, X, {column: (column, own) for column, own in self.labels.items()})
