"""Repeat a fit on request, so that results do not hold a number for each row and threshold."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.thresholds import Grid
from dyadreg.estimators.fixed_effects.fit import Solution
from dyadreg.estimators.fixed_effects.likelihood import Point
from dyadreg.estimators.problem import Status
from dyadreg.fitting.influence import cluster_keys
from dyadreg.fitting.memory import within_limits
from dyadreg.fitting.options import Options
from dyadreg.fitting.run import estimates_of, make_problem
from dyadreg.fitting.variances import Variance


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
