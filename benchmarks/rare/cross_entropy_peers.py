"""OpenTURNS's rare-event samplers on our problems, in standard normal space and at about 8000 calls."""

import math
import time

import numpy as np
import openturns as ot
from scipy import stats

from benchmarks.harness import Trial

BUDGET = 8000
# A fifth of the budget a level, as our own published variants take.
LEVEL_SIZE = BUDGET // 5
# Subset sampling needs only three levels for 1e-3.
SUBSET_LEVEL_SIZE = 2600
# Levels go on until the threshold is reached, so a run that never gets there has to be stopped.
MOST_CALLS = 5 * BUDGET


class _Margin:
    """The problem's margin, which fails above 0, with a count of its calls."""

    def __init__(self, problem):
        self.problem, self.n_calls = problem, 0

    def __call__(self, U):
        self.n_calls += len(U)
        if self.n_calls > MOST_CALLS:
            raise RuntimeError("out of calls")
        outputs = np.reshape(self.problem.model(self.problem.inputs.from_standard(np.array(U))), (len(U), -1))
        return self.problem.event.combine(self.problem.event.margins(outputs))[:, np.newaxis]


def _cross_entropy(event, margin, dim):
    return _sized(ot.StandardSpaceCrossEntropyImportanceSampling(event), LEVEL_SIZE)


def _subset(event, margin, dim, level_size=SUBSET_LEVEL_SIZE):
    return _sized(ot.SubsetSampling(event), level_size)


def _form_then_sampling(event, margin, dim):
    solver = ot.AbdoRackwitz()
    # The origin is a stationary point of several of the problems.
    solver.setStartingPoint(0.1 * ot.Normal(dim).getRealization())
    solver.setCheckStatus(False)
    form = ot.FORM(solver, event)
    form.run()
    return _sized(
        ot.PostAnalyticalImportanceSampling(form.getResult()), max(BUDGET - margin.n_calls, LEVEL_SIZE)
    )


def _sized(algorithm, n_points):
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(n_points // 100)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return algorithm


METHODS = {"cross-entropy": _cross_entropy, "subset": _subset, "FORM and sampling": _form_then_sampling}


def run(method, problem, seed, **options):
    """Return one run. One that raises or never converges counts as a flagged estimate of 0."""
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    margin, dim, start = _Margin(problem), problem.inputs.standard_dim, time.perf_counter()
    output = ot.CompositeRandomVector(
        ot.PythonFunction(dim, 1, func_sample=margin), ot.RandomVector(ot.Normal(dim))
    )
    try:
        algorithm = METHODS[method](ot.ThresholdEvent(output, ot.Greater(), 0.0), margin, dim, **options)
        algorithm.run()
    except (RuntimeError, TypeError):
        return Trial(0.0, 0.0, 0.0, False, margin.n_calls, time.perf_counter() - start)
    result = algorithm.getResult()
    value = result.getProbabilityEstimate()
    reach = stats.norm.isf(0.025) * math.sqrt(max(result.getVarianceEstimate(), 0))
    return Trial(value, value - reach, value + reach, True, margin.n_calls, time.perf_counter() - start)
