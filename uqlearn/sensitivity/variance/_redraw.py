"""Losses from a function: keep some inputs of a point, redraw the others, and see how the output moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Function
from uqlearn.inputs import GaussianCopula, Inputs, QuasiRandom
from uqlearn.sensitivity._indices import varies
from uqlearn.sensitivity.variance._neighbours import Pool, Trend
from uqlearn.sensitivity.variance._subsets import Task

# Points drawn from a copula that cannot condition, afresh for each block, to find neighbours among.
_POOL_POINTS = 4096
# Points at which a function must be linear in the normal scores, and the share of its variance it may miss.
_LINEARITY_POINTS, _NONLINEAR_SHARE = 4096, 1e-16


class NeighbourSampler:
    """Conditional draws from a sample of normal scores.

    A neighbour lends its scores, moved along the regression line to make up for its distance (Beaumont, Zhang
    and Balding 2002). Under a Gaussian copula that is exact at any distance.
    """

    def __init__(self, Z: FloatArray, keys: FloatArray, rng: np.random.Generator) -> None:
        self._Z, self._pool, self._trend = Z, Pool(keys, rng), Trend(keys, Z)

    def redraw(
        self,
        given: BoolArray,
        Z: FloatArray,
        keys: FloatArray,
        by: BoolArray | bool = True,
        moving: Any = 1.0,
    ) -> FloatArray:
        """Neighbours are sought `by` some of the given columns, and only the `moving` ones are moved."""
        near = self._pool.one_near(given & by, keys)
        moves = (keys - self._pool.keys[near])[:, given] @ self._trend.slopes(given)
        return np.where(given, Z, self._Z[near] + moves * moving)


def _has_discrete_partner(inputs: Inputs) -> bool:
    """A discrete input's score tells more about its partners than its value does."""
    variables = inputs.random_variables
    return any(variables[index].discrete for block in inputs.dependent_blocks for index in block)


def conditions_exactly(inputs: Inputs) -> bool:
    """Whether the copula can redraw any inputs given the others, so that no neighbours are needed."""
    return inputs.copula is None or (inputs.copula.can_condition and not _has_discrete_partner(inputs))


class ConditionalSampler:
    """Conditional draws of normal scores under the distribution of some `Inputs`, whatever their copula."""

    def __init__(self, inputs: Inputs, rng: np.random.Generator) -> None:
        self.inputs, self._rng = inputs, rng
        self._blocks = inputs.dependent_blocks
        self._discrete, self._exact = _has_discrete_partner(inputs), conditions_exactly(inputs)
        self._neighbours: NeighbourSampler | None = None
        self.approximate = False

    def scores(self, U: FloatArray) -> FloatArray:
        return U if self.inputs.copula is None else self.inputs.copula.from_standard(U)

    def renew(self) -> None:
        """Forget the pool of neighbours, so that its own noise shows in the spread between blocks."""
        self._neighbours = None

    def redraw(self, given: BoolArray, Z: FloatArray, U: FloatArray) -> FloatArray:
        """Return Z with the columns that are not given drawn anew, from the independent normals U."""
        copula = self.inputs.copula
        cut = [block for block in self._blocks if 0 < given[block].sum() < len(block)]
        if copula is not None and cut and self._exact:
            return copula.sample_given(np.flatnonzero(given).tolist(), Z, U)
        redrawn = np.where(given, Z, self.scores(U))
        if cut:
            columns = np.isin(np.arange(len(given)), np.concatenate(cut))
            redrawn[:, columns] = self._neighbour_sampler().redraw(given & columns, Z, self._keys(Z))[
                :, columns
            ]
        return redrawn

    def _keys(self, Z: FloatArray) -> FloatArray:
        return self.inputs.to_scores(self.inputs.from_scores(Z)) if self._discrete else Z

    def _neighbour_sampler(self) -> NeighbourSampler:
        if self._neighbours is None:
            Z = self.scores(self._rng.standard_normal((_POOL_POINTS, self.inputs.standard_dim)))
            self._neighbours, self.approximate = NeighbourSampler(Z, self._keys(Z), self._rng), True
        return self._neighbours


