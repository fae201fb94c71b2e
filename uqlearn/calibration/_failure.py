"""The probability of failure given the data, E[L·1_F]/E[L] over the prior.

The failures are sought under a normal approximation of the posterior, in the prior's scores. Each point is
then weighted by the true posterior over that approximation, so the tails are the posterior's own.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from uqlearn._support.causes import Concern
from uqlearn._support.checks import draw_seed, warn_user
from uqlearn._support.numerics import effective_sample_size, log_sum_exp
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.calibration._problem import CalibrationProblem
from uqlearn.calibration._samplers import Sampled
from uqlearn.core import (
    Evaluator,
    ProbabilityEstimate,
    Problem,
    critical_value,
    quietly,
    skipped_failures,
    widen,
)
from uqlearn.inputs import GaussianCopula, Inputs, Variable, describe
from uqlearn.learning import MAX_HALF_WIDTH, POOL_POINTS, Boundary, Loop, Measurement, Pool
from uqlearn.lifetime import Lifetime, LifetimeEstimate, Times
from uqlearn.rare import CrossEntropy
from uqlearn.sampling import NO_VARIANCE, systematic_rows, tail_index

# The approximation is this much wider than the posterior, so that the weights stay light in its tails.
_WIDENING = 1.15
# A surrogate of the margin gets so many runs. If it fails its check, and at least so many are left, those
# sample the model itself.
_SURROGATE_RUNS, _LEAST_SAMPLED = 300, 500
# Without a surrogate of the likelihood, this share of the runs weighs the failures, of which so many must
# count.
_WEIGHING_SHARE, _LEAST_EFFECTIVE = 1 / 3, 30
_FOLD_POINTS = 2000


@dataclass(frozen=True, eq=False)
class NarrowedMarginal:
    """An input whose normal score under its prior is normal with this mean and deviation."""

    prior: Variable
    centre: float
    spread: float

    def ppf(self, q: Any) -> Any:
        return self._at(special.ndtri(q))

    def isf(self, q: Any) -> Any:
        return self._at(-special.ndtri(q))

    def cdf(self, x: Any) -> Any:
        return special.ndtr(self._score(x))

    def sf(self, x: Any) -> Any:
        return special.ndtr(-self._score(x))

    def logpdf(self, x: FloatArray) -> FloatArray:
        ratio = (self.prior.to_score(x) ** 2 - self._score(x) ** 2) / 2 - math.log(self.spread)
        return np.asarray(self.prior.logpdf(x) + ratio)

    def support(self) -> Any:
        return self.prior.frozen.support()

    def mean(self) -> float:
        return float(self._typical().mean())

    def std(self) -> float:
        return float(self._typical().std())

    def _typical(self) -> Any:
        return self.ppf((np.arange(4096) + 0.5) / 4096)

    def _at(self, z: Any) -> Any:
        return self.prior.from_score(np.ravel(self.centre + self.spread * z)).reshape(np.shape(z))

    def _score(self, x: Any) -> Any:
        return ((self.prior.to_score(np.ravel(x)) - self.centre) / self.spread).reshape(np.shape(x))


def approximation(prior: Inputs, samples: FloatArray) -> Inputs:
    """Return inputs that resemble a posterior sample, on the prior's support. A discrete one is kept."""
    scores, narrowed = prior.to_scores(samples), {}
    places = [k for k, variable in enumerate(prior.random_variables) if not variable.discrete]
    for k in places:
        variable, centre, spread = (
            prior.random_variables[k],
            scores[:, k].mean(),
            _WIDENING * scores[:, k].std(),
        )
        if variable.normal:
            mean, std = variable.normal
            narrowed[variable.name] = stats.norm(mean + std * centre, std * spread)
        else:
            narrowed[variable.name] = NarrowedMarginal(variable, float(centre), float(spread))
    copula = None
    if len(places) > 1:
        copula = GaussianCopula((1 - 1e-9) * np.corrcoef(scores[:, places].T) + 1e-9 * np.eye(len(places)))
    return prior.marginals | Inputs(narrowed, copula) if narrowed else Inputs(prior.marginals)


