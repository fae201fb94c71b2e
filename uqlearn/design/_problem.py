"""A model whose inputs depend on a design, with the cost of that design."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import stats

from uqlearn._support.checks import check_choice, check_finite
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem
from uqlearn.design._search import allowed_designs
from uqlearn.design._space import DesignSpace
from uqlearn.inputs import Inputs, Variable, check_inputs
from uqlearn.models import Model, Runs, output_columns, output_names

# The designs whose inputs the surrogate's coordinates are fitted to.
_SURVEYED = 24
# An input counts as positive if it is at this normal score.
_FAR_SCORE = -8.0


class DesignProblem(HoldsFunctions):
    """What `DesignOptimizer` is fitted on.

    Parameters
    ----------
    model : callable or Model
        As for `Problem`.
    inputs : callable, dict or Inputs
        A function of the design variables, by name, that returns a dict of marginals or `Inputs`. So a design
        variable may be a constant, or a parameter of a distribution. With fixed inputs instead, the design
        variables join them as constants.
    bounds : dict
        The (low, high) range of each design variable.
    cost : callable
        A cheap function of the design variables, to be minimised.
    above, below : float, sequence or dict
        As for `Problem`, but each output is a constraint with a probability of its own.
    system : {"any", "all"}, optional
        Makes one event of the outputs instead.
    constraints : callable or list of them, optional
        Cheap functions of the design variables that must not be negative.
    on_error : {"raise", "failure", "safe"}

    Examples
    --------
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

    _functions = ("inputs", "cost", "constraints")

    def __init__(
        self,
        model: Any,
        inputs: Any,
        *,
        bounds: Mapping[str, tuple[float, float]],
        cost: Any,
        above: Any = None,
        below: Any = None,
        system: str | None = None,
        constraints: Any = None,
        on_error: str = "raise",
    ) -> None:
        if above is None and below is None:
            raise ValueError("A DesignProblem needs to know what failure is: give above= or below=.")
        self.model = model if isinstance(model, Model) else Model(model)
        self.inputs: Any = inputs if callable(inputs) else check_inputs(inputs)
        self.bounds, self.cost, self.constraints = bounds, cost, constraints
        self.above, self.below, self.system = above, below, system
        self.on_error = check_choice("on_error", on_error, ("raise", "failure", "safe"))
        self._space = DesignSpace(bounds, cost, constraints)
        self._allowed = allowed_designs(self._space)
        surveyed = [self._inputs_at(z) for z in self._allowed[:_SURVEYED]]
        #: The problem over the inputs that any design can reach.
        self._overall = self._problem(_envelope(surveyed), system or "any")
        thresholds = [side for side in self._overall.thresholds if side is not None]
        self._several = any(np.size(side) > 1 for side in thresholds)

    def at(self, **design: float) -> Problem:
        """Return the ordinary `Problem` of one design. It fails where any of the constraints does."""
        if set(design) != set(self._space.names):
            raise ValueError(f"A design gives a value to each of {self._space.names}, got {list(design)}.")
        inputs = self._inputs_of({name: check_finite(name, design[name]) for name in self._space.names})
        several = self._several or (len(self.model.output_names) > 1 and not self._overall.judged)
        return self._problem(inputs, self.system or ("any" if several else None))

    def __repr__(self) -> str:
        return f"DesignProblem({self.model!r}, design variables {self._space.names})"

    def __sklearn_clone__(self) -> Self:
        return self

    def _problem(self, inputs: Inputs, system: str | None) -> Problem:
        event = {"above": self.above, "below": self.below, "system": system, "on_error": self.on_error}
        return Problem(self.model, inputs, **event)

    def _inputs_at(self, z: FloatArray) -> Inputs:
        return self._inputs_of(self._space.design(z))

    def _inputs_of(self, design: dict[str, float]) -> Inputs:
        if not callable(self.inputs):
            return check_inputs(self.inputs) | design
        inputs: Inputs = self._space.call("inputs", lambda **d: check_inputs(self.inputs(**d)), design)
        return inputs

    def _events(self, runs: Runs) -> dict[str, dict[str, Any]]:
        """Return, for each constraint by name, the keywords of its `Problem`. Only runs show how many."""
        overall, width = self._overall, runs.outputs.shape[1]
        if self.system is not None:
            return {"system": {"above": self.above, "below": self.below, "system": self.system}}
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

    def _constraint(self, event: dict[str, Any], z: FloatArray) -> Problem:
        return Problem(self.model, self._inputs_at(z), on_error=self.on_error, **event)


def _envelope(surveyed: list[Inputs]) -> Inputs:
    """Return independent inputs that span those of all the designs, as coordinates for a surrogate."""
    first = surveyed[0]
    for other in surveyed:
        if (other.names, other.random_columns) != (first.names, first.random_columns):
            raise ValueError(
                "inputs must give the same names in the same order at every design, with the same ones "
                f"constant; got {first!r:.300} and {other!r:.300}."
            )
    marginals = [_spanning(each) for each in zip(*(inputs.variables for inputs in surveyed), strict=True)]
    return Inputs(dict(zip(first.names, marginals, strict=True)) if first.named else marginals)


def _spanning(variables: tuple[Variable, ...]) -> Any:
    """Keep an input that no design changes. Give another a normal law, in its logarithm if it is positive."""
    scores = np.array([-1.0, 0.0, 1.0])
    values = np.array(
        [scores * 0 + v.constant if v.frozen is None else v.from_score(scores) for v in variables]
    )
    if variables[0].labels or np.all(values == values[0]):
        return variables[0].given
    lowest = min(v.constant if v.constant is not None else _lowest(v) for v in variables)
    values = np.log(values) if lowest > 0 else values
    centre, spread = values[:, 1].mean(), np.hypot(values[:, 1].std(), np.ptp(values, axis=1).mean() / 2)
    return stats.lognorm(spread, scale=np.exp(centre)) if lowest > 0 else stats.norm(centre, spread)


def _lowest(variable: Variable) -> float:
    low = float(variable.frozen.support()[0])
    if variable.normal:
        return float(variable.from_score(np.array([_FAR_SCORE]))[0])
    return 1.0 if low == 0 and not variable.discrete else low
