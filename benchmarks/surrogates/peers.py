"""Other libraries' surrogates. Each takes a uniform law and the runs, and returns a predictor."""

import math

import chaospy
import numpy as np
import openturns as ot
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)
# By the number of inputs and of runs: the total degree that suited LARS best on a trial design.
LARS_DEGREES = {(3, 100): 14, (8, 200): 4, (20, 300): 4, (8, 1000): 5}


def ranges(inputs):
    return inputs.from_standard(np.outer([-40, 40], np.ones(inputs.dim))).T.tolist()


def openturns_lars(inputs, X, y):
    law = ot.JointDistribution([ot.Uniform(*ends) for ends in ranges(inputs)])
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * inputs.dim)
    size = math.comb(inputs.dim + LARS_DEGREES[inputs.dim, len(y)], inputs.dim)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        X, y[:, None], law, ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
    )
    algorithm.run()
    return lambda new: np.ravel(algorithm.getResult().getMetaModel()(new))


def chaospy_least_squares(inputs, X, y):
    """Use the highest total degree that leaves two runs a term, on inputs scaled to [−1, 1]."""
    low, high = np.transpose(ranges(inputs))
    law = chaospy.Iid(chaospy.Uniform(-1, 1), inputs.dim)
    degree = max(degree for degree in range(20) if math.comb(inputs.dim + degree, degree) <= len(y) / 2)
    expansion = chaospy.generate_expansion(degree, law, normed=True)
    polynomial = chaospy.fit_regression(expansion, (2 * (X - low) / (high - low) - 1).T, y)
    return lambda new: polynomial(*(2 * (new - low) / (high - low) - 1).T)


def scikit_learn_process(kernel, X, y):
    process = GaussianProcessRegressor(ConstantKernel() * kernel, normalize_y=True)
    return make_pipeline(StandardScaler(), process).fit(X, y).predict


def scikit_learn_matern(inputs, X, y):
    return scikit_learn_process(Matern(np.ones(inputs.dim), nu=2.5), X, y)


def scikit_learn_rbf(inputs, X, y):
    return scikit_learn_process(RBF(np.ones(inputs.dim)), X, y)


def openturns_process(inputs, X, y):
    scaler, dim = StandardScaler().fit(X), inputs.dim
    fitter = ot.GaussianProcessFitter(
        scaler.transform(X),
        (y[:, None] - y.mean()) / y.std(),
        ot.MaternModel([1.0] * dim, 2.5),
        ot.ConstantBasisFactory(dim).build(),
    )
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    predict = regression.getResult().getMetaModel()
    return lambda new: y.mean() + y.std() * np.ravel(predict(scaler.transform(new)))
