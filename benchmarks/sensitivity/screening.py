"""HSIC's p-values beside OpenTURNS's, and the intervals of Borgonovo's index beside SALib's."""

import contextlib
import warnings

import numpy as np
import openturns as ot
from SALib.analyze import delta as salib_delta
from scipy import stats

import uqlearn as uq
from benchmarks.harness import command_line, over_seeds, percent, report, selected

PAGE = "benchmarks/sensitivity.md"
N_PERMUTATIONS = 1999
# SALib's name for the index, which depends on its version.
KEYS = ("delta", "delta_raw")


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def screened(seed):
    """Return our p-values on 100 runs with two dependent inputs and an idle one, and OpenTURNS's."""
    copula = uq.BlockCopula({(0, 1): uq.GaussianCopula(0.5)})
    X = uq.Inputs([stats.uniform(-np.pi, 2 * np.pi)] * 4, copula).sample(100, random_state=seed)
    y = ishigami(X)
    kernels = [ot.SquaredExponential([column.std(ddof=1)]) for column in [*X.T, y]]
    ot.RandomGenerator.SetSeed(seed)
    peer = ot.HSICEstimatorGlobalSensitivity(kernels, ot.Sample(X), ot.Sample(y[:, None]), ot.HSICVStat())
    peer.setPermutationSize(N_PERMUTATIONS)
    return uq.HSIC(random_state=seed).fit(X, y).p_values_, list(peer.getPValuesPermutation())


def by_simulation(model, inputs):
    """Return δ from a table of 20 million runs: ranks of the output against narrow classes of each input."""
    tables, edges = np.zeros((inputs.dim, 200, 200)), None
    for seed in range(20):
        X = inputs.sample(2**20, "sobol", seed)
        y, P = model(X), stats.norm.cdf(inputs.to_scores(X))
        edges = np.quantile(y, np.arange(1, 200) / 200) if edges is None else edges
        for table, p in zip(tables, P.T, strict=True):
            cells = (200 * p).astype(int) * 200 + np.searchsorted(edges, y)
            table += np.bincount(cells, minlength=200**2).reshape(200, 200)
    shares = tables / tables[0].sum()
    return np.abs(shares - shares.sum(1, keepdims=True) * shares.sum(2, keepdims=True)).sum(axis=(1, 2)) / 2


DELTAS = {
    "ishigami": (ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 4, [3]),
    "lognormal": (lambda X: np.exp(X @ [2, 1, 0.3, 0]), [stats.norm()] * 4, [3]),
    "ratio": (
        lambda X: X[:, 0] / (X[:, 1] + X[:, 2] ** 2),
        [stats.gamma(3), stats.expon(), stats.norm()],
        [],
    ),
}


def deltas(model, inputs, n, seed):
    X = inputs.sample(n, random_state=seed)
    ours = uq.Delta(random_state=seed).fit(X, model(X))
    spec = {"num_vars": inputs.dim, "names": list(inputs.names), "bounds": [[0, 1]] * inputs.dim}
    with contextlib.redirect_stdout(None), warnings.catch_warnings(action="ignore"):
        peer = salib_delta.analyze(spec, X, model(X), num_resamples=30, seed=seed + 1, method="delta")
    value, reach = (
        np.asarray(peer[next(k for k in keys if k in peer)]) for keys in (KEYS, [f"{k}_conf" for k in KEYS])
    )
    return [ours.indices_, *ours.indices_interval_.T], [value, value - reach, value + reach]


def main():
    options = command_line(__doc__, seeds=20).parse_args()
    for name in selected(DELTAS, options):
        model, marginals, idle = DELTAS[name]
        truth = by_simulation(model, inputs := uq.Inputs(marginals))
        truth[idle] = 0
        for n in (300, 2000):
            rows = np.array(over_seeds(lambda seed, case=(model, inputs, n): deltas(*case, seed), options))
            row = {"Model, runs": f"{name}, {n}"}
            for who, (value, low, high) in zip(("Ours", "SALib"), rows.transpose(1, 2, 0, 3), strict=True):
                row[f"{who}: error"] = f"{np.sqrt(np.mean((value - truth) ** 2)):.3f}"
                row[f"{who}: half-width"] = f"{np.mean(high - low) / 2:.3f}"
                row[f"{who}: cover %"] = percent(np.mean((low <= truth) & (truth <= high)))
            report(PAGE, "delta", row, options)
    if selected(["hsic"], options):
        options.seeds *= 20
        ours, peer = np.array(over_seeds(screened, options)).swapaxes(0, 1)
        row = {
            "Data sets": options.seeds,
            "Idle input: p under 0.05, %": percent(np.mean(ours[:, 3] < 0.05)),
            "Idle input: test of uniformity, p": f"{stats.kstest(ours[:, 3], 'uniform').pvalue:.2f}",
            "Gap to OpenTURNS: mean": f"{np.abs(ours - peer).mean():.3f}",
            "Gap: largest": f"{np.abs(ours - peer).max():.3f}",
        }
        report(PAGE, "hsic", row, options)


if __name__ == "__main__":
    main()
