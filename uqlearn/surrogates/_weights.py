"""`sample_weight`: a run of weight w counts as w copies of it, so its error's variance goes as 1/w."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Weights:
    """The `rows` to fit with their `counts`, and each given row's `place` among them: -1 if it has none."""

    rows: IntArray
    counts: FloatArray
    place: IntArray

    @classmethod
    def of(cls, X: FloatArray, y: FloatArray, sample_weight: Any = None, *, merge: bool = True) -> Self:
        """Drop the rows of no weight. To `merge` is to join and sort copies, so that both ways agree."""
        given, rows = check_weights(sample_weight, len(y)), np.arange(len(y))
        if not np.ptp(given) and (not merge or len(np.unique(X[:, 0])) == len(y)):
            return cls(rows, given, rows)
        kept, place = rows[given > 0], np.full(len(y), -1)
        keys = np.column_stack([X, y] if merge else [rows])[kept]
        _, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if not np.ptp(given) and len(first) == len(y):
            return cls(rows, given, rows)
        place[kept] = groups.ravel()
        return cls(kept[first], np.bincount(place[kept], given[kept]).astype(float), place)

    @property
    def relative(self) -> FloatArray:
        """The weights about a mean of 1: a fitted noise is that of a run of mean weight."""
        return relative(self.counts)

    def copies(self, most: int) -> IntArray:
        """Return each fitted row's place as often as it counts: the lightest once, within `most` in all."""
        ends = np.cumsum(self.counts / min(self.counts.min(), 1))
        ends = np.round(ends * min(most / ends[-1], 1)).astype(int)
        return np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))

    def by_given_row(self, values: FloatArray) -> FloatArray:
        """Return a row of these values for each row that was given, NaN where it had no weight."""
        return np.concatenate([values, np.full_like(values[:1], np.nan)])[self.place]

    def splits(self, splits: list[tuple[IntArray, IntArray]]) -> list[tuple[IntArray, IntArray]]:
        """Turn folds of the given rows into folds of the fitted ones."""
        pairs = ([np.setdiff1d(self.place[part], [-1]) for part in pair] for pair in splits)
        return [(train, test) for train, test in pairs if len(train) and len(test)]


def relative(weights: FloatArray) -> FloatArray:
    return np.asarray(weights / weights.mean()) if np.ptp(weights) else np.ones(len(weights))


def require_weights(regressor: Any) -> None:
    if not has_fit_parameter(regressor, "sample_weight"):
        raise ValueError(
            f"{type(regressor).__name__}.fit takes no sample_weight. Wrap one that does, or give none."
        )


def fit_weighted(regressor: Any, X: Any, y: FloatArray, weights: FloatArray) -> Any:
    """Fit a copy of the user's regressor, which need take weights only if they are uneven."""
    takes = has_fit_parameter(regressor, "sample_weight")
    if np.ptp(weights):
        require_weights(regressor)
    return clone(regressor).fit(X, y, **{"sample_weight": weights} if takes and np.any(weights != 1) else {})


def check_weights(sample_weight: Any, n_runs: int) -> FloatArray:
    weights = as_real("sample_weight", 1.0 if sample_weight is None else sample_weight)
    if weights.shape not in ((), (n_runs,)):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}. Give one weight for each of the {n_runs} runs."
        )
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("sample_weight must be finite and not negative. Give 0 to leave a run out.")
    if not weights.any():
        raise ValueError("sample_weight is zero for all the runs. Give some of them a positive weight.")
    return np.array(np.broadcast_to(weights, n_runs))
