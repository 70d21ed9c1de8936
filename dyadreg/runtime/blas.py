"""Keep BLAS to one thread while dyadreg's own threads work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds
_lock = threading.Lock()
_limits: list[Any] = []  # the limit in force, once for each block that is open


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS off the cores that tasks use, and its rounding the same in every worker."""
    # The limit belongs to the process, so the first thread in sets it and the last lifts it.
    with _lock:
        if not _limits:
            limit = _controller().limit(limits=1, user_api="blas")
            _release_controller()
        _limits.append(_limits[0] if _limits else limit)
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
                _release_controller()


def _release_controller() -> None:
    """Open and close a block that limits nothing, so that other threads can set limits again.

    From 3.8, threadpoolctl ignores other threads until the one that set a limit ends a block.
    """
    with _controller().limit(limits=None):
        pass
