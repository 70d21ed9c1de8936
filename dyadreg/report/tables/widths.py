"""How wide a table will be in Computer Modern, so that its type and spacing can be chosen."""

import math
from dataclasses import dataclass

from dyadreg.report.tables.cells import Cell, Number
from dyadreg.report.tables.layout import Layout, Row

# In ems. Any other character is taken to be a little wider than a digit.
_WIDTHS = {
    **dict.fromkeys("0123456789agox*^", 0.5),
    **dict.fromkeys(".,:;'![]il", 0.28),
    **dict.fromkeys(" fj-I", 0.33),
    **dict.fromkeys("()rst", 0.39),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys("ABCDEFGHKLNOPQRTUVXYZw", 0.73),
    **dict.fromkeys("mM%&<>≤≥×=+−", 0.83),
    **dict.fromkeys("W—", 1.0),
}
_USUAL, _MARK = 0.56, 0.5
_LEAST_GAP, _ROOMY_GAP = 0.8, 1.8  # Between columns, in ems.
_CLEARANCE = 0.6  # Between what hangs after a cell and the next cell.
_ROOMY_UP_TO = 37.0  # The page's width in ems of \small type.


@dataclass(frozen=True)
class Widths:
    """In ems."""

    gap: float  # Between two columns.
    end: float  # After the last, for what hangs there.
    total: float


def measure(layout: Layout) -> Widths:
    rows = [*layout.header, *(row for section in layout.sections for row in section)]
    columns = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    least = max(_LEAST_GAP, *(_gap_needed(row, columns) for row in rows))
    end = _rounded_up(max(_overhang(row[-1]) for row in rows))
    n_gaps = len(columns) - 1
    spare = (_ROOMY_UP_TO - sum(columns) - end) / n_gaps
    gap = max(_rounded_up(least), min(_ROOMY_GAP, math.floor(10 * spare) / 10))
    first = 1
    for title, count in layout.spans:  # A long title widens the last of its columns.
        under = sum(columns[first : first + count]) + gap * (count - 1)
        first += count
        columns[first - 1] += max(_width(title) - under, 0)
    return Widths(gap, end, sum(columns) + gap * n_gaps + end)


def _gap_needed(row: Row, columns: list[float]) -> float:
    """What hangs after a cell may use the blank at the start of the next one."""
    neighbours = zip(row[:-1], row[1:], columns[1:], strict=True)
    return max(_overhang(a) + _CLEARANCE - (width - _width(b)) for a, b, width in neighbours)


def _width(cell: Cell) -> float:
    text = cell.text.replace("-", "−").rstrip(")]") if isinstance(cell, Number) else cell
    return sum(_WIDTHS.get(character, _USUAL) for character in text)


def _overhang(cell: Cell) -> float:
    if not isinstance(cell, Number):
        return 0.0
    return _MARK * len(cell.mark) + (_WIDTHS[")"] if cell.text.endswith((")", "]")) else 0)


def _rounded_up(ems: float) -> float:
    return math.ceil(10 * ems) / 10
