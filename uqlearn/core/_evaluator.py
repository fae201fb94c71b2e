"""The only road from an estimator to the model."""

import re
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.numerics import working_units
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core._differences import central_slope, forward_slopes
from uqlearn.core._event import Event
from uqlearn.core._problem import Problem
from uqlearn.core._rounding import resolution
from uqlearn.core._visits import Visits
from uqlearn.core.failure._modes import FailedOutputs
from uqlearn.exceptions import ModelError
from uqlearn.models import PER_POINT_REMEDY, Runs, output_columns, output_names

# This many crashes with no finished run mean a broken model, whatever `on_error` says.
_HOPELESS_CRASHES = 16
# A value that an input never took is harmless if it is this much less likely than failure.
NEGLIGIBLE_SHARE = 0.05
# Step in U for differentiating the input transform, which is smooth and costs no model call.
_TRANSFORM_STEP = 1e-5
# The record of runs holds up to about so many, and so many numbers (16 MB).
_KEPT_RUNS = 8192
_KEPT_VALUES = 2**21
# The runs whose digits show how the outputs are rounded.
_DIGIT_RUNS = 32
# A call is kept if its number times the golden ratio has a small fractional part, here in 32 bits. Keeping
# every other call would not do: those points of a Sobol sequence all lie in one half of the space.
_GOLDEN = np.uint32(2654435769)
#: A run's seed is below this, so that it fits any solver's integer.
N_SEEDS = 2**31 - 1
_NUMBERED = re.compile("y[0-9]*")


