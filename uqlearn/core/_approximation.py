"""What a problem knows about the surrogate that stands in for its model."""

from dataclasses import dataclass
from typing import Any

from uqlearn._typing import FloatArray


@dataclass(frozen=True, eq=False)
class Approximation:
    """The error of a swapped-in surrogate, for whichever estimator or analyser comes next.

    Attributes
    ----------
    n_calls : int
        The runs of the true model that trained it.
    check : SurrogateCheck
    rmse, q2 : ndarray of shape (m,)
        Each output's held-out error under the law of the inputs, and the share of its variance explained.
    concerns : tuple of str
        Why means, quantiles or indices from this surrogate should not be trusted.
    probability_factors : (float, float)
        The ends of a 95% interval for the true failure probability, as multiples of the surrogate's.
    probability_concerns : tuple of str
        Why a failure probability from this surrogate should not be trusted.
    surrogate : regressor or None
        The fitted regressor on physical points, where the swapped model is that and nothing more.
    """

    n_calls: int
    check: Any
    rmse: FloatArray
    q2: FloatArray
    concerns: tuple[str, ...] = ()
    probability_factors: tuple[float, float] = (1.0, 1.0)
    probability_concerns: tuple[str, ...] = ()
    surrogate: Any = None
