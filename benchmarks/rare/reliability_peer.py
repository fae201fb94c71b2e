"""OpenTURNS's reliability methods, run on our problems."""

import math
import time

import numpy as np
import openturns as ot

from benchmarks.harness import Trial

BUDGET = 8000
ot.Log.Show(ot.Log.NONE)


def _event(func, law):
    model = ot.PythonFunction(law.getDimension(), 1, func_sample=lambda X: func(np.array(X)).reshape(-1, 1))
    # Its default steps are absolute, and round-off then spoils the curvature along an input in the thousands.
    spreads = law.getStandardDeviation()
    model.setGradient(ot.CenteredFiniteDifferenceGradient(spreads * 1e-5, model.getEvaluation()))
    model.setHessian(ot.CenteredFiniteDifferenceHessian(spreads * 1e-3, model.getEvaluation()))
    output = ot.CompositeRandomVector(model, ot.RandomVector(law))
    return ot.ThresholdEvent(output, ot.GreaterOrEqual(), 0.0)


def _trial(build, problem, seed):
    """Run an algorithm on the problem in standard space, so that both libraries see the same margin."""
    ot.RandomGenerator.SetSeed(seed)
    start, inputs = time.perf_counter(), problem.inputs
    event = _event(lambda U: problem.model(inputs.from_standard(U)), ot.Normal(inputs.standard_dim))
    algorithm = build(event)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    result = algorithm.getResult()
    value, reach = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    n_calls = event.getFunction().getEvaluationCallsNumber()
    return Trial(value, value - reach, value + reach, True, n_calls, time.perf_counter() - start)


def subset(benchmark, seed):
    """It has no budget, so its levels are sized from the true probability to spend about as much."""
    n_chains = round(BUDGET / math.ceil(-math.log10(benchmark.probability)) / 10)

    def build(event):
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        algorithm.setBlockSize(n_chains)
        algorithm.setMaximumOuterSampling(10)
        return algorithm

    return _trial(build, benchmark.problem, seed)


def design_point_sampling(benchmark, seed):
    def build(event):
        # The gradient vanishes at the origin of a symmetric problem, so the search starts beside it.
        start = ot.Normal(event.getAntecedent().getDimension()).getRealization() * 0.1
        form = _search(ot.FORM, ot.Cobyla(), event, start)
        algorithm = ot.PostAnalyticalImportanceSampling(form)
        algorithm.setBlockSize(100)
        algorithm.setMaximumOuterSampling((BUDGET - event.getFunction().getEvaluationCallsNumber()) // 100)
        return algorithm

    return _trial(build, benchmark.problem, seed)


def stratification(benchmark, seed):
    """It has no budget either; this many directions cost about as much on `four-branch-2`."""

    def build(event):
        algorithm = ot.AdaptiveDirectionalStratification(event)
        algorithm.setMaximumOuterSampling(400)
        return algorithm

    return _trial(build, benchmark.problem, seed)


def _search(method, solver, event, start):
    solver.setStartingPoint(start)
    solver.setMaximumCallsNumber(BUDGET)
    solver.setMaximumIterationNumber(BUDGET)
    algorithm = method(solver, event)
    algorithm.run()
    return algorithm.getResult()


def _law(name):
    """The inputs in OpenTURNS's own terms, so that the transform to standard space is compared too."""
    if name == "oscillator-6":
        return ot.Normal([1, 1, 0.1, 0.5, 0.6, 1], [0.05, 0.1, 0.01, 0.05, 0.1, 0.2])
    if name == "flood-8":
        zv, zm, cb, length, width = (
            ot.Triangular(low, (low + high) / 2, high)
            for low, high in [(49, 51), (54, 56), (55, 56), (4990, 5010), (295, 305)]
        )
        flow = ot.TruncatedDistribution(ot.Gumbel(558, 1013), ot.Interval(500.0, 3000.0))
        friction = ot.TruncatedDistribution(ot.Normal(30, 8), 15.0, ot.TruncatedDistribution.LOWER)
        return ot.JointDistribution([flow, friction, zv, zm, ot.Uniform(1, 2), cb, length, width])
    laws = [ot.LogNormalMuSigma(*moments).getDistribution() for moments in [(100, 12), (20, 6), (25, 8)]]
    correlation = ot.CorrelationMatrix([[1, 0.2, 0.2], [0.2, 1, 0.5], [0.2, 0.5, 1]])
    return ot.JointDistribution(laws, ot.NormalCopula(correlation))


def indices(name, problem):
    """Return the first-order index and Breitung's, Hohenbichler's and Tvedt's, and the calls they took."""
    law = _law(name)
    event = _event(problem.model, law)
    result = _search(ot.SORM, ot.AbdoRackwitz(), event, law.getMean())
    return [
        result.getHasoferReliabilityIndex(),
        result.getGeneralisedReliabilityIndexBreitung(),
        result.getGeneralisedReliabilityIndexHohenbichler(),
        result.getGeneralisedReliabilityIndexTvedt(),
    ], event.getFunction().getEvaluationCallsNumber()
