"""Orthonormal polynomials of several inputs, evaluated with numpy."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from uqlearn._support.numerics import spanning_decades
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Function
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs import Inputs, check_inputs
from uqlearn.surrogates.chaos._recodings import Level, Logarithm, contrasts
from uqlearn.surrogates.chaos._recurrence import (
    CONTRAST,
    HERMITE,
    LEVEL,
    MAX_DEGREE,
    Recurrence,
    recurrence_of,
    recurrences_of_sample,
)
from uqlearn.surrogates.chaos._terms import Term, Truncation, as_multi_indices

SPACES = ("auto", "physical", "standard")
# The highest degree offered for a distribution that is known only through a sample.
_SAMPLE_DEGREE = 30
# Fewer runs than this may all fall on one side of their distribution by chance.
_MIN_TELLING_ROWS = 10


def match_columns(estimator: Any, inputs: Inputs) -> IntArray:
    """Return the column of X behind each input, by name if the estimator is fitted on a data frame."""
    columns = list(getattr(estimator, "feature_names_in_", []))
    if estimator.n_features_in_ != inputs.dim:
        raise ValueError(
            f"X has {estimator.n_features_in_} columns but inputs has {inputs.dim}: {inputs.names}. "
            "Give one column per input, constants included."
        )
    if set(columns) == set(inputs.names):
        return np.array([columns.index(name) for name in inputs.names])
    if columns and inputs.named:
        raise ValueError(
            f"The columns of X are {columns} but the inputs are {inputs.names}. Rename the columns, or pass "
            "a plain array in the inputs' order."
        )
    return np.arange(inputs.dim)


class Basis:
    """One family of polynomials for each random input, in the input itself or in its normal score.

    Attributes
    ----------
    mapped : ndarray of bool
        Which inputs go through standard space, and so take Hermite polynomials.
    columns : ndarray of int
        The column of X behind each random input.
    owners : ndarray of int
        The random input behind each family. A categorical input has a family for each of its contrasts.
    recodings : dict
        By family, the function of its input that the polynomials are in, if they are in one.
    """

    recodings: Mapping[int, Function] = MappingProxyType({})

    def __init__(
        self, families: Sequence[Recurrence], mapped: BoolArray, inputs: Inputs | None, order: IntArray
    ) -> None:
        self.families, self.mapped, self.inputs, self.order = families, mapped, inputs, order
        self.columns = order if inputs is None else order[inputs.random_columns]
        self.dim, self.owners = len(families), np.arange(len(families))
        self.max_degrees = np.array([family.max_degree for family in families])
        self.centre, self.scale = np.array([(family.centre, family.scale) for family in families]).T
        self.a, self.b = np.zeros((2, self.dim, MAX_DEGREE + 1))
        for row, family in enumerate(families):
            self.a[row, : len(family.a)], self.b[row, : len(family.b)] = family.a, family.b

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"owners": np.arange(state["dim"]), **state})

    def recoded(self, changes: Mapping[int, Sequence[tuple[Recurrence, Function]]]) -> Self:
        """Return the basis with other families, in functions of the input, for some of the random inputs."""
        rows = [
            (owner, *pair)
            for row, owner in enumerate(self.owners.tolist())
            for pair in changes.get(owner, [(self.families[row], self.recodings.get(row))])
        ]
        basis = type(self)([family for _, family, _ in rows], self.mapped, self.inputs, self.order)
        basis.owners = np.array([owner for owner, _, _ in rows])
        basis.recodings = {row: recoding for row, (_, _, recoding) in enumerate(rows) if recoding}
        return basis

    def with_contrasts(self) -> Self:
        """Give each category its contrasts, which unlike powers of its code assume no order."""
        variables = enumerate(self.inputs.random_variables if self.inputs else [])
        found = {place: contrasts(variable) for place, variable in variables if variable.labels}
        changes = {place: [(CONTRAST, each) for each in own] for place, own in found.items() if own}
        return self.recoded(changes) if changes else self

    def admits(self, term: Term) -> bool:
        """Whether a term has one factor at most from each input."""
        return not self.recodings or len({self.owners[row] for row, _ in term}) == len(term)

    def terms(self, truncation: Truncation, n_rows: int) -> list[Term]:
        """List the terms within a truncation, for a matrix with so many rows."""
        return list(filter(self.admits, truncation.terms(self.max_degrees, n_rows)))

    def multi_indices(self, terms: Sequence[Term]) -> IntArray:
        """Return the degree of each random input in each term. A contrast has degree 1."""
        starts = np.searchsorted(self.owners, range(len(self.columns)))
        return np.add.reduceat(as_multi_indices(terms, self.dim), starts, axis=1, dtype=np.int32)

    def row_names(self, names: Sequence[str]) -> list[str]:
        """Name each family, given the names of the random inputs."""
        counts = zip(names, np.bincount(self.owners), strict=True)
        return [name if n == 1 else f"{name}[{k + 1}]" for name, n in counts for k in range(n)]

    @classmethod
    def of_sample(cls, X: FloatArray, degree: int) -> Self:
        """Take each column's values as its distribution."""
        dim = X.shape[1]
        return cls(recurrences_of_sample(X, degree), np.zeros(dim, dtype=bool), None, np.arange(dim))

    @classmethod
    def of_inputs(
        cls, inputs: Inputs, degree: int, *, standard: bool = False, order: IntArray | None = None
    ) -> Self:
        """Map inputs that are dependent or lack moments for `degree`; if `standard`, all unbounded ones."""
        families, mapped = [], np.isin(range(inputs.standard_dim), list(chain(*inputs.dependent_blocks)))
        for row, column in enumerate(inputs.random_columns):
            variable = inputs.variables[column]
            if not (mapped[row] or variable.discrete or variable.normal):
                mapped[row] = (standard and not variable.bounded) or recurrence_of(
                    variable
                ).max_degree < degree
            families.append(HERMITE if mapped[row] else recurrence_of(variable))
        return cls(families, mapped, inputs, np.arange(inputs.dim) if order is None else order)

    @classmethod
    def for_estimator(cls, estimator: Any, X: FloatArray, degree: int, *, standard: bool = False) -> Self:
        """Use the estimator's `inputs`, or else the distribution of its training rows."""
        if estimator.inputs is None:
            return cls.of_sample(X, degree)
        inputs = check_inputs(estimator.inputs)
        order = match_columns(estimator, inputs)
        return cls.of_inputs(inputs, degree, standard=standard, order=order).with_contrasts()

    def names(self, estimator: Any) -> list[str]:
        if self.inputs is not None:
            return [self.inputs.names[column] for column in self.inputs.random_columns]
        return list(getattr(estimator, "feature_names_in_", [f"x{i + 1}" for i in range(self.dim)]))

    def variables(self, X: FloatArray, subset: IntArray | None = None) -> FloatArray:
        """Return the standardised variables of the polynomials, with a row per family."""
        subset = np.arange(self.dim) if subset is None else subset
        owners = self.owners[subset]
        T, mapped = X.T[self.columns[owners]], np.flatnonzero(self.mapped[owners])
        if mapped.size:
            T[mapped] = self._scores(X, owners[mapped])
        for place in np.flatnonzero(np.isin(subset, list(self.recodings))) if self.recodings else ():
            T[place] = self.recodings[subset[place]](T[place])
        T -= self.centre[subset, None]
        T /= self.scale[subset, None]
        return np.asarray(T)

    def physical(self, T: FloatArray) -> FloatArray:
        """Return the points, in the order of the inputs, whose variables are the rows of T."""
        assert self.inputs is not None
        X = self.inputs.from_standard(T.T * self.mapped)
        own = ~self.mapped
        X[:, np.array(self.inputs.random_columns)[own]] = self.centre[own] + self.scale[own] * T[own].T
        return X

    def _scores(self, X: FloatArray, subset: IntArray) -> FloatArray:
        assert self.inputs is not None
        if self.inputs.copula is not None:
            return self.inputs.to_standard(X[:, self.order]).T[subset]
        variables = [self.inputs.variables[self.inputs.random_columns[row]] for row in subset]
        return np.array(
            [variable.to_score(x) for variable, x in zip(variables, X.T[self.columns[subset]], strict=True)]
        )


