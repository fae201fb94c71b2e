"""Multilevel Monte Carlo: many runs of a cheap model, corrected by a few of each dearer one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import Estimate, as_shown
from uqlearn.propagation._base import OutputEstimator, require_budget
from uqlearn.propagation.means._multilevel_problem import Ledger, MultilevelProblem
from uqlearn.sampling import ROUGH, Mean, MomentSums, largest_batch

# The pilot's share of the budget: more finds the allocation better, and leaves less to allocate.
_PILOT_SHARE = 0.2
_MIN_PILOT, _MAX_PILOT = 8, 64
# The share of the budget spread evenly, so that a level whose pilot was calm by luck is looked at again.
_EVEN_SHARE = 0.1
# A level is judged for heavy tails only where it holds this share of the error's variance.
_MATERIAL_SHARE = 0.1
# The standard errors by which a fitted weight must differ from 1 to be used.
_SIGNIFICANT = 2
# Relative to the output's range, a difference between two models below this is rounding.
_ROUNDING = 1e-9
# As a standard error: after n runs without a disagreement, its chance is below about twice this over n.
_UNSEEN_RUNS = 1.5


@dataclass(eq=False)
class _Correction:
    """One term of the telescoping sum: weight × (a model − `coupling` × the model below it)."""

    level: int
    coupling: FloatArray
    price: float
    #: The range of the finer model's output in the pilot.
    output_span: FloatArray
    weight: FloatArray | float = 1.0
    tally: MomentSums = field(default_factory=MomentSums)

    @property
    def variance(self) -> FloatArray:
        return self.weight**2 * self.tally.variance

    @property
    def unseen_step(self) -> FloatArray:
        """How far two models that have always agreed may differ in a run to come; 0 once they have not."""
        agreed = self.tally.span <= _ROUNDING * self.output_span
        return np.asarray(np.abs(self.weight) * agreed * self.output_span)

    @property
    def cautious_variance(self) -> FloatArray:
        """The variance after one more extreme run, so that a level that was calm by luck is not starved."""
        return self.variance + ((self.weight * self.tally.span) ** 2 + self.unseen_step**2) / self.tally.n

    def allowance(self) -> FloatArray:
        """Return (2, m) standard errors to add below and above the mean."""
        sides = self.tally.allowance(np.sqrt(self.tally.variance / self.tally.n))
        sides = np.abs(self.weight) * np.where(np.less(self.weight, 0), sides[::-1], sides)
        return np.asarray(np.hypot(sides, _UNSEEN_RUNS * self.unseen_step / self.tally.n))


class MultilevelMonteCarlo(OutputEstimator):
    """Estimate the mean of the last model of a `MultilevelProblem`, with most runs on the cheaper ones.

    Runs are shared between the levels so as to minimise the variance for the cost. Each cheaper model is
    weighted by how well it follows the next, so it may be biased or in other units, and is dropped if it does
    not pay. The error of the last model itself is not part of the interval.

    Parameters
    ----------
    budget : int, optional
        The total cost, in calls of the last model; 1000 by default. `n_calls` is in the same unit.
    batch_size : int, optional
        The most points sent to the model at once.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    history_ : list of dict
        The running mean and its interval, by `n_calls`.
    levels_ : list of dict
        For each level in use: its `level`, `n_samples`, and its correction's `mean`, `variance` and `cost`.

    Examples
    --------
    >>> from scipy import stats
    >>> problem = MultilevelProblem([lambda X: 1 + X, np.exp], [stats.uniform()], costs=[1, 1000])
    >>> round(MultilevelMonteCarlo(random_state=0).fit(problem).estimate().value, 1)
    1.7

    References
    ----------
    M. B. Giles, Multilevel Monte Carlo path simulation, Operations Research 56 (2008).
    """

    _default_budget = 1000
    _evaluator: Ledger

    def _make_evaluator(self, problem: Any) -> Ledger:
        if not isinstance(problem, MultilevelProblem):
            raise TypeError(
                "MultilevelMonteCarlo.fit takes a MultilevelProblem(models, inputs, costs), "
                f"got {type(problem).__name__}."
            )
        return Ledger(problem, self._budget(self._default_budget), self.batch_size)

    def _check_params(self) -> None:
        prices = self._evaluator.prices
        self._pair_prices = prices + np.r_[0, prices[:-1]]
        require_budget(self._evaluator, _MIN_PILOT * self._pair_prices.sum(), "a pilot on every level")

    def _learn(self) -> None:
        """Run a pilot on each level, and choose the couplings from the cheapest level up."""
        ledger = self._evaluator
        spare = max(_PILOT_SHARE * ledger.budget - _MIN_PILOT * self._pair_prices.sum(), 0)
        sizes = np.minimum(_MIN_PILOT + spare / len(ledger.prices) // self._pair_prices, _MAX_PILOT)
        self._corrections: list[_Correction] = []
        effort = np.full(1, np.inf)
        for level, size in enumerate(sizes.astype(int)):
            fine, coarse = self._run(level, size, coupled=level > 0)
            coupling, effort = _couple(fine, coarse, effort, ledger.prices[level], self._pair_prices[level])
            if not coupling.any():
                self._corrections.clear()
            for lower in self._corrections:
                lower.weight = lower.weight * coupling
            price = self._pair_prices[level] if coupling.any() else ledger.prices[level]
            self._corrections.append(_Correction(level, coupling, price, np.ptp(fine, axis=0)))
            self._corrections[-1].tally.add(fine - coupling * coarse)
        self._output_variance = fine.var(axis=0, ddof=1)

    def _run(self, level: int, size: int, *, coupled: bool) -> tuple[FloatArray, FloatArray]:
        """Run a model, and the one below it at the same points."""
        X = self.problem_.inputs.from_standard(self._rng.standard_normal((size, self._evaluator.dim)))
        fine = self._scaled(self._evaluator.outputs(level, X))
        return fine, self._scaled(self._evaluator.outputs(level - 1, X)) if coupled else np.zeros_like(fine)

    def _estimate(self) -> Estimate:
        ledger = self._evaluator
        while True:
            # Doubling the cost each round lets the allocation follow the variances as they become known.
            allowance = min(max(ledger.spent, 2), ledger.budget - ledger.spent)
            sizes = self._allocate(allowance)
            for correction, size in zip(self._corrections, sizes, strict=True):
                self._extend(correction, size)
            value, std_error, interval = self._summary()
            if sizes.any() or not self.history_:
                self._record(value, interval)
            if not sizes.any() or (self._precise_enough(value, std_error) and not self._concerns()):
                break
        self.levels_ = [
            {
                "level": correction.level,
                "n_samples": correction.tally.n,
                "mean": self._unscaled(as_shown(correction.weight * correction.tally.mean)),
                "variance": self._unscaled(as_shown(correction.variance), 2),
                "cost": float(correction.price),
            }
            for correction in self._corrections
        ]
        return self._report(
            value=value,
            std_error=std_error,
            interval=interval,
            warnings=self._concerns(),
            diagnostics={"calls_by_level": ledger.calls_by_level},
        )

    def _extend(self, correction: _Correction, size: int) -> None:
        batch = largest_batch(self._evaluator.dim)
        for start in range(0, size, batch):
            fine, coarse = self._run(
                correction.level, min(batch, size - start), coupled=bool(correction.coupling.any())
            )
            correction.tally.add(fine - correction.coupling * coarse)

    def _allocate(self, allowance: float) -> IntArray:
        """Return the runs to add, so that each level's cost tends to follow √(variance × price)."""
        units = np.where(self._output_variance > 0, self._output_variance, 1)
        prices, counts, variances = np.array(
            [(term.price, term.tally.n, np.sum(term.cautious_variance / units)) for term in self._corrections]
        ).T
        shares = np.sqrt(variances * prices) + np.finfo(float).tiny
        shares = (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / len(shares)
        wanted = np.maximum(shares * (counts @ prices + allowance) - counts * prices, 0)
        if allowance <= 0 or not wanted.any():
            return np.zeros(len(prices), dtype=int)
        return np.asarray(wanted * (allowance / wanted.sum()) // prices, dtype=int)

    def _error_variances(self) -> FloatArray:
        return np.array([term.variance / term.tally.n for term in self._corrections])

    def _summary(self) -> tuple[Any, Any, tuple[Any, Any]]:
        value = sum(term.weight * term.tally.mean for term in self._corrections)
        parts = self._error_variances()
        total = parts.sum(axis=0)
        # Welch and Satterthwaite's degrees of freedom, since the dearest level may have few runs.
        shares = np.where(total > 0, parts, 1) / np.where(total > 0, total, len(parts))
        dof = 1 / np.max([1 / (term.tally.n - 1) for term in self._corrections] @ shares**2)
        allowance = np.linalg.norm([term.allowance() for term in self._corrections], axis=0)
        interval = Mean(np.asarray(value), np.sqrt(total), dof).interval(self.confidence, allowance)
        return as_shown(value), as_shown(np.sqrt(total)), interval

    def _concerns(self) -> list[str]:
        value, std_error, _ = self._summary()
        judged = self._error_variances() >= _MATERIAL_SHARE * std_error**2
        # The difference of two good models always looks heavy-tailed, and the interval allows for that.
        judged[1:] &= std_error > ROUGH * np.abs(value)
        return [
            concern.after(f"At level {term.level}:")
            for term, among in zip(self._corrections, judged, strict=True)
            for concern in term.tally.concerns("Raise the budget.", among)
        ]


def _couple(
    fine: FloatArray, coarse: FloatArray, coarse_effort: FloatArray, price: float, pair_price: float
) -> tuple[FloatArray, FloatArray]:
    """Return the multiple of the coarse model to subtract from each output, and the resulting effort.

    The effort of a mean is its standard error times the root of its cost. That of the fine mean is
    std(fine − c·coarse)·√pair_price + |c|·coarse_effort, or std(fine)·√price without the coarse model.
    """
    fine_std, coarse_std = fine.std(axis=0, ddof=1), coarse.std(axis=0, ddof=1)
    alone = fine_std * np.sqrt(price)
    if np.isinf(coarse_effort).all():
        return np.zeros(len(alone)), alone
    unit = np.where(coarse_std > 0, coarse_std, 1)
    slope = (
        ((fine - fine.mean(axis=0)) * (coarse - coarse.mean(axis=0))).sum(axis=0) / (len(fine) - 1) / unit**2
    )
    slope_error = (fine - slope * coarse).std(axis=0, ddof=2) / unit / np.sqrt(len(fine) - 1)
    # Fitting a weight to a small pilot adds noise, so the classical 1 stays unless the pilot refutes it.
    classical = (coarse_std == 0) | (np.abs(slope - 1) <= _SIGNIFICANT * slope_error + 1e-9)
    coupling = np.where(classical, 1.0, slope)
    effort = (fine - coupling * coarse).std(axis=0, ddof=1) * np.sqrt(pair_price) + np.abs(
        coupling
    ) * coarse_effort
    pays = effort <= alone
    return coupling * pays, np.where(pays, effort, alone)
