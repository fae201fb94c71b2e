"""An input that takes one of some labels, which have no order."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.checks import as_generator, as_real
from uqlearn._support.labels import Labels, codes_of, encode, places
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.inputs.marginals._scores import Steps

# Probabilities may miss a sum of 1 by this much, as three thirds typed to three decimals do.
_SUM_TOLERANCE = 2e-3


class Categorical(Steps):
    """Labels with their probabilities. `values` holds their codes, in the order of their normal scores.

    That order puts the rarest labels in the two tails, where a search for failure looks.
    """

    def __init__(self, values: Any) -> None:
        self.labels, self.probabilities = _read(values)
        codes, rarest = codes_of(self.labels), np.lexsort((np.array(self.labels), self.probabilities))
        rarest = rarest[self.probabilities[rarest] > 0]
        order = np.concatenate([rarest[1::2], rarest[::2][::-1]])
        super().__init__(codes[order], self.probabilities[order])
        self._ranked = Steps(np.arange(len(order), dtype=float), self.probabilities[order])
        self._ranks = np.full(len(codes), np.nan)
        self._ranks[order] = self._ranked.values

    def __repr__(self) -> str:
        return f"categorical({dict(zip(self.labels, self.probabilities.round(12).tolist(), strict=True))})"

    def to_score(self, x: FloatArray) -> FloatArray:
        return self._ranked.to_score(self._ranks[places("A category", x, self.labels)])

    def logpmf(self, x: Any) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.pmf(x)))

    def pmf(self, x: Any) -> Any:
        """Return the probability of labels, or of their codes."""
        codes = encode("A category", x, self.labels)
        return np.equal.outer(codes, codes_of(self.labels)) @ self.probabilities

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: RandomStateLike = None) -> Any:
        """Draw labels."""
        return as_generator(random_state).choice(np.array(self.labels), size, p=self.probabilities)

    def ppf(self, q: Any) -> FloatArray:
        return self.from_score(special.ndtri(q))

    def support(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    def mean(self) -> float:
        return float(self.masses @ self.values)

    def std(self) -> float:
        return float(np.sqrt(self.masses @ (self.values - self.mean()) ** 2))


def _read(values: Any) -> tuple[Labels, FloatArray]:
    if hasattr(values, "to_dict"):
        values = values.to_dict()
    if isinstance(values, str) or not isinstance(values, Collection) or not len(values):
        raise ValueError(f"values must map labels to probabilities, or list labels; got {values!r:.80}.")
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in values)
    numeric = all(isinstance(label, Real) and np.isfinite(float(label)) for label in labels)
    if not (numeric or all(isinstance(label, str) for label in labels)) or len(set(labels)) < len(labels):
        raise ValueError(f"the labels must be distinct, and all text or all numbers; got {labels!r:.80}.")
    if not isinstance(values, Mapping):
        return labels, np.full(len(labels), 1 / len(labels))
    masses = as_real("values", list(values.values()))
    if masses.ndim != 1 or not (masses.min() >= 0 and abs(masses.sum() - 1) <= _SUM_TOLERANCE):
        raise ValueError(
            f"the probabilities in values must be 0 or more and sum to 1; they sum to {masses.sum():g}. "
            "Divide counts or percentages by their total."
        )
    return labels, masses / masses.sum()
