"""Polynomial chaos expansions."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, warn_user
from uqlearn._support.numerics import working_units
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import MIN_Q2, warn_unreliable
from uqlearn.inputs import Inputs, check_inputs, empirical_inputs
from uqlearn.surrogates._base import Surrogate
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.chaos._basis import SPACES, Basis, Polynomials, candidate_bases, match_columns
from uqlearn.surrogates.chaos._divergence import ClippedExpansion, safe_box
from uqlearn.surrogates.chaos._error_bars import ErrorBars
from uqlearn.surrogates.chaos._expansion import SEARCH_DEGREE, Expansion, Selector
from uqlearn.surrogates.chaos._export import chaospy_polynomial
from uqlearn.surrogates.chaos._projection import Projection
from uqlearn.surrogates.chaos._recodings import Contrast
from uqlearn.surrogates.chaos._terms import Truncation, graded

_PROJECTIONS = ("gauss", "smolyak")
_METHODS = ("auto", "adaptive", "least_squares", "lars", *_PROJECTIONS)
_DEPENDENT = (
    "Sobol indices are not defined for inputs that depend on others. Use ShapleyEffects, or "
    "sobol_index(..., kind='closed') for a group that is independent of the rest."
)


class _DependenceError(ValueError, AttributeError):
    """Also an AttributeError, so that listing the attributes of a fitted expansion never fails."""


@parameters()
class PolynomialChaos(Surrogate):
    """A sum of polynomials that are orthonormal under the inputs' distribution.

    The first choice for a smooth model, and for moments and Sobol indices, which come straight from the
    coefficients. By default it finds its own sparse set of terms. For a kink or a local feature, pick
    `Kriging`.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column has the distribution of its training values, and the columns are taken as
        independent.
    degree : int, optional
        A fixed total degree, or with ``method="adaptive"`` a cap. By default it is searched for.
    method : {"auto", "adaptive", "least_squares", "lars", "gauss", "smolyak"}
        "auto" is "adaptive" with no degree. With one it is "least_squares", or "lars" if there are fewer
        points than terms. The last two project on a rule: run the model at `quadrature_nodes`.
    q_norm : float
        Hyperbolic truncation: below 1, it leaves out the interactions of high degree.
    max_interaction : int, optional
        The most inputs in one term.
    space : {"auto", "physical", "standard"}
        Whether the polynomials of an unbounded input are in the input or in its normal score. "auto" tries
        both unless the degree is fixed. Inputs that are dependent or lack moments always use scores.
        Unless it is "physical", a bounded input that spans decades is also tried on its own even scale.

    Attributes
    ----------
    multi_indices_ : ndarray of shape (terms, random inputs)
        The degree of each input in each term. The constant term comes first. A categorical input enters
        through its contrasts, each of degree 1.
    coef_ : ndarray of shape (terms,) or (m, terms)
    mean_, variance_ : float or ndarray of shape (m,)
    first_order_, total_order_ : ndarray of shape (d,) or (m, d)
        Sobol indices, for independent inputs. See `sobol_index` for any order. Like `variance_`, they warn
        if the series diverges beyond the runs.
    degree_ : int
        The highest total degree in use.

    References
    ----------
    Blatman and Sudret (2011), Adaptive sparse polynomial chaos expansion based on least angle regression.

    Examples
    --------
    >>> from scipy import stats
    >>> from uqlearn import Inputs
    >>> inputs = Inputs([stats.uniform()] * 3)
    >>> X = inputs.sample(40, random_state=0)
    >>> chaos = PolynomialChaos(inputs).fit(X, X[:, 0] * X[:, 1] + X[:, 2])
    >>> round(chaos.mean_, 6), round(19 * chaos.sobol_index("x1", "x2"), 6)
    (0.75, 1.0)
    """

    inputs: Any = None
    _: KW_ONLY
    degree: int | None = None
    method: str = "auto"
    q_norm: float = 1.0
    max_interaction: int | None = None
    space: str = "auto"

    def quadrature_nodes(self) -> FloatArray:
        """Return the points at which to run the model for ``method="gauss"`` or ``"smolyak"``."""
        check_choice("method", self.method, _PROJECTIONS)
        return self._projection(fitting=False).nodes

    def sobol_index(self, *group: str | int, kind: str = "interaction") -> Any:
        """Return the Sobol index of some inputs, given by name or by column of X.

        `kind` is "interaction" (the share of the variance that needs exactly these inputs), "closed" (that
        needs no other) or "total" (that involves any of them). Dependent inputs must be asked for together.
        """
        check_is_fitted(self)
        check_choice("kind", kind, ("interaction", "closed", "total"))
        columns = {self._column(member) for member in group}
        if not columns:
            raise ValueError("sobol_index needs at least one input, by name or by column.")
        inside = np.isin(self._basis.columns, list(columns))
        self._check_independent(inside, whole_blocks=kind != "interaction")
        involved = self.multi_indices_ > 0
        count, others = involved[:, inside].sum(axis=1), involved[:, ~inside].any(axis=1)
        counted = count == len(columns) if kind == "interaction" else count > 0
        return self._per_output(
            (self._shares() @ (counted if kind == "total" else counted & ~others)).tolist()
        )

    @property
    def variance_(self) -> Any:
        return self._per_output(self._variances().sum(axis=1).tolist())

    @property
    def first_order_(self) -> FloatArray:
        involved = self.multi_indices_ > 0
        return self._indices(involved & (involved.sum(axis=1, keepdims=True) == 1))

    @property
    def total_order_(self) -> FloatArray:
        return self._indices(self.multi_indices_ > 0)

    def to_chaospy(self, *, scores: bool = False) -> Any:
        """Return the expansion as a chaospy polynomial, with q0, q1, ... for the columns of X.

        An input that went through standard space has no polynomial of its own. ``scores=True`` accepts that
        its variable then stands for its column of ``inputs.to_standard(X)``.
        """
        check_is_fitted(self)
        if self._basis.recodings:
            return self._unrecoded().to_chaospy(scores=scores)
        mapped = [
            name for name, flag in zip(self._basis.names(self), self._basis.mapped, strict=True) if flag
        ]
        if mapped and not scores:
            raise ValueError(
                f"The expansion is in the normal scores of {mapped}. Call to_chaospy(scores=True), or, for "
                "independent inputs, refit with space='physical'."
            )
        return chaospy_polynomial(self._polynomials, self.coef_, self.n_features_in_)

    def _unrecoded(self) -> "PolynomialChaos":
        """Fit again in the inputs themselves, since chaospy holds no other function of them."""
        if any(isinstance(each, Contrast) for each in self._basis.recodings.values()):
            raise ValueError("A categorical input has no polynomial, so chaospy cannot hold this expansion.")
        warn_user("The fit is in logarithms of inputs that span decades, so this polynomial is a poorer one.")
        plain = copy.copy(self).set_params(space="physical")
        X, Y = self._errors.X, self._errors.Y
        plain._fit(X, Y, Weights.of(X, Y, self._errors.weights, merge=False))
        return cast(PolynomialChaos, plain)

    def _truncation(self) -> Truncation:
        degree = SEARCH_DEGREE if self.degree is None else self.degree
        return Truncation.checked(degree, self.q_norm, self.max_interaction)

    _has_local_std = False

    def _may_merge(self, n_runs: int) -> bool:
        return self.method not in _PROJECTIONS

    def _fit(self, X: FloatArray, Y: FloatArray, weights: Weights) -> None:
        check_choice("method", self.method, _METHODS)
        check_choice("space", self.space, SPACES)
        if self.method in _PROJECTIONS and (np.ptp(weights.counts) or len(X) < len(weights.place)):
            raise ValueError(
                f"method={self.method!r} has its rule's own weights. For sample_weight, use another method."
            )
        with single_threaded():
            if self.method in _PROJECTIONS:
                self._errors = ErrorBars(self._projection(fitting=True).fit(X, Y), X, Y, None)
            else:
                self._errors = self._regress(X, Y, weights.relative)
        self._collect(self._errors.expansions)

    def _regress(self, X: FloatArray, Y: FloatArray, weights: FloatArray) -> ErrorBars:
        truncation, method = self._truncation(), self.method
        fixed = self.degree is not None and method != "adaptive"
        bases = candidate_bases(self, X, truncation.degree if fixed else None, self.space)
        if fixed:
            n_terms = len(bases[0].terms(truncation, len(X)))
            if method == "least_squares" and n_terms > len(X):
                raise ValueError(
                    f"degree={self.degree} has {n_terms} terms, but n_samples={len(X)}. Add runs, lower "
                    "degree or q_norm, or use method='lars'."
                )
            method = "lars" if method == "lars" or n_terms > len(X) else "least_squares"
        selector = Selector("adaptive" if method == "auto" else method, truncation, fixed)
        return ErrorBars(selector.fit_best(bases, X, Y, weights), X, Y, selector, weights=weights)

    def _projection(self, *, fitting: bool) -> Projection:
        if self.inputs is None or self.degree is None:
            raise ValueError(f"method={self.method!r} needs both inputs and degree, to place its nodes.")
        inputs, truncation = check_inputs(self.inputs), self._truncation()
        order = match_columns(self, inputs) if fitting else None
        basis = Basis.of_inputs(inputs, truncation.degree + 1, standard=self.space == "standard", order=order)
        return Projection(basis, truncation, sparse=self.method == "smolyak")

    def _collect(self, expansions: Sequence[Expansion]) -> None:
        """Put the outputs' terms into one list."""
        self._basis = expansions[0].polynomials.basis
        terms = graded({term for expansion in expansions for term in expansion.polynomials.terms})
        position = {term: column for column, term in enumerate(terms)}
        coef = np.zeros((len(expansions), len(terms)))
        for row, expansion in zip(coef, expansions, strict=True):
            row[[position[term] for term in expansion.polynomials.terms]] = expansion.coef
        self._polynomials = Polynomials(self._basis, terms)
        self.multi_indices_ = self._basis.multi_indices(terms)
        self.degree_ = int(self.multi_indices_.sum(axis=1).max())
        self.coef_ = self._per_output(coef)
        self.mean_ = self._per_output(coef[:, 0].tolist())

    def _row_width(self) -> int:
        # Each call of a marginal has a fixed cost, which longer blocks spread.
        return len(self._polynomials) // (8 if self._basis.mapped.any() else 1) + 8

    def _predict(self, X: FloatArray, return_std: bool) -> list[FloatArray]:
        if return_std:
            return self._errors.predict(X)
        return [(np.atleast_2d(self.coef_) @ self._polynomials(X)).T]

    def _variances(self, units: FloatArray | float = 1.0) -> FloatArray:
        """Return each term's variance in each output, with a warning if the runs cannot vouch for the sum."""
        squares = (np.atleast_2d(self.coef_) / units) ** 2
        squares[:, 0] = 0
        warn_unreliable(divergence_concerns(self))
        return np.asarray(squares)

    def _shares(self) -> FloatArray:
        """Return each term's share of each output's variance; NaN for a constant output."""
        squares = self._variances(working_units(np.atleast_2d(self.coef_).T)[:, np.newaxis])
        variance = squares.sum(axis=1, keepdims=True)
        return np.asarray(squares / np.where(variance > 0, variance, np.nan))

    def _indices(self, counted: BoolArray) -> FloatArray:
        if self._basis.inputs is not None and self._basis.inputs.dependent_blocks:
            raise _DependenceError(_DEPENDENT)
        indices = np.zeros((self._n_outputs, self.n_features_in_))
        indices[:, self._basis.columns] = self._shares() @ counted
        return np.asarray(self._per_output(indices))

    def _column(self, member: str | int) -> int:
        inputs = self._basis.inputs
        names = self._basis.names(self) if inputs is None else inputs.names
        if member in names:
            return int(self._basis.order[names.index(str(member))])
        if isinstance(member, int | np.integer) and 0 <= member < len(names):
            return int(member)
        raise ValueError(f"{member!r} is not an input. Give one of {names}, or a column from 0.")

    def _check_independent(self, inside: BoolArray, *, whole_blocks: bool) -> None:
        inputs = self._basis.inputs
        for block in inputs.dependent_blocks if inputs else []:
            if inside[block].any() and not (whole_blocks and inside[block].all()):
                raise _DependenceError(_DEPENDENT)


