"""Sequential optimisation and reliability assessment (Du and Chen 2004), on the true model.

Each cycle holds every constraint at one standard point and optimises the design. It then moves each point to
the worst place on the sphere whose radius is the reliability index required.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from uqlearn._support.typing import FloatArray
from uqlearn.core import Evaluator, ProbabilityEstimate, quietly
from uqlearn.design._problem import DesignProblem
from uqlearn.design._search import Landscape, Solution, descend
from uqlearn.design._space import units_of
from uqlearn.models import Runs
from uqlearn.rare import FORM

_CYCLES = 12
# A cycle that moves no constraint by more than this, in reliability index, is the last.
_CONVERGED = 5e-3
_STEP = 1e-4
# A crash counts as so many of a margin's units on its side.
_CRASH = 1e3


class OutOfCalls(Exception):
    pass


class Sora:
    def __init__(self, problem: DesignProblem, evaluator: Evaluator) -> None:
        self.problem, self.evaluator = problem, evaluator
        self.space, self.z = problem._space, problem._family.allowed[0]
        self.path: list[FloatArray] = []
        self.converged = False
        self._has_gradient = problem.model.gradient is not None and problem._overall.stated is None
        self._known: dict[bytes, Runs] = {}

    @property
    def has_runs(self) -> bool:
        return bool(self._known)

    @property
    def runs(self) -> Runs:
        return Runs.join(list(self._known.values()))

    def start(self, limits_of: Callable[[Sequence[str]], dict[str, float]]) -> None:
        inputs = self.problem._family.at(self.z)
        origin = np.zeros((1, inputs.standard_dim))
        runs = self._run(inputs.from_standard(origin))
        self.events = self.problem._events(runs)
        self.limits = list(limits_of(list(self.events)).values())
        self._judges = [Evaluator(self.problem._with_event(inputs, each), 0) for each in self.events.values()]
        self._radii = -special.ndtri(self.limits)
        self._worst = np.repeat(origin, len(self.events), axis=0)
        # In these units a margin is a distance in standard space.
        self._units = np.ones(len(self.events))
        self.found = Solution(self.z, self.problem._cost.plain(self.z), np.full(len(self.events), np.inf))

    def cycles(self) -> Iterator[Solution]:
        unit = units_of(np.array(self.problem._cost.trials))
        try:
            for k in range(len(self.events)):
                self._units[k] *= np.linalg.norm(self._gradient(k, self._worst[k])) or 1.0
            for _ in range(_CYCLES):
                found = descend(Landscape(self.space, self._figures, lambda cost: cost / unit), self.z, 1e-3)
                self.z = found.z
                self.path.append(self.z)
                excess = np.array([self._assess(k) for k in range(len(self.events))])
                self.found = replace(found, excess=excess - _CONVERGED)
                yield self.found
                if np.all(excess < np.maximum(found.excess, 0) + _CONVERGED) and len(self.path) > 1:
                    self.converged = True
                    return
        except OutOfCalls:
            return

    @property
    def active(self) -> list[bool]:
        return list((self.found.excess > -10 * _CONVERGED).tolist())

    def probability(self, k: int) -> ProbabilityEstimate:
        """Check an active constraint by FORM, which tests its own approximation. Linearise another."""
        evaluator, excess = self.evaluator, self.found.excess[k] + _CONVERGED
        problem = self.problem._with_event(self.problem._family.at(self.z), list(self.events.values())[k])
        share = evaluator.remaining // max(sum(self.active[k:]), 1)
        if self.active[k] and share > 2 * problem.inputs.standard_dim + 3:
            with quietly():
                form = FORM(budget=share, batch_size=evaluator.batch_size, n_starts=1)
                result: ProbabilityEstimate = form.fit(problem).estimate()
            evaluator.n_calls += result.n_calls
            return result
        return ProbabilityEstimate(
            method="FORM, linearised at the worst point",
            value=special.ndtr(excess - self._radii[k]) if math.isfinite(excess) else math.nan,
            std_error=math.nan,
            interval=(math.nan, math.nan),
            confidence=math.nan,
            n_calls=evaluator.n_calls,
            warnings=("The budget ran out before FORM was checked. Raise it.",) * self.active[k],
        )

    def _assess(self, k: int) -> float:
        """Move a constraint's point to the worst on its sphere, and return its margin there."""
        radius, start = self._radii[k], self._worst[k]
        if not start.any():
            gradient = self._gradient(k, start)
            start = radius * gradient / (np.linalg.norm(gradient) or 1.0)
        found = optimize.minimize(
            lambda u: -self._margin(k, self.z, u),
            start,
            jac=lambda u: -self._gradient(k, u),
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda u: (radius**2 - u @ u) / 2, "jac": lambda u: -u},
            options={"ftol": _CONVERGED, "maxiter": 20},
        )
        self._worst[k] = found.x
        self._units[k] *= np.linalg.norm(found.jac) or 1.0
        return self._margin(k, self.z, found.x)

    def _excess(self, z: FloatArray) -> FloatArray:
        X = self.problem._family.at(z).from_standard(self._worst)
        runs = self._run(X)
        return np.array([self._margins(k, runs)[k] for k in range(len(X))])

    def _figures(self, z: FloatArray, Z: FloatArray) -> FloatArray:
        costs = [self.space.or_nan(self.problem._cost.plain, each) for each in (z, *Z)]
        if not self._has_gradient or not len(Z):
            return np.column_stack([costs, [self._excess(each) for each in (z, *Z)]])
        X = np.array([self.problem._family.at(each).from_standard(self._worst) for each in (z, *Z)])
        slopes = np.array([self._physical_gradient(k, x) for k, x in enumerate(X[0])])
        return np.column_stack([costs, self._excess(z) + np.sum(slopes * (X - X[0]), axis=2)])

    def _margin(self, k: int, z: FloatArray, u: FloatArray) -> float:
        return float(self._margins(k, self._run(self.problem._family.at(z).from_standard([u])))[0])

    def _gradient(self, k: int, u: FloatArray) -> FloatArray:
        X = self.problem._family.at(self.z).from_standard(np.vstack([u, u + _STEP * np.eye(len(u))]))
        if not self._has_gradient:
            margins = self._margins(k, self._run(X))
        else:
            margins = X @ self._physical_gradient(k, X[0])
        return np.asarray((margins[1:] - margins[0]) / _STEP)

    def _physical_gradient(self, k: int, x: FloatArray) -> FloatArray:
        judge, runs = self._judges[k], self._run(x[np.newaxis])
        judge.chosen = judge.problem.judged
        deciding = judge.event.deciding(judge.margins_of(runs))[0]
        scales = judge.event.signs(judge.select(runs).outputs)[0] / judge.units / self._units[k]
        return np.asarray(np.nan_to_num(scales[deciding] * judge.gradients(runs.X)[0, deciding]))

    def _margins(self, k: int, runs: Runs) -> FloatArray:
        margins = self._judges[k].margin_of(runs) / self._units[k]
        return np.asarray(np.nan_to_num(margins, posinf=_CRASH, neginf=-_CRASH))

    def _run(self, X: FloatArray) -> Runs:
        """Return the runs of these points, of which only the new ones are paid for."""
        new: dict[bytes, Any] = {x.tobytes(): x for x in X if x.tobytes() not in self._known}
        if len(new) > self.evaluator.remaining:
            raise OutOfCalls
        if new:
            runs = self.evaluator.run_whole(np.array(list(new.values())))
            self._known |= {key: runs.take(np.array([row])) for row, key in enumerate(new)}
        return Runs.join([self._known[x.tobytes()] for x in X])
