"""Inputs that fill several columns under one name: repeated inputs and random fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqlearn._support.typing import FloatArray


@dataclass(frozen=True, eq=False)
class Block:
    """`field` turns the columns into what a function receives, if that is not the columns themselves."""

    name: str
    given: Any
    field: Callable[[FloatArray], FloatArray] | None = None


class Entry(str):
    """The name of one column of a block. The block goes wherever that name goes."""

    block: Block

    @classmethod
    def of(cls, block: Block, place: int) -> Self:
        entry = cls(f"{block.name}[{'mode ' * (block.field is not None)}{place}]")
        entry.block = block
        return entry


class SeedName(str):
    """The name of the column that holds each run's seed, and is no input."""


def argument_of(name: str) -> str:
    """Return the name under which a function receives this column."""
    return name.block.name if isinstance(name, Entry) else name


def columns_by_argument(names: Sequence[str]) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        columns.setdefault(argument_of(name), []).append(column)
    return columns


def as_arguments(columns: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """Return some (n,) columns by name, with those of a block as one (n, m) array."""
    arguments = {}
    for argument, places in columns_by_argument(names).items():
        if not isinstance(first := names[places[0]], Entry):
            arguments[argument] = columns[places[0]]
            continue
        values = np.column_stack([columns[place] for place in places])
        arguments[argument] = values if first.block.field is None else first.block.field(values)
    return arguments


def fields_among(names: Sequence[str]) -> list[list[str]]:
    """Return text that differs between fields, which give other values from the same columns."""
    probe = [np.sin([1.0 + column]) for column in range(len(names))]
    fields = dict.fromkeys(name.block.name for name in names if isinstance(name, Entry) and name.block.field)
    arguments = as_arguments(probe, names) if fields else {}
    sums = {name: arguments[name][0] @ (2 + np.cos(np.arange(arguments[name].shape[1]))) for name in fields}
    return [[name, f"{total:.7g}"] for name, total in sums.items()]
