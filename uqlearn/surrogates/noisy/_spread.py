"""The noise's log variance: a line along the mean, and a process over the inputs if that forecasts better."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, stats

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.kriging._kriging import Kriging

# This share of the variance is added to each square, since the log of one near 0 would be an outlier.
_OFFSET = 0.1
# What the process must gain, in the log likelihood of held-out residuals, to be kept.
_EVIDENCE = 4.0
_SQUARES = stats.chi2.ppf((np.arange(2000) + 0.5) / 2000, 1)
_LOGS, _SLOPE = np.log(_SQUARES + _OFFSET), np.mean(_SQUARES / (_SQUARES + _OFFSET))


@dataclass(frozen=True, eq=False)
class Spread:
    """`held_out` is the log variance at each run, without that run."""

    line: FloatArray
    process: Kriging | None
    held_out: FloatArray

    @classmethod
    def fit(cls, residuals: FloatArray, place: FloatArray, features: FloatArray, last: Self | None) -> Self:
        squares = residuals**2 + 1e-300

        def loss(logs: FloatArray) -> float:
            return float(np.sum(logs + squares * np.exp(-logs)) / 2)

        level = np.log(squares.mean())
        found = optimize.minimize(
            lambda c: loss(level + c[0] + c[1] * place) + c[1] ** 2 / 2, np.zeros(2), bounds=[(-9, 9)] * 2
        )
        line, start = found.x + np.array([level, 0]), last and last.process
        plain = logs = line[0] + line[1] * place
        table, process = (
            np.column_stack([place, features]),
            Kriging(kernel="matern52", noise=_LOGS.var() / _SLOPE**2),
        )
        # Fisher scoring. Each round starts from the held-out values, so that a run does not explain itself.
        for _ in range(2):
            working = logs - plain + (np.log(squares * np.exp(-logs) + _OFFSET) - _LOGS.mean()) / _SLOPE
            start = process = (process.start_from(start) if start else process).fit(table, working)
            logs = plain + working - process.loo_residuals_
            # The lengths were fitted to these runs, which flatters the process by about one each.
            if loss(logs) > loss(plain) - _EVIDENCE - features.shape[1] / 2:
                return cls(line, None, plain)
        return cls(line, process, logs)

    def __call__(self, place: FloatArray, features: FloatArray) -> FloatArray:
        own = 0 if self.process is None else self.process.predict(np.column_stack([place, features]))
        return np.asarray(self.line[0] + self.line[1] * place + own)
