"""The range within which each group's outcomes are measured, and not merely coded.

Zeros stand for all flows below a reporting limit, and a top code for all above it. Comparing an
outcome with a threshold is right only between the two. The user may state those limits. Otherwise
they are read off the values, which leave a *hole* between the last measured one and a code.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from dyadreg.arrays import Floats, Ints, Mask

Limits = tuple[float, float]  # The least and the greatest outcome that is measured.

PILE = 3  # Rows that share a value, from which it may be a code.
_MOST_CODES = 4  # At one end of the range. As many values inside them show the usual spacing.
_APART = 2  # A code lies more than this many times as far from its neighbour as other values do.
# A hole is wider than each of the next ten gaps by half, and would hold 20 rows at their density.
# Between two continuous outcomes that happens by chance once in 60,000 times.
_NEIGHBOURS, _WIDER, _ROWS_MISSING = 10, 1.5, 20
_MOST_STRAYS = 1000  # Distinct values at one end, among which the limit is looked for.
# A group's own limit may lie below its least flow by chance, but seldom by more than this many of
# the gaps between its smallest flows.
_SLACK, _SMALLEST = 3, 10
_HEAP_RATIO = 10  # Of a value's count to its neighbours', which no smooth count comes near.


@dataclass(frozen=True)
class Recorded:
    """The distinct outcomes of the whole sample, and each group's limits."""

    values: Floats
    counts: Ints  # Of the rows that hold each value.
    cuts: Floats  # Halfway between each two neighbouring values, unless a hole lies there.
    least: Floats  # By group: the least measured outcome, above the zeros and any code.
    most: Floats  # By group: the greatest measured one, or a top code that adjoins it.
    is_capped: Mask  # By group: whether larger outcomes would have been recorded as a top code.
    codes: Floats  # The top codes of the groups that have their own.
    is_stated: bool  # Whether the user gave the limits.

    @classmethod
    def of(cls, outcome: Floats, group: Ints, n_groups: int, stated: Limits | None) -> "Recorded":
        values, counts = _distinct(outcome)
        is_hole = _rows_missing(values, counts) >= _ROWS_MISSING
        is_hole |= _rows_missing(values[::-1], counts[::-1])[::-1] >= _ROWS_MISSING
        cuts = (values[:-1] / 2 + values[1:] / 2)[~is_hole]
        if stated is None:
            first, last = _measured(values, counts)
            limits, has_top_code = (values[first], values[last]), counts[last:].max() >= PILE
        else:
            limits, has_top_code = stated, stated[1] < np.inf
        least, most = (np.full(n_groups, float(limit)) for limit in limits)
        is_capped, codes = np.full(n_groups, has_top_code), []
        if n_groups > 1 and stated is None:
            ends = np.cumsum(np.bincount(group, minlength=n_groups))
            by_group = np.split(outcome[np.argsort(group, kind="stable")], ends[:-1])
            for code, of_group in enumerate(by_group):
                group_least, group_most = _limits_of_group(of_group)
                least[code], most[code] = max(least[code], group_least), min(most[code], group_most)
                if group_most < np.inf:
                    is_capped[code] = True
                    codes += np.unique(of_group[of_group >= group_most]).tolist()
        return cls(values, counts, cuts, least, most, is_capped, np.array(codes), bool(stated))

    @cached_property
    def are_whole_numbers(self) -> bool:
        return np.array_equal(self.values, self.values.round())

    @property
    def stated_limits(self) -> Limits | None:
        return (float(self.least[0]), float(self.most[0])) if self.is_stated else None

    @cached_property
    def heaps(self) -> Ints:
        """The indices of the measured values that many rows share and their neighbours do not."""
        is_heap = self.counts[2:-1] > _HEAP_RATIO * np.maximum(self.counts[1:-2], self.counts[3:])
        heaps = np.flatnonzero(is_heap) + 2
        values = self.values[heaps]
        # No window reaches a group's top code, which may lie among other groups' outcomes.
        is_measured = (values > self.least.min()) & (values < self.most.max())
        # A heap beside a hole holds that hole's rows, and no window ends there either.
        halfway = self.values[[heaps - 1, heaps + 1]] / 2 + values / 2
        has_no_hole = np.isin(halfway, self.cuts).all(axis=0)
        return heaps[is_measured & has_no_hole & ~np.isin(values, self.codes)]

    @cached_property
    def n_up_to(self) -> Ints:
        """The number of rows among the first 0, 1, 2, … values."""
        return np.append(0, self.counts.cumsum())

    def top_codes(self) -> Floats:
        """By group, the value that an outcome above the measured range would be recorded as."""
        index = np.minimum(self.values.searchsorted(self.most), len(self.values) - 1)
        is_code = (self.counts[index] >= PILE) | (self.values[index] > self.most)
        return self.values[np.where(is_code, index, np.minimum(index + 1, len(self.values) - 1))]

    def ranks(self, outcomes: Floats) -> Ints:
        """The index of each outcome among the values. In order, the searches stay in the cache."""
        order, ranks = np.argsort(outcomes), np.empty(len(outcomes), np.intp)
        ranks[order] = self.values.searchsorted(outcomes[order])
        return ranks

    def holds(self, points: Floats) -> Mask:
        """Whether each point has measured outcomes on both sides. The last axis is the group."""
        return (points > self.least) & (points < self.most) & np.isfinite(points)

    def between_values(self, points: Floats) -> Floats:
        """Halfway between the outcomes on either side of each point; NaN if it has none on one."""
        n_up_to = self.values.searchsorted(points, side="right")
        inside = (n_up_to > 0) & (n_up_to < len(self.values))
        above = np.where(inside, n_up_to, 1)
        return np.where(inside, self.values[above - 1] / 2 + self.values[above] / 2, np.nan)

    def window_ends(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Each end halfway between two values, or NaN if that lies outside the recorded range.

        Nothing shows where in a hole an outcome turns from one side to the other, so an end that
        falls into one moves inwards until it is out.
        """
        low, high = self.between_values(low), self.between_values(high)
        cuts = np.append(self.cuts, np.nan)  # Both a search past the end and the index −1 find NaN.
        return (
            np.where(self.holds(low), cuts[self.cuts.searchsorted(low)], np.nan),
            np.where(self.holds(high), cuts[self.cuts.searchsorted(high, "right") - 1], np.nan),
        )

    def ceilings(self) -> Floats:
        """By group, the highest threshold that a top code leaves meaningful."""
        under_most = self.between_values(np.nextafter(self.most, -np.inf))
        return np.where(self.is_capped, np.fmin(under_most, self.most), np.inf)

    def rounded_from(self) -> tuple[Floats, Floats]:
        """The ends of the interval that each distinct value stands for.

        A measured value that several rows share is taken to be rounded, and reaches halfway to its
        neighbours. Any other is exact, as is the least, which may stand for all smaller outcomes.
        """
        values = self.values
        first = max(int(values.searchsorted(self.least.min())), 1)
        last = int(values.searchsorted(self.most.max(), side="right")) - 1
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


def _rows_missing(values: Floats, counts: Ints) -> Floats:
    """For each gap, the rows that it would hold if outcomes were as dense there as just after it.

    The values may run either way. A gap must be wide both in levels and in logs, since small counts
    lie far apart in logs, and the largest flows in levels. Any other gap gets zero.
    """
    missing, n_judged = np.zeros(len(values) - 1), len(values) - 1 - _NEIGHBOURS
    if n_judged < 1:
        return missing
    gaps = np.nan_to_num(np.abs(np.diff(values)), posinf=np.finfo(float).max / _NEIGHBOURS)
    widest_next = maximum_filter1d(gaps[1:], _NEIGHBOURS, origin=-(_NEIGHBOURS // 2))
    wide = np.flatnonzero(gaps[:n_judged] / _WIDER > widest_next[:n_judged])
    nearby = values[np.add.outer(wide, np.array([0, 1, 1 + _NEIGHBOURS]))]
    with np.errstate(all="ignore"):
        # A value that is not positive has no log, and `fmin` then goes by the levels alone.
        steps = np.diff(nearby), np.diff(np.log(nearby))
        n_spacings = _NEIGHBOURS * np.fmin(*(step[:, 0] / step[:, 1] for step in steps))
    rows_per_value = np.median(sliding_window_view(counts, _NEIGHBOURS)[wide + 1], axis=1)
    missing[wide] = np.where(n_spacings > _WIDER, (n_spacings - 1) * rows_per_value, 0)
    return missing


def _measured(values: Floats, counts: Ints) -> tuple[int, int]:
    """The indices of the least and the greatest measured value. The least of all is never one."""
    first = max(_n_unmeasured(values[:_MOST_STRAYS], counts[:_MOST_STRAYS]), 1)
    n_above = _n_unmeasured(values[::-1][:_MOST_STRAYS], counts[::-1][:_MOST_STRAYS])
    return first, max(len(values) - 1 - n_above, first)


def _n_unmeasured(values: Floats, counts: Ints) -> int:
    """How many of these values, which run inwards from one end, are codes or stray rows.

    Codes are piles of rows that lie apart from the rest. Stray rows lie beyond a hole, and are
    fewer than it would hold. Beyond either there are at most a few piles.
    """
    gaps, is_pile = np.abs(np.diff(values)), counts[:-1] >= PILE
    missing = _rows_missing(values, counts)
    is_limit = (missing >= _ROWS_MISSING) & (np.cumsum(~is_pile) < missing)
    is_limit &= np.cumsum(is_pile) <= _MOST_CODES + 1  # The zeros are a pile too.
    for index in np.flatnonzero(is_pile[: _MOST_CODES + 1]).tolist():
        if len(usual := gaps[index + 1 : index + 2 + _MOST_CODES]) > _MOST_CODES:
            is_limit[index] |= gaps[index] > _APART * np.median(usual)
    return int(np.flatnonzero(is_limit).max(initial=-1)) + 1


def _limits_of_group(outcome: Floats) -> Limits:
    """The limits that one group's outcomes show, or infinity for an end that seems natural.

    A small group's outcomes end early by chance. To cut its window there would select on them.
    """
    if not len(outcome) or outcome.min() == outcome.max():
        return -np.inf, np.inf
    values, counts = _distinct(outcome)
    first, last = _measured(values, counts)
    smallest = np.repeat(
        values[first:][:_SMALLEST], np.minimum(counts[first:][:_SMALLEST], _SMALLEST)
    )
    least = -np.inf
    if len(smallest) >= _SMALLEST:
        least = smallest[0] - _SLACK * (smallest[_SMALLEST - 1] - smallest[0]) / (_SMALLEST - 1)
    is_piled_up = counts[last:].max() >= max(PILE, counts[last - 1] + 1)
    return least, values[last] if is_piled_up else np.inf
