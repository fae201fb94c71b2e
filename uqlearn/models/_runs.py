"""The outcome of a batch of model runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from uqlearn._typing import BoolArray, FloatArray
from uqlearn.exceptions import ModelError

_SHOWN_CRASHES = 3
_SHOWN_INPUTS = 10


@dataclass(frozen=True)
class Runs:
    """Points, their (n, m) outputs with NaN where a run crashed, and by row why it did."""

    X: FloatArray
    outputs: FloatArray
    errors: dict[int, str] = field(default_factory=dict)

    @property
    def crashed(self) -> BoolArray:
        mask = np.zeros(len(self.X), dtype=bool)
        mask[list(self.errors)] = True
        return mask

    @property
    def y(self) -> FloatArray:
        """The outputs as users see them: (n,) when there is only one."""
        return self.outputs[:, 0] if self.outputs.shape[1] == 1 else self.outputs

    @classmethod
    def of_crash(cls, X: FloatArray, message: str) -> Self:
        return cls(X, np.full((len(X), 1), np.nan), dict.fromkeys(range(len(X)), message))

    @classmethod
    def of_outputs(cls, X: FloatArray, outputs: FloatArray) -> Self:
        """Record outputs; a row that is not finite is a crash."""
        if np.isfinite(outputs).all():
            return cls(X, outputs)
        finite = np.asarray(np.isfinite(outputs).all(axis=1))
        errors = {int(row): f"returned {outputs[row].squeeze()}" for row in np.flatnonzero(~finite)}
        return cls(X, np.where(finite[:, np.newaxis], outputs, np.nan), errors)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        widths = {part.outputs.shape[1] for part in parts if len(part.errors) < len(part.X)} or {1}
        if len(widths) > 1:
            raise ModelError(f"The model must return as many outputs at every point, got {sorted(widths)}.")
        X = np.concatenate([part.X for part in parts])
        outputs, errors, start = np.full((len(X), widths.pop()), np.nan), {}, 0
        for part in parts:
            if len(part.errors) < len(part.X):
                outputs[start : start + len(part.X)] = part.outputs
            errors.update({start + row: message for row, message in part.errors.items()})
            start += len(part.X)
        return cls(X, outputs, errors)

    def error(self, names: Sequence[str], remedy: str) -> ModelError:
        """Return the error that reports the crashed runs and carries the finished ones."""
        lines = [f"{len(self.errors)} of {len(self.X)} model runs crashed. The first:"]
        for row in sorted(self.errors)[:_SHOWN_CRASHES]:
            values = [f"{name}={value:.8g}" for name, value in zip(names, self.X[row], strict=True)]
            more = ", ..." if len(values) > _SHOWN_INPUTS else ""
            lines.append(f"  {', '.join(values[:_SHOWN_INPUTS])}{more}: {self.errors[row]}")
        finished = ~self.crashed
        return ModelError("\n".join([*lines, remedy]), self.X[finished], self.y[finished])
