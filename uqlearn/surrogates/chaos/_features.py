"""Transformers that use the inputs' distribution: normal scores, and orthonormal polynomials."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from uqlearn._support.labels import codes_of
from uqlearn._support.numerics import row_blocks
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import check_inputs
from uqlearn.surrogates._base import MAX_MATRIX_SIZE
from uqlearn.surrogates._points import Points, coded
from uqlearn.surrogates.chaos._basis import Basis, Polynomials, match_columns
from uqlearn.surrogates.chaos._terms import Truncation, term_name


def _column_names(transformer: Any, given: Any) -> list[str]:
    """Return the names of the columns of X, checking any that a pipeline passes along."""
    check_is_fitted(transformer)
    fitted = getattr(transformer, "feature_names_in_", None)
    if given is None:
        return [f"x{i + 1}" for i in range(transformer.n_features_in_)] if fitted is None else list(fitted)
    if fitted is not None and not np.array_equal(given, fitted):
        raise ValueError(f"input_features is not equal to feature_names_in_, {list(fitted)}.")
    if len(given) != transformer.n_features_in_:
        raise ValueError(f"input_features should have length equal to {transformer.n_features_in_}.")
    return list(given)


def _through(x: FloatArray, knots: FloatArray, values: FloatArray) -> FloatArray:
    """Interpolate, and carry on past the ends at the overall slope so that far points stay apart."""
    slope = np.ptp(values) / np.ptp(knots) if len(knots) > 1 else 0.0
    return np.asarray(np.interp(x, knots, values) + slope * (x - np.clip(x, knots[0], knots[-1])))


@parameters()
class StandardNormalTransformer(TransformerMixin, BaseEstimator):
    """Map physical points to independent standard normal ones, as a step before a regressor.

    It helps when inputs are skewed or span decades. Constant inputs lose their column, and a categorical
    one becomes a column of 0 and 1 for each label.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column has the distribution of its training values, and dependence is left as it is.

    Examples
    --------
    >>> from scipy import stats
    >>> from uqlearn import Inputs
    >>> scores = StandardNormalTransformer(Inputs([stats.lognorm(1)]))
    >>> scores.fit_transform(np.exp([[-2], [1]])).round(9).tolist()
    [[-2.0], [1.0]]

    References
    ----------
    El Masri (2022), High dimensional importance sampling through projections on a low dimensional subspace,
    section 1.1.2.
    """

    inputs: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Match the columns with the inputs or, with no inputs, learn each column's distribution."""
        X = validate_data(self, coded(X, self.inputs), dtype=np.float64)
        self._inputs = None if self.inputs is None else check_inputs(self.inputs)
        if self._inputs is not None:
            self._order = match_columns(self, self._inputs)
            return self
        self._knots = []
        for column in X.T:
            values, counts = np.unique(column, return_counts=True)
            self._knots.append((values, special.ndtri((np.cumsum(counts) - counts / 2) / len(X))))
        return self

    def transform(self, X: Any) -> FloatArray:
        """Return the standard normal points U."""
        check_is_fitted(self)
        X = validate_data(self, coded(X, self.inputs), dtype=np.float64, reset=False)
        if self._inputs is not None:
            points = Points(self._inputs, X[:, self._order])
            return points.indicated(points.U)
        return np.column_stack([_through(x, *knots) for x, knots in zip(X.T, self._knots, strict=True)])

    def inverse_transform(self, X: Any) -> FloatArray:
        """Return the physical points of standard normal ones."""
        check_is_fitted(self)
        U = check_array(X, dtype=np.float64)
        if self._inputs is not None:
            variables = self._inputs.random_variables
            parts = np.hsplit(U, np.cumsum([len(each.labels or [0]) for each in variables])[:-1])
            for place, variable in enumerate(variables):
                if variable.labels:
                    parts[place] = variable.to_score(codes_of(variable.labels)[parts[place].argmax(axis=1)])
            return self._inputs.from_standard(np.column_stack(parts))[:, np.argsort(self._order)]
        if U.shape[1] != len(self._knots):
            raise ValueError(f"X must have {len(self._knots)} columns, got {U.shape[1]}.")
        return np.column_stack([_through(u, *knots[::-1]) for u, knots in zip(U.T, self._knots, strict=True)])

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the columns of U."""
        names = _column_names(self, input_features)
        if self._inputs is not None:
            names = [
                variable.name if label is None else f"{variable.name}={label}"
                for variable in self._inputs.random_variables
                for label in variable.labels or [None]
            ]
        return np.array(names, dtype=object)


@parameters()
class PolynomialChaosFeatures(TransformerMixin, BaseEstimator):
    """Orthonormal polynomials of the inputs, as features for any linear model.

    The squared coefficients of that model are then shares of the output's variance.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column has the distribution of its training values, and the columns are taken as
        independent.
    degree, q_norm, max_interaction
        The set of terms, as in `PolynomialChaos`.
    include_bias : bool
        Whether the first feature is the constant 1, as in scikit-learn's `PolynomialFeatures`.

    Attributes
    ----------
    multi_indices_ : ndarray of shape (features, random inputs)

    Examples
    --------
    >>> from uqlearn import Inputs
    >>> features = PolynomialChaosFeatures(Inputs.standard_normal(2), degree=2).fit([[0.0, 0.0]])
    >>> features.get_feature_names_out().tolist()
    ['1', 'P1(x1)', 'P1(x2)', 'P2(x1)', 'P1(x1) P1(x2)', 'P2(x2)']

    References
    ----------
    Birmele (2022), Incertitudes, section 6.3.
    """

    inputs: Any = None
    _: KW_ONLY
    degree: int = 2
    q_norm: float = 1.0
    max_interaction: int | None = None
    include_bias: bool = True

    def fit(self, X: Any, y: Any = None) -> Self:
        """Build the polynomials."""
        X = validate_data(self, coded(X, self.inputs), dtype=np.float64)
        truncation = Truncation.checked(self.degree, self.q_norm, self.max_interaction)
        basis = Basis.for_estimator(self, X, truncation.degree)
        terms = basis.terms(truncation, len(X))[0 if self.include_bias else 1 :]
        self._polynomials = Polynomials(basis, terms)
        self.multi_indices_ = basis.multi_indices(terms)
        return self

    def transform(self, X: Any) -> FloatArray:
        """Return the value of each polynomial at each point."""
        check_is_fitted(self)
        X = validate_data(self, coded(X, self.inputs), dtype=np.float64, reset=False)
        shape = len(X), len(self._polynomials)
        if shape[0] * shape[1] > 4 * MAX_MATRIX_SIZE:
            raise ValueError(
                f"{shape[1]:,} features of {len(X):,} points are too many to hold. Pass X in parts."
            )
        features = np.empty(shape)
        for rows in row_blocks(*shape):
            features[rows] = self._polynomials(X[rows]).T
        return features

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return names such as "P2(load) P1(area)"."""
        names, basis = _column_names(self, input_features), self._polynomials.basis
        names = names if basis.inputs is None else basis.names(self)
        names = basis.row_names(names)
        return np.array([term_name(term, names) for term in self._polynomials.terms], dtype=object)
