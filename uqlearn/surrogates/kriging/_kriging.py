"""Kriging: Gaussian-process regression with a polynomial trend."""

from typing import Any, Self, cast

import numpy as np
from sklearn.base import clone

from uqlearn._support.checks import as_generator, check_choice, check_count
from uqlearn._support.labels import Labels
from uqlearn._support.numerics import centre_and_scale, root_mean_square, spanning_decades
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.surrogates._base import MAX_MATRIX_SIZE, Surrogate, by_output
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.chaos._basis import Basis, Polynomials
from uqlearn.surrogates.chaos._least_squares import independent_rows
from uqlearn.surrogates.chaos._recodings import Logarithm
from uqlearn.surrogates.chaos._terms import Truncation
from uqlearn.surrogates.kriging._coordinates import Coordinates
from uqlearn.surrogates.kriging._kernels import KERNELS
from uqlearn.surrogates.kriging._kriged_output import KrigedOutput
from uqlearn.surrogates.kriging._own_trend import OwnTrend
from uqlearn.surrogates.kriging._tuning import Tuner

_TRENDS = ("constant", "linear", "quadratic")
# Lengths in the units of X are easier to read, so logarithms must cut the leave-one-out error to this share.
_LOG_GAIN = 0.5


def check_covariance(n_points: int, n_outputs: int, return_std: bool) -> None:
    """Refuse a request for `return_cov` that cannot be met."""
    if return_std:
        raise ValueError("Ask for return_std or return_cov, not both: the first is the second's diagonal.")
    if n_points**2 * n_outputs > MAX_MATRIX_SIZE / 2:
        raise ValueError(
            f"The covariance of the {n_points:,} points of X is too large to hold. Pass fewer, or use "
            "return_std."
        )


