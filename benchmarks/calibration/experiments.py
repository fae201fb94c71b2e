"""Calibration on real kinds of experiment: unknown noise, tables of tests, model error and long signals."""

import resource
import time

import emcee
import numpy as np
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected

PAGE = "benchmarks/posterior.md"
HOURS, TIMES = np.linspace(0.5, 48, 96), np.linspace(0.1, 4, 24)
DRUG = {
    "ka": stats.lognorm(0.4, scale=1.2),
    "CL": stats.lognorm(0.3, scale=5),
    "V1": stats.lognorm(0.25, scale=30),
    "Q": stats.lognorm(0.3, scale=8),
    "V2": stats.lognorm(0.3, scale=60),
    "F": stats.beta(16, 4),
}
DECAY = {"amount": stats.norm(2, 0.4), "rate": stats.lognorm(0.5), "floor": stats.uniform(0.2, 1)}
SIZE, LENGTH = stats.lognorm(0.6, scale=0.05), stats.lognorm(0.7, scale=0.5)
NOISES = {
    "Absolute, known": {"std": 0.05},
    "Absolute": {"std": SIZE},
    "Proportional, known": {"relative": 0.05},
    "Proportional": {"relative": SIZE},
    "Correlated, known": {"std": 0.05, "length": 0.5},
    "Correlated": {"std": SIZE, "length": LENGTH},
    "All three, with gaps": {"std": SIZE, "relative": SIZE, "length": LENGTH},
    "Counts, by a log_likelihood": {},
}


def concentration(X):
    """A drug that is taken by mouth, in two compartments."""
    ka, CL, V1, Q, V2, F = X.T[:, :, np.newaxis]
    k10, k21, total = CL / V1, Q / V2, (CL + Q) / V1 + Q / V2
    a, b = ((total + sign * np.sqrt(total**2 - 4 * k10 * k21)) / 2 for sign in (1, -1))
    A, B = (k21 - a) / ((ka - a) * (b - a)), (k21 - b) / ((ka - b) * (a - b))
    return (
        500 * F * ka / V1 * (A * np.exp(-a * HOURS) + B * np.exp(-b * HOURS) - (A + B) * np.exp(-ka * HOURS))
    )


def drug(seed, budget):
    """Return the errors against a million calls of emcee, on data of this seed."""
    rng, law, prior = np.random.default_rng(seed), stats.lognorm(1, scale=0.2), uq.Inputs(DRUG)
    truth, both = np.array([[1.6, 4.2, 26, 9, 70, 0.8, 0.15]]), prior | {"noise": law}
    observed = concentration(truth[:, :6])[0] + 0.15 * rng.standard_normal(96)

    def log_density(U):
        X = both.from_standard(U)
        squares = np.sum((concentration(X[:, :6]) - observed) ** 2, axis=1)
        return -96 * np.log(X[:, 6]) - squares / (2 * X[:, 6] ** 2) - np.sum(U**2, axis=1) / 2

    sampler = emcee.EnsembleSampler(500, 7, log_density, vectorize=True)
    walkers = both.to_standard(truth) + 0.05 * rng.standard_normal((500, 7))
    sampler.run_mcmc(emcee.State(walkers, random_state=np.random.RandomState(seed).get_state()), 2000)
    draws = both.from_standard(sampler.get_chain(discard=500, thin=10, flat=True))[:, :6]
    start, problem = time.process_time(), uq.CalibrationProblem(concentration, prior, observed, law)
    result = uq.BayesianCalibration(budget=budget, random_state=seed).fit(problem).estimate()
    errors = (result.value - draws.mean(axis=0)) / draws.std(axis=0), result.std / draws.std(axis=0) - 1
    return *np.abs(errors).max(axis=1), result.reliable, time.process_time() - start


def decay(amount, rate, floor):
    return (floor + amount * np.exp(-np.outer(TIMES, rate))).T


def simulated(parts, seed):
    """Draw the parameters and the noise from their priors, simulate a series, and calibrate on it."""
    rng, prior = (
        np.random.default_rng(seed),
        uq.Inputs(DECAY if parts else DECAY | {"shape": stats.gamma(5, scale=4)}),
    )
    truth = prior.sample(1, random_state=rng)[0]
    mean = decay(*truth[:3, np.newaxis])[0]
    if parts:
        own = {
            key: part.rvs(random_state=rng) if hasattr(part, "rvs") else part for key, part in parts.items()
        }
        sizes = np.hypot(own.get("std", 0), own.get("relative", 0) * mean)
        correlation = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / own.get("length", 1e-9))
        observed = mean + sizes * (np.linalg.cholesky(correlation) @ rng.standard_normal(len(TIMES)))
        observed[(rng.random(len(TIMES)) < 0.2) & (len(parts) == 3)] = np.nan
        problem = uq.CalibrationProblem(decay, prior, observed, uq.Noise(**parts), coords={"time": TIMES})
    else:
        counts = rng.negative_binomial(truth[3], truth[3] / (truth[3] + 30 * mean))

        def log_likelihood(y, shape):
            shape = shape[:, np.newaxis]
            return stats.nbinom.logpmf(counts, shape, shape / (shape + 30 * np.maximum(y, 1e-9))).sum(axis=1)

        problem = uq.CalibrationProblem(decay, prior, log_likelihood=log_likelihood)
    result = uq.BayesianCalibration(budget=2500, confidence=0.9, random_state=seed).fit(problem).estimate()
    return np.mean(
        (result.credible_interval[0] <= truth) & (truth <= result.credible_interval[1])
    ), result.reliable


def sag(k, gap, load, heat):
    return gap + load / k * (1 + 0.2 * heat)


