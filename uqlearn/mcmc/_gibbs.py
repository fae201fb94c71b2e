"""Gibbs sampling from conditional distributions that the user can draw from."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from uqlearn._support.checks import as_generator, check_count
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.mcmc._chains import Chains, judge, room_for, starting_points
from uqlearn.mcmc._diagnostics import MIN_DRAWS


def gibbs(
    conditionals: Sequence[Callable[..., Any]],
    start: Any,
    n: int = 2000,
    *,
    n_chains: int | None = None,
    warmup: int = 500,
    random_state: RandomStateLike = None,
) -> Chains:
    """Sample a joint distribution by redrawing each coordinate, or block of them, given all the others.

    Where the conditional distributions are not known, use `metropolis_hastings`.

    Parameters
    ----------
    conditionals : sequence of callable
        ``conditional(x, rng)`` gets one chain's current point, and returns a draw of the next coordinate, or
        an array for the next few. Together they cover the coordinates in order.
    start : array-like of shape (d,) or (n_chains, d)
    n : int
        The sweeps kept from each chain.
    n_chains : int, optional
        4 by default, or the rows of `start`.
    warmup : int
        The sweeps discarded first.
    random_state : int, Generator, RandomState or None

    Examples
    --------
    >>> draws = [lambda x, rng: rng.normal(0.8 * x[1], 0.6), lambda x, rng: rng.normal(0.8 * x[0], 0.6)]
    >>> samples = gibbs(draws, [0, 0], random_state=0).samples
    >>> float(np.corrcoef(samples.T)[0, 1].round(1))
    0.8
    """
    if not isinstance(conditionals, Sequence) or not all(map(callable, conditionals)):
        raise TypeError(f"conditionals must be a list of functions of (x, rng), got {conditionals!r:.80}.")
    X, rng = starting_points(start, n_chains), as_generator(random_state)
    draws = room_for(len(X), check_count("n", n, minimum=MIN_DRAWS), X.shape[1])
    warmup = check_count("warmup", warmup, minimum=0)
    for x, chain in zip(X, draws, strict=True):
        for step in range(-warmup, len(chain)):
            _sweep(conditionals, x, rng)
            chain[max(step, 0)] = x
    return judge(draws, 1.0)


def _sweep(conditionals: Sequence[Callable[..., Any]], x: FloatArray, rng: np.random.Generator) -> None:
    end = 0
    for index, conditional in enumerate(conditionals):
        block = np.ravel(conditional(x.copy(), rng))
        if not np.isfinite(block).all():
            raise ValueError(f"conditionals[{index}] returned {block} at {x}; it must draw finite values.")
        begin, end = end, end + len(block)
        if end <= len(x):
            x[begin:end] = block
    if end != len(x):
        raise ValueError(f"conditionals drew {end} coordinates and start has {len(x)}: give one for each.")
