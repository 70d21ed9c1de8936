"""What the numbers in a result are. Reports ask an estimand, and never test which one it is.

docs/architecture.md has the recipe for adding one.
"""

from dataclasses import dataclass
from typing import ClassVar

LOG_ODDS = "log odds"
PROBABILITY = "probability"
LOG_POINTS = "log points"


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
    def null_contrast(self) -> str:
        """What a summary tests across thresholds: no change from the "first", or "zero"."""
        return "first"

    def rises_with_outcome(self, above: bool) -> bool:
        """Whether a positive number means a higher outcome, in a fit of y > c or else of y ≤ c."""
        return above

    def meaning(self, event: Event) -> str:
        """The sentence under a table that says how to read it."""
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
    noun = "coefficient"
    heading = "Results"
    unit = LOG_ODDS

    def meaning(self, event: Event) -> str:
        return f"Logit for {event.chance}: a positive coefficient means {event.direction}."

    def describe(self, event: Event) -> str:
        return f"coefficients, in log odds of {event.chance},"

    def axis_title(self, event: Event) -> str:
        return f"Coefficient in {event.chance}"

    def refusal(self, what: str) -> None:
        return None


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
class Difference(Estimand):
    """The first fit's numbers less the second's."""

    of: Estimand

    key = "difference"
    heading = "Difference"
    null_contrast = "zero"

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

    def rises_with_outcome(self, above: bool) -> bool:
        return self.of.rises_with_outcome(above)

    def meaning(self, event: Event) -> str:
        return f"The first fit's {self.of.describe(event)} less the second's."

    def axis_title(self, event: Event) -> str:
        return self.noun.capitalize()

    def refusal(self, what: str) -> str:
        return f"A difference has no {what}; ask each of the two fits for its own."


ESTIMANDS: dict[str, type[Estimand]] = {
    kind.key: kind for kind in (Coefficients, AverageEffects, Difference)
}
