"""The Gaussian copula, and the Nataf model that matches Pearson correlations."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy import linalg, special, stats
from scipy.sparse import csgraph

from uqlearn._support.checks import check_choice
from uqlearn._support.typing import FloatArray
from uqlearn.inputs._table import rank_scores
from uqlearn.inputs.copulas._copula import Copula, given_first
from uqlearn.inputs.copulas._correlation import (
    check_correlation,
    cholesky_factor,
    frame_labels,
    invert_mehler,
    nataf,
    pairwise,
    positive_definite,
    step_series,
)
from uqlearn.inputs.marginals._variable import Variable

# Ties lower a correlation by under 1% until one value holds about this share of a column.
_TIED_SHARE = 0.1


class GaussianCopula(Copula):
    """Dependence given by a correlation matrix.

    Extremes are independent under this copula; where they tend to come together, choose one with tail
    dependence.

    Parameters
    ----------
    correlation : array-like of shape (d, d), data frame or float
        One row per input that is not constant. A data frame is matched by name; a number stands for the
        correlation of two inputs.
    kind : {"normal", "pearson", "spearman", "kendall"}
        What the matrix holds: the correlation of the normal scores, that of the physical values (the Nataf
        model, solved for the marginals at hand), or a rank correlation.

    Examples
    --------
    >>> from uqlearn import Inputs, marginal
    >>> distribution = marginal("lognormal", mean=1, std=1)
    >>> inputs = Inputs([distribution, distribution], GaussianCopula(0.5, kind="pearson"))
    >>> round(float(inputs.copula.correlation[0, 1]), 4)
    0.585

    References
    ----------
    Liu and Der Kiureghian (1986), Multivariate distribution models with prescribed marginals and covariances.
    """

    can_condition = True

    def __init__(self, correlation: Any, kind: str = "normal") -> None:
        self.kind = check_choice("kind", kind, ("normal", "pearson", "spearman", "kendall"))
        self._labels = frame_labels(correlation)
        self.correlation = check_correlation(correlation, self._labels)
        self._normal, self.dim = self.correlation, len(self.correlation)
        if kind == "spearman":
            self._normal = 2 * np.sin(np.pi * self.correlation / 6)
        elif kind == "kendall":
            self._normal = np.sin(np.pi * self.correlation / 2)
        self._factor = cholesky_factor(self._normal, self._labels, self.correlation, kind)

    def __repr__(self) -> str:
        return f"GaussianCopula({self.correlation.round(4).tolist()}, kind={self.kind!r})"

    @classmethod
    def _fit(cls, X: FloatArray) -> Self:
        Z = rank_scores(X)
        normal = np.nan_to_num(pairwise(Z, "pearson"))
        tied = [is_tied(z) for z in Z.T]
        if any(tied):
            series = [_rank_series(z) for z in Z.T]
            for i, j in combinations(range(len(tied)), 2):
                if tied[i] or tied[j]:
                    normal[i, j] = normal[j, i] = invert_mehler(series[i] * series[j], normal[i, j])
        return cls(positive_definite(normal))

    def _bind(self, variables: Sequence[Variable]) -> "GaussianCopula":
        """Return the copula of kind "normal" that gives these marginals the correlation asked for."""
        names = [variable.name for variable in variables]
        normal = _align_correlation(self._normal, self._labels, names)
        if self.kind == "pearson":
            normal = nataf(normal, variables)
            cholesky_factor(normal, names, self.correlation, self.kind)
        return GaussianCopula(normal)

    def _require_bound(self) -> None:
        if self.kind == "pearson":
            raise ValueError("A Pearson correlation depends on the marginals: use Inputs(...).copula.")

    def to_standard(self, Z: FloatArray) -> FloatArray:
        self._require_bound()
        return np.asarray(linalg.solve_triangular(self._factor, Z.T, lower=True, check_finite=False).T)

    def from_standard(self, U: FloatArray) -> FloatArray:
        self._require_bound()
        return U @ self._factor.T

    def logpdf(self, Z: FloatArray) -> FloatArray:
        U = self.to_standard(Z)
        return np.asarray((Z**2 - U**2).sum(axis=1) / 2 - np.log(np.diag(self._factor)).sum())

    def _cdf(self, Z: FloatArray) -> FloatArray:
        self._require_bound()
        return np.reshape(stats.multivariate_normal(cov=self._normal, seed=0).cdf(Z), len(Z))

    def _independent_blocks(self, dim: int) -> list[list[int]]:
        n_blocks, block = csgraph.connected_components(self._normal != 0)
        return [np.flatnonzero(block == index).tolist() for index in range(n_blocks)]

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        order = given_first(given, Z.shape[1])
        self._require_bound()
        factor = np.linalg.cholesky(self._normal[np.ix_(order, order)])
        k = len(given)
        known = np.linalg.solve(factor[:k, :k], Z[:, order[:k]].T).T
        redrawn = Z.astype(float)
        redrawn[:, order[k:]] = np.hstack([known, U[:, order[k:]]]) @ factor[k:].T
        return redrawn

    def _exact(self, measure: str) -> FloatArray:
        self._require_bound()
        identity = np.eye(len(self._normal))
        if measure in ("lower", "upper"):
            return identity
        angle = 2 * np.arcsin(self._normal) if measure == "kendall" else 6 * np.arcsin(self._normal / 2)
        return np.where(identity, 1.0, angle / np.pi)


def _align_correlation(matrix: FloatArray, labels: Sequence[str], names: Sequence[str]) -> FloatArray:
    """Return the matrix in the order of the inputs; those that a labelled matrix omits are independent."""
    if not labels:
        if len(matrix) != len(names):
            raise ValueError(
                f"The correlation matrix has {len(matrix)} rows, and needs one for each input that is not "
                f"constant: {list(names)}."
            )
        return matrix
    unknown = [label for label in labels if label not in names]
    if unknown:
        raise ValueError(f"The correlation matrix names {unknown}; the random inputs are {list(names)}.")
    aligned, positions = np.eye(len(names)), [names.index(label) for label in labels]
    aligned[np.ix_(positions, positions)] = matrix
    return aligned


def is_tied(x: FloatArray) -> bool:
    """Return whether so many values of a column are equal that its ranks hide part of its dependence."""
    counts = np.unique(x[np.isfinite(x)], return_counts=True)[1]
    return bool(counts.max() > max(_TIED_SHARE * counts.sum(), 3))


def _rank_series(z: FloatArray) -> FloatArray:
    """Return the Hermite series of a column's standardised rank scores, as a function of its hidden score."""
    z = z[np.isfinite(z)]
    levels, counts = np.unique(z, return_counts=True)
    return step_series(special.ndtri(np.cumsum(counts[:-1]) / len(z)), np.diff(levels) / z.std())
