"""Calling the user's function on a block of points, and reading what it returns."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqlearn._support.blocks import argument_of, as_arguments
from uqlearn._support.checks import as_real
from uqlearn._support.labels import Labels, Names, decoded, decoded_columns
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.exceptions import ModelError, SetupError
from uqlearn.models._outputs import Reading, named_parts, side_by_side
from uqlearn.models._runs import Outage, RunFailure, Runs
from uqlearn.models._worker import describe_exception
from uqlearn.tables import as_table, check_points

PER_POINT_REMEDY = "If the function takes one point at a time, pass Model(func, vectorized=False)."
# A block that raises is cut into this many to find the points to blame; more pieces repeat fewer points.
_PIECES = 32
# A function that has never worked, and raises at this many single points, is broken.
_HOPELESS_POINTS = 64
# BLAS rounds a row by its place among up to this many, so cuts at multiples of it change no bit.
_ALIGNMENT = 64
# Seconds before a run is tried again after an outage. They double each time.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0


def cut(n: int, n_blocks: int) -> list[IntArray]:
    """Cut n rows into nearly equal blocks, at multiples of the largest power of two that allows it."""
    n_blocks = min(n_blocks, n)
    share = n // n_blocks
    unit = min(_ALIGNMENT, 2 ** max(share.bit_length() - 3, 2)) if share >= 4 else 1
    return np.split(np.arange(n), np.arange(1, n_blocks) * (n // unit) // n_blocks * unit)


@dataclass
class Tally:
    """What a block cost, and what it showed of the function."""

    executed: int = 0
    #: Executions spent on calls that raised for several points at once.
    wasted: int = 0
    #: How long the block kept its worker.
    seconds: float = 0.0
    #: The numbers of points for which the function has returned as many rows. The output of a function of
    #: one point has a fixed length, so two different sizes prove that it takes batches.
    sizes: set[int] = field(default_factory=set)
    #: What the user should hear of how the outputs were read.
    doubts: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Caller:
    """A function with its calling convention: by the inputs' names, or on arrays when `names` is None."""

    func: Callable[..., Any]
    vectorized: bool
    names: tuple[str, ...] | None
    retries: int = 0
    #: The `Tally.sizes` of earlier blocks.
    sizes: frozenset[int] = frozenset()
    #: Whether outputs are kept for good, and so must wait for proof that the function takes batches.
    wary: bool = False
    #: The inputs' names, where they carry labels for the function to receive.
    labelled: Sequence[str] = ()
    #: The inputs whose parameters are annotated as whole numbers.
    whole: frozenset[str] = frozenset()
    #: The seed's parameter and its column, and whether the function takes arrays though it gets one point.
    seed: tuple[str, int, bool] | None = None

    def __call__(self, X: FloatArray) -> tuple[Runs, Tally]:
        """Run a block, which is a single point unless the function is vectorised."""
        tally, start = Tally(sizes=set(self.sizes)), time.perf_counter()
        runs = self._attempt(X, tally)
        for _ in range(self.retries):
            if runs.errors:
                rows = np.flatnonzero(runs.crashed)
                runs = Runs.gather(X, [(np.arange(len(X)), runs), (rows, self._attempt(X[rows], tally))])
        tally.seconds = time.perf_counter() - start
        return runs, tally

    def _attempt(self, X: FloatArray, tally: Tally) -> Runs:
        if not self.vectorized or len(tally.sizes) > 1:
            return self._run(X, tally)
        # On a square array, a function of one point would return the right shape and wrong values.
        unsure = self.wary or len(X) == X.shape[1]
        if unsure and len(X) > 1:
            first = cut(len(X), 3)[0]
            runs = self._in_pieces(X, [first, np.arange(len(first), len(X))], tally)
        else:
            runs = self._run(X, tally)
        if runs.width and len(tally.sizes) == 1 and (unsure or tally.sizes == {1}):
            self._prove_vectorized(X[~runs.crashed][0], tally)
        return runs

    def _prove_vectorized(self, point: FloatArray, tally: Tally) -> None:
        """Run copies of a point that is known to finish, as a batch of a size not yet seen."""
        copies = np.tile(point, (3 if 2 in tally.sizes else 2, 1))
        outcome = self._call(copies, tally)
        if isinstance(outcome, Exception):
            raise SetupError(
                f"The model finished at a point, and failed on {len(copies)} copies of it: "
                f"{_describe(outcome)}. {PER_POINT_REMEDY}"
            ) from outcome

    def _run(self, X: FloatArray, tally: Tally) -> Runs:
        outcome = self._call(X, tally)
        return outcome if isinstance(outcome, Runs) else self._assign_blame(X, outcome, tally)

    def _call(self, X: FloatArray, tally: Tally) -> Runs | Exception:
        tally.executed += len(X)
        try:
            returned = self._outlasting_outages(X)
        except SetupError:
            raise
        except Exception as error:
            return error
        runs = self._read(returned, X)
        tally.sizes.add(len(X))
        tally.doubts.update(returned.doubts if isinstance(returned, Reading) else ())
        if len(X) == 1 and _has_rows(returned):
            # One row for one point is proof by itself; a bare number could be a sum over the wrong axis.
            tally.sizes.add(0)
        return runs

    def _outlasting_outages(self, X: FloatArray) -> Any:
        for attempt in range(self.retries):
            with suppress(Outage):
                return self._apply(X)
            time.sleep(min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))
        return self._apply(X)

    def _apply(self, X: FloatArray) -> Any:
        """Call the function on a copy, since it may change its argument."""
        parameter, column, as_arrays = self.seed or ("", 0, self.vectorized)
        seed = {parameter: int(X[0, column])} if parameter else {}
        if self.names is None:
            points = decoded(X, self.labelled)
            points = np.delete(points, column, axis=1) if seed else points
            return self.func(points if as_arrays else points[0], **seed)
        columns = decoded_columns(X, self.labelled)
        for place, name in enumerate(self.names if self.whole else ()):
            if argument_of(name) in self.whole and is_whole(columns[place]):
                columns[place] = columns[place].astype(np.int64)
        arguments = as_arguments(columns, self.names)
        if not as_arrays:
            arguments = {name: own[0] if own.ndim > 1 else own[0].item() for name, own in arguments.items()}
        return self.func(**arguments | seed)

    def _assign_blame(self, X: FloatArray, error: Exception, tally: Tally) -> Runs:
        """Find the points that made a call raise, by running ever smaller pieces."""
        if len(X) == 1:
            return Runs.of_crash(X, _describe(error))
        tally.wasted += len(X)
        if not tally.sizes and len(X) > _HOPELESS_POINTS:
            self._refuse_if_broken(X, error, tally)
        return self._in_pieces(X, cut(len(X), _PIECES), tally)

    def _refuse_if_broken(self, X: FloatArray, error: Exception, tally: Tally) -> None:
        for row in np.linspace(0, len(X) - 1, _HOPELESS_POINTS).astype(int):
            tally.wasted += 1
            if isinstance(self._call(X[[row]], tally), Runs):
                return
        raise SetupError(
            f"The model crashed on {len(X)} points together, and on each of {_HOPELESS_POINTS} of them "
            f"alone: {_describe(error)}\nNo run has finished, so check the model itself. {PER_POINT_REMEDY}"
        ) from error

    def _in_pieces(self, X: FloatArray, pieces: list[IntArray], tally: Tally) -> Runs:
        return Runs.gather(X, [(rows, self._run(X[rows], tally)) for rows in pieces])

    def _read(self, returned: Any, X: FloatArray) -> Runs:
        if parts := named_parts(returned, vectorized=self.vectorized):
            return Runs.of_outputs(X, *side_by_side(parts, len(X) if self.vectorized else None))
        outputs, n = _as_numbers(returned), len(X)
        if not self.vectorized or (n == 1 and outputs.ndim == 0):
            names = returned.names if isinstance(returned, Reading) else ()
            return Runs.of_outputs(X, outputs.reshape(1, -1), names)
        if isinstance(returned, tuple) and outputs.ndim >= 2:
            outputs = outputs.swapaxes(0, 1)
        if outputs.shape[:1] != (n,):
            raise ModelError(
                f"The model was given {n} points and returned shape {outputs.shape}, not ({n},) or ({n}, m). "
                f"{PER_POINT_REMEDY} Stack several outputs with numpy.column_stack."
            )
        return Runs.of_outputs(X, outputs.reshape(n, -1))


