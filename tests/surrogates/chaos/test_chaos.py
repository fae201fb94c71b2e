import chaospy
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import lars_path

import uqlearn as uq
from uqlearn.surrogates.chaos._stepwise import least_angle

CUBE = uq.Inputs([stats.uniform()] * 3)
ISHIGAMI = uq.Inputs([stats.uniform(-np.pi, 2 * np.pi)] * 3)


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def product_and_sum(X):
    return X[:, 0] * X[:, 1] + X[:, 2]


def fit(model, inputs, n, **options):
    X = inputs.sample(n, "lhs", random_state=0)
    return uq.PolynomialChaos(inputs, **options).fit(X, model(X))


def error(chaos, model, inputs):
    X = inputs.sample(2000, random_state=1)
    return np.mean((chaos.predict(X) - model(X)) ** 2) / model(X).var()


def test_the_default_finds_ishigami_and_its_indices():
    chaos = fit(ishigami, ISHIGAMI, 100)
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = first + second + joint
    assert error(chaos, ishigami, ISHIGAMI) < 1e-14
    assert (chaos.mean_, chaos.variance_) == pytest.approx((3.5, variance))
    assert chaos.first_order_ * variance == pytest.approx([first, second, 0], abs=1e-6)
    assert chaos.total_order_ * variance == pytest.approx([first + joint, second, joint])
    assert chaos.sobol_index("x1", 2) == pytest.approx(joint / variance)
    assert chaos.sobol_index(0, 2, kind="closed") == pytest.approx(1 - second / variance)
    assert chaos.sobol_index(1, 2, kind="total") == pytest.approx(1 - first / variance)


@pytest.mark.parametrize(
    ("model", "dim", "n", "n_terms"),
    [
        (lambda X: X @ np.linspace(1, 2, 100), 100, 150, 101),
        (lambda X: X[:, 0] - 3 * X[:, 1] ** 2, 100, 100, 3),
        (lambda X: X[:, 3] * X[:, 60], 100, 100, 2),
        (lambda X: X[:, 0] * X[:, 4] * X[:, 7], 10, 100, 2),
    ],
)
def test_polynomials_in_many_inputs_are_recovered_exactly(model, dim, n, n_terms):
    inputs = uq.Inputs.standard_normal(dim)
    chaos = fit(model, inputs, n)
    assert error(chaos, model, inputs) < 1e-20
    assert len(chaos.coef_) == n_terms


@pytest.mark.parametrize("dim", [2, 100])
def test_pure_noise_earns_almost_no_term(dim):
    chaos = fit(lambda X: np.random.default_rng(5).normal(size=len(X)), uq.Inputs.standard_normal(dim), 200)
    assert chaos.variance_ < 0.2


@pytest.mark.parametrize("law_is_known", [True, False])
def test_a_kink_does_not_make_the_tails_explode(law_is_known):
    inputs = uq.Inputs.standard_normal(2)
    X = inputs.sample(150, random_state=0)
    chaos = uq.PolynomialChaos(inputs if law_is_known else None).fit(X, np.abs(X[:, 0]) + X[:, 1])
    assert error(chaos, lambda X: np.abs(X[:, 0]) + X[:, 1], inputs) < 0.5


def test_the_standard_deviation_is_not_flattered_by_the_choice_of_terms():
    def model(X):
        return np.exp(X[:, 0] * X[:, 1]) / (1 + X[:, 2])

    X = CUBE.sample(2000, random_state=1)
    mean, std = fit(model, CUBE, 80).predict(X, return_std=True)
    assert np.mean(np.abs(mean - model(X)) < 1.96 * std) > 0.85
    assert np.mean(std**2) < 1e-4 * model(X).var()


