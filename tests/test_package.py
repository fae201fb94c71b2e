"""The package as a whole: what importing it costs, and what it makes public."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import uqlearn as uq

NAMESPACES = [uq, uq.base, uq.mcmc, uq.plot, uq.problems]
PARTS = [part for name, part in vars(uq).items() if inspect.ismodule(part) and not name.startswith("_")]
PUBLIC = {f"{space.__name__}.{name}": getattr(space, name) for space in NAMESPACES for name in space.__all__}
ROOT = Path(uq.__file__).parent


@pytest.fixture(scope="module")
def nodes():
    """The imports, names and attributes of every file, each with the file's package."""
    kinds = ast.ImportFrom | ast.FunctionDef | ast.Name | ast.Attribute | ast.Call
    return [
        (package, node)
        for package, path in ((path.relative_to(ROOT).parts[0], path) for path in ROOT.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, kinds)
    ]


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
    assert set(uq.__all__) == offered | {"base", "mcmc", "plot", "problems"}


@pytest.mark.parametrize(
    "part", [part for part in PARTS if hasattr(part, "__path__")], ids=lambda p: p.__name__
)
def test_a_package_offers_only_what_users_or_other_packages_take(part, nodes):
    taken = {
        alias.name
        for _, node in nodes
        if isinstance(node, ast.ImportFrom) and node.module == part.__name__
        for alias in node.names
    }
    offered = {name for name, thing in vars(part).items() if name[0] != "_" and not inspect.ismodule(thing)}
    assert offered == set(part.__all__) | taken & offered


def test_no_code_reads_a_private_attribute_of_another_package(nodes):
    defined, read = set(), set()
    for package, node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add((package, name))
            case ast.Attribute(attr=name, ctx=ast.Store()):
                defined.add((package, name))
            case ast.Attribute(attr=name, value=owner) if ast.unparse(owner) not in (
                "self",
                "cls",
                "super()",
            ):
                read.add((package, name))
            case ast.Call(func=ast.Name(id="getattr" | "hasattr"), args=[_, ast.Constant(value=name), *_]):
                read.add((package, name))
    ours = {name for _, name in defined if name.startswith("_") and not name.endswith("__")}
    assert len(read) > 100
    # chaospy has an attribute of that name too.
    assert {pair for pair in read - defined if pair[1] in ours} <= {("inputs", "_parameters")}


def test_no_folder_is_a_hall():
    sizes = {folder.name: len(list(folder.glob("*.py"))) for folder in ROOT.glob("**/")}
    assert {name: size for name, size in sizes.items() if size > 18} == {}


def test_an_estimator_is_not_a_dataclass_for_dask_to_know_by_its_arguments():
    from dask.base import tokenize

    X = [[0.0], [1.0], [2.0]]
    assert tokenize(uq.Kriging().fit(X, [0, 1, 2])) != tokenize(uq.Kriging().fit(X, [2, 0, 1]))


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
