"""The terms whose effect is a finite move, and the rows whose thresholds they shift.

A term with two values is a *dummy*. Its rows are *treated* where it has its rarer value, in the
groups where it varies, so that no result depends on how it is coded.
"""

from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph, compact
from dyadreg.design.network.screening import RawTerm, ScaledTerms
from dyadreg.elasticities.windows import Windows


@dataclass(frozen=True)
class Dummies:
    """The dummies and their treated rows. Outcomes are on the effects' scale: logs, or levels.

    A *cell* is a combination of treatments that some row has.
    """

    terms: Ints  # Their indices among the model's terms.
    untreated: Floats  # Each one's commoner value.
    sizes: Floats  # From that value to the other, in the units of the problem's columns.
    treatments: Floats  # Cells by dummies: 1 or 0, until `unnested` recodes them.
    rows: Ints  # The graph's rows with any treatment, in order. What follows is by these rows.
    cell: Ints
    group: Ints
    low: Floats  # The ends of the interval that the row's outcome stands for.
    high: Floats


def find_dummies(graph: Graph, terms: ScaledTerms, windows: Windows) -> Dummies | None:
    """The dummies, but for those that also enter a term with more values; or None."""
    indices, untreated, sizes = [], [], []
    treated_rows: list[Ints] = []
    for index, raw in enumerate(terms.raw):
        if raw.two_values is None:
            continue
        treated, varies, treated_is_high = _treated(graph, raw, windows)
        if _enters_another(index, treated, varies, terms):
            continue
        low, high = raw.two_values
        indices.append(index)
        untreated.append(low if treated_is_high else high)
        sizes.append((high - low if treated_is_high else low - high) / terms.scale[index])
        treated_rows.append(np.flatnonzero(treated).astype(np.uint32))
    if not indices:
        return None

    rows = treated_rows[0] if len(indices) == 1 else np.unique(np.concatenate(treated_rows))
    cell, treatments = _cells(rows, treated_rows)
    value = windows.recorded.values.searchsorted(windows.outcome[rows])
    lows, highs = (windows.on_scale(ends)[value] for ends in windows.recorded.rounded_from())
    group = graph.group[graph.sender[rows]]
    by_dummy = np.array(indices), np.array(untreated), np.array(sizes)
    return Dummies(*by_dummy, treatments, rows, cell, group, lows, highs)


def unnested(dummies: Dummies) -> tuple[Dummies, Floats]:
    """Dummies that each have a cell to themselves, and the matrix that recodes the old as these.

    `d + d:g` thus becomes `i(g, d)`. With few treated rows, an error depends on how far each cell's
    threshold is moved to measure it, and that must not depend on how the formula is written.
    """
    treatments, count = dummies.treatments, len(dummies.terms)
    n_treatments = treatments.sum(axis=1)
    if np.count_nonzero(n_treatments == 1) == count:
        return dummies, np.eye(count)

    n_rows = np.bincount(dummies.cell, minlength=len(treatments))
    chosen_cells: list[int] = []
    unexplained = treatments.copy()  # What the cells chosen so far do not span.
    for cell in np.lexsort((-n_rows, n_treatments)).tolist():
        if (length := np.linalg.norm(unexplained[cell])) > 1e-8:
            chosen_cells.append(cell)
            direction = unexplained[cell] / length
            unexplained -= np.outer(unexplained @ direction, direction)
    # The rounding keeps the zeros exact, since they say which effects depend on which.
    recoding = np.linalg.inv(treatments[chosen_cells]).round(12)
    columns = recoding * dummies.sizes / dummies.sizes[:, None]
    return replace(dummies, treatments=(treatments @ recoding).round(10)), columns


def _treated(graph: Graph, raw: RawTerm, windows: Windows) -> tuple[Mask, Mask, bool]:
    """The treated rows, those of the groups in which it varies, and whether treated is higher."""
    is_high, n_groups = raw.is_set(graph.n_rows), windows.thresholds.shape[1]
    n_high, n_low = (graph.count_by_group(side, n_groups) for side in (is_high, ~is_high))
    varies_in = (n_high > 0) & (n_low > 0)
    varies = np.broadcast_to(graph.by_row(varies_in), graph.n_rows)
    excess = n_high[varies_in].sum() - n_low[varies_in].sum()
    treated_is_high = excess < 0
    if excess == 0:  # Neither value is the commoner, so the larger flows count as treated.
        ranks = windows.recorded.values.searchsorted(windows.outcome)
        treated_is_high = ranks[varies & is_high].sum() >= ranks[varies & ~is_high].sum()
    return varies & (is_high == treated_is_high), varies, bool(treated_is_high)


def _enters_another(index: int, treated: Mask, varies: Mask, terms: ScaledTerms) -> bool:
    """Whether a term with more values multiplies this dummy, in the formula or by hand."""
    parts = set(terms.kept[index].key)
    for term, raw in zip(terms.kept, terms.raw, strict=True):
        if raw.two_values is not None:
            continue
        if parts <= set(term.key):
            return True
        if raw.examples.all():  # A product with a dummy is zero in at least half of the rows.
            continue
        is_nonzero = raw.is_set(len(treated)) & varies
        n_nonzero = np.count_nonzero(is_nonzero)
        is_within = n_nonzero == np.count_nonzero(is_nonzero & treated)
        if is_within and 2 * n_nonzero > np.count_nonzero(treated):
            return True
    return False


def _cells(rows: Ints, treated_rows: list[Ints]) -> tuple[Ints, Floats]:
    """The cell of each of `rows`, and the treatments of each cell."""
    positions = [rows.searchsorted(of_dummy) for of_dummy in treated_rows]
    cell: Ints = np.zeros(len(rows), np.uint32)
    for of_dummy in positions:
        codes = 2 * cell.astype(np.int64)
        codes[of_dummy] += 1
        cell = compact(codes)
    treatments = np.zeros((int(cell.max()) + 1, len(positions)))
    for dummy, of_dummy in enumerate(positions):
        treatments[cell[of_dummy], dummy] = 1
    return cell, treatments
