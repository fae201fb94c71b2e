import json
import pickle
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

import uqlearn as uq
from tests.contract import assert_near
from uqlearn.core import quietly

pytestmark = pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
sf = stats.norm.sf
INPUTS = uq.Inputs({"load": stats.norm(10, 2), "strength": stats.norm(20, 1.5), "span": 2.0})


def beam(load, strength, span):
    """The excess is normal, with a mean of −10 and a deviation of 2.5."""
    return {"excess": load * span / 2 - strength, "sag": np.exp(load / 10)}


def study_of(model=beam, inputs=INPUTS, **options):
    return uq.Study(
        uq.Problem(model, inputs, above={"excess": -2.5}),
        surrogate=options.pop("surrogate", "auto"),
        **options,
    )


@pytest.fixture(scope="module")
def started():
    study = study_of()
    study.probability(budget=50)
    return pickle.dumps(study)


@pytest.fixture
def study(started):
    return pickle.loads(started)


def test_follow_ups_use_the_runs_so_far_and_count_them_all(study):
    first, paid = study.answers[0].result, study.n_calls
    assert_near(first, sf(3), at_most=0.01)
    assert first.reliable and first.n_calls == paid == len(study.runs) < 50 and first.input_interval is None
    assert study.probability(budget=0).value == first.value
    assert_near(study.probability(above=-2.4, budget=0), sf(3.04), at_most=0.02)
    assert study.n_calls == paid
    rarer = study.probability(above=0, budget=20)
    assert_near(rarer, sf(4), at_most=0.01)
    assert_near(study.probability(inputs={"load": stats.norm(11, 2)}, budget=15), sf(2.6), at_most=0.01)
    assert_near(study.probability(output="sag", below=np.exp(0.4), budget=25), sf(3), at_most=0.02)
    assert rarer.reliable and paid < study.n_calls == study.problem.model.n_calls <= paid + 60
    assert list(study.runs) == ["load", "strength", "span", "excess", "sag", "error"]


def test_runs_at_another_constant_are_kept_apart(study):
    longer = {"span": 2.2}
    assert "roughly" in study.probability(inputs=longer, budget=0).warnings[0]
    assert_near(study.probability(inputs=longer, budget=40), sf(6.5 / np.hypot(2.2, 1.5)), at_most=0.01)
    assert_near(study.probability(budget=0), sf(3), at_most=0.01)
    assert set(study.runs.span) == {2, 2.2}


def test_far_outside_the_runs_it_says_what_it_needs(study):
    far = study.probability(above=25, budget=0)
    assert not far.reliable and "roughly" in far.warnings[-1]
    empty = study_of()
    for result in (empty.probability(budget=0), empty.moments(budget=3), empty.quantile(0.9, budget=0)):
        assert np.isnan(result.value) and "roughly" in result.warnings[0]
    with pytest.raises(ValueError, match="roughly"):
        empty.sensitivity(budget=0)
    assert empty.n_calls == 0


def test_exceedance_and_quantiles(study):
    curve = study.exceedance([-5, 0], budget=30)
    assert curve.value == pytest.approx(sf([2, 4]), rel=0.02) and curve.to_frame().reliable.all()
    for level, output, truth in ((1 - sf(3.5), None, -1.25), (sf(2), "sag", np.exp(0.6))):
        quantile = study.quantile(level, output=output, budget=25)
        assert_near(quantile, truth, at_most=0.02)
        assert quantile.reliable
    assert study.answers[-2].result.expected_shortfall == pytest.approx(
        -10 + 2.5 * stats.norm.pdf(3.5) / sf(3.5), abs=0.03
    )


def test_moments_and_indices_of_every_output_and_of_failure(study):
    moments = study.moments(budget=20)
    assert moments.reliable and moments.output_names == ["excess", "sag"]
    assert np.append(moments.mean, moments.std[0]) == pytest.approx([-10, np.exp(1.02), 2.5], rel=3e-3)
    sobol = study.sensitivity(output="excess", budget=0)
    assert sobol.first_order_ == pytest.approx([0.64, 0.36, 0], abs=0.01) and sobol.n_calls_ == study.n_calls
    drivers = study.sensitivity(target="event", budget=0)
    both = [stats.multivariate_normal.cdf([-3, -3], cov=[[1, r], [r, 1]], abseps=1e-10) for r in (0.64, 0.36)]
    assert drivers.first_order_[:2] == pytest.approx(
        (np.array(both) - sf(3) ** 2) / sf(3) / (1 - sf(3)), abs=0.015
    )


def test_a_study_with_no_threshold_and_dependent_inputs():
    inputs = uq.Inputs([stats.norm()] * 2, uq.GaussianCopula(0.6))
    study = uq.Study(uq.Problem(lambda X: X[:, 0], inputs))
    assert study.sensitivity(budget=30).effects_ == pytest.approx([0.82, 0.18], abs=0.02)
    assert_near(study.quantile(0.999, budget=30), stats.norm.isf(1e-3), at_most=0.01)
    with pytest.raises(ValueError, match="above= or below="):
        study.probability()


