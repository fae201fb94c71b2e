"""A mean from strata, each of which gets runs in proportion to its share of the error."""

from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.causes import Concern, unflagged
from uqlearn._support.checks import as_real, check_choice, check_count
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Estimate, around, as_shown, critical_value
from uqlearn.propagation._base import OutputEstimator, require_budget
from uqlearn.propagation.means._directions import given_direction, trend
from uqlearn.sampling import MomentSums, largest_batch

# The share of the budget that each pilot takes, within so many runs to a stratum.
_PILOT_SHARE, _PILOT_RUNS = 0.1, (4, 200)
# This share of the runs is spread in proportion to probability, in case a pilot has misjudged a stratum.
_DEFENCE = 0.2
_REMEDY = "Cut that stratum finer, or use AdaptiveImportanceSampling."


@parameters(kw_only=True, without=["target_relative_error"])
class StratifiedSampling(OutputEstimator):
    """Estimate the outputs' mean by sampling slices of the inputs separately.

    It gains most where a small slice holds much of the variance. For a smooth model, `Moments` is better.

    Parameters
    ----------
    stratify : str or array-like
        An input's name; a direction in standard normal space; or "auto" for the output's trend.
    strata : int or array-like
        So many equally likely slices along it, or the probabilities at which it is cut.
    allocation : {"optimal", "proportional"}
        Runs go to each stratum in proportion to its probability, times, if "optimal", the standard deviation
        that a pilot finds there (Neyman). The pilot's runs do not enter the mean, which is unbiased.
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem.
    batch_size : int, optional
        The most points sent to the model at once.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    direction_ : ndarray
    probabilities_, counts_ : ndarray
        Each stratum's probability, and its runs in the estimate.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0] ** 2, uq.Inputs.standard_normal(1))
    >>> round(StratifiedSampling(random_state=0).fit(problem).estimate().value, 1)
    1.0

    References
    ----------
    Garnier, Modélisation et simulation d'événements rares.
    """

    stratify: Any = "auto"
    strata: Any = 10
    allocation: str = "optimal"

    def _check_params(self) -> None:
        check_choice("allocation", self.allocation, ("optimal", "proportional"))
        self._given = given_direction(self.stratify, self.problem_.inputs)
        count = len(self.strata) + 1 if np.ndim(self.strata) else check_count("strata", self.strata)
        require_budget(self._evaluator, 4 * _PILOT_RUNS[0] * count, f"sampling {count} strata")
        cuts = as_real("strata", self.strata) if np.ndim(self.strata) else np.arange(1, count) / count
        self._edges = np.concatenate([[0], np.ravel(cuts), [1]])
        self.probabilities_ = np.diff(self._edges)
        if not np.all(self.probabilities_ > 0):
            raise ValueError(
                f"strata must be a count, or rising probabilities within (0, 1); got {self.strata!r}."
            )

    def _learn(self) -> None:
        count = len(self.probabilities_)
        pilot = int(np.clip(_PILOT_SHARE * self._evaluator.budget / count, *_PILOT_RUNS))
        if self._given is None:
            U = self._rng.standard_normal((pilot * count, self._evaluator.dim))
        self.direction_ = trend(U, self._outputs_at_standard(U)) if self._given is None else self._given
        self._shares = self.probabilities_
        if self.allocation == "optimal":
            outputs = self._run(np.repeat(np.arange(count), pilot)).reshape(count, pilot, -1)
            variances = outputs.var(axis=1)
            sizes = self.probabilities_ * np.sqrt(
                np.sum(variances / (variances.max(axis=0) + 1e-300), axis=1)
            )
            if sizes.any():
                self._shares = _DEFENCE * self.probabilities_ + (1 - _DEFENCE) * sizes / sizes.sum()
        self._sums = [MomentSums() for _ in range(count)]

    def _run(self, strata: IntArray) -> FloatArray:
        """Return the outputs at a point drawn from each of these strata."""
        U = self._rng.standard_normal((len(strata), self._evaluator.dim))
        along = special.ndtri(self._rng.uniform(self._edges[strata], self._edges[strata + 1]))
        return self._outputs_at_standard(U + np.outer(along - U @ self.direction_, self.direction_))

    def _estimate(self) -> Estimate:
        evaluator, count = self._evaluator, len(self._sums)
        least = 0 if self._sums[0].n else _PILOT_RUNS[0]
        totals = np.round(np.cumsum(self._shares) * (evaluator.remaining - least * count)).astype(int)
        strata = np.repeat(np.arange(count), least + np.diff(totals, prepend=0))
        for part in np.array_split(strata, -(-len(strata) // largest_batch(evaluator.dim))):
            outputs = self._run(part)
            for stratum in np.unique(part):
                self._sums[stratum].add(outputs[part == stratum])
        self.counts_ = np.array([each.n for each in self._sums])
        value = self.probabilities_ @ [each.mean for each in self._sums]
        parts = (self.probabilities_**2 / self.counts_)[:, np.newaxis] * [
            each.variance for each in self._sums
        ]
        std_error = np.sqrt(parts.sum(axis=0))
        # Welch and Satterthwaite's degrees of freedom.
        shares = parts / (std_error**2 + 1e-300)
        freedom = 1 / max(float(np.max(shares.T**2 @ (1 / (self.counts_ - 1)))), 1e-9)
        interval = around(value, critical_value(self.confidence, freedom) * std_error)
        self._record(as_shown(value), interval)
        # The strata that hold most of the error decide whether it can be trusted.
        leading = [
            each for each, share in zip(self._sums, shares, strict=True) if share.max() > 0.25 and each.n > 30
        ]
        warnings = [text for each in leading for text in each.concerns(_REMEDY)]
        if not std_error.any():
            warnings.append(
                Concern(
                    "constant_output",
                    "The output never varied within a stratum, so a rare value may have been missed.",
                    "Raise the budget.",
                )
            )
        return self._report(
            value=as_shown(value),
            std_error=as_shown(std_error),
            interval=interval,
            warnings=_distinct(warnings, len(value)),
        )


def _distinct(concerns: list[Concern], n_outputs: int) -> list[Concern]:
    """Keep the concerns that are about an output that no earlier one is."""
    return [
        each
        for k, each in enumerate(concerns)
        if np.any(each.concerns(n_outputs) & unflagged(concerns[:k], n_outputs))
    ]
