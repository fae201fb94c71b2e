"""Testing measurements against a distribution that was not fitted to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.checks import as_generator, warn_user
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.inputs.fitting._column import read_column
from uqlearn.inputs.fitting._families import Family
from uqlearn.inputs.fitting._goodness import REJECTED, Candidate, n_classes, resolution
from uqlearn.inputs.marginals._tabulated import Support
from uqlearn.inputs.marginals._variable import Variable


@dataclass(frozen=True)
class GoodnessOfFit:
    """What `goodness_of_fit` returns.

    Attributes
    ----------
    ks_statistic, ks_pvalue : float
        Kolmogorov and Smirnov's largest gap between the two distribution functions, and its p-value.
    chi2_statistic, chi2_pvalue : float
        Pearson's, over equally likely classes.
    rejected : bool
        Whether either p-value is at most 0.005, which together reject at most 1% of true distributions.
    """

    ks_statistic: float
    ks_pvalue: float
    chi2_statistic: float
    chi2_pvalue: float
    rejected: bool


@dataclass(frozen=True)
class _Fixed(Family):
    """A family of one member, whose `scipy` is a `Variable`."""

    @property
    def discrete(self) -> bool:
        return bool(self.scipy.discrete)

    @property
    def ends(self) -> Support:
        return Support(*map(float, self.scipy.frozen.support()))

    def estimate(self, *_: Any, **__: Any) -> FloatArray:
        return np.empty(0)

    def call(self, method: str, x: Any, parameters: Any) -> Any:
        return getattr(self.scipy.frozen, method)(x)


def _no_parameters(x: FloatArray) -> list[float]:
    return []


def goodness_of_fit(
    values: Any,
    distribution: Any,
    *,
    censored: Any = None,
    upper: Any = None,
    counts: Any = None,
    entry: Any = None,
    random_state: RandomStateLike = 0,
) -> GoodnessOfFit:
    """Test whether measurements could have come from a distribution, such as one from a standard.

    For a distribution that was fitted to the same values the p-values are too large: `fit_marginal` has tests
    that allow for that. Rounded, discrete and censored values get p-values by simulation, down to 1/400.

    Parameters
    ----------
    values : array-like of shape (n,), or the path of a table with one column
    distribution : any marginal that `Inputs` takes
    censored, upper, counts, entry : optional
        As for `fit_marginal`.
    random_state : int, Generator, RandomState or None

    Returns
    -------
    GoodnessOfFit

    Examples
    --------
    >>> x = stats.gumbel_r(10, 2).rvs(300, random_state=0)
    >>> goodness_of_fit(x, stats.gumbel_r(10, 2)).rejected, goodness_of_fit(x, stats.norm(10, 2)).rejected
    (False, True)
    """
    column = read_column(values, censored, upper, counts, entry)
    x, known = column.x, column.censoring
    for concern in column.concerns:
        warn_user(concern, ReliabilityWarning)
    law = Variable("distribution", distribution)
    if (
        law.frozen is None
        or law.labels
        or (law.discrete and np.any(law.from_score(np.linspace(-3, 3, 25)) % 1))
    ):
        raise ValueError(f"distribution must be continuous, or of whole numbers; got {distribution!r:.80}.")
    family = _Fixed("given", law, {}, _no_parameters, _no_parameters)
    # With a `cut`, samples are simulated by inversion, which every marginal can do.
    fit = Candidate(replace(family, cut=family.ends), "likelihood", x, resolution(x, known), known).in_order()
    ks, chi2 = fit.distances().tolist()
    low, high = (x, x) if known is None else (known.low, known.high)
    if np.any((high < family.ends.low) | (low > family.ends.high)) or (
        law.discrete and np.any(law.logpdf(x) == -np.inf)
    ):
        p_values = 0.0, 0.0
    elif fit.step or law.discrete or known is not None:
        p_values = fit.p_values(as_generator(random_state))
    else:
        p_values = float(stats.kstwo.sf(ks, len(x))), float(stats.chi2.sf(chi2, n_classes(len(x)) - 1))
    return GoodnessOfFit(ks, p_values[0], chi2, p_values[1], min(p_values) <= REJECTED)
