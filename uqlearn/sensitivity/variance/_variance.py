"""What Sobol indices and Shapley effects share: the choice between model, surrogate and given runs."""

import sys
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, draw_seed
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import MIN_Q2, Evaluator, Function, Problem, critical_value, quietly
from uqlearn.inputs import Inputs, empirical_inputs
from uqlearn.sensitivity._base import is_cheap
from uqlearn.sensitivity._coverage import unlike
from uqlearn.sensitivity._indices import Indices
from uqlearn.sensitivity._sample import MIN_RUNS, Sample
from uqlearn.sensitivity.variance._cross_validated import (
    chance_alignment,
    error_margins,
)
from uqlearn.sensitivity.variance._event import EventStudy
from uqlearn.sensitivity.variance._evidence import EARLIER, convergence_frame
from uqlearn.sensitivity.variance._looks import FIRST_LOOKS, through_limit_state
from uqlearn.sensitivity.variance._neighbours import MAX_ROWS, NeighbourGame
from uqlearn.sensitivity.variance._pick_freeze import BaseRuns
from uqlearn.sensitivity.variance._rows import shares_under_rows
from uqlearn.sensitivity.variance._shares import Shares
from uqlearn.sensitivity.variance._subsets import Scheme
from uqlearn.sensitivity.variance._training import MAX_TRAINING_RUNS, SurrogateAnalyser
from uqlearn.surrogates import (
    as_function,
    check_surrogates,
    divergence_concerns,
)

DEFAULT_BUDGET = 5000
# Neighbours that leave more of the variance than this are too far apart to trust.
_MAX_NEIGHBOUR_LOSS = 0.2


