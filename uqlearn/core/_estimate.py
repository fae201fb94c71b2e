"""Results: a number, how far to trust it, and what it cost."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern, as_concern, causes_of, unflagged, verdict_of
from uqlearn.models import Layout, output_names
from uqlearn.tables import with_aliases


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate:
    """What an estimator returns.

    Attributes
    ----------
    value : float
        The estimate; an array where the model has several outputs.
    std_error : float
        Its standard error, NaN for a method that does not sample.
    interval : (float, float)
        The confidence interval, (NaN, NaN) for a method that does not sample.
    confidence : float
    n_calls : int
        The points asked of the true model, learning and the training of any surrogate included.
    method : str
    warnings : tuple of str
        Each reason to distrust the result, with a remedy.
    causes : tuple of str
        A short, stable code for each of `warnings`.
    diagnostics : dict
        The figures behind that judgement; they depend on the method.
    reliable : bool
        True when there is no warning.
    reliable_outputs : ndarray of bool, shaped like `value`
        True for each output that no warning is about.
    relative_error : float
        The coefficient of variation, ``std_error / abs(value)``.
    """

    value: Any
    std_error: Any
    interval: tuple[Any, Any]
    confidence: float
    n_calls: int
    method: str
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)

    _derived: ClassVar[tuple[str, ...]] = ("relative_error", "reliable", "causes")
    _value_label = "value"
    _row_heading = "output"
    #: What `to_frame` shows beside the value and its interval.
    _framed: ClassVar[tuple[str, ...]] = ()

    @property
    def reliable(self) -> bool:
        return not self.warnings

    @property
    def reliable_outputs(self) -> Any:
        # A warning about one output bears on every time, level or parameter.
        warnings = self.warnings if self._row_heading == "output" else map(str, self.warnings)
        return unflagged(warnings, np.size(self.value)).reshape(np.shape(self.value))[()]

    @property
    def causes(self) -> tuple[str, ...]:
        return causes_of(self.warnings)

    @property
    def relative_error(self) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return as_shown(np.divide(self.std_error, np.abs(self.value)))

    @property
    def output_names(self) -> list[str]:
        """The model's names for the outputs in `value`, or y1, y2, ..."""
        return output_names(np.size(self.value), self.diagnostics.get("outputs", ()))

    @property
    def layout(self) -> Layout:
        """The outputs' names, and the problem's `coords` along those that are a curve or a map."""
        return Layout(self.output_names, self.diagnostics.get("coords", {}))

    def named(self, names: Sequence[str]) -> Self:
        """Return the result with these names for its outputs, in its warnings too."""
        warnings = tuple(as_concern(each).changed(names=tuple(names)) for each in self.warnings)
        return dataclasses.replace(
            self, warnings=warnings, diagnostics={**self.diagnostics, "outputs": list(names)}
        )

    def to_frame(self) -> Any:
        """Return the figures as a data frame, with a row for each output and the verdict in `attrs`."""
        import pandas as pd

        figures = {self._value_label: self.value, "std_error": self.std_error}
        figures |= dict(zip(("low", "high"), self.interval, strict=True))
        figures |= {name: getattr(self, name) for name in self._framed} | self.layout.columns()
        if self.layout.axes:
            figures["reliable"] = self.reliable_outputs
        index = pd.Index(self._row_labels(), name=self._row_heading)
        frame = pd.DataFrame(
            {name: np.broadcast_to(each, len(index)) for name, each in figures.items()}, index
        )
        if "outputs" in self.diagnostics:
            frame = with_aliases(frame, dict(zip(output_names(len(index)), index, strict=True)))
        frame.attrs.update(verdict_of(self.warnings))
        return frame

    def _row_labels(self) -> Sequence[Any]:
        return self.output_names

    def to_dict(self) -> dict[str, Any]:
        """Return every attribute as plain numbers, strings, lists and dicts, ready for `json.dumps`."""
        names = [*(item.name for item in dataclasses.fields(self)), *self._derived]
        names += ["reliable_outputs"] * bool(np.ndim(self.value))
        return {name: _plain(getattr(self, name)) for name in names}

    def __eq__(self, other: object) -> bool:
        # Comparing the text makes NaN equal to itself.
        return isinstance(other, Estimate) and len({repr(_figures(r.to_dict())) for r in (self, other)}) == 1

    def _rows(self) -> list[tuple[str, str]]:
        low, high = self.interval
        if np.all(np.isnan(low)):
            return [(self._value_label, show(self.value)), ("interval", "none: this method does not sample")]
        digits = _digits_to_tell_apart(low, high)
        rows = [
            (self._value_label, show(self.value, digits)),
            (f"{100 * self.confidence:g}% interval", f"{show(low, digits)} to {show(high, digits)}"),
        ]
        if np.all(np.isfinite(self.relative_error)):
            rows.append(("relative error", f"{show(100 * self.relative_error, 2)}%"))
        return rows

    def _table(self) -> list[tuple[str, str]]:
        called = "surrogate" if self.diagnostics.get("true_calls") == 0 else "model"
        verdict = [(f"{called} calls", f"{self.n_calls:,}"), ("reliable", "yes" if self.reliable else "NO")]
        if some := flagged_part(self):
            verdict[1] = "reliable", f"NO for {some}: see reliable_outputs"
        if "n_values" in self.diagnostics:
            verdict[0] = "values", f"{self.diagnostics['n_values']:,}"
        if reused := self.diagnostics.get("reused_runs"):
            verdict.insert(1, ("reused", f"{reused:,} more runs, which the store held"))
        if crashed := self.diagnostics.get("crashed_share"):
            verdict.insert(1, ("crashed", f"{100 * crashed:.2g}% of the runs, counted as on_error says"))
        names = self.diagnostics.get("outputs", ())
        about = [("outputs" if names[1:] else "output", ", ".join([*names[:8], *["..."] * bool(names[8:])]))]
        return [
            *about * bool(names),
            *self._rows(),
            *verdict,
            *(("warning", message) for message in self.warnings),
        ]

    def __repr__(self) -> str:
        return labelled_text(self.method, self._table())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">'
        rows = "".join(
            f"<tr><th>{html.escape(label)}</th>{cell}{html.escape(text)}</td></tr>"
            for label, text in self._table()
        )
        return f"<table><caption>{html.escape(self.method)}</caption>{rows}</table>"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProbabilityEstimate(Estimate):
    """An `Estimate` of a probability. Its interval lies in [0, 1].

    Attributes
    ----------
    probability : float
        The same as `value`.
    reliability_index : float
        −Φ⁻¹(probability).
    input_interval : (float, float) or None
        From a `Study` whose inputs were fitted to data: the range over the distributions that fit about as
        well. It is no part of `interval`.
    """

    _derived = (*Estimate._derived, "probability", "reliability_index")
    _value_label = "probability"
    _framed = ("reliability_index",)

    def __post_init__(self) -> None:
        value, low, high = (float(np.clip(number, 0, 1)) for number in (self.value, *self.interval))
        object.__setattr__(self, "value", value)
        object.__setattr__(self, "std_error", float(self.std_error))
        object.__setattr__(self, "interval", (low, high))

    @property
    def probability(self) -> float:
        return float(self.value)

    @property
    def reliability_index(self) -> float:
        return float(-special.ndtri(self.value))

    @property
    def input_interval(self) -> Any:
        return self.diagnostics.get("input_interval")

    def _rows(self) -> list[tuple[str, str]]:
        rows = [*super()._rows(), ("reliability index", f"{self.reliability_index:.3f}")]
        if self.input_interval:
            ends = " to ".join(show(end, 3) for end in self.input_interval)
            rows.append(("doubt about inputs", f"{ends}, over distributions that fit the data about as well"))
        if self.value > 0.5:
            rows.append(("note", "Most points fail. If that is a surprise, check above= against below=."))
        return rows


