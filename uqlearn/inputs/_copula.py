"""What every copula offers to `Inputs`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from uqlearn._typing import FloatArray
from uqlearn.inputs._law import Law


class Copula(ABC):
    """The dependence between the inputs that are not constant, in their order.

    A copula works on normal scores, Z = Φ⁻¹(F(X)) column by column, rather than on F(X): a probability
    next to 1 has no digits left to describe an upper tail.
    """

    #: Whether `sample_given` works for every subset of the inputs.
    can_condition: bool = False

    @abstractmethod
    def bind(self, laws: Sequence[Law]) -> "Copula":
        """Check this copula against the marginals, and return the one that joins them."""

    @abstractmethod
    def to_standard(self, Z: FloatArray) -> FloatArray:
        """Map dependent normal scores to independent ones: the Rosenblatt transform."""

    @abstractmethod
    def from_standard(self, U: FloatArray) -> FloatArray:
        """Map independent normal scores to dependent ones."""

    @abstractmethod
    def logpdf(self, Z: FloatArray) -> FloatArray:
        """Return the log of the copula's density at Φ(Z)."""

    def independent_blocks(self, dim: int) -> list[list[int]]:
        """Return groups of columns that are independent of one another."""
        return [list(range(dim))]

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        """Redraw the columns of Z that are not in `given`, conditionally on those that are.

        Z and the independent normals U are both (n, d). The columns `given` of U are not used.
        """
        raise ValueError(f"{type(self).__name__} cannot be sampled given any subset of its inputs.")
