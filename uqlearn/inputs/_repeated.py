"""One name for many draws of one distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from uqlearn._support.blocks import Block, Entry
from uqlearn._support.checks import check_count
from uqlearn.inputs.marginals._distribution import describe

# Each entry is a column of every sample, and a coordinate of every search.
_MOST_ENTRIES = 100_000


@dataclass(frozen=True, repr=False)
class Repeated:
    marginal: Any
    count: int

    @property
    def entries(self) -> list[Any]:
        return [self.marginal] * self.count

    def __repr__(self) -> str:
        return f"repeated({describe(self.marginal)}, {self.count})"


def repeated(marginal: Any, count: int) -> Repeated:
    """Return an input that is drawn anew `count` times, such as each year's largest load.

    A model or a limit state that names it receives an (n, count) array. Its columns are name[0], name[1],
    and so on, which analysers take as one group. For values that are correlated, use `RandomField`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> from scipy import stats
    >>> list(uq.Inputs({"live": repeated(stats.gumbel_r(20, 3), 3)}).names)
    ['live[0]', 'live[1]', 'live[2]']
    """
    if hasattr(marginal, "entries"):
        raise ValueError(f"repeated takes one marginal, got {marginal!r}. Give each block a name of its own.")
    if check_count("count", count) > _MOST_ENTRIES:
        raise ValueError(
            f"count={count:,} is over the limit of {_MOST_ENTRIES:,}. Repeat the maxima of longer spans."
        )
    return Repeated(marginal, int(count))


def flattened(marginals: Mapping[str, Any]) -> dict[str, Any]:
    """Put its entries in place of each block: anything with `entries`, and a field if it can be called."""
    flat: dict[str, Any] = {}
    for name, given in marginals.items():
        if not hasattr(given, "entries"):
            flat[name] = given
            continue
        block = Block(name, given, given if callable(given) else None)
        # A block replaces an earlier input of its name whole.
        flat = {
            key: own for key, own in flat.items() if not (isinstance(key, Entry) and key.block.name == name)
        }
        flat |= {Entry.of(block, place): each for place, each in enumerate(given.entries)}
    return flat
