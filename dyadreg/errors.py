"""The package's error and warning, and the checks that every argument shares."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


class DyadregError(ValueError):
    """Raised for input that dyadreg cannot use; the message names the cause."""


class DyadregWarning(UserWarning):
    """Issued when something is left out of a result, or a result needs care."""


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, the nearest one outside dyadreg."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "dyadreg":
        level += 1
        frame = frame.f_back
    warnings.warn(message, DyadregWarning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that names the nearest known name, or else lists the first few."""
    names = {str(k).lower(): str(k) for k in known}
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"Available: {listed([repr(k) for k in names.values()], most=12)}."


def listed(items: Sequence[object], most: int = 6) -> str:
    """Items joined by commas, cut after the first few."""
    text = ", ".join(map(str, items[:most]))
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def from_to(counts: Any, between: str = " to ") -> str:
    """The range of an array of counts, or the one count if all are equal. NaN is ignored."""
    fewest, most = np.nanmin(counts), np.nanmax(counts)
    return f"{fewest:,.0f}{between}{most:,.0f}" if most > fewest else f"{most:,.0f}"


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 term" or "1,200 rows"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Require one of `choices`. Types must match too, so that 1 does not pass for True."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise DyadregError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DyadregError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise DyadregError(f"alpha must lie between 0 and 1, as in 0.05 for 95%; got {alpha!r}.")
