"""The two small matrix products behind both kernels.

Rows are handled three to five at a time to fill the registers, so every array has `SPARE` rows
beyond those in use. Every length is a multiple of `LANES`.
"""

from dyadreg.arrays import Floats
from dyadreg.estimators.kernels.compiling import helper
from dyadreg.estimators.kernels.simd import LANES, add_to, load, short_loops, splat, spread, total

SPARE = 4


@helper
def dots(
    f: Floats, f_at: int, count: int,
    g: Floats, g_row: int, g_at: int, rows: int,
    length: int,
    out: Floats, out_row: int, out_at: int,
) -> None:  # fmt: skip
    """out[out_row + c, out_at + a] += Σ_j f[a, f_at + j] g[g_row + c, g_at + j].

    For a < count, c < rows and j < length.
    """
    short_loops()
    for c in range(0, rows, 3):
        row = g_row + c
        for a in range(count):
            s0 = s1 = s2 = splat(0.0)
            for j in range(0, length, LANES):
                value = load(f, a, f_at + j)
                s0 = s0 + value * load(g, row, g_at + j)
                s1 = s1 + value * load(g, row + 1, g_at + j)
                s2 = s2 + value * load(g, row + 2, g_at + j)
            out[out_row + c, out_at + a] += total(s0)
            out[out_row + c + 1, out_at + a] += total(s1)
            out[out_row + c + 2, out_at + a] += total(s2)


@helper
def combine(
    f: Floats, f_at: int, count: int,
    k: Floats, k_row: int, k_at: int, rows: int,
    length: int,
    out: Floats, out_row: int, out_at: int,
) -> None:  # fmt: skip
    """out[out_row + c, out_at + j] += Σ_a f[a, f_at + j] k[k_row + c, k_at + a].

    For a < count, c < rows and j < length.
    """
    short_loops()
    five = (rows + 4) // 5 < (rows + 3) // 4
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
                if five:
                    s4 = s4 + value * spread(k, row + 4, k_at + a)
            add_to(out, out_row + c, out_at + j, s0)
            add_to(out, out_row + c + 1, out_at + j, s1)
            add_to(out, out_row + c + 2, out_at + j, s2)
            add_to(out, out_row + c + 3, out_at + j, s3)
            if five:
                add_to(out, out_row + c + 4, out_at + j, s4)
            c += 4 + five