# What the model of the sag leaves out, the tests, and whether they vary the heat.
LEFT_OUT = {
    "Nothing": (lambda load, heat: 0 * load, 15, False),
    "A square": (lambda load, heat: 0.04 * load**2, 15, False),
    "A wave": (lambda load, heat: 0.3 * np.sin(1.2 * load), 25, False),
    "A kink": (lambda load, heat: 0.5 * np.maximum(load - 7, 0), 20, False),
    "A square, at the noise's size": (lambda load, heat: 0.006 * load**2, 15, False),
    "A term in two settings": (lambda load, heat: 0.15 * load * heat**2 + 0.3 * np.cos(3 * heat), 30, True),
    "A bump in two settings": (
        lambda load, heat: np.exp(-((load - 6) ** 2) / 8 - 4 * (heat - 0.4) ** 2),
        30,
        True,
    ),
}


def imperfect(name, seed, budget):
    """Return how often 95% bands hold the truth at new settings, and their widths."""
    (term, n, heated), rng, figures = LEFT_OUT[name], np.random.default_rng(seed), []
    tests = {"load": rng.uniform(1, 10, n), "heat": heated * rng.random(n)}
    new = {key: rng.uniform(x.min(), x.max(), 30) for key, x in tests.items()}
    tests["sag"] = sag(2, 0.3, **tests) + term(**tests) + 0.05 * rng.standard_normal(n)
    truth, prior = (
        sag(2, 0.3, **new) + term(**new),
        {"k": stats.lognorm(0.4, scale=2), "gap": stats.norm(0, 1)},
    )
    measured, start = truth + 0.05 * rng.standard_normal(30), time.process_time()
    for discrepancy in (True, False)[: 1 + (budget is None)]:
        problem = uq.CalibrationProblem(sag, prior, tests, SIZE, settings=list(new), discrepancy=discrepancy)
        calibration = uq.BayesianCalibration(budget=budget or 3000 * n, random_state=seed).fit(problem)
        found = calibration.predict(new)
        for (low, high), values in ((found.credible_interval, truth), (found.prediction_interval, measured)):
            figures.append(np.mean((low <= values) & (values <= high)))
        figures += [np.mean(np.diff(found.credible_interval, axis=0)) / 2, found.reliable]
    return *[*figures, np.nan][:5], time.process_time() - start


def long_signal(options, budget):
    t, start = np.linspace(0, 1, 5000), time.process_time()
    shapes = np.stack([np.ones_like(t), t, np.sin(6 * t)])
    signal = np.array([0.5, -0.3, 0.8]) @ shapes + 0.1 * np.random.default_rng(0).standard_normal(len(t))
    noise = uq.Noise(SIZE, length=5e-5 if options.get("coords") else None)
    options = options | ({"coords": {"time": t}} if options.get("coords") else {})
    problem = uq.CalibrationProblem(
        lambda X: X @ shapes, uq.Inputs.standard_normal(3), signal, noise, **options
    )
    result = uq.BayesianCalibration(budget=budget, random_state=0).fit(problem).estimate()
    return (
        result.reliable,
        time.process_time() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


SIGNALS = {
    "Signal, by a surrogate": ({}, 40),
    "Signal, on the model": ({}, 20_000),
    "Signal, with correlated noise and a discrepancy": ({"coords": True, "discrepancy": True}, 4000),
}


def main():
    options = command_line(__doc__, seeds=20).parse_args()
    for name in selected(budgets := {"Drug, by a surrogate": 300, "Drug, on the model": 20_000}, options):
        rows = np.array(over_seeds(lambda seed, name=name: drug(seed, budgets[name]), options))
        row = {"Problem": name, "Calls": f"{budgets[name]:,}", "Seeds": options.seeds}
        row |= {"Mean, in deviations": f"{rows[:, 0].max():.3f}", "Deviation %": percent(rows[:, 1].max())}
        row |= {"Reliable %": percent(rows[:, 2].mean()), "Seconds": f"{np.median(rows[:, 3]):.0f}"}
        report(PAGE, "drug", row, options)
    for name in selected(NOISES, options):
        held, reliable = np.mean(
            over_seeds(lambda seed, name=name: simulated(NOISES[name], seed), options), axis=0
        )
        row = {
            "Noise": name,
            "Data sets": options.seeds,
            "Held %": percent(held),
            "Reliable %": percent(reliable),
        }
        report(PAGE, "noises", row, options)
    cases = {f"{name}, on the model": (name, None) for name in LEFT_OUT}
    cases |= {f"{name}, from 100 runs": (name, 100) for name in ("A square", "A term in two settings")}
    for name in selected(cases, options):
        rows = over_seeds(lambda seed, case=cases[name]: imperfect(case[0], seed, case[1]), options)
        held, measured, width, reliable, without, _ = np.mean(rows, axis=0)
        row = {"Left out": name, "Data sets": options.seeds, "Truth held %": percent(held)}
        row |= {
            "New test held %": percent(measured),
            "Half-width": f"{width:.3f}",
            "Reliable %": percent(reliable),
        }
        report(PAGE, "discrepancy", row | {"Truth held without it %": percent(without)}, options)
    for name in selected(SIGNALS, options):
        reliable, seconds, megabytes = long_signal(*SIGNALS[name])
        row = {"Problem": name, "Calls": f"{SIGNALS[name][1]:,}", "Peak MB": f"{megabytes:.0f}"}
        report(
            PAGE,
            "memory",
            row | {"Reliable": "yes" if reliable else "no", "Seconds": f"{seconds:.0f}"},
            options,
        )


if __name__ == "__main__":
    main()
