"""Names for the array types that pass between stages, and lean ways to go over long arrays."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | None

CHUNK = 2**15  # Rows. Temporary arrays this small stay in the cache.


def chunks(length: int, step: int = CHUNK) -> Iterator[slice]:
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def take(values: NDArray[Any], indices: Ints) -> NDArray[Any]:
    """values[indices]. NumPy would first widen all of the indices to 64 bits."""
    found = np.empty(len(indices), values.dtype)
    for chunk in chunks(len(indices)):
        values.take(indices[chunk], out=found[chunk], mode="wrap")  # "raise" would use a buffer.
    return found


def count_codes(codes: Ints, size: int = 0) -> Ints:
    """As `np.bincount`, which would also widen them."""
    size = size or int(codes.max()) + 1
    counts = np.zeros(size, np.int64)
    # Each chunk costs a pass over all the counts, so it must be many times longer than they are.
    for chunk in chunks(len(codes), max(CHUNK, 16 * size)):
        counts += np.bincount(codes[chunk], minlength=size)
    return counts
