"""A random process in steps, and failure as a statement about where it ends."""

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import check_count, check_finite
from uqlearn._support.pickling import dumps
from uqlearn._support.signatures import signature_of
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ModelError


class MarkovProblem:
    """A Markov chain whose score after the last step may cross a threshold: what `ParticleSplitting` fits.

    States are arrays of any numeric type, with a row for each particle, of shape (n,), (n, d) or more. For
    failure at any time, keep the running maximum in the state and score that.

    Parameters
    ----------
    initial : array-like or callable
        The one state that every path starts from, or ``initial(n, rng)``, which draws n states.
    step : callable
        ``step(states, rng)`` returns the next states, drawing only from the numpy Generator `rng`. If it
        has a parameter named `time`, that gets the number of steps already taken.
    score : callable, optional
        ``score(states)`` returns (n,) numbers. By default the state is its own score.
    n_steps : int
    above, below : float
        Failure is a last score ``>= above``, or ``<= below``. Give one of them.
    dtype : numpy type, optional
        The type in which the functions get the states. By default whole numbers are passed as floats, unless
        a function cannot take those, as when it uses them as indices.

    Attributes
    ----------
    n_calls : int
        The steps taken so far, one for each particle.

    Examples
    --------
    >>> MarkovProblem(0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=15, above=15)
    MarkovProblem(<lambda>, 15 steps, above=15)
    """

    dtype: Any = None

    def __init__(
        self,
        initial: Any,
        step: Callable[..., Any],
        score: Callable[..., Any] | None = None,
        *,
        n_steps: int,
        above: float | None = None,
        below: float | None = None,
        dtype: Any = None,
    ) -> None:
        self.dtype = None if dtype is None else np.dtype(dtype)
        if self.dtype is not None and self.dtype.kind not in "biufc":
            raise ValueError(f"dtype must be a type of number, got {dtype!r}.")
        if not callable(step) or not (score is None or callable(score)):
            raise TypeError(f"step and score must be functions, got {step!r:.80} and {score!r:.80}.")
        if (above is None) == (below is None):
            raise ValueError(
                f"Give one of above= or below=, got above={above!r} and below={below!r}. For a band, score "
                "the distance from its middle."
            )
        self.initial, self.step, self.score = initial, step, score
        self.n_steps = check_count("n_steps", n_steps)
        self.above, self.below = above, below
        # Scores are multiplied by the sign, so that failure is always upwards.
        self._sign = 1.0 if below is None else -1.0
        self._threshold = check_finite("above", above) if below is None else -check_finite("below", below)
        self._takes_time = _takes_time(step)
        if not callable(initial) and np.asarray(initial).dtype.kind not in "biufc":
            raise TypeError(f"initial must be numbers, or a function initial(n, rng); got {initial!r:.80}.")
        self.n_calls = 0

    def __repr__(self) -> str:
        side = f"above={self.above!r}" if self.below is None else f"below={self.below!r}"
        name = getattr(self.step, "__name__", type(self.step).__name__)
        return f"MarkovProblem({name}, {self.n_steps} steps, {side})"

    def one_sided(self) -> tuple[float, float]:
        """Return the threshold, and 1 if failure lies above it or −1 if below."""
        return self._sign * self._threshold, self._sign

    def __sklearn_clone__(self) -> Self:
        return self

    def __getstate__(self) -> bytes:
        return dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


