"""Finding the combinations of values that fail, and how far out along the other inputs they do."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from uqlearn._support.typing import BoolArray, FloatArray, IntArray
from uqlearn.core import NEGLIGIBLE_SHARE
from uqlearn.sampling.states._combinations import LARGEST_COMBINATION, Combinations, Examination
from uqlearn.sampling.states._effects import Effects
from uqlearn.sampling.states._parts import Parts

# The directions of stress at most. One state fails under load and another under wind; each direction costs
# about as much as the first.
_DIRECTIONS = 8
# A state is stressed until failing only beyond that point would add this share to the probability.
_NEGLIGIBLE = 2e-3
# And this much further, since the state's own way to failure lies between the directions.
_ASIDE = 1.0
# But no further out than this, for one value and for several: there most groups fail, and clear nothing.
_FURTHEST = (7.0, 4.0)
# Nor further than this share of the way to where the usual state fails.
_SHORT_OF_USUAL = 0.85
# The shares of the calls left that single values may take, and each larger size.
_SHARES = (1 / 4, 3 / 4)
# Groups are sized as if this share of their combinations were new, and a batch takes this share of the calls.
_PACKING, _BATCH = 0.5, 1 / 12
# A run is a near miss if it comes this much of the way from the usual state's margin there to failure.
_NEAR = 0.75
# The halvings that place a cut, and the runs that show how often a group hides one.
_BISECTIONS, _DECOYS = 4, 30


def stress_directions(ways: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return unit rows that lie far apart, starting with the known ways to failure."""
    dim = ways.shape[1]
    # Most lean towards the main way: what relieves the usual state seldom breaks another.
    others = rng.standard_normal((5 * _DIRECTIONS, dim)) + ways[:1].sum(axis=0)
    chosen = np.empty((0, dim))
    for candidates, count in ((ways, _DIRECTIONS - 2), (others, _DIRECTIONS)):
        candidates = candidates / np.maximum(np.linalg.norm(candidates, axis=1, keepdims=True), 1e-300)
        while dim and len(candidates) and len(chosen) < min(count, 2 * dim):
            closeness = (candidates @ chosen.T).max(axis=1, initial=-1)
            if closeness.min() > 2 / 3:
                break
            chosen = np.vstack([chosen, candidates[closeness.argmin()]])
    return chosen


