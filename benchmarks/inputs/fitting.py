"""Recovery of laws and copulas, the level of the tests, exactness of the transforms, and speed."""

import time
from functools import partial

import numpy as np
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, score, selected, trial

PAGE = "benchmarks/inputs.md"
FEW_ROWS, ROWS = 60, 2000
SHAPE = [[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]]
LAWS = {
    "normal": stats.norm(10, 2),
    "lognormal": stats.lognorm(0.3, scale=300),
    "gamma": stats.gamma(4, scale=2),
    "weibull": stats.weibull_min(2.2, scale=8),
    "frechet": stats.invweibull(5),
    "exponential": stats.expon(0, 3),
    "gumbel": stats.gumbel_r(1013, 558),
    "logistic": stats.logistic(),
    "student": stats.t(4),
    "uniform": stats.uniform(7, 2),
    "beta": stats.beta(2, 3),
    "poisson": stats.poisson(6),
    "negative_binomial": stats.nbinom(3, 0.3),
}
COPULAS = {
    "gaussian": uq.GaussianCopula(SHAPE),
    "student": uq.StudentCopula(SHAPE, df=4),
    "clayton": uq.ClaytonCopula(2, dim=3),
    "gumbel": uq.GumbelCopula(2, dim=3),
    "frank": uq.FrankCopula(5, dim=3),
    "independent": None,
}
# The family, and the decimals to which its values are rounded.
TESTED = {
    "normal": ("normal", 12),
    "weibull": ("weibull", 12),
    "gumbel, rounded to 100": ("gumbel", -2),
    "poisson": ("poisson", 0),
}
SAMPLES_PER_SEED = 20
STRENGTHS = [stats.lognorm(0.2, scale=10), stats.weibull_min(8, scale=10), stats.norm(10, 1.5)]
WEAK = 15.0


def recover_law(family, n_values, seed):
    truth = LAWS[family]
    fit = uq.fit_marginal(truth.rvs(n_values, random_state=seed), random_state=seed + 10**6)
    return fit.family == family, abs(fit.distribution.isf(0.001) - truth.isf(0.001)) / truth.std()


def marginals(options):
    for family in LAWS:
        row = {"Distribution": family}
        for n_values in (FEW_ROWS, ROWS):
            found, error = np.transpose(over_seeds(partial(recover_law, family, n_values), options))
            row[f"{n_values} values: family found, %"] = percent(found.mean())
            row[f"{n_values} values: error"] = f"{np.median(error):.2f}"
        yield row


def recover_copula(family, seed):
    truth = uq.Inputs([stats.expon()] * 3, COPULAS[family])
    fitted = uq.Inputs.fit(truth.sample(ROWS, random_state=seed), families="empirical")
    blocks = fitted.report.blocks
    taus = [
        uq.correlation_matrix(inputs.copula or uq.GaussianCopula(np.eye(3)), "kendall")
        for inputs in (truth, fitted)
    ]
    found = [(block.family, len(block.names)) for block in blocks] == ([(family, 3)] if truth.copula else [])
    return found, np.abs(taus[0] - taus[1]).max(), any(block.misfit for block in blocks)


def copulas(options):
    for family in COPULAS:
        found, error, misfit = np.transpose(over_seeds(partial(recover_copula, family), options))
        yield {
            "Copula": family,
            "Family found, %": percent(found.mean()),
            "Largest error in tau": f"{np.median(error):.3f}",
            "Called a misfit, %": percent(misfit.mean()),
        }


def rejections(family, decimals, seed):
    rng, rejected = np.random.default_rng(seed), []
    for _ in range(SAMPLES_PER_SEED):
        x = LAWS[family].rvs(200, random_state=rng).round(decimals)
        fit = uq.fit_marginal(x, family, random_state=rng)
        rejected.append([fit.ks_pvalue, fit.chi2_pvalue, stats.kstest(x, fit.distribution.cdf).pvalue])
    return np.mean(np.array(rejected) <= 0.05, axis=0)


def level(options):
    for name, case in TESTED.items():
        ks, chi2, plain = map(percent, np.mean(over_seeds(partial(rejections, *case), options), axis=0))
        yield {"Distribution": name, "Kolmogorov-Smirnov, %": ks, "χ², %": chi2, "scipy's `kstest`, %": plain}


