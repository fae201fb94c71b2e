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
_DIRECTIONS = 7
# Fewer are taken, down to two, unless the calls allow so many for each.
_CALLS_PER_DIRECTION = 250
# Directions with a larger cosine are not worth both.
_ALIKE = 0.75
# A state is stressed until failing only beyond that point would add this share to the probability.
_NEGLIGIBLE = 2e-3
# Combinations of four values or more are so many that they are listed only from this share.
_LISTED = 0.01
# A state is stressed this much further, since the state's own way to failure lies between the directions.
_ASIDE = 0.5
# But no further out than this, for one value and for several: there most groups fail, and clear nothing.
_FURTHEST = (6.0, 3.7)
# Nor further than this share of the way to where the usual state fails.
_SHORT_OF_USUAL = 0.85
# The shares of the calls left that single values may take, and each larger size.
_SHARES = (1 / 2, 3 / 4)
# Groups are sized as if this share of their combinations were new, and a batch takes this share of the calls.
_PACKING, _BATCH = 0.5, 1 / 12
# The stress is eased by this factor when so many groups fail and none is safe.
_EASING, _ALL_FAILED = 0.8, 8
# A run is a near miss if it comes this much of the way from the usual state's margin there to failure.
_NEAR = 0.87
# The halvings that place a cut, and the runs that show how often a group hides one.
_BISECTIONS, _DECOYS = 4, 30


