"""The surrogates to choose from, each with the space in which it sees the inputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVC
from sklearn.utils import get_tags

from uqlearn._checks import draw_seed
from uqlearn._typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates import Kriging, PolynomialChaos, RidgeSurrogate, StandardNormalTransformer
from uqlearn.surrogates._compose import supply_inputs

# Past these sizes kriging costs more to refit than it gains on a sparse polynomial.
_KRIGING_INPUTS = 20
_KRIGING_POINTS = 600
# A positive output that spans this ratio is also tried on a log scale.
_LOG_RANGE = 20.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """An unfitted regressor or classifier; `standard` says that it is fitted on U rather than X."""

    estimator: Any
    standard: bool = False

    @property
    def name(self) -> str:
        name = type(self.estimator).__name__
        if isinstance(self.estimator, LogOutput):
            name = f"{type(self.estimator.regressor).__name__} of the log"
        return f"{name} in standard space" if self.standard else name

    def fit(self, features: FloatArray, target: Any) -> Any:
        if not np.ptp(target.astype(float), axis=0).any():
            # Classifiers, and some regressors, refuse a target that never varies.
            return DummyRegressor().fit(features, target)
        estimator = clone(self.estimator)
        if target.ndim > 1 and not _takes_several_outputs(estimator):
            estimator = MultiOutputRegressor(estimator)
        return estimator.fit(features, target)

    def in_physical_units(self, fitted: Any, inputs: Inputs, X: FloatArray) -> Any:
        return make_pipeline(StandardNormalTransformer(inputs).fit(X), fitted) if self.standard else fitted


class LogOutput(RegressorMixin, BaseEstimator):
    """A regressor fitted to the logarithm of a positive output, keeping `return_std`."""

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def fit(self, X: FloatArray, y: FloatArray) -> Self:
        self.regressor_ = clone(self.regressor).fit(X, np.log(y))
        return self

    def predict(self, X: FloatArray, return_std: bool = False) -> Any:
        if not return_std:
            return _bounded_exp(self.regressor_.predict(X))
        mean, std = self.regressor_.predict(X, return_std=True)
        return _bounded_exp(mean), _bounded_exp(mean) * std


def _bounded_exp(values: FloatArray) -> FloatArray:
    """A polynomial can be huge far from its data, and squares of the result must still be finite."""
    return np.exp(np.minimum(values, 200))


def _takes_several_outputs(estimator: Any) -> bool:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return bool(get_tags(estimator).target_tags.multi_output)


def _both_spaces(estimator: Any, inputs: Inputs) -> Iterator[Candidate]:
    """Offer standard space too where it differs, unless the estimator is written for physical units."""
    yield Candidate(supply_inputs(estimator, inputs))
    params = estimator.get_params()
    expects_physical = any(key.rpartition("__")[2] in ("inputs", "steps") for key in params)
    same = inputs.copula is None and all(law.normal == (0, 1) for law in inputs._laws)
    if not (expects_physical or same or any(law.discrete for law in inputs._laws)):
        yield Candidate(estimator, standard=True)


def boundary_classifier(dim: int) -> Candidate:
    """A nearly hard margin with a wide kernel: labels are exact, and boundaries smooth on the scale of U."""
    return Candidate(SVC(C=1e5, gamma=1 / (8 * dim + 16)), standard=True)


def automatic_candidates(inputs: Inputs, outputs: FloatArray, pass_fail: bool) -> list[Candidate]:
    """Return the surrogates worth trying on these outputs, the likeliest first."""
    n, dim = len(outputs), inputs.standard_dim
    if pass_fail:
        return [boundary_classifier(dim)]
    candidates = [Candidate(PolynomialChaos(inputs))]
    affine = inputs.copula is None and all(law.normal for law in inputs._laws if law.constant is None)
    if dim <= _KRIGING_INPUTS and n <= _KRIGING_POINTS:
        candidates = [*([Candidate(Kriging())] if affine else _both_spaces(Kriging(), inputs)), *candidates]
    else:
        candidates.append(Candidate(RidgeSurrogate(), standard=not any(law.discrete for law in inputs._laws)))
    if outputs.shape[1] == 1 and 0 < _LOG_RANGE * outputs.min() < outputs.max():
        candidates += [Candidate(LogOutput(plain.estimator), plain.standard) for plain in candidates]
    return candidates


def given_candidates(surrogate: Any, inputs: Inputs, rng: np.random.Generator) -> list[Candidate]:
    """Check the user's surrogate, or list of them, and return its candidates; none for "auto"."""
    if isinstance(surrogate, str) and surrogate == "auto":
        return []
    estimators = list(surrogate) if isinstance(surrogate, list | tuple) else [surrogate]
    for estimator in estimators or [surrogate]:
        if isinstance(estimator, type) or not all(
            hasattr(estimator, key) for key in ("predict", "get_params")
        ):
            raise TypeError(
                "surrogate must be 'auto', a scikit-learn regressor or classifier such as Kriging(), or a "
                f"list of them; got {estimator!r:.80}."
            )
        if is_classifier(estimator) and not any(
            hasattr(estimator, method) for method in ("predict_proba", "decision_function")
        ):
            raise TypeError(
                f"A classifier needs predict_proba to be a surrogate; {estimator!r:.80} has none."
            )
    if len(set(map(is_classifier, estimators))) > 1:
        raise ValueError("surrogate mixes regressors and classifiers, whose errors cannot be compared.")
    return [candidate for given in estimators for candidate in _both_spaces(seeded(given, rng), inputs)]


def seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """Return a clone in which every `random_state` that was left at None is drawn from `rng`."""
    estimator = clone(estimator)
    params = estimator.get_params()
    unset = [key for key in params if key.rpartition("__")[2] == "random_state" and params[key] is None]
    return estimator.set_params(**{key: draw_seed(rng) for key in unset})
