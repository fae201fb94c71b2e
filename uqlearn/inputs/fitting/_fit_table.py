"""From a table of measurements to marginals and a copula, with the reasons for each."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqlearn._support.checks import check_choice, warn_user
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs._table import Table
from uqlearn.inputs.copulas._copula import Copula
from uqlearn.inputs.fitting._censoring import Censoring
from uqlearn.inputs.fitting._fit_copula import COPULAS, BlockFit, combine, fit_dependence
from uqlearn.inputs.fitting._fit_marginal import Chooser, judged
from uqlearn.inputs.fitting._marginal_fit import MarginalFit
from uqlearn.inputs.marginals._distribution import describe
from uqlearn.tables import Course, content_order, odd_values, time_order

# With fewer values than this, the tests pass nearly any family.
_FEW_ROWS = 30


@dataclass(frozen=True, eq=False, repr=False)
class FitReport:
    """Why `Inputs.fit` chose each distribution. It prints as a table.

    Attributes
    ----------
    data : ndarray of shape (n, dim)
        The measurements, in the order of `marginals`, with NaN where one is missing.
    marginals : dict of MarginalFit
    blocks : list
        For each group of dependent inputs: its names, copula, family, reason, misfit and candidates.
    left_out : dict
        What each column that is not an input, and each row that is no measurement, holds instead.
    """

    data: FloatArray
    marginals: dict[str, MarginalFit]
    blocks: list[BlockFit]
    left_out: dict[str, str]

    def to_frame(self) -> Any:
        """Return a data frame with a row for each input."""
        import pandas as pd

        rows = {
            name: {
                "family": fit.family,
                "distribution": describe(fit.distribution),
                "n": len(fit.values),
                "missing": len(self.data) - len(fit.values),
                "ks_pvalue": fit.ks_pvalue,
                "chi2_pvalue": fit.chi2_pvalue,
                "reason": fit.reason,
            }
            for name, fit in self.marginals.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def column(self, name: str) -> FloatArray:
        """Return an input's measurements by row; all NaN if it has none."""
        names = list(self.marginals)
        return self.data[:, names.index(name)] if name in names else np.full(len(self.data), np.nan)

    def without(self, names: Collection[str]) -> "FitReport":
        """Return the report on the other inputs."""
        kept = {name: fit for name, fit in self.marginals.items() if name not in names}
        return replace(self, data=self.data[:, [name in kept for name in self.marginals]], marginals=kept)

    def __or__(self, other: "FitReport") -> "FitReport":
        """Join the reports on two tables. Each keeps its own rows, with NaN in the other's columns."""
        data = np.full(np.add(self.data.shape, other.data.shape), np.nan)
        rows, columns = self.data.shape
        data[:rows, :columns], data[rows:, columns:] = self.data, other.data
        return FitReport(
            data, self.marginals | other.marginals, self.blocks + other.blocks, self.left_out | other.left_out
        )

    def __repr__(self) -> str:
        table = self.to_frame().drop(columns="family").to_string(float_format="{:.2g}".format, na_rep="")
        lines = [f"{', '.join(block.names)}: {block.family} copula; {block.reason}" for block in self.blocks]
        lines = lines or ["The inputs are taken as independent."]
        lines += [f"{name}: left out; {reason}" for name, reason in self.left_out.items()]
        return "\n".join([table, *lines])


def fit_table(
    table: Table, families: Any, bounds: Any, copula: Any, chooser: Chooser
) -> tuple[FitReport, Copula | None]:
    """Return the fit of every column, and the copula of those that are not constant."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must be a dict of (low, high) by column name, got {bounds!r}.")
    wanted, limits = (
        _by_column("families", families, "auto", table),
        _by_column("bounds", bounds, None, table),
    )
    names = [table.names[column] for column in table.varying]
    if not names:
        raise ValueError(f"Every column of data is constant: {table.names}.")
    check_choice("copula", copula, COPULAS)
    marginals, data = {}, table.values.copy()
    course = Course(data[time_order(table.times, data)], table.names, timed=table.times is not None)
    for name, column in zip(table.names, data.T, strict=True):
        fit = chooser.choose(
            name,
            column,
            wanted[name],
            limits[name],
            Censoring.of_sides(column, sides := table.sides.get(name)),
        )
        if sides is None:
            concerns = [*odd_values(column[:, np.newaxis], [name]), *course.concerns(only=name)]
        else:
            concerns = odd_values(column[sides == 0, np.newaxis], [name])
        fit = judged(name, fit, concerns)
        marginals[name] = replace(fit, unit=table.units.get(name, ""))
        # Angles come back on one turn, where their ranks mean something.
        column[~np.isnan(column)] = marginals[name].values
    blocks = fit_dependence(data[content_order(data)][:, table.varying], names, copula, chooser.criterion)
    report = FitReport(data, marginals, blocks, table.left_out)
    _warn(report)
    return report, combine(blocks, names)


def _warn(report: FitReport) -> None:
    concerns = [
        f"Columns {block.names} are given the {block.family} copula, but no parametric family was found to "
        "explain all of their dependence, so joint extremes are a guess. Try copula='vine', or drop a column "
        "that is a function of the others."
        for block in report.blocks
        if block.misfit
    ]
    few = [
        name
        for name, fit in report.marginals.items()
        if len(fit.values) < _FEW_ROWS and fit.family != "constant"
    ]
    if few:
        concerns.append(
            f"Columns {few} have fewer than {_FEW_ROWS} values, too few to tell distributions apart. Choose "
            "families from what you know of them, and see report.marginals[name].posterior()."
        )
    for concern in concerns:
        warn_user(concern, ReliabilityWarning)


def _by_column(argument: str, option: Any, default: Any, table: Table) -> dict[str, Any]:
    if not isinstance(option, Mapping):
        return dict.fromkeys(table.names, option)
    unknown = [name for name in option if name not in table.names]
    if unknown:
        raise ValueError(f"{argument} names {unknown}; the numeric columns are {table.names}.")
    return dict.fromkeys(table.names, default) | dict(option)
