"""Choosing a distribution for one column of measurements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import as_generator, check_choice, warn_user
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs.fitting._censoring import Censoring
from uqlearn.inputs.fitting._column import read_column
from uqlearn.inputs.fitting._estimators import STUDENT_DF
from uqlearn.inputs.fitting._families import FAMILIES, Family, scipy_families, von_mises
from uqlearn.inputs.fitting._goodness import REJECTED, Candidate, off_the_ends, resolution
from uqlearn.inputs.fitting._kernel import kernel_density
from uqlearn.inputs.fitting._marginal_fit import MarginalFit
from uqlearn.inputs.fitting._mixture import mixture_families
from uqlearn.inputs.marginals._distribution import check_interval
from uqlearn.inputs.marginals._tabulated import Support

_NONPARAMETRIC = ("kernel", "empirical")
# A lead in AIC or BIC below this is not strong (Kass and Raftery 1995). The uniform distribution has to
# win by as much, because it declares every value beyond the data impossible.
_CLEAR_LEAD = 6.0
# Repeated whole numbers are counts up to this many distinct values; other numbers are levels up to that.
_MAX_COUNTS, _MAX_LEVELS = 20, 5
# A value is an atom when it holds this share of the rows, and this many times more than any other.
_ATOM_SHARE, _ATOM_RATIO = 0.05, 5
# An extreme value seen this often is taken for a true end of the distribution.
_SEEN_OFTEN = 5
_LEAST_SEEN = 3
# Whole numbers are counts only near 0: up to this many, or with a mean within so many standard deviations.
# Further out they are as likely a measurement that was rounded, which a continuous family suits either way.
_SMALL_COUNT, _COUNT_DEVIATIONS = 10, 5
_ASKED = "as asked"


def fit_marginal(
    values: Any,
    families: Any = "auto",
    *,
    bounds: tuple[float | None, float | None] | None = None,
    censored: Any = None,
    upper: Any = None,
    counts: Any = None,
    entry: Any = None,
    method: str = "likelihood",
    criterion: str = "bic",
    random_state: RandomStateLike = 0,
) -> MarginalFit:
    """Fit distributions to the measurements of one input, choose the best and test it.

    For a whole table and its dependence, use `Inputs.fit`.

    Parameters
    ----------
    values : array-like of shape (n,), or the path of a table with one column
        Missing values are skipped. Entries such as "<0.5" and ">1e7" are censored, and "10-20" or a pandas
        interval is a range. It may also be scipy's ``CensoredData``, or a series of counts by interval.
    families : str, scipy family, or a list of them
        "normal", "lognormal", "gamma", "weibull", "frechet", "exponential", "gumbel", "gumbel_min",
        "logistic", "laplace", "student", "uniform", "beta"; "bernoulli", "poisson", "binomial",
        "negative_binomial"; "vonmises", for angles; "normal_mixture", of up to four components; any
        continuous scipy family, such as ``stats.genextreme``; or, alone, "kernel" or "empirical". "auto"
        tries those that suit the values, and a kernel distribution if the best is rejected.
    bounds : (float or None, float or None), optional
        Limits that are known beforehand. A family starts at them if it can, and is otherwise cut off there.
    censored : array-like of shape (n,), optional
        True or 1 where the true value lies above the one given, as for a run-out; -1 where it lies below.
    upper : array-like of shape (n,), optional
        Each true value lies between its entry in `values` and this. NaN or infinity is an open end.
    counts : array-like of shape (n,), optional
        How often each value or class was seen.
    entry : float or array-like of shape (n,), optional
        The age at which each unit came under watch, or the size below which nothing was recorded. Like the
        three above, it may name a column of the table.
    method : {"likelihood", "moments"}
    criterion : {"bic", "aic"}
    random_state : int, Generator, RandomState or None
        For the simulations behind the tests.

    Returns
    -------
    MarginalFit

    Examples
    --------
    >>> from scipy import stats
    >>> fit_marginal(stats.gumbel_r(10, 2).rvs(500, random_state=0)).family
    'gumbel'
    """
    column, chooser = (
        read_column(values, censored, upper, counts, entry),
        Chooser(method, criterion, as_generator(random_state)),
    )
    fit = chooser.choose(column.name, column.x, families, bounds, column.censoring)
    return judged(column.name, fit, column.concerns)


def judged(name: str, fit: MarginalFit, concerns: list[Concern]) -> MarginalFit:
    """Add the fit's own faults to those of its values, and warn of them all."""
    given, found = f"Column {name!r} is given the {fit.family} distribution: {fit.reason}.", list(concerns)
    if fit.family == "empirical":
        if fit.reason != _ASKED and np.unique(fit.values, return_counts=True)[1][[0, -1]].min() < _SEEN_OFTEN:
            finding = f"{given} It never goes beyond the values seen."
            found.append(Concern("beyond_runs", finding, "Look for a missing-value code, or pass families."))
    elif _rejected(fit):
        advice = "Look for outliers or mixed populations, or pass bounds or families."
        if _spans_a_turn(fit.values) and fit.family != "vonmises":
            advice += " If these are angles, pass families='vonmises'."
        found.append(Concern("poor_fit", f"{given} Its tails are a guess.", advice))
    if fit.family == "student" and np.isclose(fit.parameters["df"], STUDENT_DF.low, rtol=1e-3):
        finding = f"{given} Its fit ended on the bound df = {STUDENT_DF.low:g}, so its tails may be heavier."
        found.append(Concern("fit_on_bound", finding, "Look for wild values, or pass families."))
    for concern in found:
        warn_user(concern, ReliabilityWarning)
    return replace(fit, warnings=tuple(found))