@pytest.mark.parametrize("method", ["auto", "adaptive", "least_squares", "lars", "gauss", "smolyak"])
def test_every_method_gives_the_exact_indices_of_a_polynomial(method):
    chaos = uq.PolynomialChaos(CUBE, degree=2, method=method)
    X = chaos.quadrature_nodes()[::-1] if method in ("gauss", "smolyak") else CUBE.sample(30, random_state=0)
    chaos.fit(X, 1e6 + product_and_sum(X))
    assert chaos.mean_ - 1e6 == pytest.approx(0.75)
    assert chaos.first_order_ == pytest.approx(np.array([3, 3, 12]) / 19)
    assert chaos.sobol_index(0, 1) == pytest.approx(1 / 19)


@pytest.mark.parametrize(("method", "n", "bound"), [("least_squares", 400, 1e-2), ("lars", 150, 1e-7)])
def test_the_degree_is_raised_when_none_is_given(method, n, bound):
    assert error(fit(ishigami, ISHIGAMI, n, method=method), ishigami, ISHIGAMI) < bound


def test_terms_enter_as_on_the_lasso_path_until_that_drops_one():
    rng = np.random.default_rng(0)
    values, y = rng.normal(size=(60, 40)), rng.normal(size=40)
    path = lars_path(stats.zscore(values.T), y, method="lasso")[2][:, 1:] != 0
    steps = np.argmax(path.sum(axis=0) != np.arange(1, path.shape[1] + 1))
    order = list(least_angle(values, y))
    assert steps > 5
    assert len(order) == 39
    assert order[:steps] == np.argsort(-path[:, :steps].sum(axis=1))[:steps].tolist()


def test_a_fixed_degree_with_too_few_points_turns_sparse():
    inputs = uq.Inputs.standard_normal(20)
    assert error(fit(product_and_sum, inputs, 60, degree=2), product_and_sum, inputs) < 1e-20


def test_truncations_keep_the_terms_that_they_promise():
    inputs = uq.Inputs([stats.uniform()] * 2)

    def terms(**options):
        return set(
            map(tuple, fit(lambda X: X[:, 0], inputs, 40, degree=4, **options).multi_indices_.tolist())
        )

    on_axes = {(k, 0) for k in range(5)} | {(0, k) for k in range(5)}
    assert len(terms()) == 15
    assert terms(q_norm=0.5) == on_axes | {(1, 1)}
    assert terms(max_interaction=1) == on_axes


def test_projection_refuses_runs_that_miss_its_nodes():
    with pytest.raises(ValueError, match="quadrature_nodes"):
        fit(product_and_sum, CUBE, 27, degree=2, method="gauss")


def test_projection_has_an_error_bar_that_covers_its_error():
    chaos = uq.PolynomialChaos(ISHIGAMI, degree=8, method="gauss")
    chaos.fit(chaos.quadrature_nodes(), ishigami(chaos.quadrature_nodes()))
    X = ISHIGAMI.sample(500, random_state=0)
    mean, std = chaos.predict(X, return_std=True)
    assert 0.01 < np.std((mean - ishigami(X)) / std) < 1


@pytest.mark.parametrize(("mean", "std"), [(10, 0.1), (100, 1), (2e11, 1e10)])
def test_a_normal_input_far_from_zero_has_the_right_spread(mean, std):
    chaos = fit(lambda X: X[:, 0], uq.Inputs([stats.norm(mean, std)]), 40, degree=6)
    assert (chaos.mean_, np.sqrt(chaos.variance_)) == pytest.approx((mean, std), rel=1e-9)


@pytest.mark.parametrize(
    "law", [stats.gumbel_r(5, 2), stats.lognorm(0.5), stats.triang(0.3), stats.poisson(4), stats.t(7)]
)
def test_any_marginal_gives_the_moments_of_a_square(law):
    chaos = fit(lambda X: X[:, 0] ** 2, uq.Inputs([law]), 30)
    assert chaos.mean_ == pytest.approx(law.moment(2), rel=1e-6)
    assert chaos.variance_ == pytest.approx(law.moment(4) - law.moment(2) ** 2, rel=1e-6)


