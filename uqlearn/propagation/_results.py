"""Results that carry more than one statistic of the output."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, show


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MomentsEstimate(Estimate):
    """An `Estimate` of the output's mean, with its variance. Several outputs give arrays.

    Attributes
    ----------
    mean : float
        The same as `value`.
    variance, std : float
    variance_interval : (float, float)
        (NaN, NaN) for a method that does not sample. Its upper end is infinite where the output's tail is so
        heavy that it may have no variance.
    covariance : ndarray of shape (m, m)
        Between the outputs; None where there are more than 2000.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: 2 * X[:, 0], uq.Inputs.standard_normal(1))
    >>> round(uq.Quadrature().fit(problem).estimate().std, 6)
    2.0
    """

    variance: Any
    variance_interval: tuple[Any, Any] = (np.nan, np.nan)
    covariance: FloatArray | None

    _derived = (*Estimate._derived, "mean", "std")
    _value_label = "mean"
    _framed = ("variance", "std")

    @property
    def mean(self) -> Any:
        return self.value

    @property
    def std(self) -> Any:
        return self.variance**0.5

    def _rows(self) -> list[tuple[str, str]]:
        rows = super()._rows()
        if "error_estimate" in self.diagnostics:
            rows.append(("rough error", show(self.diagnostics["error_estimate"], 2)))
        return [*rows, ("variance", _with_interval(self.variance, self.variance_interval))]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileEstimate(Estimate):
    """An `Estimate` of a quantile, with the mean of the output beyond it. Several outputs give arrays.

    Attributes
    ----------
    level : float
    expected_shortfall : float
        The mean output above the quantile, or below it when `level` is under a half.
    expected_shortfall_interval : (float, float)

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1))
    >>> round(uq.Quantile(0.5, random_state=0).fit(problem).estimate().expected_shortfall, 1)
    0.8
    """

    level: float
    expected_shortfall: Any
    expected_shortfall_interval: tuple[Any, Any]

    _value_label = "quantile"
    _framed = ("expected_shortfall",)

    def _rows(self) -> list[tuple[str, str]]:
        shortfall = _with_interval(self.expected_shortfall, self.expected_shortfall_interval)
        return [("level", f"{self.level:.15g}"), *super()._rows(), ("expected shortfall", shortfall)]


def _with_interval(value: Any, interval: tuple[Any, Any]) -> str:
    low, high = interval
    return show(value) if np.all(np.isnan(low)) else f"{show(value)} ({show(low)} to {show(high)})"
