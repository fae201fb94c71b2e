"""Judging a surrogate by its predictions at points that it was not fitted on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import stats
from sklearn.base import clone
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_consistent_length

from uqlearn._support.checks import as_generator, as_real, check_same_index
from uqlearn._support.labels import as_frame
from uqlearn._support.numerics import deviation, root_mean_square
from uqlearn._support.typing import BoolArray, FloatArray, RandomStateLike
from uqlearn.core import MIN_Q2, labelled_text
from uqlearn.inputs import Inputs, check_inputs
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.selection._folds import folds
from uqlearn.tables import split_runs

_Predictor: TypeAlias = Callable[[Points], FloatArray]

# "Near" the threshold, in standard deviations of the output: wider has more points, and less relevant ones.
NEAR_BAND = 0.25
# Held-out points needed on each side of the threshold before their errors mean anything.
MIN_NEAR = 3
# The error allowed near the threshold, in standard deviations of the output. If it all fell one way, it
# would move a probability of 1e-4 by about a tenth.
_MAX_NEAR_ERROR = 0.03
# Fits are compared on so many outputs in all, 32 MB for each, and yet on so many points at least.
_MOST_VALUES, _FEWEST_POINTS = 2**22, 512


@dataclass(frozen=True, repr=False, eq=False)
class SurrogateCheck:
    """A surrogate's cross-validated error, and a verdict.

    Attributes
    ----------
    passed : bool
    reason : str
        Why it passed, failed or was inconclusive.
    q2, rmse : float
        The share of the variance explained, and the root-mean-square error. With several outputs, each has
        one entry per output.
    threshold : float or None
    threshold_rmse : float
        The error over the points near the threshold or on the wrong side of it; NaN if there is none.
    n_near : (int, int)
        How many of those points lie below the threshold, and how many at or above it.
    wrong_signs : int
        The points predicted on the wrong side of the threshold.
    y, y_predicted : ndarray
        The true outputs, and each one's prediction by a fit that did not see it.
    """

    passed: bool
    reason: str
    q2: Any
    rmse: Any
    y: FloatArray = field(kw_only=True)
    y_predicted: FloatArray = field(kw_only=True)
    threshold: Any = None
    threshold_rmse: float = np.nan
    n_near: tuple[int, int] = (0, 0)
    wrong_signs: int = 0

    def __repr__(self) -> str:
        rows = {"Q²": f"{np.min(self.q2):.6g}", "RMSE": f"{np.max(self.rmse):.3g}"}
        if self.threshold is not None:
            rows["near threshold"] = (
                f"RMSE {self.threshold_rmse:.3g} on {self.n_near[0]} points below and {self.n_near[1]} above"
            )
            rows["wrong signs"] = f"{self.wrong_signs} of {len(self.y)}"
        rows["passed"] = f"{'yes' if self.passed else 'NO'}. {self.reason}"
        return labelled_text("SurrogateCheck", rows.items())


def check_surrogate(
    regressor: Any,
    X: Any,
    y: Any,
    *,
    threshold: Any = None,
    inputs: Any = None,
    cv: Any = 5,
    random_state: RandomStateLike = 0,
) -> SurrogateCheck:
    """Cross-validate a regressor as a stand-in for a model.

    Every fold repeats the whole fit, any selection of terms included, so the error is not flattered by it.
    Without a threshold the check asks for Q² of 0.95. With one it asks for small errors near the threshold,
    and is inconclusive unless held-out points lie near it on both sides: a high Q² says little about a tail.

    Parameters
    ----------
    regressor : scikit-learn regressor
        It is cloned, and left as it is.
    X, y : array-like
        Runs of the model.
    threshold : float or sequence, optional
        The output at which failure begins; one per output.
    inputs : Inputs, optional
        By default the regressor's own, if it has any. The folds are then also compared over their whole
        distribution, since a polynomial can fit every run and be wild in the tails. The larger error counts.
    cv : int, scikit-learn splitter or list of splits
        A number of folds keeps the repeats of a run together. Splits must hold out each row once.
    random_state : int, Generator, RandomState or None
        Shuffles the rows into folds.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> X = np.random.default_rng(0).normal(size=(50, 2))
    >>> check_surrogate(LinearRegression(), X, X.sum(axis=1)).passed
    True
    >>> check_surrogate(LinearRegression(), X, X.sum(axis=1), threshold=6).passed
    False
    """
    X, y = split_runs(X, y)
    check_consistent_length(X, y)
    check_same_index(X, y)
    y = as_real("y", y)
    if not np.isfinite(y).all():
        raise ValueError("y holds NaN or infinity. Leave the crashed runs out of X and y.")
    n_outputs = 1 if y.ndim == 1 else y.shape[1]
    if threshold is not None and (
        np.size(threshold) not in (1, n_outputs) or not np.isfinite(threshold).all()
    ):
        raise ValueError(f"threshold must be a finite number, or one per output; got {threshold!r}.")
    fits, predicted = _cross_fit(regressor, X, y, folds(cv, X, y, as_generator(random_state)))
    check = judge_globally(y, predicted)
    if (inputs := getattr(regressor, "inputs", None) if inputs is None else inputs) is not None:
        whole, *others = (partial(_predict_like, fit, X) for fit in [clone(regressor).fit(X, y), *fits])
        check = judge_beyond_runs(check, whole, others, check_inputs(inputs))
    if threshold is None:
        return check
    margins, predicted_margins = (np.reshape(values, (len(y), -1)) - threshold for values in (y, predicted))
    checks = [
        judge_near(check, *pair, threshold) for pair in zip(margins.T, predicted_margins.T, strict=True)
    ]
    return min(checks, key=lambda candidate: candidate.passed)


def _cross_fit(regressor: Any, X: Any, y: FloatArray, splits: Any) -> tuple[list[Any], FloatArray]:
    """Return a fit for each fold, and each row's prediction by the one that did not see it."""
    if not np.array_equal(
        np.sort(np.concatenate([np.arange(len(y))[test] for _, test in splits])), range(len(y))
    ):
        raise ValueError("cv must hold out each row once, as KFold does, and these splits are no partition.")
    fits, predicted = (
        [clone(regressor).fit(_safe_indexing(X, train), y[train]) for train, _ in splits],
        y.copy(),
    )
    for fit, (_, test) in zip(fits, splits, strict=True):
        predicted[test] = np.reshape(fit.predict(_safe_indexing(X, test)), y[test].shape)
    return fits, predicted


