"""The generators of Archimedean copulas, in logs so that neither tail overflows or loses its digits.

A copula is ψ(Σ tᵢ) with tᵢ = ψ⁻¹(uᵢ). Given k inputs whose t sum to s, the next one has the distribution
function exp(−H). The hazard H = log |ψ⁽ᵏ⁾(s)| − log |ψ⁽ᵏ⁾(s + t)| is written here as a sum of positive terms.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from uqlearn._support.typing import FloatArray

TINY = float(np.finfo(float).tiny)
# Below exp of this, log(1 + x) and exp(x) − 1 both equal x to the last digit.
_LOG_NEGLIGIBLE = -37.0


def _log_expm1(x: Any) -> Any:
    return x + np.log(-np.expm1(-np.maximum(x, TINY)))


def _log1p_exp(x: Any) -> Any:
    return np.logaddexp(0, x)


def _normalise(log_terms: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each row's terms as shares of their sum, and the log of that sum."""
    largest = log_terms.max(axis=1, keepdims=True)
    terms = np.exp(log_terms - largest)
    total = terms.sum(axis=1, keepdims=True)
    return terms / total, (largest + np.log(total))[:, 0]


def _decay(log_terms: FloatArray, rates: FloatArray, time: FloatArray) -> FloatArray:
    """Return how far the log of a sum falls when each of its terms decays at its own rate."""
    if len(rates) == 1:
        return np.asarray(rates[0] * time)
    shares, before = _normalise(log_terms)
    exponents = -time[:, np.newaxis] * rates
    lost = -(shares * np.expm1(exponents)).sum(axis=1)
    decay: FloatArray = -np.log1p(-np.minimum(lost, 0.5))
    most = lost > 0.5
    decay[most] = before[most] - _normalise(log_terms[most] + exponents[most])[1]
    return decay


@lru_cache(maxsize=512)
def _gumbel_coefficients(power: float, order: int) -> FloatArray:
    """Return the log coefficients of x, ..., xᵏ in sᵏ·|ψ⁽ᵏ⁾(s)| / ψ(s), where x = s**power."""
    logs = np.log([power])
    for k in range(1, order):
        kept = logs + np.log(np.maximum(k - power * np.arange(1, k + 1), TINY))
        logs = np.logaddexp(np.append(kept, -np.inf), np.append(-np.inf, logs + np.log(power)))
    return np.asarray(logs)


@lru_cache(maxsize=512)
def _eulerian_numbers(order: int) -> FloatArray:
    """Return the log coefficients of y, y², ... in (1 − y)ᵏ·Li₁₋ₖ(y)."""
    logs = np.zeros(1)
    for k in range(2, order):
        kept = logs + np.log(np.arange(1, k))
        logs = np.logaddexp(np.append(kept, -np.inf), np.append(-np.inf, kept[::-1]))
    return logs


@dataclass(frozen=True)
class Generator(ABC):
    theta: float

    @abstractmethod
    def log_inverse(self, log_u: FloatArray) -> FloatArray:
        """Return log t."""

    @abstractmethod
    def log_value(self, log_t: FloatArray) -> FloatArray:
        """Return log ψ(t)."""

    @abstractmethod
    def log_derivative(self, order: int, log_s: FloatArray) -> FloatArray:
        """Return log |ψ⁽ᵏ⁾(s)|."""

    @abstractmethod
    def hazard(self, order: int, log_s: FloatArray, log_t: FloatArray) -> FloatArray:
        """Return H."""

    @abstractmethod
    def _ceiling(self, order: int, log_s: FloatArray, hazard: FloatArray) -> FloatArray:
        """Return a log t at which H has reached this value."""

    def invert_hazard(self, order: int, log_s: FloatArray, hazard: FloatArray) -> FloatArray:
        """Return the log t at which H has this value."""

        def gap(log_t: FloatArray, log_s: FloatArray, target: FloatArray) -> Any:
            return np.log(np.maximum(self.hazard(order, log_s, log_t), TINY / 4)) - target

        # H is concave in t, so its tangent at 0 gives the other end of the bracket.
        floor = np.log(hazard) + self.log_derivative(order, log_s) - self.log_derivative(order + 1, log_s)
        bracket = floor - 0.01, self._ceiling(order, log_s, hazard) + 0.01
        tolerances = {"fatol": 1e-13, "xatol": 1e-13}
        root = elementwise.find_root(gap, bracket, args=(log_s, np.log(hazard)), tolerances=tolerances)
        return np.where(root.success, root.x, floor)


class Clayton(Generator):
    """ψ(t) = (1 + t)^(−1/θ)."""

    def log_inverse(self, log_u: FloatArray) -> FloatArray:
        return np.asarray(_log_expm1(-self.theta * log_u))

    def log_value(self, log_t: FloatArray) -> FloatArray:
        return np.asarray(-_log1p_exp(log_t) / self.theta)

    def log_derivative(self, order: int, log_s: FloatArray) -> FloatArray:
        factors = np.log(1 / self.theta + np.arange(order)).sum()
        return np.asarray(factors - (1 / self.theta + order) * _log1p_exp(log_s))

    def hazard(self, order: int, log_s: FloatArray, log_t: FloatArray) -> FloatArray:
        return np.asarray((1 / self.theta + order) * _log1p_exp(log_t - _log1p_exp(log_s)))

    def _ceiling(self, order: int, log_s: FloatArray, hazard: FloatArray) -> FloatArray:
        return np.asarray(_log1p_exp(log_s) + _log_expm1(hazard / (1 / self.theta + order)))

    # This ceiling is exact.
    invert_hazard = _ceiling


