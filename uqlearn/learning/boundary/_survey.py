"""One boundary as the present surrogates see it: its pool, the next batch, and whether that is needed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.checks import draw_seed
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.learning._state import State
from uqlearn.learning.boundary._measure import CANDIDATES, FAR, Measurement, by_signs, changes_of
from uqlearn.learning.boundary._placement import (
    climbing_runs,
    drawn_runs,
    exploring_runs,
    telling_runs,
    widened,
)
from uqlearn.learning.boundary._pool import POOL_POINTS, REACH, Pool, learn_proposal
from uqlearn.learning.boundary._probes import probes, unprobed
from uqlearn.learning.boundary._states import States
from uqlearn.learning.boundary._verdict import MAX_HALF_WIDTH, Verdict, judge, split
from uqlearn.learning.fits._evidence import MIN_RUNS
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._margins import Predictor
from uqlearn.sampling import log_importance
from uqlearn.surrogates import MIN_NEAR, Points
from uqlearn.tables import check_points

# Learning may stop early once the surrogate's 95% interval is within this share of the probability.
SETTLED = 0.003
# The share of a batch that looks for other ways to fail, at the start and at the end of the budget. The
# inputs' extremes are probed in mid-course too, if that takes no more of the budget than the second.
_EXPLORING = (0.4, 0.15)
# Neither those probes nor a trial of the classifier come before this share of the budget.
_MID_COURSE = 1 / 3


@dataclass(frozen=True, eq=False)
class Survey:
    """`drawn` marks the runs of the fit's evidence that were drawn at random from this boundary."""

    fit: Fit
    predictor: Predictor
    pool: Pool
    drawn: BoolArray
    seed: int
    #: The runs, and the pool's efficiency, when its proposal was learned.
    learned: tuple[int, float]
    #: The runs when one last failed where no failure was foreseen.
    surprised_at: int = 0
    #: For each exploring run that a classifier was sure would fail, whether it did.
    inside: tuple[bool, ...] = ()
    #: The runs and the foreseen half-width, at each survey so far.
    outlooks: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(
        cls,
        fit: Fit,
        predictor: Predictor,
        drawn: BoolArray,
        last: Self | None,
        rough: bool,
        rng: np.random.Generator,
    ) -> Self:
        """Draw from the last proposal while it still suits the surrogate, and learn a new one when not."""
        n, pool = len(fit.evidence), None
        if last and rough and n < 2 * last.learned[0] and last._reaches(fit):
            pool, learned = Pool.draw(predictor, last.pool.proposal, POOL_POINTS, rng), last.learned
        if pool is None or pool.efficiency <= learned[1] / 2:
            pool = Pool.draw(predictor, learn_proposal(predictor, rng, rough=rough), POOL_POINTS, rng)
            learned = n, pool.efficiency
        survey = cls(fit, predictor, pool, drawn, draw_seed(rng), learned)
        if last and len(last.drawn) < n:
            survey = last._with_forecasts(survey)
        elif last:
            survey = replace(survey, surprised_at=last.surprised_at, inside=last.inside)
        return replace(survey, outlooks=(*(last.outlooks if last else ()), (n, survey._outlook(rng))))

    @cached_property
    def verdict(self) -> Verdict:
        """Cross-validate the surrogate, and measure its error on a finer pool."""
        rng = np.random.default_rng(self.seed)
        pool = Pool.draw(self.predictor, self.pool.proposal, 4 * POOL_POINTS, rng, apart=True)
        return judge(
            self._at_failures(pool, rng), self.predictor, pool, self.drawn, self.outlooks, self.inside, rng
        )

    def margin(self, X: Any) -> tuple[FloatArray, FloatArray]:
        """Return the margin at physical points, which fails from 0 up, and the deviation of its error."""
        inputs = self.pool.points.inputs
        return self.predictor.margin(Points(inputs, check_points("X", X, inputs.names)))

    def row(self, measured: bool = False) -> dict[str, Any]:
        """Return the probability as foreseen or as measured, for a history."""
        pool, found = self.pool, Measurement.about(1.0, math.log1p(self.outlooks[-1][1]))
        if measured:
            pool, found = self.verdict.pool, self.verdict.measurement
        value, width = pool.probability, found.half_width
        interval = (value * found.low, min(value * found.high, 1.0)) if value else (0.0, 1.0)
        row = {"surrogate": self.fit.name, "value": value * found.factor, "interval": interval}
        return row | {"half_width": width, "doubt": width}

    def foreseen(self, count: int) -> float:
        """Return the widest half-width that so many of the latest surveys foresaw."""
        return max(width for _, width in self.outlooks[-count:]) if len(self.outlooks) >= count else math.inf

    def is_settled(self, tolerance: float) -> bool:
        """Two surveys in a row must foresee it. After a surprise, a fit through a few runs proves nothing."""
        n = len(self.drawn)
        if (
            self.foreseen(2) >= tolerance
            or n < 2 * self.surprised_at
            or self._unprobed(self._own_points())
            or States.of(self.fit.evidence, self.predictor, self.pool).warnings
        ):
            return False
        return self.verdict.is_measured and self.verdict.check.passed and self.verdict.half_width < tolerance

    def is_stuck(self, progress: float) -> bool:
        """Whether it has stayed wide into mid-course or, while few runs have been drawn, beyond it."""
        late = progress > _MID_COURSE * (1 if self.drawn.sum() >= 2 * MIN_RUNS else 2)
        return late and min(width for _, width in self.outlooks[-MIN_NEAR:]) > MAX_HALF_WIDTH / 2

    def batch(self, n: int, state: State, rng: np.random.Generator) -> tuple[FloatArray, BoolArray]:
        """Return n standard points, and which of them are drawn from the boundary."""
        predictor, progress = self.predictor, state.spent / state.budget
        n_exploring = min(int(np.interp(progress, [0, 1], _EXPLORING) * n + rng.random()), max(n - 1, 1))
        runs = self._own_points(state.waiting)
        wanted, hurried = self._unprobed(runs), self.foreseen(1) < state.target.tolerance
        affordable = progress > _MID_COURSE and len(wanted) <= _EXPLORING[1] * state.budget
        probing = probes(runs.inputs, wanted * (hurried or affordable), state.remaining // 2 + 1, rng)
        if hurried or progress > _MID_COURSE:
            probing = np.concatenate(
                [probing, States.of(self.fit.evidence, predictor, self.pool).probes(n, rng)]
            )
        if hurried and len(probing):
            n_exploring = min(len(probing), n - n // 4)
        probing, waiting = probing[:n_exploring], Points(self.pool.points.inputs, state.waiting)
        on_trial = progress > _MID_COURSE and self._lags_behind_signs()
        U, drawn = self._at_boundary(n - n_exploring, on_trial, waiting, rng)
        if self.fit.classifies and self.pool.probability:
            # Signs at the boundary cannot show holes behind it, as a solver leaves that converges by luck.
            count = int((n - len(U) - len(probing)) / 3 + rng.random())
            rows = rng.choice(POOL_POINTS, count, p=self.pool.terms / self.pool.terms.sum())
            U = np.concatenate([U, self.pool.U[rows]])
        problem, count = predictor.problem, n - len(U) - len(probing)
        own = U[:, problem.stated.axes(problem.inputs)] if problem.stated else U
        others = exploring_runs(
            predictor,
            self.pool,
            np.concatenate([np.nan_to_num(runs.U), own, probing]),
            count,
            rng,
            self.fit.evidence.has_two_values,
        )
        others = widened(np.concatenate([probing, others]), problem, rng, self.pool)
        return np.concatenate([U, others]), np.arange(n) < drawn

    def _at_boundary(
        self, n: int, on_trial: bool, waiting: Points, rng: np.random.Generator
    ) -> tuple[FloatArray, int]:
        """Return up to n points, and how many of the first were placed by what answers."""
        fit, pool, (values, signs) = self.fit, self.pool, split(self.fit, self.predictor, self.pool)
        if not (pool.probability or np.any(fit.evidence.margin >= 0)):
            U = climbing_runs(np.nan_to_num(self._own_points().U), fit.evidence.margin, n, rng)
            return widened(U, self.predictor.problem, rng), 0
        share = float(values is None)
        if values and signs:
            # The crashes' edge gets its share of the doubt, but leaves the regression runs to measure by.
            shares = special.softmax([special.logsumexp(each.log_band) for each in (signs[1], values)])
            share = min(np.nan_to_num(shares[0]), 2 / 3)
        if on_trial:
            # A classifier converges only on runs of its own choosing. A regression so poor can spare half.
            margin, std = fit.classification.margin(pool.points)
            signs, share = (fit.classification, replace(pool, margin=margin, std=std)), 1 / 2
        count = int(share * n + rng.random())
        U = telling_runs(*signs, count, waiting, rng) if signs and count else pool.U[:0]
        own = (
            drawn_runs(self.predictor.main, values, n - len(U), waiting, rng)
            if values and n > len(U)
            else U[:0]
        )
        return np.concatenate([own, U]), len(own) + len(U) * (not on_trial)

    def _at_failures(self, pool: Pool, rng: np.random.Generator) -> Fit:
        """Give each run that was not drawn here the cheap inputs of a failure: the one that suits it best."""
        evidence, stated = self.fit.evidence, self.predictor.problem.stated
        if stated is None or evidence.has_signs or not pool.probability:
            return self.fit
        best, nearest = np.array(evidence.runs.X), np.where(self.drawn, 0, np.inf)
        for row in rng.choice(len(pool.U), MIN_RUNS, p=pool.terms / pool.terms.sum()):
            X = np.array(best)
            X[:, stated.spared] = pool.points.X[row, stated.spared]
            nearer = (
                distance := np.abs(self.fit.regression.mean(Points(evidence.points.inputs, X)))
            ) < nearest
            best[nearer], nearest[nearer] = X[nearer], distance[nearer]
        return self.fit.moved_to(best)

    def _lags_behind_signs(self) -> bool:
        """Whether a regression stays wider than signs alone would be: about d/n, from half of n runs."""
        rival, dim = self.fit.rival, self.predictor.problem.inputs.standard_dim
        if (
            self.fit.classifies
            or self.predictor.shift
            or not (rival and rival.chooser.fits and rival.is_in_play)
        ):
            return False
        return all(width > 2 * dim / n for n, width in self.outlooks[-MIN_NEAR:])

    def _outlook(self, rng: np.random.Generator) -> float:
        """Foresee the half-width from the size of the latest forecast errors, which takes no folds."""
        if not (total := self.pool.probability):
            return math.inf
        values, signs = split(self.fit, self.predictor, self.pool)
        width = by_signs(*signs, total, CANDIDATES // 2, rng).half_width if signs else 0.0
        if values and values.probability:
            # Two deviations of one measurement, over the root of their number.
            down, up = np.log(np.maximum(1 + values.changes(np.array([-1, 1]) * values.mean_std), 1e-300))
            width = math.hypot(width, math.expm1(min((up - down) / math.sqrt(max(self.drawn.sum(), 1)), 100)))
        return width

    def _with_forecasts(self, survey: Self) -> Self:
        """Give a later survey what this one foresaw of its new runs."""
        evidence, new = survey.fit.evidence, slice(len(self.drawn), None)
        points, truth, drawn = evidence.points[new], evidence.margin[new], survey.drawn[new]
        margin, std = self.predictor.margin(points)
        surprised = np.any(~drawn & (truth >= 0) & (margin + self.predictor.shift < -(FAR**2) * std))
        inside = (*self.inside, *(truth[~drawn & (margin > REACH * std)] >= 0).tolist() * self.fit.classifies)
        fit, values = survey.fit, split(self.fit, self.predictor, self.pool)[0]
        if (
            values
            and values.probability
            and not self.predictor.shift
            and (drawn := drawn & np.isfinite(truth)).any()
        ):
            margin, std = (regression := self.fit.regression).margin(points[drawn])
            errors = truth[drawn] - regression.cut - margin
            pairs = zip(changes_of(values, errors, std).tolist(), (errors / std).tolist(), strict=True)
            fit = fit.noting(dict(zip(evidence.rows[new][drawn].tolist(), pairs, strict=True)))
        return replace(
            survey, fit=fit, inside=inside, surprised_at=len(evidence) if surprised else self.surprised_at
        )

    def _reaches(self, fit: Fit) -> bool:
        """Whether the proposal covers the runs that have failed since: no one point may outweigh many."""
        evidence, since = fit.evidence, slice(self.learned[0], None)
        failed = Points(self.predictor.problem.inputs, evidence.runs.X[since][evidence.margin[since] >= 0])
        weights = np.exp(log_importance(self.pool.proposal, np.clip(failed.U, -MIN_RUNS, MIN_RUNS)))
        return bool(np.all(weights < MIN_RUNS**2 * self.pool.probability))

    def _own_points(self, *more: FloatArray) -> Points:
        """Return the runs under the model's own inputs, whatever the surrogates' coordinates are."""
        inputs, points = self.predictor.problem.inputs, self.fit.evidence.points
        same = points.inputs is inputs and not sum(map(len, more))
        return self.fit.evidence.seen_by_model(
            points if same else Points(inputs, np.concatenate([points.X, *more]))
        )

    def _unprobed(self, runs: Points) -> list[tuple[int, float]]:
        return unprobed(runs, self.pool.probability) if self.pool.probability else []
