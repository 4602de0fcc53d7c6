"""How many threads BLAS may use. Without threadpoolctl, which executors need not have, nothing is changed."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

SMALL_WIDTH = 1500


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


class _SmallSolves:
    """One thread, for as long as any fit in the process asks for it.

    numpy and scipy each bring a pool whose threads spin after a call, so small calls that alternate between them wait
    for a core.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self, width: int) -> Iterator[None]:
        small = width <= SMALL_WIDTH
        with self.lock:
            if small and not self.users:
                self.limit.enter_context(blas_threads(1))
            self.users += small
        try:
            yield
        finally:
            with self.lock:
                self.users -= small
                if not self.users:
                    self.limit.close()


small_solves = _SmallSolves()
