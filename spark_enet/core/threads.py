"""How many threads BLAS may use. Without threadpoolctl, which executors need not have, nothing is changed."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

SMALL_WIDTH = 1500
_limiting = threading.Lock()


@cache
def _controller() -> Any:
    try:
        import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """Spark sets OMP_NUM_THREADS to a task's cores; this also beats other settings."""
    return nullcontext() if _controller() is None else _controller().limit(limits=count, user_api="blas")


@contextmanager
def small_solves(width: int) -> Iterator[None]:
    """One BLAS thread, for a problem of up to SMALL_WIDTH features.

    numpy and scipy each bring a pool whose threads spin after a call, so small calls that alternate between them wait
    for a core. The limit is the whole process's, and only the thread that set it can lift it. So of several fits at
    once, the first holds it and the others leave it alone.
    """
    if width > SMALL_WIDTH or not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with blas_threads(1):
            yield
    finally:
        _limiting.release()
