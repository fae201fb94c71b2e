"""OpenTURNS's active learning: kriging, the U criterion, and subset simulation on the kriging."""

import time

import numpy as np
import openturns as ot
from openturns import experimental

import uqlearn as uq
from benchmarks.harness import Trial

ot.Log.Show(ot.Log.NONE)


def active_learning(problem, budget, seed):
    """It works in standard space, from a Latin hypercube of a third of the budget.

    Its last kriging is then sampled as finely as ours, so that only the learning is compared.
    """
    ot.RandomGenerator.SetSeed(seed)
    start, inputs = time.perf_counter(), problem.inputs
    law, dim = ot.Normal(inputs.standard_dim), inputs.standard_dim

    def margin(U):
        return (problem.model(inputs.from_standard(np.array(U))) - problem.above).reshape(-1, 1)

    model = ot.PythonFunction(dim, 1, func_sample=margin)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(law)), ot.GreaterOrEqual(), 0.0)
    design = ot.LHSExperiment(law, budget // 3).generate()
    kernel = ot.MaternModel([np.sqrt(dim)] * dim, 2.5)
    fitter = ot.GaussianProcessFitter(design, model(design), kernel, ot.ConstantBasisFactory(dim).build())
    sampler = ot.SubsetSampling(event)
    sampler.setMaximumOuterSampling(10)
    sampler.setBlockSize(1000)
    learner = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, sampler, experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    learner.setSimulationAlgorithmSeed(seed)
    learner.setMaximumIterations(budget - len(design))
    learner.setConvergenceCriterion(learner.ACTIVE_LEARNING)
    try:
        learner.run()
    except (TypeError, RuntimeError):
        # Its sampler gives up where the kriging fails nowhere.
        return Trial(0.0, np.nan, np.nan, True, problem.model.n_calls, time.perf_counter() - start)
    seconds, kriging = time.perf_counter() - start, learner.getResult().getGprResult().getMetaModel()
    cheap = uq.Problem(lambda U: np.ravel(kriging(U)), uq.Inputs.standard_normal(dim), above=0)
    value = uq.CrossEntropy(budget=100_000, random_state=seed).fit(cheap).estimate().value
    return Trial(value, np.nan, np.nan, True, problem.model.n_calls, seconds)
