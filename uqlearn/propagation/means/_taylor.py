"""Moments of a Taylor polynomial of the model, with a spot check of how well it fits."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn._support.checks import check_choice, check_count, check_positive
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import (
    Estimate,
    as_shown,
    longer_step,
    resolution,
    second_differences,
    unround,
)
from uqlearn.inputs import Inputs, Variable, normal_design
from uqlearn.propagation._base import MomentsEstimator, require_budget
from uqlearn.sampling import largest_batch, weighted_covariance

# Steps by order, in standard deviations: longer ones suffer from curvature, shorter ones from noise.
_DEFAULT_STEP = {1: 1e-5, 2: 1e-2}
# The polynomial's error, as a share of the output's standard deviation, above which a result is flagged.
_MAX_MISFIT = 0.1
# Fewer spot checks than this say too little of the error.
_MIN_CHECKS = 4
# Points, free of model calls, that give the polynomial's moments under a copula.
_COPULA_POINTS = 2**14


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """m polynomials in d standardised inputs."""

    constant: FloatArray
    gradient: FloatArray
    hessian: FloatArray | None = None

    def __call__(self, Z: FloatArray) -> FloatArray:
        values = self.constant + Z @ self.gradient.T
        if self.hessian is not None:
            values += np.column_stack([((Z @ matrix) * Z).sum(axis=1) for matrix in self.hessian]) / 2
        return np.asarray(values)


@parameters(kw_only=True, without=["target_relative_error", "confidence", "random_state"])
class TaylorMoments(MomentsEstimator):
    """Approximate the moments by those of a Taylor polynomial about the inputs' means.

    It is the cheapest method, and right only where the model is nearly linear or quadratic over the range of
    its inputs. It has no confidence interval. A few more runs test the polynomial: their root-mean-square
    misfit, which bounds the error of both the mean and the standard deviation, is
    ``diagnostics["error_estimate"]``.

    Parameters
    ----------
    order : {1, 2}
        With d inputs, they take d + 1 and d² + d + 1 calls; with `Model(gradient=...)`, one.
    n_checks : int
        The runs that test the polynomial. With fewer than 4, the result is flagged as unchecked.
    gradient_step : float, optional
        The finite difference, in standard deviations: 1e-5 at order 1, 0.01 at order 2. It grows if the
        output proves rounded. Raise it for a noisy model.
    budget : int, optional
        The most model calls to spend, 8000 by default.
    batch_size : int, optional
        The most points sent to the model at once.

    Attributes
    ----------
    gradient_ : ndarray of shape (d,) or (m, d)
        The derivatives in physical units; 0 for a constant input.
    history_ : list of dict
        One row, with `n_calls` and `value`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0] ** 2, uq.Inputs.standard_normal(1))
    >>> result = TaylorMoments(order=2).fit(problem).estimate()
    >>> round(result.mean, 6), round(result.variance, 6)
    (1.0, 2.0)

    References
    ----------
    Garnier, Modélisation et simulation d'événements rares.
    """

    order: int = 1
    n_checks: int = 12
    gradient_step: float | None = None

    _refinable = False

    def _check_params(self) -> None:
        check_choice("order", self.order, (1, 2))
        check_count("n_checks", self.n_checks, minimum=0)
        step = _DEFAULT_STEP[self.order] if self.gradient_step is None else self.gradient_step
        self._step = check_positive("gradient_step", step)
        inputs, dim = self.problem_.inputs, self._evaluator.dim
        self._laws = inputs.random_variables
        for variable in self._laws:
            _check_variable(variable, self.order)
        self._centre = np.array([variable.mean for variable in inputs.variables])
        self._stds = np.array([variable.std for variable in self._laws])
        self._cost = 1 + self._evaluator.gradient_cost * (1 if self.order == 1 else dim + 1)
        require_budget(
            self._evaluator, self._cost, f"order {self.order} in {dim} inputs", "Raise it, or use Moments."
        )

    def _learn(self) -> None:
        inputs = self.problem_.inputs
        by_differences = self.problem_.model.gradient is None
        self._polynomial = self._from_differences(self._step) if by_differences else self._from_gradients()
        gradient = np.zeros((len(self._polynomial.constant), inputs.dim))
        gradient[:, inputs.random_columns] = (
            self._polynomial.gradient / self._stds * np.reshape(self._unit, (-1, 1))
        )
        self.gradient_ = gradient[0] if len(gradient) == 1 else gradient

    def _physical(self, Z: FloatArray) -> FloatArray:
        X = np.tile(self._centre, (len(Z), 1))
        X[:, self.problem_.inputs.random_columns] += Z * self._stds
        return X

    def _standardised(self, X: FloatArray) -> FloatArray:
        return np.asarray((X - self._centre)[:, self.problem_.inputs.random_columns] / self._stds)

    def _from_differences(self, step: float) -> _Polynomial:
        dim = self._evaluator.dim
        # Stepping by what rounding leaves of the step keeps the digits of an input with a large mean.
        axes = self._standardised(self._physical(unround(step) * np.eye(dim)))
        steps = np.diag(axes)
        Z = np.vstack([np.zeros(dim), axes] if self.order == 1 else [np.zeros(dim), axes, -axes])
        outputs = self._outputs_at(self._physical(Z))
        centre, rises = outputs[0], (outputs[1:] - outputs[0]).T
        slope = np.abs(rises).max(axis=1) / step
        longer = longer_step(
            step,
            resolution(outputs * self._unit) / self._unit * ((slope > 0) | (not slope.any())),
            slope,
            self.order,
        )
        if longer and self._evaluator.remaining >= self._cost + self.n_checks:
            return self._from_differences(longer)
        if self.order == 1:
            return _Polynomial(centre, rises / steps)
        forward, backward = np.hsplit(rises, 2)

        def rise(Z: FloatArray) -> FloatArray:
            return np.asarray(self._outputs_at(self._physical(Z)) - centre)

        hessian = second_differences(rise, axes, forward + backward, largest_batch(dim) // 2)
        return _Polynomial(centre, (forward - backward) / (2 * steps), hessian / np.outer(steps, steps))

    def _from_gradients(self) -> _Polynomial:
        inputs, dim = self.problem_.inputs, self._evaluator.dim
        axes = self._step * np.eye(dim)
        X = self._physical(np.zeros((1, dim)) if self.order == 1 else np.vstack([np.zeros(dim), axes, -axes]))
        slopes = self._evaluator.gradients(X)
        slopes = slopes[:, :, inputs.random_columns] * self._stds
        if not np.isfinite(slopes).all():
            raise ValueError(f"The model's gradient is not finite near the inputs' means, {self._centre}.")
        centre = self._outputs_at(X[:1])[0]
        slopes = slopes / np.reshape(self._unit, (-1, 1))
        if self.order == 1:
            return _Polynomial(centre, slopes[0])
        hessian = (slopes[1 : dim + 1] - slopes[dim + 1 :]).transpose(1, 0, 2) / (2 * self._step)
        return _Polynomial(centre, slopes[0], (hessian + hessian.transpose(0, 2, 1)) / 2)

    def _estimate(self) -> Estimate:
        inputs = self.problem_.inputs
        if inputs.copula is None:
            mean, parts = _independent_moments(self._polynomial, self._laws)
        else:
            mean, parts = _dependent_moments(self._polynomial, inputs)
        variance = (parts**2).sum(axis=0)
        misfit, warnings = self._spot_check(mean, np.sqrt(variance))
        self._record(as_shown(mean))
        return self._without_interval(
            mean,
            variance,
            covariance=weighted_covariance(parts, 1.0),
            warnings=warnings,
            diagnostics={"error_estimate": as_shown(misfit), "order": self.order},
        )

    def _spot_check(self, mean: FloatArray, std: FloatArray) -> tuple[FloatArray, list[str]]:
        count = min(int(self.n_checks), self._evaluator.remaining)
        if count < _MIN_CHECKS:
            return np.full(len(mean), np.nan), [
                Concern(
                    "too_few_runs",
                    "The Taylor polynomial is unchecked, so its error is unknown.",
                    f"Leave {_MIN_CHECKS} or more calls for that, in both budget and n_checks.",
                )
            ]
        # A fixed design keeps the method deterministic.
        X = self.problem_.inputs.sample(count, design="lhs", random_state=0)
        residuals = self._outputs_at(X) - self._polynomial(self._standardised(X))
        misfit = np.sqrt(np.mean(residuals**2, axis=0))
        if not std.any() and not misfit.any():
            return misfit, [
                Concern(
                    "constant_output",
                    "Every run gave the same output, so they may miss where it varies.",
                    "Use Moments.",
                )
            ]
        poor = misfit > _MAX_MISFIT * std + 1e-9 * np.abs(mean)
        if not poor.any():
            return misfit, []
        return misfit, [
            Concern(
                "poor_fit",
                f"The Taylor polynomial misses {OUTPUT} by {misfit[poor][0]:.2g}, against a standard "
                f"deviation of {std[poor][0]:.2g}.",
                f"Use {'order=2, ' * (self.order == 1)}Quadrature or Moments; if the model is noisy, raise "
                "gradient_step.",
                about=poor,
            )
        ]


def _check_variable(variable: Variable, order: int) -> None:
    if variable.discrete:
        raise ValueError(
            f"Input {variable.name!r} is discrete, so there is no derivative in it. Use Quadrature or "
            "Moments."
        )
    if not np.isfinite(
        [variable.mean, variable.std, *(_skewness_and_kurtosis(variable) if order == 2 else ())]
    ).all():
        raise ValueError(
            f"Input {variable.name!r} has too heavy a tail: order {order} needs its first {2 * order} "
            "moments. Truncate it, or use Moments."
        )


def _skewness_and_kurtosis(variable: Variable) -> tuple[float, float]:
    if variable.normal:
        return 0.0, 3.0
    if hasattr(variable.frozen, "stats"):
        skewness, excess = variable.frozen.stats("sk")
        return float(skewness), float(excess) + 3
    scores = np.linspace(-6, 6, 1201)
    z, weights = (variable.from_score(scores) - variable.mean) / variable.std, np.exp(-(scores**2) / 2)
    return float(np.average(z**3, weights=weights)), float(np.average(z**4, weights=weights))


def _independent_moments(polynomial: _Polynomial, variables: list[Variable]) -> tuple[FloatArray, FloatArray]:
    """Return the mean, and the (k, m) coefficients of uncorrelated terms of unit variance."""
    if polynomial.hessian is None:
        return polynomial.constant, polynomial.gradient.T
    skewness, kurtosis = np.array([_skewness_and_kurtosis(variable) for variable in variables]).T
    squares = np.diagonal(polynomial.hessian, axis1=1, axis2=2) / 2
    i, j = np.triu_indices(len(variables), 1)
    # z² is skewness·z plus a part that is uncorrelated with z.
    linear, curved = polynomial.gradient + skewness * squares, np.sqrt(kurtosis - 1 - skewness**2) * squares
    return polynomial.constant + squares.sum(axis=1), np.hstack(
        [linear, curved, polynomial.hessian[:, i, j]]
    ).T


def _dependent_moments(polynomial: _Polynomial, inputs: Inputs) -> tuple[FloatArray, FloatArray]:
    """Return the mean, and (k, m) deviations whose squares sum to the variance."""
    U = normal_design("sobol", _COPULA_POINTS, inputs.standard_dim, np.random.default_rng(0))
    # Matching the first two moments makes the covariance of jointly normal inputs exact.
    U -= U.mean(axis=0)
    U = linalg.solve_triangular(np.linalg.cholesky(U.T @ U / len(U)), U.T, lower=True).T
    X = inputs.from_standard(U)[:, inputs.random_columns]
    values = polynomial((X - X.mean(axis=0)) / X.std(axis=0))
    mean = values.mean(axis=0)
    return mean, (values - mean) / np.sqrt(len(values))
