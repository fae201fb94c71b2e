"""The cheap function between a model's outputs and the thresholds, which is computed and never learned."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from uqlearn._support.blocks import argument_of, as_arguments, columns_by_argument
from uqlearn._support.checks import as_real
from uqlearn._support.labels import decoded_columns
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.signatures import signature_of
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import ModelError
from uqlearn.inputs import Inputs
from uqlearn.models import Runs, named_parts, output_columns, output_names, side_by_side

# The same object each time, so that what was fitted for it goes on.
_NARROWED: WeakKeyDictionary[Inputs, dict[tuple[int, ...], Inputs]] = WeakKeyDictionary()


class LimitState(HoldsFunctions):
    """A function of outputs and inputs by name. With None it passes the outputs on.

    Attributes
    ----------
    taken : list of int
        The columns of X that the model takes, in its order.
    spared : list of int
        The columns that the model never sees.
    also : tuple of str
        The outputs asked for. Any that the model has, and the function does not return, are passed on.
    """

    _functions = ("func",)

    def __init__(
        self, func: Callable[..., Any] | None, inputs: Inputs, taken: Sequence[str], also: Sequence[str]
    ) -> None:
        self.func, self.inputs, self.also = func, inputs, tuple(also)
        self.taken = [inputs.names.index(name) for name in taken]
        self.spared = sorted(set(range(inputs.dim)) - set(self.taken))
        parameters = {} if func is None else parameters_of(func)
        self._inputs = {
            name: own for name, own in columns_by_argument(inputs.names).items() if name in parameters
        }
        #: The other parameters, and whether each must be given.
        self._outputs = {name: needed for name, needed in parameters.items() if name not in self._inputs}
        if func is not None and not self._outputs:
            raise ValueError(
                f"limit_state names only the inputs {list(parameters)}. It must name an output of the model."
            )

    def narrowed(self, inputs: Inputs) -> Inputs:
        """Return the model's share of these inputs, which have the same columns as its own."""
        known, key = _NARROWED.setdefault(inputs, {}), tuple(self.taken)
        if key not in known:
            known[key] = inputs.only([inputs.names[column] for column in self.taken])
        return known[key]

    def axes(self, inputs: Inputs) -> list[int]:
        """Return the columns of U that belong to the model's inputs."""
        axes = {column: axis for axis, column in enumerate(inputs.random_columns)}
        return [axes[column] for column in self.taken if column in axes]

    def columns(self, names: Sequence[str], width: int) -> dict[str, list[int]]:
        """Find its arguments among a model's outputs. Outputs with no names go whole to its only one."""
        needed = [name for name, must in self._outputs.items() if must]
        if not names and len(needed) == 1 and needed[0] not in output_names(width):
            return {needed[0]: list(range(width))}
        offered = {*output_names(width), *names, *(name.rpartition("[")[0] for name in names)}
        if unknown := [name for name in needed if name not in offered | ({"y"} if width == 1 else set())]:
            shown = list(dict.fromkeys(name.partition("[")[0] for name in output_names(width, names)))
            raise ValueError(
                f"limit_state names {unknown[0]!r}, which is neither an output of the model, {shown!r:.200}, "
                f"nor an input, {list(columns_by_argument(self.inputs.names))!r:.200}. "
                + ("Check the spelling." if names else "To name the outputs, have the model return a dict.")
            )
        if both := [name for name in self._inputs if name in names]:
            raise ValueError(
                f"limit_state names {both[0]!r}, which is both an output and an input. Rename one."
            )
        wanted = [name for name, must in self._outputs.items() if must or name in offered]
        wanted += [name for name in self.also if names and name in offered - {*output_names(width)}]
        return {name: output_columns([name], names, width) for name in wanted}

    def reads(self, runs: Runs) -> tuple[str, ...]:
        """Return the names of the outputs that it needs; none for all."""
        named = self.func is not None and runs.width and runs.names
        return tuple(self.columns(runs.names, runs.outputs.shape[1])) if named else ()

    def is_named(self, name: str) -> bool:
        return argument_of(name) in self._inputs or name in self._outputs

    def of_runs(self, runs: Runs, X: FloatArray) -> Runs:
        """Return the model's runs as runs at the whole points X, with its own values for outputs."""
        if not runs.width or self.func is None:
            return Runs(X, runs.outputs, runs.errors, runs.names)
        finished = ~runs.crashed
        values, names = self(runs.outputs[finished], runs.names, X[finished])
        if len(rows := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            point = dict(zip(self.inputs.names, X[finished][rows[0]].tolist(), strict=True))
            raise ValueError(
                f"limit_state returned NaN or infinity at {len(rows)} finished runs, the first at "
                f"{point!r:.300}. Have it return a number wherever the model does."
            )
        outputs = np.full((len(X), values.shape[1]), np.nan)
        outputs[finished] = values
        return Runs(X, outputs, runs.errors, names)

    def __call__(
        self, outputs: FloatArray, names: Sequence[str], X: FloatArray
    ) -> tuple[FloatArray, tuple[str, ...]]:
        """Return (n, k) values and their names, given the model's (n, m) outputs and the whole points."""
        return self._at(X)(outputs, names)

    def predicted(
        self, mean: FloatArray, names: Sequence[str], X: FloatArray, std: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray, tuple[str, ...]]:
        """Return its values at predicted outputs; its deviations, if theirs are given; and its names.

        Each named output is moved in turn, a series as one. A prediction may stray where the function has no
        value, and then gets that of the typical point.
        """
        if self.func is None:
            return mean, mean[:0] if std is None else std, tuple(names)
        apply = self._at(X)

        def finite(outputs: FloatArray) -> tuple[FloatArray, tuple[str, ...]]:
            with np.errstate(all="ignore"):
                values, own = apply(outputs, names)
            if not (known := np.isfinite(values)).all():
                values = np.where(known, values, np.median(values[known]) if known.any() else 0.0)
            return values, own

        values, own = finite(mean)
        if std is None:
            return values, values[:0], own
        variances = np.zeros_like(values)
        for columns in self.columns(names, mean.shape[1]).values():
            moved = mean.copy()
            moved[:, columns] += std[:, columns]
            variances += (finite(moved)[0] - values) ** 2
        return values, np.sqrt(variances), own

    def gradients(self, runs: Runs, slopes: FloatArray, X: FloatArray, steps: FloatArray) -> FloatArray:
        """Return (n, k, d) derivatives by the chain rule, from the model's own at its runs."""
        along = np.zeros((*runs.outputs.shape, X.shape[1]))
        along[:, :, self.taken] = slopes
        columns = []
        for step, own, axis in zip(steps, np.moveaxis(along, 2, 0), np.eye(X.shape[1]), strict=True):
            up, down = (self(runs.outputs + h * own, runs.names, X + h * axis)[0] for h in (step, -step))
            columns.append((up - down) / (2 * step or 1.0))
        return np.stack(columns, axis=-1)

    def _at(self, X: FloatArray) -> Callable[[FloatArray, Sequence[str]], tuple[FloatArray, tuple[str, ...]]]:
        """Return it as a function of the outputs alone, so that a field is computed once."""
        own, every = (
            [k for columns in self._inputs.values() for k in columns],
            decoded_columns(X, self.inputs.names),
        )
        given = as_arguments([every[k] for k in own], [self.inputs.names[k] for k in own])

        def apply(outputs: FloatArray, names: Sequence[str]) -> tuple[FloatArray, tuple[str, ...]]:
            if self.func is None:
                return outputs, tuple(names)
            parts = self.columns(names, outputs.shape[1]).items()
            arguments = {name: outputs[:, own].squeeze(axis=(1,) * (len(own) == 1)) for name, own in parts}
            passed_on = {name: arguments[name].copy() for name in self.also if name in arguments and names}
            arguments = {name: each for name, each in arguments.items() if name in self._outputs}
            # Copies, since it may change its arguments.
            returned = self.func(**arguments, **{name: each.copy() for name, each in given.items()})
            if passed_on:
                returned = passed_on | dict(
                    named_parts(returned, vectorized=True) or {"limit_state": returned}
                )
            return _read(returned, len(X))

        return apply


def parameters_of(func: Any) -> dict[str, bool]:
    """Return the names that a limit state takes, and whether each must be given."""
    if not callable(func):
        raise TypeError(f"limit_state must be a function of outputs and inputs by name, got {func!r:.80}.")
    parameters = signature_of(func).parameters.values()
    if any(each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in parameters):
        raise ValueError(
            "limit_state must name each output and input that it takes, as in lambda stress, fy: ..."
        )
    return {each.name: each.default is each.empty for each in parameters}


def _read(returned: Any, n: int) -> tuple[FloatArray, tuple[str, ...]]:
    try:
        if parts := named_parts(returned, vectorized=True):
            return side_by_side(parts, n)
        values = as_real(
            "limit_state", np.column_stack(returned) if isinstance(returned, tuple) else returned
        )
        if values.ndim in (1, 2) and len(values) == n and values.size:
            return values.reshape(n, -1), ()
    except (ModelError, ValueError):
        pass
    got = (
        {key: np.shape(part) for key, part in returned.items()}
        if isinstance(returned, dict)
        else np.shape(returned)
    )
    raise ValueError(
        f"limit_state was given {n} points, and must return numbers of shape ({n},) or ({n}, m), or a "
        f"dict of those; got {got}. Write it with numpy; x[:, None] sets a single value against a series."
    )
