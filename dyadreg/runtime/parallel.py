"""Run tasks in order on threads, processes or Dask, with the same digits on any of them."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from joblib.parallel import LokyBackend, ThreadingBackend
from threadpoolctl import ThreadpoolController

from dyadreg.errors import DyadregError
from dyadreg.runtime.shared import Shared

# --------------------------------------------------------------------------------------------------
# Keep BLAS to one thread while dyadreg's own threads work.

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


# --------------------------------------------------------------------------------------------------
# Running tasks through joblib, in order, with large data sent to each worker once.

T = TypeVar("T")
_START = 5.0  # seconds of remaining work that repay starting processes
_TIMED_TASKS = 2  # run here before deciding on processes, since the first may compile


@contextmanager
def broadcast(value: T, n_jobs: int) -> Iterator[Shared[T]]:
    """Make `value` available to tasks for the length of the block."""
    backend, _ = joblib.parallel.get_active_backend()
    client = getattr(backend, "client", None)
    if client is None or n_jobs == 1:
        yield Shared(value)
        return
    from dyadreg.runtime.cluster import published, reporting_lost_tasks

    # joblib would scatter the data again on every call, and scattered data dies with its worker.
    with published(client, value) as key, reporting_lost_tasks(backend):
        yield Shared(value, key)


def run(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], n_jobs: int) -> Iterator[T]:
    """Each task's result, in the order of the tasks whatever the number of workers."""
    if n_jobs == 1 or len(tasks) == 1:
        return (_call(function, *task) for task in tasks)
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as=return_as, batch_size=1)
    return iter(parallel(joblib.delayed(_call)(function, *task) for task in tasks))


def streamed(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], n_jobs: int
) -> Iterator[T]:
    """`run` on local threads, for large results: workers never get far ahead of the caller."""
    workers = local_workers(n_jobs)
    with ThreadPoolExecutor(workers) as pool:
        started: deque[Future[T]] = deque()
        for task in tasks:
            started.append(pool.submit(function, *task))
            if len(started) > workers:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def run_many(function: Callable[[int], T], numbers: range, n_jobs: int) -> Iterator[T]:
    """`run` for many small tasks that are mostly Python, and so gain nothing from threads.

    Tasks start in this process, and move to a pool of processes once their timing shows that the
    rest will repay starting it. If the user has chosen a joblib backend, it runs every task.
    """
    if not backend_is_default():
        yield from run(function, [(number,) for number in numbers], n_jobs)
        return
    fastest = math.inf  # seconds for one task
    for done, number in enumerate(numbers):
        if done >= _TIMED_TASKS and fastest * (len(numbers) - done) >= _START:
            calls = (joblib.delayed(_call)(function, number) for number in numbers[done:])
            yield from joblib.Parallel(n_jobs, return_as="generator")(calls)
            return
        began = time.perf_counter()
        result = _call(function, number)
        fastest = min(fastest, time.perf_counter() - began)
        yield result


def local_jobs(n_jobs: int) -> int:
    """`n_jobs` for a problem that workers on other machines have not been sent."""
    return n_jobs if backend_is_default() else 1


def backend_is_default() -> bool:
    """Whether joblib still follows the caller's preference, which a chosen backend overrides."""
    preferring_threads, _ = joblib.parallel.get_active_backend(prefer="threads")
    if not isinstance(preferring_threads, ThreadingBackend):
        return False
    preferring_nothing, _ = joblib.parallel.get_active_backend()
    return isinstance(preferring_nothing, LokyBackend)


class ThreadPool:
    """`run` on local threads, for tasks shorter than the 10 ms that joblib sleeps between polls.

    Starting or waking a thread can take as long as a task, so the threads last until the pool is
    discarded, and the caller works too.
    """

    def __init__(self, n_jobs: int) -> None:
        self.helpers = local_workers(n_jobs) - 1
        self._pool = ThreadPoolExecutor(max(self.helpers, 1))

    def run(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        """Each task's result, in the order of the tasks."""
        waiting = deque(enumerate(tasks))
        results = {}

        def work() -> None:
            while True:
                try:
                    k, task = waiting.popleft()
                except IndexError:
                    return
                results[k] = function(*task)

        n_helpers = min(self.helpers, len(tasks) - 1)
        helping = [self._pool.submit(work) for _ in range(n_helpers)]
        try:
            work()
        finally:
            waiting.clear()  # After an error or Ctrl-C, helpers must take no further task.
        for helper in helping:
            helper.result()
        return [results[k] for k in range(len(tasks))]


def local_workers(n_jobs: int) -> int:
    """The number of workers on this machine: -1 means every core, -2 all but one, and so on."""
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


def _call(function: Callable[..., T], *arguments: Any) -> T:
    with one_blas_thread():
        return function(*arguments)


def check_jobs(n_jobs: Any) -> None:
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
        raise DyadregError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