class Evaluator:
    """Runs a problem's model, counts the points against a budget, and applies `on_error`.

    Attributes
    ----------
    dim : int
        The number of columns of U, the standard normal points.
    budget, n_calls, n_crashed : int
    batch_size : int or None
        The most points sent to the model at once.
    chosen : tuple of str
        The outputs that `run` returns; all of them if it is empty.
    """

    batch_size: int | None = None
    chosen: tuple[str, ...] = ()
    #: Under a limit state, the evaluator that runs the model and keeps its own outputs.
    _inner: "Evaluator | None" = None
    _seeds: np.random.Generator | None = None
    _latest: list[Runs] | None = None
    #: Which outputs failed in each failing run, where there are several.
    failed_outputs: FailedOutputs | None = None

    def __init__(self, problem: Problem, budget: int, batch_size: int | None = None) -> None:
        self.problem, self.budget, self.batch_size = problem, budget, batch_size
        self.dim = problem.inputs.standard_dim
        self.n_calls = 0
        self.n_crashed = 0
        #: The finished part of the batch that an exception last cut short.
        self.interrupted: Runs | None = None
        self.visits = Visits(problem.inputs)
        self._kept: list[Runs] = []
        self._kept_calls: list[IntArray] = []
        self._n_seen, self._stride = 0, 1
        self._n_outputs: int | None = None
        self._units: FloatArray | None = None
        self._inner = None if problem.stated is None else Evaluator(problem.of_model, sys.maxsize)

    def seed_runs(self, seed: int) -> None:
        """The k-th run gets the same seed whatever its point, so that two studies differ by little noise."""
        (self._inner or self)._seeds = np.random.default_rng(seed)

    def leave_out_limit_state(self) -> None:
        """Take the model's own points from now on, and return its own outputs, as a learning loop needs."""
        if self._inner is not None:
            self.problem, self.visits, self.chosen = self._inner.problem, self._inner.visits, ()
            self._inner = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "visits" not in state:
            # Version 0.1 noted only the inputs that never varied.
            self.visits = Visits(self.problem.inputs)
            for runs in self._kept:
                self.visits.add(runs.X)

    def unvaried(self, least_chance: float = 0.0) -> list[str]:
        """Name the discrete inputs with values that no run has had, if those are this likely."""
        return self.visits.concerns(least_chance)

    @property
    def remaining(self) -> int:
        """The calls that the budget has left."""
        return self.budget - self.n_calls

    @property
    def event(self) -> Event:
        """What counts as failure."""
        return self.problem.event

    @property
    def units(self) -> FloatArray | float:
        """What each output's margin is divided by."""
        return 1.0 if self._units is None else self._units

    def run(self, X: FloatArray) -> Runs:
        """Run physical points. Crashed runs come back only where the problem says what they count as."""
        return self.select(self.run_whole(X))

    def select(self, runs: Runs, names: tuple[str, ...] = ()) -> Runs:
        """Return the chosen outputs of some runs, or these."""
        if not (names := names or self.chosen) or runs.names == names:
            return runs
        try:
            return runs.select(names)
        except ValueError as error:
            self._attach_runs(error)
            raise

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs that `run` returns, once a run has shown that they have any."""
        return next((self.select(runs).names for runs in self._kept if runs.width), ())

    def run_whole(self, X: FloatArray) -> Runs:
        """Run physical points, and return every output. A last, further column may hold their seeds."""
        if len(X) > self.remaining:
            raise RuntimeError(f"{len(X)} runs were asked for, and the budget has {self.remaining} left.")
        if not len(X):
            return Runs(X[:, : self.problem.inputs.dim], np.empty((0, self._n_outputs or 1)))
        step, done, self.interrupted = int(self.batch_size or len(X)), [], None
        try:
            for start in range(0, len(X), step):
                done.append(self._run_batch(X[start : start + step]))
        except BaseException:
            if done:
                self.interrupted = Runs.join([*done, *filter(None, [self.interrupted])])
            raise
        return Runs.join(done)

    def adopt(self, runs: Runs) -> None:
        """Take runs that were made elsewhere as the whole of the budget."""
        self.budget = self.n_calls = len(runs.X)
        self._keep(runs)

    def _run_batch(self, X: FloatArray) -> Runs:
        inputs = self.problem.inputs
        if self._inner is not None:
            return self._count(self._through_limit_state(self._inner, X))
        try:
            if X.shape[1] < len(names := self.problem.run_names):
                self._seeds = self._seeds or np.random.default_rng(0)
                X = np.column_stack([X, np.floor(N_SEEDS * self._seeds.random(len(X)))])
            runs = self.problem.model.run_points(X, names, inputs.named)
        except (ModelError, KeyboardInterrupt) as error:
            self._attach_runs(error)
            raise
        return self.accept(runs)

    def _through_limit_state(self, inner: "Evaluator", X: FloatArray) -> Runs:
        stated = self.problem.stated
        assert stated is not None
        runs = inner.run_whole(X[:, stated.taken])
        if self._latest is not None:
            self._latest.append(runs)
        try:
            return stated.of_runs(runs, X)
        except Exception as error:
            inner._attach_runs(error)
            raise

    def run_for_redraws(self, X: FloatArray) -> tuple[Runs, Callable[[IntArray, FloatArray], FloatArray]]:
        """Run points under a limit state. Also return the margins of rows of them, at other cheap inputs."""
        stated, self._latest = self.problem.stated, []
        assert stated is not None
        self.margin_of(runs := self.run(X))
        own, self._latest = Runs.join(self._latest), None
        return runs, lambda rows, other: self.margin_of(self.select(stated.of_runs(own.take(rows), other)))

    def accept(self, runs: Runs) -> Runs:
        """Count runs that the model has just made, and apply `on_error` to them."""
        inputs = self.problem.inputs
        try:
            if not all(_NUMBERED.fullmatch(name) for name in self.chosen):
                runs = self.problem.model.name_outputs(runs, self.problem.run_names, inputs.named)
        except (ModelError, KeyboardInterrupt) as error:
            self._attach_runs(error)
            raise
        return self._count(replace(runs, X=runs.X[:, : inputs.dim]))

    def _count(self, runs: Runs) -> Runs:
        self.n_calls += len(runs.X)
        self.n_crashed += len(runs.errors)
        if len(runs.errors) < len(runs.X):
            self._n_outputs = runs.outputs.shape[1]
        try:
            runs = self._settle_crashes(runs) if runs.errors else runs
        except ModelError as error:
            self._attach_runs(error)
            raise
        self._keep(runs)
        self.visits.add(runs.X)
        return runs

    def _attach_runs(self, error: BaseException) -> None:
        """Put the earlier runs on an exception, before those of its own batch that it may carry."""
        if self._inner is not None:
            self._inner._attach_runs(error)
            return
        carried = vars(error)
        if carried.get("X") is not None and len(carried["X"]):
            runs = Runs(
                carried["X"][:, : self.problem.inputs.dim], carried["y"].reshape(len(carried["X"]), -1)
            )
            self.interrupted = runs.in_order(carried.get("output_names", self.problem.model.output_names))
        parts = [*self._kept, *([self.interrupted] if self.interrupted else [])]
        if len({part.width for part in parts} - {None}) == 1:
            runs = Runs.join(parts)
            carried.update(X=runs.X[~runs.crashed], y=runs.y[~runs.crashed])
            which = "the" if self._stride == 1 else "a sample of the"
            error.add_note(f"This exception's X and y hold {which} finished runs: {len(carried['X']):,}.")

    def kept(self) -> Runs:
        """Return an evenly thinned record of the runs so far, for analyses that must spend no new call."""
        return self.select(Runs.join(self._kept))

    def kept_calls(self) -> IntArray:
        """Return, for each run of `kept`, how many calls came before it."""
        return np.concatenate(self._kept_calls)

    def rounding(self) -> float:
        """Return the step to which the latest outputs are rounded, as a margin; 0 if they have all digits."""
        return float(np.max(resolution(self.select(self._kept[-1]).outputs[:_DIGIT_RUNS]) / self.units))

    def _keep(self, runs: Runs) -> None:
        calls = np.arange(self._n_seen, self._n_seen + len(runs.X))
        self._n_seen += len(runs.X)
        limit = min(_KEPT_RUNS, _KEPT_VALUES // (runs.X.shape[1] + runs.outputs.shape[1]) + 1)
        parts: list[tuple[Runs, IntArray]] = [(runs, calls)]
        if self._n_seen > limit * self._stride:
            self._stride = 2 ** ((self._n_seen - 1) // limit).bit_length()
            parts = [*zip(self._kept, self._kept_calls, strict=True), *parts]
            self._kept, self._kept_calls = [], []
        for part, numbers in parts:
            rows = np.flatnonzero(numbers.astype(np.uint32) * _GOLDEN <= (2**32 - 1) // self._stride)
            self._kept.append(part.take(rows))
            self._kept_calls.append(numbers[rows])

    def _settle_crashes(self, runs: Runs) -> Runs:
        problem = self.problem
        tolerated = problem.on_error != "raise"
        if self._n_outputs is None and (not tolerated or self.n_calls >= _HOPELESS_CRASHES):
            hint = f" {PER_POINT_REMEDY}" if problem.model.vectorized else ""
            raise runs.error(problem.inputs.names, f"No run has finished, so check the model itself.{hint}")
        if not tolerated:
            remedy = "Mend the model or narrow the inputs"
            if not problem.has_threshold:
                remedy += ", or leave such runs out with Problem(on_error='skip')"
            if problem.has_threshold:
                remedy += ", or say what a crash counts as with Problem(on_error='failure' or 'safe')"
            raise runs.error(problem.inputs.names, f"{remedy}.")
        # A batch that crashed whole does not show how many outputs the model has.
        width = self._n_outputs or (len(self.event.above) if problem.has_threshold else 1)
        return runs if runs.width else replace(runs, outputs=np.full((len(runs.X), width), np.nan))

    def run_standard(self, U: FloatArray) -> Runs:
        """Run standard normal points."""
        return self.run(self.problem.inputs.from_standard(U))

    def margin(self, U: FloatArray) -> FloatArray:
        """Run standard normal points and return (n,) margins: failure is margin >= 0, a crash is ±inf.

        The runs go no further than here. So they can share U's memory when it needs no transform, and many
        outputs are held a block at a time.
        """
        step = max(_KEPT_RUNS, _KEPT_VALUES // (self._n_outputs or 1))
        if len(U) > step and (self._n_outputs or 1) > 1:
            blocks = (U[start : start + step] for start in range(0, len(U), step))
            return np.concatenate([self.margin(block) for block in blocks])
        shared = self.problem.inputs.is_standard
        return self.margin_of(self.run(np.ascontiguousarray(U, float)) if shared else self.run_standard(U))

    def fails(self, X: FloatArray) -> BoolArray:
        """Run physical points, and tell which fail."""
        return self.margin_of(self.run(X)) >= 0

    def margin_of(self, runs: Runs) -> FloatArray:
        """Return the (n,) margins of runs that have been made."""
        margins = self.margins_of(runs)
        return np.asarray(margins[:, 0]) if not runs.width else self.event.combine(margins)

    def margins_of(self, runs: Runs) -> FloatArray:
        """Return (n, m) margins, one per output.

        Several outputs are each divided by their typical margin in the first batch, so that their units do
        not decide which of them leads the search. One alone keeps its units, unless its squares would be out
        of range.
        """
        runs = self.select(runs, self.event.names) if self.event.names else runs
        try:
            self.problem.note_outputs(runs)
            margins = self.event.margins(runs.outputs) if runs.width else np.array(runs.outputs)
        except ValueError as error:
            self._attach_runs(error)
            raise
        if self._units is None and len(runs.errors) < len(margins):
            sizes = np.abs(margins[~runs.crashed])
            typical = np.median(sizes, axis=0) if margins.shape[1] > 1 else working_units(sizes)
            typical = np.where(typical > 0, typical, sizes.max(axis=0))
            self._units = np.where(typical > 0, typical, 1.0)
        if runs.width:
            margins /= self.units
        if runs.errors:
            margins[runs.crashed] = np.inf if self.problem.on_error == "failure" else -np.inf
        if margins.shape[1] > 1 and runs.width:
            self.failed_outputs = self.failed_outputs or FailedOutputs(output_names(runs.width, runs.names))
            failing = self.event.combine(margins) >= 0
            self.failed_outputs.add(runs.X[failing], margins[failing] >= 0, runs.crashed[failing])
        return margins

    def signs_of(self, runs: Runs) -> FloatArray:
        """Return, for each of `margins_of(runs)`, 1 if it is to an upper threshold and -1 if to a lower."""
        return self.event.signs(self.select(runs, self.event.names).outputs)

    @property
    def gradient_cost(self) -> int:
        """The model calls that one gradient takes."""
        return self.dim if self.problem.model.gradient is None else 0

    def output_gradients(self, U: FloatArray, outputs: FloatArray, *, step: float = 1e-5) -> FloatArray:
        """Return the (n, m, dim) derivatives in U of the outputs that were found there."""
        if self.problem.model.gradient is None:
            return forward_slopes(lambda V: self.run_standard(V).outputs, U, outputs, step)
        return self._through_transform(U, self.problem.inputs.from_standard(U))

    def margin_gradients(self, U: FloatArray, runs: Runs, *, step: float = 1e-5) -> FloatArray:
        """Return (n, m, dim) derivatives in U of `margins_of(runs)`, where `runs` were made at U.

        They come from `Model(gradient=...)`, or else from counted forward differences. A crash gives NaN.
        """
        gradients = self.output_gradients(U, runs.outputs, step=step)
        return np.asarray(gradients * (self.event.signs(runs.outputs) / self.units)[:, :, np.newaxis])

    def margin_gradient(self, U: FloatArray, runs: Runs, *, step: float = 1e-5) -> FloatArray:
        """Return the (n, dim) derivatives of `margin_of(runs)`: those of the output that decides it."""
        deciding = self.event.deciding(self.margins_of(runs))
        return np.asarray(self.margin_gradients(U, runs, step=step)[np.arange(len(U)), deciding])

    def gradients(self, X: FloatArray) -> FloatArray:
        """Return the (n, m, d) derivatives that `Model(gradient=...)` gives, in physical units."""
        inputs, stated, names = self.problem.inputs, self.problem.stated, self.problem.model.output_names
        if stated is None or self._inner is None:
            gradients = self.problem.model.run_gradient(X, inputs.names, inputs.named)
        else:
            # The chain rule needs the outputs too, so these points count as calls unless they were run.
            runs = self._inner._recalled(own := X[:, stated.taken])
            self.n_calls = max(self.n_calls, self._inner.n_calls)
            spreads = np.ptp(inputs.from_scores(np.outer([0, 1], np.ones(self.dim))), axis=0)
            steps = _TRANSFORM_STEP * spreads * [not each.discrete for each in inputs.variables]
            gradients = stated.gradients(runs, self._inner.gradients(own), X, steps)
            names = stated.of_runs(runs, X).names
        return (
            gradients[:, output_columns(self.chosen, names, gradients.shape[1])] if self.chosen else gradients
        )

    def _recalled(self, X: FloatArray) -> Runs:
        """Return the runs at these points, making those that are not on record."""
        known = Runs.join(self._kept or [self.run_whole(X[:0])])
        places = {row.tobytes(): place for place, row in enumerate(known.X)}
        rows = np.array([places.get(row.tobytes(), -1) for row in X])
        new = np.flatnonzero(rows < 0)
        rows[new] = len(known.X) + np.arange(len(new))
        return Runs.join([known, self.run_whole(X[new])]).take(rows)

    def _through_transform(self, U: FloatArray, X: FloatArray) -> FloatArray:
        inputs, physical = self.problem.inputs, self.gradients(X)

        slope = partial(central_slope, inputs.from_standard, U, step=_TRANSFORM_STEP)
        if inputs.copula is None:
            return (physical * slope(np.ones(self.dim))[:, np.newaxis])[:, :, inputs.random_columns]
        return np.stack(
            [np.einsum("nmd,nd->nm", physical, slope(axis)) for axis in np.eye(self.dim)], axis=-1
        )
