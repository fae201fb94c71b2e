"""Random fields from a covariance, as a few standard normal inputs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from uqlearn._support.checks import as_generator, as_real, check_choice, check_count
from uqlearn._support.numerics import row_blocks
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.inputs import Inputs, Variable
from uqlearn.surrogates._base import MAX_MATRIX_SIZE, spread_rows
from uqlearn.surrogates.kriging._kernels import KERNELS, correlation
from uqlearn.surrogates.reduction._spectrum import check_weights, count_components, oriented
from uqlearn.tables import check_points

Covariance: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]
# On a larger grid the modes are found at this many of its points and extended to the rest (Nyström).
_MAX_POINTS = 2000
# Eigenvalues below this share of the largest are round-off.
_RANK_TOLERANCE = 1e-13
# A thin factor has at most so many rows, and serves if what it misses is this share of the least eigenvalue
# kept, which bounds that one's error. The kernel is then checked on so many points.
_MOST_PIVOTS, _MISSED_SHARE, _CHECKED_POINTS = 300, 1e-3, 200


class RandomField:
    """A random field on a grid, as a function of a few standard normal inputs.

    Among `Inputs` it is one name, and a function that takes that name receives the (n, points) fields. To
    learn a field from observations instead, use `KarhunenLoeve`.

    Parameters
    ----------
    kernel : str, scikit-learn kernel or callable
        A name as in `Kriging`, or a function from (a, k) and (b, k) points to their (a, b) covariance. On a
        line, an elementwise function of two positions also serves.
    grid : array of shape (points,) or (points, k)
    n_components : int or float
        How many modes to keep, or the share of the variance that they must hold.
    length_scale : float or array of shape (k,)
        The grid is divided by it before the kernel sees it.
    mean, std : float or array of shape (points,)
        The field's mean, and a factor on the kernel's standard deviation.
    marginal : distribution, optional
        The distribution of the field at every point, in place of `mean` and `std`: a lognormal keeps it
        positive. The kernel then gives the correlation of its normal scores.
    weights : array of shape (points,), optional
        The length, area or volume that each point stands for. By default the trapezoid rule on a line, and
        equal shares of 1 otherwise.

    Attributes
    ----------
    inputs : Inputs
        One standard normal for each mode.
    n_components : int
    eigenvalues : ndarray of shape (n_components,)
    modes : ndarray of shape (n_components, points)
        Orthonormal under the weights.
    explained_variance : float
        The share of the variance that the modes hold.

    Examples
    --------
    >>> field = RandomField("squared_exponential", np.linspace(0, 1, 200), length_scale=0.3)
    >>> field.inputs.dim, field(field.inputs.sample(5, random_state=0)).shape
    (4, (5, 200))
    """

    def __init__(
        self,
        kernel: Any,
        grid: Any,
        *,
        n_components: float = 0.99,
        length_scale: Any = 1.0,
        mean: Any = 0.0,
        std: Any = 1.0,
        marginal: Any = None,
        weights: Any = None,
    ) -> None:
        self.grid = np.array(grid, dtype=float)
        if self.grid.ndim not in (1, 2) or not self.grid.size or not np.isfinite(self.grid).all():
            raise ValueError(
                f"grid must be finite, of shape (points,) or (points, k); got {self.grid.shape}."
            )
        points = self.grid.reshape(len(self.grid), -1)
        self.mean, std = (
            _per_item("mean", mean, len(points)),
            _per_item("std", std, len(points), positive=True),
        )
        if marginal is not None and (self.mean.any() or np.any(std != 1)):
            raise ValueError("marginal sets the field's mean and std. Give either it or them.")
        self._law = None if marginal is None else Variable("marginal", marginal)
        self._weights = _default_weights(points) if weights is None else check_weights(weights, len(points))
        points = points / _per_item("length_scale", length_scale, points.shape[1], positive=True)
        self.eigenvalues, self._scaled_modes, total = _decompose(
            _as_covariance(kernel, points), points, self._weights * std**2, n_components
        )
        self._scaled_modes *= std
        self.modes = self._scaled_modes / np.sqrt(self.eigenvalues)[:, None]
        self.n_components, self.explained_variance = len(self.modes), float(self.eigenvalues.sum() / total)
        self.inputs = Inputs.standard_normal(self.n_components)

    @property
    def entries(self) -> list[Any]:
        """The marginal of each mode, which is what `Inputs` holds of the field."""
        return list(self.inputs.marginals.values())

    def __repr__(self) -> str:
        return (
            f"RandomField({len(self.grid)} points, {self.n_components} modes holding "
            f"{self.explained_variance:.2%} of the variance)"
        )

    def __call__(self, U: Any) -> FloatArray:
        """Return the (n, points) fields of (n, n_components) standard normal points."""
        deviation = check_points("U", U, self.inputs.names) @ self._scaled_modes
        if self._law is None:
            return self.mean + deviation
        # Restoring the variance that truncation lost keeps the distribution at each point exact.
        return self._law.from_score(
            deviation / np.maximum(np.linalg.norm(self._scaled_modes, axis=0), 1e-300)
        )

    def sample(self, n: int, random_state: RandomStateLike = None) -> FloatArray:
        """Draw n fields, as an (n, points) array."""
        return self(as_generator(random_state).standard_normal((check_count("n", n), self.n_components)))


def _per_item(name: str, value: Any, count: int, *, positive: bool = False) -> FloatArray:
    array = as_real(name, value)
    if array.shape not in ((), (count,)) or not np.isfinite(array).all() or (positive and np.any(array <= 0)):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} must be a {kind} number, or {count} of them; got {value!r}.")
    return np.array(np.broadcast_to(array, count))


def _default_weights(points: FloatArray) -> FloatArray:
    line, place, repeats = np.unique(points[:, 0], return_inverse=True, return_counts=True)
    if points.shape[1] > 1 or len(line) < 2:
        return np.full(len(points), 1 / len(points))
    edges = np.concatenate([line[:1], (line[1:] + line[:-1]) / 2, line[-1:]])
    return np.asarray((np.diff(edges) / repeats)[place])


def _as_covariance(kernel: Any, points: FloatArray) -> Covariance:
    if not callable(kernel):
        name, centre = check_choice("kernel", kernel, KERNELS), points.mean(axis=0)
        return lambda A, B: correlation(name, A - centre, B - centre)
    forms: list[Covariance] = [lambda A, B: np.asarray(kernel(A, B), dtype=float)]
    if points.shape[1] == 1:
        forms.append(lambda A, B: np.asarray(kernel(A, B.T), dtype=float))
    cause = None
    for form in forms:
        try:
            if form(points[[0, 0, -1]], points[[0, -1]]).shape == (3, 2):
                return form
        except ValueError as error:
            cause = error
    raise ValueError("kernel must map points of shapes (a, k) and (b, k) to an (a, b) covariance.") from cause


def _decompose(
    covariance: Covariance, points: FloatArray, weights: FloatArray, n_components: Any
) -> tuple[FloatArray, FloatArray, float]:
    """Return the eigenvalues kept, their modes times their roots, and the sum of all eigenvalues."""
    if few := _few_modes(covariance, points, weights, n_components):
        return few
    anchors = points[spread_rows(len(points), _MAX_POINTS)]
    whitener = _inverse_root(covariance(anchors, anchors))
    gram, total = np.zeros((whitener.shape[1],) * 2), 0.0
    blocks = list(row_blocks(len(points), _MAX_POINTS))
    for rows in blocks:
        features = covariance(points[rows], anchors) @ whitener * np.sqrt(weights[rows, None])
        gram += features.T @ features
        total += float(covariance(points[rows], points[rows]).diagonal() @ weights[rows])
    eigenvalues, vectors = (np.flip(part, axis=-1) for part in linalg.eigh(gram))
    count = count_components(n_components, eigenvalues[eigenvalues > 0], total)
    if n_components < 1 and eigenvalues[:count].sum() < n_components * total * (1 - 1e-6):
        raise ValueError(
            f"n_components={n_components} cannot be reached: {count} modes hold only "
            f"{eigenvalues[:count].sum() / total:.1%} of so rough a field. Lower it, or coarsen the grid."
        )
    if count * len(points) > MAX_MATRIX_SIZE:
        raise ValueError(f"{count} modes on {len(points):,} points are too many to hold. Lower n_components.")
    extension = whitener @ vectors[:, :count]
    modes = np.vstack([covariance(points[rows], anchors) @ extension for rows in blocks]).T
    return eigenvalues[:count], oriented(modes), total


def _few_modes(
    covariance: Covariance, points: FloatArray, weights: FloatArray, n_components: Any
) -> tuple[FloatArray, FloatArray, float] | None:
    """Do the same from a pivoted Cholesky factor, if a thin one leaves next to nothing of the variance out.

    Each step takes the point whose variance is least explained (Harbrecht, Peters and Siebenmorgen 2014).
    """
    most = min(_MOST_PIVOTS, len(points) // 4, MAX_MATRIX_SIZE // len(points))
    if most < _MOST_PIVOTS // 4:
        return None
    _inverse_root(covariance(*[points[spread_rows(len(points), _CHECKED_POINTS)]] * 2))
    blocks = np.array_split(points, len(points) // 64)
    left = np.concatenate([covariance(block, block).diagonal() for block in blocks])
    total, factor = float(left @ weights), np.empty((most, len(points)))
    for rank in range(most):
        pivot = int(np.argmax(left * weights))
        column = covariance(points, points[[pivot]])[:, 0] - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / np.sqrt(left[pivot])
        left = np.maximum(left - factor[rank] ** 2, 0)
        if (missed := float(left @ weights)) <= _RANK_TOLERANCE * total:
            break
    factor = factor[: rank + 1]
    eigenvalues, vectors = (np.flip(part, axis=-1) for part in linalg.eigh((factor * weights) @ factor.T))
    try:
        count = count_components(n_components, eigenvalues[eigenvalues > 0], total)
    except ValueError:
        return None
    if missed > _MISSED_SHARE * eigenvalues[count - 1]:
        return None
    return eigenvalues[:count], oriented(vectors[:, :count].T @ factor), total


def _inverse_root(matrix: FloatArray) -> FloatArray:
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("kernel must give a finite, symmetric covariance on the grid.")
    eigenvalues, vectors = linalg.eigh(matrix, driver="evd")
    if eigenvalues[-1] <= 0 or eigenvalues[0] < -1e-6 * eigenvalues[-1]:
        raise ValueError(
            f"kernel is not a covariance: on the grid it has the eigenvalue {eigenvalues[0]:.3g}."
        )
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(eigenvalues[kept]))
