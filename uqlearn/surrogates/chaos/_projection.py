"""Chaos coefficients as integrals, by a quadrature rule."""

import numpy as np
from scipy.spatial import KDTree

from uqlearn._support.numerics import row_blocks
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.surrogates.chaos._basis import Basis, Polynomials
from uqlearn.surrogates.chaos._expansion import Expansion
from uqlearn.surrogates.chaos._quadrature import nodes_of, standard_rule
from uqlearn.surrogates.chaos._terms import Truncation

# How far a run may lie from its node, in standard deviations: enough for nodes that went through a text file.
_NODE_TOLERANCE = 1e-5


class Projection:
    """A rule that integrates the product of any two terms exactly, so that no term leaks into another."""

    def __init__(self, basis: Basis, truncation: Truncation, *, sparse: bool) -> None:
        self.basis, self.truncation = basis.with_contrasts(), truncation
        self.T, self.weights = standard_rule(basis, truncation.degree, sparse=sparse)
        self.nodes = nodes_of(basis, self.T)[:, np.argsort(basis.order)]
        if self.basis is not basis:
            self.T = self.basis.variables(self.nodes)

    def fit(self, X: FloatArray, Y: FloatArray) -> list[Expansion]:
        """Return each output's expansion, from runs at the nodes in any order."""
        polynomials = Polynomials(self.basis, self.basis.terms(self.truncation, 1))
        Y = Y[self._runs_at_nodes(X)]
        # Without this, round-off in a large mean would pass for variance.
        origin = Y[np.argmax(self.weights)]
        weighted = self.weights[:, None] * (Y - origin)
        coef = np.zeros((len(polynomials), Y.shape[1]))
        for rows in row_blocks(len(Y), len(polynomials)):
            coef += polynomials.at_variables(self.T[:, rows]) @ weighted[rows]
        coef[0] += origin
        return [Expansion(polynomials, column) for column in coef.T]

    def _runs_at_nodes(self, X: FloatArray) -> IntArray:
        runs, nodes = (self.basis.variables(points).T for points in (X, self.nodes))
        distances, nearest = KDTree(runs).query(nodes, distance_upper_bound=_NODE_TOLERANCE)
        if np.isinf(distances).any():
            raise ValueError(
                f"Projection needs a run at each of its {len(nodes)} nodes, and X lacks "
                f"{np.isinf(distances).sum()}. Run the model at quadrature_nodes(), or use method='auto'."
            )
        return np.asarray(nearest)
