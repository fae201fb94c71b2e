"""Checked use of the proposals, families and projections that users bring."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray
from uqlearn.sampling._weights import WeightedSample
from uqlearn.sampling.proposals._protocols import Family, Projection, Proposal, QuasiProposal


@dataclass(frozen=True, eq=False)
class ForeignProposal:
    """A user's proposal or scipy distribution, held to the shapes and values that the weights need."""

    given: Any
    dim: int

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        frozen = hasattr(self.given, "rvs")
        U = np.asarray(
            self.given.rvs(size=n, random_state=rng) if frozen else self.given.sample(n, rng), float
        )
        if U.ndim < 2 and U.size == n * self.dim and 1 in (n, self.dim):
            U = U.reshape(n, self.dim)
        _check_shape(U, n, self.dim)
        if not np.isfinite(U).all() or not np.isfinite(self.logpdf(U)).all():
            raise ValueError("The proposal must draw finite points, at which its logpdf is finite.")
        return U

    def logpdf(self, U: FloatArray) -> FloatArray:
        log_density = as_real("The proposal's logpdf", self.given.logpdf(U))
        if log_density.size != len(U):
            raise ValueError(
                f"The proposal's logpdf must return one number per row: got shape {log_density.shape} "
                f"for {len(U)} rows."
            )
        return log_density.reshape(len(U))


def check_proposal(given: Any, dim: int, name: str = "proposal") -> Proposal:
    """Return a proposal that has been tried on a few points, which cost no model call."""
    if not hasattr(given, "logpdf") or not (hasattr(given, "sample") or hasattr(given, "rvs")):
        hint = " Pass a fitted estimator as fit(problem, estimator=...)." if hasattr(given, "fit") else ""
        if isinstance(given, Mapping) or hasattr(given, "marginals"):
            hint = " For distributions in the inputs' own units, add space='physical'."
        raise TypeError(
            f"{name} must have sample(n, rng) and logpdf(U), or be a frozen scipy distribution such as "
            f"multivariate_normal(mean); got {given!r:.80}.{hint}"
        )
    proposal = given if isinstance(given, QuasiProposal | ForeignProposal) else ForeignProposal(given, dim)
    _check_shape(proposal.sample(3, np.random.default_rng(0)), 3, dim)
    return proposal


def _check_shape(U: FloatArray, n: int, dim: int) -> None:
    if U.shape != (n, dim):
        raise ValueError(
            f"The proposal must draw in standard normal space, which has {dim} dimensions here: "
            f"asked for {n} points, it gave shape {U.shape}."
        )


@dataclass(frozen=True)
class ForeignFamily:
    """A user's family, whose proposals are checked before the model is run on them."""

    given: Family

    def fit(self, sample: WeightedSample, rng: np.random.Generator) -> Proposal:
        return check_proposal(self.given.fit(sample, rng), sample.U.shape[1], "What family.fit returns")


@dataclass(frozen=True)
class ForeignProjection:
    """A user's projection. A basis that is not orthonormal would give wrong weights without a sign."""

    given: Projection

    @property
    def keeps_mean(self) -> bool:
        return bool(getattr(self.given, "keeps_mean", True))

    def basis(self, sample: WeightedSample) -> FloatArray:
        basis, dim = np.asarray(self.given.basis(sample), dtype=float), sample.U.shape[1]
        if basis.ndim != 2 or len(basis) != dim or not basis.size:
            raise ValueError(f"projection.basis must return shape ({dim}, k) with k >= 1, got {basis.shape}.")
        if not np.allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-6):
            raise ValueError("projection.basis must return orthonormal columns; np.linalg.qr makes them so.")
        return basis
