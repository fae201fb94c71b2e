"""Structures in physical units. Each model returns demand less capacity, so it fails from 0 up."""

from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs, marginal

# The truss's mid-span deflection per unit load and unit compliance, by virtual work, at its six upper nodes.
_CHORD_WORK = np.array([36.0, 100, 140, 140, 100, 36])
_DIAGONAL_WORK = np.sqrt(2) * np.array([2.0, 6, 10, 10, 6, 2])
_BAR_CELLS = (np.arange(200) + 0.5) / 200
_STOREY_STIFFNESSES = np.linspace(10, 1.5, 10)


def _lognormal(mean: float, cov: float) -> Any:
    return marginal("lognormal", mean=mean, cov=cov)


def _gumbel(mean: float, cov: float) -> Any:
    return marginal("gumbel", mean=mean, cov=cov)


def _numbered(name: str, count: int, distribution: Any) -> dict[str, Any]:
    return {f"{name}{number}": distribution for number in range(1, count + 1)}


def truss(X: FloatArray) -> FloatArray:
    """A Warren truss of 23 bars, which may deflect by 0.12 m."""
    chord_rigidity, diagonal_rigidity, loads = X[:, 0] * X[:, 2], X[:, 1] * X[:, 3], X[:, 4:]
    return np.asarray(
        loads @ _CHORD_WORK / chord_rigidity + loads @ _DIAGONAL_WORK / diagonal_rigidity - 0.12
    )


def truss_inputs(_: int) -> Inputs:
    areas = {"A1": _lognormal(2e-3, 0.1), "A2": _lognormal(1e-3, 0.1)}
    return Inputs(_numbered("E", 2, _lognormal(2.1e11, 0.1)) | areas | _numbered("P", 6, _gumbel(5e4, 0.15)))


def two_masses(X: FloatArray) -> FloatArray:
    """The peak force in the spring of a light mass that rides on a heavy one, under white noise."""
    heavy, light, heavy_spring, light_spring, heavy_damping, light_damping, intensity, capacity = X.T
    primary, secondary = np.sqrt(heavy_spring / heavy), np.sqrt(light_spring / light)
    frequency, damping = (primary + secondary) / 2, (heavy_damping + light_damping) / 2
    detuning = (primary - secondary) / frequency
    coupling = heavy_damping * light_damping * (4 * damping**2 + detuning**2) + light / heavy * damping**2
    dissipation = heavy_damping * primary**3 + light_damping * secondary**3
    mean_square = np.pi * intensity * dissipation * primary / (16 * secondary**3 * coupling * frequency**4)
    return np.asarray(3 * light_spring * np.sqrt(mean_square) - capacity)


def two_masses_inputs(_: int, capacity: float) -> Inputs:
    moments = {
        "mp": (1.5, 0.1),
        "ms": (0.01, 0.1),
        "kp": (1, 0.2),
        "ks": (0.01, 0.2),
        "zp": (0.05, 0.4),
        "zs": (0.02, 0.5),
        "S0": (100, 0.1),
        "Fs": (capacity, 0.1),
    }
    return Inputs({name: _lognormal(*pair) for name, pair in moments.items()})


def portal(X: FloatArray) -> FloatArray:
    """Work done less work absorbed, in the worst of a portal frame's three plastic mechanisms."""
    mechanisms = np.array([[-1, -1, 0, -1, -1, 5, 0], [0, -1, -2, -1, 0, 0, 5], [-1, 0, -2, -2, -1, 5, 5]])
    return np.asarray((X @ mechanisms.T).max(axis=1))


def portal_inputs(_: int) -> Inputs:
    return Inputs(_numbered("M", 5, _lognormal(150, 0.15)) | {"H": _gumbel(45, 0.3), "V": _gumbel(50, 0.2)})


def lognormal_sum(X: FloatArray) -> FloatArray:
    return np.asarray(X.sum(axis=1) - 106)


def lognormal_sum_inputs(d: int) -> Inputs:
    return Inputs([_lognormal(1, 0.2)] * d)


@cache
def _bar_modes(count: int) -> FloatArray:
    """Return the leading Karhunen-Loève modes of an exponential covariance of length 0.05, as rows."""
    variances, shapes = linalg.eigh(np.exp(-np.abs(np.subtract.outer(_BAR_CELLS, _BAR_CELLS)) / 0.05))
    return np.asarray((shapes * np.copysign(np.sqrt(variances), shapes[0])).T[::-1][:count])


def bar(X: FloatArray) -> FloatArray:
    """The stretch of a hanging bar, whose stiffness is a lognormal field."""
    compliance = np.exp(-0.3 * X @ _bar_modes(X.shape[1]))
    return np.asarray(compliance @ (1 - _BAR_CELLS) / len(_BAR_CELLS) - 0.75)


def storeys(X: FloatArray) -> FloatArray:
    """The largest drift among ten softening storeys, each of which carries the wind on those above it."""
    shears = X[:, 20:] * (X[:, 10:20] @ np.tri(10))
    elastic = (shears / (X[:, :10] * _STOREY_STIFFNESSES)).max(axis=1)
    return np.asarray(elastic + 0.05 * elastic**3 - 4.2)


def storeys_inputs(_: int) -> Inputs:
    stiffnesses, loads = _numbered("k", 10, _lognormal(1, 0.12)), _numbered("q", 10, _lognormal(1, 0.15))
    return Inputs(stiffnesses | loads | {"wind": _gumbel(1, 0.2)})


def duffing(X: FloatArray) -> FloatArray:
    """The largest excursion of a hardening oscillator. Each input is the force for four steps of 0.05."""
    position, velocity, largest = np.zeros((3, len(X)))
    for force in X.T:
        for _ in range(4):
            velocity += 0.05 * (force - 0.2 * velocity - position * (1 + 0.3 * position**2))
            position += 0.05 * velocity
        np.maximum(largest, np.abs(position), out=largest)
    return np.asarray(largest - 2.4)