def stress_directions(ways: FloatArray, calls: int, rng: np.random.Generator) -> FloatArray:
    """Return unit rows that lie apart: the known ways to failure, then aslant of the first, then across.

    What relieves the usual state seldom breaks another, so the opposite way comes last.
    """
    dim, count = ways.shape[1], int(np.clip(calls // _CALLS_PER_DIRECTION, 2, _DIRECTIONS))
    if not dim:
        return ways
    # The inputs' own axes mean most, if there are directions enough for them all.
    axes = (
        np.eye(dim)[np.argsort(np.abs(ways[0]))]
        if 2 * dim <= _DIRECTIONS + 1
        else rng.standard_normal((count, dim))
    )
    across = np.linalg.qr(np.vstack([ways[:1], axes]).T).Q.T[1:]
    across, chosen = np.concatenate([across, -across]), ways[:1]
    for candidates, most in (
        (ways, count // 2),
        (ways[0] + across, count),
        (across, count),
        (-chosen, count),
    ):
        candidates = candidates / np.maximum(np.linalg.norm(candidates, axis=1, keepdims=True), 1e-300)
        while len(candidates) and len(chosen) < most:
            if (closeness := (candidates @ chosen.T).max(axis=1)).min() > _ALIKE:
                break
            chosen = np.vstack([chosen, candidates[closeness.argmin()]])
    return chosen


class _Book(Examination):
    """An examination at this `radius` along one direction, where margins from `near` up count as failing."""

    def __init__(
        self, combinations: Combinations, group_size: int, way: int, radius: float, near: float
    ) -> None:
        super().__init__(combinations, group_size)
        self.group_size, self.way, self.radius, self.near = group_size, way, radius, near
        self._least_radius = radius / 2

    def learn(self, states: BoolArray, failed: BoolArray) -> None:
        """Ease the stress if it fails every small group: the parts' own effects then add up to too much."""
        grouped = states.sum(axis=1) > self.combinations.size
        eases = self.combinations.size < LARGEST_COMBINATION and self.radius > self._least_radius
        if eases and grouped.sum() >= _ALL_FAILED and failed[grouped].all():
            self.radius *= _EASING
        else:
            self.tell(states, failed)


class Screening:
    """Examines single values, pairs and so on in turn, at the origin and along each direction.

    The rows of `cuts` are the states that are `failing`, or nearly. Each is so from its depth along one of
    the `directions`, whose first row is 0. `left` has the combinations that were not settled, and `hidden`
    bounds the probability of the cuts that passed for safe in their groups.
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
        return np.asarray(chances * special.ndtr(-self.depths - 1.0 * ~self.failing))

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
            least = (_NEGLIGIBLE if size <= LARGEST_COMBINATION else _LISTED) * self.probability
            if not len(combinations := Combinations.of(self.parts, size, least)):
                return
            ways, likeliest = np.arange(len(self.directions)), combinations.probabilities[0]
            radius = min(
                _ASIDE - special.ndtri(_NEGLIGIBLE * self.probability / likeliest), _FURTHEST[size > 1]
            )
            if effects or likeliest < NEGLIGIBLE_SHARE * self.probability:
                # They count only if many fail often, so the calls go to smaller groups under one stress.
                ways, radius = ways[:2][-1:], 1.0
            radii = np.minimum(reach, radius)[ways] * (ways > 0)
            self._examine(books := self._books(combinations, ways, radii, effects), effects)
            rate, hidden = self._masking(books[: len(ways)])
            if len(ways) == 1 and hidden > _NEGLIGIBLE * self.probability:
                # No other direction gives them a second chance, so other company must.
                self._examine(again := self._books(combinations, ways, radii, effects), effects)
                hidden = hidden if len(again[0].pending) else rate * self._masking(again[:1])[1]
            self.hidden += hidden
            # Few calls are left for each of the larger ones, which count as examined under any one stress.
            pending = [book.limits > 0 for book in books[: len(ways)]]
            left = np.flatnonzero((np.any if size < LARGEST_COMBINATION else np.all)(pending, axis=0))
            self.left.append((combinations, left))
            if combinations.unlisted or len(left):
                return

    def _books(
        self, combinations: Combinations, ways: IntArray, radii: FloatArray, effects: Effects | None
    ) -> list[_Book]:
        """Single values and pairs go in the smallest groups that the calls allow, and a near miss counts.

        So do larger ones if company has been seen to hide a cut. Otherwise their groups can be larger.
        """
        size, most = combinations.size, len(self.parts.axes)
        wanted = len(combinations) * len(ways) / max(_SHARES[size > 1] * self._calls, 1)
        group = next((k for k in range(size, most) if _PACKING * math.comb(k, size) > wanted), most)
        if not (wary := size < LARGEST_COMBINATION or (self._masks and not effects)):
            group = most if effects else min(2 * group, most)
        ways, radii, near = np.tile(ways, 2), np.append(radii, radii / 2), np.zeros(2 * len(ways))
        if wary and self._calls > _DECOYS * len(ways) / 2:
            usual = self._margins(np.zeros((len(ways), len(self.parts)), dtype=bool), ways, radii)
            near = (1 - _NEAR) * np.minimum(np.nan_to_num(usual, neginf=0), 0)
        books = [
            _Book(combinations, group, *each)
            for each in zip(ways, radii.tolist(), near.tolist(), strict=True)
        ]
        for book in books:
            book.add_cuts(self.cuts[self._applies(book)])
        # What holds a cut fails where that does. It is run halfway there, to see whether it fails far sooner.
        for outer, inner in zip(books, books[len(books) // 2 :], strict=False):
            inner.limits *= outer.limits == 0
        return books

    def _examine(self, books: list[_Book], effects: Effects | None) -> None:
        size = books[0].combinations.size
        calls = int(_SHARES[size > 1] * self._calls)
        end = self._calls - calls + min(_DECOYS, calls // 4)
        while (room := min(self._calls - end, max(int(_BATCH * calls), len(books)))) > 0:
            if not (unsettled := [book for book in books if len(book.pending)][:room]):
                break
            groups = [
                book.groups(
                    room // len(unsettled),
                    self._rng,
                    partial(self._foresee, effects, book) if effects else None,
                )
                for book in unsettled
            ]
            states, places = np.concatenate(groups), np.repeat(range(len(groups)), list(map(len, groups)))
            ways, radii, near = (
                np.array([getattr(book, name) for book in unsettled])[places]
                for name in ("way", "radius", "near")
            )
            margins, told = self._margins(states, ways, radii), len(self.cuts)
            alone = (margins >= near) & (states.sum(axis=1) == size)
            self._locate(states[alone], ways[alone], radii[alone], margins[alone] >= 0)
            for place, book in enumerate(unsettled):
                book.learn(states[places == place], margins[places == place] >= book.near)
                book.add_cuts(self.cuts[told:][self._applies(book)[told:]])

    def effects(self) -> Effects | None:
        """Return the sum of effects that fits the runs so far, if one does."""
        return Effects.fit(self.parts, *map(np.concatenate, zip(*self._runs, strict=True)))

    def _foresee(self, effects: Effects, book: _Book, states: BoolArray) -> BoolArray:
        Z = np.tile(book.radius * self.directions[book.way], (len(states), 1))
        return effects(self.parts.points(states, Z, self._rng)) >= -effects.error

    def _applies(self, book: _Book) -> BoolArray:
        """Tell which cuts fail under its stress. One that fails at the origin is taken to fail everywhere."""
        there = (self.ways == book.way) & (self.depths <= book.radius)
        return np.asarray(there | ((self.ways == 0) & self.failing))

    def _locate(self, states: BoolArray, ways: IntArray, radii: FloatArray, failing: BoolArray) -> None:
        """Keep states that failed or nearly did, and bisect for the depth of those that could matter."""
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

    def _masking(self, books: list[_Book]) -> tuple[float, float]:
        """Run cuts that were just found among harmless company, and infer those that such company hid.

        In a grid, one more line out can take the load away. With a share r of such runs safe, a cut that
        fails along m directions was missed with the chance r^m, and stands for 1 / (1 − r^m) of its kind.
        Return r, and the most probability that those others may have.
        """
        parts, size, group = self.parts, books[0].combinations.size, books[0].group_size
        counted, radii = self.cuts.sum(axis=1) == size, np.zeros(len(self.directions))
        if not np.any(counted & self.failing) or self._calls < _DECOYS:
            return 0.0, 0.0
        radii[[book.way for book in books]] = [book.radius for book in books]
        chosen = self._rng.choice(np.flatnonzero(counted & self.failing), _DECOYS)
        states, ways = self.cuts[chosen], self.ways[chosen]
        for state in states:
            for value in self._rng.permutation(len(parts))[: max(group - size, 2)]:
                state[value] |= parts.owners[value] not in parts.owners[state]
        # A book may have eased its stress since it found the cut.
        stresses = np.maximum(radii[ways], self.depths[chosen] + _ASIDE * (ways > 0))
        rate = float(np.mean(self._margins(states, ways, stresses) < 0))
        self._masks, rate = self._masks or rate > 0, min(rate, 1 - 1 / _DECOYS) * (group > size)
        kinds, amounts = self._by_state(counted)
        amounts *= np.bincount(kinds, self.failing[counted]) > 0
        missed = rate ** np.bincount(kinds, np.where(self.failing & (self.ways == 0), len(books), 1)[counted])
        odds = missed / (1 - missed)
        return rate, float(amounts @ odds + 2 * math.sqrt(amounts**2 @ (odds / (1 - missed))))

    def _margins(self, states: BoolArray, ways: IntArray, radii: FloatArray) -> FloatArray:
        if not len(states):
            return np.empty(0)
        self._calls -= len(states)
        U = self.parts.points(states, radii[:, np.newaxis] * self.directions[ways], self._rng)
        self._runs.append((U, self._margin(U)))
        return self._runs[-1][1]