def candidate_bases(estimator: Any, X: FloatArray, degree: int | None, space: str) -> list[Basis]:
    """Return the bases worth trying; `degree` is None when it is searched for."""
    if estimator.inputs is None:
        highest = _SAMPLE_DEGREE if degree is None else degree
        first = second = Basis.of_sample(X, highest)
        logs = {
            column: Logarithm(X[:, column].min()) for column in np.flatnonzero(spanning_decades(X)).tolist()
        }
        changes: dict[int, list[tuple[Recurrence, Function]]] = {
            column: [(recurrences_of_sample(log(X[:, [column]]), highest)[0], log)]
            for column, log in logs.items()
        }
    else:
        first = second = Basis.for_estimator(estimator, X, degree or 1, standard=space == "standard")
        _warn_if_off_centre(first.variables(X), first.row_names(first.names(estimator)))
        if space == "auto" and degree is None:
            second = Basis.for_estimator(estimator, X, 1, standard=True)
        changes = {
            place: [(LEVEL, Level(variable))]
            for place, variable in enumerate(check_inputs(estimator.inputs).random_variables)
            if variable.bounded and not second.mapped[place] and variable.spans_decades
        }
    bases = [first] if np.array_equal(first.mapped, second.mapped) else [first, second]
    return [*bases, second.recoded(changes)] if changes and space != "physical" else bases


