"""A design, its cost, and what is known of its failure probabilities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import as_concern, verdict_of
from uqlearn.core import Estimate, ProbabilityEstimate, show


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignEstimate(Estimate):
    """An `Estimate` of the least cost, with the design that has it.

    `value` is the cost of `design`, with any `spread` and expected loss. `interval` holds the true optimum's:
    it reaches down to the cost if each probability were at the low end of its interval, or if the surrogates
    erred in favour of another design.

    Attributes
    ----------
    design : dict
    probabilities : tuple of ProbabilityEstimate
        One for each constraint. A constraint that is far from binding is not measured: its interval runs from
        0 to its limit.
    constraints : tuple of str
        Their names: those of the outputs, or "system".
    limits : tuple of float
        1 where there is none.
    active : tuple of bool
        Whether each constraint binds, so that a looser limit would give a cheaper design.
    feasible : bool
        If False, no design was found that meets the limits, and `design` is the one that comes nearest.
    cost_mean, cost_std, expected_loss : float
        The parts of `value`: it is the first, plus `spread` times the second, plus the third.
    """

    design: Mapping[str, Any]
    probabilities: tuple[ProbabilityEstimate, ...]
    constraints: tuple[str, ...]
    limits: tuple[float, ...]
    active: tuple[bool, ...]
    feasible: bool

    _value_label = "cost"

    @property
    def cost_mean(self) -> float:
        return float(self.diagnostics.get("cost_mean", self.value - self.expected_loss))

    @property
    def cost_std(self) -> float:
        return float(self.diagnostics.get("cost_std", 0))

    @property
    def expected_loss(self) -> float:
        return float(self.diagnostics.get("expected_loss", 0))

    def named(self, names: Sequence[str]) -> Self:
        """Return the result as it is: `constraints` has the outputs' names."""
        return self

    def to_frame(self) -> Any:
        """Return a data frame with a row for each constraint."""
        import pandas as pd

        rows = [(each.value, *each.interval, each.reliable) for each in self.probabilities]
        index = pd.Index(self.constraints, name="constraint")
        frame = pd.DataFrame(rows, index, ["probability", "low", "high", "reliable"])
        return frame.assign(limit=self.limits, active=self.active)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("design" if self.feasible else "nearest design", in_words(self.design)),
            *super()._rows()[:2],
        ]
        if "cost_std" in self.diagnostics:
            rows.append(("random cost", f"mean {show(self.cost_mean)}, deviation {show(self.cost_std)}"))
        if "expected_loss" in self.diagnostics:
            rows.append(("expected loss", show(self.expected_loss)))
        parts = zip(self.constraints, self.probabilities, self.limits, self.active, strict=True)
        for name, found, limit, active in parts:
            low, high = found.interval
            ends = f" ({show(low, 3)} to {show(high, 3)})" if high >= 0 else ""
            state = f", limit {show(limit, 3)}, {'active' if active else 'inactive'}" * (limit < 1)
            rows.append((f"P({name}) ", f"{show(found.value, 3)}{ends}{state}"))
        return rows


def in_words(design: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {show(x, 5) if isinstance(x, float) else x}" for name, x in design.items())


def front_frame(results: Mapping[float, DesignEstimate]) -> Any:
    """Return a row for each limit. Where no design is feasible, it has no design and no cost."""
    import pandas as pd

    rows, warnings = [], []
    for limit, each in results.items():
        rows.append(
            [x if each.feasible else math.nan for x in (*each.design.values(), each.value, *each.interval)]
        )
        limited = np.compress(np.less(each.limits, 1), [found.value for found in each.probabilities])
        rows[-1] += [limited.max(), each.feasible, each.reliable]
        warnings += [as_concern(text).after(f"At {limit:.3g}:") for text in each.warnings]
    columns = [*each.design, "cost", "low", "high", "probability", "feasible", "reliable"]
    frame = pd.DataFrame(rows, pd.Index(list(results), name="limit"), columns)
    frame.attrs.update(verdict_of(warnings))
    return frame
