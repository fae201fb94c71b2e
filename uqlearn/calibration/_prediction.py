"""What the calibrated model predicts, at the tested settings or at new ones."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray
from uqlearn.calibration._emulator import Emulator
from uqlearn.calibration._likelihood import NormalLikelihood
from uqlearn.calibration._posterior import blocks
from uqlearn.calibration._samplers import Sampled
from uqlearn.core import Evaluator

# A setting lies beyond the tests, or between the runs, if it is this share of the tested range from any.
_OUTSIDE, _GAP = 0.05, 0.15


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally weighted points of the posterior, each with its cells and its discrepancy's coefficients."""

    sampled: Sampled
    U: FloatArray
    cells: FloatArray
    errors: FloatArray

    @classmethod
    def of(cls, sampled: Sampled, n: int, rng: np.random.Generator) -> Self:
        (U, responses), likelihood = sampled.typical(n, rng), sampled.likelihood
        cells, scores = sampled.density.cells(responses), sampled.density.split(U)[1]
        if not isinstance(likelihood, NormalLikelihood):
            return cls(sampled, U, cells, np.empty((n, 0)))
        errors = [
            likelihood.model_errors(cells[rows], scores[rows], rng) for rows in blocks(n, likelihood.width(0))
        ]
        return cls(sampled, U, cells, np.vstack(errors))

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self.sampled, self.U[rows], self.cells[rows], self.errors[rows])

    def tables(self, rng: np.random.Generator) -> list[Any]:
        """Return frames of the model at the tests, then with the discrepancy and with noise, and the data."""
        import pandas as pd

        likelihood, settings = self.sampled.likelihood, self.sampled.likelihood.settings
        names, cells = likelihood.names, self._at_tests(self.cells, slice(None))
        if settings.names:
            names = [f"{name}, test {row + 1}" for row in range(len(settings.rows)) for name in names]
        truths = self._at_tests(self.cells + self.discrepancies(settings.tested, rng), slice(None))
        observed = None if likelihood.observed is None else likelihood.observed.reshape(-1, len(names))
        arrays = cells, truths, self.with_noise(cells, truths, rng), observed
        return [None if each is None else pd.DataFrame(each, columns=names, copy=False) for each in arrays]

    def _at_tests(self, cells: FloatArray, rows: slice) -> FloatArray:
        settings = self.sampled.likelihood.settings
        if not settings.names:
            return cells
        return cells.reshape(len(cells), len(settings), -1)[:, settings.rows[rows]].reshape(len(cells), -1)

    def discrepancies(self, S: FloatArray, rng: np.random.Generator) -> Any:
        """Return the model's error at every cell of some settings."""
        if (discrepancy := self.sampled.likelihood.discrepancy) is None:
            return 0.0
        rest = discrepancy.remainder(S, self.U[:, -len(discrepancy.unknown) :])
        return self.errors @ discrepancy.basis(S) + rest * rng.standard_normal(rest.shape)

    def with_noise(self, cells: FloatArray, truths: FloatArray, rng: np.random.Generator) -> Any:
        """Return what a test would measure, where the model gives the cells; None if that is not known."""
        if not isinstance(likelihood := self.sampled.likelihood, NormalLikelihood):
            return None
        return truths + likelihood.noises(cells, self.sampled.density.split(self.U)[1], rng)

    def figures(
        self, S: FloatArray, source: Evaluator | Emulator | None, confidence: float, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Return the fields of a prediction, from the model or its emulator. With neither, at the tests."""
        sampled, n, parts = self.sampled, len(self.U), list[list[FloatArray]]()
        likelihood, X = sampled.likelihood, sampled.density.split(self.U)[0]
        levels = [(1 - confidence) / 2, (1 + confidence) / 2]
        for rows in blocks(len(S), n * len(likelihood.columns)):
            if source is None:
                cells = self._at_tests(self.cells, rows)
            elif isinstance(source, Emulator):
                cells = source.outputs(likelihood.settings.beside(X, S[rows]), rng).reshape(n, -1)
            else:
                outputs = source.run_whole(likelihood.settings.beside(X, S[rows])).outputs
                cells = outputs[:, likelihood.columns].reshape(n, -1)
            truths = cells + self.discrepancies(S[rows], rng)
            noisy = self.with_noise(cells, truths, rng)
            # Draws that crash are left out. With these quantiles, even a few draws hold their share.
            quantile = np.nanquantile if np.isnan(cells).any() else np.quantile
            bands = [
                quantile(each, levels, axis=0, method="weibull")
                for each in (truths, cells, truths if noisy is None else noisy)
            ]
            parts.append(
                [
                    np.nanmean(truths, axis=0),
                    np.nanstd(truths, axis=0),
                    np.nanmean(cells, axis=0),
                    *np.vstack(bands),
                ]
            )
        shape = [len(S)] * bool(likelihood.settings.names) + [-1] * (len(likelihood.columns) > 1)
        value, std, alone, *ends = (row.reshape(shape)[()] for row in np.hstack(parts))
        return {
            "value": value,
            "std": std,
            "credible_interval": tuple(ends[:2]),
            "model_value": alone,
            "model_interval": tuple(ends[2:4]),
            "prediction_interval": None if noisy is None else tuple(ends[4:]),
        }


def beyond(sampled: Sampled, S: FloatArray, *, emulated: bool) -> list[Concern]:
    """Name the settings at which the surrogate has had no run, or the discrepancy no test."""
    settings, concerns = sampled.likelihood.settings, []
    low, high = settings.tested.min(axis=0), settings.tested.max(axis=0)
    outside = np.any(np.maximum(low - S, S - high) > _OUTSIDE * (high - low), axis=0)
    if emulated and sampled.emulator and settings.names:
        runs = sampled.emulator.fit.evidence.runs.X[:, -len(settings.names) :]
        gaps = [
            np.abs(np.subtract.outer(x, np.unique(own))).min(axis=1).max()
            for x, own in zip(S.T, runs.T, strict=True)
        ]
        if names := np.array(settings.names)[outside | (gaps > _GAP * (high - low))].tolist():
            finding = f"The surrogate has had no run near some of these values of {names}."
            concerns.append(Concern("beyond_runs", finding, "Pass predict a budget, to run the model there."))
    if sampled.likelihood.discrepancy and outside.any():
        finding = (
            f"Some values of {np.array(settings.names)[outside].tolist()} lie outside the tested range, "
            "where the model's error may be larger than any test has shown."
        )
        concerns.append(Concern("beyond_runs", finding, "Make tests there."))
    return concerns
