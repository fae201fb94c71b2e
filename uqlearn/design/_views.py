"""What figures and reports read of a fitted optimiser, at no run."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from uqlearn._support.typing import FloatArray
from uqlearn.design._on_surrogate import BestDesign
from uqlearn.design._optimizer import DesignOptimizer
from uqlearn.design._sora import Sora
from uqlearn.models import runs_as_frame
from uqlearn.surrogates import SurrogateCheck


def design_slice(fitted: DesignOptimizer, names: Sequence[str], n: int) -> tuple[Any, FloatArray, FloatArray]:
    """Vary some design variables about the last design, on a grid of up to n values each.

    Return each one's values, the cost and, with a row for each limit, the excess. That is empty for SORA.
    """
    space, state = fitted.problem_._space, fitted._state
    z = state.assessment.found.z if state else fitted._search.z  # type: ignore[union-attr]
    places = [space.names.index(name) for name in names]
    axes = [
        np.unique(space.snapped(np.outer(np.linspace(0, 1, n), np.ones(space.dim)))[:, k]) for k in places
    ]
    Z = np.tile(z, (math.prod(map(len, axes)), 1))
    Z[:, places] = np.reshape(np.meshgrid(*axes), (len(places), -1)).T
    values = [
        [space.design(np.full(space.dim, x))[name] for x in axis]
        for name, axis in zip(names, axes, strict=True)
    ]
    if state is None:
        costs = [fitted.problem_._cost.plain(z) if space.allows(z) else np.nan for z in Z]
        return values, np.array(costs), np.empty((0, len(Z)))
    assert isinstance(state.target, BestDesign)
    land = state.target.surface(state.assessment.search, np.random.default_rng(0)).rough().land
    figures = np.array([land.row(each) if space.allows(each) else np.nan * land.row(z) for each in Z]).T
    return values, figures[0], figures[1:]


def design_evidence(fitted: DesignOptimizer) -> tuple[Any, dict[str, tuple[str, SurrogateCheck]]]:
    """Return the runs as a frame and, for each constraint and the cost, the surrogate's name and check."""
    if isinstance(search := fitted._search, Sora):
        return runs_as_frame([(fitted.problem_._overall.inputs.names, search.runs)]), {}
    assert fitted._state is not None
    best = fitted._state.assessment.search
    checks = {each.name: (each.fit.name, each.survey.verdict.check) for each in best.constraints}
    runs = runs_as_frame([(search.problem.inputs.names, search.state.log.runs)])
    return runs, checks | ({"": (fit.name, fit.check)} if (fit := best.cost_fit) else {})
