"""Hold influences within a memory budget, spilling to a temporary file past it."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.runtime.limits import check_disk
from dyadreg.runtime.parallel import ThreadPool

_BLOCK_BYTES = 2**28  # larger reads gain nothing
_FLOAT_BYTES = 8
_PIECES = 4  # into which a large block is cut, for threads to share
_CUT_FROM = 2**20  # entries of a block that is worth cutting
_CUT_UP_TO = 2**20  # entries of the product, of which each piece makes a copy


class Spill:
    """A wide matrix, written a few rows at a time and read in blocks of columns."""

    def __init__(self, n_rows: int, n_columns: int, budget: float) -> None:
        self.shape = n_rows, n_columns
        self.budget = budget  # bytes
        self.filled = 0  # rows
        self.file: IO[bytes] | None = None
        if _FLOAT_BYTES * n_rows * n_columns <= budget:
            self.array = np.empty(self.shape)
        else:
            check_disk(_FLOAT_BYTES * n_rows * n_columns)
            # The file is not memory-mapped, as that would count against the process's memory.
            self.file = tempfile.TemporaryFile(prefix="dyadreg-")  # noqa: SIM115

    def append(self, rows: Floats) -> None:
        if self.file is None:
            self.array[self.filled : self.filled + len(rows)] = rows
        else:
            self.file.write(np.ascontiguousarray(rows).data)
        self.filled += len(rows)

    def blocks(self) -> Iterator[Floats]:
        """All the columns, a block at a time. Each block overwrites the one before it."""
        if self.file is None:
            yield self.array
            return
        n_rows, n_columns = self.shape
        block_bytes = int(min(self.budget, _BLOCK_BYTES))
        width = max(1, block_bytes // (_FLOAT_BYTES * n_rows))
        buffer = np.empty((n_rows, width))
        for first in range(0, n_columns, width):
            block = buffer[:, : n_columns - first]
            for row in range(n_rows):
                self.file.seek(_FLOAT_BYTES * (row * n_columns + first))
                self.file.readinto(block[row].data)  # type: ignore[attr-defined]
            yield block

    def gram(self, n_jobs: int = 1) -> Floats:
        """The matrix times its transpose."""
        n_rows = self.shape[0]
        total = np.zeros((n_rows, n_rows))
        pool = ThreadPool(n_jobs)
        for block in self.blocks():
            # Cut by size alone, so that no digit depends on the number of workers.
            count = _PIECES if block.size > _CUT_FROM and total.size <= _CUT_UP_TO else 1
            pieces = [(piece, piece.T) for piece in np.array_split(block, count, axis=1)]
            for product in pool.run(np.matmul, pieces):
                total += product
        return total

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
