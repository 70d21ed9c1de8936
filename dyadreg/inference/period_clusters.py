"""Under pair effects, the part of an average's variance that runs through the fixed effects.

A pair effect makes b − P sum to zero over a dyad's periods, so that part would cancel in a cluster
that spans them. Pair effects assume independence over time, and so each period is a cluster of its
own here. The part is uncorrelated with the one that runs through the slopes.
"""

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.network.graph import Graph, add_by
from dyadreg.design.network.indexing import node_codes, one_row_each
from dyadreg.fitting.variances import Variance

_MAX_INFLATION = 2  # The cap keeps the factor finite where there are as many effects as rows.


class PeriodClusters:
    """Each dyad in each period, or each pair if the variance joins the two directions."""

    def __init__(self, design: Design, variance: Variance) -> None:
        sender, receiver, group = design.row_ids()
        if variance.joins_directions and design.network.kind != "bipartite":
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        self.codes: Ints = node_codes(receiver, node_codes(sender, group))
        self.count = int(self.codes.max()) + 1
        self._ids = design.ids
        self._rows = (sender, receiver, group)

    def add_up(self, influence: Floats) -> Floats:
        return add_by(self.codes, influence, self.count)

    def keys(self) -> pd.MultiIndex:
        """The clusters by the user's ids, so that two fits can be matched."""
        ids = self._ids
        first = one_row_each(self.codes, self.count)
        values = ids.sender_values, ids.receiver_values, ids.group_values
        levels = [pd.Index(level, tupleize_cols=False) for level in values]
        return pd.MultiIndex(levels, [codes[first] for codes in self._rows])


def needs_periods(design: Design, variance: Variance) -> bool:
    """Whether the part that runs through the effects must be clustered within periods.

    Clustering by node sees it through the fitted values, and the model's variance takes each row
    separately, so neither needs this.
    """
    return design.network.periods is not None and not (variance.by_node or variance.model_based)


def residual_inflation(graph: Graph) -> float:
    """Residuals understate the shocks, since the effects of this graph were fitted to them.

    This is the usual √(n / (n − k)). With a pair effect for every few rows, it is far from 1.
    """
    assert graph.pair is not None
    n_effects = graph.n_senders + graph.n_receivers + int(graph.pair.max()) + 1
    residual_df = max(graph.n_rows - n_effects, graph.n_rows / _MAX_INFLATION**2)
    return float(np.sqrt(graph.n_rows / residual_df))
