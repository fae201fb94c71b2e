"""The errors and warnings that are particular to uqlearn."""

from collections.abc import Sequence
from typing import Any

from uqlearn._support.typing import FloatArray

__all__ = [
    "ModelError",
    "ReliabilityWarning",
    "RunsPending",
    "SetupError",
    "StoreError",
    "StoreWarning",
    "TailAccuracyWarning",
]


class ReliabilityWarning(UserWarning):
    """A result should not be trusted. The message names the cause and a remedy."""


class StoreWarning(UserWarning):
    """A run store may not replay what the user expects of it."""


class TailAccuracyWarning(UserWarning):
    """A point lies further in a tail than its marginal can compute."""


class ModelError(RuntimeError):
    """The model crashed, or returned something that is not one output per point.

    Attributes
    ----------
    X, y : ndarray or None
        The runs that did finish, so that they are not lost. Beyond several thousand they are a sample: only
        a store keeps any number.
    """

    def __init__(self, message: str, X: FloatArray | None = None, y: FloatArray | None = None) -> None:
        super().__init__(message)
        self.X = X
        self.y = y


class SetupError(ModelError):
    """No point is to blame, so the study stops and nothing is counted or stored as a crash."""

    # Read by worker processes, which do not import this package.
    stops_the_study = True


class StoreError(ModelError):
    """A run store is foreign, damaged or too new, or it cannot be written."""


class RunsPending(ModelError):
    """An `OfflineModel` has written points to its file, and the study waits for their outputs.

    Attributes
    ----------
    path : Path
    runs : list of int
        The numbers of the rows to fill in.
    """

    def __init__(self, message: str, path: Any = None, runs: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.path, self.runs = path, list(runs)
