"""Keeping our own linear algebra on one thread where threads cost more than they save."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, for loops over small matrices. Never call the user's model inside."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))
