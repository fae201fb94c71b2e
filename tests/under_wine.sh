#!/usr/bin/env bash
# Runs the tests of models and tables, and the README's example, on Windows' CPython under Wine.
# Arguments replace those by a command of your own: tests/under_wine.sh -m pytest -k launcher
# Needs 64-bit Wine (Debian's wine64) and micromamba. All that it fetches is kept in .venv-wine.
set -euo pipefail
cd "$(dirname "$0")/.."

version=${WINDOWS_PYTHON:-3.14}
home=${WINE_HOME:-$PWD/.venv-wine}
python=$home/$version

PATH=$PATH:/usr/lib/wine
wine=$(command -v wine64 || command -v wine) || { echo "Install Wine first." >&2; exit 1; }

if [[ ! $python/.ready -nt pyproject.toml ]]; then
    command -v micromamba >/dev/null || { echo "Install micromamba first, to fetch Python for Windows." >&2; exit 1; }
    rm -rf "$python"
    micromamba create --yes --quiet --prefix "$python" --channel conda-forge --platform win-64 "python=$version"
    # Wine's WMI lacks what this module asks of it, and Python does without.
    rm -f "$python/DLLs/_wmi.pyd"
    # pip would judge each requirement's markers by this system, and uv can judge them by another.
    python3 -m venv --clear "$home/uv"
    "$home/uv/bin/python" -m pip install --quiet uv
    UV_NATIVE_TLS=1 "$home/uv/bin/uv" pip install --quiet --python "$home/uv/bin/python" --only-binary :all: \
        --python-version "$version" --python-platform x86_64-pc-windows-msvc \
        --target "$python/Lib/site-packages" --requirements pyproject.toml --extra test
    # Its compiled part does not load under Wine 8. Without it, its tests are skipped.
    rm -rf "$python"/Lib/site-packages/{,_}polars*
    touch "$python/.ready"
fi

# numpy needs Microsoft's C library in place of Wine's. Without a debugger, a crash ends and does not wait.
export WINEPREFIX=$home/prefix WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;winedbg.exe=d" LANG=C.UTF-8
export PYTHONPATH="Z:$PWD" WINEPATH="Z:$python/Library/bin"
# Under Wine 8, OpenBLAS's AVX2 code crashes on some plain matrix products.
export OPENBLAS_CORETYPE=Nehalem

# Under Wine, Python starts only if its standard streams are pipes or empty.
run() { "$wine" "$python/python.exe" "$@" </dev/null 2>&1 | cat; }

if (($#)); then
    run "$@"
else
    run -m pytest -q -rs tests/models tests/tables tests/test_platforms.py "tests/test_docs.py::test_the_code_runs[README.md]"
fi
