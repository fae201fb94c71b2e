"""The catalogue's models. Each takes an (n, d) array, and fails where it returns 0 or more."""

import numpy as np

from uqlearn._support.typing import FloatArray

PORTFOLIO_LOADING = 0.25


def linear(X: FloatArray, beta: float) -> FloatArray:
    return np.asarray(X.sum(axis=1) - beta * np.sqrt(X.shape[1]))


def parabola(X: FloatArray) -> FloatArray:
    return X[:, 0] - 3 * X[:, 1] ** 2 - 3


def needle(X: FloatArray, rotation: FloatArray | None = None) -> FloatArray:
    Z = X if rotation is None else X @ rotation
    return Z[:, 0] - 25 * Z[:, 1] ** 2 - 30 * Z[:, 2] ** 2 - 1


def four_branch(X: FloatArray) -> FloatArray:
    along, across = np.abs(X[:, 0] + X[:, 1]), np.abs(X[:, 0] - X[:, 1])
    return np.asarray(-np.minimum(3 + 0.1 * across**2 - along / np.sqrt(2), 7 / np.sqrt(2) - across))


def bowl(X: FloatArray) -> FloatArray:
    return np.asarray(X[:, 0] + 4.5 - 0.1 * (X[:, 1:] ** 2).sum(axis=1))


def portfolio(X: FloatArray, share: float) -> FloatArray:
    """The columns are the common factor, the common shock, then one for each obligor."""
    n = X.shape[1] - 2
    strain = PORTFOLIO_LOADING * X[:, :1] + 3 * np.sqrt(1 - PORTFOLIO_LOADING**2) * X[:, 2:]
    defaults = (strain >= 0.5 * np.sqrt(n * X[:, 1:2])).sum(axis=1)
    return np.asarray(defaults - np.floor(share * n) - 0.5)


def ackley(X: FloatArray, level: float) -> FloatArray:
    T = 2 * np.arange(X.shape[1]) / X.shape[1] * X - 3
    funnel = 20 * np.exp(-0.2 * np.sqrt((T**2).mean(axis=1)))
    return np.asarray(funnel + np.exp(np.cos(2 * np.pi * T).mean(axis=1)) - level)


def oscillator(X: FloatArray) -> FloatArray:
    mass, spring_1, spring_2, yield_displacement, force, duration = X.T
    stiffness = spring_1 + spring_2
    # The normal distributions allow a negative mass or stiffness, eleven standard deviations out or more.
    frequency = np.sqrt(np.abs(stiffness / mass))
    return np.asarray(
        np.abs(2 * force / stiffness * np.sin(duration * frequency / 2)) - 3 * yield_displacement
    )


def flood(X: FloatArray) -> FloatArray:
    flow, friction, downstream, upstream, dyke, bank, length, width = X.T
    depth = (flow / (width * friction * np.sqrt((upstream - downstream) / length))) ** 0.6
    return np.asarray(downstream + depth - dyke - bank)
