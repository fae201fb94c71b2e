"""Correcting a fitted chance of failing by the runs that did fail.

The fit gives each point a score z, and the chance Φ(z). A probit regression of the runs' signs on their
held-out scores turns that into Φ(z + a + b z). Its doubt rests on the signs alone, whatever the fit assumed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special, stats

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.inputs import normal_design

#: Scores are cut here, beyond which a chance is 0 or 1 for any purpose.
FARTHEST = 8.0
# The deviations of a, of b and of a's slope along a curve: all but flat, and as a good fit has them. The
# second is a bias of about 15% in a probability, and has each of these multiples with this chance.
_FLAT, _USUAL, _ODDS = np.array([1.0, 0.4, 1.0]), np.array([0.08, 0.05, 0.06]), {1: 0.9, 3: 0.09, 9: 0.01}
_DRAWS = 128


@dataclass(frozen=True, eq=False)
class Link:
    """The best coefficients, and then draws of them, as rows."""

    coefficients: FloatArray

    @classmethod
    def fit(cls, scores: FloatArray, failed: BoolArray, along: FloatArray, rng: np.random.Generator) -> Self:
        """`along` is each run's place on a curve, in deviations; 0 where there is none."""
        terms, signs = _terms(scores, along), np.where(failed, 1, -1)

        def parts(theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            z = signs * (scores + terms @ theta)
            return z, (logs := special.log_ndtr(z)), np.exp(stats.norm.logpdf(z) - logs)

        def loss(theta: FloatArray) -> tuple[float, FloatArray]:
            _, logs, hazards = parts(theta)
            return np.sum((theta / _FLAT) ** 2) / 2 - logs.sum(), theta / _FLAT**2 - (signs * hazards) @ terms

        theta = optimize.minimize(loss, np.zeros(len(_FLAT)), jac=True).x
        z, _, hazards = parts(theta)
        doubt = np.linalg.inv((terms.T * hazards * (z + hazards)) @ terms + np.diag(_FLAT**-2))
        # The fit knows more than the signs do, so it is corrected only as far as they show it wrong.
        priors = [np.diag((multiple * _USUAL) ** 2) for multiple in _ODDS]
        logs = [stats.multivariate_normal.logpdf(theta, cov=each + doubt) for each in priors]
        odds = special.softmax(logs + np.log(list(_ODDS.values())))
        best = odds @ [each @ np.linalg.solve(each + doubt, theta) for each in priors]
        draws = normal_design("sobol", _DRAWS, len(theta), rng) @ np.linalg.cholesky(doubt).T
        return cls(best + np.vstack([np.zeros(len(theta)), draws]))

    def means(self, scores: FloatArray, weights: FloatArray, along: float = 0.0) -> FloatArray:
        """Return the weighted mean chance of some points, under each row of coefficients."""
        grid = np.linspace(-FARTHEST, FARTHEST, 641)
        masses = np.bincount(
            np.interp(scores, grid, np.arange(len(grid))).round().astype(int), weights, len(grid)
        )
        # A point that is as good as sure stays so, however flat the link.
        chances = special.ndtr(grid + self.coefficients @ _terms(grid, np.full(len(grid), along)).T)
        chances[:, [0, -1]] = 0, 1
        return np.asarray(chances @ masses / len(scores))


def _terms(scores: FloatArray, along: FloatArray) -> FloatArray:
    """The slope is corrected only within the scores at which signs can show it."""
    return np.column_stack([np.ones(len(scores)), np.clip(scores, -FARTHEST / 2, FARTHEST / 2), along])


def interval_of(values: FloatArray, error: FloatArray | float, z: float) -> tuple[FloatArray, FloatArray]:
    """Return ends that are even in the log odds, from `Link.means` and a sampling error."""
    odds = special.logit(np.clip(values, 1e-300, 1 - 1e-12))
    spread = z * np.hypot(odds[1:].std(axis=0), error)
    return special.expit(odds[0] - spread), special.expit(odds[0] + spread)
