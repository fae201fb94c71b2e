"""Screening by a kernel measure of dependence."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import distance

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.labels import labels_by_column
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import GivenSample, Problem
from uqlearn.sensitivity._base import Analyser, is_cheap
from uqlearn.sensitivity._indices import Indices, jackknife_rows, varies
from uqlearn.sensitivity._sample import MIN_RUNS, Sample
from uqlearn.sensitivity._table import Section

# A kernel is factorised until no run's diagonal entry is out by more than this, or to so many columns.
_RESIDUAL, _MOST_COLUMNS = 1e-6, 100
# A run counts towards failure as exp(−distance/(this × the margin's deviation)).
_NEARNESS = 0.2
# The operations that permutations may take, a few seconds. Past them a gamma distribution stands in.
_MOST_WORK = 3e10
_FEW_NEAR_FAILURE = 5
# A kernel's length is the standard deviation, but at most so many times the upper quartile of the distances
# from the median. Further out than so many lengths, all values are alike.
_LONGEST, _REACH = 3, 8


@parameters(kw_only=True)
class HSIC(Analyser):
    """Test which inputs the output depends on, in any way, from as few as a hundred runs.

    The index is the Hilbert-Schmidt independence criterion of Gaussian kernels, scaled to lie between 0 and
    1. The inputs may depend on each other. One that only goes with an influential input then scores too.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 300 by default, 2000 on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    target : {"output", "event"}
        "event" asks what failure depends on. Runs that come near it count in part.
    above, below : float, optional
        The threshold for ``target="event"`` on given runs. A `Problem` has its own, and True or False needs
        none.
    n_permutations : int
        The least p-value is one over this number plus one.
    groups : dict or list of lists, optional
        Inputs to treat as one; by default `inputs.groups`.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    indices_, indices_interval_ : ndarray of shape (d,) or (m, d), and with a last axis of 2
        They come from unbiased estimates, so an idle input's may be just below 0.
    p_values_ : ndarray of shape (d,) or (m, d)
        Of the test that the output is independent of each input.
    names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> (HSIC(random_state=0).fit(X, X[:, 0] ** 2 + X[:, 1]).p_values_ < 0.01).tolist()
    [True, True, False]

    References
    ----------
    Gretton et al. (2005), Measuring statistical dependence with Hilbert-Schmidt norms; Da Veiga (2015),
    Global sensitivity analysis with dependence measures; Marrel and Chabridon (2021), Statistical
    developments for target and conditional sensitivity analysis.
    """

    target: str = "output"
    above: Any = None
    below: Any = None
    n_permutations: int = 1999
    groups: Any = None

    _is_robust = True

    def _check_params(self) -> None:
        check_count("n_permutations", self.n_permutations, minimum=19)
        if check_choice("target", self.target, ("output", "event")) == "output" and self._has_threshold:
            raise ValueError("above= and below= say what failure is, so they need target='event'.")

    @property
    def _has_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    def _default_budget(self, problem: Problem) -> int:
        return 2000 if is_cheap(problem) else 300

    def _read_subject(self, given: Any, y: Any, inputs: Any) -> Problem | Sample:
        subject = super()._read_subject(given, y, inputs)
        if self.target == "output":
            return subject
        event = {"above": self.above, "below": self.below}
        if isinstance(subject, Problem):
            if subject.has_threshold == self._has_threshold:
                raise ValueError("target='event' needs one threshold: the Problem's, or above= or below=.")
            return subject if subject.has_threshold else subject.changed(**event)
        if (
            not self._has_threshold
            and not (np.isin(subject.outputs, (0, 1)) | np.isnan(subject.outputs)).all()
        ):
            raise ValueError("target='event' on given runs needs above= or below=, or y of True and False.")
        blank = np.zeros((2, subject.outputs.shape[1]))
        failure = GivenSample(blank, system="any", **(event if self._has_threshold else {"above": 1})).event
        margins, self._outputs = failure.combine(failure.margins(subject.outputs)), []
        return replace(
            subject, outputs=np.where(np.isnan(subject.outputs).any(axis=1), np.nan, margins)[:, np.newaxis]
        )

    def _fit_problem(self, problem: Problem) -> None:
        if self.target == "output":
            return self._fit_sample(self._draw_sample("random"))
        self._require_budget(MIN_RUNS)
        runs = self._evaluator.run(problem.inputs.sample(self._evaluator.budget, "random", self._rng))
        margins = self._evaluator.margin_of(runs)[:, np.newaxis]
        return self._fit_sample(Sample(runs.X, margins, problem.inputs.names, problem.inputs))

    def _fit_sample(self, sample: Sample) -> None:
        runs = sample.outputs[:, np.newaxis] if sample.repeats is None else sample.repeats
        outputs = runs.reshape(-1, runs.shape[2])
        outputs = self._nearness(outputs) if self.target == "event" else outputs
        labelled = np.isin(np.arange(sample.X.shape[1]), list(labels_by_column(sample.names)))
        inputs = [_features(sample.X[:, members], labelled[members]) for members in self._groups.members]
        rows, p_values = [], np.ones((outputs.shape[1], len(self.names_)))
        for place, (y, is_defined) in enumerate(zip(outputs.T, varies(outputs), strict=True)):
            # Nearness is bounded, and its few large values are those that matter.
            length = partial(np.std, ddof=1) if self.target == "event" else _length
            each = _features(y[:, np.newaxis] * is_defined, np.array([False]), length)
            each = each.reshape(*runs.shape[:2], -1)
            # The criterion is linear in a run's features, so their mean serves for a point's replicates.
            own = each.mean(axis=1)
            found = jackknife_rows(partial(_indices, inputs, own, each[:, 0]), len(own), self.confidence)
            rows.append(np.where(is_defined, [found.value, found.below, found.above], np.nan))
            p_values[place, self._groups.active] = self._p_values(inputs, own)
            p_values[place] += 0 if is_defined else np.nan
        slack = self._relative_surrogate_error()
        self._publish("indices", Indices(*np.stack(rows, axis=1)).plus(slack, slack).within(0, 1))
        self._p_table = p_values
        self.p_values_ = p_values[0] if len(p_values) == 1 else p_values

    def _nearness(self, margins: FloatArray) -> FloatArray:
        """Return 1 for a failure, and less for a run the further it is from one."""
        finite = margins[np.isfinite(margins)]
        if len(np.unique(finite)) <= 2:
            nearness = (margins >= 0).astype(float)
        else:
            nearness = np.exp(np.minimum(margins, 0) / (_NEARNESS * _length(finite)))
        if (count := np.sum(nearness > np.exp(-3))) < _FEW_NEAR_FAILURE:
            self._concerns.append(
                Concern(
                    "few_failures",
                    f"Only {count} runs fail or come near to it, so these few decide the indices.",
                    "Take a milder threshold, or use ShapleyEffects(target='event') on a model.",
                )
            )
        return np.asarray(nearness / (nearness.max() or 1))

    def _p_values(self, inputs: list[FloatArray], own: FloatArray) -> FloatArray:
        inputs, own = [each - each.mean(axis=0) for each in inputs], own - own.mean(axis=0)
        joined, starts = np.hstack(inputs), np.cumsum([0, *(each.shape[1] for each in inputs[:-1])])

        def statistics(shuffled: FloatArray) -> FloatArray:
            return np.add.reduceat(np.sum((joined.T @ shuffled) ** 2, axis=1), starts)

        seen, n, count = statistics(own), len(own), int(self.n_permutations)
        if count * joined.size * own.shape[1] < _MOST_WORK:
            larger = sum(statistics(self._rng.permutation(own)) >= seen * (1 - 1e-9) for _ in range(count))
            return np.asarray((1 + larger) / (1 + count))
        sums = np.array([[np.sum(each**2), np.sum((each.T @ each) ** 2)] for each in [own, *inputs]]) + 1e-100
        mean, variance = sums[0, 0] * sums[1:, 0] / n, 2 * sums[0, 1] * sums[1:, 1] / n**2
        return np.asarray(stats.gamma.sf(seen, mean**2 / variance, scale=variance / mean))

    def _sections(self) -> list[Section]:
        return [Section("input", self.names_, self._columns, plain={"p_values": self._p_table})]


def _length(x: FloatArray) -> float:
    """Return a spread that a few runs cannot stretch until all the others look alike."""
    distances = np.abs(x - np.median(x))
    if not (largest := distances.max()):
        return 0.0
    quartile = np.quantile(distances[distances > 0], 0.75, method="lower")
    return float(min(largest * np.std(x / largest, ddof=1), _LONGEST * quartile))


def _features(X: FloatArray, labelled: Any, length: Any = _length) -> FloatArray:
    """Return F such that F·Fᵀ is the Gaussian kernel's matrix, by a pivoted Cholesky factorisation.

    Different labels are far apart.
    """
    Z = np.empty((len(X), np.sum(~labelled)))
    for k, x in enumerate(X.T[~labelled]):
        Z[:, k] = np.clip((x - np.median(x)) / (length(x) or 1), -_REACH, _REACH)
    Z = np.hstack([Z, *(10.0 * np.equal.outer(x, np.unique(x)) for x in X.T[labelled])])
    columns, left = np.zeros((min(len(Z), _MOST_COLUMNS), len(Z))), np.ones(len(Z))
    for k in range(len(columns)):
        if left.max() < _RESIDUAL:
            return columns[:k].T
        # Rounded, so that the choice among equals does not turn on the outputs' units.
        pivot = int(np.argmax(np.round(left / left.max(), 3)))
        kernel = np.exp(-distance.cdist(Z[[pivot]], Z, "sqeuclidean")[0] / 2)
        columns[k] = (kernel - columns[:k, pivot] @ columns[:k]) / np.sqrt(left[pivot])
        left -= columns[k] ** 2
    return columns.T


def _indices(inputs: list[FloatArray], own: FloatArray, single: FloatArray, rows: IntArray) -> FloatArray:
    own, parts = own[rows], [each[rows] for each in inputs]
    scales = np.array([_unbiased(each, each) for each in parts]) * _unbiased(single[rows], single[rows])
    return np.where(
        scales > 1e-18, [_unbiased(each, own) for each in parts] / np.sqrt(np.abs(scales) + 1e-300), 0
    )


def _unbiased(first: FloatArray, second: FloatArray) -> float:
    """Return the U-statistic of two kernels, which leaves out each run's pairing with itself."""
    n, diagonals = len(first), [np.einsum("nk,nk->n", each, each) for each in (first, second)]
    a, b = (each @ each.sum(axis=0) - own for each, own in zip((first, second), diagonals, strict=True))
    trace = np.sum((first.T @ second) ** 2) - diagonals[0] @ diagonals[1]
    return float((trace + a.sum() * b.sum() / ((n - 1) * (n - 2)) - 2 * a @ b / (n - 2)) / (n * (n - 3)))
