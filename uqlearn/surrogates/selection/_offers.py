"""From what a user passes as `surrogate` to the candidates that are tried."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import OneHotEncoder

from uqlearn._support.checks import draw_seed
from uqlearn._support.labels import labels_by_column
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.surrogates._points import Points
from uqlearn.surrogates._warped_regressor import WarpedRegressor
from uqlearn.surrogates.chaos._chaos import PolynomialChaos
from uqlearn.surrogates.classifier._classifier import KrigingClassifier
from uqlearn.surrogates.classifier._piecewise import PiecewiseKriging
from uqlearn.surrogates.kriging._kriging import Kriging
from uqlearn.surrogates.kriging._warped_kriging import WarpedKriging
from uqlearn.surrogates.many._each import SeparateKriging
from uqlearn.surrogates.many._shapes import has_few_shapes
from uqlearn.surrogates.many._shared import SharedKriging
from uqlearn.surrogates.many._sparse import SparsePolynomials
from uqlearn.surrogates.ridge._max_affine import MaxAffineRegressor
from uqlearn.surrogates.ridge._ridge_function import RidgeFunctionRegressor
from uqlearn.surrogates.selection._candidates import Candidate
from uqlearn.surrogates.selection._compose import supply_inputs

# Likelihood can prefer a smoother kernel that rings around a kink, so this one is always among the choices.
_STEADY_KERNEL = "matern52"
# The patience of the candidates that are slow to fit. More saves time, and delays a late winner.
_SLOW = 1.6
# More outputs than this are learned together, or the time would be too long. Up to the second number, a
# process for each is still among the rivals.
MANY_OUTPUTS, _MOST_APART = 8, 40


class _NotASurrogate(TypeError, ValueError):
    """Estimators have raised either for this, so a program may catch either."""


def boundary_classifier(inputs: Inputs) -> Candidate:
    return Candidate(KrigingClassifier(inputs), "KrigingClassifier")


def automatic_candidates(inputs: Inputs, threshold: Any = None, *, few: bool = False) -> list[Candidate]:
    """Return the surrogates worth trying on one output. The first copes with any model on few runs."""
    options = {"inputs": inputs, "threshold": threshold}
    chaos = Candidate(PolynomialChaos(inputs), "PolynomialChaos", patience=_SLOW)
    if few:
        return [Candidate(WarpedKriging(**options), "WarpedKriging"), chaos]
    kriging, planes = [], []
    for space, where in _spaces(inputs):
        for rotate, how in list({False: "", True: ", rotated"}.items())[: inputs.standard_dim]:
            kriging.append(
                Candidate(WarpedKriging(space=space, rotate=rotate, **options), f"WarpedKriging{where}{how}")
            )
        for lowest, how in {False: "", True: ", lowest"}.items():
            regressor = MaxAffineRegressor(space=space, lowest=lowest, **options)
            planes.append(Candidate(regressor, f"MaxAffineRegressor{where}{how}", patience=_SLOW))
    warped = WarpedRegressor(PolynomialChaos(inputs, space="standard"), **options)
    return [
        *kriging,
        chaos,
        Candidate(RidgeFunctionRegressor(**options), "RidgeFunctionRegressor"),
        *planes,
        Candidate(warped, "PolynomialChaos, warped", patience=_SLOW),
        # At a threshold the classifier is a rival by itself.
        *[Candidate(PiecewiseKriging(inputs), "PiecewiseKriging", patience=_SLOW)] * (threshold is None),
    ]


def joint_candidates(inputs: Inputs, outputs: FloatArray, limits: Any = None) -> list[Candidate]:
    """Return the surrogates worth trying on many outputs at once, given those of the first runs."""
    options = {"inputs": inputs, "limits": limits}
    shared = [
        Candidate(SharedKriging(space=space, **options), f"SharedKriging{where}")
        for space, where in _spaces(inputs)
    ]
    sparse = Candidate(SparsePolynomials(**options), "SparsePolynomials", patience=_SLOW)
    if outputs.shape[1] <= _MOST_APART and not has_few_shapes(outputs):
        return [*shared, sparse, Candidate(SeparateKriging(**options), "SeparateKriging", patience=_SLOW)]
    apart = [
        Candidate(SharedKriging(space=space, apart=True, **options), f"SharedKriging{where}, by components")
        for space, where in _spaces(inputs)
    ]
    return [*shared, sparse, *(replace(each, patience=_SLOW) for each in apart)]


def _spaces(inputs: Inputs) -> list[tuple[str, str]]:
    return [("standard", ""), ("physical", " in physical space")][: 2 - inputs.all_normal]


def check_surrogates(surrogate: Any, *, classifiers: bool = False) -> list[Any]:
    """Return the user's own surrogates as a list, without "auto"; it is empty for that alone and for None."""
    listed = list(surrogate) if isinstance(surrogate, list | tuple) else [surrogate]
    estimators = [each for each in listed if not _is_auto(each)]
    if surrogate is None or (listed and not estimators):
        return []
    kinds = "regressor or classifier" if classifiers else "regressor"
    for estimator in estimators or [surrogate]:
        if isinstance(estimator, type) or not all(
            hasattr(estimator, key) for key in ("predict", "get_params")
        ):
            raise _NotASurrogate(
                f"surrogate must be 'auto', a scikit-learn {kinds} such as Kriging(), or a list of them; "
                f"got {estimator!r:.80}."
            )
        if is_classifier(estimator) and not any(
            hasattr(estimator, method) for method in ("predict_proba", "decision_function")
        ):
            raise TypeError(
                f"A classifier needs predict_proba to be a surrogate; {estimator!r:.80} has none."
            )
    if len(set(map(is_classifier, estimators))) > 1 and not has_auto(surrogate):
        raise ValueError(
            "surrogate mixes regressors and classifiers. Give one kind, or add 'auto' to the list."
        )
    return estimators


