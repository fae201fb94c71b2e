"""The Clayton, Gumbel and Frank copulas, in any dimension."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import ClassVar, Self

import numpy as np
from scipy import integrate, optimize, special

from uqlearn._support.checks import check_count, check_finite
from uqlearn._support.typing import FloatArray
from uqlearn.inputs.copulas import _generators
from uqlearn.inputs.copulas._copula import Copula, complete_scores, every_pair, given_first
from uqlearn.inputs.copulas._generators import log_probability, score
from uqlearn.inputs.marginals._variable import Variable

# The Kendall's tau that a fit searches: from all but independent to all but identical.
_FITTED_TAU = (1e-4, 0.98)
# A mirrored cdf has two to the power of its dimension terms.
_MOST_MIRRORED = 12


class Archimedean(Copula):
    """A copula with one parameter, under which every pair of inputs depends in the same way."""

    can_condition = True
    _generator_type: ClassVar[type[_generators.Generator]]
    #: The theta of independence.
    _independent: ClassVar[float] = 0

    def __init__(
        self,
        theta: float | None = None,
        *,
        tau: float | None = None,
        survival: bool = False,
        dim: int | None = None,
    ) -> None:
        if (theta is None) == (tau is None):
            raise ValueError(f"{type(self).__name__} needs one of theta and tau (Kendall's).")
        if tau is not None and not 0 < self._strength(check_finite("tau", tau)) < 1:
            raise ValueError(f"{type(self).__name__} cannot have tau={tau!r}. {self._allowed()}")
        self.theta = check_finite("theta", theta) if tau is None else self._theta_of(tau)
        if self._strength(self.theta) <= self._independent:
            raise ValueError(f"{type(self).__name__} cannot have theta={theta!r}. {self._allowed()}")
        self.survival = bool(survival)
        self.dim = None if dim is None else check_count("dim", dim, minimum=2)
        self._generator = self._generator_type(abs(self.theta))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.theta:.6g}{', survival=True' if self.survival else ''})"

    @property
    @abstractmethod
    def tau(self) -> float:
        """Kendall's tau of any two inputs."""

    @staticmethod
    @abstractmethod
    def _theta_of(tau: float) -> float: ...

    def _tails(self) -> tuple[float, float]:
        return 0, 0

    def _strength(self, parameter: float) -> float:
        return parameter

    def _allowed(self) -> str:
        return (
            f"It needs theta > {self._independent:g}, or 0 < tau < 1. For independence give no copula; "
            "for negative dependence use a Gaussian, Student or Frank copula."
        )

    def _signs(self, dim: int) -> FloatArray:
        return np.full(dim, -1.0 if self.survival else 1.0)

    @classmethod
    def _fit(cls, X: FloatArray, *, survival: bool = False) -> Self:
        return cls._most_likely(complete_scores(X), _FITTED_TAU, survival)

    @classmethod
    def _most_likely(cls, Z: FloatArray, taus: Sequence[float], survival: bool) -> Self:
        best = optimize.minimize_scalar(
            lambda tau: -cls(tau=tau, survival=survival).logpdf(Z).sum(), bounds=sorted(taus)
        )
        return cls(tau=float(best.x), survival=survival, dim=Z.shape[1])

    def _log_t(self, Z: FloatArray) -> FloatArray:
        return self._generator.log_inverse(log_probability(Z))

    def to_standard(self, Z: FloatArray) -> FloatArray:
        signs = self._signs(Z.shape[1])
        U = Z * signs
        log_t = self._log_t(U)
        log_s = np.logaddexp.accumulate(log_t, axis=1)
        for k in range(1, Z.shape[1]):
            U[:, k] = score(-self._generator.hazard(k, log_s[:, k - 1], log_t[:, k]))
        return U * signs

    def from_standard(self, U: FloatArray) -> FloatArray:
        return self.sample_given([], U, U)

    def sample_given(self, given: Sequence[int], Z: FloatArray, U: FloatArray) -> FloatArray:
        signs = self._signs(Z.shape[1])
        order, known = given_first(given, Z.shape[1]), max(len(given), 1)
        drawn = (Z if len(given) else U) * signs
        log_s = np.logaddexp.reduce(self._log_t(drawn[:, order[:known]]), axis=1)
        for k, column in enumerate(order[known:], start=known):
            log_t = self._generator.invert_hazard(k, log_s, -log_probability(signs[column] * U[:, column]))
            drawn[:, column] = score(self._generator.log_value(log_t))
            log_s = np.logaddexp(log_s, log_t)
        return drawn * signs

    def logpdf(self, Z: FloatArray) -> FloatArray:
        log_t = self._log_t(Z * self._signs(Z.shape[1]))
        joint = self._generator.log_derivative(Z.shape[1], np.logaddexp.reduce(log_t, axis=1))
        return np.asarray(
            joint - self._generator.log_derivative(1, log_t.ravel()).reshape(Z.shape).sum(axis=1)
        )

    def _cdf(self, Z: FloatArray) -> FloatArray:
        """Where columns are mirrored, add up the corners of the box by inclusion and exclusion."""
        mirrored = np.flatnonzero((signs := self._signs(Z.shape[1])) < 0)
        if len(mirrored) > _MOST_MIRRORED:
            return super()._cdf(Z)
        log_t, total = self._log_t(Z * signs), np.zeros(len(Z))
        for corner in product((False, True), repeat=len(mirrored)):
            columns = [*np.flatnonzero(signs > 0), *mirrored[list(corner)]]
            mass = (
                np.exp(self._generator.log_value(np.logaddexp.reduce(log_t[:, columns], axis=1)))
                if columns
                else 1
            )
            total += (-1) ** sum(corner) * mass
        return total

    def _exact(self, measure: str) -> FloatArray | None:
        lower, upper = self._tails()[:: -1 if self.survival else 1]
        value = {"kendall": self.tau, "lower": lower, "upper": upper}.get(measure)
        return None if value is None else every_pair(value, self.dim or 2)


