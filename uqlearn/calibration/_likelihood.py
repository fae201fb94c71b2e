"""How likely the measurements are, given the model's outputs and a surrogate's doubt about them."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, special, stats

from uqlearn._support.checks import as_real
from uqlearn._support.numerics import log_sum_exp
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import FloatArray
from uqlearn.calibration._noise import Noise

# An unknown noise is integrated out over so many of its posterior deviations, on so many nodes.
_NODES = np.linspace(-6, 6, 25)
# A run of residuals is judged from so many outputs up.
_LEAST_SERIES = 8


class NormalLikelihood:
    """Independent normal errors, after whitening by the covariance where one is given.

    A surrogate's error is the same in every repeat, so its variance is added to that of their mean.
    """

    def __init__(self, observed: FloatArray, noise: Noise, columns: list[int], names: list[str]) -> None:
        self.observed, self.noise, self.columns, self.names = observed, noise, columns, names
        self.n_unknown = len(noise.unknown)
        self._whitener = None
        self._constant = 0.0
        if noise.root is not None:
            self._whitener = linalg.solve_triangular(noise.root, np.eye(len(noise.root)), lower=True).T
            self._constant = -len(observed) * float(np.log(noise.root.diagonal()).sum())
        white = self._white(observed)
        self._counts = np.isfinite(white).sum(axis=0)
        self._seen, self._n = self._counts > 0, np.maximum(self._counts, 1)
        self._means = np.nansum(white, axis=0) / self._n
        self._scatter = np.nansum((white - self._means) ** 2, axis=0)

    def __call__(self, outputs: FloatArray, variances: Any, scores: FloatArray) -> FloatArray:
        """Return the log likelihood of (n, m) outputs, with (n, q) scores of the unknown noises."""
        return np.asarray(self._terms(outputs, variances, self.noise.at(scores)).sum(axis=1) + self._constant)

    def marginal(
        self, outputs: FloatArray, variances: Any, centre: FloatArray, spread: FloatArray
    ) -> FloatArray:
        """Integrate out the unknown noises, whose scores lie about `centre`."""
        if not self.n_unknown:
            return self(outputs, variances, np.empty((1, 0)))
        nodes = centre + np.outer(_NODES, spread)
        log_weights = stats.norm.logpdf(nodes) + np.log(spread * (_NODES[1] - _NODES[0]))
        shared = len(self.noise.sizes) == 1
        terms = (self._terms(outputs, variances, sizes) for sizes in self.noise.at(nodes))
        table = np.array([each.sum(axis=1, keepdims=True) if shared else each for each in terms])
        known = np.delete(table[0], self.noise.unknown, axis=1).sum(axis=1)
        unknown = log_sum_exp(table[:, :, self.noise.unknown] + log_weights[:, np.newaxis])
        return np.asarray(known + unknown.sum(axis=1))

    def precision(self, outputs: FloatArray, scores: FloatArray) -> FloatArray:
        """Return, for each output, the change that the measurements can just tell."""
        sizes = self.noise.at(scores[np.newaxis])[0]
        if self._whitener is not None:
            sizes = 1 / np.linalg.norm(self._whitener, axis=1)
        return np.asarray(sizes / np.sqrt(self._n))

    def p_values(self, outputs: FloatArray, scores: FloatArray) -> dict[str, float]:
        """Return posterior predictive p-values, from equally weighted draws of the outputs and the noise."""
        sizes, seen = self.noise.at(scores), self._seen
        residuals = ((self._means - self._white(outputs)) * np.sqrt(self._n) / sizes)[:, seen]
        tests = {"fit": stats.chi2.sf(np.sum(residuals**2, axis=1), seen.sum())}
        if repeats := int(np.sum(self._n - 1)):
            tests["scatter"] = stats.chi2.sf(np.sum(self._scatter / sizes**2, axis=1), repeats)
        if (m := residuals.shape[1]) >= _LEAST_SERIES:
            lagged = np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / np.sum(
                residuals**2 + 1e-300, axis=1
            )
            tests["pattern"] = special.ndtr(-lagged * math.sqrt(m * (m + 2) / (m - 1)))
        return {name: float(np.mean(values)) for name, values in tests.items()}

    def errors(self, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw the errors of one more row of measurements, for each row of scores."""
        errors = rng.standard_normal((len(scores), len(self.columns))) * self.noise.at(scores)
        return np.asarray(errors if self.noise.root is None else errors @ self.noise.root.T)

    def _white(self, values: FloatArray) -> FloatArray:
        return values if self._whitener is None else values @ self._whitener

    def _terms(self, outputs: FloatArray, variances: Any, sizes: FloatArray) -> FloatArray:
        if self._whitener is not None and np.ndim(variances):
            variances = variances @ self._whitener**2
        with np.errstate(over="ignore", invalid="ignore"):
            total = sizes**2 + self._n * variances
            terms = self._n * (self._means - self._white(outputs)) ** 2 / total + np.log(2 * math.pi * total)
            terms += self._scatter / sizes**2 + (self._n - 1) * np.log(2 * math.pi * sizes**2)
        return np.asarray(np.where(np.isnan(terms), -np.inf, -terms / 2 * self._seen))


class GivenLikelihood(HoldsFunctions):
    """The user's own function of the outputs. It cannot take a surrogate's variance into account."""

    observed = None
    n_unknown = 0

    _functions = ("func",)

    def __init__(self, func: Callable[[FloatArray], Any], names: list[str]) -> None:
        self.func, self.names, self.columns = func, names, list(range(len(names)))

    def __call__(self, outputs: FloatArray, variances: Any = 0.0, scores: Any = None) -> FloatArray:
        logs, finished = np.full(len(outputs), -np.inf), np.isfinite(outputs).all(axis=1)
        if finished.any():
            y = outputs[finished]
            found = as_real("log_likelihood", self.func(y[:, 0] if y.shape[1] == 1 else y))
            if found.size != len(y) or not np.all(found < np.inf):
                raise ValueError(
                    f"log_likelihood must return a number or -inf for each of the {len(y)} rows of outputs; "
                    f"got shape {found.shape}, with {np.sum(~(found < np.inf))} NaN or +inf."
                )
            logs[finished] = found.ravel()
        return logs

    def marginal(
        self, outputs: FloatArray, variances: Any, centre: FloatArray, spread: FloatArray
    ) -> FloatArray:
        return self(outputs)

    def precision(self, outputs: FloatArray, scores: FloatArray) -> FloatArray:
        """Take the outputs' spread, under the posterior so far, for the change that the data can tell."""
        spread = outputs.std(axis=0)
        return np.asarray(np.where(spread > 0, spread, 1.0))

    def p_values(self, outputs: FloatArray, scores: FloatArray) -> dict[str, float]:
        return {}


Likelihood: TypeAlias = NormalLikelihood | GivenLikelihood
