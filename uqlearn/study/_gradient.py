"""How a failure probability changes with each input's mean and standard deviation.

A change dθ moves the margin by ∂m/∂θ·dθ at each standard normal point, and so dp/dθ = E[δ(m)·∂m/∂θ]: the
margin's density at 0, times its mean slope on the boundary. That holds when θ moves a bound too.
"""

import math

import numpy as np
from scipy import stats

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import ProbabilityEstimate, critical_value
from uqlearn.inputs import with_moments
from uqlearn.learning import Pool, Verdict, learn_proposal
from uqlearn.sampling import systematic_rows
from uqlearn.surrogates import Points

# The points that give the density; those among them at which the slopes are taken, and how many numbers they
# may hold; and those at which the folds are compared.
_POOL_POINTS, _BOUNDARY_POINTS, _BOUNDARY_VALUES, _FOLD_POINTS = 100_000, 6000, 100_000, 300
# The step, in standard deviations of the input.
_STEP = 1e-3
_PARAMETERS = {"mean": (1, 0), "std": (0, 1)}


def probability_gradient(
    verdict: Verdict, result: ProbabilityEstimate, rng: np.random.Generator
) -> dict[str, FloatArray]:
    """Return columns by input: each derivative, and the ends of its interval. NaN where it has no meaning."""
    predictor, inputs = verdict.predictor, verdict.predictor.problem.inputs
    figures = np.full((len(_PARAMETERS), inputs.dim, 3), np.nan)
    pool = Pool.draw(predictor, learn_proposal(predictor, rng), _POOL_POINTS, rng)
    if pool.probability and pool.resolution:
        boundary = _Boundary(verdict, pool, result, rng)
        for column in inputs.random_columns:
            if not inputs.variables[column].discrete and math.isfinite(inputs.variables[column].std):
                figures[:, column] = [boundary.derivative(column, move) for move in _PARAMETERS.values()]
    ends = list(enumerate(("", "_low", "_high")))
    return {
        f"{name}{end}": part[:, k] for name, part in zip(_PARAMETERS, figures, strict=True) for k, end in ends
    }


class _Boundary:
    """Points on the surrogate's boundary, and the margin's density there."""

    def __init__(
        self, verdict: Verdict, pool: Pool, result: ProbabilityEstimate, rng: np.random.Generator
    ) -> None:
        self._predictor, self._confidence = verdict.predictor, result.confidence
        band = pool.weights * stats.norm.pdf(pool.margin, scale=pool.resolution)
        count = min(_BOUNDARY_POINTS, _BOUNDARY_VALUES // pool.U.shape[1])
        self._points = pool.points[rng.permutation(systematic_rows(band, count, 0.5))]
        self._worth = 1 / (1 / count + (band @ band) / band.sum() ** 2)
        self._density = result.value / pool.probability * float(band.mean())
        # The density has the probability's error, and that of its own sampling.
        sampling = critical_value(result.confidence) * stats.sem(band) / band.mean()
        self._error = math.hypot(
            (result.interval[1] - result.interval[0]) / 2 / (result.value or 1), sampling
        )
        self._folds = verdict.fit.fold_margins

    def derivative(self, column: int, move: tuple[int, int]) -> tuple[float, float, float]:
        """Return the derivative along a change of an input's mean and deviation, with its interval."""
        variable = self._points.inputs.variables[column]
        up, down = (self._moved(column, sign * _STEP * variable.std * np.array(move)) for sign in (1, -1))
        scale = self._density / (2 * _STEP * variable.std)
        with single_threaded():
            slopes = scale * (self._predictor.mean(up) - self._predictor.mean(down))
            few = up[:_FOLD_POINTS], down[:_FOLD_POINTS]
            # Each fold has a scale of its own if it classifies, so the folds are compared at one slope.
            by_fold = [
                np.mean(fold.mean(few[0]) - fold.mean(few[1])) * self._predictor.main.spread / fold.spread
                for fold in self._folds
            ]
        freedom, value = max(len(by_fold) - 1, 1), float(slopes.mean())
        jackknife = scale * np.std(by_fold or 0) * math.sqrt(freedom)
        half = math.hypot(
            self._error * value,
            critical_value(self._confidence) * slopes.std() / math.sqrt(self._worth),
            critical_value(self._confidence, freedom) * jackknife,
        )
        return value, value - half, value + half

    def _moved(self, column: int, change: FloatArray) -> Points:
        inputs, X = self._points.inputs, self._points.X.copy()
        variable, scores = (
            inputs.variables[column],
            self._points.scores[:, inputs.random_columns.index(column)],
        )
        X[:, column] = with_moments(variable, variable.mean + change[0], variable.std + change[1])(scores)
        return Points(inputs, X)
