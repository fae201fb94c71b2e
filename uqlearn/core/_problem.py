"""A model, its inputs and what counts as failure."""

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

from uqlearn._support.blocks import SeedName, columns_by_argument
from uqlearn._support.checks import check_choice
from uqlearn._support.labels import Names
from uqlearn.core._approximation import Approximation
from uqlearn.core._event import Event, by_position
from uqlearn.core.failure._limit_state import LimitState
from uqlearn.core.failure._system import Gate
from uqlearn.inputs import check_inputs
from uqlearn.models import Model, Runs, check_coords, output_names


class Problem:
    """A study: what every estimator and analyser is fitted on.

    Parameters
    ----------
    model : callable, fitted regressor or Model
        A function of an (n, d) array, or one whose parameters are the names of the inputs.
    inputs : Inputs
    above, below : float, sequence or dict, optional
        Failure is ``output >= above`` or ``output <= below``; with both, it is leaving the band. Several
        outputs take a threshold each, None for an open side. A dict gives them by name, and the other
        outputs are kept and not judged. With neither, the problem serves means,
        quantiles and sensitivity.
    system : {"any", "all"} or a system, optional
        Whether any output crossing its threshold is a failure, or all must; or any logic of their names,
        from `any_of`, `all_of` and `at_least`.
    limit_state : callable, optional
        A cheap, vectorised function of the model's outputs and of inputs, by name. What it returns takes the
        outputs' place: one value for each point, a series, or a dict. No surrogate approximates it, and an
        input that only it names never reaches the model.
    on_error : {"raise", "failure", "safe", "skip"}
        What a run that raises, or returns NaN or infinity, counts as. "skip" leaves it out of moments,
        quantiles and sensitivity, which are flagged if such runs could change them.
    coords : dict, optional
        The values along each axis of an output that is a curve or a map, such as ``{"day": days}``, in the
        order of its axes. They label frames, figures and reports.

    Attributes
    ----------
    model : Model
    approximation : object or None
        Set by `SurrogateSwap`: the surrogate's `check`, its error and the true `n_calls` behind it.

    Examples
    --------
    >>> from uqlearn import Inputs
    >>> Problem(lambda X: X.sum(axis=1), Inputs.standard_normal(2), above=3)
    Problem(Model(<lambda>), 2 inputs, above=3)
    """

    #: What stands between the model and the thresholds, if anything does.
    #:
    #: :meta private:
    stated: LimitState | None = None
    _by_columns: Event | None = None
    #: A problem that was pickled before there were any has none.
    coords: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        model: Any,
        inputs: Any,
        *,
        above: Any = None,
        below: Any = None,
        system: str | Gate | None = None,
        limit_state: Any = None,
        on_error: str = "raise",
        coords: Any = None,
    ) -> None:
        self.model = model if isinstance(model, Model) else Model(model)
        self.inputs = check_inputs(inputs)
        self.coords = check_coords(coords)
        self.above, self.below, self.system, self.on_error = above, below, system, on_error
        self._assemble(
            limit_state, self.model.columns_among(self.inputs.names, fewer=limit_state is not None)
        )
        self.model.check_names(self.of_model.run_names, self.inputs.named)
        if self.stated and limit_state is not None and self.model.inputs is None:
            names = [self.inputs.names[column] for column in self.stated.spared]
            if idle := [name for name in columns_by_argument(names) if not self.stated.is_named(name)]:
                raise ValueError(
                    f"Neither the model nor limit_state names the inputs {idle}. Check the spelling."
                )

    def _assemble(self, limit_state: Any, taken: Sequence[str], outputs: Sequence[str] = ()) -> None:
        above, below, system = self.above, self.below, self.system
        on_error = check_choice("on_error", self.on_error, ("raise", "failure", "safe", "skip"))
        self.approximation: Approximation | None = None
        self._event = None if above is None and below is None else Event.of(above, below, system)
        if self._event is None and (on_error in ("failure", "safe") or system is not None):
            option = f"on_error={on_error!r}" if system is None else f"system={system!r}"
            other = " To leave crashed runs out, pass on_error='skip'." * (system is None)
            raise ValueError(f"{option} needs a threshold: give above= or below=.{other}")
        is_plain = limit_state is None and list(taken) == list(self.inputs.names)
        self.stated, self._by_columns = (
            None if is_plain else LimitState(limit_state, self.inputs, taken, (*self.judged, *outputs)),
            None,
        )
        # A model that has shown its outputs can be held to them before any run.
        if known := self.model.output_names:
            if limit_state is not None and self.stated:
                self.stated.columns(known, len(known))
            elif isinstance(system, Gate):
                system.over(known)

    def changed(self, outputs: Sequence[str] = (), **fields: Any) -> "Problem":
        """Return it with other arguments. The model goes on taking the inputs that it does.

        `outputs` are those that will be asked for.

        :meta private:
        """
        problem, limit_state = copy.copy(self), fields.pop("limit_state", self.limit_state)
        vars(problem).update(fields)
        problem._assemble(limit_state, self.of_model.inputs.names, outputs)
        return problem

    @property
    def seed_name(self) -> str | None:
        """:meta private:"""
        return self.model.seed_among(self.inputs.names)

    @property
    def run_names(self) -> list[str]:
        """The columns that reach the model, if it takes all the inputs: those, and then any seed.

        :meta private:
        """
        names, seed = self.inputs.names, self.seed_name
        return names if seed is None else Names([*names, SeedName(seed)], Names(names).labels)

    @property
    def limit_state(self) -> Any:
        return self.stated and self.stated.func

    @property
    def of_model(self) -> "Problem":
        """The problem of running the model alone, over the inputs that it takes.

        :meta private:
        """
        if self.stated is None:
            return self
        problem = copy.copy(self)
        problem.inputs, problem.stated, problem._by_columns = self.stated.narrowed(self.inputs), None, None
        # It judges nothing, and only has to know that a crash can count as a failure.
        problem._event = self._event and Event.of(0, None, "any")
        return problem

    def note_outputs(self, runs: Runs) -> None:
        """Learn from the judged outputs of some runs which columns the names of the event stand for.

        :meta private:
        """
        if self._event and self._by_columns is None and runs.width:
            self._by_columns = self._event.over(output_names(runs.width, runs.names))

    @property
    def event(self) -> Event:
        """The thresholds, as the estimators read them."""
        if self._event is None:
            raise AttributeError("This problem does not say what failure is: give it above= or below=.")
        return self._by_columns or self._event

    @property
    def judged(self) -> tuple[str, ...]:
        """The outputs that thresholds name; empty where they go by position."""
        return self._event.names if self._event else ()

    @property
    def thresholds(self) -> tuple[Any, Any]:
        """`above` and `below` by position, among the outputs that are judged."""
        return by_position(self.above, self.below)[:2]

    @property
    def has_threshold(self) -> bool:
        """Whether the problem defines failure."""
        return self._event is not None

    def __repr__(self) -> str:
        options = {"above": self.above, "below": self.below, "system": self.system}
        shown = "".join(f", {key}={value!r}" for key, value in options.items() if value is not None)
        shown += f", limit_state={getattr(self.limit_state, '__name__', '...')}" * (
            self.limit_state is not None
        )
        return f"Problem({self.model!r}, {self.inputs.dim} inputs{shown})"

    def __sklearn_clone__(self) -> Self:
        return self


def check_problem(problem: Any, user: object, *, needs_threshold: bool = False) -> Problem:
    """Return the problem, or tell the caller of `user.fit` what it should have been."""
    name = type(user).__name__
    if not isinstance(problem, Problem):
        raise TypeError(f"{name}.fit takes a Problem(model, inputs, ...), got {type(problem).__name__}.")
    if needs_threshold and not problem.has_threshold:
        raise ValueError(f"{name} needs to know what failure is: give the Problem above= or below=.")
    return problem
