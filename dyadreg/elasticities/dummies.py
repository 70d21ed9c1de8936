"""The terms whose effect is a finite move, and which of them move together.

A term with two values is a *dummy*. Its rows are *treated* where it has its rarer value, in the
groups where it varies, so that no result depends on how it is coded. A *variable* is a set of
dummies that describe one treatment: a factor's levels, or dummies that are nested or multiply one
another. Only one variable's thresholds are shifted at a time, so that its effect cannot depend on
how the others are coded.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.interactions import is_multiplied
from dyadreg.design.network.graph import Graph, compact
from dyadreg.design.network.screening import RawTerm, ScaledTerms
from dyadreg.elasticities.windows import Windows


@dataclass(frozen=True)
class Variable:
    """Dummies that move together. Outcomes are on the effects' scale: logs, or levels.

    A *cell* is a combination of treatments that some row has. The search has one *shift* for each
    dummy, each of which has a cell to itself. `d + d:g` is thus searched for as `i(g, d)`, and both
    ways of writing it give the same errors.
    """

    terms: Ints  # The dummies' indices among the model's terms.
    untreated: Floats  # The value of each from which it moves.
    to_terms: Floats  # Dummies by shifts: it gives their effects in the problem's units.
    cell_shifts: Floats  # Cells by shifts: how many times each cell's threshold takes each.
    rows: Ints  # The graph's rows with any treatment, in order. What follows is by these rows.
    cell: Ints
    group: Ints
    low: Floats  # The ends of the interval that the row's outcome stands for.
    high: Floats


@dataclass(frozen=True)
class _Dummy:
    term: int
    untreated: float
    treated: float
    rows: Ints  # The treated ones.
    varies_in: Mask  # By group.


def find_variables(graph: Graph, terms: ScaledTerms, windows: Windows) -> tuple[Variable, ...]:
    """The variables of all dummies but those that also enter a term with more values."""
    dummies = []
    for index, raw in enumerate(terms.raw):
        if raw.two_values is not None:
            dummy = _dummy(graph, index, raw, windows)
            if not is_multiplied(terms, index, dummy.rows, graph.by_row(dummy.varies_in)):
                dummies.append(dummy)
    if not dummies:
        return ()
    count, variable_of = connected_components(_belong_together(dummies, terms), directed=False)
    members = ([dummies[k] for k in np.flatnonzero(variable_of == n)] for n in range(count))
    parts = (part for together in members for part in _identified_apart(together, terms))
    return tuple(_variable(together, graph, terms, windows) for together in parts)


def _identified_apart(dummies: list[_Dummy], terms: ScaledTerms) -> list[list[_Dummy]]:
    """Part the dummies that are measured from an omitted term from the others, if no row has both.

    The others' effects then do not depend on which collinear term was left out.
    """
    is_partner = np.asarray(terms.omitted_as_sums.any(axis=0))
    parts = [[one for one in dummies if is_partner[one.term] == side] for side in (False, True)]
    if not all(parts):
        return [dummies]
    ours, theirs = (np.concatenate([one.rows for one in part]) for part in parts)
    return [dummies] if np.isin(ours, theirs).any() else parts


def _dummy(graph: Graph, index: int, raw: RawTerm, windows: Windows) -> _Dummy:
    assert raw.two_values is not None
    is_high, n_groups = raw.is_set(graph.n_rows), windows.thresholds.shape[1]
    n_high, n_low = (graph.count_by_group(side, n_groups) for side in (is_high, ~is_high))
    varies_in = (n_high > 0) & (n_low > 0)
    varies = np.broadcast_to(graph.by_row(varies_in), graph.n_rows)
    excess = n_high[varies_in].sum() - n_low[varies_in].sum()
    treated_is_high = excess < 0
    if excess == 0:  # Neither value is the commoner, so the larger flows count as treated.
        ranks = windows.recorded.ranks(windows.outcome)
        treated_is_high = ranks[varies & is_high].sum() >= ranks[varies & ~is_high].sum()
    rows = np.flatnonzero(varies & (is_high == treated_is_high)).astype(np.uint32)
    untreated, treated = raw.two_values[:: 1 if treated_is_high else -1]
    return _Dummy(index, untreated, treated, rows, varies_in)


def _belong_together(dummies: list[_Dummy], terms: ScaledTerms) -> Mask:
    """Dummies by dummies: whether the formula or their values tie the two to one treatment.

    The values are read only in ways that a factor's base level cannot change. That all neighbours
    lie in the nearest class of distance thus does not tie a border to those classes.
    """
    families = [terms.kept[dummy.term].family.key for dummy in dummies]
    columns = [{part.column for part in terms.kept[dummy.term].parts} for dummy in dummies]
    together = np.array([[one <= other for other in columns] for one in columns])
    if together.all():
        return together

    is_family = np.array([[one == other for other in families] for one in families])
    sizes = np.array([len(dummy.rows) for dummy in dummies])
    entries = np.ones(sizes.sum(), np.int32), np.concatenate([dummy.rows for dummy in dummies])
    treated = sparse.csr_array((*entries, np.append(0, sizes.cumsum())))
    overlap = (treated @ treated.T).toarray()
    is_inside, is_apart = overlap == sizes[:, None], overlap == 0

    # One family is nested in another if each of its dummies lies inside one that is no mere level.
    varies_in = 1.0 * np.array([dummy.varies_in for dummy in dummies])
    is_level = (is_family & (varies_in @ varies_in.T > 0)).sum(axis=1) > 1
    # Under some contrasts only one of a factor's columns has two values.
    n_columns = Counter(term.family.key for term in terms.kept)
    is_level |= is_family.sum(axis=1) < [n_columns[family] for family in families]
    has_outer = (is_inside & ~is_level) @ is_family
    together |= ~(is_family @ ~has_outer)

    # A product made by hand has just the rows in which two other dummies each have one value.
    is_plain = (is_family.sum(axis=1) == 1) & ~is_level
    for k in np.flatnonzero(is_plain):
        others = np.flatnonzero((is_inside[k] | is_apart[k]) & ~is_family[k])
        both, inside = overlap[np.ix_(others, others)], is_inside[k, others]
        n_rows = np.where(inside, both, sizes[others, None] - both)
        is_product = inside[:, None] & (n_rows == sizes[k]) & ~is_family[np.ix_(others, others)]
        together[k, others] |= is_product.any(axis=0) | is_product.any(axis=1)

    # A factor made by hand is a set of dummies of which no row has two. Rare dummies can be so by
    # chance, which does no harm, since each then still moves from rows without the others.
    is_alone = is_plain & ((together | together.T).sum(axis=1) == 1)
    excludes = (is_apart & np.outer(is_alone, is_alone)) | np.eye(len(dummies), dtype=bool)
    is_closed = ((excludes @ excludes) == excludes).all(axis=1)
    return together | (excludes & ~(excludes @ ~is_closed)[:, None])


def _variable(
    dummies: list[_Dummy], graph: Graph, terms: ScaledTerms, windows: Windows
) -> Variable:
    rows, cell, treatments = _cells([dummy.rows for dummy in dummies])
    values = np.array([(dummy.untreated, dummy.treated) for dummy in dummies])
    if len(rows) == graph.n_rows:
        # Each row has some treatment, as can happen in d * e, so the commonest cell is the base.
        in_base = treatments[np.bincount(cell).argmax()] == 1
        values[in_base] = values[in_base, ::-1]
        rows, cell, treatments = _cells([rows[has[cell]] for has in (treatments != in_base).T])

    indices = np.array([dummy.term for dummy in dummies])
    recoding = _unnesting(treatments, np.bincount(cell))
    steps = (values[:, 1] - values[:, 0]) / terms.scale[indices]
    value = windows.recorded.ranks(windows.outcome[rows])
    lows, highs = (windows.on_scale(ends)[value] for ends in windows.recorded.rounded_from())
    return Variable(
        terms=indices,
        untreated=values[:, 0],
        to_terms=recoding / steps[:, None],
        cell_shifts=(treatments @ recoding).round(10),
        rows=rows,
        cell=cell,
        group=graph.group[graph.sender[rows]],
        low=lows,
        high=highs,
    )


def _cells(treated_rows: list[Ints]) -> tuple[Ints, Ints, Floats]:
    """The rows with any treatment, the cell of each, and the treatments of each cell."""
    rows = treated_rows[0] if len(treated_rows) == 1 else np.unique(np.concatenate(treated_rows))
    positions = [rows.searchsorted(of_dummy) for of_dummy in treated_rows]
    cell: Ints = np.zeros(len(rows), np.uint32)
    for of_dummy in positions:
        codes = 2 * cell.astype(np.int64)
        codes[of_dummy] += 1
        cell = compact(codes)
    treatments = np.zeros((int(cell.max()) + 1, len(positions)))
    for dummy, of_dummy in enumerate(positions):
        treatments[cell[of_dummy], dummy] = 1
    return rows, cell, treatments


def _unnesting(treatments: Floats, n_rows: Ints) -> Floats:
    """Dummies by shifts: the recoding after which each shift has a cell to itself."""
    chosen_cells: list[int] = []
    unexplained = treatments.copy()  # What the cells chosen so far cannot be combined to give.
    for cell in np.lexsort((-n_rows, treatments.sum(axis=1))).tolist():
        if (length := np.linalg.norm(unexplained[cell])) > 1e-8:
            chosen_cells.append(cell)
            direction = unexplained[cell] / length
            unexplained -= np.outer(unexplained @ direction, direction)
    # The rounding keeps the zeros exact, since they say which effects depend on which.
    return np.linalg.inv(treatments[chosen_cells]).round(12)
