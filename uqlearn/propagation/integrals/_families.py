"""The choice of a proposal family for an integrand or a density."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.checks import check_choice
from uqlearn._support.typing import FloatArray
from uqlearn.propagation.integrals._integrands import straightened
from uqlearn.sampling import (
    Defensive,
    DefensiveMixture,
    Family,
    LocalKernels,
    Population,
    Projected,
    Projection,
    Reweighted,
    WeightedSample,
    WhitenedMixture,
    WithModeSearch,
    choose_recipe,
    clipped,
    wider_normals,
)

# The share of wider normal distributions in a named family: more finds tails sooner, and wastes points
# elsewhere.
_DEFENCE = 0.3
# Beyond this many dimensions, a level has too few points for the covariance of those distributions.
_MAX_DEFENCE_DIM = 30
# The family that each method fits unless it is given another.
_METHODS = {"cross-entropy": "auto", "amis": "gaussian", "m-pmc": "mixture", "n-pmc": "gaussian"}
_METHODS |= dict.fromkeys(["pmc", "dm-pmc", "apis", "gapis"], "")


@dataclass(frozen=True)
class _Straightened:
    """A projection that sees the integrand on the scale where it is simplest."""

    projection: Projection
    keeps_mean = False

    def basis(self, sample: WeightedSample) -> FloatArray:
        return self.projection.basis(straightened(sample))


def choose_family(
    method: str,
    family: Any,
    projection: Any,
    dim: int,
    rng: np.random.Generator,
    *,
    for_density: bool,
    climbing: Family | None = None,
) -> tuple[Family, Projection | None]:
    """Check the options, alone and together, and return the family that the loop fits, and its projection.

    `climbing` is the family for "gapis", which runs the model itself.
    """
    usual = _METHODS[check_choice("method", method, _METHODS)]
    if not usual and family != "auto":
        raise ValueError(f"method={method!r} has its own kernels, so it takes no family={family!r}.")
    if projection == "gradient" and for_density:
        raise ValueError(
            "projection='gradient' is for a mean or a probability. Use 'auto', 'mean' or 'eigen'."
        )
    if method in ("apis", "gapis"):
        if projection not in ("auto", None):
            raise ValueError(
                f"method={method!r} keeps its kernels, so it takes no projection={projection!r}."
            )
        projection = None
    # A posterior tends to differ from its prior in every direction.
    projection = None if for_density and projection == "auto" else projection
    recipe = choose_recipe((usual or "kernel") if family == "auto" else family, projection, dim, rng)
    chosen = recipe.projection
    if chosen is not None and projection == "auto":
        chosen = _Straightened(chosen)
    if recipe.name == "auto":
        return WhitenedMixture(dim) if for_density else DefensiveMixture(chosen), chosen
    inner = recipe.family.family if isinstance(recipe.family, Projected) else recipe.family
    if not usual:
        inner = climbing or (
            LocalKernels() if method == "apis" else Population(as_mixture=method == "dm-pmc")
        )
    inner = Reweighted(inner, clipped) if method == "n-pmc" else inner
    # A lone kernel's density depends on the row, so it cannot be part of a mixture.
    mixable = method != "pmc"
    inner = Defensive(inner, _DEFENCE, wider_normals, _MAX_DEFENCE_DIM) if mixable else inner
    inner = inner if chosen is None else Projected(inner, chosen)
    scouted = mixable and for_density and dim <= _MAX_DEFENCE_DIM
    return WithModeSearch(inner, dim, recycled=method == "amis") if scouted else inner, chosen
