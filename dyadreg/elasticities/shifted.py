"""The events y > c·exp(D′η), and how the likelihood's score changes as η moves.

Outcomes and thresholds are on the effects' scale here, so a treated row's threshold is c + D′η.
A row close to it is *split*: its upper share is the part of a small interval around its outcome
that lies above the threshold. The score is then continuous in η, and counts are interpolated.
"""

from dataclasses import dataclass, fields

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.elasticities.handoffs import ElasticityProblem
from dyadreg.estimators.conditional.layers import Reading, Rows, SplitRows

# A row with a share this small adds nothing to any sum, and yet a pass finds its flip.
_TRACE = 1e-25
_SHARPEST = 1e-6  # The share of its smoothing that a row keeps when its threshold is at a limit.


@dataclass(frozen=True)
class NearRows:
    """Treated rows whose outcomes lie near their thresholds."""

    cell: Ints
    low: Floats  # The ends of the interval that the outcome stands for.
    high: Floats
    threshold: Floats
    floor: Floats  # The ends of the range that the row's group records.
    ceiling: Floats

    def select(self, chosen: Ints) -> "NearRows":
        return NearRows(*(getattr(self, member.name)[chosen] for member in fields(self)))

    def shares(self, moves: Floats | float, smoothing: Floats) -> Floats:
        """Each row's upper share, if its threshold rose by `moves`. `smoothing` is by cell."""
        threshold = np.clip(self.threshold + moves, self.floor, self.ceiling)
        room, most = (
            np.minimum(threshold - self.floor, self.ceiling - threshold),
            smoothing[self.cell],
        )
        radius = np.clip(room, _SHARPEST * most, most)
        above = self._excess(threshold - radius) - self._excess(threshold + radius)
        return np.clip(above / (2 * radius), 0, 1)

    def _excess(self, points: Floats) -> Floats:
        """The mean of max(y − point, 0), for y uniform over the row's interval."""
        inside = self.high - np.clip(points, self.low, self.high)
        width = np.maximum(self.high - self.low, np.finfo(float).tiny)
        return inside**2 / (2 * width) + np.maximum(self.low - points, 0)


@dataclass(frozen=True)
class Placement:
    """Where the rows lie, relative to their thresholds."""

    upper: Mask  # By graph row.
    lower: Mask
    split: SplitRows
    near: NearRows  # The same rows as `split`.
    n_outside: int  # The treated rows whose thresholds lie outside the recorded range.


@dataclass(frozen=True)
class ShiftedReading(Reading[ElasticityProblem]):
    variable: int  # Its index in the problem.
    centres: Floats  # By group: the untreated rows' threshold, as an outcome. NaN leaves it out.
    shifts: Floats  # By cell, as are the next two. NaN leaves a cell out.
    smoothing: Floats
    reach: Floats  # Rows within this of their thresholds are split, if only by a trace.

    def __reduce__(self) -> tuple[type, tuple]:
        """A worker places its own rows faster than it could be sent the answers."""
        return ShiftedReading, tuple(getattr(self, member.name) for member in fields(self))

    def sides(self, problem: ElasticityProblem, rows: Rows) -> tuple[Mask, Mask]:
        placement = self.placement(problem)
        return placement.upper[rows], placement.lower[rows]

    def split_rows(self, problem: ElasticityProblem) -> SplitRows:
        return self.placement(problem).split

    def placement(self, problem: ElasticityProblem) -> Placement:
        if "_placement" not in vars(self):
            vars(self)["_placement"] = self._place(problem)
        return vars(self)["_placement"]

    def _place(self, problem: ElasticityProblem) -> Placement:
        windows, dummies = problem.windows, problem.variables[self.variable]
        centres = problem.graph.by_row(self.centres)
        upper, lower = windows.outcome > centres, windows.outcome <= centres

        # Whether a treated row is left out depends on its group and its cell alone.
        group, cell, low, high = dummies.group, dummies.cell, dummies.low, dummies.high
        threshold = windows.on_scale(self.centres)[group] + self.shifts[cell]
        floor, ceiling = (limit[group] for limit in windows.limits_on_scale())
        is_inside = (threshold >= floor) & (threshold <= ceiling)
        is_above = low > np.minimum(threshold + self.reach[cell], ceiling)
        is_below = high < np.maximum(threshold - self.reach[cell], floor)
        upper[dummies.rows], lower[dummies.rows] = is_inside & ~is_below, is_inside & ~is_above
        upper[problem.left_out] = lower[problem.left_out] = False

        at = np.flatnonzero(upper[dummies.rows] & lower[dummies.rows])
        near = NearRows(cell[at], low[at], high[at], threshold[at], floor[at], ceiling[at])
        shares = near.shares(0.0, self.smoothing)
        split = SplitRows(dummies.rows[at], shares + _TRACE, (1 - shares) + _TRACE)
        is_outside = ~is_inside & np.isfinite(self.centres)[group]
        return Placement(upper, lower, split, near, int(is_outside.sum()))


@dataclass(frozen=True)
class InGroups(Reading[ElasticityProblem]):
    """A shifted reading of some groups alone. Its split rows are those of all groups."""

    whole: ShiftedReading
    groups: Mask

    def sides(self, problem: ElasticityProblem, rows: Rows) -> tuple[Mask, Mask]:
        upper, lower = self.whole.sides(problem, rows)
        is_chosen = self.groups[problem.graph.group[problem.graph.sender[rows]]]
        return upper & is_chosen, lower & is_chosen

    def split_rows(self, problem: ElasticityProblem) -> SplitRows:
        return self.whole.split_rows(problem)
