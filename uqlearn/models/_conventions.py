"""How a function or a regressor is matched to the inputs' names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from uqlearn._support.blocks import columns_by_argument
from uqlearn._support.labels import as_frame
from uqlearn._support.signatures import signature_of
from uqlearn._support.typing import FloatArray

# An array's shape is a tuple of int, whatever it holds.
_INTEGER = re.compile(r"(?<!tuple\[)(?<!, )\b(?:u?int(?:8|16|32|64|p|_|eger)?|Integral)\b")


def takes_names(
    func: Callable[..., Any], names: Sequence[str], named: bool, by_name: bool | str, seed: str | None = None
) -> bool:
    """Decide whether the function takes the inputs by name, and refuse one that could not be called."""
    try:
        signature = signature_of(func)
    except (TypeError, ValueError):
        return by_name is True

    def accepts(*args: Any, **kwargs: Any) -> bool:
        try:
            signature.bind(*args, **kwargs)
        except TypeError:
            return False
        return True

    arguments = list(columns_by_argument(names))
    as_array, as_names = (
        accepts(None, **{name: 0 for name in names if name == seed}),
        accepts(**dict.fromkeys(arguments)),
    )
    spelled_out = named and set(arguments) <= set(signature.parameters)
    if as_names and (by_name is True or (by_name == "auto" and (spelled_out or not as_array))):
        return True
    if as_array and by_name is not True:
        return False
    raise ValueError(
        f"The model's parameters {list(signature.parameters)} do not match the inputs {arguments} "
        f"(by_name={by_name!r}). Name them alike, or take a single (n, {len(names)}) array. When calling a "
        "Model yourself, give it a data frame, or names=inputs.names."
    )


def names_taken(func: Any, arguments: Sequence[str]) -> list[str]:
    """Return the inputs that a function or a regressor names. One that takes an array takes them all."""
    if hasattr(func, "predict"):
        own = list(getattr(func, "feature_names_in_", ()))
    else:
        try:
            parameters = signature_of(func).parameters.values()
        except (TypeError, ValueError):
            return list(arguments)
        own = (
            []
            if any(each.kind is each.VAR_KEYWORD for each in parameters)
            else [each.name for each in parameters]
        )
    return [name for name in arguments if name in own] or list(arguments)


def whole_parameters(func: Callable[..., Any]) -> frozenset[str]:
    """Return the parameters annotated as `int`, or as an array of integers."""
    try:
        parameters = signature_of(func).parameters
    except (TypeError, ValueError):
        return frozenset()
    # As text, since a postponed annotation is nothing else.
    texts = {name: str(parameter.annotation) for name, parameter in parameters.items()}
    return frozenset(name for name, text in texts.items() if _INTEGER.search(text) and "float" not in text)


@dataclass(frozen=True)
class Predictor:
    """A fitted regressor as a function of an array whose columns are the inputs."""

    regressor: Any
    names: Sequence[str]

    def __post_init__(self) -> None:
        columns = getattr(self.regressor, "feature_names_in_", None)
        if columns is not None and set(columns) != set(self.names):
            raise ValueError(
                f"The regressor was fitted on the columns {list(columns)}, but the inputs are "
                f"{list(self.names)}. Give Inputs a dict with the same names."
            )
        n_features = getattr(self.regressor, "n_features_in_", len(self.names))
        if n_features != len(self.names):
            raise ValueError(f"The regressor takes {n_features} inputs, but Inputs has {len(self.names)}.")

    def __call__(self, X: FloatArray, **options: Any) -> Any:
        columns = getattr(self.regressor, "feature_names_in_", None)
        if columns is None:
            return self.regressor.predict(X, **options)
        return self.regressor.predict(as_frame(X, self.names)[list(columns)], **options)
