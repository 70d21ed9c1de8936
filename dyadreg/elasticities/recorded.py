"""The range within which each group's outcomes are measured, and not merely coded.

Zeros stand for all flows below a reporting limit, and a top code for all above it. Comparing an
outcome with a threshold is right only between the two.
"""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask

_PILE = 3  # Rows that share a value, from which it may be a code.
_NEIGHBOURS = 5  # Values beside a possible code, which show how far apart values usually are.
_HOLE = 2  # A gap is a hole if it is more than this many times as wide as those beside it.
# A group's own limit may lie below its least flow by chance, but seldom by more than this many of
# the gaps between its smallest flows.
_SLACK, _SMALLEST = 3, 10


@dataclass(frozen=True)
class Recorded:
    """The distinct outcomes of the whole sample, and each group's limits."""

    values: Floats
    counts: Ints  # Of the rows that hold each value.
    least: Floats  # By group: the least measured outcome, above the zeros and any code.
    most: Floats  # By group: the greatest measured one, or a top code that adjoins it.
    is_capped: Mask  # By group: whether larger outcomes would have been recorded as a top code.
    codes: Floats  # The top codes of the groups that have their own.

    @classmethod
    def of(cls, outcome: Floats, group: Ints, n_groups: int) -> "Recorded":
        values, counts = _distinct(outcome)
        least = np.full(n_groups, values[_first_measured(values, counts)])
        most = np.full(n_groups, _last_measured(values, counts))
        is_capped = np.full(n_groups, counts[-1] >= _PILE)
        codes = []
        if n_groups > 1:
            ends = np.cumsum(np.bincount(group, minlength=n_groups))
            by_group = np.split(outcome[np.argsort(group, kind="stable")], ends[:-1])
            for code, of_group in enumerate(by_group):
                group_least, group_most = _limits_of_group(of_group)
                least[code], most[code] = max(least[code], group_least), min(most[code], group_most)
                if group_most < np.inf:
                    is_capped[code] = True
                    codes.append(of_group.max())
        return cls(values, counts, least, most, is_capped, np.array(codes))

    def holds(self, points: Floats) -> Mask:
        """Whether each point has measured outcomes on both sides. The last axis is the group."""
        return (points > self.least) & (points < self.most) & np.isfinite(points)

    def between_values(self, points: Floats) -> Floats:
        """Halfway between the outcomes on either side of each point; NaN if it has none on one."""
        n_up_to = self.values.searchsorted(points, side="right")
        inside = (n_up_to > 0) & (n_up_to < len(self.values))
        above = np.where(inside, n_up_to, 1)
        return np.where(inside, self.values[above - 1] / 2 + self.values[above] / 2, np.nan)

    def ceilings(self) -> Floats:
        """By group, the highest threshold that a top code leaves meaningful."""
        under_most = self.between_values(np.nextafter(self.most, -np.inf))
        return np.where(self.is_capped, under_most, np.inf)

    def rounded_from(self) -> tuple[Floats, Floats]:
        """The ends of the interval that each distinct value stands for.

        A measured value that several rows share is taken to be rounded, and reaches halfway to its
        neighbours. Any other is exact.
        """
        values = self.values
        first = int(values.searchsorted(self.least.min()))
        last = int(values.searchsorted(self.most.max()))
        below, above = np.zeros((2, len(values)))
        if last > first:
            halves = np.nan_to_num(np.diff(values[first : last + 1]) / 2, posinf=0)
            # Beyond each end lies a code or nothing, so there the inner half is mirrored.
            lowest = min(halves[0], (values[first] - values[first - 1]) / 2)
            below[first : last + 1] = np.append(lowest, halves)
            above[first : last + 1] = np.append(halves, halves[-1])
        is_shared = self.counts > 1
        return values - below * is_shared, values + above * is_shared


def _distinct(outcome: Floats) -> tuple[Floats, Ints]:
    """As `np.unique` with counts, without sorting the zeros that fill a sparse network."""
    least = outcome.min()
    values, counts = np.unique(outcome[outcome > least], return_counts=True)
    return np.append(least, values), np.append(len(outcome) - counts.sum(), counts)


def _first_measured(values: Floats, counts: Ints) -> int:
    """The index of the first value above the least, and above any codes for suppressed cells."""
    gaps, first = np.diff(values[: 3 * _NEIGHBOURS]), 1
    for index in range(1, min(_NEIGHBOURS, len(gaps) - _NEIGHBOURS)):
        usual = np.median(gaps[index + 1 : index + 1 + _NEIGHBOURS])
        if counts[index] >= _PILE and gaps[index] > _HOLE * usual:
            first = index + 1
    return first


def _last_measured(values: Floats, counts: Ints) -> float:
    """The greatest value, unless it is a code that lies apart, such as the mean of the top."""
    gaps = np.diff(values[-_NEIGHBOURS - 2 :])
    is_apart = len(gaps) > _NEIGHBOURS and gaps[-1] > _HOLE * np.median(gaps[:-1])
    return values[-2] if counts[-1] >= _PILE and is_apart else values[-1]


def _limits_of_group(outcome: Floats) -> tuple[float, float]:
    """The limits that one group's outcomes show, or infinity for an end that seems natural.

    A small group's outcomes end early by chance. To cut its window there would select on them.
    """
    if not len(outcome) or outcome.min() == outcome.max():
        return -np.inf, np.inf
    values, counts = _distinct(outcome)
    first = _first_measured(values, counts)
    smallest = np.repeat(
        values[first:][:_SMALLEST], np.minimum(counts[first:][:_SMALLEST], _SMALLEST)
    )
    least = -np.inf
    if len(smallest) >= _SMALLEST:
        least = smallest[0] - _SLACK * (smallest[_SMALLEST - 1] - smallest[0]) / (_SMALLEST - 1)
    is_piled_up = counts[-1] >= max(_PILE, counts[-2] + 1)
    return least, _last_measured(values, counts) if is_piled_up else np.inf
