"""A control variate that costs no run: a chaos expansion, learned from the sample's first replicates."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.sampling import Mean, ReplicateSums
from uqlearn.surrogates import MANY_OUTPUTS, PolynomialChaos, fitting

# The runs that it learns from, at least and, for one output, at most. More give a closer and slower fit.
_FEWEST_RUNS, _MOST_RUNS = 64, 1024
# It must cut an output's standard error to this share, which chance alone seldom does.
_GAIN = 0.7


@dataclass(frozen=True, eq=False)
class OwnControl:
    """The expansion, and the sums of what it misses. The replicates that have taught it do not count."""

    chaos: PolynomialChaos
    n_teachers: int
    missed: ReplicateSums

    @classmethod
    def of(cls, inputs: Inputs, U: FloatArray, outputs: FloatArray, length: int, count: int) -> Self | None:
        """Learn from a first batch of `count` replicates in all, each of that `length`, if it is worth it."""
        most = int(_MOST_RUNS / math.sqrt(outputs.shape[1]))
        n_teachers = min(math.ceil(most / length), count // 4, len(U) // length)
        rows = slice(n_runs := min(n_teachers * length, most))
        if n_runs < _FEWEST_RUNS or outputs.shape[1] > MANY_OUTPUTS:
            return None
        # The expansion's mean is exact in independent inputs. Under a copula, those are the draws themselves.
        inputs = inputs if inputs.copula is None else Inputs.standard_normal(inputs.standard_dim)
        try:
            with fitting(quiet=True):
                chaos = PolynomialChaos(inputs).fit(inputs.from_standard(U[rows]), outputs[rows])
        except (ValueError, RuntimeError, ArithmeticError):
            # Some distributions have no polynomials that scipy can find, and the sample does without.
            return None
        return cls(chaos, n_teachers, ReplicateSums(count))

    def add(self, members: slice, U: FloatArray, outputs: FloatArray) -> None:
        with fitting(quiet=True):
            predicted = self.chaos.predict(self.chaos.inputs.from_standard(U))
        self.missed.add(members, outputs - (predicted - self.chaos.mean_))

    def improved(
        self, plain: Mean, room: FloatArray, deviation: FloatArray, used: int
    ) -> tuple[Mean, FloatArray]:
        """Return the first replicates' mean and the `room` for its tails, controlled where that helps."""
        replicates, tally = self.missed.means[0, self.n_teachers : used], self.missed.tally
        if len(replicates) < len(self.missed.means[0]) / 2:
            return plain, room
        own = Mean.of(self.missed.origin + replicates)
        if not (helps := own.std_error < _GAIN * plain.std_error).any():
            return plain, room
        # About one run's share of the inputs is unseen, and there a polynomial may be out by a deviation.
        unseen = np.minimum(deviation / tally.n, _GAIN * plain.std_error)
        value, error = np.where(
            helps, [own.value, np.hypot(own.std_error, unseen)], [plain.value, plain.std_error]
        )
        # What it adds beyond the most extreme run is a guess, which may be too large as well as too small.
        return Mean(value, error, own.dof), np.where(helps, room.max(axis=0), room)
