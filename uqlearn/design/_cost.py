"""The cost of a design: a plain function of it, or a random one of the outputs too."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import stats

from uqlearn._support.blocks import as_arguments, columns_by_argument
from uqlearn._support.labels import decoded_columns
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import critical_value
from uqlearn.design._family import Family, Scatter
from uqlearn.design._space import ByName
from uqlearn.learning import MIN_RUNS, Fit
from uqlearn.models import output_columns
from uqlearn.sampling import SCRAMBLINGS, draw, standard_normal
from uqlearn.surrogates import Points

# The points behind a random cost's slopes, for all variables together; and behind its final value.
_SLOPE_POINTS, _LEAST_POINTS, _FINE_POINTS = 4096, 128, 16384


class Cost(HoldsFunctions):
    """The user's function. What it names beside design variables is an input, or else an output."""

    _functions = ("_func",)

    def __init__(self, func: Any, family: Family) -> None:
        self.family, self.is_given = family, func is not None
        self._func = ByName("cost", _nothing if func is None else func, family.space.names)
        self.is_random = bool(self._func.others)
        self.outputs = tuple(
            name for name in self._func.others if name not in columns_by_argument(family.envelope.names)
        )
        #: Its values at the allowed designs, where it is not random.
        self.trials = [] if self.is_random else [self.plain(z) for z in family.allowed]

    @property
    def signature(self) -> Any:
        """Tells one cost from another. A random one is tried on made-up outputs, which it may refuse."""
        made_up = {name: np.full(1, 1 + 1 / k) for k, name in enumerate(self._func.others, 3)}
        try:
            with np.errstate(all="ignore"):
                values = [
                    self._func.numbers(self.family.space.design(z), **made_up) for z in self.family.allowed
                ]
        except ValueError:
            values = []
        return list(made_up), [f"{each:.6g}" for each in np.ravel(values)]

    def plain(self, z: FloatArray) -> float:
        if len(values := self._func.numbers(design := self.family.space.design(z))) != 1:
            raise ValueError(f"cost must return one number, got {len(values)} at {design}.")
        return float(values[0])

    def columns(self, names: tuple[str, ...], width: int) -> dict[str, list[int]]:
        """Find the outputs that it names among those of the model."""
        try:
            return {name: output_columns([name], names, width) for name in self.outputs}
        except ValueError as error:
            raise ValueError(
                f"cost takes {list(self.outputs)}, which must be outputs, since the design variables are "
                f"{self.family.space.names} and no input has such a name. {error}"
            ) from None

    def random(self, z: FloatArray, X: FloatArray, outputs: FloatArray, names: tuple[str, ...]) -> FloatArray:
        """Return its value at each point. The outputs may be predictions, which can leave its domain."""
        columns, inputs = self.columns(names, outputs.shape[1]), self.family.envelope.names
        given = {name: outputs[:, own if own[1:] else own[0]].copy() for name, own in columns.items()}
        if len(given) < len(self._func.others):
            pairs = as_arguments(decoded_columns(X, inputs), inputs).items()
            given |= {name: column for name, column in pairs if name in self._func.others}
        with np.errstate(all="ignore"):
            values = self._func.numbers(self.family.space.design(z), **given)
        if len(values) != len(X):
            raise ValueError(
                f"cost is given arrays for {list(given)}, and must return a value for each of their {len(X)} "
                f"rows; got {len(values)}. Its mean is taken for you, and spread= adds deviations."
            )
        return values


@dataclass(frozen=True)
class CostMoments:
    """A random cost at one design, and the half-width of the interval of its mean plus deviations."""

    mean: float
    std: float
    value: float
    half_width: float
    #: The share of the points at which the cost is not finite.
    undefined: float


