"""The surrogate's belief about failure: a margin and a calibrated deviation at any point."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.pipeline import make_pipeline

from uqlearn._typing import FloatArray
from uqlearn.core import Problem
from uqlearn.pipeline._fits import ClassificationFit, RegressionFit
from uqlearn.surrogates import StandardNormalTransformer

# The half-width of a 95% interval, in deviations.
FULL_ERROR = 2.0


@dataclass(frozen=True, eq=False)
class Emulator:
    """A fit of the outputs and, where runs have crashed, a classifier of the crashes.

    `calibration` multiplies the fit's own deviation, to match its errors on points that it had not seen.
    `common_error` bounds, in calibrated deviations, how far the whole boundary can be off to one side.
    `typical_share` is the median error's part of that deviation: small when a few jumps make up most of it.
    """

    problem: Problem
    fit: RegressionFit | ClassificationFit
    calibration: float
    common_error: float
    typical_share: float
    crashes: ClassificationFit | None

    def sharpened(self) -> Self:
        """Return the emulator as it would be without its few largest errors."""
        return replace(self, calibration=self.calibration * self.typical_share)

    def surrogate(self) -> Any:
        """Return the fitted estimator, as one that takes physical points."""
        if not self.fit.candidate.standard:
            return self.fit.model
        inputs = self.problem.inputs
        transformer = StandardNormalTransformer(inputs).fit(inputs.from_standard(self.fit.features))
        return make_pipeline(transformer, self.fit.model)

    def features(self, U: FloatArray) -> FloatArray:
        return U if self.fit.candidate.standard else self.problem.inputs.from_standard(U)

    def margin(self, U: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the predicted margin and its deviation."""
        margin, std = self.fit.margin(self.features(U))
        std = std * self.calibration
        if self.crashes is None:
            return margin, std
        side = 1 if self.problem.on_error == "failure" else -1
        score = self.crashes.margin(U)[0]
        spread = self.fit.true_margin.std() if isinstance(self.fit, RegressionFit) else 1.0
        # On a like scale, a sampler that climbs the margin finds the crashes and the failures together.
        unit = (spread or 1.0) / (self.crashes.held_out.std() or 1.0)
        crash_margin, crash_std = side * unit * score, unit * self.crashes.calibration()
        decides = side * crash_margin > side * margin
        return np.where(decides, crash_margin, margin), np.where(decides, crash_std, std)

    def __call__(self, X: FloatArray) -> FloatArray:
        """Stand in for the model: its outputs, or a classifier's score, and NaN where it would crash."""
        needs_standard = self.fit.candidate.standard or self.crashes is not None
        U = self.problem.inputs.to_standard(X) if needs_standard else X
        features = U if self.fit.candidate.standard else X
        if isinstance(self.fit, RegressionFit):
            outputs = np.array(self.fit.model.predict(features), dtype=float)
        else:
            outputs = self.fit.margin(features)[0]
        if self.crashes is not None:
            outputs[self.crashes.margin(U)[0] >= 0] = np.nan
        return outputs
