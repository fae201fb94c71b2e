"""A marginal with another mean and standard deviation."""

from collections.abc import Callable

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._distribution import scipy_parameters
from uqlearn.inputs.marginals._marginal import marginal
from uqlearn.inputs.marginals._variable import Variable

# By scipy's name, the families whose shape follows their moments while their bounds stay.
_SHAPED = {
    "lognorm": "lognormal",
    "gamma": "gamma",
    "weibull_min": "weibull",
    "invweibull": "frechet",
    "beta": "beta",
}


def with_moments(variable: Variable, mean: float, std: float) -> Callable[[FloatArray], FloatArray]:
    """Return the map from normal scores to values: within the family, or else by a shift and a stretch."""
    family = _SHAPED.get(getattr(getattr(variable.frozen, "dist", None), "name", ""))
    if family is None:
        return lambda z: mean + (variable.from_score(z) - variable.mean) * (std / variable.std)
    *_, low, scale = scipy_parameters(variable.frozen).values()
    moved = marginal(family, mean=mean, std=std, low=low, high=low + scale if family == "beta" else None)
    return Variable(variable.name, moved).from_score
