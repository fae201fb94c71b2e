"""The moments of independent values."""

import math
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.typing import FloatArray
from uqlearn.core import as_shown, critical_value
from uqlearn.sampling import Correlation, Mean, MomentSums

# With fewer values than this, their tails and skewness cannot be judged.
_FEW_VALUES = 16
# A lognormal distribution is allowed for unless Shapiro and Wilk's test rejects it at this level. The test
# takes so many values at most, and a longer sample shows its own tail.
_REJECTED, _MOST_TESTED = 0.01, 5000


def moments_of(values: FloatArray, confidence: float, remedy: str) -> dict[str, Any]:
    """Return the fields of a `MomentsEstimate` for (n, m) values."""
    n, tally, correlation, mean = len(values), MomentSums(), Correlation(), Mean.of(values)
    tally.add(values)
    correlation.add(values - tally.origin)
    judged, variance = n >= _FEW_VALUES, tally.variance
    # The sample variance is about a scaled χ², with the degrees of freedom that give it its own variance.
    kurtosis = np.mean((values - mean.value) ** 4, axis=0) / np.where(variance > 0, variance, 1) ** 2
    freedom = 2 * n / (np.maximum(kurtosis, 3) - (n - 3) / (n - 1))
    low, high = (
        variance * freedom / stats.chi2.ppf((1 + side * confidence) / 2, freedom) for side in (1, -1)
    )
    least, most = mean.interval(confidence, tally.allowance(mean.std_error) if judged else (0.0, 0.0))
    if_lognormal = np.transpose([_lognormal_interval(column, confidence) for column in values.T])
    return {
        "value": as_shown(mean.value),
        "std_error": as_shown(mean.std_error),
        "interval": (as_shown(np.fmin(least, if_lognormal[0])), as_shown(np.fmax(most, if_lognormal[1]))),
        "variance": as_shown(variance),
        "variance_interval": (as_shown(low), as_shown(high + (tally.unseen_variance() if judged else 0))),
        "covariance": correlation.covariance(tally, variance),
        "warnings": tally.concerns(remedy) if judged else [],
        "diagnostics": {"tail_shape": as_shown(tally.tail_shape) if judged else math.nan},
    }


def _lognormal_interval(values: FloatArray, confidence: float) -> tuple[float, float]:
    """Return the mean's interval under a lognormal distribution, or NaN if the values rule that out.

    The samples of a skewed distribution that lack its tail are those that look least skewed, so no correction
    by their own skewness reaches the mean. The limits of ln(mean) = μ + σ²/2 join those of its two terms, by
    Zou's method.
    """
    n, sign = len(values), np.sign(values[0])
    if not (3 <= n <= _MOST_TESTED and np.all(sign * values > 0)):
        return math.nan, math.nan
    logs = np.log(sign * values)
    half = logs.var(ddof=1) / 2
    if not np.ptp(logs) or stats.shapiro((logs - logs.mean()) / logs.std()).pvalue < _REJECTED:
        return math.nan, math.nan
    of_half = half * ((n - 1) / stats.chi2.ppf([(1 + confidence) / 2, (1 - confidence) / 2], n - 1) - 1)
    reach = np.hypot(critical_value(confidence) * math.sqrt(2 * half / n), of_half)
    with np.errstate(over="ignore"):
        low, high = np.sort(sign * np.exp(logs.mean() + half + reach * [-1, 1]))
    return float(low), float(high)
