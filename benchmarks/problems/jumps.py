"""Models that jump, saturate or only pass and fail, which were in view while the classifier was tuned."""

import numpy as np
from scipy import stats

import uqlearn as uq
from benchmarks.problems import awkward
from uqlearn.problems import Benchmark


def _seen_as(name: str, output, threshold: float) -> tuple[uq.Problem, float, float]:
    """Keep the failures of a problem in the catalogue, and report another function of its margin."""
    case = uq.problems.load(name)
    problem = uq.Problem(lambda X: output(case.problem.model(X)), case.problem.inputs, above=threshold)
    return problem, case.probability, case.relative_error


def _cliff() -> tuple[uq.Problem, float, float]:
    def model(X):
        return np.where(X[:, 1] > 3.2, np.maximum(X[:, 0], 4), X[:, 0])

    return (
        uq.Problem(model, uq.Inputs.standard_normal(4), above=3.5),
        1 - stats.norm.cdf([3.2, 3.5]).prod(),
        0.0,
    )


def _frame() -> tuple[uq.Problem, float, float]:
    """The frame at a drift that it reaches only as it collapses."""
    frame = uq.problems.load("frame-5").problem
    return uq.Problem(frame.model, frame.inputs, above=570, on_error="failure"), 3.312e-5, 0.0088


_PROBLEMS = {
    "portal-7, pass/fail": lambda: _seen_as("portal-7", lambda margin: margin >= 0, 1),
    "truss-10, pass/fail": lambda: _seen_as("truss-10", lambda margin: margin >= 0, 1),
    "flood-8, spill only": lambda: _seen_as("flood-8", lambda margin: np.maximum(margin, 0) ** 1.5, 1e-9),
    "cliff-4": _cliff,
    "frame-5, ten times rarer": _frame,
}
NAMES = ["snap-through-5", "latch-16", *_PROBLEMS]


def load(name: str) -> Benchmark:
    if name not in _PROBLEMS:
        return awkward.load(name)
    problem, probability, relative_error = _PROBLEMS[name]()
    return Benchmark(name, problem, float(probability), "sampling", relative_error)
