"""The figures of convergence, exceedance, failures and weights, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import uqlearn as uq
from tests.plot.reading import band, drawn, points


@pytest.mark.filterwarnings("ignore::uqlearn.ReliabilityWarning")
@pytest.mark.parametrize(
    "kind",
    [
        uq.MonteCarlo,
        uq.CrossEntropy,
        uq.SubsetSimulation,
        uq.LineSampling,
        uq.DirectionalSampling,
        uq.AdaptiveDirectionalStratification,
        uq.Moments,
        uq.Quantile,
        uq.AdaptiveImportanceSampling,
    ],
)
def test_convergence_ends_at_the_result(kind, plane, ax):
    estimator = kind(budget=3000, random_state=0, **({"level": 0.9} if kind is uq.Quantile else {}))
    result = estimator.fit(plane).estimate()
    uq.plot.convergence(estimator, ax=ax)
    assert points(ax, "result").tolist() == [[result.n_calls, result.value]]
    assert ax.get_ylim()[0] <= result.interval[0] < result.interval[1] <= ax.get_ylim()[1]
    if hasattr(estimator, "failure_samples_"):
        failures = points(uq.plot.failure_samples(estimator, names=("load", "strength")), "typical")
        assert np.all(failures @ [0.6, -0.8] >= 2.5 - 1e-6)


def test_convergence_leaves_the_levels_of_learning_out_of_the_estimate(entropy, ax):
    uq.plot.convergence(entropy, reference=0.5, ax=ax)
    calls, _ = points(ax, "running").T
    assert calls.min() > drawn(ax, "learning").get_width() == entropy.history_[-1]["n_calls"]
    assert band(ax, "95%", calls[-1:]).ravel() == pytest.approx(entropy.estimate().interval)
    assert ax.get_ylim()[1] > 0.5


@pytest.mark.parametrize("estimator", [uq.Moments(budget=1000, random_state=0), uq.Quadrature(order=2)])
def test_convergence_picks_one_of_several_outputs(estimator, ax):
    estimator.fit(uq.Problem(lambda X: X + np.array([3, 7]), uq.Inputs.standard_normal(2))).estimate()
    uq.plot.convergence(estimator, output="y2", ax=ax)
    assert points(ax, "running")[:, 1] == pytest.approx(7, abs=0.2)
    assert ax.get_ylabel() == "mean of y2"
    with pytest.raises(ValueError, match="output must be a position from 0 to 1"):
        uq.plot.convergence(estimator, output=2)


def test_convergence_of_particles_and_of_levels_of_fidelity(splitting, ax):
    assert points(uq.plot.convergence(splitting, ax=ax), "result")[0, 1] == splitting.estimate().value
    models = [lambda X: X[:, 0], lambda X: 2 + X[:, 0] + 0.1 * X[:, 0] ** 3]
    problem = uq.MultilevelProblem(models, uq.Inputs.standard_normal(1), costs=[1, 10])
    estimator = uq.MultilevelMonteCarlo(random_state=0).fit(problem)
    estimator.estimate()
    assert points(uq.plot.convergence(estimator), "result")[0, 1] == pytest.approx(2, abs=0.1)


def test_convergence_tells_surrogate_calls_from_true_ones(pipeline):
    outer, inner = uq.plot.convergence(pipeline), uq.plot.convergence(pipeline.estimator_)
    assert (outer.get_xlabel(), points(outer, "result")[0, 0]) == ("model calls", len(pipeline.X_))
    assert (inner.get_xlabel(), points(inner, "result")[0, 0]) == ("surrogate calls", 2000)


def test_a_single_approximation_has_no_convergence(plane):
    with pytest.raises(TypeError, match="SORM gives a single approximation"):
        uq.plot.convergence(uq.SORM().fit(plane))


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.parametrize("kind", [uq.MonteCarlo, uq.CrossEntropy, uq.Quantile])
def test_the_band_of_an_exceedance_curve_holds_the_truth(kind, side, ax):
    sign = 1 if side == "above" else -1
    problem = uq.Problem(lambda X: 5 + X @ [0.6, 0.8], uq.Inputs.standard_normal(2), **{side: 5 + 2 * sign})
    options = {uq.MonteCarlo: {"budget": 30_000}, uq.Quantile: {"level": 0.5 + 0.4 * sign}}.get(kind, {})
    estimator = kind(confidence=0.9999, random_state=0, **options).fit(problem)
    estimator.estimate()
    thresholds, _ = points(uq.plot.exceedance(estimator, ax=ax), "estimated").T
    low, high = band(ax, "99.99%", thresholds)
    truth = stats.norm.sf(sign * (thresholds - 5))
    assert np.mean((low <= truth) & (truth <= high)) > 0.95
    assert np.median(high / low) < 2 and truth.min() < 2e-3
    assert ("≥" if sign > 0 else "≤") in ax.get_ylabel()


def test_exceedance_of_a_band_is_by_its_margin(ax):
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(1), above=2, below=-2)
    sampler = uq.MonteCarlo(budget=8000, random_state=0).fit(problem)
    sampler.estimate()
    margins, probabilities = points(uq.plot.exceedance(sampler, ax=ax), "estimated").T
    assert probabilities == pytest.approx(2 * stats.norm.sf(2 + margins), abs=0.03)
    assert ax.get_ylabel() == "P(margin ≥ threshold)"


@pytest.mark.parametrize(("name", "law"), [("subset", stats.norm().sf), ("splitting", stats.norm(0, 3).cdf)])
def test_exceedance_from_the_bulk_to_the_threshold(name, law, request, ax):
    thresholds, probabilities = points(uq.plot.exceedance(request.getfixturevalue(name), ax=ax), "estim").T
    inner = law(thresholds) > 1e-3
    assert probabilities[inner] == pytest.approx(law(thresholds[inner]), rel=0.6)
    assert probabilities.max() > 0.9


@pytest.mark.parametrize(("kind", "options"), [(uq.MonteCarlo, {"design": "sobol"}), (uq.CrossEntropy, {})])
def test_a_thinned_quasi_random_record_gives_a_true_curve(kind, options, ax):
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs.standard_normal(2), above=1)
    sampler = kind(budget=2**18, random_state=0, **options).fit(problem)
    sampler.estimate()
    thresholds, probabilities = points(uq.plot.exceedance(sampler, ax=ax), "estimated").T
    inner = thresholds < 1.8
    assert probabilities[inner] == pytest.approx(stats.norm.sf(thresholds[inner]), rel=0.25)


def test_a_count_is_drawn_in_steps_and_not_from_lost_weights(ax):
    problem = uq.Problem(lambda X: X[:, 0], uq.Inputs([stats.poisson(3)]), above=6)
    plain, weighted = (kind(budget=2000, random_state=0) for kind in (uq.MonteCarlo, uq.CrossEntropy))
    plain.fit(problem).estimate()
    assert drawn(uq.plot.exceedance(plain, ax=ax), "estimated").get_drawstyle() == "steps-pre"
    weighted.fit(problem).estimate()
    with pytest.raises(ValueError, match="'x1' is discrete"):
        uq.plot.exceedance(weighted)


@pytest.mark.parametrize("name", ["entropy", "subset"])
def test_the_first_direction_is_the_way_to_failure(name, request, ax):
    uq.plot.failure_samples(request.getfixturevalue(name), ax=ax)
    along, _ = points(ax, "typical").T
    # The mean of a normal beyond 2.5; points picked without their weights would lie further out.
    assert along.mean() == pytest.approx(stats.norm.pdf(2.5) / stats.norm.sf(2.5), abs=0.1)
    assert "strength" in ax.get_xlabel() and "load" in ax.get_xlabel() and "span" not in ax.get_xlabel()


def test_each_level_lies_beyond_its_threshold(subset, ax):
    uq.plot.failure_samples(subset, names=["load", "strength"], ax=ax)
    cut = subset.history_[1]["threshold"]
    assert np.all(points(ax, "first level") @ [0.6, -0.8] <= cut + 1e-9)
    assert np.all(points(ax, f"output > {cut:.3g}") @ [0.6, -0.8] >= cut - 1e-9)


def test_two_inputs_are_found_among_hundreds(ax):
    sampler = uq.SubsetSimulation(random_state=0).fit(uq.problems.load("parabola-300").problem)
    sampler.estimate()
    uq.plot.failure_samples(sampler, ax=ax)
    for label, name in ((ax.get_xlabel(), "x1"), (ax.get_ylabel(), "x2")):
        assert name in label.split()[:2] and len(label.splitlines()[0]) < 45


@pytest.mark.parametrize("names", [("load", "lode"), ("load",), "load", 3])
def test_wrong_names_are_refused(names, entropy):
    with pytest.raises(ValueError, match="names must be 2 of the inputs 'span', 'load'"):
        uq.plot.failure_samples(entropy, names=names)


def test_weights_are_summed_from_the_heaviest(entropy, ax):
    diagnostics = entropy.estimate().diagnostics
    line = uq.plot.weights(entropy, ax=ax).lines[0]
    shares = line.get_ydata()
    assert (shares[0], shares[-1]) == pytest.approx((diagnostics["largest_weight_share"], 1))
    assert f"worth {diagnostics['effective_sample_size']:,.0f} equal" in line.get_label()


def test_paths_follow_the_bridge_to_failure(splitting, ax):
    uq.plot.particle_paths(splitting, n_paths=10, ax=ax)
    paths = np.array([line.get_ydata() for line in ax.lines[:-2]])
    assert 5 < len(paths) <= 10 and np.all(paths[:, 0] == 0) and np.all(paths[:, -1] <= -9)
    end = -3 * stats.norm.pdf(3) / stats.norm.sf(3)
    assert points(ax, "their mean")[:, 1] == pytest.approx(np.linspace(0, end, 10), abs=1)
    assert points(ax, "threshold")[0, 1] == -9
