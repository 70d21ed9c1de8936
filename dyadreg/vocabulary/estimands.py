"""What the numbers in a result are. Reports ask an estimand, and never test which one it is.

docs/architecture.md has the recipe for adding one.
"""

from dataclasses import dataclass
from typing import ClassVar

from dyadreg.vocabulary.axes import Pooled

LOG_ODDS = "log odds"
PROBABILITY = "probability"
LOG_POINTS = "log points"
OUTCOME_UNITS = "the outcome's units"

# A placebo needs at least this many. With ten, a simulated test rejected 13% of true nulls.
PLACEBO_ROWS_PER_FIXED_EFFECT = 15


@dataclass(frozen=True)
class Event:
    """The words that an estimand's sentences are built from."""

    outcome: str  # As the reader knows it.
    chance: str  # As in 'P(trade > threshold)'.
    direction: str  # What a rise in that chance means, as in 'a higher outcome'.


@dataclass(frozen=True)
class Estimand:
    """A subclass's fields are saved with the results, so they must be plain JSON values."""

    key: ClassVar[str]  # In saved files.
    is_derived: ClassVar[bool] = True  # Whether it is made from a fit's coefficients.
    # Whether it is an effect on the outcome itself, and not on the chance of an event.
    is_on_outcome: ClassVar[bool] = False
    is_on_mean = False  # Whether it is an effect on the log of the outcome's mean, as PPML's is.

    @property
    def noun(self) -> str:
        """One of the numbers, inside a sentence."""
        raise NotImplementedError

    @property
    def plural(self) -> str:
        return f"{self.noun}s"

    @property
    def heading(self) -> str:
        """The last words of a summary's title."""
        return self.plural.title()

    @property
    def symbol(self) -> str:
        """The head of a summary's column of estimates."""
        return "coef"

    @property
    def unit(self) -> str | None:
        """Two results can share an axis if these agree. None is an unknown unit."""
        raise NotImplementedError

    @property
    def measure(self) -> "Estimand":
        """Two results can be subtracted if these agree."""
        return self

    @property
    def if_path_slopes(self) -> str:
        """What a summary advises where a test of equality rejects."""
        return ""

    @property
    def null_contrast(self) -> str:
        """What a summary tests across thresholds: no change from the "first", or "zero"."""
        return "first"

    def pooling(self, axis: Pooled) -> str:
        """The sentence that says how one number was made from several thresholds."""
        return f"One slope for {axis.over}, with the fixed effects free at each."

    def rises_with_outcome(self, above: bool) -> bool:
        """Whether a positive number means a higher outcome, in a fit of y > c or else of y ≤ c."""
        return above

    def meaning(self, event: Event) -> str:
        """The sentence under a table that says how to read it."""
        raise NotImplementedError

    def meaning_of_ratios(self, event: Event) -> str:
        """That sentence, where the numbers are exponentiated."""
        raise NotImplementedError

    def describe(self, event: Event) -> str:
        """The numbers and their unit, inside a sentence."""
        raise NotImplementedError

    def axis_title(self, event: Event) -> str:
        raise NotImplementedError

    def refusal(self, what: str) -> str | None:
        """Why `what`, which is derived from a fit's coefficients, cannot be asked of this."""
        return f"These are {self.plural}; ask the fit itself for {what}."


class Coefficients(Estimand):
    key = "coefficients"
    is_derived = False
    noun = "coefficient"
    heading = "Results"
    unit = LOG_ODDS

    def meaning(self, event: Event) -> str:
        return f"Logit for {event.chance}: a positive coefficient means {event.direction}."

    def meaning_of_ratios(self, event: Event) -> str:
        return f"Odds ratios for {event.chance}: a ratio above 1 means {event.direction}."

    def describe(self, event: Event) -> str:
        return f"coefficients, in log odds of {event.chance},"

    def axis_title(self, event: Event) -> str:
        return f"Coefficient in {event.chance}"

    def refusal(self, what: str) -> None:
        return None


@dataclass(frozen=True)
class AverageEffects(Estimand):
    key = "average effects"
    noun = "average effect"
    symbol = "dP/dx"
    unit = PROBABILITY

    def meaning(self, event: Event) -> str:
        return f"Average effects on {event.chance}: of a dummy from 0 to 1, or else the derivative."

    def describe(self, event: Event) -> str:
        return f"average effects on {event.chance}"

    def axis_title(self, event: Event) -> str:
        return f"Effect on {event.chance}"


