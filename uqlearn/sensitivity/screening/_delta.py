"""Borgonovo's moment-independent index.

δ is the total variation between the joint distribution of an input and the output, and the product of their
marginals. On the square of their ranks it is the largest P(A) − area(A) over all regions A, which is reached
where their density is above 1. A region that is drawn without some runs gives, on those runs, too little on
average. One that is drawn with them gives too much. So the truth is bracketed.
"""

import math

import numpy as np
from scipy import fft

from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import Problem, critical_value
from uqlearn.sensitivity._base import Analyser, is_cheap
from uqlearn.sensitivity._indices import Indices, varies
from uqlearn.sensitivity._sample import Sample

_CELLS, _FOLDS, _LEAST_RUNS = 256, 10, 40
# The smoothing widths that are tried, as shares of the square's side.
_WIDTHS = np.geomspace(0.002, 0.4, 12)
# A held-out run counts as at least this likely, so that one stray does not choose the width.
_LEAST_DENSITY = 0.01


@parameters(kw_only=True)
class Delta(Analyser):
    """Measure how far knowing an input moves the output's density: Borgonovo's δ, between 0 and 1.

    It needs no variance, is the same for any monotonic scale of the output, and takes dependent inputs. The
    interval covers the estimate's bias as well as its noise, so it is wide below about a thousand runs.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 2000 by default, 50,000 on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    indices_, indices_interval_ : ndarray of shape (d,) or (m, d), and with a last axis of 2
    names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: np.exp(X[:, 0] + X[:, 1]), uq.Inputs.standard_normal(3))
    >>> Delta(random_state=0).fit(problem).indices_.round(1).tolist()
    [0.3, 0.3, 0.0]

    References
    ----------
    Da Veiga (2015), Global sensitivity analysis with dependence measures, for the family of Borgonovo's
    index.
    """

    _is_robust = True

    def _fewest_runs(self) -> int:
        return _LEAST_RUNS

    def _default_budget(self, problem: Problem) -> int:
        return 50_000 if is_cheap(problem) else 2000

    def _fit_problem(self, problem: Problem) -> None:
        self._fit_sample(self._draw_sample("lhs", 2 * _LEAST_RUNS))

    def _fit_sample(self, sample: Sample) -> None:
        if len(sample) < _LEAST_RUNS:
            raise ValueError(f"Delta needs {_LEAST_RUNS} runs, got {len(sample)}. Add runs, or use HSIC.")
        inputs = [
            self._cells(sample.X[:, members][:, 0], self._rng.random(len(sample)))
            for members in self._groups.members
        ]
        ties, z = self._rng.random(len(sample)), critical_value(self.confidence)
        found = np.array([[_bracket(x, self._cells(y, ties), z) for x in inputs] for y in sample.outputs.T])
        found[~varies(sample.outputs)] = np.nan
        slack = self._relative_surrogate_error()
        self._publish("indices", Indices(*np.moveaxis(found, 2, 0)).plus(slack, slack).within(0, 1))

    @staticmethod
    def _cells(values: FloatArray, ties: FloatArray) -> IntArray:
        """Return the cell of each value's rank. Ties that are broken at random leave δ as it is."""
        return np.asarray((np.lexsort((ties, values)).argsort() + 0.5) * _CELLS // len(values), dtype=int)


def _bracket(x: IntArray, y: IntArray, z: float) -> tuple[float, float, float]:
    """Return δ, and how far its interval reaches below and above it."""
    n, cells = len(x), x * _CELLS + y
    folds = np.array_split(np.arange(n), _FOLDS)
    spectra = [_spectrum(cells[rows]) for rows in folds]
    whole = np.sum(spectra, axis=0)
    rests = [(whole - each) / (n - len(rows)) for each, rows in zip(spectra, folds, strict=True)]
    trials = list(zip(rests, folds, strict=True))[: 3 if n > 2000 else None]
    fits = [
        sum(
            np.log(np.maximum(_density(rest, width).flat[cells[rows]], _LEAST_DENSITY)).sum()
            for rest, rows in trials
        )
        for width in _WIDTHS
    ]
    width = _WIDTHS[np.argmax(fits)]
    margins = [np.bincount(each, minlength=_CELLS) / n for each in (x, y)]

    def terms(region: BoolArray, rows: IntArray | slice) -> FloatArray:
        """Return each run's part in P(A) − area(A), the error of its ranks included."""
        by_x, by_y = region @ margins[1], margins[0] @ region
        return np.asarray(region.flat[cells[rows]] - by_x[x[rows]] - by_y[y[rows]] + margins[0] @ by_x)

    unseen = np.concatenate(
        [terms(_density(rest, width) > 1, rows) for rest, rows in zip(rests, folds, strict=True)]
    )
    # A narrower width follows the edges that smoothing has rounded off, and overfits the more.
    seen, finer = (terms(_density(whole / n, each) > 1, slice(None)) for each in (width, width / 2))
    # Each pair of runs meets twice, with either one held out, which can double the variance.
    low, high = (
        unseen.mean() - z * unseen.std() * math.sqrt(2 / n),
        finer.mean() + z * finer.std() / math.sqrt(n),
    )
    if width == _WIDTHS[0]:
        # The density is as sharp as the cells can show, and may be sharper.
        high = 1.0
    value = float(np.clip((unseen.mean() + seen.mean()) / 2, 0, 1))
    return value, max(value - low, 0.0), max(high - value, 0.0)


def _spectrum(cells: IntArray) -> FloatArray:
    counts = np.bincount(cells, minlength=_CELLS**2).reshape(_CELLS, _CELLS)
    return np.asarray(fft.dctn(np.float32(_CELLS**2) * counts.astype(np.float32)))


def _density(spectrum: FloatArray, width: float) -> FloatArray:
    """Smooth by a Gaussian kernel that is reflected at the square's sides."""
    damping = np.exp(-np.minimum((np.pi * width * np.arange(_CELLS)) ** 2 / 2, 30)).astype(np.float32)
    return np.asarray(fft.idctn(spectrum * np.outer(damping, damping)))
