"""The expensive function, and how its runs are spread over workers."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import joblib
import numpy as np
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from uqlearn._checks import check_choice
from uqlearn._pickling import dumps
from uqlearn._typing import FloatArray
from uqlearn.exceptions import ModelError, StoreWarning
from uqlearn.models._caller import PER_POINT_REMEDY, Caller, Predictor, read_points, takes_names
from uqlearn.models._runs import Runs

# Seconds that a batch must have taken before a progress bar appears.
_PROGRESS_DELAY = 2.0


class Model:
    """A simulator, with how to call it.

    `Problem` wraps a bare function in a `Model` by itself. Build one to set any of the options below.

    Parameters
    ----------
    func : callable or fitted regressor
        Takes an (n, d) array, or one array per input by name, and returns (n,) or (n, m) outputs.
    vectorized : bool
        With False, `func` gets one point at a time and returns a number or m of them.
    by_name : "auto" or bool
        "auto" calls by name when the parameters of `func` are the names given to the inputs.
    gradient : callable, optional
        Called like `func`; returns the derivatives in physical units, (n, d) or (n, m, d).
    n_jobs : int, optional
        The number of joblib workers; -1 uses every core.
    progress : "auto" or bool
        "auto" shows a bar on a terminal once a batch has taken two seconds.

    Attributes
    ----------
    n_calls : int
        The number of points at which `func` was really executed.

    Examples
    --------
    >>> Model(lambda x: x[0] + x[1], vectorized=False)([[1, 2], [3, 4]]).tolist()
    [3.0, 7.0]
    """

    def __init__(
        self,
        func: Any,
        *,
        vectorized: bool = True,
        by_name: bool | str = "auto",
        gradient: Callable[..., Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        if hasattr(func, "predict"):
            if hasattr(func, "fit"):
                check_is_fitted(func)
        elif not callable(func):
            raise TypeError(f"The model must be a function or a fitted regressor, got {func!r:.80}.")
        if gradient is not None and not callable(gradient):
            raise TypeError(f"gradient must be a function or None, got {gradient!r:.80}.")
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of workers, -1 for all cores or None; got {n_jobs!r}.")
        self.func = func
        self.vectorized = check_choice("vectorized", vectorized, (True, False))
        self.by_name = check_choice("by_name", by_name, ("auto", True, False))
        self.gradient = gradient
        self.n_jobs = n_jobs
        self.progress = check_choice("progress", progress, ("auto", True, False))
        self.store: str | None = None
        self.n_calls = 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self.func, '__name__', type(self.func).__name__)})"

    def __sklearn_clone__(self) -> Self:
        # A copy would fork the call counter.
        return self

    def __getstate__(self) -> bytes:
        return dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __call__(self, X: Any, names: Sequence[str] | None = None) -> FloatArray:
        """Run the model at physical points: a data frame, or an array with the `names` of its columns."""
        X, names = read_points(X, names)
        runs = self._run(X, names, named=True)
        if runs.errors:
            raise runs.error(names, PER_POINT_REMEDY if self.vectorized else "")
        return runs.y

    def _caller(self, func: Any, names: Sequence[str], named: bool) -> Caller:
        if hasattr(func, "predict"):
            return Caller(Predictor(func, tuple(names)), vectorized=True, names=None)
        by_name = takes_names(func, names, named, self.by_name)
        return Caller(func, self.vectorized, tuple(names) if by_name else None)

    def _check(self, names: Sequence[str], named: bool) -> None:
        """Refuse, before any run, inputs that this model cannot take."""
        for func in (self.func, self.gradient):
            if func is not None:
                self._caller(func, names, named)

    def _warn_if_unseeded(self, random_state: object) -> None:
        """Tell the caller of `fit` that a store cannot resume a study whose points change every time."""
        if self.store is not None and random_state is None:
            warnings.warn(
                f"{self!r} has a store but random_state is None, so a second run of this study will ask for "
                "other points and reuse nothing. Pass a seed, such as random_state=0.",
                StoreWarning,
                stacklevel=4,
            )

    def _run(self, X: FloatArray, names: Sequence[str], named: bool) -> Runs:
        """Run every point; a crash is recorded, not raised. `named` says that the user chose the names."""
        parts = []
        automatic = self.progress == "auto"
        with tqdm(
            total=len(X),
            unit="run",
            leave=False,
            delay=_PROGRESS_DELAY if automatic else 0,
            disable=None if automatic else not self.progress,
        ) as bar:
            for runs, executed in self._dispatch(self._caller(self.func, names, named), X):
                self.n_calls += executed
                parts.append(runs)
                bar.update(len(runs.X))
        return Runs.join(parts)

    def _dispatch(self, caller: Caller, X: FloatArray) -> Iterator[tuple[Runs, int]]:
        n_workers = joblib.effective_n_jobs(self.n_jobs)
        blocks = np.array_split(X, min(n_workers, len(X)) if caller.vectorized else len(X))
        if n_workers == 1:
            yield from map(caller, blocks)
        else:
            parallel = joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")
            yield from parallel(joblib.delayed(caller)(block) for block in blocks)

    def _gradients(self, X: FloatArray, names: Sequence[str], named: bool) -> FloatArray:
        """Return the user's derivatives as (n, m, d)."""
        caller = self._caller(self.gradient, names, named)
        if caller.vectorized:
            returned = caller.apply(X)
            if isinstance(returned, tuple):
                returned = np.stack(np.broadcast_arrays(*returned, X[:, 0])[:-1], axis=-1)
        else:
            returned = [caller.apply(point[np.newaxis]) for point in X]
        gradients = np.asarray(returned, dtype=float)
        if gradients.shape[:1] != (len(X),) or (X.shape[1] > 1 and gradients.shape[1:][-1:] != X.shape[1:]):
            raise ModelError(f"gradient must return shape {X.shape} for these points, got {gradients.shape}.")
        return gradients.reshape(len(X), -1, X.shape[1])
