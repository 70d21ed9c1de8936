"""The Dask side of `parallel.broadcast`; imported only when joblib runs on Dask."""

import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

from distributed import WorkerPlugin

from dyadreg.runtime.shared import on_worker

_ATTEMPTS = 3  # to publish, since a worker that dies at that moment makes it fail


class Publish(WorkerPlugin):
    """Hold a job's data on every worker, also on one that joins or restarts later."""

    def __init__(self, key: str, value: Any) -> None:
        self.key, self.value = key, value

    def setup(self, worker: Any) -> None:
        on_worker[self.key] = self.value

    def teardown(self, worker: Any) -> None:
        on_worker.pop(self.key, None)


@contextlib.contextmanager
def published(client: Any, value: Any) -> Iterator[str]:
    """Put `value` on every worker for the length of the block, and yield its key.

    Adding or removing a plugin raises OSError if any worker dies meanwhile, which must not cost
    the caller a fit.
    """
    key = f"dyadreg-{uuid.uuid4().hex}"
    try:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                client.register_plugin(Publish(key, value), name=key)
                break
            except OSError:
                if attempt == _ATTEMPTS:
                    raise
        yield key
    finally:
        # Dask raises ValueError if the plugin never reached the scheduler, and KeyError if it
        # missed some worker.
        with contextlib.suppress(OSError, ValueError, KeyError):
            client.unregister_worker_plugin(key)


@contextlib.contextmanager
def reporting_lost_tasks(backend: Any) -> Iterator[None]:
    """Raise Dask's error when it gives a task up, as after the task has killed several workers.

    joblib's Dask backend notes that error without calling back, and so would wait for ever.
    """
    name = "submit" if hasattr(backend, "submit") else "apply_async"  # renamed in joblib 1.5
    submit = getattr(backend, name)

    def watched(batch: Any, callback: Any) -> Any:
        def report_error(done: Any) -> None:
            if error := done.exception():
                callback(error)

        future = submit(batch, callback)
        future.add_done_callback(report_error)
        return future

    setattr(backend, name, watched)
    try:
        yield
    finally:
        setattr(backend, name, submit)
