"""The inputs that have a few values, one of them usual. Each other value is a slab in standard space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.labels import label_of
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.inputs import Inputs

# A value is rare up to this probability. Commoner ones are slabs thick enough for a normal mixture to fit.
_RARE = 0.05 + 1e-12
# An ordered input with more values than this has tails that a search can follow, like a continuous one.
_FEW_VALUES = 8
# A state is reported from this share of the failures.
_REPORTED = 1e-3
USUAL = "all usual"


def _within(low: FloatArray | float, high: FloatArray | float, uniforms: FloatArray) -> FloatArray:
    """Return standard normal quantiles between two scores, taken from the nearer tail."""
    side = np.where(low > np.negative(high), -1, 1)
    start, end = special.ndtr(side * low), special.ndtr(side * high)
    return np.asarray(side * special.ndtri(start + np.clip(uniforms, 1e-9, 1 - 1e-9) * (end - start)))


@dataclass(frozen=True)
class RareValue:
    """A value with its probability, and the scores between which one axis of U gives it."""

    name: str
    label: str
    probability: float
    axis: int
    low: float
    high: float

    def holds(self, U: FloatArray) -> BoolArray:
        return np.asarray((self.low < U[:, self.axis]) & (U[:, self.axis] <= self.high))

    def imposed(self, U: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the points with this value in place of their own."""
        U = U.copy()
        U[:, self.axis] = _within(self.low, self.high, rng.random(len(U)))
        return U


@dataclass(frozen=True, eq=False)
class Parts:
    """The unusual `values`, the likeliest first, and the `usual` one of each part.

    A state is a mask of the values that it holds. The other axes of U are called `free`.
    """

    dim: int
    values: tuple[RareValue, ...] = ()
    usual: tuple[RareValue, ...] = ()

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        """Take the independent inputs that are categories or have few values, if any value is rare."""
        dependent, values, usual = {axis for block in inputs.dependent_blocks for axis in block}, [], []
        for axis, variable in enumerate(inputs.random_variables):
            steps, name = variable.steps, variable.name
            if (
                steps is None
                or axis in dependent
                or not (variable.labels or len(steps.values) <= _FEW_VALUES)
            ):
                continue
            edges = [-np.inf, *steps.thresholds, np.inf]
            own = [
                RareValue(name, label_of(name, value, variable.labels), mass, axis, *edges[place : place + 2])
                for place, (value, mass) in enumerate(zip(steps.values, steps.masses, strict=True))
            ]
            usual.append(own.pop(int(steps.masses.argmax())))
            values += own
        if not any(value.probability <= _RARE for value in values):
            return cls(inputs.standard_dim)
        return cls(
            inputs.standard_dim, tuple(sorted(values, key=lambda each: -each.probability)), tuple(usual)
        )

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def probabilities(self) -> FloatArray:
        return np.array([value.probability for value in self.values])

    @cached_property
    def axes(self) -> IntArray:
        return np.array([value.axis for value in self.usual], dtype=int)

    @cached_property
    def free(self) -> IntArray:
        return np.setdiff1d(np.arange(self.dim), self.axes)

    @cached_property
    def owners(self) -> IntArray:
        """For each value, the place of its part."""
        return np.searchsorted(self.axes, [value.axis for value in self.values])

    @cached_property
    def _slabs(self) -> FloatArray:
        return np.array([(value.low, value.high) for value in (*self.values, *self.usual)]).reshape(-1, 2).T

    def states(self, U: FloatArray) -> BoolArray:
        """Return the (n, values) states of standard points."""
        scores, (low, high) = U[:, self.axes[self.owners]], self._slabs[:, : len(self)]
        return np.asarray((low < scores) & (scores <= high))

    def points(self, states: BoolArray, Z: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return standard points in these states, with these coordinates on the free axes."""
        slabs, (rows, held) = np.tile(len(self) + np.arange(len(self.axes)), (len(Z), 1)), np.nonzero(states)
        slabs[rows, self.owners[held]] = held
        U, (low, high) = np.empty((len(Z), self.dim)), self._slabs[:, slabs]
        U[:, self.free], U[:, self.axes] = Z, _within(low, high, rng.random(slabs.shape))
        return U

    def by_part(self, numbers: FloatArray) -> FloatArray:
        """Sum (n, values) numbers over the values of each part."""
        order = np.argsort(self.owners, kind="stable")
        starts = np.searchsorted(self.owners[order], np.arange(len(self.axes)))
        return np.asarray(np.add.reduceat(numbers[:, order], starts, axis=1))

    def text(self, held: IntArray) -> str:
        """Name some values, in the order of the inputs."""
        values = sorted((self.values[place] for place in held), key=lambda value: value.axis)
        return ", ".join(f"{value.name}={value.label}" for value in values) or USUAL


def failure_states(inputs: Inputs, U: FloatArray, weights: FloatArray, probability: float) -> Any:
    """Return a frame of the states of weighted failures, with the probability of failing in each."""
    import pandas as pd

    parts, names, shares = Parts.of(inputs), [], np.empty(0)
    if len(parts) and len(U):
        states, groups = np.unique(parts.states(U), axis=0, return_inverse=True)
        shares = np.bincount(groups, weights) / weights.sum()
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= _REPORTED)]
        names, shares = [parts.text(np.flatnonzero(states[row])) for row in order], shares[order]
    return pd.DataFrame({"state": names, "probability": probability * shares, "share": shares})
