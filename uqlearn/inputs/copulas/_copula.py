"""What every copula offers to `Inputs`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.checks import as_generator, as_real, warn_user
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs._designs import normal_design
from uqlearn.inputs._table import MIN_ROWS, complete_rows, measurements, rank_scores
from uqlearn.inputs.marginals._scores import MAX_SCORE
from uqlearn.inputs.marginals._variable import Variable
from uqlearn.tables import content_order, look_at

_COUNTED = 2**16


class Copula(ABC):
    """The dependence between the inputs that are not constant, in their order.

    A copula works on normal scores, Z = Φ⁻¹(F(X)) column by column, rather than on F(X): a probability
    next to 1 has no digits left to describe an upper tail. A subclass defines `to_standard`,
    `from_standard` and `logpdf`.

    Examples
    --------
    >>> from uqlearn import ClaytonCopula
    >>> copula = ClaytonCopula(2.0)
    >>> copula.to_standard(copula.from_standard(np.array([[-9.0, 9.0]]))).round(9).tolist()
    [[-9.0, 9.0]]
    """

    #: Whether `sample_given` works for every subset of the inputs.
    can_condition: bool = False
    #: The number of inputs that it joins, or None where any number will do.
    dim: int | None = None
    _labels: Sequence[str] = ()
    #: The inputs that it was last joined to, which it follows into other `Inputs`.
    _joined: Sequence[str] = ()

    @classmethod
    def fit(cls, data: Any, **options: Any) -> Self:
        """Fit to the ranks of a data frame, a dict of columns or an array.

        Constant columns are skipped. Named columns are later matched to the inputs by name. `options` are
        those that the class lists under Other Parameters.
        """
        table = measurements(data)
        columns = table.varying
        if len(columns) < 2:
            raise ValueError(f"A copula needs two columns that vary; data has {len(columns)}.")
        for concern in look_at(table.values, table.names, table.times):
            # A rank is not wild.
            if concern.cause != "wild_value":
                warn_user(concern, ReliabilityWarning)
        copula = cls._fit(table.values[content_order(table.values)][:, columns], **options)
        copula._labels = [table.names[column] for column in columns] if table.named else []
        return copula

    @classmethod
    def _fit(cls, X: FloatArray) -> Self:
        raise TypeError(f"{cls.__name__} has no fit of its own. Use Inputs.fit, which finds blocks too.")

    def _bind(self, variables: Sequence[Variable]) -> "Copula":
        """Check this copula against the marginals, and return the one that joins them."""
        if self.dim not in (None, len(variables)):
            raise ValueError(
                f"This {type(self).__name__} joins {self.dim} inputs, but {len(variables)} are not constant: "
                f"{[variable.name for variable in variables]}. To join only some of them, use BlockCopula."
            )
        bound = copy.copy(self)
        bound.dim, bound._labels, bound._joined = len(variables), (), ()
        return bound

    @abstractmethod
    def to_standard(self, Z: FloatArray) -> FloatArray:
        """Map dependent normal scores to independent ones: the Rosenblatt transform."""

    @abstractmethod
    def from_standard(self, U: FloatArray) -> FloatArray:
        """Map independent normal scores to dependent ones."""

    @abstractmethod
    def logpdf(self, Z: FloatArray) -> FloatArray:
        """Return the log of the copula's density at Φ(Z)."""

    def cdf(self, probabilities: Any) -> Any:
        """Return the chance that every input lies below its quantile at these (d,) or (n, d) probabilities.

        Unlike the other methods, it takes probabilities and not normal scores. Where a copula has no formula,
        as a vine has none, it counts 65,536 quasi-random points, and is right to about 0.001.
        """
        P = np.atleast_2d(as_real("probabilities", probabilities))
        if P.ndim != 2 or self.dim not in (None, P.shape[1]) or not np.all((P >= 0) & (P <= 1)):
            raise ValueError(
                f"probabilities must lie in [0, 1], with a column for each of the {self.dim or 'd'} inputs; "
                f"got shape {P.shape}, from {P.min():g} to {P.max():g}."
            )
        values = self._cdf(np.clip(special.ndtri(P), -MAX_SCORE, MAX_SCORE))
        values = np.clip(values, np.maximum(1 - np.sum(1 - P, axis=1), 0), P.min(axis=1))
        return values if np.ndim(probabilities) == 2 else float(values[0])

    def _cdf(self, Z: FloatArray) -> FloatArray:
        drawn = self.from_standard(normal_design("sobol", _COUNTED, Z.shape[1], as_generator(0)))
        return np.array([np.all(drawn <= z, axis=1).mean() for z in Z])

    def _independent_blocks(self, dim: int) -> list[list[int]]:
        """Return groups of columns that are independent of one another."""
        return [list(range(dim))]

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        """Redraw the columns of Z that are not in `given`, conditionally on those that are.

        Z and the independent normals U are both (n, d). The columns `given` of U are not used.
        """
        raise ValueError(f"{type(self).__name__} cannot be sampled given any subset of its inputs.")

    def _exact(self, measure: str) -> FloatArray | None:
        """Return the "kendall" or "spearman" matrix, or the "lower" or "upper" tail dependence, if known."""
        return None


def complete_scores(X: FloatArray) -> FloatArray:
    """Return the normal scores of the ranks, among the rows that have no missing value."""
    rows = complete_rows(X)
    if len(rows) < MIN_ROWS or not np.ptp(rows, axis=0).all():
        raise ValueError(
            f"This copula needs at least {MIN_ROWS} complete rows, over which every column varies; there are "
            f"{len(rows)}. The Gaussian copula is fitted pair by pair, and needs none."
        )
    return rank_scores(rows)


def given_first(given: Sequence[int], dim: int) -> list[int]:
    """Return every column, starting with those that are given."""
    return [*given, *(column for column in range(dim) if column not in given)]


def every_pair(value: float, dim: int) -> FloatArray:
    """Return the matrix with ones on its diagonal and this value elsewhere."""
    return np.where(np.eye(dim), 1.0, value)
