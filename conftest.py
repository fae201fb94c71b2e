"""Settings shared by the tests and the docstring examples."""

import importlib.util
import os
import sys
from unittest import mock

import pytest

# Test workers already fill the cores, so threaded linear algebra would only make them queue.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# scikit-learn 1.6.0 cannot import its checks without this variable. scipy goes first, so as not to see it.
importlib.import_module("scipy.stats")
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    importlib.import_module("sklearn.utils.estimator_checks")


# A new Python may have no wheel for these yet.
OPTIONAL = {"aiohttp", "dask", "distributed", "polars", "pyvinecopulib", "umbridge", "xarray", "xlwt"}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test, an example or a page of the manual at the line that needs a missing optional package."""
    try:
        return (yield)
    except Exception as failure:
        for each in getattr(failure, "failures", [failure]):
            # A docstring's example wraps its error, and the library explains it.
            error = getattr(each, "exc_info", [None, each])[1]
            name = getattr(error.__cause__ or error, "name", None)
            if isinstance(error, ImportError) and name in OPTIONAL and not importlib.util.find_spec(name):
                pytest.skip(f"{name} is not installed")
        raise


@pytest.fixture(autouse=True)
def _array_api(request, monkeypatch):
    """scikit-learn skips its array API check without this. Set from the start, it slows all of scipy."""
    if "array_api" in request.node.name:
        monkeypatch.setenv("SCIPY_ARRAY_API", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
