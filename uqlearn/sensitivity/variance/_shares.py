"""Shares of an output's variance, and how far a surrogate's error can move them."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from uqlearn._support.causes import OUTPUT, Concern, as_concern
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.sensitivity._indices import Indices, jackknife_sums
from uqlearn.sensitivity.variance._evidence import EARLIER

# When the variance rests on fewer runs than this, the spread between blocks misses most of the error.
_FEW_EFFECTIVE_RUNS = 6
# Fewer blocks give an interval that says nothing.
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Shares:
    """Indices with a row for each output and a last row for their aggregate.

    Attributes
    ----------
    indices : Indices of shape (m + 1, q)
    variance : ndarray of shape (m,)
    concerns : tuple of str
    earlier : tuple of (float, Indices)
        Some shares of the rows, and what those first rows alone give.
    """

    indices: Indices
    variance: FloatArray
    concerns: tuple[str, ...] = ()
    earlier: tuple[tuple[float, Indices], ...] = ()

    @property
    def value(self) -> FloatArray:
        return self.indices.value[:-1]

    def plus(self, below: Any, above: Any) -> "Shares":
        """Make room for a bias, given for each output."""
        margins = (with_aggregate(side + 0 * self.value, self.variance) for side in (below, above))
        return replace(self, indices=self.indices.plus(*margins))

    def combined(self, half_width: FloatArray) -> "Shares":
        """Make room for an independent random error, given for each output and the aggregate."""
        return replace(self, indices=self.indices.combined(half_width, half_width))

    def less_noise(self, noise: Indices, parts: FloatArray | float) -> "Shares":
        """Take out the noise, of which sampling has credited each index with so many parts."""
        share, error = (
            with_aggregate(side * parts + 0 * self.value, self.variance)
            for side in (noise.value, noise.above)
        )

        def less(indices: Indices) -> Indices:
            return replace(indices, value=indices.value - share).combined(np.abs(error), np.abs(error))

        earlier = tuple((part, less(indices)) for part, indices in self.earlier)
        return replace(self, indices=less(self.indices), earlier=earlier)

    @property
    def widths(self) -> FloatArray:
        """The sum of the squared widths of each output's intervals."""
        return np.asarray(np.nansum((self.indices.below + self.indices.above)[:-1] ** 2, axis=1))

    def mixed(self, other: "Shares", taken: BoolArray) -> "Shares":
        """Take some outputs from another estimate, whose concerns must not be about those."""
        if not taken.any():
            return self
        variance = np.where(taken, other.variance, self.variance)
        parts = (
            with_aggregate(np.where(taken[:, np.newaxis], theirs[:-1], ours[:-1]), variance)
            for ours, theirs in zip(astuple(self.indices), astuple(other.indices), strict=True)
        )
        masks = ((as_concern(each), as_concern(each).concerns(len(taken)) & ~taken) for each in self.concerns)
        concerns = tuple(each.changed(about=mask) for each, mask in masks if mask.any())
        return replace(self, indices=Indices(*parts), variance=variance, concerns=concerns)

    def flagged(self, *concerns: str) -> "Shares":
        return replace(self, concerns=(*self.concerns, *concerns))


def with_aggregate(shares: FloatArray, variance: FloatArray) -> FloatArray:
    """Append the outputs' mean share, each weighted by its variance (Gamboa and others 2014)."""
    defined = variance > 0
    if not defined.any():
        return np.full((len(shares) + 1, shares.shape[1]), np.nan)
    return np.vstack([shares, variance[defined] @ shares[defined] / variance[defined].sum()])


def exact_shares(parts: FloatArray, variance: FloatArray) -> Shares:
    """Return the shares of (m, q) parts of the variances, which are known without error."""
    shares = parts / np.where(variance > 0, variance, np.nan)[:, np.newaxis]
    return Shares(Indices.symmetric(with_aggregate(shares, variance)), variance)


def sampled_shares(
    read: Callable[[FloatArray], tuple[FloatArray, FloatArray]], sums: FloatArray, n: int, confidence: float
) -> Shares:
    """Estimate shares from sums over blocks of n rows in all. `read` turns sums into shares and variances."""

    def of_first(count: int) -> Indices:
        return jackknife_sums(lambda total: with_aggregate(*read(total)), sums[:count], confidence)

    counts = [count for share in EARLIER if (count := int(share * len(sums))) >= _FEWEST_BLOCKS]
    earlier = tuple((count / len(sums), of_first(count)) for count in counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Shares(of_first(len(sums)), read(sums.sum(axis=0) / n)[1], earlier=earlier)


def effective_sizes(squares: FloatArray) -> FloatArray:
    """Return how many equal terms each column of (n, m) squares is worth; infinitely many if all are 0."""
    with np.errstate(invalid="ignore"):
        scaled = squares / squares.max(axis=0)
    return np.asarray(
        np.nan_to_num(scaled.sum(axis=0) ** 2 / np.einsum("nm,nm->m", scaled, scaled), nan=np.inf)
    )


def heavy_tail_concerns(sizes: FloatArray, n_parts: int = 1) -> tuple[str, ...]:
    """Judge the `effective_sizes` of the squares that a variance is the mean of, or so many variances."""
    if not (heavy := sizes < _FEW_EFFECTIVE_RUNS * n_parts).any():
        return ()
    return (
        Concern(
            "heavy_tail",
            f"The variance of {OUTPUT} rests on about {sizes.min():.0f} runs, so the intervals may be too "
            "narrow.",
            "Raise the budget; for a heavy-tailed output, analyse its logarithm or use PAWN.",
            about=heavy,
        ),
    )


def surrogate_margins(
    shares: FloatArray, unexplained: Any, alignment: Any = 1.0, reach: Any = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Return how far below and above a surrogate's shares the model's may lie.

    The surrogate leaves a share `unexplained` of the variance, up to `reach` of which belongs to an index.
    Its error may also correlate, by up to `alignment`, with the part of the output that an index measures.
    With both at 1 this is a bound whatever the surrogate, by the inequality of Cauchy and Schwarz.
    """
    share = np.clip(shares, 0, 1)
    cross = 2 * alignment * np.sqrt(unexplained * share * (1 - share))
    return cross + unexplained * share, cross + reach * unexplained * (1 - share)
