"""Mixtures of normal distributions, as families that are fitted and ranked like the others."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.fitting._families import FRACTION, POSITIVE, REAL, Family
from uqlearn.inputs.fitting._goodness import resolution

_MOST_COMPONENTS, _VALUES_PER_COMPONENT = 4, 10
# No component is narrower than this share of the data's deviation, or the likelihood would have no maximum.
_NARROWEST = 0.02


class NormalMixture(stats.rv_continuous):
    """Its shapes are each component's mean and deviation, and then the weights of all but the last."""

    def _parts(self, shapes: Any) -> tuple[Any, Any, Any]:
        shapes, k = np.array(np.broadcast_arrays(*shapes)), (len(shapes) + 1) // 3
        weights = shapes[2 * k :]
        return (
            np.concatenate([weights, [1 - weights.sum(axis=0)]]),
            shapes[: 2 * k : 2],
            shapes[1 : 2 * k : 2],
        )

    def _argcheck(self, *shapes: Any) -> Any:
        weights, _, stds = self._parts(shapes)
        return np.all((weights > 0) & (stds > 0), axis=0)

    def _logpdf(self, x: Any, *shapes: Any) -> Any:
        terms = [np.log(w / s) - ((x - m) / s) ** 2 / 2 for w, m, s in zip(*self._parts(shapes), strict=True)]
        return np.logaddexp.reduce(terms) - np.log(2 * np.pi) / 2

    def _pdf(self, x: Any, *shapes: Any) -> Any:
        return np.exp(self._logpdf(x, *shapes))

    def _cdf(self, x: Any, *shapes: Any) -> Any:
        return sum(w * special.ndtr((x - m) / s) for w, m, s in zip(*self._parts(shapes), strict=True))

    def _sf(self, x: Any, *shapes: Any) -> Any:
        return sum(w * special.ndtr((m - x) / s) for w, m, s in zip(*self._parts(shapes), strict=True))

    def _ppf(self, q: Any, *shapes: Any) -> Any:
        return self._invert(special.ndtri(q), shapes)

    def _isf(self, q: Any, *shapes: Any) -> Any:
        return self._invert(-special.ndtri(q), shapes)

    def _invert(self, z: Any, shapes: Any) -> Any:
        """Find the values of these normal scores, which lie between those of the components."""
        _, means, stds = self._parts([each + 0 * z for each in shapes])
        low, high, side = (
            (means + stds * (z - 1e-6)).min(axis=0),
            (means + stds * (z + 1e-6)).max(axis=0),
            np.where(z > 0, -1, 1),
        )

        def gap(x: Any, z: Any, side: Any, *shapes: Any) -> Any:
            tail = sum(
                w * special.ndtr(side * (x - m) / s) for w, m, s in zip(*self._parts(shapes), strict=True)
            )
            return side * special.ndtri(np.clip(tail, 1e-320, 1 - 1e-16)) - z

        found = elementwise.find_root(gap, (low, high), args=(z, side, *shapes), tolerances={"fatol": 1e-13})
        return np.where(found.success, found.x, np.where(z > 0, high, low))

    def _munp(self, order: Any, *shapes: Any) -> Any:
        weights, means, stds = self._parts(shapes)
        nodes, masses = special.roots_hermitenorm(int(np.max(order)) // 2 + 1)
        return sum(
            mass * np.sum(weights * (means + stds * node) ** order, axis=0)
            for node, mass in zip(nodes, masses / masses.sum(), strict=True)
        )


@dataclass(frozen=True)
class _MixtureFamily(Family):
    @property
    def is_open(self) -> bool:
        return False


def mixture_families(n_values: int) -> list[Family]:
    """Return a family for each number of components that so many values can support."""
    families: list[Family] = []
    for k in range(1, int(np.clip(n_values // _VALUES_PER_COMPONENT, 1, _MOST_COMPONENTS)) + 1):
        ranges: dict[str, Any] = {}
        for place in range(1, k + 1):
            ranges |= {f"mean{place}": REAL, f"std{place}": POSITIVE}
        ranges |= {f"weight{place}": FRACTION for place in range(1, k)}
        scipy = NormalMixture(name="normal_mixture", shapes=", ".join(ranges))
        families.append(_MixtureFamily("normal_mixture", scipy, ranges, partial(_by_em, k), _no_moments))
    return families


def _no_moments(x: FloatArray) -> Any:
    raise ValueError


def _by_em(k: int, x: FloatArray) -> Any:
    """Return the likeliest of a few fits, with the components in order of their means."""
    from sklearn.mixture import GaussianMixture

    centre, unit = x.mean(), x.std()
    Z, levels = (x[:, np.newaxis] - centre) / unit, (np.arange(k) + 0.5) / k
    # Components side by side, spread over the whole range, or nested about one centre.
    starts = [
        (np.quantile(Z, levels), np.full(k, 1 / k)),
        (Z.min() + levels * np.ptp(Z), np.full(k, 1 / k)),
        (np.full(k, np.median(Z)), np.geomspace(0.4, 2, k)),
    ]
    floor = max(_NARROWEST**2, (resolution(x) / unit) ** 2 / 4)
    options = {"covariance_type": "spherical", "init_params": "random_from_data", "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        fits = [
            GaussianMixture(
                k,
                tol=1e-5,
                max_iter=200,
                reg_covar=floor * (k > 1),
                weights_init=np.full(k, 1 / k),
                means_init=means[:, np.newaxis],
                precisions_init=stds**-2.0,
                **options,
            ).fit(Z)
            for means, stds in starts[: 1 if k == 1 else None]
        ]
    best = max(fits, key=lambda fit: fit.score(Z))
    order = np.argsort(best.means_[:, 0])
    pairs = np.column_stack([centre + unit * best.means_[:, 0], unit * np.sqrt(best.covariances_)])
    return [*pairs[order].ravel(), *best.weights_[order][:-1]]
