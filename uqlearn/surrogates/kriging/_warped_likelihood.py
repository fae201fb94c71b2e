"""The likelihood of an output that is warped before the process sees it."""

import math
from dataclasses import dataclass, replace

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._warp import Warp, likeliest_warp
from uqlearn.surrogates.kriging._likelihood import LOG_SHARE_BOUNDS, Likelihood, Setting

LEAST_LOG_LENGTH = math.log(1e-2)


@dataclass(frozen=True)
class TrendsLikelihood(Likelihood):
    """That of a process on top of random trends, in many inputs and on few runs."""

    _log_length_bounds = LEAST_LOG_LENGTH, math.log(1e6)
    # A firmer pull is what lets a hundred lengths be fitted to as few runs.
    _prior_std = 1.5
    _least_gain = 0.2
    _nugget_factor = 10.0

    def _noise_bounds(self) -> tuple[float, float]:
        return LOG_SHARE_BOUNDS


@dataclass(frozen=True)
class WarpedLikelihood(TrendsLikelihood):
    """`y` is in the model's own units, and `unit` is its typical spread."""

    unit: float = 1.0

    def rewarped(self, setting: Setting, thresholds: FloatArray) -> Setting:
        """Return the setting with the best of many warps, at the price of one factorisation."""
        fit = self.evaluate(replace(setting, warp=Warp(0, self.unit))).fit
        warp = likeliest_warp(self.y, lambda Y: (fit.whitened(Y) ** 2).sum(axis=0), thresholds, setting.warp)
        return replace(setting, warp=warp)

    def _outputs(self, setting: Setting) -> FloatArray:
        return setting.warp.normalised(self.y, self.unit)

    def _output_slopes(self, setting: Setting) -> FloatArray:
        warp = setting.warp
        return super()._output_slopes(setting) if warp.identity else warp.derivatives(self.y, self.unit)
