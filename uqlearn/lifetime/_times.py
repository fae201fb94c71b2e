"""The times of a service life, and the system that has failed by one of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import as_real
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Gate, Problem
from uqlearn.models import output_columns


@dataclass(frozen=True, eq=False)
class Times:
    """Increasing times. The first `n_survived` of them are known to have been survived."""

    values: FloatArray
    survived: float | None
    n_survived: int

    @classmethod
    def of(cls, times: Any, survived: Any) -> Self:
        values = np.array(as_real("times", times))
        if (
            values.ndim != 1
            or len(values) < 2
            or not np.isfinite(values).all()
            or np.any(np.diff(values) <= 0)
        ):
            raise ValueError(
                f"times must be two or more finite numbers, in increasing order; got {times!r:.200}."
            )
        if survived is None:
            return cls(values, None, 0)
        if (given := as_real("survived", survived)).ndim or not given < values[-1]:
            raise ValueError(f"survived must be one time before the last, {values[-1]:g}; got {survived!r}.")
        # A time that was reached by steps of 0.1 is still the one meant.
        return cls(values, float(given), int(np.sum(values <= given + 1e-9 * np.diff(values).min())))

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, repr=False)
class ByTime(Gate):
    """A member has failed once an entry of its series has, and the problem's system joins the members.

    `members` are the names of the judged outputs; none for all.
    """

    system: str | Gate | None
    n_times: int
    step: int

    @classmethod
    def problem(cls, problem: Problem, times: Times, step: int) -> Problem:
        return problem.changed(system=cls(1, problem.judged, problem.system, len(times), step))

    def __repr__(self) -> str:
        return f"{self.system or 'any'} by step {self.step} of {self.n_times}"

    def over(self, outputs: Sequence[str]) -> Gate:
        joint, table = self.parts(outputs)
        return _with_members(
            joint, [Gate(1, tuple(np.unique(row[: self.step + 1]).tolist())) for row in table]
        )

    def parts(self, outputs: Sequence[str]) -> tuple[Gate, IntArray]:
        """Return the system of the members by their places, and each member's column at each time."""
        series: dict[str, list[int]] = {}
        for column in (
            output_columns(self.names, outputs, len(outputs)) if self.names else range(len(outputs))
        ):
            series.setdefault(outputs[column].rpartition("[")[0] or outputs[column], []).append(column)
        if not isinstance(self.system, Gate) and all(len(own) == 1 for own in series.values()):
            series = {"the series": [own[0] for own in series.values()]}
        counts = {name: len(own) for name, own in series.items()}
        if wrong := [
            name for name, n in counts.items() if n != self.n_times and (n > 1 or max(counts.values()) == 1)
        ]:
            raise ValueError(
                f"times has {self.n_times} entries, and {wrong[0]} has {counts[wrong[0]]}. Each judged "
                "series needs one entry for each time."
            )
        table = np.array([np.broadcast_to(own, self.n_times) for own in series.values()])
        if isinstance(self.system, Gate):
            return self.system.over(list(series)), table
        return Gate(None if self.system == "all" else 1, tuple(range(len(table)))), table


def by_time(joint: Gate, table: IntArray, margins: FloatArray) -> FloatArray:
    """Return (n, times) margins of having failed by each time, from those of the outputs."""
    members = np.maximum.accumulate(margins[:, table], axis=2)
    if len(table) == 1:
        return np.asarray(members[:, 0])
    flat = members.transpose(0, 2, 1).reshape(-1, len(table))
    return np.asarray(flat[np.arange(len(flat)), joint.deciding(flat)].reshape(len(margins), -1))


def _with_members(gate: Gate, members: Sequence[Gate]) -> Gate:
    own = (_with_members(each, members) if isinstance(each, Gate) else members[each] for each in gate.members)
    return Gate(gate.count, tuple(own))