class RedrawGame:
    """A loss is half the squared change of the output (Jansen's; see Song, Nelson and Staum 2016).

    Parameters
    ----------
    starts : ndarray, optional
        The normal scores of each row's first point. By default they are drawn from the distribution.
    start_output : float, optional
        The output at every start, where that is known without a call.
    """

    def __init__(
        self,
        function: Function,
        sampler: ConditionalSampler,
        members: BoolArray,
        rng: np.random.Generator,
        starts: FloatArray | None = None,
        start_output: float | None = None,
    ) -> None:
        self._function, self._sampler, self._starts, self._start_output = (
            function,
            sampler,
            starts,
            start_output,
        )
        self._members = members[:, sampler.inputs.random_columns]
        self._sequence = QuasiRandom("sobol", sampler.inputs.standard_dim * (2 if starts is None else 1), rng)

    def losses(self, tasks: Sequence[Task]) -> list[FloatArray]:
        self._sampler.renew()
        with single_threaded():
            scores = [self._scores(plan.subsets, rows) for plan, rows in tasks]
        points = np.concatenate([Z.reshape(-1, Z.shape[2]) for Z in scores])
        outputs = self._function(self._sampler.inputs.from_scores(points))
        outputs = outputs.reshape(-1, scores[0].shape[1], outputs.shape[1])
        changes: FloatArray
        if self._start_output is None:
            changes = (outputs[:, 1:] - outputs[:, :1]) * varies(outputs.reshape(-1, outputs.shape[2]))
        else:
            changes = outputs - self._start_output
        return np.split(changes**2 / 2, np.cumsum([len(rows) for _, rows in tasks])[:-1])

    def _scores(self, subsets: BoolArray, rows: IntArray) -> FloatArray:
        """Return (rows, points a row, d) scores. A row's subsets share their random numbers."""
        U = self._sequence.normal(len(rows))
        if self._starts is None:
            first, U = np.split(U, 2, axis=1)
            Z = self._sampler.scores(first)
        else:
            Z = self._starts[rows]
        redrawn = [self._sampler.redraw(subset @ self._members, Z, U) for subset in subsets]
        return np.stack([Z, *redrawn] if self._start_output is None else redrawn, axis=1)


@dataclass(frozen=True)
class LinearGaussianGame:
    """Exact losses of a function that is linear in jointly normal scores (Owen and Prieur 2017)."""

    slopes: FloatArray
    correlation: FloatArray
    members: BoolArray

    def losses(self, tasks: Sequence[Task]) -> list[FloatArray]:
        tables = [
            np.array([self._loss(subset @ self.members) for subset in plan.subsets]) for plan, _ in tasks
        ]
        return [np.tile(table, (len(rows), 1, 1)) for table, (_, rows) in zip(tables, tasks, strict=True)]

    def _loss(self, given: BoolArray) -> FloatArray:
        pull = self.correlation @ self.slopes
        explained = pull[given] * np.linalg.solve(self.correlation[np.ix_(given, given)], pull[given])
        return np.asarray(np.sum(self.slopes * pull, axis=0) - explained.sum(axis=0))


def linear_gaussian_game(
    function: Function, inputs: Inputs, members: BoolArray, rng: np.random.Generator
) -> LinearGaussianGame | None:
    """Return the exact game of a cheap function, if it is linear and its inputs are jointly normal."""
    if not isinstance(inputs.copula, GaussianCopula):
        return None
    Z = inputs.copula.from_standard(rng.standard_normal((_LINEARITY_POINTS, inputs.standard_dim)))
    outputs = function(inputs.from_scores(Z))
    Z, outputs = Z - Z.mean(axis=0), (outputs - outputs.mean(axis=0)) * varies(outputs)
    slopes = np.linalg.lstsq(Z, outputs)[0]
    if not np.all(np.var(outputs - Z @ slopes, axis=0) <= _NONLINEAR_SHARE * outputs.var(axis=0)):
        return None
    return LinearGaussianGame(slopes, inputs.copula.correlation, members[:, inputs.random_columns])
