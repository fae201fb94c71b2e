"""What a proposal must offer."""

from typing import Protocol, runtime_checkable

import numpy as np

from uqlearn._typing import FloatArray


@runtime_checkable
class Proposal(Protocol):
    """A law in standard normal space that can be sampled and evaluated."""

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw an (n, d) array."""

    def logpdf(self, U: FloatArray) -> FloatArray:
        """Return the normalised log density at each row."""
