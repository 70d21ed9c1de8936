"""What all results share."""

from dyadreg.results.effects import Predictions
from dyadreg.results.estimates import FrameOrSeries
from dyadreg.results.output import Output


class Results(Output[FrameOrSeries], Predictions[FrameOrSeries]):
    """Results with a threshold axis, or without one."""
