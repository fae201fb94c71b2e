"""The target of an emulator: runs where they most reduce its error over the inputs' distribution."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn._support.numerics import centre_and_scale, root_mean_square
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, Problem, as_shown, critical_value
from uqlearn.inputs import normal_design
from uqlearn.learning import MIN_RUNS, Fit, State, Surrogates, Target
from uqlearn.surrogates import Emulator, Points, emulator_of

# The points among which runs are picked, and over which their gain is summed. The time grows as their square.
_POOL = 1024
# One run in so many follows the inputs alone, to meet what the surrogate has no doubt of and is wrong about.
_EXPLORING = 5
# A batch adds this share to the runs. Less places each run better, and takes more fits.
_GROWTH = 0.15


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Accuracy(Estimate):
    """An emulator's Q² for each output, as a study keeps it among its answers."""

    _value_label = "Q²"


@dataclass(frozen=True, eq=False)
class Emulation(Target):
    """It stops once every output's Q² is `q2` or more, at the lower end of its interval."""

    problem: Problem
    surrogates: Surrogates = field(default_factory=Surrogates)
    outputs: tuple[str, ...] = ()
    q2: float = 0.99
    confidence: float = 0.95

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        return 1 - self.q2

    def first_design(self, state: State, rng: np.random.Generator) -> Any:
        wanted = max(self.evidence(state).runs_to_start - len(self.evidence(state)), MIN_RUNS)
        return self.checked(
            state, self._drawn(min(wanted, max(state.budget // 2, 2 * MIN_RUNS), state.remaining), rng).X, rng
        )

    def batch_size(self, state: State) -> int:
        return state.batch_size or max(MIN_RUNS // 2, round(_GROWTH * len(state.log)))

    def propose(self, state: State, n: int, rng: np.random.Generator) -> FloatArray:
        fit, pool = state.fit, self._drawn(max(_POOL, 2 * n), rng)
        waiting = len(state.waiting)
        points = Points(pool.inputs, np.concatenate([state.waiting, pool.X]))
        stds = (
            fit.regression.with_stds(points)[1] * _factors(fit)[0] / centre_and_scale(fit.evidence.outputs)[1]
        )
        # The output that is worst known leads the batch.
        column, fits = int(np.argmax(np.mean(stds**2, axis=0))), fit.regression.fits
        guide = fits[column % len(fits)].guide
        if not guide.has_covariance:
            return pool.X[:n]
        left = guide.correlation(points, column // len(fits)) * np.outer(stds[:, column], stds[:, column])
        picked, least = list[int](), 1e-10 * left.diagonal().max() + 1e-300
        for step in range(waiting + n):
            gains = np.einsum("ij,ij->i", left, left) / np.maximum(left.diagonal(), least)
            gains[picked] = -1
            is_forced = step < waiting + n // _EXPLORING
            picked.append(pick := step if is_forced else int(gains.argmax()))
            left -= np.outer(left[pick], left[pick] / max(left[pick, pick], least))
        return np.asarray(points.X[picked[waiting:]])

    def assess(self, state: State, rng: np.random.Generator) -> Accuracy:
        """Scale the fit's deviations over the inputs by what they proved worth on the held-out runs."""
        fit, evidence = state.fit, state.fit.evidence
        mean, std = fit.regression.with_stds(typical := Points.typical(self.problem.inputs))
        (factor, doubt), spread = _factors(fit), centre_and_scale(mean)[1]
        varies = np.ptp(evidence.outputs, axis=0) > 0
        missed = np.where(varies, np.minimum(factor * root_mean_square(std) / spread, 1) ** 2, np.nan)
        low, high = (1 - missed * np.exp(side * critical_value(self.confidence) * doubt) for side in (1, -1))
        concerns = evidence.unvaried()
        if not state.n_calls:
            concerns += evidence.beyond(
                typical, np.ones(len(typical)), -math.expm1(-MIN_RUNS / len(evidence))
            )
        if not varies.any():
            concerns.append(Concern("constant_output", "Every run gave the same output.", "Add runs."))
        elif (short := missed > self.tolerance).any():
            finding = f"The emulator's Q² for {OUTPUT} is {1 - np.nanmax(missed):.4g}, short of {self.q2:g}."
            concerns.append(
                Concern("surrogate_check", finding, "Ask again with a larger budget.", about=short)
            )
        accuracy = Accuracy(
            method="Emulator",
            value=as_shown(1 - missed),
            std_error=as_shown(missed * doubt),
            interval=(as_shown(np.maximum(low, 0)), as_shown(high)),
            confidence=self.confidence,
            n_calls=state.n_calls,
            warnings=tuple(concerns),
            diagnostics={"surrogate": fit.name, "rmse": as_shown(np.sqrt(np.nan_to_num(missed)) * spread)},
        )
        return accuracy.named(evidence.runs.names) if evidence.runs.names else accuracy

    def is_settled(self, state: State) -> bool:
        return self.is_answered(state) and bool(np.nanmin(state.assessment.interval[0]) >= self.q2)

    def is_answered(self, state: State) -> bool:
        return bool(state.assessment.reliable)

    def emulator(self, state: State) -> Emulator:
        fit, accuracy, (mean, std) = state.fit, state.assessment, state.fit.held_out_afresh()
        reason = (
            " ".join(accuracy.warnings) or f"Under the inputs' distribution, its Q² is at least {self.q2:g}."
        )
        figures = {"q2": accuracy.value, "rmse": accuracy.diagnostics["rmse"]}
        check = replace(fit.check, passed=accuracy.reliable, reason=reason, **figures)
        check = replace(check, y_predicted=mean.reshape(check.y.shape))
        points = fit.evidence.points[fit.evidence.finished]
        return emulator_of(self.surrogates.surrogate, fit.regression.fits, points, check, std)

    def _drawn(self, n: int, rng: np.random.Generator) -> Points:
        inputs = self.problem.inputs
        return Points.of_standard(inputs, normal_design("sobol", n, inputs.standard_dim, rng))


def _factors(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Return each output's held-out errors over their deviations, and the relative error of its square."""
    unseen = fit.held_out
    errors = fit.evidence.outputs[unseen.rows] - unseen.mean
    size, expected = root_mean_square(errors), root_mean_square(unseen.std)
    gaps = (errors / np.where(size > 0, size, 1)) ** 2 - (
        unseen.std / np.where(expected > 0, expected, 1)
    ) ** 2
    # The folds start from lengths that all the runs have set, which the latest forecasts could not.
    return np.maximum(size / np.maximum(expected, 1e-300), fit.regression.calibration), gaps.std(
        axis=0
    ) / math.sqrt(len(gaps))
