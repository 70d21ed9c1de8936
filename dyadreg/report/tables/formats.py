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


class Table:
    """A table ready to print or export. Made by `table` and by the results' table methods."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def as_text(self) -> str:
        """Plain text in aligned columns."""
        layout = self._layout
        header, sections = text_blocks(layout)
        width = max(len(line) for block in (header, *sections) for line in block)
        lines = [printable(layout.caption)] if layout.caption else []
        lines += ["=" * width, *header]
        for section in sections:
            lines += ["-" * width, *section]
        return "\n".join([*lines, "=" * width, *wrapped(layout.notes, max(width, 60))])

    def as_markdown(self) -> str:
        """A pipe table, with the caption above it and the notes below."""

        def cell(value: Cell) -> str:
            return re.sub(r"([\\`*_\[\]<>|#$~&])", r"\\\1", one_line(str(value)))

        layout = self._layout
        rows = [[cell(c) for c in row] for row in flat(layout)]
        align = ["left"] + ["right"] * (len(rows[0]) - 1)
        body = tabulate(rows[1:], rows[0], "pipe", disable_numparse=True, colalign=align)
        parts = [cell(layout.caption or ""), body, cell(" ".join(layout.notes))]
        return "\n\n".join(part for part in parts if part) + "\n"

    def as_html(self) -> str:
        """An HTML table."""
        layout, rule = self._layout, ' style="border-top: 1px solid"'

        def row(cells: Row, tag: str, aligned: bool = False) -> str:
            sides = ["left"] + ["left" if layout.left else "center"] * (len(cells) - 1)
            return "<tr>{}</tr>".format("".join(
                f'<{tag} style="text-align: '
                f'{side}{_indent(cell) * aligned}">{html.escape(str(cell))}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            ))  # fmt: skip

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
            notes, width = html.escape(" ".join(layout.notes)), len(layout.sections[0][0])
            style = "text-align: left; font-size: smaller; max-width: 45em"
            lines.append(
                f'<tfoot{rule}><tr><td colspan="{width}" style="{style}">{notes}</td></tr></tfoot>'
            )
        return "\n".join([*lines, "</table>"]) + "\n"

    def as_csv(self) -> str:
        """CSV that a spreadsheet reads as it is meant.

        Stars get their own column, standard errors lose the parentheses that would make them
        negative, and text that could start a formula gets a leading apostrophe.
        """

        def cell(value: Cell) -> str:
            if isinstance(value, Number):
                value = re.sub(r"[][(),]", "", value.text) if ", " not in value.text else value.text
            if value == GAP:
                return ""
            formula = re.match(r"\s*[=+\-@]", value) and not _NEGATIVE.fullmatch(value)
            return "'" + value if formula else value

        layout, rows = self._layout, flat(self._layout)
        marked = [any(getattr(c, "mark", "") for c in column) for column in zip(*rows, strict=True)]
        out, name = io.StringIO(), ""
        writer = csv.writer(out, lineterminator="\n")
        for n, row in enumerate(rows):
            name = str(row[0]) or name
            brackets = [str(c) for c in row if str(c).startswith("[")]
            kind = "s.e." if not brackets else "interval" if "," in brackets[0] else "p-value"
            fields = [cell(row[0] if row[0] or n == 0 else f"{name} ({kind})")]
            for value, has_marks in zip(row[1:], marked[1:], strict=True):
                fields += [cell(value), *[getattr(value, "mark", "")] * has_marks]
            writer.writerow(fields)
        for text in filter(None, (layout.caption, *layout.notes)):
            writer.writerow([cell(text)] + [""] * (len(fields) - 1))
        return out.getvalue()

    def as_latex(self, *, tabular_only: bool = False) -> str:
        """LaTeX for the booktabs package.

        Parameters
        ----------
        tabular_only : bool
            Leave out the float with its caption, label and notes. A whole table too long for one
            page is a ``longtable``, which needs that package.
        """
        return booktabs.whole(self._layout, tabular_only)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to `path`, as its suffix says: .tex, .md, .html, .csv or .txt."""
        writers: dict[str, Callable[[], str]] = {
            ".tex": self.as_latex,
            ".md": self.as_markdown,
            ".html": lambda: '<meta charset="utf-8">\n' + self.as_html(),
            ".csv": lambda: "\ufeff" + self.as_csv(),  # the mark tells Excel the encoding
            ".txt": lambda: self.as_text() + "\n",
        }
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise DyadregError(f"The file name must end in {', '.join(writers)}; got {suffix!r}.")
        write_text(path, writers[suffix]())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _indent(cell: Cell) -> str:
    """The shift that puts a centred number's decimal point at one place in every cell."""
    if not (isinstance(cell, Number) and cell.halves):
        return ""
    sides = cell.halves[0], cell.halves[1] + cell.mark
    left, right = (sum(1 if sign.isdigit() else 0.65 for sign in side) for side in sides)
    return f"; text-indent: {right - left - 3:.1f}ch"


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
