"""The Gaussian copula, and the Nataf model that matches Pearson correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize
from scipy.sparse import csgraph

from uqlearn._checks import check_choice
from uqlearn._typing import FloatArray
from uqlearn.inputs._copula import Copula
from uqlearn.inputs._law import Law

# Terms of the Hermite series of a marginal; smooth laws need about ten, steps need all of them.
_HERMITE_TERMS = 200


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
    >>> law = marginal("lognormal", mean=1, std=1)
    >>> inputs = Inputs([law, law], GaussianCopula(0.5, kind="pearson"))
    >>> round(float(inputs.copula.correlation[0, 1]), 4)
    0.585

    References
    ----------
    Liu and Der Kiureghian (1986), Multivariate distribution models with prescribed marginals and covariances.
    """

    can_condition = True

    def __init__(self, correlation: Any, kind: str = "normal") -> None:
        self.kind = check_choice("kind", kind, ("normal", "pearson", "spearman", "kendall"))
        self._labels = [str(label) for label in getattr(correlation, "columns", [])]
        self.correlation = check_correlation(correlation, self._labels)
        self._normal = self.correlation
        if kind == "spearman":
            self._normal = 2 * np.sin(np.pi * self.correlation / 6)
        elif kind == "kendall":
            self._normal = np.sin(np.pi * self.correlation / 2)
        self._factor = cholesky_factor(self._normal, self._labels)

    def __repr__(self) -> str:
        return f"GaussianCopula({self.correlation.round(4).tolist()}, kind={self.kind!r})"

    def bind(self, laws: Sequence[Law]) -> "GaussianCopula":
        """Return the copula of kind "normal" that gives these marginals the correlation asked for."""
        names = [law.name for law in laws]
        normal = align_correlation(self._normal, self._labels, names)
        if self.kind == "pearson":
            normal = _nataf(normal, laws)
            cholesky_factor(normal, names)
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

    def independent_blocks(self, dim: int) -> list[list[int]]:
        n_blocks, block = csgraph.connected_components(self._normal != 0)
        return [np.flatnonzero(block == index).tolist() for index in range(n_blocks)]

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        order = [*given, *(column for column in range(Z.shape[1]) if column not in given)]
        self._require_bound()
        factor = np.linalg.cholesky(self._normal[np.ix_(order, order)])
        k = len(given)
        known = np.linalg.solve(factor[:k, :k], Z[:, order[:k]].T).T
        redrawn = Z.copy()
        redrawn[:, order[k:]] = np.hstack([known, U[:, order[k:]]]) @ factor[k:].T
        return redrawn


def _label(labels: Sequence[str], index: Any) -> str:
    return repr(labels[index]) if labels else f"input {index + 1}"


def check_correlation(correlation: Any, labels: Sequence[str]) -> FloatArray:
    """Return a symmetric matrix with a unit diagonal, or say which entry is wrong."""
    matrix = np.array(correlation, dtype=float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(2), 1, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"correlation must be a square matrix, got shape {matrix.shape}.")
    faults = {
        "the diagonal must be 1, as this is not a covariance": np.diag(np.abs(np.diag(matrix) - 1) > 1e-8),
        "it must lie between -1 and 1": ~(np.abs(matrix) <= 1 + 1e-8),
        "the matrix must be symmetric": np.abs(matrix - matrix.T) > 1e-8,
    }
    for remedy, wrong in faults.items():
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            pair = f"{_label(labels, i)} with {_label(labels, j)}"
            raise ValueError(f"The correlation of {pair} is {matrix[i, j]:g}: {remedy}.")
    return np.asarray((matrix + matrix.T) / 2)


def cholesky_factor(matrix: FloatArray, labels: Sequence[str]) -> FloatArray:
    """Return the lower Cholesky factor, or name the first input that makes the matrix impossible."""
    factor, failed_order = linalg.lapack.dpotrf(matrix, lower=True)
    if failed_order:
        raise ValueError(
            f"The correlation matrix is not positive definite: the correlations of "
            f"{_label(labels, failed_order - 1)} with the inputs before it cannot all hold, or make it a "
            "function of them. Weaken them, or compute that input inside the model."
        )
    return np.asarray(factor)


def align_correlation(matrix: FloatArray, labels: Sequence[str], names: Sequence[str]) -> FloatArray:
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


def _hermite_series(law: Law) -> FloatArray:
    """Return the coefficients of the standardised input in the Hermite polynomials of its score."""
    if not 0 < law.std < np.inf:
        raise ValueError(f"Input {law.name!r} has no Pearson correlation: use kind='spearman'.")
    z, step = np.linspace(-8, 8, 16001, retstep=True)
    weighted = (law.from_score(z) - law.mean) / law.std * np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)
    series, previous, current = np.zeros(_HERMITE_TERMS), np.zeros_like(z), np.ones_like(z)
    for degree in range(1, _HERMITE_TERMS):
        previous, current = current, (z * current - np.sqrt(degree - 1) * previous) / np.sqrt(degree)
        series[degree] = weighted @ current
    return series


def _nataf(pearson: FloatArray, laws: Sequence[Law]) -> FloatArray:
    """Solve each pair's normal correlation r from Mehler's formula, pearson = Σ aₖ·bₖ·rᵏ."""
    pairs = np.argwhere(np.triu(pearson, 1))
    series = {index: _hermite_series(laws[index]) for index in np.unique(pairs)}
    normal, powers = pearson.copy(), np.arange(_HERMITE_TERMS)

    def gap(r: float, terms: FloatArray, target: float) -> float:
        return float(terms @ r**powers - target)

    for i, j in pairs:
        if laws[i].normal and laws[j].normal:
            continue
        terms = series[i] * series[j]
        low, high = gap(-1.0, terms, 0), gap(1.0, terms, 0)
        if not low < pearson[i, j] < high:
            raise ValueError(
                f"Inputs {laws[i].name!r} and {laws[j].name!r} cannot have a Pearson correlation of "
                f"{pearson[i, j]:g}: their marginals allow {low:.3f} to {high:.3f}. Choose a value in that "
                "range, or give a rank correlation with kind='spearman'."
            )
        normal[i, j] = normal[j, i] = optimize.brentq(gap, -1, 1, args=(terms, pearson[i, j]))
    return normal
