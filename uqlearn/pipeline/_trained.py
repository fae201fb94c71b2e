"""What the pipeline and the swap share: their loop, and the attributes that they publish of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from uqlearn.core import Method, Problem
from uqlearn.learning import Loop, State, Surrogates, TooFewRuns, check_rules
from uqlearn.pipeline._released import migrated


class Trained(Method):
    surrogate: Any
    cv: Any
    acquisition: Any
    stop: Any
    asynchronous: bool
    #: The state whose surrogate answers.
    _state: State

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _prepare(self, problem: Problem, low_fidelity: Any = None) -> None:
        check_rules(self.acquisition, self.stop)
        self._surrogates = Surrogates(self.surrogate, self.cv, low_fidelity)
        self._loop = Loop(problem, self._rng, self.batch_size, asynchronous=self.asynchronous)

    @contextmanager
    def _publishing(self) -> Iterator[None]:
        """Set the fitted attributes on the way out; the runs are kept even after an error or Ctrl-C."""
        import pandas as pd

        try:
            yield
        except TooFewRuns as refusal:
            raise ValueError(f"budget={self.budget} is too small. {refusal} Or pass runs=(X, y).") from None
        finally:
            state = self._loop.state
            self.X_, self.y_, self.n_calls_ = state.X, state.y, state.n_calls
            self.n_reused_ = self._loop.n_reused
            self.history_ = self.convergence_ = list(state.history)
        state = self._state
        fit, self.history_[:] = getattr(state.fit, "fit", state.fit), state.history
        if fit.evidence.targeted:
            self.history_[-1] = self.history_[-1] | state.fit.row(measured=True)
        self.surrogate_, self.candidates_ = fit.exported(), pd.DataFrame(fit.scores())
        self.check_ = state.assessment.check if fit.evidence.targeted else fit.overall_check


def state_of(fitted: Trained) -> State:
    """Return the state whose surrogate answers for a fitted `SurrogatePipeline` or `SurrogateSwap`."""
    return fitted._state
