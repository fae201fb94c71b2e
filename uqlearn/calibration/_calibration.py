"""Bayesian calibration of a slow model."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from uqlearn._support.causes import as_concern
from uqlearn._support.checks import as_generator, check_count, draw_seed
from uqlearn._support.labels import as_frame, codes_of, decoded_columns
from uqlearn._support.parameters import parameters
from uqlearn.calibration._checks import confounded, p_values, verdict
from uqlearn.calibration._failure import FailureGivenData
from uqlearn.calibration._likelihood import NormalLikelihood
from uqlearn.calibration._prediction import Draws, beyond
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration._result import CalibrationEstimate, CalibrationPrediction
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
from uqlearn.learning import MIN_RUNS, Loop, Surrogates, key_of
from uqlearn.lifetime import LifetimeEstimate, Times
from uqlearn.surrogates import check_surrogates

# Up to this budget "auto" uses a surrogate. Beyond it, sampling the model is the surer and the quicker, if
# that leaves enough points: each takes a run at every setting.
_SMALL_BUDGET = 2000
_DEFAULT_BUDGETS = {True: 300, False: 20_000}
_LEAST_BUDGETS = {True: 20, False: 200}
_SAMPLES, _PREDICTIONS = 4000, 1000
# With fewer draws than this at a setting, the ends of a 95% band would lie beyond them all.
_LEAST_DRAWS = 40


@parameters(kw_only=True, without=["target_relative_error"])
class BayesianCalibration(Estimator):
    """Find the posterior of a model's parameters given measurements, and the evidence.

    A slow model is replaced by a surrogate of its outputs, which is trained on batches from the posterior
    so far, and whose error is measured there. The modes are found by least squares, and the posterior is
    sampled from them by adaptive importance sampling. That suits up to about twenty parameters.

    Parameters
    ----------
    surrogate : "auto", regressor, list or None
        "auto" uses one up to a budget of 2000, and chooses it as `SurrogatePipeline` does. None never does.
    budget : int, optional
        The runs of the model: 300 by default. With ``surrogate=None``, 20,000 for each distinct setting.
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
    best_fit_ : dict
        The parameters at the posterior's highest density. Under flat priors, the least-squares fit.
    samples_ : ndarray of shape (4000, d)
        Equally weighted draws from the posterior, in physical units.
    noise_samples_ : ndarray of shape (4000, q)
        Those of the unknown parts of the noise.
    predictions_ : data frame
        The measured outputs at the first 1000 draws, with any discrepancy. With `settings`, the columns go
        through the outputs of each test in turn.
    model_predictions_ : data frame
        The same without the discrepancy.
    settings_ : data frame
        The settings of each test; it has no column if there are none.
    replicates_ : data frame or None
        `predictions_` with noise added: measurements that the calibrated model might have given.
    observed_ : data frame or None
        The measurements, under the same columns.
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
            source = self.problem_, key_of(problem, self._target.key)
            failure = FailureGivenData(
                self._sampled, self.samples_, problem, *source, as_generator(self._seed)
            )
            result = failure.estimate(budget, self.batch_size, self.confidence, self.asynchronous)
        concerns = (*result.warnings, *_inherited(calibrated))
        warn_unreliable(concerns)
        return replace(result, method=f"Failure given the data: {result.method}", warnings=concerns)

    def lifetime(
        self, problem: Problem, times: Any, *, survived: float | None = None, budget: int | None = None
    ) -> LifetimeEstimate:
        """Return the probability of having failed by each time, given the measurements and survival so far.

        The problem is as for `probability`, and the rest as for `Study.lifetime`. `budget` is 150 runs, or
        4000 for each setting if the calibration has no surrogate.
        """
        check_problem(problem, self, needs_threshold=True)
        life = Times.of(times, survived)
        with quietly():
            calibrated, rng = self.estimate(), as_generator(self._seed)
            default = 150 if self._sampled.emulator else 4000 * len(self.problem_._settings)
            budget = check_count("budget", default if budget is None else budget, minimum=MIN_RUNS)
            source = self.problem_, key_of(problem, self._target.key)
            failure = FailureGivenData(self._sampled, self.samples_, problem, *source, rng)
            loop = Loop(failure.problem, rng, self.batch_size, asynchronous=self.asynchronous)
            result = failure.lifetime(life, loop, budget, self.confidence)
        concerns = (*result.warnings, *_inherited(calibrated))
        warn_unreliable(concerns)
        return replace(result, method=f"Given the data: {result.method}", warnings=concerns)

    def predict(self, settings: Any = None, budget: int | None = None) -> CalibrationPrediction:
        """Return the measured outputs with their bands, at a dict or a table of settings.

        By default those are the tests' own. At others a surrogate answers with no run. Without one, or given
        a `budget`, the model is run at each setting for up to 1000 draws.
        """
        with quietly():
            calibrated = self.estimate()
        sampled, draws, known = self._sampled, self._draws, self.problem_._settings
        if settings is not None and not known.names:
            raise ValueError("This CalibrationProblem has no settings, so call predict() with none.")
        S = known.tested[known.rows] if settings is None else known.read(settings)
        source: Any = None if settings is None else sampled.emulator
        if budget is not None or (source is None and settings is not None):
            n = (
                _PREDICTIONS
                if budget is None
                else check_count("budget", budget, minimum=_LEAST_DRAWS * len(S)) // len(S)
            )
            draws, source = draws[:n], Evaluator(self.problem_._problem, n * len(S), self.batch_size)
        figures = draws.figures(S, source, self.confidence, as_generator(self._seed))
        concerns = (*beyond(sampled, S, emulated=source is sampled.emulator), *_inherited(calibrated))
        error = figures["std"] / math.sqrt(len(draws.U))
        warn_unreliable(concerns)
        return CalibrationPrediction(
            **figures,
            settings=dict(zip(known.names, decoded_columns(S, known.names), strict=True)),
            std_error=error,
            interval=tuple(
                figures["value"] + side * critical_value(self.confidence) * error for side in (-1, 1)
            ),
            confidence=self.confidence,
            n_calls=getattr(source, "n_calls", 0),
            method="Prediction after calibration",
            warnings=concerns,
            diagnostics={"outputs": sampled.likelihood.names},
        )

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

    def _make_evaluator(self, problem: Any) -> Evaluator:
        if not isinstance(problem, CalibrationProblem):
            raise TypeError(
                f"BayesianCalibration.fit takes a CalibrationProblem, got {type(problem).__name__}."
            )
        cost, automatic = len(problem._settings), isinstance(self.surrogate, str) and self.surrogate == "auto"
        is_small = self._budget(0) <= max(_SMALL_BUDGET, cost * _LEAST_BUDGETS[False] - 1)
        uses = self._uses_surrogate = is_small if automatic else self.surrogate is not None
        budget = self._budget(
            *(each[uses] * (1 if uses else cost) for each in (_DEFAULT_BUDGETS, _LEAST_BUDGETS))
        )
        # More runs would make a surrogate slow, and little better.
        return self._connect(problem._problem, min(budget, _SMALL_BUDGET) if automatic and uses else budget)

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
            sampled, cost = self._sampled, len(self.problem_._settings)
            is_lost = sampled.posterior is not None and sampled.judged()[2]
            if is_lost and evaluator.remaining >= evaluator.n_calls:
                sampled = Sampled.learned(sampled.density, evaluator.remaining // cost, sampled, self._rng)
            self._sampled = sampled.with_draws(evaluator.remaining // cost, self._rng)
        else:
            with watching(self.progress, evaluator.n_calls, evaluator.remaining, "means") as show:
                self._sampled = loop.run(self._target, evaluator, watcher=show).assessment
            self.history_[:], self.n_reused_ = loop.state.history, loop.n_reused
        self._learned_to = evaluator.budget
        self._publish()

    def _publish(self) -> None:
        sampled, rng, prior = self._sampled, as_generator(self._seed), self.problem_.prior
        draws = self._draws = Draws.of(sampled, _PREDICTIONS, rng)
        likelihood, posterior = sampled.likelihood, sampled.posterior
        self._checks = p_values(sampled, draws.U, draws.cells, draws.errors)
        U = np.vstack([draws.U, posterior.U[posterior.rows(_SAMPLES - _PREDICTIONS, rng)]])
        self.samples_ = sampled.physical(U, prior)
        best = decoded_columns(sampled.physical(sampled.best[np.newaxis], prior), prior.names)
        self.best_fit_ = {name: x.item() for name, x in zip(prior.names, best, strict=True)}
        n_noises = len(likelihood.noise.unknown) if isinstance(likelihood, NormalLikelihood) else 0
        self.noise_samples_ = np.reshape([*sampled.unknowns(U).values()][:n_noises], (n_noises, len(U))).T
        self.model_predictions_, self.predictions_, self.replicates_, self.observed_ = draws.tables(rng)
        self.settings_ = as_frame(
            likelihood.settings.tested[likelihood.settings.rows], likelihood.settings.names
        )
        self.__dict__.pop("posterior_", None)

    def _estimate(self) -> Estimate:
        if self._refining or self._evaluator.budget > self._learned_to:
            self._refine()
        sampled, reused = self._sampled, self._loop.state.log.n_reused
        posterior, error, z = sampled.posterior, sampled.error, critical_value(self.confidence)
        prior = self.problem_.prior
        X = sampled.physical(posterior.U, prior)
        name = sampled.emulator.fit.name if sampled.emulator else "the model"
        mean, std = posterior.moments(X)
        evidence_error, diagnostics, concerns = sampled.judged()
        # By Cauchy and Schwarz, errors of this spread move a mean by at most so many standard deviations.
        std_error = np.hypot(posterior.sampling_errors(X), std * error.spread / critical_value(0.95))
        reach = z * math.hypot(evidence_error, error.size / critical_value(0.95))
        interval = around(mean, z * std_error)
        self._record(as_shown(mean), interval, log_evidence=posterior.log_evidence)
        low, high = posterior.quantiles(X, [(1 - self.confidence) / 2, (1 + self.confidence) / 2])
        drawn = {} if self.observed_ is None else sampled.unknowns(posterior.U)
        unknowns = {key: float(posterior.moments(values)[0]) for key, values in drawn.items()}
        noises = [*unknowns.values()][: self.noise_samples_.shape[1]]
        return self._report(
            CalibrationEstimate,
            value=as_shown(mean),
            std_error=as_shown(std_error),
            interval=interval,
            names=tuple(prior.names),
            std=as_shown(std),
            credible_interval=(as_shown(low), as_shown(high)),
            log_evidence=posterior.log_evidence,
            log_evidence_interval=(posterior.log_evidence - reach, posterior.log_evidence + reach),
            noise=as_shown(noises) if noises else None,
            predictive_check=self._checks,
            confounded=confounded(sampled, prior.names),
            warnings=verdict(sampled, self._checks, [*error.concerns, *concerns]),
            diagnostics={**diagnostics, "sampled_on": name, "log_likelihood_error": error.size}
            | {"modes": len(sampled.modes), "unknowns": unknowns}
            | ({"reused_runs": reused} if reused else {}),
        )

    def _could_change(self, result: Estimate, share: float) -> bool:
        """A crash rules its parameters out, which is the user's own choice."""
        return False


def _inherited(calibrated: Estimate) -> list[str]:
    return [as_concern(text).after("In the calibration:") for text in calibrated.warnings]
