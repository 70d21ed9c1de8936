"""Hold influences within a memory budget, spilling to a temporary file past it."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.runtime.limits import check_disk
from dyadreg.runtime.parallel import ThreadPool

_BLOCK_BYTES = 2**28  # larger reads gain nothing
_PIECES = 4


class Spill:
    """A wide matrix, written a few rows at a time and read in blocks of columns."""

    def __init__(self, n_rows: int, n_columns: int, budget: float) -> None:
        self.shape, self.budget, self.filled = (n_rows, n_columns), budget, 0
        self.file: IO[bytes] | None = None
        if 8 * n_rows * n_columns <= budget:
            self.array = np.empty(self.shape)
        else:
            check_disk(8 * n_rows * n_columns)
            # Plain reads and writes: a memory map would count against the process's memory.
            self.file = tempfile.TemporaryFile(prefix="dyadreg-")  # noqa: SIM115

    def append(self, rows: Floats) -> None:
        if self.file is None:
            self.array[self.filled : self.filled + len(rows)] = rows
        else:
            self.file.write(np.ascontiguousarray(rows).data)
        self.filled += len(rows)

    def blocks(self) -> Iterator[Floats]:
        if self.file is None:
            yield self.array
            return
        n_rows, n_columns = self.shape
        width = max(1, int(min(self.budget, _BLOCK_BYTES)) // (8 * n_rows))
        buffer = np.empty((n_rows, width))
        for first in range(0, n_columns, width):
            block = buffer[:, : n_columns - first]
            for row in range(n_rows):
                self.file.seek(8 * (row * n_columns + first))
                self.file.readinto(block[row].data)  # type: ignore[attr-defined]
            yield block

    def gram(self, n_jobs: int = 1) -> Floats:
        total, crew = np.zeros((self.shape[0],) * 2), ThreadPool(n_jobs)
        for block in self.blocks():
            # Cut by size alone, so that no digit depends on the number of workers.
            count = _PIECES if block.size > 2**20 and total.size <= 2**20 else 1
            pieces = [(own, own.T) for own in np.array_split(block, count, axis=1)]
            for product in crew.run(np.matmul, pieces):
                total += product
        return total

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
