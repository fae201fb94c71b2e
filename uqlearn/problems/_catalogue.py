"""Benchmark problems by name, each with its reference probability."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from scipy import special, stats

from uqlearn._support.checks import check_choice
from uqlearn.core import Problem
from uqlearn.inputs import Inputs, marginal
from uqlearn.problems import _engineering, _jumps, _models
from uqlearn.problems._calibrations import CALIBRATIONS, calibration_benchmark
from uqlearn.problems._designs import DESIGNS, design_benchmark
from uqlearn.problems._frame import frame_problem
from uqlearn.problems._integrals import INTEGRALS, fibre, integral_benchmark


@dataclass(frozen=True)
class Benchmark:
    """A problem whose answer is known.

    Attributes
    ----------
    name : str
    problem : Problem or MarkovProblem
    probability : float
        The reference failure probability.
    source : str
        How the reference was obtained.
    relative_error : float
        The reference's own uncertainty; 0 where it is exact to the digits given.
    """

    name: str
    problem: Any
    probability: float
    source: str
    relative_error: float = 0.0


@dataclass(frozen=True)
class _Entry:
    model: Callable[..., Any]
    probability: float
    source: str
    relative_error: float = 0.0
    inputs: Callable[[int], Inputs] = Inputs.standard_normal


def _fixing(model: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    fixed = partial(model, **settings)
    vars(fixed)["__name__"] = model.__name__
    return fixed


def _portfolio_inputs(n: int) -> Inputs:
    obligors = dict.fromkeys((f"eta{j + 1}" for j in range(n)), stats.norm())
    return Inputs({"W": stats.norm(), "G": stats.gamma(6, scale=1 / 6), **obligors})


def _oscillator_inputs(_: int) -> Inputs:
    moments = {
        "m": (1, 0.05),
        "c1": (1, 0.1),
        "c2": (0.1, 0.01),
        "r": (0.5, 0.05),
        "F": (0.6, 0.1),
        "t": (1, 0.2),
    }
    return Inputs({name: stats.norm(mean, std) for name, (mean, std) in moments.items()})


def _flood_inputs(_: int) -> Inputs:
    return Inputs(
        {
            "Q": marginal("gumbel", mode=1013, scale=558, truncate=(500, 3000)),
            "Ks": marginal("normal", mean=30, std=8, truncate=(15, None)),
            "Zv": marginal("triangular", low=49, high=51),
            "Zm": marginal("triangular", low=54, high=56),
            "Hd": marginal("uniform", low=1, high=2),
            "Cb": marginal("triangular", low=55, high=56),
            "L": marginal("triangular", low=4990, high=5010),
            "B": marginal("triangular", low=295, high=305),
        }
    )


def _portfolio(share: float, probability: float) -> _Entry:
    return _Entry(
        _fixing(_models.portfolio, share=share), probability, "quadrature", inputs=_portfolio_inputs
    )


def _ackley(level: float, probability: float) -> _Entry:
    return _Entry(_fixing(_models.ackley, level=level), probability, "sampling", 0.003)


def _two_masses(capacity: float, probability: float, relative_error: float) -> _Entry:
    inputs = partial(_engineering.two_masses_inputs, capacity=capacity)
    return _Entry(_engineering.two_masses, probability, "sampling", relative_error, inputs)


# Families whose probability is the same in any dimension: the entry, the least dimension, the usual ones.
_ANY_SIZE = {
    "linear": (_Entry(_fixing(_models.linear, beta=3), float(special.ndtr(-3)), "exact"), 1, (30, 100, 300)),
    "deep": (_Entry(_fixing(_models.linear, beta=6), float(special.ndtr(-6)), "exact"), 1, (10,)),
    "parabola": (_Entry(_models.parabola, 2.89130e-4, "quadrature"), 2, (30, 100, 300)),
    "needle": (_Entry(_models.needle, 1.50861e-3, "quadrature"), 3, (30, 100, 300)),
    "four-branch": (_Entry(_models.four_branch, 2.22280e-3, "quadrature"), 2, (2, 50)),
}
_ROTATION = stats.ortho_group.rvs(30, random_state=0)
_ONE_SIZE = {
    "needle-rotated-30": _Entry(_fixing(_models.needle, rotation=_ROTATION), 1.50861e-3, "quadrature"),
    "bowl-100": _Entry(_models.bowl, 3.76944e-4, "quadrature"),
    "portfolio-30": _portfolio(0.45, 4.29679e-3),
    "portfolio-100": _portfolio(0.25, 1.82416e-3),
    "portfolio-250": _portfolio(0.25, 1.07012e-5),
    "ackley-30": _ackley(13.0, 1.634e-3),
    "ackley-100": _ackley(12.4, 1.180e-3),
    "ackley-200": _ackley(12.15, 1.717e-3),
    "oscillator-6": _Entry(_models.oscillator, 9.133e-6, "sampling", 0.0005, _oscillator_inputs),
    "flood-8": _Entry(_models.flood, 3.861e-5, "sampling", 0.0006, _flood_inputs),
    "truss-10": _Entry(_engineering.truss, 1.5177e-3, "sampling", 0.0004, _engineering.truss_inputs),
    "two-masses-8": _two_masses(15, 4.7725e-3, 0.0003),
    "two-masses-8-rare": _two_masses(27.5, 3.7849e-7, 0.0006),
    "portal-7": _Entry(_engineering.portal, 1.2738e-3, "sampling", 0.0003, _engineering.portal_inputs),
    "lognormal-sum-100": _Entry(
        _engineering.lognormal_sum, 1.7348e-3, "sampling", 0.0001, _engineering.lognormal_sum_inputs
    ),
    "bar-100": _Entry(_engineering.bar, 3.4395e-4, "sampling", 0.0003),
    "storeys-21": _Entry(_engineering.storeys, 8.287e-5, "sampling", 0.0004, _engineering.storeys_inputs),
    "duffing-100": _Entry(_engineering.duffing, 3.882e-5, "sampling", 0.013),
    "snap-through-5": _Entry(_jumps.snap_through, 3.4955e-4, "sampling", 0.0005, _jumps.snap_through_inputs),
    "latch-16": _Entry(_jumps.latch, 1.0609e-4, "sampling", 0.0005),
}

_OTHER_KINDS = {"process": ["fibre"], "integral": INTEGRALS, "design": DESIGNS, "calibration": CALIBRATIONS}


def names(kind: str = "probability") -> list[str]:
    """Return the names of one kind: "probability", "process", "integral", "design" or "calibration"."""
    if check_choice("kind", kind, ("probability", *_OTHER_KINDS)) != "probability":
        return list(_OTHER_KINDS[kind])
    return [f"{family}-{d}" for family, (_, _, sizes) in _ANY_SIZE.items() for d in sizes] + list(_ONE_SIZE)


def load(name: str) -> Any:
    """Return a fresh copy of a benchmark problem.

    Parameters
    ----------
    name : str
        One of `names()`. The linear, deep, parabola, needle and four-branch problems take any dimension.
        "frame-5" is not in that list, since it needs the `openseespy` package.

    Returns
    -------
    Benchmark, IntegralBenchmark, DesignBenchmark or CalibrationBenchmark

    Examples
    --------
    >>> load("flood-8").probability
    3.861e-05
    >>> load("linear-7").problem.inputs.dim
    7

    References
    ----------
    The linear, parabola, needle, portfolio and Ackley problems follow M. El Masri's PhD thesis (2022).
    """
    if name == "fibre":
        return Benchmark(name, *fibre(), "exact")
    if name in INTEGRALS:
        return integral_benchmark(name)
    if name in list(DESIGNS):
        return design_benchmark(name)
    if name in list(CALIBRATIONS):
        return calibration_benchmark(name)
    if name == "frame-5":
        return Benchmark(name, frame_problem(), 3.347e-4, "sampling", 0.0016)
    family, _, size = str(name).rpartition("-")
    if name in _ONE_SIZE:
        entry = _ONE_SIZE[name]
    elif family in _ANY_SIZE and size.isdecimal():
        entry, least, _ = _ANY_SIZE[family]
        if int(size) < least:
            raise ValueError(f"The {family} problem needs at least {least} inputs, got {name!r}.")
    else:
        raise ValueError(
            f"There is no problem named {name!r}. Choose from "
            f"{', '.join(chain(names(), *_OTHER_KINDS.values()))}."
        )
    problem = Problem(entry.model, entry.inputs(int(re.findall(r"\d+", name)[0])), above=0.0)
    return Benchmark(name, problem, entry.probability, entry.source, entry.relative_error)
