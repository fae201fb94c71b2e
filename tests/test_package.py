"""The package as a whole: what importing it costs, and what it makes public."""

import subprocess
import sys

import uqlearn as uq


def test_importing_loads_no_heavy_library_of_its_own_accord():
    # scikit-learn may load pandas itself, so only what comes after it counts.
    script = (
        "import sys, sklearn.linear_model, sklearn.model_selection; before = set(sys.modules); import uqlearn; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "uqlearn" in loaded.split()
    assert not {"chaospy", "SALib", "pandas", "matplotlib", "dask", "distributed"} & set(loaded.split())
