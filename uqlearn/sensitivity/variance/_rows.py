"""Shares of a surrogate when the inputs' distribution is known only through some rows."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Function
from uqlearn.inputs import Inputs, empirical_inputs
from uqlearn.sensitivity._dependence import dependent_pairs, hidden_links
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.variance._neighbours import MAX_ROWS, normal_scores
from uqlearn.sensitivity.variance._redraw import ConditionalSampler, NeighbourSampler, RedrawGame
from uqlearn.sensitivity.variance._shares import Shares
from uqlearn.sensitivity.variance._subsets import Scheme, play

# Redraws of each row, and calls in all; beyond these they only meet the same few neighbours again.
_MAX_REDRAWS, _MAX_CALLS = 12, 2**18
# Rows are both starts and neighbours, which ties the blocks together: this multiple of the error is hidden.
_HIDDEN_ERROR = 1.6
# A column whose values come this often on average is one of levels.
_ROWS_PER_VALUE = 8


class RowSampler(ConditionalSampler):
    """Conditional draws under the distribution of some rows, of which `inputs` holds the marginals."""

    def __init__(self, inputs: Inputs, X: FloatArray, Z: FloatArray, rng: np.random.Generator) -> None:
        super().__init__(inputs, rng)
        self._rows, self.approximate = NeighbourSampler(Z, Z, rng), True
        self._families = connected_components(dependent_pairs(X) | hidden_links(X))[1]
        self._continuous = np.array([len(np.unique(x)) > len(X) / _ROWS_PER_VALUE for x in X.T])

    def redraw(self, given: BoolArray, Z: FloatArray, U: FloatArray) -> FloatArray:
        """Match only the columns that are linked to a redrawn one; each other would push the neighbours away.

        A column of few values keeps to them, since moving it would make a design that is in no row.
        """
        linked = np.isin(self._families, self._families[~given])
        return self._rows.redraw(given, Z, Z, linked, self._continuous)


def shares_under_rows(
    function: Function,
    sample: Sample,
    members: BoolArray,
    scheme: Scheme,
    confidence: float,
    rng: np.random.Generator,
) -> Shares:
    """Start from each row, and redraw inputs from its neighbours, so that no distribution is assumed."""
    X, columns = sample.X[:MAX_ROWS], sample.random_columns
    Z = normal_scores(X[:, columns])
    sampler = RowSampler(empirical_inputs(X, sample.names, columns), X[:, columns], Z, rng)
    starts = np.repeat(Z, np.clip(_MAX_CALLS // (len(Z) * scheme.n_subsets), 1, _MAX_REDRAWS), axis=0)
    shares = play(RedrawGame(function, sampler, members, rng, starts), scheme, len(starts), confidence, rng)
    return shares.combined(_HIDDEN_ERROR * shares.indices.above)
