"""Choosing the dependence of a table: which columns go together, and under which copula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from uqlearn._support.checks import check_choice
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.inputs._table import complete_rows, rank_scores
from uqlearn.inputs.copulas._archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from uqlearn.inputs.copulas._bernstein_copula import BernsteinCopula, cross_validate
from uqlearn.inputs.copulas._block_copula import BlockCopula
from uqlearn.inputs.copulas._copula import Copula, complete_scores
from uqlearn.inputs.copulas._gaussian_copula import GaussianCopula, is_tied
from uqlearn.inputs.copulas._student_copula import StudentCopula
from uqlearn.inputs.copulas._vine_copula import VineCopula
from uqlearn.inputs.fitting._fit_marginal import criteria

_PARAMETRIC: dict[str, Callable[[FloatArray], Copula]] = {
    "gaussian": GaussianCopula._fit,
    "student": StudentCopula._fit,
    "clayton": ClaytonCopula._fit,
    "gumbel": GumbelCopula._fit,
    "frank": FrankCopula._fit,
    "survival_clayton": partial(ClaytonCopula._fit, survival=True),
    "survival_gumbel": partial(GumbelCopula._fit, survival=True),
}
COPULAS = ("auto", "independent", *_PARAMETRIC, "bernstein", "vine")
# The chance that some independent columns are joined, and that a true copula is called a misfit.
_JOIN_LEVEL, _MISFIT_LEVEL = 0.05, 0.001
# Below this many complete rows, the families of copulas cannot be told apart.
_MIN_COMPLETE = 30
# Families are compared on at most this many rows, which bounds the time.
_MAX_COMPARED = 5000


@dataclass(frozen=True)
class BlockFit:
    """The copula that was chosen for some columns, and the evidence for it."""

    names: list[str]
    copula: Copula
    family: str
    reason: str
    #: Whether the best parametric family leaves some dependence unexplained.
    misfit: bool = False
    #: Best first: the family, log_likelihood, aic and bic of each copula that was tried.
    candidates: list[dict[str, Any]] = field(default_factory=list)


def fit_dependence(X: FloatArray, names: list[str], family: Any, criterion: str) -> list[BlockFit]:
    """Return a fit for each group of columns that depend on one another."""
    if check_choice("copula", family, COPULAS) == "independent" or len(names) < 2:
        return []
    if family != "auto":
        fitters: dict[str, Any] = _PARAMETRIC | {
            "bernstein": BernsteinCopula._fit,
            "vine": partial(VineCopula._fit, criterion=criterion),
        }
        return [BlockFit(names, fitters[family](X), family, "as asked")]
    n_blocks, block = csgraph.connected_components(_dependent_pairs(X, _JOIN_LEVEL))
    groups = [np.flatnonzero(block == index) for index in range(n_blocks)]
    return [_choose(X[:, group], [names[k] for k in group], criterion) for group in groups if len(group) > 1]


def combine(blocks: Sequence[BlockFit], names: list[str]) -> Copula | None:
    """Return the simplest copula that holds these blocks."""
    if not blocks:
        return None
    if blocks[0].names == names:
        return blocks[0].copula
    gaussians = [block.copula.correlation for block in blocks if isinstance(block.copula, GaussianCopula)]
    if len(gaussians) < len(blocks):
        return BlockCopula({tuple(block.names): block.copula for block in blocks})
    matrix = np.eye(len(names))
    for block, correlation in zip(blocks, gaussians, strict=True):
        columns = [names.index(name) for name in block.names]
        matrix[np.ix_(columns, columns)] = correlation
    return GaussianCopula(matrix)


def _evidence(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return √n times the size of each pair's correlation, which is about normal under independence."""
    present = np.isfinite(first).astype(float)
    centred = [np.nan_to_num(part - np.nanmean(part, axis=0)) for part in (first, second)]
    variance = (
        (centred[0].T ** 2 @ present) * (present.T @ centred[1] ** 2) / np.maximum(present.T @ present, 1)
    )
    return np.asarray(np.abs(centred[0].T @ centred[1]) / np.sqrt(np.maximum(variance, 1e-12)))


def _dependent_pairs(X: FloatArray, level: float) -> BoolArray:
    """Test each pair for a trend, for a bend either way, and for extremes that come together."""
    Z = rank_scores(X)
    size = np.abs(special.ndtr(Z) - 0.5)
    per_pair = level / special.comb(X.shape[1], 2)
    # Trends are by far the most common, so they get most of the level.
    trend = _evidence(Z, Z) > -special.ndtri(0.7 * per_pair / 2)
    other = np.maximum(_evidence(Z, size), _evidence(size, size)) > -special.ndtri(0.1 * per_pair / 2)
    return np.asarray((trend | other | other.T) & ~np.eye(len(trend), dtype=bool))


def _choose(X: FloatArray, names: list[str], criterion: str) -> BlockFit:
    rows = complete_rows(X)
    if len(rows) < max(_MIN_COMPLETE, len(X) / 2, 2 * len(names)):
        return BlockFit(names, GaussianCopula._fit(X), "gaussian", "too few complete rows to compare")
    if len(rows) > _MAX_COMPARED:
        rows = np.random.default_rng(0).choice(rows, _MAX_COMPARED, replace=False)
    untied = rows[:, [not is_tied(column) for column in rows.T]]
    if untied.shape[1] < len(names):
        misfit = untied.shape[1] > 1 and _misfits(GaussianCopula._fit(untied), rank_scores(untied))
        return BlockFit(
            names, GaussianCopula._fit(X), "gaussian", "the one family that allows for ties", misfit
        )
    Z = complete_scores(rows)
    fitted = {family: fit(Z) for family, fit in _PARAMETRIC.items()}
    candidates: list[dict[str, Any]] = [
        {"family": family} | criteria(copula.logpdf(Z).sum(), _n_parameters(family, len(names)), len(Z))
        for family, copula in fitted.items()
    ]
    candidates.sort(key=lambda row: row[criterion])
    best, second = candidates[:2]
    family, misfit = best["family"], _misfits(fitted[best["family"]], Z)
    if misfit:
        degree, held_out = cross_validate(Z)
        if held_out * len(Z) > -best["aic"] / 2:
            reason = f"predicts held-out rows better than {family}"
            return BlockFit(
                names, BernsteinCopula(rows, degree=degree), "bernstein", reason, misfit, candidates
            )
    copula = fitted[family] if len(Z) == len(X) else _PARAMETRIC[family](X)
    reason = (
        f"best {criterion.upper()}, {second[criterion] - best[criterion]:.0f} ahead of {second['family']}"
    )
    return BlockFit(names, copula, family, reason, misfit, candidates)


def _n_parameters(family: str, dim: int) -> int:
    return {"gaussian": dim * (dim - 1) // 2, "student": dim * (dim - 1) // 2 + 1}.get(family, 1)


def _misfits(copula: Copula, Z: FloatArray) -> bool:
    """Return whether dependence is left after the Rosenblatt transform, which should remove it all."""
    return bool(_dependent_pairs(copula.to_standard(Z), _MISFIT_LEVEL).any())
