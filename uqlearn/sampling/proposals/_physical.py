"""A proposal that the user states in physical units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from uqlearn._support.typing import FloatArray
from uqlearn.inputs import Inputs
from uqlearn.sampling.proposals._foreign import ForeignProposal
from uqlearn.sampling.proposals._gaussian import standard_logpdf

# A draw that the inputs cannot give is replaced by this point beside their medians, whose weight is 0.
_IMPOSSIBLE = 1e-300
_MOST_UNIFORMS = 16


@dataclass(frozen=True, eq=False)
class PhysicalProposal:
    """`given` is `Inputs` like the problem's, or a distribution of the columns that are not constant."""

    inputs: Inputs
    given: Inputs | ForeignProposal

    def sample(self, n: int, rng: np.random.Generator) -> FloatArray:
        if isinstance(self.given, Inputs):
            return self._from_uniforms(np.empty((n, 0)), rng)
        X = self.inputs.from_standard(np.zeros((n, self.inputs.standard_dim)))
        X[:, self.inputs.random_columns] = self.given.sample(n, rng)
        return self._standard(X)

    def logpdf(self, U: FloatArray) -> FloatArray:
        X, given = self.inputs.from_standard(U), self.given
        with np.errstate(invalid="ignore"):
            own = given.logpdf(X if isinstance(given, Inputs) else X[:, self.inputs.random_columns])
            logs = np.nan_to_num(own - self.inputs.logpdf(X), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        return np.where(U[:, 0] == _IMPOSSIBLE, np.inf, standard_logpdf(U) + logs)

    @property
    def _n_uniforms(self) -> int:
        return min(self.given.standard_dim, _MOST_UNIFORMS) if isinstance(self.given, Inputs) else 0

    def _from_uniforms(self, uniforms: FloatArray, rng: np.random.Generator) -> FloatArray:
        assert isinstance(self.given, Inputs)
        rest = rng.standard_normal((len(uniforms), self.given.standard_dim - uniforms.shape[1]))
        return self._standard(self.given.from_standard(np.hstack([special.ndtri(uniforms), rest])))

    def _standard(self, X: FloatArray) -> FloatArray:
        possible, U = (
            self.inputs.logpdf(X) > -np.inf,
            np.full((len(X), self.inputs.standard_dim), _IMPOSSIBLE),
        )
        if possible.any():
            U[possible] = self.inputs.to_standard(X[possible])
        return U


def physical_proposal(given: Any, inputs: Inputs) -> PhysicalProposal:
    """Check a distribution of all the inputs, or `Inputs` or a dict for some of them by name."""
    if (
        not isinstance(given, Inputs | Mapping | list | tuple)
        and hasattr(given, "logpdf")
        and inputs.standard_dim > 1
    ):
        if hasattr(given, "ppf"):
            raise ValueError(
                f"proposal is the distribution of one value, and {inputs.standard_dim} inputs vary. Say "
                f"whose it is, as in {{{inputs.random_variables[0].name!r}: proposal}}."
            )
        return _tried(PhysicalProposal(inputs, ForeignProposal(given, inputs.standard_dim)))
    if not isinstance(given, Inputs | Mapping | list | tuple):
        given = {inputs.random_variables[0].name: given}
    own = given if isinstance(given, Inputs) else Inputs(given)
    if not own.named and own.dim == inputs.dim:
        own = Inputs(dict(zip(inputs.names, own.marginals.values(), strict=True)), own.copula)
    if unknown := [name for name in own.names if name not in inputs.names]:
        raise ValueError(f"proposal names {unknown}; the inputs are {list(inputs.names)!r:.300}.")
    own = own if own.names == inputs.names else (inputs.marginals if inputs.copula is None else inputs) | own
    for variable, other in zip(inputs.variables, own.variables, strict=True):
        if (variable.constant, variable.discrete, variable.labels) != (
            other.constant,
            other.discrete,
            other.labels,
        ):
            raise ValueError(
                f"In proposal, {variable.name!r} must be of its input's kind: constant, discrete or "
                "continuous."
            )
    return _tried(PhysicalProposal(inputs, own))


def _tried(proposal: PhysicalProposal) -> PhysicalProposal:
    if np.all(proposal.sample(256, np.random.default_rng(0))[:, 0] == _IMPOSSIBLE):
        raise ValueError(
            "proposal draws only values that the inputs cannot take. Check its units and its order."
        )
    return proposal
