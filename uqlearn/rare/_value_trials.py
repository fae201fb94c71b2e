"""A few runs at a rare value of a discrete input, to see whether an estimate has left out its failures."""

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, binomial_interval
from uqlearn.sampling import RareValue, Reservoir, systematic_rows

# Runs of each kind in a trial, and the calls that a whole trial takes.
_RUNS = 16
TRIAL_CALLS = 3 * _RUNS
# A value must make failure this many times likelier for so few runs to show it.
_DISCERNIBLE = 8


def is_left_out(
    value: RareValue,
    evaluator: Evaluator,
    failures: Reservoir,
    probability: float,
    tolerance: float,
    rng: np.random.Generator,
) -> bool:
    """Whether the value's failures exceed twice what the estimate gives them, and the tolerance too.

    For that, failure must have some chance at the value. The known failures are drawn in to the distance at
    which a half-space has that chance. They are safe there, unless the value brings failure that near.
    """
    counted = probability * float(failures.weights @ value.holds(failures.U))
    chance = max((2 * counted + tolerance) / value.probability, _DISCERNIBLE * probability)
    if chance >= 1:
        return False

    def n_failing(U: FloatArray) -> int:
        return int(np.sum(evaluator.margin(U) >= 0))

    anywhere = n_failing(value.imposed(rng.standard_normal((_RUNS, evaluator.dim)), rng))
    if binomial_interval(anywhere, _RUNS, 0.9)[0] > chance:
        return True
    ordinary = failures.U[systematic_rows(failures.weights, _RUNS, rng.random())]
    nearer = ordinary * max(special.ndtri(chance) / special.ndtri(probability), 0)
    with_value = n_failing(value.imposed(nearer, rng))
    return with_value > _RUNS / 2 and with_value - n_failing(nearer) > _RUNS / 3
