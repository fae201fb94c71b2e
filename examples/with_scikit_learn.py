"""uqlearn's parts are scikit-learn estimators, so each library's tools work on the other's.

The last part uses the diabetes data that come with scikit-learn (Efron, Hastie, Johnstone and Tibshirani
2004). It writes with_scikit_learn.png.
"""

from matplotlib import pyplot as plt
from scipy import stats
from sklearn.datasets import load_diabetes
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import uqlearn as uq

inputs = uq.Inputs(
    {
        "load": uq.marginal("gumbel", mean=1000, std=150),
        "length": stats.uniform(1.9, 0.2),
        "modulus": uq.marginal("lognormal", mean=200e9, std=15e9),
        "inertia": uq.marginal("lognormal", mean=1e-6, std=1e-7),
    }
)


def deflection(load, length, modulus, inertia):
    """The sag of a cantilever's tip, in millimetres."""
    return 1000 * load * length**3 / (3 * modulus * inertia)


problem = uq.Problem(deflection, inputs, above=30)
X = inputs.sample(60, "lhs", random_state=0)
y = deflection(*X.T)

# 1. GridSearchCV tunes a surrogate, here choosing between two kinds.
search = GridSearchCV(
    Pipeline([("surrogate", uq.Kriging())]),
    [
        {"surrogate": [uq.PolynomialChaos(inputs)], "surrogate__degree": [1, 2, 3]},
        {"surrogate": [uq.Kriging()], "surrogate__kernel": ["matern52", "squared_exponential"]},
    ],
).fit(X, y)
print(f"The search chose {search.best_estimator_[-1]}, with Q² = {search.best_score_:.6f}.\n")

# 2. In a Pipeline, SurrogateSwap turns the problem into a cheap one for whatever follows.
steps = make_pipeline(uq.SurrogateSwap(budget=60, random_state=0), uq.SobolIndices(random_state=0))
print(steps.fit(uq.Problem(deflection, inputs))[-1], end="\n\n")

# 3. Any regressor can be the surrogate. It is cross-validated near the threshold like uqlearn's own.
cubic = make_pipeline(StandardScaler(), PolynomialFeatures(3), Ridge(alpha=1e-6))
print(uq.SurrogatePipeline(cubic, budget=120, random_state=0).fit(problem).estimate())
print(uq.CrossEntropy(random_state=0).fit(problem).estimate(), end="\n\n")

# 4. A fitted regressor is a model like any other. Which measurements drive its forecast of diabetes?
patients, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
# Leaving out the one discrete column lets the copula below redraw exactly, which is many times faster.
patients = patients.drop(columns="sex")
forecast = GradientBoostingRegressor(max_depth=2, random_state=0)
print(f"The forecast's cross-validated R² is {cross_val_score(forecast, patients, progression).mean():.2f}.")
forecast.fit(patients, progression)
population = uq.Inputs.fit(patients, families="kernel", copula="gaussian")

# Sobol indices need independent inputs, so they vary each measurement alone, into patients who cannot exist.
sobol = uq.SobolIndices(random_state=0).fit(forecast, inputs=uq.Inputs(population.marginals))
# Shapley effects keep the correlations, and credit a measurement for what it tells about the others.
shapley = uq.ShapleyEffects(random_state=0).fit(forecast, inputs=population)
print(sobol, shapley, sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
uq.plot.indices(sobol, ax=left).set_title("Sobol indices, as if the measurements were independent")
uq.plot.indices(shapley, ax=right).set_title("Shapley effects, with their correlations")
figure.savefig("with_scikit_learn.png")
