"""The result of a Markov chain sampler, and the checks that the samplers share."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern, causes_of
from uqlearn._support.checks import as_real, check_count
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ReliabilityWarning
from uqlearn.mcmc._diagnostics import effective_sample_size, r_hat

# Above this R̂ the chains disagree; a stricter limit flags many short runs that are sound.
_MAX_R_HAT = 1.05
# Below this many effective draws a mean is uncertain by a tenth of a standard deviation.
_MIN_EFFECTIVE_SIZE = 100
_DEFAULT_CHAINS = 4
# 4 GB of draws.
_MAX_VALUES = 5 * 10**8


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """Draws from Markov chains, without their warm-up, and how far to trust them.

    Attributes
    ----------
    draws : ndarray of shape (n_chains, n, d)
    samples : ndarray of shape (n_chains * n, d)
        The same draws, pooled.
    acceptance_rate : float
    effective_sample_size, r_hat : ndarray of shape (d,)
    warnings, causes : tuple of str
        Each reason to distrust the draws, and a short, stable code for each.
    reliable : bool
        True when there is no warning.

    Examples
    --------
    >>> from uqlearn.mcmc import metropolis_hastings
    >>> chains = metropolis_hastings(lambda X: -X[:, 0] ** 2 / 2, [0.0], 1000, random_state=0)
    >>> chains.draws.shape, chains.samples.shape, chains.reliable
    ((4, 1000, 1), (4000, 1), True)
    """

    draws: FloatArray
    acceptance_rate: float
    effective_sample_size: FloatArray
    r_hat: FloatArray
    warnings: tuple[str, ...]

    @property
    def samples(self) -> FloatArray:
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def reliable(self) -> bool:
        return not self.warnings

    @property
    def causes(self) -> tuple[str, ...]:
        return causes_of(self.warnings)

    def __repr__(self) -> str:
        rows = [
            ("draws", "{} chains of {:,}, dimension {}".format(*self.draws.shape)),
            ("accepted", f"{self.acceptance_rate:.0%}"),
            ("least effective", f"{self.effective_sample_size.min():,.0f}"),
            ("largest R-hat", f"{self.r_hat.max():.3f}"),
            ("reliable", "yes" if self.reliable else "NO"),
            *(("warning", message) for message in self.warnings),
        ]
        return "\n".join(["Chains", *(f"  {label:<19}{text}" for label, text in rows)])


def judge(draws: FloatArray, acceptance_rate: float) -> Chains:
    """Diagnose the draws, and warn at the line that called the sampler."""
    sizes, ratios = effective_sample_size(draws), r_hat(draws)
    if np.isnan(sizes).any():
        concern = Concern(
            "not_converged",
            f"Coordinate {np.isnan(sizes).argmax()} never moved.",
            "Check the density and the start.",
        )
    elif ratios.max() > _MAX_R_HAT:
        concern = Concern(
            "not_converged",
            f"The chains disagree on coordinate {ratios.argmax()} (R-hat {ratios.max():.2f}).",
            "Raise n and warmup; if the density has several modes, use AdaptiveImportanceSampling.",
        )
    elif sizes.min() < _MIN_EFFECTIVE_SIZE:
        concern = Concern(
            "too_few_runs",
            f"The draws of coordinate {sizes.argmin()} are worth {sizes.min():.0f} independent ones.",
            "Raise n.",
        )
    else:
        return Chains(draws, acceptance_rate, sizes, ratios, ())
    warnings.warn(str(concern), ReliabilityWarning, stacklevel=3)
    return Chains(draws, acceptance_rate, sizes, ratios, (concern,))


def starting_points(start: Any, n_chains: int | None) -> FloatArray:
    """Return a row per chain, from one point or from as many rows."""
    points = np.array(as_real("start", start), ndmin=1)
    if points.ndim > 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(f"start must be one finite point, or a row per chain; got {start!r:.80}.")
    if points.ndim == 1:
        count = _DEFAULT_CHAINS if n_chains is None else check_count("n_chains", n_chains)
        return np.tile(points, (count, 1))
    if n_chains not in (None, len(points)):
        raise ValueError(f"start has {len(points)} rows and n_chains is {n_chains!r}: leave n_chains out.")
    return points


def room_for(*shape: int) -> FloatArray:
    """Return an empty array for the draws, unless it is absurdly large."""
    if np.prod(shape, dtype=float) > _MAX_VALUES:
        raise ValueError(f"n asks for draws of shape {shape}, which is over 4 GB. Lower n.")
    return np.empty(shape)


def log_density_at(log_density: Callable[..., Any], X: FloatArray, vectorized: bool) -> FloatArray:
    """Call the user's function on a copy of the points, and refuse what is not a log density."""
    returned = log_density(X.copy()) if vectorized else list(map(log_density, X.copy()))
    values = as_real("What log_density returns", returned)
    if values.size != len(X):
        raise ValueError(
            f"log_density must return one value for each of the {len(X)} rows it gets, got shape "
            f"{values.shape}. For a function of one point, pass vectorized=False."
        )
    values = values.flatten()
    if not (values < np.inf).all():
        row = int(np.argmin(values < np.inf))
        raise ValueError(f"log_density is {values[row]} at {X[row]}. Return -inf outside the support.")
    return values
