"""Write what version 0.2 gives users to store. Run it with that version; the files must never be renewed.

python pickle_with_0_2.py
"""

import contextlib
import json
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression

import uqlearn as uq
from tests.promises import stored
from uqlearn.surrogates.selection._composites import Average

HERE = Path(__file__).parent / "0_2"
SEED = {"random_state": 0}
PLANE = uq.Inputs([stats.norm(1, 0.5), stats.lognorm(0.3)])
NEW = PLANE.sample(6, random_state=1)
GRADES = uq.marginal("categorical", values={"soft": 0.3, "hard": 0.7})


def inputs():
    table = uq.Inputs({"load": stats.gumbel_r(9), "life": stats.expon()}, uq.ClaytonCopula(2))
    table = dict(zip(table.names, table.sample(60, **SEED).T, strict=True))
    two = [stats.norm(), uq.marginal("weibull", mean=2, std=0.5, truncate=(1, 4))]
    kinds = {
        "fitted": uq.Inputs.fit(table),
        "fitted mixture": uq.Inputs.fit(table, families="normal_mixture", copula="gaussian"),
        "fitted kernel": uq.Inputs.fit(table, families="kernel", copula="bernstein"),
        "student": uq.Inputs(two, uq.StudentCopula(0.5, df=4)),
        "blocks": uq.Inputs([*two, stats.poisson(3)], uq.BlockCopula({(0, 1): uq.GumbelCopula(2)})),
        "categories": uq.Inputs({"a": stats.norm(), "b": 2.0, "grade": GRADES}),
        "field": uq.RandomField("squared_exponential", np.linspace(0, 1, 10), length_scale=0.5).inputs,
    }
    return {name: (each, np.asarray(each.sample(5, **SEED))) for name, each in kinds.items()}


def regressors():
    X = PLANE.sample(25, **SEED)
    y, both = stored.curved(X), np.column_stack([stored.curved(X), X.prod(axis=1)])
    slopes = np.column_stack([np.ones(len(X)), np.cos(X[:, 1])])
    noisy = y + np.random.default_rng(0).normal(0, 0.05, len(y))
    plain = [uq.PolynomialChaos(PLANE), uq.Kriging(), uq.PCKriging(PLANE), uq.LassoSurrogate(degree=2)]
    plain += [uq.RidgeSurrogate(), uq.ElasticNetSurrogate(), uq.WarpedKriging(), uq.MaxAffineRegressor()]
    plain += [uq.RidgeFunctionRegressor(), uq.WarpedRegressor(LinearRegression())]
    return {type(each).__name__: each.fit(X, y) for each in plain} | {
        "Kriging, two outputs": uq.Kriging().fit(X, both),
        "Kriging, noisy": uq.Kriging(trend="linear").fit(X, noisy),
        "Kriging, inducing points": uq.Kriging(max_points=15).fit(X, y),
        "Kriging, given noise": uq.Kriging(noise=0.0025, trend=np.sin).fit(X, noisy),
        "WarpedKriging, rotated": uq.WarpedKriging(inputs=PLANE, rotate=True).fit(X, np.exp(2 * y)),
        "WarpedKriging, noisy": uq.WarpedKriging(inputs=PLANE, threshold=3).fit(X, noisy),
        "WarpedKriging, gradients": uq.WarpedKriging(inputs=PLANE).fit(X[:10], y[:10], slopes[:10]),
        "ReducedOutputRegressor": uq.ReducedOutputRegressor().fit(X, both),
        "MultiFidelityKriging": uq.MultiFidelityKriging().fit([X, X[:8]], [y, 2 * y[:8] + X[:8, 0]]),
    }


