"""A job's data, as its tasks see it."""

from typing import Any, Generic, TypeVar

T = TypeVar("T", covariant=True)

on_worker: dict[str, Any] = {}  # on a Dask worker: the data of the jobs in progress


class Shared(Generic[T]):
    """A value for many tasks. Once published on a cluster it travels as its key alone."""

    def __init__(self, value: T, key: str | None = None) -> None:
        self._value, self._key = value, key

    @property
    def value(self) -> T:
        if self._key and self._value is None:  # This copy was sent to a worker.
            return on_worker[self._key]
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (None if self._key else self._value, self._key)
