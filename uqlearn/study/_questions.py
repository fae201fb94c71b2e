"""A question's options as a problem, and as words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from uqlearn._support.blocks import argument_of, columns_by_argument
from uqlearn._support.labels import Names
from uqlearn.core import Gate, Problem, parameters_of
from uqlearn.inputs import Inputs, describe


def other_inputs(problem: Problem, given: Any, limit_state: Any = None) -> Inputs:
    """Return the problem's inputs, all of them replaced, or some by name. A limit state may have more."""
    own = problem.inputs
    if given is None or given is own:
        return own
    inputs = (
        own | given if isinstance(given, Mapping) else given if isinstance(given, Inputs) else Inputs(given)
    )
    taken, known = problem.of_model.inputs.names, set(map(argument_of, own.names))
    labels = [{name: Names(each.names).labels.get(name) for name in taken} for each in (own, inputs)]
    more = (
        set(map(argument_of, inputs.names)) - known - set(parameters_of(limit_state) if limit_state else ())
    )
    if (
        more
        or not known <= set(map(argument_of, inputs.names))
        or set(taken) - set(inputs.names)
        or labels[0] != labels[1]
    ):
        raise ValueError(
            f"inputs must give other distributions for the same inputs, {list(own.names)}, with the same "
            f"labels for a category; got {list(inputs.names)}."
        )
    places = {name: place for place, name in enumerate(columns_by_argument(own.names))}
    if (
        order := sorted(inputs.names, key=lambda name: places.get(argument_of(name), len(places)))
    ) != inputs.names:
        inputs = Inputs({name: inputs[name] for name in order}, inputs.copula)
    # Whether the model takes its inputs by name must not change from one question to the next.
    return inputs if own.named or not inputs.named else Inputs(list(inputs.marginals.values()), inputs.copula)


def one_output(problem: Problem, output: Any) -> tuple[str, ...]:
    """Return the output that is given, or the only one that is judged; none if it has no name."""
    if output is None:
        return problem.judged if len(problem.judged) == 1 else ()
    return some_outputs([output])


def some_outputs(outputs: Any) -> tuple[str, ...]:
    """Return the names of outputs that are given by name or by position; none for all."""
    given = [] if outputs is None else outputs if isinstance(outputs, list | tuple) else [outputs]
    if not all(isinstance(each, str) or (isinstance(each, int | np.integer) and each >= 0) for each in given):
        raise ValueError(f"output must be a name or a position from 0, got {outputs!r}.")
    return tuple(each if isinstance(each, str) else f"y{each + 1}" for each in given)


def about(problem: Problem, inputs: Inputs, limit_state: Any, outputs: tuple[str, ...]) -> Problem:
    """Return the problem of these outputs with no threshold, under these inputs and limit state."""
    on_error = "raise" if problem.on_error == "raise" else "skip"
    event = dict.fromkeys(("above", "below", "system"))
    limit_state = problem.limit_state if limit_state is None else limit_state
    return problem.changed(outputs, inputs=inputs, limit_state=limit_state, on_error=on_error, **event)


def with_event(
    problem: Problem,
    inputs: Inputs,
    above: Any,
    below: Any,
    system: Any,
    output: Any,
    limit_state: Any = None,
) -> Problem:
    """Return the problem under these inputs, with these thresholds if there are any."""
    if above is None and below is None:
        if not problem.has_threshold or output is not None:
            raise ValueError("This question needs to know what failure is: give above= or below=.")
        if limit_state is not None:
            raise ValueError("Another limit_state needs its own threshold: give above= or below=.")
        if inputs is problem.inputs and system is None:
            return problem
        return problem.changed(inputs=inputs, system=system or problem.system)
    on_error = problem.on_error
    if limit_state is not None:
        # The problem's system and names are those of other outputs.
        problem = about(problem, inputs, limit_state, ())
    is_gate = isinstance(system or problem.system, Gate) and output is None
    if not is_gate and (names := one_output(problem, output)):
        above, below = (
            side if side is None or isinstance(side, Mapping) else {names[0]: side} for side in (above, below)
        )
    elif not is_gate and problem.judged and not any(isinstance(side, Mapping) for side in (above, below)):
        raise ValueError(f"The problem judges {list(problem.judged)}: give thresholds by name, or output=.")
    # A system of one named output is none, unless that is a series.
    system = system or (problem.system if output is None or problem.judged == (output,) else None)
    return problem.changed(inputs=inputs, above=above, below=below, system=system, on_error=on_error)


def event_in_words(problem: Problem) -> str:
    event = problem.changed().event
    several = event.system is not None and len(event.above) == 1 and not event.names
    names = event.names or problem.model.output_names[: len(event.above)] * (problem.limit_state is None)
    if isinstance(event.system, Gate) and len(event.above) == 1:
        names = (repr(event.system),)
    elif several or not names:
        one = "the limit state" if problem.limit_state else "an output" if several else "the output"
        names = (one,) if len(event.above) == 1 else tuple(f"y{k + 1}" for k in range(len(event.above)))
    parts = [
        f"{name} "
        f"{' or '.join([f'≥ {high:g}'] * bool(np.isfinite(high)) + [f'≤ {low:g}'] * bool(np.isfinite(low)))}"
        for name, high, low in zip(names, event.above, event.below, strict=True)
    ]
    if isinstance(event.system, Gate) and len(parts) > 1:
        return f"{event.system!r}, with {', '.join(parts)}"
    return (" and " if event.system == "all" else " or ").join(parts)


def changes_in_words(own: Inputs, inputs: Inputs) -> str:
    before = {name: describe(given) for name, given in own.as_given.items()}
    changed = [
        f"{name} is {text}"
        for name, given in inputs.as_given.items()
        if (text := describe(given)) != before.get(name)
    ]
    return (
        ""
        if inputs is own
        else f", if {' and '.join(changed[:4]) or 'the dependence is another'}"
        + " and more" * (len(changed) > 4)
    )


def outputs_in_words(outputs: tuple[str, ...]) -> str:
    return ", ".join(outputs) or "the output"
