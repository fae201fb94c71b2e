"""Expectation propagation for a Gaussian process that is seen through its signs only.

Each sign is replaced by a normal *site*, which acts as a noisy value of the process. A site is chosen so that
the process has the same mean and variance at that run as it would with the sign itself (Minka 2001).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from uqlearn._support.typing import FloatArray

# All sites move at once, by this share of their step: whole steps oscillate where runs crowd together.
_DAMPING = 0.6
# Sweeps stop once no run's mean moves by more than this share of its deviation, or at so many.
_SETTLED, _SWEEPS = 0.02, 40


@dataclass(frozen=True, eq=False)
class Sites:
    """The sites' precisions, those times their values, and the process that they imply under a prior."""

    prior: FloatArray
    signs: FloatArray
    precisions: FloatArray
    shifts: FloatArray

    @classmethod
    def settled(cls, prior: FloatArray, signs: FloatArray, start: "Sites | None" = None) -> Self:
        """Sweep until the sites agree with the signs, which are ±1. Those of `start` must come first."""
        known = np.zeros((2, len(signs)))
        if start is not None:
            known[:, : len(start.signs)] = start.precisions, start.shifts
        sites = cls(prior, signs, *known)
        for _ in range(_SWEEPS):
            last, sites = sites, sites._swept()
            if np.max(np.abs(sites._means - last._means) / np.sqrt(sites._variances)) < _SETTLED:
                break
        return sites

    @cached_property
    def whitener(self) -> FloatArray:
        """W, such that WᵀW is the inverse of the prior's covariance plus the sites' variances."""
        return np.asarray(lapack.dtrtri(self._factor, lower=True)[0] * np.sqrt(self.precisions))

    @cached_property
    def weights(self) -> FloatArray:
        """The mean at any point is its covariance with the runs times these."""
        roots = np.sqrt(self.precisions)
        values = self.shifts / np.maximum(roots, 1e-150)
        return np.asarray(roots * lapack.dpotrs(self._factor, values, lower=True)[0])

    @cached_property
    def cavities(self) -> tuple[FloatArray, FloatArray]:
        """The mean and variance at each run without its own sign."""
        variances = self._variances / np.maximum(1 - self.precisions * self._variances, 1e-9)
        return self._means - variances * self.weights, variances

    @property
    def log_evidence(self) -> float:
        means, variances = self.cavities
        ratios = self.precisions * variances
        pulls = (self.shifts - self.precisions * means) ** 2 / np.maximum(self.precisions, 1e-300)
        fit = self.weights @ (self.shifts / np.maximum(self.precisions, 1e-300))
        own = special.log_ndtr(self.signs * means / np.sqrt(variances))
        return float(
            own.sum()
            + (np.log1p(ratios).sum() + np.sum(pulls / (1 + ratios)) - fit) / 2
            - np.log(self._factor.diagonal()).sum()
        )

    @property
    def sensitivity(self) -> FloatArray:
        """The derivative of the log evidence in each entry of the prior's covariance."""
        return np.asarray((np.outer(self.weights, self.weights) - self.whitener.T @ self.whitener) / 2)

    @cached_property
    def _factor(self) -> FloatArray:
        roots = np.sqrt(self.precisions)
        return np.asarray(lapack.dpotrf(np.eye(len(roots)) + self.prior * np.outer(roots, roots), True)[0])

    @cached_property
    def _means(self) -> FloatArray:
        return np.asarray(self.prior @ self.weights)

    @cached_property
    def _variances(self) -> FloatArray:
        known = blas.dtrsm(1.0, self._factor, (self.prior * np.sqrt(self.precisions)).T, lower=True)
        whole = self.prior.diagonal()
        return np.asarray(np.maximum(whole - np.einsum("ij,ij->j", known, known), 1e-13 * whole))

    def _swept(self) -> Self:
        means, variances = self.cavities
        z = np.maximum(self.signs * means / np.sqrt(variances), -30)
        hazard = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        shrink = np.clip(hazard * (z + hazard), 0, 1 - 1e-6)
        precisions = shrink / (1 - shrink) / variances
        shifts = precisions * means + self.signs * hazard / np.sqrt(variances) / (1 - shrink)
        pairs = (self.precisions, precisions), (self.shifts, shifts)
        return type(self)(self.prior, self.signs, *(old + _DAMPING * (new - old) for old, new in pairs))
