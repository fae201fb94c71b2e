"""Independent blocks of inputs, each with a copula of its own."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.copulas._copula import Copula
from uqlearn.inputs.copulas._gaussian_copula import GaussianCopula
from uqlearn.inputs.marginals._variable import Variable


class BlockCopula(Copula):
    """Groups of inputs that depend within each group and not across them.

    Parameters
    ----------
    blocks : dict
        A copula for each tuple of inputs, given by name or by position among those that are not constant.
        An input that is in no block is independent.

    Examples
    --------
    >>> from scipy import stats
    >>> from uqlearn import GumbelCopula, Inputs
    >>> distributions = dict.fromkeys(["wind", "strength", "wave"], stats.expon())
    >>> inputs = Inputs(distributions, BlockCopula({("wind", "wave"): GumbelCopula(2)}))
    >>> inputs.copula._independent_blocks(3)
    [[0, 2], [1]]
    """

    def __init__(self, blocks: Mapping[tuple[Any, ...], Copula]) -> None:
        if not isinstance(blocks, Mapping) or not all(
            isinstance(members, tuple) and isinstance(copula, Copula) for members, copula in blocks.items()
        ):
            raise TypeError(
                f"blocks must be a dict such as {{('a', 'b'): ClaytonCopula(2)}}, got {blocks!r}."
            )
        self.blocks = dict(blocks)
        self.can_condition = all(copula.can_condition for copula in blocks.values())

    def __repr__(self) -> str:
        return f"BlockCopula({self.blocks!r})"

    def _bind(self, variables: Sequence[Variable]) -> "BlockCopula":
        names = [variable.name for variable in variables]
        columns = [tuple(_column(member, names) for member in members) for members in self.blocks]
        used = [column for block in columns for column in block]
        if len(set(used)) < len(used):
            raise ValueError(f"Input {names[max(used, key=used.count)]!r} may be in one block only, once.")
        pairs = zip(columns, self.blocks.values(), strict=True)
        bound = BlockCopula({block: join(copula, [variables[k] for k in block]) for block, copula in pairs})
        bound.dim = len(variables)
        return bound

    def _parts(self) -> list[tuple[list[int], Copula]]:
        if self.dim is None:
            raise ValueError("A BlockCopula finds its columns among the inputs: use Inputs(...).copula.")
        return [(list(columns), copula) for columns, copula in self.blocks.items()]

    def _by_block(self, points: FloatArray, apply: Callable[[Copula, FloatArray], FloatArray]) -> FloatArray:
        mapped = points.astype(float)
        for columns, copula in self._parts():
            mapped[:, columns] = apply(copula, points[:, columns])
        return mapped

    def to_standard(self, Z: FloatArray) -> FloatArray:
        return self._by_block(Z, lambda copula, block: copula.to_standard(block))

    def from_standard(self, U: FloatArray) -> FloatArray:
        return self._by_block(U, lambda copula, block: copula.from_standard(block))

    def logpdf(self, Z: FloatArray) -> FloatArray:
        return sum((copula.logpdf(Z[:, columns]) for columns, copula in self._parts()), np.zeros(len(Z)))

    def _cdf(self, Z: FloatArray) -> FloatArray:
        alone = np.delete(Z, [column for columns, _ in self._parts() for column in columns], axis=1)
        blocks = [copula._cdf(Z[:, columns]) for columns, copula in self._parts()]
        return np.asarray(np.prod([special.ndtr(alone).prod(axis=1), *blocks], axis=0))

    def _independent_blocks(self, dim: int) -> list[list[int]]:
        blocks = [
            sorted(columns[k] for k in inner)
            for columns, copula in self._parts()
            for inner in copula._independent_blocks(len(columns))
        ]
        joined = {column for block in blocks for column in block}
        return sorted(blocks + [[column] for column in range(dim) if column not in joined])

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        drawn = U.astype(float)
        for columns, copula in self._parts():
            known = [k for k, column in enumerate(columns) if column in given]
            if not known:
                drawn[:, columns] = copula.from_standard(U[:, columns])
            elif len(known) < len(columns):
                drawn[:, columns] = copula.sample_given(known, Z[:, columns], U[:, columns])
        drawn[:, list(given)] = Z[:, list(given)]
        return drawn

    def _exact(self, measure: str) -> FloatArray | None:
        matrix = np.eye(self.dim or 0)
        for columns, copula in self._parts():
            block = copula._exact(measure)
            if block is None:
                return None
            matrix[np.ix_(columns, columns)] = block
        return matrix


def _column(member: Any, names: list[str]) -> int:
    if member in names:
        return names.index(member)
    if isinstance(member, int | np.integer) and 0 <= member < len(names):
        return int(member)
    raise ValueError(f"The copula names {member!r}; the inputs that are not constant are {names}.")


def blocks_by_name(copula: Copula | None, names: Sequence[str]) -> dict[tuple[str, ...], Copula]:
    """Take apart a copula that has been joined to inputs of these names, into its dependent groups."""
    if isinstance(copula, BlockCopula):
        parts = (blocks_by_name(part, [names[k] for k in columns]) for columns, part in copula._parts())
        return {block: own for part in parts for block, own in part.items()}
    if isinstance(copula, GaussianCopula):
        groups = (group for group in copula._independent_blocks(len(names)) if len(group) > 1)
        return {
            tuple(names[k] for k in group): GaussianCopula(copula.correlation[np.ix_(group, group)])
            for group in groups
        }
    if copula is None:
        return {}
    plain = copy.copy(copula)
    plain._joined = ()
    return {tuple(names): plain}


def join(copula: Copula, variables: Sequence[Variable]) -> Copula:
    """Return the copula that joins these marginals; one that names its inputs finds them by name."""
    names, before = [variable.name for variable in variables], list(copula._joined)
    # Inputs that were only renamed keep their places. Once a name has moved, the names decide.
    in_place = len(names) == len(before) and all(
        name == old for name, old in zip(names, before, strict=True) if name in before
    )
    if set(names) & set(before) and not in_place:
        blocks = {
            block: own for block, own in blocks_by_name(copula, before).items() if set(block) & set(names)
        }
        return BlockCopula(blocks)._bind(variables)
    if len(variables) < 2 and copula.dim is None:
        raise ValueError(
            "A copula needs two inputs that are not constant, got "
            f"{[variable.name for variable in variables]}."
        )
    if list(copula._labels) in ([], [variable.name for variable in variables]) or isinstance(
        copula, GaussianCopula
    ):
        return copula._bind(variables)
    return BlockCopula({tuple(copula._labels): copula})._bind(variables)
