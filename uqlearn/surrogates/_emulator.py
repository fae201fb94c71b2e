"""A surrogate to keep: a scikit-learn regressor whose intervals are set by its errors on unseen runs."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import MultiOutputMixin, RegressorMixin

from uqlearn._support.checks import as_generator, check_fraction
from uqlearn._support.numerics import deviation
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._training_record import note_runs
from uqlearn.surrogates.selection._candidates import Examples
from uqlearn.surrogates.selection._check import SurrogateCheck, judge_globally
from uqlearn.surrogates.selection._chooser import Blend
from uqlearn.surrogates.selection._folds import folds
from uqlearn.surrogates.selection._overall import choose_overall

# An output is taken to change its sign where the surrogate has it so many deviations on the other side.
_SURE = 5.0
# The held-out runs in each class of predictions whose errors are scaled apart, and the classes at most.
_CLASS_RUNS, _CLASSES = 25, 4
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Scatter:
    """How one output's held-out errors compare with the fit's own deviations, at some `levels` of prediction.

    A process that is fitted to all the runs is too sure of the large outputs, and too unsure of the small.
    """

    levels: FloatArray
    factors: FloatArray
    #: The errors' sizes in order, once they are scaled by the deviations and by those factors.
    scores: FloatArray

    @classmethod
    def of(cls, errors: FloatArray, mean: FloatArray, std: FloatArray) -> Self:
        sizes = np.abs(errors) / std
        classes = np.array_split(np.argsort(mean), np.clip(len(mean) // _CLASS_RUNS, 1, _CLASSES))
        levels, factors = np.transpose([(np.median(mean[rows]), sizes[rows].mean()) for rows in classes])
        factors = factors * math.sqrt(math.pi / 2) + 1e-300
        return cls(levels, factors, np.sort(sizes / np.interp(mean, levels, factors)))

    def factor(self, mean: FloatArray) -> FloatArray:
        return np.asarray(np.interp(mean, self.levels, self.factors))

    def reach(self, confidence: float) -> float:
        """Return the deviations that hold so many errors: the runs' own count, or at least Student's."""
        n = len(self.scores)
        own = self.scores[min(math.ceil(confidence * (n + 1)), n) - 1]
        return float(max(own, special.stdtrit(n, (1 + confidence) / 2)))


@parameters()
class Emulator(MultiOutputMixin, RegressorMixin, PointsEstimator):
    """A cheap stand-in for a model over all of its inputs, as `Study.emulator` returns it.

    It is an ordinary regressor: pickle it, analyse it, or fit it again on other runs. An output that kept its
    sign in every run keeps it in the predictions and intervals, unless the fit is sure that it changes.

    Parameters
    ----------
    inputs : Inputs, optional
    surrogate : "auto", regressor or list
        The candidates, among which cross-validation chooses.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    check_ : SurrogateCheck
        Its `q2` and `rmse` for each output, and whether it `passed`.
    name_ : str
        The surrogate that was chosen.

    Examples
    --------
    >>> X = np.linspace(0, 3, 30)[:, None]
    >>> round(float(Emulator().fit(X, np.exp(X[:, 0])).predict([[1.0]])[0]), 3)
    2.718
    """

    inputs: Any = None
    _: KW_ONLY
    surrogate: Any = "auto"
    random_state: RandomStateLike = 0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose a surrogate for these runs, and measure its errors on five folds.

        A run's `sample_weight` counts in the fits, in the choice and in `check_`. The intervals hold the runs
        of any weight alike.
        """
        points, y, weights = self._weighted_points(X, y, sample_weight, y_numeric=True, multi_output=True)
        Y, rng = np.reshape(y, (len(y), -1)).astype(float)[weights.rows], as_generator(self.random_state)
        examples = Examples.of(points.inputs, points.X, Y)
        if np.ptp(weights.counts):
            examples = replace(examples, weights=weights.relative)
        choice = choose_overall(self.surrogate, points.inputs, examples, folds(5, points.X, Y, rng), rng)
        mean, std = choice.unseen
        check = judge_globally(examples.y, mean.reshape(examples.y.shape), examples.weights)
        self._adopt(choice.fits(), points, check, std)
        self._is_flat = np.ndim(y) == 1
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictions and, if asked, the standard deviations of their errors."""
        points = self._as_points(X)
        if not return_std:
            return self._shaped(
                np.clip(np.column_stack([fit.predict(points) for fit in self._fits]), *self._bounds)
            )
        mean, std = self._with_std(points)
        return self._shaped(np.clip(mean, *self._bounds)), self._shaped(std)

    def predict_interval(self, X: Any, *, confidence: float = 0.95) -> FloatArray:
        """Return intervals for the model's output at X: the predictions' shape, with a last axis of 2."""
        mean, std = self._with_std(self._as_points(X))
        reach = std * [each.reach(check_fraction("confidence", confidence)) for each in self._scatters]
        mean = np.clip(mean, *self._bounds)
        return self._shaped(
            np.stack([np.clip(mean + side * reach, *self._bounds) for side in (-1, 1)], axis=-1)
        )

    def _adopt(self, fits: Sequence[Blend], points: Points, check: SurrogateCheck, std: FloatArray) -> Self:
        """Take fits of these points. The check holds held-out predictions, with deviations of `std`."""
        Y, mean, std = (np.reshape(each, (len(std), -1)) for each in (check.y, check.y_predicted, std))
        self._fits, self.check_, self._is_flat = tuple(fits), check, Y.shape[1] == 1
        self.name_ = " and ".join(dict.fromkeys(fit.name for fit in fits))
        self._floor = _ROUND_OFF * np.maximum(deviation(Y), np.abs(Y).max(axis=0)) + 1e-300
        self._scatters = list(map(Scatter.of, (Y - mean).T, mean.T, (std + self._floor).T))
        note_runs(self, self._as_given(points), Y)
        mean, std = self._with_std(Points.typical(points.inputs))
        keeps = [(side * Y >= 0).all(axis=0) & (side * mean > -_SURE * std).all(axis=0) for side in (1, -1)]
        self._bounds = np.where(keeps, 0.0, [[-np.inf], [np.inf]])
        return self

    def _with_std(self, points: Points) -> tuple[FloatArray, FloatArray]:
        mean, std = map(np.column_stack, zip(*(fit.predict(points, True) for fit in self._fits), strict=True))
        factors = np.transpose([each.factor(own) for each, own in zip(self._scatters, mean.T, strict=True)])
        return mean, (std + self._floor) * factors + self._floor

    def _shaped(self, columns: FloatArray) -> FloatArray:
        return columns[:, 0] if self._is_flat else columns


def emulator_of(
    surrogate: Any, fits: Sequence[Blend], points: Points, check: SurrogateCheck, std: FloatArray
) -> Emulator:
    """Return the emulator of fits that the learning loop has made."""
    emulator = Emulator(points.inputs, surrogate=surrogate)
    emulator._training_points(points, None)
    return emulator._adopt(fits, points, check, std)
