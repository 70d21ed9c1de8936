"""Ticks for a numeric axis. Importing this loads matplotlib."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from dyadreg.report.plots import measuring
from dyadreg.report.plots.ticks import SIZE, SPACE, length_of

_POINTS_PER_TICK, _MOST_TICKS = 30, 8


class FittingLocator(MaxNLocator):
    """Round ticks, as many as their labels leave room for whenever the axis is drawn.

    matplotlib assumes labels of about three digits, and a quantile such as 0.9875 has six.
    """

    def __init__(self) -> None:
        super().__init__(steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        room, formatter = length_of(axis.axes), axis.get_major_formatter()
        for n_bins in range(int(np.clip(room // _POINTS_PER_TICK, 1, _MOST_TICKS)), 0, -1):
            self.set_params(nbins=n_bins)
            ticks = np.asarray(super().tick_values(vmin, vmax))
            widest = max(measuring.width(label, SIZE) for label in formatter.format_ticks(ticks))
            if len(ticks) < 2 or room * (ticks[1] - ticks[0]) >= (widest + SPACE) * abs(
                vmax - vmin
            ):
                break
        return ticks
