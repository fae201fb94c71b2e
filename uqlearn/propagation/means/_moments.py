"""The mean, variance and covariance of the outputs, by sampling."""

from typing import Any, Self

import numpy as np

from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, GivenSample, as_shown, critical_value, problem_or_sample
from uqlearn.inputs import normal_design
from uqlearn.models import Runs
from uqlearn.propagation._base import MomentsEstimator, require_budget
from uqlearn.propagation._results import MomentsEstimate
from uqlearn.propagation.means._control import Control
from uqlearn.propagation.means._directions import given_direction, trend
from uqlearn.propagation.means._of_sample import moments_of
from uqlearn.propagation.means._own_control import OwnControl
from uqlearn.sampling import MIN_REPLICATES, Correlation, Mean, ReplicateDesign, Replicates, ReplicateSums
from uqlearn.surrogates import Examples, Points, check_surrogates, fit_best, overall_candidates

# The share of the budget that trains a surrogate or finds a direction; those runs do not enter the mean.
_PILOT_SHARE = 0.25
# Past this many runs a pilot teaches little more, and a surrogate becomes slow to call.
_MAX_PILOT, _MIN_PILOT = 400, 10
# Points before `target_relative_error` may stop the sampling; fewer too often miss a tail.
_FIRST_ROUND = 128
# A running interval is recorded from this many replicates on; a control's coefficients take more.
_FIRST_RECORD, _FIRST_CONTROLLED_RECORD = 3, 8
_REMEDY = "Raise the budget, or use AdaptiveImportanceSampling, which seeks out the runs that matter."
# Skipped runs that could move a mean by less than this share of the standard deviation are no concern.
_FAINT = 0.01


