import numpy as np
import pytest
import sklearn
from scipy import stats
from sklearn.utils.estimator_checks import parametrize_with_checks

import uqlearn as uq
from uqlearn.surrogates.classifier._propagation import Sites

# Older versions of scikit-learn hand pytest a generator, which it deprecates.
CHECKS = parametrize_with_checks([uq.KrigingClassifier()])


@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_scikit_learn_checks(estimator, check):
    if sklearn.__version__.startswith("1.6.") and "sample_weight_equivalence" in repr(check):
        pytest.skip("That version makes two classes by the first row, so its two fits get different labels.")
    check(estimator)


def test_the_sites_agree_with_draws_that_have_those_signs():
    x, signs = np.array([0, 0.5, 1.2, 2]), np.array([1.0, 1, -1, 1])
    prior = np.exp(-(np.subtract.outer(x, x) ** 2)) + 0.01 * np.eye(4)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), prior, 400_000)
    kept, sites = draws[np.all(draws * signs > 0, axis=1)], Sites.settled(prior, signs)
    known = sites.whitener @ prior
    assert prior @ sites.weights == pytest.approx(kept.mean(axis=0), abs=0.03)
    assert np.sqrt(np.diag(prior - known.T @ known)) == pytest.approx(kept.std(axis=0), rel=0.1)
    assert sites.log_evidence == pytest.approx(np.log(len(kept) / len(draws)), abs=0.05)
    step = 0.01 * np.outer(x, x)
    change = Sites.settled(prior + step, signs, sites).log_evidence - sites.log_evidence
    assert np.vdot(sites.sensitivity, step) == pytest.approx(change, rel=0.2)


def curved(X):
    return X[:, 0] + 0.3 * X[:, 1] ** 2 - 0.5 * X[:, 2] - 0.5


def test_its_chances_hold_and_the_bulk_is_sure():
    X, new = np.random.default_rng(0).normal(size=(2, 4000, 3))
    classifier = uq.KrigingClassifier().fit(X[:120], np.where(curved(X[:120]) > 0, "fails", "holds"))
    chances, failed = classifier.predict_proba(new)[:, 0], curved(new) > 0
    wrong, foreseen = (
        np.mean((classifier.predict(new) == "fails") != failed),
        np.minimum(chances, 1 - chances).mean(),
    )
    assert wrong < 0.05 and 1 / 3 < wrong / foreseen < 2
    assert classifier.decision_function([[-2, 0, 0]])[0] > 3.5
    mean, covariance = classifier.predict_latent(new[:30], return_cov=True)
    assert np.array([mean, np.sqrt(covariance.diagonal())]) == pytest.approx(
        np.array(classifier.predict_latent(new[:30], True))
    )
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_the_values_behind_the_labels_help():
    X, new = np.random.default_rng(0).normal(size=(2, 4000, 20))
    slope = np.linspace(-1, 1, 20)
    X, y = X[:100], np.tanh(X[:100] @ slope)
    fits = (uq.KrigingClassifier().fit(X, y > 0, values) for values in (None, y))
    alone, helped = (np.mean(fit.predict(new) != (new @ slope > 0)) for fit in fits)
    assert helped < 0.75 * alone


def test_many_runs_in_physical_units():
    inputs = uq.Inputs({"load": stats.lognorm(1, scale=1e6), "area": stats.uniform(1e-3, 1e-3)})
    X, new = inputs.sample(3000, random_state=0), inputs.sample(3000, random_state=1)
    classifier = uq.KrigingClassifier(inputs).fit(
        inputs.to_frame(X)[["area", "load"]], X[:, 0] / X[:, 1] > 4e9
    )
    assert (
        np.mean(classifier.predict(inputs.to_frame(new)[["area", "load"]]) != (new[:, 0] / new[:, 1] > 4e9))
        < 0.003
    )


@pytest.mark.parametrize(
    ("y", "values", "message"), [([1] * 4, None, "1 class"), ([0, 0, 1, 1], [1, 2], "values")]
)
def test_bad_input_is_named(y, values, message):
    with pytest.raises(ValueError, match=message):
        uq.KrigingClassifier().fit(np.eye(4), y, values)
