"""The designs that are allowed, as points of the unit cube."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from numbers import Real
from typing import Any

import numpy as np

from uqlearn._support.checks import as_generator, as_real
from uqlearn._support.labels import is_text
from uqlearn._support.pickling import HoldsFunctions
from uqlearn._support.signatures import signature_of
from uqlearn._support.typing import FloatArray
from uqlearn.inputs import unit_design

# Bounds that differ by this factor are searched on a logarithmic scale.
_LOGARITHMIC = 20
# The designs at which the user's functions are tried before any run. Up to twice as many are all listed.
_TRIAL_DESIGNS = 128
# The step of a difference, as a share of each range.
_STEP = 1e-4
# A variable with more sizes than this moves by 1, 2, 4... of them. One with more than the second is refused.
_FEW_SIZES, _MOST_CHOICES = 16, 100_000


class ByName:
    """A user's function, which is given the design variables that it names. `others` are its other needs."""

    def __init__(self, what: str, func: Any, names: Sequence[str]) -> None:
        if not callable(func):
            raise TypeError(f"{what} must be a function of {list(names)} by name, got {func!r:.80}.")
        try:
            own = list(signature_of(func).parameters.values())
        except ValueError:
            own = None
        takes_all = own is None or any(each.kind is each.VAR_KEYWORD for each in own)
        own = [each for each in own or () if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        self.what, self.func = what, func
        self.takes = [name for name in names if takes_all or name in [each.name for each in own]]
        self.others = tuple(
            each.name for each in own if each.default is each.empty and each.name not in names
        )

    def __call__(self, design: Mapping[str, Any], then: Any = None, /, **others: Any) -> Any:
        try:
            returned = self.func(**{name: design[name] for name in self.takes}, **others)
            return returned if then is None else then(returned)
        except Exception as error:
            arrays = f", and arrays for {list(others)}" * bool(others)
            raise ValueError(
                f"{self.what} fails at {dict(design)}: {type(error).__name__}: {error}. It must take any of "
                f"{list(design)} by name{arrays}, and work at all their values."
            ) from error

    def numbers(self, design: Mapping[str, Any], /, **others: Any) -> FloatArray:
        returned = self(design, **others)
        if isinstance(returned, bool | np.bool_):
            raise ValueError(f"{self.what} must return a number, such as a - b for a >= b; got {returned}.")
        values = np.ravel(as_real(self.what, math.nan if returned is None else returned))
        if not (others or np.isfinite(values).all()):
            raise ValueError(
                f"{self.what} returns {returned} at {dict(design)}. It must be finite: narrow the bounds."
            )
        return values


class DesignSpace(HoldsFunctions):
    """Bounds, choices and side constraints. In `z`, each choice is the middle of an equal part of [0, 1]."""

    _functions = ("_constraints",)

    def __init__(self, bounds: Any, choices: Any, constraints: Any) -> None:
        bounds, choices = _by_name("bounds", bounds, "(1, 4)"), _by_name("choices", choices, "[1, 2, 4]")
        if not bounds and not choices:
            raise ValueError("There is no design variable: give bounds={'width': (1, 4)}, choices, or both.")
        if both := [name for name in bounds if name in choices]:
            raise ValueError(f"{both} are in both bounds and choices. Keep each name in one of them.")
        self.names, self.n_free = [*bounds, *choices], len(bounds)
        self.dim = len(self.names)
        self.low, self.high = np.reshape(
            [check_range(f"bounds[{name!r}]", ends) for name, ends in bounds.items()], (-1, 2)
        ).T
        self.choices = {name: _listed(name, values) for name, values in choices.items()}
        self.counts = np.array([len(values) for values in self.choices.values()], dtype=int)
        self.labelled = np.array([False] * self.n_free + [is_text(each) for each in self.choices.values()])
        logged = (self.low > 0) & (self.high >= _LOGARITHMIC * self.low)
        self._ratios = np.divide(self.high, self.low, out=np.ones(self.n_free), where=logged)
        given = constraints.values() if isinstance(constraints, Mapping) else constraints
        given = [] if given is None else given if hasattr(given, "__iter__") else [given]
        self._constraints = [ByName(f"constraints[{k}]", each, self.names) for k, each in enumerate(given)]
        #: Whether `trials` lists every design. It starts with the centre, and with designs that are spread.
        self.is_listed = not self.n_free and math.prod(self.counts.tolist()) <= 2 * _TRIAL_DESIGNS
        even = unit_design("sobol", _TRIAL_DESIGNS, self.dim, as_generator(0))
        every = itertools.product(*((np.arange(n) + 0.5) / n for n in self.counts)) if self.is_listed else []
        trials = self.snapped(np.vstack([np.full(self.dim, 0.5), even, *every]))
        self.trials = trials[np.sort(np.unique(trials, axis=0, return_index=True)[1])]
        self._slack_units = units_of(np.array([self._slack(z) for z in self.trials]))

    def places(self, z: FloatArray) -> Any:
        """Return the position of each choice in its list."""
        return np.minimum(z[..., self.n_free :] * self.counts, self.counts - 1).astype(int)

    def snapped(self, z: FloatArray) -> FloatArray:
        return np.concatenate([z[..., : self.n_free], (self.places(z) + 0.5) / self.counts], axis=-1)

    def design(self, z: FloatArray) -> dict[str, Any]:
        """Return a design by name. One that is on a bound has that very value."""
        free, low, high = z[: self.n_free], self.low, self.high
        values = np.where(self._ratios > 1, low * self._ratios**free, low + free * (high - low))
        values = np.where(free < 1e-9, low, np.where(free > 1 - 1e-9, high, values))
        chosen = map(tuple.__getitem__, self.choices.values(), self.places(z))
        return dict(zip(self.names, [*values.tolist(), *chosen], strict=True))

    def numbers(self, design: Mapping[str, Any]) -> FloatArray:
        """Return a design's values, with its position in place of a label."""
        pairs = zip(self.names, self.labelled, strict=True)
        return np.array(
            [self.choices[name].index(design[name]) if text else design[name] for name, text in pairs]
        )

    def steps(self, z: FloatArray) -> FloatArray:
        """Return for each variable a small move that stays within the cube: for a choice, to the next one."""
        steps = np.append(np.full(self.n_free, _STEP), 1 / self.counts)
        return np.where(z + steps <= 1, steps, np.where(z - steps >= 0, -steps, 0))

    def neighbours(self, z: FloatArray) -> FloatArray:
        """Return the designs that differ from this one in one choice."""
        rows = []
        for column, (place, n) in enumerate(zip(self.places(z), self.counts, strict=True), self.n_free):
            jumps = 2 ** np.arange(int(n).bit_length())
            others = (
                np.arange(n) if n <= _FEW_SIZES or self.labelled[column] else place + np.r_[-jumps, jumps]
            )
            for other in np.setdiff1d(np.clip(others, 0, n - 1), place):
                rows.append(np.where(np.arange(self.dim) == column, (other + 0.5) / n, z))
        return np.reshape(rows, (-1, self.dim))

    def slack(self, z: FloatArray) -> FloatArray:
        """Return the side constraints, each in units of its spread. None may be negative."""
        return np.asarray(self._slack(z) / self._slack_units)

    def allows(self, z: FloatArray) -> bool:
        return bool(np.all(self.slack(z) > -1e-6))

    def or_nan(self, func: Callable[[FloatArray], Any], z: FloatArray) -> Any:
        """A search may step where the side constraints fail, and the user's functions are not defined."""
        try:
            return func(z)
        except ValueError:
            if self.allows(z):
                raise
            return np.nan

    def _slack(self, z: FloatArray) -> FloatArray:
        design = self.design(z) if self._constraints else {}
        return np.concatenate([np.empty(0), *(each.numbers(design) for each in self._constraints)])


def _by_name(what: str, given: Any, example: str) -> Mapping[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise ValueError(f"{what} must go by name, as in {{'width': {example}}}; got {given!r:.200}.")
    return given or {}


def check_range(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        fixed = " For a fixed value, leave it out and write it in the inputs." * (low == high)
        raise ValueError(f"{name} must be finite (low, high) with low < high, got {ends!r}.{fixed}")
    return low, high


def _listed(name: str, given: Any) -> tuple[Any, ...]:
    """Return labels as they are listed, and numbers in rising order."""
    if isinstance(given, str) or not np.iterable(given) or not isinstance(given, Collection):
        raise ValueError(f"choices[{name!r}] must be a list of numbers or of labels, got {given!r:.80}.")
    if not 0 < len(given) <= _MOST_CHOICES:
        raise ValueError(
            f"choices[{name!r}] has {len(given):,} values. List from 1 to {_MOST_CHOICES:,}, or give bounds."
        )
    values = [each.item() if isinstance(each, np.generic) else each for each in given]
    if all(isinstance(each, str) for each in values):
        return tuple(sorted(values) if isinstance(given, Set) else dict.fromkeys(values))
    if not all(isinstance(each, Real) and math.isfinite(each) for each in values):
        raise ValueError(
            f"choices[{name!r}] must be all finite numbers or all text, got {given!r:.80}. For sections with "
            "several figures, list their names, and look those up in inputs and cost."
        )
    return tuple(sorted(set(values)))


def units_of(values: FloatArray) -> FloatArray:
    spread = values.std(axis=0)
    return np.asarray(np.where(spread > 0, spread, 1.0))
