"""What the estimators of a failure probability share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from uqlearn._support.causes import Concern
from uqlearn.core import Estimate, Estimator, ProbabilityEstimate, last_result
from uqlearn.rare._value_trials import TRIAL_CALLS, is_left_out
from uqlearn.sampling import Parts, RareValue, Reservoir, failure_states

# The most of the budget that goes on trying rare values.
_TRIAL_SHARE = 0.08
# A value is tried below this probability: a level of an ordinary search then holds a handful of them.
_TRIED = 0.01


class FailureSampler(Estimator):
    """An estimator of a probability that also keeps points drawn from the failure region.

    Beside the hooks of `Estimator`, a subclass offers failing standard normal points to
    ``self._failures.add(U, log_weights)``, and returns ``self._probability(...)`` in place of ``_report``.

    Attributes
    ----------
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.
    """

    _needs_threshold = True
    #: Whether to set calls aside for trying the rare values of discrete inputs, which a search can pass by.
    _tries_rare_values = False
    _set_aside = 0
    _value_concerns: tuple[str, ...] = ()

    @property
    def failure_states_(self) -> Any:
        """A frame of each `state` of the discrete inputs that holds 0.1% of the failures or more.

        `probability` is that of failing in the state, and `share` its part of all the failures.
        """
        if (result := last_result(self)) is None:
            raise AttributeError("failure_states_ is known once estimate() has been called.")
        return failure_states(self.problem_.inputs, self._failures.U, self._failures.weights, result.value)

    def _start(self, problem: Any) -> None:
        super()._start(problem)
        self._failures = Reservoir(self._evaluator.dim, self._rng)
        self._set_aside, self._value_concerns = 0, ()
        if self._tries_rare_values:
            affordable = int(_TRIAL_SHARE * self._evaluator.budget) // TRIAL_CALLS
            self._set_aside = TRIAL_CALLS * min(len(self._rare_values(0.0)), affordable)
            self._evaluator.budget -= self._set_aside

    def _complete(self, result: Estimate) -> Estimate:
        if self._set_aside:
            self._try_rare_values(result)
        warnings = (*result.warnings, *self._value_concerns)
        return super()._complete(replace(result, warnings=warnings, n_calls=self._evaluator.n_calls))

    def _rare_values(self, least: float) -> list[RareValue]:
        return [each for each in Parts.of(self.problem_.inputs).values if least < each.probability < _TRIED]

    def _try_rare_values(self, result: Estimate) -> None:
        evaluator, tolerance = self._evaluator, result.interval[1] - result.value
        evaluator.budget, self._set_aside = evaluator.budget + self._set_aside, 0
        for value in self._rare_values(tolerance) if 0 < result.value < 0.5 else ():
            arguments = evaluator, self._failures, result.value, tolerance, self._rng
            if evaluator.remaining >= TRIAL_CALLS and is_left_out(value, *arguments):
                self._value_concerns += (
                    Concern(
                        "missed_failures",
                        f"Failure is far likelier when {value.name!r} is {value.label}, which is so rare "
                        "that the search passed it by, and the estimate is too low.",
                        "Use the default CrossEntropy.",
                    ),
                )

    def _probability(self, *, warnings: Iterable[str] = (), **fields: Any) -> Estimate:
        self.failure_samples_ = self.problem_.inputs.from_standard(self._failures.U)
        self.failure_weights_ = self._failures.weights
        return self._report(ProbabilityEstimate, warnings=warnings, **fields)

    @property
    def failure_modes_(self) -> Any:
        """A frame of each output's and each discrete state's `share` of the failures, and its `probability`.

        An output has a share of every failure in which it is past its threshold, so they may sum to over 1.
        """
        import pandas as pd

        if (result := last_result(self)) is None:
            raise AttributeError("failure_modes_ is known once estimate() has been called.")
        record, names = self._evaluator.failed_outputs, self._evaluator.output_names or ("y",)
        outputs = record.shares(*self._failing_points()) if record else {names[0]: 1.0}
        rows = [(name, "output", share) for name, share in sorted(outputs.items(), key=lambda pair: -pair[1])]
        states = self.failure_states_
        rows += [(state, "state", share) for state, share in zip(states.state, states.share, strict=True)]
        frame = pd.DataFrame(rows * bool(result.value), columns=["mode", "kind", "share"]).set_index("mode")
        return frame.assign(probability=frame.share * result.value)
