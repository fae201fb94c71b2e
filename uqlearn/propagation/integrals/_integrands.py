"""Targets for the adaptive loop whose ideal proposal is an integrand times the distribution of the inputs."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import special

from uqlearn._support.numerics import effective_sample_size, log_sum_exp
from uqlearn._support.typing import FloatArray
from uqlearn.sampling import IntermediateTarget, WeightedSample, tempered

# The powers of the integrand that are tried, from 1 down; they crowd at both ends, where a step changes most.
_POWERS = np.append(1, special.expit(np.linspace(7, -29, 121)))


class Integrand(ABC):
    """Aims at |integrand| × normal density, or at its highest power that keeps `kept_size` points.

    The integral is ``origin + exp(log_unit) × the mean of the terms``.
    """

    origin: FloatArray | float = 0.0
    log_unit: float = 0.0

    def __init__(self, kept_size: float) -> None:
        self._kept_size = kept_size

    @abstractmethod
    def terms(self, values: FloatArray, log_ratios: FloatArray) -> FloatArray:
        """Return the (n, m) terms of the importance sum."""

    @abstractmethod
    def log_size(self, values: FloatArray) -> FloatArray:
        """Return the (n,) logarithms of the integrand's absolute size."""

    @abstractmethod
    def _calibrate(self, drawn: WeightedSample) -> FloatArray:
        """Set the units from a level, and return the (n,) logarithms of what is left to integrate."""

    def aim(self, drawn: WeightedSample) -> IntermediateTarget:
        log_sizes = self._calibrate(drawn)
        counted = log_sizes > -np.inf
        if not counted.any():
            # Equal values below zero tell a family to search more widely.
            return IntermediateTarget(
                replace(drawn, values=np.full(len(counted), -1.0)), False, {"power": 0.0}
            )
        size = min(self._kept_size, counted.sum() / 2)
        for power in _POWERS:
            log_weights = drawn.log_weights + power * log_sizes
            if (worth := effective_sample_size(log_weights)) >= size:
                break
        else:
            # The proposal itself is what makes the weights uneven, so they are softened whole.
            power, log_weights = 1.0, tempered(drawn.log_weights + log_sizes, int(size))
        reached = power == 1 and worth >= self._kept_size
        return IntermediateTarget(
            WeightedSample(drawn.U, log_weights, log_sizes), bool(reached), {"power": float(power)}
        )


class Outputs(Integrand):
    """The mean of a model's outputs. Several share one proposal, each scaled by its mean size."""

    def terms(self, values: FloatArray, log_ratios: FloatArray) -> FloatArray:
        return np.asarray((values - self.origin) * np.exp(log_ratios)[:, np.newaxis])

    def log_size(self, values: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.abs(values) @ self._scales))

    def _calibrate(self, drawn: WeightedSample) -> FloatArray:
        # What all the outputs have in common needs no sampling, and would only carry the weights' noise.
        self.origin = np.clip(0, drawn.values.min(axis=0), drawn.values.max(axis=0))
        sizes = drawn.weights @ np.abs(drawn.values - self.origin)
        self._scales = 1 / np.where(sizes > 0, sizes, np.where(self.origin, np.abs(self.origin), 1))
        return self.log_size(drawn.values - self.origin)


class Density(Integrand):
    """The constant of a density, whose values are logarithms of its ratio to the starting distribution."""

    def terms(self, values: FloatArray, log_ratios: FloatArray) -> FloatArray:
        # A term this large means that learning missed the mode; it must be flagged, not overflow.
        return np.asarray(np.exp(np.minimum(values + log_ratios[:, np.newaxis] - self.log_unit, 300)))

    def log_size(self, values: FloatArray) -> FloatArray:
        return values[:, 0]

    def _calibrate(self, drawn: WeightedSample) -> FloatArray:
        log_total = float(log_sum_exp(drawn.log_weights + drawn.values[:, 0]))
        self.log_unit = log_total - np.log(len(drawn.U)) if log_total > -np.inf else 0.0
        return drawn.values[:, 0]


def straightened(sample: WeightedSample) -> WeightedSample:
    """Return the points where the integrand is not zero, with the power of it that is most nearly linear.

    A regression finds the directions that matter from these far better than from a payoff's flat part, or
    from an exponential's few large values.
    """
    counted = sample.values > -np.inf
    if counted.sum() < 2 * sample.U.shape[1] + 10:
        return replace(sample, values=np.exp(sample.values - sample.values.max()))
    U, log_sizes = sample.U[counted], sample.values[counted] - sample.values.max()
    powers = np.column_stack([log_sizes, special.expm1(log_sizes / 2), special.expm1(log_sizes)])
    design = np.column_stack([np.ones(len(U)), U])
    residuals = powers - design @ np.linalg.lstsq(design.T @ design, design.T @ powers)[0]
    best = np.argmax(powers.var(axis=0) / (residuals.var(axis=0) + np.finfo(float).tiny ** 0.5))
    return WeightedSample(U, sample.log_weights[counted], powers[:, best])
