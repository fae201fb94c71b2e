"""Where along a curve, or on a map, each output lies."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import warn_user
from uqlearn._support.typing import IntArray
from uqlearn.models._outputs import output_names


def check_coords(coords: Any) -> dict[str, Any]:
    """Return an array of numbers or dates for each axis."""
    if coords is None:
        return {}
    if not isinstance(coords, Mapping):
        raise TypeError(f"coords must be a dict such as {{'day': days}}, got {coords!r:.80}.")
    axes = {str(name): np.array(values) for name, values in coords.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not len(values) or values.dtype.kind not in "iufM" or np.isnan(values).any():
            raise ValueError(
                f"coords[{name!r}] must list a number or a numpy date for each place along one axis of the "
                f"output, as a flat array; got shape {values.shape} of {values.dtype}."
            )
    return axes


def coords_of(problem: Any) -> dict[str, Any]:
    """Return the coordinates of a problem, or of the one that it stands in for."""
    original = getattr(getattr(problem, "approximation", None), "original", None)
    return dict(getattr(problem, "coords", None) or getattr(original, "coords", {}))


@dataclass(frozen=True, eq=False)
class Layout:
    """The names of some outputs, and the axes of each series among them that has as many entries."""

    names: Sequence[str]
    axes: Mapping[str, Any]

    @classmethod
    def of(cls, coords: Mapping[str, Any], n_outputs: int, names: Sequence[str] = ()) -> Self:
        """The runs are made by now, so coordinates that do not fit are dropped with a warning."""
        layout = cls(output_names(n_outputs, names), coords)
        if coords and not layout.curves:
            if sizes := [len(columns) for columns in layout.series.values()]:
                warn_user(
                    f"coords has shape {layout.shape} and the output has {sizes[0]} entries, so coords is "
                    "left out. Give it a value for each entry, with the axes in the order of the output's."
                )
            return cls(layout.names, {})
        return layout

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @cached_property
    def series(self) -> dict[str, IntArray]:
        """The columns of each series, by its name. Outputs that have no names are the series ""."""
        if len(self.names) > 1 and list(self.names) == output_names(len(self.names)):
            return {"": np.arange(len(self.names))}
        stems = np.array([name.rpartition("[")[0] for name in self.names])
        whole = [stem for stem in Counter(stems.tolist()) if stem and f"{stem}[0]" in self.names]
        return {stem: np.flatnonzero(stems == stem) for stem in whole}

    @cached_property
    def curves(self) -> dict[str, IntArray]:
        """The series that lie along the axes; all of them if there are none."""
        size = math.prod(self.shape)
        return {name: each for name, each in self.series.items() if not self.axes or len(each) == size}

    def position(self, output: Any) -> int:
        """Return the position of an output that is given by its name, its label or its position."""
        count = len(self.names)
        if isinstance(output, int | np.integer) and -count <= output < count:
            return int(output) % count
        for names in (list(self.names), output_names(count), self.labels()):
            if isinstance(output, str) and output in names:
                return names.index(output)
        listed = ", ".join(map(repr, self.names[:8])) + f", ... {self.names[-1]!r}" * (count > 8)
        raise ValueError(
            f"output must be a position from 0 to {count - 1}, or one of {listed}; got {output!r}."
        )

    def spread(self, most: int) -> list[int]:
        """Return up to so many outputs to show, from the first to the last."""
        return list(np.unique(np.linspace(0, len(self.names) - 1, most).round().astype(int)).tolist())

    def columns(self) -> dict[str, Any]:
        """Return each output's value on each axis, which is missing for one that lies on no curve."""
        found = {}
        for name, grid in zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True):
            found[name] = np.full(len(self.names), None, grid.dtype if grid.dtype.kind == "M" else float)
            for places in self.curves.values():
                found[name][places] = grid.ravel()
        return found

    def labels(self) -> list[str]:
        """Return names for reading, such as "beds at day=12"."""
        labels, columns = list(self.names), self.columns()
        for stem, places in self.curves.items() if self.axes else ():
            for k in places:
                where = (f"{name}={_shown(values[k])}" for name, values in columns.items())
                labels[k] = f"{stem} at " * bool(stem) + ", ".join(where)
        return labels


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, "auto")) if isinstance(value, np.datetime64) else f"{value:.6g}"
