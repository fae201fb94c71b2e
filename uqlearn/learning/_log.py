"""The runs so far, each with what it was drawn for."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from uqlearn._support.numerics import centre_and_scale
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import FIRST_REPEATS, QUIET, LimitState, Problem
from uqlearn.inputs import Inputs, value_of
from uqlearn.models import Model, Runs
from uqlearn.tables import content_order

#: The aim of a run that repeats another, to see whether the model is noisy.
REPEAT = "repeat"
# Points count as one within so many deviations.
_SAME_POINT = 1e-5
# The outputs' spread is taken for at least this share of their range.
_LEAST_SPREAD = 0.03


@dataclass(frozen=True)
class Draw:
    """What a run was drawn for: the key of a target, and any figures that the target will need again."""

    aim: str
    figures: tuple[float, ...] = ()
    #: Under a limit state: the key of the inputs, and the values of those that the model does not take.
    beside: tuple[Any, ...] = ()
    #: For a model that takes one.
    seed: int | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """Physical points to run. Those with a `Draw` may measure the error of its target."""

    X: FloatArray
    draws: tuple[Draw | None, ...]

    @classmethod
    def of(cls, X: FloatArray, draw: Draw | None = None, drawn: BoolArray | bool = True) -> Self:
        """Give the `drawn` points this draw, and the others none."""
        return cls(X, tuple(draw if each else None for each in np.broadcast_to(drawn, len(X))))

    @classmethod
    def of_keys(cls, keys: FloatArray, dim: int, draws: Sequence[Draw | None] = ()) -> Self:
        """Take points as the model is given them: with their seeds last, if it takes any."""
        batch = cls(keys[:, :dim], tuple(draws) or (None,) * len(keys))
        return batch.with_seeds(keys[:, dim]) if keys.shape[1] > dim else batch

    @property
    def keys(self) -> FloatArray:
        seeds = [draw.seed for draw in self.draws if draw and draw.seed is not None]
        return np.column_stack([self.X, seeds]) if seeds else self.X

    def with_seeds(self, seeds: Any) -> Self:
        pairs = zip(self.draws, seeds, strict=True)
        return type(self)(self.X, tuple(replace(draw or Draw(""), seed=int(seed)) for draw, seed in pairs))

    def for_model(self, problem: Problem) -> Self:
        """Keep the columns that the model takes, and note the others with the draws."""
        if (stated := problem.stated) is None:
            return self
        key, pairs = (
            key_of(value_of(problem.inputs)),
            zip(self.draws, self.X[:, stated.spared].tolist(), strict=True),
        )
        draws = tuple(replace(draw or Draw(""), beside=(key, *values)) for draw, values in pairs)
        return type(self)(self.X[:, stated.taken], draws)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.X[rows], tuple(self.draws[row] for row in np.arange(len(self))[rows]))

    def __add__(self, other: Self) -> Self:
        return type(self)(np.concatenate([self.X, other.X]), self.draws + other.draws)


@dataclass(frozen=True, eq=False)
class RunLog:
    """Runs with all their outputs, in the order of their arrival. It is only ever added to.

    `n_calls` of them were asked for, `n_given` came from the user, and the others from a store.
    """

    runs: Runs
    draws: tuple[Draw | None, ...] = ()
    n_calls: int = 0
    n_given: int = 0
    #: The rows, with each lot of given runs in an order that does not depend on how it came.
    order: tuple[int, ...] = ()
    #: By row, the (m, d) derivatives that are known.
    gradients: Mapping[int, FloatArray] = field(default_factory=dict)

    @classmethod
    def empty(cls, dim: int) -> Self:
        return cls(Runs(np.empty((0, dim)), np.empty((0, 1))))

    def __len__(self) -> int:
        return len(self.draws)

    @property
    def n_reused(self) -> int:
        return len(self) - self.n_calls - self.n_given

    def extended(self, runs: Runs, draws: tuple[Draw | None, ...] = (), source: str = "asked") -> Self:
        """Add runs that were "asked" for, "given" or "reused"."""
        n = len(runs.X)
        rows = len(self) + (content_order(runs.X) if source == "given" else np.arange(n))
        return replace(
            self,
            runs=Runs.join([self.runs, runs]),
            draws=self.draws + (draws or (None,) * n),
            order=(*self.order, *rows.tolist()),
            n_calls=self.n_calls + n * (source == "asked"),
            n_given=self.n_given + n * (source == "given"),
        )

    def drawn_for(self, aim: str) -> BoolArray:
        return np.array([draw is not None and draw.aim == aim for draw in self.draws], dtype=bool)

    def figures(self, aim: str, width: int) -> FloatArray:
        """Return a row for each run, NaN unless it was drawn for this aim."""
        rows = (draw.figures if draw and draw.aim == aim else [np.nan] * width for draw in self.draws)
        return np.reshape(list(rows), (len(self), width))

    def whole_points(self, stated: LimitState, inputs: Inputs) -> FloatArray:
        """Give each run values of the other inputs: those that it was drawn with, or else typical ones."""
        key, U = (
            key_of(value_of(inputs)),
            np.random.default_rng(0).standard_normal((len(self), inputs.standard_dim)),
        )
        X = inputs.from_standard(U) if len(self) else np.empty((0, inputs.dim))
        for row, draw in enumerate(self.draws):
            if draw and draw.beside[:1] == (key,):
                X[row, stated.spared] = draw.beside[1:]
        X[:, stated.taken] = self.runs.X
        return X

    @cached_property
    def shows_noise(self) -> bool:
        """Whether runs at one point, or a hair's breadth apart, have given outputs that differ."""
        X, outputs = self.runs.X[~self.runs.crashed], self.runs.outputs[~self.runs.crashed]
        if len(X) < 2 or not (self.n_given or self.drawn_for(REPEAT).any()):
            return False
        gaps, nearest = KDTree(scaled := X / centre_and_scale(X)[1]).query(
            scaled, 2, distance_upper_bound=_SAME_POINT
        )
        first, second = nearest[np.isfinite(gaps[:, 1])].T
        # On a plateau the quartiles are all but equal.
        sizes = np.maximum(stats.iqr(outputs, axis=0), _LEAST_SPREAD * np.ptp(outputs, axis=0))
        return bool(
            np.sum(np.any(np.abs(outputs[first] - outputs[second]) > QUIET * sizes, axis=1)) >= FIRST_REPEATS
        )

    def lacks(self, X: FloatArray) -> BoolArray:
        known = {row.tobytes() for row in self.runs.X}
        return np.array([row.tobytes() not in known for row in X], dtype=bool)


def key_of(*parts: Any) -> str:
    """Return a short text that is the same wherever these plain values and problems are the same."""
    plain = [_plain(part) if isinstance(part, Problem) else part for part in parts]
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:16]


def _plain(problem: Problem) -> tuple[Any, ...]:
    thresholds = [
        side if side is None else np.vectorize("{:.12g}".format)(np.array(side, float)).tolist()
        for side in problem.thresholds
    ]
    limits = problem.has_threshold and (thresholds, problem.system, problem.judged)
    return (
        value_of(problem.inputs),
        limits,
        problem.on_error,
        problem.limit_state and Model(problem.limit_state).source(),
    )
