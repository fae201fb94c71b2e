"""How likely the measurements are, given the model's outputs and a surrogate's doubt about them.

Outputs come as a row of *cells* for each point: every measured column at every tested setting. What a
likelihood does not know, it takes as normal scores of its `unknown` variables, which cost no run.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, special, stats

from uqlearn._support.blocks import argument_of, as_arguments
from uqlearn._support.checks import as_real
from uqlearn._support.labels import Names, decoded_columns
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.signatures import signature_of
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.calibration._discrepancy import Discrepancy
from uqlearn.calibration._experiment import Settings
from uqlearn.calibration._noise import Errors
from uqlearn.inputs import Inputs, Variable
from uqlearn.models import output_columns

# A run of residuals is judged from so many up.
_LEAST_SERIES = 8


@dataclass(frozen=True, eq=False)
class Outcome:
    """The model's parameters and its cells. A surrogate errs by each row of `basis` times a deviation."""

    X: FloatArray
    cells: FloatArray
    basis: FloatArray | None = None
    stds: FloatArray | None = None
    #: Whether these are runs, and not predictions that may lie where no run could.
    real: bool = False


class NormalLikelihood:
    """Normal errors. Those that many readings share, the model's and a surrogate's, are integrated out.

    A *reading* is a measurement or, where the errors are independent, the mean of a cell's repeats.
    """

    def __init__(
        self,
        observed: FloatArray,
        noise: Errors,
        columns: list[int],
        names: list[str],
        settings: Settings,
        places: FloatArray,
        discrepancy: Discrepancy | None,
    ) -> None:
        self.observed, self.noise, self.columns, self.names = observed, noise, columns, names
        self.settings, self.discrepancy = settings, discrepancy
        self.unknown = [*noise.unknown, *(discrepancy.unknown if discrepancy else ())]
        self._places = places
        rows, entries = np.nonzero(~np.isnan(observed))
        y = observed[rows, entries]
        cells = np.resize(settings.rows, len(observed))[rows] * len(columns) + entries
        self._repeats = np.bincount(cells, minlength=len(settings) * len(columns))
        self._y, self._cells, self._counts, self._scatter = y, cells, np.ones(len(y)), np.zeros(len(y))
        self._links = self._neighbours(rows, entries) if noise.length else []
        self._roots: list[tuple[IntArray, FloatArray]] = []
        if noise.covariance is not None:
            patterns, kinds = np.unique(~np.isnan(observed), axis=0, return_inverse=True)
            for kind in np.flatnonzero(patterns.any(axis=1)):
                seen = patterns[kind]
                root = linalg.cholesky(noise.covariance[np.ix_(seen, seen)].T, lower=True, overwrite_a=True)
                self._roots.append((np.flatnonzero(kinds.ravel()[rows] == kind).reshape(-1, len(root)), root))
        elif not noise.length:
            self._cells, self._counts, self._y, self._scatter = _by_cell(cells, y)

    def __call__(self, outcome: Outcome, scores: FloatArray) -> FloatArray:
        """Return the log likelihood of each point."""
        with np.errstate(all="ignore"):
            z, logs, scale, whiten = self._residuals(outcome.cells, scores)
            if shared := self._shared(outcome, scores):
                A, sizes, matrix, coefficients = _regressed(z, whiten(shared[0]), shared[1] / scale)
                z = z - _combined(sizes * coefficients, A)
                logs = logs - (np.sum(coefficients**2, axis=1) + np.linalg.slogdet(matrix)[1]) / 2
            logs = logs - np.einsum("nk,nk->n", z, z) / 2
        return np.asarray(np.where(np.isfinite(logs), logs, -np.inf))

    def width(self, n_shared: int) -> int:
        """Return about how many numbers one point takes, with so many shared errors of a surrogate."""
        n_shared += len(self._model_basis)
        is_fixed = len(self.noise.unknown) <= (len(self.noise.std) == 1 and not self.noise.std[0].constant)
        each = 1 if is_fixed and not self.noise.relative else n_shared + 1
        return max(len(self._y) * each, len(self._repeats), n_shared**2)

    def precision(self, cells: FloatArray, scores: FloatArray) -> FloatArray:
        """Return, for each cell, the change that the measurements can just tell about these outputs."""
        deviations = self._deviations(np.abs(cells).mean(axis=0, keepdims=True), scores[np.newaxis])[0]
        return np.asarray(deviations / np.sqrt(np.maximum(self._repeats, 1)))

    def model_errors(self, cells: FloatArray, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw the coefficients of the discrepancy's terms, given the residuals of each point."""
        if not (shared := self._shared(Outcome(cells, cells), scores)):
            return np.empty((len(cells), 0))
        z, _, scale, whiten = self._residuals(cells, scores)
        *_, matrix, means = _regressed(z, whiten(shared[0]), shared[1] / scale)
        upper = np.linalg.cholesky(matrix).swapaxes(1, 2)
        return np.asarray(shared[1] * (means + _solved(upper, rng.standard_normal(means.shape))))

    def p_values(self, cells: FloatArray, scores: FloatArray, errors: FloatArray) -> dict[str, FloatArray]:
        """Return the p-values of each draw of the outputs, the unknowns and the `model_errors`."""
        z, _, scale, whiten = self._residuals(cells, scores)
        if errors.size:
            z = z - _combined(errors / scale, whiten(self._model_basis))
        seen, counts, means, scatter = _by_cell(self._cells, z)
        z, tests = means * np.sqrt(counts), {}
        tests["fit"] = stats.chi2.sf(squares := np.sum(z**2, axis=1), len(seen))
        if repeats := int(self._repeats.sum()) - len(seen):
            if self._scatter.any():
                scatter = scatter + self._scatter / self._deviations(cells, scores)[:, seen] ** 2
            tests["scatter"] = stats.chi2.sf(scatter.sum(axis=1), repeats)
        lagged = [
            np.sum(z[:, one] * z[:, other], axis=1) * math.sqrt(len(seen) * (len(seen) + 2) / len(one))
            for one, other in self._successions(seen)
        ]
        if lagged:
            least = special.ndtr(-np.max(lagged, axis=0) / (squares + 1e-300))
            tests["pattern"] = 1 - (1 - least) ** len(lagged)
        return tests

    def noises(self, cells: FloatArray, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw the errors of one more test at each setting of some cells."""
        m = len(self.columns)
        z = rng.standard_normal((len(cells), cells.shape[1] // m, m))
        if self.noise.covariance is not None:
            return np.asarray(z.reshape(-1, m) @ linalg.cholesky(self.noise.covariance)).reshape(cells.shape)
        lengths = self.noise.at(scores)[2]
        for before, distances in self._neighbours(np.zeros(m, int), np.arange(m))[::-1] * bool(self._links):
            # Each comes after its neighbour, whichever way the coordinates run.
            for place in np.lexsort(self._places.T):
                rho = np.exp(-distances[place] / lengths)
                z[:, :, place] = rho * z[:, :, before[place]] + np.sqrt(1 - rho**2) * z[:, :, place]
        return np.asarray(z.reshape(cells.shape) * self._deviations(cells, scores))

    @cached_property
    def _model_basis(self) -> FloatArray:
        if self.discrepancy is None:
            return np.empty((0, len(self._repeats)))
        return self.discrepancy.basis(self.settings.tested)

    def _shared(self, outcome: Outcome, scores: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Return the shapes of the shared errors, and their deviations at each point."""
        parts = [] if outcome.basis is None else [(outcome.basis, outcome.stds)]
        if self.discrepancy:
            own = scores[:, len(self.noise.unknown) :]
            parts.append((self._model_basis, self.discrepancy.weights(own)))
        if not parts:
            return None
        shapes, sizes = zip(*parts, strict=True)
        return np.vstack(shapes), np.hstack(sizes)

    def _deviations(self, cells: FloatArray, scores: FloatArray, places: Any = None) -> FloatArray:
        """Return the noise's deviation at outputs that fill whole settings, or lie in these columns."""
        places = np.arange(cells.shape[1]) % len(self.columns) if places is None else places
        if self.noise.covariance is not None:
            return np.sqrt(self.noise.covariance.diagonal())[np.newaxis, places]
        std, relative = (part[:, places % part.shape[1]] for part in self.noise.at(scores)[:2])
        return np.asarray(np.sqrt(std**2 + (relative * cells) ** 2) if self.noise.relative else std)

    def _residuals(
        self, cells: FloatArray, scores: FloatArray
    ) -> tuple[FloatArray, Any, Any, Callable[[FloatArray], FloatArray]]:
        """Return the whitened residuals, the rest of the log likelihood, and how to whiten other shapes.

        That leaves out a scale, so that under one unknown deviation it serves all the points at once.
        """
        noise, predicted, counts = self.noise, cells[:, self._cells], self._counts
        std, _, lengths = noise.at(scores)
        shape: FloatArray
        scale, shape = std, np.ones((1, len(counts)))
        if noise.relative or len(noise.std) != 1:
            scale = np.ones((1, 1))
            if noise.covariance is None:
                shape = self._deviations(predicted, scores, self._cells % len(self.columns))
        logs = -np.log(shape) @ counts - counts.sum() * np.log(math.sqrt(2 * math.pi) * scale[:, 0])
        if self._scatter.any():
            logs = logs - shape**-2 @ self._scatter / (2 * scale[:, 0] ** 2)
        factors, steps = (np.sqrt(counts) / shape)[:, np.newaxis], []
        for before, distances in self._links:
            rho = np.exp(-distances / lengths)
            fresh = np.sqrt(1 - rho**2)
            logs = logs - np.log(fresh).sum(axis=1)
            steps.append((before, rho[:, np.newaxis], fresh[:, np.newaxis]))
        logs = logs - sum(len(rows) * np.log(root.diagonal()).sum() for rows, root in self._roots)

        def whiten(values: FloatArray) -> FloatArray:
            values = values * factors
            for before, rho, fresh in steps:
                values = (values - rho * values[:, :, before]) / fresh
            for rows, root in self._roots:
                flat = values[:, :, rows].reshape(-1, len(root)).T
                solved = linalg.solve_triangular(root, flat, lower=True, check_finite=False)
                values[:, :, rows] = solved.T.reshape(*values.shape[:2], *rows.shape)
            return values

        z = whiten((self._y - predicted)[:, np.newaxis])[:, 0] / scale
        return z, logs, scale, lambda shapes: whiten(shapes[np.newaxis][:, :, self._cells])

    def _neighbours(self, rows: IntArray, places: IntArray) -> list[tuple[IntArray, FloatArray]]:
        """Return, for each axis, the reading before each one and how far off that is; infinitely, if none."""
        where = np.column_stack([rows, self._places[places]]).astype(float)
        links: list[tuple[IntArray, FloatArray]] = []
        for axis in range(2, where.shape[1]) if len(self.columns) > 1 else [0]:
            one, other = _in_line(where, axis)
            before, distances = np.arange(len(where)), np.full(len(where), np.inf)
            before[other], distances[other] = one, where[other, axis] - where[one, axis]
            links.append((before, distances))
        return links

    def _successions(self, cells: IntArray) -> list[tuple[IntArray, IntArray]]:
        """Return the pairs of cells that follow each other along the outputs, and along each setting."""
        rows, places = np.divmod(cells, len(self.columns))
        pairs = [_in_line(np.column_stack([rows, self._places[places]]), self._places.shape[1])]
        pairs = pairs * (len(self.columns) >= _LEAST_SERIES)
        for x in self.settings.tested.T if len(self.settings) >= _LEAST_SERIES else ():
            pairs.append(_in_line(np.column_stack([places, x[rows]]), 1))
        return [pair for pair in pairs if len(pair[0])]


def _in_line(where: FloatArray, axis: int) -> tuple[IntArray, IntArray]:
    """Return the pairs of rows that follow each other along one column, and agree in the others."""
    others = np.delete(where, axis, axis=1)
    order = np.lexsort([where[:, axis], *others.T])
    same = np.all(others[order[1:]] == others[order[:-1]], axis=1)
    return order[:-1][same], order[1:][same]


def _by_cell(cells: IntArray, values: FloatArray) -> tuple[Any, Any, Any, Any]:
    """Return the distinct cells, with the count, the mean and the sum of squares about it of each."""
    order = np.argsort(cells, kind="stable")
    seen, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    means = np.add.reduceat(values[..., order], starts, axis=-1) / counts
    squares = (values[..., order] - np.repeat(means, counts, axis=-1)) ** 2
    return seen, counts.astype(float), means, np.add.reduceat(squares, starts, axis=-1)


def _regressed(z: FloatArray, A: FloatArray, sizes: FloatArray) -> tuple[FloatArray, ...]:
    """Fit z by the rows of A times their sizes, with standard normal coefficients (Woodbury's identity).

    Return A and the sizes, with the coefficients' precision and their mean.
    """
    matrix = A @ A.swapaxes(1, 2) * sizes[:, np.newaxis] * sizes[:, :, np.newaxis]
    diagonal = np.einsum("nkk->nk", matrix)
    # Round-off must not swallow the 1 where the terms are huge and alike.
    diagonal += 1 + 1e-13 * diagonal
    return A, sizes, matrix, _solved(matrix, sizes * _combined(z, A.swapaxes(1, 2)))


def _combined(coefficients: FloatArray, A: FloatArray) -> FloatArray:
    return np.asarray(coefficients @ A[0] if len(A) == 1 else (coefficients[:, np.newaxis] @ A)[:, 0])


def _solved(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, np.newaxis])[:, :, 0])


