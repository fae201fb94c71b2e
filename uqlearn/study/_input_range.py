"""The range of a failure probability over the distributions that the measurements could as well have given.

One sample of the surrogate's failures is drawn under the mixture of those distributions, and reweighted to
each of them.
"""

from typing import Any

import numpy as np

from uqlearn._support.checks import draw_seed
from uqlearn._support.threads import single_threaded
from uqlearn._support.typing import FloatArray
from uqlearn.core import Problem, quietly
from uqlearn.inputs import Inputs, mixture_of
from uqlearn.learning import Margins, Predictor
from uqlearn.models import Model
from uqlearn.rare import CrossEntropy

_REFITS, _SURROGATE_CALLS = 200, 30_000


def range_over_refits(predictor: Predictor, factor: float, confidence: float) -> dict[str, Any]:
    """Return diagnostics with the central range; none unless some input has a fitted continuous family."""
    # Every question meets the same refits, so its range changes with the question and not by chance.
    inputs, rng = predictor.problem.inputs, np.random.default_rng(0)
    fits = inputs.report.marginals if inputs.report else {}
    refits = {
        name: fit.refits(_REFITS, random_state=rng)
        for name, fit in fits.items()
        if fit.parameters and not fit.discrete
    }
    if not refits:
        return {}
    mixed = Inputs(
        inputs.marginals | {name: mixture_of(each) for name, each in refits.items()}, inputs.copula
    )
    sampler = CrossEntropy(budget=_SURROGATE_CALLS, random_state=draw_seed(rng))
    with quietly(), single_threaded():
        mean = (
            sampler.fit(
                Problem(Model(Margins(predictor.mean, inputs), by_name=False, n_jobs=1), mixed, above=0)
            )
            .estimate()
            .value
        )
    if not mean:
        return {}
    X, weights = sampler.failure_samples_, sampler.failure_weights_
    own = _log_density(mixed, X, list(refits))
    shares = []
    for marginals in zip(*refits.values(), strict=False):
        refitted = Inputs(inputs.marginals | dict(zip(refits, marginals, strict=True)), inputs.copula)
        shares.append(
            weights @ np.exp(np.nan_to_num(_log_density(refitted, X, list(refits)) - own, nan=-np.inf))
        )
    ends = factor * mean * np.quantile(shares, [(1 - confidence) / 2, (1 + confidence) / 2])
    return {"input_interval": tuple(np.minimum(ends, 1).tolist()), "refitted_inputs": list(refits)}


def _log_density(inputs: Inputs, X: FloatArray, names: list[str]) -> FloatArray:
    """Return the part of the joint log density that depends on the marginals of these names."""
    pairs = zip(inputs.variables, X.T, strict=True)
    with np.errstate(all="ignore"):
        total = sum(variable.logpdf(x) for variable, x in pairs if variable.name in names)
        return np.asarray(total + (0 if inputs.copula is None else inputs.copula.logpdf(inputs.to_scores(X))))
