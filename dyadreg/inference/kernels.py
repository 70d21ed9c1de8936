"""The monotonicity test's inner loop, over every pair of thresholds in every draw."""

import numba
import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.compiling import numba_is_off
from dyadreg.runtime.limits import COMPILER_BYTES, address_room

_COMPILE_FROM = 25  # thresholds; with fewer, compiling takes longer than it saves


def largest_fall(se: Floats, weights: Floats, sample: Floats) -> Floats:
    """For each draw, the largest weighted fall from one threshold to a later one.

    `sample` is standardised, thresholds by draws, and is scaled by `se` in place. A pair of
    thresholds with zero weight counts as a fall of zero, which never rejects.
    """
    sample *= se[:, None]
    largest = np.full(sample.shape[1], -np.inf, sample.dtype)
    if len(sample) >= _COMPILE_FROM and not numba_is_off() and address_room() > COMPILER_BYTES:
        _over_pairs(sample, weights, largest)
        return largest
    for k in range(len(sample) - 1):
        falls = (sample[k] - sample[k + 1 :]) * weights[k, k + 1 :, None]
        np.maximum(largest, falls.max(axis=0), out=largest)
    return largest


@numba.njit(nogil=True)
def _over_pairs(sample: Floats, weights: Floats, largest: Floats) -> None:
    """The compiled form of the loop in `largest_fall`, which updates `largest` in place."""
    for k in range(len(sample)):
        for later in range(k + 1, len(sample)):
            one, other = sample[k], sample[later]
            weight = weights[k, later]
            for draw in range(len(largest)):
                largest[draw] = max(largest[draw], (one[draw] - other[draw]) * weight)
