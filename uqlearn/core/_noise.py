"""A model's own noise, measured by repeating a few of its runs."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.numerics import centre_and_scale, root_mean_square
from uqlearn._support.typing import FloatArray
from uqlearn.core._evaluator import Evaluator
from uqlearn.core._intervals import critical_value
from uqlearn.inputs import Inputs

# A repeat moves this share of the way to another run: enough to get past a store, or a seed that is taken
# from the inputs, and too little to move the output.
_NUDGE = 1e-7
#: The repeats that must agree for a model to count as deterministic.
FIRST_REPEATS = 3
# Outputs that take few values often agree by chance, so they get this many.
_TIED_REPEATS = 30
# Noise below this share of the output's standard deviation is a solver's tolerance, and moves no index.
QUIET = 3e-3


def nudged(X: FloatArray, others: FloatArray, inputs: Inputs) -> FloatArray:
    """Move each point's continuous inputs a hair's breadth towards another run, a different way each time."""
    numbers, continuous = np.arange(len(X)), [not variable.discrete for variable in inputs.variables]
    shares = _NUDGE * np.outer(1 + numbers // len(others), continuous)
    return np.asarray(X + shares * (others[(numbers + 1) % len(others)] - X))


def _changes(outputs: FloatArray, repeats: FloatArray) -> FloatArray:
    """Compare each repeat with the mean of its point's earlier runs (Helmert's contrasts).

    The changes are then uncorrelated, however often a point is repeated, and each has twice the variance.
    """
    means, counts, changes = outputs.copy(), np.ones(len(outputs)), []
    for index in np.flatnonzero(np.isfinite(repeats).all(axis=1)):
        row = index % len(outputs)
        change = repeats[index] - means[row]
        changes.append(change * math.sqrt(2 * counts[row] / (counts[row] + 1)))
        counts[row] += 1
        means[row] += change / counts[row]
    return np.reshape(changes, (-1, outputs.shape[1]))


@dataclass(frozen=True, eq=False)
class Noise:
    """The (k, m) changes of the outputs between runs and their repeats. With no rows, there is no noise."""

    changes: FloatArray

    @classmethod
    def measure(cls, evaluator: Evaluator, X: FloatArray, outputs: FloatArray, first: int, most: int) -> Self:
        """Repeat the `first` few of these runs and, if any comes out differently, up to `most`."""
        finished = np.isfinite(outputs).all(axis=1)
        X, outputs, most = X[finished], outputs[finished], min(most, evaluator.remaining)
        if len(X) < 2 or most < 1:
            return cls(outputs[:0])

        def repeat(start: int, stop: int) -> FloatArray:
            again = evaluator.run(nudged(X[np.arange(stop) % len(X)], X, evaluator.problem.inputs)[start:])
            return np.where(again.crashed[:, np.newaxis], np.nan, again.outputs)

        tied = len(np.unique(outputs, axis=0)) < 0.9 * len(np.unique(X, axis=0))
        count = min(max(first, _TIED_REPEATS * tied), most)
        repeats = repeat(0, count)
        if np.all(np.abs(_changes(outputs, repeats)) <= QUIET * centre_and_scale(outputs)[1]):
            return cls(outputs[:0])
        return cls(
            _changes(outputs, np.concatenate([repeats, repeat(count, most)]) if most > count else repeats)
        )

    def __bool__(self) -> bool:
        return bool(len(self.changes))

    @property
    def std(self) -> FloatArray:
        """The root of the mean variance of each output at a fixed point."""
        return np.asarray(root_mean_square(self.changes) / math.sqrt(2) if self else self.changes.sum(axis=0))

    def relative_error(self, confidence: float) -> FloatArray:
        """Return the half-width of the noise's variance, over that variance."""
        n, squares = len(self.changes), (self.changes / np.where(self.std > 0, self.std, 1)) ** 2 / 2
        # A few squares are too few to show their own spread, which is at least that of normal noise.
        spread = np.sqrt(np.maximum(squares.var(axis=0), 2)) if n else self.std
        return np.asarray(critical_value(confidence, max(n, 1)) * spread / math.sqrt(max(n, 1)))
