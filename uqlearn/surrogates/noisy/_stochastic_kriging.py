"""The whole distribution of a noisy output, at any point."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import RegressorMixin

from uqlearn._support.checks import as_generator, as_real, check_count
from uqlearn._support.numerics import centre_and_scale
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates._points import Points
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.noisy._shape import Shape
from uqlearn.surrogates.noisy._spread import Spread

# An output that is never negative is also tried as log(y + c), with these multiples of its median for c; on
# so many runs at most.
_SHIFTS, _TRIAL_ROWS = (0.0, 0.3), 200
# The noise is never taken for less than this share of the outputs' deviation.
_LEAST_NOISE = 1e-6
# The rows that weighted runs are copied into, at most. The time grows as their cube.
_MOST_COPIES = 2000
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True, eq=False)
class Laws:
    """The output's distribution at some points: a mean and a deviation on its fitted scale, and a shape."""

    mean: FloatArray
    std: FloatArray
    place: FloatArray
    shape: Shape
    shift: float | None

    def to_score(self, y: Any) -> FloatArray:
        """Return the normal score of one value, or of one for each point."""
        return self.shape.to_score((_warped(y, self.shift) - self.mean) / self.std, self.place)

    def from_score(self, z: Any) -> FloatArray:
        """Return the values at normal scores, whose last axis is that of the points."""
        values = self.mean + self.std * self.shape.from_score(z, self.place)
        return values if self.shift is None else np.maximum(np.exp(np.minimum(values, 300)) - self.shift, 0)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return each point's mean and variance."""
        mean = _WEIGHTS @ (values := self.from_score(_NODES[:, np.newaxis]))
        return mean, _WEIGHTS @ (values - mean) ** 2


@parameters()
class StochasticKriging(RegressorMixin, PointsEstimator):
    """A regressor of the distribution of an output that differs from run to run.

    Kriging gives the mean, of the output or of its logarithm, and a second process the spread. The skew and
    the tails follow the mean. Runs may repeat a point, and need not. As a study's or a pipeline's
    `surrogate`, it treats whatever it cannot learn as noise, which suits a model with many minor inputs.

    Parameters
    ----------
    inputs : Inputs, optional
        Distances are then those between normal scores.
    warm_start : bool
        Begin each fit where the last one ended.

    Attributes
    ----------
    shift_ : float or None
        The fit is of ``log(y + shift_)``, or with None of y.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 1, (300, 1))
    >>> fit = StochasticKriging().fit(X, X[:, 0] * (1 + rng.standard_normal(300)))
    >>> fit.noise_std([[0.3], [0.8]]).round(1).tolist()
    [0.3, 0.8]

    References
    ----------
    Binois, Gramacy and Ludkovski (2018), Practical heteroscedastic Gaussian process modeling for large
    simulation experiments.
    """

    inputs: Any = None
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the distribution to runs, each with one output.

        A run's `sample_weight` is the number of times that its output was seen at that point. Counts that are
        not whole, or add up to over 2000, are kept in proportion and rounded.
        """
        self.shift_: float | None
        self._chosen_on: int
        self._mean: Kriging
        self._spread: Spread
        # The learning loop asks for the held-out distribution at each of its own rows, in their order.
        points, y, weights = self._weighted_points(
            X, y, sample_weight, merge=not isinstance(X, Points), y_numeric=True, ensure_min_samples=2
        )
        # A weight on the noise would lose what the copies tell of its size, so they are made.
        copies = weights.copies(max(_MOST_COPIES, len(y)))
        features, y = points.features[copies], np.asarray(y, dtype=float)[weights.rows][copies]
        # The scale is chosen again once the runs have doubled, or no longer suit it.
        warm = self._starts_warm("shift_") and len(y) < 2 * self._chosen_on
        warm = warm and bool(self.shift_ is None or (y.min() >= 0 and y.min() + self.shift_ > 0))
        with single_threaded():
            if not warm:
                self._choose_scale(features, y)
            values, spread = _warped(y, self.shift_), self._spread if warm else None
            least = _LEAST_NOISE * float(centre_and_scale(values)[1])
            for _ in range(1 if warm else 2):
                noise: Any = (
                    "fit"
                    if spread is None
                    else np.exp(spread(self._place(self._mean.predict(features)), features))
                )
                self._mean = Kriging(noise=noise).start_from(self._mean).fit(features, values)
                residuals = self._mean.loo_residuals_
                residuals = np.copysign(np.maximum(np.abs(residuals), least), residuals)
                self._scale = (
                    *centre_and_scale(values - residuals),
                    *np.quantile(values - residuals, [0, 1]),
                )
                place = self._place(values - residuals)
                self._spread = spread = Spread.fit(residuals, place, features, spread)
            std = np.exp(self._spread.held_out / 2)
            self._shape = Shape.fit(residuals / std, place)
        self._held_out = Laws(values - residuals, std, place, self._shape, self.shift_)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the output's mean and, if asked, the deviation of a new run from it."""
        mean, variance = self.laws(X).moments()
        return (mean, np.sqrt(variance)) if return_std else mean

    def noise_std(self, X: Any) -> FloatArray:
        """Return the standard deviation of the output at each point."""
        return np.asarray(np.sqrt(self.laws(X).moments()[1]))

    def predict_quantile(self, X: Any, level: Any) -> FloatArray:
        """Return the value that a run stays below with this probability: (n,), or (n, k) for k levels."""
        levels = as_real("level", level)
        if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"level must lie between 0 and 1, or be a list of such; got {level!r}.")
        return self.laws(X).from_score(special.ndtri(levels)[..., np.newaxis]).T

    def sample_y(self, X: Any, n_samples: int = 1, random_state: RandomStateLike = 0) -> FloatArray:
        """Draw independent runs at each point: shape (n, n_samples)."""
        laws, count = self.laws(X), check_count("n_samples", n_samples)
        return laws.from_score(as_generator(random_state).standard_normal((count, len(laws.mean)))).T

    def laws(self, X: Any = None) -> Laws:
        """Return the distribution at each point; by default at each run, as the other runs foretell it.

        :meta private:
        """
        if X is None:
            return self._held_out
        features = self._as_points(X).features
        place = self._place(mean := self._mean.predict(features))
        return Laws(mean, np.exp(self._spread(place, features) / 2), place, self._shape, self.shift_)

    def _place(self, mean: FloatArray) -> FloatArray:
        """Beyond the runs' means, the spread and the shape stay as they are at the last."""
        centre, unit, low, high = self._scale
        return np.asarray((np.clip(mean, low, high) - centre) / unit)

    def _choose_scale(self, features: FloatArray, y: FloatArray) -> None:
        """Take the scale on which one level of noise explains the held-out runs best."""
        rows, tried = spread_rows(len(y), _TRIAL_ROWS), []
        shifts = [share * np.median(y[y > 0]) for share in _SHIFTS] if y.min() >= 0 and np.ptp(y) else []
        for shift in [None, *(float(each) for each in shifts if y.min() + each > 0)]:
            fit = Kriging(kernel="matern52", noise="fit").fit(features[rows], _warped(y[rows], shift))
            stretch = 0 if shift is None else np.mean(np.log(y[rows] + shift))
            tried.append((math.log(np.mean(fit.loo_residuals_**2) + 1e-300) / 2 + stretch, shift, fit))
        (_, self.shift_, self._mean), self._chosen_on = min(tried, key=lambda each: each[0]), len(y)


def _warped(y: Any, shift: float | None) -> FloatArray:
    return np.asarray(y if shift is None else np.log(np.maximum(y + shift, 1e-300)))
