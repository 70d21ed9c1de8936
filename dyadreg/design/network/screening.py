"""Take the fixed effects out of the covariates, and find the terms that have nothing left."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from dyadreg.arrays import Floats, Ints, Mask, chunks
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.projection import Projection, project
from dyadreg.design.thresholds import is_single
from dyadreg.errors import DyadregError, listed
from dyadreg.vocabulary.terms import Omission, Term

# --------------------------------------------------------------------------------------------------
# Find the columns that earlier ones explain, from one pass over the rows.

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


# --------------------------------------------------------------------------------------------------
# Screen the terms, and keep what later steps need to know of each.

ABSORBED = "absorbed by the fixed effects"
ABSORBED_BY_PAIRS = "absorbed by the pair effects"
_SINGLE = float(np.finfo(np.float32).eps)
_FEW_ROWS = 0.25  # The share of rows up to which a term counts as one that few have.
_IDENTIFIED = 1e-4  # What rounding may leave of changes that cancel, as a share of their sizes.
_N_EXAMPLES = 2000  # Rows whose raw values are kept, to show how terms are built from each other.


@dataclass(frozen=True)
class RawTerm:
    """What is remembered of a term's column before the fixed effects are taken out."""

    two_values: tuple[float, float] | None  # If it has no others: the lower, and the higher.
    # A bit for each row: whether it has the higher of two values, or else whether it is not zero.
    packed: np.ndarray
    examples: Floats  # Its values in rows that are the same for every term.

    @classmethod
    def of(cls, column: Floats) -> "RawTerm":
        # A generator spreads the rows without falling in step with the nodes, as a stride would.
        examples = column[np.random.default_rng(0).integers(len(column), size=_N_EXAMPLES)]
        if len(np.unique(examples)) <= 2:
            low, high = float(column.min()), float(column.max())
            is_high = column == high
            if np.count_nonzero(is_high) + np.count_nonzero(column == low) == len(column):
                return cls((low, high), np.packbits(is_high), examples)
        return cls(None, np.packbits(column != 0), examples)

    def is_set(self, n_rows: int) -> Mask:
        return np.unpackbits(self.packed, count=n_rows).view(bool)


@dataclass(frozen=True)
class ScaledTerms:
    """The identified terms. Column c of `x` times scale[c] is term c, up to node effects."""

    kept: tuple[Term, ...]
    x: Floats
    scale: Floats
    omitted: tuple[Omission, ...]
    # For a term that few rows have, such as a treatment, those rows; and None for any other.
    # Under pair effects they are the rows of the pairs in which it changes.
    rows_with_term: tuple[Ints | None, ...]
    raw: tuple[RawTerm, ...]
    # Omitted terms by kept ones. Each is this sum of the kept terms, up to fixed effects.
    omitted_as_sums: Floats

    def unidentified(self, changes: Floats) -> Mask:
        """Omitted terms by rows: whether the effect of the row's change depends on leaving it out.

        `changes` is terms by rows, in their own units and with the omitted terms last. To leave a
        term out only picks one of many solutions that fit equally well. A change has the same
        effect under all of them if each omitted term changes as its sum of the kept ones does.
        """
        of_kept, of_omitted = np.split(changes, [len(self.kept)])
        excess, sizes = of_omitted.copy(), np.abs(of_omitted)
        for index in np.flatnonzero(self.omitted_as_sums.any(axis=1)):
            partners = np.flatnonzero(weights := self.omitted_as_sums[index])
            excess[index] -= weights[partners] @ of_kept[partners]
            sizes[index] += np.abs(weights[partners]) @ np.abs(of_kept[partners])
        return np.abs(excess) > _IDENTIFIED * sizes

    @cached_property
    def typical_sizes(self) -> Floats:
        """How far each column of `x` departs from the fixed effects, in the rows where it does.

        For a dummy that is the step between its values. For any other term it is the root mean
        square with each row weighted by its square, which a term that is mostly zero needs.
        """
        sizes = np.empty(len(self.kept))
        for index, (raw, column) in enumerate(zip(self.raw, self.x.T, strict=True)):
            if raw.two_values is None:
                squares = (np.square(column[rows]) for rows in chunks(len(column)))
                sizes[index] = math.sqrt(sum(chunk @ chunk for chunk in squares) / len(column))
            else:
                sizes[index] = (raw.two_values[1] - raw.two_values[0]) / self.scale[index]
        return sizes

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.kept)


@dataclass(frozen=True)
class _UnabsorbedTerm:
    """A term that the fixed effects do not absorb."""

    term: Term
    column: BandedColumn  # Its residual, at unit spread.
    scale: float
    noise: float  # How much of that residual may be rounding error.
    rows_with_term: Ints | None
    raw: RawTerm


