"""What a referee asks of indices: whether they have settled, and what may be dropped."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from uqlearn.sensitivity._indices import Indices

#: The shares of the runs on which the indices are computed again.
EARLIER = (1 / 8, 1 / 4, 1 / 2)


def convergence_frame(steps: Sequence[tuple[int, Indices]], names: Sequence[str], label: str) -> Any:
    """Return a row for each number of runs and each input."""
    import pandas as pd

    low, high = np.concatenate([indices.interval for _, indices in steps]).T
    values = np.concatenate([indices.value for _, indices in steps])
    index = pd.MultiIndex.from_product([[n for n, _ in steps], names], names=["n_runs", "input"])
    return pd.DataFrame({label: values, f"{label}_low": low, f"{label}_high": high}, index)


def fixing_frame(total: Indices, names: Sequence[str], tolerance: float) -> Any:
    """Fix the inputs in turn, the weakest first.

    Fixing a set at values drawn from their distributions makes a mean squared error of twice its total index,
    which is at most the sum of its members' (Sobol and others 2007).
    """
    import pandas as pd

    order = np.argsort(total.value + total.above, kind="stable")
    error, most = (2 * np.cumsum(np.maximum(each[order], 0)) for each in (total.value, total.interval[:, 1]))
    columns = {"total_order": total.value[order], "error": error, "error_high": most}
    return pd.DataFrame(
        columns | {"fixable": most <= tolerance}, pd.Index(np.array(names)[order], name="input")
    )
