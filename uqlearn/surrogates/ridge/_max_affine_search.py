"""Fitting the soft maximum of some planes to few runs, by sparse Bayesian learning (Tipping 2001).

The planes share a slope, and each departs from it by a little in many inputs or by a lot in a few. Damped
Gauss-Newton steps alternate with updates of those prior variances, and new planes are kept if the evidence
rises.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates._warp import LOG_BOUNDS, Warp, likeliest_warp, spread_of

_MAX_PLANES = 12
# Planes tried at once, and tries in a fit. More at once get in each other's way.
_BIRTHS, _ROUNDS = 2, 6
# Steps that new planes get before they are judged; up to three times as many while the noise falls fast.
_STEPS, _FAST = 8, 0.8
# New planes are judged before they have settled, so they are kept even if the log evidence falls this much.
_GRACE = 6.0
# The squared t-statistic at which a plane's own coefficient, and a shared one, escapes the shrinkage.
_SPIKE, _SHARED_SPIKE = 4.0, 1.5
# No variance falls by more than this factor in a step, which keeps the linearisation valid.
_COOLING = 10
# New planes lean along an input, or towards one of so many runs that lie highest above the fit. They are
# tried at these multiples of the unexplained size, and placed to hold these shares of the runs.
_HIGHEST_RUNS, _LEANS, _SHARES = 6, (0.5, 1.5), (0.04, 0.12, 0.3)
# The prior variance of the shared intercept, and the noise of an exact fit. The output's spread is 1.
_WIDE, _EXACT = 100.0, 1e-12
# The deviations of one step in the log softness and in the two parameters of the warp.
_STEP_SIZES = 0.7, 0.5, 0.5


@dataclass(frozen=True, eq=False)
class SoftPlanes:
    """Row 0 of `coef` is shared by all planes, and each other row is a plane's own. Column 0 is constant."""

    coef: FloatArray
    variances: FloatArray
    log_softness: float
    warp: Warp
    noise: float
    evidence: float = -math.inf

    def heights(self, F: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the soft maximum, each plane's part in it, and its derivative in the log softness."""
        planes, softness = self.coef @ F.T, math.exp(self.log_softness)
        top = planes[1:].max(axis=0)
        below = np.maximum((planes[1:] - top) / softness, -50)
        parts = np.exp(below)
        total = parts.sum(axis=0)
        parts /= total
        excess = softness * np.log(total)
        return planes[0] + top + excess, parts, excess - softness * (parts * below).sum(axis=0)


class SoftMaxAffineSearch:
    """Features F, of which the first `n_own` may differ between planes; `spreads` scale each run's noise."""

    def __init__(
        self, F: FloatArray, n_own: int, y: FloatArray, spreads: FloatArray, thresholds: FloatArray
    ) -> None:
        self.F, self.n_own, self.y, self.spreads, self.thresholds = F, n_own, y, spreads, thresholds
        self.unit = spread_of(y)

    def search(self, start: SoftPlanes | None) -> SoftPlanes:
        """Refit, then add planes for as long as the evidence allows."""
        fit = self._refined(self._rewarped(start or self._one_plane()), _STEPS // 2)
        for _ in range(_ROUNDS if fit.noise > _EXACT else 0):
            grown = self._refined(self._grown(self._rewarped(fit)), _STEPS)
            if not grown.evidence > fit.evidence - _GRACE:
                break
            before, fit = fit, grown
            if fit.noise < _EXACT or len(fit.coef) <= len(before.coef):
                break
        return fit

    def _one_plane(self) -> SoftPlanes:
        variances = np.full((2, self.F.shape[1]), 1 / self.F.shape[1])
        variances[1], variances[:, 0] = 0, _WIDE
        warp = Warp(float(np.median(self.y)), self.unit)
        return self._refined(SoftPlanes(np.zeros_like(variances), variances, -2.0, warp, 0.1), 2)

    def _residual(self, fit: SoftPlanes, heights: FloatArray | None = None) -> FloatArray:
        heights = fit.heights(self.F)[0] if heights is None else heights
        return (fit.warp.normalised(self.y, self.unit) - heights) / self.spreads

    def _refined(self, fit: SoftPlanes, steps: int) -> SoftPlanes:
        for step in range(3 * steps):
            before, fit = fit, self._step(fit)
            if step >= steps and fit.noise > _FAST * before.noise:
                break
        counts = fit.heights(self.F)[1].sum(axis=1)
        used = np.append(
            True, (counts > min(1, counts.max()) / 2) & (np.argsort(np.argsort(-counts)) < _MAX_PLANES)
        )
        return replace(fit, coef=fit.coef[used], variances=fit.variances[used])

    def _step(self, fit: SoftPlanes) -> SoftPlanes:
        """Solve the linearised problem, in which each parameter has a unit prior and each run unit noise."""
        (heights, parts, softening), n = fit.heights(self.F), len(self.y)
        residual, free = self._residual(fit, heights), fit.variances > 0
        planes, columns = np.nonzero(free)
        moves = np.zeros((n, 2)) if fit.warp.identity else fit.warp.derivatives(self.y, self.unit)
        roots = np.append(np.sqrt(fit.variances[free]), _STEP_SIZES)
        precision = 1 / math.sqrt(fit.noise)
        J = np.vstack([np.vstack([np.ones(n), parts])[planes] * self.F.T[columns], softening, -moves.T])
        J *= roots[:, np.newaxis]
        J *= precision / self.spreads
        now = np.append(fit.coef[free], [0, 0, 0]) / roots
        change, determined, log_determinant = _solve(J, residual * precision, now)

        def loss(residual: FloatArray, coef: FloatArray) -> float:
            return float(residual @ residual / fit.noise + np.sum(coef[free] ** 2 / fit.variances[free]))

        before = loss(residual, fit.coef)
        for length in (1, 0.4, 0.1, 0):
            moved = _moved(fit, length * change * roots)
            if (after := loss(residual := self._residual(moved), moved.coef)) <= before:
                break
        known = np.zeros(free.shape)
        known[free] = np.clip(determined[:-3], 1e-12, 1 - 1e-12)
        return replace(
            moved,
            variances=self._variances(moved, known),
            noise=max(
                float(residual @ residual) / max(n - known.sum() - 3, 1), fit.noise / _COOLING, _EXACT / 10
            ),
            evidence=-(after + log_determinant + n * math.log(fit.noise)) / 2,
        )

    def _variances(self, fit: SoftPlanes, known: FloatArray) -> FloatArray:
        """MacKay's update, pooled by input for small coefficients. `known` is how far the runs fix each."""
        squares = fit.coef**2
        t_squared = squares / np.maximum(fit.variances * known * (1 - known), 1e-300)
        small = t_squared < _SPIKE
        small[0] = t_squared[0] < _SHARED_SPIKE
        pooled = small[1:, 1:] * np.array([squares[1:, 1:], known[1:, 1:]])
        (sums, counts), overall = pooled.sum(axis=1), pooled[0].sum() / max(pooled[1].sum(), 1e-9)
        floor = np.maximum(np.append(0, (sums + overall) / (counts + 1)), 0.1 * fit.noise / len(self.y))
        own = np.where(small, fit.variances / _COOLING, squares / np.maximum(known, 1e-12))
        variances = np.clip(own, floor, _WIDE)
        variances[1:, self.n_own :], variances[1:, 0], variances[0, 0] = 0, 1, _WIDE
        return np.asarray(variances)

    def _grown(self, fit: SoftPlanes) -> SoftPlanes:
        """Add the planes whose excess over the fit best matches the residual."""
        (heights, parts, _), F = fit.heights(self.F), self.F
        residual, weights = self._residual(fit, heights), self.spreads**-2
        mean_plane = parts.mean(axis=1) @ fit.coef[1:]
        size = np.std(heights + residual * self.spreads - F @ (fit.coef[0] + mean_plane))
        runs = np.argsort(-residual)[:_HIGHEST_RUNS]
        cells, axes = parts[:, runs].argmax(axis=0), np.eye(F.shape[1])[1 : self.n_own]
        away = F[runs] - (parts @ F)[cells] / parts.sum(axis=1)[cells, np.newaxis]
        away[:, self.n_own :] = 0
        leans = np.vstack([axes, -axes, away / (np.linalg.norm(away, axis=1, keepdims=True) + 1e-300)])
        parents = np.vstack([np.tile(mean_plane, (2 * len(axes), 1)), fit.coef[1:][cells]])
        gains, options = [], []
        for planes in (parents + lean * size * leans for lean in _LEANS):
            above = (planes + fit.coef[0]) @ F.T - heights
            for level in np.quantile(above, 1 - np.array(_SHARES), axis=1):
                lift = np.maximum(above - level[:, np.newaxis], 0)
                lift -= (lift @ weights / weights.sum())[:, np.newaxis]
                gains.append(lift @ (residual / self.spreads) / np.sqrt(lift**2 @ weights + 1e-300))
                options.append(planes - np.outer(level, np.eye(1, F.shape[1])))
        best = np.argsort(-np.max(gains, axis=0))[:_BIRTHS]
        born = np.array(options)[np.argmax(gains, axis=0)[best], best]
        variances = np.median(fit.variances[1:], axis=0) + born**2 + size**2 / F.shape[1]
        variances[:, self.n_own :], variances[:, 0] = 0, 1
        noise = max(float(np.mean(residual**2)), _EXACT)
        soft = max(fit.log_softness, math.log(noise) / 2)
        return SoftPlanes(
            np.vstack([fit.coef, born]), np.vstack([fit.variances, variances]), soft, fit.warp, noise
        )

    def _rewarped(self, fit: SoftPlanes) -> SoftPlanes:
        """Take the warp that is most nearly linear in the fit, and rescale the planes to it."""
        design = np.column_stack([np.ones(len(self.y)), fit.heights(self.F)[0]]) / self.spreads[:, np.newaxis]

        def squares(columns: FloatArray) -> FloatArray:
            columns = columns / self.spreads[:, np.newaxis]
            return np.asarray(((columns - design @ np.linalg.lstsq(design, columns)[0]) ** 2).sum(axis=0))

        warp = likeliest_warp(self.y, squares, self.thresholds, fit.warp)
        shift, factor = np.linalg.lstsq(design, warp.normalised(self.y, self.unit) / self.spreads)[0]
        factor = float(np.clip(factor, 1e-3, 1e3))
        coef = fit.coef * factor
        coef[0, 0] += shift
        fit = SoftPlanes(
            coef, fit.variances * factor**2, fit.log_softness + math.log(factor), warp, fit.noise
        )
        return replace(fit, noise=max(fit.noise, float(np.mean(self._residual(fit) ** 2))))


def _solve(J: FloatArray, residual: FloatArray, now: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Return the ridge step, how far the runs determine each parameter, and the log determinant.

    J has a row per parameter. The system is solved over the parameters or the runs, whichever are fewer.
    """
    dual = len(J) > J.shape[1]
    gram = blas.dsyrk(1.0, J.T, trans=int(not dual), lower=True)
    np.fill_diagonal(gram, 1 + gram.diagonal() * (1 + 1e-12))
    factor = lapack.dpotrf(gram, lower=True, overwrite_a=True)[0]
    log_determinant, root = (
        2 * float(np.log(np.abs(factor.diagonal())).sum()),
        lapack.dtrtri(factor, lower=True)[0],
    )
    if dual:
        whitened = blas.dtrmm(1.0, root, J.T, lower=True)
        step = (root @ (residual + now @ J)) @ whitened - now
        return step, np.einsum("np,np->p", whitened, whitened), log_determinant
    return (root @ (J @ residual - now)) @ root, 1 - np.einsum("np,np->p", root, root), log_determinant


def _moved(fit: SoftPlanes, change: FloatArray) -> SoftPlanes:
    coef, position = fit.coef.copy(), fit.warp.position
    coef[fit.variances > 0] += change[:-3]
    position = np.where(np.isfinite(position), np.clip(position + change[-2:], *LOG_BOUNDS), position)
    softness = min(max(fit.log_softness + change[-3], -16), 1)
    return SoftPlanes(coef, fit.variances, softness, fit.warp.at(position), fit.noise)
