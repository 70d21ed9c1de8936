"""Where the outcome is measured, and the windows around each threshold that fit there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.problem import Status

# --------------------------------------------------------------------------------------------------
# The range within which each group's outcomes are measured, and not merely coded.
#
# Zeros stand for all flows below a reporting limit, and a top code for all above it. Comparing an
# outcome with a threshold is right only between the two. The user may state those limits. Otherwise
# they are read off the values, which leave a *hole* between the last measured one and a code.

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
    stated: Limits | None  # The limits, if the user gave them.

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
        return cls(values, counts, cuts, least, most, is_capped, np.array(codes), stated)

    @cached_property
    def are_whole_numbers(self) -> bool:
        return np.array_equal(self.values, self.values.round())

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


# --------------------------------------------------------------------------------------------------
# Windows of the outcome around each threshold, from which the outcome's scale is estimated.
#
# The ends of a window always lie halfway between two neighbouring values of the outcome. Its width
# is then right for counts and rounded values too. They never lie in a hole among the values.

# From 1 down to a billionth, where a window holds nothing but the rounding of its centre.
_BANDWIDTHS = 2 ** -(np.arange(61) / 2)
# Half of a heap came from each side. So one with this share of a window's rows can put their number
# out by a tenth, and the steepness with it.
_LARGEST_HEAP = 0.2


@dataclass(frozen=True)
class Window:
    """(low, high], with an entry for each group. NaN where a group has none."""

    bandwidth: float
    low: Floats
    high: Floats
    width: Floats  # In logs, or in the outcome's own units.

    @property
    def is_used(self) -> Mask:
        return np.isfinite(self.width)

    def of_groups(self, chosen: Mask) -> "Window":
        kept = np.where(chosen, 1, np.nan)
        return replace(self, low=self.low * kept, high=self.high * kept, width=self.width * kept)


@dataclass(frozen=True)
class Windows:
    """What it takes to place a window around each of a fit's thresholds."""

    outcome: Floats  # By graph row.
    recorded: Recorded
    thresholds: Floats  # Thresholds by groups.
    spread: float | None  # The unit of the bandwidth, or None for windows in logs.
    bandwidth: float | None  # None lets the data choose.
    starts: Floats  # Starting values for θ, thresholds by terms.

    def on_scale(self, outcomes: Floats) -> Floats:
        """Outcomes on the scale of the effects: their logs, or else themselves."""
        with np.errstate(divide="ignore"):
            return np.log(outcomes) if self.spread is None else outcomes

    def limits_on_scale(self) -> tuple[Floats, Floats]:
        """By group, the lowest and the highest threshold that says anything of the outcome."""
        return self.on_scale(self.recorded.least), self.on_scale(self.recorded.ceilings())

    def centres(self, k: int) -> Floats:
        return self.recorded.between_values(self.thresholds[k])

    def untreated(self, k: int) -> Floats:
        """Threshold k as a dummy's move starts from it: between two values, if they are rounded."""
        below = self.recorded.values.searchsorted(self.thresholds[k], side="right") - 1
        return np.where(self.recorded.counts[below] > 1, self.centres(k), self.thresholds[k])

    def candidates(self, k: int, avoids_heaps: bool = True) -> list[Window]:
        """The windows around threshold k, from the widest to the narrowest.

        A bandwidth is a candidate if it suits some group. Any other group takes the nearest one
        that suits it: a wider one if its window held no value, and a narrower one if it reached
        past what the group records.
        """
        bandwidths = _BANDWIDTHS
        if self.bandwidth is not None:
            wider = self.bandwidth / _BANDWIDTHS[:0:-1]
            bandwidths = np.concatenate([wider[wider <= 1], self.bandwidth * _BANDWIDTHS])
        low, high = self._ends(k, bandwidths)
        centres = self.centres(k)  # An end that has left a hole may have moved past its centre.
        suits = (low < high) & (low <= centres) & (centres <= high)
        if avoids_heaps:
            suits[suits] = ~self.are_heaped(low[suits], high[suits])
        is_offered = suits.any(axis=1)
        if self.bandwidth is not None:
            is_offered &= bandwidths == self.bandwidth
        low, high = np.where(suits, low, np.nan), np.where(suits, high, np.nan)
        width = np.log(high / low) if self.spread is None else high - low

        def window(index: int) -> Window:
            distances = np.where(suits.T, np.abs(np.arange(len(suits)) - index), np.inf)
            chosen = distances.argmin(axis=1), np.arange(len(distances))
            return Window(float(bandwidths[index]), low[chosen], high[chosen], width[chosen])

        return [window(index) for index in np.flatnonzero(is_offered).tolist()]

    def are_heaped(self, low: Floats, high: Floats) -> Mask:
        """Whether rounding to a heap may have moved many rows across an end of each window.

        A heap's rows come from no further than the next heap. Seen from outside a window, they are
        spread over all the rows up to its far end, at the least.
        """
        recorded, is_heaped = self.recorded, np.zeros(len(low), bool)
        if not len(heaps := recorded.heaps):
            return is_heaped
        places = self.on_scale(recorded.values[heaps])
        gaps = np.diff(places, prepend=np.nan, append=np.nan)
        reaches = np.nan_to_num(np.fmax(gaps[:-1], gaps[1:]), nan=np.inf)
        first, last = recorded.values.searchsorted([low, high], side="right")
        ends = self.on_scale(np.array([low, high]))
        for heap, place, reach in zip(heaps, places, reaches, strict=True):
            n_rows = (
                recorded.n_up_to[np.maximum(last, heap + 1)] - recorded.n_up_to[first.clip(0, heap)]
            )
            is_large = recorded.counts[heap] > _LARGEST_HEAP * n_rows
            is_heaped |= is_large & (np.abs(ends - place) < reach).any(axis=0)
        return is_heaped

    def is_heaped_after(self, window: Window, shift: float) -> bool:
        """Whether that is so of all groups, once a dummy has shifted their window."""
        ends = np.array([window.low, window.high])[:, window.is_used]
        low, high = ends * np.exp(shift) if self.spread is None else ends + shift
        return bool(self.are_heaped(low, high).all())

    def why_none(self, k: int) -> Status:
        """Why threshold k has no candidates."""
        recorded, centres = self.recorded, self.centres(k)
        if self.candidates(k, avoids_heaps=False):
            return Status.HEAPED
        if recorded.stated and not recorded.holds(centres).any():
            return Status.NOT_RECORDED
        is_at_zeros = (recorded.values[0] == 0) & (self.thresholds[k] < recorded.values[1])
        if (is_at_zeros | np.isnan(centres)).all():
            return Status.NO_WINDOW
        if not (is_inside := recorded.holds(centres)).any():
            return Status.NEAR_END
        if self.bandwidth is not None:
            low, high = self._ends(k, np.array([self.bandwidth]))
            if (low == high)[0, is_inside].all():
                return Status.EMPTY_WINDOW
            if replace(self, bandwidth=None).candidates(k):
                return Status.WIDE_WINDOW
        low, high = self._ends(k, _BANDWIDTHS[:1])
        is_in_hole = ~np.isin(centres, recorded.cuts)
        is_empty = (low[0] == high[0]) | is_in_hole
        return Status.EMPTY_WINDOW if is_empty[is_inside].all() else Status.NEAR_END

    def _ends(self, k: int, bandwidths: Floats) -> tuple[Floats, Floats]:
        """Bandwidths by groups."""
        centres, reach = self.centres(k), bandwidths[:, None]
        with np.errstate(over="ignore"):
            if self.spread is None:
                low, high = centres * np.exp(-reach), centres * np.exp(reach)
            else:
                low, high = centres - reach * self.spread, centres + reach * self.spread
        return self.recorded.window_ends(low, high)
