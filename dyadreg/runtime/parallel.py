"""Running tasks through joblib, in order, with large data sent to each worker once."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
from joblib.parallel import LokyBackend, ThreadingBackend

from dyadreg.errors import DyadregError
from dyadreg.runtime.blas import one_blas_thread
from dyadreg.runtime.shared import Shared

T = TypeVar("T")
_START, _BATCH = 5.0, 0.5  # seconds: of work that repays starting processes, and of one batch


@contextmanager
def share(value: T, n_jobs: int) -> Iterator[Shared[T]]:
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
    shape = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as=shape, batch_size=1)
    return iter(parallel(joblib.delayed(_call)(function, *task) for task in tasks))


def run_many(function: Callable[[int], T], numbers: range, n_jobs: int) -> Iterator[T]:
    """`run` for many small tasks that are mostly Python, and so gain nothing from threads.

    They start here, and move to processes once the rest is seen to be worth starting those. A
    backend that the user has chosen takes them all.
    """
    workers, done = local_workers(n_jobs), 0
    unset = isinstance(joblib.parallel.get_active_backend(prefer="threads")[0], ThreadingBackend)
    if not (unset and isinstance(joblib.parallel.get_active_backend()[0], LokyBackend)):
        yield from run(function, [(number,) for number in numbers], n_jobs)
        return
    each = math.inf
    while done < len(numbers) and (
        workers == 1 or done < 2 or each * (len(numbers) - done) < _START
    ):
        began = time.perf_counter()
        result = _call(function, numbers[done])
        each, done = min(each, time.perf_counter() - began), done + 1  # the first may compile
        yield result
    if rest := numbers[done:]:
        size = max(1, min(int(_BATCH / each), len(rest) // (8 * workers)))
        batches = (
            joblib.delayed(_each)(function, rest[k : k + size]) for k in range(0, len(rest), size)
        )
        for results in joblib.Parallel(n_jobs, return_as="generator", batch_size=1)(batches):
            yield from results


def _each(function: Callable[[int], T], numbers: range) -> list[T]:
    return [_call(function, number) for number in numbers]


class ThreadPool:
    """`run` on local threads, for tasks shorter than the 10 ms that joblib sleeps between looks.

    Starting or waking a thread can take as long as a task, so the threads last until the crew is
    discarded, and the caller works too.
    """

    def __init__(self, n_jobs: int) -> None:
        self.helpers = local_workers(n_jobs) - 1
        self._pool = ThreadPoolExecutor(max(self.helpers, 1))

    def run(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        waiting, results = deque(enumerate(tasks)), {}

        def work() -> None:
            while True:
                try:
                    k, task = waiting.popleft()
                except IndexError:
                    return
                results[k] = function(*task)

        helping = [self._pool.submit(work) for _ in range(min(self.helpers, len(tasks) - 1))]
        try:
            work()
        finally:
            waiting.clear()  # after an error or Ctrl-C, helpers take no further task
        for helper in helping:
            helper.result()
        return [results[k] for k in range(len(tasks))]


def local_workers(n_jobs: int) -> int:
    """What `n_jobs` comes to on this machine."""
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


def _call(function: Callable[..., T], *arguments: Any) -> T:
    with one_blas_thread():
        return function(*arguments)


def check_jobs(n_jobs: Any) -> None:
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
        raise DyadregError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
