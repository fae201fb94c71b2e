"""Searching for the maximum of a likelihood that has no estimator of its own."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._tabulated import Support

# A free end of the support starts so many ranges of the data beyond them.
_GAPS = (1e-9, 0.02, 0.3, 3.0)
# The starts from which the search is carried through, and how often it begins again at its own result.
_FOLLOWED, _RESTARTS = 3, 2
_FIRST_STEP = 0.1


def maximise(
    log_likelihood: Callable[[FloatArray], Any],
    ranges: Mapping[str, Support | None],
    spread: float,
    starts: list[FloatArray],
    *,
    rough: bool = False,
) -> FloatArray:
    """Climb from the likeliest starts by Nelder and Mead's method, which can follow the edge of a support."""
    spans = [span for span in ranges.values() if span is not None]
    units = np.array([spread if name == "loc" else 1.0 for name in ranges])

    def climb(start: FloatArray) -> FloatArray:
        origin = np.clip(
            [span.to_line(value) for span, value in zip(spans, start, strict=True)], -1e300, 1e300
        )
        steps = np.maximum(
            units, np.abs(origin) / 3 * (units == 1) * [not any(span.bounded) for span in spans]
        )

        def at(move: FloatArray) -> FloatArray:
            return np.array(
                [span.from_line(y) for span, y in zip(spans, origin + steps * move, strict=True)], float
            )

        # Moving the location down keeps a support that starts there around the data.
        simplex = -_FIRST_STEP * np.eye(len(spans) + 1, len(spans), -1)
        tolerance = 1e-2 if rough else 1e-7
        options = {"initial_simplex": simplex, "xatol": tolerance, "fatol": tolerance}
        found = optimize.minimize(
            lambda move: cost(at(move)), simplex[0], method="Nelder-Mead", options=options
        )
        return min(start, at(found.x), key=cost)

    def cost(parameters: FloatArray) -> float:
        return min(-float(log_likelihood(parameters)), 1e300)

    best = min(map(climb, sorted(starts, key=cost)[:_FOLLOWED]), key=cost)
    for _ in range(0 if rough else _RESTARTS):
        best = climb(best)
    return best


def starts_beyond_the_ends(family: Any, x: FloatArray) -> list[FloatArray]:
    """Return scipy's fits with the location held near the data's ends, where the free fit so often stalls."""
    starts, spread = [], float(np.ptp(x))
    with warnings.catch_warnings(action="ignore"):
        with suppress(ValueError, RuntimeError, ArithmeticError):
            starts.append(np.array(family.fit(x), float))
        ends = [(x.min(), -1)] * (family.a == 0) + [(x.max(), 1)] * (family.b == 0)
        for (end, side), gap in ((end, gap) for end in ends for gap in _GAPS):
            with suppress(ValueError, RuntimeError, ArithmeticError):
                *shapes, _, scale = family.fit((x - end) / spread - side * gap, floc=0)
                starts.append(np.array([*shapes, end + side * gap * spread, scale * spread]))
    # Where the shape sets an end, as in the generalised extreme value family, a shape near 0 sets none.
    plain = (np.array([*[shape] * family.numargs, np.median(x), x.std()]) for shape in (-0.05, 0.05, 1.0))
    return [*starts, *plain]
