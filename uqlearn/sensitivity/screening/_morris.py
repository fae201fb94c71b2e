"""Screening by elementary effects."""

from dataclasses import astuple
from typing import Any

import numpy as np

from uqlearn._support.causes import Concern
from uqlearn._support.checks import check_count, draw_seed
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import FIRST_REPEATS, Problem, critical_value
from uqlearn.inputs import unit_design
from uqlearn.sensitivity._base import Analyser, is_cheap, require_finished
from uqlearn.sensitivity._indices import Indices, jackknife_rows, varies
from uqlearn.sensitivity.screening._salib import from_unit_cube, unit_problem

# Trajectories by default: enough to rank the inputs, and ten times as many where calls are cheap.
_TRAJECTORIES = 20
# The jackknife of a standard deviation needs this many.
_MIN_TRAJECTORIES = 3
# With fewer trajectories than this, none can be spared to check the grid, so all of them leave it.
_FEWEST_TO_CHECK = 12
# An input is weak below this share of the strongest, and the weak ones get up to so many runs together.
_WEAK, _CHECKS = 0.1, 64


@parameters(kw_only=True)
class Morris(Analyser):
    """Screen many inputs with few calls, by changing one at a time along random trajectories.

    It tells idle inputs from those that matter. For shares of the variance, use `SobolIndices`.
    An effect is the change of the output per unit of the input's cumulative probability, so it is in the
    output's units. The levels lie in the middle of slices of equal probability, which keeps them finite.
    A discrete input lies anywhere in its slice, so that each value has its chance. So do all the inputs if
    those that look weak on that grid prove strong off it.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend. A trajectory takes one more than there are inputs or groups; the
        default pays for 20, or 200 on a surrogate.
    batch_size : int, optional
        The most points sent to the model at once.
    n_levels : int
        The number of values that each input takes; even.
    groups : dict or list of lists, optional
        Inputs to move together; by default `inputs.groups`. A group of several, like a categorical input,
        has `mu_star_` only.
    confidence : float
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    mu_star_, mu_, sigma_ : ndarray of shape (d,) or (m, d)
        The mean absolute effect, which ranks the inputs; the mean effect; and the effects' standard
        deviation, which is large for a curved response or an interaction. Each has its ``*_interval_``.
    on_grid_ : bool
        Whether the effects are those between the levels, or between points anywhere in their slices.
    noise_share_ : float or ndarray of shape (m,)
        The share of the variance that is the model's own noise. The intervals reach down by what it adds.
    aggregated_mu_star_, aggregated_mu_, aggregated_sigma_ : ndarray of shape (d,)
        The means over the outputs, which suit a curve or a map: they depend on the outputs' units.
    rank_interval_, names_, n_calls_, reliable_, warnings_, causes_

    Examples
    --------
    >>> import uqlearn as uq
    >>> from scipy import stats
    >>> problem = uq.Problem(lambda X: X[:, 0] - 3 * X[:, 1], [stats.uniform()] * 3)
    >>> Morris(random_state=0).fit(problem).mu_star_.round(6).tolist()
    [1.0, 3.0, 0.0]

    References
    ----------
    Iooss and Lemaître (2015), A review on global sensitivity analysis methods.
    """

    n_levels: int = 4
    groups: Any = None

    _aggregates = True

    def _check_params(self) -> None:
        if check_count("n_levels", self.n_levels, minimum=2) % 2:
            raise ValueError(f"n_levels must be even for every level to be as likely, got {self.n_levels!r}.")

    def _default_budget(self, problem: Problem) -> int:
        return _TRAJECTORIES * (10 if is_cheap(problem) else 1) * (len(self._groups) + 1)

    def _fit_problem(self, problem: Problem) -> None:
        length = len(self._groups) + 1
        self._require_budget(_MIN_TRAJECTORIES * length, ", or group the inputs")
        members = self._groups.members[:, problem.inputs.random_columns]
        paths = self._trajectories(self._evaluator.budget // length, members.argmax(axis=0))
        effects = self._summarise(self._explore(paths, members))
        categorical = members @ [bool(variable.labels) for variable in problem.inputs.random_variables]
        # An effect is the difference of two of the surrogate's errors, over a step of one half.
        slack = 0.0 if self._swapped is None else 2 * np.sqrt(2) * self._swapped.rmse.reshape(-1, 1)
        # Noise alone gives an idle input effects of this root mean square.
        floor = (
            0.0
            if not self._noise
            else 2 * np.sqrt(2 * (1 + self._noise.relative_error(self.confidence))) * self._noise.std
        )
        signed, units = np.where((members.sum(axis=1) == 1) & ~categorical, 1, np.nan), self._unit_column
        for name, part in zip(("mu_star", "mu", "sigma"), effects, strict=True):
            factor = units * (np.ones_like(signed) if name == "mu_star" else signed)
            part = part.plus(np.reshape(floor, (-1, 1)) * (name != "mu"), 0)
            part = Indices(part.value * factor, part.below * factor, part.above * factor).plus(slack, slack)
            self._publish(name, _with_aggregate(part).within(-np.inf if name == "mu" else 0, np.inf))
        if problem.inputs.dependent_blocks:
            self._concerns.append(
                Concern(
                    "dependent_inputs",
                    "Morris moves each input over its own range and ignores the copula, so it may have "
                    "visited combinations that cannot occur.",
                    "For dependent inputs, use ShapleyEffects.",
                )
            )

    def _trajectories(self, n: int, group_of: IntArray) -> FloatArray:
        """Return (n, groups + 1, d) points on SALib's grid, whose levels include 0 and 1."""
        from SALib.sample import morris

        problem = unit_problem(len(group_of), [f"g{group}" for group in group_of])
        points = morris.sample(problem, n, num_levels=int(self.n_levels), seed=draw_seed(self._rng))
        return np.asarray(points).reshape(n, -1, len(group_of))

    def _explore(self, paths: FloatArray, members: BoolArray) -> FloatArray:
        """Return the (n, m, groups) effects: on the grid if it proves fair to the model, and else off it."""
        evaluator, length = self._evaluator, paths.shape[1]
        everything, n_first = np.ones(len(members), dtype=bool), max(len(paths) // 3, _MIN_TRAJECTORIES)
        discrete = members @ [variable.discrete for variable in evaluator.problem.inputs.random_variables]
        if len(paths) < _FEWEST_TO_CHECK:
            self.on_grid_ = False
            effects, X, outputs = self._walk(paths, members, everything)
        else:
            effects, X, outputs = self._walk(paths[:n_first], members, discrete)
            sizes = np.sqrt(np.mean(effects**2, axis=0)) if len(effects) else np.ones((1, len(members)))
            weak = np.any(sizes <= _WEAK * sizes.max(axis=1, keepdims=True), axis=0)
            # Noise hides a weak input, by giving every input effects of about its own size.
            spare = -(-FIRST_REPEATS // length) * length
            if not np.all(sizes.min(axis=1) <= _WEAK**2 * sizes.max(axis=1)):
                self._listen(X, outputs, spare)
            fair = not weak.any() or not len(effects) or self._stay_weak(weak, sizes, X, members)
            self.on_grid_ = bool(fair)
            rest = paths[n_first : n_first + evaluator.remaining // length]
            more = self._walk(rest, members, discrete if fair else everything)[0]
            effects = np.concatenate([effects, more]) if fair and len(effects) else more
        require_finished(len(effects), _MIN_TRAJECTORIES, "trajectories")
        self._publish_noise(np.nanvar(outputs, axis=0) if np.isfinite(outputs).any() else np.zeros(1))
        return effects

    def _walk(self, paths: FloatArray, members: BoolArray, loose: BoolArray) -> tuple[FloatArray, ...]:
        """Run trajectories, and return the effects of those that finished, with the points and their outputs.

        The `loose` groups lie anywhere in their slices, evenly spread, and elsewhere after their move.
        """
        n, length, dim = paths.shape
        offsets = np.where(np.tile(loose, 2), unit_design("lhs", n, 2 * len(members), self._rng), 0.5)
        lower, upper = (part[:, np.newaxis] @ members for part in np.hsplit(offsets, 2))
        levels = (paths * (self.n_levels - 1) + np.where(paths < 0.5, lower, upper)) / self.n_levels
        X = from_unit_cube(self._evaluator.problem.inputs, levels.reshape(-1, dim))
        outputs = self._run(X)
        steps = np.diff(levels[:, :, members.argmax(axis=1)], axis=1)
        moves = np.abs(steps).argmax(axis=1)
        rises = np.diff(outputs.reshape(n, length, -1), axis=1) * np.where(varies(outputs), 1, 0)
        effects = np.take_along_axis(rises, moves[..., np.newaxis], 1) / steps.sum(axis=1)[..., np.newaxis]
        return effects[np.isfinite(effects).all(axis=(1, 2))].transpose(0, 2, 1), X, outputs

    def _stay_weak(self, weak: BoolArray, sizes: FloatArray, X: FloatArray, members: BoolArray) -> bool:
        """Move all the weak inputs at once, over their whole ranges, and see whether the output stays quiet.

        A period that fits the grid, or a hinge beyond its last level, makes a strong input look idle on it.
        """
        evaluator, length = self._evaluator, len(members) + 1
        inputs, count = evaluator.problem.inputs, min(_CHECKS, evaluator.remaining // 3)
        count = max(count // length, 1) * length
        moved = from_unit_cube(inputs, unit_design("lhs", count, members.shape[1], self._rng))
        outputs = self._run(np.where(weak @ self._groups.members, moved, X[0]))
        # The standard deviation of a uniform variable turns the output's into an effect.
        finished = outputs[np.isfinite(outputs).all(axis=1)]
        seen = finished.std(axis=0) * np.sqrt(12) if len(finished) else np.zeros(outputs.shape[1])
        expected = np.sqrt(np.sum(sizes[:, weak] ** 2, axis=1))
        return bool(np.all(seen <= 2 * expected + _WEAK * sizes.max(axis=1)))

    def _summarise(self, effects: FloatArray) -> list[Indices]:
        """Return μ*, μ and σ; NaN for an output that never moved."""
        defined = np.where(effects.any(axis=(0, 2)), 1, np.nan)[:, np.newaxis]

        def statistics(rows: IntArray) -> FloatArray:
            some = effects[rows]
            return np.asarray(
                defined * [np.abs(some).mean(axis=0), some.mean(axis=0), some.std(axis=0, ddof=1)]
            )

        found = jackknife_rows(statistics, len(effects), self.confidence)
        # The jackknife sees no error in the spread of effects that take two values equally often.
        floor = found.value[2] * critical_value(self.confidence) ** 2 / (2 * len(effects))
        return [found[0], found[1], found[2].plus(floor, floor)]


def _with_aggregate(effects: Indices) -> Indices:
    """Append the mean over the outputs that move, if there are several. Its margins are the mean margins."""
    if len(effects.value) == 1:
        return effects
    moved = ~np.isnan(effects.value).all(axis=1)
    rows = moved if moved.any() else slice(None)
    return Indices(*(np.vstack([part, part[rows].mean(axis=0)]) for part in astuple(effects)))
