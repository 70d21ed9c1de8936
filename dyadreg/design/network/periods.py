"""Under pair effects: each row beside the row of the same pair in an earlier period.

Among the dyads whose event switches between two periods, differencing them leaves a model with
sender and receiver effects alone. Matches are found when they are needed and never kept, so that
memory does not grow with the number of pairs of periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Ints
from dyadreg.design.network.graph import TABLE_CELLS_PER_CODE, Graph, Segment


@dataclass(frozen=True)
class Periods:
    """The rows of each period, sorted so that a pair can be looked up.

    A *stratum* is a set of groups that share their pair effects. Those groups are its *periods*,
    and are numbered from zero.
    """

    stratum: Ints  # each group's stratum
    period: Ints  # each group's period within its stratum
    rows: list[Ints]  # each period's rows, sorted by pair
    pair_effects: list[Ints]  # the pair of each of those rows

    @classmethod
    def of(cls, graph: Graph, stratum: Ints) -> "Periods":
        """Number the periods of a graph with pair effects, given each group's stratum."""
        assert graph.pair_effect is not None
        groups = np.unique(graph.group)
        groups = groups[np.argsort(stratum[groups], kind="stable")]
        period = np.zeros(len(stratum), np.int64)
        first_of_stratum = np.searchsorted(stratum[groups], stratum[groups])
        period[groups] = np.arange(len(groups)) - first_of_stratum

        row_period = period[graph.group][graph.sender]
        order: Ints = np.lexsort((graph.pair_effect, row_period)).astype(np.uint32)
        period_ends = np.cumsum(np.bincount(row_period))
        rows = np.split(order, period_ends[:-1])
        pair_effects = [graph.pair_effect[period_rows] for period_rows in rows]
        return cls(stratum, period, rows, pair_effects)

    def before(self, graph: Graph, segment: Segment) -> range:
        """The periods that come before some group of this segment."""
        return range(int(self.period[graph.group[segment.senders]].max()))

    def matches(self, graph: Graph) -> Iterator[tuple[Ints, Ints]]:
        """What `match` gives for each segment, with each period before it."""
        for segment in graph.segments:
            for period in self.before(graph, segment):
                yield self.match(graph, segment.rows, period)

    def match(self, graph: Graph, rows: slice, period: int) -> tuple[Ints, Ints]:
        """Those of `rows` whose pair was observed earlier, in `period`, and those earlier rows."""
        assert graph.pair_effect is not None
        wanted, pair_effects = graph.pair_effect[rows], self.pair_effects[period]
        size = int(max(wanted.max(), pair_effects[-1])) + 1
        if size <= TABLE_CELLS_PER_CODE * len(wanted):  # A table is faster than a search.
            table = np.full(size, graph.n_rows, np.uint32)
            table[pair_effects] = self.rows[period]
            earlier = table.take(wanted)
        else:
            indices = np.minimum(pair_effects.searchsorted(wanted), len(pair_effects) - 1)
            is_observed = pair_effects[indices] == wanted
            earlier = np.where(is_observed, self.rows[period][indices], graph.n_rows)
        found = np.flatnonzero(earlier < np.arange(rows.start, rows.stop))
        return found + rows.start, earlier.take(found)