class GradientCaller(Caller):
    """The user's derivatives, flattened to a row per point. A NaN is passed on, and an exception is fatal."""

    def _attempt(self, X: FloatArray, tally: Tally) -> Runs:
        for _ in range(self.retries + 1):
            tally.executed += len(X)
            try:
                returned = self._outlasting_outages(X)
            except Outage:
                raise
            except Exception as error:
                cause = error
            else:
                return self._read(returned, X)
        raise SetupError(f"The model's gradient crashed: {_describe(cause)}") from cause

    def _read(self, returned: Any, X: FloatArray) -> Runs:
        if not self.vectorized:
            returned = [returned]
        elif isinstance(returned, tuple):
            returned = np.stack(np.broadcast_arrays(*returned, X[:, 0])[:-1], axis=-1)
        gradients = _as_numbers(returned)
        if gradients.shape[:1] != (len(X),) or (X.shape[1] > 1 and gradients.shape[1:][-1:] != X.shape[1:]):
            raise ModelError(f"gradient must return shape {X.shape} for these points, got {gradients.shape}.")
        return Runs(X, gradients.reshape(len(X), -1))


def _has_rows(returned: Any) -> bool:
    parts = named_parts(returned, vectorized=True)
    return all(map(np.ndim, parts.values() if parts else [returned]))


def is_whole(column: Any) -> bool:
    return column.dtype.kind == "f" and bool(np.all((column == np.round(column)) & (np.abs(column) < 2**63)))


def _as_numbers(returned: Any) -> FloatArray:
    with suppress(ValueError):
        if returned is not None and (numbers := as_real("The output", returned)).size:
            return numbers.copy()
    raise ModelError(f"The model must return real numbers, got {returned!r:.200}.")


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, RunFailure) else describe_exception(error)


def _text_labels(column: Any) -> Labels:
    """Return the distinct entries of a column of text; none if it holds anything else, or spells numbers."""
    cells = np.asarray(column)
    cells = (
        cells[[not isinstance(cell, float) or not np.isnan(cell) for cell in cells.flat]]
        if cells.dtype.kind == "O" and cells.ndim == 1
        else cells
    )
    if cells.dtype.kind not in "OU" or not all(isinstance(cell, str) for cell in cells.flat):
        return ()
    for cell in set(cells.flat):
        with suppress(ValueError):
            float(cell)
            return ()
    return tuple(sorted(map(str, set(cells.flat))))


def read_points(X: Any, names: Sequence[str] | None) -> tuple[FloatArray, list[str]]:
    """Return points and their names, taking the names from a data frame when none are given."""
    X = as_table(X)
    if names is None and (hasattr(X, "columns") or isinstance(X, dict)):
        columns = list(getattr(X, "columns", X))
        labels = {str(column): own for column in columns if (own := _text_labels(X[column]))}
        names = Names(map(str, columns), labels)
    if names is None:
        names = [f"x{position + 1}" for position in range(np.shape(X)[-1])]
    return check_points("X", X, names), Names(names)
