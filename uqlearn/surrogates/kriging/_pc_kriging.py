"""Kriging about a sparse polynomial chaos."""

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.labels import Labels, labels_by_column
from uqlearn._support.parameters import parameters
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates._weights import Weights
from uqlearn.surrogates.chaos._basis import Polynomials, candidate_bases
from uqlearn.surrogates.chaos._error_bars import refitted, typical_size
from uqlearn.surrogates.chaos._expansion import SEARCH_DEGREE, Selector
from uqlearn.surrogates.chaos._terms import CONSTANT, Truncation
from uqlearn.surrogates.kriging._coordinates import Coordinates
from uqlearn.surrogates.kriging._kriged_output import KrigedOutput
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.kriging._tuning import Tuner


@parameters(without=["trend"])
class PCKriging(Kriging):
    """Kriging whose trend is a sparse polynomial chaos: polynomials for the shape, a process for the rest.

    Pick it for a smooth model with a local feature. Five folds that choose the terms again scale its standard
    deviation, and leave the trend constant if the polynomials do not help. So it is slower than its parts.

    Parameters
    ----------
    inputs : Inputs, optional
        By default each column has the distribution of its training values.
    degree : int, optional
        A cap on the trend's total degree.
    q_norm, max_interaction
        As in `PolynomialChaos`.
    kernel, noise, length_scale, optimize, max_points
        As in `Kriging`.

    Attributes
    ----------
    multi_indices_ : ndarray of shape (terms, random inputs)
        The trend's terms; a list of such arrays for several outputs. The other attributes are `Kriging`'s.
        Its leave-one-out errors keep the terms fixed, so they are optimistic: use `check_surrogate`.

    References
    ----------
    Schöbi, Sudret and Wiart (2015), Polynomial-chaos-based kriging.

    Examples
    --------
    >>> X = np.linspace(-1, 1, 30)[:, None]
    >>> y = X[:, 0] ** 3 + np.exp(-30 * X[:, 0] ** 2)
    >>> PCKriging().fit(X, y).predict([[0.0]]).round(2).tolist()
    [1.0]
    """

    inputs: Any = None
    _: KW_ONLY
    degree: int | None = None
    q_norm: float = 1.0
    max_interaction: int | None = None

    def _fit(self, X: FloatArray, Y: FloatArray, weights: Weights) -> None:
        degree = SEARCH_DEGREE if self.degree is None else self.degree
        self._selector = Selector(
            "adaptive", Truncation.checked(degree, self.q_norm, self.max_interaction), False
        )
        self._bases = candidate_bases(self, X, None, "auto")
        super()._fit(X, Y, weights)
        indices = [output.trend.basis.multi_indices(output.trend.terms) for output in self._outputs]
        self.multi_indices_ = indices[0] if self._flat_output else indices

    def _labels(self) -> dict[int, Labels]:
        basis = self._bases[0]
        labels = labels_by_column(basis.inputs.names if basis.inputs else [])
        return {int(basis.order[column]): own for column, own in labels.items()}

    def _fit_output(
        self,
        X: FloatArray,
        y: FloatArray,
        tuner: Tuner,
        noise: FloatArray | None,
        where: Coordinates,
        weights: FloatArray,
    ) -> KrigedOutput:
        def krige(trend: Polynomials, tuner: Tuner, rows: Any = slice(None)) -> KrigedOutput:
            known = None if noise is None else noise[rows]
            return KrigedOutput(
                X[rows], y[rows], trend, tuner, known, int(self.max_points), where, weights[rows]
            )

        def refit(rows: IntArray) -> KrigedOutput:
            trend = self._selector.fit(chaos.basis, X[rows], y[rows], weights[rows]).polynomials
            return krige(trend, _held_at(combined, tuner), rows)

        with single_threaded():
            chaos = self._selector.fit_best(self._bases, X, y[:, None], weights)[0].polynomials
            plain = krige(Polynomials(chaos.basis, [CONSTANT]), tuner)
            if len(chaos) == 1:
                return plain
            combined = krige(chaos, tuner)
            _, errors, stds = refitted(refit, X, y)
            _, plain_errors, _ = refitted(partial(krige, plain.trend, _held_at(plain, tuner)), X, y)
        if typical_size(plain_errors * np.sqrt(weights)) <= typical_size(errors * np.sqrt(weights)):
            return plain
        stds = stds / np.sqrt(weights) if noise is None else np.hypot(stds, np.sqrt(noise))
        combined.std *= max(typical_size(errors[stds > 0] / stds[stds > 0]), 1.0)
        return combined

    def _row_width(self) -> int:
        return super()._row_width() + len(self._outputs[0].trend)


def _held_at(output: KrigedOutput, tuner: Tuner) -> Tuner:
    """Return a tuner that keeps the fitted kernel and lengths, so that a fold costs little."""
    return replace(
        tuner, kernel=output.setting.kernel, log_lengths=output.setting.log_lengths, optimize=False
    )
