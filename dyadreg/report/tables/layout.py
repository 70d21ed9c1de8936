"""A table's cells before they take any format, and their arrangement as plain text."""

import textwrap
from dataclasses import dataclass

from dyadreg.report.tables.cells import BROKEN, FRAGILE, UNCONVERGED, Cell

Row = list[Cell]
_PLAIN = str.maketrans({"≤": "<=", "–": "-", "—": "--", "−": "-"})


@dataclass(frozen=True)
class Layout:
    """Column 0 names the rows. `spans` title runs of the other columns."""

    header: list[Row]
    sections: list[list[Row]]
    spans: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()
    caption: str | None = None
    label: str | None = None
    left: bool = False  # align every column to the left
    aligned: bool = False  # whether the first section's numbers line up at the decimal point


def printable(text: str) -> str:
    """Without the signs of ours that some of Windows' code pages cannot print."""
    return one_line(text).translate(_PLAIN)


def wrapped(notes: tuple[str, ...], width: int, bullet: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(width, bullet, " " * len(bullet), break_on_hyphens=False)
    return [line for note in notes for line in wrapper.wrap(printable(note))]


def text_blocks(layout: Layout) -> tuple[list[str], list[list[str]]]:
    """The header's lines and each section's, in shared columns."""
    rows = [*layout.header, *(row for section in layout.sections for row in section)]
    shown = [[printable(str(cell)) for cell in row] for row in rows]
    for c in range(1, 0 if layout.left else len(rows[0])):
        # Stars and closing brackets hang to the right, so that decimal points line up.
        tails = [
            len(row[c]) - len(row[c].rstrip(f"*{UNCONVERGED}{BROKEN}{FRAGILE})]")) for row in shown
        ]
        for row, tail in zip(shown, tails, strict=True):
            row[c] += "\u00a0" * (max(tails) - tail)
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    titles, first = [" " * widths[0]], 1
    for title, n in layout.spans:
        title, room = printable(title), sum(widths[first : first + n]) + 2 * (n - 1)
        widths[first] += max(len(title) - room, 0)
        titles.append(title.center(room))
        first += n
    lines = ["  ".join(titles).rstrip()] * bool(layout.spans) + [
        "  ".join(
            cell.ljust(width) if c == 0 or layout.left else cell.rjust(width)
            for c, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        .replace("\u00a0", " ")
        .rstrip()
        for row in shown
    ]
    first = len(layout.header) + bool(layout.spans)
    return lines[:first], regroup(lines[first:], layout)


def regroup(lines: list[str], layout: Layout) -> list[list[str]]:
    rest = iter(lines)
    return [[next(rest) for _ in section] for section in layout.sections]


def _span_row(layout: Layout) -> list[Row]:
    return [["", *(title for title, n in layout.spans for _ in range(n))]] if layout.spans else []


def flat(layout: Layout) -> list[Row]:
    """All rows under a header of one row, for formats that allow no more."""
    columns = zip(*_span_row(layout), *layout.header, strict=True)
    header: Row = [" ".join(filter(None, map(str, column))) for column in columns]
    return [header, *(row for section in layout.sections for row in section)]


def one_line(text: str) -> str:
    return " ".join(text.split())
