"""Sets of inputs that an analysis treats as one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlearn._support.blocks import columns_by_argument
from uqlearn._support.typing import BoolArray
from uqlearn.inputs import Inputs


@dataclass(frozen=True)
class Groups:
    """A partition of the inputs. Without groups from the user, each input is its own.

    Attributes
    ----------
    names : list of str
    active : ndarray of shape (len(names),)
        Whether the group holds an input that is not constant.
    members : ndarray of shape (number of active groups, d)
        The columns of X in each active group.
    """

    names: list[str]
    active: BoolArray
    members: BoolArray

    def __len__(self) -> int:
        return len(self.members)


def read_groups(groups: Any, names: Sequence[str], random_columns: Sequence[int]) -> Groups:
    """Check the user's groups; inputs that they leave out follow them, each on its own."""
    columns = {label: _columns(label, listed, names) for label, listed in _by_label(groups, names).items()}
    grouped = [column for listed in columns.values() for column in listed]
    repeated = sorted({names[column] for column in grouped if grouped.count(column) > 1})
    if repeated:
        raise ValueError(f"groups lists {repeated} more than once. Put each input in one group at most.")
    for name, own in columns_by_argument(names).items():
        if left := [column for column in own if column not in grouped]:
            if name in columns:
                raise ValueError(f"groups has a group named {name!r}, like an input outside it. Rename it.")
            columns[name] = left
    members = np.zeros((len(columns), len(names)), dtype=bool)
    for row, listed in zip(members, columns.values(), strict=True):
        row[listed] = True
    active = np.asarray(members[:, random_columns].any(axis=1))
    return Groups(list(columns), active, members[active])


def _by_label(groups: Any, names: Sequence[str]) -> dict[str, Any]:
    if groups is None:
        return {}
    if isinstance(groups, Mapping):
        return {str(label): listed for label, listed in groups.items()}
    if isinstance(groups, list | tuple) and all(np.ndim(listed) == 1 for listed in groups):
        return {"+".join(names[i] for i in _columns("", listed, names)): listed for listed in groups}
    raise ValueError(
        f"groups must be a dict of group name to input names, or a list of lists; got {groups!r}."
    )


def _columns(label: str, listed: Any, names: Sequence[str]) -> list[int]:
    position: dict[Any, list[int]] = {key: [k] for k, name in enumerate(names) for key in (name, k)}
    position |= columns_by_argument(names)
    items = [listed] if isinstance(listed, str | int) else list(listed)
    if not items or any(item not in position for item in items):
        raise ValueError(f"groups[{label!r}] is {listed!r}, and must list inputs from {list(names)}.")
    return [column for item in items for column in position[item]]


def split_block(inputs: Inputs, members: BoolArray) -> list[str]:
    """Return the names in a set of dependent inputs that the groups cut through; empty if there is none."""
    for block in inputs.dependent_blocks:
        columns = [inputs.random_columns[index] for index in block]
        if members[:, columns].any(axis=1).sum() > 1:
            return [inputs.names[column] for column in columns]
    return []
