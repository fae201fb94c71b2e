"""Choosing a Gaussian process's kernel, lengths and noise by likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._base import spread_rows
from uqlearn.surrogates.chaos._least_squares import independent_rows
from uqlearn.surrogates.kriging._likelihood import Likelihood, Setting

# The whole search uses this many points, or this many an input; more points only refine its answer.
_SEARCH_ROWS, _SEARCH_ROWS_PER_INPUT = 300, 10
_REFINING_ROWS = 1000
# Up to this many points a start is cheap and the likelihood often has several peaks.
_FEW_ROWS = 120
# Starting lengths, as multiples of √d standard deviations.
_START_LENGTHS = (0.1, 0.3, 1.0, 3.0)
# A little noise at the start smooths the likelihood, even if none is kept.
_START_LOG_NOISE = math.log(1e-3)
# The log likelihood by which noise, or another kernel, must beat an interpolating Matérn 5/2.
_EVIDENCE = 4.0
# Noise below this share of the outputs' variance is often the kernel's misfit on an exact model, so it must
# also gain this much log likelihood a point.
_FAINT_NOISE, _FAINT_NOISE_EVIDENCE = 1e-3, 0.15
# Where noise that was dropped starts again, on more points.
_RESTART_LOG_NOISE = -25.0
# Another kernel is tried again on more points if it lost by less than this log likelihood a point.
_CLOSE_RIVAL = 0.1
# Residuals follow an input when their serial correlation along it is this many standard errors.
_PATTERN = 1.5
# That input then starts again from the best of these lengths, with the log noise lowered by this much.
_RIPPLE_LENGTHS, _RIPPLE_NOISE_DROP = (0.3, 1.0, 3.0), 5.0
# Values are rounded to one part in this: far coarser than round-off, and far finer than any nugget resolves.
_SNAP = 2.0**32


@dataclass(frozen=True)
class Tuner:
    """What is left to choose. `noise` is "auto", "fit", "none" or "known"."""

    kernel: str
    noise: str
    log_lengths: FloatArray | None
    optimize: bool

    def tune(self, data: Likelihood) -> Setting:
        n, dim = data.Z.shape
        sizes = [min(n, max(_SEARCH_ROWS, min(_SEARCH_ROWS_PER_INPUT * dim, _REFINING_ROWS)))]
        if self.log_lengths is not None or n < 1.5 * sizes[0]:
            sizes = []
        sizes.append(min(n, _REFINING_ROWS))
        few, *more = (_subset(data, max(size, 2 * data.F.shape[1])) for size in dict.fromkeys(sizes))
        best, rival = self._search(few)
        for rows in more:
            best, rival = (self._with_noise(setting) for setting in (best, rival))
            if rival.kernel != best.kernel and rival.loss < best.loss + _CLOSE_RIVAL * len(few.y):
                best = min((rows.maximise(s, steps=3).setting for s in (best, rival)), key=self._handicapped)
            best = self._settle_noise(rows, rows.maximise(best).setting)
        return best

    def _search(self, data: Likelihood) -> tuple[Setting, Setting]:
        """Return the best setting and the best with another kernel."""
        first = min((self._climb(data, start) for start in self._starts(data)), key=lambda s: s.loss)
        found = [self._resolve_ripples(data, first)]
        if self.kernel == "auto" and self.optimize:
            found.append(self._switch(data, found[0], "squared_exponential", 0.5))
            for kernel in ("matern32", "matern12"):
                last = min(found, key=lambda s: s.loss)
                if last.kernel != ("matern52" if kernel == "matern32" else "matern32"):
                    break
                found.append(self._switch(data, last, kernel, 1.5))
        found.sort(key=self._handicapped)
        return self._settle_noise(data, found[0]), found[min(1, len(found) - 1)]

    def _starts(self, data: Likelihood) -> list[Setting]:
        kernel, dim = "matern52" if self.kernel == "auto" else self.kernel, data.Z.shape[1]
        if self.log_lengths is not None:
            return [self._with_noise(Setting(kernel, self.log_lengths))]
        lengths = _START_LENGTHS if self.optimize else (1.0,)
        starts = [Setting(kernel, np.full(dim, math.log(length * math.sqrt(dim)))) for length in lengths]
        ranked = sorted((data.at(self._with_noise(start)) for start in starts), key=lambda s: s.loss)
        return ranked[: 3 if len(data.y) <= _FEW_ROWS else 1]

    def _with_noise(self, setting: Setting) -> Setting:
        if self.noise == "none" or setting.noisy:
            return setting
        if self.noise == "known":
            return replace(setting, log_noise=0.0)
        return replace(
            setting, log_noise=_START_LOG_NOISE if setting.loss == math.inf else _RESTART_LOG_NOISE
        )

    def _climb(self, data: Likelihood, start: Setting) -> Setting:
        return data.maximise(start, lengths=self.optimize).setting

    def _resolve_ripples(self, data: Likelihood, setting: Setting) -> Setting:
        """Look for a fast effect of one input that is passing for noise.

        No climb leads there: the likelihood is flat in a length that is far too long.
        """
        while self.optimize and setting.noisy:
            patterns = _serial_correlations(data.Z, data.evaluate(setting).fit.weights())
            if patterns.max() * math.sqrt(len(data.y)) < _PATTERN:
                break
            suspect = np.arange(len(patterns)) == patterns.argmax()
            log_noise = setting.log_noise - _RIPPLE_NOISE_DROP
            starts = [
                Setting(setting.kernel, np.where(suspect, math.log(length), setting.log_lengths), log_noise)
                for length in _RIPPLE_LENGTHS
            ]
            trial = self._climb(data, min(map(data.at, starts), key=lambda s: s.loss))
            if not trial.loss < setting.loss - 1:
                break
            setting = trial
        return setting

    def _switch(self, data: Likelihood, setting: Setting, kernel: str, stretch: float) -> Setting:
        """Climb with another kernel, from the best of a few multiples of the lengths."""
        shifts = np.log(stretch) * np.array([0.5, 1.5, 2.5] if stretch < 1 else [1.0])
        starts = [
            replace(setting, kernel=kernel, log_lengths=setting.log_lengths + shift) for shift in shifts
        ]
        return self._climb(data, min(map(data.at, starts), key=lambda s: s.loss))

    def _handicapped(self, setting: Setting) -> float:
        return setting.loss + _EVIDENCE * (setting.kernel != "matern52")

    def _settle_noise(self, data: Likelihood, setting: Setting) -> Setting:
        """Drop fitted noise unless the data insist on it."""
        if self.noise != "auto":
            return setting
        exact = data.at(replace(setting, log_noise=-math.inf))
        if exact.loss > setting.loss + 1:
            exact = self._climb(data, exact)
        faint = setting.variance * math.exp(setting.log_noise) < _FAINT_NOISE
        evidence = _EVIDENCE + faint * _FAINT_NOISE_EVIDENCE * len(data.y)
        return exact if exact.loss < setting.loss + evidence else setting


def snapped(values: FloatArray) -> FloatArray:
    """Round standardised values, so that the round-off of a change of units cannot be amplified."""
    return np.asarray(np.round(values * _SNAP) / _SNAP)


def _serial_correlations(Z: FloatArray, residuals: FloatArray) -> FloatArray:
    """Return, for each input, the correlation between residuals that are neighbours along it."""
    ordered = residuals[np.argsort(Z, axis=0, kind="stable")]
    products = np.sum(ordered[1:] * ordered[:-1], axis=0) * Z.any(axis=0)
    return np.asarray(products / (residuals @ residuals + 1e-300))


def _subset(data: Likelihood, count: int) -> Likelihood:
    rows = spread_rows(len(data.y), count)
    F, noise = snapped(data.F[rows]), None if data.known_noise is None else data.known_noise[rows]
    shares = np.broadcast_to(data.noise_shares, len(data.y))[rows]
    return Likelihood(
        data.Z[rows], F[:, independent_rows(F.T)], snapped(data.y[rows]), noise, noise_shares=shares
    )
