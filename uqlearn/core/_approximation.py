"""What a problem knows about the surrogate that stands in for its model."""

from dataclasses import dataclass
from typing import Any

from uqlearn._support.typing import FloatArray


@dataclass(frozen=True, eq=False)
class Approximation:
    """The error of a swapped-in surrogate, for whichever estimator or analyser comes next.

    Attributes
    ----------
    n_calls : int
        The runs of the true model that trained it.
    check : SurrogateCheck
    rmse, q2 : ndarray of shape (m,)
        Each output's held-out error under the distribution of the inputs, and the share of its variance
        explained.
    concerns : tuple of str
        Why means, quantiles or indices from this surrogate should not be trusted.
    probability_factors : (float, float)
        The ends of a 95% interval for the true failure probability, as multiples of the corrected one.
    probability_concerns : tuple of str
        Why a failure probability from this surrogate should not be trusted.
    surrogate : regressor or None
        The fitted regressor on physical points, where the swapped model is that and nothing more.
    probability_correction : float
        What the surrogate's failure probability is multiplied by, to remove its measured bias.
    misplaced : float
        The share of the failures that the surrogate puts in the wrong place, even if the total is right.
    n_given : int
        The runs that trained it too, and were paid for elsewhere.
    original : Problem or None
        The problem whose model was swapped.
    """

    n_calls: int
    check: Any
    rmse: FloatArray
    q2: FloatArray
    concerns: tuple[str, ...] = ()
    probability_factors: tuple[float, float] = (1.0, 1.0)
    probability_concerns: tuple[str, ...] = ()
    surrogate: Any = None
    probability_correction: float = 1.0
    misplaced: float = 0.0
    n_given: int = 0
    original: Any = None