def round_trips(options):
    rng = np.random.default_rng(options.first_seed)
    corners = np.array(np.meshgrid(*[[-5.0, 5]] * 3)).reshape(3, -1).T
    U = np.vstack([corners, rng.uniform(-5, 5, (20_000, 3))])
    laws = [LAWS["lognormal"], LAWS["gumbel"], LAWS["weibull"]]
    data = uq.Inputs(laws, COPULAS["student"]).sample(ROWS, random_state=rng)
    for name, copula in (
        COPULAS | {"bernstein": uq.BernsteinCopula(data), "vine": uq.VineCopula.fit(data)}
    ).items():
        inputs, start = uq.Inputs(laws, copula), time.perf_counter()
        X = inputs.from_standard(U)
        micros = (time.perf_counter() - start) / len(U) * 1e6
        yield {
            "Copula": name,
            "Largest error": f"{np.abs(inputs.to_standard(X) - U).max():.0e}",
            "µs a point": f"{micros:.2g}",
        }


def brute_force(n=10**6, batches=20):
    """Sample Clayton's copula by Marshall and Olkin's gamma frailty, which shares no code with ours."""
    rng, failures = np.random.default_rng(0), 0
    for _ in range(batches):
        unit = (1 + rng.exponential(size=(3, n)) / rng.gamma(1 / 2, size=n)) ** (-1 / 2)
        # The sum cannot be that weak unless some strength is below its 1% quantile.
        unit = unit[:, unit.min(axis=0) < 0.01]
        failures += np.sum(sum(law.ppf(u) for law, u in zip(STRENGTHS, unit, strict=True)) <= WEAK)
    return failures / (n * batches), failures**-0.5


def clayton(options):
    truth, error = brute_force()
    problem = uq.Problem(partial(np.sum, axis=1), uq.Inputs(STRENGTHS, uq.ClaytonCopula(2)), below=WEAK)
    for name, estimator in {
        "MonteCarlo": partial(uq.MonteCarlo, budget=200_000),
        "CrossEntropy": uq.CrossEntropy,
    }.items():
        trials = over_seeds(lambda seed, build=estimator: trial(build(random_state=seed), problem), options)
        result = score(trials, truth, error)
        yield {
            "Estimator": name,
            "Calls": f"{result.n_calls:.0f}",
            "Mean estimate": f"{truth * (1 + result.bias):.3e}",
            "Brute force": f"{truth:.3e} ± {percent(error)}%",
            "RMSE, %": percent(result.rmse),
            "Coverage, %": percent(result.coverage),
        }


def seconds(task):
    start = time.perf_counter()
    task()
    return f"{time.perf_counter() - start:.2g}"


def speed(options):
    import openturns as ot

    U = np.random.default_rng(options.first_seed).standard_normal((100_000, 10))
    ours = uq.Inputs([stats.lognorm(0.3), stats.gumbel_r()] * 5, uq.GaussianCopula(0.5 + 0.5 * np.eye(10)))
    copula = ot.NormalCopula(ot.CorrelationMatrix(0.5 + 0.5 * np.eye(10)))
    theirs = ot.JointDistribution([ot.LogNormal(0, 0.3), ot.Gumbel(1, 0)] * 5, copula)
    transform, points = theirs.getInverseIsoProbabilisticTransformation(), ot.Sample(U)
    yield {
        "Task": "100,000 points from standard space, 10 correlated inputs",
        "uqlearn, s": seconds(lambda: ours.from_standard(U)),
        "OpenTURNS, s": seconds(lambda: transform(points)),
    }
    for n, dim in [(ROWS, 10), (100_000, 10)]:
        laws = [list(LAWS.values())[column % 10] for column in range(dim)]
        X = uq.Inputs(laws, uq.GaussianCopula(0.5 + 0.5 * np.eye(dim))).sample(
            n, random_state=options.first_seed
        )
        yield {
            "Task": f"`Inputs.fit`, {n:,} rows of {dim} correlated columns",
            "uqlearn, s": seconds(partial(uq.Inputs.fit, X)),
            "OpenTURNS, s": "–",
        }


if __name__ == "__main__":
    options = command_line(__doc__, seeds=30).parse_args()
    tables = {table.__name__: table for table in (marginals, copulas, level, round_trips, clayton, speed)}
    for name in selected(tables, options):
        for row in tables[name](options):
            report(PAGE, name, row, options)
