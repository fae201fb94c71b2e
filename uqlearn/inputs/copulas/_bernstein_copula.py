"""The empirical Bernstein copula."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse, special
from scipy.optimize import elementwise

from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs._table import measurements, rank_scores
from uqlearn.inputs.copulas._copula import Copula, complete_scores, given_first
from uqlearn.inputs.marginals._scores import MAX_SCORE

# The degrees tried when none is given; the cost of a transform grows in step with the degree.
_DEGREES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_FOLDS = 5
# Held-out rows per fold; more would choose the degree no better.
_MAX_HELD_OUT = 200
# Entries of the points-by-cells matrix that are held at once.
_CHUNK = 2**20


class BernsteinCopula(Copula):
    """The dependence of a sample, smoothed, with no assumption about its shape.

    It follows any pattern in the body of the data, but weakens it a little and has no tail dependence.

    Parameters
    ----------
    data : data frame, dict of columns or array
        Only the ranks of its complete rows are used. `BernsteinCopula.fit(data)` means the same.
    degree : int, optional
        The number of cells along each axis: more follow the data closer. By default it is cross-validated.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=500)
    >>> copula = BernsteinCopula(np.column_stack([x, x**2]))
    >>> bool(copula.from_standard(np.array([[-2.0, 0.0]]))[0, 1] > 1)
    True

    References
    ----------
    Sancetta and Satchell (2004), The Bernstein copula and its applications to modeling and approximations
    of multivariate distributions.
    """

    can_condition = True

    def __init__(self, data: Any, *, degree: int | None = None) -> None:
        table = measurements(data)
        self._labels = [table.names[column] for column in table.varying] if table.named else []
        Z = complete_scores(table.values[:, table.varying])
        self.dim = Z.shape[1]
        self.degree = cross_validate(Z)[0] if degree is None else check_count("degree", degree)
        if self.degree > len(Z):
            raise ValueError(f"degree={degree} must not exceed the {len(Z)} complete rows of data.")
        self._mixture = _BetaMixture(Z, self.degree)

    def __repr__(self) -> str:
        return f"BernsteinCopula(<{self.dim} columns>, degree={self.degree})"

    @classmethod
    def _fit(cls, X: FloatArray, *, degree: int | None = None) -> Self:
        return cls(X, degree=degree)

    def to_standard(self, Z: FloatArray) -> FloatArray:
        U = Z.astype(float)
        for rows in self._mixture.chunks(len(Z)):
            for column, weights in self._mixture.conditionals(Z[rows], range(Z.shape[1]), 1):
                U[rows, column] = _mixture_score(weights, Z[rows, column])
        return U

    def from_standard(self, U: FloatArray) -> FloatArray:
        return self.sample_given([], U, U)

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        drawn = (Z if len(given) else U).astype(float)
        order = given_first(given, Z.shape[1])
        for rows in self._mixture.chunks(len(Z)):
            for column, weights in self._mixture.conditionals(drawn[rows], order, max(len(given), 1)):
                drawn[rows, column] = _mixture_quantile(weights, U[rows, column])
        return drawn

    def logpdf(self, Z: FloatArray) -> FloatArray:
        return self._mixture.logpdf(Z)

    def _cdf(self, Z: FloatArray) -> FloatArray:
        slices, mixture = np.arange(self.degree), self._mixture
        tables = special.betainc(slices + 1, self.degree - slices, special.ndtr(Z)[:, :, np.newaxis])
        weights, columns = np.exp(mixture.log_weights), np.arange(Z.shape[1])
        return np.array([weights @ table[columns, mixture.cells].prod(axis=1) for table in tables])

    def _exact(self, measure: str) -> FloatArray | None:
        return np.eye(self._mixture.cells.shape[1]) if measure in ("lower", "upper") else None


class _BetaMixture:
    """A product of beta densities for each occupied cell of a grid on the ranks."""

    def __init__(self, Z: FloatArray, degree: int) -> None:
        # The margins are uniform only if every slice of the grid holds the same number of rows.
        per_slice = len(Z) // degree
        kept = Z[np.linspace(0, len(Z) - 1, per_slice * degree).round().astype(int)]
        # Ties are broken at random: in row order they would be broken alike in every column.
        tie_breaks = np.random.default_rng(0).random(kept.shape)
        ranks = np.lexsort((tie_breaks, kept), axis=0).argsort(axis=0)
        cells, counts = np.unique(ranks // per_slice, axis=0, return_counts=True)
        self.cells: IntArray = cells
        self.degree, self.log_weights = degree, np.log(counts / len(kept))

    def chunks(self, n: int) -> Iterator[slice]:
        size = max(1, _CHUNK // len(self.cells))
        return (slice(start, start + size) for start in range(0, n, size))

    def _log_kernels(self, Z: FloatArray, column: int) -> FloatArray:
        by_slice = np.log(self.degree) + _log_binomial(self.degree - 1, Z[:, column])
        return np.asarray(by_slice[:, self.cells[:, column]])

    def conditionals(
        self, Z: FloatArray, order: Sequence[int], known: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield each column after the known ones, with the weights of its slices given those before it.

        A column of Z is read only after it has been yielded, so the caller may fill it in.
        """
        log_weights = self.log_weights
        for position, column in enumerate(order[1:], start=1):
            log_weights = log_weights + self._log_kernels(Z, order[position - 1])
            if position >= known:
                slices = sparse.eye_array(self.degree, format="csr")[self.cells[:, column]]
                yield column, special.softmax(log_weights, axis=1) @ slices

    def logpdf(self, Z: FloatArray) -> FloatArray:
        density = np.empty(len(Z))
        for rows in self.chunks(len(Z)):
            kernels = sum(self._log_kernels(Z[rows], column) for column in range(Z.shape[1]))
            density[rows] = np.logaddexp.reduce(self.log_weights + kernels, axis=1)
        return density