def learned():
    """Return the surrogates that learning leaves, in each of their forms, and the swapped problems."""
    curved = uq.Problem(stored.curved, PLANE, above=3)
    cases = {
        "auto": (curved, "auto"),
        "kriging": (curved, uq.WarpedKriging()),
        "rotated": (curved, uq.WarpedKriging(rotate=True)),
        "chaos": (curved, uq.PolynomialChaos()),
        "max-affine": (uq.Problem(stored.worst, PLANE, above=3.5), uq.MaxAffineRegressor()),
        "per output": (uq.Problem(stored.two_outputs, PLANE, above=3, system="any"), "auto"),
        "crashes": (uq.Problem(stored.crashing, PLANE, above=3, on_error="failure"), uq.WarpedKriging()),
        "pass or fail": (uq.Problem(stored.passes, PLANE, above=0.5), "auto"),
        "no threshold": (uq.Problem(stored.curved, PLANE), uq.WarpedKriging()),
        "trees": (curved, ExtraTreesRegressor(3)),
        "standard space": (uq.Problem(stored.logs, PLANE, above=3), LinearRegression()),
    }
    surrogates, swapped = {}, {}
    for name, (problem, surrogate) in cases.items():
        swap = uq.SurrogateSwap(surrogate, budget=40, **SEED).fit(problem)
        surrogates[f"swap, {name}"], swapped[name] = swap.surrogate_, swap.transform(problem)
    members = [surrogates["swap, kriging"], surrogates["swap, chaos"]]
    surrogates["swap, average"] = Average.of(members, weights=(0.6, 0.4))
    surrogates["pipeline"] = uq.SurrogatePipeline(budget=30, **SEED).fit(curved).surrogate_
    guided = uq.SurrogatePipeline(budget=30, low_fidelity=stored.curved, **SEED)
    surrogates["pipeline, low fidelity"] = guided.fit(curved).surrogate_
    surrogates["moments"] = uq.Moments(surrogate="auto", budget=100, **SEED).fit(curved).surrogate_
    return surrogates, swapped


def design_and_calibration():
    problem = uq.DesignProblem(
        stored.stress, {"load": stats.norm(100, 10)}, bounds={"area": (1, 5)}, cost=stored.weight, above=50
    )
    design = uq.DesignOptimizer(budget=40, **SEED).fit(problem)
    data = uq.CalibrationProblem(stored.curved, PLANE, [2.0, 2.1], noise=0.2)
    calibration = uq.BayesianCalibration(budget=30, **SEED).fit(data)
    results = {"design": design.estimate(), "calibration": calibration.estimate()}
    results["design by FORM"] = uq.DesignOptimizer(method="form").fit(problem).estimate()
    # Neither publishes its surrogate, so these are taken from their loops.
    loops = design._search.constraints[0].loop, calibration._sampler.emulator.loop
    points = design.X_[:6], NEW
    pairs = zip(("design", "calibration"), loops, points, strict=True)
    return results, {name: (loop.verdict().surrogate, X) for name, loop, X in pairs}


def results():
    problem, two = uq.Problem(stored.curved, PLANE, above=3), uq.Problem(stored.two_outputs, PLANE)
    kinds = uq.MonteCarlo, uq.CrossEntropy, uq.SubsetSimulation, uq.LineSampling, uq.Quantile, uq.SORM
    kinds += uq.FORM, uq.AdaptiveImportanceSampling, uq.StratifiedSampling
    found = {kind.__name__: kind(budget=500, **SEED).fit(problem).estimate() for kind in kinds}
    found["flagged"] = uq.MonteCarlo(budget=20, **SEED).fit(problem).estimate()
    found["Moments"] = uq.Moments(budget=200, **SEED).fit(two).estimate()
    found["Quadrature"] = uq.Quadrature().fit(two).estimate()
    found["pipeline"] = uq.SurrogatePipeline(uq.WarpedKriging(), budget=30, **SEED).fit(problem).estimate()
    return found


def analysers():
    problem, X = uq.Problem(stored.curved, PLANE, above=3), PLANE.sample(60, **SEED)
    found = {kind.__name__: kind(budget=40, **SEED) for kind in (uq.SobolIndices, uq.ShapleyEffects)}
    found |= {"Morris": uq.Morris(budget=30, **SEED), "FAST": uq.FAST(budget=200, **SEED)}
    found |= {"EffectCurves": uq.EffectCurves(budget=32, **SEED), "Local": uq.LocalSensitivity()}
    found = {name: each.fit(problem) for name, each in found.items()}
    kinds = uq.PAWN, uq.HSIC, uq.Delta, uq.RegressionSensitivity
    return found | {kind.__name__: kind().fit(X, stored.curved(X)) for kind in kinds}


