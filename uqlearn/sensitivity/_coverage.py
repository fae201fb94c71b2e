"""Whether given runs can speak for the inputs that they are said to come from."""

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.core import Visits
from uqlearn.inputs import Inputs, Variable
from uqlearn.sensitivity._dependence import FALSE_ALARM, dependent_pairs, hidden_links

# A column whose median is this many standard deviations out was not drawn from its distribution.
_ASTRAY_SCORE = 1.5
# The probability that may lie between two runs, and beyond the last. Values rounded to a tenth of a standard
# deviation pass; a surrogate has nothing to hold it beyond the last run.
_WIDEST_GAP, _WIDEST_END = 0.05, 0.01
# A continuous input that has one value in this share of the runs was held still while others moved.
_HELD_STILL = 0.3
# A distribution function, and a variance, off by less than these move an index by less than most intervals.
_NEGLIGIBLE_DISTANCE, _NEGLIGIBLE_SPREAD = 0.04, 0.1
# Runs whose scores correlate more than this leave a surrogate whole corners to guess.
_EMPTY_CORNERS = 0.5


def uncovered(X: FloatArray, inputs: Inputs) -> list[str]:
    """Say where the inputs can go and no run did. Runs that pass can train a surrogate, however spread."""
    pairs = list(zip(inputs.variables, X.T, strict=True))
    if astray := [variable.name for variable, x in pairs if _is_astray(variable, x)]:
        return [
            Concern(
                "unrepresentative_runs",
                f"The runs of {astray} lie far from their distribution in inputs.",
                "Check the order and units of X.",
            )
        ]
    concerns = Visits(inputs).add(X).concerns()
    gaps = {variable.name: _gap(variable, x, inputs.dim) for variable, x in pairs}
    if names := [name for name, gap in gaps.items() if gap]:
        concerns.append(
            Concern(
                "unrepresentative_runs",
                f"The runs of {names} keep to a few values or to a part of the range, as in a grid or a "
                "sweep, so they cannot show what the model does elsewhere.",
                "Add runs from inputs.sample.",
            )
        )
    return concerns or _entangled(X, inputs, _EMPTY_CORNERS)


def unlike(X: FloatArray, inputs: Inputs) -> list[str]:
    """Say how the runs differ from a sample of the inputs, for a method that averages over the rows."""
    pairs = zip(inputs.random_variables, X.T[inputs.random_columns], strict=True)
    if names := [variable.name for variable, x in pairs if _strays(variable, x, FALSE_ALARM / inputs.dim)]:
        return [
            Concern(
                "unrepresentative_runs",
                f"The runs of {names} do not follow their distribution in inputs, so these indices describe "
                "the runs and not the inputs.",
                "Use SobolIndices or ShapleyEffects with a surrogate.",
            )
        ]
    return _entangled(X, inputs, _NEGLIGIBLE_DISTANCE)


def _is_astray(variable: Variable, x: FloatArray) -> bool:
    if variable.constant is not None:
        return not np.allclose(x, variable.constant, rtol=1e-6, atol=0)
    low, high = variable.from_score(np.array([-_ASTRAY_SCORE, _ASTRAY_SCORE]))
    return not variable.labels and not low <= np.median(x) <= high


def _gap(variable: Variable, x: FloatArray, dim: int) -> bool:
    """Whether more probability lies between or beyond the runs than a random sample would leave."""
    if variable.constant is not None or variable.labels:
        return False
    values, counts = np.unique(x, return_counts=True)
    below, upto = _levels(variable, values)
    gaps, chance = np.append(below, 1) - np.append(0, upto), np.log(2 * dim / FALSE_ALARM)
    between = gaps[1:-1].max(initial=0) > max(-np.expm1(-(chance + np.log(len(x))) / len(x)), _WIDEST_GAP)
    beyond = gaps[[0, -1]].max() > max(-np.expm1(-chance / len(x)), _WIDEST_END)
    return bool(
        between
        or beyond
        or np.max(counts / len(x) - (upto - below))
        > max(_HELD_STILL, np.sqrt(chance / 2 / len(x)) * variable.discrete)
    )


def _strays(variable: Variable, x: FloatArray, false_alarm: float) -> bool:
    """Test a column's distribution function, and the spread of its scores, which shows the tails better."""
    below, upto = _levels(variable, x)
    # A discrete value stands for its whole step.
    levels, n = np.sort(below + np.random.default_rng(0).random(len(x)) * (upto - below)), len(x)
    distance = np.abs(levels - (np.arange(n) + 0.5) / n).max()
    # Dvoretzky, Kiefer and Wolfowitz's bound.
    if distance > max(np.sqrt(np.log(2 / false_alarm) / (2 * n)), _NEGLIGIBLE_DISTANCE):
        return True
    spread = np.mean(special.ndtri(np.clip(levels, 0.1 / n, 1 - 0.1 / n)) ** 2)
    least, most = special.chdtri(n, [1 - false_alarm, false_alarm]) / n
    return not min(least, 1 - _NEGLIGIBLE_SPREAD) <= spread <= max(most, 1 + _NEGLIGIBLE_SPREAD)


def _levels(variable: Variable, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the probabilities below each value, and up to it."""
    middle = special.ndtr(variable.to_score(values))
    half = np.exp(variable.logpdf(values)) / 2 if variable.discrete else 0.0
    return middle - half, middle + half


def _entangled(X: FloatArray, inputs: Inputs, least: float) -> list[str]:
    """Test the runs in standard space, where those that follow the inputs have independent columns."""
    variables = inputs.random_variables
    if any(variables[place].discrete for block in inputs.dependent_blocks for place in block):
        return []
    U = inputs.to_standard(X)
    correlated = dependent_pairs(U, least)
    links = correlated | hidden_links(U if inputs.copula else X[:, inputs.random_columns]) & ~dependent_pairs(
        U
    )
    if not (names := [variables[place].name for place in np.flatnonzero(links.any(axis=0))]):
        return []
    return [
        Concern(
            "unrepresentative_runs",
            f"The runs of {names} depend on one another in a way that inputs does not say.",
            "Leave inputs out and use ShapleyEffects, or add runs from inputs.sample.",
        )
    ]