def test_derivatives_keep_a_family_and_follow_a_bound():
    def probability(mean=1.0, std=0.3, middle=0.5, spread=12**-0.5):
        load, offset = (
            uq.marginal("lognormal", mean=mean, std=std),
            uq.marginal("uniform", mean=middle, std=spread),
        )
        return offset.expect(lambda x: load.sf(3 - x))

    inputs = {"load": uq.marginal("lognormal", mean=1, std=0.3), "offset": stats.uniform(), "unit": 1}
    study = uq.Study(uq.Problem(lambda load, offset, unit: load + offset, inputs, above=3))
    study.probability(budget=50)
    frame, at = study.probability_gradient(), {"mean": 1.0, "std": 0.3, "middle": 0.5, "spread": 12**-0.5}
    exact = [
        (probability(**{key: at[key] + 1e-4}) - probability(**{key: at[key] - 1e-4})) / 2e-4 for key in at
    ]
    assert frame[["mean", "std"]].to_numpy()[:2].ravel() == pytest.approx(exact, rel=0.05)
    assert (
        frame.attrs["reliable"]
        and frame.loc["unit"].isna().all()
        and (frame.mean_low < frame["mean"])[:2].all()
    )


def test_the_doubt_about_fitted_inputs_is_that_of_their_parameters():
    x = np.random.default_rng(0).normal(10, 2, 200)
    inputs = uq.Inputs.fit({"load": x}, families="normal") | {"strength": stats.norm(20, 1.5), "span": 2.0}
    result = study_of(inputs=inputs).probability(budget=40)
    resamples = np.random.default_rng(1).choice(x, (4000, len(x)))
    each = sf((17.5 - resamples.mean(axis=1)) / np.hypot(resamples.std(axis=1), 1.5))
    assert result.input_interval == pytest.approx(np.quantile(each, [0.025, 0.975]), rel=0.25)
    assert result.reliable and result.relative_error < 0.01 and "doubt about inputs" in str(result)
    any_family = study_of(
        inputs=uq.Inputs.fit({"load": x[:40]}) | {"strength": stats.norm(20, 1.5), "span": 2.0}
    )
    low, high = any_family.probability(budget=40).input_interval
    assert high > 20 * low
    assert any_family.probability(budget=0).input_interval == (low, high)


def test_the_doubt_about_inputs_follows_a_corrected_probability():
    x = np.random.default_rng(0).normal(10, 2, 20_000)
    inputs = uq.Inputs.fit({"load": x}, families="normal") | {"strength": stats.norm(20, 1.5)}
    problem = uq.Problem(lambda load, strength: 1.0 * (strength - load < 4), inputs, above=0.5)
    study = uq.Study(problem, surrogate=LogisticRegression(C=1e4))
    with quietly():
        result = study.probability(budget=100)
    assert result.diagnostics["corrected"]
    assert np.sqrt(np.prod(result.input_interval)) == pytest.approx(result.value, rel=0.06)


def test_runs_from_a_table_cost_nothing_and_a_sweep_is_flagged(tmp_path):
    runs = INPUTS.to_frame(INPUTS.sample(60, "lhs", random_state=0))
    uq.write_table(runs.assign(**beam(**runs)), tmp_path / "runs.xlsx")
    study = study_of(runs=tmp_path / "runs.xlsx")
    assert study.add_runs(study.runs) == 0 and len(study.runs) == 60
    assert (
        study.moments(budget=0, output="excess").mean == pytest.approx(-10, abs=0.01) and study.n_calls == 0
    )
    assert_near(study.probability(above=-9, budget=0), sf(0.4), at_most=0.02)
    sweep = pd.concat([runs.assign(load=10.0), runs.assign(strength=20.0)])
    assert not study_of(runs=sweep.assign(**beam(**sweep))).moments(budget=0).reliable


@pytest.mark.parametrize("stop_at", [7, 30, 50])
@pytest.mark.parametrize("afresh", [True, False])
def test_a_study_that_is_cut_short_gives_the_same_answers_and_repeats_no_run(stop_at, afresh, tmp_path):
    made = []

    def solver(load, strength, span):
        if len(made) == stop_at and not (tmp_path / "stopped").exists():
            (tmp_path / "stopped").touch()
            raise KeyboardInterrupt
        made.append(load)
        return beam(load, strength, span)

    def make(**options):
        model = uq.Model(solver if options else beam, vectorized=False, **options)
        return study_of(model, surrogate=uq.Kriging(), target_relative_error=1e-9, batch_size=10)

    def ask(study):
        questions = [lambda: study.probability(budget=35), lambda: study.quantile(0.99, budget=20)]
        return [each.result for each in study.answers] + [
            question() for question in questions[len(study.answers) :]
        ]

    with pytest.raises(KeyboardInterrupt):
        ask(study := make(store=tmp_path / "runs"))
    assert ask(make(store=tmp_path / "runs") if afresh else study) == ask(make())
    assert len(made) == len(set(made)) == 55