def _warn_if_off_centre(T: FloatArray, names: Sequence[str]) -> None:
    missed = (T.min(axis=1) > 1) | (T.max(axis=1) < -1)
    if missed.any() and T.shape[1] >= _MIN_TELLING_ROWS:
        warnings.warn(
            f"Every run lies over a standard deviation to one side of the distribution of "
            f"{[name for name, flag in zip(names, missed, strict=True) if flag]}, so moments and Sobol "
            "indices are extrapolated. Check the order and units of the columns of X.",
            ReliabilityWarning,
            stacklevel=2,
        )


class Polynomials:
    """A list of terms, prepared so that each univariate factor is computed once."""

    def __init__(self, basis: Basis, terms: Sequence[Term]) -> None:
        self.basis, self.terms = basis, list(terms)
        lengths = np.fromiter(map(len, terms), dtype=int, count=len(terms))
        inputs, degrees = np.fromiter(chain.from_iterable(chain.from_iterable(terms)), int).reshape(-1, 2).T
        highest = np.zeros(basis.dim, dtype=int)
        np.maximum.at(highest, inputs, degrees)
        # With the inputs sorted by highest degree, those that reach a degree are always a leading slice.
        ranking = np.argsort(-highest, kind="stable")
        self._used = ranking[: np.count_nonzero(highest)]
        self._counts = [int(np.sum(highest >= degree)) for degree in range(1, highest.max() + 1)]
        starts = np.cumsum([1, *self._counts])
        self._factors = np.zeros((len(terms), lengths.max(initial=1)), dtype=int)
        filled = np.arange(self._factors.shape[1]) < lengths[:, None]
        self._factors[filled] = starts[degrees - 1] + np.argsort(ranking)[inputs]

    def __len__(self) -> int:
        return len(self.terms)

    def __call__(self, X: FloatArray) -> FloatArray:
        """Return the (terms, n) values at physical points."""
        return self._products(self.basis.variables(X, self._used))

    def at_variables(self, T: FloatArray) -> FloatArray:
        """Return the (terms, n) values at points that are already standardised."""
        return self._products(T[self._used])

    def norms_with(self, T: FloatArray, weight: float) -> FloatArray:
        """Return each term's norm once every marginal gains this weight at each of its values in T."""
        squares = 1 + weight * np.sum(self._univariate(T[self._used]) ** 2, axis=1)
        return np.asarray(np.sqrt(np.prod((squares / squares[0])[self._factors], axis=1)))

    def _products(self, T: FloatArray) -> FloatArray:
        table = self._univariate(T)
        values: FloatArray = table[self._factors[:, 0]]
        for factors in self._factors.T[1:]:
            first = np.argmax(factors > 0)
            values[first:] *= table[factors[first:]]
        return values

    def _univariate(self, T: FloatArray) -> FloatArray:
        """Return a row of ones, then the polynomials of degree 1 of each input, then of degree 2, ..."""
        a, b = self.basis.a[self._used, :, None], self.basis.b[self._used, :, None]
        table = np.empty((1 + sum(self._counts), T.shape[1]))
        table[0] = 1
        previous, current, start = table[:1], table[:1], 1
        for k, count in enumerate(self._counts):
            following = np.subtract(T[:count], a[:count, k], out=table[start : start + count])
            if k:
                following *= current[:count]
                following -= b[:count, k] * previous[:count]
            following *= 1 / b[:count, k + 1]
            previous, current, start = current, following, start + count
        return table
