"""The best fit on NIST's nonlinear regression problems, beside emcee and scipy's least_squares.

The files are not part of the project: pass the folder that holds them as --folder.
"""

import contextlib
import itertools
import re
import time
from pathlib import Path

import emcee
import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy import optimize, stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, report, selected

PAGE, CALLS, WALKERS, EMCEE_SEEDS = "benchmarks/posterior.md", 20_000, 32, 4


def rational(degree):
    return lambda b, x: (
        sum(b[k] * x**k for k in range(degree + 1))
        / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))
    )


def peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))


def decays(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def cycles(b, x):
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


# NIST's eight of higher difficulty come first.
MODELS = {
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Thurber": rational(3),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Kirby2": rational(2),
    "Hahn1": rational(3),
    "Nelson": lambda b, x, t: b[0] - b[1] * x * exp(-b[2] * t),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], decays),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], peaks),
    "ENSO": cycles,
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
}
# Terms of one form, which give the same fit in any order.
ALIKE = {peaks: [[2, 3, 4], [5, 6, 7]], decays: [[0, 1], [2, 3], [4, 5]]}


class Case:
    def __init__(self, folder, name):
        text = Path(folder, f"{name}.dat").read_text()
        rows = re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)
        self.values, self.deviations = np.array([row.split()[2:] for row in rows], dtype=float).T
        self.noise = float(re.search(r"Residual Standard Deviation:\s*(\S+)", text)[1])
        self.y, *self.x = np.loadtxt(text.splitlines()[60:]).T
        self.y, self.form = np.log(self.y) if name == "Nelson" else self.y, MODELS[name]
        self.low, self.high = np.sort([self.values / 3, 3 * self.values], axis=0)

    def model(self, B):
        return self.form(B.T[:, :, np.newaxis], *self.x)

    def error(self, b):
        """Return the largest error in certified deviations, under the best order of the terms."""
        terms, errors = ALIKE.get(self.form, [[0]]), []
        for order in itertools.permutations(terms):
            moved = np.array(b)
            moved[np.ravel(terms)] = moved[np.ravel(order)]
            errors.append(np.abs((moved - self.values) / self.deviations).max())
        return min(errors)

    def start(self, n, rng):
        return rng.uniform(self.low, self.high, (n, len(self.low)))


def ours(case, seed):
    """The odd seeds are not told the noise."""
    noise = stats.loguniform(1e-14 * case.y.std(), case.y.std()) if seed % 2 else case.noise
    prior, start = list(map(stats.uniform, case.low, case.high - case.low)), time.process_time()
    problem = uq.CalibrationProblem(case.model, prior, case.y, noise, on_error="skip")
    calibration = uq.BayesianCalibration(budget=CALLS, random_state=seed).fit(problem)
    result = calibration.estimate()
    sampled = not {"uneven_weights", "few_failures"} & set(result.causes) and "ridge" not in str(result)
    blamed, size = "unexplained_data" in result.causes, result.diagnostics["effective_sample_size"]
    return (
        case.error([*calibration.best_fit_.values()]),
        result.reliable,
        sampled,
        blamed,
        size,
        time.process_time() - start,
    )


def least_squares(case, seed):
    """Return the errors from one start in the prior, and from the best of five."""
    fits = []
    for start in case.start(5, np.random.default_rng(seed)):
        with contextlib.suppress(ValueError):
            residuals = lambda b: (case.model(b[np.newaxis])[0] - case.y) / case.noise  # noqa: E731
            bounds, most = (case.low, case.high), CALLS // (5 * len(start) + 5)
            fits.append(optimize.least_squares(residuals, start, bounds=bounds, x_scale="jac", max_nfev=most))
        if case.error(fits[-1].x) < 0.1:
            # No later start can do better.
            break
    return case.error(fits[0].x), case.error(min(fits, key=lambda fit: fit.cost).x)


def ensemble(case, seed):
    """Return the error of the best point that emcee's walkers have visited."""
    if seed >= EMCEE_SEEDS:
        return np.inf

    def log_density(B):
        logs = -np.sum((case.model(B) - case.y) ** 2, axis=1) / (2 * case.noise**2)
        return np.where(np.all((case.low < B) & (case.high > B), axis=1) & np.isfinite(logs), logs, -np.inf)

    sampler = emcee.EnsembleSampler(WALKERS, len(case.low), log_density, vectorize=True)
    state = np.random.RandomState(seed).get_state()
    start = emcee.State(case.start(WALKERS, np.random.default_rng(seed)), random_state=state)
    sampler.run_mcmc(start, CALLS // WALKERS, skip_initial_state_check=True)
    return case.error(sampler.get_chain(flat=True)[sampler.get_log_prob(flat=True).argmax()])


def main():
    parser = command_line(__doc__, seeds=20)
    parser.add_argument("--folder", required=True)
    options = parser.parse_args()
    for name in selected(MODELS, options):
        case = Case(options.folder, name)
        rows = over_seeds(
            lambda seed, case=case: (*ours(case, seed), *least_squares(case, seed), ensemble(case, seed)),
            options,
        )
        errors, reliable, sampled, blamed, sizes, seconds, *peers = np.array(rows).T
        row = {
            "Problem": name,
            "Seeds": options.seeds,
            "Found": np.sum(errors < 0.1),
            "Sampled": int(sampled.sum()),
            "Reliable": int(reliable.sum()),
            "Missed, and reliable": int(reliable[errors >= 0.1].sum()),
            "Missed, and model blamed": int(blamed[errors >= 0.1].sum()),
            "Effective points": f"{np.median(sizes):,.0f}",
            "Seconds": f"{np.median(seconds):.1f}",
        }
        labels = "`least_squares`", "Best of 5 starts", f"emcee, of {EMCEE_SEEDS}"
        report(
            PAGE, "nist", row | dict(zip(labels, np.sum(np.less(peers, 0.1), axis=1), strict=True)), options
        )


if __name__ == "__main__":
    main()
