"""What all results share."""

from dyadreg.results.effects import Predictions
from dyadreg.results.elasticities import OutcomeEffects
from dyadreg.results.estimates import FrameOrSeries
from dyadreg.results.output import Output


class Results(Output[FrameOrSeries], Predictions[FrameOrSeries], OutcomeEffects[FrameOrSeries]):
    """Results with a threshold axis, or without one."""
