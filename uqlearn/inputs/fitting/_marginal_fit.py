"""The distribution that was chosen for one column of measurements, and the evidence for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqlearn._support.causes import causes_of
from uqlearn._support.checks import as_generator, check_count
from uqlearn._support.typing import FloatArray, IntArray, RandomStateLike
from uqlearn.inputs.fitting import _parameter_draws
from uqlearn.inputs.fitting._goodness import Candidate
from uqlearn.inputs.fitting._parameter_draws import ParameterDraws
from uqlearn.inputs.marginals._distribution import describe


@dataclass(frozen=True, eq=False, repr=False)
class MarginalFit:
    """What `fit_marginal` returns.

    Attributes
    ----------
    distribution : distribution or float
        The chosen distribution, ready for `Inputs`; the number itself for a constant.
    family : str
    reason : str
        Why it was chosen.
    values : ndarray
        The measurements, without the missing ones. One that is known only to lie in a range is at its middle.
    censored : ndarray
        For each value, 1 if the true one lies above it, −1 if below, and otherwise 0.
    discrete : bool
    parameters : dict
        The fitted parameters, by scipy's names; empty for a distribution that has none.
    ks_pvalue, chi2_pvalue : float
        Of the Kolmogorov-Smirnov and χ² tests of the best parametric family; NaN where none was tested.
    candidates : list of dict
        Best first: the family, distribution, log_likelihood, aic and bic of each distribution that was tried.
    unit : str
        What the table gave as the column's unit, if anything.
    reliable, warnings, causes
        As for an `Estimate`.
    """

    distribution: Any
    family: str
    reason: str
    values: FloatArray
    discrete: bool = False
    ks_pvalue: float = np.nan
    chi2_pvalue: float = np.nan
    candidates: list[dict[str, Any]] = field(default_factory=list)
    _fit: Candidate | None = None
    #: The families that fit about as well, the chosen one included, each with how far behind it is.
    _rivals: tuple[tuple[Candidate, float], ...] = ()
    unit: str = ""
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"{describe(self.distribution)}: {self.reason}"

    @property
    def censored(self) -> IntArray:
        known = None if self._fit is None else self._fit.censoring
        return np.zeros(len(self.values), dtype=int) if known is None else known.sides

    @property
    def reliable(self) -> bool:
        return not self.warnings

    @property
    def causes(self) -> tuple[str, ...]:
        return causes_of(self.warnings)

    @property
    def parameters(self) -> dict[str, float]:
        if self._fit is None:
            return {}
        return dict(zip(self._fit.family.ranges, self._fit.parameters.tolist(), strict=True))

    def to_frame(self) -> Any:
        """Return the candidates as a data frame, best first."""
        import pandas as pd

        rows = [row | {"distribution": describe(row["distribution"])} for row in self.candidates]
        return pd.DataFrame(
            rows, columns=["family", "distribution", "log_likelihood", "aic", "bic"]
        ).set_index("family")

    def _parametric(self) -> Candidate:
        if self._fit is None:
            raise ValueError(
                f"The {self.family} distribution has no parameters. Choose a family with families=..."
            )
        return self._fit

    def bootstrap(self, n_draws: int = 1000, *, random_state: RandomStateLike = None) -> ParameterDraws:
        """Refit the chosen family to resamples of the data. Under about 50 values, prefer `posterior`."""
        n_draws = check_count("n_draws", n_draws, minimum=20)
        return _parameter_draws.bootstrap(self._parametric(), n_draws, as_generator(random_state))

    def intervals(
        self, confidence: float = 0.95, *, random_state: RandomStateLike = 0
    ) -> dict[str, tuple[float, float]]:
        """Return a bootstrap interval for each of `parameters`."""
        return self.bootstrap(random_state=random_state).intervals(confidence)

    def refits(self, n_draws: int = 200, *, random_state: RandomStateLike = None) -> list[Any]:
        """Return distributions that the data could as well have given.

        Each is a family that is not clearly behind the chosen one, drawn in proportion to its evidence, and
        fitted to a resample of the data.
        """
        rng, rivals = as_generator(random_state), self._rivals or ((self._parametric(), 0.0),)
        evidence = np.exp([-gap / 2 for _, gap in rivals])
        counts = rng.multinomial(check_count("n_draws", n_draws), evidence / evidence.sum())
        pairs = zip(rivals, counts, strict=True)
        draws = (_parameter_draws.bootstrap(fit, count, rng) for (fit, _), count in pairs if count)
        found = [distribution for each in draws for distribution in each.distributions()]
        return [found[row] for row in rng.permutation(len(found))]

    def posterior(
        self,
        n_draws: int = 2000,
        *,
        prior: Mapping[str, Any] | None = None,
        random_state: RandomStateLike = None,
    ) -> ParameterDraws:
        """Draw the chosen family's parameters from their Bayesian posterior.

        `prior` holds a scipy distribution for any of `parameters`. The others are flat for a location or a
        probability, and flat in the log otherwise. A binomial distribution's number of trials stays as
        fitted.
        """
        n_draws = check_count("n_draws", n_draws, minimum=20)
        return _parameter_draws.posterior(
            self._parametric(), prior or {}, n_draws, as_generator(random_state)
        )
