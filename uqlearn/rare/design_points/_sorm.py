"""The second-order reliability method."""

import math
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import both_sides, central_slope, second_differences
from uqlearn.inputs import QuasiRandom
from uqlearn.rare.design_points._design_point import DesignPoint, Margins
from uqlearn.rare.design_points._form import FORM
from uqlearn.sampling import largest_batch

_FORMULAS = ("breitung", "hohenbichler", "tvedt")
# The step of second differences, in standard deviations, for a smooth output and a rough one.
_STEP, _ROUGH_STEP = 0.01, 1.0
# Above this many inputs, it is cheaper to look first for the few directions in which the boundary bends.
_MANY_INPUTS = 24
# Curvatures below this change the probability by under 0.1% each.
_FLAT = 3e-4
_PARABOLOID_POINTS = 4096


@parameters(kw_only=True)
class SORM(FORM):
    """Approximate a failure probability from the design points and the boundary's curvature there.

    It is `FORM` with a paraboloid in place of each tangent, for about d² more calls a design point. With
    many inputs, only the directions in which the boundary bends are paid for. It has no sampling interval.

    Parameters
    ----------
    budget, batch_size, n_starts, gradient_step, random_state
        As for `FORM`.
    formula : {"breitung", "hohenbichler", "tvedt"}
        The one that gives the estimate. The last two are usually closer when the index is small.

    Attributes
    ----------
    curvatures_ : ndarray
        The main curvatures at the nearest design point in ascending order, positive where the boundary
        bends away from the origin.
    probabilities_ : dict
        The probability by each formula, NaN where it does not apply, and under "form" the first-order one.
    design_point_, reliability_index_, design_points_, reliability_indices_, importance_factors_, proposal_
        As for `FORM`. The second-order index is the result's `reliability_index`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> sorm = SORM().fit(uq.problems.load("parabola-30").problem)
    >>> f"{sorm.estimate().value:.3e}, {sorm.curvatures_[-1]:.2f}"
    '3.097e-04, 6.00'

    References
    ----------
    El Masri (2022), High dimensional importance sampling through projections on a low dimensional subspace,
    section 1.3.2.1; OpenTURNS's manual, SORM.
    """

    formula: str = "breitung"

    _curvature_remedy = "Use CrossEntropy, or pass this fitted SORM to ImportanceSampling.fit."

    def _check_params(self) -> None:
        check_choice("formula", self.formula, _FORMULAS)
        super()._check_params()

    def _correct(self) -> None:
        search = self._search
        self.curvatures_: FloatArray = np.empty(0)
        self.probabilities_ = {"form": self._oriented(float(search.shares.sum()))}
        self.probabilities_.update(dict.fromkeys(_FORMULAS, math.nan))
        if not search.points:
            return
        self._shapes = [_Bending(search.margins, found).principal(self._rng) for found in search.points]
        n_flat = len(search.points[0].point) - int(np.count_nonzero(search.points[0].multipliers))
        curvatures = self._shapes[0][0]
        self.curvatures_ = np.sort(np.pad(curvatures, (0, max(n_flat - len(curvatures), 0))))
        pairs = list(zip(search.points, self._shapes, strict=True))
        factors = {
            name: np.array([correction(name, found.distance, shape[0]) for found, shape in pairs])
            for name in _FORMULAS
        }
        # A search that starts on an axis of symmetry can end on a saddle, between the true design points.
        saddles = np.array([np.any(found.distance * shape[0] < -1) for found, shape in pairs])
        for name in _FORMULAS:
            factors[name][saddles & ~saddles[0]] = 0
            self.probabilities_[name] = self._oriented(float(search.shares @ factors[name]))
        if np.isnan(factors[self.formula]).any():
            self._concerns.append(
                Concern(
                    "curved_boundary",
                    "The boundary bends towards the origin too strongly, or cannot be measured, for the "
                    f"{self.formula!r} formula, so the first-order value stands in.",
                    self._curvature_remedy,
                )
            )
        self._factors = np.nan_to_num(factors[self.formula], nan=1.0)
        self._probabilities = search.shares * self._factors

    def _assumed_boundary(self, index: int, shifts: FloatArray) -> tuple[FloatArray, float]:
        (curvatures, directions), distance = self._shapes[index], self._search.points[index].distance
        if not curvatures.any() or not self._factors[index] or np.isnan(curvatures).any():
            return super()._assumed_boundary(index, shifts)
        Z = QuasiRandom("sobol", len(curvatures), self._rng).normal(_PARABOLOID_POINTS)
        log_ratios = special.log_ndtr(-distance - Z**2 @ curvatures / 2) - special.log_ndtr(-distance)
        beyond = np.clip((shifts @ directions.T) ** 2 @ curvatures / 2, -distance - 3, 3)
        return beyond, float(np.mean(np.exp(log_ratios)) / self._factors[index])

    def _diagnostics(self) -> dict[str, Any]:
        return dict(self.probabilities_)


