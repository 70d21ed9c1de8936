"""What all results share."""

from dyadreg.results.effects import Effects
from dyadreg.results.estimates import FrameOrSeries
from dyadreg.results.output import Output


class Results(Output[FrameOrSeries], Effects[FrameOrSeries]):
    """Results with a threshold axis, or without one."""
