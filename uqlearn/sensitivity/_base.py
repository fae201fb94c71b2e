"""The chores that every analyser shares: reading its subject, reaching the model, and showing the result."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags

from uqlearn._support.causes import Concern, as_concern, causes_of, unflagged, verdict_of
from uqlearn._support.numerics import standardise, working_units
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import (
    FIRST_REPEATS,
    Approximation,
    Method,
    Noise,
    Problem,
    critical_value,
    is_regressor,
    output_names,
    regressor_error,
    warn_unreliable,
)
from uqlearn.exceptions import ModelError
from uqlearn.inputs import Inputs, check_inputs
from uqlearn.models import Layout, coords_of
from uqlearn.sensitivity._coverage import uncovered, unlike
from uqlearn.sensitivity._groups import Groups, read_groups
from uqlearn.sensitivity._indices import Indices
from uqlearn.sensitivity._sample import MIN_RUNS, Sample, read_sample
from uqlearn.sensitivity._table import AGGREGATED, Report, Section
from uqlearn.surrogates import MANY_OUTPUTS, check_surrogates, own_inputs
from uqlearn.tables import RunStructure, content_order, look_at_runs, split_runs

# A design is held whole, and copied a few times: 1 GB at this many numbers.
_MAX_DESIGN_VALUES = 2**27
#: The fewest runs whose repeats measure the noise; it may differ from one place to another.
RUNS_TO_REPEAT = 16
# The share of the budget that measures a model's noise once it is seen, and the repeats that are enough.
_NOISE_SHARE, _ENOUGH_REPEATS = 0.15, 2000
# Skipped runs that could hold less than this share of the variance change no ranking.
_SKIPPED_VARIANCE = 0.02
# Flagged outputs with less than this share of a curve's variance can hardly move its aggregate.
_SLIGHT = 0.1


@parameters(kw_only=True, without=["target_relative_error"])
class Analyser(Method):
    """The base of everything that says which inputs matter.

    A subclass checks its keywords in `_check_params`, works in `_fit_problem` and, if it can do with existing
    runs, `_fit_sample`. It hands each index to `_publish`, and each concern to `self._concerns`.
    """

    _report: Report | None = None
    #: Whether each given run counts as a draw from the inputs, rather than as a lesson for a surrogate.
    _averages_rows: ClassVar[bool] = True
    #: Whether a wild value has no more weight than any other.
    _is_robust: ClassVar[bool] = False
    #: Whether the indices of several outputs end with a row for their aggregate, and each one's weight in it.
    _aggregates: ClassVar[bool] = False
    _weights: FloatArray | None = None
    #: What the given runs are, while they are being analysed.
    _structure: RunStructure | None = None

    def fit(self, problem: Any, y: Any = None, *, inputs: Any = None) -> Self:
        """Analyse a `Problem`, runs `(X, y)` that you already have, or a fitted regressor.

        X may be the path of a table, and `y` the name of its output's column, or a list of such names.
        `inputs` is the distribution to analyse a regressor under, or the distribution that X was drawn from.
        """
        self._analyse(self._start(problem, y, inputs))
        return self

    @property
    def causes_(self) -> tuple[str, ...]:
        """A short, stable code for each of `warnings_`."""
        return causes_of(self.warnings_)

    def to_frame(self) -> Any:
        """Return every index with the ends of its interval: a row per input, or per output and input."""
        if self._report is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted: call fit before to_frame.")
        frame = self._report.to_frame()
        frame.attrs.update(verdict_of(self.warnings_))
        return frame

    def to_dict(self) -> dict[str, Any]:
        """Return the indices as rows, with the cost and the verdict, ready for `json.dumps`."""
        frame = self.to_frame().reset_index()
        rows = frame.astype(dict.fromkeys(frame.select_dtypes("datetime"), str)).to_dict("records")
        verdict = verdict_of(self.warnings_)
        return {"method": type(self).__name__, "indices": rows, "n_calls": int(self.n_calls_), **verdict}

    def __sklearn_is_fitted__(self) -> bool:
        return self._report is not None

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return str(super().__repr__(N_CHAR_MAX)) if self._report is None else self._report.as_text()

    def _repr_html_(self) -> str | None:
        return None if self._report is None else self._report.as_html()

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        page = self._repr_html_()
        return {"text/plain": repr(self), **({"text/html": page} if page else {})}

    @abstractmethod
    def _default_budget(self, problem: Problem) -> int: ...

    @abstractmethod
    def _fit_problem(self, problem: Problem) -> None: ...

    def _fit_sample(self, sample: Sample) -> None:
        raise TypeError(
            f"{type(self).__name__} chooses its own points, so it needs a Problem(model, inputs). On runs "
            "that you already have, use SobolIndices, or fit a surrogate and analyse that."
        )

    def _start(self, given: Any, y: Any, inputs: Any) -> Problem | Sample:
        """Forget any earlier fit and check every argument, before a call is spent."""
        self._report = None
        self._reset()
        self._budget(1)
        self._check_params()
        self._concerns: list[str] = []
        self._columns: dict[str, Indices] = {}
        self._units: FloatArray | None = None
        self._noise: Noise | None = None
        self._structure = None
        if not isinstance(given, Problem) and not hasattr(given, "predict") and y is not None:
            given, y = split_runs(given, y)
        self._outputs = [str(label) for label in getattr(y, "columns", ())]
        subject = self._read_subject(given, y, None if inputs is None else check_inputs(inputs))
        self._groups, self._coords = self._read_groups(subject), coords_of(subject)
        self._swapped: Approximation | None = None
        if isinstance(subject, Problem):
            self._swapped = regressor_error(subject) if is_regressor(subject) else subject.approximation
            self._evaluator = self._connect(subject, self._budget(self._default_budget(subject)))
        return subject

    def _read_subject(self, given: Any, y: Any, inputs: Inputs | None) -> Problem | Sample:
        name = type(self).__name__
        if isinstance(given, Problem):
            if inputs is not None:
                raise ValueError("inputs is for runs (X, y) or a regressor: a Problem has its own.")
            return given
        if hasattr(given, "predict"):
            chosen = y if isinstance(y, Inputs) else inputs or own_inputs(given)
            if chosen is None:
                raise ValueError(
                    f"To analyse a regressor, give its inputs: {name}().fit(regressor, inputs=...)."
                )
            return Problem(given, chosen)
        if y is None or callable(given):
            raise TypeError(
                f"{name}.fit takes a Problem(model, inputs), runs X with their outputs y, or a fitted "
                f"regressor; got {type(given).__name__}{' and no y' if y is None else ''}."
            )
        return read_sample(given, y, inputs)

    def _read_groups(self, subject: Problem | Sample) -> Groups:
        groups = getattr(self, "groups", {})
        if groups is None and subject.inputs is not None:
            groups = subject.inputs.groups
        columns = subject if isinstance(subject, Sample) else subject.inputs
        names = columns.names if hasattr(self, "groups") else list(map(str, columns.names))
        return read_groups(groups, names, columns.random_columns)

    def _analyse(self, subject: Problem | Sample) -> None:
        self.names_ = self._groups.names
        if isinstance(subject, Sample):
            self.n_calls_ = 0
            subject = self._separate_runs(replace(subject, outputs=self._scaled(subject.outputs)))
            if subject.inputs is not None:
                self._concerns[:0] = uncovered(subject.X, subject.inputs)
                if self._averages_rows and not self._concerns:
                    self._concerns += unlike(subject.X, subject.inputs)
            self._fit_sample(subject)
            assert self._structure is not None
            n_rows, self._structure = len(self._structure.rows), None
            cost = f"{n_rows:,} given runs" + f", {len(subject):,} of them independent" * (
                len(subject) < n_rows
            )
        else:
            self._fit_problem(subject)
            self._account_for_calls()
            cost = f"{self.n_calls_:,} model calls" + (" behind a surrogate" if self._swapped else "")
            if self.crashed_share_:
                cost += f", {100 * self.crashed_share_:.2g}% of which crashed"
            if is_regressor(subject):
                cost = f"{self.n_calls_:,} calls of a surrogate" + ", whose error is unknown" * (
                    not self._swapped
                )
        self._conclude(cost)

    def _separate_runs(self, given: Sample) -> Sample:
        """Return the runs that count as independent, shuffled, and say what is odd about the rest."""
        surrogates = check_surrogates(getattr(self, "surrogate", None))
        gaps = bool(surrogates) and all(get_tags(each).input_tags.allow_nan for each in surrogates)
        self._structure = found = look_at_runs(
            given.X, given.outputs, given.names, groups=self._groups.members, times=given.times, gaps=gaps
        )
        if len(found.rows) < MIN_RUNS:
            raise ValueError(
                f"Only {len(found.rows)} rows have every cell, and an analysis needs {MIN_RUNS}. Fill "
                "them in, or leave out a column."
            )
        self._concerns += [
            each for each in found.concerns if not (self._is_robust and each.cause == "wild_value")
        ]
        lacking = np.isnan(given.X).any(axis=1) & ~np.isnan(given.outputs).any(axis=1)
        if gaps and lacking.any():
            partial = given[lacking]
            given = replace(given, partial=partial[content_order(np.hstack([partial.X, partial.outputs]))])
        if len(found.independent) < min(len(found.rows), needed := max(self._fewest_runs(), MIN_RUNS)):
            self._structure = replace(found, noise=None, design=None)
            finding = (
                f"The {len(found.rows):,} runs repeat or vary only {len(found.independent)} "
                f"independent points, and {needed} are needed, so the intervals are too narrow."
            )
            self._concerns.append(Concern("dependent_runs", finding, "Add runs at new points."))
            return given[found.rows].shuffled(self._rng)
        sample = given[found.independent]
        if found.noise is not None:
            variance = found.means.var(axis=0, ddof=1) + np.mean((sample.outputs - found.means) ** 2, axis=0)
            share = np.minimum(found.noise / np.where(variance > 0, variance, np.inf), 1)[:, np.newaxis]
            error = critical_value(self.confidence) * np.sqrt(2 / found.noise_freedom + 2 / len(sample))
            self._set_noise(Indices.symmetric(share, share * error))
            sample = replace(sample, repeats=given.outputs[found.repeats])
        # A surrogate learns best from means. Any other index is one of single runs, noise and all.
        return (sample if self._averages_rows else replace(sample, outputs=found.means)).shuffled(self._rng)

    def _fewest_runs(self) -> int:
        return MIN_RUNS

    def _account_for_calls(self) -> None:
        evaluator, swapped = self._evaluator, self._swapped
        self.n_calls_ = (
            swapped.n_calls if swapped and not is_regressor(evaluator.problem) else evaluator.n_calls
        )
        if swapped is not None:
            self._concerns += swapped.concerns
        elif self._is_random:
            self._concerns += evaluator.unvaried()
        self._outputs = [] if self._judges else list(evaluator.output_names)
        self.crashed_share_ = evaluator.n_crashed / max(evaluator.n_calls, 1)
        if evaluator.n_crashed and not self._judges and self._crashes_matter():
            self._concerns.append(
                Concern(
                    "skipped_runs",
                    f"{evaluator.n_crashed:,} of {evaluator.n_calls:,} runs crashed and were left out, so "
                    "the indices describe the model only where it finishes.",
                    "Mend the model or narrow the inputs.",
                )
            )

    def _crashes_matter(self) -> bool:
        """Under "skip", whether crashed runs as extreme as any seen would hold much of the variance."""
        if self._evaluator.problem.on_error != "skip":
            return True
        kept = self._evaluator.kept()
        scores = standardise(kept.outputs[~kept.crashed])
        return bool(self.crashed_share_ * np.max(scores**2, initial=1) > _SKIPPED_VARIANCE)

    def _conclude(self, cost: str) -> None:
        values = next(iter(self._columns.values())).value
        if np.isnan(values).all() and not self._concerns:
            self._concerns.append(
                Concern(
                    "constant_output",
                    "The output is constant over every run, so the indices are undefined.",
                    "Check that the model uses its inputs; if it changes only rarely, give a threshold and "
                    "use target='event'.",
                )
            )
        n_outputs = max(len(values) - self._aggregates, 1)
        layout = Layout.of(self._coords, n_outputs, self._outputs)
        concerns = [as_concern(each).changed(names=layout.labels()) for each in dict.fromkeys(self._concerns)]
        flagged = ~unflagged(concerns, n_outputs)
        self.warnings_ = () if self._are_slight(flagged) else tuple(concerns)
        self.reliable_, self.reliable_outputs_ = not self.warnings_, ~flagged
        method = f" ({self.method_})" if hasattr(self, "method_") else ""
        title = f"{type(self).__name__}{method}: {cost}, {100 * self.confidence:g}% intervals"
        noise = np.ravel(getattr(self, "noise_share_", 0.0)).tolist()
        outputs, sections = self._output_names(len(values)), self._sections()
        self._report = Report(title, outputs, sections, concerns, noise, layout, ~flagged, self.reliable_)
        if sections and sections[0].heading == "input":
            self._set_rows("rank_interval_", self._ranking()[1].ranks())
        warn_unreliable(self.warnings_)

    def _are_slight(self, flagged: BoolArray) -> bool:
        """Whether these outputs are so small a part of a curve that its aggregate holds without them."""
        if self._weights is None or len(flagged) <= MANY_OUTPUTS or flagged.mean() > 1 / 2:
            return False
        return bool(np.nansum(self._weights[flagged]) < _SLIGHT * np.nansum(self._weights))

    def _output_names(self, n_rows: int) -> list[str]:
        if not self._aggregates:
            return output_names(n_rows, self._outputs)
        return [*output_names(n_rows - 1, self._outputs), AGGREGATED] if n_rows > 1 else ["y"]

    def _row_of(self, output: int | str | None) -> int:
        """Return the row of an output's indices; by default that of the aggregate."""
        if self._report is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted: call fit first.")
        return self._report.row_of(output)

    def _ranking(self) -> tuple[str, Indices]:
        section = self._sections()[0]
        return (label := section.ranked_by or next(iter(section.columns))), section.columns[label]

    def _sections(self) -> list[Section]:
        return [Section("input", self.names_, self._columns)]

    def _publish(self, name: str, indices: Indices) -> None:
        """Store an index, given for the active groups, as an attribute and as a column of the table."""
        self._columns[name] = indices.placed(self._groups.active)
        self._set(name, self._columns[name])

    def _set(self, name: str, indices: Indices) -> None:
        self._set_rows(f"{name}_", indices.value)
        self._set_rows(f"{name}_interval_", indices.interval)

    def _set_rows(self, name: str, rows: Any) -> None:
        """Store the rows of the outputs, with no such axis for one alone, and apart from their aggregate."""
        if self._aggregates:
            setattr(self, f"aggregated_{name}", rows[-1])
            rows = rows[: max(len(rows) - 1, 1)]
        setattr(self, name, rows[0] if len(rows) == 1 else rows)

    def _require_budget(self, needed: int, remedy: str = "") -> None:
        """Refuse a budget below `needed`, or one whose design would not fit in memory."""
        budget, dim = self._evaluator.budget, self._evaluator.problem.inputs.dim
        if budget < needed:
            raise ValueError(
                f"budget={budget} is too small: {type(self).__name__} needs at least {needed:,} calls here. "
                f"Raise the budget{remedy}."
            )
        if budget * self._held_share() * dim > _MAX_DESIGN_VALUES:
            most = int(_MAX_DESIGN_VALUES / self._held_share() / dim)
            raise ValueError(
                f"budget={budget:,} would not fit in memory with {dim} inputs. Use at most {most:,}."
            )

    def _held_share(self) -> float:
        """Return the share of the budget's points that are in memory at once."""
        return 1.0

    def _draw_sample(self, design: str, minimum: int = MIN_RUNS) -> Sample:
        """Spend the budget on a sample of the inputs, and return the runs that finished."""
        self._require_budget(minimum)
        inputs = self._evaluator.problem.inputs
        runs = self._evaluator.run(inputs.sample(self._evaluator.budget, design, self._rng))
        require_finished(int(np.sum(~runs.crashed)), minimum // 2, "runs")
        return Sample(runs.X, self._scaled(runs.outputs), inputs.names, inputs)[~runs.crashed]

    def _scaled(self, outputs: FloatArray) -> FloatArray:
        """Return outputs in units whose squares can neither underflow nor overflow: mostly their own."""
        if self._units is None and np.any(np.abs(outputs) > 0):
            self._units = working_units(outputs)
        return outputs if self._units is None else outputs / self._units

    @property
    def _unit_column(self) -> FloatArray:
        return np.reshape(1.0 if self._units is None else self._units, (-1, 1))

    def _run(self, X: FloatArray) -> FloatArray:
        return self._scaled(self._evaluator.run(X).outputs)

    def _listen(self, X: FloatArray, outputs: FloatArray, first: int = FIRST_REPEATS) -> Noise:
        """Find out, once, whether the model is noisy, by repeating some of these runs."""
        evaluator = self._evaluator
        if self._noise is None:
            most = int(np.clip(_NOISE_SHARE * evaluator.budget, first, _ENOUGH_REPEATS))
            most *= not is_cheap(evaluator.problem)
            noise = Noise.measure(evaluator, X, outputs * self._unit_column.T, first, most)
            self._noise = Noise(noise.changes / self._unit_column.T)
        return self._noise

    def _publish_noise(self, variance: FloatArray) -> Indices:
        """Return, as a column, the share of each output's variance that is noise."""
        share = error = np.zeros(len(variance))
        if self._noise:
            share = np.minimum(self._noise.std**2 / np.where(variance > 0, variance, np.inf), 1)
            error = share * self._noise.relative_error(self.confidence)
        return self._set_noise(Indices.symmetric(share[:, np.newaxis], error[:, np.newaxis]))

    def _set_noise(self, share: Indices) -> Indices:
        shown = share.within(0, 1)[0 if len(share.value) == 1 else slice(None), 0]
        self.noise_share_, self.noise_share_interval_ = shown.value, shown.interval
        return share

    def _relative_surrogate_error(self) -> FloatArray | float:
        """Return a swapped-in surrogate's error in standard deviations of each output, as a column."""
        if self._swapped is None:
            return 0.0
        return np.asarray(np.sqrt(np.clip(1 - np.nan_to_num(self._swapped.q2, nan=1), 0, 1)).reshape(-1, 1))


def require_finished(n_finished: int, needed: int, what: str) -> None:
    if n_finished < needed:
        raise ModelError(
            f"Only {n_finished} {what} finished without a crash, and {needed} are needed. Mend the model, "
            "narrow the inputs, or use target='event', for which a crash counts as on_error says."
        )


def is_cheap(problem: Problem) -> bool:
    """Whether the model is itself a surrogate."""
    return problem.approximation is not None or is_regressor(problem)


def report_of(analyser: Analyser) -> Report:
    """Return the tables of a fitted analyser."""
    assert analyser._report is not None
    return analyser._report


def check_options(analyser: Analyser) -> None:
    """Raise what `fit` would raise over the analyser's own arguments."""
    analyser._check_params()