@dataclass(frozen=True, eq=False)
class CostTerm:
    """The cost's mean plus `spread` deviations, on the surrogates of `fit` if it names outputs.

    Each point's cost is moved by `doubt` deviations of its error; below 0 that is optimism.
    """

    cost: Cost
    scatter: Scatter | None = None
    fit: Any = None
    spread: float = 0.0
    doubt: float = 0.0

    @classmethod
    def draw(cls, cost: Cost, fit: Fit | None, spread: float, rng: np.random.Generator) -> Self:
        if not cost.is_random:
            return cls(cost)
        n = max(2 ** int(math.log2(_SLOPE_POINTS / cost.family.space.dim)) // 2, _LEAST_POINTS)
        return cls(cost, Scatter(cost.family, _normal(cost.family, n, rng)), fit, spread)

    def rough(self) -> Self:
        return replace(self, scatter=self.scatter and self.scatter.first(_LEAST_POINTS))

    def fine(self, rng: np.random.Generator) -> Self:
        if self.scatter is None:
            return self
        parts = [_normal(self.cost.family, _FINE_POINTS // SCRAMBLINGS, rng) for _ in range(SCRAMBLINGS)]
        return replace(self, scatter=Scatter(self.cost.family, np.concatenate(parts), exact=True))

    def along(self, z: FloatArray, Z: FloatArray) -> FloatArray:
        """Return its value at a design, and at others."""
        space, Z = self.cost.family.space, np.vstack([z, Z])
        if self.scatter is None:
            return np.array([space.or_nan(self.cost.plain, each) for each in Z])
        return self._judged(self._samples(Z, self.fit and self.fit.regression))

    def measured(self, z: FloatArray, drawn: BoolArray, confidence: float) -> CostMoments:
        """Add to a fine sample the held-out errors of the `drawn` runs, and see how far each moves it."""
        sample = self._samples(z[np.newaxis], self.fit and self.fit.regression, filled=False)[0]
        undefined, sample = float(np.mean(~np.isfinite(sample))), self._filled(sample)
        mean, variance = sample.mean(), sample.var()
        width = critical_value(confidence, SCRAMBLINGS - 1) * stats.sem(
            self._judged(sample.reshape(SCRAMBLINGS, -1))
        )
        if self.fit is not None:
            truth, predicted, is_drawn = self._held_out(z, drawn)
            few = replace(self, scatter=self.scatter and self.scatter.first(_FINE_POINTS // SCRAMBLINGS))
            whole, *folds = (
                few._samples(z[np.newaxis], each)[0]
                for each in (self.fit.regression, *self.fit.fold_regressions)
            )
            n, errors = len(truth), truth - predicted
            if is_drawn:
                # Each run measures what its fold's surrogate lacks, in the mean and in the variance.
                lacks = np.array([errors, (truth - truth.mean()) ** 2 - (predicted - predicted.mean()) ** 2])
                mean += np.mean(folds) - whole.mean() + errors.mean()
                variance += np.var(folds, axis=1).mean() - whole.var()
                without = (lacks.sum(axis=1, keepdims=True) - lacks) / (n - 1)
                others = without[0] + self.spread * np.sqrt(np.maximum(variance + without[1], 0))
                variance, error = max(variance + lacks[1].mean(), 0), others.std() * math.sqrt(n - 1)
            else:
                # Runs elsewhere show how large the errors are, and not how they lean or cancel.
                error = math.sqrt(np.mean(errors**2)) * math.hypot(1, self.spread)
            error = math.hypot(error, self._judged(np.array(folds)).std() * math.sqrt(len(folds) - 1))
            width = math.hypot(width, critical_value(confidence, n - 1) * error)
        std = math.sqrt(variance)
        return CostMoments(float(mean), std, float(mean + self.spread * std), float(width), undefined)

    def _held_out(self, z: FloatArray, drawn: BoolArray) -> tuple[FloatArray, FloatArray, bool]:
        """Return the true and the held-out costs of the drawn runs or, if they are few, of the nearest."""
        evidence, unseen = self.fit.evidence, self.fit.held_out
        points = evidence.points[evidence.finished][unseen.rows]
        rows = np.flatnonzero(drawn[evidence.finished][unseen.rows])
        if not (is_drawn := len(rows) >= MIN_RUNS):
            assert self.scatter is not None
            centre = Points(
                points.inputs, self.scatter.at(z[np.newaxis], slice(_LEAST_POINTS))
            ).features.mean(0)
            rows = np.argsort(np.linalg.norm(points.features - centre, axis=1))[:MIN_RUNS]
        truth, predicted = (
            self._filled(self.cost.random(z, points.X[rows], each[rows], evidence.runs.names))
            for each in (evidence.outputs[unseen.rows], unseen.mean)
        )
        return truth, predicted, is_drawn

    def _samples(self, Z: FloatArray, regression: Any, *, filled: bool = True) -> FloatArray:
        """Return a row of costs for each design."""
        assert self.scatter is not None
        X, names = self.scatter.at(Z), self.fit.evidence.runs.names if self.fit else ()
        outputs = stds = np.empty((len(X), 0))
        if regression and self.doubt:
            outputs, stds = regression.with_stds(Points(self.cost.family.envelope, X))
            stds = stds * regression.calibration
        elif regression:
            outputs = regression.outputs(Points(self.cost.family.envelope, X))

        def costs(outputs: FloatArray) -> FloatArray:
            values = np.empty((len(Z), len(X) // len(Z)))
            for row, x, y in zip(range(len(Z)), np.split(X, len(Z)), np.split(outputs, len(Z)), strict=True):
                cost = partial(self.cost.random, X=x, outputs=y, names=names)
                values[row] = self.cost.family.space.or_nan(cost, Z[row])
            return self._filled(values) if filled else values

        values = costs(outputs)
        errors = np.zeros(values.shape)
        for columns in self.cost.columns(names, outputs.shape[1]).values() if stds.size else ():
            errors = np.hypot(
                errors, costs(outputs + stds * np.isin(np.arange(stds.shape[1]), columns)) - values
            )
        return np.asarray(values + self.doubt * errors.mean(axis=1, keepdims=True))

    @staticmethod
    def _filled(values: FloatArray) -> FloatArray:
        """A prediction outside the cost's domain counts as the worst of its row."""
        known = np.where(np.isfinite(values), values, -np.inf).max(axis=-1, keepdims=True)
        return np.where(np.isfinite(values), values, np.where(np.isfinite(known), known, np.nan))

    def _judged(self, samples: FloatArray) -> FloatArray:
        return np.asarray(samples.mean(axis=1) + self.spread * samples.std(axis=1))


def _normal(family: Family, n: int, rng: np.random.Generator) -> FloatArray:
    return draw(standard_normal(family.at(family.allowed[0]).standard_dim), n, rng, quasi=True)


def _nothing() -> float:
    return 0.0
