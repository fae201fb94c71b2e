"""The first terms of the Hoeffding decomposition, as curves and surfaces."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.exceptions import NotFittedError

from uqlearn._support.checks import check_count
from uqlearn._support.labels import decoded_columns
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem, as_shown, critical_value, output_names
from uqlearn.inputs import Inputs, Variable, empirical_inputs
from uqlearn.sensitivity._base import Analyser, is_cheap
from uqlearn.sensitivity._dependence import dependent_pairs
from uqlearn.sensitivity._indices import Indices, varies
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.variance._cross_validated import CrossValidatedSurrogate
from uqlearn.surrogates import as_function, check_surrogates

# The other inputs are averaged over so many scramblings of so many points.
_GROUPS, _POINTS = 4, 128
# A curve runs out to this normal score.
_REACH = 3.5
_MOST_VALUES = 40


@parameters(kw_only=True)
class EffectCurves(Analyser):
    """Show how the output changes with each input, and with each pair, on average over the others.

    A main effect is E[Y | Xᵢ] − E[Y]. An interaction is what E[Y | Xᵢ, Xⱼ] adds to the mean and to both main
    effects. Their variances are the Sobol indices. They are read off a surrogate, and need independent
    inputs.

    Parameters
    ----------
    budget : int, optional
        The model calls that train the surrogate, 256 by default. A fitted regressor needs none.
    batch_size : int, optional
        The most points sent to the model at once.
    surrogate : "auto", regressor or list, optional
        As for `SobolIndices`.
    n_points : int
        The values of each input, evenly spaced in its normal score.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    inputs_ : Inputs
    mean_ : float or ndarray of shape (m,)
    first_order_, first_order_interval_ : ndarray
        The share of the variance that each curve holds. `SobolIndices` gives it more precisely.
    names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0] ** 2 + X[:, 0] * X[:, 1], uq.Inputs.standard_normal(2))
    >>> curve = EffectCurves(budget=32, random_state=0).fit(problem).main_effect("x1")
    >>> round(float(curve["effect"].min()), 1)
    -1.0

    References
    ----------
    Birmele (2022), Incertitudes, section 5.2.
    """

    surrogate: Any = "auto"
    n_points: int = 25

    _averages_rows = False

    def main_effect(self, name: str, *, output: int | str = 0) -> Any:
        """Return a data frame by the input's values: its `effect`, and a band from `low` to `high`."""
        import pandas as pd

        (column,), place = self._find(name), self._place(output)
        effect, reach = (each[:, place] * self._unit_of(place) for each in self._curves[column])
        return pd.DataFrame(
            {"effect": effect, "low": effect - reach, "high": effect + reach}, self._index(column)
        )

    def interaction(self, first: str, second: str, *, output: int | str = 0) -> Any:
        """Return a data frame with a row for each value of the first input, and a column for the second's."""
        import pandas as pd

        columns, place = self._find(first, second), self._place(output)
        (rows, row_weights), (others, weights) = (self._grids[column] for column in columns)
        pairs = np.column_stack([np.repeat(rows, len(others)), np.tile(others, len(rows))])
        table = (
            self._averages(self._functions[0], columns, pairs)[..., place].mean(axis=0).reshape(len(rows), -1)
        )
        table = table - row_weights @ table
        table -= (table @ weights)[:, np.newaxis]
        return pd.DataFrame(table * self._unit_of(place), *map(self._index, columns))

    def _find(self, *names: str) -> list[int]:
        if self._report is None:
            raise NotFittedError("This EffectCurves is not fitted: call fit first.")
        known = [self.inputs_.names[column] for column in self._grids]
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"There is no input {unknown[0]!r} among those that vary: {known!r:.300}.")
        if len(set(names)) < len(names):
            raise ValueError(f"An interaction takes two different inputs, got {list(names)}.")
        return [self.inputs_.names.index(name) for name in names]

    def _place(self, output: int | str) -> int:
        names = self._output_names(np.size(self.mean_))
        places = {
            key: place
            for each in (range(len(names)), output_names(len(names)), names)
            for place, key in enumerate(each)
        }
        if output not in places:
            raise ValueError(f"output must be a position or one of {names!r:.300}; got {output!r}.")
        return places[output]

    def _unit_of(self, place: int) -> float:
        return float(self._unit_column[place % len(self._unit_column), 0])

    def _index(self, column: int) -> Any:
        import pandas as pd

        X = np.repeat(self._others[:1], len(self._grids[column][0]), axis=0)
        X[:, column] = self._grids[column][0]
        return pd.Index(decoded_columns(X, self.inputs_.names)[column], name=self.inputs_.names[column])

    def _check_params(self) -> None:
        check_surrogates(self.surrogate)
        check_count("n_points", self.n_points, minimum=5)

    def _default_budget(self, problem: Problem) -> int:
        return 256

    def _fit_problem(self, problem: Problem) -> None:
        _refuse(
            [
                problem.inputs.random_variables[k].name
                for block in problem.inputs.dependent_blocks
                for k in block
            ]
        )
        if not is_cheap(problem):
            return self._fit_sample(self._draw_sample("sobol"))
        self._evaluator.budget = sys.maxsize
        return self._trace(problem.inputs, [self._run], self._relative_surrogate_error())

    def _fit_sample(self, sample: Sample) -> None:
        if sample.inputs is None or sample.inputs.dependent_blocks:
            _refuse([sample.names[column] for column in np.argwhere(dependent_pairs(sample.X))[:1].ravel()])
        trained = CrossValidatedSurrogate(self.surrogate, sample, self._rng)
        self.surrogate_, self.check_ = trained.regressor, trained.check
        if not trained.check.passed and varies(sample.outputs).any():
            self._concerns.append(trained.failure())
        inputs = sample.inputs or empirical_inputs(sample.X, sample.names, sample.random_columns)
        functions = [_Predicting(each) for each in [trained.regressor, *(fit for _, fit in trained.folds)]]
        self._trace(inputs, functions, np.sqrt(trained.unexplained)[:, np.newaxis])

    def _trace(self, inputs: Inputs, functions: list[Any], relative_error: Any) -> None:
        """`functions` are the surrogate, and then its folds."""
        self.inputs_, self._functions = inputs, functions
        self._others = np.concatenate([inputs.sample(_POINTS, "sobol", self._rng) for _ in range(_GROUPS)])
        self._grids = {k: _grid(inputs.variables[k], int(self.n_points)) for k in inputs.random_columns}
        outputs = functions[0](inputs.sample(4096, "sobol", self._rng))
        self.mean_, variance = as_shown(outputs.mean(axis=0) * self._unit_column[:, 0]), outputs.var(axis=0)
        z, self._curves = critical_value(self.confidence, _GROUPS - 1), {}
        for column, (values, weights) in self._grids.items():
            curves = np.array([self._averages(func, [column], values[:, np.newaxis]) for func in functions])
            curves -= np.einsum("v,fgvm->fgm", weights, curves)[:, :, np.newaxis]
            effect = curves[0].mean(axis=0)
            error = curves[0].var(axis=0, ddof=1) / _GROUPS
            # The jackknife over the folds or, where there are none, the whole of the surrogate's error.
            folds = curves[1:].mean(axis=1) - effect
            known = (
                np.sum(folds**2, axis=0) * (1 - 1 / len(folds))
                if len(folds)
                else np.ravel(relative_error) ** 2 * variance / z**2
            )
            self._curves[column] = effect, z * np.sqrt(error + known)
        scale = np.where(varies(outputs), variance, np.nan)
        sizes = np.sqrt([self._grids[k][1] @ np.square(curve) / scale for k, curve in self._curves.items()]).T
        value, reach = sizes[:, 0], sizes[:, 1] + relative_error
        below, above = value**2 - np.maximum(value - reach, 0) ** 2, (value + reach) ** 2 - value**2
        self._publish("first_order", Indices(value**2, below, above).within(0, 1))

    def _averages(
        self, func: Callable[[FloatArray], FloatArray], columns: list[int], values: FloatArray
    ) -> FloatArray:
        """Return the (groups, values, outputs) means over the other inputs, with some columns held."""
        means = []
        for part in np.array_split(values, 1 + len(values) * self._others.size // 2**22):
            X = np.tile(self._others, (len(part), 1))
            X[:, columns] = np.repeat(part, len(self._others), axis=0)
            means.append(func(X).reshape(len(part), _GROUPS, _POINTS, -1).mean(axis=2))
        return np.asarray(np.concatenate(means).swapaxes(0, 1))


@dataclass(frozen=True)
class _Predicting:
    regressor: Any

    def __call__(self, X: FloatArray) -> FloatArray:
        return np.asarray(as_function(self.regressor)(X))


def _grid(variable: Variable, n: int) -> tuple[FloatArray, FloatArray]:
    """Return values of an input, with the weights that average over its distribution."""
    if variable.steps and len(variable.steps.values) <= _MOST_VALUES:
        return variable.steps.values, special.softmax(variable.logpdf(variable.steps.values))
    scores = np.linspace(-_REACH, _REACH, n)
    values, places = np.unique(variable.from_score(scores), return_inverse=True)
    return values, np.bincount(places, special.softmax(-(scores**2) / 2)).astype(float)


def _refuse(names: list[str]) -> None:
    if names:
        raise ValueError(
            f"Effect curves need independent inputs, and {names} depend on one another. Use ShapleyEffects."
        )
