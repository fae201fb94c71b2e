"""Sobol indices."""

from dataclasses import replace
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern, verdict_of
from uqlearn._support.checks import check_choice, check_fraction, draw_seed
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import FIRST_REPEATS, Function, Problem
from uqlearn.inputs import Inputs
from uqlearn.sensitivity._base import is_cheap
from uqlearn.sensitivity._coverage import unlike
from uqlearn.sensitivity._dependence import dependent_pairs, hidden_links
from uqlearn.sensitivity._groups import split_block
from uqlearn.sensitivity._indices import Indices, whole_blocks
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity._table import Section
from uqlearn.sensitivity.variance._cross_validated import CrossValidatedSurrogate
from uqlearn.sensitivity.variance._evidence import fixing_frame
from uqlearn.sensitivity.variance._pick_freeze import (
    MIN_ROWS,
    BaseRuns,
    GivenPickFreeze,
    PickFreeze,
    calls_per_row,
)
from uqlearn.sensitivity.variance._shares import Shares
from uqlearn.sensitivity.variance._subsets import Plan, sobol_plan
from uqlearn.sensitivity.variance._training import SURROGATE_CALLS, SURROGATE_ROWS
from uqlearn.sensitivity.variance._variance import VarianceAnalyser
from uqlearn.surrogates import as_function, check_surrogates

# With fewer rows than this, pick-freeze is worse than even a poor surrogate trained on the same budget.
_FEWEST_USEFUL_ROWS = 12
# A surrogate alone beats n rows of pick-freeze when its unexplained share is below this over n.
_BREAK_EVEN = 1.0
# A surrogate that leaves more than this cannot help as a control variate.
_USELESS_CONTROL = 0.7
# The control variate must narrow the intervals to this share, as chance alone narrows them a little.
_CONTROL_GAIN = 0.85
# Points that measure a control's mean; the error enters squared.
_MEAN_POINTS = 2048
# Every pair has its own sums in every block.
_MAX_PAIRED_GROUPS = 500


