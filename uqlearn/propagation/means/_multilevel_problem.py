"""One quantity computed at several fidelities, and the account of what their runs cost."""

import math
import sys
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import check_positive
from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, Problem
from uqlearn.inputs import check_inputs
from uqlearn.propagation._base import outputs_at


class MultilevelProblem:
    """Models of one quantity, from the cheapest to the most accurate, on the same inputs.

    Parameters
    ----------
    models : sequence of callable, fitted regressor or Model
        Two or more. The last is the one whose mean is wanted.
    inputs : Inputs
        Those of the last model. A coarser one gets them all, and may merge or ignore some.
    costs : sequence of float
        The cost of one run of each model, in any one unit.

    Attributes
    ----------
    models : list of Model

    Examples
    --------
    >>> from uqlearn import Inputs
    >>> MultilevelProblem([lambda X: 1 + X, np.exp], Inputs.standard_normal(1), costs=[1, 100])
    MultilevelProblem(2 models, 1 inputs, costs=[1.0, 100.0])
    """

    def __init__(self, models: Sequence[Any], inputs: Any, costs: Sequence[float]) -> None:
        if not isinstance(models, Sequence) or len(models) < 2:
            raise ValueError(f"models must be a list of two or more, cheapest first; got {models!r:.80}.")
        if np.shape(costs) != (len(models),):
            raise ValueError(f"costs must hold a number for each of the {len(models)} models, got {costs!r}.")
        self.costs = [check_positive("Each of costs", cost) for cost in costs]
        if np.any(np.diff(self.costs) <= 0):
            raise ValueError(f"costs must rise, got {self.costs}: list the models from the cheapest up.")
        self.inputs = check_inputs(inputs)
        self._levels = [Problem(model, self.inputs) for model in models]
        for (first, coarse), (second, fine) in combinations(enumerate(self._levels), 2):
            if fine.model.shares_runs_with(coarse.model, self.inputs.names, self.inputs.named):
                raise ValueError(
                    f"models[{first}] and models[{second}] have the same name and store, so one would replay "
                    "the other's runs. Give each its own name=."
                )
        self.models = [level.model for level in self._levels]

    def __repr__(self) -> str:
        return f"MultilevelProblem({len(self.models)} models, {self.inputs.dim} inputs, costs={self.costs})"

    def __sklearn_clone__(self) -> Self:
        return self


class Ledger(Evaluator):
    """An evaluator whose `n_calls` is the cost of the runs at every level, in calls of the last model."""

    def __init__(self, problem: MultilevelProblem, budget: int, batch_size: int | None) -> None:
        super().__init__(problem._levels[-1], budget)
        self.prices = np.divide(problem.costs, problem.costs[-1])
        self._evaluators = [Evaluator(level, sys.maxsize, batch_size) for level in problem._levels]

    @property
    def calls_by_level(self) -> list[int]:
        return [evaluator.n_calls for evaluator in self._evaluators]

    @property
    def spent(self) -> float:
        return float(self.prices @ self.calls_by_level)

    def outputs(self, level: int, X: FloatArray) -> FloatArray:
        outputs = outputs_at(self._evaluators[level], X)
        self.visits.add(X)
        # Rounding must not turn a budget that is exactly spent into one call more.
        self.n_calls = math.ceil(self.spent * (1 - 1e-12))
        if self._n_outputs not in (None, outputs.shape[1]):
            raise ValueError(
                f"models[{level}] returns {outputs.shape[1]} outputs and another model {self._n_outputs}: "
                "every level must return the same quantities."
            )
        self._n_outputs = outputs.shape[1]
        return outputs
