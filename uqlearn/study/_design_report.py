"""A design as HTML, laid out as the answers of a study."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

from uqlearn import plot
from uqlearn._support.reports import page_of
from uqlearn.core import last_result, show
from uqlearn.design import DesignOptimizer, design_evidence, in_words
from uqlearn.study._answers import Answer
from uqlearn.study._report import render


@dataclass(frozen=True, eq=False, kw_only=True)
class _Design(Answer):
    optimizer: DesignOptimizer

    def headline(self) -> str:
        found = "" if self.result.feasible else "None that is feasible. The nearest is "
        return f"{found}{in_words(self.result.design)}, at a cost of {super().headline()}"

    def drawings(self) -> dict[str, Callable[..., object]]:
        return {"The search, among the costs and the limits": partial(plot.design_path, self.optimizer)}


class _Front(Answer):
    def headline(self) -> str:
        if (costs := self.result.iloc[:, -6].dropna()).empty:
            return "No feasible design was found"
        return f"From {show(costs.min())} to {show(costs.max())}"

    def tables(self) -> list[tuple[str, list[str], list[list[str]]]]:
        rows = [[_cell(each) for each in row] for row in self.result.itertuples()]
        return [("", ["limit", *self.result.columns], rows)]

    def drawings(self) -> dict[str, Callable[..., object]]:
        return {"The least cost at each limit": partial(plot.front, self.result)}


@page_of.register
def _page(optimizer: DesignOptimizer, title: str) -> str:
    result, problem = last_result(optimizer), optimizer.problem_
    (runs, checks), chosen = design_evidence(optimizer), problem.at(**result.design)
    name, check = checks.get("", (None, None))
    named = replace(result, diagnostics={**result.diagnostics, "surrogate": name})
    answers: list[Answer] = [
        _Design("Which design is best?", named, result.n_calls, check, optimizer=optimizer)
    ]
    for name, found in zip(result.constraints, result.probabilities, strict=True):
        # A constraint that is far from its limit was not measured, and does not rest on that check.
        check = checks[name][1] if name in checks and found.interval[0] > 0 else None
        answers.append(Answer(f"How likely is that design to fail by {name}?", found, 0, check))
    if (frame := getattr(optimizer, "front_", None)) is not None:
        answers.append(_Front("What does safety cost?", frame, frame.attrs["new_runs"], None))
    allowed = {name: f"{low:g} to {high:g}" for name, (low, high) in (problem.bounds or {}).items()}
    allowed |= {name: ", ".join(map(str, each))[:400] for name, each in (problem.choices or {}).items()}
    study = SimpleNamespace(
        **optimizer.get_params(deep=False),
        problem=chosen,
        runs=runs,
        answers=answers,
        n_calls=len(runs) - result.diagnostics.get("reused_runs", 0),
        variables=[[name, allowed[name], _cell(value)] for name, value in result.design.items()],
    )
    return render(study, title, whole=True, template="design.html")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else show(value, 5)
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)
