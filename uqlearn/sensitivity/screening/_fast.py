"""Variance shares from the Fourier spectrum of the output."""

import numpy as np
from scipy import stats

from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import FloatArray, IntArray
from uqlearn.core import FIRST_REPEATS, Problem, critical_value
from uqlearn.sensitivity._base import RUNS_TO_REPEAT, Analyser, is_cheap, require_finished
from uqlearn.sensitivity._indices import Indices, centred
from uqlearn.sensitivity._sample import Sample
from uqlearn.sensitivity.screening._salib import from_unit_cube, untied_ranks
from uqlearn.sensitivity.variance._shares import effective_sizes, heavy_tail_concerns, surrogate_margins

_HARMONICS = {"extended": 4, "rbd": 10}
# Independent sets of curves: more give a truer interval, fewer leave each curve more distinct frequencies.
_REPLICATES = 4
# Points on a curve by default, and ten times as many where calls are cheap.
_CURVE_POINTS = 257
# The share of an input's interactions that may fold onto frequencies which belong to another effect.
_ALIASED_SHARE = 0.1
# Across a jump the power falls as 1/k², so all the harmonics left out hold twice what the next octave does.
_HIGHER_HARMONICS = 2
# RBD-FAST fits twice the harmonics to gauge those it leaves out, and needs this many rows for each.
_ROWS_PER_HARMONIC = 8
# The slices that look for a sharp effect: more resolve a narrower one, and each is then noisier.
_ROWS_PER_SLICE, _MOST_SLICES = 12, 128
_SWEEPS = 4


