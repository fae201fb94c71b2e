"""The package as a whole: what importing it costs, and what it makes public."""

import inspect
import subprocess
import sys

import pytest

import uqlearn as uq

NAMESPACES = [uq, uq.mcmc, uq.plot, uq.problems]
PARTS = [part for name, part in vars(uq).items() if inspect.ismodule(part) and not name.startswith("_")]
PUBLIC = {f"{space.__name__}.{name}": getattr(space, name) for space in NAMESPACES for name in space.__all__}


def test_importing_loads_no_heavy_library_of_its_own_accord():
    # scikit-learn may load pandas itself, so only what comes after it counts.
    script = (
        "import sys, sklearn.linear_model, sklearn.model_selection; before = set(sys.modules); "
        "import uqlearn; print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "uqlearn" in loaded.split()
    assert not {"chaospy", "SALib", "pandas", "matplotlib", "dask", "distributed"} & set(loaded.split())


def test_the_top_level_offers_what_each_package_makes_public():
    offered = {name for part in PARTS if part not in NAMESPACES for name in part.__all__}
    assert set(uq.__all__) == offered | {"mcmc", "plot", "problems"}


@pytest.mark.parametrize(
    "part", [part for part in PARTS if hasattr(part, "__path__")], ids=lambda p: p.__name__
)
def test_nothing_is_public_by_accident(part):
    assert {name for name in vars(part) if not name.startswith("_")} == set(part.__all__)


def test_every_public_name_and_method_has_a_docstring():
    members = {
        f"{name}.{key}": member
        for name, thing in PUBLIC.items()
        if inspect.isclass(thing)
        for key, member in inspect.getmembers(thing, inspect.isroutine)
        if not key.startswith("_") and (getattr(member, "__module__", "") or "").startswith("uqlearn")
    }
    assert [name for name, thing in PUBLIC.items() if not thing.__doc__] == []
    assert [name for name, member in members.items() if not inspect.getdoc(member)] == []
