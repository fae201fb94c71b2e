"""One question as a frozen state, which `ask` and `tell` step, and the parts that steer it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy import special

from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import FIRST_REPEATS, N_SEEDS, Evaluator, Problem, nudged
from uqlearn.inputs import unit_design
from uqlearn.learning._log import REPEAT, Batch, Draw, RunLog, key_of
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._surrogates import Surrogates
from uqlearn.models import Runs
from uqlearn.tables import check_points

# Batches in a budget: more of them place each run better, and cost more refits.
_BATCHES = 15
# Above this size the search for an even design is slow, and gains little.
_MAXIMIN_POINTS = 1000


class Acquisition(Protocol):
    """A batch rule: any function or object that can be called like this."""

    def __call__(self, state: "State", n: int, rng: np.random.Generator) -> Any:
        """Return from 1 to n physical points to run next, as an array or a frame. Draw only from `rng`."""


class StoppingRule(Protocol):
    """A stopping rule: any function or object that can be called like this."""

    def __call__(self, state: "State") -> bool:
        """Tell whether to stop before the budget is spent. It is asked after every fit."""


class Target:
    """What the runs are for. A subclass writes `propose` and `assess`, and may replace any other method.

    A target holds no state of its own: each method reads the `State`, and draws only from `rng`.

    Parameters
    ----------
    problem : Problem
    """

    problem: Problem
    surrogates = Surrogates()
    #: The outputs to learn, by name; all of them if it is empty.
    outputs: tuple[str, ...] = ()
    #: A stored answer stands for a later question only if that has the same tolerance.
    tolerance = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def key(self) -> str:
        """The target's value, as a text. Runs that were drawn for one key serve any target that has it."""
        return key_of(type(self).__name__, self.problem, self.outputs)

    @property
    def wants_gradients(self) -> bool:
        """Whether to take the model's gradient, if it has one, at every run."""
        return self.surrogates.takes_gradients

    def first_design(self, state: "State", rng: np.random.Generator) -> Any:
        """Return points to run while there is nothing to fit on: by default they follow the inputs."""
        n = min(max(state.budget // 4, 2 * MIN_RUNS), state.remaining)
        U = special.ndtri(even_design(n, self.problem.inputs.standard_dim, rng))
        return self.checked(state, self.problem.inputs.from_standard(U), rng)

    def checked(self, state: "State", X: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a first design, once it is known that the budget and the surrogates can serve."""
        if not state.spent:
            (evidence := self.evidence(state)).require(state.remaining)
            own, new = evidence.of_model, Batch.of(X).for_model(evidence.problem).X
            self.surrogates.rehearse(own.points.inputs, np.concatenate([own.runs.X, new]), rng)
        return X

    def evidence(self, state: "State") -> Evidence:
        """Return the runs that bear on this target."""
        return Evidence.of(state.log, self.problem, self.outputs)

    def is_ready(self, state: "State") -> bool:
        """Tell whether the first design is over. Given runs rarely reach the tails, so they do not end it."""
        return len(state.log) > state.log.n_given and self.evidence(state).is_informative

    def learn(self, state: "State", rng: np.random.Generator) -> Any:
        """Return the next `state.fit`: by default, regressions whose `predict(X, return_std)` is cheap."""
        drawn = state.log.drawn_for(self.key)
        return self.surrogates.fit(
            self.evidence(state), state.fit, state.earlier, drawn, state.remaining > 0, rng
        )

    def batch_size(self, state: "State") -> int:
        """Return how many runs to make between two fits."""
        return state.batch_size or max(MIN_RUNS // 2, round(state.budget / _BATCHES))

    def propose(self, state: "State", n: int, rng: np.random.Generator) -> Any:
        """Return from 1 to n physical points to run next. This is the default `Acquisition`."""
        raise NotImplementedError(f"{type(self).__name__} must say where to run next: write its propose.")

    def run(self, evaluator: Evaluator, X: FloatArray) -> Runs:
        """Make the runs of a batch."""
        return evaluator.run_whole(X)

    def assess(self, state: "State", rng: np.random.Generator) -> Any:
        """Return the answer as it stands, which becomes `state.assessment`."""
        raise NotImplementedError(f"{type(self).__name__} must say what its answer is: write its assess.")

    def is_settled(self, state: "State") -> bool:
        """Tell whether more runs are needless. This is the default `StoppingRule`, and never says so."""
        return False

    def suspects_noise(self, state: "State") -> bool:
        """Tell whether the fit is so poor that a few runs should be repeated, once, to see if they differ."""
        return False

    def is_answered(self, state: "State") -> bool:
        """Tell whether the answer can be relied on, so that stored runs need not be added to."""
        return True

    def summary(self, state: "State") -> dict[str, Any]:
        """Return a row for `state.history`."""
        return {"value": np.nan, "interval": (np.nan, np.nan)}


@dataclass(frozen=True, eq=False)
class State:
    """Where a question stands. Nothing in it changes, and reading it draws from no shared generator.

    Attributes
    ----------
    target : Target
    X, y : ndarray
        Every run so far, in the inputs that the model takes; `y` is NaN where one crashed.
    n_calls, remaining : int
        The runs that have been asked for and made, and those that may yet be asked for.
    fit : object or None
        What the target has learned; None during the first design.
    history : tuple of dict
        A row for each fit.
    assessment : object
        The target's answer. For a probability it has `value`, `interval`, `half_width` and `warnings`.
    """

    target: Target
    log: RunLog
    seed: int
    batch_size: int | None = None
    #: The question's runs at most, and the calls that came before it.
    budget: int = 0
    first: int = 0
    #: Points that have been asked for, and not yet told.
    pending: tuple[FloatArray, ...] = ()
    fit: Any = None
    #: The surrogates of an earlier question, to start from.
    earlier: Fit | None = None
    history: tuple[dict[str, Any], ...] = ()

    @property
    def X(self) -> FloatArray:
        return self.log.runs.X

    @property
    def y(self) -> FloatArray:
        return self.log.runs.y

    @property
    def n_calls(self) -> int:
        return self.log.n_calls

    @property
    def spent(self) -> int:
        return self.log.n_calls - self.first + len(self.pending)

    @property
    def remaining(self) -> int:
        return max(self.budget - self.spent, 0)

    @property
    def waiting(self) -> FloatArray:
        """The pending points, as an array. An input that the model does not take is at its median."""
        own, problem = np.reshape(self.pending, (-1, self.X.shape[1])), self.target.problem
        if problem.stated is None:
            return own
        X = problem.inputs.from_scores(np.zeros((len(own), problem.inputs.standard_dim)))
        X[:, problem.stated.taken] = own
        return X

    @cached_property
    def assessment(self) -> Any:
        """The target's answer from the runs so far."""
        with single_threaded():
            return self.target.assess(self, self.rng("assess"))

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a generator that depends on the seed, on how many runs there are, and on nothing else."""
        return np.random.default_rng([self.seed, len(self.log) + len(self.pending), *purpose.encode()])

    def aimed(self, target: Target, budget: int) -> Self:
        """Turn to a target, or go on with this one, with so many more runs."""
        state = replace(self, target=target, budget=budget, first=self.n_calls, pending=())
        return state if self.fit is not None and target.key == self.target.key else state.with_log(self.log)

    def with_log(self, log: RunLog) -> Self:
        """Return the state of these runs, with no fit but the surrogates to start from."""
        fit = getattr(self.fit, "fit", self.fit)
        return replace(self, log=log, fit=None, earlier=fit if isinstance(fit, Fit) else self.earlier)

    def ask(self, most: int | None = None, acquisition: Acquisition | None = None) -> tuple[Self, Batch]:
        """Return the next points, and the state in which they are pending."""
        target, rng = self.target, self.rng("ask")
        n = min(most or self.remaining, target.batch_size(self), self.remaining)
        with single_threaded():
            if self.fit is None:
                points, n = target.first_design(self, rng), self.remaining
            else:
                points = (acquisition or target.propose)(self, n, rng)
        if not isinstance(points, Batch):
            points = Batch.of(np.array(check_points("A batch", points, target.problem.inputs.names)))
        if not (0 < len(points) <= n and np.isfinite(points.X).all()):
            raise ValueError(f"A batch rule must return from 1 to {n} finite points; got {points.X!r:.200}.")
        points = points.for_model(target.problem)
        if self.fit is not None and len(points) > FIRST_REPEATS and self._may_be_noisy:
            points = points[:-FIRST_REPEATS] + self._repeats()
        if target.problem.seed_name:
            points = points.with_seeds(self.rng("seeds").integers(N_SEEDS, size=len(points)))
        return replace(self, pending=(*self.pending, *points.X)), points

    @property
    def _may_be_noisy(self) -> bool:
        asked = self.log.drawn_for(REPEAT).any() or self.pending or self.target.problem.seed_name
        return not asked and self.target.suspects_noise(self)

    def _repeats(self) -> Batch:
        """Return the latest finished runs again, moved just enough to get past a store."""
        X = self.X[~self.log.runs.crashed]
        return Batch.of(
            nudged(X[-FIRST_REPEATS:], X[:FIRST_REPEATS], self.target.problem.of_model.inputs), Draw(REPEAT)
        )

    def tell(self, log: RunLog) -> Self:
        """Take the log with some more runs, and fit again if the first design is over."""
        told = Counter(x.tobytes() for x in log.runs.X[len(self.log) :])
        waiting = Counter(x.tobytes() for x in self.pending) - told
        pending = tuple(map(np.frombuffer, waiting.elements()))
        state = replace(self, log=log, pending=pending)
        if state.fit is None and (state.remaining or pending) and not self.target.is_ready(state):
            return state
        with single_threaded():
            state = replace(state, fit=self.target.learn(state, state.rng("learn")))
        return replace(
            state, history=(*state.history, {"n_calls": log.n_calls, **self.target.summary(state)})
        )


def even_design(n: int, dim: int, rng: np.random.Generator) -> FloatArray:
    """Return n well-spread points in the unit cube."""
    return unit_design("maximin" if n <= _MAXIMIN_POINTS else "lhs", n, dim, rng)