def _log_binomial(trials: int, z: FloatArray) -> FloatArray:
    """Return the log probabilities of 0, 1, ... successes, each of probability Φ(z)."""
    k = np.arange(trials + 1)
    ways = -np.log(trials + 1) - special.betaln(k + 1, trials - k + 1)
    z = np.clip(z, -MAX_SCORE, MAX_SCORE)
    return np.asarray(ways + np.outer(special.log_ndtr(z), k) + np.outer(special.log_ndtr(-z), trials - k))


def _tail_weights(weights: FloatArray, upper: Any) -> FloatArray:
    return np.cumsum(np.where(upper[:, np.newaxis], weights[:, ::-1], weights), axis=1)


def _lower_score(cumulated: FloatArray, z: FloatArray) -> FloatArray:
    below = np.einsum("nk,nk->n", cumulated, np.exp(_log_binomial(cumulated.shape[1], z)[:, 1:]))
    return np.asarray(np.maximum(special.ndtri(np.minimum(below, 1 - 1e-15)), -MAX_SCORE - 1))


def _mixture_score(weights: FloatArray, z: FloatArray) -> FloatArray:
    lower, upper = _lower_score(weights.cumsum(axis=1), z), _lower_score(weights[:, ::-1].cumsum(axis=1), -z)
    return np.where(lower < upper, lower, -upper)


def _mixture_quantile(weights: FloatArray, u: FloatArray) -> FloatArray:
    """Invert `_mixture_score`, mirroring the upper half so that every root lies in a lower tail."""
    cumulated, target = _tail_weights(weights, u > 0), -np.minimum(np.abs(u), MAX_SCORE)
    # The mixture's lower tail lies between Φ(z)**degree and degree·Φ(z).
    degree, log_tail = weights.shape[1], special.log_ndtr(target)
    bracket = special.ndtri_exp(log_tail - np.log(degree)) - 0.01, special.ndtri_exp(log_tail / degree) + 0.01
    root = elementwise.find_root(
        lambda z, row: _lower_score(cumulated[row], z) - target[row],
        bracket,
        args=(np.arange(len(u)),),
        tolerances={"fatol": 1e-12, "xatol": 1e-13},
    )
    z = np.where(root.success, root.x, bracket[0])
    return np.asarray(np.where(u > 0, -z, z))


def cross_validate(Z: FloatArray) -> tuple[int, float]:
    """Return the degree with the best held-out log density, and that density's mean."""
    fold = np.random.default_rng(0).permutation(len(Z)) % _FOLDS
    splits = [(rank_scores(Z[fold != k]), Z[fold == k][:_MAX_HELD_OUT]) for k in range(_FOLDS)]
    means: dict[int, float] = {}
    for degree in (degree for degree in _DEGREES if degree <= len(splits[0][0])):
        means[degree] = float(
            np.mean([_BetaMixture(rest, degree).logpdf(out).mean() for rest, out in splits])
        )
    best = max(means, key=means.__getitem__)
    return best, means[best]
