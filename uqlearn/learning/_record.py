"""A study's log in its model's store, from which the study goes on when it is started again.

Each batch is written down before it is run, under its question: the key of its target, and how often that
has been asked. The points come back from there, so nothing depends on drawing them again. So does any taking
in of other stored runs. A last entry closes the question, with the budget and the tolerance that it had.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from uqlearn.core import Problem
from uqlearn.learning._leg import Leg
from uqlearn.learning._log import Batch, Draw
from uqlearn.learning.fits._evidence import MIN_RUNS
from uqlearn.models import Journal


@dataclass(eq=False)
class Record:
    """One seed's journal, and how far this script has come in it."""

    problem: Problem
    journal: Journal
    asked: Counter[str] = field(default_factory=Counter)
    question: str = ""
    settings: tuple[float, float] = (0, 0)
    #: Runs that no study had logged, and that have yet to be set against a budget.
    credit: int = 0
    #: The runs that were asked for, and that an earlier start of the script had paid for.
    n_replayed: int = 0

    @classmethod
    def of(cls, problem: Problem, seed: int) -> Self | None:
        journal = problem.model.journal(f"study {seed}", problem.run_names, problem.inputs.named)
        return None if journal is None else cls(problem, journal)

    def at(self, leg: Leg) -> Self:
        """Return the record of the next question."""
        target, asked = leg.state.target, self.asked + Counter([leg.state.target.key])
        settings = leg.state.budget, target.tolerance
        return replace(self, asked=asked, question=f"{target.key} {asked[target.key]}", settings=settings)

    def write(self, batch: Batch, **note: Any) -> None:
        draws = [draw and [draw.aim, draw.figures, draw.beside] for draw in batch.draws]
        keys = batch.keys if len(batch) else np.empty((0, len(self.problem.run_names)))
        self.journal.append(keys, {"question": self.question, "draws": draws, **note})

    def close(self, leg: Leg) -> None:
        state = leg.state
        self.write(Batch.of(state.X[:0]), closes=self.settings, answered=state.target.is_answered(state))

    def resume(self, leg: Leg) -> bool:
        """Bring a leg as far as the journal goes, and tell whether that answers it as it is now asked.

        If not, it takes in every other run in hand, and those count against the budget of a reliable answer.
        """
        everything, inherited, closed = self._entries(), 0, False
        own = [(batch, note) for batch, note in everything if note["question"] == self.question]
        for batch, note in own:
            if "unlogged" in note:
                inherited += self._reuse(leg, batch, note)
            elif "closes" not in note:
                self._repeat(leg, batch)
            elif tuple(note["closes"]) == self.settings:
                leg.fit()
                # A corrected output can spoil an answer that stood.
                state = leg.state
                if closed := state.fit is not None and (
                    not note["answered"] or state.target.is_answered(state)
                ):
                    break
        if not closed:
            unlogged = Batch.of_keys(self.problem.model.stored(*self._names, journaled=False).X, self._dim)
            if len(batch := self._usable(leg, sum((each for each, _ in everything), unlogged))):
                note = {"unlogged": len(self._usable(leg, unlogged)), "inherited": not own}
                self.write(batch, **note)
                inherited += self._reuse(leg, batch, note)
        # The runs of other questions leave this one enough to measure its own error.
        budget = int(self.settings[0])
        least = min(budget, max(budget // 3, 2 * MIN_RUNS))
        leg.allowance = max(budget - inherited, least) - self.credit
        self.credit = max(self.credit - budget, 0)
        return closed

    @property
    def _names(self) -> tuple[list[str], bool]:
        return self.problem.run_names, self.problem.inputs.named

    @property
    def _dim(self) -> int:
        return self.problem.inputs.dim

    def _entries(self) -> list[tuple[Batch, dict[str, Any]]]:
        return [
            (
                Batch.of_keys(
                    X,
                    self._dim,
                    [draw and Draw(draw[0], tuple(draw[1]), tuple(draw[2])) for draw in note["draws"]],
                ),
                note,
            )
            for X, note in self.journal.read()
        ]

    def _usable(self, leg: Leg, batch: Batch) -> Batch:
        """Keep, once each, the points that the log lacks and the store has an outcome for."""
        batch = batch[np.sort(np.unique(batch.keys, axis=0, return_index=True)[1])]
        batch = batch[leg.state.log.lacks(batch.X) & self.problem.model.is_stored(batch.keys, *self._names)]
        may_crash = leg.evaluator.problem.on_error != "raise"
        return batch[may_crash | ~self.problem.model.run_points(batch.keys, *self._names).crashed]

    def _reuse(self, leg: Leg, batch: Batch, note: dict[str, Any]) -> int:
        """Take stored runs at no cost. If this question is new, return how many were made for others."""
        runs = self.problem.model.run_points((batch := self._usable(leg, batch)).keys, *self._names)
        runs = replace(runs, X=batch.X)
        leg.state = leg.state.with_log(leg.state.log.extended(runs, batch.draws, "reused"))
        self.credit += note["unlogged"]
        return int(note["inherited"] * max(len(batch) - note["unlogged"], 0))

    def _repeat(self, leg: Leg, batch: Batch) -> None:
        """Ask again for a batch, as far as the budget goes. Runs taken in before count against it."""
        batch = batch[: leg.state.remaining]
        known = ~leg.state.log.lacks(batch.X) & (leg.state.log.n_reused > 0)
        leg.evaluator.budget -= int(known.sum())
        leg.state = replace(leg.state, budget=leg.state.budget - int(known.sum()))
        if len(batch := batch[~known]):
            leg.fit()
            self.n_replayed += int(self.problem.model.is_stored(batch.keys, *self._names).sum())
            leg.run(batch)
