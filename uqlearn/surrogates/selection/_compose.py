"""Handing a problem's distribution to the parts of a composite regressor that can use it."""

from typing import Any

from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from uqlearn._support.labels import labels_by_column
from uqlearn.inputs import Inputs
from uqlearn.surrogates._on_points import PointsEstimator
from uqlearn.surrogates.chaos._chaos import PolynomialChaos
from uqlearn.surrogates.chaos._features import PolynomialChaosFeatures, StandardNormalTransformer
from uqlearn.surrogates.kriging._pc_kriging import PCKriging

_TAKES_INPUTS = (
    PolynomialChaos,
    PCKriging,
    PointsEstimator,
    PolynomialChaosFeatures,
    StandardNormalTransformer,
)


def supply_inputs(regressor: Any, inputs: Inputs) -> Any:
    """Return an unfitted clone in which each part that sees the raw columns, and has no inputs, has these.

    A part straight after a `StandardNormalTransformer` of that distribution gets the standard normal
    distribution.
    """
    copy = clone(regressor)
    _supply(copy, inputs)
    return copy


def _supply(part: Any, inputs: Inputs) -> None:
    if isinstance(part, _TAKES_INPUTS):
        if part.inputs is None:
            part.inputs = inputs
    elif isinstance(part, Pipeline):
        _supply_steps(part, inputs)
    elif isinstance(part, list | tuple):
        for member in part:
            _supply(member, inputs)
    elif hasattr(part, "get_params") and not isinstance(part, type):
        for member in _parts_given_raw_columns(part):
            _supply(member, inputs)


def _supply_steps(pipeline: Pipeline, inputs: Inputs) -> None:
    for _, step in pipeline.steps:
        if step is None or isinstance(step, str):
            continue
        _supply(step, inputs)
        if not (isinstance(step, StandardNormalTransformer) and step.inputs is inputs):
            return
        if labels_by_column(inputs.names):
            return
        inputs = Inputs.standard_normal(inputs.standard_dim)


def _parts_given_raw_columns(composite: Any) -> list[Any]:
    if isinstance(composite, FeatureUnion):
        return [composite.transformer_list]
    parameters = composite.get_params(deep=False)
    # Bagging may hand each member only some of the columns, or shuffle them.
    if isinstance(composite, ColumnTransformer) or "bootstrap_features" in parameters:
        return []
    parts = {name: parameters.get(name) for name in ("estimator", "estimators", "regressor")}
    grids = parameters.get("param_grid", parameters.get("param_distributions", []))
    grids = [grids] if isinstance(grids, dict) else grids
    slots = [parts["estimator"].steps[0][0]] if isinstance(parts["estimator"], Pipeline) else list(parts)
    searched = [grid[slot] for grid in grids for slot in slots if slot in grid]
    # When a search replaces the first step, what reaches the later ones depends on the candidate.
    return searched or list(parts.values())