def correction(formula: str, index: float, curvatures: FloatArray) -> float:
    """Return the second-order probability over Φ(−index), or NaN where the formula does not apply."""
    hazard = math.exp(stats.norm.logpdf(index) - special.log_ndtr(-index))

    def factor(scale: complex) -> float:
        terms = 1 + scale * curvatures.astype(complex)
        return float(np.exp(-np.log(terms).sum() / 2).real) if np.all(terms.real > 0) else math.nan

    value = factor(hazard if formula == "hohenbichler" else index)
    if formula == "tvedt":
        value += (index - hazard) * (value - factor(index + 1) + (index + 1) * (value - factor(index + 1j)))
    return value if value > 0 and value * special.ndtr(-index) <= 1 else math.nan


class _Bending:
    """Second derivatives of the boundary at a design point, along its tangent directions."""

    def __init__(self, margins: Margins, found: DesignPoint) -> None:
        self._margins, self._found = margins, found
        self._step = _ROUGH_STEP if margins.rough else _STEP
        self._has_gradient = not margins.evaluator.gradient_cost

    def principal(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Return the main curvatures and, in rows, their directions. Flat directions may be left out."""
        found = self._found
        basis = self._bent_directions(rng) if len(found.point) > _MANY_INPUTS else None
        if basis is None:
            basis = linalg.null_space(found.multipliers[:, np.newaxis] * found.jacobian).T
        if not len(basis):
            return np.empty(0), basis
        if self._has_gradient:
            hessian = np.array([self._times(direction) for direction in basis]) @ basis.T
        else:
            hessian = self._second_differences(basis)
        if not np.isfinite(hessian).all():
            return np.full(len(basis), np.nan), basis
        curvatures, rotation = np.linalg.eigh(-(hessian + hessian.T) / 2)
        return curvatures, rotation.T @ basis

    def _bent_directions(self, rng: np.random.Generator) -> FloatArray | None:
        """Return a basis of the Hessian's range, or None once the whole Hessian is the cheaper way."""
        dim = len(self._found.point)
        basis = np.empty((0, dim))
        while len(basis) < dim / 8 and not self._margins.rough:
            direction = self._found.flatten(rng.standard_normal(dim))
            direction -= basis @ direction @ basis
            image = self._found.flatten(self._times(direction / np.linalg.norm(direction)))
            image -= basis @ image @ basis
            size = np.linalg.norm(image)
            if not np.isfinite(size):
                break
            if size * math.sqrt(dim) < _FLAT:
                return basis
            basis = np.vstack([basis, image / size])
        return None

    def _times(self, direction: FloatArray) -> FloatArray:
        """Return the Hessian times a unit vector, from the gradients on either side."""

        def gradient(point: FloatArray) -> FloatArray:
            jacobian = self._margins.jacobian(point, self._margins.run(point[np.newaxis])[1])
            return np.asarray(self._found.multipliers @ jacobian[self._found.outputs])

        return central_slope(gradient, self._found.point, direction, self._step)

    def _second_differences(self, basis: FloatArray) -> FloatArray:
        found, size = self._found, len(basis)
        self._margins.afford(size * (size + 1) + 1)
        centre = found.depth(self._margins.run(found.point[np.newaxis])[0])

        def rise(shifts: FloatArray) -> FloatArray:
            return np.asarray(found.depth(self._margins.run(found.point + shifts)[0]) - centre)[:, np.newaxis]

        shifts = self._step * basis
        with np.errstate(invalid="ignore"):
            bends = both_sides(rise, shifts).sum(axis=0)
            if not np.isfinite(bends).all():
                return np.diag(bends[0])
            return np.asarray(
                second_differences(rise, shifts, bends, largest_batch(size) // 2)[0] / self._step**2
            )