def has_auto(surrogate: Any) -> bool:
    """Whether the default candidates are asked for, alone or in a list."""
    return surrogate is None or any(
        map(_is_auto, surrogate if isinstance(surrogate, list | tuple) else [surrogate])
    )


def _is_auto(surrogate: Any) -> bool:
    return isinstance(surrogate, str) and surrogate == "auto"


def given_candidates(surrogate: Any, inputs: Inputs, rng: np.random.Generator) -> list[Candidate]:
    """Return the user's surrogates, in each space and with each kernel that may suit a threshold."""
    estimators = check_surrogates(surrogate, classifiers=True)
    return [
        candidate
        for index, given in enumerate(estimators)
        for estimator, detail in _kernel_choices(seeded(given, rng))
        for candidate in _both_spaces(
            estimator, inputs, detail + f" (surrogate[{index}])" * (len(estimators) > 1)
        )
    ]


def overall_candidates(
    surrogate: Any, inputs: Inputs | None, points: Points, rng: np.random.Generator
) -> list[Candidate]:
    """Return the user's regressors, to try on such points over all of the inputs, if those are known."""
    estimators = check_surrogates(surrogate)
    seeds = (seeded(each if inputs is None else supply_inputs(each, inputs), rng) for each in estimators)
    candidates = [Candidate(each, type(each).__name__, _physical(each, points.inputs)) for each in seeds]
    # Only a composite can pick its columns by name.
    return [
        each.rehearsed(points) if any("__" in key for key in each.estimator.get_params()) else each
        for each in candidates
    ]


def _physical(estimator: Any, inputs: Inputs) -> str:
    """Show categories as indicators, unless the estimator knows the inputs or encodes them itself."""
    params = estimator.get_params()
    knows = any(key.rpartition("__")[2] == "inputs" and value is not None for key, value in params.items())
    encodes = any(isinstance(value, ColumnTransformer | OneHotEncoder) for value in params.values())
    return "indicators" if labels_by_column(inputs.names) and not (knows or encodes) else "physical"


def _both_spaces(estimator: Any, inputs: Inputs, detail: str) -> Iterator[Candidate]:
    """Offer standard space too where it differs, unless the estimator is written for physical units."""
    name = type(estimator).__name__ + detail
    supplied = supply_inputs(estimator, inputs)
    yield Candidate(supplied, name, _physical(supplied, inputs))
    params = estimator.get_params()
    expects_physical = any(key.rpartition("__")[2] in ("inputs", "steps") for key in params)
    same = inputs.copula is None and all(variable.normal == (0, 1) for variable in inputs.variables)
    if not (expects_physical or same or any(variable.discrete for variable in inputs.variables)):
        yield Candidate(estimator, f"{name} in standard space", "standard")


def _kernel_choices(estimator: Any) -> Iterator[tuple[Any, str]]:
    """Let the errors have a say in a kernel that the user left open."""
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