@parameters(kw_only=True)
class VarianceAnalyser(SurrogateAnalyser):
    """An analyser that shares out the variance of the output, or of the failure indicator."""

    method: str = "auto"
    groups: Any = None
    target: str = "output"
    surrogate: Any = None

    #: The methods that sample the model itself.
    _direct_methods: ClassVar[tuple[str, ...]]
    _averages_rows = False
    _aggregates = True
    #: For `convergence` where there are no `_runs` to analyse again: the ranking indices of the first calls.
    _earlier: Sequence[tuple[int, Indices]] = ()

    def fit(self, problem: Any, y: Any = None, *, inputs: Any = None, estimator: Any = None) -> Self:
        """Analyse a `Problem`, runs `(X, y)` that you already have, or a fitted regressor.

        `inputs` is the distribution to analyse a regressor under, or the distribution that X was drawn from.
        With ``target="event"``, `estimator` is one that has sampled the problem's failures; its runs are
        reused.
        """
        subject = self._start(problem, y, inputs)
        if estimator is not None and (self.target != "event" or isinstance(subject, Sample)):
            raise ValueError("estimator explains failure, so it needs a Problem and target='event'.")
        self._estimator, self._rivals, self._runs, self._earlier = estimator, None, None, ()
        try:
            self._analyse(subject)
        finally:
            del self._estimator
        return self

    def convergence(self, output: int | str | None = None) -> Any:
        """Return the total indices or effects on the first eighth, quarter and half of the runs, and all.

        It is a frame by `n_runs` and input, of one `output` or by default the aggregate. It costs no run.
        """
        row, (label, final) = self._row_of(output), self._ranking()
        steps = list(self._earlier)
        if (runs := self._runs) is not None:
            method = self.method_ if self.method_ == "neighbors" else "surrogate"
            again = clone(self).set_params(method=method, random_state=0)
            again._groups = self._groups
            for count in (count for share in EARLIER if (count := int(share * len(runs))) >= MIN_RUNS):
                with quietly():
                    again._again(runs[:count])
                steps.append((count, again._ranking()[1]))
            steps.append((len(runs), final))
        if not steps:
            raise ValueError(
                "convergence needs runs of the model's output, and these indices are of a failure, or of a "
                "surrogate that came without its runs. Fit on a Problem or on (X, y), or use a Study."
            )
        return convergence_frame([(count, each[row]) for count, each in steps], self.names_, label)

    def _again(self, runs: Sample) -> None:
        """Analyse some of the runs that an earlier fit has looked at and scaled."""
        self._reset()
        self._concerns, self._columns, self._units, self._noise, self._swapped = [], {}, None, None, None
        self.names_ = self._groups.names
        self._scaled(runs.outputs)
        self._fit_sample(runs)

    @abstractmethod
    def _ranked(self) -> slice:
        """Return the columns of the shares by which the inputs are ranked."""

    @abstractmethod
    def _scheme(self) -> Scheme:
        """Return the subsets whose losses make up the indices."""

    @abstractmethod
    def _sample_model(self, problem: Problem) -> Shares:
        """Estimate the shares by the direct method, or by "auto", within the budget."""

    @abstractmethod
    def _noise_parts(self) -> FloatArray:
        """Return the part of the noise that each index gets when every run has noise of its own."""

    @abstractmethod
    def _publish_shares(self, indices: Indices) -> None: ...

    def _check_inputs(self, inputs: Inputs) -> None:
        """Refuse a distribution under which the indices have no meaning."""

    def _check_params(self) -> None:
        check_choice("method", self.method, ("auto", *self._direct_methods, "surrogate", "neighbors"))
        check_choice("target", self.target, ("output", "event"))
        if check_surrogates(self.surrogate) and self.method not in ("auto", "surrogate"):
            raise ValueError(
                f"method={self.method!r} uses no surrogate. Drop surrogate, or use method='auto'."
            )

    def _default_budget(self, problem: Problem) -> int:
        if is_cheap(problem):
            return self._cheap_calls()
        # The event's default pays for CrossEntropy's own default, and as much again.
        return 16_000 if self.target == "event" else max(DEFAULT_BUDGET, 64 * (len(self._groups) + 2))

    def _fit_problem(self, problem: Problem) -> None:
        self._check_inputs(problem.inputs)
        if self.target == "event":
            study = EventStudy(
                self._evaluator, self._groups.members, self._scheme(), self.confidence, self._rng
            )
            shares = study.shares(self.method, self.surrogate, self._estimator)
            self.method_, self.estimator_, self._swapped = study.method, study.estimator, study.swapped
            shares = shares.less_noise(self._set_noise(study.noise), self._noise_parts())
        elif self.method == "neighbors":
            self._fit_sample(self._draw_sample("random"))
            return
        else:
            shares = self._with_swap_error(self._without_noise(self._output_shares(problem)))
        self._finish(shares)

    def _without_noise(self, shares: Shares) -> Shares:
        """Make the indices shares of the whole variance, in which the model's own noise has a share too."""
        if self.method_ != "surrogate":
            noise = self._publish_noise(shares.variance)
            return shares.less_noise(noise, self._noise_parts()) if self._noise else shares
        # A surrogate's variance lacks the noise, and its intervals already allow for all that it misses.
        noise = self._publish_noise(shares.variance + (self._noise.std**2 if self._noise else 0))
        return shares.less_noise(noise, np.nan_to_num(shares.value)) if self._noise else shares

    def _output_shares(self, problem: Problem) -> Shares:
        if self.method in self._direct_methods:
            return self._sample_model(problem)
        if problem.stated and not is_cheap(problem):
            # If the model resists, "auto" has most of its budget left for the other ways.
            most = min(self._most_training_runs(), FIRST_LOOKS[-1])
            cheap = through_limit_state(self._evaluator, self.surrogate, most, self._rng)
            assert cheap.approximation is not None
            if (
                self.method == "surrogate"
                or not cheap.approximation.concerns
                or self._evaluator.remaining < most
            ):
                self._swapped, self._evaluator = cheap.approximation, Evaluator(cheap, sys.maxsize)
                self.method_, self.check_ = "surrogate", cheap.approximation.check
                return self._sample_cheaply(self._run, problem.inputs, self._cheap_calls())
        if is_cheap(problem) and not check_surrogates(self.surrogate):
            if known := self._read_expansion(problem.model.func, problem.inputs):
                self._concerns += divergence_concerns(problem.model.func)
                self.method_ = "surrogate"
                return known
            return self._sample_model(problem)
        if self.method == "auto":
            return self._sample_model(problem)
        return self._by_surrogate_alone(BaseRuns(self._run, problem.inputs, self._rng))

    def _with_swap_error(self, shares: Shares) -> Shares:
        swapped, problem = self._swapped, self._evaluator.problem
        if swapped is None:
            return shares
        # Only a least-squares fit on a design that follows the inputs' distribution keeps its error
        # unaligned.
        unaligned = hasattr(problem.model.func, "multi_indices_") and not problem.has_threshold
        alignment = (
            chance_alignment(swapped.n_calls, self.confidence) if unaligned and swapped.n_calls else 1.0
        )
        return shares.plus(*error_margins(shares, 1 - swapped.q2, alignment))

    def _fit_sample(self, sample: Sample) -> None:
        if self.target == "event" and not np.isin(sample.outputs, (0, 1)).all():
            raise ValueError(
                "On given runs, target='event' needs y to say which failed: pass y >= threshold."
            )
        if sample.inputs is not None:
            self._check_inputs(sample.inputs)
        independent = self._check_sample(sample)
        if (shares := self._from_design(sample)) is not None:
            self._finish(shares)
            return
        trained, self._runs = None, sample
        if self.method in ("auto", "surrogate"):
            used = sample[: None if check_surrogates(self.surrogate) else MAX_TRAINING_RUNS]
            trained = self._train(used)
            trained.check_on(sample.X[len(used) : MAX_ROWS], sample.outputs[len(used) : MAX_ROWS])
        if trained is None or (self.method == "auto" and trained.typical > 1 - MIN_Q2):
            game = NeighbourGame(sample, self._groups.members, self._rng)
            if trained is None or np.mean(game.unexplained - np.minimum(trained.unexplained, 1)) <= 0:
                if sample.inputs is not None and not self._concerns:
                    self._concerns += unlike(sample.X, sample.inputs)
                self._finish(self._by_neighbours(game))
                return
        if sample.inputs is not None:
            self._finish(self._trust(trained, sample.inputs))
            return
        function, members = as_function(trained.regressor), self._groups.members
        if independent:
            shares = self._under_marginals(function, sample)
        else:
            shares = shares_under_rows(function, sample, members, self._scheme(), self.confidence, self._rng)
        self._finish(self._adopt(trained, shares))

    def _from_design(self, sample: Sample) -> Shares | None:
        """Return the shares if the given runs lie on a design that has an estimator of its own."""
        return None

    def _of_single_runs(self, shares: Shares) -> Shares:
        """Turn shares that were found from the means of replicates into shares of a run's variance."""
        if (found := self._structure) is None or found.noise is None:
            return shares
        share, (low, high) = np.ravel(self.noise_share_), np.reshape(self.noise_share_interval_, (-1, 2)).T
        if self.method_ != "surrogate":
            # Unlike a surrogate, the means still have some of the noise.
            variance = found.means.var(axis=0, ddof=1) * share / np.where(found.noise > 0, found.noise, 1)
            share = np.where(found.noise > 0, np.maximum(1 - variance, 0), 0)
        noise = Indices.symmetric(share[:, np.newaxis], (high - low)[:, np.newaxis] / 2)
        return shares.less_noise(noise, np.nan_to_num(shares.value))

    def _check_sample(self, sample: Sample) -> bool:
        """Refuse runs that the method cannot use, and tell whether their columns count as independent."""
        return False

    def _by_neighbours(self, game: NeighbourGame) -> Shares:
        self.method_ = "neighbors"
        # What even the closest runs differ by may be noise, which would then have been shared out.
        noise = game.most_noise[:, np.newaxis]
        shares = game.shares(self._scheme(), self.confidence).plus(noise * self._noise_parts(), 0)
        if game.unexplained.max() <= _MAX_NEIGHBOUR_LOSS:
            return shares
        return shares.flagged(
            Concern(
                "too_few_runs",
                f"Even with every input known, a run's neighbours miss {game.unexplained.max():.0%} of the "
                "variance: the runs are too sparse, or the output is noisy.",
                "Add runs, or drop idle inputs.",
            )
        )

    def _under_marginals(self, function: Function, sample: Sample, n_resamples: int = 16) -> Shares:
        """Take the columns as independent, and bootstrap the error of taking marginals from the rows."""
        seed, columns = draw_seed(self._rng), sample.random_columns

        def shares_under(X: FloatArray, n_calls: int) -> Shares:
            # The same seed every time leaves only the rows' own noise in the spread.
            self._rng = np.random.default_rng(seed)
            return self._sample_cheaply(function, empirical_inputs(X, sample.names, columns), n_calls)

        resamples = self._rng.integers(len(sample), size=(n_resamples, len(sample)))
        values = [
            shares_under(sample.X[rows], self._cheap_calls() // n_resamples).indices.value
            for rows in resamples
        ]
        spread = np.std(values, axis=0, ddof=1) * critical_value(self.confidence, n_resamples - 1)
        return shares_under(sample.X, self._cheap_calls() // 2).combined(np.nan_to_num(spread, nan=1))

    def _finish(self, shares: Shares) -> None:
        self._concerns += shares.concerns
        indices = self._of_single_runs(shares).indices
        if not hasattr(self, "noise_share_"):
            self._set_noise(Indices.symmetric(np.full((len(shares.variance), 1), np.nan)))
        # Twice the margin is four standard errors, which chance hardly ever gives.
        if np.any(
            outside := (indices.value < -2 * indices.above - 1e-9)
            | (indices.value > 1 + 2 * indices.below + 1e-9)
        ):
            self._concerns.append(
                Concern(
                    "too_few_runs",
                    "Some shares came out beyond 0 or 1 by more than chance allows, and are shown at that "
                    "bound.",
                    "The runs may depend on one another, or a few decide the variance: add runs from the "
                    "inputs.",
                    about=None if outside[-1].any() else outside[:-1].any(axis=1),
                )
            )
            indices = replace(indices, value=np.where(outside, np.clip(indices.value, 0, 1), indices.value))
        indices = indices.within(0, 1)
        self._publish_shares(indices if len(shares.variance) > 1 else indices[:1])
        self._weights = shares.variance
        if self._runs is not None or self.target != "output":
            return
        if self._structure or not is_cheap(self._evaluator.problem):
            n_runs = len(self._structure.rows) if self._structure else self._evaluator.n_calls
            self._earlier = [
                (round(share * n_runs), each[:, self._ranked()].within(0, 1).placed(self._groups.active))
                for share, each in (*shares.earlier, (1, indices))
            ]


def keep_runs(analyser: VarianceAnalyser, X: FloatArray, outputs: FloatArray, inputs: Inputs) -> None:
    """Give an analyser of a surrogate the runs behind that, for its `convergence`."""
    analyser._runs = Sample(X, outputs, inputs.names, inputs)
