"""The default family for a density, which may be far narrower or wider than the one it starts from."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import special

from uqlearn._support.numerics import log_sum_exp, normalise
from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample, clipped
from uqlearn.sampling.proposals._em import Components, fit_components
from uqlearn.sampling.proposals._gaussian import GaussianMixtureProposal, standard_logpdf
from uqlearn.sampling.proposals._mode_search import SEARCH_SHARE, ModeSearch, distant_peak, heights_of
from uqlearn.sampling.proposals._protocols import Proposal

#: The means, covariances and shares of some components.
_Part: TypeAlias = tuple[FloatArray, FloatArray, FloatArray]

# More points fit a mixture better, and slower.
_FITTED_POINTS = 3000
# The shares of the fitted mixture, the flattened one, one wide component and the starting distribution.
_LEARNING_SHARES = np.array([0.3, 0.55, 0.12, 0.03])
_FINAL_SHARES = np.array([0.5, 0.42, 0.07, 0.01])
# What each search adds to the final shares.
_FINAL_SEARCH_SHARE = 0.03
# Variances are multiplied by 1 + this / √d, which costs about as much in any dimension.
_FLATTENING, _WIDENING = 3.0, 6.0
# Flattening stops at the contour that leaves out this much, or the model would be sent ever further out.
_FLATTENED_TAIL = 1e-5
# The heaviest flattened weights, this many, are made equal.
_CLIPPED_POINTS = 40
# A direction counts as normal if the components' squared departures from the unit distribution along it are
# less.
_LEAST_DEPARTURE = 0.1
# No variance shrinks by more than this in one level, so that a few points cannot collapse the proposal.
_MAX_SHRINKAGE = 1e-3
# The share of a distant peak's distribution, against 1 for the fitted parts together.
_PEAK_SHARE = 1.5


class WhitenedMixture:
    """Normal mixtures fitted in coordinates in which the whole sample has unit covariance.

    One mixture follows the density. Another follows a flattened copy of it, and so reaches along curved tails
    and into small modes, where wider copies of the first would miss. While learning, the normal distribution
    read from a quadratic fit to the log density joins them: it finds a narrow posterior in one step. So do
    `ModeSearch`.
    """

    def __init__(self, dim: int) -> None:
        self._centre: FloatArray = np.zeros(dim)
        self._root: FloatArray = np.eye(dim)
        self._climbers = ModeSearch()

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        parts = self._fit(sample, rng, _LEARNING_SHARES)
        if peak := distant_peak(self._whitened(sample).U, heights_of(sample)):
            parts.append((peak[0][np.newaxis], peak[1][np.newaxis], np.array([_PEAK_SHARE])))
        return self._assemble(parts, sample, SEARCH_SHARE)

    def fit_final(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        return self._assemble(self._fit(sample, rng, _FINAL_SHARES), sample, _FINAL_SEARCH_SHARE)

    def _fit(self, sample: WeightedSample, rng: np.random.Generator, shares: FloatArray) -> list[_Part]:
        self._follow(sample)
        white, dim = self._whitened(sample), len(self._centre)
        close = fit_components(_thinned(white, rng), rng)
        inverse = np.linalg.inv(self._root)
        return [
            (close.means, close.matrices(close.variances), shares[0] * close.shares),
            _flattened(white, close, shares[1], rng),
            (np.zeros((1, dim)), widening(dim) * np.eye(dim)[np.newaxis], shares[2:3]),
            ((-inverse @ self._centre)[np.newaxis], (inverse @ inverse.T)[np.newaxis], shares[3:]),
        ]

    def _assemble(self, parts: list[_Part], sample: WeightedSample, search_share: float) -> Proposal:
        means, covariances, shares = (np.concatenate(column) for column in zip(*parts, strict=True))
        covariances = self._root @ covariances @ self._root.T
        means, n_fitted = self._centre + means @ self._root.T, len(parts[0][0])
        searching = self._climbers.advance(
            sample.U, heights_of(sample), means[:n_fitted], covariances[:n_fitted]
        )
        means = np.array([*means, *(mean for mean, _ in searching)])
        covariances = np.array([*covariances, *(covariance for _, covariance in searching)])
        covariances = (covariances + covariances.swapaxes(1, 2)) / 2 * (1 + 1e-13 * np.eye(len(self._root)))
        shares = np.append(shares / shares.sum(), [search_share] * len(searching))
        return GaussianMixtureProposal(means, covariances, shares)

    def _whitened(self, sample: WeightedSample) -> WeightedSample:
        return replace(sample, U=(sample.U - self._centre) @ np.linalg.inv(self._root).T)

    def _follow(self, sample: WeightedSample) -> None:
        """Move the coordinates to the sample, and rescale those axes whose variance is more than noise."""
        variances, axes = np.linalg.eigh(self._whitened(sample).covariance())
        noise = np.sqrt((len(axes) + 3) / sample.effective_size)
        changed = (variances > (1 + noise) ** 2) | ((noise < 1) & (variances < (1 - noise) ** 2))
        scales = np.sqrt(np.where(changed, np.maximum(variances, _MAX_SHRINKAGE), 1))
        self._centre, self._root = sample.mean(), self._root @ (axes * scales)


def widening(dim: int) -> float:
    """Return the factor on the variances of a defensive component."""
    return float(1 + _WIDENING / np.sqrt(dim))


def _flattened(white: WeightedSample, close: Components, share: float, rng: np.random.Generator) -> _Part:
    """Fit a mixture to a root of the density, in the directions where `close` is not one normal."""
    dim = white.U.shape[1]
    departure = (close.means.T * close.shares) @ close.means
    departure += np.tensordot(close.shares, close.matrices((close.variances - 1) ** 2), 1)
    sizes, axes = np.linalg.eigh(departure)
    basis = axes[:, sizes > _LEAST_DEPARTURE] if sizes[-1] > _LEAST_DEPARTURE else axes
    along, inflation = white.U @ basis, 1 + _FLATTENING / np.sqrt(basis.shape[1])
    marginal = log_sum_exp(close.log_joint(white.U.T)) - standard_logpdf(white.U) + standard_logpdf(along)
    # A lone point far from `close` would otherwise take all the weight.
    marginal = np.maximum(marginal, marginal.max() - special.chdtri(basis.shape[1], _FLATTENED_TAIL) / 2)
    log_weights = clipped(white.log_weights - (1 - 1 / inflation) * marginal, _CLIPPED_POINTS)
    flat = fit_components(
        _thinned(WeightedSample(along / np.sqrt(inflation), log_weights, white.values), rng), rng
    )
    means, covariances = np.sqrt(inflation) * flat.means, inflation * flat.matrices(flat.variances)
    covariances = np.concatenate([covariances, widening(basis.shape[1]) * covariances])
    across = np.eye(dim) - basis @ basis.T
    evened = normalise(np.log(flat.shares) / 2)
    return (
        np.tile(means @ basis.T, (2, 1)),
        basis @ covariances @ basis.T + across,
        share * np.tile(evened, 2) / 2,
    )


def _thinned(sample: WeightedSample, rng: np.random.Generator) -> WeightedSample:
    """Keep at most `_FITTED_POINTS` by priority sampling, which leaves weighted sums unbiased."""
    if len(sample.U) <= _FITTED_POINTS:
        return sample
    priorities = sample.log_weights + rng.standard_exponential(len(sample.U))
    *rows, dropped = np.argsort(-priorities)[: _FITTED_POINTS + 1]
    return WeightedSample(
        sample.U[rows], np.maximum(sample.log_weights[rows], priorities[dropped]), sample.values[rows]
    )
