"""A mixture of normal distributions that are bent, to follow a thin and curved posterior.

Along a component's axes, from the widest to the thinnest, each coordinate is normal about a polynomial in
those before it. So it is drawn from and evaluated exactly, and it carries a ridge on past the points so far.
"""

import heapq
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special, stats

from uqlearn._support.numerics import effective_sample_size, log_sum_exp, normalise
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.calibration.sampler._modes import Modes
from uqlearn.inputs import Variable
from uqlearn.sampling import clipped, standard_logpdf, systematic_rows

# The polynomials' most terms and degree, and the effective points that each term takes.
_TERMS, _DEGREE, _POINTS_PER_TERM = 60, 5, 4
# So many axes are chosen one by one, and the others together.
_ORDERED = 5
# A term is kept if its squared coefficient is this many times its variance.
_SIGNIFICANT = 7.0
# The polynomials are constant past so many deviations, and no deviation changes by over e to the second.
_REACH, _MOST_FLARE = 6.0, 1.5
# Each component is also drawn wider, which keeps the weights' tail light. The variances grow by these over
# the root of the dimension, and have these shares. The last reaches along the ridge, by this many times.
_WIDENINGS, _SHARES, _STRETCH = np.array([0.2, 2.0, 8.0, 1.0]), np.array([0.55, 0.22, 0.08, 0.15]), 2.5
# A component is not halved while its log volume changes by over this: it is still finding its ridge.
_GROWING = 0.2
# Outposts lie from so many to so many deviations along a component.
_OUTPOSTS = 1.2, 3.2
# The share of the prior itself, and that of the components which goes by the root of their mass.
_PRIOR_SHARE, _EVENED = 0.03, 0.3
# A component is fitted to at least so many effective points, and so many more for each coordinate.
_LEAST_POINTS, _POINTS_PER_AXIS = 40, 10
# A uniform prior of this width has a variance of 1. It counts as flat where the data have this curvature.
_WIDTH, _INFORMED, _REMOTE = math.sqrt(12), 100.0, 1e3
_LEAST_MASS, _MOST_COMPONENTS, _MOST_POINTS = 1e-6, 24, 3000