def test_with_no_store_an_interruption_keeps_the_finished_runs():
    made = []

    def solver(load, strength, span):
        made.append(load)
        if len(made) == 8:
            raise KeyboardInterrupt
        return beam(load, strength, span)

    study = study_of(uq.Model(solver, vectorized=False))
    with pytest.raises(KeyboardInterrupt):
        study.probability(budget=40)
    assert study.n_calls == 7
    assert_near(study.probability(budget=40), sf(3), at_most=0.01)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda study: study.probability(budget=-1), "budget"),
        (lambda study: study.probability(inputs={"lode": stats.norm()}), "same inputs"),
        (lambda study: study.probability(above=1, output="sga"), "no output 'sga'"),
        (lambda study: study.quantile(99), "level"),
        (lambda study: study.exceedance([]), "thresholds"),
        (lambda study: study.sensitivity(above=3), "target='event'"),
        (lambda study: study.sensitivity(method="guess"), "method"),
    ],
)
def test_a_bad_question_costs_no_run_and_spoils_nothing(ask, message, study):
    before = study.n_calls
    with pytest.raises(ValueError, match=message):
        ask(study)
    assert study.problem.model.n_calls == before
    assert_near(study.probability(budget=0), sf(3), at_most=0.02)


def test_progress_shows_the_runs_and_the_estimate(capsys):
    study_of(progress=True).probability(budget=30)
    shown = capsys.readouterr().err
    assert "/30" in shown and "p = 0.001" in shown


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_names_stay_text(tmp_path):
    name, output = "<script>$x_$</script>", '"><iframe>'
    model = uq.Model(lambda X: {output: X[:, 0] + X[:, 1] / 2}, name="<b>beam")
    study = uq.Study(uq.Problem(model, {name: stats.norm(), "b": stats.norm()}, above={output: 3}))
    assert "No question" in study.report(tmp_path / "empty.html").read_text("utf-8")
    result = study.probability(budget=30)
    study.exceedance([3.1, 40], budget=0), study.sensitivity(budget=0), study.probability_gradient()
    for page in (study.report(tmp_path / "report.html", title="<u>").read_text("utf-8"), study._repr_html_()):
        parsed = Tags(page)
        assert not parsed.tags & {"script", "iframe", "b", "u", "link"}
        assert all(link.startswith(("data:image/png", "#")) for link in parsed.links)
        assert all(
            words in parsed.text for words in (name, output, f"{result.value:.3e}"[:4], "Not reliable")
        )
    saved = json.loads(study.to_json(), parse_constant=pytest.fail)
    assert saved["answers"][0]["value"] == result.value and len(saved["runs"][name]) == study.n_calls


def test_the_report_explains_a_corrected_answer(tmp_path):
    problem = uq.Problem(lambda load, strength, span: 1.0 * (strength - load < 4), INPUTS, above=0.5)
    study = uq.Study(problem, surrogate=LogisticRegression(C=1e4))
    assert study.probability(budget=300).reliable and not study.answers[0].check.passed
    study.probability_gradient()
    text = Tags(study.report(tmp_path / "report.html").read_text("utf-8")).text
    assert text.count("does not need that check") == text.count("still come from the surrogate") == 1
    assert study.answers[0].check.reason not in text
    study.exceedance([0.5, 0.4], budget=0)
    text = Tags(study.report(tmp_path / "report.html").read_text("utf-8")).text
    assert text.count("corrected by importance sampling") == 3 and "At 0.4: The surrogate" in text


def test_the_report_names_the_command_and_the_store(tmp_path):
    solver = uq.Command([sys.executable, "-c", "print({{x1}} <b> 0)"], store=tmp_path / "runs.sqlite")
    study = uq.Study(uq.Problem(solver, uq.Inputs.standard_normal(1), above=3))
    page = Tags(study.report(tmp_path / "report.html").read_text("utf-8"))
    assert "-c 'print({{x1}} <b> 0)'" in page.text and "runs.sqlite" in page.text and "b" not in page.tags


def test_the_report_keeps_the_units_of_a_table_and_what_it_left_out(tmp_path):
    values = stats.norm(200, 10).rvs(30, random_state=0)
    (tmp_path / "coupons.csv").write_text(
        "\n".join(["id,modulus", "-,GPa", *(f"{k + 1},{x}" for k, x in enumerate(values)), "Mean,200"])
    )
    with warnings.catch_warnings(action="ignore"):
        inputs = uq.Inputs.fit(tmp_path / "coupons.csv", columns=["modulus"])
        (tmp_path / "loads.csv").write_text("\n".join(["# Gauge 7", "load", *map(str, values / 200)]))
        inputs |= uq.Inputs.fit(tmp_path / "loads.csv")
    study = uq.Study(uq.Problem(lambda modulus, load: load / modulus, inputs, above=1))
    text = Tags(study.report(tmp_path / "report.html").read_text("utf-8")).text
    assert "modulus (GPa)" in text and "'Mean'" in text and "Gauge 7" in text