@parameters(kw_only=True)
class SobolIndices(VarianceAnalyser):
    """Share out the variance of the output among independent inputs.

    An input's first-order index is the share that it explains alone. Its total index adds its interactions;
    near 0, the input can be fixed. For dependent inputs, use `ShapleyEffects`.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 5000 by default, 16,000 for the event, and 262,144 on a surrogate.
        "auto" stops at 1024 when its surrogate passes its check.
    batch_size : int, optional
        The most points sent to the model at once.
    method : {"auto", "pick-freeze", "surrogate", "neighbors"}
        "auto" trains a surrogate on the first runs of a pick-freeze design. It goes on with the surrogate if
        that promises to do better, and otherwise finishes the design. On given runs it takes the better of
        a surrogate and nearest neighbours, or pick-freeze if they lie on such a design, as SALib's do.
    second_order : bool
        Whether to estimate the interaction of each pair too, which doubles the cost of pick-freeze.
    groups : dict or list of lists, optional
        Inputs to treat as one, such as ``{"soil": ["phi", "c"]}``; by default `inputs.groups`. Inputs may
        depend on one another within a group. Those left out follow the groups, each on its own.
    target : {"output", "event"}
        "event" explains whether the problem fails, however rarely, instead of the output's value.
    surrogate : "auto", regressor or list, optional
        Cross-validation picks from a list. The default, "auto", is the candidates of `SurrogatePipeline`.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    first_order_, total_order_ : ndarray of shape (d,) or (m, d)
        NaN for a constant output. Each index has its ``*_interval_``, with a last axis of 2.
    second_order_ : ndarray of shape (d, d) or (m, d, d)
        Symmetric, with 0 on the diagonal; only if asked for.
    aggregated_first_order_, aggregated_total_order_, aggregated_second_order_ : ndarray
        The outputs' indices, weighted by their variances.
    rank_interval_, aggregated_rank_interval_ : ndarray of int, shaped like `total_order_interval_`
        The best and the worst rank, from 1, that the total indices' intervals allow each input.
    names_ : list of str
        The inputs or groups, in the order of the indices.
    method_ : str
        The method that gave the result.
    surrogate_, check_
        The fitted surrogate and its `SurrogateCheck`, when the indices of an output come from one.
    estimator_
        For the event, the estimator whose failure samples were used.
    noise_share_ : float or ndarray of shape (m,)
        The share of the variance that is the model's own noise, and is in no index. NaN on given runs
        that have no replicates.
    n_calls_ : int
    reliable_ : bool
        For over eight outputs it is the aggregate's verdict, which a few slight ones do not decide.
    reliable_outputs_ : ndarray of bool, of shape (m,)
    warnings_, causes_ : tuple of str
        Each reason to distrust the indices, and a short, stable code for each.

    Examples
    --------
    >>> import uqlearn as uq
    >>> from scipy import stats
    >>> problem = uq.Problem(lambda X: X[:, 0] * X[:, 1] + X[:, 2], [stats.uniform()] * 3)
    >>> sobol = SobolIndices(budget=100, random_state=0).fit(problem)
    >>> (19 * sobol.first_order_).round(3).tolist(), (19 * sobol.total_order_).round(3).tolist()
    ([3.0, 3.0, 12.0], [4.0, 4.0, 12.0])

    References
    ----------
    Saltelli and others (2010), Variance based sensitivity analysis of model output; Birmele (2022),
    Incertitudes, sections 5.2 and 6.3.4.
    """

    second_order: bool = False

    _direct_methods = ("pick-freeze",)
    _refinement = 8

    def fixable(self, tolerance: float = 0.01, *, output: int | str | None = None) -> Any:
        """Return a frame of the inputs, the weakest first, with the error of fixing each and all before it.

        `error` is the mean squared error as a share of the variance, on average over the values that they
        may be fixed at. `error_high` is its upper limit, and an input is `fixable` if that is within
        `tolerance`. Several outputs are judged by their aggregate, unless one `output` is given.
        """
        row = self._row_of(output)
        frame = fixing_frame(self._ranking()[1][row], self.names_, check_fraction("tolerance", tolerance))
        frame.attrs.update(verdict_of(self.warnings_))
        return frame

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("second_order", self.second_order, (True, False))

    def _check_inputs(self, inputs: Inputs) -> None:
        self._refuse_dependence(split_block(inputs, self._groups.members))
        if self.second_order and len(self._groups) > _MAX_PAIRED_GROUPS:
            raise ValueError(
                f"second_order=True would not fit in memory with {len(self._groups)} inputs. Group them into "
                f"{_MAX_PAIRED_GROUPS} or fewer."
            )

    def _from_design(self, sample: Sample) -> Shares | None:
        found = self._structure
        wanted = self.method in ("auto", "pick-freeze") and not check_surrogates(self.surrogate)
        if found is None or found.design is None or self.second_order > found.second_order or not wanted:
            if self.method == "pick-freeze":
                raise ValueError(
                    "method='pick-freeze' chooses its own points, or takes a Saltelli design for these "
                    "groups and this order. On other given runs, use method='auto'."
                )
            return None
        if sample.inputs is not None and not self._concerns:
            self._concerns += unlike(sample.X, sample.inputs)
        self.method_ = "pick-freeze"
        return GivenPickFreeze(found.design, len(self._groups), self.second_order).shares(self.confidence)

    def _check_sample(self, sample: Sample) -> bool:
        if sample.inputs is not None:
            return False
        members, dependent = self._groups.members, dependent_pairs(sample.X)
        across = np.argwhere(dependent & ~(members.T @ members))
        self._refuse_dependence([sample.names[column] for column in across[:1].ravel()])
        hidden = hidden_links(sample.X)
        if names := [
            sample.names[column] for column in np.flatnonzero((hidden & ~(members.T @ members)).any(0))
        ]:
            self._concerns.append(
                Concern(
                    "dependent_inputs",
                    f"Sobol indices need independent inputs, and {names} depend on one another, as "
                    "fractions of a whole or a catalogue of designs do.",
                    "Use ShapleyEffects, or put them in one of the groups.",
                )
            )
        return not (dependent | hidden).any()

    def _refuse_dependence(self, names: list[str]) -> None:
        if names:
            raise ValueError(
                f"Sobol indices need independent inputs, and {names} depend on one another. Use "
                "ShapleyEffects, or put the dependent inputs in one of the groups."
            )

    def _calls_per_row(self) -> int:
        return calls_per_row(len(self._groups), self.second_order)

    def _held_share(self) -> float:
        return 1.0 if self.method in ("surrogate", "neighbors") else 2 / self._calls_per_row()

    def _scheme(self) -> Plan:
        return sobol_plan(len(self._groups), self.second_order)

    def _share_out(self, involved: BoolArray, variances: FloatArray) -> FloatArray:
        order = involved.sum(axis=1)
        parts = [variances[:, order == 1] @ involved[order == 1], variances @ involved]
        if self.second_order:
            pairs, (i, j) = involved[order == 2], np.triu_indices(involved.shape[1], 1)
            parts.append(np.array([((pairs.T * row) @ pairs)[i, j] for row in variances[:, order == 2]]))
        return np.hstack(parts)

    def _ranked(self) -> slice:
        return slice(len(self._groups), 2 * len(self._groups))

    def _noise_parts(self) -> FloatArray:
        k = len(self._groups)
        return np.repeat([0.0, 1.0, 0.0], [k, k, k * (k - 1) // 2 * self.second_order])

    def _error_reach(self, trained: CrossValidatedSurrogate, shares: Shares) -> FloatArray:
        reach, members = np.ones_like(shares.value), self._groups.members
        alone = np.flatnonzero(members.sum(axis=1) == 1)
        reach[:, alone] = trained.main_effect_bounds(self.confidence)[:, members[alone].argmax(axis=1)]
        return reach

    def _sample_cheaply(self, function: Function, inputs: Inputs, n_calls: int) -> Shares:
        n = 1 << max(n_calls // self._calls_per_row(), SURROGATE_ROWS // 16).bit_length() - 1
        base = BaseRuns(function, inputs, self._rng)
        return PickFreeze(base, n, self._groups.members, self.second_order).shares(self.confidence)

    def _sample_model(self, problem: Problem) -> Shares:
        base = BaseRuns(self._run, problem.inputs, self._rng)
        n = whole_blocks(self._evaluator.budget // self._calls_per_row())
        adaptive = self.method == "auto" and (check_surrogates(self.surrogate) or not is_cheap(problem))
        if adaptive and n < _FEWEST_USEFUL_ROWS:
            return self._by_surrogate_alone(base)
        self._require_budget(MIN_ROWS * self._calls_per_row(), ", or use method='surrogate'")
        rivalry = _BREAK_EVEN / n, _FEWEST_USEFUL_ROWS / n
        trained, shares = self._try_surrogate(base, 2 * n, *rivalry) if adaptive else (None, None)
        if shares is not None:
            return shares
        self.method_ = "pick-freeze"
        planned, n = n, self._rows_after_listening(base, n)
        study = PickFreeze(base, n, self._groups.members, self.second_order, min(planned, n * 5 // 4))
        shares = study.shares(self.confidence)
        if (
            trained is None
            or not 0 < np.min(trained.unexplained, where=shares.variance > 0, initial=1) < _USELESS_CONTROL
        ):
            return shares
        controlled = study.controlled_shares(self._controls(trained, n, problem.inputs), self.confidence)
        if (gains := controlled.widths < _CONTROL_GAIN**2 * shares.widths).all():
            return controlled
        return shares.mixed(replace(controlled, concerns=()), gains)

    def _rows_after_listening(self, base: BaseRuns, n: int) -> int:
        """Repeat a few runs to see whether the model is noisy, and return the rows that are then left."""
        evaluator, cost = self._evaluator, self._calls_per_row()
        if n > MIN_ROWS and not is_cheap(evaluator.problem):
            # Where the design would take every call, its last row gives way.
            row = cost - 2 * (len(base) >= 2 * n)
            self._listen(
                *base.first(max(len(base), n)), row if evaluator.budget == n * cost else FIRST_REPEATS
            )
        return min(n, (evaluator.remaining + len(base)) // cost, evaluator.remaining // (cost - 2))

    def _controls(
        self, trained: CrossValidatedSurrogate, n: int, inputs: Inputs
    ) -> list[tuple[slice, Function, Shares]]:
        """Give each row of the design a fit that has not seen it."""
        fits = [
            (slice(rows.start // 2, min(rows.stop // 2, n)), fitted)
            for rows, fitted in trained.folds
            if rows.start < 2 * n
        ]
        if len(trained) < 2 * n:
            fits.append((slice(len(trained) // 2, n), trained.regressor))
        X = inputs.sample(_MEAN_POINTS, "sobol", draw_seed(self._rng))

        def centre(function: Function) -> Function:
            mean = function(X).mean(axis=0)
            return lambda points: function(points) - mean

        return [
            (
                rows,
                centre(as_function(fitted)),
                self._regressor_shares(fitted, inputs, SURROGATE_CALLS // len(fits)),
            )
            for rows, fitted in fits
        ]

    def _publish_shares(self, indices: Indices) -> None:
        k, active = len(self._groups), self._groups.active
        self._publish("first_order", indices[:, :k])
        self._publish("total_order", indices[:, k : 2 * k])
        if self.second_order:
            upper = indices[:, 2 * k :].placed(np.triu(np.outer(active, active), 1))
            self._pairs = Indices(
                *(part + part.transpose(0, 2, 1) for part in (upper.value, upper.below, upper.above))
            )
            self._set("second_order", self._pairs)

    def _sections(self) -> list[Section]:
        sections = [Section("input", self.names_, self._columns, ranked_by="total_order")]
        if self.second_order:
            i, j = np.triu_indices(len(self.names_), 1)
            names = [
                f"{self.names_[first]} × {self.names_[second]}" for first, second in zip(i, j, strict=True)
            ]
            sections.append(Section("pair", names, {"second_order": self._pairs[:, i, j]}))
        return sections
