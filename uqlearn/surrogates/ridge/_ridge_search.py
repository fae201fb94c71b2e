"""Finding the directions that matter from the model's values, as a polynomial of a few linear combinations.

Weights single out a handful of points, whereas every point's value says something about the directions.
The fit is by variable projection (Hokanson and Constantine 2018), with a matrix-free Gauss-Newton step.
"""

import math
from dataclasses import dataclass

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.surrogates.ridge._monomials import Monomials, NormalEquations, count_terms

# The polynomial's degree for each number of directions, lowered so that the terms stay under a hundred.
_DEGREES = (4, 6, 5, 4, 3, 3, 2, 2, 2, 2, 2, 2, 2)
_POINTS_PER_TERM = 5
# The share of the variance left unexplained at which a fit counts as exact.
EXACT = 1e-8
# With less than this left, no further direction is sought.
_ENOUGH = 3e-6
# Generalised cross-validation has 2 here; the search for a direction overfits more than a linear fit does.
OVERFIT_PENALTY = 2.6
# Bending a direction to suit a few remote points can lower the log error by about this times d/n.
_WARY_PENALTY = 18
# A new direction must lower the log of the penalised error by this much.
LEAST_GAIN = 0.03
# Gauss-Newton stops at a step that removes less than this share of the error.
_LEAST_PROGRESS = 0.02
_MAX_STEPS = 20
_TRIAL_STEPS = 2
_SOLVER_STEPS = 8
_KRYLOV_STEPS = 12
# Residuals are cut at this many standard deviations, lest a few points choose the candidate directions.
_RESIDUAL_CUT = 2.0


def penalised_error(unexplained: float, n_parameters: int, n_points: int) -> float:
    """Return the log of the error to expect on new points; infinite if the points are too few."""
    free = 1 - n_parameters / n_points
    return math.log(unexplained) - OVERFIT_PENALTY * math.log(free) if free > 0.1 else math.inf


def radial_terms(squared_norms: FloatArray, dim: int) -> list[FloatArray]:
    """Return two rows that let the distance from the origin count, as when many inputs act alike."""
    score = (squared_norms - dim) / math.sqrt(2 * dim)
    return [score, score**2]


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """A polynomial along `basis`, with the share of the variance that it leaves and its penalised log."""

    basis: FloatArray
    monomials: Monomials
    regression: NormalEquations
    coefficients: FloatArray
    residual: FloatArray
    unexplained: float
    score: float

    def by_slope(self) -> FloatArray:
        """Return the basis, turned so that the polynomial slopes most along its first columns."""
        slopes = self.monomials.slopes(self.regression.features, self.coefficients)
        return np.asarray(self.basis @ np.linalg.eigh(slopes @ slopes.T).eigenvectors[:, ::-1])