@dataclass(frozen=True, eq=False)
class Bent:
    """Coordinates z along `axes` of these `stds`; each is normal about its column of `bends`.

    A term is an earlier term, or a coordinate, times a coordinate. The log deviations are linear in z.
    """

    centre: FloatArray
    axes: FloatArray
    stds: FloatArray
    terms: tuple[tuple[int, int], ...]
    bends: FloatArray
    log_spreads: FloatArray
    flares: FloatArray

    @classmethod
    def normal(cls, centre: FloatArray, axes: FloatArray, stds: FloatArray) -> Self:
        d = len(centre)
        return cls(centre, axes, stds, (), np.zeros((d + 1, d)), np.zeros(d), np.zeros((d, d)))

    @classmethod
    def fit(cls, U: FloatArray, weights: FloatArray) -> Self:
        """Regress each coordinate on those before it, and keep the terms that stand out from chance."""
        d, size, centre = U.shape[1], float(1 / (weights @ weights)), weights @ U
        count = min(_TERMS, int(size / _POINTS_PER_TERM))
        bent = cls.normal(centre, *_axes(U - centre, weights, count))
        terms, last = _largest_terms(bent.stds[:-1], count, d)
        bent, Z = replace(bent, terms=terms), bent.coordinates(U)
        features = _features(Z, terms)
        gram, moments = features * weights @ features.T, features * weights @ Z
        gram[np.diag_indices(len(gram))] *= 1 + 1e-11
        bends, spreads = np.zeros((len(gram), d)), np.ones(d)
        for axis in range(1, d):
            used = np.flatnonzero(last < axis)
            root = np.linalg.cholesky(gram[np.ix_(used, used)] + 1e-14 * np.eye(len(used)))
            sizes = linalg.solve_triangular(root, moments[used, axis], lower=True, check_finite=False)
            variance = max(1 - float(sizes @ sizes), 1e-12) / max(1 - len(used) / size, 1 / 4)
            sizes[size * sizes**2 < _SIGNIFICANT * variance] = 0
            bends[used, axis] = linalg.solve_triangular(root.T, sizes, check_finite=False)
            spreads[axis] = (size + (n_kept := int(np.count_nonzero(sizes)))) / max(size - n_kept, 1)
        squares = (Z - features.T @ bends) ** 2
        variances = np.maximum(weights @ squares, 1e-24)
        # One step of Fisher's scoring, for a width that changes along the ridge or with the noise.
        flares = np.triu(features[1 : d + 1] * weights @ (squares / variances - 1), 1) / 2
        flares = np.clip(flares * (2 * size * flares**2 > _SIGNIFICANT), -1 / 2, 1 / 2)
        bent = replace(bent, bends=bends, flares=flares)
        variances = np.maximum(weights @ (squares * np.exp(-2 * bent._log_spreads(Z))), 1e-24)
        return replace(bent, log_spreads=np.log(spreads * variances) / 2)

    def coordinates(self, U: FloatArray) -> FloatArray:
        return np.asarray((U - self.centre) @ (self.axes / self.stds))

    def logpdf(self, U: FloatArray) -> FloatArray:
        """Return a row of log densities for each widening."""
        Z, variances = self.coordinates(U), _variances(U.shape[1])
        logs = self._log_spreads(Z)
        squares = ((Z - _features(Z, self.terms).T @ self.bends) * np.exp(-logs)) ** 2
        scales = np.log(self.stds * np.sqrt(2 * math.pi * variances)).sum(axis=1, keepdims=True)
        return np.asarray(-1 / (2 * variances) @ squares.T - scales - logs.sum(axis=1))

    @property
    def log_volume(self) -> float:
        return float(np.sum(np.log(self.stds) + self.log_spreads))

    def from_normals(self, normals: FloatArray) -> FloatArray:
        Z = normals * np.exp(self.log_spreads)
        for axis in np.flatnonzero(self.bends.any(axis=0) | self.flares.any(axis=0)):
            Z[:, axis] = self.bends[:, axis] @ _features(Z, self.terms) + normals[:, axis] * np.exp(
                self._log_spreads(Z)[:, axis]
            )
        return np.asarray(self.centre + Z @ (self.axes * self.stds).T)

    def _log_spreads(self, Z: FloatArray) -> FloatArray:
        return np.asarray(self.log_spreads + np.clip(Z @ self.flares, -_MOST_FLARE, _MOST_FLARE))


def _features(Z: FloatArray, terms: tuple[tuple[int, int], ...]) -> FloatArray:
    """Return a row for 1, for each coordinate, and for each term."""
    features, d = np.ones((1 + Z.shape[1] + len(terms), len(Z))), Z.shape[1]
    features[1 : d + 1] = np.clip(Z.T, -_REACH, _REACH)
    for row, (earlier, axis) in enumerate(terms, start=d + 1):
        np.multiply(features[earlier], features[axis + 1], out=features[row])
    return features