class ClaytonCopula(Archimedean):
    """Dependence under which low values come together, such as weak strengths from one batch.

    Parameters
    ----------
    theta : float
        Above 0, which is independence.
    tau : float
        Kendall's tau, in place of theta.
    survival : bool
        Mirror the copula, so that high values come together. Also an option of `fit`.
    dim : int, optional
        By default, as many inputs as it is given.

    Examples
    --------
    >>> ClaytonCopula(tau=0.5)
    ClaytonCopula(2)

    References
    ----------
    Hofert, Mächler and McNeil (2013), Archimedean copulas in high dimensions.
    """

    _generator_type = _generators.Clayton

    @property
    def tau(self) -> float:
        return self.theta / (self.theta + 2)

    @staticmethod
    def _theta_of(tau: float) -> float:
        return 2 * tau / (1 - tau)

    def _tails(self) -> tuple[float, float]:
        return 2 ** (-1 / self.theta), 0


class GumbelCopula(Archimedean):
    """Dependence under which high values come together, such as the wind and waves of one storm.

    Parameters
    ----------
    theta : float
        Above 1, which is independence.
    tau : float
        Kendall's tau, in place of theta.
    survival : bool
        Mirror the copula, so that low values come together. Also an option of `fit`.
    dim : int, optional
        By default, as many inputs as it is given.

    Examples
    --------
    >>> GumbelCopula(4).tau
    0.75

    References
    ----------
    Hofert, Mächler and McNeil (2013), Archimedean copulas in high dimensions.
    """

    _generator_type = _generators.Gumbel
    _independent = 1

    @property
    def tau(self) -> float:
        return 1 - 1 / self.theta

    @staticmethod
    def _theta_of(tau: float) -> float:
        return 1 / (1 - tau)

    def _tails(self) -> tuple[float, float]:
        return 0, 2 - 2 ** (1 / self.theta)


class FrankCopula(Archimedean):
    """Dependence that is strongest among ordinary values and fades in both tails.

    Parameters
    ----------
    theta : float
        Not 0, which is independence. It may be negative for two inputs.
    tau : float
        Kendall's tau, in place of theta.
    survival : bool
        Mirror the copula, which changes nothing for two inputs.
    dim : int, optional
        By default, as many inputs as it is given.

    Examples
    --------
    >>> round(FrankCopula(tau=-0.5).theta, 3)
    -5.736

    References
    ----------
    Hofert, Mächler and McNeil (2013), Archimedean copulas in high dimensions.
    """

    _generator_type = _generators.Frank

    @property
    def tau(self) -> float:
        return float(np.sign(self.theta)) * _frank_tau(abs(self.theta))

    @staticmethod
    def _theta_of(tau: float) -> float:
        size = abs(tau)
        return float(np.sign(tau) * optimize.brentq(lambda t: _frank_tau(t) - size, size, 5 / (1 - size)))

    def _strength(self, parameter: float) -> float:
        return abs(parameter)

    def _allowed(self) -> str:
        return "It needs a theta other than 0, or 0 < |tau| < 1. For independence give no copula."

    def _signs(self, dim: int) -> FloatArray:
        if self.theta > 0:
            return super()._signs(dim)
        if dim != 2:
            raise ValueError(f"FrankCopula with theta={self.theta:g} < 0 joins two inputs only, not {dim}.")
        return np.array([1.0, -1.0])

    def _bind(self, variables: Sequence[Variable]) -> Copula:
        self._signs(len(variables))
        return super()._bind(variables)

    @classmethod
    def _fit(cls, X: FloatArray, *, survival: bool = False) -> Self:
        Z = complete_scores(X)
        sign = -1 if Z.shape[1] == 2 and Z[:, 0] @ Z[:, 1] < 0 else 1
        return cls._most_likely(Z, [sign * tau for tau in _FITTED_TAU], survival)


def _frank_tau(theta: float) -> float:
    if theta < 0.01:
        return theta / 9 - theta**3 / 900
    # The integrand of the Debye function is below 1e-20 from 50 on.
    debye = integrate.quad(lambda t: 1 / special.exprel(t), 0, min(theta, 50))[0] / theta
    return float(1 - 4 * (1 - debye) / theta)
