"""What a regressor notes of its runs, so that an estimator can tell when it is asked about others."""

from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray

# The distinct values kept of each column; a category seldom has more labels.
_VALUES = 128


def note_runs(regressor: Any, X: FloatArray, y: FloatArray) -> None:
    """Set `n_runs_`, the (2, m) `output_range_`, and `values_seen_`, whose columns hold those of X."""
    regressor.n_runs_ = len(y)
    regressor.output_range_ = np.reshape([np.min(y, axis=0), np.max(y, axis=0)], (2, -1))
    regressor.values_seen_ = np.column_stack([np.resize(np.unique(x), _VALUES) for x in X.T])
