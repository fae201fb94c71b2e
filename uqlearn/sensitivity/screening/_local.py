"""Sensitivity at one point, from derivatives."""

from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_positive
from uqlearn._support.numerics import root_mean_square, working_units
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import FIRST_REPEATS, Noise, Problem, longer_step, resolution, unround
from uqlearn.inputs import GaussianCopula, Inputs, Variable
from uqlearn.sensitivity._base import Analyser
from uqlearn.sensitivity._indices import Indices, varies
from uqlearn.tables import check_points

# Points that measure the Pearson correlations of a copula, to about 1e-3. They cost no model call.
_CORRELATION_POINTS = 2**14
# Slopes on the two sides may differ by this share of the largest before the point counts as a kink.
_MAX_DISAGREEMENT = 0.1
# Beyond this share, a few repeats find out whether noise is the cause. So many measure it.
_SUSPECT, _REPEATS = 0.003, 8
# The default budget pays for this many steps. Each is about twice the root of the last.
_ROUNDS = 4
# A normal distribution's quartiles are this many standard deviations apart.
_QUARTILE_RANGE = 1.349


@parameters(kw_only=True, without=["confidence", "random_state"])
class LocalSensitivity(Analyser):
    """Derivatives, elasticities and importance factors at one point.

    It takes 2d + 1 calls, or one with `Model(gradient=...)`, and describes the model near that point only.
    An output that proves rounded or noisy gets longer steps, at 2d calls each time.
    The intervals are not statistical: they span the slopes on the two sides of the point, rounding and noise.

    Parameters
    ----------
    point : array-like or dict, optional
        Where to differentiate. By default each input's mean, or its median if it is discrete or has none.
    gradient_step : float
        The first finite difference, in standard deviations of each input. A discrete input moves to its
        neighbouring values, and a categorical one to each of its labels.
    budget : int, optional
        The most model calls to spend.
    batch_size : int, optional
        The most points sent to the model at once.

    Attributes
    ----------
    importance_factors_ : ndarray of shape (d,) or (m, d)
        Each input's share of the linearised variance, gᵢ·(Σg)ᵢ / gᵀΣg. They sum to 1; correlation can make
        one negative.
    derivatives_ : ndarray
        In physical units. That of a constant is not measured, and is given as 0. A category has none.
    elasticities_ : ndarray
        The relative change of the output per relative change of the input; undefined where the output is 0.
    point_, value_ : ndarray
        The point, and the output there.
    gradient_step_ : float
        The finite difference that was used in the end.
    names_, n_calls_, reliable_, warnings_, causes_
        Each of the three indices also has its ``*_interval_``.

    Examples
    --------
    >>> import uqlearn as uq
    >>> from scipy import stats
    >>> inputs = {"radius": stats.norm(2, 0.1), "height": stats.norm(5, 0.1)}
    >>> problem = uq.Problem(lambda radius, height: np.pi * radius**2 * height, inputs)
    >>> LocalSensitivity().fit(problem).elasticities_.round(6).tolist()
    [2.0, 1.0]

    References
    ----------
    Birmele (2022), Incertitudes, section 4.1.
    """

    point: Any = None
    gradient_step: float = 1e-4

    def _check_params(self) -> None:
        check_positive("gradient_step", self.gradient_step)

    def _default_budget(self, problem: Problem) -> int:
        return _ROUNDS * self._least_budget(problem) + _REPEATS

    def _least_budget(self, problem: Problem) -> int:
        variables = problem.inputs.random_variables
        n_labels = sum(len(variable.labels) - 1 for variable in variables if variable.labels)
        n_ordered = sum(not variable.labels for variable in variables)
        return 1 + n_labels + 2 * n_ordered * (problem.model.gradient is None)

    def _held_share(self) -> float:
        return 0.0

    def _fit_problem(self, problem: Problem) -> None:
        inputs = problem.inputs
        self._require_budget(self._least_budget(problem), ", or give the Model a gradient")
        self.point_ = self._read_point(inputs)
        spreads = np.array([_spread(variable) for variable in inputs.random_variables])
        value, slopes = self._slopes(problem, spreads)
        self.value_ = value.squeeze()[()]
        slopes = self._with_labels(inputs, value, slopes, spreads)
        self._judge(slopes.value * spreads, slopes.above * spreads)
        if self._swapped is not None:
            # The surrogate's error may swing from one sign to the other over a standard deviation of an
            # input.
            slack = 2 * self._swapped.rmse.reshape(-1, 1) / spreads
            slopes = slopes.plus(slack, slack)
        with np.errstate(divide="ignore", invalid="ignore"):
            effects = spreads / working_units((slopes.value * spreads).T)[:, np.newaxis]
            shares = _importance(
                Indices.symmetric(slopes.value * effects, slopes.above * effects), _correlation(inputs)
            )
            ratio = self.point_[inputs.random_columns] / np.where(value == 0, np.nan, value)[:, np.newaxis]
        ordered = np.where([bool(variable.labels) for variable in inputs.random_variables], np.nan, 1)
        self._publish("importance_factors", shares)
        for name, factor in (("derivatives", ordered), ("elasticities", ordered * ratio)):
            self._publish(name, Indices.symmetric(slopes.value * factor, slopes.above * np.abs(factor)))

    def _read_point(self, inputs: Inputs) -> FloatArray:
        if self.point is None:
            return np.array([_centre(variable) for variable in inputs.variables])
        points = check_points("point", self.point, inputs.names)
        if len(points) != 1 or not np.isfinite(points).all():
            raise ValueError(f"point must be one finite value for each input, got {self.point!r}.")
        for variable, x in zip(inputs.variables, points[0], strict=True):
            if (
                variable.constant is None
                and not variable.frozen.support()[0] <= x <= variable.frozen.support()[1]
            ):
                raise ValueError(f"point puts {variable.name!r} at {x:g}, outside its range. Move it inside.")
        return np.array(points[0])

    def _slopes(self, problem: Problem, spreads: FloatArray) -> tuple[FloatArray, Indices]:
        """Return the (m,) outputs at the point, and their derivatives in the inputs that are not constant."""
        evaluator, inputs, centre = self._evaluator, problem.inputs, self.point_[np.newaxis]
        ordered = np.array([not variable.labels for variable in inputs.random_variables])
        if problem.model.gradient is not None:
            value = evaluator.run(centre).outputs[0]
            return value, Indices.symmetric(evaluator.gradients(centre)[0][:, inputs.random_columns])
        columns = np.compress(ordered, inputs.random_columns).tolist()
        variables, here = [inputs.variables[column] for column in columns], self.point_[columns]
        continuous = np.array([not variable.discrete for variable in variables], dtype=bool)
        units = [_step_unit(*entry) for entry in zip(variables, here, spreads[ordered], strict=True)]
        step: float | None = self.gradient_step
        X, outputs, noise = np.repeat(centre, 2 * len(columns) + 1, axis=0), None, None
        while step is not None:
            lengths = np.multiply(unround(step), units)
            sides = np.reshape(
                [_sides(*entry) for entry in zip(variables, here, lengths, strict=True)], (-1, 2)
            ).T
            X[1 + np.arange(sides.size), columns * 2] = sides.ravel()
            known: list[FloatArray] = [] if outputs is None else [outputs[:1]]
            outputs = np.concatenate([*known, evaluator.run(X[len(known) :]).outputs])
            value, moves = outputs[0], (sides - here)[:, np.newaxis]
            one_sided = ((outputs[1:] - value) * varies(outputs)).reshape(2, -1, len(value)).transpose(
                0, 2, 1
            ) / moves
            slopes, gaps = one_sided.mean(axis=0), np.ptp(one_sided, axis=0) / 2
            largest, widest = (
                (np.abs(each) * units * continuous).max(axis=1, initial=0) for each in (slopes, gaps)
            )
            error = resolution(outputs) * continuous.any() * ((largest > 0) | (not largest.any()))
            if noise is None and np.any(widest > _SUSPECT * largest + error / step):
                noise = Noise.measure(evaluator, X, outputs, FIRST_REPEATS, _REPEATS)
            error = error + 2 * (np.finfo(float).eps * np.abs(value) + (noise.std if noise else 0))
            affordable = (
                evaluator.remaining >= self._least_budget(problem) - 1 and largest.size and continuous.any()
            )
            self.gradient_step_, step = step, longer_step(step, error, largest) if affordable else None
        margins = np.maximum(gaps, error[:, np.newaxis] / np.ptp([*moves, 0 * moves[0]], axis=0))
        return value, Indices.symmetric(slopes, margins).placed(ordered)

    def _with_labels(
        self, inputs: Inputs, value: FloatArray, slopes: Indices, spreads: FloatArray
    ) -> Indices:
        """Give a category the slope at which it would add the variance that its labels make."""
        for place, column in enumerate(inputs.random_columns):
            if (variable := inputs.variables[column]).labels and variable.steps:
                other = variable.steps.values != self.point_[column]
                X, changes = np.tile(self.point_, (other.sum(), 1)), np.zeros((len(other), len(value)))
                X[:, column] = variable.steps.values[other]
                changes[other] = self._evaluator.run(X).outputs - value
                weighted = np.sqrt(variable.steps.masses)[:, np.newaxis] * (
                    changes - variable.steps.masses @ changes
                )
                slopes.value[:, place] = (
                    root_mean_square(weighted) * np.sqrt(len(other)) / (spreads[place] or 1)
                )
        return slopes

    def _judge(self, effects: FloatArray, errors: FloatArray) -> None:
        """Flag slopes, given per standard deviation, that say nothing about the model."""
        largest = np.abs(effects).max(axis=1)
        if not largest.any():
            self._concerns.append(
                Concern(
                    "plateau",
                    "Every derivative is 0 at this point, so the importance factors are undefined.",
                    "Move the point, raise gradient_step, or use SobolIndices.",
                )
            )
        elif np.any((errors.max(axis=1) > _MAX_DISAGREEMENT * largest) & (largest > 0)):
            self._concerns.append(
                Concern(
                    "rough_output",
                    "The slopes on the two sides of the point disagree: the model has a kink, a turning "
                    "point, noise or too few digits here.",
                    "Change gradient_step, move the point, or use SobolIndices.",
                )
            )


