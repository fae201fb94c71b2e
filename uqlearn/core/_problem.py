"""A model, its inputs and what counts as failure."""

from typing import Any, Self

from uqlearn._support.checks import check_choice
from uqlearn.core._approximation import Approximation
from uqlearn.core._event import Event, by_position
from uqlearn.inputs import check_inputs
from uqlearn.models import Model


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
    system : {"any", "all"}, optional
        Whether any output crossing its threshold is a failure, or all must.
    on_error : {"raise", "failure", "safe", "skip"}
        What a run that raises, or returns NaN or infinity, counts as. "skip" leaves it out of moments,
        quantiles and sensitivity, which are flagged if such runs could change them.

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

    def __init__(
        self,
        model: Any,
        inputs: Any,
        *,
        above: Any = None,
        below: Any = None,
        system: str | None = None,
        on_error: str = "raise",
    ) -> None:
        self.model = model if isinstance(model, Model) else Model(model)
        self.inputs = check_inputs(inputs)
        self.above, self.below, self.system = above, below, system
        self.on_error = check_choice("on_error", on_error, ("raise", "failure", "safe", "skip"))
        self.approximation: Approximation | None = None
        self._event = None if above is None and below is None else Event.of(above, below, system)
        if self._event is None and (on_error in ("failure", "safe") or system is not None):
            option = f"on_error={on_error!r}" if system is None else f"system={system!r}"
            other = " To leave crashed runs out, pass on_error='skip'." * (system is None)
            raise ValueError(f"{option} needs a threshold: give above= or below=.{other}")
        self.model.check_names(self.inputs.names, self.inputs.named)

    @property
    def event(self) -> Event:
        """The thresholds, as the estimators read them."""
        if self._event is None:
            raise AttributeError("This problem does not say what failure is: give it above= or below=.")
        return self._event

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