def required_names(func: Callable[..., Any]) -> list[str]:
    """Return the parameters of a user's likelihood that must be given, or none if there is only one."""
    try:
        found = signature_of(func).parameters.values()
    except (TypeError, ValueError):
        return []
    kinds = [each for each in found if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    names = [each.name for each in kinds if each.default is each.empty]
    return names if len(names) > 1 else []


class GivenLikelihood(HoldsFunctions):
    """The user's own function of the outputs. It cannot take a surrogate's doubt into account.

    It may name the model's `parameters`, its own `extras`, and the columns of the `table` of tests.
    """

    observed = discrepancy = None

    _functions = ("func",)

    def __init__(
        self,
        func: Callable[..., Any],
        names: list[str],
        parameters: Inputs,
        extras: Sequence[Variable],
        settings: Settings,
        table: dict[str, FloatArray],
    ) -> None:
        self.func, self.names, self.columns = func, names, list(range(len(names)))
        self.parameters, self.extras, self.settings, self._table = parameters, extras, settings, table
        self.unknown = [each for each in extras if each.constant is None]
        self._wanted = required_names(func)
        known = {*map(argument_of, [*parameters.names, *(each.name for each in extras)]), *table}
        outputs = [name for name in self._wanted if name not in known]
        own = {*names, *(name.rpartition("[")[0] for name in names)}
        whole = len(outputs) == 1 and outputs[0] not in own
        self._outputs = {
            name: self.columns if whole else output_columns([name], names, len(names)) for name in outputs
        }

    def __call__(self, outcome: Outcome, scores: FloatArray) -> FloatArray:
        logs, finished = np.full(len(outcome.X), -np.inf), np.isfinite(outcome.cells).all(axis=1)
        if not finished.any():
            return logs
        y = outcome.cells[finished].reshape(finished.sum(), len(self.settings), -1)
        y = y[:, self.settings.rows] if self.settings.names else y[:, 0]
        with np.errstate(all="ignore"):
            if self._wanted:
                values = self._values(outcome.X[finished], scores[finished])
                values |= {name: _squeezed(y[..., columns]) for name, columns in self._outputs.items()}
                found = as_real("log_likelihood", self.func(**{name: values[name] for name in self._wanted}))
            else:
                found = as_real("log_likelihood", self.func(_squeezed(y)))
        if found.size != len(y) or (outcome.real and not np.all(found < np.inf)):
            raise ValueError(
                f"log_likelihood must return a number or -inf for each of the {len(y)} rows of outputs; "
                f"got shape {found.shape}, with {np.sum(~(found < np.inf))} NaN or +inf."
            )
        # A surrogate may predict what the model cannot give, such as a negative rate.
        logs[finished] = np.where(found < np.inf, found, -np.inf).ravel()
        return logs

    def width(self, n_shared: int) -> int:
        return len(self.settings.rows) * len(self.columns)

    def precision(self, cells: FloatArray, scores: FloatArray) -> FloatArray:
        """Infer it from the outputs' spread under the posterior: many cells share in fixing a parameter."""
        spread = cells.std(axis=0) * math.sqrt(max(cells.shape[1] / self.parameters.standard_dim, 1))
        return np.asarray(np.where(spread > 0, spread, 1.0))

    def _values(self, X: FloatArray, scores: FloatArray) -> dict[str, Any]:
        names = Names(
            [*self.parameters.names, *(each.name for each in self.extras)],
            Names(self.parameters.names).labels,
        )
        names.labels |= {each.name: each.labels for each in self.extras if each.labels}
        own = iter(scores.T)
        extras = [
            each.from_score(next(own)) if each.constant is None else np.full(len(X), each.constant)
            for each in self.extras
        ]
        return self._table | as_arguments(decoded_columns(np.column_stack([X, *extras]), names), names)


def _squeezed(y: FloatArray) -> FloatArray:
    return y[..., 0] if y.shape[-1] == 1 else y


Likelihood: TypeAlias = NormalLikelihood | GivenLikelihood
