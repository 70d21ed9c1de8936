"""What all tables share: the user's options, the cells before any format, and plain text."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count
from dyadreg.report.tables.cells import BROKEN, FRAGILE, UNCONVERGED, Cell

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
    marks_fragile: bool = True

    def __post_init__(self) -> None:
        check_choice("show", self.show, ("se", "ci"))
        check_choice("exponentiate", self.exponentiate, (False, True))
        check_count("digits", self.digits, 0)
        check_alpha(self.alpha)
        if self.quantiles is not None and self.thresholds is not None:
            raise DyadregError("Choose the columns with quantiles or with thresholds, not both.")
        if not isinstance(self.rows, Mapping | None):
            raise DyadregError("rows must map titles to values, as in {'Sample': ['All', 'OECD']}.")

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
    left: bool = False  # align every column to the left
    # Whether LaTeX and HTML line up the first section, which holds the estimates, at their points.
    aligned: bool = False


def printable(text: str) -> str:
    """The text on one line, with ASCII for the signs that some Windows code pages cannot print."""
    return one_line(text).translate(_PLAIN)


def wrapped(notes: tuple[str, ...], width: int, bullet: str = "") -> list[str]:
    """The notes as lines of at most `width` characters, each note starting with `bullet`."""
    wrapper = textwrap.TextWrapper(width, bullet, " " * len(bullet), break_on_hyphens=False)
    return [line for note in notes for line in wrapper.wrap(printable(note))]


def text_blocks(layout: Layout) -> tuple[list[str], list[list[str]]]:
    """The header's lines and each section's, in shared columns."""
    rows = [*layout.header, *(row for section in layout.sections for row in section)]
    shown = [[printable(str(cell)) for cell in row] for row in rows]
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


def _span_row(layout: Layout) -> list[Row]:
    """A row that repeats each span's title over its columns, if there are spans."""
    return [["", *(title for title, n in layout.spans for _ in range(n))]] if layout.spans else []


def flat(layout: Layout) -> list[Row]:
    """All rows under a header of one row, for formats that allow no more."""
    columns = zip(*_span_row(layout), *layout.header, strict=True)
    header: Row = [" ".join(filter(None, map(str, column))) for column in columns]
    return [header, *(row for section in layout.sections for row in section)]


def one_line(text: str) -> str:
    return " ".join(text.split())
