"""What differs between versions of Python, and between the code pages of logs."""

import functools
import io
import pickle
import sys
from contextlib import redirect_stdout

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.models.helpers import script
from uqlearn._support.causes import Concern

CODE_PAGES = ["ascii", "cp1252", "cp437", "cp1251", "cp932"]
lazy_annotations = pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
ANNOTATED = """
import dataclasses, functools

def margin(strength: NDArray, count: int, scale: numpy.missing = 1) -> NDArray:
    return scale * strength - [0, 1, 2][count]

@functools.wraps(margin)
def wrapped(*args, **kwargs):
    return margin(*args, **kwargs)

@dataclasses.dataclass
class Bar:
    mesh: Mesh = None

    def __call__(self, strength: NDArray, count: int) -> NDArray:
        return margin(strength, count)

def read(folder: Path) -> Decimal:
    return float((folder / "deck").read_text())

def step(states: NDArray, rng: Generator, time: int) -> NDArray:
    return states + rng.standard_normal(states.shape)

def potential(states: NDArray) -> NDArray:
    return states

models = {
    "function": margin,
    "partial": functools.partial(margin, scale=1),
    "wrapped": wrapped,
    "object": Bar(),
    "method": Bar().__call__,
}
"""


@pytest.fixture
def annotated():
    namespace = {"__name__": "__main__"}
    exec(ANNOTATED, namespace)
    return namespace


@lazy_annotations
@pytest.mark.parametrize("options", [{}, {"store": "runs.sqlite"}, {"timeout": 60}], ids=str)
@pytest.mark.parametrize("kind", ["function", "partial", "wrapped", "object", "method"])
def test_a_model_may_name_types_that_are_not_imported(annotated, kind, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = uq.Model(annotated["models"][kind], vectorized=False, name="bar", **options)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert each({"strength": [3, 5], "count": [1, 2]}).tolist() == [2, 3]


@lazy_annotations
def test_so_may_a_reader_a_step_and_a_potential(annotated, tmp_path):
    model = script("", templates={"deck": "{{x}}"}, output=annotated["read"], store=tmp_path / "runs.sqlite")
    assert model({"x": [2.5]}) == 2.5
    walk = uq.MarkovProblem(0.0, annotated["step"], n_steps=4, above=4)
    particles = uq.ParticleSplitting(potential=annotated["potential"], budget=20_000, random_state=0)
    result = particles.fit(walk).estimate()
    assert abs(result.value - stats.norm.sf(2)) < 5 * result.std_error


def test_a_stored_partial_is_told_from_one_with_other_arguments(tmp_path):
    def deflection(load, stiffness):
        return load / stiffness

    def model(stiffness):
        func = functools.partial(deflection, stiffness=stiffness)
        return uq.Model(func, name="beam", store=tmp_path / "runs.sqlite")

    assert model(4.0)({"load": [2, 6]}).tolist() == [0.5, 1.5]
    with pytest.warns(uq.StoreWarning, match="has changed"):
        model(5.0)({"load": [2, 6]})


def logged(thing, encoding, *, redirected):
    log = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    with redirect_stdout(log if redirected else sys.stdout):
        print(thing, f"{thing}", file=log, flush=True)
    return log.buffer.getvalue().decode(encoding)


def printed_things(name):
    inputs = uq.Inputs({name: stats.norm(), "b": stats.norm()})
    problem = uq.Problem(lambda X: {f"{name}!": 3 - X.sum(axis=1)}, inputs, below=0)
    study, X = uq.Study(problem, random_state=0), inputs.sample(30, random_state=0)
    return {
        "inputs": inputs,
        "problem": problem,
        "estimate": study.probability(budget=20),
        "study": study,
        "answer": study.answers[0],
        "pairs": uq.SobolIndices(second_order=True, budget=400, random_state=0).fit(problem),
        "regressor": uq.PolynomialChaos(inputs),
        "check": uq.check_surrogate(uq.PolynomialChaos(inputs), X, np.sign(X[:, 0]), random_state=0),
        "fit": uq.Inputs.fit({name: X[:, 0]}),
        "error": uq.ModelError(f"{name} crashed"),
        "warnings": [Concern("poor_fit", "Q² is 0.5 ± 0.1.")],
    }


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
def test_the_librarys_own_words_go_into_a_file_in_any_code_page():
    things = printed_things("load")
    for encoding in CODE_PAGES:
        texts = {key: logged(thing, encoding, redirected=False) for key, thing in things.items()}
        assert "<= 0" in texts["study"] and "load * b" in texts["pairs"] and "Q^2" in texts["check"]


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
def test_a_users_letters_are_escaped_only_where_standard_output_lacks_them():
    things = printed_things("σé")
    for encoding, shown in {"utf-8": "σé", "cp437": "σé", "cp1252": "\\u03c3é", "cp932": "σ\\xe9"}.items():
        texts = {key: logged(thing, encoding, redirected=True) for key, thing in things.items()}
        assert all(shown in texts[key] for key in ("inputs", "estimate", "study", "pairs", "error"))


def test_a_function_in_a_worker_may_print_any_letter(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    assert uq.Model(lambda x: print("σ") or x, vectorized=False, timeout=60)({"x": [2]}) == 2
