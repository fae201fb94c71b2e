"""One way to fail on a surrogate, as a smooth function of the design.

P(margin ≥ 0) ≤ limit says that the margin's quantile at that tail is not above 0. The quantile goes on
changing with the design where the probability is all but 0 or 1, so an optimiser can follow it from afar.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import ProbabilityEstimate, Problem
from uqlearn.design._family import Family, Scatter
from uqlearn.learning import POOL_POINTS, Fit, Pool, Predictor, Survey
from uqlearn.sampling import GaussianMixtureProposal, MixedProposal, draw, first_proposal, log_importance
from uqlearn.surrogates import Points

# The quantile is a mean over tail probabilities whose logs have this deviation. Less is rougher; more is
# biased, by its square over that of the reliability index.
_SMOOTHING = 0.15
# A boundary serves for a constraint's quantile if its probability is within this factor of the limit.
_NEAR_LIMIT = 3.0
_AIMING_STEPS = 8
# The designs whose margins a tail keeps in hand.
_KEPT = 16
# The points of a tail; of a rough one; and of those, over all designs, that give a quantile's changes.
_POINTS, _ROUGH_POINTS, _CHANGE_POINTS = 2048, 256, 4096
# Beyond this reliability index a probability is 0 in floating point.
_LARGEST_INDEX = 37.0


def quantile_shares(margins: FloatArray, weights: FloatArray, tail: float) -> FloatArray:
    """Return the shares of a mean of the margins, beyond which the weighted sample has this probability."""
    order, shares = np.argsort(-margins), np.empty(len(margins))
    passed = special.ndtr(np.log(np.cumsum(weights[order]) / (len(order) * tail) + 1e-300) / _SMOOTHING)
    passed[-1] = 1
    shares[order] = np.diff(passed, prepend=0)
    return shares


@dataclass(frozen=True, eq=False)
class Tail:
    """A margin seen through fixed standard points, so that it is the same function at every call.

    The surrogate is moved by `doubt` of its deviations towards failure; below 0 that is optimism.
    """

    predictor: Predictor
    scatter: Scatter
    weights: FloatArray
    doubt: float = 0.0
    _latest: dict[bytes, FloatArray] = field(default_factory=dict, init=False)

    def rough(self, factor: int = 1) -> Self:
        n = factor * _ROUGH_POINTS
        return replace(self, scatter=self.scatter.first(n), weights=self.weights[:n])

    def margins(self, z: FloatArray) -> FloatArray:
        if (key := z.tobytes()) not in self._latest:
            if len(self._latest) >= _KEPT:
                self._latest.clear()
            self._latest[key] = self._margins(self.scatter.at(z[np.newaxis]))
        return self._latest[key]

    def quantiles(self, z: FloatArray, tails: Sequence[float], Z: Any = ()) -> FloatArray:
        """Return a row of quantiles for a design and for each of some others.

        Those follow from how the points at each quantile move, so all of them take one prediction.
        """
        margins = self.margins(z)
        shares = np.array([quantile_shares(margins, self.weights, tail) for tail in tails])
        if not len(Z):
            return np.asarray(shares @ margins)[np.newaxis]
        n = max(_CHANGE_POINTS // (len(Z) * len(tails)), _ROUGH_POINTS // 8)
        picks = np.array([np.searchsorted(np.cumsum(each), (np.arange(n) + 0.5) / n) for each in shares])
        rows, places = np.unique(picks, return_inverse=True)
        changes = self._margins(self.scatter.at(Z, rows)).reshape(len(Z), -1) - margins[rows]
        moves = changes[:, places.reshape(picks.shape)].mean(axis=2)
        return np.asarray(shares @ margins + np.vstack([np.zeros(len(tails)), moves]))

    def line(self, z: FloatArray, tail: float, Z: Any = ()) -> tuple[FloatArray, FloatArray]:
        """Return the quantile, and its change over one unit of reliability index."""
        index = -special.ndtri(tail)
        far, own, near = self.quantiles(z, special.ndtr(np.array([-0.5, 0, 0.5]) - index), Z).T
        return own, np.where(far > near, far - near, 1e-9 * self.predictor.main.spread)

    def index(self, z: FloatArray, tail: float, Z: Any = ()) -> FloatArray:
        """Return the reliability index: exact where the probability is `tail`, and linear from there."""
        own, unit = self.line(z, tail, Z)
        return np.asarray(-special.ndtri(tail) - own / unit)

    def _margins(self, X: FloatArray) -> FloatArray:
        points = Points(self.scatter.family.envelope, X)
        if self.doubt:
            margins, stds = self.predictor.margin(points)
        margins = margins + self.doubt * stds if self.doubt else self.predictor.mean(points)
        return np.clip(np.nan_to_num(margins, nan=np.inf), -1e150, 1e150)


@dataclass(frozen=True, eq=False)
class Constraint:
    """One event's surrogates, and its latest survey: None until it has been aimed at a design.

    It has a `limit` (1 for none), a `loss` if it fails, or both. It is aimed at `level`: the design's own
    probability, if that is between `floor` and the limit. Below the floor it does not matter.
    """

    name: str
    event: dict[str, Any]
    limit: float
    loss: float
    floor: float
    level: float
    fit: Fit
    survey: Any

    @property
    def anchor(self) -> float:
        """The tail at which an index is read. Past a half the smoothing would run out of points."""
        return min(self.level, 0.5)

    def tail(self, family: Family, rng: np.random.Generator) -> Tail:
        dim = family.at(family.allowed[0]).standard_dim
        parts = [first_proposal(dim) if self.survey is None else self.survey.pool.proposal]
        if self.loss:
            # No limit would call back a search that strays to a design which fails in another direction.
            variance = max(special.ndtri(self.anchor) ** 2 / dim, 1)
            parts.append(GaussianMixtureProposal(np.zeros(dim), variance * np.eye(dim)))
        U = np.stack([draw(each, _POINTS // len(parts), rng, quasi=True) for each in parts], 1).reshape(
            -1, dim
        )
        proposal = MixedProposal(tuple(parts), np.full(len(parts), 1 / len(parts)))
        weights = np.exp(log_importance(proposal, U))
        return Tail(replace(self.fit.predictor, shift=0.0), Scatter(family, U), weights)

    def aimed(
        self, family: Family, z: FloatArray, problem: Problem, drawn: BoolArray, rng: np.random.Generator
    ) -> Self:
        """Turn to a design: to its boundary or, if that is far from any level that matters, to its quantile.

        A classifier learns nothing away from its boundary, and keeps to that.
        """
        for _ in range(_AIMING_STEPS):
            tail = self.tail(family, rng)
            own = float(np.mean(tail.weights * (tail.margins(z) >= 0)))
            if self.loss and not own:
                own = float(probability_of(tail.index(z, self.anchor)[0]))
            self = self._at(own)
            stays = self.fit.classifies or self._is_near(own)
            shift = 0.0 if stays else float(tail.quantiles(z, [self.level])[0, 0])
            self = self._surveyed(problem, shift, drawn[self.fit.evidence.rows], rng)
            self = self if shift else self._at(self.survey.pool.probability)
            if (
                self.fit.classifies
                or self._is_near(self.survey.pool.probability)
                or not np.ptp(tail.margins(z))
            ):
                break
        return self

    def fine_pool(self, rng: np.random.Generator) -> Pool:
        return Pool.draw(self.survey.predictor, self.survey.pool.proposal, 8 * POOL_POINTS, rng, apart=True)

    def estimate(
        self, problem: Problem, pool: Pool, in_doubt: bool, confidence: float, rng: np.random.Generator
    ) -> ProbabilityEstimate:
        """Return the probability at a design near the one aimed at, through the points of its `fine_pool`."""
        if self.survey.predictor.shift:
            self = self._surveyed(problem, 0.0, self.survey.drawn, rng)
            pool = self.fine_pool(rng)
        predictor, verdict = replace(self.survey.predictor, problem=problem), self.survey.verdict
        estimate: ProbabilityEstimate = verdict.estimate(
            confidence, replace(pool, margin=predictor.mean(predictor.points(pool.U)))
        )
        if in_doubt or (estimate.reliable and estimate.value):
            return estimate
        # It is surely below the floor, and was not measured.
        return replace(
            estimate, interval=(0.0, self.floor), std_error=math.nan, warnings=tuple(verdict.unvaried)
        )

    def _at(self, probability: float) -> Self:
        return replace(self, level=min(max(probability, self.floor), self.limit))

    def _surveyed(self, problem: Problem, shift: float, drawn: BoolArray, rng: np.random.Generator) -> Self:
        predictor = replace(self.fit.predictor, problem=problem, shift=shift)
        survey = Survey.of(self.fit, predictor, drawn, self.survey, True, rng)
        return replace(self, fit=survey.fit, survey=survey)

    def _is_near(self, probability: float) -> bool:
        return 1 / _NEAR_LIMIT < probability / self.level < _NEAR_LIMIT


def probability_of(index: Any) -> Any:
    return special.ndtr(-np.minimum(index, _LARGEST_INDEX))