def show(value: Any, digits: int = 4) -> str:
    """Format a number, or a short view of an array, to so many significant digits."""
    if np.ndim(value):
        return np.array2string(np.asarray(value), formatter={"all": lambda x: show(x, digits)}, threshold=8)
    return f"{value:.{digits - 1}e}" if 0 < abs(value) < 1e-2 and digits > 2 else f"{value:.{digits}g}"


def _digits_to_tell_apart(low: Any, high: Any) -> int:
    if np.ndim(low) or not 0 < high - low < math.inf:
        return 4
    return int(np.clip(2 + math.log10(max(abs(low), abs(high)) / (high - low)), 4, 12))


def labelled_text(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """Lay out a title, then each label beside its text."""
    lines = (
        textwrap.fill(text, 100, initial_indent=f"  {label:<19}", subsequent_indent=" " * 21)
        for label, text in rows
    )
    return "\n".join([title, *lines])


def as_shown(values: Any) -> Any:
    """Return one figure per output as users see it: a float when there is only one output."""
    return float(np.ravel(values)[0]) if np.size(values) == 1 else np.asarray(values)


def around(value: Any, half_width: Any) -> tuple[Any, Any]:
    return as_shown(value - half_width), as_shown(value + half_width)


def _figures(plain: Any) -> Any:
    """Leave out what the warnings imply, so that a result stored before they did still equals its repeat."""
    if isinstance(plain, dict):
        return {
            key: _figures(item) for key, item in plain.items() if key not in ("causes", "reliable_outputs")
        }
    return list(map(_figures, plain)) if isinstance(plain, list) else plain


def _plain(value: Any) -> Any:
    if isinstance(value, Concern):
        return str(value)
    if isinstance(value, Estimate):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return value.astype(str).tolist()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def flagged_part(result: Estimate) -> str:
    """Say how many of a result's values are not reliable, if some are and some are not."""
    sound = np.ravel(result.reliable_outputs)
    return f"{np.sum(~sound)} of the {len(sound)} values" if sound.any() and not sound.all() else ""


def rows_of(result: Estimate) -> list[tuple[str, str]]:
    """Return the labelled figures that a result prints, without its cost and its verdict."""
    return result._rows()


def as_json(value: Any) -> Any:
    """Return plain values that any JSON reader takes: None stands for NaN and for infinity."""
    value = _plain(value)
    if isinstance(value, dict | list):
        return (
            {key: as_json(item) for key, item in value.items()}
            if isinstance(value, dict)
            else list(map(as_json, value))
        )
    return None if isinstance(value, float) and not math.isfinite(value) else value
