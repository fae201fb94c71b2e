"""The study: a thin front on the learning loop, which keeps the runs and the answers."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from uqlearn._support.checks import (
    as_generator,
    check_count,
    check_fraction,
    check_positive,
)
from uqlearn._support.typing import RandomStateLike
from uqlearn.core import (
    Problem,
    as_json,
    check_progress,
    labelled_text,
)
from uqlearn.inputs import describe, value_of
from uqlearn.learning import (
    Loop,
    Surrogates,
    tolerance_of,
)
from uqlearn.models import runs_as_frame
from uqlearn.study._about_failure import AboutFailure
from uqlearn.study._about_outputs import AboutOutputs
from uqlearn.study._report import render, versions


class Study(AboutFailure, AboutOutputs):
    """Ask one question after another about a model, each from all the runs so far.

    A question may spend `budget` new runs, which go where its answer is in doubt, and it stops early once
    that is precise. With ``budget=0`` it answers from the runs in hand, or is flagged and says how many it
    needs. Each question takes `inputs`: other distributions for all the inputs, or a dict of them for some.
    Each also takes another `limit_state`, whose own inputs may be added to those.

    Parameters
    ----------
    problem : Problem
    runs : table or (X, y), optional
        Runs that you already have. Those in the model's store are used without being given.
    surrogate : "auto", regressor or list
        As in `SurrogatePipeline`.
    batch_size : int, optional
        The most runs asked for at once near a threshold. Larger batches suit many workers, or runs by hand.
    target_relative_error : float, optional
        Stop once the surrogate's share of a probability's relative error is below this. The default, 0.15%,
        is a 95% half-width of 0.3%.
    confidence : float
    progress : "auto" or bool
        Shows the runs done, and the present probability with its interval.
    asynchronous : bool
        Start a run whenever a worker is free. The answers then depend on the order in which runs finish.
    random_state : int, Generator, RandomState or None
        With a store, a study that is started again with the same seed goes on from its runs.

    Attributes
    ----------
    runs : data frame
        Every run so far, with all its outputs.
    n_calls, n_reused : int
        The runs that the study has asked for, and those that the model's store already held.
    answers : list
        For each question: its `question` in words, its `result`, its `new_runs` and the surrogate's `check`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> study = Study(uq.Problem(lambda X: X[:, 0] + X[:, 1], uq.Inputs.standard_normal(2), above=5))
    >>> f"{study.probability(budget=40).value:.1e}", f"{study.probability(above=4.8, budget=10).value:.1e}"
    ('2.0e-04', '3.4e-04')
    """

    def __init__(
        self,
        problem: Problem,
        runs: Any = None,
        *,
        surrogate: Any = "auto",
        batch_size: int | None = None,
        target_relative_error: float | None = None,
        confidence: float = 0.95,
        progress: bool | str = "auto",
        asynchronous: bool = False,
        random_state: RandomStateLike = 0,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"Study takes a Problem(model, inputs, ...), got {type(problem).__name__}.")
        self.problem, self.random_state = problem, random_state
        self.confidence = check_fraction("confidence", confidence)
        self.progress = check_progress(progress)
        self.answers = []
        problem.model.warn_if_unseeded(random_state)
        size = None if batch_size is None else check_count("batch_size", batch_size)
        self._loop = Loop(problem, as_generator(random_state), size, asynchronous=asynchronous)
        self._surrogates = Surrogates(surrogate)
        if target_relative_error is not None:
            check_positive("target_relative_error", target_relative_error)
        self._tolerance = tolerance_of(target_relative_error)
        self._inputs = {value_of(problem.inputs): problem.inputs}
        if runs is not None:
            self.add_runs(runs)

    @property
    def runs(self) -> Any:
        log, own = self._loop.state.log, self.problem.of_model
        frame = runs_as_frame([(own.inputs.names, log.runs)])
        if own.seed_name:
            frame.insert(own.inputs.dim, own.seed_name, [draw and draw.seed for draw in log.draws])
        return frame

    def add_runs(self, table: Any, y: Any = None) -> int:
        """Take in runs from a table or its path, or as `X, y`, and return how many are new."""
        is_empty = y is None and hasattr(table, "columns") and not len(table)
        return 0 if is_empty else self._loop.give(table if y is None else (table, y))

    def report(self, path: str | os.PathLike[str], *, title: str = "Uncertainty study") -> Path:
        """Write the inputs, the answers with their checks and figures, and the runs as one HTML file."""
        path, page = Path(path).expanduser(), render(self, title, whole=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
        return path

    def to_dict(self) -> dict[str, Any]:
        """Return the inputs, the answers and the runs as plain values, with None for NaN and infinity."""
        runs, inputs = self.runs, self.problem.inputs
        about = {
            "model": self.problem.model.name,
            "inputs": {name: describe(given) for name, given in inputs.as_given.items()},
            "copula": inputs.copula and repr(inputs.copula),
            "random_state": self.random_state if isinstance(self.random_state, int | np.integer) else None,
            "versions": versions(),
            "n_calls": self.n_calls,
            "answers": [answer.to_dict() for answer in self.answers],
            "runs": runs.astype(object).where(runs.notna(), None).to_dict("list"),
        }
        return dict(as_json(about))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return `to_dict` as JSON, and write it to `path` if there is one."""
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        if path is not None:
            Path(path).expanduser().write_text(text, encoding="utf-8")
        return text

    def __repr__(self) -> str:
        rows = [("NOT reliable" if each.warnings else "reliable", each.question) for each in self.answers]
        reused = f", {self.n_reused:,} of them reused from the store" * bool(self.n_reused)
        return labelled_text(
            f"Study of {self.problem.model!r}: {len(self._loop.state.log):,} runs{reused}", rows
        )

    def _repr_html_(self) -> str:
        return render(self, "Study", whole=False)
