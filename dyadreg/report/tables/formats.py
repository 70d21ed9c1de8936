"""A finished table, and the five ways to write it."""

import csv
import html
import io
import os
import re
from collections.abc import Callable
from pathlib import Path

from tabulate import tabulate

from dyadreg.errors import DyadregError
from dyadreg.report.escaping import as_markdown_paragraph, encodable, escape_markdown
from dyadreg.report.tables import booktabs
from dyadreg.report.tables.cells import GAP, Cell, Number
from dyadreg.report.tables.layout import (
    Layout,
    Row,
    flat,
    one_line,
    printable,
    text_blocks,
    wrapped,
)
from dyadreg.runtime.files import replacing

_NEGATIVE = re.compile(r"-[\d.]+(e[-+]\d+)?")
_MIN_NOTE_WIDTH = 60  # Under a narrower table, notes still wrap at this many characters.

# These widths are in CSS's unit ch, the width of a digit.
_SIGN_WIDTH = 0.65  # a rough width for a point, bracket or star
_INDENT_OFFSET = 3  # taken off every indent alike, so it does not affect the alignment


class Table:
    """A table ready to print or export. Made by `table` and by the results' table methods."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def as_text(self) -> str:
        """Plain text in aligned columns.

        Returns
        -------
        str
            The table as it prints, with its caption and notes.
        """
        layout = self._layout
        header, sections = text_blocks(layout)
        width = max(len(line) for block in (header, *sections) for line in block)
        lines = [printable(layout.caption)] if layout.caption else []
        lines += ["=" * width, *header]
        for section in sections:
            lines += ["-" * width, *section]
        notes = wrapped(layout.notes, max(width, _MIN_NOTE_WIDTH))
        return "\n".join([*lines, "=" * width, *notes])

    def as_markdown(self) -> str:
        """A pipe table, with the caption above it and the notes below.

        Returns
        -------
        str
            Markdown, with the header joined into one row.
        """

        def cell(value: Cell) -> str:
            return escape_markdown(one_line(str(value)))

        layout = self._layout
        rows = [[cell(c) for c in row] for row in flat(layout)]
        align = ["left"] + ["right"] * (len(rows[0]) - 1)
        body = tabulate(rows[1:], rows[0], "pipe", disable_numparse=True, colalign=align)
        caption, notes = (
            as_markdown_paragraph(one_line(text))
            for text in (layout.caption or "", " ".join(layout.notes))
        )
        pieces = [caption, body, notes]
        return "\n\n".join(piece for piece in pieces if piece) + "\n"

    def as_html(self) -> str:
        """An HTML table.

        Returns
        -------
        str
            A ``<table>`` element with inline styles, as a notebook shows it.
        """
        layout = self._layout
        rule = ' style="border-top: 1px solid"'

        def row(cells: Row, tag: str, aligned: bool = False) -> str:
            elements = []
            for column, cell in enumerate(cells):
                style = "text-align: left" if column == 0 or layout.left else "text-align: center"
                if aligned:
                    style += _indent(cell)
                elements.append(f'<{tag} style="{style}">{html.escape(str(cell))}</{tag}>')
            return f"<tr>{''.join(elements)}</tr>"

        lines = ['<table style="border-collapse: collapse">']
        if layout.caption:
            lines.append(f"<caption>{html.escape(layout.caption)}</caption>")
        lines.append(f"<thead{rule}>")
        if layout.spans:
            spans = (
                f'<th colspan="{n}" style="text-align: center">{html.escape(title)}</th>'
                for title, n in layout.spans
            )
            lines.append(f"<tr><th></th>{''.join(spans)}</tr>")
        lines += [*(row(cells, "th") for cells in layout.header), "</thead>"]
        for n, section in enumerate(layout.sections):
            rows = (row(cells, "td", layout.aligned and n == 0) for cells in section)
            lines += [f"<tbody{rule}>", *rows, "</tbody>"]
        if layout.notes:
            notes = html.escape(" ".join(layout.notes))
            width = len(layout.sections[0][0])
            style = "text-align: left; font-size: smaller; max-width: 45em"
            lines.append(
                f'<tfoot{rule}><tr><td colspan="{width}" style="{style}">{notes}</td></tr></tfoot>'
            )
        return "\n".join([*lines, "</table>"]) + "\n"

    def as_csv(self) -> str:
        """CSV that a spreadsheet reads as it is meant.

        Stars get their own column, standard errors lose the parentheses that would make them
        negative, and text that could start a formula gets a leading apostrophe.

        Returns
        -------
        str
            One header row, the body, and then a row for the caption and for each note.
        """
        layout = self._layout
        rows = flat(layout)
        marked = [any(map(_mark, column)) for column in zip(*rows, strict=True)]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        name = ""
        for n, row in enumerate(rows):
            # A row without a name belongs to the last row that had one.
            name = str(row[0]) or name
            title = row[0] if row[0] or n == 0 else f"{name} ({_unnamed_row_kind(row)})"
            fields = [_csv_field(title)]
            for value, has_marks in zip(row[1:], marked[1:], strict=True):
                fields.append(_csv_field(value))
                if has_marks:
                    fields.append(_mark(value))
            writer.writerow(fields)
        for text in filter(None, (layout.caption, *layout.notes)):
            writer.writerow([_csv_field(text)] + [""] * (len(fields) - 1))
        return out.getvalue()

    def as_latex(self, *, tabular_only: bool = False) -> str:
        """LaTeX for the booktabs package.

        Parameters
        ----------
        tabular_only : bool
            Leave out the float with its caption, label and notes. A whole table too long for one
            page continues in further floats.

        Returns
        -------
        str
            LaTeX source to include in a document.

        See Also
        --------
        save : Write the whole table to a ``.tex`` file.
        """
        return booktabs.whole(self._layout, tabular_only)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file, in the format that its suffix names.

        Parameters
        ----------
        path : str or path-like
            A file name that ends in .tex, .md, .html, .csv or .txt.

        See Also
        --------
        as_latex, as_markdown, as_html, as_csv, as_text : The same formats as strings.
        """
        writers: dict[str, Callable[[], str]] = {
            ".tex": self.as_latex,
            ".md": self.as_markdown,
            ".html": lambda: '<meta charset="utf-8">\n' + self.as_html(),
            ".csv": lambda: "\ufeff" + self.as_csv(),  # the mark tells Excel the encoding
            ".txt": lambda: self.as_text() + "\n",
        }
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise DyadregError(
                f"The file name must end in {', '.join(writers)}; got {suffix!r}. For Word, save "
                "a .md file and run 'pandoc table.md -o table.docx'. Excel opens a .csv file."
            )
        write_text(path, writers[suffix]())

    def __repr__(self) -> str:
        return encodable(self.as_text())

    def _repr_html_(self) -> str:
        return self.as_html()


