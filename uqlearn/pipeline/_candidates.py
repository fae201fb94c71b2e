"""The surrogates to choose from, each with the space in which it sees the inputs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from sklearn.utils import get_tags

from uqlearn._checks import draw_seed
from uqlearn._typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates import (
    ActiveSubspace,
    Kriging,
    LassoSurrogate,
    PCKriging,
    PolynomialChaos,
    RidgeSurrogate,
)
from uqlearn.surrogates._compose import supply_inputs

# Past these sizes kriging costs more to refit than it gains on a sparse polynomial.
_KRIGING_INPUTS = 20
_KRIGING_POINTS = 600
# The costly candidates fit kriging many times over, so they stop sooner.
_COSTLY_POINTS = 300
_SUBSPACE_INPUTS = 40
# Kriging knows where it is unsure, which places the next runs better: a polynomial must be this much closer.
_CHAOS_HANDICAP = 2.0
# Likelihood can prefer a smoother kernel that rings around a kink, so this one is always among the choices.
_STEADY_KERNEL = "matern52"
# A positive output that spans this ratio is also tried on a log scale.
_LOG_RANGE = 20.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """An unfitted regressor or classifier; `standard` says that it is fitted on U rather than X.

    `handicap` multiplies its cross-validated loss near a threshold.
    """

    estimator: Any
    name: str
    standard: bool = False
    handicap: float = 1.0

    @classmethod
    def of(cls, estimator: Any, *, standard: bool = False, detail: str = "") -> Self:
        name = f"{type(estimator).__name__}{detail}{' in standard space' if standard else ''}"
        return cls(estimator, name, standard)

    def on_log_scale(self) -> Self:
        return replace(self, estimator=LogOutput(self.estimator), name=f"{self.name}, on a log scale")

    def starting_from(self, fitted: Any) -> Self:
        """Let kriging start from the lengths of its last fit, which is quicker and steadier."""
        if (
            not (isinstance(self.estimator, Kriging) and isinstance(fitted, Kriging))
            or fitted.length_scale_.ndim > 1
        ):
            return self
        start = {"kernel": fitted.kernel_, "length_scale": fitted.length_scale_}
        return replace(self, estimator=clone(self.estimator).set_params(**start))

    def fit(self, features: FloatArray, target: Any) -> Any:
        if not np.ptp(target.astype(float), axis=0).any():
            # Classifiers, and some regressors, refuse a target that never varies.
            return DummyRegressor().fit(features, target)
        estimator = clone(self.estimator)
        if target.ndim > 1 and not _takes_several_outputs(estimator):
            estimator = MultiOutputRegressor(estimator)
        return estimator.fit(features, target)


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


def _with_squares(features: FloatArray) -> FloatArray:
    return np.hstack([features, features**2])


def _takes_several_outputs(estimator: Any) -> bool:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return bool(get_tags(estimator).target_tags.multi_output)


def _both_spaces(estimator: Any, inputs: Inputs, detail: str = "") -> Iterator[Candidate]:
    """Offer standard space too where it differs, unless the estimator is written for physical units."""
    yield Candidate.of(supply_inputs(estimator, inputs), detail=detail)
    params = estimator.get_params()
    expects_physical = any(key.rpartition("__")[2] in ("inputs", "steps") for key in params)
    same = inputs.copula is None and all(law.normal == (0, 1) for law in inputs._laws)
    if not (expects_physical or same or any(law.discrete for law in inputs._laws)):
        yield Candidate.of(estimator, standard=True, detail=detail)


def boundary_classifier(dim: int) -> Candidate:
    """A nearly hard margin with a wide kernel: labels are exact, and boundaries smooth on the scale of U."""
    return Candidate.of(SVC(C=1e5, gamma=1 / (8 * dim + 16)), standard=True)


def _last_resorts(inputs: Inputs, n: int) -> Iterator[Candidate]:
    """Yield the surrogates that are slow to fit, and seldom win on a model that the others can learn."""
    dim, continuous = inputs.standard_dim, not any(law.discrete for law in inputs._laws)
    if dim > _KRIGING_INPUTS:
        yield Candidate.of(LassoSurrogate())
    if not max(4 * dim, 40) <= n <= _COSTLY_POINTS:
        return
    if 3 <= dim <= _SUBSPACE_INPUTS:
        reduced = make_pipeline(ActiveSubspace(0.999), Kriging())
        yield Candidate(reduced, "Kriging on an active subspace", continuous)
    if dim <= _KRIGING_INPUTS:
        yield Candidate.of(PCKriging(inputs))


def automatic_candidates(
    inputs: Inputs, outputs: FloatArray, *, pass_fail: bool, thorough: bool
) -> list[Candidate]:
    """Return the surrogates worth trying on these outputs, the likeliest first."""
    n, dim = len(outputs), inputs.standard_dim
    if pass_fail:
        return [boundary_classifier(dim)]
    candidates = [Candidate.of(PolynomialChaos(inputs))]
    if dim <= _KRIGING_INPUTS and n <= _KRIGING_POINTS:
        spaces = list(_both_spaces(Kriging(kernel=_STEADY_KERNEL, noise=0), inputs))
        if inputs.copula is None and all(law.normal or law.constant is not None for law in inputs._laws):
            # Kriging scales its inputs, so standard space would give the same fit again.
            spaces = spaces[:1]
        trended = Candidate.of(Kriging(trend="linear"), detail=" with a trend")
        chaos = replace(candidates[0], handicap=_CHAOS_HANDICAP)
        candidates = [*spaces, chaos, *([trended] if n > 3 * inputs.dim else [])]
    else:
        additive = make_pipeline(FunctionTransformer(_with_squares), RidgeSurrogate())
        continuous = not any(law.discrete for law in inputs._laws)
        ridges = [
            Candidate(additive, "RidgeSurrogate with squares", continuous),
            Candidate.of(RidgeSurrogate()),
        ]
        candidates = [*ridges, *candidates]
    if outputs.shape[1] == 1 and 0 < _LOG_RANGE * outputs.min() < outputs.max():
        candidates += [candidate.on_log_scale() for candidate in candidates]
    return [*candidates, *(_last_resorts(inputs, n) if thorough else ())]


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
    return [
        candidate
        for index, given in enumerate(estimators)
        for estimator, detail in _kernel_choices(seeded(given, rng))
        for candidate in _both_spaces(
            estimator, inputs, detail + f" (surrogate[{index}])" * (len(estimators) > 1)
        )
    ]


def _kernel_choices(estimator: Any) -> Iterator[tuple[Any, str]]:
    """Let cross-validation have a say in a kernel that the user left open."""
    if type(estimator) is Kriging and estimator.kernel == "auto":
        yield clone(estimator).set_params(kernel=_STEADY_KERNEL), ""
        yield estimator, " with the likeliest kernel"
    else:
        yield estimator, ""


def seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """Return a clone in which every `random_state` that was left at None is drawn from `rng`."""
    estimator = clone(estimator)
    params = estimator.get_params()
    unset = [key for key in params if key.rpartition("__")[2] == "random_state" and params[key] is None]
    return estimator.set_params(**{key: draw_seed(rng) for key in unset})
