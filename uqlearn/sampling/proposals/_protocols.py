"""What a proposal, a family and a projection must offer. All three work in standard normal space."""

from typing import Protocol, runtime_checkable

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample


@runtime_checkable
class Proposal(Protocol):
    """A distribution in standard normal space that can be sampled and evaluated.

    Examples
    --------
    >>> from uqlearn import GaussianMixtureProposal
    >>> isinstance(GaussianMixtureProposal([3.0, 0.0]), Proposal)
    True
    """

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw an (n, d) array."""

    def logpdf(self, U: FloatArray) -> FloatArray:
        """Return the normalised log density at each row."""


@runtime_checkable
class Family(Protocol):
    """A way to fit a proposal to a weighted sample, for ``CrossEntropy(family=...)``.

    Examples
    --------
    >>> from uqlearn import GaussianMixtureProposal
    >>> class MeanShift:
    ...     def fit(self, sample, rng):
    ...         return GaussianMixtureProposal(sample.mean())
    >>> isinstance(MeanShift(), Family)
    True
    """

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        """Return a proposal in as many dimensions as `sample.U` has columns."""


@runtime_checkable
class Projection(Protocol):
    """A choice of the directions in which to fit the family, for ``CrossEntropy(projection=...)``.

    Across the other directions the proposal is a unit normal distribution at the sample's mean, or at the
    origin if the object has the attribute ``keeps_mean = False``.

    Examples
    --------
    >>> class FirstInput:
    ...     def basis(self, sample):
    ...         return np.eye(sample.U.shape[1], 1)
    >>> isinstance(FirstInput(), Projection)
    True
    """

    def basis(self, sample: WeightedSample) -> FloatArray:
        """Return a (d, k) array with orthonormal columns."""


@runtime_checkable
class QuasiProposal(Proposal, Protocol):
    """A proposal that can take its most important coordinates from a low-discrepancy sequence."""

    @property
    def _n_uniforms(self) -> int:
        """How many coordinates it takes."""

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Map uniform rows to points of the proposal, drawing any further coordinates at random."""
