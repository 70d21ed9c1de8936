"""Under pair effects: each row beside the row of the same pair in an earlier period.

Among the dyads whose event switches between two periods, differencing them leaves a model with
sender and receiver effects alone. Matches are found when they are needed and never kept, so that
memory does not grow with the number of pairs of periods.
"""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Ints
from dyadreg.design.network.graph import Graph, Part


@dataclass(frozen=True)
class Periods:
    """A stratum is the groups that share their pair effects; its periods count from zero."""

    stratum: Ints  # each group's
    period: Ints
    rows: list[Ints]  # each period's, in the order of their pairs
    pairs: list[Ints]  # and those pairs

    @classmethod
    def of(cls, graph: Graph, stratum: Ints) -> "Periods":
        assert graph.pair is not None
        groups = np.unique(graph.group)
        groups = groups[np.argsort(stratum[groups], kind="stable")]
        period = np.zeros(len(stratum), np.int64)
        period[groups] = np.arange(len(groups)) - np.searchsorted(stratum[groups], stratum[groups])
        own = period[graph.group][graph.sender]
        order: Ints = np.lexsort((graph.pair, own)).astype(np.uint32)
        rows = np.split(order, np.cumsum(np.bincount(own))[:-1])
        return cls(stratum, period, rows, [graph.pair[some] for some in rows])

    def before(self, graph: Graph, part: Part) -> range:
        """The periods that come before some group of this part."""
        return range(int(self.period[graph.group[part.senders]].max()))

    def match(self, graph: Graph, rows: slice, period: int) -> tuple[Ints, Ints]:
        """Those of `rows` whose pair was observed earlier, in `period`, and its rows then."""
        assert graph.pair is not None
        wanted, pairs = graph.pair[rows], self.pairs[period]
        places = np.minimum(pairs.searchsorted(wanted), len(pairs) - 1)
        later, earlier = np.arange(rows.start, rows.stop), self.rows[period][places]
        found = (pairs[places] == wanted) & (earlier < later)
        return later[found], earlier[found]
