"""Each cluster's influence under the user's own ids, recomputed on request."""

from collections.abc import Generator
from typing import Protocol

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.network.indexing import one_row_each
from dyadreg.fitting.options import Options
from dyadreg.fitting.path import CoefficientPath
from dyadreg.fitting.variances import Variance
from dyadreg.runtime.limits import check_memory

_WORKING_COPIES = 4  # Room is left for this many copies of one threshold's influences.


class Clustered(Protocol):
    """Influences that have been added up by cluster."""

    def keys(self, variance: Variance) -> pd.Index:
        """The clusters, by their ids."""

    def influences(self, variance: Variance) -> Generator[Floats, None, None]:
        """For each threshold, terms by clusters, in the terms' own units."""


class InfluenceSource(Clustered, Protocol):
    """What results need in order to give their influences."""

    @property
    def options(self) -> Options: ...

    @property
    def design(self) -> Design: ...

    def select(self, indices: Ints) -> "InfluenceSource": ...

    def by_period(self, variance: Variance) -> Clustered | None:
        """Any further part of the influences, which is clustered within periods."""


def cluster_keys(design: Design, variance: Variance) -> pd.Index:
    """The user's ids of each cluster, in the order in which `variance` adds them up."""
    ids, parts = design.ids, design.parts
    clusters = design.network.clusters
    bipartite = design.network.kind == "bipartite"
    levels = [
        pd.Index(values, tupleize_cols=False) for values in (ids.sender_values, ids.receiver_values)
    ]
    if variance.by_node and not bipartite:
        return levels[0][clusters.node_ids].rename("node")
    if variance.by_node:
        sides = np.where(clusters.node_ids < len(levels[0]), parts.sender, parts.receiver)
        codes, both = levels[0].append(levels[1])[clusters.node_ids].factorize()
        side_codes, names = pd.factorize(sides)
        return pd.MultiIndex([names, both], [side_codes, codes], names=["side", "id"])
    ends = np.stack(design.row_ids()[:2])
    if clusters.dyad is not None:
        ends = ends[:, one_row_each(clusters.dyad, clusters.n_dyads)]
    if variance.joins_directions and not bipartite:
        ends = np.sort(np.delete(ends, clusters.backward, axis=1), axis=0)
    return pd.MultiIndex(levels, list(ends), names=[parts.sender, parts.receiver])


def influence_frame(
    source: InfluenceSource, path: CoefficientPath, variance: Variance, terms: list[int]
) -> pd.DataFrame:
    """The influences as clusters by coefficients, with NaN where there is no estimate."""
    keys = source.keys(variance)
    count = len(path.axis)
    check_memory(
        8.0 * len(keys) * (count * len(terms) + _WORKING_COPIES * len(path.terms)),
        f"The influence of {len(keys):,} clusters on {count * len(terms):,} coefficients",
        "Choose terms=, take some thresholds with at() or between(), or use by='node'.",
    )
    ordered, order = (
        keys.sort_values(return_indexer=True) if _sortable(keys) else (keys, slice(None))
    )
    values = np.empty((count, len(terms), len(keys)))
    for at_threshold, influence in zip(values, source.influences(variance), strict=True):
        at_threshold[:] = influence[terms][:, order]
    values[~path.usable[:, terms]] = np.nan
    return pd.DataFrame(values.reshape(-1, len(keys)).T, ordered, path.index(terms), copy=False)


def _sortable(keys: pd.Index) -> bool:
    """False for a bipartite network's nodes, which may mix numbers and text and come in order."""
    return keys.names != ["side", "id"]
