"""Exact, independent draws by acceptance and rejection."""

from collections.abc import Callable
from typing import Any

import numpy as np

from uqlearn._support.checks import as_generator, check_count, check_finite
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.mcmc._chains import log_density_at, room_for

# Candidates in a batch: fewer waste less past the last draw, more hide the cost of a call.
_MIN_BATCH, _MAX_BATCH = 16, 2**14
# A tight bound may be exceeded by rounding.
_BOUND_SLACK = 1e-9


def rejection(
    log_density: Callable[..., Any],
    proposal: Any,
    n: int,
    *,
    log_bound: float,
    budget: int = 10_000_000,
    vectorized: bool = True,
    random_state: RandomStateLike = None,
) -> FloatArray:
    """Return (n, d) independent draws from a density that lies under a multiple of the proposal's.

    The share accepted falls fast with the dimension; beyond a few, use `metropolis_hastings`.

    Parameters
    ----------
    log_density : callable
        Takes (k, d) points and returns a value for each, up to a constant; -inf outside the support.
    proposal : Inputs or frozen continuous scipy distribution
    n : int
    log_bound : float
        At least log_density − proposal.logpdf everywhere. A candidate that disproves it raises an error.
    budget : int
        The most candidates to try.
    vectorized : bool
        With False, `log_density` gets one point at a time.
    random_state : int, Generator, RandomState or None

    Examples
    --------
    >>> from scipy import stats
    >>> X = rejection(lambda X: np.log(X[:, 0]), stats.uniform(), 5000, log_bound=0, random_state=0)
    >>> float(X.mean().round(1))
    0.7
    """
    n, budget = check_count("n", n), check_count("budget", budget)
    log_bound, rng = check_finite("log_bound", log_bound), as_generator(random_state)
    if not hasattr(proposal, "logpdf") or not (
        hasattr(proposal, "rvs") or hasattr(proposal, "from_standard")
    ):
        raise TypeError(
            f"proposal must be Inputs or a frozen continuous scipy distribution, got {proposal!r:.80}."
        )
    draws = room_for(n, _candidates(proposal, 1, rng)[0].shape[1])
    n_kept = n_tried = 0
    while n_kept < n:
        if n_tried == budget:
            raise ValueError(
                f"Only {n_kept} of {n} draws were accepted within budget={budget}. Raise it, lower "
                "log_bound, or choose a proposal closer to the density."
            )
        needed = (n - n_kept) * (n_tried + 1) // (n_kept + 1)
        X, log_proposal = _candidates(
            proposal, min(max(needed, _MIN_BATCH), _MAX_BATCH, budget - n_tried), rng
        )
        log_ratio = log_density_at(log_density, X, vectorized) - log_proposal
        if log_ratio.max() > log_bound + _BOUND_SLACK * max(1, abs(log_bound)):
            raise ValueError(
                f"log_bound={log_bound:g} is too low: the log ratio is {log_ratio.max():g} at "
                f"{X[log_ratio.argmax()]}. Raise it, or choose a proposal with heavier tails."
            )
        kept = X[log_ratio - log_bound > -rng.standard_exponential(len(X))][: n - n_kept]
        draws[n_kept : n_kept + len(kept)] = kept
        n_kept, n_tried = n_kept + len(kept), n_tried + len(X)
    return draws


def _candidates(proposal: Any, size: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    if hasattr(proposal, "rvs"):
        X = proposal.rvs(size=size, random_state=rng)
    else:
        X = proposal.sample(size, random_state=rng)
    return np.reshape(X, (size, -1)), np.reshape(proposal.logpdf(X), size)
