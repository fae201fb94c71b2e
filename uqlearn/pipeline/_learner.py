"""The active-learning loop: run a batch, refit, look again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import special

from uqlearn._checks import check_count
from uqlearn._typing import FloatArray
from uqlearn.core import Problem
from uqlearn.core._evaluator import NEGLIGIBLE_SHARE, Evaluator
from uqlearn.pipeline._design import even_design, next_batch, wide_design
from uqlearn.pipeline._emulator import Emulator
from uqlearn.pipeline._observations import Observations
from uqlearn.pipeline._pool import Pool, learn_proposal
from uqlearn.pipeline._trainer import Trainer
from uqlearn.pipeline._verdict import judge, swapped_problem
from uqlearn.surrogates._check import SurrogateCheck

# Cross-validation means nothing on fewer runs.
MIN_RUNS = 10
# Learning stops early once the surrogate can move the probability by less than this.
SETTLED_DOUBT = 0.003
# The candidates are cross-validated again each time the runs have grown by this factor.
_REVIEW_GROWTH = 1.5
# The costly surrogates join the choice if the doubt is still this large with this share of the budget spent.
_STRUGGLING_DOUBT, _STRUGGLING_SHARE = 0.15, 0.4
# Batches in a budget: more of them place each run better, and cost more refits.
_BATCHES = 15
# Batches that must all find the surrogate precise enough before learning stops early.
_CONFIRMATIONS = 3
_POOL_POINTS = 10_000


class Learner:
    """Spends true calls on a surrogate, and keeps the latest emulator, pool and check."""

    emulator: Emulator
    check: SurrogateCheck

    def __init__(
        self,
        evaluator: Evaluator,
        surrogate: Any,
        *,
        targeted: bool,
        active: bool,
        cv: Any,
        batch_size: int | None,
        rng: np.random.Generator,
    ) -> None:
        """`targeted` says that accuracy is wanted at the threshold, rather than over the inputs' law."""
        if not hasattr(cv, "split"):
            check_count("cv", cv, minimum=2)
        self.evaluator, self.targeted, self.active, self.rng = evaluator, targeted, active and targeted, rng
        default_size = max(5, round(evaluator.budget / _BATCHES))
        self.batch_size = default_size if batch_size is None else check_count("batch_size", batch_size)
        self.observations = Observations(evaluator)
        self.trainer = Trainer(self.observations, surrogate, cv, targeted, rng)
        self.pool: Pool | None = None
        self.history: list[dict[str, Any]] = []
        self._fresh_efficiency = 0.0

    def start(self, runs: Any, limit: int) -> None:
        """Take the user's runs, run the first design and fit, all within `limit` calls."""
        observations, dim = self.observations, self.evaluator.dim
        if runs is not None:
            observations.adopt(runs)
        if limit + len(observations) < MIN_RUNS:
            raise ValueError(
                f"budget={self.evaluator.budget} is too small: a surrogate needs {MIN_RUNS} runs."
            )
        n = limit
        if self.active:
            wanted = min(
                max(16, 3 * dim, limit // 8), max(MIN_RUNS, limit // 2, min(dim + 10, limit * 9 // 10))
            )
            # Runs that the user brings rarely reach the tails, so they replace only half of the design.
            n = min(limit, max(wanted - len(observations), wanted // 2))
        U = self._space_filling(n)
        self.trainer.rehearse(np.concatenate([observations.U, U]))
        observations.run(U)
        stretch = 1.0
        while self._uninformative() and self.evaluator.n_calls < limit:
            stretch = min(1.15 * stretch, 2.0)
            observations.run(wide_design(self._batch_within(limit), dim, self.rng, stretch=stretch))
        if observations.finished.sum() < MIN_RUNS // 2:
            raise observations.runs.error(self.evaluator.problem.inputs.names, "Too few finished to fit on.")
        self._update(review=True)

    def refine(self, limit: int, tolerance: float = 0.0) -> None:
        """Add batches until `limit` calls are spent, or the probability is sure to within `tolerance`."""
        while self.evaluator.n_calls < limit and not self.settled(tolerance):
            if self.pool is None or not self.active:
                self.observations.run(self._space_filling(limit - self.evaluator.n_calls))
            else:
                U = next_batch(self.pool, self.observations.U, self._batch_within(limit), self.rng)
                self.trainer.record_forecast(self.emulator, U, self.observations.run(U))
            due = len(self.observations) >= _REVIEW_GROWTH * self.trainer.reviewed_at
            self._update(
                review=due or self.evaluator.n_calls >= limit or self._precise(tolerance, _CONFIRMATIONS - 1)
            )

    def settled(self, tolerance: float) -> bool:
        checked = self.trainer.reviewed_at == len(self.observations) and self.check.passed
        return checked and self._precise(tolerance, _CONFIRMATIONS)

    def swapped(self) -> Problem:
        return swapped_problem(self.emulator, self.check, self.pool, self.evaluator.n_calls, self.unvaried())

    def unvaried(self) -> list[str]:
        """Name the discrete inputs that no run has varied, the user's own runs included."""
        if np.ptp(self.observations.runs.X, axis=0)[self.evaluator.problem.inputs.random_columns].all():
            return []
        return self.evaluator.unvaried(NEGLIGIBLE_SHARE * self.pool.probability if self.pool else 0.0)

    def _precise(self, tolerance: float, n_batches: int) -> bool:
        latest = self.history[1:][-n_batches:]
        return len(latest) == n_batches and all(row.get("doubt", np.inf) < tolerance for row in latest)

    def _space_filling(self, n: int) -> FloatArray:
        dim = self.evaluator.dim
        return (
            wide_design(n, dim, self.rng) if self.targeted else special.ndtri(even_design(n, dim, self.rng))
        )

    def _batch_within(self, limit: int) -> int:
        return min(self.batch_size, limit - self.evaluator.n_calls)

    def _uninformative(self) -> bool:
        outputs = self.observations.runs.outputs[self.observations.finished]
        return len(outputs) < MIN_RUNS // 2 or not np.ptp(outputs, axis=0).any()

    def _struggling(self) -> bool:
        late = self.evaluator.n_calls >= _STRUGGLING_SHARE * self.evaluator.budget
        return late and self.pool is not None and self.pool.doubt > _STRUGGLING_DOUBT

    def _update(self, *, review: bool) -> None:
        if review and self._struggling():
            self.trainer.thorough = True
        self.emulator = self.trainer.emulator(review=review)
        row = {"n_calls": self.evaluator.n_calls, "surrogate": self.emulator.fit.candidate.name}
        if self.targeted:
            self.pool = pool = self._draw_pool(relearn=review)
            row |= {"value": pool.probability, "interval": pool.interval, "doubt": pool.doubt}
        if self.trainer.reviewed_at == len(self.observations):
            self.check = judge(self.emulator, self.pool)
        self.history.append(row)

    def _draw_pool(self, *, relearn: bool) -> Pool:
        """Draw from the last proposal while it still suits the emulator, and learn a new one when not."""
        n = max(_POOL_POINTS, 10 * self.batch_size)
        if self.pool is not None and not relearn:
            pool = Pool.draw(self.emulator, self.pool.proposal, n, self.rng)
            if pool.efficiency > self._fresh_efficiency / 2:
                return pool
        pool = Pool.draw(
            self.emulator, learn_proposal(self.emulator, self.evaluator.dim, self.rng), n, self.rng
        )
        self._fresh_efficiency = pool.efficiency
        return pool


@contextmanager
def publishing(learner: Learner, owner: Any) -> Iterator[None]:
    """Set the owner's fitted attributes on the way out; the runs are kept even after an error or Ctrl-C."""
    try:
        yield
    finally:
        runs = learner.observations.runs
        owner.X_, owner.y_, owner.n_calls_ = runs.X, runs.y, learner.evaluator.n_calls
        owner.history_ = learner.history
    owner.surrogate_, owner.check_ = learner.emulator.surrogate(), learner.check