@parameters(kw_only=True)
class Kriging(Surrogate):
    """Gaussian-process regression that tunes itself, with a standard deviation for every prediction.

    The first choice for up to about twenty inputs, and for active learning. With many inputs, or a model
    that is nearly polynomial, `PolynomialChaos` needs fewer runs. Each output has a process of its own.

    Parameters
    ----------
    kernel : {"auto", "matern12", "matern32", "matern52", "squared_exponential"}
        "auto" chooses by likelihood, and keeps to Matérn 5/2 unless another is clearly better.
    trend : {"constant", "linear", "quadratic"}, callable or list of them
        Your own functions take the (n, d) array X, and return one column or several. A constant is added.
    noise : "auto", "fit", float or array of shape (n,), (m,) or (n, m)
        The variance of the noise in y. 0 interpolates; "auto" does so unless the data clearly call for
        noise. Fitted noise is part of the predicted standard deviation, and given noise is not.
    length_scale : float or array of shape (d,) or (m, d), optional
        The lengths to start from, in the units of X. By default several starts are tried.
    optimize : bool
        False keeps the lengths as they are given.
    max_points : int
        With more runs than this, the process is conditioned through this many inducing points.

    Attributes
    ----------
    kernel_ : str
    length_scale_ : ndarray of shape (d,)
        In the units of X. An input with no effect gets a very long one.
    logged_ : list of int
        The columns that span decades and fit clearly better as logarithms, in which their lengths then are.
        That is tried only when `length_scale` is not given.
    process_variance_, noise_ : float
        The variance of the process about its trend, and that of the fitted noise.
    nugget_ : float
        What the factorisation needed on the diagonal, as a share of the process's variance.
    loo_residuals_, loo_std_ : ndarray, shaped like y
        Each output less its prediction from the other runs, at the fitted lengths, and the standard
        deviation expected of that. With several outputs, the other attributes gain a first axis of m.

    References
    ----------
    Birmele (2022), Incertitudes, section 6.2.2.

    Examples
    --------
    >>> X = np.linspace(0, 6, 15)[:, None]
    >>> mean, std = Kriging().fit(X, np.sin(X[:, 0])).predict([[np.pi / 2]], return_std=True)
    >>> round(float(mean[0]), 3), bool(std[0] < 1e-3)
    (1.0, True)
    """

    kernel: str = "auto"
    trend: Any = "constant"
    noise: Any = "auto"
    length_scale: Any = None
    optimize: bool = True
    max_points: int = 2000

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the predictions and, if asked, their standard deviations or their covariance.

        The covariance has shape (n, n), or (n, n, m) for several outputs.
        """
        if not return_cov:
            return super().predict(X, return_std)
        points = np.asarray(self._check_points(X), dtype=float)
        check_covariance(len(points), self._n_outputs, return_std)
        covariance = np.stack([output.covariance(points) for output in self._outputs], axis=-1)
        return super().predict(X), self._shaped(covariance)

    def start_from(self, fitted: Self) -> Self:
        """Return an unfitted copy whose search begins at the kernel and the lengths of `fitted`."""
        goes_on = fitted.length_scale_.ndim == 1 and self.optimize and not fitted.logged_
        start = {"kernel": fitted.kernel_, "length_scale": fitted.length_scale_} if goes_on else {}
        return cast(Self, clone(self).set_params(**start))

    def sample_y(self, X: Any, n_samples: int = 1, random_state: RandomStateLike = 0) -> FloatArray:
        """Draw functions that agree with the runs, at X: shape (n, n_samples), or (n, m, n_samples)."""
        rng, count = as_generator(random_state), check_count("n_samples", n_samples)
        mean, covariance = self.predict(X, return_cov=True)
        draws = []
        for matrix in np.moveaxis(np.atleast_3d(covariance), -1, 0):
            variances, modes = np.linalg.eigh(matrix)
            draws.append(modes * np.sqrt(np.maximum(variances, 0)) @ rng.standard_normal((len(mean), count)))
        return np.asarray(mean[..., None] + (draws[0] if self._flat_output else np.stack(draws, axis=1)))

    def _fit(self, X: FloatArray, Y: FloatArray, weights: Weights) -> None:
        check_choice("kernel", self.kernel, ("auto", *KERNELS))
        check_choice("optimize", self.optimize, (True, False))
        max_points = check_count("max_points", self.max_points, minimum=2)
        if min(len(X), 2 * max_points) ** 2 > MAX_MATRIX_SIZE:
            raise ValueError(f"max_points={max_points} needs too much memory for {len(X):,} runs. Lower it.")
        noises, labels, fits = self._known_noise(weights), self._labels(), []
        logged = np.flatnonzero(spanning_decades(X)).tolist() if self.length_scale is None else []
        logarithms = {column: Logarithm(X[:, column].min()) for column in logged if column not in labels}
        for tried in [{}, logarithms][: 1 + bool(logarithms)]:
            where = Coordinates(tried, labels)
            each = zip(Y.T, self._tuners(where(X), Y.shape[1]), noises, strict=True)
            fits.append([self._fit_output(X, *arguments, where, weights.relative) for arguments in each])
        errors = np.array([[root_mean_square(output.loo_residuals) for output in fit] for fit in fits])
        self.logged_ = list(logarithms) if np.all(errors[-1] < _LOG_GAIN * errors[0]) else []
        self._outputs = outputs = fits[bool(self.logged_)]
        self.kernel_ = self._per_output([output.setting.kernel for output in outputs])
        self.length_scale_ = self._per_output([output.length_scale for output in outputs])
        self.process_variance_ = self._per_output([output.std * output.std for output in outputs])
        self.noise_ = self._per_output([output.std * output.std * output.fitted_noise for output in outputs])
        self.nugget_ = self._per_output([output.process.nugget for output in outputs])
        left_out = np.transpose([(output.loo_residuals, output.loo_std) for output in outputs])
        self.loo_residuals_, self.loo_std_ = self._shaped(weights.by_given_row(left_out)).swapaxes(0, 1)

    def _may_merge(self, n_runs: int) -> bool:
        return bool(np.shape(self.noise)[:1] != (n_runs,))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"logged_": [], **state} if "kernel_" in state else state)

    def _labels(self) -> dict[int, Labels]:
        """Return the labels of the categorical columns of X."""
        return {}

    def _fit_output(
        self,
        X: FloatArray,
        y: FloatArray,
        tuner: Tuner,
        noise: FloatArray | None,
        where: Coordinates,
        weights: FloatArray,
    ) -> KrigedOutput:
        if not isinstance(self.trend, str):
            own = OwnTrend(self.trend, X)
            self._check_terms(len(own), X)
            return KrigedOutput(X, y, own, tuner, noise, int(self.max_points), where, weights)
        degree = _TRENDS.index(check_choice("trend", self.trend, _TRENDS))
        basis = Basis.of_sample(X, degree)
        terms = Truncation(degree).terms(basis.max_degrees, len(X))
        if degree:
            self._check_terms(len(terms), X)
        trend = Polynomials(basis, [terms[row] for row in independent_rows(Polynomials(basis, terms)(X))])
        return KrigedOutput(X, y, trend, tuner, noise, int(self.max_points), where, weights)

    def _check_terms(self, count: int, X: FloatArray) -> None:
        if count >= len(X):
            raise ValueError(
                f"trend={self.trend!r} has {count} terms, but n_samples={len(X)}. Add runs, or use a simpler "
                "trend."
            )

    def _known_noise(self, weights: Weights) -> list[FloatArray | None]:
        shape = len(weights.place), self._n_outputs
        if isinstance(self.noise, str):
            check_choice("noise", self.noise, ("auto", "fit"))
            return [None] * shape[1]
        noise = np.asarray(self.noise, dtype=float)
        if noise.shape not in ((), shape[:1], shape[1:], shape):
            raise ValueError(
                f"noise has the shape {noise.shape}. Give one variance, or one for each of the {shape[0]} "
                "runs or for each output."
            )
        if not np.all(np.isfinite(noise) & (noise >= 0)):
            raise ValueError(f"noise must be 'auto', 'fit' or a variance of 0 or more; got {self.noise!r}.")
        noise = np.broadcast_to(noise[:, None] if noise.shape == shape[:1] else noise, shape)
        return [column / weights.counts if column.any() else None for column in noise[weights.rows].T]

    def _tuners(self, X: FloatArray, n_outputs: int) -> list[Tuner]:
        shape = n_outputs, X.shape[1]
        starts: Any = [None] * n_outputs
        if self.length_scale is not None:
            lengths = np.asarray(self.length_scale, dtype=float)
            if lengths.shape not in ((), shape[1:], shape) or not np.all(
                np.isfinite(lengths) & (lengths > 0)
            ):
                raise ValueError(
                    f"length_scale must be a positive number, or one for each of the {shape[1]} columns of "
                    f"X; got {self.length_scale!r}."
                )
            starts = np.broadcast_to(np.log(lengths / centre_and_scale(X)[1]), shape)
        noise = self.noise if isinstance(self.noise, str) else "none"
        return [Tuner(self.kernel, noise, start, bool(self.optimize)) for start in starts]

    def _row_width(self) -> int:
        return len(self._outputs[0].process.points) + int(self.n_features_in_)

    def _predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        return by_output([output.predict(X, return_std) for output in self._outputs])
