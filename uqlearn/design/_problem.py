"""A model whose inputs depend on a design, with the cost of that design."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import check_choice, check_finite, check_positive
from uqlearn._support.pickling import HoldsFunctions, dumps
from uqlearn.core import Problem
from uqlearn.design._cost import Cost
from uqlearn.design._family import Family
from uqlearn.design._space import DesignSpace
from uqlearn.inputs import Inputs, check_inputs
from uqlearn.models import Model, Runs, output_columns, output_names

#: The name of the event that is made of several outputs.
SYSTEM = "system"


class DesignProblem(HoldsFunctions):
    """What `DesignOptimizer` is fitted on.

    Each of your functions is given the design variables that it names.

    Parameters
    ----------
    model : callable or Model
        As for `Problem`.
    inputs : callable, dict or Inputs
        A function of the design variables that returns a dict of marginals or `Inputs`. So a design variable
        may be a constant, or a parameter of a distribution. With fixed inputs instead, the design variables
        join them as constants.
    bounds : dict, optional
        The (low, high) range of each continuous design variable.
    choices : dict, optional
        The numbers or the labels that each of the others may take.
    cost : callable, optional
        A cheap function of the design variables, to be minimised. If it also names inputs or outputs, it is
        given arrays of those, and its mean is minimised.
    failure_cost : float or dict, optional
        The loss if any constraint fails, or by name the loss from each. Its expectation is added to the cost.
    above, below : float, sequence or dict, optional
        As for `Problem`, but each output is a constraint with a probability of its own.
    system : {"any", "all"} or a system, optional
        Makes one event of the outputs instead.
    limit_state : callable, optional
        As for `Problem`. A design variable that only it names never reaches the model or the surrogate.
    constraints : callable or list of them, optional
        Cheap functions of the design variables that must not be negative.
    on_error : {"raise", "failure", "safe", "skip"}
        "skip" is for a problem with no threshold.

    Examples
    --------
    >>> from scipy import stats
    >>> problem = DesignProblem(
    ...     lambda load, area: load / area,
    ...     {"load": stats.norm(100, 10)},
    ...     bounds={"area": (1, 5)},
    ...     cost=lambda area: area,
    ...     above=50,
    ... )
    >>> problem.at(area=3).inputs
    Inputs({'load': norm(100, 10), 'area': 3.0})
    """

    _functions = ("inputs", "cost", "constraints", "limit_state")

    def __init__(
        self,
        model: Any,
        inputs: Any,
        *,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        choices: Mapping[str, Any] | None = None,
        cost: Any = None,
        failure_cost: float | Mapping[str, float] | None = None,
        above: Any = None,
        below: Any = None,
        system: Any = None,
        limit_state: Any = None,
        constraints: Any = None,
        on_error: str = "raise",
    ) -> None:
        self.model = model if isinstance(model, Model) else Model(model)
        self.inputs: Any = inputs if callable(inputs) else check_inputs(inputs)
        self.bounds, self.choices, self.constraints = bounds, choices, constraints
        self.cost, self.failure_cost = cost, failure_cost
        self.above, self.below, self.system, self.limit_state = above, below, system, limit_state
        has_threshold = above is not None or below is not None
        self.on_error = check_choice(
            "on_error", on_error, ("raise", "failure", "safe", "skip")[: 4 - has_threshold]
        )
        if cost is None and not failure_cost:
            raise ValueError("A DesignProblem needs an objective: give cost=, failure_cost=, or both.")
        for loss in failure_cost.values() if isinstance(failure_cost, Mapping) else [failure_cost or 1]:
            check_positive("failure_cost", loss)
        self._space = DesignSpace(bounds, choices, constraints)
        self._family = Family(self._space, self.inputs)
        self._cost = Cost(cost, self._family)
        if not has_threshold and (failure_cost or not self._cost.outputs):
            why = (
                "failure_cost needs" if failure_cost else "Unless cost names an output, a DesignProblem needs"
            )
            raise ValueError(f"{why} to know what failure is: give above= or below=.")
        #: The problem over the inputs that any design can reach.
        self._overall = self._problem(self._family.envelope, system or ("any" if has_threshold else None))
        if has_threshold and self._overall.seed_name:
            raise ValueError(
                "A search over designs or parameters would smooth away the noise of a model with a seed, "
                "and understate its failures. Give that randomness as inputs, or use Study.probability_curve."
            )
        self._several = any(np.size(side) > 1 for side in self._overall.thresholds)

    def at(self, **design: Any) -> Problem:
        """Return the ordinary `Problem` of one design. It fails where any of the constraints does."""
        space = self._space
        if set(design) != set(space.names):
            raise ValueError(f"A design gives a value to each of {space.names}, got {list(design)}.")
        for name, is_label in zip(space.names, space.labelled, strict=True):
            if is_label:
                check_choice(name, design[name], space.choices[name])
            elif design[name] not in space.choices.get(name, ()):
                design[name] = check_finite(name, design[name])
        inputs, overall = self._family.of({name: design[name] for name in space.names}), self._overall
        several = self._several or (len(self.model.output_names) > 1 and not overall.judged)
        return self._problem(inputs, self.system or ("any" if several and overall.has_threshold else None))

    def __repr__(self) -> str:
        return f"DesignProblem({self.model!r}, design variables {self._space.names})"

    def __sklearn_clone__(self) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"limit_state": dumps(None)} | state)
        if "choices" not in state:
            # Version 0.2 kept other workings.
            DesignProblem.__init__(self, **{key: given for key, given in vars(self).items() if key[0] != "_"})

    def _problem(self, inputs: Inputs, system: Any) -> Problem:
        event = self._whole_event() | {"system": system}
        return Problem(self.model, inputs, limit_state=self.limit_state, on_error=self.on_error, **event)

    def _with_event(self, inputs: Inputs, event: dict[str, Any]) -> Problem:
        return self._overall.changed((), inputs=inputs, **dict.fromkeys(("above", "below", "system")) | event)

    def _whole_event(self) -> dict[str, Any]:
        return {"above": self.above, "below": self.below, "system": self.system or "any"}

    def _known_names(self) -> list[str] | None:
        """Return the constraints' names, if those can be told without a run."""
        overall = self._overall
        if not overall.has_threshold or self.system is not None:
            return [SYSTEM] * overall.has_threshold
        return (
            None
            if len(overall.event.above) == 1
            else list(overall.judged or output_names(len(overall.event.above)))
        )

    def _events(self, runs: Runs) -> dict[str, dict[str, Any]]:
        """Return, for each constraint by name, the keywords of its `Problem`. Only runs show how many."""
        overall, width = self._overall, runs.outputs.shape[1]
        if not overall.has_threshold or self.system is not None:
            return {SYSTEM: self._whole_event()} if overall.has_threshold else {}
        names = output_names(width, runs.names)
        names = [names[k] for k in output_columns(overall.judged or names, runs.names, width)]
        event = overall.event
        if len(event.above) not in (1, len(names)):
            raise ValueError(
                f"The model returns {len(names)} outputs and the problem has {len(event.above)} thresholds. "
                "Give one threshold per output, or give them by name."
            )
        self._several = len(names) > 1
        sides = {side: np.broadcast_to(getattr(event, side), len(names)) for side in ("above", "below")}
        return {
            name: {side: {name: float(ends[k])} for side, ends in sides.items() if np.isfinite(ends[k])}
            for k, name in enumerate(names)
        }

    def _losses(self, names: list[str]) -> dict[str, float]:
        """Return the loss from each event that has one, given the constraints' names."""
        given = self.failure_cost
        if not isinstance(given, Mapping):
            return {SYSTEM if names[1:] else names[0]: float(given)} if given else {}
        return by_constraint("failure_cost", given, names, every=False)


def by_constraint(
    what: str, given: Mapping[str, Any], names: Sequence[str], *, every: bool
) -> dict[str, float]:
    """Read a figure for some or for `every` constraint. The name of a series stands for its entries."""
    keys = {name: name if name in given else name.rpartition("[")[0] for name in names}
    if set(given) - {*keys.values()} or (every and {*keys.values()} - set(given)):
        raise ValueError(f"{what} must go by the constraints {list(names)!r:.300}; got {given!r}.")
    return {name: float(given[key]) for name, key in keys.items() if key in given}
