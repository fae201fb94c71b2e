"""What the model leaves out, as a Gaussian process of unknown size and smoothness.

It is a sum over the eigenfunctions of one Matérn kernel at the measured places. A power of the eigenvalues is
a Matérn process of another smoothness, so the basis is found once and only its weights are unknown.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.calibration._experiment import Settings
from uqlearn.calibration._noise import positive
from uqlearn.inputs import Variable

# The eigenfunctions are found on so many places, and so many are kept. More follow finer detail, and the
# likelihood's time grows as their square.
_LANDMARKS, _TERMS = 256, 40
# With settings and no coords, up to so many outputs are different quantities, each with its own process.
_SEPARATE = 4
# The kernel's length, as a share of the diagonal of the tested ranges.
_LENGTH = 0.5
# The prior of the size is centred on this share of the measurements' spread, and is vague by e to this power.
_SIZE, _VAGUENESS = 0.1, 2.0
_SMOOTHNESS = Variable("discrepancy smoothness", stats.lognorm(0.5, scale=1.3))


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Each column has a place `along` the outputs, and is in one of some `parts`, with a process each."""

    settings: Settings
    along: FloatArray
    parts: IntArray
    sizes: tuple[Variable, ...]

    @classmethod
    def of(
        cls,
        given: Any,
        settings: Settings,
        places: FloatArray,
        observed: FloatArray,
        names: list[str],
        has_coords: bool,
    ) -> Self:
        parts, along = np.unique(places[:, 0], return_inverse=True)[1], places[:, 1:]
        if not has_coords and len(settings) > 1 and len(names) <= _SEPARATE:
            parts, along = np.arange(len(names)), 0 * along
        varies = np.ptp(along, axis=0) > 0
        if len(settings) < 2 and not varies.any():
            raise ValueError(
                "discrepancy needs measurements at several settings, or along a series: at a single place it "
                "cannot be told from the parameters. Add it to the noise instead."
            )
        sizes = []
        for part in range(parts.max() + 1):
            seen = observed[:, parts == part][~np.isnan(observed[:, parts == part])]
            spread = (seen.std() or np.abs(seen).max() if seen.size else 0.0) or 1.0
            law = stats.lognorm(_VAGUENESS, scale=_SIZE * spread) if given is True else given
            name = names[np.argmax(parts == part)].partition("[")[0]
            sizes.append(positive("discrepancy" + f" of {name}" * bool(parts.any()), law))
        return cls(settings, along[:, varies] / np.ptp(along[:, varies], axis=0), parts, tuple(sizes))

    @property
    def unknown(self) -> list[Variable]:
        return [*(size for size in self.sizes if size.constant is None), _SMOOTHNESS]

    def basis(self, S: FloatArray) -> FloatArray:
        """Return the terms, a row each, at every column of these settings."""
        owned = np.equal.outer(np.arange(len(self.sizes)), np.tile(self.parts, len(S)))
        return np.asarray(self._terms(S)[:, np.newaxis] * owned).reshape(-1, owned.shape[1])

    def weights(self, scores: FloatArray) -> FloatArray:
        """Return the deviation of each term's coefficient, given scores of the unknowns."""
        sizes, power = self._at(scores)
        shares = self._eigen[1] ** power
        shares /= shares.sum(axis=1, keepdims=True)
        return np.asarray(np.sqrt(shares)[:, :, np.newaxis] * sizes[:, np.newaxis]).reshape(len(scores), -1)

    def remainder(self, S: FloatArray, scores: FloatArray) -> FloatArray:
        """Return the deviation that the terms leave out: none at the landmarks, and all of it far away."""
        sizes, power = self._at(scores)
        left = np.clip(1 - self._eigen[1] @ self._terms(S) ** 2, 0, 1) ** (power / 2)
        return np.asarray(left * sizes[:, np.tile(self.parts, len(S))])

    def _at(self, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
        columns = iter(scores.T)
        sizes = [
            np.full(len(scores), size.constant) if size.constant else size.from_score(next(columns))
            for size in self.sizes
        ]
        return np.column_stack(sizes), np.minimum(_SMOOTHNESS.from_score(scores[:, -1:]), 100)

    def _places(self, S: FloatArray) -> FloatArray:
        places = self.settings.beside(self.settings.places(S), self.along)
        return np.asarray(places / (_LENGTH * np.sqrt(places.shape[1])))

    def _terms(self, S: FloatArray) -> FloatArray:
        landmarks, _, vectors = self._eigen
        return np.asarray(vectors @ _matern(landmarks, self._places(S)))

    @cached_property
    def _eigen(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Well-spread places, the eigenvalues, and what turns correlations with the places into terms."""
        places, rows = np.unique(self._places(self.settings.tested), axis=0), [0]
        nearest = np.full(len(places), np.inf)
        while len(rows) < min(_LANDMARKS, len(places)):
            nearest = np.minimum(nearest, np.sum((places - places[rows[-1]]) ** 2, axis=1))
            rows.append(int(nearest.argmax()))
        values, vectors = linalg.eigh(_matern(places[rows], places[rows]) / len(rows))
        kept = np.flatnonzero(values > 1e-10)[-_TERMS:]
        return places[rows], values[kept], (vectors[:, kept] / values[kept]).T / np.sqrt(len(rows))


def _matern(A: FloatArray, B: FloatArray) -> FloatArray:
    distances = np.sqrt(3) * cdist(A, B)
    return np.asarray((1 + distances) * np.exp(-distances))
