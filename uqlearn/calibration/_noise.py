"""The error of the measurements, as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import as_real, check_positive
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Variable


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations, known or not: one for all the columns, or one each. Or a covariance's root."""

    sizes: tuple[Variable, ...]
    root: FloatArray | None = None

    @classmethod
    def of(cls, noise: Any, labels: Sequence[str]) -> Self:
        if isinstance(noise, Mapping):
            if set(noise) != set(labels):
                raise ValueError(f"noise names {list(noise)}, and observed has the columns {list(labels)}.")
            noise = [noise[label] for label in labels]
        entries = (
            np.array(noise, dtype=object)
            if hasattr(noise, "__array__") or isinstance(noise, Sequence)
            else None
        )
        if entries is not None and entries.ndim > 1:
            return cls((Variable("noise", 1.0),), _root(as_real("noise", noise)))
        sizes = [_size(each) for each in ([noise] if entries is None else entries.ravel())]
        if not sizes:
            raise ValueError("noise is empty: give a standard deviation.")
        return cls(tuple(sizes))

    @property
    def width(self) -> int:
        return len(self.sizes if self.root is None else self.root)

    @property
    def unknown(self) -> list[int]:
        return [place for place, size in enumerate(self.sizes) if size.constant is None]

    def check(self, observed: FloatArray) -> None:
        if self.width != observed.shape[1] and (self.width > 1 or self.root is not None):
            raise ValueError(
                f"noise is for {self.width} outputs, and observed has shape {observed.shape}. Give observed "
                "a column per output and a row per repeat."
            )
        if self.root is not None and np.isnan(observed).any():
            raise ValueError("observed has missing values, and noise is a covariance. Leave those rows out.")

    def at(self, scores: FloatArray) -> FloatArray:
        """Return the standard deviations for (n, q) normal scores of the unknown ones."""
        sizes = np.tile([size.constant or 0.0 for size in self.sizes], (len(scores), 1))
        for place, z in zip(self.unknown, scores.T, strict=True):
            sizes[:, place] = self.sizes[place].from_score(z)
        return np.asarray(np.maximum(sizes, 1e-150))


def _size(given: Any) -> Variable:
    size = Variable("noise", given)
    if size.constant is not None:
        check_positive("noise", given)
    elif size.discrete or size.frozen.support()[0] < 0:
        raise ValueError(
            "The distribution of an unknown noise must be continuous and never negative, such as a lognormal."
        )
    return size


def _root(matrix: FloatArray) -> FloatArray:
    if matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T, atol=0):
        try:
            return np.linalg.cholesky(matrix).astype(float)
        except np.linalg.LinAlgError:
            pass
    raise ValueError(
        f"noise, as a covariance, must be a symmetric positive definite matrix; got shape {matrix.shape}."
    )
