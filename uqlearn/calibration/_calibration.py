"""Bayesian calibration of a slow model."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from uqlearn._support.causes import Concern, as_concern
from uqlearn._support.checks import as_generator, check_count, draw_seed
from uqlearn._support.labels import codes_of
from uqlearn._support.parameters import parameters
from uqlearn.calibration._failure import FailureGivenData
from uqlearn.calibration._likelihood import NormalLikelihood
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration._result import CalibrationEstimate
from uqlearn.calibration._samplers import Sampled
from uqlearn.calibration._target import PosteriorTarget
from uqlearn.core import (
    Estimate,
    Estimator,
    Evaluator,
    ProbabilityEstimate,
    Problem,
    around,
    as_shown,
    check_problem,
    check_progress,
    critical_value,
    quietly,
    warn_unreliable,
    watching,
)
from uqlearn.inputs import Inputs, marginal
from uqlearn.learning import Loop, Surrogates, key_of
from uqlearn.surrogates import check_surrogates

# Up to this budget "auto" uses a surrogate. Beyond it, sampling the model is the surer and the quicker.
_SMALL_BUDGET = 2000
_DEFAULT_BUDGETS = {True: 300, False: 20_000}
_LEAST_BUDGETS = {True: 20, False: 200}
_SAMPLES, _PREDICTIONS = 4000, 1000
# Each of the four tests flags below this, so together they flag at most 1% of the data that a model explains.
_REJECTED = 0.0025
_CHECKS = {
    "fit": (
        "The model cannot explain the measurements: its best predictions miss them by more than the "
        "noise allows",
        "Check the units, the noise and the prior, and what the model leaves out.",
    ),
    "scatter": ("The repeats scatter more than the noise allows", "Raise noise, or give it a distribution."),
    "pattern": (
        "The model cannot explain the measurements: its residuals run in a pattern along the outputs",
        "Look for what the model leaves out, or give noise a covariance.",
    ),
    "prior": (
        "The measurements are explained only by parameters that the prior all but rules out",
        "Check the units, or widen the prior.",
    ),
}


@parameters(kw_only=True, without=["target_relative_error"])
class BayesianCalibration(Estimator):
    """Find the posterior of a model's parameters given measurements, and the evidence.

    A slow model is replaced by a surrogate of its outputs, which is trained on batches from the posterior
    so far, and whose error is measured there. The posterior is sampled by adaptive importance sampling, which
    suits up to about twenty parameters and several modes.

    Parameters
    ----------
    surrogate : "auto", regressor, list or None
        "auto" uses one up to a budget of 2000, and chooses it as `SurrogatePipeline` does. None never does.
    budget : int, optional
        The runs of the model: 300 by default, and 20,000 with ``surrogate=None``.
    batch_size : int, optional
        The most runs asked for at once, after a surrogate's first design.
    confidence : float
        The level of the credible intervals too.
    progress : "auto" or bool
    asynchronous : bool
        With a surrogate, start a run whenever a worker is free.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    samples_ : ndarray of shape (4000, d)
        Equally weighted draws from the posterior, in physical units.
    noise_samples_ : ndarray of shape (4000, q)
        Those of the unknown standard deviations.
    predictions_ : data frame
        The measured outputs at the first 1000 draws.
    replicates_ : data frame or None
        The same with noise added: measurements that the calibrated model might have given.
    observed_ : data frame or None
        The measurements, under the outputs' names.
    posterior_ : Inputs
        Fitted to `samples_`, for moments and sensitivity. Its tails are a guess: see `probability`.
    n_reused_ : int
        With a surrogate, the runs that the model's store already held.
    history_ : list of dict
        A row per batch, with the posterior means as `value`, and `log_evidence`.

    Examples
    --------
    >>> from scipy import stats
    >>> data = CalibrationProblem(lambda k: 2 * k, {"k": stats.norm(0, 1)}, [2.0], noise=1.0)
    >>> result = BayesianCalibration(budget=30, random_state=0).fit(data).estimate()
    >>> round(result.value, 2), round(result.std**2, 2)
    (0.8, 0.2)

    References
    ----------
    Kennedy and O'Hagan (2001), Bayesian calibration of computer models; Gelman, Meng and Stern (1996),
    Posterior predictive assessment of model fitness via realized discrepancies.
    """

    surrogate: Any = "auto"
    progress: bool | str = "auto"
    asynchronous: bool = False

    def probability(self, problem: Problem, budget: int = 2000) -> ProbabilityEstimate:
        """Return the probability of failure given the measurements, from up to `budget` runs.

        The problem's inputs include the prior's, by name. For those, the prior's distributions are used, and
        the others are independent of them. The result's `n_calls` counts this question's runs only.
        """
        check_problem(problem, self, needs_threshold=True)
        with quietly():
            calibrated = self.estimate()
            budget = check_count("budget", budget, minimum=_LEAST_BUDGETS[self._uses_surrogate])
            source = self.problem_._problem, key_of(problem, self._target.key)
            failure = FailureGivenData(
                self._sampled, self.samples_, problem, *source, as_generator(self._seed)
            )
            result = failure.estimate(budget, self.batch_size, self.confidence, self.asynchronous)
        concerns = (
            *result.warnings,
            *(as_concern(text).after("In the calibration:") for text in calibrated.warnings),
        )
        warn_unreliable(concerns)
        return replace(result, method=f"Failure given the data: {result.method}", warnings=concerns)

    @cached_property
    def posterior_(self) -> Inputs:
        """Inputs that are fitted to `samples_`."""
        prior, columns = (
            self.problem_.prior,
            dict(zip(self.problem_.prior.names, self.samples_.T, strict=True)),
        )
        fitted = {
            v.name: columns[v.name]
            for v in prior.random_variables
            if not v.labels and np.ptp(columns[v.name])
        }
        others = {name: float(x[0]) for name, x in columns.items()}
        for variable in filter(lambda each: each.labels, prior.variables):
            shares = np.equal.outer(columns[variable.name], codes_of(variable.labels)).mean(axis=0)
            others[variable.name] = marginal(
                "categorical", values=dict(zip(variable.labels, shares, strict=True))
            )
        variables = [variable for variable in prior.variables if variable.name in fitted]
        bounds: Any = {
            v.name: [end if math.isfinite(end) else None for end in v.frozen.support()] for v in variables
        }
        families = {v.name: "empirical" if v.discrete else "kernel" for v in variables}
        with warnings.catch_warnings(action="ignore"):
            inputs = others | Inputs.fit(fitted, columns=list(fitted), families=families, bounds=bounds)
        # The draws are no measurements, so a study must not resample them as such.
        inputs.report = None
        return inputs if prior.named else Inputs(list(inputs.marginals.values()), inputs.copula)

    @property
    def _uses_surrogate(self) -> bool:
        automatic = isinstance(self.surrogate, str) and self.surrogate == "auto"
        return self._budget(0) <= _SMALL_BUDGET if automatic else self.surrogate is not None

    def _make_evaluator(self, problem: Any) -> Evaluator:
        if not isinstance(problem, CalibrationProblem):
            raise TypeError(
                f"BayesianCalibration.fit takes a CalibrationProblem, got {type(problem).__name__}."
            )
        uses = self._uses_surrogate
        return self._connect(problem._problem, self._budget(_DEFAULT_BUDGETS[uses], _LEAST_BUDGETS[uses]))

    def _check_params(self) -> None:
        check_progress(self.progress)
        check_surrogates(self.surrogate)
        problem = self.problem_._problem
        self._target = PosteriorTarget(problem, self.problem_, Surrogates(self.surrogate))
        self._loop = Loop(problem, self._rng, self.batch_size, asynchronous=self.asynchronous)
        self._seed = draw_seed(self._rng)

    def _learn(self) -> None:
        if not self._uses_surrogate:
            self._sampled = Sampled.on_model(self.problem_, self._evaluator, self._rng)
        self._refine()

    def _refine(self) -> None:
        evaluator, loop = self._evaluator, self._loop
        if not self._uses_surrogate:
            self._sampled = self._sampled.with_draws(evaluator.remaining, self._rng, evaluator)
        else:
            with watching(self.progress, evaluator.n_calls, evaluator.remaining, "means") as show:
                self._sampled = loop.run(self._target, evaluator, watcher=show).assessment
            self.history_[:], self.n_reused_ = loop.state.history, loop.n_reused
        self._learned_to = evaluator.budget
        self._publish()

    def _publish(self) -> None:
        import pandas as pd

        sampled, rng = self._sampled, as_generator(self._seed)
        self._rows = sampled.posterior.rows(_SAMPLES, rng)
        points, scores = sampled.split(sampled.posterior.U[self._rows])
        likelihood, outputs = sampled.likelihood, sampled.posterior.outputs[self._rows[:_PREDICTIONS]]
        self.samples_, self.predictions_ = points.X, pd.DataFrame(outputs, columns=likelihood.names)
        self.noise_samples_, self.replicates_, self.observed_ = scores, None, None
        if isinstance(likelihood, NormalLikelihood):
            self.noise_samples_ = likelihood.noise.at(scores)[:, likelihood.noise.unknown]
            self.replicates_ = self.predictions_ + likelihood.errors(scores[:_PREDICTIONS], rng)
            self.observed_ = pd.DataFrame(likelihood.observed, columns=likelihood.names)
        self.__dict__.pop("posterior_", None)

    def _estimate(self) -> Estimate:
        if self._refining or self._evaluator.budget > self._learned_to:
            self._refine()
        sampled, reused = self._sampled, self._loop.state.log.n_reused
        posterior, error, z = sampled.posterior, sampled.error, critical_value(self.confidence)
        X, name = (
            sampled.split(posterior.U)[0].X,
            sampled.emulator.fit.name if sampled.emulator else "the model",
        )
        mean, std = posterior.moments(X)
        evidence_error, diagnostics, concerns = posterior.judged("Raise the budget, or fix some parameters.")
        # By Cauchy and Schwarz, errors of this spread move a mean by at most so many standard deviations.
        std_error = np.hypot(posterior.sampling_errors(X), std * error.spread / critical_value(0.95))
        reach = z * math.hypot(evidence_error, error.size / critical_value(0.95))
        checks, interval = self._p_values(), around(mean, z * std_error)
        self._record(as_shown(mean), interval, log_evidence=posterior.log_evidence)
        low, high = posterior.quantiles(X, [(1 - self.confidence) / 2, (1 + self.confidence) / 2])
        noises = self.noise_samples_
        return self._report(
            CalibrationEstimate,
            value=as_shown(mean),
            std_error=as_shown(std_error),
            interval=interval,
            names=tuple(self.problem_.prior.names),
            std=as_shown(std),
            credible_interval=(as_shown(low), as_shown(high)),
            log_evidence=posterior.log_evidence,
            log_evidence_interval=(posterior.log_evidence - reach, posterior.log_evidence + reach),
            noise=as_shown(noises.mean(axis=0)) if noises.size else None,
            predictive_check=checks,
            warnings=[
                *error.concerns,
                *concerns,
                *(
                    Concern("unexplained_data", f"{_CHECKS[test][0]} (p = {p:.1g}).", _CHECKS[test][1])
                    for test, p in checks.items()
                    if p < _REJECTED
                ),
            ],
            diagnostics={**diagnostics, "sampled_on": name, "log_likelihood_error": error.size}
            | ({"reused_runs": reused} if reused else {}),
        )

    def _p_values(self) -> dict[str, float]:
        sampled, posterior = self._sampled, self._sampled.posterior
        U = posterior.U[self._rows]
        checks = sampled.likelihood.p_values(posterior.outputs[self._rows], sampled.split(U)[1])
        # Data that press against a bound of the prior, or any one tail, show in the largest score.
        tails = 2 * U.shape[1] * stats.norm.sf(np.abs(U).max(axis=1))
        return checks | {"prior": float(np.minimum(tails, 1).mean())}

    def _could_change(self, result: Estimate, share: float) -> bool:
        """A crash rules its parameters out, which is the user's own choice."""
        return False
