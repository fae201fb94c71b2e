"""The shape of an experiment: what was measured, at which settings, and where along the outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats

from uqlearn._support.checks import as_real, warn_user
from uqlearn._support.labels import Labels, Names, encode
from uqlearn._support.numerics import spanning_decades
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.inputs import Inputs, marginal, measurements
from uqlearn.tables import as_table, is_missing, read_number, summary_rows

# To a surrogate, the tested range of a setting is as wide as so many deviations of a normal input.
_RANGE = 4.0


@dataclass(frozen=True, eq=False)
class Settings:
    """The distinct settings that were `tested`, and which of them each of the table's `rows` has.

    An experiment without settings has a single one, with no column.
    """

    names: Names = field(default_factory=Names)
    tested: FloatArray = field(default_factory=lambda: np.empty((1, 0)))
    rows: IntArray = field(default_factory=lambda: np.zeros(1, dtype=int))

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> Self:
        labels = {name: found for name, column in columns.items() if (found := _labels(name, column))}
        names = Names(columns, labels)
        tested, rows = np.unique(cls(names).read(columns), axis=0, return_inverse=True)
        return cls(names, tested, rows.ravel())

    def __len__(self) -> int:
        return len(self.tested)

    def read(self, given: Any) -> FloatArray:
        """Return a row for each setting in a dict or a table. A single value stands for a whole column."""
        given = as_table(given)
        if not hasattr(given, "keys") or any(name not in given for name in self.names):
            raise ValueError(f"settings must be a dict or a table of {list(self.names)}, got {given!r:.200}.")
        columns = []
        for name in self.names:
            labels = self.names.labels.get(name)
            column = encode(name, given[name], labels) if labels else given[name]
            columns.append(np.atleast_1d(as_real(f"The setting {name!r}", column)))
            if columns[-1].ndim > 1 or not (columns[-1].size and np.isfinite(columns[-1]).all()):
                raise ValueError(f"The setting {name!r} needs a finite value in every row: fill in the gaps.")
        if len(sizes := {len(column) for column in columns} - {1}) > 1:
            raise ValueError(f"The settings must have as many values each, got {sorted(sizes)}.")
        return np.column_stack(np.broadcast_arrays(*columns))

    @cached_property
    def marginals(self) -> dict[str, Any]:
        """Distributions that give a surrogate its coordinates. No point is drawn from them."""
        found: dict[str, Any] = {}
        for name, x in zip(self.names, self.tested.T, strict=True):
            if labels := self.names.labels.get(name):
                found[name] = marginal("categorical", values=dict.fromkeys(labels, 1 / len(labels)))
            elif not np.ptp(x):
                found[name] = float(x[0])
            elif spanning_decades(np.unique(x)):
                found[name] = stats.lognorm(np.ptp(np.log(x)) / _RANGE, scale=np.sqrt(x.min() * x.max()))
            else:
                found[name] = stats.norm((x.min() + x.max()) / 2, np.ptp(x) / _RANGE)
        return found

    def places(self, S: FloatArray) -> FloatArray:
        """Return coordinates in which each tested range is 1 long, and any two labels are 1 apart."""
        columns: list[FloatArray] = [np.empty((len(S), 0))]
        for (name, law), x in zip(self.marginals.items(), S.T, strict=True):
            if labels := self.names.labels.get(name):
                columns.append(np.equal.outer(x, np.arange(len(labels))) / np.sqrt(2))
            elif not isinstance(law, float):
                scores = Inputs([law]).to_scores(x[:, np.newaxis])
                columns.append(np.clip(np.nan_to_num(scores, nan=-np.inf), -1e3, 1e3) / _RANGE)
        return np.hstack(columns)

    def beside(self, X: FloatArray, S: FloatArray | None = None) -> FloatArray:
        """Return each row of parameters at each of some settings; by default, at the tested ones."""
        S = self.tested if S is None else S
        return np.hstack([np.repeat(X, len(S), axis=0), np.tile(S, (len(X), 1))])

    def draw(self, between: Any, rng: np.random.Generator) -> FloatArray:
        """Take the tested settings in turn, and move those marked `between` part of the way to another.

        So no run lies outside what the tests span. Labels stay, and whole numbers stay whole.
        """
        n = len(between)
        own, other = (self.tested[rng.permutation(np.resize(rng.permutation(len(self)), n))] for _ in "ab")
        numeric = np.array([name not in self.names.labels for name in self.names], dtype=bool)
        moved = own + np.outer(between * rng.random(n) / 2, numeric) * (other - own)
        return np.asarray(np.where(np.all(self.tested % 1 == 0, axis=0), np.round(moved), moved))


def _labels(name: str, column: Any) -> Labels:
    """Return the labels of a column of text, and none for one of numbers."""
    if np.asarray(column).dtype.kind in "biuf":
        return ()
    cells = np.ravel(np.array(column, dtype=object)).tolist()
    words = [cell for cell in cells if isinstance(cell, str) and not is_missing(cell)]
    if words and (len(words) < len(cells) or 2 * sum(read_number(w) is not None for w in words) > len(words)):
        odd = next((word for word in words if read_number(word) is None), words[0])
        raise ValueError(
            f"The setting {name!r} must hold a number in every row, or a label in every row; it has text "
            f"such as {odd!r} among numbers or gaps."
        )
    return tuple(dict.fromkeys(words))


def read_experiment(observed: Any, settings: Any) -> tuple[Any, list[str], Settings]:
    """Return the measurements, flat or by row, with the columns' own names and the rows' settings."""
    observed = as_table(observed)
    if settings is not None and not hasattr(settings, "keys"):
        observed, settings = _split(observed, [settings] if isinstance(settings, str) else list(settings))
    if observed is None:
        return None, [], Settings() if settings is None else Settings.of(dict(settings.items()))
    labels, kept = [], slice(None)
    is_row = hasattr(observed, "iloc") and observed.ndim == 1
    if is_row and all(isinstance(label, str) for label in observed.index):
        observed = observed.to_dict()
    if isinstance(observed, Mapping) or hasattr(observed, "columns"):
        table = measurements(observed, few=True)
        if table.sides:
            raise ValueError(f"observed has censored values in {list(table.sides)}: give a log_likelihood.")
        observed, labels = table.values, table.names if table.named else []
        kept = slice(None) if table.kept.all() else table.kept  # type: ignore[assignment]
    values = np.atleast_1d(as_real("observed", observed))
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(
            "observed must hold finite numbers, with a column per output and a row per repeat; got shape "
            f"{values.shape} with {np.isfinite(values).sum()} of them."
        )
    if settings is None:
        return values, labels, Settings()
    found = Settings.of({name: np.atleast_1d(column)[kept] for name, column in settings.items()})
    if len(found.rows) != len(values):
        raise ValueError(f"settings has {len(found.rows)} rows, and observed has {len(values)}.")
    return values.reshape(len(values), -1), labels, found


def _split(observed: Any, names: Sequence[str]) -> tuple[Any, Any]:
    """Part a table into its measurements, if it has any, and its settings."""
    import pandas as pd

    frame = pd.DataFrame(observed) if isinstance(observed, Mapping) else observed
    if not len(names):
        return observed, None
    if missing := [name for name in names if name not in getattr(frame, "columns", ())]:
        raise ValueError(
            f"settings names {missing}, and observed has the columns {list(getattr(frame, 'columns', ()))}. "
            "Give observed as a table that holds them, or settings as a dict of their values."
        )
    if totals := summary_rows(frame):
        warn_user(f"Left out of observed: a row that is {'; and one '.join(totals.values())}.")
        frame = frame.iloc[np.delete(np.arange(len(frame)), list(totals))].infer_objects()
    rest = frame.drop(columns=names)
    return rest if rest.shape[1] else None, frame[names]


def read_coords(coords: Any) -> dict[str, FloatArray]:
    """Return the places along each axis of the output. Dates become days."""
    if not isinstance(coords, Mapping) or not coords:
        raise TypeError(f"coords must be a dict such as {{'hour': hours}}, got {coords!r:.80}.")
    axes = {str(name): np.asarray(axis) for name, axis in coords.items()}
    axes = {
        name: (x - x.min()) / np.timedelta64(1, "D") if x.dtype.kind == "M" else as_real("coords", x)
        for name, x in axes.items()
    }
    for name, axis in axes.items():
        if axis.ndim != 1 or not np.isfinite(axis).all() or not 0 < len(np.unique(axis)) == len(axis):
            raise ValueError(f"coords[{name!r}] must be a flat list of finite numbers, with none repeated.")
    return axes


def places_of(names: Sequence[str], coords: Mapping[str, FloatArray]) -> FloatArray:
    """Return a row for each output: the number of its series, and then its coordinates or its position.

    The series are those of a model that names them. Otherwise all the outputs are one.
    """
    stems = [name.rpartition("[")[0] for name in names]
    series = np.unique(
        [stem or name * any(stems) for stem, name in zip(stems, names, strict=True)], return_inverse=True
    )[1]
    places, counts = np.zeros((len(names), 1 + max(len(coords), 1))), np.bincount(series)
    grid = np.reshape(np.meshgrid(*coords.values(), indexing="ij"), (len(coords), -1)).T if coords else None
    if grid is not None and not {len(grid)} <= set(counts) <= {1, len(grid)}:
        raise ValueError(
            f"coords places {len(grid)} outputs, and the model returns series of {counts.tolist()}."
        )
    places[:, 0] = series
    for number, count in enumerate(counts):
        places[series == number, 1:] = np.arange(count)[:, np.newaxis] if grid is None else grid[:count]
    return places