def clipped_expansion(regressor: Any) -> ClippedExpansion | None:
    """Return a fit held within its runs if it is an expansion that diverges beyond them, and else None."""
    if not isinstance(regressor, PolynomialChaos) or regressor._errors.selector is None:
        return None
    coef = np.atleast_2d(regressor.coef_)
    box = safe_box(regressor._basis, regressor.multi_indices_, coef, regressor._errors.X)
    return None if box is None else ClippedExpansion(lambda X: (coef @ regressor._polynomials(X)).T, box)


def divergence_concerns(chaos: PolynomialChaos) -> list[str]:
    """Return a warning if more of the variance than a check would let pass lies beyond the runs."""
    if not (clipped := clipped_expansion(chaos)) or not chaos._basis.inputs:
        return []
    held = clipped(Points.typical(chaos._basis.inputs).X[:, np.argsort(chaos._basis.order)]).var(axis=0)
    share = np.min((held + 1e-300) / (np.sum(np.atleast_2d(chaos.coef_)[:, 1:] ** 2, axis=1) + 1e-300))
    return [
        Concern(
            "beyond_runs",
            f"{1 - share:.0%} of the expansion's variance lies beyond its runs, in terms of high degree "
            "that have not settled.",
            "Cap degree or add runs, or give the runs themselves to SobolIndices, which allows for it.",
        )
    ] * bool(share < MIN_Q2)


def own_inputs(regressor: Any) -> Inputs | None:
    """Return the inputs that a regressor was fitted for: those it was given, or its training rows'."""
    if not isinstance(regressor, PolynomialChaos) or not hasattr(regressor, "coef_"):
        given = getattr(regressor, "inputs", None)
        return given if isinstance(given, Inputs) else None
    basis, X = regressor._basis, regressor._errors.X
    return basis.inputs or empirical_inputs(X, basis.names(regressor), range(X.shape[1]))
