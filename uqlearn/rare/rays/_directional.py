"""Directional sampling: the failure probability along random directions from the origin."""

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.rare.rays._ray_sampler import FEW_RAYS, RayBatch, RaySampler
from uqlearn.rare.rays._rays import Rays

# Below this many effective rays, or above this relative error, not even the size of the error is known.
_FEWEST_RAYS, _MOST_ERROR = 8, 0.5


@parameters(kw_only=True)
class DirectionalSampling(RaySampler):
    """Estimate a failure probability from its exact value along random directions.

    It needs no design point, and finds failure on every side of the origin. It suits up to about five
    inputs. With more, few directions point at failure, and the result says so.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem. A direction takes
        five to ten.
    batch_size : int, optional
        The most points sent to the model at once.
    design : {"sobol", "halton", "random"}
        How the directions are drawn. The first two are randomised quasi-Monte Carlo.
    search_step : float
        The spacing of the points that bracket the roots, in standard deviations. A thinner failure region
        adds variance and no bias.
    target_relative_error : float, optional
        Stop once the coefficient of variation is below this.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    history_ : list of dict
        The running estimate and its interval after each batch.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.problems.load("four-branch-2").problem
    >>> f"{DirectionalSampling(random_state=0).fit(problem).estimate().value:.1e}"
    '2.2e-03'

    References
    ----------
    Munoz Zuniga, Garnier, Remy and de Rocquigny (2010), Stratification directionnelle adaptative, section 2.
    """

    design: str = "sobol"
    search_step: float = 1.5

    _remedy = "Few directions point at failure, as is usual with many inputs: use CrossEntropy."
    _fewest_rays = _FEWEST_RAYS

    def _learn(self) -> None:
        dim = self._evaluator.dim
        self._masses = self._shares = np.ones(1)
        self._at_start = float(self._evaluator.margin(np.zeros((1, dim)))[0])
        self._begin(stats.chi(dim))

    @property
    def _window(self) -> tuple[float, float]:
        # Starting at the origin lets every ray share one call.
        return 0.0, float(self._law.isf(self._tail))

    @property
    def _std_error(self) -> float:
        """A few rays cannot show their own spread, so they get at least that of a half-space as likely."""
        tally = self._tally
        if not 0 < tally.value < 0.5 or tally.effective_rays >= FEW_RAYS:
            return super()._std_error
        # Strata multiply the rays that go where the probability is.
        n_rays = float(tally.means @ tally.counts) / tally.value
        expected = np.sqrt(half_space_variance(tally.value, self._evaluator.dim) / max(n_rays, 1))
        return max(super()._std_error, float(expected) * tally.value)

    def _concerns(self, bound: float) -> list[str]:
        concerns = super()._concerns(bound)
        if concerns or self._std_error <= _MOST_ERROR * self._tally.value:
            return concerns
        return [
            Concern(
                "few_failures",
                f"The {self._tally.n_rays:,} rays are too few for a failure this rare.",
                self._remedy,
            )
        ]

    def _draw(self, strata: IntArray, uniforms: FloatArray) -> RayBatch:
        return RayBatch(self._rays(sphere_points(uniforms)), strata, np.ones(len(strata)))

    def _rays(self, directions: FloatArray) -> Rays:
        starts, ends = (np.full(len(directions), end) for end in self._window)
        return Rays(np.zeros_like(directions), directions, starts, ends)


def half_space_variance(probability: float, dim: int) -> float:
    """Return the relative variance of one random direction's estimate, where failure is a half-space."""
    if dim == 1:
        return 1.0
    cosines = (np.arange(2000) + 0.5) / 2000
    density = stats.beta.pdf((1 + cosines) / 2, (dim - 1) / 2, (dim - 1) / 2) / 2
    masses = special.chdtrc(dim, (special.ndtri(probability) / cosines) ** 2) / probability
    return max(float(np.mean(density * masses**2)) - 1, 0.0)


def sphere_points(uniforms: FloatArray, *, positive: bool = False) -> FloatArray:
    """Map rows of d + 1 uniform numbers to the unit sphere in d dimensions, or to its positive orthant.

    The first number alone sets the first coordinate, so a circle is covered as evenly as a segment.
    """
    dim = uniforms.shape[1] - 1
    levels = (1 + uniforms[:, :dim]) / 2 if positive else uniforms[:, :dim]
    if dim == 1:
        return np.where(levels < 0.5, -1.0, 1.0)
    if dim == 2:
        angles = (np.pi / 2 if positive else 2 * np.pi) * uniforms[:, 0]
        return np.column_stack([np.cos(angles), np.sin(angles)])
    first = 2 * special.betaincinv((dim - 1) / 2, (dim - 1) / 2, levels[:, :1]) - 1
    if dim == 3:
        rest = sphere_points(uniforms[:, 1:], positive=positive)
    else:
        rest = special.ndtri(levels[:, 1:])
        rest /= np.linalg.norm(rest, axis=1, keepdims=True)
    return np.hstack([first, np.sqrt(1 - first**2) * rest])
