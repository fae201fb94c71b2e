"""How low and how high a probability can be, when the inputs' parameters are not known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import as_concern
from uqlearn.core import Estimate, ProbabilityEstimate, Problem, parameters_of, show, skipped_failures
from uqlearn.design import ByName, End, check_range, in_words, least_probability
from uqlearn.inputs import Inputs, describe
from uqlearn.learning import MIN_RUNS, TooFewRuns
from uqlearn.study import _questions as ask

# The share of the budget for the high end, which comes first and pays for the first design.
_HIGH_SHARE = 0.6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProbabilityBounds(Estimate):
    """An `Estimate` of both ends of a probability's range. `value` and `interval` hold a figure for each.

    Attributes
    ----------
    low, high : ProbabilityEstimate
        Each has its own verdict. The whole is reliable if both are.
    low_at, high_at : dict
        The parameters that give them. Where those are random, the likeliest that do.
    """

    low: ProbabilityEstimate
    high: ProbabilityEstimate
    low_at: Mapping[str, float]
    high_at: Mapping[str, float]

    _value_label = "probability"
    _row_heading = "end"

    @classmethod
    def of(cls, low: End, high: End, n_calls: int) -> Self:
        """Put the two ends side by side."""
        ends = {"low": low.estimate, "high": high.estimate}
        value, std_error, *interval = np.array(
            [(each.value, each.std_error, *each.interval) for each in ends.values()]
        ).T
        return cls(
            method="Bounds on a surrogate",
            low=low.estimate,
            high=high.estimate,
            low_at=low.at,
            high_at=high.at,
            value=value,
            std_error=std_error,
            interval=tuple(interval),
            confidence=low.estimate.confidence,
            n_calls=n_calls,
            warnings=tuple(
                as_concern(text).after(f"At the {side} end:")
                for side, each in ends.items()
                for text in each.warnings
            ),
        )

    @property
    def reliable_outputs(self) -> Any:
        return np.array([self.low.reliable, self.high.reliable])

    def to_frame(self) -> Any:
        frame = super().to_frame().assign(reliable=self.reliable_outputs)
        for name in self.low_at:
            frame.insert(frame.shape[1], name, [self.low_at[name], self.high_at[name]], allow_duplicates=True)
        return frame

    def _row_labels(self) -> Sequence[Any]:
        return ["low", "high"]

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (
                side,
                f"{show(each.value)} ({' to '.join(map(show, each.interval))}) at {in_words(at)}"
                + ", NOT reliable" * (not each.reliable),
            )
            for side, each, at in (("low", self.low, self.low_at), ("high", self.high, self.high_at))
        ]


def ask_bounds(
    study: Any, inputs: Any, parameters: Any, budget: int, event: dict[str, Any]
) -> ProbabilityBounds:
    """Search for each end in turn, on the study's runs."""
    options = dict.fromkeys(("above", "below", "system", "output", "limit_state"))
    if unknown := set(event) - set(options):
        raise TypeError(f"probability_bounds takes budget and {list(options)}, got {sorted(unknown)}.")
    parameters = _read(parameters)
    family = _family(study.problem, inputs, list(parameters), event.get("limit_state"))
    if isinstance(parameters, Inputs):
        typical = parameters.from_scores(np.zeros((1, parameters.standard_dim)))[0]
    else:
        typical = np.mean(list(parameters.values()), axis=1)
    under = family(dict(zip(parameters, typical.tolist(), strict=True)))
    problem = ask.with_event(study.problem, under, **options | event)
    settings = {
        "confidence": study.confidence,
        "surrogates": study._surrogates,
        "tolerance": study._tolerance,
    }
    target = least_probability(problem, family, parameters, **settings)

    def search(sign: int, budget: int, start: Any) -> End:
        aimed, evaluator = replace(target, sign=sign, start=start), study._evaluator(problem, budget)
        end = aimed.end(study._loop.run(aimed, evaluator, watcher=study._watcher))
        warnings = (*end.estimate.warnings, *skipped_failures(evaluator))
        return replace(end, estimate=replace(end.estimate, warnings=warnings))

    def work(budget: int) -> ProbabilityBounds:
        last, known = study.n_calls + budget, len(target.evidence(study._loop.state))
        try:
            high = search(-1, max(math.ceil(_HIGH_SHARE * budget), min(budget, MIN_RUNS - known)), None)
            low = search(1, last - study.n_calls, study._loop.state.fit)
            if not high.estimate.reliable and low.estimate.n_calls > high.estimate.n_calls:
                high = search(-1, last - study.n_calls, study._loop.state.fit)
        except TooFewRuns as refusal:
            unanswered = study._unanswered(ProbabilityEstimate, refusal, interval=(0, 1))
            low = high = End(unanswered, dict.fromkeys(parameters, math.nan), None)
        study._basis = (high if low.estimate.reliable else low).check, False
        return ProbabilityBounds.of(low, high, study.n_calls)

    def question() -> str:
        doubts = [
            f"{name} is "
            + (f"from {each[0]:g} to {each[1]:g}" if isinstance(each, tuple) else describe(each))
            for name, each in ((name, parameters[name]) for name in parameters)
        ]
        return (
            f"How low and how high can the probability of {ask.event_in_words(problem)} be, if "
            f"{' and '.join(doubts[:4])}{' and more' * (len(doubts) > 4)}"
        )

    result: ProbabilityBounds = study._ask(question, study.problem.inputs, budget, work)
    return result


def _read(parameters: Any) -> Any:
    """Return pairs by name, or the parameters' joint distribution."""
    if isinstance(parameters, Inputs):
        return parameters
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError(
            f"parameters must give each its range, as in {{'mean': (1, 4)}}; got {parameters!r:.200}."
        )
    pairs = [name for name, each in parameters.items() if isinstance(each, Sequence | np.ndarray)]
    if 0 < len(pairs) < len(parameters) or any(isinstance(each, int | float) for each in parameters.values()):
        raise ValueError(
            f"parameters must be all (low, high) pairs or all distributions, got pairs for {pairs} only. "
            "Write a known value in the function itself."
        )
    return {name: check_range(f"parameters[{name!r}]", parameters[name]) for name in pairs} or Inputs(
        parameters
    )


def _family(problem: Problem, inputs: Any, names: list[str], limit_state: Any) -> Any:
    """Return the problem's inputs as a function of the parameters."""
    func = ByName(
        "inputs",
        inputs if inputs is not None and not isinstance(inputs, Mapping) else lambda: inputs or {},
        names,
    )
    constants = [name for name in names if name not in func.takes]
    cheap = () if limit_state is None else parameters_of(limit_state)
    if unused := [name for name in constants if name not in [*problem.inputs.names, *cheap]]:
        raise ValueError(
            f"The parameters {unused} are not taken by the function, and are none of the inputs "
            f"{list(problem.inputs.names)!r:.300}. Check their spelling."
        )

    def under(given: Mapping[str, float]) -> Inputs:
        changed, own = (
            func.func(**{name: given[name] for name in func.takes}),
            {name: given[name] for name in constants},
        )
        if own and not isinstance(changed, Mapping):
            changed = ask.other_inputs(problem, changed, limit_state)
        return ask.other_inputs(problem, changed | own if own else changed, limit_state)

    return under
