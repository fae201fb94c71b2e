"""What the measurements say of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.causes import verdict_of
from uqlearn.core import Estimate, show


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CalibrationEstimate(Estimate):
    """An `Estimate` of the posterior means, with an entry for each input of the prior.

    `interval` and `std_error` are those of the computation. What the data leave open is `credible_interval`.

    Attributes
    ----------
    names : tuple of str
    std : ndarray
        The posterior standard deviations.
    credible_interval : (ndarray, ndarray)
        The central interval that holds each parameter with probability `confidence`.
    log_evidence : float
        The log density of the measurements under the prior, for comparing models.
    log_evidence_interval : (float, float)
    noise : float, ndarray or None
        The posterior mean of each unknown part of the noise: `std`, then `relative`, then `length`.
    confounded : tuple of tuple of str
        The groups of parameters of which the measurements fix only a combination.
    predictive_check : dict
        A p-value for each test of whether the model can explain the data: the "fit" of the means, the
        "scatter" of the repeats, a "pattern" along the outputs or settings, and a conflict with the "prior".
    """

    names: tuple[str, ...]
    std: Any
    credible_interval: tuple[Any, Any]
    log_evidence: float
    log_evidence_interval: tuple[float, float]
    noise: Any
    predictive_check: Mapping[str, float]
    confounded: tuple[tuple[str, ...], ...] = ()

    _value_label = "mean"
    _row_heading = "parameter"
    _framed = ("std",)

    def named(self, names: Sequence[str]) -> Self:
        """Return the result as it is: its entries are parameters, not outputs."""
        return self

    def to_frame(self) -> Any:
        """Return a data frame with a row for each parameter."""
        low, high = self.credible_interval
        return super().to_frame().assign(credible_low=low, credible_high=high)

    def _row_labels(self) -> Sequence[Any]:
        return self.names

    def _rows(self) -> list[tuple[str, str]]:
        columns = zip(
            self.names, *map(np.ravel, (self.value, self.std, *self.credible_interval)), strict=True
        )
        level = f"{100 * self.confidence:g}% credible"
        rows = [
            (f"{name} ", f"{show(mean, 5)} ± {show(std, 3)}, {level} {show(low, 5)} to {show(high, 5)}")
            for name, mean, std, low, high in columns
            if std
        ]
        unknowns = self.diagnostics.get("unknowns", {} if self.noise is None else {"noise": self.noise})
        rows += [(f"{name} ", show(mean, 3)) for name, mean in unknowns.items()]
        checks = ", ".join(f"{name} {value:.2g}" for name, value in self.predictive_check.items())
        rows += [("log evidence", f"{self.log_evidence:.2f}"), ("check p-values", checks)]
        notes = [
            f"The measurements cannot tell {', '.join(group[:-1])} and {group[-1]} apart: they fix a "
            "combination, and the prior does the rest."
            for group in self.confounded
        ]
        if "discrepancy smoothness" in unknowns:
            notes.append("The discrepancy trades off against the parameters. Predict with it, by predict().")
        return [*rows, *(("note", note) for note in notes)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CalibrationPrediction(Estimate):
    """An `Estimate` of the measured outputs, with a row for each setting and a column for each output.

    `value` is the posterior mean, with any discrepancy. `interval` and `std_error` are those of its sampling.

    Attributes
    ----------
    settings : dict
        The values of each setting.
    std : ndarray
    credible_interval : (ndarray, ndarray)
        Holds the true output with probability `confidence`. It includes a surrogate's error, and no noise.
    prediction_interval : (ndarray, ndarray) or None
        Holds a new measurement. It is None with a `log_likelihood`.
    model_value, model_interval
        `value` and `credible_interval` without the discrepancy.
    """

    settings: Mapping[str, Any]
    std: Any
    credible_interval: tuple[Any, Any]
    prediction_interval: tuple[Any, Any] | None
    model_value: Any
    model_interval: tuple[Any, Any]

    def to_frame(self) -> Any:
        """Return a data frame with a row for each output at each setting."""
        import pandas as pd

        names, size = self.diagnostics["outputs"], np.size(self.value)
        columns = {name: np.repeat(x, len(names)) for name, x in self.settings.items()}
        columns["output"] = np.resize(names, size)
        columns |= {name: np.ravel(getattr(self, name)) for name in ("value", "std", "model_value")}
        for kind in ("credible", "prediction", "model"):
            ends = getattr(self, f"{kind}_interval") or ()
            columns |= {f"{kind}_{side}": np.ravel(x) for side, x in zip(("low", "high"), ends, strict=False)}
        frame = pd.DataFrame(columns)
        frame.attrs.update(verdict_of(self.warnings))
        return frame

    def _rows(self) -> list[tuple[str, str]]:
        rows = [(f"{name} ", str(np.asarray(x))) for name, x in self.settings.items()]
        rows.append(("value", show(self.value)))
        bands = {
            f"{100 * self.confidence:g}% credible": self.credible_interval,
            "with noise": self.prediction_interval,
        }
        if not np.array_equal(self.value, self.model_value):
            bands["no discrepancy"] = self.model_interval
        return rows + [
            (label, f"{show(ends[0])} to {show(ends[1])}") for label, ends in bands.items() if ends
        ]
