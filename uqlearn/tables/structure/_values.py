"""Values that stand apart in a column: wild ones, codes for a missing one, and a mass of ties at an end."""

import re
from collections.abc import Sequence

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.typing import FloatArray, IntArray

# Nines, the ends of 16- and 32-bit numbers, and the fill values of NetCDF files and of some solvers.
_CODE = re.compile(
    r"-?9{2,}(?:\.9+|\.25)?|-?3276[78]|65535|-?214748364[78]|-?1e\+(?:20|3[0-8])|9\.96920\d*e\+36"
)
# A value is wild only if it is so many times further out than the rest, for each such value, ...
_APART = 3
# ... and if a tail like that of the next so many values would leave such a gap this seldom.
_TAIL, _FALSE_ALARM = 20, 0.03
# A code is believed when it is this much further out than the next value.
_CODE_APART = 1.5
# A value is an atom when it comes so many times more often than any other.
_ATOM_RATIO = 3


def odd_values(values: FloatArray, names: Sequence[str]) -> list[Concern]:
    """Name the first code and the first wild value among the columns of (n, m) values."""
    found: dict[str, Concern] = {}
    for name, column in zip(names, values.T, strict=True):
        distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        where = f"Column {name!r}" if name else "The sample"
        if len(distinct) < 5:
            continue
        if (code := _code(distinct, counts)) is not None:
            concern = Concern(
                "missing_code",
                f"{where} has {distinct[code]:g} in {counts[code]} of its rows, which looks like a code for "
                "a missing value.",
                "Replace it by NaN.",
            )
        elif len(wild := _wild(distinct, counts)):
            concern = Concern(
                "wild_value",
                f"{where} has {distinct[wild[0]]:g}{f' and {len(wild) - 1} more' * (len(wild) > 1)}, far "
                "beyond its other values, and so few decide the result.",
                "Correct a slip or a diverged run, or replace it by NaN.",
            )
        else:
            continue
        found.setdefault(concern.cause, concern)
    return list(found.values())


def atom_at(x: FloatArray, side: int) -> float | None:
    """Return the least value (side −1) or the largest, if it has a probability of its own, as zeros do."""
    distinct, counts = np.unique(side * x, return_counts=True)
    if len(distinct) < 2:
        return None
    # Rounding makes ties everywhere. Nothing at all is another kind of value than a small one.
    is_atom = counts[-1] >= _ATOM_RATIO * counts[:-1][-5:].max() or distinct[-1] == 0
    return float(side * distinct[-1]) if is_atom else None


def _code(distinct: FloatArray, counts: IntArray) -> int | None:
    centre = np.median(distinct)
    for end, inner in ((0, 1), (-1, -2)):
        apart = abs(distinct[end] - centre) > _CODE_APART * abs(distinct[inner] - centre)
        repeated = counts[end] >= _ATOM_RATIO * counts[1:-1].max()
        alone_negative = end == 0 and distinct[0] < 0 <= distinct[1]
        if _CODE.fullmatch(f"{distinct[end]:.10g}") and (apart or repeated or alone_negative):
            return end
        if alone_negative and repeated and distinct[0] in (-1, -9):
            return end
    return None


def _wild(distinct: FloatArray, counts: IntArray) -> IntArray:
    """Return the places of the values beyond a gap that even a Pareto tail would hardly leave.

    In such a tail, the logarithms of the ratios between successive distances, each times its rank, are alike
    and exponential.
    """
    distances = np.abs(distinct / 2 - np.median(distinct) / 2)
    order = np.argsort(-distances)[: len(distinct) // 2 + 1]
    order = np.asarray(order[distances[order] > 0])
    gaps = -np.diff(np.log(distances[order]))
    scaled, rows = gaps * np.arange(1, len(order)), np.cumsum(counts[order])[:-1]
    for k in np.flatnonzero((gaps > np.log(_APART * rows)) & (rows <= max(3, counts.sum() / 10)))[::-1]:
        rest = scaled[k + 1 : k + 1 + _TAIL]
        if -len(rest) * np.log1p(scaled[k] / max(rest.sum(), 1e-9)) < np.log(_FALSE_ALARM / (k + 1) ** 2):
            return order[: k + 1]
    return order[:0]