class Gumbel(Generator):
    """ψ(t) = exp(−t^(1/θ))."""

    def log_inverse(self, log_u: FloatArray) -> FloatArray:
        return np.asarray(self.theta * np.log(-log_u))

    def log_value(self, log_t: FloatArray) -> FloatArray:
        return np.asarray(-np.exp(log_t / self.theta))

    def _terms(self, order: int, log_s: FloatArray) -> tuple[FloatArray, FloatArray]:
        rates = order - np.arange(1, order + 1) / self.theta
        return _gumbel_coefficients(1 / self.theta, order) - log_s[:, np.newaxis] * rates, rates

    def log_derivative(self, order: int, log_s: FloatArray) -> FloatArray:
        return self.log_value(log_s) + _normalise(self._terms(order, log_s)[0])[1]

    def hazard(self, order: int, log_s: FloatArray, log_t: FloatArray) -> FloatArray:
        growth = _log1p_exp(log_t - log_s)
        leading = np.exp(log_s / self.theta + _log_expm1(growth / self.theta))
        return np.asarray(leading + _decay(*self._terms(order, log_s), growth))

    def _ceiling(self, order: int, log_s: FloatArray, hazard: FloatArray) -> FloatArray:
        return np.asarray(log_s + _log_expm1(self.theta * _log1p_exp(np.log(hazard) - log_s / self.theta)))


class Frank(Generator):
    """ψ(t) = −log(1 − y) / θ with y = (1 − exp(−θ))·exp(−t), for θ > 0."""

    def log_inverse(self, log_u: FloatArray) -> FloatArray:
        # exp(t) − 1 = expm1(θ(1 − u))·exp(−θ(1 − u)) / expm1(θu)
        above = -self.theta * np.expm1(log_u)
        log_excess = _log_expm1(above) - above - _log_expm1(self.theta * np.exp(log_u))
        exact = np.log(_log1p_exp(np.maximum(log_excess, _LOG_NEGLIGIBLE)))
        return np.asarray(np.where(log_excess < _LOG_NEGLIGIBLE, log_excess, exact))

    def _log_one_minus_exp(self, log_t: FloatArray) -> FloatArray:
        exact = np.log(-np.expm1(-np.exp(np.maximum(log_t, _LOG_NEGLIGIBLE))))
        return np.where(log_t < _LOG_NEGLIGIBLE, log_t, exact)

    def _log_y_and_rest(self, log_s: FloatArray) -> tuple[FloatArray, FloatArray]:
        s = np.exp(log_s)
        return np.log(-np.expm1(-self.theta)) - s, np.logaddexp(
            self._log_one_minus_exp(log_s), -self.theta - s
        )

    def log_value(self, log_t: FloatArray) -> FloatArray:
        log_y, log_rest = self._log_y_and_rest(log_t)
        below = _log1p_exp(log_y - log_rest) / self.theta
        above = _log1p_exp(_log_expm1(self.theta) + self._log_one_minus_exp(log_t)) / self.theta
        log_u = np.where(below < above, np.log(np.maximum(below, TINY)), np.log1p(-np.minimum(above, 0.9)))
        return np.asarray(log_u)

    def _terms(self, order: int, log_y: FloatArray) -> tuple[FloatArray, FloatArray]:
        coefficients = _eulerian_numbers(order)
        rates = np.arange(1.0, len(coefficients) + 1)
        return coefficients + log_y[:, np.newaxis] * rates, rates

    def log_derivative(self, order: int, log_s: FloatArray) -> FloatArray:
        log_y, log_rest = self._log_y_and_rest(log_s)
        return np.asarray(_normalise(self._terms(order, log_y)[0])[1] - order * log_rest - np.log(self.theta))

    def hazard(self, order: int, log_s: FloatArray, log_t: FloatArray) -> FloatArray:
        log_y, log_rest = self._log_y_and_rest(log_s)
        pole = order * _log1p_exp(log_y - log_rest + self._log_one_minus_exp(log_t))
        return np.asarray(pole + _decay(*self._terms(order, log_y), np.exp(log_t)))

    def _ceiling(self, order: int, log_s: FloatArray, hazard: FloatArray) -> FloatArray:
        return np.asarray(np.log(hazard))


def log_probability(z: FloatArray) -> FloatArray:
    """Return log Φ(z), short of 0 and of underflow."""
    return np.asarray(np.clip(special.log_ndtr(z), np.log(TINY), -TINY))


def score(log_u: FloatArray) -> FloatArray:
    """Invert `log_probability`."""
    return np.asarray(special.ndtri_exp(np.clip(log_u, np.log(TINY), -TINY)))
