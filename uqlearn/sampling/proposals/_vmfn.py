"""Mixtures of a von Mises-Fisher direction and a Nakagami radius (El Masri 2022, section 2.2.3.2)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._em import seed_distances
from uqlearn.sampling.proposals._gaussian import MixedProposal
from uqlearn.sampling.proposals._protocols import Proposal

_MAX_COMPONENTS = 6
_EM_STEPS = 15
# The published cap on the length of the mean direction, which stops the concentration from running away.
_LARGEST_RESULTANT = 0.95
# A component with fewer effective points than this cannot give the radius a variance.
_LEAST_SIZE = 3


@dataclass(frozen=True, eq=False)
class PolarProposal:
    """A direction concentrated about `axis`, and a squared radius that has a gamma distribution."""

    axis: FloatArray
    concentration: float
    shape: float
    mean_square: float

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        directions = stats.vonmises_fisher.rvs(self.axis, self.concentration, size=n, random_state=rng)
        radii = np.sqrt(rng.gamma(self.shape, self.mean_square / self.shape, (n, 1)))
        return np.asarray(radii * directions.reshape(n, -1))

    def logpdf(self, U: FloatArray) -> FloatArray:
        half_dim, squares, rate = (
            len(self.axis) / 2,
            np.einsum("nd,nd->n", U, U),
            self.shape / self.mean_square,
        )
        radial = (self.shape - half_dim) * np.log(squares) - rate * squares
        angular = self.concentration * (U @ self.axis) / np.sqrt(squares)
        constant = self.shape * math.log(rate) - math.lgamma(self.shape) + math.log(2)
        return np.asarray(radial + angular + constant - _log_normaliser(half_dim, self.concentration))


def _log_normaliser(half_dim: float, concentration: float) -> float:
    """Return the log of ∫exp(κ·cos θ) over the sphere, by a series, since Bessel functions underflow here."""
    j = np.arange(int(concentration) + 50)
    terms = 2 * j * math.log(concentration / 2) - special.gammaln(j + 1) - special.gammaln(j + half_dim)
    return math.log(2) + half_dim * math.log(math.pi) + float(log_sum_exp(terms))


class PolarFamily:
    """A mixture with d + 2 parameters to a component, fitted by weighted EM and sized by AIC."""

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        sample = sample._heaviest(len(sample.U))
        distances = seed_distances(sample, _MAX_COMPONENTS, rng)
        fits = [_fit_mixture(sample, distances[:count]) for count in range(1, _MAX_COMPONENTS + 1)]

        def score(fit: MixedProposal) -> float:
            log_likelihood = sample.effective_size * float(sample.weights @ fit.logpdf(sample.U))
            return log_likelihood - len(fit.parts) * (len(sample.U.T) + 3)

        return max(fits, key=score)


def _fit_mixture(sample: WeightedSample, distances: FloatArray) -> MixedProposal:
    squares = np.einsum("nd,nd->n", sample.U, sample.U)
    directions = sample.U / np.sqrt(squares)[:, np.newaxis]
    masses = sample.weights * (distances.argmin(axis=0) == np.arange(len(distances))[:, np.newaxis])
    for _ in range(_EM_STEPS):
        kept = masses.sum(axis=1) ** 2 > _LEAST_SIZE * (masses @ sample.weights)
        masses = masses[kept] if kept.any() else sample.weights[np.newaxis]
        parts = tuple(_fit_component(directions, squares, mass / mass.sum()) for mass in masses)
        shares = masses.sum(axis=1) / masses.sum()
        if len(parts) == 1 and kept.all():
            break
        log_joint = np.array([part.logpdf(sample.U) for part in parts]) + np.log(shares)[:, np.newaxis]
        masses = sample.weights * np.exp(log_joint - log_sum_exp(log_joint))
    return MixedProposal(parts, shares)


def _fit_component(directions: FloatArray, squares: FloatArray, weights: FloatArray) -> PolarProposal:
    resultant, dim = weights @ directions, directions.shape[1]
    length = float(np.linalg.norm(resultant))
    capped = min(length, _LARGEST_RESULTANT)
    mean_square = float(weights @ squares)
    variance = max(float(weights @ (squares - mean_square) ** 2), 1e-6 * mean_square**2)
    concentration = capped * (dim - capped**2) / (1 - capped**2)
    return PolarProposal(resultant / length, concentration, max(mean_square**2 / variance, 0.5), mean_square)