@dataclass(frozen=True)
class Chooser:
    method: str
    criterion: str
    rng: np.random.Generator
    #: What is known of the values in the column at hand, unless all were seen.
    censoring: Censoring | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("likelihood", "moments"))
        check_choice("criterion", self.criterion, ("aic", "bic"))

    def choose(
        self, name: str, column: FloatArray, families: Any, bounds: Any, censoring: Censoring | None = None
    ) -> MarginalFit:
        """Return the fit of one column, whose name goes into any error."""
        x = column[~np.isnan(column)]
        try:
            return replace(self, censoring=censoring and censoring[~np.isnan(column)])._choose(
                x, families, _check_bounds(x, bounds)
            )
        except ValueError as error:
            raise ValueError(f"Column {name!r}: {error}") from None

    def _choose(self, x: FloatArray, families: Any, bounds: Support) -> MarginalFit:
        wanted = list(families) if isinstance(families, list | tuple) else [families]
        if self.censoring is not None:
            _check_censoring(self.censoring, wanted, self.method)
        if np.ptp(x) == 0:
            return MarginalFit(float(x[0]), "constant", "all values are equal", x)
        if wanted == ["auto"]:
            return self._automatic(x, bounds)
        if wanted == ["empirical"]:
            return _empirical(x, _ASKED)
        if wanted == ["kernel"]:
            return _kernel(x, bounds, _ASKED)[0]
        named = [each.placed(bounds) for family in wanted for each in _families(family, x, bounds)]
        fit = self._best(x, self._cut_to(named, x, bounds), bounds)
        if fit is None:
            reasons = {family.name: self._refusal(family, x, bounds) for family in named}
            raise ValueError(
                f"none of families={list(reasons)} can be fitted to its values, from {x.min():g} to "
                f"{x.max():g}: {'; '.join(f'{name} {reason}' for name, reason in reasons.items())}."
            )
        return fit

    def _cut_to(self, families: list[Family], x: FloatArray, bounds: Support) -> list[Family]:
        """Cut off at the bounds each family that, as fitted, would reach past them in every form."""
        if not any(bounds.bounded) or self.method != "likelihood":
            return families
        fits = [
            Candidate(family, self.method, x, resolution(x, self.censoring), self.censoring)
            for family in families
        ]
        within = {
            fit.family.name
            for fit in fits
            if np.isfinite(fit.log_likelihood) and _within(_row(fit)["distribution"], bounds)
        }
        whole = [family for family in families if family.name in within or family.discrete or family.period]
        return [family if family in whole else replace(family, cut=bounds) for family in families]

    def _refusal(self, family: Family, x: FloatArray, bounds: Support) -> str:
        """Say why a family was no candidate."""
        fit, ends = (
            Candidate(family, self.method, x, resolution(x, self.censoring), self.censoring),
            family.ends,
        )
        if family.discrete and (self.censoring is not None or np.any(x != np.round(x))):
            return "gives whole numbers only, and no censored ones"
        if x.min() < ends.low or x.max() > ends.high:
            return f"can give values from {ends.low:g} to {ends.high:g} only, unless bounds= moves its ends"
        other = "method='likelihood'" if self.method == "moments" else "another family"
        if not np.isfinite(fit.parameters).all():
            lacks = "match for these moments" if self.method == "moments" else "maximum of the likelihood"
            return f"has no {lacks}, so try {other}"
        low, high = _row(fit)["distribution"].support()
        if not np.isfinite(fit.log_likelihood):
            return f"by {self.method} runs from {low:g} to {high:g} and leaves some out, so try {other}"
        return f"reaches past bounds=({bounds.low:g}, {bounds.high:g}), so try {other}"

    def _automatic(self, x: FloatArray, bounds: Support) -> MarginalFit:
        suited = [family.placed(bounds) for family in FAMILIES.values() if not family.discrete]
        if self.censoring is not None:
            return self._choose(x, [family.name for family in suited if family.support], bounds)
        distinct, counts = np.unique(x, return_counts=True)
        repeated = 2 * len(distinct) <= len(x)
        few = x.max() <= _MAX_LEVELS or (repeated and (len(distinct) <= _MAX_COUNTS or x.min() == 0))
        counted = x.max() <= _SMALL_COUNT or x.mean() <= _COUNT_DEVIATIONS * x.std()
        if few and counted and x.min() >= 0 and np.all(x == np.round(x)):
            return self._counts(x, bounds)
        if repeated and len(distinct) <= _MAX_LEVELS:
            return _empirical(x, f"only {len(distinct)} distinct values")
        second, most = np.sort(counts)[-2:]
        if most >= max(_ATOM_SHARE * len(x), _ATOM_RATIO * second):
            return _empirical(
                x, f"{most / len(x):.0%} of the values are exactly {distinct[counts.argmax()]:g}"
            )
        fit = self._best(x, suited + [FAMILIES["poisson"]] * bool(counted), bounds)
        if any(bounds.bounded) and (fit is None or _rejected(fit)):
            cut = self._best(
                x, self._cut_to([family for family in suited if family.support], x, bounds), bounds
            )
            fit = cut if cut is not None and not _rejected(cut) else fit
        if fit is None:
            return _kernel(x, bounds, "no family keeps within the bounds")[0]
        if not _rejected(fit):
            return fit
        kernel, left_out = _kernel(x, bounds, _verdict(fit))
        # AIC estimates minus twice the leave-one-out log likelihood.
        return _in_place_of(fit, kernel) if fit.candidates[0]["aic"] + 2 * left_out > _CLEAR_LEAD else fit

    def _counts(self, x: FloatArray, bounds: Support) -> MarginalFit:
        fit = self._best(x, [family for family in FAMILIES.values() if family.discrete], bounds)
        if fit is None:
            return _empirical(x, "whole numbers that no family of counts can give")
        if not _rejected(fit):
            counts = np.unique(x, return_counts=True)[1]
            own = criteria(special.xlogy(counts, counts / len(x)).sum(), len(counts), len(x))
            if own[self.criterion] >= fit.candidates[0][self.criterion] - _CLEAR_LEAD:
                return fit
        return _in_place_of(fit, _empirical(x, _verdict(fit) if _rejected(fit) else "better than any family"))

    def _best(self, x: FloatArray, families: list[Family], bounds: Support) -> MarginalFit | None:
        step, whole = resolution(x, self.censoring), np.all(x == np.round(x))
        fits = [
            Candidate(family, self.method, x, step, self.censoring)
            for family in families
            if (whole and self.censoring is None) or not family.discrete
        ]
        rows = {k: _row(fit) for k, fit in enumerate(fits) if np.isfinite(fit.log_likelihood)}
        rows = {k: row for k, row in rows.items() if _within(row["distribution"], bounds)}
        if not rows:
            return None
        marks = {
            k: row[self.criterion] + _CLEAR_LEAD * (row["family"] == "uniform") for k, row in rows.items()
        }
        # A family may come with its ends free and with them fixed, and only the better form is listed.
        forms = {rows[k]["family"]: k for k in sorted(marks, key=marks.__getitem__)[::-1]}
        ranking = sorted(forms.values(), key=lambda k: (marks[k], k))
        best, row = fits[ranking[0]], rows[ranking[0]]
        reason = self._lead({rows[k]["family"]: marks[k] - marks[ranking[0]] for k in ranking[1:]})
        ks, chi2 = best.in_order().p_values(self.rng)
        candidates = [rows[k] for k in ranking]
        fit = MarginalFit(
            row["distribution"],
            row["family"],
            reason,
            best.inside if best.family.period else x,
            best.family.discrete,
            ks,
            chi2,
            candidates,
            best,
        )
        gaps = {
            k: marks[k] - marks[ranking[0]]
            for k in ranking
            if fits[k].family.discrete == best.family.discrete
        }
        fit = replace(fit, _rivals=tuple((fits[k], gap) for k, gap in gaps.items() if gap < _CLEAR_LEAD))
        return replace(fit, reason=_verdict(fit)) if _rejected(fit) else fit

    def _lead(self, behind: dict[str, float]) -> str:
        if not behind:
            return "the only candidate"
        close = [family for family, gap in behind.items() if gap < _CLEAR_LEAD]
        if close:
            return f"best {self.criterion.upper()}, but not clearly ahead of {', '.join(close)}"
        runner_up, gap = next(iter(behind.items()))
        return f"best {self.criterion.upper()}, {gap:.0f} ahead of {runner_up}"