class Screening:
    """Examines single values, pairs and triples in turn, at the origin and along each direction.

    The states that fail are the rows of `cuts`. Each does so from its depth along one of the `directions`,
    whose first row is 0. `left` has the combinations that some direction has not settled.
    """

    def __init__(
        self,
        parts: Parts,
        margin: Callable[[FloatArray], FloatArray],
        directions: FloatArray,
        usual: float,
        rng: np.random.Generator,
    ) -> None:
        """`usual` is the probability of failing in the usual state, as far as that is known."""
        self.parts, self._margin, self.usual, self._rng = parts, margin, usual, rng
        self.directions = np.vstack([np.zeros(len(parts.free)), directions])
        self.cuts: BoolArray = np.empty((0, len(parts)), dtype=bool)
        self.ways: IntArray = np.empty(0, dtype=int)
        self.depths: FloatArray = np.empty(0)
        self.failing: BoolArray = np.empty(0, dtype=bool)
        self.left: list[tuple[Combinations, IntArray]] = []
        self.hidden, self._masks, self._calls = 0.0, False, 0
        self._runs: list[tuple[FloatArray, FloatArray]] = [(np.empty((0, parts.dim)), np.empty(0))]

    @property
    def contributions(self) -> FloatArray:
        """The probability of each cut, times that of the half-space in which it fails or might."""
        chances = np.exp(self.cuts @ np.log(self.parts.probabilities))
        return np.asarray(chances * special.ndtr(-self.depths - _ASIDE * ~self.failing))

    @property
    def probability(self) -> float:
        """A rough probability of failure, from what has been found."""
        return max(self.usual + float(self._by_state(self.failing & self.cuts.any(axis=1))[1].sum()), 1e-300)

    def _by_state(self, counted: BoolArray) -> tuple[IntArray, FloatArray]:
        """Number the distinct states of these cuts, and return the largest contribution of each."""
        states, kinds = np.unique(np.packbits(self.cuts[counted], axis=1), axis=0, return_inverse=True)
        np.maximum.at(largest := np.zeros(len(states)), kinds, self.contributions[counted])
        return kinds, largest

    def run(self, calls: int) -> None:
        """Spend up to so many calls."""
        self._calls, ways = calls, np.arange(len(self.directions))
        if calls > len(ways) * (1 + _BISECTIONS):
            states, radii = np.zeros((len(ways), len(self.parts)), dtype=bool), _FURTHEST[0] * (ways > 0)
            failed = self._margins(states, ways, radii) >= 0
            self._locate(states[failed], ways[failed], radii[failed], failed[failed])
        reach = np.full(len(ways), np.inf)
        reach[self.ways] = _SHORT_OF_USUAL * self.depths
        for size in range(1, len(self.parts.axes) + 1):
            effects = self.effects() if size >= LARGEST_COMBINATION else None
            if effects and size > LARGEST_COMBINATION:
                return
            least = (_NEGLIGIBLE if size <= LARGEST_COMBINATION else NEGLIGIBLE_SHARE) * self.probability
            if not len(combinations := Combinations.of(self.parts, size, least)):
                return
            ways, likeliest = np.arange(len(self.directions)), combinations.probabilities[0]
            radius = min(_ASIDE - special.ndtri(least / likeliest), _FURTHEST[size > 1])
            if effects or likeliest < NEGLIGIBLE_SHARE * self.probability:
                # They count only if many fail often, so the calls go to smaller groups under one stress.
                ways, radius = ways[:2][-1:], 1.0
            self._examine(
                combinations,
                ways,
                np.minimum(reach, radius)[ways] * (ways > 0),
                int(_SHARES[size > 1] * self._calls),
                effects,
            )
            if combinations.unlisted or len(self.left[-1][1]):
                return

    def _examine(
        self,
        combinations: Combinations,
        ways: IntArray,
        radii: FloatArray,
        calls: int,
        effects: Effects | None,
    ) -> None:
        """Single values and pairs go in the smallest groups that the calls allow, and a near miss counts.

        So do larger ones if company has been seen to hide a cut. Otherwise they start all together.
        """
        size, most = combinations.size, len(self.parts.axes)
        wanted = len(combinations) * len(ways) / max(calls, 1)
        group = next((k for k in range(size, most) if max(_PACKING * math.comb(k, size), 1) > wanted), most)
        wary = size < LARGEST_COMBINATION or (self._masks and not effects)
        group = group if wary else most
        # What holds a cut fails where that does. It is run halfway there, to see whether it fails far sooner.
        ways, radii, count = np.tile(ways, 2), np.append(radii, radii / 2), len(ways)
        books = [Examination(combinations, group) for _ in ways]
        end, near = self._calls - calls + _DECOYS, np.zeros(len(ways))
        if calls > 4 * len(ways) and wary:
            usual = self._margins(np.zeros((len(ways), len(self.parts)), dtype=bool), ways, radii)
            near = (1 - _NEAR) * np.minimum(np.nan_to_num(usual, neginf=0), 0)
        for place, (book, way, radius) in enumerate(zip(books, ways, radii, strict=True)):
            book.add_cuts(self.cuts[self._applies(way, radius)])
            book.limits *= place < count or books[place - count].limits == 0
        while (room := min(self._calls - end, max(int(_BATCH * calls), len(books)))) > 0:
            unsettled, told = np.flatnonzero([len(book.pending) for book in books])[:room], len(self.cuts)
            if not len(unsettled):
                break
            groups = [
                books[place].groups(
                    room // len(unsettled),
                    self._rng,
                    effects and partial(self._foresee, effects, ways[place], radii[place]),
                )
                for place in unsettled
            ]
            states, places = np.concatenate(groups), np.repeat(unsettled, list(map(len, groups)))
            margins = self._margins(states, ways[places], radii[places])
            alone = (failed := margins >= near[places]) & (states.sum(axis=1) == size)
            self._locate(states[alone], ways[places[alone]], radii[places[alone]], margins[alone] >= 0)
            for place in unsettled:
                books[place].tell(states[places == place], failed[places == place])
                books[place].add_cuts(self.cuts[told:][self._applies(ways[place], radii[place])[told:]])
        self._measure_masking(size, group, np.bincount(ways[:count], radii[:count], len(self.directions)))
        # Few calls are left for each of the larger ones, which count as examined under any one stress.
        pending = np.array([book.limits > 0 for book in books[:count]])
        self.left.append(
            (
                combinations,
                np.flatnonzero(pending.any(axis=0) if size < LARGEST_COMBINATION else pending.all(axis=0)),
            )
        )

    def effects(self) -> Effects | None:
        """Return the sum of effects that fits the runs so far, if one does."""
        return Effects.fit(self.parts, *map(np.concatenate, zip(*self._runs, strict=True)))

    def _foresee(self, effects: Effects, way: int, radius: float, states: BoolArray) -> BoolArray:
        Z = np.tile(radius * self.directions[way], (len(states), 1))
        return effects(self.parts.points(states, Z, self._rng)) >= -effects.error

    def _applies(self, way: int, radius: float) -> BoolArray:
        """Tell which cuts fail at this point. One that fails at the origin is taken to fail everywhere."""
        return np.asarray(((self.ways == way) & (self.depths <= radius)) | ((self.ways == 0) & self.failing))

    def _locate(self, states: BoolArray, ways: IntArray, radii: FloatArray, failing: BoolArray) -> None:
        """Keep states that failed or nearly at these radii, and bisect for the depth of those that could matter."""
        low, high, new = np.where(failing, 0, radii), radii.copy(), len(self.cuts)
        self.cuts, self.ways = np.concatenate([self.cuts, states]), np.append(self.ways, ways)
        self.depths, self.failing = np.append(self.depths, radii), np.append(self.failing, failing)
        chances = np.exp(states @ np.log(self.parts.probabilities))
        for _ in range(_BISECTIONS):
            most, least = chances * special.ndtr(-low), chances * special.ndtr(-high)
            rows = np.flatnonzero(most - least > np.maximum(_NEGLIGIBLE * self.probability, most / 2))
            rows = rows[: self._calls]
            middle = (low + high)[rows] / 2
            failed = self._margins(states[rows], ways[rows], middle) >= 0
            high[rows[failed]], low[rows[~failed]] = middle[failed], middle[~failed]
            self.depths[new:] = high
        self.depths[new:] = (low + high) / 2

    def _measure_masking(self, size: int, group: int, radii: FloatArray) -> None:
        """Run cuts that were just found among harmless company, and infer those that such company hid.

        In a grid, one more line out can take the load away. With a share r of such runs safe, a cut that
        fails along m directions was missed with the chance r^m, and stands for 1 / (1 − r^m) of its kind.
        """
        parts, rows = self.parts, np.flatnonzero(self.failing & (self.cuts.sum(axis=1) == size))
        if not len(rows) or self._calls < _DECOYS:
            return
        chosen = self._rng.choice(rows, _DECOYS)
        states = self.cuts[chosen]
        for state in states:
            for value in self._rng.permutation(len(parts)):
                state[value] |= (
                    state.sum() < max(group, size + 2) and parts.owners[value] not in parts.owners[state]
                )
        rate = min(np.mean(self._margins(states, self.ways[chosen], radii[self.ways[chosen]]) < 0), 0.9)
        self._masks, rate = self._masks or rate > 0, rate * (group > size)
        kinds, amounts = self._by_state(counted := self.cuts.sum(axis=1) == size)
        finds = np.where(self.failing & (self.ways == 0), max(np.count_nonzero(radii), 1), 1)[counted]
        missed, amounts = (
            rate ** np.bincount(kinds, finds),
            amounts * (np.bincount(kinds, self.failing[counted]) > 0),
        )
        self.hidden += amounts @ (missed / (1 - missed)) + 2 * math.sqrt(
            amounts**2 @ (missed / (1 - missed) ** 2)
        )

    def _margins(self, states: BoolArray, ways: IntArray, radii: FloatArray) -> FloatArray:
        if not len(states):
            return np.empty(0)
        self._calls -= len(states)
        U = self.parts.points(states, radii[:, np.newaxis] * self.directions[ways], self._rng)
        self._runs.append((U, self._margin(U)))
        return self._runs[-1][1]
