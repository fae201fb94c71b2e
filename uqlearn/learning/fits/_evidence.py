"""The runs that bear on one problem, as a surrogate will see them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from uqlearn._support.causes import Concern
from uqlearn._support.numerics import working_units
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import LimitState, Problem, Visits
from uqlearn.inputs import Inputs
from uqlearn.learning._log import REPEAT, RunLog
from uqlearn.models import Runs, output_columns
from uqlearn.surrogates import MIN_NEAR, NEAR_BAND, Points

# Cross-validation means nothing on fewer runs, nor does the spread of fewer errors.
MIN_RUNS = 10
# A constant in a file may have lost digits beyond this share of its value.
_SAME_CONSTANT = 1e-5
# Across the edge of a region of crashes, fewer than this share of neighbours differ.
_MIXED = 0.2


class TooFewRuns(ValueError):
    """A question cannot be answered at all from the runs in hand and its budget."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """These `rows` of the log, with the outputs to learn. A `space` gives their points its coordinates.

    `targeted` says that accuracy is wanted at the problem's thresholds, rather than over all its inputs.
    """

    problem: Problem
    log: RunLog
    rows: IntArray
    runs: Runs
    targeted: bool = False
    space: Inputs | None = None
    #: Under a limit state, the model's own runs. `runs` then has whole points, and the limit state's values.
    raw: "Evidence | None" = None
    chosen: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        log: RunLog,
        problem: Problem,
        outputs: tuple[str, ...] = (),
        *,
        targeted: bool = False,
        space: Inputs | None = None,
    ) -> Self:
        """Leave out the runs that the problem's inputs could not give, unless there is a `space`."""
        if stated := problem.stated:
            raw = cls.of(
                log, problem.of_model, stated.reads(log.runs), space=space and stated.narrowed(space)
            )
            rows, runs = (
                raw.rows,
                stated.of_runs(raw.runs, log.whole_points(stated, space or problem.inputs)[raw.rows]),
            )
        else:
            raw, rows = None, np.array(log.order, dtype=int)
            rows = rows[_are_possible(log.runs.X[rows], problem.inputs) | (space is not None)]
            # A repeat that showed no noise teaches nothing, and would give its twin away to the folds.
            rows = rows if log.shows_noise else rows[~log.drawn_for(REPEAT)[rows]]
            runs = log.runs.take(rows)
        runs = runs.select(outputs) if outputs and runs.names != outputs else runs
        if targeted:
            problem.note_outputs(runs)
        return cls(problem, log, rows, runs, targeted, space, raw, outputs)

    @property
    def of_model(self) -> "Evidence":
        """What the regressions are fitted on."""
        return self if self.raw is None else self.raw

    @property
    def has_signs(self) -> bool:
        """Whether a run either fails or does not, which inputs that the model never sees would leave open."""
        stated, variables = self.problem.stated, (self.space or self.problem.inputs).variables
        return self.targeted and not (stated and any(variables[k].constant is None for k in stated.spared))

    def of_one_output(self) -> Self:
        if self.runs.width not in (None, 1):
            raise ValueError(f"The model has {self.runs.width} outputs: say which one with output=.")
        return self

    def moved_to(self, X: FloatArray) -> Self:
        """Return the same runs, with other values of the inputs that the model does not take."""
        assert self.problem.stated is not None and self.raw is not None
        runs = self.problem.stated.of_runs(self.raw.runs, X)
        moved = replace(self, runs=runs.select(self.chosen) if self.chosen else runs)
        vars(moved)["units"] = self.units
        return moved

    def seen_by_model(self, points: Points) -> Points:
        return points if self.problem.stated is None else narrowed(points, self.problem.stated)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def points(self) -> Points:
        return Points(self.space or self.problem.inputs, self.runs.X)

    @cached_property
    def finished(self) -> BoolArray:
        return ~self.runs.crashed

    @cached_property
    def outputs(self) -> FloatArray:
        """The (n, m) outputs of the finished runs."""
        return np.asarray(self.runs.outputs[self.finished])

    @cached_property
    def units(self) -> FloatArray:
        """What each output's margin is divided by, lest units decide which of several leads the search."""
        sizes = np.abs(self.problem.event.margins(self.outputs[:MIN_RUNS]))
        typical = np.median(sizes, axis=0) if sizes.shape[1] > 1 else working_units(sizes)
        typical = np.where(typical > 0, typical, sizes.max(axis=0))
        return np.where(typical > 0, typical, 1.0)

    @cached_property
    def margin(self) -> FloatArray:
        """Failure is a margin of 0 or more, and a crash is ±inf."""
        event, margin = self.problem.event, np.full(len(self), np.inf)
        margin[self.finished] = event.combine(event.margins(self.outputs) / self.units)
        return np.where(self.finished | (self.problem.on_error == "failure"), margin, -np.inf)

    @property
    def leads_by_values(self) -> bool:
        """Whether few runs have failed, and safe ones come close: their values then tell more than signs."""
        gaps = np.sort(-self.margin[self.margin < 0])
        is_early = len(self) - len(gaps) < MIN_RUNS <= len(gaps)
        return bool(is_early and gaps[MIN_NEAR - 1] < NEAR_BAND * np.median(gaps))

    @cached_property
    def gradients(self) -> FloatArray | None:
        """The (n, m, d) derivatives of the finished runs, NaN where they were not asked for."""
        if not (known := self.log.gradients):
            return None
        whole = self.log.runs
        gradients = np.full((*whole.outputs.shape, whole.X.shape[1]), np.nan)
        gradients[list(known)] = list(known.values())
        names = self.runs.names
        columns = output_columns(names, whole.names, whole.outputs.shape[1]) if names else slice(None)
        return np.asarray(gradients[self.rows[self.finished]][:, columns])

    @cached_property
    def step(self) -> tuple[float, float] | None:
        """The margins just below and above the threshold of a lone output, if different runs tie at both."""
        margin = self.margin[self.finished][
            np.unique(self.runs.X[self.finished], axis=0, return_index=True)[1]
        ]
        failing, safe = margin[margin >= 0], margin[margin < 0]
        low, high = safe.max(initial=-np.inf), failing.min(initial=np.inf)
        tied = self.outputs.shape[1] == 1 and min(np.sum(safe == low), np.sum(failing == high)) > 1
        return (float(low), float(high)) if tied else None

    @property
    def is_informative(self) -> bool:
        """Whether enough runs have finished, each input varied, and the outputs differ or crash."""
        if self.raw is not None and not self.has_signs:
            return self.raw.is_informative
        if len(self) < MIN_RUNS or len(self.outputs) < MIN_RUNS // 2:
            return False
        inputs = self.points.inputs
        varied = np.ptp(self.runs.X[:, inputs.random_columns], axis=0) > 0
        if not all(varied | [variable.discrete for variable in inputs.random_variables]):
            return False
        return bool(np.ptp(self.outputs, axis=0).any() or (self.targeted and self.runs.errors))

    @property
    def has_two_values(self) -> bool:
        return len(np.unique(self.outputs, axis=0)) <= 2

    @property
    def is_erratic(self) -> bool:
        """Whether neighbours among the failures often differ in crashing: the solver converges by luck."""
        failed = self.margin >= 0
        if failed.sum() < MIN_RUNS or self.finished[failed].all():
            return False
        U, finished = self.points.features[failed], self.finished[failed]
        return bool(np.mean(finished != finished[KDTree(U).query(U, 2)[1][:, 1]]) > _MIXED)

    @property
    def runs_to_start(self) -> int:
        """About how many runs a question takes that has none of its own: a design, and some batches."""
        return MIN_RUNS * (3 + (self.of_model.problem.inputs.standard_dim + 1) // 2)

    def require(self, budget: int = 0) -> None:
        """Refuse to go on unless these runs, and so many more, could be fitted on."""
        if len(self) + budget < MIN_RUNS:
            others = len(self.log) - len(self)
            left_out = f" {others} others lie outside their bounds, or at another value of a constant."
            raise TooFewRuns(
                f"{len(self)} runs that suit these inputs, and a budget of {budget}, cannot answer this."
                f"{left_out * bool(others)} It needs roughly {self.runs_to_start} new runs."
            )
        if len(self.outputs) + budget < MIN_RUNS // 2:
            raise self.of_model.runs.error(self.of_model.problem.inputs.names, "Too few finished to fit on.")

    def limits(self, column: int) -> tuple[float, float] | None:
        """Return the safe range of one output, if its ends are where accuracy is wanted."""
        if not self.targeted:
            return None
        event = self.problem.event
        return float(event.below[column % len(event.below)]), float(event.above[column % len(event.above)])

    def unvaried(self, least_chance: float = 0.0) -> list[str]:
        """Name the discrete inputs with values that no run has had, if those are this likely."""
        return Visits(self.of_model.problem.inputs).add(self.of_model.runs.X).concerns(least_chance)

    def beyond(self, points: Points, weights: FloatArray, most: float) -> list[Concern]:
        """Say so if over this share of some weighted points lies where the runs do not.

        That is past their range in an input; or, for half of the points, further from their cloud than any
        run is from the others, as when two inputs were only ever changed together.
        """
        if self.raw is not None:
            return self.raw.beyond(self.seen_by_model(points), weights, most)
        inputs, weights = self.problem.inputs, weights / weights.sum()
        own, asked = Points(inputs, self.runs.X), Points(inputs, points.X)
        shares = np.maximum(
            weights @ (asked.scores < own.scores.min(axis=0)),
            weights @ (asked.scores > own.scores.max(axis=0)),
        )
        pairs = zip(inputs.random_variables, shares, strict=True)
        remedy = advice_to_run(self.runs_to_start)
        if names := [variable.name for variable, share in pairs if share > most and not variable.discrete]:
            return [Concern("beyond_runs", f"The runs cover only a part of the range of {names}.", remedy)]
        runs, others = (np.insert(each.features, 0, 1, axis=1) for each in (own, asked))
        inverse = np.linalg.inv(runs.T @ runs + np.eye(runs.shape[1]) / len(self))
        known, new = (np.einsum("nk,nk->n", each @ inverse, each) for each in (runs, others))
        finding = "The answer is decided by combinations of the inputs that are unlike those of any run."
        return [Concern("beyond_runs", finding, remedy)] * bool(
            weights @ (new > np.max(known / (1 - known))) > 1 / 2
        )


def narrowed(points: Points, stated: LimitState) -> Points:
    """Return the model's share of some points, with the scores that are known of them."""
    some = Points(stated.narrowed(points.inputs), points.X[:, stated.taken])
    if "scores" in vars(points):
        some.scores = points.scores[:, stated.axes(points.inputs)]
    return some


def advice_to_run(count: float) -> str:
    rounded = MIN_RUNS * math.ceil(count / MIN_RUNS)
    return f"An answer needs roughly {rounded} new runs: ask again with that budget."


def _are_possible(X: FloatArray, inputs: Inputs) -> BoolArray:
    """Tell which points lie within the inputs' ranges, and have the constants' values."""
    possible = np.ones(len(X), dtype=bool)
    for variable, x in zip(inputs.variables, X.T, strict=True):
        if variable.constant is not None:
            possible &= np.isclose(x, variable.constant, rtol=_SAME_CONSTANT, atol=0)
        elif len(x) and not variable.normal:
            low, high = variable.frozen.support()
            possible &= np.isfinite(variable.logpdf(x)) if variable.discrete else (low <= x) & (x <= high)
    return possible
