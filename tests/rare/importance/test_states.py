"""Parts that fail: combinations of rare discrete values, in CrossEntropy and in the pipeline."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.contract import assert_near, quietly
from uqlearn.sampling import Combinations, Examination, Parts, log_importance

sf = stats.norm.sf


def with_parts(count, chance, **others):
    return others | {f"part{k}": stats.bernoulli(chance) for k in range(count)}


def plant(count=40, chance=0.002, together=2, limit=4.5):
    """It overheats under load, a little sooner for each part out, and at once if its first few are out."""

    def heat(X):
        return X[:, 0] + 20 * X[:, 1 : 1 + together].prod(axis=1) + 0.1 * X[:, 1 + together :].sum(axis=1)

    out = np.arange(count - together + 1)
    by_load = stats.binom.pmf(out, count - together, chance) @ sf(limit - 0.1 * out)
    problem = uq.Problem(heat, with_parts(count, chance, load=stats.norm()), above=limit)
    return problem, chance**together + (1 - chance**together) * by_load


def sampled(problem, **options):
    sampler = uq.CrossEntropy(random_state=0, **options)
    return quietly(sampler, problem), sampler


@pytest.mark.parametrize(("count", "chance", "together"), [(40, 0.002, 2), (100, 0.002, 2), (16, 0.03, 3)])
def test_parts_that_fail_only_together_are_found_and_named(count, chance, together):
    problem, truth = plant(count, chance, together)
    result, sampler = sampled(problem)
    assert_near(result, truth, at_most=0.04)
    assert result.reliable and result.n_calls == problem.model.n_calls == 8000
    states = sampler.failure_states_.set_index("state")
    cut = states.loc[", ".join(f"part{k}=1" for k in range(together))]
    assert cut.probability == pytest.approx(chance**together * (1 - chance) ** (count - together), rel=0.1)
    assert cut.share == pytest.approx(cut.probability / result.value)
    assert "all usual" in states.index and states.share.is_monotonic_decreasing


def test_each_single_outage_counts_and_so_does_a_pair_that_fails_under_another_stress():
    def loading(X):
        load, wind, out = X[:, 0], X[:, 1], X[:, 2:]
        return np.maximum(load + 3.5 * out[:, 4:6].max(axis=1), wind + 5 * out[:, 7] * out[:, 9] - 0.5)

    q = 0.002
    by_load = (1 - q) ** 2 * sf(6) + (1 - (1 - q) ** 2) * sf(2.5)
    problem = uq.Problem(loading, with_parts(30, q, load=stats.norm(), wind=stats.norm()), above=6)
    result, sampler = sampled(problem)
    assert_near(result, by_load + q**2 * sf(1.5), at_most=0.04)
    states = sampler.failure_states_.set_index("state").probability * (1 - q) ** -29
    assert states[["part4=1", "part5=1"]].tolist() == pytest.approx([q * sf(2.5)] * 2, rel=0.15)
    assert states["part7=1, part9=1"] == pytest.approx(q**2 * sf(1.5), rel=0.5)


def test_a_pass_or_fail_network_with_no_other_input():
    problem = uq.Problem(lambda X: X.reshape(-1, 5, 4).all(axis=2).any(axis=1), with_parts(20, 0.02), above=1)
    result, sampler = sampled(problem, budget=4000)
    assert_near(result, 5 * 0.02**4, at_most=0.03)
    assert result.reliable
    assert sampler.failure_states_.state[:5].str.count("=").tolist() == [4] * 5


def test_a_failure_that_takes_many_parts_is_climbed_to():
    problem = uq.Problem(lambda X: X.sum(axis=1), with_parts(10, 0.04, load=stats.norm()), above=7)
    out = np.arange(11)
    assert_near(sampled(problem)[0], stats.binom.pmf(out, 10, 0.04) @ sf(7 - out), at_most=0.15)


def test_company_that_hides_a_failure_lengthens_the_interval_upwards():
    def overload(X):
        """Three lines out overload a fourth, unless one of ten others is out and sheds the load."""
        return (
            1.0
            * (X[:, :6].reshape(-1, 2, 3).all(axis=2).any(axis=1) | X[:, 6:8].all(axis=1))
            * ~X[:, 14:].any(axis=1)
        )

    result, _ = sampled(uq.Problem(overload, with_parts(24, 0.03), above=1), budget=3000)
    truth = (1 - (1 - 0.03**3) ** 2 * (1 - 0.03**2)) * 0.97**10
    low, high = result.interval
    assert low * 0.98 < truth < high and high - result.value > 1.2 * (result.value - low)


def test_combinations_that_the_budget_did_not_reach_are_in_the_verdict():
    problem, _ = plant(200, 0.002)
    result, _ = sampled(problem, budget=150)
    assert "unexamined_states" in result.causes
    assert result.diagnostics["unexamined_probability"] > 0.002**2


@pytest.mark.parametrize("budget", [50, 120])
def test_the_least_budgets_are_kept_to(budget):
    problem, _ = plant(6, 0.01)
    assert sampled(problem, budget=budget)[0].n_calls == problem.model.n_calls == budget


def test_categories_crashes_and_a_limit_state():
    weather = uq.marginal("categorical", values={"calm": 0.6, "wind": 0.396, "ice": 0.003, "quake": 0.001})
    inputs = {
        "weather": weather,
        "brace": stats.bernoulli(0.99),
        "load": stats.norm(),
        "limit": stats.norm(5, 0.3),
    }

    def stress(weather, brace, load):
        return np.where((weather == "ice") & (brace == 0), np.nan, load + (weather == "wind"))

    problem = uq.Problem(
        stress, inputs, limit_state=lambda y0, limit: y0 - limit, above=0, on_error="failure"
    )
    result, sampler = sampled(problem, budget=4000)
    assert_near(result, 3e-5 + [0.604, 0.396] @ sf(np.array([5, 4]) / np.hypot(1, 0.3)), at_most=0.05)
    assert set(sampler.failure_states_.state[:2]) == {"weather='wind'", "weather='ice', brace=0"}


def test_the_proposal_is_a_density_and_survives_a_pickle():
    inputs = with_parts(
        3, 0.05, load=stats.norm(), case=stats.rv_discrete(values=([0, 1, 2], [0.1, 0.5, 0.4]))
    )
    _, sampler = sampled(uq.Problem(lambda X: X.sum(axis=1), inputs, above=4), budget=1000)
    proposal = pickle.loads(pickle.dumps(sampler)).proposal_
    U = proposal.sample(100_000, np.random.default_rng(0))
    weights = np.exp(log_importance(proposal, U))
    assert weights.mean() == pytest.approx(1, abs=0.05)
    assert weights @ U / len(U) == pytest.approx(np.zeros(5), abs=0.07)


def test_states_are_known_after_the_estimate_and_are_none_without_parts():
    sampler = uq.CrossEntropy(budget=500, random_state=0).fit(uq.problems.load("linear-5").problem)
    assert not hasattr(sampler, "failure_states_")
    sampler.estimate()
    assert sampler.failure_states_.empty and list(sampler.failure_states_) == [
        "state",
        "probability",
        "share",
    ]


def test_combinations_are_listed_in_order_of_probability():
    three = stats.rv_discrete(values=([0, 1, 2], [0.03, 0.95, 0.02]))
    parts = Parts.of(uq.Inputs([three, *map(stats.bernoulli, [0.01, 0.96, 0.005, 0.001])]))
    chances = [
        np.prod([value.probability for value in values])
        for values in combinations(parts.values, 3)
        if len({value.name for value in values}) == 3
    ]
    wanted = sorted((chance for chance in chances if chance > 7e-7), reverse=True)
    assert Combinations.of(parts, 3, 7e-7).probabilities == pytest.approx(wanted)


def test_groups_find_one_pair_among_thousands_in_few_runs():
    book = Examination(Combinations.of(Parts.of(uq.Inputs(with_parts(80, 0.01))), 2, 0), 80)
    rng, n_runs = np.random.default_rng(0), 0
    while len(book.pending) > 1:
        groups = book.groups(4, rng)
        book.tell(groups, groups[:, 11] & groups[:, 60])
        n_runs += len(groups)
    assert book.combinations.members[book.pending].tolist() == [[11, 60]] and n_runs < 100


def test_the_pipeline_counts_a_pair_that_fails_together_or_says_what_it_has_not_examined():
    problem, truth = plant(12)
    result = quietly(
        uq.SurrogatePipeline(uq.PolynomialChaos(degree=1), budget=40, batch_size=24, random_state=0), problem
    )
    assert "unexamined_states" in result.causes or result.interval[0] < truth < result.interval[1]


def test_the_pipeline_clears_harmless_combinations_and_names_the_states():
    problem = uq.Problem(lambda X: X[:, 0] + 2 * X[:, 1], with_parts(8, 0.01, load=stats.norm()), above=4.5)
    pipeline = uq.SurrogatePipeline(budget=80, batch_size=30, random_state=0)
    result = quietly(pipeline, problem)
    assert_near(result, 0.99 * sf(4.5) + 0.01 * sf(2.5), at_most=0.03)
    assert result.reliable
    assert np.all(pipeline.X_[:, 1:].T @ pipeline.X_[:, 1:] > 0)
    state, probability, _ = pipeline.failure_states_.iloc[0]
    assert (state, probability) == ("part0=1", pytest.approx(0.01 * 0.99**7 * sf(2.5), rel=0.1))