def _axes(U: FloatArray, weights: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return axes and the deviations along them. Each is the widest, once those before it are regressed out.

    Principal axes would not do: a thin direction looks wide where the ridge bends into it.
    """
    axes, d = np.eye(U.shape[1]), U.shape[1]
    for done in range(min(d - 1, _ORDERED)):
        Z = U @ axes
        left = Z[:, done:]
        if done:
            stds = np.sqrt(weights @ Z[:, :done] ** 2) + 1e-15
            features = _features(Z[:, :done] / stds, _largest_terms(stds, count, done)[0])
            gram = features * weights @ features.T + 1e-11 * np.eye(len(features))
            left = left - features.T @ np.linalg.solve(gram, features * weights @ left)
        axes[:, done:] = (
            axes[:, done:] @ np.linalg.svd(np.linalg.qr(left * np.sqrt(weights)[:, np.newaxis], "r"))[2].T
        )
    return axes, np.sqrt(weights @ (U @ axes) ** 2) + 1e-15


def _variances(dim: int) -> FloatArray:
    """Return a row for each widening."""
    variances = np.outer(1 + _WIDENINGS / math.sqrt(dim), np.ones(dim))
    variances[-1, 0] *= _STRETCH**2
    return variances


def _largest_terms(stds: FloatArray, count: int, dim: int) -> tuple[tuple[tuple[int, int], ...], FloatArray]:
    """Return the monomials that would be largest in a Taylor series, and each feature's last coordinate."""
    sizes, terms, last = np.minimum(stds, 1) / 2, list[tuple[int, int]](), [-1, *range(dim)]
    waiting = [(-sizes[a] * sizes[b], a + 1, b, 2) for a in range(len(sizes)) for b in range(a, len(sizes))]
    heapq.heapify(waiting)
    while waiting and len(terms) < count:
        size, earlier, axis, degree = heapq.heappop(waiting)
        terms.append((earlier, axis))
        last.append(axis)
        for later in range(axis, len(sizes)) if degree < _DEGREE else ():
            heapq.heappush(waiting, (size * sizes[later], dim + len(terms), later, degree + 1))
    return tuple(terms), np.array(last)


@dataclass(frozen=True, eq=False)
class BentMixture:
    """A proposal: components with about these shares of the posterior's mass, and the prior.

    The components live in standard space, but for the `flat` coordinates. Those have a uniform prior and keep
    their own scale, in which a ridge is cut off at a bound. In their scores it would turn a corner there.
    """

    components: tuple[Bent, ...]
    masses: FloatArray
    flat: BoolArray

    @classmethod
    def about(cls, modes: Modes, variables: list[Variable]) -> Self:
        """Start from the normal approximation at each mode."""
        dim, bents = len(variables), []
        informed = modes.curvatures.diagonal(axis1=1, axis2=2).max(axis=0, initial=0) > _INFORMED
        mixture = cls((), np.empty(0), informed & np.array([*map(_is_flat, variables)]))
        for centre, stds, axes in zip(modes.U, *modes.axes, strict=True):
            slopes = np.where(mixture.flat, _WIDTH * stats.norm.pdf(centre), 1)
            axes, stds, _ = np.linalg.svd(slopes[:, np.newaxis] * axes * stds)
            bents.append(Bent.normal(mixture._own(centre), axes, np.maximum(stds, 1e-15)))
        masses = list(normalise(modes.log_masses) + 1e-12) if bents else []
        if modes.arrivals < 2:
            # The climbs may have been of no use, as on a model with steps.
            bents, masses = [*bents, Bent.normal(np.zeros(dim), np.eye(dim), np.ones(dim))], [*masses, 1.0]
        return replace(mixture, components=tuple(bents), masses=np.array(masses))

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._from_uniforms(rng.random((n, self._n_uniforms)), rng)

    def logpdf(self, U: FloatArray) -> FloatArray:
        return log_sum_exp(self._log_parts(U))

    def outposts(self, n: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Return points that lie far along the components' ridges, and the length of each one's ridge."""
        roots = np.sqrt(self.masses)
        owners = systematic_rows(roots, n, rng.random())
        V = 1.5 * rng.standard_normal((n, len(self.flat)))
        V[:, 0] = np.resize([-1, 1], n) * rng.uniform(*_OUTPOSTS, n)
        for place in np.unique(owners):
            V[owners == place] = self.components[place].from_normals(V[owners == place])
        V[:, self.flat] = special.ndtri(np.clip(V[:, self.flat] / _WIDTH + 1 / 2, 0.01, 0.99))
        return V, np.array([each.stds[0] for each in self.components])[owners]

    def refitted(self, U: FloatArray, log_weights: FloatArray, splits: int) -> Self:
        """Take a step of EM. First halve so many components: those whose points have the most uneven weights.

        Where few of a component's points count, its heaviest count alike. So a small mode keeps its own fit.
        """
        dim, rows = U.shape[1], np.flatnonzero(log_weights > -np.inf)
        if not len(rows):
            return self
        n_void, U, log_weights = len(U) - len(rows), U[rows], log_weights[rows] - log_sum_exp(log_weights)
        parts, U = self._log_parts(U), self._own(U)
        # What the prior's share alone has reached goes to the component that is least unlikely to have it.
        owned, own = np.exp(parts[:-1] - log_sum_exp(parts)), parts[:-1] - log_sum_exp(parts[:-1])
        least, pieces = _LEAST_POINTS + _POINTS_PER_AXIS * dim, list[tuple[Bent, float]]()

        def fitted(bent: Bent, logs: FloatArray, count: float) -> tuple[Bent, float]:
            mass = float(np.exp(log_sum_exp(logs)))
            enough = int(min(least, count, count * (1 + n_void / len(U)) / 3))
            if enough <= 2 * dim + 2:
                return bent, mass
            logs = logs if effective_sample_size(logs) >= enough else clipped(logs, enough)
            heaviest = np.argsort(-logs)[:_MOST_POINTS]
            return Bent.fit(U[heaviest], normalise(logs[heaviest])), mass

        halved = np.argsort(-np.exp(own + 2 * log_weights).sum(axis=1))[
            : min(splits, _MOST_COMPONENTS - len(own))
        ]
        for place, (bent, logs) in enumerate(zip(self.components, own + log_weights, strict=True)):
            pieces.append(fitted(bent, logs, count := owned[place].sum()))
            whole = pieces[-1][0]
            if place in halved and count > 4 * least and abs(whole.log_volume - bent.log_volume) < _GROWING:
                along = 4 * whole.coordinates(U)[:, 0]
                pieces[-1:] = [
                    fitted(whole, logs + special.log_expit(sign * along), count / 2) for sign in (-1, 1)
                ]
        fits, masses = zip(*pieces, strict=True)
        kept = np.flatnonzero(np.array(masses) > _LEAST_MASS)
        return replace(self, components=tuple(fits[place] for place in kept), masses=np.array(masses)[kept])

    @property
    def _shares(self) -> FloatArray:
        """The share of each widening of each component, and then the prior's."""
        masses, roots = self.masses / self.masses.sum(), np.sqrt(self.masses)
        shares = (1 - _EVENED) * masses + _EVENED * roots / roots.sum()
        return np.append((1 - _PRIOR_SHARE) * np.outer(shares, _SHARES), _PRIOR_SHARE)

    def _log_parts(self, U: FloatArray) -> FloatArray:
        """Return the log of share times density, with a row for each component and then the prior's."""
        *logs, prior = np.split(
            np.log(self._shares)[:, np.newaxis], len(_SHARES) * (1 + np.arange(len(self.masses)))
        )
        V, slopes = self._own(U), standard_logpdf(U[:, self.flat]) + self.flat.sum() * math.log(_WIDTH)
        rows = [
            log_sum_exp(each.logpdf(V) + log) + slopes
            for each, log in zip(self.components, logs, strict=True)
        ]
        return np.array([*rows, prior[0] + standard_logpdf(U)])

    def _own(self, U: FloatArray) -> FloatArray:
        V = U.copy()
        V[..., self.flat] = _WIDTH * (special.ndtr(U[..., self.flat]) - 1 / 2)
        return V

    @property
    def _n_uniforms(self) -> int:
        return len(self.components[0].centre)

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Let the first uniform choose the part and, with what is left of it, the widest coordinate."""
        shares = self._shares
        edges = np.cumsum(shares) - shares
        parts = np.searchsorted(edges, uniforms[:, 0], side="right") - 1
        first = (uniforms[:, 0] - edges[parts]) / shares[parts]
        U = special.ndtri(np.clip(np.column_stack([first, uniforms[:, 1:]]), 1e-15, 1 - 1e-15))
        owners, widenings = np.divmod(parts, len(_SHARES))
        for place, bent in enumerate(self.components):
            rows = owners == place
            U[rows] = bent.from_normals(U[rows] * np.sqrt(_variances(U.shape[1]))[widenings[rows]])
        # A point past a bound becomes a remote one, which is not run and has no weight.
        flat = np.outer(owners < len(self.components), self.flat)
        U[flat] = np.clip(special.ndtri(np.clip(U[flat] / _WIDTH + 1 / 2, 0, 1)), -_REMOTE, _REMOTE)
        return np.asarray(U)


def _is_flat(variable: Variable) -> bool:
    """Tell whether a prior is uniform in its variable, or in the logarithm of that."""
    if variable.discrete or not variable.bounded:
        return False
    x = variable.from_score(special.ndtri(np.linspace(0.02, 0.98, 5)))
    return any(np.ptp(np.diff(each)) < 1e-6 * np.ptp(each) for each in (x, np.log(x) if x[0] > 0 else x))