@parameters(kw_only=True)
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
    batch_size : int, optional
        The most points sent to the model at once.
    design : {"sobol", "halton", "lhs", "random"}
        Randomised quasi-Monte Carlo, Latin hypercubes or plain Monte Carlo.
    antithetic : bool
        Pair each point with its mirror image, which helps the mean of a monotonic model.
    stratify : str or array-like, optional
        Put one point in each of many equally likely slices along an input, given by name; along a direction
        in standard normal space; or, with "auto", along the output's trend, found by a pilot sample.
    control : callable, Model or False, optional
        A cheap function of the inputs that follows the model, as a control variate. If it has as many
        outputs as the model, each controls its own; otherwise they all control every one. By default, with
        "sobol" and up to eight outputs, a polynomial of the first runs serves where it helps. False is none.
    control_mean : float or array-like, optional
        The control's exact mean. Without it, the control is called 32 to 64 times more than the model.
    surrogate : "auto", regressor or list, optional
        Trained on a pilot sample and used as the control. Its error does not bias the result.
        Cross-validation picks from a list, or from the candidates of `SurrogatePipeline` with "auto".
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

    References
    ----------
    Owen (1997), Monte Carlo variance of scrambled net quadrature.
    """

    design: str = "sobol"
    antithetic: bool = False
    stratify: Any = None
    control: Any = None
    control_mean: Any = None
    surrogate: Any = None

    _given: Any = None
    _direction: FloatArray | None = None
    _own: OwnControl | None = None

    def fit(self, problem: Any, y: None = None, *, estimator: Any = None) -> Self:
        """Run the pilot sample, if any. In place of a `Problem`, give independent outputs that you have.

        `estimator` is a fitted one whose learning is reused: the surrogate of a pipeline, a swap or an
        analyser serves as the control, and the leading direction of `FORM` or `CrossEntropy` as that of the
        strata. It may also be a fitted regressor, to serve as the control.
        """
        self._given, self._direction = _lessons(estimator)
        return super().fit(problem_or_sample(problem, y, self))

    def _check_params(self) -> None:
        check_choice("design", self.design, ("sobol", "halton", "lhs", "random"))
        check_choice("antithetic", self.antithetic, (True, False))
        self._check_control()
        if isinstance(self.problem_, GivenSample):
            options = {"control": self._cheap, "surrogate": self.surrogate, "stratify": self.stratify}
            if used := [name for name, value in options.items() if value is not None]:
                raise ValueError(f"{used[0]}= needs the inputs and the model, and a sample has neither.")
            return
        stratify = self._direction if self.stratify is None else self.stratify
        self.direction_ = given_direction(stratify, self.problem_.inputs)
        self._needs_pilot = self.surrogate is not None or (
            self.stratify is not None and self.direction_ is None
        )
        needed = MIN_REPLICATES * (1 + self.antithetic)
        require_budget(
            self._evaluator, _MIN_PILOT / _PILOT_SHARE if self._needs_pilot else needed, "an interval"
        )

    @property
    def _cheap(self) -> Any:
        """The user's own control, if any."""
        return None if self.control is False else self.control

    def _check_control(self) -> None:
        if sum(option is not None for option in (self._cheap, self.surrogate, self._given)) > 1:
            raise ValueError("Give only one of control=, surrogate= and fit(problem, estimator=...).")
        if self._cheap is not None and not (callable(self.control) or hasattr(self.control, "predict")):
            raise TypeError(f"control must be a function of the inputs, got {self.control!r:.80}.")
        check_surrogates(self.surrogate)
        if self.control_mean is None:
            return
        if self._cheap is None and self._given is None:
            raise ValueError("control_mean is the mean of control=, which was not given.")
        if np.asarray(self.control_mean).dtype.kind not in "iuf" or not np.isfinite(self.control_mean).all():
            raise ValueError(f"control_mean must hold finite numbers, got {self.control_mean!r:.80}.")

    def _learn(self) -> None:
        self.surrogate_ = self._given
        if isinstance(self.problem_, GivenSample):
            return
        size = min(int(_PILOT_SHARE * self._evaluator.budget), _MAX_PILOT) if self._needs_pilot else 0
        if size:
            self._run_pilot(size)
        plan = ReplicateDesign(self.design, self._evaluator.dim, self.antithetic, self.direction_)
        count = plan.count_replicates(self._evaluator.remaining)
        self._replicates = Replicates(plan, count, self._rng)
        self._sums, self._correlation = ReplicateSums(count), Correlation()
        func = self._cheap if self.surrogate_ is None else self.surrogate_
        self._control, self._own = None, None
        if func is not None:
            self._control = Control(func, self.problem_.inputs, self.control_mean, count, self._rng)

    def _run_pilot(self, size: int) -> None:
        inputs = self.problem_.inputs
        U = normal_design("lhs", size, self._evaluator.dim, self._rng)
        points = Points(inputs, inputs.from_standard(U))
        if self.surrogate is not None:
            # A stream of its own leaves the sample the same whichever surrogate is tried.
            (rng,) = self._rng.spawn(1)
            for each in overall_candidates(self.surrogate, inputs, points, rng):
                each.rehearsed(points)
        outputs = self._unscaled_outputs_at(points.X)
        if self.surrogate is not None:
            self.surrogate_ = fit_best(self.surrogate, inputs, Examples.of(inputs, points.X, outputs), rng)
        if self.stratify is not None and self.direction_ is None:
            self.direction_ = trend(U, outputs)

    def _estimate(self) -> Estimate:
        if isinstance(self.problem_, GivenSample):
            fields = moments_of(self._scaled(self.problem_.runs.outputs), self.confidence, _REMEDY)
            self._record(fields["value"], fields["interval"])
            return self._report(MomentsEstimate, **fields)
        while n_draws := self._next_round_size():
            is_first = not self._sums.tally.n
            self._run_round(n_draws)
            count = self._replicates.count
            first = _FIRST_RECORD if self._control is None else _FIRST_CONTROLLED_RECORD
            steps = np.geomspace(first, count, 8).round() if is_first else [count]
            for used in np.unique(steps).astype(int):
                self._record_first(int(used))
            mean = self._mean(count)[0]
            if self._precise_enough(mean.value, mean.std_error) and not self._sums.tally.concerns(""):
                break
        return self._summarise()

    def _next_round_size(self) -> int:
        """Return the draws to add to each replicate: all that is left, or as many again under a target."""
        points = self._replicates.count * self._replicates.plan.points_per_draw
        size = min(self._evaluator.remaining // points, self._replicates.largest_round)
        drawn = self._sums.tally.n // points
        # A swapped problem keeps its released points, since its surrogate's error is the larger.
        is_first = not self._refining and self.problem_.approximation is None
        if self.design == "sobol" and is_first and drawn + size:
            # A few points past a power of two spoil a sequence's balance, and cost more than they bring.
            size = max((1 << (drawn + size).bit_length() - 1) - drawn, 0)
        if not self._has_target:
            return size
        return min(size, drawn or 1 << (_FIRST_ROUND // points).bit_length())

    @property
    def _learns_control(self) -> bool:
        # A surrogate's own error is larger than that of its sampling.
        is_open = self.control is None and self._control is None and self.problem_.approximation is None
        return is_open and self.design == "sobol"

    def _run_round(self, n_draws: int) -> None:
        for members, U in self._replicates.next_round(n_draws):
            if self._control is not None:
                self._control.add(members, U)
            outputs = self._outputs_at_standard(U)
            if not self._sums.tally.n and self._learns_control:
                length = len(U) // members.stop
                self._own = OwnControl.of(self.problem_.inputs, U, outputs, length, self._replicates.count)
            if self._own is not None:
                self._own.add(members, U, outputs)
            self._sums.add(members, outputs)
            self._correlation.add(outputs - self._sums.origin)

    def _without_crashes(self, runs: Runs) -> FloatArray:
        """A finished run, drawn at random, stands in for each: replicates stay equal, and the mean fair."""
        outputs = runs.outputs[~runs.crashed] if runs.width else self._finished_outputs()
        filled = np.empty((len(runs.X), outputs.shape[1]))
        filled[~runs.crashed] = runs.outputs[~runs.crashed]
        filled[runs.crashed] = self._rng.choice(outputs, len(runs.errors))
        return filled

    def _could_change(self, result: Estimate, share: float) -> bool:
        outputs = self._finished_outputs()
        shift = share * np.abs(outputs - result.value).max(axis=0)
        return bool(
            np.any(shift > np.maximum(result.interval[1] - result.value, _FAINT * outputs.std(axis=0)))
        )

    def _record_first(self, used: int) -> None:
        (mean, room), count = self._mean(used), self._replicates.count
        n_calls = self._evaluator.n_calls - self._sums.tally.n // count * (count - used)
        self._record(as_shown(mean.value), mean.interval(self.confidence, room), n_calls=n_calls)

    def _average(self, replicates: FloatArray, power: int) -> Mean:
        average = Mean.of(replicates) if self._control is None else self._control.average(replicates, power)
        # Replicates of a stepped output can agree by chance, and still be out by a fraction of a point.
        # Their spread is then a binomial's, and this is the term that Wilson's interval adds to it.
        tally = self._sums.tally
        one_point = tally.stepped * tally.span**power / tally.n
        tied = np.median(np.diff(np.sort(replicates, axis=0), axis=0), axis=0) <= 1e-6 * one_point
        return Mean(average.value, np.hypot(average.std_error, tied * one_point), average.dof)

    def _mean(self, used: int) -> tuple[Mean, FloatArray]:
        """Return the mean from the first so many replicates, and the room that its tails need."""
        replicates, tally = self._sums.means[0, :used], self._sums.tally
        offset = self._average(replicates, power=1)
        mean = Mean(self._sums.origin + offset.value, offset.std_error, offset.dof)
        # A control takes out the extreme values along with the rest of the error.
        plain = np.maximum(Mean.of(replicates).std_error, mean.std_error)
        room = mean.std_error / np.where(plain > 0, plain, 1) * tally.allowance(plain)
        return self._own.improved(mean, room, np.sqrt(tally.variance), used) if self._own else (mean, room)

    def _summarise(self) -> Estimate:
        tally, (mean, room) = self._sums.tally, self._mean(self._replicates.count)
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
            interval=mean.interval(self.confidence, room),
            variance=as_shown(variance),
            variance_interval=(as_shown(variance / factor), as_shown(high)),
            covariance=self._correlation.covariance(tally, variance),
            warnings=tally.concerns(_REMEDY),
            diagnostics=diagnostics,
        )


def _lessons(estimator: Any) -> tuple[Any, FloatArray | None]:
    """Return the control, or else the direction in standard space, that a fitted estimator can lend."""
    if estimator is None or hasattr(estimator, "predict"):
        return estimator, None
    if hasattr(getattr(estimator, "surrogate_", None), "predict"):
        return estimator.surrogate_, None
    inputs = getattr(getattr(estimator, "problem_", None), "inputs", None)
    if inputs and hasattr(estimator, "design_point_"):
        return None, inputs.to_standard(estimator.design_point_)[0]
    if inputs and hasattr(estimator, "directions_"):
        leading = estimator.directions_[0]
        return None, leading[inputs.random_columns] if len(leading) == inputs.dim else leading
    raise TypeError(
        "estimator must be a fitted regressor with a predict method, or a fitted estimator that has learned "
        f"a surrogate, a design point or a direction; got {estimator!r:.80}."
    )


def _ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return numerator / denominator
