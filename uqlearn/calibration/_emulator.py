"""A surrogate of the measured outputs, or of their principal components where they are many."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.learning import Evidence, Fit, Surrogates
from uqlearn.models import Runs
from uqlearn.surrogates import KarhunenLoeve, Points

# Up to so many outputs get a surrogate each. More are reduced, to at most so many components.
_FEW_OUTPUTS, _MOST_COMPONENTS = 12, 20
# What the components may leave out, in units of what the measurements can tell.
_LEFT_OUT = 0.02
# The components are found anew, if they have been outgrown, once the runs have grown by this factor.
_REGROWTH = 1.4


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
    """Predicts the measured outputs with their errors' variance. `floor` is what the components miss."""

    fit: Fit
    components: Components | None
    floor: Any

    @classmethod
    def of(
        cls,
        surrogates: Surrogates,
        evidence: Evidence,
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
        latest, floor = outputs[fresh] if fresh.any() else outputs, np.zeros(outputs.shape[1])
        if outputs.shape[1] > _FEW_OUTPUTS:
            if parts is None or parts.are_outgrown(latest, len(outputs), precision):
                parts, last = Components.of(outputs, precision), None
            evidence = replace(evidence, runs=Runs(runs.X, parts.reduce(runs.outputs), runs.errors))
            floor[:] = parts.left_out(latest)
        return cls(
            surrogates.fit(evidence, last.fit if last else None, None, drawn, going_on, rng), parts, floor
        )

    def predict(self, points: Points) -> tuple[FloatArray, FloatArray]:
        return self._restored(*self.fit.regression.with_stds(points))

    def log_finishing(self, points: Points) -> Any:
        """Return the log of the chance that the model does not crash."""
        crashes = self.fit.predictor.crashes
        return 0.0 if crashes is None else special.log_ndtr(-np.divide(*crashes.margin(points)))

    def held_out(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return some rows of the log, with what the folds that left each out predict of it."""
        unseen, evidence = self.fit.held_out, self.fit.evidence
        return evidence.rows[evidence.finished][unseen.rows], *self._restored(unseen.mean, unseen.std)

    def by_fold(self, points: Points) -> list[FloatArray]:
        means = (fold.outputs(points) for fold in self.fit.fold_regressions)
        return [self._restored(each, each)[0] for each in means]

    def _restored(self, means: FloatArray, stds: FloatArray) -> tuple[FloatArray, FloatArray]:
        variances, parts = (
            np.minimum(np.abs(stds * self.fit.regression.calibration), 1e100) ** 2,
            self.components,
        )
        if parts is None:
            return means, variances
        return parts.restore(means), variances @ (parts.axes * parts.scale) ** 2 + self.floor
