"""Find whether terms differ by group, so that each group needs a slope s of its own.

One slope for all would turn a change in the outcome's dispersion into a change in the effects.
Users build such terms by hand, so they are found from their numbers: however they are coded, the
terms are collinear within some group, though not in the whole sample.
"""

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.periods import Periods

_FLAT = 1e-6  # A group's variance in some direction, over the sample's, below which it has none.
_OWN_FROM = 1_000  # Rows. Smaller groups share a slope if the terms do not tell them apart.


def slope_classes(
    graph: Graph, periods: Periods | None, x: Floats, terms: Ints, n_groups: int
) -> Ints | None:
    """By group, the number of its slope; or None if `terms` allow one slope for all.

    Periods that share pair effects must share a slope, or those would not cancel.
    """
    unit_of = np.arange(n_groups) if periods is None else periods.stratum
    units, unit_index = np.unique(unit_of[graph.groups], return_inverse=True)
    if len(units) == 1 or not len(terms):
        return None

    grams = np.zeros((len(units), len(terms), len(terms)))
    n_rows, n_free = np.zeros((2, len(units)))
    starts = graph.group_starts
    for unit, first, last in zip(unit_index, starts[:-1], starts[1:], strict=True):
        columns = x[first:last].take(terms, axis=1)
        grams[unit] += columns.T @ columns
        n_nodes = np.ptp(graph.sender[first:last]) + np.ptp(graph.receiver[first:last]) + 2.0
        n_rows[unit] += last - first
        n_free[unit] += max(last - first - n_nodes, 0)

    # On this basis the terms are uncorrelated and of unit variance in the whole sample.
    variances, directions = np.linalg.eigh(grams.sum(axis=0) / graph.n_rows)
    basis = directions / np.sqrt(np.maximum(variances, np.finfo(float).eps))
    variances, directions = np.linalg.eigh(basis.T @ grams @ basis / n_rows[:, None, None])
    is_flat = variances < _FLAT
    can_tell = n_free > 2 * len(terms)  # In a tiny group, any terms are collinear.
    if not is_flat[can_tell].any():
        return None

    numbers: dict[object, int] = {}
    of_unit = np.zeros(int(unit_of.max()) + 1, np.int64)
    for index, unit in enumerate(units):
        flat = directions[index][:, is_flat[index]]
        key: object = (np.round(flat @ flat.T, 4) + 0.0).tobytes() if can_tell[index] else None
        if n_rows[index] >= _OWN_FROM:
            key = index
        of_unit[unit] = numbers.setdefault(key, len(numbers))
    return of_unit[unit_of] if len(numbers) > 1 else None