def criteria(log_likelihood: float, n_parameters: int, n: int) -> dict[str, Any]:
    """Return a fit's log likelihood, AIC and BIC."""
    return {
        "log_likelihood": float(log_likelihood),
        "aic": float(2 * n_parameters - 2 * log_likelihood),
        "bic": float(np.log(n) * n_parameters - 2 * log_likelihood),
    }


def _row(fit: Candidate) -> dict[str, Any]:
    distribution = fit.family.freeze(fit.plain_parameters)
    return {"family": fit.family.name, "distribution": distribution} | criteria(
        fit.log_likelihood, len(fit.parameters), len(fit.x)
    )


def _check_censoring(censoring: Censoring, wanted: list[Any], method: str) -> None:
    if method != "likelihood" or any(family in _NONPARAMETRIC for family in wanted):
        raise ValueError("censored values need a parametric family, fitted with method='likelihood'.")
    if censoring.n_places < _LEAST_SEEN:
        raise ValueError(
            f"under {_LEAST_SEEN} different values or classes are not censored, which cannot fix "
            "a distribution."
        )


def _spans_a_turn(x: FloatArray) -> bool:
    turns = (0, 360), (-180, 180), (0, 2 * np.pi), (-np.pi, np.pi)
    return any(np.allclose([x.min(), x.max()], turn, rtol=0, atol=0.03 * np.ptp(turn)) for turn in turns)


