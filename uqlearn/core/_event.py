"""Failure as a statement about the model's outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import as_real, check_choice
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core.failure._system import Gate
from uqlearn.models import output_columns


@dataclass(frozen=True, eq=False)
class Event:
    """A threshold on each side for each output, infinite where that side is open."""

    above: FloatArray
    below: FloatArray
    system: str | Gate | None
    #: The outputs that the thresholds are for, if not for all.
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, above: Any, below: Any, system: str | Gate | None) -> Self:
        above, below, names = by_position(above, below)
        if not isinstance(system, Gate):
            check_choice("system", system, (None, "any", "all"))
        elif not (names or np.ndim(above) or np.ndim(below)):
            names = system.names
        elif names and (
            bare := [name for name in system.names if not {name, name.partition("[")[0]} & {*names}]
        ):
            raise ValueError(
                f"The system has the member {bare[0]!r}, and no threshold names it. Give it one."
            )
        upper, lower = _thresholds("above", above, np.inf), _thresholds("below", below, -np.inf)
        if len(upper) != len(lower) and 1 not in (len(upper), len(lower)):
            raise ValueError(
                f"above has {len(upper)} thresholds and below {len(lower)}: give one per output."
            )
        upper, lower = np.broadcast_arrays(upper, lower)
        if np.any(lower >= upper):
            raise ValueError(
                f"below={below!r} must be less than above={above!r}: with both, failure is leaving the band."
            )
        if np.any(np.isinf(upper) & np.isinf(lower)):
            raise ValueError(f"Every output needs a threshold, got above={above!r} and below={below!r}.")
        if len(upper) > 1 and system is None:
            raise ValueError("Several thresholds need system='any' (series) or system='all' (parallel).")
        return cls(upper, lower, system, names)

    def over(self, outputs: Sequence[str]) -> Self:
        """Return it column by column, given the names of the judged outputs, of which some may be series."""
        event = self
        if 1 < len(self.above) == len(self.names) < len(outputs):
            counts = [len(output_columns([name], outputs, len(outputs))) for name in self.names]
            event = replace(self, above=np.repeat(self.above, counts), below=np.repeat(self.below, counts))
        return replace(event, system=self.system.over(outputs)) if isinstance(self.system, Gate) else event

    def margins(self, outputs: FloatArray) -> FloatArray:
        """Return (n, m) distances past the thresholds, in the outputs' units: failure is margin >= 0."""
        n_outputs = outputs.shape[1]
        if len(self.above) != n_outputs and (len(self.above) > 1 or self.system is None):
            raise ValueError(
                f"The model returns {n_outputs} outputs and the problem has {len(self.above)} thresholds. "
                "Give one threshold per output, with system='any' or system='all'; or name one, as in "
                "above={'y1': 3}."
            )
        return np.maximum(outputs - self.above, self.below - outputs)

    def signs(self, outputs: FloatArray) -> FloatArray:
        """Return the derivative of each margin in its output."""
        return np.where(outputs - self.above >= self.below - outputs, 1.0, -1.0)

    def one_sided(self) -> tuple[float, float] | None:
        """Return the threshold and sign in output = threshold + sign × margin; None for a band or system."""
        if self.system is None and np.isinf(self.below[0]):
            return float(self.above[0]), 1.0
        if self.system is None and np.isinf(self.above[0]):
            return float(self.below[0]), -1.0
        return None

    def combine(self, margins: FloatArray) -> FloatArray:
        """Return the system's margin from those of its outputs."""
        if isinstance(self.system, Gate):
            return np.asarray(margins[np.arange(len(margins)), self.deciding(margins)])
        return np.asarray(margins.min(axis=1) if self.system == "all" else margins.max(axis=1))

    def deciding(self, margins: FloatArray) -> IntArray:
        """Return, for each row, the output whose margin is the system's."""
        if isinstance(self.system, Gate):
            return self.system.deciding(margins)
        return np.asarray(margins.argmin(axis=1) if self.system == "all" else margins.argmax(axis=1))

    def cut_sets(self, n_outputs: int, *, safe: bool = False) -> list[IntArray]:
        """Return the least sets of outputs whose failing is a failure, or whose holding is `safe`."""
        plain = Gate(None if self.system == "all" else 1, tuple(range(n_outputs)))
        gate = self.system if isinstance(self.system, Gate) else plain
        return [np.array(sorted(each)) for each in gate.cut_sets(safe=safe)]


def by_position(above: Any, below: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """Return thresholds that are given by name as numbers or lists, and those names."""
    given = [side for side in (above, below) if side is not None]
    if not any(isinstance(side, Mapping) for side in given):
        return above, below, ()
    if not all(isinstance(side, Mapping) and all(isinstance(name, str) for name in side) for side in given):
        raise ValueError(f"above and below must both go by the outputs' names, or neither; got {given!r}.")
    names = tuple(dict.fromkeys(name for side in given for name in side))
    if not names:
        raise ValueError("A dict of thresholds must name an output, as in above={'drift': 60}.")
    lists = [[side.get(name) for name in names] if side else None for side in (above, below)]
    above, below = (side[0] if side and len(names) == 1 else side for side in lists)
    return above, below, names


def _thresholds(name: str, given: Any, open_side: float) -> FloatArray:
    try:
        items = list(given) if np.ndim(given) else [given]
        values = as_real(name, [open_side if item is None else item for item in items])
        if values.ndim != 1 or not values.size or np.any(np.isnan(values) | (values == -open_side)):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a finite number, or one per output; got {given!r}.") from None
    return values
