"""Bayesian calibration against closed forms, a long run of emcee, and data simulated from the prior."""

import time

import emcee
import numpy as np
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected

PAGE = "benchmarks/posterior.md"
BUDGETS = {"linear-gaussian": 150, "two-modes": 100, "free-vibration": 300}
WALKERS = 32


def chain(problem, steps, seed):
    """Return emcee's (steps, walkers, d) draws, started from the prior."""
    prior = problem.prior

    def log_density(X):
        logs = prior.logpdf(X)
        outputs = problem.model.func(*X[logs > -np.inf].T)
        logs[logs > -np.inf] -= np.sum((outputs - problem.observed) ** 2, axis=1) / (2 * problem.noise**2)
        return logs

    sampler = emcee.EnsembleSampler(WALKERS, prior.dim, log_density, vectorize=True)
    start = emcee.State(
        prior.sample(WALKERS, random_state=seed), random_state=np.random.RandomState(seed).get_state()
    )
    sampler.run_mcmc(start, steps)
    return sampler.get_chain()


def errors(mean, std, case):
    return np.abs((mean - case.mean) / case.std).max(), np.abs(std / case.std - 1).max()


def emcee_calls(case, seed):
    """Return the calls from which on the later half of the chain is within 0.1 deviations and 10%."""
    draws, calls = chain(case.problem, 3000, seed), np.inf
    for steps in range(3000, 0, -20):
        kept = draws[steps // 2 : steps].reshape(-1, draws.shape[2])
        if max(errors(kept.mean(axis=0), kept.std(axis=0), case)) > 0.1:
            break
        calls = steps * WALKERS
    return calls


def failure_error(calibration, case):
    """Failure is the first parameter, plus a load, passing a level 3.7 posterior deviations out."""
    level = case.mean[0] + 3.7 * np.hypot(case.std[0], 0.1)
    problem = uq.Problem(lambda X: X[:, 0] + 0.1 * X[:, 3], [stats.norm()] * 4, above=level)
    return calibration.probability(problem).value / stats.norm.sf(3.7) - 1


def accuracy(name, seed):
    case, start = uq.problems.load(name), time.process_time()
    calibration = uq.BayesianCalibration(budget=BUDGETS[name], random_state=seed).fit(case.problem)
    result, seconds, other = calibration.estimate(), time.process_time() - start, np.nan
    if name == "linear-gaussian":
        other = failure_error(calibration, case)
    if name == "two-modes":
        a, b = np.meshgrid(*[np.linspace(-3, 3, 600)] * 2)
        density = np.exp(
            -((np.cosh(a) - 2.35) ** 2 + (b + 0.3 * a**2 - 1.2) ** 2) / 0.02 - ((a - 0.3) ** 2 + b**2) / 2
        )
        other = np.mean(calibration.samples_[:, 0] > 0) - density[a > 0].sum() / density.sum()
    evidence = result.log_evidence - case.log_evidence
    return *np.abs([*errors(result.value, result.std, case), evidence, other]), result.reliable, seconds


def decay(amount, rate, floor):
    return (floor + amount * np.exp(-rate * np.array([[0.2], [0.7], [1.5], [3.0]]))).T


def simulated(seed):
    """Draw parameters and a noise level from their priors, simulate two repeats, and calibrate."""
    rng, law = np.random.default_rng(seed), stats.lognorm(0.5, scale=0.05)
    prior = uq.Inputs({"amount": stats.norm(2, 0.5), "rate": stats.lognorm(0.6), "floor": stats.uniform()})
    truth = prior.sample(1, random_state=rng)
    observed = decay(*truth.T) + law.rvs(random_state=rng) * rng.standard_normal((2, 4))
    calibration = uq.BayesianCalibration(budget=60, batch_size=14, confidence=0.9, random_state=seed)
    result = calibration.fit(uq.CalibrationProblem(decay, prior, observed, law)).estimate()
    low, high = result.credible_interval
    return *((low <= truth[0]) & (truth[0] <= high)), result.reliable


def main():
    options = command_line(__doc__, seeds=20).parse_args()
    for name in selected(BUDGETS, options):
        rows = np.array(over_seeds(lambda seed, name=name: accuracy(name, seed), options))
        mean, std, evidence, other, *_ = rows.max(axis=0)
        row = {
            "Problem": f"`{name}`",
            "Calls": BUDGETS[name],
            "Seeds": options.seeds,
            "Mean, in deviations": f"{mean:.3f}",
            "Deviation %": percent(std),
            "Log evidence": f"{evidence:.3f}",
            "P(failure) %": percent(other if name == "linear-gaussian" else np.nan),
            "Weight of a mode": f"{other:.3f}" if name == "two-modes" else "–",
            "Reliable %": percent(rows[:, 4].mean()),
            "Seconds": f"{np.median(rows[:, 5]):.0f}",
        }
        report(PAGE, "posterior", row, options)
    if selected(["emcee"], options):
        case = uq.problems.load("free-vibration")
        calls = np.array(over_seeds(lambda seed: emcee_calls(case, seed), options))
        long = chain(case.problem, 40_000, 0)[5000:].reshape(-1, 5)
        mean, std = errors(long.mean(axis=0), long.std(axis=0), case)
        row = {
            "Peer": f"emcee {emcee.__version__}",
            "Median calls to 0.1 deviations and 10%": f"{np.median(calls):,.0f}",
            "Not there by 96,000 calls %": percent(np.isinf(calls).mean()),
            "After 1.3 million calls: mean, in deviations": f"{mean:.3f}",
            "Deviation %": percent(std),
        }
        report(PAGE, "emcee", row, options)
    if selected(["coverage"], options):
        options.seeds *= 8
        rows = np.array(over_seeds(simulated, options))
        shares = dict(
            zip(["Amount %", "Rate %", "Floor %", "Reliable %"], map(percent, rows.mean(axis=0)), strict=True)
        )
        report(
            PAGE,
            "coverage",
            {"Data sets": options.seeds, "All %": percent(rows[:, :3].mean()), **shares},
            options,
        )


if __name__ == "__main__":
    main()
