"""Results that carry more than one statistic of the output."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import as_concern, verdict_of
from uqlearn._support.checks import check_fraction
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, show

# A printed result is for reading; `to_frame` has every output.
_SHOWN_OUTPUTS = 8
# The diagnostics that do not depend on a quantile's level.
_OF_THE_SAMPLE = ("outputs", "coords", "n_values", "crashed_share", "true_calls", "surrogate_calls")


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
        if np.ndim(self.value):
            return _by_output(self, "mean", lambda k: f", std {show(self.std[k])}")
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
        if np.ndim(self.value):
            rows = _by_output(
                self, "quantile", lambda k: f", expected shortfall {show(self.expected_shortfall[k])}"
            )
            return [("level", f"{self.level:.15g}"), *rows]
        shortfall = _with_interval(self.expected_shortfall, self.expected_shortfall_interval)
        return [("level", f"{self.level:.15g}"), *super()._rows(), ("expected shortfall", shortfall)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantilesEstimate(Estimate):
    """Quantiles at several levels, from one sample. Each figure has a first axis for the levels.

    Attributes
    ----------
    level : ndarray
    estimates : tuple of QuantileEstimate
        The result at each level, with its own verdict. The whole is reliable if they all are.
    expected_shortfall : ndarray

    Examples
    --------
    >>> import uqlearn as uq
    >>> uq.Quantile([0.25, 0.75]).fit(np.random.default_rng(0).random(10_000)).estimate().value.round(2)
    array([0.25, 0.75])
    """

    level: FloatArray
    estimates: tuple[QuantileEstimate, ...]

    @classmethod
    def of(cls, estimates: Sequence[QuantileEstimate]) -> Self:
        """Put the estimates at several levels side by side."""
        first, shared = estimates[0], set.intersection(*(set(each.warnings) for each in estimates))
        warnings = (
            text if text in shared else as_concern(text).after(f"At {each.level:.15g}:")
            for each in estimates
            for text in each.warnings
        )
        value, std_error, low, high = np.swapaxes(
            [(e.value, e.std_error, *e.interval) for e in estimates], 0, 1
        )
        return cls(
            method=" and ".join(dict.fromkeys(each.method for each in estimates)),
            level=np.array([each.level for each in estimates]),
            estimates=tuple(estimates),
            value=value,
            std_error=std_error,
            interval=(low, high),
            confidence=first.confidence,
            n_calls=first.n_calls,
            warnings=tuple(dict.fromkeys(warnings)),
            diagnostics={key: each for key, each in first.diagnostics.items() if key in _OF_THE_SAMPLE},
        )

    @property
    def expected_shortfall(self) -> FloatArray:
        return np.array([each.expected_shortfall for each in self.estimates])

    @property
    def reliable_outputs(self) -> Any:
        return np.array([each.reliable_outputs for each in self.estimates])

    @property
    def output_names(self) -> list[str]:
        return self.estimates[0].output_names

    def to_frame(self) -> Any:
        """Return a row for each level and output."""
        import pandas as pd

        frames = [each.to_frame().assign(reliable=each.reliable_outputs) for each in self.estimates]
        frame = pd.concat(frames, keys=self.level.tolist(), names=["level"])
        frame.attrs = verdict_of(self.warnings)
        return frame

    def _rows(self) -> list[tuple[str, str]]:
        if self.value.ndim == 1:
            return [(f"at {e.level:.15g}", _with_interval(e.value, e.interval)) for e in self.estimates]
        rows = _some_outputs(self, lambda k: ", ".join(map(show, self.value[:, k])))
        return [("levels", ", ".join(f"{level:.15g}" for level in self.level)), *rows]


def check_levels(level: Any) -> list[float]:
    """Return one level, or several, as a list."""
    if not np.ndim(level):
        return [check_fraction("level", level)]
    if np.ndim(level) > 1 or not len(level):
        raise ValueError(f"level must be a number between 0 and 1, or a list of them; got {level!r:.80}.")
    return [check_fraction("level", each) for each in level]


def _by_output(result: Estimate, label: str, more: Callable[[int], str]) -> list[tuple[str, str]]:
    low, high, _ = np.broadcast_arrays(*result.interval, result.value)
    rows = _some_outputs(
        result, lambda k: f"{label} {_with_interval(result.value[k], (low[k], high[k]))}{more(k)}"
    )
    if np.isnan(low).all():
        return [*rows, ("interval", "none: this method does not sample")]
    return [*rows, ("in brackets", f"{100 * result.confidence:g}% intervals")]


def _some_outputs(result: Estimate, figures: Callable[[int], str]) -> list[tuple[str, str]]:
    labels, shown = result.layout.labels(), result.layout.spread(_SHOWN_OUTPUTS)
    sound: Any = np.reshape(result.reliable_outputs, (-1, len(labels))).all(axis=0)
    rows = [(f"{labels[k]} ", figures(k) + ", NOT reliable" * int(sound.any() > sound[k])) for k in shown]
    return rows + [("...", f"{len(labels) - len(shown)} more outputs are in to_frame()")] * (
        len(shown) < len(labels)
    )


def _with_interval(value: Any, interval: tuple[Any, Any]) -> str:
    low, high = interval
    return show(value) if np.all(np.isnan(low)) else f"{show(value)} ({show(low)} to {show(high)})"