@parameters(kw_only=True)
class FAST(Analyser):
    """First-order and total indices by the Fourier amplitude sensitivity test.

    It is here for studies that must match earlier ones: `SobolIndices` is more accurate for the same calls.
    The intervals make room for the harmonics that the method leaves out.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend; by default about 1000 an input, and ten times that on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    method : {"auto", "extended", "rbd"}
        Extended FAST follows a curve for each input. RBD-FAST reorders one plain sample, so it works on
        given runs and on dependent inputs, but has no total index. "auto" takes the first where it can.
    n_harmonics : int, optional
        The harmonics that count as an input's own effect: 4 for "extended" and 10 for "rbd" by default.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    first_order_, total_order_ : ndarray of shape (d,) or (m, d)
        Each has its ``*_interval_``. Only extended FAST sets the second.
    noise_share_ : float or ndarray of shape (m,)
        From extended FAST: the share of the variance that is the model's own noise, and is in no index.
    method_, names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> import uqlearn as uq
    >>> from scipy import stats
    >>> problem = uq.Problem(lambda X: X[:, 0] + 2 * X[:, 1], [stats.uniform()] * 2)
    >>> FAST(random_state=0).fit(problem).first_order_.round(2).tolist()
    [0.2, 0.8]

    References
    ----------
    Saltelli, Tarantola and Chan (1999), A quantitative model-independent method for global sensitivity
    analysis of model output.
    """

    method: str = "auto"
    n_harmonics: int | None = None

    def _check_params(self) -> None:
        check_choice("method", self.method, ("auto", *_HARMONICS))
        if self.n_harmonics is not None:
            check_count("n_harmonics", self.n_harmonics, minimum=2)

    def _harmonics(self, method: str) -> int:
        return int(self.n_harmonics or _HARMONICS[method])

    def _shortest_curve(self) -> int:
        return 4 * self._harmonics("extended") ** 2 + 1

    def _default_budget(self, problem: Problem) -> int:
        points = max(_CURVE_POINTS * (10 if is_cheap(problem) else 1), self._shortest_curve())
        return _REPLICATES * points * len(self._groups) + (RUNS_TO_REPEAT + FIRST_REPEATS) * (
            not is_cheap(problem)
        )

    def _fit_problem(self, problem: Problem) -> None:
        dependent = bool(problem.inputs.dependent_blocks)
        least = 2 * self._shortest_curve() * len(self._groups)
        if self.method == "extended" and dependent:
            raise ValueError(
                "method='extended' needs independent inputs. Use method='rbd', or ShapleyEffects."
            )
        if self.method == "rbd" or (self.method == "auto" and (dependent or self._evaluator.budget < least)):
            sample = self._draw_sample("lhs", _ROWS_PER_HARMONIC * self._harmonics("rbd"))
            self._fit_sample(sample)
        else:
            self._require_budget(least, ", or use method='rbd'")
            self._fit_curves(problem)

    def _fit_curves(self, problem: Problem) -> None:
        self.method_, harmonics, dim = "extended", self._harmonics("extended"), len(self._groups)
        evaluator, least = self._evaluator, 2 * dim * self._shortest_curve()
        if evaluator.budget >= 2 * least and not is_cheap(problem):
            X = problem.inputs.sample(RUNS_TO_REPEAT, "lhs", self._rng.spawn(1)[0])
            self._listen(X, self._run(X))
        n_sets = min(_REPLICATES, evaluator.remaining // (dim * self._shortest_curve()))
        # With an odd number of points the highest harmonic stays below the Nyquist frequency.
        length = (evaluator.remaining // (dim * n_sets) - 1) | 1
        curves = [_curve(own, dim, length, harmonics, self._rng) for _ in range(n_sets) for own in range(dim)]
        runs = evaluator.run(from_unit_cube(problem.inputs, np.concatenate(curves)))
        require_finished(int(np.sum(~runs.crashed)), len(runs.X) // 2, "runs")
        pooled = centred(_bridge(self._scaled(runs.outputs), np.flatnonzero(~runs.crashed)))
        outputs, noise = pooled.T.reshape(-1, n_sets, dim, length), self._publish_noise(pooled.var(axis=0))
        # Each curve divides by a variance of its own.
        self._concerns += heavy_tail_concerns(effective_sizes(pooled**2), len(curves))
        spectra = np.apply_along_axis(_read_spectrum, -1, outputs, harmonics)
        first, total, first_tail, total_leak = np.moveaxis(spectra.mean(axis=1), -1, 0)
        spread = spectra.std(axis=1, ddof=1) / np.sqrt(n_sets) * critical_value(self.confidence, n_sets - 1)
        # Noise is spread evenly over the spectrum, of which an input's own harmonics are this share.
        own = 2 * harmonics / length
        first, total = first - own * noise.value, total - (1 - 1 / (2 * harmonics)) * noise.value
        aliased, first_tail = (
            _ALIASED_SHARE * np.maximum(total - first, 0),
            np.clip(total - first, 0, first_tail),
        )
        alone = Indices.symmetric(first, spread[..., 0]).plus(aliased, first_tail)
        alone, beyond = _with_sharp_effects(
            alone, runs.X[:, self._groups.members.argmax(axis=1)], pooled, self.confidence, on_curves=True
        )
        # The power that no harmonic of its own input claimed has folded onto any frequency.
        unclaimed = np.maximum(beyond, first_tail)
        folded = unclaimed.sum(axis=1, keepdims=True) - unclaimed
        totals = Indices.symmetric(
            np.where(alone.value > first, np.maximum(total, alone.value), total),
            np.hypot(spread[..., 1], noise.above),
        )
        self._publish_share(
            "total_order",
            totals.plus(
                total_leak + folded,
                aliased + np.where(alone.value > first, alone.above, beyond),
            ),
        )
        self._publish_share("first_order", alone.plus(_ALIASED_SHARE * folded, 0))

    def _fewest_runs(self) -> int:
        return _ROWS_PER_HARMONIC * self._harmonics("rbd") // 2 + 1

    def _fit_sample(self, sample: Sample) -> None:
        if self.method == "extended":
            raise ValueError("method='extended' chooses its own points. On given runs, use method='rbd'.")
        self.method_, harmonics = "rbd", self._harmonics("rbd")
        if len(sample) < self._fewest_runs():
            raise ValueError(
                f"{len(sample)} runs are too few for n_harmonics={harmonics}. Lower it, or add runs."
            )
        X = sample.X[:, self._groups.members.argmax(axis=1)]
        ranks = untied_ranks(X)
        outputs = centred(sample.outputs)
        self._concerns += heavy_tail_concerns(effective_sizes(outputs**2))
        first, finer = (
            np.array([[_balanced_index(x, y, count) for x in ranks.T] for y in outputs.T])
            for count in (harmonics, 2 * harmonics)
        )
        # The index is an adjusted R² on 2·harmonics regressors, and has the sampling variance of one.
        share, n = np.clip(first, 0, 1), len(sample)
        std_error = (1 - share) * np.sqrt(4 * share / n + 4 * harmonics / (n * (n - 2 * harmonics)))
        indices = Indices.symmetric(first, critical_value(self.confidence) * std_error)
        indices = indices.plus(0, _HIGHER_HARMONICS * np.maximum(finer - first, 0))
        indices, _ = _with_sharp_effects(indices, X, outputs, self.confidence)
        self._publish_share("first_order", indices)

    def _publish_share(self, name: str, indices: Indices) -> None:
        margins = surrogate_margins(indices.value, np.square(self._relative_surrogate_error()))
        self._publish(name, indices.plus(*margins).within(0, 1))


def _classes(x: FloatArray) -> IntArray:
    """Number the classes of one input: its values if they are few, or slices that narrow at the ends."""
    values, classes = np.unique(x, return_inverse=True)
    count = int(np.clip(len(x) / _ROWS_PER_SLICE, 2, _MOST_SLICES))
    if len(values) <= count:
        return classes
    ends = 2.0 ** np.arange(1, np.log2(len(x) / count))
    edges = np.union1d(np.linspace(0, len(x), count + 1), [*ends, *(len(x) - ends)])
    return np.unique(np.searchsorted(edges, stats.rankdata(x) - 0.5), return_inverse=True)[1]


def _class_means(classes: IntArray, outputs: FloatArray) -> FloatArray:
    return np.column_stack([np.bincount(classes, y) / np.bincount(classes) for y in outputs.T])[classes]


def _additive_effects(classes: list[IntArray], outputs: FloatArray) -> FloatArray:
    """Return each input's effect on each run, by backfitting."""
    effects, rest = np.zeros((len(classes), *outputs.shape)), outputs.copy()
    for _ in range(_SWEEPS):
        for effect, numbers in zip(effects, classes, strict=True):
            step = _class_means(numbers, rest)
            effect += step
            rest -= step
    return effects


def _with_sharp_effects(
    first: Indices, X: FloatArray, outputs: FloatArray, confidence: float, *, on_curves: bool = False
) -> tuple[Indices, FloatArray]:
    """Mend the indices of effects that the harmonics cannot follow: a jump, a rare value, a fast wave.

    The variance between narrow classes of an input sees any shape, and is the noisier estimate. Where it is
    the higher, the interval reaches up to it; where it is far higher, it takes over. Also return the excess.
    """
    n, (value, error) = len(X), np.empty((2, *first.value.shape))
    scaled = outputs / np.where(outputs.any(axis=0), outputs.std(axis=0), np.nan)
    classes = [_classes(x) for x in X.T]
    # On a curve each input is a function of any other, so the others' effects would pass for fine detail.
    others = _additive_effects(classes, scaled) if on_curves else np.zeros((len(classes), 1, 1))
    rest = scaled - others.sum(axis=0)
    if on_curves:
        # The inputs are independent, so any covariance of their effects is the curves' and no part of the
        # variance.
        unit = np.sqrt(others.var(axis=1).sum(axis=0) + rest.var(axis=0))
        scaled, others, rest = scaled / unit, others / unit, rest / unit
    for column, numbers in enumerate(classes):
        own = rest + others[column]
        left, whole = (own - _class_means(numbers, own)) ** 2, (own - own.mean(axis=0)) ** 2
        value[:, column] = whole.mean(axis=0) - left.sum(axis=0) / (n - numbers.max())
        # Each run's influence on the ratio gives its error.
        influences = whole - left - value[:, column] * scaled**2
        error[:, column] = np.sqrt(influences.var(axis=0) / n)
    half, excess = critical_value(confidence) * error, value - first.value
    higher, sharp = excess > half / 4, excess > 2 * half + first.above / 2
    below = np.where(sharp, half, first.below)
    above = np.where(sharp, half, np.where(higher, np.maximum(first.above, excess + half), first.above))
    return Indices(np.where(sharp, value, first.value), below, above), np.where(
        higher, excess + half * ~sharp, 0
    )


def _curve(own: int, dim: int, length: int, harmonics: int, rng: np.random.Generator) -> FloatArray:
    """Return a search curve on which input `own` oscillates fastest.

    SALib's sampler gives every input one phase, so all its seeds trace the same curve and their spread says
    nothing of the error. Here each input has its own.
    """
    fastest = (length - 1) // (2 * harmonics)
    n_slow = fastest // (2 * harmonics)
    slow = (
        np.linspace(1, n_slow, dim - 1).astype(int) if n_slow >= dim - 1 else np.arange(dim - 1) % n_slow + 1
    )
    frequencies = np.insert(rng.permutation(slow), own, fastest)
    turns = np.outer(np.arange(length) / length, frequencies) + rng.random(dim)
    return np.asarray(np.abs(2 * (turns % 1) - 1))


def _bridge(outputs: FloatArray, finished: IntArray) -> FloatArray:
    """Draw a straight line across crashed runs, since a spectrum needs every point of the curve."""
    return np.column_stack([np.interp(np.arange(len(y)), finished, y[finished]) for y in outputs.T])


def _read_spectrum(y: FloatArray, harmonics: int) -> FloatArray:
    """Return the two indices, and for each the power just inside its cut, a gauge of what lies beyond."""
    from SALib.analyze.fast import compute_orders

    if not np.ptp(y):
        return np.full(4, np.nan)
    fastest = (len(y) - 1) // (2 * harmonics)
    first, total = compute_orders(y, len(y), harmonics, fastest)
    coarser_first, _ = compute_orders(y, len(y), harmonics // 2, fastest)
    _, coarser_total = compute_orders(y, len(y), harmonics, fastest // 2)
    return np.array([first, total, first - coarser_first, coarser_total - total])


def _balanced_index(x: FloatArray, y: FloatArray, harmonics: int) -> float:
    from SALib.analyze.rbd_fast import compute_first_order, permute_outputs, unskew_S1

    if not np.ptp(y):
        return np.nan
    return float(unskew_S1(compute_first_order(permute_outputs(x, y), harmonics), harmonics, len(y)))
