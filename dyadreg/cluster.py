"""The Dask side of `parallel.share`; imported only when joblib runs on Dask."""

from typing import Any

from distributed import WorkerPlugin

from dyadreg import parallel


class Publish(WorkerPlugin):
    """Hold a job's data on every worker, also on one that joins or restarts later."""

    def __init__(self, key: str, value: Any) -> None:
        self.key, self.value = key, value

    def setup(self, worker: Any) -> None:
        parallel._published[self.key] = self.value

    def teardown(self, worker: Any) -> None:
        parallel._published.pop(self.key, None)