def studies():
    """Write a finished study's store, and a queue with rows pending. Return the answers and the runs."""
    model = uq.Model(stored.stress, store=HERE / "finished.sqlite")
    study = uq.Study(stored.tie(model), **SEED)
    answers = {
        "study, probability": study.probability(budget=30),
        "study, exceedance": study.exceedance([60, 65], budget=10),
        "study, quantile": study.quantile(0.99, budget=10),
        "study, moments": study.moments(budget=10),
    }
    # An analyser keeps its problem, which must not point at a file here.
    sobol = uq.Study(stored.tie(stored.stress), runs=model.runs(), **SEED).sensitivity(budget=0)
    runs = {"finished": model.runs()[["load", "area", "y"]]}
    for name, rounds in {"answered": 20, "pending": 1}.items():
        path = HERE / f"{name}.csv"
        for done in range(rounds + 1):
            with contextlib.suppress(uq.RunsPending):
                queued = uq.Study(stored.tie(offline := uq.OfflineModel(path)), **SEED)
                queued.probability(budget=30)
                queued.moments(budget=5)
                break
            if done < rounds:
                table = pd.read_csv(path, float_precision="round_trip")
                table.assign(y=stored.stress(table["load"], table["area"])).to_csv(path, index=False)
        runs[name] = offline.runs()[["load", "area", "y"]]
    return answers, sobol, {name: table.to_numpy().tolist() for name, table in runs.items()}


def predictions(surrogate, X):
    figures = {"mean": surrogate.predict(X)}
    with contextlib.suppress(TypeError):
        figures["std"] = surrogate.predict(X, return_std=True)[1]
    if hasattr(surrogate, "decision_function"):
        figures["score"] = surrogate.decision_function(X)
    return X, figures


def main():
    assert uq.__version__ == "0.2.0" and not hasattr(uq.Estimate, "causes")
    warnings.simplefilter("ignore")
    answers, sobol, runs = studies()
    (surrogates, swapped), (decided, theirs) = learned(), design_and_calibration()
    fitted = {name: (each, NEW) for name, each in (regressors() | surrogates).items()} | theirs
    X = PLANE.sample(30, **SEED)
    transformers = uq.ActiveSubspace(), uq.KarhunenLoeve(), uq.PolynomialChaosFeatures(PLANE)
    transformers = [
        each.fit(X, stored.curved(X)) for each in (*transformers, uq.StandardNormalTransformer(PLANE))
    ]
    shown = {
        "passed check": uq.check_surrogate(uq.Kriging(), X, stored.curved(X)),
        "failed check": uq.check_surrogate(LinearRegression(), X, stored.curved(X), threshold=3),
        "chains": uq.mcmc.metropolis_hastings(stored.bell, [0.0], 50, **SEED),
        "goodness of fit": uq.goodness_of_fit(X[:, 0], stats.norm()),
        "fitted marginal": uq.fit_marginal(X[:, 1]),
    }
    wide = np.vstack([NEW, [[1, 2.5], [3, 1]]])
    objects = {
        "inputs": inputs(),
        "surrogates": {name: (each, predictions(each, X)) for name, (each, X) in fitted.items()},
        "transformers": {type(each).__name__: (each, (NEW, each.transform(NEW))) for each in transformers},
        "swapped": {name: (each, stored.swapped_figures(each, wide)) for name, each in swapped.items()},
        "results": {name: (each, each.to_dict()) for name, each in (results() | answers | decided).items()},
        "analysers": {
            name: (each, (each.to_dict(), repr(each)))
            for name, each in (analysers() | {"study, sensitivity": sobol}).items()
        },
        "shown": {name: (each, repr(each)) for name, each in shown.items()},
    }
    # Each is pickled alone, as a user would, so that one that no longer opens hides no other.
    apart = {
        kind: {name: (pickle.dumps(each), expected) for name, (each, expected) in group.items()}
        for kind, group in objects.items()
    }
    (HERE / "objects.pkl.xz").write_bytes(lzma.compress(pickle.dumps(apart)))
    (HERE / "signatures.json").write_text(json.dumps(stored.signatures(), indent=0, sort_keys=True) + "\n")
    (HERE / "runs.json").write_text(json.dumps(runs) + "\n")


if __name__ == "__main__":
    main()