def test_an_input_without_moments_goes_through_its_score():
    chaos = fit(lambda X: np.arctan(X[:, 0]), uq.Inputs([stats.cauchy()]), 200)
    assert chaos.variance_ == pytest.approx(np.pi**2 / 12, rel=0.05)


def test_a_wide_lognormal_is_expanded_in_its_score_when_that_fits_better():
    chaos = fit(lambda X: np.log(X[:, 0]) ** 2, uq.Inputs([stats.lognorm(1)]), 30)
    assert (chaos.mean_, chaos.variance_) == pytest.approx((1, 2))
    with pytest.raises(ValueError, match="scores=True"):
        chaos.to_chaospy()
    assert chaos.to_chaospy(scores=True)(3.0) == pytest.approx(9)


def test_discrete_and_constant_inputs():
    chaos = fit(
        lambda X: X.sum(axis=1), uq.Inputs([stats.bernoulli(0.5), 7.0, stats.uniform()]), 30, degree=3
    )
    assert chaos.first_order_ == pytest.approx([0.75, 0, 0.25])
    assert chaos.multi_indices_.max(axis=0).tolist() == [1, 3]
    assert chaos.sobol_index("x2") == 0


def test_dependent_inputs_have_moments_but_no_sobol_indices():
    inputs = uq.Inputs([stats.norm(1, 1), stats.norm(0, 2)], uq.GaussianCopula([[1, 0.5], [0.5, 1]]))
    chaos = fit(lambda X: X.sum(axis=1), inputs, 20)
    assert (chaos.mean_, chaos.variance_) == pytest.approx((1, 7))
    assert chaos.sobol_index(0, 1, kind="closed") == pytest.approx(1)
    with pytest.raises(ValueError, match="ShapleyEffects"):
        chaos.sobol_index(0)
    assert not hasattr(chaos, "first_order_")


def test_several_outputs_each_get_their_own_terms():
    t = np.array([0.0, 1.0, 2.0])
    chaos = fit(lambda X: X[:, :1] * t + X[:, 1:] * t**2, uq.Inputs.standard_normal(2), 20)
    assert chaos.variance_ == pytest.approx([0, 2, 20])
    assert chaos.first_order_[:, 0] == pytest.approx([np.nan, 0.5, 0.2], nan_ok=True)


def test_with_no_inputs_the_training_rows_are_the_law():
    X = np.random.default_rng(0).gamma(2, size=(60, 1))
    chaos = uq.PolynomialChaos().fit(X, X[:, 0] ** 2)
    assert (chaos.mean_, chaos.variance_) == pytest.approx((np.mean(X**2), np.var(X**2)))


def test_more_points_than_the_search_uses_all_set_the_coefficients():
    X = np.random.default_rng(0).normal(size=(10_000, 1))
    y = X[:, 0] + np.random.default_rng(1).normal(size=len(X))
    chaos = uq.PolynomialChaos(degree=1, method="adaptive").fit(X, y)
    assert chaos.predict(X) == pytest.approx(np.polyval(np.polyfit(X[:, 0], y, 1), X[:, 0]))


def test_chaospy_gets_the_same_polynomial():
    inputs = uq.Inputs([chaospy.Normal(1, 2), 3.0, chaospy.Uniform(0, 2)])
    chaos = fit(lambda X: np.column_stack([X[:, 0] ** 2 * X[:, 2], X[:, 2]]), inputs, 30)
    polynomial, X = chaos.to_chaospy(), inputs.sample(5, random_state=3)
    assert pytest.approx(chaos.predict(X)) == polynomial(*X.T).T
    joint = chaospy.J(chaospy.Normal(1, 2), chaospy.Uniform(), chaospy.Uniform(0, 2))
    nodes, weights = chaospy.generate_quadrature(2, joint, rule="gaussian")
    assert polynomial(*nodes) @ weights == pytest.approx([5, 1])
