"""A line that shows how far a question has come."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from uqlearn._support.checks import check_choice
from uqlearn.core._estimate import show
from uqlearn.models import progress_bar


def check_progress(progress: bool | str) -> bool | str:
    return check_choice("progress", progress, ("auto", True, False))


@contextmanager
def watching(
    progress: bool | str, first: int, budget: int, label: str = "p"
) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Yield what to give each row of a history. Earlier questions made the `first` calls."""
    if not budget or (bar := progress_bar(progress, budget)) is None:
        yield _ignore
        return

    def update(row: dict[str, Any]) -> None:
        value, (low, high) = row["value"], row["interval"]
        if not np.isnan(value).all():
            ends = "" if np.ndim(low) or math.isnan(low) else f" ({low:.3g} to {high:.3g})"
            text = show(value, 3) if np.ndim(value) else f"{value:.3g}"
            bar.set_postfix_str(f"{label} = {text}{ends}", refresh=False)
        bar.update(row["n_calls"] - first - bar.n)

    with bar:
        yield update


def _ignore(row: dict[str, Any]) -> None:
    pass