def _families(family: Any, x: FloatArray, bounds: Support) -> list[Family]:
    if getattr(family, "name", family) == "vonmises":
        return [von_mises(x)]
    if family == "normal_mixture":
        return mixture_families(len(x))
    if isinstance(family, stats.rv_continuous):
        return scipy_families(family, bounds)
    if family in _NONPARAMETRIC:
        raise ValueError(
            f"the {family} distribution cannot be ranked among families. Pass families={family!r} alone."
        )
    return [
        FAMILIES[check_choice("families", family, [*FAMILIES, "vonmises", "normal_mixture", *_NONPARAMETRIC])]
    ]


def _check_bounds(x: FloatArray, bounds: Any) -> Support:
    support = Support() if bounds is None else Support(*check_interval("bounds", bounds))
    if not support.low <= x.min() <= x.max() <= support.high:
        raise ValueError(
            f"bounds={bounds!r} must hold its values, which run from {x.min():g} to {x.max():g}."
        )
    return support


def _within(distribution: Any, bounds: Support) -> bool:
    low, high = distribution.support()
    return bool(low >= bounds.low and (high <= bounds.high or np.isclose(high, bounds.high, 1e-12, 0)))


def _rejected(fit: MarginalFit) -> bool:
    return min(fit.ks_pvalue, fit.chi2_pvalue) <= REJECTED


def _verdict(fit: MarginalFit) -> str:
    return f"the best family, {fit.family}, is rejected (p = {min(fit.ks_pvalue, fit.chi2_pvalue):.2g})"


def _in_place_of(fit: MarginalFit, other: MarginalFit) -> MarginalFit:
    return replace(other, ks_pvalue=fit.ks_pvalue, chi2_pvalue=fit.chi2_pvalue, candidates=fit.candidates)


def _empirical(x: FloatArray, reason: str) -> MarginalFit:
    distinct, counts = np.unique(x, return_counts=True)
    return MarginalFit(stats.rv_discrete(values=(distinct, counts / len(x))), "empirical", reason, x, True)


def _kernel(x: FloatArray, bounds: Support, reason: str) -> tuple[MarginalFit, float]:
    support = Support(0, bounds.high) if bounds.low == -np.inf and x.min() >= 0 else bounds
    step = resolution(x)
    # Rounded values are spread over their step, or cross-validation would put a spike on each.
    low, high = (
        np.maximum(np.sort(x) - step / 2, support.low),
        np.minimum(np.sort(x) + step / 2, support.high),
    )
    spread = off_the_ends(np.random.default_rng(0).uniform(low, high), support, step)
    distribution, left_out = kernel_density(spread, support)
    return MarginalFit(distribution, "kernel", reason, x), left_out
