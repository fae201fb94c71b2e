"""The Student copula."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import linalg, optimize, special, stats

from uqlearn._support.checks import check_choice, check_positive
from uqlearn._support.typing import FloatArray
from uqlearn.inputs.copulas._copula import Copula, complete_scores, given_first
from uqlearn.inputs.copulas._correlation import (
    check_correlation,
    cholesky_factor,
    frame_labels,
    pairwise,
    positive_definite,
)
from uqlearn.inputs.marginals._scores import MAX_SCORE

# The degrees of freedom that a fit searches; beyond the upper end the copula is as good as Gaussian.
_FITTED_DF = (1.5, 100.0)
# Student quantiles are capped here so that their products stay finite.
_LARGEST = 1e100


class StudentCopula(Copula):
    """Dependence given by a correlation matrix, under which extremes come together in both tails.

    Parameters
    ----------
    correlation : array-like of shape (d, d), data frame or float
        As for `GaussianCopula`. A zero does not make two inputs independent; `BlockCopula` does.
    df : float
        The degrees of freedom: the fewer, the stronger the tail dependence.
    kind : {"shape", "kendall"}
        What the matrix holds: the shape matrix of the multivariate Student distribution, or Kendall's tau.

    Examples
    --------
    >>> from uqlearn import tail_dependence
    >>> lower, upper = tail_dependence(StudentCopula(0.5, df=4))
    >>> round(float(upper[0, 1]), 3)
    0.253

    References
    ----------
    Demarta and McNeil (2005), The t copula and related copulas.
    """

    can_condition = True

    def __init__(self, correlation: Any, df: float, *, kind: str = "shape") -> None:
        self._labels = frame_labels(correlation)
        matrix = check_correlation(correlation, self._labels)
        by_rank = check_choice("kind", kind, ("shape", "kendall")) == "kendall"
        self.correlation = np.sin(np.pi * matrix / 2) if by_rank else matrix
        self.df, self.dim = check_positive("df", df), len(matrix)
        self._factor = cholesky_factor(self.correlation, self._labels, matrix, kind)

    def __repr__(self) -> str:
        return f"StudentCopula({self.correlation.round(4).tolist()}, df={self.df:.4g})"

    @classmethod
    def _fit(cls, X: FloatArray) -> Self:
        Z = complete_scores(X)
        shape = positive_definite(np.sin(np.pi * pairwise(Z, "kendall") / 2))
        best = optimize.minimize_scalar(
            lambda log_df: -cls(shape, np.exp(log_df)).logpdf(Z).sum(),
            bounds=np.log(_FITTED_DF),
            options={"xatol": 0.01},
        )
        return cls(shape, np.exp(best.x))

    def to_standard(self, Z: FloatArray) -> FloatArray:
        residuals = _whiten(self._factor, _quantile(self.df, Z))
        df = self.df + np.arange(Z.shape[1])
        spread = np.sqrt((self.df + _sums_before(residuals**2)) / df)
        return _score(df, residuals / spread)

    def from_standard(self, U: FloatArray) -> FloatArray:
        return self.sample_given([], U, U)

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        order, known = given_first(given, Z.shape[1]), len(given)
        factor = np.linalg.cholesky(self.correlation[np.ix_(order, order)])
        residuals = np.empty(Z.shape)
        if known:
            residuals[:, :known] = _whiten(factor[:known, :known], _quantile(self.df, Z[:, order[:known]]))
        squares = self.df + (residuals[:, :known] ** 2).sum(axis=1)
        for k, column in enumerate(order[known:], start=known):
            step = _quantile(self.df + k, U[:, column]) * np.sqrt(squares / (self.df + k))
            residuals[:, k] = np.clip(step, -_LARGEST, _LARGEST)
            squares += residuals[:, k] ** 2
        drawn = Z.astype(float)
        drawn[:, order[known:]] = _score(self.df, residuals @ factor[known:].T)
        return drawn

    def logpdf(self, Z: FloatArray) -> FloatArray:
        # Ranks repeat in every column, and the quantile is the costly step of a fit.
        levels, index = np.unique(Z, return_inverse=True)
        T, dim = _quantile(self.df, levels)[index].reshape(Z.shape), Z.shape[1]
        constant = special.gammaln((self.df + dim) / 2) - special.gammaln(self.df / 2)
        constant -= dim / 2 * np.log(self.df * np.pi) + np.log(np.diag(self._factor)).sum()
        joint = constant - (self.df + dim) / 2 * np.log1p(
            (_whiten(self._factor, T) ** 2).sum(axis=1) / self.df
        )
        return np.asarray(joint - stats.t.logpdf(T, self.df).sum(axis=1))

    def _cdf(self, Z: FloatArray) -> FloatArray:
        law = stats.multivariate_t(shape=self.correlation, df=self.df)
        return np.reshape(law.cdf(_quantile(self.df, Z), maxpts=20_000, random_state=0), len(Z))

    def _exact(self, measure: str) -> FloatArray | None:
        shape = self.correlation
        if measure in ("lower", "upper"):
            return np.asarray(
                2 * special.stdtr(self.df + 1, -np.sqrt((self.df + 1) * (1 - shape) / (1 + shape)))
            )
        return 2 * np.arcsin(shape) / np.pi if measure == "kendall" else None


def _whiten(factor: FloatArray, T: FloatArray) -> FloatArray:
    return np.asarray(linalg.solve_triangular(factor, T.T, lower=True, check_finite=False).T)


def _sums_before(terms: FloatArray) -> FloatArray:
    return np.pad(np.cumsum(terms[:, :-1], axis=1), ((0, 0), (1, 0)))


def _quantile(df: float, z: FloatArray) -> FloatArray:
    size = np.abs(special.stdtrit(df, special.ndtr(-np.minimum(np.abs(z), MAX_SCORE))))
    return np.asarray(np.copysign(np.minimum(size, _LARGEST), z))


def _score(df: float | FloatArray, t: FloatArray) -> FloatArray:
    size = -special.ndtri(special.stdtr(df, -np.abs(t)))
    return np.asarray(np.copysign(np.minimum(size, MAX_SCORE), t))
