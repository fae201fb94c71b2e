"""Signs, in the runs, of failures that the surrogate's measured error does not account for."""

import numpy as np
from scipy import stats

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import NEGLIGIBLE_SHARE
from uqlearn.pipeline._belief import Regression
from uqlearn.pipeline._boundary import BoundaryPool
from uqlearn.pipeline._measure import Measurement
from uqlearn.pipeline._observations import Observations
from uqlearn.pipeline._training import Training, step_at_threshold

# A run is out of the band, or out of the surrogate's reach, beyond so many deviations.
FAR = 3.0
# The first run to meet a new mode is a breach. A second shows that the surrogate has not learned it.
_RECURRING = 2
# A plateau holds this many times the runs of any other value. Rounding makes ties too, but spreads them.
_PLATEAU = 3
JUMP = (
    "Runs on the surrogate's boundary keep failing by more than it foresees, as when the output jumps across "
    "the threshold. The probability may be several times larger: run CrossEntropy on the model itself."
)


def takes_for_safe(
    margin: FloatArray, std: FloatArray, U: FloatArray, pool: BoundaryPool, measurement: Measurement
) -> bool:
    """Whether a failure that is not too far out to matter is predicted safe, beyond any measured error."""
    largest = np.abs(measurement.errors).max(initial=FAR)
    reach = np.hypot(largest * np.maximum(std, pool.mean_std), pool.resolution)
    beyond = stats.chi2.sf((U**2).sum(axis=1), U.shape[1])
    return bool(np.any((margin < -reach) & (beyond > NEGLIGIBLE_SHARE * pool.probability)))


def folds_miss_a_failure(
    main: Regression, training: Training, pool: BoundaryPool, measurement: Measurement
) -> bool:
    """Whether a likely failure is taken for safe without its own run. A fit through it proves nothing."""
    observations, unseen = training.observations, training.cross_fitted()
    rows = np.flatnonzero(observations.finished)[unseen.rows]
    failed = observations.margin[rows] >= 0
    margin, std = main.as_margin(unseen.mean[failed], unseen.std[failed])
    return takes_for_safe(margin, std, observations.own_points.U[rows[failed]], pool, measurement)


def jumps_across(observations: Observations, measurement: Measurement) -> bool:
    """Whether the runs from the boundary show that a failure's margin does not tell how deep it lies."""
    later = np.arange(len(observations)) >= len(observations) // 2
    rows = np.flatnonzero(later & observations.drawn)
    return measurement.breaches >= _RECURRING or land_on_a_plateau(observations, rows)


def land_on_a_plateau(observations: Observations, rows: IntArray) -> bool:
    """Whether these runs keep failing with one output, which a surrogate can fit with its edge anywhere.

    An output that has steps on the safe side too is `with_step`'s case.
    """
    margin, rows = observations.margin, rows[observations.finished[rows]]
    if not len(rows) or step_at_threshold(margin[observations.finished]) is not None:
        return False
    distinct = rows[np.unique(observations.runs.X[rows], axis=0, return_index=True)[1]]
    values, counts = np.unique(margin[distinct], return_counts=True)
    top = counts.argmax()
    return bool(values[top] >= 0 and counts[top] >= _PLATEAU * np.delete(counts, top).max(initial=1))
