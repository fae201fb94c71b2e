"""Three-term recurrences of the polynomials that are orthonormal under one input's distribution."""

import warnings
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from uqlearn._support.numerics import centre_and_scale, varying
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import TailAccuracyWarning
from uqlearn.inputs import Variable

MAX_DEGREE = 100
# A distribution is discretised at this many normal scores: more is slower for distributions with a numerical
# quantile.
_GRID_SIZE = 3001
# How far those scores reach. High degrees of an unbounded distribution have their weight far out.
_BOUNDED_REACH, _UNBOUNDED_REACH = 8.0, 18.0
# A degree is given up when its polynomial is this far from orthogonal, or has this much weight off the grid.
_TOLERANCE = 1e-8
# Whole-number distributions with up to this many values are enumerated.
_MAX_ATOMS = 100_000


@dataclass(frozen=True)
class Recurrence:
    """Polynomials in t = (x − centre)/scale, with b[k + 1]·p[k + 1] = (t − a[k])·p[k] − b[k]·p[k − 1]."""

    centre: float
    scale: float
    a: FloatArray
    b: FloatArray
    #: The values and masses of a discrete distribution.
    atoms: tuple[FloatArray, FloatArray] | None = None
    #: Whether those values are categories, of which none can stand for another.
    unordered: bool = False

    @property
    def max_degree(self) -> int:
        return len(self.a) - 1


_DEGREES = np.arange(MAX_DEGREE + 1.0)
HERMITE = Recurrence(0.0, 1.0, 0 * _DEGREES, np.sqrt(_DEGREES))
_LEGENDRE = Recurrence(0.0, 1.0, 0 * _DEGREES, _DEGREES * np.sqrt(3 / np.abs(4 * _DEGREES**2 - 1)))
#: For an input's cumulative probability, and for a variable that is already orthonormal and has no powers.
LEVEL = replace(_LEGENDRE, centre=0.5, scale=12**-0.5)
CONTRAST = Recurrence(0.0, 1.0, np.zeros(2), np.arange(2.0))
_KNOWN: WeakKeyDictionary[Variable, Recurrence] = WeakKeyDictionary()


def recurrence_of(variable: Variable) -> Recurrence:
    """Return a distribution's polynomials, up to the degree that its moments allow."""
    if variable not in _KNOWN:
        if variable.normal:
            _KNOWN[variable] = replace(HERMITE, centre=variable.mean, scale=variable.std)
        elif getattr(getattr(variable.frozen, "dist", None), "name", None) == "uniform":
            _KNOWN[variable] = replace(_LEGENDRE, centre=variable.mean, scale=variable.std)
        else:
            _KNOWN[variable] = _discretised(variable)
    return _KNOWN[variable]


def recurrences_of_sample(X: FloatArray, degree: int) -> list[Recurrence]:
    """Return the polynomials that are orthonormal over each column's values."""
    centre, scale = centre_and_scale(X)
    T = ((X - centre) / scale * varying(X)).T
    coefficients = _stieltjes(T, np.full(len(X), 1 / len(X)), np.zeros(len(X)), degree)
    return [
        Recurrence(mean, std, a, b) for mean, std, (a, b) in zip(centre, scale, coefficients, strict=True)
    ]


def _discretised(variable: Variable) -> Recurrence:
    reach = _BOUNDED_REACH if variable.discrete or variable.bounded else _UNBOUNDED_REACH
    scores = np.linspace(-reach, reach, _GRID_SIZE)
    # The far tails carry too little weight for their accuracy to matter, and may overflow if heavy.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", TailAccuracyWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        x, weights = variable.from_score(scores), np.exp(-(scores**2) / 2)
        x, weights = x[np.isfinite(x)], weights[np.isfinite(x)]
        if variable.discrete:
            x, weights = _atoms(variable, x, weights)
        edge = (weights < np.exp(-((_UNBOUNDED_REACH - 1) ** 2) / 2)) * float(not variable.discrete)
        weights /= weights.sum()
        centre = float(weights @ x)
        scale = float(np.sqrt(weights @ (x - centre) ** 2)) or 1.0
        ((a, b),) = _stieltjes((x[None] - centre) / scale, weights, edge, MAX_DEGREE)
    return Recurrence(centre, scale, a, b, (x, weights) if variable.discrete else None, bool(variable.labels))


def _atoms(variable: Variable, x: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a discrete distribution's values and exact masses, or the grid where they are too many."""
    if variable.labels and variable.steps:
        order = np.argsort(variable.steps.values)
        return variable.steps.values[order], variable.steps.masses[order]
    atoms = np.unique(np.concatenate([x, getattr(getattr(variable.frozen, "dist", None), "xk", [])]))
    if np.ptp(atoms) < _MAX_ATOMS:
        atoms = np.union1d(atoms, np.arange(atoms[0], atoms[-1]))
    masses = np.exp(variable.logpdf(atoms))
    return (atoms[masses > 0], masses[masses > 0]) if masses.sum() > 1 - 1e-6 else (x, weights)


def _stieltjes(
    T: FloatArray, weights: FloatArray, edge: FloatArray, degree: int
) -> list[tuple[FloatArray, FloatArray]]:
    """Return (a, b) for each row of nodes, ending where its polynomials can no longer be trusted."""
    a, b = np.zeros((2, len(T), degree + 1))
    lengths, alive = np.ones(len(T), dtype=int), np.ones(len(T), dtype=bool)
    root = np.sqrt(weights)
    previous, current = np.zeros(T.shape), np.broadcast_to(root, T.shape)
    for k in range(1, degree + 1):
        following = (T - a[:, k - 1, None]) * current - b[:, k - 1, None] * previous
        b[:, k] = np.linalg.norm(following, axis=1)
        alive &= b[:, k] > _TOLERANCE
        following *= (alive / np.maximum(b[:, k], _TOLERANCE))[:, None]
        squares = following**2
        alive &= np.abs(following @ root) + squares @ edge < _TOLERANCE
        if not alive.any():
            break
        a[:, k] = np.einsum("ij,ij->i", squares, T)
        lengths += alive
        previous, current = current, following
    return [(a[row, :length], b[row, :length]) for row, length in enumerate(lengths)]
