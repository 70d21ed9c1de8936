"""Repeat a fit on request, for its influences or its fixed effects.

Results thus need not hold a number for each row and threshold.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.network.indexing import one_row_each
from dyadreg.design.thresholds import Grid
from dyadreg.estimators.fixed_effects.likelihood import Point
from dyadreg.estimators.fixed_effects.solution import Solution
from dyadreg.estimators.problem import Status
from dyadreg.fitting.options import Options, within_limits
from dyadreg.fitting.result import CoefficientPath
from dyadreg.fitting.run import estimates_of, make_problem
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


@dataclass(frozen=True)
class FitInputs:
    """What it takes to repeat a fit."""

    design: Design
    grid: Grid
    options: Options

    def select(self, indices: Ints) -> "FitInputs":
        return replace(self, grid=self.grid.select(indices))

    def keys(self, variance: Variance) -> pd.Index:
        return cluster_keys(self.design, variance)

    def by_period(self, variance: Variance) -> None:
        """None, since only averages have a part that is clustered within periods."""

    def influences(self, variance: Variance) -> Generator[Floats, None, None]:
        """Refit each threshold, and yield its influences as terms by clusters."""
        design = self.design
        options = replace(self.options, cov_type=None)
        options = within_limits(design, len(self.grid.cuts), options, holds=False)
        for estimate in estimates_of(design, design.events(self.grid), options):
            sums = variance.add_up(design.network, estimate.influence, options.estimator.node_share)
            yield sums / design.terms.scale[:, None]


@dataclass(frozen=True)
class Refit:
    """One threshold at its reported slopes. `point` is None where there is no fit."""

    event: Mask
    status: Ints
    solution: Solution | None
    point: Point | None

    def answers(self, shift: Floats) -> bool:
        """Whether every term that `shift` moves has a coefficient."""
        lacks_point = self.solution is not None and self.point is None
        if lacks_point or Status.FAILED in self.status:
            return False
        return not shift[self.status != Status.OK].any()

    def probabilities(self, shift: Floats) -> Floats:
        """Each graph row's probability after `shift`; perfectly predicted rows keep 0 or 1."""
        if not self.answers(shift):
            return np.full(len(self.event), np.nan)
        values = self.event.astype(float)
        if self.solution is not None and self.point is not None:
            rows = self.solution.rows
            values[rows] = expit(self.point.index + self.solution.theta @ shift[:, rows])
        return values


def refits(source: FitInputs) -> Iterator[Refit]:
    """Solve for the fixed effects again, one threshold at a time, as the fit's estimator does."""
    solve_effects = source.options.estimator.solve_effects
    assert solve_effects is not None
    problem = make_problem(source.design, source.design.events(source.grid), source.options)
    return (Refit(*solved) for solved in solve_effects(problem))