def _predict_like(fit: Any, X: Any, points: Points) -> FloatArray:
    """Predict at points that are laid out as X was."""
    names, given = points.inputs.names, points.X
    if hasattr(X, "columns"):
        order = [names.index(label) for label in X.columns] if set(X.columns) == set(names) else slice(None)
        given = as_frame(given, names).iloc[:, order].set_axis(X.columns, axis=1)
    return np.reshape(fit.predict(given), (len(points), -1))


def over_inputs(
    whole: _Predictor, fold_fits: Sequence[_Predictor], inputs: Inputs
) -> tuple[FloatArray, FloatArray]:
    """Return a fit's (n, m) predictions over the inputs' distribution, and each fold's gaps from them."""
    points = Points.typical(inputs)
    if (most := max(_MOST_VALUES // whole(points[:1]).size, _FEWEST_POINTS)) < len(points):
        points = points[: 1 << most.bit_length() - 1]
    predicted = whole(points)
    return predicted, np.array([fold(points) for fold in fold_fits]) - predicted


def error_over_inputs(
    errors: FloatArray, U: FloatArray, drawn: BoolArray, predicted: FloatArray, gaps: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each output's RMSE and Q² under the inputs' distribution, given what `over_inputs` returns.

    The error is the held-out one of the runs that were `drawn` from it or, if larger, the folds' gap. With
    none drawn, all count so that their distances from the medians are distributed as the inputs' are.
    """
    weights = drawn / max(drawn.sum(), 1)
    if not drawn.any():
        order = np.argsort(squares := np.sum(U**2, axis=1))
        edges = stats.chi2.cdf((squares[order][1:] + squares[order][:-1]) / 2, U.shape[1])
        weights = np.diff(edges, prepend=0, append=1)[np.argsort(order)]
    held_out, spread = (
        root_mean_square(errors * np.sqrt(len(U) * weights)[:, np.newaxis]),
        deviation(predicted),
    )
    rmse = np.maximum(held_out, root_mean_square(np.concatenate(gaps)))
    return rmse, 1 - np.minimum(rmse / np.where(spread > 0, spread, np.nan), 1) ** 2


def judge_beyond_runs(
    check: SurrogateCheck, whole: _Predictor, fold_fits: Sequence[_Predictor], inputs: Inputs
) -> SurrogateCheck:
    """Judge by the held-out errors or, if that is larger, by how far the folds disagree over the inputs."""
    gaps = over_inputs(whole, fold_fits, inputs)[1]
    gap, spread = root_mean_square(np.concatenate(gaps)).reshape(np.shape(check.rmse)), deviation(check.y)
    q2 = np.minimum(check.q2, 1 - (gap / np.where(spread > 0, spread, np.nan)) ** 2)
    check = replace(check, rmse=np.maximum(check.rmse, gap)[()], q2=q2[()])
    if not check.passed or np.nanmin(q2) >= MIN_Q2:
        return check
    reason = "It fits the runs, but its folds disagree between them or in the inputs' tails."
    return replace(check, passed=False, reason=f"{reason} Add runs, or try another surrogate.")


def judge_globally(y: FloatArray, predicted: FloatArray, weights: Any = None) -> SurrogateCheck:
    """Judge held-out predictions by the share of the variance that they explain."""
    roots, varies = 1 if weights is None else np.sqrt(weights / weights.mean()), np.ptp(y, axis=0) > 0
    rmse, spread = (
        root_mean_square(((y - each).T * roots).T) for each in (predicted, np.average(y, 0, weights))
    )
    q2 = np.where(varies, 1 - (rmse / np.where(varies, spread, 1)) ** 2, np.nan)
    worst = np.min(q2[varies]) if varies.any() else np.nan
    if not varies.any():
        reason = "Inconclusive: every run gave the same output. Add runs where the model varies."
    elif worst >= MIN_Q2:
        reason = f"Held-out Q² is at least {MIN_Q2}."
    else:
        reason = f"Held-out Q² is {worst:.3f}, below {MIN_Q2}. Add runs, or try another surrogate."
    return SurrogateCheck(bool(worst >= MIN_Q2), reason, q2[()], rmse, y=y, y_predicted=predicted)


def distance_to_threshold(margin: FloatArray, predicted: FloatArray) -> FloatArray:
    """Return how far the truth and the prediction both stay from the threshold; 0 if they straddle it."""
    agree = (margin >= 0) == (predicted >= 0)
    return np.where(agree, np.minimum(np.abs(margin), np.abs(predicted)), 0.0)


def near_threshold(margin: FloatArray, predicted: FloatArray, spread: float) -> BoolArray:
    return distance_to_threshold(margin, predicted) <= NEAR_BAND * spread


def judge_near(
    check: SurrogateCheck,
    margin: FloatArray,
    predicted: FloatArray,
    threshold: Any,
    too_few: str = "Add runs there.",
    falling: bool = False,
) -> SurrogateCheck:
    """Judge again, by the errors near the threshold.

    `margin` and `predicted` are outputs less threshold or, if `falling`, threshold less outputs.
    """
    spread = float(deviation(margin))
    near = near_threshold(margin, predicted, spread)
    n_near = int(np.sum(near & (margin < 0))), int(np.sum(near & (margin >= 0)))
    n_near = n_near[::-1] if falling else n_near
    error = float(root_mean_square((predicted - margin)[near])) if near.any() else np.nan
    conclusive = min(n_near) >= MIN_NEAR
    passed = conclusive and error <= _MAX_NEAR_ERROR * spread
    if not conclusive:
        reason = (
            f"Inconclusive: {n_near[0]} runs lie just below the threshold and {n_near[1]} just above, and "
            f"{MIN_NEAR} are needed on each side. {too_few}"
        )
    else:
        reason = f"The error near the threshold is {error / spread:.1%} of the output's standard deviation"
        reason += "." if passed else f", above {_MAX_NEAR_ERROR:.0%}. Add runs, or try another surrogate."
    return replace(
        check,
        passed=passed,
        reason=reason,
        threshold=threshold,
        threshold_rmse=error,
        n_near=n_near,
        wrong_signs=int(np.sum((margin >= 0) != (predicted >= 0))),
    )
