"""Keeping our own work in this process, and on one thread where threads cost more than they save."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, cast

from joblib import parallel_config
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, for loops over small matrices. Never call the user's model inside."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


def is_dask(backend: Any) -> bool:
    # By name, since importing the class would load Dask.
    return any(base.__name__ == "DaskDistributedBackend" for base in type(backend).__mro__)


def off_the_cluster() -> AbstractContextManager[object]:
    """Keep a regressor's joblib calls here. A cluster is for the model, and may have no worker yet."""
    on_cluster = is_dask(get_active_backend()[0])
    return parallel_config(backend="threading", n_jobs=1) if on_cluster else nullcontext()
