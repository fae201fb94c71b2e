"""The first-order reliability method."""

import math
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_count, check_positive
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.core import Estimate, Estimator, ProbabilityEstimate, central_slope
from uqlearn.rare.design_points._boundary_check import TOLERATED_FACTOR, behind, check_behind, check_beside
from uqlearn.rare.design_points._design_point import DesignPoint, OutOfCalls
from uqlearn.rare.design_points._design_search import WIDE_STEP, DesignSearch
from uqlearn.sampling import GaussianMixtureProposal

# The part of the proposal that is shared equally, because first-order probabilities can be far off.
_EVEN_SHARE = 0.2
# Points behind each design point at which a regressor is asked how sure it is.
_POINTS_BEHIND = 200


@parameters(kw_only=True, without=["target_relative_error", "confidence"])
class FORM(Estimator):
    """Approximate a failure probability from the most likely points of failure.

    The boundary is replaced by its tangent at each design point, and the design points are combined as a
    series system. That takes few calls and has no sampling interval. A few more calls beside each point
    show whether the boundary is flat enough; if not, use `SORM`, or pass the fitted FORM to
    `ImportanceSampling.fit` or `LineSampling.fit`.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend, 8000 by default. The search stops when it has converged.
    batch_size : int, optional
        The most points sent to the model at once.
    n_starts : int
        The most searches for each output. The first starts from the inputs' medians, and the others from
        probes that the design points found do not explain.
    gradient_step : float, optional
        The finite-difference step in standard deviations, central from 0.01 up. By default 1e-4, and 0.1
        if the output proves rounded or noisy. Not used when the `Model` has a gradient.
    random_state : int, Generator, RandomState or None
        Places the probes. It is fixed by default, so that the method is deterministic.

    Attributes
    ----------
    design_point_ : ndarray of shape (d,)
        The most likely point of the boundary, in physical units. NaN if none was found.
    reliability_index_ : float
        Its distance from the origin of standard space (Hasofer and Lind), negative if the origin fails.
    design_points_, reliability_indices_ : ndarray of shapes (k, d) and (k,)
        The same for every design point, the nearest first.
    importance_factors_ : ndarray of shape (d,)
        Each input's share of the linearised margin's variance, averaged over the design points by their
        probabilities. Under a copula they refer to the inputs' normal scores, so an unused input has 0.
    proposal_ : GaussianMixtureProposal
        Unit normal distributions centred on the design points.
    history_ : list of dict
        A row for each design point: `reliability_index`, `probability`, and `check_factor`, by which the
        check would multiply it. `value` is the probability from the points up to that one.

    Examples
    --------
    >>> import uqlearn as uq
    >>> form = FORM().fit(uq.problems.load("four-branch-2").problem)
    >>> form.reliability_indices_.round(3).tolist()
    [3.0, 3.0, 3.5, 3.5]

    References
    ----------
    El Masri (2022), High dimensional importance sampling through projections on a low dimensional subspace,
    section 1.3.2.1.
    """

    n_starts: int = 16
    gradient_step: float | None = None
    random_state: RandomStateLike = 0

    _needs_threshold = True
    _refinable = False
    _curvature_remedy = "Use SORM, or pass this fitted FORM to ImportanceSampling.fit."
    _allows_noise = False

    def _check_params(self) -> None:
        check_count("n_starts", self.n_starts)
        if self.gradient_step is not None:
            check_positive("gradient_step", self.gradient_step)
        least = 2 * (self._evaluator.gradient_cost + 1) + 1
        if self._evaluator.budget < least:
            raise ValueError(
                f"budget must be at least {least} for two gradients, got {self._evaluator.budget}. "
                "Raise it, or give the Model a gradient."
            )

    def _learn(self) -> None:
        self._search = search = DesignSearch(self._evaluator, self._evaluator.budget, self.gradient_step)
        search.run(int(self.n_starts), self._rng)
        self._concerns = search.concerns()
        self._describe_points()
        self._probabilities = search.shares
        factors = np.full(len(search.points), np.nan)
        self._check_errors = np.zeros(len(search.points))
        try:
            self._correct()
            for index, found in enumerate(search.points):
                boundary = partial(self._assumed_boundary, index)
                factor, self._check_errors[index] = check_beside(search.margins, found, boundary, self._rng)
                factors[index] = factor * check_behind(search.margins, found)
        except OutOfCalls:
            self._concerns = self._concerns or [
                Concern(
                    "too_few_runs",
                    "The budget ran out before the boundary's shape had been measured.",
                    "Raise the budget.",
                )
            ]
        totals = np.cumsum(self._probabilities).tolist()
        for index, share, factor, total in zip(
            self.reliability_indices_, self._probabilities, factors, totals, strict=True
        ):
            own = {
                "reliability_index": float(index),
                "probability": float(share),
                "check_factor": float(factor),
            }
            self._record(self._oriented(total), **own)

    def _correct(self) -> None:
        """Improve on the first-order probabilities."""

    def _assumed_boundary(self, index: int, shifts: FloatArray) -> tuple[FloatArray, float]:
        """Return how far the assumed boundary lies beyond the tangent at these shifts from a design point.

        Also return the exact probability under that boundary, over the one that is reported.
        """
        return np.zeros(len(shifts)), 1.0

    def _describe_points(self) -> None:
        search, inputs = self._search, self.problem_.inputs
        U = np.array([found.point for found in search.points]).reshape(-1, inputs.standard_dim)
        self.reliability_indices_ = search.margins.sign * np.linalg.norm(U, axis=1)
        self.design_points_ = inputs.from_standard(U)
        self.proposal_ = GaussianMixtureProposal(np.zeros((1, inputs.standard_dim)))
        # What a sampler that takes the proposal should pass on: it cannot see a mode that is missing.
        self._proposal_concerns: list[str] = []
        if not search.points:
            self.reliability_index_ = math.nan
            self.design_point_, self.importance_factors_ = np.full((2, inputs.dim), np.nan)
            return
        self.reliability_index_ = float(self.reliability_indices_[0])
        self.design_point_ = self.design_points_[0]
        weights = search.weights
        self.importance_factors_ = np.zeros(inputs.dim)
        self.importance_factors_[inputs.random_columns] = weights @ [
            _importance(found, inputs.copula) for found in search.points
        ]
        if search.margins.sign > 0:
            weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(U)
            self.proposal_ = GaussianMixtureProposal(U, weights=weights)
            self._proposal_concerns = search.concerns()

    def _estimate(self) -> Estimate:
        total = float(self._probabilities.sum())
        weights = self._probabilities / (total or 1)
        factor = float(weights @ [row["check_factor"] for row in self.history_]) if total else 1.0
        error = float(np.linalg.norm(weights * self._check_errors))
        concerns = list(self._concerns)
        if discrete := [variable.name for variable in self.problem_.inputs.variables if variable.discrete]:
            concerns.append(
                Concern(
                    "discrete_input",
                    f"The inputs {discrete} are discrete, so a gradient cannot see their effect.",
                    "Study each of their values as a constant, or use CrossEntropy.",
                )
            )
        if self._search.found_rough:
            concerns.append(
                Concern(
                    "rough_output",
                    f"The output is rounded, noisy or kinked, so gradients were taken over {WIDE_STEP} "
                    "standard deviations and the design point is approximate.",
                    "Set gradient_step to accept that, or confirm with LineSampling.",
                )
            )
        if max(factor, 1 + error) > TOLERATED_FACTOR or factor < 1 / TOLERATED_FACTOR:
            concerns.append(
                Concern(
                    "curved_boundary",
                    f"The boundary does not have the shape that {type(self).__name__} assumes: runs beside "
                    f"and behind the design points show an error of over {TOLERATED_FACTOR - 1:.0%}.",
                    self._curvature_remedy,
                )
            )
        return self._report(
            ProbabilityEstimate,
            value=self._oriented(total),
            std_error=math.nan,
            interval=(math.nan, math.nan),
            warnings=concerns,
            diagnostics={
                "n_design_points": len(self.history_),
                "check_factor": factor,
                "check_error": error,
                **self._diagnostics(),
            },
        )

    def _failing_points(self) -> tuple[FloatArray, FloatArray]:
        search = self._search
        U = [behind(found, _POINTS_BEHIND) for found in search.points if search.margins.sign > 0]
        X = self.problem_.inputs.from_standard(np.reshape(U, (-1, self._evaluator.dim)))
        return X, np.repeat(self._probabilities, _POINTS_BEHIND)

    def _diagnostics(self) -> dict[str, Any]:
        return {}

    def _oriented(self, probability: float) -> float:
        """Turn the probability of the side away from the origin into that of failure."""
        return probability if self._search.margins.sign > 0 else 1 - probability


def _importance(found: DesignPoint, copula: Any) -> FloatArray:
    """Return the squared unit gradient in the inputs' normal scores (Der Kiureghian's γ)."""
    gradient = found.normal
    if copula is not None:
        slopes = central_slope(copula.from_standard, found.point, np.eye(len(gradient)), 1e-4)
        gradient = np.linalg.lstsq(slopes, gradient)[0]
    return np.asarray(gradient**2 / (gradient @ gradient or 1))
