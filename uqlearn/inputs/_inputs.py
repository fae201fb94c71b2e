"""The joint distribution of a model's inputs."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import special, stats

from uqlearn._support.blocks import Entry, argument_of
from uqlearn._support.checks import as_generator, check_choice, check_count
from uqlearn._support.labels import Names, as_frame
from uqlearn._support.typing import FloatArray, RandomStateLike
from uqlearn.inputs._designs import normal_design
from uqlearn.inputs._repeated import flattened
from uqlearn.inputs._salib import salib_groups, salib_marginals
from uqlearn.inputs._table import measurements
from uqlearn.inputs.copulas._block_copula import BlockCopula, blocks_by_name, join
from uqlearn.inputs.copulas._copula import Copula
from uqlearn.inputs.copulas._gaussian_copula import GaussianCopula
from uqlearn.inputs.fitting._fit_marginal import Chooser
from uqlearn.inputs.fitting._fit_table import FitReport, fit_table
from uqlearn.inputs.marginals._adapters import refuse_shared_chaospy
from uqlearn.inputs.marginals._distribution import describe
from uqlearn.inputs.marginals._variable import Variable
from uqlearn.tables import check_points


class Inputs:
    """The uncertain inputs of a model: a marginal for each, and their dependence.

    Parameters
    ----------
    marginals : dict or list
        By name, or in order (the names are then x1, x2, ...). Each is a scipy distribution, frozen or
        new-style, continuous or discrete; a chaospy distribution; the result of `marginal`; or a number.
        `repeated` and `RandomField` give several columns under one name.
    copula : Copula, optional
        The dependence between the inputs that are not constant. By default they are independent.

    Notes
    -----
    ``inputs["name"]`` is one marginal. ``inputs | more`` adds or replaces inputs, from a dict or other
    `Inputs`; copulas follow the names.

    Attributes
    ----------
    names : list of str
    dim : int
        The number of columns of X, constants included.
    standard_dim : int
        The number of columns of U, which has none for a constant.
    random_columns : list of int
        The column of X behind each column of U.
    marginals : dict
        The marginals as given, by name.
    copula : Copula or None
    groups : dict or None
        The input names of each group, where `from_salib` read groups.
    report : FitReport or None
        The data and the reasons for each distribution, where the inputs come from `fit`.

    Examples
    --------
    >>> from scipy import stats
    >>> inputs = Inputs({"load": stats.gumbel_r(), "area": 2.0})
    >>> inputs.from_standard([[9.0]]).round(3).tolist()
    [[43.628, 2.0]]
    """

    groups: dict[str, list[str]] | None = None
    report: FitReport | None = None

    def __init__(self, marginals: Mapping[str, Any] | Sequence[Any], copula: Copula | None = None) -> None:
        self._named = isinstance(marginals, Mapping)
        self._laws = tuple(Variable(name, given) for name, given in _by_name(marginals).items())
        labels = {variable.name: variable.labels for variable in self._laws if variable.labels}
        self.names: list[str] = Names([variable.name for variable in self._laws], labels)
        self.random_columns = [
            column for column, variable in enumerate(self._laws) if variable.constant is None
        ]
        self.dim, self.standard_dim = len(self._laws), len(self.random_columns)
        if not self.random_columns:
            raise ValueError("Inputs needs at least one marginal that is a distribution.")
        if copula is not None and not isinstance(copula, Copula):
            raise TypeError(
                f"copula must be a Copula, got {type(copula).__name__}. "
                "For a correlation matrix, pass GaussianCopula(matrix)."
            )
        refuse_shared_chaospy(self.marginals)
        self.copula = copula and join(copula, self.random_variables)
        if self.copula is not None and self._named:
            self.copula._joined = [variable.name for variable in self.random_variables]
        for variable in (self.random_variables[k] for block in self.dependent_blocks for k in block):
            if variable.labels:
                raise ValueError(
                    f"{variable.name!r} is categorical, so it has no order for a copula to act on. Name the "
                    "other inputs in a BlockCopula, and let the model choose by the label."
                )
        # Constant and normal columns are mapped all at once, which matters with hundreds of inputs.
        affine = [variable.normal or (variable.constant or 0.0, 1.0) for variable in self._laws]
        self._shift, self._scale = np.array(affine).T
        self._nonlinear = [column for column in self.random_columns if not self._laws[column].normal]

    @classmethod
    def standard_normal(cls, d: int) -> Self:
        """Return d independent standard normal inputs."""
        return cls([stats.norm()] * check_count("d", d))

    @classmethod
    def from_salib(cls, problem_dict: Mapping[str, Any]) -> Self:
        """Read a SALib problem dict or `ProblemSpec`, with its `dists` and `groups`.

        Examples
        --------
        >>> spec = {"names": ["a", "b"], "bounds": [[0, 4], [10, 2]], "dists": ["unif", "norm"]}
        >>> Inputs.from_salib(spec)
        Inputs({'a': uniform(0, 4), 'b': norm(10, 2)})
        """
        inputs = cls(salib_marginals(problem_dict))
        inputs.groups = salib_groups(problem_dict, inputs.names)
        return inputs

    @classmethod
    def fit(
        cls,
        data: Any,
        *,
        columns: Sequence[str] | None = None,
        families: Any = "auto",
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        censored: Mapping[str, Any] | None = None,
        copula: str = "auto",
        method: str = "likelihood",
        criterion: str = "bic",
        random_state: RandomStateLike = 0,
    ) -> Self:
        """Choose marginals and a copula for a table of measurements; print `report` to see why.

        Parameters
        ----------
        data : path, data frame, dict of columns, or array of shape (n, d)
            Missing values are skipped, and numbers stored as text are read. Text, dates, specimen numbers and
            totals are left out with a warning. A constant column becomes a constant input.
        columns : list of str, optional
            The columns to fit, in this order.
        families : as for `fit_marginal`, or a dict of them by column
        bounds : dict, optional
            The (low, high) limits that are known for some columns, with None for an open side.
        censored : dict, optional
            For some columns, their marks as for `fit_marginal`, or the name of the column that holds them.
        copula : str
            "auto" finds the groups of dependent columns, and a family for each. Otherwise "independent", or
            one family for all columns: "gaussian", "student", "clayton", "gumbel", "frank",
            "survival_clayton", "survival_gumbel", "bernstein" or "vine".
        method : {"likelihood", "moments"}
            How marginals are fitted. Copulas are fitted from ranks.
        criterion : {"bic", "aic"}
        random_state : int, Generator, RandomState or None
            For the simulations behind the tests.

        Examples
        --------
        >>> from uqlearn import ClaytonCopula
        >>> truth = Inputs({"load": stats.gumbel_r(), "life": stats.expon()}, ClaytonCopula(2))
        >>> report = Inputs.fit(truth.sample(500, random_state=0)).report
        >>> [fit.family for fit in report.marginals.values()], report.blocks[0].family
        (['gumbel', 'exponential'], 'clayton')
        """
        chooser, table = (
            Chooser(method, criterion, as_generator(random_state)),
            measurements(data, columns, censored),
        )
        report, dependence = fit_table(table, families, bounds, copula, chooser)
        variables = {name: fit.distribution for name, fit in report.marginals.items()}
        inputs = cls(variables if table.named else list(variables.values()), dependence)
        inputs.report = report
        return inputs

    @property
    def marginals(self) -> dict[str, Any]:
        return {variable.name: variable.given for variable in self._laws}

    @property
    def as_given(self) -> dict[str, Any]:
        """The same, with a repeated input or a field as one."""
        pairs = self.marginals.items()
        return {
            argument_of(name): name.block.given if isinstance(name, Entry) else own for name, own in pairs
        }

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Each input as the estimators see it: its name, its distribution, and its map to a normal score."""
        return self._laws

    @property
    def random_variables(self) -> list[Variable]:
        """Those of `variables` that are not constant."""
        return [self._laws[column] for column in self.random_columns]

    @property
    def named(self) -> bool:
        """Whether the names are the user's own."""
        return self._named

    @property
    def all_normal(self) -> bool:
        """Whether every input is normal or constant."""
        return not self._nonlinear

    @property
    def dependent_blocks(self) -> list[list[int]]:
        """The sets of columns of U whose inputs depend on one another."""
        blocks = [] if self.copula is None else self.copula._independent_blocks(self.standard_dim)
        return [block for block in blocks if len(block) > 1]

    def __repr__(self) -> str:
        shown = [f"{name!r}: {describe(given)}" for name, given in list(self.as_given.items())[:12]]
        if more := len(self.as_given) - len(shown):
            shown.append(f"... {more} more")
        copula = "" if self.copula is None else f", copula={type(self.copula).__name__}"
        return f"Inputs({{{', '.join(shown)}}}{copula})"

    def __getitem__(self, name: str) -> Any:
        """Return the marginal of this name, or the block."""
        if name in self.names:
            return self._laws[self.names.index(name)].given
        if name not in (given := self.as_given):
            raise KeyError(f"There is no input {name!r}; the inputs are {list(given)!r:.300}.")
        return given[name]

    def only(self, names: Sequence[str]) -> "Inputs":
        """Return some columns, in this order. Only a Gaussian copula survives being cut.

        :meta private:
        """
        blocks = {}
        for block, copula in blocks_by_name(
            self.copula, [each.name for each in self.random_variables]
        ).items():
            if len(kept := [k for k, name in enumerate(block) if name in names]) == len(block):
                blocks[block] = copula
            elif len(kept) > 1 and isinstance(copula, GaussianCopula):
                blocks[tuple(block[k] for k in kept)] = GaussianCopula(copula.correlation[np.ix_(kept, kept)])
        some = Inputs({name: self[name] for name in names}, BlockCopula(blocks) if blocks else None)
        some._named = self._named
        return some

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __or__(self, other: "Inputs | Mapping[str, Any]") -> "Inputs":
        """Return these inputs and more. As with dicts, a name in both takes the right side's marginal."""
        return _merged(self, other) if isinstance(other, Inputs | Mapping) else NotImplemented

    def __ror__(self, other: Mapping[str, Any]) -> "Inputs":
        return _merged(other, self) if isinstance(other, Mapping) else NotImplemented

    def __sklearn_clone__(self) -> Self:
        return self

    def sample(self, n: int, design: str = "random", random_state: RandomStateLike = None) -> FloatArray:
        """Draw an (n, dim) array in physical units.

        `design` is "random", "lhs" (Latin hypercube), "maximin" (a Latin hypercube with its closest points
        moved apart), "sobol" or "halton" (both scrambled).
        """
        U = normal_design(design, check_count("n", n), self.standard_dim, as_generator(random_state))
        return self.from_standard(U)

    def discrepancy(self, X: Any, method: str = "CD") -> float:
        """Return how unevenly physical points cover these inputs: the lower, the better the design.

        The points are mapped to the unit cube, on which the inputs are uniform. `method` is that of
        `scipy.stats.qmc.discrepancy`: "CD" (centred), "WD" (wrap-around), "MD" (mixture) or "L2-star".
        """
        check_choice("method", method, ("CD", "WD", "MD", "L2-star"))
        return float(stats.qmc.discrepancy(special.ndtr(self.to_standard(X)), method=method))

    def to_frame(self, X: Any) -> Any:
        """Return points as a data frame. It shows a category's label, where an array holds its code."""
        return as_frame(check_points("X", X, self.names), self.names)

    def from_standard(self, U: Any) -> FloatArray:
        """Map independent standard normal points to physical units."""
        U = check_points("U", U, [self.names[column] for column in self.random_columns])
        return self.from_scores(U if self.copula is None else self.copula.from_standard(U))

    def to_standard(self, X: Any) -> FloatArray:
        """Map physical points to independent standard normal ones. A data frame is matched by name."""
        Z = self.to_scores(check_points("X", X, self.names))
        return Z if self.copula is None else self.copula.to_standard(Z)

    def logpdf(self, X: Any) -> FloatArray:
        """Return the joint log density of physical points; a discrete input contributes its log mass."""
        X = check_points("X", X, self.names)
        for variable in (
            self._laws[self.random_columns[k]] for block in self.dependent_blocks for k in block
        ):
            if variable.discrete:
                raise ValueError(
                    f"logpdf is not available, as {variable.name!r} is discrete and under a copula."
                )
        total = np.zeros(len(X))
        for variable, x in zip(self._laws, X.T, strict=True):
            total += (
                variable.logpdf(x)
                if variable.constant is None
                else np.where(x == variable.constant, 0, -np.inf)
            )
        if self.copula is not None:
            inside = np.isfinite(total)
            total[inside] += self.copula.logpdf(self.to_scores(X[inside]))
        return total

    @property
    def is_standard(self) -> bool:
        """Whether X is U."""
        affine = self.copula is None and not self._nonlinear and self.standard_dim == self.dim
        return affine and not self._shift.any() and bool(np.all(self._scale == 1))

    def from_scores(self, Z: FloatArray) -> FloatArray:
        """Apply the marginals alone, to normal scores that already carry the dependence."""
        if self.standard_dim < self.dim:
            padded = np.zeros((len(Z), self.dim))
            padded[:, self.random_columns] = Z
            Z = padded
        if self._shift.any() or np.any(self._scale != 1):
            X: FloatArray = Z * self._scale
            X += self._shift
        else:
            X = np.array(Z)
        for column in self._nonlinear:
            X[:, column] = self._laws[column].from_score(Z[:, column])
        return X

    def to_scores(self, X: FloatArray) -> FloatArray:
        """Return each random input's own normal score, which leaves the dependence in."""
        Z: FloatArray = (X - self._shift) / self._scale
        for column in self._nonlinear:
            Z[:, column] = self._laws[column].to_score(X[:, column])
        return Z[:, self.random_columns]


