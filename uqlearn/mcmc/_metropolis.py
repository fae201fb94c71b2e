"""Metropolis-Hastings, with a random walk that tunes itself during the warm-up."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.checks import as_generator, as_real, check_count
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.mcmc._chains import Chains, judge, log_density_at, room_for, starting_points
from uqlearn.mcmc._diagnostics import MIN_DRAWS

# The best acceptance rates of a random walk, in one dimension and (Roberts et al. 1997) in many.
_RATE_ALONE, _RATE_JOINT = 0.44, 0.234
# Shares of the warm-up between updates of the covariance; the rest finds each coordinate's scale first.
_WINDOWS = (0.05, 0.1, 0.15, 0.2, 0.3)
# Warm-up steps by default, at least and per coordinate: a covariance needs more draws as it grows.
_MIN_WARMUP, _WARMUP_PER_COORDINATE = 1000, 300


def metropolis_hastings(
    log_density: Callable[..., Any],
    start: Any,
    n: int = 2000,
    *,
    proposal: Callable[..., Any] | None = None,
    n_chains: int | None = None,
    warmup: int | None = None,
    vectorized: bool = True,
    random_state: RandomStateLike = None,
) -> Chains:
    """Sample a density known up to a constant, by Markov chains.

    A chain seldom crosses between distant modes, and gives no normalising constant: for either, use
    `AdaptiveImportanceSampling`.

    Parameters
    ----------
    log_density : callable
        Takes (n_chains, d) points and returns a value for each, -inf outside the support.
    start : array-like of shape (d,) or (n_chains, d)
        Scattered rows let R̂ reveal a mode that some chains miss.
    n : int
        The draws kept from each chain.
    proposal : callable, optional
        ``proposal(X, rng)`` returns candidates Y and log q(X | Y) − log q(Y | X), which is 0 for a symmetric
        move. By default a Gaussian random walk learns its covariance in the warm-up, and is then frozen.
    n_chains : int, optional
        4 by default, or the rows of `start`.
    warmup : int, optional
        The steps discarded first: 300 per coordinate by default, and at least 1000.
    vectorized : bool
        With False, `log_density` gets one point at a time.
    random_state : int, Generator, RandomState or None

    Examples
    --------
    >>> chains = metropolis_hastings(lambda X: -((X[:, 0] - 3) ** 2) / 2, [0.0], random_state=0)
    >>> round(chains.samples.mean())
    3
    """
    X, rng = starting_points(start, n_chains), as_generator(random_state)
    dim = X.shape[1]
    draws = room_for(len(X), check_count("n", n, minimum=MIN_DRAWS), dim)
    if warmup is None:
        warmup = max(_MIN_WARMUP, _WARMUP_PER_COORDINATE * dim)
    warmup = check_count("warmup", warmup, minimum=0)
    if proposal is not None and not callable(proposal):
        raise TypeError(f"proposal must be a function of (X, rng) or None, got {proposal!r:.80}.")
    walkers = _Walkers(partial(log_density_at, log_density, vectorized=vectorized), X, rng)
    if proposal is None:
        move = partial(walkers.walk, _tune(walkers, warmup))
    else:
        move = partial(walkers.follow, proposal)
        for _ in range(warmup):
            move()
    accepted = 0.0
    for step in range(draws.shape[1]):
        accepted += move()
        draws[:, step] = walkers.X
    return judge(draws, accepted / draws.shape[1])


class _Walkers:
    """The current point of each chain. Every move returns the share of the chains that took it."""

    def __init__(
        self, log_density: Callable[[FloatArray], FloatArray], X: FloatArray, rng: np.random.Generator
    ) -> None:
        self._log_density, self.X, self.rng = log_density, X, rng
        self._heights = log_density(X)
        if np.isinf(self._heights).any():
            raise ValueError(
                f"The density is zero at start={X[self._heights.argmin()]}. Start inside its support."
            )

    def offer(self, candidates: FloatArray, log_ratio: Any = 0.0) -> float:
        heights = self._log_density(candidates)
        taken = heights - self._heights + log_ratio > -self.rng.standard_exponential(len(heights))
        self.X[taken], self._heights[taken] = candidates[taken], heights[taken]
        return np.count_nonzero(taken) / len(taken)

    def walk(self, factor: FloatArray) -> float:
        """Take a Gaussian step whose covariance is factor.T @ factor."""
        return self.offer(self.X + self.rng.standard_normal((len(self.X), len(factor))) @ factor)

    def follow(self, proposal: Callable[..., Any]) -> float:
        returned = proposal(self.X.copy(), self.rng)
        if not isinstance(returned, tuple) or len(returned) != 2 or np.shape(returned[0]) != self.X.shape:
            raise ValueError(
                f"proposal must return (candidates of shape {self.X.shape}, log ratio), got {returned!r:.80}."
            )
        return self.offer(as_real("What proposal returns", returned[0]), np.ravel(returned[1]))


def _tune(walkers: _Walkers, warmup: int) -> FloatArray:
    """Run the warm-up, and return the factor of the random walk that it arrives at."""
    n_chains, dim = walkers.X.shape
    lengths = [int(share * warmup) for share in _WINDOWS]
    factor = np.diag(_coordinate_steps(walkers, warmup - sum(lengths))) / np.sqrt(dim)
    target = _RATE_JOINT + (_RATE_ALONE - _RATE_JOINT) / dim
    previous = np.empty((0, n_chains, dim))
    for window, length in enumerate(lengths, start=1):
        visited = np.empty((length, n_chains, dim))
        for step in range(length):
            factor *= np.exp((walkers.walk(factor) - target) / np.sqrt(step + 4))
            visited[step] = walkers.X
        if window < len(lengths) and length > 1:
            factor = _refit(factor, np.concatenate([previous, visited]))
        previous = visited
    return np.asarray(factor)


def _coordinate_steps(walkers: _Walkers, n_steps: int) -> FloatArray:
    """Find a step for each coordinate by moving one at a time, which works whatever their units."""
    dim = walkers.X.shape[1]
    steps = np.where(walkers.X.any(axis=0), np.abs(walkers.X).max(axis=0) / 10, 1.0)
    for step in range(n_steps):
        axis = np.arange(dim) == step % dim
        gain = 3 * (1 - step / n_steps)
        steps[axis] *= np.exp(gain * (walkers.walk((steps * axis)[np.newaxis]) - _RATE_ALONE))
    return steps


def _refit(factor: FloatArray, visited: FloatArray) -> FloatArray:
    """Blend the walk's covariance with that of the points visited, by how much those are worth."""
    dim = len(factor)
    # Each chain is centred alone, so that chains in different modes do not stretch the step.
    deviations = (visited - visited.mean(axis=0)).reshape(-1, dim)
    # A random walk needs about 3 d steps for an independent draw, and a covariance some 2 d of those.
    trust = len(deviations) / (len(deviations) + 6 * dim**2)
    scaled = deviations * 2.38 * np.sqrt(trust / (dim * len(deviations)))
    return np.asarray(np.linalg.qr(np.vstack([scaled, np.sqrt(1 - trust) * factor]), mode="r"))
