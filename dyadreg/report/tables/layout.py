"""What all tables share: the user's options, and cells before they have any format."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count
from dyadreg.report.escaping import Phrase
from dyadreg.vocabulary.views import State

# --------------------------------------------------------------------------------------------------
# Numbers as table cells.

# The signs for a missing number, a search that stopped short, a bias correction that broke down,
# and an estimate that one dyad decides.
GAP, UNCONVERGED, BROKEN, FRAGILE = "—", "†", "‡", "§"
_MOST_DECIMALS, _LARGEST = 6, 1e9  # Past either, a reader would have to count zeros.


@dataclass(frozen=True)
class Number:
    """Formatted numbers: one, one in parentheses, or an interval."""

    text: str
    mark: str = ""  # Stars, and any of the signs above.
    exact: str = ""  # For a spreadsheet, where `text` gives only a bound.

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
    is_list = isinstance(levels, Sequence) and all(isinstance(one, float) for one in levels)
    if not is_list or not all(0 < level < 1 for level in levels):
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


# --------------------------------------------------------------------------------------------------
# The user's options, a table's cells before any format, and those cells as plain text.

Row = list[Cell]
_PLAIN = str.maketrans({"≤": "<=", "–": "-", "—": "--", "−": "-"})
_COLUMN_SEPARATOR = "  "
_HANGING_SIGNS = f"*{UNCONVERGED}{BROKEN}{FRAGILE})]"


@dataclass(frozen=True)
class Style:
    """What a table shows and how, as the user chose it."""

    quantiles: Any = None
    thresholds: Any = None
    terms: str | Sequence[str] | None = None
    labels: Mapping[Any, str] | None = None
    digits: int = 3
    show: str = "se"
    alpha: float = 0.05
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01)
    caption: str | None = None
    label: str | None = None
    notes: str | Sequence[str] | bool = ()
    rows: Mapping[str, Any] | None = None
    exponentiate: bool = False

    def __post_init__(self) -> None:
        check_choice("show", self.show, ("se", "ci"))
        check_choice("exponentiate", self.exponentiate, (False, True))
        check_count("digits", self.digits, 0)
        check_alpha(self.alpha)
        if self.quantiles is not None and self.thresholds is not None:
            raise DyadregError("Choose the columns with quantiles or with thresholds, not both.")
        if not isinstance(self.caption, str | None) or type(self.notes) in (int, float):
            raise DyadregError("caption and notes must be text; notes may also be a list or False.")
        if not isinstance(self.rows, Mapping | None):
            raise DyadregError("rows must map titles to values, as in {'Sample': ['All', 'OECD']}.")

    @property
    def chosen_by(self) -> str:
        """The argument with which the user chose the columns, if any."""
        if self.quantiles is not None:
            return "quantiles"
        return "" if self.thresholds is None else "thresholds"

    def ends(self, notes: Iterable[str]) -> dict[str, Any]:
        """The caption, label and notes of a `Layout`, as keyword arguments.

        The user's notes follow `notes`, repeats are dropped, and ``notes=False`` drops them all.
        """
        user_notes: Any = () if self.notes in (True, False, None) else self.notes
        if isinstance(user_notes, str):
            user_notes = [user_notes]
        all_notes = () if self.notes is False else tuple(dict.fromkeys([*notes, *user_notes]))
        return {"notes": all_notes, "caption": self.caption, "label": self.label}


@dataclass(frozen=True)
class Layout:
    """A table's cells, with the rows' names in column 0.

    Each of `spans` is a title and the number of adjacent columns under it, from column 1 on.
    """

    header: list[Row]
    sections: list[list[Row]]
    spans: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()
    caption: str | None = None
    label: str | None = None  # The key by which a LaTeX document refers to the table.
    left: bool = False  # Whether every column is aligned to the left.
    # Whether LaTeX and HTML line up the first section, which holds the estimates, at their points.
    aligned: bool = False

    @property
    def rows(self) -> list[Row]:
        """Those of the header, and then those of each section."""
        return [*self.header, *(row for section in self.sections for row in section)]


def printable(text: str) -> str:
    """The text on one line, with ASCII for the signs that some Windows code pages cannot print."""
    return one_line(text).translate(_PLAIN)


def wrapped(notes: tuple[str, ...], width: int, bullet: str = "") -> list[str]:
    """The notes as lines of at most `width` characters, each note starting with `bullet`."""
    wrapper = textwrap.TextWrapper(width, bullet, " " * len(bullet), break_on_hyphens=False)
    return [line for note in notes for line in wrapper.wrap(printable(note))]


def text_blocks(layout: Layout) -> tuple[list[str], list[list[str]]]:
    """The header's lines and each section's, in shared columns."""
    shown = [[printable(str(cell)) for cell in row] for row in layout.rows]
    if not layout.left:
        _pad_hanging_signs(shown)
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = []
    if layout.spans:
        title_line, widths = _span_titles(layout, widths)
        lines.append(title_line)
    n_header_lines = len(lines) + len(layout.header)
    lines += [_text_line(row, widths, layout.left) for row in shown]
    return lines[:n_header_lines], regroup(lines[n_header_lines:], layout)


def _pad_hanging_signs(rows: list[list[str]]) -> None:
    """Pad cells in place, so that stars and brackets hang right and decimal points line up."""
    for column in range(1, len(rows[0])):
        tails = [len(row[column]) - len(row[column].rstrip(_HANGING_SIGNS)) for row in rows]
        for row, tail in zip(rows, tails, strict=True):
            row[column] += " " * (max(tails) - tail)


def _span_titles(layout: Layout, widths: list[int]) -> tuple[str, list[int]]:
    """The line of titles over the spans, and the columns' widths, grown to fit those titles."""
    widths = list(widths)
    titles = [" " * widths[0]]
    first = 1
    for title, n_columns in layout.spans:
        title = printable(title)
        room = sum(widths[first : first + n_columns]) + len(_COLUMN_SEPARATOR) * (n_columns - 1)
        widths[first] += max(len(title) - room, 0)
        titles.append(title.center(room))
        first += n_columns
    return _COLUMN_SEPARATOR.join(titles).rstrip(), widths


def _text_line(row: list[str], widths: list[int], left: bool) -> str:
    """One row, with its name to the left and, unless `left`, its other cells to the right."""
    cells = [
        cell.ljust(width) if column == 0 or left else cell.rjust(width)
        for column, (cell, width) in enumerate(zip(row, widths, strict=True))
    ]
    return _COLUMN_SEPARATOR.join(cells).rstrip()


def regroup(lines: list[str], layout: Layout) -> list[list[str]]:
    """Split the body's lines, one for each row, into the layout's sections."""
    rest = iter(lines)
    return [[next(rest) for _ in section] for section in layout.sections]


def flat(layout: Layout) -> list[Row]:
    """All rows under a header of one row, for formats that allow no more."""
    titles: Row = ["", *(title for title, n in layout.spans for _ in range(n))]
    above = [titles, *layout.header] if layout.spans else layout.header
    header: Row = [" ".join(filter(None, map(str, column))) for column in zip(*above, strict=True)]
    return [header, *layout.rows[len(layout.header) :]]


def one_line(text: str) -> str:
    return " ".join(text.split())
