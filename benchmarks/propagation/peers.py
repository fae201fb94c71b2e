"""Means by scipy's scrambled Sobol points and by OpenTURNS's Monte Carlo, each with its 95% interval."""

import time

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike
from scipy import integrate, special, stats

import uqlearn as uq
from benchmarks.harness import Trial

# scipy's default number of scramblings, and the power of two that brings them nearest to our budget.
REPLICATES, POINTS = 8, 1024
BUDGET = 8000


def _output(problem: uq.Problem, U: ArrayLike) -> np.ndarray:
    return np.ravel(problem.model(problem.inputs.from_standard(np.array(U)))).astype(float)


def scipy_mean(problem: uq.Problem, seed: int) -> Trial:
    start, dim = time.perf_counter(), problem.inputs.standard_dim

    def integrand(columns: np.ndarray) -> np.ndarray:
        # It first tries the centre and the corners of the cube, whose normal scores are infinite.
        return _output(problem, special.ndtri(np.reshape(columns, (dim, -1)).T.clip(1e-16, 1 - 1e-16)))

    sobol = stats.qmc.Sobol(dim, rng=seed)
    value, error = integrate.qmc_quad(
        integrand, np.zeros(dim), np.ones(dim), n_estimates=REPLICATES, n_points=POINTS, qrng=sobol
    )
    reach = stats.t.ppf(0.975, REPLICATES - 1) * error
    return Trial(value, value - reach, value + reach, True, REPLICATES * POINTS, time.perf_counter() - start)


def openturns_mean(problem: uq.Problem, seed: int) -> Trial:
    ot.RandomGenerator.SetSeed(seed)
    start, dim = time.perf_counter(), problem.inputs.standard_dim
    model = ot.PythonFunction(dim, 1, func_sample=lambda U: _output(problem, U)[:, np.newaxis])
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dim)))
    algorithm = ot.ExpectationSimulationAlgorithm(output)
    algorithm.setBlockSize(BUDGET)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    result = algorithm.getResult()
    value, error = result.getExpectationEstimate()[0], result.getStandardDeviation()[0]
    reach = stats.norm.ppf(0.975) * error
    n_calls = model.getEvaluationCallsNumber()
    return Trial(value, value - reach, value + reach, True, n_calls, time.perf_counter() - start)


PEERS = {"scipy": scipy_mean, "OpenTURNS": openturns_mean}
