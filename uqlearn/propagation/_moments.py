"""The mean, variance and covariance of the outputs, by sampling."""

from typing import Any, Self

import numpy as np
from sklearn.linear_model import RidgeCV

from uqlearn._checks import check_choice
from uqlearn._typing import FloatArray, RandomStateLike
from uqlearn.core._estimate import Estimate
from uqlearn.core._intervals import critical_value
from uqlearn.inputs import Inputs
from uqlearn.inputs._designs import normal_design
from uqlearn.propagation._base import MomentsEstimator, outputs_at_standard, require_budget
from uqlearn.propagation._control import Average, Control
from uqlearn.propagation._replicates import MIN_REPLICATES, Correlation, Plan, Replicates, ReplicateSums
from uqlearn.propagation._results import MomentsEstimate, as_shown
from uqlearn.surrogates._compose import supply_inputs

# The share of the budget that trains a surrogate or finds a direction; those runs do not enter the mean.
_PILOT_SHARE = 0.25
# Past this many runs a pilot teaches little more, and a surrogate becomes slow to call.
_MAX_PILOT, _MIN_PILOT = 400, 10
# Points before `target_relative_error` may stop the sampling; fewer too often miss a tail.
_FIRST_ROUND = 128
# A running interval is recorded from this many replicates on; a control's coefficients take more.
_FIRST_RECORD, _FIRST_CONTROLLED_RECORD = 3, 8
_REMEDY = "Raise the budget, or use AdaptiveImportanceSampling, which seeks out the runs that matter."


