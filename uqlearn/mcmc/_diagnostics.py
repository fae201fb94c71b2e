"""Diagnostics on split chains and ranks (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, special, stats

from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray

# Each half of a chain needs two draws to have a variance.
MIN_DRAWS = 4


def effective_sample_size(draws: Any) -> Any:
    """Return how many independent draws the chains are worth; NaN for a coordinate that never moved.

    Parameters
    ----------
    draws : array-like of shape (n,), (n_chains, n) or (n_chains, n, d)
        The last shape gives one figure per coordinate.

    Examples
    --------
    >>> tenfold = np.repeat(np.random.default_rng(0).normal(size=(4, 500)), 10, axis=1)
    >>> 1700 < effective_sample_size(tenfold) < 2300
    True
    """
    return _per_coordinate(lambda halves: _effective_size(_scores(halves)), draws)


def r_hat(draws: Any) -> Any:
    """Return R̂, which is near 1 when the halves of every chain agree in both location and spread.

    Parameters
    ----------
    draws : array-like of shape (n,), (n_chains, n) or (n_chains, n, d)
        The last shape gives one figure per coordinate.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(2, 1000))
    >>> r_hat(draws) < 1.01, r_hat(draws + [[0], [1]]) < 1.01
    (True, False)
    """

    def worse_of_two(halves: FloatArray) -> float:
        folded = np.abs(halves - np.median(halves))
        return float(np.fmax(_spread_ratio(_scores(halves)), _spread_ratio(_scores(folded))))

    return _per_coordinate(worse_of_two, draws)


def _per_coordinate(statistic: Callable[[FloatArray], float], draws: Any) -> Any:
    array = np.atleast_2d(as_real("draws", draws))
    if array.ndim > 3 or array.shape[1] < MIN_DRAWS or not array.size:
        raise ValueError(
            f"draws must have shape (n_chains, n) or (n_chains, n, d) with n of at least {MIN_DRAWS}, got "
            f"{array.shape}. For one chain of several coordinates, pass draws[np.newaxis]."
        )
    if not np.isfinite(array).all():
        raise ValueError("draws holds NaN or infinity. Check the sampler that made them.")
    half = array.shape[1] // 2
    halves = np.concatenate([array[:, :half], array[:, -half:]])
    if array.ndim == 2:
        return statistic(halves)
    return np.array([statistic(column) for column in np.moveaxis(halves, 2, 0)])


def _scores(halves: FloatArray) -> FloatArray:
    """Replace values by the normal scores of their ranks, which have a variance whatever the tails."""
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4)))


def _total_variance(halves: FloatArray) -> float:
    return float(halves.var(axis=1).mean() + halves.mean(axis=1).var(ddof=1))


def _spread_ratio(halves: FloatArray) -> float:
    if not np.ptp(halves, axis=1).any():
        return np.inf if np.ptp(halves) else np.nan
    return float(np.sqrt(_total_variance(halves) / halves.var(axis=1, ddof=1).mean()))


def _effective_size(halves: FloatArray) -> float:
    if not np.ptp(halves):
        return np.nan
    n = halves.shape[1]
    spectrum = fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * n)
    autocovariance = fft.irfft(np.abs(spectrum) ** 2)[:, :n].mean(axis=0) / n
    correlation = 1 - (autocovariance[0] - autocovariance) / _total_variance(halves)
    # Geyer's rule: sums of neighbouring lags are positive and falling, so what breaks that is noise.
    pairs = correlation[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(halves.size / max(time, 1 / np.log10(halves.size)))
