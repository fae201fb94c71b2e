"""Reading the marginals and groups of a SALib problem dict."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from scipy import stats

from uqlearn._support.checks import check_choice, check_finite

# By name in `dists`, then by the number of entries in the input's row of `bounds`.
_FAMILIES: dict[str, dict[int, Callable[..., Any]]] = {
    "unif": {2: lambda low, high: stats.uniform(low, high - low)},
    "logunif": {2: stats.loguniform},
    "triang": {
        2: lambda high, peak: stats.triang(peak, 0, high),
        3: lambda low, high, peak: stats.triang(peak, low, high - low),
    },
    "norm": {2: stats.norm},
    "truncnorm": {
        4: lambda low, high, mean, std: stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    },
    "lognorm": {2: lambda log_mean, log_std: stats.lognorm(log_std, scale=math.exp(log_mean))},
    "weibull": {
        2: lambda shape, scale: stats.weibull_min(shape, scale=scale),
        3: lambda shape, scale, low: stats.weibull_min(shape, low, scale),
    },
}


def salib_marginals(problem: Any) -> dict[str, Any]:
    """Return the marginals by name."""
    if not isinstance(problem, Mapping) or problem.get("bounds") is None:
        raise ValueError(f"problem_dict must be a SALib dict with 'names' and 'bounds', got {problem!r}.")
    bounds = list(problem["bounds"])
    if problem.get("num_vars", len(bounds)) != len(bounds):
        raise ValueError(f"'num_vars' is {problem['num_vars']}, but 'bounds' has {len(bounds)} rows.")
    names = _one_per_input(problem, "names") or [f"x{column + 1}" for column in range(len(bounds))]
    if len(set(names)) < len(names):
        raise ValueError(f"'names' must all differ, got {max(names, key=names.count)!r} more than once.")
    dists = _one_per_input(problem, "dists") or ["unif"] * len(bounds)
    return {name: _marginal(name, dist, row) for name, dist, row in zip(names, dists, bounds, strict=True)}


def salib_groups(problem: Mapping[str, Any], names: list[str]) -> dict[str, list[str]] | None:
    """Return the input names of each group; SALib writes the names themselves for no groups."""
    labels = _one_per_input(problem, "groups")
    if not labels or labels == names:
        return None
    groups: dict[str, list[str]] = {}
    for label, name in zip(labels, names, strict=True):
        groups.setdefault(label, []).append(name)
    return groups


def _one_per_input(problem: Mapping[str, Any], key: str) -> list[str]:
    entries = [] if problem.get(key) is None else [str(entry) for entry in problem[key]]
    if entries and len(entries) != len(problem["bounds"]):
        raise ValueError(f"{key!r} has {len(entries)} entries, but 'bounds' has {len(problem['bounds'])}.")
    return entries


def _marginal(name: str, dist: str, row: Any) -> Any:
    forms = _FAMILIES[check_choice(f"The 'dists' entry of input {name!r}", dist, _FAMILIES)]
    if not hasattr(row, "__len__") or len(row) not in forms:
        sizes = " or ".join(map(str, forms))
        raise ValueError(f"Input {name!r} is {dist!r}, so its bounds need {sizes} numbers; got {row!r}.")
    open_ends = (-math.inf, math.inf) if dist == "truncnorm" else ()
    numbers = [
        number
        if open_ends[place : place + 1] == (number,)
        else check_finite(f"Each bound of input {name!r}", number)
        for place, number in enumerate(row)
    ]
    if dist == "truncnorm" and numbers[3] <= 0:
        raise ValueError(f"Input {name!r} needs a positive standard deviation, got {numbers[3]:g}.")
    return forms[len(numbers)](*numbers)
