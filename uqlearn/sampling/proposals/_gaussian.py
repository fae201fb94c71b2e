"""Mixtures of normal distributions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.typing import FloatArray
from uqlearn.sampling.proposals._protocols import Proposal

# Past this many coordinates a short Sobol sequence is no more even than random numbers, and slower.
_MAX_UNIFORMS = 16
# Keeps a uniform number that was stretched from a narrow interval off 0 and 1.
_EDGE = 1e-15
# Densities of components held at once, so that thousands of kernels need no more memory than one.
_BLOCK_VALUES = 2**17


def standard_logpdf(U: FloatArray) -> FloatArray:
    """Return the log density of the standard normal distribution at each row."""
    return np.asarray(-0.5 * (np.einsum("nd,nd->n", U, U) + U.shape[1] * math.log(2 * math.pi)))


def log_importance(proposal: Proposal, U: FloatArray) -> FloatArray:
    """Return the log importance weights of points drawn from a proposal."""
    return standard_logpdf(U) - proposal.logpdf(U)


class GaussianMixtureProposal:
    """A mixture of normal distributions in standard normal space, for `ImportanceSampling`.

    Parameters
    ----------
    means : array of shape (k, d), or (d,) for one component
    covariances : array of shape (k, d, d), or (d, d) for all components, optional
        Unit covariances by default. A variance below 1/2 can give the estimate an infinite variance, unless
        a wider component covers the same region.
    weights : array of shape (k,), optional
        The components' shares, which are normalised. Equal by default.

    Examples
    --------
    >>> proposal = GaussianMixtureProposal([[3.0, 0.0], [-3.0, 0.0]])
    >>> U = proposal.sample(5, np.random.default_rng(0))
    >>> U.shape, proposal.logpdf(U).shape
    ((5, 2), (5,))
    """

    def __init__(self, means: Any, covariances: Any = None, weights: Any = None) -> None:
        self.means = np.atleast_2d(_finite_array("means", means))
        if self.means.ndim != 2 or not self.means.size:
            raise ValueError(f"means must have a row per component, got shape {self.means.shape}.")
        self.weights = _checked_weights(weights, len(self.means))
        self.covariances = None if covariances is None else _checked_covariances(covariances, self.means)
        self._roots = self._whiteners = None
        with np.errstate(divide="ignore"):
            self._log_weights = np.log(self.weights)
        self._log_scales = np.zeros(len(self.means))
        slopes = self.means
        if self.covariances is not None:
            self._roots = _cholesky(self.covariances)
            self._whiteners = np.linalg.inv(self._roots)
            self._log_scales = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)
            slopes = np.einsum("kd,kde->ke", self.means, self._roots)
        self._mirrors = _mirrors(slopes)

    def __repr__(self) -> str:
        return f"GaussianMixtureProposal({len(self.means)} components, {self.means.shape[1]} dimensions)"

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw an (n, d) array."""
        return self._from_uniforms(rng.random((n, 1)), rng)

    def logpdf(self, U: FloatArray) -> FloatArray:
        """Return the log density at each row."""
        U = np.atleast_2d(np.asarray(U, dtype=float))
        if U.shape[1:] != self.means.shape[1:]:
            raise ValueError(f"U must have {self.means.shape[1]} columns, got shape {U.shape}.")
        blocks = np.array_split(U, 1 + len(U) * len(self.means) // _BLOCK_VALUES)
        log_weights = self._log_weights[:, np.newaxis]
        return np.concatenate([log_sum_exp(self._component_logpdfs(block) + log_weights) for block in blocks])

    def _component_logpdfs(self, U: FloatArray) -> FloatArray:
        """Return a row of log densities for each component."""
        if self._whiteners is None:
            offsets = 0.5 * (self.means**2).sum(axis=1, keepdims=True)
            return np.asarray(self.means @ U.T - offsets + standard_logpdf(U))
        rows = [
            standard_logpdf((U - mean) @ whitener.T)
            for mean, whitener in zip(self.means, self._whiteners, strict=True)
        ]
        return np.asarray(np.array(rows) - self._log_scales[:, np.newaxis])

    @property
    def _n_uniforms(self) -> int:
        return int(min(self.means.shape[1], _MAX_UNIFORMS))

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Let the first uniform choose the component and, with what is left of it, the step along its mean.

        The failure boundary lies roughly across the mean, so that one coordinate decides most of a weight,
        and it is the one that a Sobol sequence spreads best.
        """
        n, n_given = uniforms.shape
        edges = np.concatenate([[0], np.cumsum(self.weights)])
        last = np.flatnonzero(self.weights)[-1]
        chosen = np.minimum(np.searchsorted(edges, uniforms[:, 0], side="right") - 1, last)
        leftover = (uniforms[:, 0] - edges[chosen]) / self.weights[chosen]
        U = np.empty((n, self.means.shape[1]))
        U[:, 0] = special.ndtri(np.clip(leftover, _EDGE, 1 - _EDGE))
        U[:, 1:n_given] = special.ndtri(uniforms[:, 1:])
        U[:, n_given:] = rng.standard_normal((n, U.shape[1] - n_given))
        mirrors = self._mirrors[chosen]
        U -= 2 * np.einsum("nd,nd->n", U, mirrors)[:, np.newaxis] * mirrors
        for index, root in enumerate([] if self._roots is None else self._roots):
            rows = np.flatnonzero(chosen == index)
            U[rows] = U[rows] @ root.T
        U += self.means[chosen]
        return U


@dataclass(frozen=True, eq=False)
class ScaledProposal:
    """A proposal stretched along each axis, which spares a diagonal covariance its d × d matrix."""

    inner: Proposal
    scales: FloatArray

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self.scales * self.inner.sample(n, rng)

    def logpdf(self, U: FloatArray) -> FloatArray:
        return np.asarray(self.inner.logpdf(U / self.scales) - np.log(self.scales).sum())


@dataclass(frozen=True, eq=False)
class MixedProposal:
    """A mixture of proposals of any kind."""

    parts: tuple[Proposal, ...]
    shares: FloatArray

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        counts = rng.multinomial(n, self.shares)
        drawn = [
            part.sample(int(count), rng) for part, count in zip(self.parts, counts, strict=True) if count
        ]
        return rng.permutation(np.concatenate(drawn))

    def logpdf(self, U: FloatArray) -> FloatArray:
        log_densities = np.array([part.logpdf(U) for part in self.parts])
        return log_sum_exp(log_densities + np.log(self.shares)[:, np.newaxis])


def standard_normal(dim: int) -> GaussianMixtureProposal:
    """Return the distribution of the inputs themselves, as a proposal."""
    return GaussianMixtureProposal(np.zeros(dim))


def _mirrors(slopes: FloatArray) -> FloatArray:
    """Return the unit normals of the reflections that turn the first axis onto each row's line."""
    normals = slopes.copy()
    normals[:, 0] += np.copysign(np.linalg.norm(slopes, axis=1), slopes[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return np.asarray(np.divide(normals, lengths, out=np.zeros_like(normals), where=lengths > 1e-100))


def _finite_array(name: str, given: Any) -> FloatArray:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be an array of finite numbers, got {given!r:.80}.")
    return array


def _checked_weights(given: Any, n_components: int) -> FloatArray:
    weights = np.ones(n_components) if given is None else _finite_array("weights", given)
    if weights.shape != (n_components,) or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"weights must be {n_components} shares, one per mean, none negative and not all 0; "
            f"got {given!r:.80}."
        )
    return np.asarray(weights / weights.sum())


def _checked_covariances(given: Any, means: FloatArray) -> FloatArray:
    covariances = _finite_array("covariances", given)
    n_components, dim = means.shape
    if covariances.shape not in ((dim, dim), (n_components, dim, dim)):
        raise ValueError(
            f"covariances must have shape {(n_components, dim, dim)} or {(dim, dim)}, "
            f"got {covariances.shape}."
        )
    if np.abs(covariances - covariances.swapaxes(-1, -2)).max() > 1e-8 * np.abs(covariances).max():
        raise ValueError("covariances must be symmetric matrices.")
    return np.broadcast_to(covariances, (n_components, dim, dim))


def _cholesky(covariances: FloatArray) -> FloatArray:
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(covariances).min()
        raise ValueError(
            f"covariances must be positive definite; one has the eigenvalue {least:.3g}."
        ) from None