class FailureGivenData:
    """`samples` are draws of the prior of the `data`, and `key` names this question in a store."""

    def __init__(
        self,
        sampler: Sampled,
        samples: FloatArray,
        problem: Problem,
        data: CalibrationProblem,
        key: str,
        rng: np.random.Generator,
    ) -> None:
        self.calibrated, self.key, inputs = data._problem, key, problem.inputs
        self._extras = {each.name for each in data._extras}
        # What only the likelihood takes is integrated out, unless this problem has it too.
        names = [name for name in data.prior.names if name in inputs.names or name not in self._extras]
        prior = self.prior = data.prior.only(names) if self._extras else data.prior
        samples = samples[:, [data.prior.names.index(name) for name in prior.names]]
        self._typical = samples[-_FOLD_POINTS:]
        _check_inputs(prior, inputs)
        if changed := [name for name in prior.names if describe(inputs[name]) != describe(prior[name])]:
            warn_user(
                f"The problem gives {changed} other distributions than the prior did. They are ignored, "
                "since the posterior stands in for them. To use another prior, calibrate again with it."
            )
        self.sampler, self.rng, self.near = sampler, rng, approximation(prior, samples)
        joint = inputs.marginals | self.near if inputs.copula is None else inputs | self.near
        self.columns = [joint.names.index(name) for name in prior.names]
        if not inputs.named:
            joint = Inputs(list(joint.marginals.values()), joint.copula)
        self.problem = problem.changed(inputs=joint)

    def estimate(
        self, budget: int, batch_size: int | None, confidence: float, asynchronous: bool
    ) -> ProbabilityEstimate:
        if self.sampler.emulator is None:
            return self._sampled(budget, batch_size, confidence)
        first = budget if budget < _SURROGATE_RUNS + _LEAST_SAMPLED else _SURROGATE_RUNS
        result = self._on_surrogate(
            Loop(self.problem, self.rng, batch_size, asynchronous=asynchronous), first, confidence
        )
        if result.diagnostics["check_passed"] or budget - result.n_calls < _LEAST_SAMPLED:
            return result
        sampled = self._sampled(budget - result.n_calls, batch_size, confidence)
        return replace(sampled, n_calls=result.n_calls + sampled.n_calls)

    def lifetime(self, times: Times, loop: Loop, budget: int, confidence: float) -> LifetimeEstimate:
        """Without a surrogate of the likelihood, most of the runs go on weighing the failures."""
        cost, emulated = len(self.sampler.likelihood.settings), self.sampler.emulator is not None
        own = budget if emulated else min(budget // 4, _SURROGATE_RUNS)
        if not emulated and (budget - own) // cost < _LEAST_SAMPLED:
            raise ValueError(
                f"With no surrogate of the likelihood, weighing failures takes {cost * _LEAST_SAMPLED} "
                f"runs. Raise budget={budget} to {2 * cost * _LEAST_SAMPLED}, or calibrate with a surrogate."
            )
        weighing = Evaluator(self.calibrated, budget - own)
        boundary = Boundary(self.problem, tilt=self._tilt if emulated else None, label=self.key)
        question = Lifetime(
            boundary, times, Evaluator, partial(self._tilt, evaluator=weighing), (budget - own) // cost
        )
        result = question.estimate(loop, own, confidence)
        if not question.verdicts:
            return result
        pool = question.verdicts[len(times) - 1].pool
        more, concerns = self._with_likelihood_error(Measurement.about(1.0, 0.0), pool.points.X, pool.terms)
        low, high = widen(
            result.value, result.interval, *(result.value * abs(end - 1) for end in more.ends(confidence))
        )
        return replace(
            result,
            interval=(np.maximum(low, 0), np.minimum(high, 1)),
            std_error=(high - low) / (2 * critical_value(confidence)),
            n_calls=result.n_calls + weighing.n_calls,
            warnings=(*result.warnings, *concerns),
        )

    def _tilt(self, X: FloatArray, evaluator: Evaluator | None = None) -> FloatArray:
        """Return the log of the posterior's density over the approximation's."""
        sampler, X = self.sampler, X[:, self.columns]
        with np.errstate(invalid="ignore"):
            logs = (
                sampler.log_likelihood(*self._parted(X), evaluator)
                + self.prior.logpdf(X)
                - self.near.logpdf(X)
            )
        return np.asarray(np.where(logs < np.inf, logs - sampler.posterior.log_evidence, -np.inf))

    def _parted(self, X: FloatArray) -> tuple[FloatArray, dict[int, FloatArray]]:
        """Return the model's parameters among the prior's, and by place the scores of the likelihood's."""
        density, columns = self.sampler.density, dict(zip(self.prior.names, X.T, strict=True))
        own = [(k, v) for k, v in enumerate(density.likelihood.unknown) if v.name in self._extras]
        scores = {k: v.to_score(columns[v.name]) for k, v in own if v.name in columns}
        return np.column_stack([columns[name] for name in density.parameters.names]), scores

    def _on_surrogate(self, loop: Loop, budget: int, confidence: float) -> ProbabilityEstimate:
        evaluator = Evaluator(self.problem, budget)
        verdict = loop.run(Boundary(self.problem, tilt=self._tilt, label=self.key), evaluator).assessment
        pool = Pool.draw(verdict.predictor, verdict.pool.proposal, 8 * POOL_POINTS, self.rng, apart=True)
        measurement, concerns = self._with_likelihood_error(verdict.measurement, pool.points.X, pool.terms)
        result: ProbabilityEstimate = verdict.estimate(confidence, pool, measurement)
        return replace(result, warnings=(*result.warnings, *skipped_failures(evaluator), *concerns))

    def _sampled(self, budget: int, batch_size: int | None, confidence: float) -> ProbabilityEstimate:
        cost = len(self.sampler.likelihood.settings)
        weighing = 0 if self.sampler.emulator else int(_WEIGHING_SHARE * budget) // cost
        if not (weighing or self.sampler.emulator):
            raise ValueError(f"Weighing one failure takes {cost} runs, one a setting: raise budget={budget}.")
        finder = CrossEntropy(
            budget=budget - cost * weighing, batch_size=batch_size, random_state=draw_seed(self.rng)
        )
        with quietly():
            found: ProbabilityEstimate = finder.fit(self.problem).estimate()
        X, weights = finder.failure_samples_, finder.failure_weights_
        if not len(X):
            return replace(found, confidence=confidence)
        if 0 < weighing < len(X):
            rows, counts = np.unique(
                systematic_rows(weights, weighing, self.rng.random()), return_counts=True
            )
            X, weights = X[rows], counts / weighing
        evaluator = Evaluator(self.calibrated, cost * weighing, batch_size)
        log_terms = np.log(weights) + self._tilt(X, evaluator)
        terms = np.exp(log_terms)
        total = float(terms.sum())
        # The first is the error of the weighing, and the second that of the probability which it scales.
        error = math.hypot(float(np.linalg.norm(terms / (total or 1) - weights)), found.relative_error)
        measurement = Measurement.about(1.0, critical_value(0.95) * error)
        measurement, concerns = self._with_likelihood_error(measurement, X, terms)
        if (
            not total
            or effective_sample_size(log_terms) < _LEAST_EFFECTIVE
            or tail_index(log_terms) > NO_VARIANCE
        ):
            finding = "A few of the failures carry the answer, since the posterior is far from normal."
            concerns.append(
                Concern("uneven_weights", finding, "Raise the budget, or calibrate with a surrogate.")
            )
        value = total * found.value
        low, high = measurement.ends(confidence)
        return replace(
            found,
            value=value,
            interval=(value * low, value * high),
            std_error=value * (high - low) / (2 * critical_value(confidence)),
            confidence=confidence,
            n_calls=found.n_calls + evaluator.n_calls,
            warnings=(*found.warnings, *concerns),
        )

    def _with_likelihood_error(
        self, measurement: Measurement, X: FloatArray, terms: FloatArray
    ) -> tuple[Measurement, list[str]]:
        """Add the evidence's sampling error, and the spread of the answer among the likelihood's folds."""
        sampler, posterior = self.sampler, self.sampler.posterior
        error = posterior.judged("")[0]
        if sampler.emulator and terms.any():
            failing = X[systematic_rows(terms, _FOLD_POINTS, self.rng.random())][:, self.columns]
            with single_threaded():
                top, bottom = (
                    log_sum_exp(
                        (sampler.log_likelihood_by_fold(*each) - sampler.log_likelihood(*each, None)).T
                    )
                    for each in map(self._parted, (failing, self._typical))
                )
            error = math.hypot(error, math.sqrt(np.mean((top - bottom) ** 2) * (len(top) - 1)))
        spread = math.exp(min(critical_value(0.95) * error, 100))
        finding = (
            "The likelihood is so unsure where the failures lie that it can move the probability by "
            f"{min(spread - 1, 100):.0%}."
        )
        concern = Concern(
            "wide_interval", finding, "Give the calibration more runs, with estimate(extra_calls=...)."
        )
        return measurement.plus(Measurement(1.0, 1 / spread, spread, 0.0)), [concern] * (
            spread - 1 > MAX_HALF_WIDTH
        )


def _check_inputs(prior: Inputs, inputs: Inputs) -> None:
    if missing := [name for name in prior.names if name not in inputs.names]:
        raise ValueError(f"The problem's inputs must include the calibrated ones, and lack {missing}.")
    for block in inputs.dependent_blocks:
        names = {inputs.random_variables[k].name for k in block}
        if names & set(prior.names) and names - set(prior.names):
            raise ValueError(
                f"The inputs {sorted(names)} depend on each other, and only some were calibrated. Put them "
                "all in the prior."
            )
