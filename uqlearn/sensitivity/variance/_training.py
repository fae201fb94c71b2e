"""Training a surrogate for an analysis, deciding whether to trust it, and sampling it."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import MIN_Q2, Function
from uqlearn.inputs import Inputs
from uqlearn.sensitivity._base import Analyser
from uqlearn.sensitivity._groups import split_block
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.variance._cross_validated import (
    MIN_TRAINING_RUNS,
    CrossValidatedSurrogate,
    without_copula,
)
from uqlearn.sensitivity.variance._expansion import expansion_shares
from uqlearn.sensitivity.variance._looks import FIRST_LOOKS, NO_ROOM_FOR_NOISE, Looks
from uqlearn.sensitivity.variance._pick_freeze import BaseRuns
from uqlearn.sensitivity.variance._shares import Shares
from uqlearn.surrogates import (
    Points,
    Rescaled,
    Rivals,
    as_function,
    check_surrogates,
    clipped_expansion,
)

#: Calls of a surrogate for one set of indices: about a second, for an error near 1e-3.
SURROGATE_CALLS = 2**18
#: The fewest rows that are spent on a surrogate, however many calls each takes.
SURROGATE_ROWS = 2048
# The outputs that a surrogate may be asked for in all: also about a second.
_SURROGATE_VALUES = 50_000_000
# A surrogate that misses more of the variance than this errs by more than half of those calls do.
_FINE = 1e-4
# A half-width from sampling a surrogate that is worth sampling it again.
_COARSE = 0.02
#: The most runs that the default surrogate is trained on; its cost grows with their cube.
MAX_TRAINING_RUNS = 1024
# With this share of the budget left, sampling takes over from a surrogate that has failed its last check.
_ENOUGH_LEFT = 0.75


class SurrogateAnalyser(Analyser):
    """The part of a variance analyser that works through a surrogate."""

    method: str
    surrogate: Any

    #: How many times more a surrogate may be sampled, unless `_sample_cheaply` sees to that.
    _refinement: ClassVar[int] = 0
    #: The winners of races among surrogates, which need not be run again on more runs.
    _rivals: Rivals | None = None
    #: The runs that the surrogate was trained on.
    _runs: Sample | None = None

    @abstractmethod
    def _share_out(self, involved: BoolArray, variances: FloatArray) -> FloatArray:
        """Credit the variances of a chaos expansion's terms to the indices."""

    @abstractmethod
    def _sample_cheaply(self, function: Function, inputs: Inputs, n_calls: int) -> Shares:
        """Estimate the shares of a surrogate."""

    def _cheap_calls(self) -> int:
        return max(self._affordable(SURROGATE_CALLS), SURROGATE_ROWS * (len(self._groups) + 2))

    def _affordable(self, n_calls: int) -> int:
        """Call a surrogate less often where its outputs are so many that they would set the time."""
        width = len(self._swapped.rmse) if self._swapped else len(self._unit_column)
        return min(n_calls, _SURROGATE_VALUES // width)

    def _train(self, sample: Sample) -> CrossValidatedSurrogate:
        if (
            not check_surrogates(self.surrogate)
            and sample.inputs
            and split_block(sample.inputs, self._groups.members)
        ):
            sample = replace(sample, inputs=without_copula(sample.inputs))
        trained = CrossValidatedSurrogate(self.surrogate, sample, self._rng, self._rivals)
        self._rivals = trained.rivals
        return trained

    def _train_on(self, X: FloatArray, outputs: FloatArray) -> CrossValidatedSurrogate:
        inputs = self._evaluator.problem.inputs
        return self._train(Sample(X, outputs, inputs.names, inputs))

    def _most_training_runs(self) -> int:
        """Stop "auto" where training gets slow; a surrogate that was asked for gets the whole budget."""
        budget = self._evaluator.budget
        return (
            budget
            if self.method == "surrogate" and self.budget is not None
            else min(budget, MAX_TRAINING_RUNS)
        )

    def _looks(self, base: BaseRuns, most: int) -> CrossValidatedSurrogate:
        """Train on more and more runs, up to `most`, until the surrogate is as good as exact."""
        looks = Looks(self._evaluator.problem, base, self._train_on, len(base) + self._evaluator.remaining)
        return cast(CrossValidatedSurrogate, looks.best(most))

    def _complete(self, trained: CrossValidatedSurrogate, base: BaseRuns) -> CrossValidatedSurrogate:
        """Spend the remaining training runs. They test even an exact fit, which may have missed a corner."""
        if trained.unexplained.max() > NO_ROOM_FOR_NOISE:
            self._listen(*base.first(len(trained)))
        X, outputs = base.first(min(self._most_training_runs(), len(base) + self._evaluator.remaining))
        if trained.precise:
            trained.check_on(X[len(trained) :], outputs[len(trained) :])
        if trained.precise or len(trained) == len(X):
            return trained
        return self._train_on(X, outputs)

    def _try_surrogate(
        self, base: BaseRuns, n_runs: int, rival_error: float, scarcity: float
    ) -> tuple[CrossValidatedSurrogate, Shares | None]:
        """Train on n_runs. Go on with the surrogate alone if it promises to pass, and to beat sampling.

        `rival_error` is the unexplained share at which sampling the model would do as well. `scarcity` is
        the fewest rows worth sampling over those in the budget: near 1, even a poor surrogate does better.
        """
        trained = self._looks(base, min(n_runs, FIRST_LOOKS[-1]))
        most = self._most_training_runs()
        # The error falls faster than this on a smooth or kinked model, and a little slower across a jump.
        forecast = min(trained.typical, 1) * len(trained) / most
        if not trained.unexplained.any() and not trained.check.passed:
            return trained, None
        if forecast > max(min(1 - MIN_Q2, rival_error), scarcity**2) or self._evaluator.n_crashed:
            return trained, None
        trained = self._complete(trained, base)
        if (
            trained.typical > 1 - MIN_Q2
            and self._evaluator.remaining >= _ENOUGH_LEFT * self._evaluator.budget
        ):
            return trained, None
        return trained, self._trust(trained, self._evaluator.problem.inputs)

    def _by_surrogate_alone(self, base: BaseRuns) -> Shares:
        self._require_budget(MIN_TRAINING_RUNS)
        trained = self._complete(self._looks(base, self._most_training_runs()), base)
        return self._trust(trained, self._evaluator.problem.inputs)

    def _trust(self, trained: CrossValidatedSurrogate, inputs: Inputs) -> Shares:
        if clipped := clipped_expansion(trained.regressor):
            beyond = clipped.share_beyond(Points.typical(inputs).X)
            return self._adopt(
                trained, self._sample_cheaply(clipped, inputs, self._cheap_calls()).plus(beyond, beyond)
            )
        is_ample = trained.typical > _FINE and self._affordable(SURROGATE_CALLS) == SURROGATE_CALLS
        n_calls = self._cheap_calls() // (2 if is_ample else 1)
        shares = self._regressor_shares(trained.regressor, inputs, n_calls)
        # A skewed output may leave more error in the sampling of its surrogate than in the surrogate.
        is_coarse = np.any(shares.indices.above[-1] > max(_COARSE, trained.typical**0.5))
        if is_coarse and (finer := self._affordable(self._refinement * SURROGATE_CALLS)) > n_calls:
            shares = self._regressor_shares(trained.regressor, inputs, finer)
        return self._adopt(trained, trained.with_tail_error(shares, inputs))

    def _adopt(self, trained: CrossValidatedSurrogate, shares: Shares) -> Shares:
        units, check = self._unit_column.squeeze()[()], trained.check
        self.method_, self.surrogate_ = "surrogate", Rescaled.of([trained.regressor], units=units)
        self._runs = self._runs or replace(trained.sample, inputs=self._evaluator.problem.inputs)
        self.check_ = replace(
            check, **{key: getattr(check, key) * units for key in ("rmse", "y", "y_predicted")}
        )
        return trained.widen(shares, self.confidence, self._error_reach(trained, shares))

    def _error_reach(self, trained: CrossValidatedSurrogate, shares: Shares) -> FloatArray:
        """Return how much of the surrogate's error may belong to each index."""
        return np.ones_like(shares.value)

    def _regressor_shares(self, regressor: Any, inputs: Inputs, n_calls: int) -> Shares:
        return self._read_expansion(regressor, inputs) or self._sample_cheaply(
            as_function(regressor), inputs, n_calls
        )

    def _read_expansion(self, regressor: Any, inputs: Inputs) -> Shares | None:
        return expansion_shares(regressor, inputs, self._groups.members, self._share_out)