def _mark(cell: Cell) -> str:
    """A number's stars or warning sign; text has none."""
    return cell.mark if isinstance(cell, Number) else ""


def _csv_field(value: Cell) -> str:
    """A cell without its mark, written so that a spreadsheet does not misread it."""
    if isinstance(value, Number):
        is_interval = ", " in value.text
        value = (
            value.exact or value.text
            if is_interval or value.exact
            else re.sub(r"[][(),]", "", value.text)
        )
    if value == GAP:
        return ""
    starts_formula = re.match(r"\s*[=+\-@]", value) and not _NEGATIVE.fullmatch(value)
    return "'" + value if starts_formula else value


def _unnamed_row_kind(row: Row) -> str:
    """What the row under an estimate holds, as told by its brackets."""
    bracketed = [str(cell) for cell in row if str(cell).startswith("[")]
    if not bracketed:
        return "s.e."
    return "interval" if "," in bracketed[0] else "p-value"


def _indent(cell: Cell) -> str:
    """The shift that puts a centred number's decimal point at one place in every cell."""
    if not (isinstance(cell, Number) and cell.halves):
        return ""
    sides = cell.halves[0], cell.halves[1] + cell.mark
    left, right = (sum(1 if sign.isdigit() else _SIGN_WIDTH for sign in side) for side in sides)
    return f"; text-indent: {right - left - _INDENT_OFFSET:.1f}ch"


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` as UTF-8, replacing any file at `path`."""

    with replacing(path) as file:
        file.write(text.encode())
