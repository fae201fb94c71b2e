"""Gauss rules for a joint law: the tensor product, and Smolyak's sparse combination of small ones."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from uqlearn._checks import check_count
from uqlearn._typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates._basis import Basis
from uqlearn.surrogates._recurrence import MAX_DEGREE, Recurrence
from uqlearn.surrogates._terms import Truncation, total_degree

Rule: TypeAlias = tuple[FloatArray, FloatArray]
# Grids are refused beyond this many nodes or coordinates (400 MB), counted before repeats are merged.
_MAX_NODES, _MAX_COORDINATES = 2_000_000, 50_000_000


def quadrature_rule(inputs: Inputs, order: int, *, sparse: bool) -> Rule:
    """Return distinct physical nodes and their weights, which sum to 1.

    The tensor rule has order + 1 nodes an input and is exact to degree 2·order + 1 in each. The sparse rule
    is exact to that total degree, and has negative weights. Inputs that are dependent or lack the moments
    are integrated in standard space. A discrete input never gets more nodes than it has values, but with
    fewer, its nodes lie between its values.
    """
    basis = quadrature_basis(inputs, order)
    T, weights = standard_rule(basis, order, sparse=sparse)
    return nodes_of(basis, T), weights


def quadrature_basis(inputs: Inputs, order: int) -> Basis:
    if check_count("order", order, minimum=0) >= MAX_DEGREE:
        raise ValueError(f"order must be below {MAX_DEGREE}, got {order!r}.")
    return Basis.of_inputs(inputs, int(order) + 1)


def nodes_of(basis: Basis, T: FloatArray) -> FloatArray:
    """Return physical nodes, putting those that miss a discrete value by round-off back on it."""
    assert basis.inputs is not None
    X = basis.physical(T)
    for column, law in enumerate(basis.inputs._laws):
        if law.discrete:
            slack = 1e-7 * law.std
            nearest = law.frozen.ppf(law.frozen.cdf(X[:, column] + slack) * (1 - 1e-12))
            X[:, column] = np.where(np.abs(nearest - X[:, column]) <= slack, nearest, X[:, column])
    return X


def standard_rule(basis: Basis, order: int, *, sparse: bool) -> Rule:
    """Return the (dim, n) nodes in the basis's variables, and their weights."""
    order = int(order)
    size = (
        _sparse_size(basis.dim, order)
        if sparse
        else math.prod((np.minimum(basis.max_degrees, order) + 1).tolist())
    )
    if size > _MAX_NODES or size * basis.dim > _MAX_COORDINATES:
        raise ValueError(
            f"order={order} in {basis.dim} inputs needs about 10^{math.log10(size):.1f} quadrature nodes, too "
            f"many to hold. Lower it{'' if sparse else ', use the sparse rule'}, or sample instead."
        )
    if not sparse:
        return _tensor([_gauss(family, order) for family in basis.families])
    grids, weights = zip(*_smolyak_grids(basis, order), strict=True)
    return _merge(np.hstack(grids), np.concatenate(weights))


def _sparse_size(dim: int, order: int) -> int:
    return sum(math.comb(2 * dim + level - 1, level) for level in range(max(0, order - dim + 1), order + 1))


def _gauss(family: Recurrence, order: int) -> Rule:
    import chaospy

    count = min(order, family.max_degree) + 1
    if count == 1:
        return np.zeros(1), np.ones(1)
    (nodes,), (weights,) = chaospy.coefficients_to_quadrature([family.a[:count], family.b[:count] ** 2])
    # The middle node of a symmetric law must be exactly the mean, to be merged across levels.
    return np.where(np.abs(nodes) < 1e-10, 0.0, nodes), weights / weights.sum()


def _tensor(rules: Sequence[Rule]) -> Rule:
    nodes, weights = np.empty((0, 1)), np.ones(1)
    for points, masses in rules:
        nodes = np.vstack([np.repeat(nodes, len(points), axis=1), np.tile(points, len(weights))])
        weights = np.outer(weights, masses).ravel()
    return nodes, weights


def _smolyak_grids(basis: Basis, order: int) -> Iterator[Rule]:
    rules = [[_gauss(family, level) for level in range(order + 1)] for family in basis.families]
    for levels in Truncation(order).terms(np.full(basis.dim, order), 1):
        gap = order - total_degree(levels)
        if gap < basis.dim:
            nodes, weights = _tensor([rules[column][level] for column, level in levels])
            grid = np.zeros((basis.dim, len(weights)))
            grid[[column for column, _ in levels]] = nodes
            yield grid, (-1) ** gap * math.comb(basis.dim - 1, gap) * weights


def _merge(T: FloatArray, weights: FloatArray) -> Rule:
    points = np.ascontiguousarray(T.T)
    keys = points.view(np.dtype((np.void, points.strides[0]))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    merged = np.bincount(group, weights)
    # Weights that cancel would buy a model call for nothing.
    kept = np.flatnonzero(np.abs(merged) > 1e-13 * np.bincount(group, np.abs(weights)))
    kept = kept[np.argsort(first[kept])]
    return T[:, first[kept]], merged[kept]
