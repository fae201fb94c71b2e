"""From the options that a user names to the family that the loop runs."""

import copy
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from uqlearn._support.checks import check_choice, check_fraction
from uqlearn.sampling._weights import WeightedSample, clipped, tempered
from uqlearn.sampling.proposals import _families, _projections
from uqlearn.sampling.proposals._auto import DefensiveMixture
from uqlearn.sampling.proposals._foreign import ForeignFamily, ForeignProjection
from uqlearn.sampling.proposals._protocols import Family, Projection
from uqlearn.sampling.proposals._vmfn import PolarFamily

_FAMILIES: dict[str, Any] = {
    "gaussian": _families.GaussianFamily,
    "diagonal": _families.DiagonalFamily,
    "mixture": _families.MixtureFamily,
    "vmfn": PolarFamily,
    "kernel": _families.KernelFamily,
}
_PROJECTIONS: dict[str, Any] = {
    "mean": _projections.MeanProjection,
    "eigen": _projections.EigenProjection,
    "gradient": _projections.GradientProjection,
    "screening": _projections.ScreeningProjection,
    "random": _projections.RandomProjection,
}
_COVARIANCES = {
    None: WeightedSample.covariance,
    "ledoit-wolf": _families.ledoit_wolf_covariance,
    "tyler": _families.tyler_covariance,
}
_TRANSFORMS = {"clip": clipped, "temper": tempered}
# A full covariance and its factors take about 1 GB at this size.
_LARGEST_COVARIANCE = 4000


@dataclass(frozen=True)
class Recipe:
    """The family to run, the projection inside it if any, and the name of the family before wrapping."""

    family: Family
    projection: Projection | None
    name: str


def choose_recipe(
    family: Any,
    projection: Any,
    dim: int,
    rng: np.random.Generator,
    *,
    shrinkage: str | None = None,
    weight_transform: str | None = None,
    defensive: float | None = None,
) -> Recipe:
    """Check the options, alone and together, and assemble them. For the default, `name` is "auto"."""
    _check_part("family", family, ("auto", *_FAMILIES), Family, "fit(sample, rng)")
    _check_part("projection", projection, ("auto", None, *_PROJECTIONS), Projection, "basis(sample)")
    check_choice("shrinkage", shrinkage, _COVARIANCES)
    check_choice("weight_transform", weight_transform, (None, *_TRANSFORMS))
    name = family if isinstance(family, str) else type(family).__name__
    if family == "auto" and projection not in ("auto", None):
        name = "diagonal" if projection == "screening" else "gaussian"
    if shrinkage is not None and name != "gaussian":
        raise ValueError(f"shrinkage={shrinkage!r} needs family='gaussian', got family={family!r}.")
    chosen = _choose_projection(name, projection, dim, rng)
    if name == "auto":
        refuse_with_default(weight_transform=weight_transform, defensive=defensive)
        return Recipe(DefensiveMixture(chosen), chosen, name)
    # A copy keeps whatever state a user's object gathers out of the estimator's parameters.
    built: Family = _FAMILIES[name]() if isinstance(family, str) else ForeignFamily(copy.deepcopy(family))
    if shrinkage is not None:
        built = _families.GaussianFamily(_COVARIANCES[shrinkage])
    if chosen is not None:
        built = _families.Projected(built, chosen)
    if defensive is not None:
        built = _families.Defensive(built, check_fraction("defensive", defensive))
    if weight_transform is not None:
        built = _families.Reweighted(built, _TRANSFORMS[weight_transform])
    return Recipe(built, chosen, name)


def refuse_with_default(**options: object) -> None:
    """Refuse options of the published methods, which the default would otherwise ignore."""
    for option, value in options.items():
        if value is not None:
            raise ValueError(
                f"{option}={value!r} does not apply to family='auto', which manages its own weights and "
                "defences. Leave it out, or name a family such as 'gaussian'."
            )


def _check_part(option: str, given: Any, names: tuple[Any, ...], protocol: type, method: str) -> None:
    is_name = (given is None or isinstance(given, str)) and given in names
    if not is_name and (isinstance(given, type) or not isinstance(given, protocol)):
        raise ValueError(
            f"{option} must be one of {', '.join(map(repr, names))}, or an object with {method}; "
            f"got {given!r:.80}."
        )


def _choose_projection(family: str, projection: Any, dim: int, rng: np.random.Generator) -> Projection | None:
    _check_pair(family, projection, dim)
    if projection == "auto":
        reducible = family in ("auto", "gaussian", "mixture", "kernel")
        return _projections.RidgeProjection() if reducible and dim > _projections.WHOLE_SPACE_DIM else None
    if isinstance(projection, str):
        projection = _PROJECTIONS[projection]()
        if not isinstance(projection, _projections.RandomProjection):
            return cast(Projection, projection)
    if isinstance(projection, _projections.RandomProjection):
        if projection.n_directions > dim:
            raise ValueError(
                f"projection has n_directions={projection.n_directions}, and only {dim} inputs vary."
            )
        return _projections.drawing_from(projection, rng)
    if projection is None or isinstance(projection, _projections.EigenProjection):
        return projection
    return ForeignProjection(copy.deepcopy(projection))


def _check_pair(family: str, projection: Any, dim: int) -> None:
    pair = f"family={family!r} with projection={projection!r}"
    if family == "vmfn" and projection not in ("auto", None):
        raise ValueError(f"{pair} makes no sense: that family models all directions. Use projection=None.")
    if family == "vmfn" and dim < 2:
        raise ValueError("family='vmfn' needs at least 2 random inputs, got 1. Use family='auto'.")
    if family == "diagonal" and projection not in ("auto", None, "screening"):
        raise ValueError(
            f"{pair} makes no sense: a diagonal covariance follows the inputs' axes and that projection does "
            "not. Use family='gaussian', or projection=None or 'screening'."
        )
    eigen = projection == "eigen" or isinstance(projection, _projections.EigenProjection)
    if dim > _LARGEST_COVARIANCE and (
        eigen or (projection is None and family in ("auto", "gaussian", "mixture"))
    ):
        raise ValueError(
            f"{pair} needs {dim} × {dim} covariances, too large for memory. Use projection='auto' or 'mean'."
        )
