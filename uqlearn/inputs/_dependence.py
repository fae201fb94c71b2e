"""Measures of dependence, from data, from a copula or from `Inputs`."""

from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.checks import check_choice, check_fraction
from uqlearn._support.typing import FloatArray
from uqlearn.inputs._designs import normal_design
from uqlearn.inputs._inputs import Inputs
from uqlearn.inputs._table import Table, measurements, rank_scores
from uqlearn.inputs.copulas._copula import Copula
from uqlearn.inputs.copulas._correlation import hermite_series, mehler, pairwise
from uqlearn.inputs.copulas._gaussian_copula import GaussianCopula

# Sobol points for a measure that has no closed form; they give about three decimals.
_POINTS = 2**16
# At this level those points leave 65 in the tail.
_LOWEST_LEVEL = 1e-3


def correlation_matrix(source: Any, kind: str = "pearson") -> Any:
    """Return the correlation of each pair of inputs.

    Parameters
    ----------
    source : data frame, dict of columns, array, Inputs or Copula
        Data are taken pair by pair, over the rows that have both values. `Inputs` have no row for a constant.
    kind : {"pearson", "spearman", "kendall"}
        A copula alone has only the last two.

    Returns
    -------
    ndarray of shape (d, d), or a data frame for data with named columns

    Examples
    --------
    >>> from uqlearn import ClaytonCopula
    >>> correlation_matrix(ClaytonCopula(2), "kendall").tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    check_choice("kind", kind, ("pearson", "spearman", "kendall"))
    if not isinstance(source, Inputs | Copula):
        table = measurements(source)
        return _labelled(pairwise(table.values, kind), table)
    if isinstance(source, Copula) and kind == "pearson":
        raise ValueError("A Pearson correlation depends on the marginals: pass Inputs, or kind='spearman'.")
    copula = _copula(source)
    if isinstance(source, Inputs) and source.copula is not None:
        variables = source.random_variables
        if kind == "pearson" and isinstance(copula, GaussianCopula):
            series = [hermite_series(variable) for variable in variables]
            matrix = [
                [mehler(a * b, r) for b, r in zip(series, row, strict=True)]
                for a, row in zip(series, copula.correlation, strict=True)
            ]
            return np.where(np.eye(len(variables)), 1.0, matrix)
        if kind == "pearson" or any(variable.discrete for variable in variables):
            X = source.from_scores(_scores(copula))[:, source.random_columns]
            return _within_blocks(pairwise(X, kind), copula, 0)
    exact = copula._exact("spearman" if kind == "pearson" else kind)
    return _within_blocks(pairwise(_scores(copula), kind), copula, 0) if exact is None else exact


def tail_dependence(source: Any, *, level: float | None = None) -> tuple[Any, Any]:
    """Return how likely each input is to be in its lower, and its upper, tail when another one is.

    Parameters
    ----------
    source : data frame, dict of columns, array, Inputs or Copula
    level : float, optional
        The probability of the tail. By default it is 1 / √n for data, and tends to 0 for a copula.
        Independent inputs score `level`, and a Gaussian copula far more, so compare the two at one level.

    Returns
    -------
    lower, upper : ndarray of shape (d, d), or data frames for data with named columns

    Examples
    --------
    >>> from uqlearn import ClaytonCopula
    >>> lower, upper = tail_dependence(ClaytonCopula(1))
    >>> float(lower[0, 1]), float(upper[0, 1])
    (0.5, 0.0)
    """
    level = None if level is None else check_fraction("level", level)
    if not isinstance(source, Inputs | Copula):
        table = measurements(source)
        Z, level = rank_scores(table.values), level or len(table.values) ** -0.5
        return _labelled(_together(Z, level), table), _labelled(_together(-Z, level), table)
    copula = _copula(source)
    if level is None:
        lower, upper = copula._exact("lower"), copula._exact("upper")
        if lower is None:
            raise ValueError("This copula's limit has no closed form. Give a level, such as level=0.01.")
        return lower, upper
    if level < _LOWEST_LEVEL:
        raise ValueError(f"level must be at least {_LOWEST_LEVEL:g}, or None for the limit; got {level:g}.")
    Z = _scores(copula)
    return _within_blocks(_together(Z, level), copula, level), _within_blocks(
        _together(-Z, level), copula, level
    )


def _copula(source: Inputs | Copula) -> Copula:
    if isinstance(source, Copula):
        return source
    return source.copula or GaussianCopula(np.eye(source.standard_dim))


def _scores(copula: Copula) -> FloatArray:
    return copula.from_standard(normal_design("sobol", _POINTS, copula.dim or 2, np.random.default_rng(0)))


def _within_blocks(matrix: FloatArray, copula: Copula, independent: float) -> FloatArray:
    """Replace the sampling noise between independent blocks by the exact value."""
    exact = np.full(matrix.shape, float(independent))
    for block in copula._independent_blocks(len(matrix)):
        exact[np.ix_(block, block)] = matrix[np.ix_(block, block)]
    return exact


def _together(Z: FloatArray, level: float) -> FloatArray:
    in_tail = (special.ndtri(level) >= Z).astype(float)
    beside_a_value = in_tail.T @ np.isfinite(Z)
    with np.errstate(invalid="ignore"):
        return np.asarray(2 * in_tail.T @ in_tail / (beside_a_value + beside_a_value.T))


def _labelled(matrix: FloatArray, table: Table) -> Any:
    import pandas as pd

    return pd.DataFrame(matrix, table.names, table.names) if table.named else matrix