def _merged(left: Inputs | Mapping[str, Any], right: Inputs | Mapping[str, Any]) -> Inputs:
    """Each side keeps its dependence, and the two are independent of each other."""
    sides = [side for side in (left, right) if isinstance(side, Inputs)]
    if len(sides) == 2 and not (sides[0].named or sides[1].named):
        raise ValueError(
            "Both sides name their inputs x1, x2, ..., so one would replace the other. Give them names."
        )
    first, second = (_by_name({name: side[name] for name in side}) for side in (left, right))
    # A block is replaced whole, by another or by a single input.
    whole = {argument_of(name) for name in second if isinstance(name, Entry) or name not in first}
    marginals = {name: own for name, own in first.items() if argument_of(name) not in whole} | second
    order = {name: k for k, name in enumerate(dict.fromkeys(map(argument_of, [*first, *second])))}
    marginals = dict(sorted(marginals.items(), key=lambda item: order[argument_of(item[0])]))
    blocks: dict[tuple[str, ...], Copula] = {}
    for side in sides:
        own = blocks_by_name(side.copula, [variable.name for variable in side.random_variables])
        # Where the right side joins the same inputs again, its copula replaces the left's.
        blocks = {
            names: copula
            for names, copula in blocks.items()
            if not any(set(names) <= set(new) for new in own)
        } | own
    inputs = Inputs(marginals, BlockCopula(blocks) if blocks else None)
    reports = [side.report.without(set() if side is right else set(right)) for side in sides if side.report]
    inputs.report = reduce(operator.or_, reports) if reports else None
    return inputs


def _by_name(marginals: Any) -> dict[str, Any]:
    if isinstance(marginals, Mapping):
        unnamed = [name for name in marginals if not isinstance(name, str)]
        if unnamed:
            raise TypeError(f"The names of the inputs must be strings, got {unnamed[0]!r}.")
        return flattened(marginals)
    if not isinstance(marginals, list | tuple):
        raise TypeError(f"marginals must be a dict by name or a list, got {type(marginals).__name__}.")
    return flattened({f"x{position}": given for position, given in enumerate(marginals, start=1)})


def check_inputs(inputs: Any) -> Inputs:
    """Return `Inputs`, building them from a dict or list of marginals where that is what was given."""
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)
