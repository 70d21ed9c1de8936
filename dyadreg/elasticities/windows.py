"""Windows of the outcome around each threshold, from which the outcome's scale is estimated.

The ends of a window always lie halfway between two neighbouring values of the outcome. Its width
is then right for counts and rounded values too. They never lie in a hole among the values.
"""

from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.elasticities.recorded import Recorded
from dyadreg.estimators.problem import Status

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

    @property
    def mean_width(self) -> float:
        return float(np.nanmean(self.width))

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
            nearest = np.where(suits.T, np.abs(np.arange(len(suits)) - index), np.inf).argmin(
                axis=1
            )
            chosen = nearest, np.arange(len(nearest))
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
        if recorded.is_stated and not recorded.holds(centres).any():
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
