"""A reason to distrust a result: a sentence for people, with a code for programs."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from uqlearn._support.printing import plain_signs

#: The code of a warning that came as plain text, from a user's estimator or from an earlier release.
UNSPECIFIED = "unspecified"
#: In a finding, this stands for the outputs that it is `about`.
OUTPUT = "<output>"
# The causes whose remedy is to run the model more, or elsewhere.
_CURED_BY_RUNS = frozenset(
    {
        "beyond_runs",
        "constant_output",
        "few_failures",
        "heavy_tail",
        "surrogate_check",
        "too_few_runs",
        "uneven_weights",
        "wide_interval",
    }
)


class Concern(str):
    """The text of a warning, which remembers its `cause`, and its `finding` apart from its `remedy`.

    docs/results.md lists the causes. `about` is a mask of the outputs concerned, and `names` their names.
    """

    cause: str
    finding: str
    remedy: str
    _parts: dict[str, Any]

    def __new__(
        cls, cause: str, finding: str, remedy: str = "", about: Any = None, names: Sequence[str] = ()
    ) -> Self:
        finding, remedy = plain_signs(finding), plain_signs(remedy)
        shown = finding if about is None else finding.replace(OUTPUT, _name_outputs(about, names))
        concern = super().__new__(cls, f"{shown} {remedy}".rstrip())
        concern.cause, concern.finding, concern.remedy = cause, shown, remedy
        concern._parts = {
            "cause": cause,
            "finding": finding,
            "remedy": remedy,
            "about": about,
            "names": names,
        }
        return concern

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._parts.values())

    def changed(self, **parts: Any) -> Self:
        """Return it with another `remedy`, say, or with `names` for the outputs."""
        return type(self)(**self._parts | parts)

    def concerns(self, n_outputs: int) -> Any:
        """Return a mask of the outputs that it is about, which by default is all of them."""
        about = self._parts["about"]
        return (
            np.ravel(about) if about is not None and np.size(about) == n_outputs else np.ones(n_outputs, bool)
        )

    def after(self, context: str) -> Self:
        """Return it with some words in front, such as "At level 2:"."""
        return self.changed(finding=f"{context} {self._parts['finding']}")


def as_concern(warning: str, cause: str = UNSPECIFIED) -> Concern:
    """Return a concern as it is, and give plain text this cause."""
    return warning if isinstance(warning, Concern) else Concern(cause, warning)


def causes_of(warnings: Iterable[str]) -> tuple[str, ...]:
    """Return the code of each warning."""
    return tuple(as_concern(warning).cause for warning in warnings)


def unflagged(warnings: Iterable[str], n_outputs: int) -> Any:
    """Return a mask of the outputs that none of the warnings is about."""
    masks = (as_concern(each).concerns(n_outputs) for each in warnings)
    return ~np.any([np.zeros(n_outputs, bool), *masks], axis=0)


def by_cause(of_each_output: Sequence[Iterable[str]]) -> list[Concern]:
    """Join the outputs' warnings: the first of each cause stands for all the outputs that have it."""
    found: dict[str, list[tuple[int, Concern]]] = {}
    for output, warnings in enumerate(of_each_output):
        for each in map(as_concern, warnings):
            found.setdefault(each.cause, []).append((output, each))
    joined = []
    for outputs, concerns in (zip(*pairs, strict=True) for pairs in found.values()):
        if (about := np.isin(range(len(of_each_output)), outputs)).all():
            joined.append(concerns[0])
        else:
            joined.append(concerns[0].after(f"For {OUTPUT}:").changed(about=about))
    return joined


def verdict_of(warnings: Sequence[str]) -> dict[str, Any]:
    """Return what a dict of results or a frame's `attrs` says of these warnings, in plain types."""
    return {"reliable": not warnings, "warnings": list(map(str, warnings)), "causes": [*causes_of(warnings)]}


def without_advice_to_run(warnings: Iterable[str], instead: str = "") -> tuple[str, ...]:
    """Replace each remedy that takes more runs, where none can be made or none would help."""
    concerns = map(as_concern, warnings)
    return tuple(each.changed(remedy=instead) if each.cause in _CURED_BY_RUNS else each for each in concerns)


def _name_outputs(mask: Any, names: Sequence[str]) -> str:
    if np.size(mask) == 1:
        return "the output"
    first, *others = np.flatnonzero(mask).tolist()
    name = repr(names[first]) if first < len(names) else first
    return f"output {name} (and {len(others)} more)" if others else f"output {name}"
