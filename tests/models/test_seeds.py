"""Each kind of model gets a seed for each run."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlearn as uq

INPUTS = {"x": stats.norm()}


def by_name(x, rng):
    assert type(rng) is int
    return x + np.random.default_rng(rng).standard_normal()


def mean_of(model, inputs=INPUTS, random_state=0, budget=64):
    return (
        uq.Moments(budget=budget, random_state=random_state).fit(uq.Problem(model, inputs)).estimate().value
    )


def test_every_convention_gets_the_same_seeds_and_a_what_if_shares_them():
    models = [
        uq.Model(by_name, seed="rng"),
        uq.Model(by_name, seed="rng", vectorized=False),
        uq.Model(lambda X, rng: by_name(X[:, 0], rng), seed="rng"),
    ]
    base = mean_of(models[0])
    assert [mean_of(model) for model in models] == pytest.approx([base] * 3, abs=1e-12)
    assert mean_of(models[0], {"x": stats.norm(0.01)}) - base == pytest.approx(0.01)
    assert mean_of(models[0], random_state=1) != base


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
def test_a_program_gets_a_whole_number_unless_an_input_has_that_name():
    program = uq.Command([sys.executable, "-S", "-c", "print(0 * {{x}} + isinstance({{seed}}, int))"])
    assert mean_of(program, budget=12) == 1
    assert mean_of(program, INPUTS | {"seed": 0.5}, budget=12) == 0


def test_a_queue_has_a_column_for_it(tmp_path):
    def ask():
        return mean_of(uq.OfflineModel(tmp_path / "queue.csv", seed="seed"))

    with pytest.raises(uq.RunsPending):
        ask()
    queue = pd.read_csv(tmp_path / "queue.csv")
    assert queue.seed.dtype.kind == "i"
    queue["y"] = [by_name(x, seed) for x, seed in zip(queue.x, queue.seed.tolist(), strict=True)]
    queue.to_csv(tmp_path / "queue.csv", index=False)
    assert ask() == pytest.approx(mean_of(uq.Model(by_name, seed="rng")))


@pytest.mark.parametrize(
    ("seed", "message"), [("x", "both an input and"), ("sed", "do not match"), (3, "must name")]
)
def test_a_bad_name_is_refused(seed, message):
    with pytest.raises(ValueError, match=message):
        uq.Problem(uq.Model(by_name, seed=seed), INPUTS)
