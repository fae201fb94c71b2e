"""Sphinx settings: the manual's Markdown pages, and an API reference written from the public names."""

import importlib
import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import uqlearn

project = "uqlearn"
release = uqlearn.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinxcontrib.bibtex",
]
myst_enable_extensions = ["dollarmath"]
bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
bibtex_reference_style = "author_year"
# Browsers draw MathML themselves, so the site needs no script and no network.
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme = "furo"
html_title = "uqlearn"
myst_heading_anchors = 3
default_role = "code"
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
autodoc_typehints = "none"
# As variables, fitted attributes would lose their last underscore, and a list of them be read as a type.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

# Each section's title, its package, and where users import its names from.
SECTIONS = [
    ("Studies", "study", "uqlearn"),
    ("Problems and results", "core", "uqlearn"),
    ("Inputs", "inputs", "uqlearn"),
    ("Tables", "tables", "uqlearn"),
    ("Models", "models", "uqlearn"),
    ("Rare events", "rare", "uqlearn"),
    ("Proposals and projections", "sampling", "uqlearn"),
    ("Surrogates", "surrogates", "uqlearn"),
    ("The pipeline", "pipeline", "uqlearn"),
    ("Design", "design", "uqlearn"),
    ("Calibration", "calibration", "uqlearn"),
    ("Sensitivity", "sensitivity", "uqlearn"),
    ("Propagation", "propagation", "uqlearn"),
    ("Errors and warnings", "exceptions", "uqlearn"),
    ("Figures", "plot", "uqlearn.plot"),
    ("Samplers of a density", "mcmc", "uqlearn.mcmc"),
    ("Writing an estimator or a target", "base", "uqlearn.base"),
    ("Test problems", "problems", "uqlearn.problems"),
]


def api_index() -> str:
    lines = ["API reference", "=============", ""]
    for title, package, module in SECTIONS:
        names = importlib.import_module(f"uqlearn.{package}").__all__
        lines += [title, "-" * len(title), "", f".. currentmodule:: {module}", ".. autosummary::"]
        lines += ["   :toctree:", "   :nosignatures:", "", *(f"   {name}" for name in names), ""]
    return "\n".join(lines)


def skip_foreign(app, what, name, member, skip, options):
    """Leave out what scikit-learn and Python add to every class."""
    module = getattr(inspect.unwrap(getattr(member, "fget", member)), "__module__", None) or ""
    return skip or not module.startswith("uqlearn") or bool(re.fullmatch(r"set_\w+_request", name))


def inline_formula(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_formula(writer, node):
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_formula, None), (displayed_formula, None))
    app.connect("autodoc-skip-member", skip_foreign)


generated = Path(__file__).parent / "api"
generated.mkdir(exist_ok=True)
(generated / "index.rst").write_text(api_index(), encoding="utf-8")
# The README is the front page, where its links start from this folder.
readme = (generated.parents[1] / "README.md").read_text(encoding="utf-8")
(generated / "readme.txt").write_text(readme.replace("](docs/", "]("), encoding="utf-8")
