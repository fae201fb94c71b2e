"""Sensitivity from a linear fit, on values and on ranks."""

import numpy as np
from scipy import stats

from uqlearn._support.causes import Concern
from uqlearn._support.labels import labels_by_column
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Problem
from uqlearn.sensitivity._base import Analyser, is_cheap
from uqlearn.sensitivity._indices import centred, jackknife_rows
from uqlearn.sensitivity._sample import MIN_RUNS, Sample

# The usual bar for reading a linear fit's coefficients as importance.
_MIN_R2 = 0.7
# Keeps the partial correlation of an unused input at 0, not 0/0, when the fit is exact.
_LEAST_RESIDUAL = 1e-14
# With an eigenvalue below this, the inputs' correlation matrix is singular to working accuracy.
_COLLINEAR = 1e-10


class RegressionSensitivity(Analyser):
    """Standardised regression and partial correlation coefficients, on values and on ranks.

    They are cheap and carry a sign, but describe only a model that is nearly linear or, on ranks, monotone.
    The result is unreliable when R² is below 0.7; `SobolIndices` takes the same runs and assumes neither.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: by default 1000 or ten an input, and 20,000 on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    src_, pcc_ : ndarray of shape (d,) or (m, d)
        The standardised coefficients, whose squares share out R² among independent inputs; and each input's
        correlation with the output once the others are accounted for. Each has its ``*_interval_``. A
        categorical input counts through its labels' fitted effects, and has no sign.
    srrc_, prcc_ : ndarray
        The same on ranks.
    r2_, rank_r2_ : float or ndarray of shape (m,)
        The share of the variance that each fit explains, adjusted for the number of inputs.
    names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(5000, 2))
    >>> RegressionSensitivity().fit(X, 3 * X[:, 0] - 4 * X[:, 1]).src_.round(1).tolist()
    [0.6, -0.8]

    References
    ----------
    Helton and Davis (2003), Latin hypercube sampling and the propagation of uncertainty in analyses of
    complex systems.
    """

    def _default_budget(self, problem: Problem) -> int:
        return max(20_000 if is_cheap(problem) else 1000, 10 * len(self._groups))

    def _fewest_runs(self) -> int:
        """Leave the fit some freedom, even with a block of the jackknife left out."""
        return int(1.1 * len(self._groups)) + 4

    def _fit_problem(self, problem: Problem) -> None:
        self._fit_sample(self._draw_sample("lhs", max(MIN_RUNS, self._fewest_runs())))

    def _fit_sample(self, sample: Sample) -> None:
        X, outputs = sample.X[:, self._groups.members.argmax(axis=1)], centred(sample.outputs)
        if len(X) < self._fewest_runs():
            raise ValueError(f"{len(X)} runs are too few to regress on {X.shape[1]} inputs. Add runs.")
        categorical = np.isin(self._groups.members.argmax(axis=1), list(labels_by_column(sample.names)))
        with single_threaded():
            self.r2_ = self._regress(X, outputs, categorical, ("src", "pcc"), ranked=False)
            self.rank_r2_ = self._regress(X, outputs, categorical, ("srrc", "prcc"), ranked=True)
        standard = _standardised(X)
        if np.linalg.eigvalsh(standard.T @ standard)[0] < _COLLINEAR:
            self._concerns.append(
                Concern(
                    "dependent_inputs",
                    "Some inputs are linear functions of others, so their coefficients are arbitrary.",
                    "Drop those columns, or use ShapleyEffects.",
                )
            )
        worst, worst_on_ranks = (np.fmin.reduce(np.ravel(r2)) for r2 in (self.r2_, self.rank_r2_))
        if worst < _MIN_R2:
            remedy = "Read srrc_ and prcc_" if worst_on_ranks >= _MIN_R2 else "Use SobolIndices"
            self._concerns.append(
                Concern(
                    "poor_fit",
                    f"R² is only {worst:.2f} on values and {worst_on_ranks:.2f} on ranks, and coefficients "
                    f"need {_MIN_R2} to describe the model.",
                    f"{remedy} instead.",
                )
            )

    def _regress(
        self, X: FloatArray, outputs: FloatArray, categorical: BoolArray, names: tuple[str, str], ranked: bool
    ) -> FloatArray:
        """Publish the two coefficients, and return the adjusted R²."""
        table, dim = np.hstack([X, outputs]), X.shape[1]

        def statistics(rows: IntArray) -> FloatArray:
            standard = _standardised(stats.rankdata(table[rows], axis=0) if ranked else table[rows])
            columns, responses = np.hsplit(standard, [dim])
            if not categorical.any():
                return _coefficients(columns, responses)
            each = (_coefficients(_scored(columns, categorical, y), y[:, np.newaxis]) for y in responses.T)
            return np.concatenate(list(each), axis=1)

        found, slack = jackknife_rows(statistics, len(X), self.confidence), self._relative_surrogate_error()
        unexplained = found.value[2, :, :1]
        # Scores that are fitted to the output explain some of it by chance: a chi-square's worth.
        freedom = np.array([len(np.unique(x)) - 1 for x in X.T]) * categorical
        chance = np.sqrt(stats.chi2.ppf(self.confidence, np.maximum(freedom, 1)) / len(X)) * categorical
        self._publish(names[0], found[0].plus(slack + chance * np.sqrt(unexplained), slack))
        # A partial correlation compares an effect with the residual, which the surrogate's error is part of.
        slack = slack / np.sqrt(unexplained + found.value[0] ** 2)
        self._publish(names[1], found[1].plus(slack + chance, slack).within(-1, 1))
        return np.asarray(1 - unexplained * (len(X) - 1) / (len(X) - dim - 1)).squeeze()[()]


def _standardised(table: FloatArray) -> FloatArray:
    """Centre the columns and give each unit length, or none if it is constant."""
    deviations = centred(table)
    lengths = np.linalg.norm(deviations, axis=0)
    return np.asarray(deviations / np.where(lengths > 0, lengths, 1))


def _scored(X: FloatArray, categorical: BoolArray, y: FloatArray) -> FloatArray:
    """Put each label's fitted effect in place of its code (Heise's sheaf coefficient, 1972)."""
    blocks = [
        np.equal.outer(x, np.unique(x)) if own else x[:, np.newaxis]
        for x, own in zip(X.T, categorical, strict=True)
    ]
    slopes = np.split(
        np.linalg.lstsq(np.hstack(blocks), y)[0], np.cumsum([block.shape[1] for block in blocks])[:-1]
    )
    effects = np.column_stack([block @ own for block, own in zip(blocks, slopes, strict=True)])
    return np.where(categorical, _standardised(effects), X)


def _coefficients(X: FloatArray, outputs: FloatArray) -> FloatArray:
    """Return the coefficients, the partial correlations and 1 − R², each as (m, d)."""
    precision = np.linalg.pinv(X.T @ X, hermitian=True, rtol=_COLLINEAR)
    slopes = outputs.T @ X @ precision
    unexplained = np.maximum(np.sum((outputs - X @ slopes.T) ** 2, axis=0), _LEAST_RESIDUAL)[:, np.newaxis]
    partial = slopes / np.sqrt(slopes**2 + unexplained * np.maximum(np.diag(precision), 1))
    defined = np.where(outputs.any(axis=0), 1, np.nan)[:, np.newaxis]
    return np.asarray(np.stack(np.broadcast_arrays(slopes, partial, unexplained)) * defined)
