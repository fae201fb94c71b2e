"""The variables that tell a solver how many threads to use."""

import os
import sys
from collections.abc import Mapping

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_AT_IMPORT = {name: os.environ[name] for name in _VARIABLES if name in os.environ}


def thread_limits(count: int) -> dict[str, str]:
    return dict.fromkeys(_VARIABLES, str(count))


def merged(*environments: Mapping[str, str]) -> dict[str, str]:
    """Let later variables replace earlier ones. Windows takes Path and PATH for one."""
    spelled = str.upper if sys.platform == "win32" else str
    return {spelled(name): value for each in environments for name, value in each.items()}


def _set_by_dask(environment: Mapping[str, str]) -> list[str]:
    """Dask's nanny sets these to 1, in its workers and in whoever starts it, along with a mark of its own."""
    marked = "MALLOC_TRIM_THRESHOLD_" in environment
    return [name for name in _VARIABLES if marked and environment.get(name) == "1"]


def own_limits() -> dict[str, str]:
    """Return the limits that the user has set in this process."""
    environment = solver_environment(_AT_IMPORT)
    return {name: environment[name] for name in _VARIABLES if name in environment}


def solver_environment(own: Mapping[str, str]) -> dict[str, str]:
    """Return this process's environment, with the user's limits, or none, in place of Dask's."""
    environment = dict(os.environ)
    for name in _set_by_dask(environment):
        del environment[name]
        environment |= {name: own[name]} if name in own else {}
    return environment
