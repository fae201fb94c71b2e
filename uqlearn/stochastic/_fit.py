"""A noisy output's distribution as a margin: the normal score of the chance of failing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Problem
from uqlearn.learning import Evidence, Predictor
from uqlearn.models import Model
from uqlearn.stochastic._link import FARTHEST
from uqlearn.surrogates import Points, StochasticKriging, SurrogateCheck, judge_globally


@dataclass(frozen=True, eq=False)
class NoisyFit:
    """The `values` of the runs, and their regression. Failure is sign × (value − threshold) ≥ 0."""

    evidence: Evidence
    values: FloatArray
    model: StochasticKriging
    threshold: float = 0.0
    sign: float = 1.0
    name = "StochasticKriging"
    spread = 1.0

    @classmethod
    def of_event(cls, evidence: Evidence, last: Self | None) -> Self:
        """Regress the output itself, whose scale the fit can find, or else the system's margin."""
        threshold, sign = evidence.problem.event.one_sided() or (0.0, 1.0)
        own = evidence.runs.outputs[:, 0] if evidence.problem.event.one_sided() else evidence.margin
        # A crash is taken for the most extreme value on its side.
        ends = np.quantile(np.append(own[evidence.finished], threshold), [0, 1])
        values = np.where(evidence.finished, own, ends[1 * (sign * evidence.margin > 0)])
        return replace(cls.of(evidence, values, last), threshold=threshold, sign=sign)

    @classmethod
    def of(cls, evidence: Evidence, values: FloatArray, last: Self | None) -> Self:
        model, rows = StochasticKriging(evidence.points.inputs), np.isfinite(values)
        model = model if last is None else model.start_from(last.model)
        return cls(evidence, values[rows], model.fit(evidence.points[rows], values[rows]))

    @property
    def failed(self) -> BoolArray:
        return self.sign * (self.values - self.threshold) >= 0

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.evidence.problem, self)

    def mean(self, points: Points | None = None) -> FloatArray:
        """Return the scores of some points, or the held-out ones of the runs."""
        return self.scores_of(self.model.laws(points))

    def scores_of(self, laws: Any) -> FloatArray:
        return np.asarray(np.clip(-self.sign * laws.to_score(self.threshold), -FARTHEST, FARTHEST))

    def margin(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """For a search, which must climb where the scores are cut. Runs follow the root of the chance."""
        laws = self.model.laws(points)
        return np.arcsinh(-self.sign * laws.to_score(self.threshold) / FARTHEST) * FARTHEST, np.full(
            len(points), np.sqrt(2)
        )

    def outputs(self, points: Points) -> FloatArray:
        return self.mean(points)[:, np.newaxis]

    def correlation(self, points: Points) -> None:
        return None

    @cached_property
    def check(self) -> SurrogateCheck:
        """The held-out medians. Their Q² tells how little of the variance the inputs explain."""
        return judge_globally(self.values, self.model.laws().from_score(0.0))

    def exported(self) -> StochasticKriging:
        return self.model

    def scores(self) -> list[dict[str, Any]]:
        return [
            {
                "surrogate": self.name,
                "output": None,
                "relative_error": 1.0,
                "sign_lead": np.nan,
                "weight": 1.0,
            }
        ]


@dataclass(frozen=True, eq=False)
class Runner:
    """Fits as a model, whose last input is the normal score of the noise. Each is `moved` by a constant."""

    fits: tuple[NoisyFit, ...]
    moved: FloatArray | float = 0.0
    takes_codes = True

    def __call__(self, X: FloatArray) -> FloatArray:
        points = Points(self.fits[0].evidence.points.inputs, X[:, :-1])
        return (
            np.column_stack([fit.model.laws(points).from_score(X[:, -1]) for fit in self.fits]) + self.moved
        )

    def problem(self, **event: Any) -> Problem:
        inputs = self.fits[0].evidence.problem.inputs
        name = "noise" + "_" * ("noise" in inputs.names)
        return Problem(Model(self, by_name=False, n_jobs=1), inputs | {name: stats.norm()}, **event)
