"""Adaptive directional stratification: directional sampling that learns which orthants matter."""

import numpy as np

from uqlearn._support.checks import check_choice, check_count, check_fraction
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.rare.rays._directional import DirectionalSampling, sphere_points
from uqlearn.rare.rays._ray_sampler import RayBatch
from uqlearn.sampling import SCRAMBLINGS, Reservoir, StratumSums

# Up to this many inputs are all stratified; of more, the few that rank highest, as in the paper.
_ALL_UP_TO, _FEW_INPUTS = 4, 3
# Each orthant needs some directions of its own, and there are 2 ** n_stratified.
_MOST_STRATIFIED = 12
# The directions shared equally among orthants whatever was learned, for those whose failures it missed.
_EVEN_SHARE = 0.25
# An orthant's own spread and a smoothed one count equally when learning rests on this many directions.
_PRIOR_RAYS = 15
# The least chance of either sign of an input in the smoothed shares.
_LEAST_CHANCE = 0.1
# Learning directions are kept in memory; more than this many values would teach nothing further.
_LEARNING_VALUES = 2**22


@parameters(kw_only=True)
class AdaptiveDirectionalStratification(DirectionalSampling):
    """Directional sampling that sends most directions into the orthants where failure varies most.

    It beats `DirectionalSampling` when failure lies in a few orthants, as with a model that is monotone in
    its inputs, and suits up to about six inputs. The defaults are the paper's ADS-2 without recycling for up
    to four inputs, and ADS-2+ for more.

    Parameters
    ----------
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem.
    batch_size : int, optional
        The most points sent to the model at once.
    n_steps : int
        The learning steps, plus one for the estimate. More than 2 is ADS-L.
    learning_share : float
        The share of the budget that the learning steps divide between them.
    recycle : bool
        Use the learning directions in the estimate too. That lowers its variance and adds a small bias.
    n_stratified : "auto" or int
        How many inputs to stratify on, taken from the top of `ranking_`. "auto" is all of up to four
        inputs, and three of more.
    design, search_step, target_relative_error, confidence, random_state
        As for `DirectionalSampling`.

    Attributes
    ----------
    influence_ : ndarray of shape (d,)
        For each input, the total difference in probability between orthants that differ in its sign only,
        as a share of the failure probability. Where there are too many orthants to visit, it is the
        difference between the two half-spaces. An input that acts alike on both sides scores low.
    ranking_ : list of str
        The random inputs' names, from the most influential.
    stratified_inputs_ : list of str
    orthants_ : ndarray of shape (2 ** k, k)
        The signs of the stratified inputs in each stratum, in standard space.
    allocation_ : ndarray of shape (2 ** k,)
        The share of the last step's directions that each gets.
    history_ : list of dict
        The running estimate and its interval after each learning step, then after each batch.
    failure_samples_, failure_weights_ : ndarray
        Up to 10,000 failing points in physical units, and their weights.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: X[:, 0] + X[:, 2] - X[:, 5], uq.Inputs.standard_normal(6), above=4)
    >>> AdaptiveDirectionalStratification(random_state=0).fit(problem).stratified_inputs_
    ['x1', 'x3', 'x6']

    References
    ----------
    Munoz Zuniga, Garnier, Remy and de Rocquigny (2010), Stratification directionnelle adaptative.
    """

    n_steps: int = 2
    learning_share: float = 0.3
    recycle: bool = False
    n_stratified: int | str = "auto"

    def _check_params(self) -> None:
        super()._check_params()
        check_count("n_steps", self.n_steps, minimum=2)
        check_fraction("learning_share", self.learning_share)
        check_choice("recycle", self.recycle, (True, False))
        most = min(self._evaluator.dim, _MOST_STRATIFIED)
        check_choice("n_stratified", self.n_stratified, ("auto", *range(1, most + 1)))

    def _learn(self) -> None:
        self._columns: IntArray = np.empty(0, dtype=int)
        super()._learn()
        allowance = self.learning_share * self._evaluator.remaining / (self.n_steps - 1)
        self._survey(allowance)
        for _ in range(int(self.n_steps) - 2):
            self._allocate(allowance, after_learning=True)
            end = self._evaluator.n_calls + allowance
            while size := self._affordable(end - self._evaluator.n_calls):
                self._run_batch(size)
            self._record(self._tally.value, self._interval())
        self._allocate(self._evaluator.remaining, after_learning=self.recycle)
        self.allocation_ = self._shares
        learned = self._tally
        self._restart()
        if self.recycle:
            self._tally = learned
        else:
            self._failures = Reservoir(self._evaluator.dim, self._rng)

    def _survey(self, allowance: float) -> None:
        """Send directions evenly everywhere, rank the inputs, and sort the directions into the strata."""
        dim, end = self._evaluator.dim, self._evaluator.n_calls + allowance
        signs, groups, values = np.empty((0, dim), dtype=bool), np.empty(0, dtype=int), np.empty(0)
        while signs.size < _LEARNING_VALUES and (size := self._affordable(end - self._evaluator.n_calls)):
            batch, new_groups, found = self._run_batch(min(size, max(2 * SCRAMBLINGS, len(values))))
            signs = np.vstack([signs, batch.rays.directions > 0])
            groups, values = np.append(groups, new_groups), np.append(values, found.probabilities)
        self._choose_inputs(_influence(signs, values))
        self._masses = self._shares = np.full(len(self.orthants_), 1 / len(self.orthants_))
        truncated, self._tally = self._tally.truncated, StratumSums(self._masses)
        strata = signs[:, self._columns] @ 2 ** np.arange(len(self._columns))
        self._tally.add(groups, strata, values, np.ones(len(values)), truncated)
        self._record(self._tally.value, self._interval())

    def _choose_inputs(self, influence: FloatArray) -> None:
        inputs, dim = self.problem_.inputs, len(influence)
        automatic = dim if dim <= _ALL_UP_TO else _FEW_INPUTS
        count = automatic if self.n_stratified == "auto" else int(self.n_stratified)
        order = np.argsort(-influence, kind="stable")
        names = np.array(inputs.names)[inputs.random_columns]
        self._columns = np.sort(order[:count])
        self.influence_ = np.zeros(inputs.dim)
        self.influence_[inputs.random_columns] = influence
        self.ranking_, self.stratified_inputs_ = names[order].tolist(), names[self._columns].tolist()
        self.orthants_ = 2 * (np.arange(2**count)[:, np.newaxis] >> np.arange(count) & 1) - 1

    def _allocate(self, n_calls: float, *, after_learning: bool) -> None:
        """Share the next directions by the strata's spreads, less what each has had if that is kept."""
        tally = self._tally
        if not tally.spreads.any():
            return
        trust = tally.effective_rays / (tally.effective_rays + _PRIOR_RAYS)
        wanted = trust * tally.spreads / tally.spreads.sum() + (1 - trust) * self._smoothed_shares()
        if after_learning:
            n_next = max(n_calls * tally.n_rays / self._evaluator.n_calls, 1)
            wanted = np.maximum(wanted * (tally.n_rays + n_next) - tally.counts, 0)
        self._shares = (1 - _EVEN_SHARE) * wanted / wanted.sum() + _EVEN_SHARE / len(wanted)

    def _smoothed_shares(self) -> FloatArray:
        """Return shares that treat the inputs' signs as independent, so that neighbours share lessons."""
        positive, scores = self.orthants_ > 0, np.sqrt(self._tally.spreads)
        chances = (1 - 2 * _LEAST_CHANCE) * (scores @ positive) / scores.sum() + _LEAST_CHANCE
        return np.asarray(np.where(positive, chances, 1 - chances).prod(axis=1))

    def _draw(self, strata: IntArray, uniforms: FloatArray) -> RayBatch:
        if not len(self._columns):
            return super()._draw(strata, uniforms)
        dim, count = self._evaluator.dim, len(self._columns)
        # The stratified inputs take the first numbers, which are the most evenly spread.
        order = np.concatenate([self._columns, np.setdiff1d(np.arange(dim), self._columns)])
        directions = np.empty((len(strata), dim))
        directions[:, order] = sphere_points(uniforms, positive=count == dim)
        directions[:, self._columns] = np.abs(directions[:, self._columns]) * self.orthants_[strata]
        return RayBatch(self._rays(directions), strata, np.ones(len(strata)))


def _influence(signs: BoolArray, values: FloatArray) -> FloatArray:
    """Return the paper's statistic T for each input, over the total probability."""
    (n_rays, dim), total = signs.shape, values.sum()
    if total <= 0:
        return np.zeros(dim)
    if 2**dim > n_rays:
        return np.asarray(np.abs(values @ (2 * signs - 1)) / total)
    orthants = np.ravel_multi_index(tuple(signs.T), (2,) * dim)
    means = np.bincount(orthants, values, 2**dim) / np.maximum(np.bincount(orthants, minlength=2**dim), 1)
    table = (means / means.sum()).reshape((2,) * dim)
    return np.array([np.abs(np.diff(table, axis=axis)).sum() for axis in range(dim)])
