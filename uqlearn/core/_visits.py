"""Which values of the discrete inputs some runs have had, and whether the others could matter."""

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.labels import label_of
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs

# An ordered input that has shown this many values has a tail, like a continuous one, and no hidden case.
_MANY_VALUES = 8
# A value less likely than this is the far tail of a count, which no study of means or indices can answer for.
_LEAST_CHANCE = 1e-12


class Visits:
    """The values that each discrete input has had."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        variables = enumerate(inputs.variables)
        self._seen: dict[int, FloatArray] = {key: np.empty(0) for key, each in variables if each.discrete}

    def add(self, X: FloatArray) -> "Visits":
        for column, seen in list(self._seen.items()):
            self._seen[column] = np.union1d(seen, X[:, column])
            if len(self._seen[column]) >= _MANY_VALUES and not self._inputs.variables[column].labels:
                del self._seen[column]
        return self

    def concerns(self, least_chance: float = 0.0) -> list[str]:
        """Name the inputs that no run has given some of their values, if those are this likely together."""
        messages: list[str] = []
        for column, seen in self._seen.items():
            variable = self._inputs.variables[column]
            if not len(seen) or variable.steps is None:
                continue
            masses = np.where(np.isin(variable.steps.values, seen), 0, variable.steps.masses)
            if masses.sum() <= max(least_chance, _LEAST_CHANCE) or self._is_tail(column, masses):
                continue
            if len(seen) == 1:
                what = f"was {self._show(column, seen[0])} in every run, and is not"
            else:
                likeliest = self._show(column, variable.steps.values[masses.argmax()])
                what = f"was never {likeliest}, and takes values that no run had"
            messages.append(
                Concern(
                    "unvaried_input",
                    f"Input {variable.name!r} {what} with probability {masses.sum():.2g}, so its effect is "
                    "unknown.",
                    "Study each of its values as a constant, or raise the budget.",
                )
            )
        return messages

    def _is_tail(self, column: int, unseen: FloatArray) -> bool:
        """Whether the runs have followed a count of many values some way, like a continuous input."""
        variable, visited = self._inputs.variables[column], np.flatnonzero(unseen == 0)
        return not variable.labels and len(unseen) >= _MANY_VALUES and len(visited) > 2

    def _show(self, column: int, value: float) -> str:
        variable = self._inputs.variables[column]
        return label_of(variable.name, value, variable.labels)