class Moments(MomentsEstimator):
    """Estimate the mean, variance and covariance of the outputs by sampling.

    The budget is split between independent replicates of the design, and their spread gives the intervals,
    so the options below may be combined freely. For a smooth model of a few inputs `Quadrature` needs fewer
    calls; where rare runs carry the mean, use `AdaptiveImportanceSampling`.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem. Replicates are equal,
        and a power of two long with "sobol", so up to a twelfth may be left.
    design : {"sobol", "halton", "lhs", "random"}
        Randomised quasi-Monte Carlo, Latin hypercubes or plain Monte Carlo.
    antithetic : bool
        Pair each point with its mirror image, which helps the mean of a monotonic model.
    stratify : str or array-like, optional
        Put one point in each of many equally likely slices along an input, given by name; along a direction
        in standard normal space; or, with "auto", along the output's trend, found by a pilot sample.
    control : callable or Model, optional
        A cheap function of the inputs that follows the model, as a control variate. If it has as many
        outputs as the model, each controls its own; otherwise they all control every one.
    control_mean : float or array-like, optional
        The control's exact mean. Without it, the control is called 32 to 64 times more than the model.
    surrogate : regressor, optional
        Trained on a pilot sample and used as the control. Its error does not bias the result.
    target_relative_error : float, optional
        Stop once the coefficient of variation of every mean is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    history_ : list of dict
        The running mean and its interval, by `n_calls`.
    direction_ : ndarray or None
        The unit direction of the strata.
    surrogate_ : regressor or None
        The fitted surrogate.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: np.exp(X[:, 0]), [uq.marginal("uniform", low=0, high=1)])
    >>> result = Moments(budget=1000, random_state=0).fit(problem).estimate()
    >>> round(result.mean, 2), round(result.variance, 2)
    (1.72, 0.24)
    """

    _given: Any = None

    def __init__(
        self,
        *,
        budget: int | None = None,
        design: str = "sobol",
        antithetic: bool = False,
        stratify: Any = None,
        control: Any = None,
        control_mean: Any = None,
        surrogate: Any = None,
        target_relative_error: float | None = None,
        confidence: float = 0.95,
        random_state: RandomStateLike = None,
    ) -> None:
        self.budget = budget
        self.design = design
        self.antithetic = antithetic
        self.stratify = stratify
        self.control = control
        self.control_mean = control_mean
        self.surrogate = surrogate
        self.target_relative_error = target_relative_error
        self.confidence = confidence
        self.random_state = random_state

    def fit(self, problem: Any, y: None = None, *, estimator: Any = None) -> Self:
        """Run the pilot sample, if any. `estimator` is a fitted regressor to serve as the control."""
        self._given = estimator
        return super().fit(problem)

    def _check_params(self) -> None:
        check_choice("design", self.design, ("sobol", "halton", "lhs", "random"))
        check_choice("antithetic", self.antithetic, (True, False))
        self._check_control()
        self.direction_ = _given_direction(self.stratify, self.problem_.inputs)
        self._needs_pilot = self.surrogate is not None or (
            self.stratify is not None and self.direction_ is None
        )
        needed = MIN_REPLICATES * (1 + self.antithetic)
        require_budget(
            self._evaluator, _MIN_PILOT / _PILOT_SHARE if self._needs_pilot else needed, "an interval"
        )

    def _check_control(self) -> None:
        if sum(option is not None for option in (self.control, self.surrogate, self._given)) > 1:
            raise ValueError("Give only one of control=, surrogate= and fit(problem, estimator=...).")
        if self.control is not None and not (callable(self.control) or hasattr(self.control, "predict")):
            raise TypeError(f"control must be a function of the inputs, got {self.control!r:.80}.")
        for name, regressor in (("surrogate", self.surrogate), ("estimator", self._given)):
            if regressor is not None and not hasattr(regressor, "predict"):
                raise TypeError(f"{name} must be a regressor with a predict method, got {regressor!r:.80}.")
        if self.control_mean is None:
            return
        if self.control is None and self._given is None:
            raise ValueError("control_mean is the mean of control=, which was not given.")
        if np.asarray(self.control_mean).dtype.kind not in "iuf" or not np.isfinite(self.control_mean).all():
            raise ValueError(f"control_mean must hold finite numbers, got {self.control_mean!r:.80}.")

    def _learn(self) -> None:
        self.surrogate_ = self._given
        size = min(int(_PILOT_SHARE * self._evaluator.budget), _MAX_PILOT) if self._needs_pilot else 0
        if size:
            self._run_pilot(size)
        plan = Plan(self.design, self._evaluator.dim, self.antithetic, self.direction_)
        count = plan.count_replicates(self._evaluator.remaining)
        self._replicates = Replicates(plan, count, self._rng)
        self._sums, self._correlation = ReplicateSums(count), Correlation()
        func = self.control if self.surrogate_ is None else self.surrogate_
        self._control = None
        if func is not None:
            self._control = Control(func, self.problem_.inputs, self.control_mean, count, self._rng)

    def _run_pilot(self, size: int) -> None:
        inputs = self.problem_.inputs
        self.surrogate_ = self._given if self.surrogate is None else supply_inputs(self.surrogate, inputs)
        U = normal_design("lhs", size, self._evaluator.dim, self._rng)
        outputs = outputs_at_standard(self._evaluator, U)
        if self.surrogate is not None:
            self.surrogate_.fit(inputs.from_standard(U), outputs[:, 0] if outputs.shape[1] == 1 else outputs)
        if self.stratify is not None and self.direction_ is None:
            self.direction_ = _trend(U, outputs)

    def _estimate(self) -> Estimate:
        while n_draws := self._next_round_size():
            is_first = not self._sums.tally.n
            self._run_round(n_draws)
            count = self._replicates.count
            first = _FIRST_RECORD if self._control is None else _FIRST_CONTROLLED_RECORD
            steps = np.geomspace(first, count, 8).round() if is_first else [count]
            for used in np.unique(steps).astype(int):
                self._record(int(used))
            mean = self._mean(count)
            if self._precise_enough(mean.value, mean.std_error) and not self._sums.tally.concerns(""):
                break
        return self._summarise()

    def _next_round_size(self) -> int:
        """Return the draws to add to each replicate: all that is left, or as many again under a target."""
        points = self._replicates.count * self._replicates.plan.points_per_draw
        size = min(self._evaluator.remaining // points, self._replicates.largest_round)
        if self.target_relative_error is None or self._refining:
            return size
        return min(size, self._sums.tally.n // points or 1 << (_FIRST_ROUND // points).bit_length())

    def _run_round(self, n_draws: int) -> None:
        for members, U in self._replicates.next_round(n_draws):
            if self._control is not None:
                self._control.add(members, U)
            outputs = outputs_at_standard(self._evaluator, U)
            self._sums.add(members, outputs)
            self._correlation.add(outputs - self._sums.origin)

    def _record(self, used: int) -> None:
        mean, count = self._mean(used), self._replicates.count
        n_calls = self._evaluator.n_calls - self._sums.tally.n // count * (count - used)
        self.history_.append(
            {"n_calls": n_calls, "value": as_shown(mean.value), "interval": self._interval(mean, used)}
        )

    def _interval(self, mean: Average, used: int) -> tuple[Any, Any]:
        # A control takes out the extreme values along with the rest of the error.
        plain = np.maximum(Average.of(self._sums.means[0, :used]).std_error, mean.std_error)
        left = mean.std_error / np.where(plain > 0, plain, 1)
        return mean.interval(self.confidence, left * self._sums.tally.allowance(plain))

    def _average(self, replicates: FloatArray, power: int) -> Average:
        average = (
            Average.of(replicates) if self._control is None else self._control.average(replicates, power)
        )
        # Replicates of a stepped output can agree by chance, and still be out by a fraction of a point.
        tally = self._sums.tally
        one_point = tally.stepped * tally.span**power / tally.n
        tied = np.median(np.diff(np.sort(replicates, axis=0), axis=0), axis=0) <= 1e-6 * one_point
        return Average(average.value, np.maximum(average.std_error, tied * one_point), average.dof)

    def _mean(self, used: int) -> Average:
        """Return the mean from the first so many replicates."""
        offset = self._average(self._sums.means[0, :used], power=1)
        return Average(self._sums.origin + offset.value, offset.std_error, offset.dof)

    def _summarise(self) -> Estimate:
        tally, mean = self._sums.tally, self._mean(self._replicates.count)
        offset, (first, second) = mean.value - self._sums.origin, self._sums.means
        spread = self._average(second - 2 * offset * first + offset**2, power=2)
        # Squares about the estimated mean fall short by that mean's own variance.
        variance = np.maximum(spread.value + mean.std_error**2, 0)
        # A sample variance is skewed, and its logarithm much less so.
        reach = critical_value(self.confidence, spread.dof) * spread.std_error
        factor = np.exp(np.minimum(reach / np.where(variance > 0, variance, 1), 50))
        high = np.maximum(variance * factor, variance + reach) + tally.unseen_variance()
        diagnostics = {
            "n_replicates": self._replicates.count,
            "tail_shape": as_shown(tally.tail_shape),
            "variance_reduction": as_shown(_ratio(variance / self._evaluator.n_calls, mean.std_error**2)),
        }
        if self._control is not None:
            diagnostics["control_calls"] = self._control.evaluator.n_calls
        return self._report(
            MomentsEstimate,
            value=as_shown(mean.value),
            std_error=as_shown(mean.std_error),
            interval=self._interval(mean, self._replicates.count),
            variance=as_shown(variance),
            variance_interval=(as_shown(variance / factor), as_shown(high)),
            covariance=self._correlation.covariance(tally, variance),
            warnings=tally.concerns(_REMEDY),
            diagnostics=diagnostics,
        )


def _ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return numerator / denominator


def _given_direction(stratify: Any, inputs: Inputs) -> FloatArray | None:
    """Return the unit direction that `stratify` names, or None where there is none yet."""
    names = [inputs.names[column] for column in inputs.random_columns]
    if stratify is None or isinstance(stratify, str):
        check_choice("stratify", stratify, (None, "auto", *names))
        return np.equal(names, stratify).astype(float) if stratify in names else None
    direction = np.asarray(stratify)
    numeric = direction.dtype.kind in "iuf" and direction.shape == (len(names),)
    if not numeric or not 0 < np.linalg.norm(direction) < np.inf:
        raise ValueError(
            f"stratify must be 'auto', an input's name or a direction of {len(names)} numbers that are not "
            f"all zero; got {stratify!r:.80}. To stratify several inputs, use design='lhs'."
        )
    return np.asarray(direction / np.linalg.norm(direction))


def _trend(U: FloatArray, outputs: FloatArray) -> FloatArray:
    """Return the unit direction along which the outputs, each in its own units, change most."""
    spread = outputs.std(axis=0)
    ridge = RidgeCV(alphas=np.logspace(-3, 3, 7)).fit(U, outputs / np.where(spread > 0, spread, 1))
    return np.asarray(np.linalg.svd(np.atleast_2d(ridge.coef_), full_matrices=False)[2][0])
