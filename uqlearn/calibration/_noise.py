"""The error of the measurements: as the user states it, and as the likelihood works with it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import linalg

from uqlearn._support.checks import as_real, check_positive
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Variable, describe

_PARTS = ("std", "relative", "length")


class Noise:
    """The normal error of measurements, whose variance is ``std**2 + (relative * output)**2``.

    Each part is a number, or a distribution: the prior of one that is unknown. `std` and `relative` may also
    be a list or a dict, with one of those for each measured column.

    Parameters
    ----------
    std : float or distribution, optional
        The deviation that does not depend on the output, in its units.
    relative : float or distribution, optional
        The deviation as a share of the model's output.
    length : float or distribution, optional
        Errors this far apart have the correlation 1/e. It is measured along the problem's `coords`, or else
        in steps from one output to the next; with a single output, from one row to the next.

    Examples
    --------
    >>> from scipy import stats
    >>> Noise(std=stats.lognorm(1, scale=0.2), relative=0.05)
    Noise(std=lognorm(1, scale=0.2), relative=0.05)
    """

    def __init__(self, std: Any = None, relative: Any = None, length: Any = None) -> None:
        self.std, self.relative, self.length = std, relative, length
        if _is_absent(std) and _is_absent(relative):
            raise ValueError("Noise needs std or relative: a number, or a distribution if it is unknown.")
        for part in _PARTS:
            given = getattr(self, part)
            _sizes(part, given, list(given) if isinstance(given, Mapping) else [])
        if _is_listed(length) or isinstance(length, Mapping):
            raise ValueError(f"length must be one number or distribution, got {length!r:.80}.")

    def __repr__(self) -> str:
        parts = {part: describe(given) for part in _PARTS if (given := getattr(self, part)) is not None}
        return f"Noise({', '.join(map('='.join, parts.items()))})"


@dataclass(frozen=True, eq=False)
class Errors:
    """For each part, no size, one for all the columns, or one each. Or else a `covariance` of the columns."""

    std: tuple[Variable, ...] = ()
    relative: tuple[Variable, ...] = ()
    length: tuple[Variable, ...] = ()
    covariance: FloatArray | None = None

    @classmethod
    def of(cls, noise: Any, labels: Sequence[str]) -> Self:
        if isinstance(noise, Noise):
            std, relative, length = (_sizes(part, getattr(noise, part), labels) for part in _PARTS)
            return cls(std, relative, length)
        if (
            np.ndim(noise) > 1
            if hasattr(noise, "ndim")
            else _is_listed(noise) and any(map(_is_listed, noise))
        ):
            return cls(covariance=_checked(as_real("noise", noise)))
        return cls(_sizes("std", noise, labels) or (positive("noise", noise),))

    @property
    def width(self) -> int:
        return max(len(self.std), len(self.relative)) if self.covariance is None else len(self.covariance)

    @property
    def unknown(self) -> list[Variable]:
        return [size for size in (*self.std, *self.relative, *self.length) if size.constant is None]

    @property
    def key(self) -> Any:
        if self.covariance is not None:
            return hashlib.sha256(np.ascontiguousarray(self.covariance).data).hexdigest()
        return [(size.name, describe(size.given)) for size in (*self.std, *self.relative, *self.length)]

    def check(self, observed: FloatArray) -> None:
        widths = {len(self.std), len(self.relative)} - {0, 1} if self.covariance is None else {self.width}
        if wrong := widths - {observed.shape[1]}:
            raise ValueError(
                f"noise is for {wrong.pop()} outputs, and observed has shape {observed.shape}. Give observed "
                "a column per output and a row per repeat."
            )
        if self.relative and not self.std and np.any(observed == 0):
            raise ValueError(
                "observed has a 0, which a noise that is only relative would make exact. Give Noise a std "
                "too, or put NaN there."
            )

    def at(self, scores: FloatArray) -> list[FloatArray]:
        """Return each part's sizes, given scores of the unknown ones. A part that is known has one row."""
        columns, parts = iter(scores.T), []
        for sizes in (self.std, self.relative, self.length):
            each = [[size.constant] if size.constant else size.from_score(next(columns)) for size in sizes]
            stacked = np.column_stack(np.broadcast_arrays(*each)) if sizes else np.zeros((1, 1))
            parts.append(np.maximum(stacked, 1e-150))
        return parts


def positive(name: str, given: Any) -> Variable:
    """Return a size that is given as a number, or as a prior."""
    size = Variable(name, given)
    if size.constant is not None:
        check_positive(name, given)
    elif size.discrete or size.frozen.support()[0] < 0:
        raise ValueError(
            f"The distribution of an unknown {name} must be continuous and never negative, such as a "
            "lognormal."
        )
    return size


def _sizes(part: str, given: Any, labels: Sequence[str]) -> tuple[Variable, ...]:
    name = "noise" if part == "std" else f"noise {part}"
    if isinstance(given, Mapping):
        if set(given) != set(labels):
            raise ValueError(f"noise names {list(given)}, and observed has the columns {list(labels)}.")
        given = [given[label] for label in labels]
    if _is_absent(given):
        return ()
    if not _is_listed(given):
        return (positive(name, given),)
    if not len(given):
        raise ValueError(f"{name} is empty: give a number, or a distribution if it is unknown.")
    labels = labels if len(labels) == len(given) else [str(k + 1) for k in range(len(given))]
    return tuple(positive(f"{name} of {label}", each) for label, each in zip(labels, given, strict=True))


def _is_absent(given: Any) -> bool:
    return given is None or (isinstance(given, Real) and not given)


def _is_listed(given: Any) -> bool:
    return isinstance(given, list | tuple) or (hasattr(given, "__array__") and np.ndim(given) > 0)


def _checked(matrix: FloatArray) -> FloatArray:
    if matrix.ndim == 2 and matrix.shape == matrix.T.shape:
        pairs = zip(matrix, matrix.T, strict=True)
        try:
            if all(np.allclose(*pair, atol=0) for pair in pairs) and len(linalg.cholesky(matrix)):
                return matrix
        except ValueError:
            pass
    raise ValueError(
        f"noise, as a covariance, must be a symmetric positive definite matrix; got shape {matrix.shape}."
    )
