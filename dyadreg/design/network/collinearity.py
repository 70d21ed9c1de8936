"""Find the columns that earlier ones explain, from one pass over the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from dyadreg.arrays import Floats

COLLINEAR = 1e-5  # A column of unit spread adds nothing if the others leave less of it than this.
_PARTNER = 1e-4  # The weight from which another column counts as part of the explanation.
_CELLS = 2**17  # Of a block of rows, which then stays in the cache.
# Cross-products square the rounding error. They are trusted only if those of the columns that they
# keep have no eigenvalue below this.
_WELL_APART = 1e-4


@dataclass(frozen=True)
class BandedColumn:
    """A column that is zero outside a run of rows, as a slope for one year is."""

    rows: slice
    values: Floats


def find_collinear(
    columns: Sequence[BandedColumn], noises: Sequence[float], n_rows: int
) -> dict[int, dict[int, float]]:
    """For each column that those kept before it explain, the weight of each that it needs.

    The columns have unit spread, and `noises` says how much of each may be rounding error.
    """
    products = np.zeros((len(columns), len(columns)))
    for _, present, block in _blocks(columns, n_rows):
        products[np.ix_(present, present)] += block @ block.T / n_rows
    values, vectors = np.linalg.eigh(products)
    collinear = _in_turn((vectors * np.sqrt(np.maximum(values, 0))).T, noises)
    kept = [index for index in range(len(columns)) if index not in collinear]
    if np.linalg.eigvalsh(products[np.ix_(kept, kept)])[0] > _WELL_APART:
        return collinear
    return _in_turn(_triangle(columns, n_rows), noises)


def _in_turn(short: Floats, noises: Sequence[float]) -> dict[int, dict[int, float]]:
    """`find_collinear`, on a small matrix whose columns have the same lengths and angles."""
    kept: list[int] = []
    basis = np.zeros((0, len(short)))
    collinear = {}
    for index, column in enumerate(short.T):
        rest = column - basis.T @ (basis @ column)
        rest -= basis.T @ (basis @ rest)  # The first subtraction leaves its own rounding error.
        size = np.linalg.norm(rest)
        if size <= max(COLLINEAR, *(noises[other] for other in (*kept, index))):
            weights = np.linalg.lstsq(short[:, kept], column, rcond=None)[0]
            collinear[index] = {
                other: weight
                for other, weight in zip(kept, weights, strict=True)
                if abs(weight) > _PARTNER
            }
        else:
            kept.append(index)
            basis = np.vstack([basis, rest / size])
    return collinear


def side_by_side(columns: Sequence[BandedColumn], n_rows: int) -> Floats:
    """The matrix of these columns, with each row's values together."""
    matrix = np.zeros((n_rows, len(columns)))
    for rows, present, block in _blocks(columns, n_rows):
        matrix[rows, slice(None) if len(present) == len(columns) else present] = block.T
    return matrix


def _triangle(columns: Sequence[BandedColumn], n_rows: int) -> Floats:
    """The R of the columns' QR decomposition, which is slower than their products but exact."""
    triangle = np.zeros((0, len(columns)))
    for _, present, block in _blocks(columns, n_rows):
        whole = np.zeros((block.shape[1], len(columns)))
        whole[:, present] = block.T
        triangle = linalg.qr(np.vstack([triangle, whole]), mode="r")[0][: len(columns)]
    return triangle / np.sqrt(n_rows)


def _blocks(
    columns: Sequence[BandedColumn], n_rows: int
) -> Iterator[tuple[slice, list[int], Floats]]:
    """Runs of rows, each with the columns that reach it and their values, as columns by rows."""
    ends = {end for column in columns for end in (column.rows.start, column.rows.stop)}
    edges = sorted(ends | {0, n_rows})
    for start, stop in pairwise(edges):
        present = [n for n, one in enumerate(columns) if one.rows.start <= start < one.rows.stop]
        step = _CELLS // max(len(present), 1)
        for first in range(start, stop if present else start, step):
            last = min(first + step, stop)
            block = [
                one.values[first - one.rows.start : last - one.rows.start]
                for one in (columns[n] for n in present)
            ]
            yield slice(first, last), present, np.array(block)
