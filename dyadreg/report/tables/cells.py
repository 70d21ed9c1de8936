"""Numbers as table cells."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from dyadreg.errors import DyadregError
from dyadreg.vocabulary.views import State

# The signs for a missing number, a search that stopped short, a bias correction that broke down,
# and an estimate that rests on little.
GAP, UNCONVERGED, BROKEN, FRAGILE = "—", "†", "‡", "§"


@dataclass(frozen=True)
class Number:
    """Formatted numbers: one, one in parentheses, or an interval."""

    text: str
    mark: str = ""  # stars, and any of the signs above

    @property
    def halves(self) -> tuple[str, str] | None:
        """Its text before the decimal point, and from there on. An interval has no one point."""
        found = re.fullmatch(r"([(\[<-]*[\d,]+)((?:\.\d+)?[)\]]?)", self.text)
        return (found[1], found[2]) if found else None

    def __str__(self) -> str:
        return self.text + self.mark


Cell = str | Number


def fixed(value: float, digits: int, error: float = math.nan) -> str:
    """`digits` decimals, or scientific notation where those would show `error` as zero."""
    if abs(value) >= 1e9 or (error > 0 and float(f"{error:.{digits}f}") == 0 and value != 0):
        return f"{value:.{max(digits - 1, 1)}e}"
    text = f"{value:.{digits}f}"
    return text.lstrip("-") if float(text) == 0 else text


def number(value: float, digits: int, error: float = math.nan, mark: str = "") -> Cell:
    return GAP if math.isnan(value) else Number(fixed(value, digits, error), mark)


def interval(lower: float, upper: float, digits: int, error: float = math.nan) -> Cell:
    ends = (fixed(end, digits, error) for end in (lower, upper))
    return "" if math.isnan(lower) else Number(f"[{', '.join(ends)}]")


def warning_mark(state: State) -> str:
    """What stands in place of stars on a number that is not an estimate."""
    return {State.BROKEN: BROKEN, State.UNCONVERGED: UNCONVERGED}.get(state, "")


def count(value: int) -> Number:
    return Number(f"{value:,}")


def pvalue(value: float, digits: int = 3) -> Cell:
    least = 10.0 ** -max(digits, 1)
    return (
        Number(f"<{least:.{max(digits, 1)}f}") if value < least else number(value, max(digits, 1))
    )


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
    parts = [f"{'*' * (n + 1)} p < {level:g}" for n, level in enumerate(levels)]
    return [", ".join(parts) + "."] if parts else []
