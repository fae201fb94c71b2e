"""A surrogate of the measured outputs over the parameters and the settings.

Many outputs are reduced to their principal components. Many settings are reduced to a few *nodes*, from which
the surrogate's own predictions at the others follow. So a point costs little more for a larger experiment.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.calibration._experiment import Settings
from uqlearn.learning import Evidence, Fit, Surrogates
from uqlearn.models import Runs
from uqlearn.surrogates import KarhunenLoeve, Points

# Up to so many outputs get a surrogate each. More are reduced, to at most so many components.
_FEW_OUTPUTS, _MOST_COMPONENTS = 12, 20
# What the components may leave out, in units of what the measurements can tell.
_LEFT_OUT = 0.02
# The components are found anew, if they have been outgrown, once the runs have grown by this factor.
_REGROWTH = 1.4
# The nodes are chosen at the parameters of so many of the latest runs, and are at most so many.
_SNAPSHOTS, _MOST_NODES = 96, 24


@dataclass(frozen=True, eq=False)
class Components:
    centre: FloatArray
    scale: FloatArray
    axes: FloatArray
    n_runs: int

    @classmethod
    def of(cls, outputs: FloatArray, precision: FloatArray) -> Self:
        """Keep as many as the later runs need, which lie nearer to the posterior."""
        later = outputs[len(outputs) // 2 :]
        modes = KarhunenLoeve(min(later.shape)).fit(later / precision)
        left = np.sqrt(np.cumsum(modes.eigenvalues_[::-1])[::-1])
        count = int(np.clip(np.sum(left > _LEFT_OUT), 1, _MOST_COMPONENTS))
        return cls(later.mean(axis=0), precision, modes.components_[:count], len(outputs))

    def reduce(self, outputs: FloatArray) -> FloatArray:
        return np.asarray((outputs - self.centre) / self.scale @ self.axes.T)

    def restore(self, means: FloatArray) -> FloatArray:
        return np.asarray(self.centre + means @ self.axes * self.scale)

    def left_out(self, outputs: FloatArray) -> FloatArray:
        """Return each output's mean square that the components miss."""
        return np.asarray(np.mean((outputs - self.restore(self.reduce(outputs))) ** 2, axis=0))

    def are_outgrown(self, latest: FloatArray, n_runs: int, precision: FloatArray) -> bool:
        missed = np.sqrt(np.sum(self.left_out(latest) / precision**2))
        return n_runs >= _REGROWTH * self.n_runs and bool(missed > 2 * _LEFT_OUT)


@dataclass(frozen=True, eq=False)
class Emulator:
    """Predicts the measured cells. Those of each tested setting are a `blend` of those of the `nodes`."""

    fit: Fit
    components: Components | None
    nodes: FloatArray
    blend: FloatArray

    @classmethod
    def of(
        cls,
        surrogates: Surrogates,
        evidence: Evidence,
        settings: Settings,
        last: Self | None,
        drawn: BoolArray,
        precision: FloatArray,
        going_on: bool,
        rng: np.random.Generator,
    ) -> Self:
        """Learn from the runs. The `drawn` rows of the log are from the posterior as it then stood."""
        runs, outputs, parts = evidence.runs, evidence.outputs, last.components if last else None
        is_new = np.arange(len(evidence)) >= (len(last.fit.evidence) if last else 0)
        fresh = (drawn[evidence.rows] & is_new)[evidence.finished]
        # What the tests can tell of an error that all the settings share.
        precision = np.sum(precision.reshape(len(settings), -1) ** -2, axis=0) ** -0.5
        if outputs.shape[1] > _FEW_OUTPUTS:
            latest = outputs[fresh] if fresh.any() else outputs
            if parts is None or parts.are_outgrown(latest, len(outputs), precision):
                parts, last = Components.of(outputs, precision), None
            evidence = replace(evidence, runs=Runs(runs.X, parts.reduce(runs.outputs), runs.errors))
        fit = surrogates.fit(evidence, last.fit if last else None, None, drawn, going_on, rng)
        emulator = cls(fit, parts, settings.tested, np.ones((1, 1)))
        if len(settings) == 1:
            return emulator
        X = runs.X[evidence.finished][-_SNAPSHOTS:, : -len(settings.names)]
        values = fit.regression.outputs(emulator._points(X)) / (1.0 if parts else precision)
        values = values.reshape(len(X), len(settings), -1).swapaxes(1, 2).reshape(-1, len(settings))
        # An interpolative decomposition: the columns that a pivoted QR takes first give all the others.
        upper, order = linalg.qr(values, mode="r", pivoting=True)
        left = np.sqrt(np.cumsum(np.sum(upper**2, axis=1)[::-1])[::-1] / len(X) / len(settings))
        chosen = order[: np.clip(np.sum(left > _LEFT_OUT), 1, _MOST_NODES)]
        blend = np.linalg.lstsq(values[:, chosen], values)[0]
        return replace(emulator, nodes=settings.tested[chosen], blend=blend)

    @cached_property
    def basis(self) -> FloatArray:
        """What each of the figures that the surrogate predicts adds to the cells."""
        parts, width = self.components, self.fit.evidence.outputs.shape[1]
        return np.asarray(np.kron(self.blend, np.eye(width) if parts is None else parts.axes * parts.scale))

    def respond(self, X: FloatArray) -> FloatArray:
        """Return the figures at the nodes, their deviations, and the log of the chance of no crash."""
        points, crashes = self._points(X), self.fit.predictor.crashes
        means, stds = (each.reshape(len(X), -1) for each in self._with_stds(points))
        logs = special.log_ndtr(-np.divide(*crashes.margin(points))) if crashes else np.zeros(len(points))
        return np.column_stack([means, stds, logs.reshape(len(X), -1).min(axis=1)])

    def cells(self, responses: FloatArray) -> FloatArray:
        centre = 0.0 if self.components is None else np.tile(self.components.centre, self.blend.shape[1])
        return np.asarray(centre + responses[:, : len(self.basis)] @ self.basis)

    def doubts(self, responses: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the figures' deviations, and the log of the chance of no crash."""
        return responses[:, len(self.basis) : -1], responses[:, -1]

    def by_fold(self, X: FloatArray, responses: FloatArray) -> list[FloatArray]:
        """Return the `responses` of X, with each fold's figures in place of the surrogate's own."""
        points, rest = self._points(X), responses[:, len(self.basis) :]
        return [
            np.hstack([fold.outputs(points).reshape(len(X), -1), rest]) for fold in self.fit.fold_regressions
        ]

    def outputs(self, X: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        """Return the outputs at parameters and settings; given a generator, with errors of their own size."""
        means, stds = self._with_stds(Points(self.fit.evidence.points.inputs, X))
        return self._restored(means if rng is None else means + stds * rng.standard_normal(stds.shape))

    def held_out(self) -> tuple[IntArray, FloatArray]:
        """Return some rows of the log, with the outputs that the folds that left each out predict of it."""
        unseen, evidence = self.fit.held_out, self.fit.evidence
        return evidence.rows[evidence.finished][unseen.rows], self._restored(unseen.mean)

    def _points(self, X: FloatArray) -> Points:
        return Points(self.fit.evidence.points.inputs, Settings().beside(X, self.nodes))

    def _with_stds(self, points: Points) -> tuple[FloatArray, FloatArray]:
        means, stds = self.fit.regression.with_stds(points)
        return means, np.minimum(np.abs(stds * self.fit.regression.calibration), 1e50)

    def _restored(self, means: FloatArray) -> FloatArray:
        return means if self.components is None else self.components.restore(means)