@dataclass(frozen=True)
class Elasticities(Estimand):
    """How far the conditional quantile that equals each threshold moves."""

    in_log_points: bool

    key = "elasticities"
    symbol = "effect"
    is_on_outcome = True

    @property
    def noun(self) -> str:
        return "elasticity" if self.in_log_points else "effect in levels"

    @property
    def plural(self) -> str:
        return "elasticities" if self.in_log_points else "effects in levels"

    @property
    def heading(self) -> str:
        return "Elasticities" if self.in_log_points else "Effects in Levels"

    @property
    def unit(self) -> str:
        return LOG_POINTS if self.in_log_points else OUTCOME_UNITS

    @property
    def if_path_slopes(self) -> str:
        if not self.in_log_points:
            return ""
        return (
            "Noise that shrinks as outcomes grow can make a path slope too. With "
            f"{PLACEBO_ROWS_PER_FIXED_EFFECT} rows or more for each fixed effect, and no pair "
            "effects, you can test against that with "
            "dyadreg.difference(effects, effects.placebo()).test_equality()."
        )

    def pooling(self, axis: Pooled) -> str:
        if axis.count == 1:
            return f"The effects at {axis.over}, the only pooled threshold that has any."
        return f"The mean of the available effects at {axis.over}."

    def rises_with_outcome(self, above: bool) -> bool:
        return True

    def meaning(self, event: Event) -> str:
        unit = "log points" if self.in_log_points else "its own units"
        return f"Effects on {event.outcome}, in {unit}."

    def meaning_of_ratios(self, event: Event) -> str:
        # The exponential of an effect on log(y) multiplies y, so the outcome is not named.
        return (
            "Factors by which one more unit of a variable multiplies the conditional quantile that "
            "equals each threshold."
        )

    def describe(self, event: Event) -> str:
        return f"effects on {event.outcome}" + (", in log points," if self.in_log_points else "")

    def axis_title(self, event: Event) -> str:
        return "Effect in log points" if self.in_log_points else f"Effect on {event.outcome}"


@dataclass(frozen=True)
class Placebo(Elasticities):
    """The elasticities that the data would show if the outcome's mean had one elasticity."""

    key = "placebo"
    noun = "placebo elasticity"
    plural = "placebo elasticities"
    heading = "Placebo"
    if_path_slopes = ""

    @property
    def measure(self) -> Estimand:
        return Elasticities(self.in_log_points)

    def meaning(self, event: Event) -> str:
        return (
            f"The effects in log points that would be found if the mean of {event.outcome} had one "
            "elasticity."
        )

    def meaning_of_ratios(self, event: Event) -> str:
        return "The factors that would be found if the outcome's mean had one elasticity."


@dataclass(frozen=True)
class Difference(Estimand):
    """The first fit's numbers less the second's."""

    of: Estimand
    with_placebo: bool = False  # Whether just one of the two is a placebo.

    key = "difference"
    heading = "Difference"

    @property
    def null_contrast(self) -> str:
        # The level of a gap to a placebo rests on PPML's errors, which are known to be too small.
        return "first" if self.with_placebo else "zero"

    @property
    def noun(self) -> str:
        return f"difference of {self.of.plural}"

    @property
    def plural(self) -> str:
        return f"differences of {self.of.plural}"

    @property
    def symbol(self) -> str:
        return self.of.symbol

    @property
    def unit(self) -> str | None:
        return self.of.unit

    def pooling(self, axis: Pooled) -> str:
        return self.of.pooling(axis)

    def rises_with_outcome(self, above: bool) -> bool:
        return self.of.rises_with_outcome(above)

    def meaning(self, event: Event) -> str:
        return f"The first fit's {self.of.describe(event)} less the second's."

    def meaning_of_ratios(self, event: Event) -> str:
        return f"{self.of.meaning_of_ratios(event)} The first fit's are divided by the second's."

    def axis_title(self, event: Event) -> str:
        return self.noun.capitalize()

    def refusal(self, what: str) -> str:
        return f"A difference has no {what}; ask each of the two fits for its own."


ESTIMANDS: dict[str, type[Estimand]] = {
    kind.key: kind for kind in (Coefficients, AverageEffects, Elasticities, Placebo, Difference)
}
