"""Gauss rules for a joint distribution: the tensor product, and Smolyak's combination of small ones."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from scipy import optimize

from uqlearn._support.checks import check_count
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates.chaos._basis import Basis
from uqlearn.surrogates.chaos._recurrence import MAX_DEGREE, Recurrence
from uqlearn.surrogates.chaos._terms import Truncation, total_degree

Rule: TypeAlias = tuple[FloatArray, FloatArray]
# Grids are refused beyond this many nodes or coordinates (400 MB), counted before repeats are merged.
_MAX_NODES, _MAX_COORDINATES = 2_000_000, 50_000_000


def quadrature_rule(inputs: Inputs, order: int, *, sparse: bool) -> Rule:
    """Return distinct physical nodes and their weights, which sum to 1.

    The tensor rule has order + 1 nodes an input and is exact to degree 2·order + 1 in each. The sparse rule
    is exact to that total degree, and has negative weights. Inputs that are dependent or lack the moments
    are integrated in standard space. A discrete input takes only its own values, up to twice as many for
    the same exactness, and always enters as a tensor factor. A categorical one takes all its values.
    """
    basis = quadrature_basis(inputs, order)
    T, weights = standard_rule(basis, order, sparse=sparse)
    return nodes_of(basis, T), weights


def quadrature_basis(inputs: Inputs, order: int) -> Basis:
    if check_count("order", order, minimum=0) >= MAX_DEGREE:
        raise ValueError(f"order must be below {MAX_DEGREE}, got {order!r}.")
    return Basis.of_inputs(inputs, int(order) + 1)


def nodes_of(basis: Basis, T: FloatArray) -> FloatArray:
    """Return physical nodes, undoing the round-off in those of a discrete input."""
    assert basis.inputs is not None
    X = basis.physical(T)
    for column, family in zip(basis.inputs.random_columns, basis.families, strict=True):
        if family.atoms is not None:
            values = family.atoms[0]
            X[:, column] = values[np.searchsorted((values[1:] + values[:-1]) / 2, X[:, column])]
    return X


def standard_rule(basis: Basis, order: int, *, sparse: bool) -> Rule:
    """Return the (dim, n) nodes in the basis's variables, and their weights."""
    order = int(order)
    combined = [i for i, family in enumerate(basis.families) if sparse and family.atoms is None]
    factors = {i: _univariate(family, order) for i, family in enumerate(basis.families) if i not in combined}
    size = math.prod(len(weights) for _, weights in factors.values())
    size *= _sparse_size(len(combined), order) if combined else 1
    if size > _MAX_NODES or size * basis.dim > _MAX_COORDINATES:
        raise ValueError(
            f"order={order} in {basis.dim} inputs needs about 10^{math.log10(size):.1f} quadrature nodes, "
            f"too many to hold. Lower it{'' if sparse else ', use the sparse rule'}, or sample instead."
        )
    rules = list(factors.values())
    if combined:
        grids, masses = zip(*_smolyak_grids([basis.families[i] for i in combined], order), strict=True)
        rules.append(_merge(np.hstack(grids), np.concatenate(masses)))
    T, weights = _tensor(rules)
    return T[np.argsort([*factors, *combined])], weights


def _sparse_size(dim: int, order: int) -> int:
    return sum(math.comb(2 * dim + level - 1, level) for level in range(max(0, order - dim + 1), order + 1))


def _univariate(family: Recurrence, order: int) -> Rule:
    import chaospy

    if family.atoms is not None:
        return _among_atoms(family, *family.atoms, order)
    if min(order, family.max_degree) == 0:
        return np.zeros((1, 1)), np.ones(1)
    nodes, (weights,) = chaospy.coefficients_to_quadrature(
        [family.a[: order + 1], family.b[: order + 1] ** 2]
    )
    # The middle node of a symmetric distribution must be exactly the mean, to be merged across levels.
    return np.where(np.abs(nodes) < 1e-10, 0.0, nodes), weights / weights.sum()


def _among_atoms(family: Recurrence, values: FloatArray, masses: FloatArray, order: int) -> Rule:
    """Return a positive rule on a few of a discrete input's values, as Gauss nodes fall between them."""
    t = (values - family.centre) / family.scale
    degree = min(2 * order + 1, family.max_degree)
    if len(t) > 2 * order + 2 and not family.unordered:
        table = [np.zeros(len(t)), np.sqrt(masses)]
        for k in range(degree):
            table.append(((t - family.a[k]) * table[-1] - family.b[k] * table[-2]) / family.b[k + 1])
        masses = table[1] * optimize.nnls(np.array(table[1:]), np.eye(degree + 1)[0], maxiter=100 * len(t))[0]
    return t[None, masses > 0], masses[masses > 0] / masses.sum()


def _tensor(rules: Sequence[Rule]) -> Rule:
    nodes, weights = np.empty((0, 1)), np.ones(1)
    for points, masses in rules:
        nodes = np.vstack([np.repeat(nodes, len(masses), axis=1), np.tile(points, len(weights))])
        weights = np.outer(weights, masses).ravel().astype(float)
    return nodes, weights


def _smolyak_grids(families: Sequence[Recurrence], order: int) -> Iterator[Rule]:
    dim = len(families)
    rules = [[_univariate(family, level) for level in range(order + 1)] for family in families]
    for levels in Truncation(order).terms(np.full(dim, order), 1):
        gap = order - total_degree(levels)
        if gap < dim:
            nodes, weights = _tensor([rules[column][level] for column, level in levels])
            grid = np.zeros((dim, len(weights)))
            grid[[column for column, _ in levels]] = nodes
            yield grid, (-1) ** gap * math.comb(dim - 1, gap) * weights


def _merge(T: FloatArray, weights: FloatArray) -> Rule:
    points = np.ascontiguousarray(T.T)
    keys = points.view(np.dtype((np.void, points.itemsize * len(T)))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    merged = np.bincount(group, weights).astype(float)
    # Weights that cancel would buy a model call for nothing.
    kept = np.flatnonzero(np.abs(merged) > 1e-13 * np.bincount(group, np.abs(weights)))
    kept = kept[np.argsort(first[kept])]
    return T[:, first[kept]], merged[kept]
