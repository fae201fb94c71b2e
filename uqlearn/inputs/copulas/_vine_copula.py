"""Vine copulas: chosen and fitted by pyvinecopulib, evaluated here on normal scores."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from uqlearn._support.checks import check_choice
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import TailAccuracyWarning
from uqlearn.inputs.copulas._archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from uqlearn.inputs.copulas._copula import Copula, complete_scores
from uqlearn.inputs.copulas._gaussian_copula import GaussianCopula
from uqlearn.inputs.copulas._student_copula import StudentCopula

# The pair families that we can evaluate far into both tails, by pyvinecopulib's name.
_EXACT: dict[str, Any] = {
    "gaussian": GaussianCopula,
    "student": StudentCopula,
    "clayton": ClaytonCopula,
    "gumbel": GumbelCopula,
    "frank": FrankCopula,
}
# Which arguments of a pair copula each rotation mirrors.
_MIRRORS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
# pyvinecopulib clips probabilities at 1e-10, which is this score.
_LIBRARY_SCORE = 6.36


def _library() -> Any:
    try:
        import pyvinecopulib
    except ImportError as error:
        raise ImportError("VineCopula needs pyvinecopulib: pip install 'uqlearn[vine]'.") from error
    return pyvinecopulib


class _ExactPair:
    """A pair copula whose argument number `side` is mapped, conditionally on the other."""

    def __init__(self, pair: Any) -> None:
        self.copula: Copula = _EXACT[pair.family.name](*pair.parameters.ravel().tolist())
        self.signs = _MIRRORS[pair.rotation]
        # Mirroring is done here, as the family would mirror one fixed side of a negative theta.
        if pair.family.name == "frank" and pair.parameters[0, 0] < 0:
            self.copula, self.signs = FrankCopula(-pair.parameters[0, 0]), _MIRRORS[90]

    def _stack(self, z: FloatArray, other: FloatArray, side: int) -> FloatArray:
        return np.column_stack([self.signs[1 - side] * other, self.signs[side] * z])

    def condition(self, z: FloatArray, other: FloatArray, side: int) -> FloatArray:
        return self.signs[side] * self.copula.to_standard(self._stack(z, other, side))[:, 1]

    def release_first(self, z: FloatArray, second: FloatArray) -> FloatArray:
        return self.signs[0] * self.copula.from_standard(self._stack(z, second, 0))[:, 1]

    def logpdf(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return self.copula.logpdf(self._stack(first, second, 0))


class _LibraryPair:
    """The same for any other family, through probabilities and so without the far tails."""

    def __init__(self, pair: Any) -> None:
        self.pair = pair

    def _stack(self, first: FloatArray, second: FloatArray) -> FloatArray:
        Z = np.column_stack([first, second])
        if np.any(np.abs(Z) > _LIBRARY_SCORE):
            warnings.warn(
                f"The vine's {self.pair.family.name} pair copula is clipped at probabilities of 1e-10. For "
                f"rarer points, build the vine from {', '.join(_EXACT)} pairs, as VineCopula.fit does.",
                TailAccuracyWarning,
                stacklevel=2,
            )
        return np.asfortranarray(special.ndtr(Z))

    def _score(self, u: FloatArray) -> FloatArray:
        return np.asarray(special.ndtri(np.clip(u, 1e-15, 1 - 1e-15)))

    def condition(self, z: FloatArray, other: FloatArray, side: int) -> FloatArray:
        if side == 0:
            return self._score(self.pair.hfunc2(self._stack(z, other)))
        return self._score(self.pair.hfunc1(self._stack(other, z)))

    def release_first(self, z: FloatArray, second: FloatArray) -> FloatArray:
        return self._score(self.pair.hinv2(self._stack(z, second)))

    def logpdf(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.asarray(np.log(self.pair.pdf(self._stack(first, second))))


# An input, and the inputs that it is conditioned on.
_Node = tuple[int, frozenset[int]]


@dataclass(frozen=True)
class _Edge:
    first: int
    second: int
    given: frozenset[int]
    #: None for independence.
    pair: _ExactPair | _LibraryPair | None

    def pass_on(self, scores: dict[_Node, FloatArray], side: int) -> None:
        """Condition one of the two inputs on the other as well."""
        column, partner = (self.first, self.second)[:: -1 if side else 1]
        z, other = scores[column, self.given], scores[partner, self.given]
        scores[column, self.given | {partner}] = self.pair.condition(z, other, side) if self.pair else z


class VineCopula(Copula):
    """Dependence built from a copula for each pair, so that every pair may have tails of its own.

    It needs the extra: ``pip install 'uqlearn[vine]'``. `VineCopula.fit(data)` chooses the structure and
    the pair families, and takes ``criterion="bic"`` or ``"aic"``.

    Parameters
    ----------
    vine : pyvinecopulib.Vinecop
        Of continuous variables.

    Examples
    --------
    >>> from uqlearn import Inputs
    >>> X = Inputs.standard_normal(3).sample(300, random_state=0).cumsum(axis=1)
    >>> VineCopula.fit(X).dim
    3

    References
    ----------
    Aas, Czado, Frigessi and Bakken (2009), Pair-copula constructions of multiple dependence.
    """

    def __init__(self, vine: Any) -> None:
        if not isinstance(vine, _library().Vinecop) or "d" in vine.var_types:
            raise TypeError(
                f"vine must be a pyvinecopulib.Vinecop of continuous variables, got {type(vine).__name__}. "
                "For measurements, use VineCopula.fit(data)."
            )
        self.vine, self.dim = vine, int(vine.dim)
        # In sampling order: each input, with its edges to the inputs drawn before it.
        self._steps = [
            (vine.order[position] - 1, list(_edges(vine, position))) for position in reversed(range(vine.dim))
        ]

    def __repr__(self) -> str:
        return f"VineCopula(<{self.dim} inputs, {self.vine.npars:g} parameters>)"

    @classmethod
    def _fit(cls, X: FloatArray, *, criterion: str = "bic") -> Self:
        library = _library()
        controls = library.FitControlsVinecop(
            family_set=[getattr(library.BicopFamily, name) for name in ("indep", *_EXACT)],
            # Inverting Kendall's tau is ten times quicker than maximum likelihood, and nearly as good.
            parametric_method="itau",
            selection_criterion=check_choice("criterion", criterion, ("aic", "bic")),
        )
        return cls(library.Vinecop.from_data(np.asfortranarray(special.ndtr(complete_scores(X))), controls))

    def _all_edges(self) -> list[_Edge]:
        return [edge for _, edges in self._steps for edge in edges]

    def _conditioned(self, Z: FloatArray) -> dict[_Node, FloatArray]:
        scores: dict[_Node, FloatArray] = {(column, frozenset()): z for column, z in enumerate(Z.T)}
        for edge in self._all_edges():
            edge.pass_on(scores, 0)
            edge.pass_on(scores, 1)
        return scores

    def to_standard(self, Z: FloatArray) -> FloatArray:
        scores, U = self._conditioned(Z), np.empty(Z.shape)
        for column, edges in self._steps:
            U[:, column] = scores[column, frozenset(edge.second for edge in edges)]
        return U

    def from_standard(self, U: FloatArray) -> FloatArray:
        scores: dict[_Node, FloatArray] = {}
        for column, edges in self._steps:
            z = scores[column, frozenset(edge.second for edge in edges)] = U[:, column]
            for edge in reversed(edges):
                z = edge.pair.release_first(z, scores[edge.second, edge.given]) if edge.pair else z
                scores[column, edge.given] = z
                edge.pass_on(scores, 1)
        return np.column_stack([scores[column, frozenset()] for column in range(U.shape[1])])

    def logpdf(self, Z: FloatArray) -> FloatArray:
        scores, total = self._conditioned(Z), np.zeros(len(Z))
        for edge in self._all_edges():
            if edge.pair:
                total += edge.pair.logpdf(scores[edge.first, edge.given], scores[edge.second, edge.given])
        return total

    def _independent_blocks(self, dim: int) -> list[list[int]]:
        linked = np.eye(dim, dtype=bool)
        for edge in self._all_edges():
            if edge.pair:
                linked[edge.first, [edge.second, *edge.given]] = True
        n_blocks, block = csgraph.connected_components(linked)
        return [np.flatnonzero(block == index).tolist() for index in range(n_blocks)]


def _edges(vine: Any, position: int) -> Iterator[_Edge]:
    n_trees = min(vine.dim - 1 - position, vine.trunc_lvl)
    partners = [int(label) - 1 for label in vine.matrix[:n_trees, position]]
    for tree, partner in enumerate(partners):
        pair = _pair(vine.get_pair_copula(tree, position)) if vine.pair_copulas else None
        yield _Edge(vine.order[position] - 1, partner, frozenset(partners[:tree]), pair)


def _pair(pair: Any) -> _ExactPair | _LibraryPair | None:
    if pair.family.name == "indep" or (pair.family.name in ("clayton", "gumbel", "frank") and pair.tau == 0):
        return None
    return _ExactPair(pair) if pair.family.name in _EXACT else _LibraryPair(pair)