@dataclass
class Stepper:
    """Runs a `MarkovProblem`, checks what comes back, and counts the steps against a budget."""

    problem: MarkovProblem
    budget: int
    batch_size: int | None = None
    n_calls: int = 0
    n_crashed: int = 0
    #: Whether a function has been seen to need whole numbers as such.
    _whole: bool = False

    @property
    def remaining(self) -> int:
        return self.budget - self.n_calls

    def start(self, n: int, rng: np.random.Generator) -> FloatArray:
        initial = self.problem.initial
        if callable(initial):
            return self._typed("initial", _rows("initial", initial(n, rng), n))
        return np.repeat(self._typed("initial", _rows("initial", [initial], 1)), n, axis=0)

    def _typed(self, name: str, states: FloatArray) -> FloatArray:
        dtype = self.problem.dtype
        if dtype is None:
            return states if states.dtype.kind in "biu" else states.astype(np.result_type(states, float))
        if (np.iscomplexobj(states) and dtype.kind != "c") or (
            dtype.kind in "biu" and np.any(states.astype(dtype) != states)
        ):
            raise ModelError(
                f"{name} returned {states.dtype} values that dtype={dtype} cannot hold. Widen dtype."
            )
        return states.astype(dtype)

    def call(self, func: Callable[..., Any], *states: FloatArray, **options: Any) -> Any:
        """Call one of the user's functions on copies of some states."""
        whole = self.problem.dtype is None and all(each.dtype.kind in "biu" for each in states)
        if whole and not self._whole and np.abs(states[0].astype(float)).max() < 2**53:
            try:
                return func(*(each.astype(float) for each in states), **options)
            except (IndexError, TypeError):
                self._whole = True
        return func(*(each.copy() for each in states), **options)

    def advance(self, states: FloatArray, time: int, rng: np.random.Generator) -> FloatArray:
        if self.batch_size and len(states) > self.batch_size:
            parts = np.array_split(states, math.ceil(len(states) / self.batch_size))
            return np.concatenate([self.advance(part, time, rng) for part in parts])
        options = {"time": time} if self.problem._takes_time else {}
        returned = self.call(lambda x: self.problem.step(x, rng, **options), states)
        moved = self._typed("step", _rows("step", returned, len(states)))
        self.n_calls += len(states)
        self.problem.n_calls += len(states)
        if moved.shape != states.shape:
            raise ModelError(f"step must return the shape it is given, {states.shape}; got {moved.shape}.")
        return moved

    def scores(self, states: FloatArray) -> FloatArray:
        """Return the scores, oriented so that failure is upwards."""
        score = self.problem.score
        scores = states if score is None else _rows("score", self.call(score, states), len(states))
        if scores.size != len(states):
            raise ModelError(
                f"Each state needs one score, got shape {scores.shape} for {len(states)} states. Give "
                "MarkovProblem a score function that returns (n,) numbers."
            )
        if np.iscomplexobj(scores):
            raise ModelError(
                "A score must be real, and these are complex. Give MarkovProblem a score such as numpy.abs."
            )
        bad = np.flatnonzero(~np.isfinite(scores))
        if len(bad):
            raise ModelError(
                f"{len(bad)} of {len(states)} scores are not finite, the first at state {states[bad[0]]}. "
                "Mend step or score."
            )
        return np.asarray(self.problem._sign * scores.ravel().astype(float))


@dataclass(frozen=True)
class OwnPotential:
    """The user's log potential, of the states and perhaps of those one step before, and of the time."""

    func: Callable[..., Any]
    alpha: float

    def __call__(self, stepper: Stepper, previous: FloatArray, states: FloatArray, time: int) -> FloatArray:
        named = signature_of(self.func).parameters
        options = {"time": time} if "time" in named else {}
        required = sum(each.default is each.empty for name, each in named.items() if name != "time")
        logs = _rows(
            "potential", stepper.call(self.func, *[previous, states][required < 2 :], **options), len(states)
        )
        if logs.size != len(states) or np.iscomplexobj(logs) or not np.isfinite(logs).all():
            raise ModelError(
                "potential must return a finite logarithm for each particle. A potential of 0 would drop "
                "paths that may still fail."
            )
        return np.asarray(self.alpha * logs.ravel())


def _rows(name: str, returned: Any, n: int) -> FloatArray:
    try:
        array = np.array(returned)
        array = array if array.dtype.kind in "biufc" else np.array(returned, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must return an array of numbers, got {returned!r:.200}.") from None
    if array.shape[:1] != (n,):
        raise ModelError(f"{name} must return a row for each of {n} particles, got shape {array.shape}.")
    return array


def _takes_time(step: Callable[..., Any]) -> bool:
    """Say whether the step wants the time, and refuse one that could not be called."""
    try:
        signature = signature_of(step)
    except (TypeError, ValueError):
        return False
    options = {"time": 0} if "time" in signature.parameters else {}
    try:
        signature.bind(None, None, **options)
    except TypeError:
        raise ValueError(f"step must take (states, rng) or (states, rng, time), got {signature}.") from None
    return bool(options)
