"""On the models that people really have, a result is right or says that it is not."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor

import uqlearn as uq
from tests.contract import assert_near, diagonal, normal_problem, quietly

sf = stats.norm.sf
SEARCHES = [uq.SubsetSimulation(), uq.LineSampling(), uq.DirectionalSampling()]


def seeded(estimator, seed=0):
    estimator = clone(estimator)
    return estimator.set_params(random_state=seed) if "random_state" in estimator.get_params() else estimator


def silently_wrong(result, truth):
    low, high = result.interval
    return result.reliable and abs(result.value - truth) > high - low


def load_cases():
    """The middle case is rare, and holds nine tenths of the failures."""
    chances, shifts = np.array([0.6, 0.002, 0.398]), np.array([0, 3.2, 0.3])
    inputs = [stats.rv_discrete(values=(range(3), chances)), stats.norm(), stats.norm()]
    problem = uq.Problem(lambda X: shifts[X[:, 0].astype(int)] + diagonal(X[:, 1:]), inputs, above=4)
    return problem, chances @ sf(4 - shifts)


def test_cross_entropy_gives_a_rare_load_case_its_share():
    problem, truth = load_cases()
    sampler = uq.CrossEntropy(random_state=0).fit(problem)
    assert_near(sampler.estimate(), truth, at_most=0.08)
    assert sampler.estimate().reliable and problem.model.n_calls <= 8000
    assert sampler.failure_weights_ @ (sampler.failure_samples_[:, 0] == 1) == pytest.approx(0.87, abs=0.06)


@pytest.mark.parametrize("search", SEARCHES, ids=repr)
def test_no_search_passes_a_rare_load_case_by_in_silence(search):
    problem, truth = load_cases()
    assert sum(silently_wrong(quietly(seeded(search, seed), problem), truth) for seed in range(8)) <= 1


def test_a_search_that_passes_a_rare_value_by_is_told_which():
    inputs = {"z": stats.norm(), "ice": stats.bernoulli(1e-5)}
    problem = uq.Problem(lambda X: X[:, 0] + 30 * X[:, 1], inputs, above=4.5)
    assert "'ice' is 1" in " ".join(quietly(uq.SubsetSimulation(random_state=0), problem).warnings)


def test_a_harmless_rare_value_raises_no_warning():
    inputs = [stats.norm(), stats.bernoulli(5e-3)]
    problem = uq.Problem(lambda X: X[:, 0] - X[:, 1], inputs, above=3.5)
    for estimator in (uq.CrossEntropy(), uq.SubsetSimulation(), uq.LineSampling()):
        result = quietly(seeded(estimator), problem)
        assert_near(result, 0.995 * sf(3.5) + 0.005 * sf(4.5))
        assert result.reliable


def test_a_value_that_no_run_had_is_named_and_a_counts_tail_is_not():
    cases = stats.rv_discrete(values=([0, 1, 2], [0.6, 1e-6, 0.4 - 1e-6]))
    result = quietly(uq.Moments(budget=500, random_state=0), uq.Problem(diagonal, {"case": cases}))
    assert "'case' was never 1" in result.warnings[0]
    assert quietly(
        uq.Moments(budget=500, random_state=0), uq.Problem(diagonal, [stats.poisson(0.7)])
    ).reliable


def test_a_crash_beyond_the_threshold_is_no_second_mode():
    problem = normal_problem(
        lambda X: np.where(X[:, 0] > 3.9, np.nan, X[:, 0]), 5, above=3.5, on_error="failure"
    )
    assert sum(quietly(uq.SubsetSimulation(random_state=seed), problem).reliable for seed in range(10)) >= 9


def test_form_meets_a_crash_in_one_input_among_many():
    problem = normal_problem(
        lambda X: np.where(X[:, 17] < -3.6, np.nan, X[:, 0]), 40, above=3.5, on_error="failure"
    )
    assert "mode is missing" in " ".join(quietly(uq.FORM(), problem).warnings)


@pytest.mark.parametrize(("curvature", "flagged"), [(0.015, False), (0.07, True)])
def test_form_warns_from_an_error_of_a_tenth(curvature, flagged):
    # The true probabilities are 5% and 17% below the tangent's.
    result = quietly(uq.FORM(), normal_problem(lambda X: X[:, 0] - curvature * X[:, 1] ** 2, above=3))
    assert result.reliable != flagged


def test_subset_simulation_ends_on_a_very_noisy_model():
    for seed in range(15):
        rng = np.random.default_rng(seed)
        problem = normal_problem(lambda X, rng=rng: X[:, 0] + 2 * rng.normal(size=len(X)), above=9)
        assert quietly(uq.SubsetSimulation(budget=2000, random_state=seed), problem).n_calls == 2000


def test_cross_entropy_turns_to_markov_moves_among_very_many_modes():
    problem = normal_problem(lambda X: X.max(axis=1), 50, above=4.6)
    sampler = uq.CrossEntropy(random_state=0).fit(problem)
    result = sampler.estimate()
    assert "Markov moves" in result.method and result.n_calls == problem.model.n_calls == 8000
    assert_near(result, 50 * sf(4.6), at_most=0.6)
    assert len(set(sampler.failure_samples_.argmax(axis=1))) >= 15
    assert sampler.estimate(extra_calls=16_000).relative_error < result.relative_error
    assert uq.plot.exceedance(sampler).lines
    borrowed = uq.ImportanceSampling(budget=500, random_state=0).fit(problem, estimator=sampler)
    with pytest.warns(uq.ReliabilityWarning, match="gave this proposal up"):
        borrowed.estimate()


@pytest.mark.parametrize(
    ("proposal", "below"),
    [(stats.expon(3.3, 0.3), None), (stats.uniform(2.5, 0.8), None), (stats.norm(3, 1), -3)],
    ids=["starts too deep", "ends too soon", "one side of two"],
)
def test_a_proposal_that_cuts_off_failures_is_flagged(proposal, below):
    problem = normal_problem(diagonal, 1, above=3, below=below)
    with pytest.warns(uq.ReliabilityWarning, match="draws few points or none"):
        result = uq.ImportanceSampling(proposal, random_state=0).fit(problem).estimate()
    assert result.n_calls == problem.model.n_calls == 8000


def test_a_proposal_that_ends_at_the_threshold_is_sound():
    result = quietly(
        uq.ImportanceSampling(stats.expon(3, 0.5), random_state=0), normal_problem(diagonal, 1, above=3)
    )
    assert_near(result, sf(3), at_most=0.02)
    assert result.reliable


@pytest.mark.parametrize("unit", [1e-220, 1e220])
class TestNearTheLimitsOfFloatingPoint:
    @pytest.mark.parametrize("estimator", [uq.FORM(), uq.CrossEntropy(budget=2000), *SEARCHES], ids=repr)
    def test_probabilities(self, estimator, unit):
        result = quietly(seeded(estimator), normal_problem(lambda X: unit * diagonal(X), above=3 * unit))
        assert_near(result, sf(3))
        assert result.reliable

    @pytest.mark.parametrize(
        "estimator",
        [
            uq.Moments(),
            uq.Quadrature(),
            uq.TaylorMoments(),
            uq.AdaptiveImportanceSampling(),
            uq.Quantile(0.5),
        ],
        ids=repr,
    )
    def test_a_mean_is_right_and_a_lost_variance_is_flagged(self, estimator, unit):
        result = quietly(seeded(estimator), normal_problem(lambda X: unit * (7 + diagonal(X))))
        assert result.value / unit == pytest.approx(7, abs=0.06)
        assert result.reliable != hasattr(result, "variance")
        assert not result.interval[1] - result.interval[0] <= 1e-9 * unit

    def test_particles(self, unit):
        walk = uq.MarkovProblem(
            0.0, lambda x, rng: x + unit * rng.normal(size=x.shape), n_steps=9, above=12 * unit
        )
        assert_near(quietly(uq.ParticleSplitting(random_state=0), walk), sf(4))


def test_a_complex_state_keeps_its_imaginary_part():
    def step(z, rng):
        return z + rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape)

    particles = uq.ParticleSplitting(random_state=0).fit(
        uq.MarkovProblem(0.0, step, np.abs, n_steps=8, above=10)
    )
    assert_near(particles.estimate(), np.exp(-100 / 16))
    assert np.abs(particles.failure_samples_).min() >= 10 and particles.failure_scores_.dtype == float
    with pytest.raises(uq.ModelError, match="must be real"):
        uq.ParticleSplitting().fit(uq.MarkovProblem(1j, step, n_steps=2, above=3))


@pytest.mark.parametrize(
    "use",
    [
        lambda X, y: uq.SobolIndices().fit(X, y),
        lambda X, y: uq.PAWN().fit(X * 1j, y.real),
        lambda X, y: uq.check_surrogate(uq.Kriging(), X, y.astype(object)),
        lambda X, y: uq.SurrogatePipeline().fit(normal_problem(diagonal, above=3), runs=(X, y)),
        lambda X, y: uq.mcmc.metropolis_hastings(lambda X: 1j * X[:, 0], [1.0], 10),
    ],
)
def test_complex_numbers_are_refused_wherever_they_come_in(use):
    X = np.random.default_rng(0).normal(size=(60, 2))
    with pytest.raises(ValueError, match="complex"):
        use(X, X[:, 0] + 1j * X[:, 1])


def test_a_masked_output_is_missing_and_not_its_hidden_value():
    X = np.random.default_rng(0).normal(size=(60, 2))
    masked = np.ma.masked_array(np.where(X[:, 0] > 1, 99 * X[:, 1], X[:, 0]), X[:, 0] > 1)
    with pytest.warns(uq.ReliabilityWarning):
        sobol = uq.SobolIndices(random_state=0).fit(X, masked)
    assert not sobol.reliable_ and sobol.first_order_ == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("dim", [1, 6])
def test_quadrature_does_not_settle_before_a_hinge(dim):
    result = quietly(
        uq.Quadrature(), normal_problem(lambda X: diagonal(X) / 4 + 8 * np.maximum(diagonal(X) - 2, 0), dim)
    )
    assert not result.reliable or result.mean == pytest.approx(8 * (stats.norm.pdf(2) - 2 * sf(2)), rel=0.1)


def test_taylor_steps_follow_the_precision():
    result = quietly(uq.TaylorMoments(), normal_problem(lambda X: np.round(300 + X @ [0.8, 0.6], 4)))
    assert result.reliable and result.std == pytest.approx(1, abs=0.01)


class TestAFittedRegressorAsTheModel:
    inputs = uq.Inputs.standard_normal(2)

    @staticmethod
    def model(X):
        return X[:, 0] + np.sin(X[:, 1]) / 2

    def estimate(self, regressor, n, spread, estimator=None):
        X = spread * self.inputs.sample(n, "lhs", random_state=0)
        problem = uq.Problem(regressor.fit(X, self.model(X)), self.inputs, above=3)
        return quietly(seeded(estimator or uq.CrossEntropy(budget=2000)), problem)

    def test_a_good_one_is_named_and_believed(self):
        result = self.estimate(uq.Kriging(), 120, 2)
        truth = stats.norm.expect(lambda x: sf(3 - np.sin(x) / 2))
        assert_near(result, truth, at_most=0.05)
        assert result.reliable and "on a surrogate" in result.method and "model calls" not in str(result)

    @pytest.mark.parametrize("estimator", [None, uq.FORM()])
    def test_one_that_never_saw_the_threshold_is_flagged(self, estimator):
        assert "none of its runs reached" in " ".join(
            self.estimate(uq.Kriging(), 15, 0.7, estimator).warnings
        )

    def test_its_error_widens_a_mean(self):
        poor, good = (self.estimate(uq.Kriging(), n, 1, uq.Moments(budget=2000)) for n in (8, 100))
        assert poor.interval[0] < 0 < poor.interval[1] and poor.std_error > 5 * good.std_error

    def test_one_that_knows_no_error_is_flagged(self):
        result = self.estimate(ExtraTreesRegressor(5, random_state=0), 100, 2, uq.Moments(budget=500))
        assert "error is unknown" in result.warnings[0]
