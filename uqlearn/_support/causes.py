"""A reason to distrust a result: a sentence for people, with a code for programs."""

from collections.abc import Iterable
from typing import Any, Self

#: The code of a warning that came as plain text, from a user's estimator or from an earlier release.
UNSPECIFIED = "unspecified"


class Concern(str):
    """The text of a warning, which remembers its `cause`, and its `finding` apart from its `remedy`."""

    cause: str
    finding: str
    remedy: str

    def __new__(cls, cause: str, finding: str, remedy: str = "") -> Self:
        concern = super().__new__(cls, f"{finding} {remedy}".rstrip())
        concern.cause, concern.finding, concern.remedy = cause, finding, remedy
        return concern

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.finding, self.remedy)


def causes_of(warnings: Iterable[str]) -> tuple[str, ...]:
    """Return the code of each warning."""
    return tuple(getattr(warning, "cause", UNSPECIFIED) for warning in warnings)
