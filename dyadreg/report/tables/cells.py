"""Numbers as table cells."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dyadreg.errors import DyadregError
from dyadreg.report.escaping import Phrase
from dyadreg.vocabulary.views import State

# The signs for a missing number, a search that stopped short, a bias correction that broke down,
# and an estimate that rests on little.
GAP, UNCONVERGED, BROKEN, FRAGILE = "—", "†", "‡", "§"
_MOST_DECIMALS, _LARGEST = 6, 1e9  # Past either, a reader would have to count zeros.


@dataclass(frozen=True)
class Number:
    """Formatted numbers: one, one in parentheses, or an interval."""

    text: str
    mark: str = ""  # Stars, and any of the signs above.
    exact: str = ""  # For a spreadsheet, where `text` gives only a bound.

    @property
    def halves(self) -> tuple[str, str] | None:
        """Its text before the decimal point, and from there on. An interval has no one point."""
        found = re.fullmatch(r"([(\[<-]*[\d,]+)((?:\.\d+)?[)\]]?)", self.text)
        return (found[1], found[2]) if found else None

    def __str__(self) -> str:
        return self.text + self.mark


Cell = str | Number


@dataclass(frozen=True)
class Notation:
    """How every number in one row is written."""

    decimals: int
    scientific: bool = False

    @classmethod
    def for_row(cls, estimates: ArrayLike, errors: ArrayLike, digits: int) -> "Notation":
        """`digits` decimals, or more if the estimates are too small for that.

        A tiny error beside an estimate of ordinary size changes nothing, and is shown as a bound.
        """
        sizes, errors = np.abs(np.ravel(estimates)), np.ravel(errors)
        sizes = np.fmax(sizes, errors)[np.isfinite(sizes)]
        sizes = sizes[sizes > 0]
        scientific = cls(max(digits - 1, 1), scientific=True)
        if len(sizes) and sizes.max() >= _LARGEST:
            return scientific
        if not (len(sizes) and np.any((errors > 0) & (errors < 0.5 * 10.0**-digits))):
            return cls(digits)
        # The smallest estimate gets two significant digits, if the largest does not need many more.
        smallest = max(sizes.min(), sizes.max() / 100)
        decimals = max(digits, 1 - math.floor(math.log10(smallest)))
        return cls(decimals) if decimals <= max(_MOST_DECIMALS, digits) else scientific

    def show(self, value: float) -> str:
        text = f"{value:.{self.decimals}{'e' if self.scientific else 'f'}}"
        return text.lstrip("-") if float(text) == 0 else text

    def estimate(self, value: float, mark: str = "") -> Cell:
        return GAP if math.isnan(value) else Number(self.show(value), mark)

    def error(self, value: float, brackets: str = "()") -> Cell:
        if math.isnan(value):
            return "" if brackets else GAP
        text, exact = self.show(value), ""
        if value > 0 and float(text) == 0:
            text, exact = f"<{self.show(10.0**-self.decimals)}", f"{value:.2e}"
        return Number(f"{brackets[:1]}{text}{brackets[1:]}", exact=exact)

    def interval(self, lower: float, upper: float) -> Cell:
        return "" if math.isnan(lower) else Number(f"[{self.show(lower)}, {self.show(upper)}]")


def number(value: float, digits: int, mark: str = "") -> Cell:
    """A number that stands alone, such as a test statistic or a share."""
    return Notation.for_row(value, math.nan, digits).estimate(value, mark)


def warning_mark(state: State) -> str:
    """What stands in place of stars on a number that is not an estimate."""
    return {State.BROKEN: BROKEN, State.UNCONVERGED: UNCONVERGED}.get(state, "")


def count(value: int) -> Number:
    return Number(f"{value:,}")


def pvalue(value: float, digits: int = 3) -> Cell:
    least = 10.0**-digits
    return Number(f"<{least:.{digits}f}") if value < least else number(value, digits)


def outcome_value(value: float | str) -> Cell:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return ""
    return Number(f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}")


def star_levels(stars: Sequence[float] | bool) -> list[float]:
    levels = [0.1, 0.05, 0.01] if stars is True else stars or []
    if not isinstance(levels, Sequence) or not all(0 < level < 1 for level in levels):
        raise DyadregError(f"stars must list levels, as in (0.1, 0.05, 0.01); got {stars!r}.")
    return sorted(set(levels), reverse=True)


def stars_for(value: float, levels: Sequence[float]) -> str:
    return "*" * sum(bool(value < level) for level in levels)


def legend(levels: Sequence[float]) -> list[str]:
    """The note that says what the stars mean, if there are any."""
    starred = [("*" * (n + 1), level) for n, level in enumerate(levels)]
    text = ", ".join(f"{stars} p < {level:g}" for stars, level in starred)
    latex = ", ".join(f"$^{{{stars}}}p<{level:g}$" for stars, level in starred)
    return [Phrase(f"{text}.", f"{latex}.")] if levels else []
