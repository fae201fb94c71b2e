"""Moments by Gauss rules of rising order, whose changes show roughly how large the error is."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from uqlearn._support.causes import OUTPUT, Concern
from uqlearn._support.checks import check_choice, check_count
from uqlearn._support.parameters import parameters
from uqlearn._support.typing import BoolArray, FloatArray
from uqlearn.core import Estimate, as_shown
from uqlearn.inputs import Inputs, Variable
from uqlearn.propagation._base import MomentsEstimator, require_budget
from uqlearn.propagation.means._spot_check import LEAST_SPOTS, SpotCheck
from uqlearn.sampling import weighted_covariance
from uqlearn.surrogates import PolynomialChaos, Rule, quadrature_rule

# Up to this many inputs the tensor rule is as cheap as the sparse one, and has no negative weight.
_MAX_TENSOR_DIM = 4
# Higher orders would ask the model for inputs over ten standard deviations out.
_MAX_ORDER = 30
# Relative to the output's size, a change below this is rounding.
_ROUNDING = 1e-10
# An error above this share of the standard deviation is flagged: 8000 random points would do as well.
_MAX_ERROR = 0.01
# Rules that agree on fewer calls than this may all have missed the same feature.
_MIN_CALLS = 40
# The runs off the nodes are as many as those on them, up to this.
_MOST_SPOTS = 256
# Off the nodes, the terms beyond the rule's degree may hold this many times what they do on them.
_BEYOND = 4
# How much further out the score 6 lies than the score 3: 2 for a normal distribution, 3.4 for an exponential
# one.
_MAX_TAIL_GROWTH = 3.6


@parameters(kw_only=True, without=["confidence", "random_state"])
class Quadrature(MomentsEstimator):
    """Compute the moments of a smooth model of a few inputs by Gauss quadrature.

    It has no confidence interval. ``diagnostics["error_estimate"]`` and ``["error_estimate_of_std"]`` come
    from the changes between the last rules; they are not bounds. Some runs off the nodes look for a feature
    that no node reaches. For a model with kinks or jumps, or many inputs, use `Moments`.

    Parameters
    ----------
    order : int, optional
        The rule is exact to degree 2·order + 1; the one below it is run too, for the error. By default the
        order rises until the moments settle or the budget ends. With an order, runs off the nodes are made
        only if `budget` is given and has room.
    sparse : "auto" or bool
        Smolyak's rule in place of the tensor product; "auto" takes it beyond four inputs.
    budget : int, optional
        The most model calls to spend: 8000 by default, 200,000 on a swapped problem.
    batch_size : int, optional
        The most points sent to the model at once.
    target_relative_error : float, optional
        Stop raising the order once both error estimates are below this, relatively.

    Attributes
    ----------
    order_ : int
    nodes_, weights_ : ndarray
        The last rule, in physical units.
    history_ : list of dict
        Each rule's `order`, `n_calls` so far, mean (`value`) and `variance`.

    Examples
    --------
    >>> import uqlearn as uq
    >>> problem = uq.Problem(lambda X: np.exp(X[:, 0]), [stats.uniform()])
    >>> result = Quadrature().fit(problem).estimate()
    >>> round(result.mean, 8), round(result.variance, 5)
    (1.71828183, 0.24204)

    References
    ----------
    Garnier, Modélisation et simulation d'événements rares.
    """

    order: int | None = None
    sparse: bool | str = "auto"

    _refinable = False
    _spots: SpotCheck | None = None

    def _check_params(self) -> None:
        check_choice("sparse", self.sparse, ("auto", True, False))
        self._sparse = self._evaluator.dim > _MAX_TENSOR_DIM if self.sparse == "auto" else bool(self.sparse)
        order = 1 if self.order is None else check_count("order", self.order)
        self._first_rules = {k: _rule(self.problem_.inputs, k, self._sparse) for k in (order, order - 1)}
        needed = len({node.tobytes() for nodes, _ in self._first_rules.values() for node in nodes})
        require_budget(
            self._evaluator, needed, f"order {order}, with the rule below it,", "Raise it, or use Moments."
        )

    def _learn(self) -> None:
        known: dict[bytes, FloatArray] = {}
        self._moments: list[FloatArray] = []
        self._spots = None
        for order, (nodes, weights) in self._rules():
            keys = [node.tobytes() for node in nodes]
            new = {key: row for row, key in enumerate(keys) if key not in known}
            reserve = (
                0 if self._spots or order < 2 or self.order else min(LEAST_SPOTS, self._evaluator.budget // 4)
            )
            if len(new) > self._evaluator.remaining - reserve:
                break
            known.update(zip(new, self._outputs_at(nodes[list(new.values())]), strict=True))
            self.order_, self.nodes_, self.weights_ = order, nodes, weights
            self._integrate(np.array([known[key] for key in keys]))
            if self.order is None and self._has_settled() and not self._unseen().any():
                return
        # A rule that the user names costs what it costs, unless a budget leaves room for more.
        if self.order is None or self.budget is not None:
            self._unseen()

    def _unseen(self) -> BoolArray:
        """Tell which outputs do something between or beyond the nodes that the rule knows nothing of."""
        evaluator, (_, std) = self._evaluator, self._moments[-1]
        if self._spots is None and evaluator.remaining and self._deviations.any():
            count = min(int(np.clip(evaluator.n_calls, LEAST_SPOTS, _MOST_SPOTS)), evaluator.remaining)
            self._spots = SpotCheck.run(self._outputs_at, self.problem_.inputs, count)
        if self._spots is None:
            return np.zeros(len(std), dtype=bool)
        inputs, heavy = _rule_inputs(self.problem_.inputs)
        method = "smolyak" if self._sparse else "gauss"
        chaos = PolynomialChaos(inputs, degree=self.order_, method=method)
        chaos.fit(self._in_scores(self.nodes_, heavy), self._deviations)
        predicted = chaos.predict(self._in_scores(self._spots.X, heavy)) + self._moments[-1][0]
        # The rule itself shows how much of the variance lies beyond its degree.
        beyond = np.abs(std**2 - np.sum(chaos.coef_[:, 1:] ** 2, axis=1))
        self._misfit = np.sqrt(np.maximum(self._spots.squared_error(predicted) - _BEYOND * beyond, 0))
        tolerated = np.sqrt(2 * max(_MAX_ERROR, self.target_relative_error or 0))
        return np.asarray(self._misfit > tolerated * std + self._rounding())

    def _in_scores(self, X: FloatArray, columns: list[int]) -> FloatArray:
        X = X.copy()
        for column in columns:
            X[:, column] = self.problem_.inputs.variables[column].to_score(X[:, column])
        return X

    def _rules(self) -> Iterator[tuple[int, Rule]]:
        yield from sorted(self._first_rules.items())
        for order in range(2, _MAX_ORDER + 1) if self.order is None else ():
            try:
                rule = _rule(self.problem_.inputs, order, self._sparse)
            except ValueError:
                # The rule is too large to hold, which ends the rise as a spent budget does.
                return
            yield order, rule

    def _integrate(self, outputs: FloatArray) -> None:
        origin = outputs[np.argmax(self.weights_)]
        mean = origin + self.weights_ @ (outputs - origin)
        self._deviations = outputs - mean
        self._variance = self.weights_ @ self._deviations**2
        self._moments.append(np.array([mean, np.sqrt(np.maximum(self._variance, 0))]))
        self._record(as_shown(mean), order=self.order_, variance=self._unscaled(as_shown(self._variance), 2))

    def _rounding(self) -> FloatArray:
        mean, std = self._moments[-1]
        return np.asarray(_ROUNDING * (std + 1e-3 * np.abs(mean)))

    def _has_settled(self) -> bool:
        if len(self._moments) < 4 or not self._deviations.any():
            return False
        if self.target_relative_error is not None:
            wanted = self.target_relative_error * np.abs(self._moments[-1])
            return bool(np.all(self._errors() <= wanted + self._rounding()))
        changes = np.abs(np.diff(self._moments[-3:], axis=0))
        return self._evaluator.n_calls >= _MIN_CALLS and bool(np.all(changes <= self._rounding()))

    def _errors(self) -> FloatArray:
        """Return the (2, m) rough errors of the mean and of the standard deviation."""
        *earlier, last = np.diff(self._moments[-3:], axis=0)
        if not earlier:
            return np.asarray(np.abs(last))
        # Changes that keep their sign and shrink slowly have many more like them to come.
        ratio = np.clip(last / np.where(earlier[0], earlier[0], np.inf), 0, 1 - 1 / self.order_)
        # One change may be small by chance, but not as small as rounding in both moments.
        exact = np.all(np.abs(last) <= self._rounding(), axis=0)
        to_come = np.maximum(np.abs(last), np.abs(earlier[0])) / (1 - ratio)
        return np.asarray(np.where(exact, np.abs(last), to_come))

    def _estimate(self) -> Estimate:
        (mean, std), errors = self._moments[-1], self._errors()
        rough = errors.max(axis=0) > max(_MAX_ERROR, self.target_relative_error or 0) * std + self._rounding()
        negative = self._variance < -(self._rounding() ** 2)
        warnings = []
        if not self._deviations.any():
            warnings.append(
                Concern(
                    "constant_output",
                    "Every node gave the same output, so the rule may miss where it varies.",
                    "Use Moments.",
                )
            )
        if negative.any():
            warnings.append(
                Concern(
                    "poor_fit",
                    f"The sparse rule gives {OUTPUT} a negative variance, shown as 0.",
                    "Use sparse=False or Moments.",
                    about=negative,
                )
            )
        if (rough := rough & ~negative).any():
            warnings.append(
                Concern(
                    "not_converged",
                    f"At order {self.order_}, the moments of {OUTPUT} still change by about "
                    f"{errors.max(axis=0)[rough][0]:.2g}, against a standard deviation of "
                    f"{std[rough][0]:.2g}.",
                    "Raise the order or the budget; if the model is not smooth, use Moments.",
                    about=rough,
                )
            )
        if self._spots and self._deviations.any() and (unseen := self._unseen() & ~rough & ~negative).any():
            warnings.append(
                Concern(
                    "poor_fit",
                    f"Runs off the nodes differ from the rule's polynomial of {OUTPUT} by about "
                    f"{self._misfit[unseen][0] / (std[unseen][0] or 1):.0%} of its standard deviation: the "
                    "nodes miss a hinge, a jump or a wave.",
                    "Use Moments.",
                    about=unseen,
                )
            )
        return self._without_interval(
            mean,
            std**2,
            covariance=weighted_covariance(self._deviations, self.weights_),
            warnings=warnings,
            diagnostics={
                "error_estimate": as_shown(errors[0]),
                "error_estimate_of_std": as_shown(errors[1]),
                "order": self.order_,
                "sparse": self._sparse,
            },
        )


def _rule(inputs: Inputs, order: int, sparse: bool) -> Rule:
    """Return a rule that integrates heavy-tailed inputs over their normal scores.

    The moments of a distribution such as the lognormal do not determine it, and its own Gauss rules then
    settle on a wrong answer for any model but a polynomial.
    """
    sparse = sparse and order > 0
    stand_ins, heavy = _rule_inputs(inputs)
    nodes, weights = quadrature_rule(stand_ins, order, sparse=sparse)
    for column in heavy:
        nodes[:, column] = inputs.variables[column].from_score(nodes[:, column])
    return nodes, weights


def _rule_inputs(inputs: Inputs) -> tuple[Inputs, list[int]]:
    """Return the inputs with a standard normal one in place of each heavy-tailed one, and those columns."""
    heavy = [column for column in inputs.random_columns if _is_heavy(inputs.variables[column])]
    if not heavy or inputs.copula is not None:
        return inputs, []
    variables = enumerate(inputs.variables)
    return Inputs([stats.norm() if column in heavy else each.given for column, each in variables]), heavy


def _is_heavy(variable: Variable) -> bool:
    if variable.discrete or variable.normal:
        return False
    median, *others = variable.from_score(np.array([0.0, -3, 3, -6, 6]))
    near, far = np.abs(np.reshape(others, (2, 2)) - median)
    return bool(np.any((far > _MAX_TAIL_GROWTH * near) & np.isinf(variable.frozen.support())))
