"""Repeat a fit on request, for its influences or its fixed effects.

Results thus need not hold a number for each row and threshold.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.clustering import By
from dyadreg.design.thresholds import Grid
from dyadreg.estimators.fixed_effects.logit import Point, Solution
from dyadreg.estimators.problem import Status
from dyadreg.fitting.covariance import influences_by_cluster
from dyadreg.fitting.options import Options, within_limits
from dyadreg.fitting.result import CoefficientPath
from dyadreg.fitting.run import estimates_of, make_problem
from dyadreg.runtime.limits import check_memory

_WORKING_COPIES = 4  # Room is left for this many copies of one threshold's influences.


class Clustered(Protocol):
    """Influences that have been added up by cluster. `by` names a clustering."""

    def keys(self, by: By) -> pd.Index:
        """The clusters, by their ids."""

    def influences(self, by: By) -> Generator[Floats, None, None]:
        """For each threshold, terms by clusters, in the terms' own units."""


class InfluenceSource(Clustered, Protocol):
    """What results need in order to give their influences."""

    @property
    def options(self) -> Options: ...

    @property
    def design(self) -> Design: ...

    def select(self, indices: Ints) -> "InfluenceSource": ...

    def further_part(self, by: By) -> Clustered | None:
        """Any part of the variance that these clusters leave out: that of an average which is
        clustered within periods, or the noise of a simulation."""


Source = TypeVar("Source", bound=InfluenceSource)


@dataclass(frozen=True)
class Derived(Generic[Source]):
    """Numbers computed from other `inputs`, whose design, options and clusters they keep."""

    inputs: Source

    @property
    def design(self) -> Design:
        return self.inputs.design

    @property
    def options(self) -> Options:
        return self.inputs.options

    def keys(self, by: By) -> pd.Index:
        return self.inputs.keys(by)


@dataclass(frozen=True)
class SimulationNoise:
    """Each draw's influence on a simulated mean. It is independent of everything else."""

    draws: Floats  # Thresholds by terms by draws.

    def keys(self, by: By) -> pd.Index:
        return pd.RangeIndex(self.draws.shape[-1])

    def influences(self, by: By) -> Generator[Floats, None, None]:
        yield from self.draws


def influence_frame(
    source: InfluenceSource, path: CoefficientPath, by: By, terms: list[int]
) -> pd.DataFrame:
    """The influences as clusters by coefficients, with NaN where there is no estimate."""
    keys = source.keys(by)
    count = len(path.axis)
    check_memory(
        8.0 * len(keys) * (count * len(terms) + _WORKING_COPIES * len(path.terms)),
        f"The influence of {len(keys):,} clusters on {count * len(terms):,} coefficients",
        "Choose terms=, take some thresholds with at() or between(), or use by='node'.",
    )
    # The ids of two columns may mix numbers and text, and come in order already.
    can_sort = keys.names not in (["side", "id"], ["column", "id"])
    ordered, order = keys.sort_values(return_indexer=True) if can_sort else (keys, slice(None))
    values = np.empty((count, len(terms), len(keys)))
    for at_threshold, influence in zip(values, source.influences(by), strict=True):
        at_threshold[:] = influence[terms][:, order]
    values[~path.usable[:, terms]] = np.nan
    return pd.DataFrame(values.reshape(-1, len(keys)).T, ordered, path.index(terms), copy=False)


@dataclass(frozen=True)
class FitInputs:
    """What it takes to repeat a fit."""

    design: Design
    grid: Grid
    options: Options

    def select(self, indices: Ints) -> "FitInputs":
        return replace(self, grid=self.grid.select(indices))

    @property
    def groups_used(self) -> Mask:
        """Estimates by groups: those that have outcomes on both sides of the threshold."""
        graph, events = self.design.network.graph, self.design.events(self.grid)
        n_groups = len(self.design.ids.group_values)
        sides = ((events.at(k), ~events.at(k)) for k in range(len(events)))
        used = np.all([[graph.count_by_group(one, n_groups) for one in both] for both in sides], 1)
        return used.any(axis=0, keepdims=True) if self.options.pooled else used

    def keys(self, by: By) -> pd.Index:
        return self.options.clustering(self.design, by).keys(self.design)

    def further_part(self, by: By) -> None:
        """None, since the clusters account for all of the variance."""

    def influences(self, by: By) -> Generator[Floats, None, None]:
        """Refit each threshold, and yield its influences as terms by clusters."""
        design, options = self.design, replace(self.options, cov_type=None)
        options = within_limits(design, len(self.grid.cuts), options, holds=False)
        for estimate in estimates_of(design, design.events(self.grid), options):
            yield influences_by_cluster(design, options, estimate, by)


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
    solve_fixed_effects = source.options.estimator.solve_fixed_effects
    assert solve_fixed_effects is not None
    problem = make_problem(source.design, source.design.events(source.grid), source.options)
    is_confined = source.options.clustering(source.design).confined_terms(source.design)
    for event, status, solution, point in solve_fixed_effects(problem):
        status = np.where(is_confined & (status == Status.OK), Status.NO_VARIANCE, status)
        yield Refit(event, status, solution, point)
