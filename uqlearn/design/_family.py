"""The inputs as a function of the design, and coordinates for one surrogate of them all."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, stats

from uqlearn._support.labels import is_text
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.typing import FloatArray
from uqlearn.design._search import allowed_designs
from uqlearn.design._space import ByName, DesignSpace
from uqlearn.inputs import Inputs, Variable, check_inputs, marginal

# The designs whose inputs the surrogate's coordinates are fitted to, at least, and those kept in hand.
_SURVEYED, _KEPT = 24, 512
# Designs are compared at these normal scores. An input counts as positive if it is at the far one.
_SCORES, _FAR_SCORE = np.array([-4.0, -1.0, 0.0, 1.0, 4.0]), -8.0


class Family(HoldsFunctions):
    """`inputs` is a function of the design variables, or fixed inputs which those join as constants."""

    _functions = ("_inputs",)

    def __init__(self, space: DesignSpace, inputs: Any) -> None:
        self.space, self.allowed = space, allowed_designs(space)
        self._inputs = ByName("inputs", inputs, space.names) if callable(inputs) else inputs
        self._kept: dict[bytes, Inputs] = {}
        firsts = [np.unique(column, return_index=True)[1] for column in space.places(self.allowed).T]
        rows = np.concatenate([np.arange(min(max(_SURVEYED, 2 * space.dim), len(self.allowed))), *firsts])
        surveyed = self.allowed[np.unique(rows)]
        #: Independent inputs that span those of all the designs.
        self.envelope = _envelope([self.at(z) for z in surveyed])
        #: Designs that span the others, if a standard point's inputs are linear in the design variables.
        self.basis = self._linear_basis(surveyed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": {}}

    def at(self, z: FloatArray) -> Inputs:
        if (key := z.tobytes()) not in self._kept:
            if len(self._kept) >= _KEPT:
                self._kept.clear()
            self._kept[key] = self.of(self.space.design(z))
        return self._kept[key]

    def of(self, design: Mapping[str, Any]) -> Inputs:
        if not isinstance(self._inputs, ByName):
            return check_inputs(self._inputs) | dict(self._with_labels(design))
        inputs: Inputs = self._inputs(design, lambda given: check_inputs(self._with_labels(given)))
        return inputs

    def moves(self, Z: FloatArray) -> FloatArray:
        """Return the design variables' own values, less those of the first allowed design."""
        numbers = np.array([self.space.numbers(self.space.design(z)) for z in (self.allowed[0], *Z)], float)
        return np.asarray(numbers[1:] - numbers[0])

    def _with_labels(self, given: Any) -> Any:
        """A chosen label becomes a category that is sure to take it, so all designs share the codes."""
        if not isinstance(given, Mapping):
            return given
        lists, labelled = self.space.choices, dict(given)
        for name, value in given.items():
            known = (each for each in (lists.get(name, ()), *lists.values()) if value in each)
            if isinstance(value, str) and (labels := next(known, None)):
                labelled[name] = marginal(
                    "categorical", values={each: 1.0 * (each == value) for each in labels}
                )
        return labelled

    def _linear_basis(self, surveyed: FloatArray) -> FloatArray | None:
        moves, dim = self.moves(surveyed), self.space.dim
        scaled = moves / np.maximum(np.abs(moves).max(axis=0), 1e-300)
        if len(surveyed) < dim + len(_SCORES) or np.linalg.matrix_rank(scaled) < dim:
            return None
        U = np.random.default_rng(0).permuted(
            np.outer(_SCORES, np.ones(self.at(surveyed[0]).standard_dim)), axis=0
        )
        X = np.array([self.at(z).from_standard(U).ravel() for z in surveyed])
        misfit = X - X[0] - scaled @ np.linalg.lstsq(scaled, X - X[0])[0]
        if np.any(np.abs(misfit) > 1e-9 * np.ptp(X, axis=0) + 1e-14 * np.abs(X[0])):
            return None
        return np.asarray(surveyed[linalg.qr(scaled.T, mode="r", pivoting=True)[1][:dim]])


@dataclass(frozen=True, eq=False)
class Scatter:
    """Fixed standard points, as the inputs of any design.

    Building a design's distributions takes longer than a prediction, so a search avoids it where the family
    is linear. A sample for a few designs is `exact`.
    """

    family: Family
    U: FloatArray
    exact: bool = False

    def first(self, n: int) -> Self:
        return replace(self, U=self.U[:n])

    def at(self, Z: FloatArray, rows: Any = slice(None)) -> FloatArray:
        """Return some of the points in physical units, for one design after another."""
        family = self.family
        if family.basis is None or self.exact:
            return np.concatenate([family.at(z).from_standard(self.U[rows]) for z in Z])
        origin, slopes = self._linear
        X = (origin[rows] + np.tensordot(family.moves(Z), slopes[:, rows], 1)).reshape(-1, origin.shape[1])
        coded = [
            k for k, each in enumerate(family.envelope.variables) if each.labels and is_text(each.labels)
        ]
        X[:, coded] = np.round(X[:, coded])
        return np.asarray(X)

    @cached_property
    def _linear(self) -> tuple[FloatArray, FloatArray]:
        family = self.family
        assert family.basis is not None
        origin, *others = (family.at(z).from_standard(self.U) for z in (family.allowed[0], *family.basis))
        return origin, np.tensordot(np.linalg.inv(family.moves(family.basis)), others - origin, 1)


def _envelope(surveyed: list[Inputs]) -> Inputs:
    first = surveyed[0]
    for other in surveyed:
        if (other.names, other.random_columns) != (first.names, first.random_columns):
            raise ValueError(
                "inputs must give the same names in the same order every time, with the same ones "
                f"constant; got {first!r:.300} and {other!r:.300}."
            )
    marginals = [_spanning(each) for each in zip(*(inputs.variables for inputs in surveyed), strict=True)]
    return Inputs(dict(zip(first.names, marginals, strict=True)) if first.named else marginals)


def _spanning(variables: tuple[Variable, ...]) -> Any:
    """Keep an input that no design changes. Give another a normal law, in its logarithm if it is positive."""
    values = np.array(
        [_SCORES * 0 + v.constant if v.frozen is None else v.from_score(_SCORES) for v in variables]
    )
    if np.all(values == values[0]):
        return variables[0].given
    if variables[0].labels:
        return marginal("categorical", values=variables[0].labels)
    lowest = min(v.constant if v.constant is not None else _lowest(v) for v in variables)
    values = np.log(values[:, 1:-1]) if lowest > 0 else values[:, 1:-1]
    centre, spread = (
        values[:, 1].mean(),
        np.hypot(values[:, 1].std(), np.ptp(values, axis=1).mean() / 2) or 1.0,
    )
    return stats.lognorm(spread, scale=np.exp(centre)) if lowest > 0 else stats.norm(centre, spread)


def _lowest(variable: Variable) -> float:
    low = float(variable.frozen.support()[0])
    if variable.normal:
        return float(variable.from_score(np.array([_FAR_SCORE]))[0])
    return 1.0 if low == 0 and not variable.discrete else low
