"""Windows of the outcome around each threshold, from which the outcome's scale is estimated.

The ends of a window always lie halfway between two neighbouring values of the outcome. Its width
is then right for counts and rounded values too.
"""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Mask

# From 1 down to a billionth, where a window holds nothing but the rounding of its centre.
_BANDWIDTHS = 2 ** -(np.arange(61) / 2)


@dataclass(frozen=True)
class Window:
    """(low, high], with one entry for all groups or one for each. NaN where a group has none."""

    bandwidth: float
    low: Floats
    high: Floats
    width: Floats  # In logs, or in the outcome's own units.

    @property
    def takes_part(self) -> Mask:
        return np.isfinite(self.width)

    @property
    def mean_width(self) -> float:
        return float(np.nanmean(self.width))


@dataclass(frozen=True)
class Windows:
    """What it takes to place a window around each of a fit's thresholds."""

    outcome: Floats  # By graph row.
    values: Floats  # The distinct outcomes, in order.
    thresholds: Floats  # A row for each, with one column for all groups or one for each.
    spread: float | None  # The unit of the bandwidth, or None for windows in logs.
    bandwidth: float | None  # None lets the data choose.
    starts: Floats  # Starting values for θ, thresholds by terms.

    def candidates(self, k: int) -> list[Window]:
        """The admissible windows around threshold k, from the widest to the narrowest."""
        centre = self._between_values(self.thresholds[k])
        bandwidths = _BANDWIDTHS if self.bandwidth is None else [self.bandwidth]
        windows = (self._around(centre, float(bandwidth)) for bandwidth in bandwidths)
        return [window for window in windows if window.takes_part.any()]

    def _around(self, centre: Floats, bandwidth: float) -> Window:
        with np.errstate(over="ignore"):
            if self.spread is None:
                ends = centre * np.exp(-bandwidth), centre * np.exp(bandwidth)
            else:
                ends = centre - bandwidth * self.spread, centre + bandwidth * self.spread
        low, high = (self._between_values(end) for end in ends)
        # With one value below it, the low end would lie halfway to the zeros, and mean nothing.
        admissible = (low < high) & (self.values.searchsorted(low) >= 2) & np.isfinite(high)
        low, high = np.where(admissible, low, np.nan), np.where(admissible, high, np.nan)
        width = np.log(high / low) if self.spread is None else high - low
        return Window(bandwidth, low, high, width)

    def _between_values(self, points: Floats) -> Floats:
        """Halfway between the outcomes on either side of each point; NaN if it has none on one."""
        n_up_to = self.values.searchsorted(points, side="right")
        inside = (n_up_to > 0) & (n_up_to < len(self.values))
        above = np.where(inside, n_up_to, 1)
        return np.where(inside, self.values[above - 1] / 2 + self.values[above] / 2, np.nan)