def screen_terms(graph: Graph, terms: list[Term], columns: Iterable[Floats]) -> ScaledTerms:
    """Keep each column that adds to the fixed effects and to the columns before it.

    The columns are overwritten.
    """
    projection = project(graph, np.ones(graph.n_rows))
    screened = [
        _without_fixed_effects(term, column, projection)
        for term, column in zip(terms, columns, strict=True)
    ]
    del projection
    omitted = {one.term.name: one for one in screened if isinstance(one, Omission)}
    candidates = [one for one in screened if isinstance(one, _UnabsorbedTerm)]
    if not candidates:
        need = "over pairs, not only over senders or receivers"
        if graph.pair_effect is not None:
            need = "over time within pairs, and not in the same way for all of a node's pairs"
        names = [term.name for term in terms]
        raise DyadregError(
            f"No term is left to estimate: {listed(names)} cannot be told apart from the fixed "
            f"effects. A covariate must vary {need}."
        )
    residuals, noises = [one.column for one in candidates], [one.noise for one in candidates]
    sums = {term.name: np.zeros(len(candidates)) for term in terms}
    for index, others in find_collinear(residuals, noises, graph.n_rows).items():
        term, partners = candidates[index].term, [candidates[other].term.name for other in others]
        reason = f"collinear with {listed(partners)} and the fixed effects"
        omitted[term.name] = Omission(term, reason, True, tuple(partners))
        for other, weight in others.items():
            sums[term.name][other] = weight * candidates[index].scale / candidates[other].scale
    kept = [one for one in candidates if one.term.name not in omitted]
    is_kept = [one.term.name not in omitted for one in candidates]
    as_sums = [sums[term.name][is_kept] for term in terms if term.name in omitted]
    return ScaledTerms(
        tuple(one.term for one in kept),
        side_by_side([one.column for one in kept], graph.n_rows),
        np.array([one.scale for one in kept]),
        tuple(omitted[term.name] for term in terms if term.name in omitted),
        tuple(one.rows_with_term for one in kept),
        tuple(one.raw for one in kept),
        np.reshape(as_sums, (-1, len(kept))),
    )


def any_absorbed(graph: Graph, columns: Iterable[Floats]) -> bool:
    """Whether the fixed effects would leave nothing of one of these columns."""
    projection = project(graph, np.ones(graph.n_rows))
    screened = (_without_fixed_effects(Term.plain(""), column, projection) for column in columns)
    return any(isinstance(one, Omission) for one in screened)


def _without_fixed_effects(
    term: Term, column: Floats, projection: Projection
) -> _UnabsorbedTerm | Omission:
    graph, rows = projection.graph, projection.reach(column)
    n_rows = graph.n_rows
    rows_with_term, raw = _rows_with_term(graph, column), RawTerm.of(column)
    # Dividing by a power of two is exact, so the column can be restored.
    peak = 2.0 ** (math.frexp(max(column[rows].max(), -column[rows].min()))[1] - 1)
    values = column[rows]
    values /= peak
    residual = projection.residual_within(rows, values)
    if _spread(residual, n_rows) < 1e-3:  # Rounding may have left as much of the fixed effects.
        residual = projection.residual_within(rows, residual)
    size, whole_size = _spread(residual, n_rows), _spread(values, n_rows)
    # The exact noise is costly, and matters only where a bound on it is not negligible.
    deviation = math.sqrt(max(whole_size**2 - (values.sum() / n_rows) ** 2, 0))
    noise = _SINGLE * max(whole_size, 16 * deviation)
    if noise > COLLINEAR * size:
        noise = _rounding(column * peak, column, projection)
    if size <= noise:
        by_pair = graph.pair_effect is not None and _within(values, projection)[2] <= noise
        return Omission(term, ABSORBED_BY_PAIRS if by_pair else ABSORBED)
    if not 1e-140 < size * peak < 1e140:
        raise DyadregError(
            f"{term.name} is too far from 1 in scale to have a variance; rescale it."
        )
    residual /= size
    banded = BandedColumn(rows, residual)
    return _UnabsorbedTerm(term, banded, size * peak, noise / size, rows_with_term, raw)


def _rows_with_term(graph: Graph, column: Floats) -> Ints | None:
    has_term = column != 0
    if graph.pair_effect is not None:
        some_value = np.empty(int(graph.pair_effect.max()) + 1)
        some_value[graph.pair_effect] = column
        changes = np.zeros(len(some_value), bool)
        changes[graph.pair_effect[column != some_value[graph.pair_effect]]] = True
        has_term = changes[graph.pair_effect]
    if np.count_nonzero(has_term) > _FEW_ROWS * len(column):
        return None
    return np.flatnonzero(has_term).astype(np.uint32)


def _spread(values: Floats, n_rows: int = 0) -> float:
    """The root mean square, over `n_rows` if the values are zero in further rows."""
    return float(np.sqrt(values @ values / (n_rows or len(values))))


def _within(values: Floats, projection: Projection) -> list[float]:
    """The spread that each set of fixed effects would leave on its own."""
    graph = projection.graph
    sets = zip(graph.sums(values), projection.totals, graph.codes, strict=True)
    return [_spread(values - (sums / count)[codes]) for sums, count, codes in sets]


def _rounding(column: Floats, values: Floats, projection: Projection) -> float:
    """How large a residual rounding alone could leave in a column that the fixed effects absorb."""
    size, within = _spread(values), min(_within(values, projection))
    # A double may still hold a sum of two node values that was once rounded to single precision.
    # It then varies far more within each node than what is left, unlike a real covariate that
    # sits on top of a large fixed effect.
    stored = _SINGLE * size if is_single(column) else min(_SINGLE * size, 1e-4 * within)
    centred = 16 * _SINGLE * within  # centring hides the size at which a sum was rounded
    return max(1e-13 * size, stored, centred)
