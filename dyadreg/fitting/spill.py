"""Hold influences within a memory budget, spilling to a temporary file past it."""

import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from scipy import sparse

from dyadreg.arrays import Floats, Ints
from dyadreg.runtime.limits import check_disk
from dyadreg.runtime.parallel import ThreadPool

_BLOCK_BYTES = 2**28  # larger reads gain nothing
_FLOAT_BYTES = 8
_ENTRY_BYTES = 16  # of a sparse row
_PIECES = 4  # into which a large block is cut, for threads to share
_CUT_FROM = 2**20  # entries of a block that is worth cutting
_CUT_UP_TO = 2**20  # entries of the product, of which each piece makes a copy


class Spill:
    """A wide matrix, written a few rows at a time and read in blocks of columns.

    Rows that are mostly zero may be kept apart, without their zeros.
    """

    def __init__(self, n_rows: int, n_columns: int, budget: float) -> None:
        self.shape = n_rows, n_columns
        self.budget = budget  # bytes
        self.is_sparse: list[bool] = []  # for each row so far
        self.sparse_rows: list[Any] = []
        self.file: IO[bytes] | None = None
        if _FLOAT_BYTES * n_rows * n_columns <= budget:
            self.array: Floats = np.empty(self.shape)  # It takes memory only as it is filled.
        else:
            check_disk(_FLOAT_BYTES * n_rows * n_columns)
            # The file is not memory-mapped, as that would count against the process's memory.
            self.file = tempfile.TemporaryFile(prefix="dyadreg-")  # noqa: SIM115

    @property
    def n_dense(self) -> int:
        return self.is_sparse.count(False)

    def append(self, rows: Floats) -> None:
        """If these are all the rows, they may be kept without a copy and must not change."""
        if self.file is not None:
            self.file.write(np.ascontiguousarray(rows).data)
        elif rows.shape == self.shape:
            self.array = rows
        else:
            self.array[self.n_dense : self.n_dense + len(rows)] = rows
        self.is_sparse += [False] * len(rows)

    def append_sparse(self, values: Floats, columns: Ints) -> None:
        """Append rows that are zero outside some `columns`, which are in order."""
        start = len(columns) * np.arange(len(values) + 1)
        entries = values.ravel(), np.tile(columns, len(values)), start
        rows = sparse.csr_array(entries, (len(values), self.shape[1]))
        if _ENTRY_BYTES * sum(one.nnz for one in (*self.sparse_rows, rows)) > self.budget / 2:
            self.append(rows.toarray())
        else:
            self.sparse_rows.append(rows)
            self.is_sparse += [True] * len(values)

    def blocks(self) -> Iterator[Floats]:
        """The dense rows, a block of columns at a time. Each block overwrites the one before it."""
        if self.file is None:
            yield self.array[: self.n_dense]
            return
        n_rows, n_columns = self.n_dense, self.shape[1]
        block_bytes = int(min(self.budget, _BLOCK_BYTES))
        width = max(1, block_bytes // (_FLOAT_BYTES * max(n_rows, 1)))
        buffer = np.empty((n_rows, width))
        for first in range(0, n_columns, width):
            block = buffer[:, : n_columns - first]
            for row in range(n_rows):
                self.file.seek(_FLOAT_BYTES * (row * n_columns + first))
                self.file.readinto(block[row].data)  # type: ignore[attr-defined]
            yield block

    def gram(self, n_jobs: int = 1) -> Floats:
        """The matrix times its transpose; zeros, if nothing was appended."""
        if not self.is_sparse:
            return np.zeros((self.shape[0],) * 2)
        is_sparse, pool = np.array(self.is_sparse, bool), ThreadPool(n_jobs)
        total = np.zeros((self.n_dense, self.n_dense))
        crossed = np.zeros((np.count_nonzero(is_sparse), self.n_dense))
        apart = sparse.vstack(self.sparse_rows, "csr") if self.sparse_rows else None
        first = 0
        for block in self.blocks() if self.n_dense else ():
            # Cut by size alone, so that no digit depends on the number of workers.
            count = _PIECES if block.size > _CUT_FROM and total.size <= _CUT_UP_TO else 1
            pieces = [(piece, piece.T) for piece in np.array_split(block, count, axis=1)]
            for product in pool.run(np.matmul, pieces):
                total += product
            if apart is not None:
                within = apart[:, first : first + block.shape[1]]
                crossed += np.transpose([within @ row for row in block])
            first += block.shape[1]
        if apart is None:
            return total
        joined = np.block([[total, crossed.T], [crossed, (apart @ apart.T).toarray()]])
        place = np.argsort(np.argsort(is_sparse, kind="stable"))
        return joined[np.ix_(place, place)]

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
