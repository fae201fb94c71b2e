"""The normal probability of a union of polyhedra, to a relative accuracy that holds far in the tails."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.inputs import QuasiRandom

# Quasi-random points to an integral: about four correct digits in a few milliseconds.
_POINTS = 2**13
# A face whose normal has less than this outside the span of the earlier ones adds no dimension.
_DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The points u with ``normals @ u >= offsets``; each row of `normals` has length 1."""

    normals: FloatArray
    offsets: FloatArray

    def contains(self, U: FloatArray) -> BoolArray:
        return np.asarray(np.all(self.offsets <= U @ self.normals.T, axis=1))


def union_shares(regions: Sequence[Polyhedron]) -> FloatArray:
    """Return a probability for each region, an overlap being shared equally, so that they sum to the union's.

    scipy's multivariate normal cdf has an absolute tolerance, and rare events lie below it.
    """
    if len(regions) == 1 and len(regions[0].offsets) == 1:
        return np.asarray(special.ndtr(-regions[0].offsets))
    normals = np.concatenate([region.normals for region in regions])
    uniforms = QuasiRandom("sobol", min(normals.shape), np.random.default_rng(0)).uniform(_POINTS)
    shares = []
    for region in regions:
        order = np.argsort(-region.offsets)
        basis = np.linalg.qr(np.concatenate([region.normals[order], normals]).T)[0][:, : uniforms.shape[1]]
        points, weights = _draw_inside(region.normals[order] @ basis, region.offsets[order], uniforms)
        others = [
            Polyhedron(other.normals @ basis, other.offsets) for other in regions if other is not region
        ]
        shares.append(np.mean(weights / (1 + sum(other.contains(points) for other in others))))
    return np.array(shares)


def _draw_inside(
    faces: FloatArray, offsets: FloatArray, uniforms: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Draw weighted points of a polyhedron whose faces form a lower triangle, face by face (Genz 1992)."""
    points, weights = special.ndtri(uniforms), np.ones(len(uniforms))
    for index, (face, offset) in enumerate(zip(faces, offsets, strict=True)):
        shortfall = offset - points[:, :index] @ face[:index]
        if index >= len(face) or abs(face[index]) < _DEPENDENT:
            weights *= shortfall <= _DEPENDENT
            continue
        log_mass = special.log_ndtr(-shortfall / abs(face[index]))
        weights *= np.exp(log_mass)
        points[:, index] = -np.sign(face[index]) * special.ndtri_exp(log_mass + np.log(uniforms[:, index]))
    return points, weights
