"""What a study keeps of each question."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import as_concern, verdict_of
from uqlearn._support.typing import FloatArray
from uqlearn.core import Estimate, ProbabilityEstimate, rows_of, show
from uqlearn.lifetime import LifetimeEstimate
from uqlearn.sensitivity import Analyser, report_of
from uqlearn.stochastic import ProbabilityCurve
from uqlearn.study._bounds import ProbabilityBounds
from uqlearn.surrogates import SurrogateCheck

_MOST_MODES = 12
# A headline lists up to so many figures.
_LISTED = 8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ExceedanceEstimate(Estimate):
    """An `Estimate` of the failure probability at several thresholds, with an array for each figure.

    Attributes
    ----------
    thresholds : ndarray
    estimates : tuple of ProbabilityEstimate
        The answer at each threshold, with its own verdict. The whole is reliable if they all are.
    """

    thresholds: FloatArray
    estimates: tuple[ProbabilityEstimate, ...]

    _value_label = "probability"
    _row_heading = "threshold"

    @classmethod
    def of(cls, thresholds: FloatArray, estimates: Sequence[ProbabilityEstimate]) -> Self:
        """Put the estimates at several thresholds side by side."""
        pairs = zip(thresholds, estimates, strict=True)
        value, std_error, low, high = np.array(
            [(each.value, each.std_error, *each.interval) for each in estimates]
        ).T
        return cls(
            method="Exceedance on a surrogate",
            thresholds=thresholds,
            estimates=tuple(estimates),
            value=value,
            std_error=std_error,
            interval=(low, high),
            confidence=estimates[0].confidence,
            n_calls=max(each.n_calls for each in estimates),
            warnings=tuple(
                as_concern(text).after(f"At {threshold:g}:")
                for threshold, each in pairs
                for text in each.warnings
            ),
        )

    @property
    def reliable_outputs(self) -> Any:
        return np.array([each.reliable for each in self.estimates])

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"estimates": [each.to_dict() for each in self.estimates]}

    def to_frame(self) -> Any:
        return super().to_frame().assign(reliable=self.reliable_outputs)

    def _row_labels(self) -> Sequence[Any]:
        return list(self.thresholds)

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (
                f"at {threshold:g}",
                f"{show(each.value)} ({' to '.join(map(show, each.interval))})"
                + ", NOT reliable" * (not each.reliable),
            )
            for threshold, each in zip(self.thresholds, self.estimates, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Answer:
    """A question in words, what it returned, what it cost, and the surrogate's check at the time."""

    question: str
    result: Any
    new_runs: int
    check: SurrogateCheck | None
    #: Whether the probability behind it was corrected on the model itself.
    corrected: bool = False
    #: The runs that the store already held: those among `new_runs`, and others that it took in.
    reused_runs: int = 0

    def drawings(self) -> dict[str, Callable[..., object]]:
        """Return figures of its own, by their descriptions."""
        return {}

    @property
    def causes(self) -> Sequence[str]:
        return list(verdict_of(self.warnings)["causes"])

    @property
    def warnings(self) -> Sequence[str]:
        result = self.result
        if isinstance(result, Estimate):
            return result.warnings
        if isinstance(result, Analyser):
            return result.warnings_
        texts = result.attrs["warnings"]
        return list(map(as_concern, texts, result.attrs.get("causes", ["unspecified"] * len(texts))))

    def tables(self) -> list[tuple[str, list[str], list[list[str]]]]:
        """Return the figures as tables of text, each with a caption and a header that may be empty."""
        result = self.result
        if isinstance(result, Analyser):
            return [(caption, header, rows) for caption, (header, *rows) in report_of(result).tables()]
        if isinstance(result, Estimate):
            names = result.diagnostics.get("outputs", ())
            modes = sorted(result.diagnostics.get("failure_modes", {}).items(), key=lambda pair: -pair[1])
            shares = [[name, f"{share:.1%}"] for name, share in modes[:_MOST_MODES]]
            return [(", ".join(names[:8]), [], [list(row) for row in rows_of(result)])] + [
                ("How it fails", ["mode", "share of the failures"], shares)
            ] * bool(shares)
        cells = [
            [
                name,
                *(
                    "undefined"
                    if np.isnan(row[key])
                    else f"{row[key]:.3g} [{row[f'{key}_low']:.3g}, {row[f'{key}_high']:.3g}]"
                    for key in ("mean", "std")
                ),
            ]
            for name, row in result.iterrows()
        ]
        return [("", ["input", "per unit of its mean", "per unit of its standard deviation"], cells)]

    def headline(self) -> str:
        """Return the answer in a few words."""
        result = self.result
        if isinstance(result, ExceedanceEstimate | ProbabilityCurve | ProbabilityBounds):
            return f"{show(np.min(result.value), 3)} to {show(np.max(result.value), 3)}"
        if isinstance(result, LifetimeEstimate):
            return " ".join(reversed(rows_of(result)[-1]))
        if isinstance(result, Estimate) and np.size(result.value) > _LISTED:
            ends = " to ".join(show(end(result.value), 3) for end in (np.nanmin, np.nanmax))
            return f"{result._value_label.capitalize()}s from {ends}, over {len(result.output_names)} outputs"
        if isinstance(result, Estimate):
            doubt = getattr(result, "input_interval", None)
            (low, high), value = result.interval, show(result.value, 4)
            ends = "" if np.ndim(low) or np.isnan(low) else f" ({show(low, 4)} to {show(high, 4)})"
            return (
                value
                + ends
                + (f"; {show(doubt[0], 3)} to {show(doubt[1], 3)} over the inputs' fits" if doubt else "")
            )
        if isinstance(result, Analyser):
            caption, _, rows = self.tables()[0]
            return "Most of all " + ", ".join(row[0] for row in rows[:2]) + f" ({caption})" * bool(caption)
        return "A derivative for each input"

    def to_dict(self) -> dict[str, Any]:
        result = self.result
        is_frame = not isinstance(result, Estimate | Analyser)
        figures = {"derivatives": result.reset_index().to_dict("records")} if is_frame else result.to_dict()
        return {"question": self.question, "new_runs": self.new_runs, **figures, **verdict_of(self.warnings)}