def _centre(variable: Variable) -> float:
    if variable.labels and variable.steps:
        return float(variable.steps.values[variable.steps.masses.argmax()])
    return (
        variable.mean
        if np.isfinite(variable.mean) and not variable.discrete
        else float(variable.frozen.ppf(0.5))
    )


def _spread(variable: Variable) -> float:
    if np.isfinite(variable.std):
        return variable.std
    return float(variable.frozen.ppf(0.75) - variable.frozen.ppf(0.25)) / _QUARTILE_RANGE


def _step_unit(variable: Variable, x: float, spread: float) -> float:
    """Return the standard deviation or, where an input that spans decades crowds, its scale there."""
    if not variable.spans_decades:
        return spread
    return min(spread, float(np.exp(-variable.logpdf(np.array([x]))[0])) or spread)


def _sides(variable: Variable, x: float, step: float) -> tuple[float, float]:
    """Return two values next to x that the input can take: one on each side, unless x is on a bound."""
    if variable.discrete:
        mass, upto = float(np.exp(variable.logpdf(np.array(x)))), float(variable.frozen.cdf(x))
        below, above = variable.frozen.ppf(np.clip([upto - mass - 1e-12, upto + 1e-12], 1e-300, 1))
        return (below if below < x else above), (above if x < above < np.inf else below)
    low, high = variable.frozen.support()
    return (x - step if x - step >= low else x + 2 * step), (x + step if x + step <= high else x - 2 * step)


def _correlation(inputs: Inputs) -> FloatArray:
    """Return the Pearson correlations of the inputs that are not constant."""
    columns, blocks = inputs.random_columns, inputs.dependent_blocks
    if isinstance(inputs.copula, GaussianCopula) and all(
        inputs.variables[column].normal for column in columns
    ):
        return inputs.copula.correlation
    correlation = np.eye(len(columns))
    if blocks:
        X = inputs.sample(_CORRELATION_POINTS, "sobol", random_state=0)[:, columns]
        for block in blocks:
            correlation[np.ix_(block, block)] = np.corrcoef(X[:, block].T)
    return correlation


def _importance(slopes: Indices, covariance: FloatArray) -> Indices:
    """Share out the linearised variance, and bound each share's error from those of the slopes."""
    pull = slopes.value @ covariance
    parts = slopes.value * pull
    errors = slopes.above * np.abs(pull) + (np.abs(slopes.value) + slopes.above) * (
        slopes.above @ np.abs(covariance)
    )
    variance = parts.sum(axis=1, keepdims=True)
    shares, others = parts / variance, errors.sum(axis=1, keepdims=True) - errors
    return Indices.symmetric(shares, (np.abs(1 - shares) * errors + np.abs(shares) * others) / variance)
