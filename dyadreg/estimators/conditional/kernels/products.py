"""The two small matrix products behind the direct, cubic and stacked kernels.

Rows are handled several at a time to fill the registers, so every array has `SPARE` rows
beyond those in use. Every length is a multiple of `LANES`.
"""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.compiling import helper
from dyadreg.estimators.conditional.kernels.simd import (
    LANES,
    add_to,
    load,
    short_loops,
    splat,
    spread,
    total,
)

SPARE = LANES


@helper
def dots(
    f: Floats,
    f_at: int,
    count: int,
    g: Floats,
    g_row: int,
    g_at: int,
    rows: int,
    length: int,
    out: Floats,
    out_row: int,
    out_at: int,
) -> None:
    """out[out_row + c, out_at + a] += Σ_j f[a, f_at + j] g[g_row + c, g_at + j].

    For a < count, c < rows and j < length.
    """
    short_loops()
    one = np.uint64(1)  # unsigned indices skip the test for negative ones
    # Three rows of g meet two of f at a time. The s sums are for row a, and the t sums for row b.
    for c in range(0, rows, 3):
        row = g_row + c
        for a in range(0, count, 2):
            b = min(a + 1, count - 1)
            s0 = s1 = s2 = t0 = t1 = t2 = splat(0.0)
            for j in range(0, length, LANES):
                f_a, f_b = load(f, a, f_at + j), load(f, b, f_at + j)
                value = load(g, row, g_at + j)
                s0, t0 = s0 + value * f_a, t0 + value * f_b
                value = load(g, row + 1, g_at + j)
                s1, t1 = s1 + value * f_a, t1 + value * f_b
                value = load(g, row + 2, g_at + j)
                s2, t2 = s2 + value * f_a, t2 + value * f_b
            top, column = np.uint64(out_row + c), np.uint64(out_at + a)
            out[top, column] += total(s0)
            out[top + one, column] += total(s1)
            out[top + one + one, column] += total(s2)
            if b > a:
                out[top, column + one] += total(t0)
                out[top + one, column + one] += total(t1)
                out[top + one + one, column + one] += total(t2)


@helper
def combine(
    f: Floats,
    f_at: int,
    count: int,
    k: Floats,
    k_row: int,
    k_at: int,
    rows: int,
    length: int,
    out: Floats,
    out_row: int,
    out_at: int,
) -> None:
    """out[out_row + c, out_at + j] += Σ_a f[a, f_at + j] k[k_row + c, k_at + a].

    For a < count, c < rows and j < length.
    """
    short_loops()
    if rows <= 2:
        # Two sums are too few to hide the latency, so two vectors are taken at a time.
        for j in range(0, length, 2 * LANES):
            i = min(j + LANES, length - LANES)
            s0 = s1 = t0 = t1 = splat(0.0)
            for a in range(count):
                f_j, f_i = load(f, a, f_at + j), load(f, a, f_at + i)
                k_0, k_1 = spread(k, k_row, k_at + a), spread(k, k_row + 1, k_at + a)
                s0, s1 = s0 + f_j * k_0, s1 + f_j * k_1
                t0, t1 = t0 + f_i * k_0, t1 + f_i * k_1
            add_to(out, out_row, out_at + j, s0)
            add_to(out, out_row + 1, out_at + j, s1)
            if i > j:
                add_to(out, out_row, out_at + i, t0)
                add_to(out, out_row + 1, out_at + i, t1)
        return
    # Rows are taken four at a time, or five where that makes fewer sweeps over f.
    by_fives = (rows + 4) // 5 < (rows + 3) // 4
    for j in range(0, length, LANES):
        c = 0
        while c < rows:
            row = k_row + c
            s0 = s1 = s2 = s3 = s4 = splat(0.0)
            for a in range(count):
                value = load(f, a, f_at + j)
                s0 = s0 + value * spread(k, row, k_at + a)
                s1 = s1 + value * spread(k, row + 1, k_at + a)
                s2 = s2 + value * spread(k, row + 2, k_at + a)
                s3 = s3 + value * spread(k, row + 3, k_at + a)
                if by_fives:
                    s4 = s4 + value * spread(k, row + 4, k_at + a)
            add_to(out, out_row + c, out_at + j, s0)
            add_to(out, out_row + c + 1, out_at + j, s1)
            add_to(out, out_row + c + 2, out_at + j, s2)
            add_to(out, out_row + c + 3, out_at + j, s3)
            if by_fives:
                add_to(out, out_row + c + 4, out_at + j, s4)
            c += 5 if by_fives else 4
