"""Count the dyads that inform each estimate, which can be far fewer than the rows."""

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design

_ROUNDING = 1e-9  # An influence under this share of the largest is what cancellation has left.


def count_marked(design: Design) -> Ints:
    """For each term that few dyads have, their number; and 0 for any other term."""
    return np.array(
        [0 if rows is None else _count_dyads(design, rows) for rows in design.terms.marked]
    )


def count_informing(design: Design, influence: Floats) -> Ints:
    """For each term, the dyads with any influence on it, among its marked ones if it has few."""
    counts, of_any_term = np.zeros(len(influence), np.int64), None
    for term, (values, rows) in enumerate(zip(influence, design.terms.marked, strict=True)):
        if rows is not None:
            sizes = np.abs(values[rows])
            counts[term] = _count_dyads(design, rows[sizes > _ROUNDING * sizes.max(initial=0)])
        elif values.any():
            # A dyad in an informative quadruple has some influence on every such term.
            of_any_term = of_any_term or _count_nonzero_dyads(design, values)
            counts[term] = of_any_term
    return counts


def _count_nonzero_dyads(design: Design, values: Floats) -> int:
    if design.network.clusters.dyad is None:  # This spares a large network a list of its rows.
        return int(np.count_nonzero(values)) // design.network.copies
    return _count_dyads(design, np.flatnonzero(values))


def _count_dyads(design: Design, rows: Ints) -> int:
    dyad = design.network.clusters.dyad
    count = len(rows) if dyad is None else int(np.count_nonzero(np.bincount(dyad[rows])))
    return count // design.network.copies