class RidgeFunctionSearch:
    """Fits a standardised response by a polynomial of as few directions as it needs."""

    def __init__(self, U: FloatArray, response: FloatArray, roots: FloatArray | float = 1.0) -> None:
        """`roots` are those of the points' weights."""
        self.n, self.dim = U.shape
        self._U = U
        # Steps need few digits, and single precision halves the memory traffic that they are bound by.
        self._centred = (U - U.mean(axis=0)).astype(np.float32)
        self._response, self._roots = roots * response, roots
        self._radial = radial_terms(np.einsum("nd,nd->n", U, U), self.dim)

    def search(self, start: FloatArray, *, wary: bool = False) -> RidgeFit:
        """Refine the starting directions, then add one at a time while the penalised error falls.

        Be `wary` once earlier directions have proved false: a new one must then gain much more.
        """
        surcharge = min(_WARY_PENALTY * self.dim / self.n, 2.0) if wary else 0.0
        best = self._pruned(self.refined(start))
        while best.unexplained > _ENOUGH and best.basis.shape[1] < min(len(_DEGREES), self.dim) - 1:
            trials = [self.fit(np.column_stack([best.basis, new])) for new in self._candidates(best)]
            grown = min((self._refine(trial, _TRIAL_STEPS) for trial in trials), key=lambda fit: fit.score)
            grown = self._refine(grown, _MAX_STEPS)
            if not self._improves(grown, best, surcharge):
                break
            best = grown
        return best

    def refined(self, directions: FloatArray) -> RidgeFit:
        """Improve the directions without changing their number."""
        return self._refine(self.fit(directions), _MAX_STEPS)

    def confirmed(self, directions: FloatArray) -> FloatArray:
        """Return those of the directions, learned from other points, that help to explain these ones too."""
        fits = [self.fit(directions)]
        while fits[-1].basis.shape[1] > 1:
            fits.append(self.fit(fits[-1].by_slope()[:, :-1]))

        def error(fit: RidgeFit) -> float:
            held_out = penalised_error(fit.unexplained, len(fit.coefficients), self.n)
            return held_out + LEAST_GAIN * len(fit.basis.T)

        return min(fits, key=error).basis

    def _improves(self, grown: RidgeFit, fit: RidgeFit, surcharge: float = 0.0) -> bool:
        """Whether a further direction pays, at equal degree and allowing for a few outsized residuals."""
        if grown.monomials.degree != fit.monomials.degree:
            fit = self.fit(fit.basis, grown.monomials.degree)
        # Where a polynomial strays at a few points, any direction can be bent to reach them.
        excess = max(float(np.mean(fit.residual**4)) / fit.unexplained**2 / 3 - 1, 0)
        needed = LEAST_GAIN + max(min(OVERFIT_PENALTY * excess * self.dim / self.n, 0.7), surcharge)
        return grown.score < fit.score - needed

    def _pruned(self, fit: RidgeFit) -> RidgeFit:
        """Drop the directions along which the polynomial slopes least, if they no longer pay."""
        while fit.basis.size:
            smaller = self.fit(fit.by_slope()[:, :-1])
            if smaller.unexplained > EXACT and self._improves(fit, smaller):
                break
            fit = smaller
        return fit

    def fit(self, directions: FloatArray, degree: int | None = None) -> RidgeFit:
        """Fit the polynomial along fixed directions."""
        basis, k = np.linalg.qr(directions).Q, directions.shape[1]
        degree = degree or _DEGREES[k]
        while degree > 1 and _POINTS_PER_TERM * count_terms(k, degree) > self.n:
            degree -= 1
        variables = np.ascontiguousarray((self._U @ basis).T)
        monomials = Monomials.of(variables, degree)
        features = monomials(variables, self._radial)
        features *= self._roots
        regression = NormalEquations(features)
        coefficients = regression.coefficients(self._response)
        residual = self._response - coefficients @ regression.features
        unexplained = max(float(residual @ residual) / self.n, 1e-30)
        score = penalised_error(unexplained, len(coefficients) + k * (self.dim - k), self.n)
        return RidgeFit(basis, monomials, regression, coefficients, residual, unexplained, score)

    def _refine(self, fit: RidgeFit, n_steps: int) -> RidgeFit:
        for _ in range(n_steps if fit.basis.size else 0):
            if fit.unexplained < EXACT or fit.score == math.inf:
                break
            step = self._step(fit)
            shortened = (self.fit(fit.basis + length * step) for length in (1, 0.4, 0.1))
            before, fit = fit, next((new for new in shortened if new.unexplained < fit.unexplained), fit)
            if fit.unexplained > (1 - _LEAST_PROGRESS) * before.unexplained:
                break
        return fit

    def _step(self, fit: RidgeFit) -> FloatArray:
        """Solve the linearised problem by conjugate gradients, never forming its n × dk Jacobian."""
        basis, slopes = fit.basis, fit.monomials.slopes(fit.regression.features, fit.coefficients)
        gram = slopes @ slopes.T
        preconditioner = np.linalg.inv(gram + (1e-9 * np.trace(gram) + 1e-30) * np.eye(len(gram)))

        def descent(residual: FloatArray) -> FloatArray:
            gradient = ((slopes * residual).astype(np.float32) @ self._centred).T
            return np.asarray(gradient - basis @ (basis.T @ gradient))

        residual, step = fit.residual, np.zeros_like(basis)
        direction, previous = step, math.inf
        for _ in range(_SOLVER_STEPS):
            gradient = descent(residual)
            scaled = gradient @ preconditioner
            size = float(np.vdot(gradient, scaled))
            direction, previous = scaled + size / previous * direction, size
            moves = self._centred @ direction.astype(np.float32)
            change = fit.regression.residual(np.einsum("kn,nk->n", slopes, moves))
            if not change @ change > 0:
                break
            length = size / (change @ change)
            step, residual = step + length * direction, residual - length * change
            if length * size < _LEAST_PROGRESS / 4 * (residual @ residual):
                break
        return step

    def _candidates(self, fit: RidgeFit) -> list[FloatArray]:
        """Return the direction in which the residual slopes, that in which it curves, and the likest axis."""
        cut = _RESIDUAL_CUT * math.sqrt(fit.unexplained)
        residual = np.clip(fit.residual / cut, -1, 1)
        residual = (residual - residual.mean()).astype(np.float32)
        basis = fit.basis.astype(np.float32)
        across = self._centred - (self._centred @ basis) @ basis.T
        slope, curvature = residual @ across, np.einsum("n,nd,nd->d", residual, across, across)
        axis = np.zeros(self.dim)
        axis[np.argmax(slope**2 + curvature**2 / 2)] = 1
        return [slope, _most_curved(across, residual, curvature), axis]


def _most_curved(points: FloatArray, residual: FloatArray, start: FloatArray) -> FloatArray:
    """Return nearly the leading eigenvector of Σ rᵢuᵢuᵢᵀ, by a few Lanczos steps."""
    n_steps = min(_KRYLOV_STEPS, len(start))
    vectors, images = np.zeros((2, n_steps, len(start)), dtype=np.float32)
    vector = start
    for row in range(n_steps):
        for _ in range(2):
            vector = vector - (vectors @ vector) @ vectors
        vectors[row] = vector / max(float(np.linalg.norm(vector)), 1e-20)
        vector = images[row] = (residual * (points @ vectors[row])) @ points
    eigenvalues, eigenvectors = np.linalg.eigh(vectors @ images.T)
    return np.asarray(eigenvectors[:, np.argmax(np.abs(eigenvalues))] @ vectors)
