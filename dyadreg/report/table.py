"""A finished table, and the five ways to write it."""

import csv
import html
import io
import os
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

from tabulate import DataRow, TableFormat, tabulate

from dyadreg.errors import DyadregError
from dyadreg.report.cells import GAP, UNCONVERGED, Cell, Number
from dyadreg.report.latex import escape, reference_key
from dyadreg.storage import replacing

Row = list[Cell]
_PAGE_ROWS = 44  # more than this do not fit a float on a portrait page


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


class Table:
    """A table ready to print or export. Made by `table` and by the results' table methods."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def as_text(self) -> str:
        """Plain text in aligned columns."""
        layout = self._layout
        header, sections = text_blocks(layout)
        width = max(len(line) for block in (header, *sections) for line in block)
        lines = [layout.caption] if layout.caption else []
        lines += ["=" * width, *header]
        for section in sections:
            lines += ["-" * width, *section]
        return "\n".join([*lines, "=" * width, *wrapped(layout.notes, max(width, 60))])

    def as_markdown(self) -> str:
        """A pipe table, with the caption above it and the notes below."""

        def cell(value: Cell) -> str:
            return re.sub(r"([\\`*_\[\]<>|#$~&])", r"\\\1", _one_line(str(value)))

        layout = self._layout
        rows = [[cell(c) for c in row] for row in _flat(layout)]
        align = ["left"] + ["right"] * (len(rows[0]) - 1)
        body = tabulate(rows[1:], rows[0], "pipe", disable_numparse=True, colalign=align)
        parts = [cell(layout.caption or ""), body, cell(" ".join(layout.notes))]
        return "\n\n".join(part for part in parts if part) + "\n"

    def as_html(self) -> str:
        """An HTML table."""
        layout, rule = self._layout, ' style="border-top: 1px solid"'

        def row(cells: Row, tag: str) -> str:
            sides = ["left"] + ["left" if layout.left else "center"] * (len(cells) - 1)
            return "<tr>{}</tr>".format("".join(
                f'<{tag} style="text-align: {side}">{html.escape(str(cell))}</{tag}>'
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
        for section in layout.sections:
            lines += [f"<tbody{rule}>", *(row(cells, "td") for cells in section), "</tbody>"]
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
                return value.text if value.text[0] == "[" else re.sub("[(),]", "", value.text)
            if value == GAP:
                return ""
            formula = re.match(r"\s*[=+\-@]", value) and not re.fullmatch(r"-[\d.]+", value)
            return "'" + value if formula else value

        layout, rows = self._layout, _flat(self._layout)
        marked = [any(getattr(c, "mark", "") for c in column) for column in zip(*rows, strict=True)]
        out, name = io.StringIO(), ""
        writer = csv.writer(out, lineterminator="\n")
        for n, row in enumerate(rows):
            name = str(row[0]) or name
            kind = "interval" if any(str(c).startswith("[") for c in row) else "s.e."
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
        layout = self._layout
        columns, head, body = latex_blocks(layout)
        tabular = [rf"\begin{{tabular}}{{{columns}}}", *head, *body, r"\end{tabular}"]
        if tabular_only:
            return "\n".join(tabular) + "\n"
        caption = []
        if layout.caption or layout.label:  # a label needs a caption to number it
            key = rf"\label{{{reference_key(layout.label)}}}" if layout.label else ""
            caption = [rf"\caption{{{escape(layout.caption or '')}}}{key}"]
        notes = [
            r"\par\smallskip\noindent",
            r"\begin{minipage}{\linewidth}\footnotesize",
            r"\textit{Notes:} " + " ".join(map(escape, layout.notes)),
            r"\end{minipage}",
        ] * bool(layout.notes)
        size = r"\small\setlength{\tabcolsep}{4pt}"
        if len(body) <= _PAGE_ROWS:
            lines = [r"\begin{table}[htbp]", r"\centering", *caption, r"\smallskip", size]
            return "\n".join([*lines, *tabular, *notes, r"\end{table}"]) + "\n"
        for n in range(len(body) - 1):
            if body[n + 1].lstrip().startswith("&"):
                body[n] += "*"  # no page break between an estimate and its error
        lines = [r"% Needs \usepackage{longtable}", r"\begingroup" + size]
        lines += [rf"\begin{{longtable}}{{{columns}}}", *(c + r" \\" for c in caption)]
        lines += [*head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}"]
        return "\n".join([*lines, *notes, r"\endgroup"]) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in the format of the file's suffix: .tex, .md, .html, .csv or .txt."""
        writers = {
            ".tex": self.as_latex,
            ".md": self.as_markdown,
            ".html": lambda: '<meta charset="utf-8">\n' + self.as_html(),
            ".csv": lambda: "\ufeff" + self.as_csv(),  # the mark tells Excel the encoding
            ".txt": lambda: self.as_text() + "\n",
        }
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise DyadregError(f"The file name must end in {', '.join(writers)}; got {suffix!r}.")
        write_text(path, writers[suffix]())  # type: ignore[operator]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def wrapped(notes: tuple[str, ...], width: int, bullet: str = "") -> list[str]:
    indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    return [line for note in notes for line in textwrap.wrap(note, width, **indents)]  # type: ignore[arg-type]


def text_blocks(layout: Layout) -> tuple[list[str], list[list[str]]]:
    """The header's lines and each section's, in shared columns."""
    rows = [
        *_span_row(layout),
        *layout.header,
        *(r for section in layout.sections for r in section),
    ]
    shown = [[_one_line(str(cell)) for cell in row] for row in rows]
    for c in range(1, 0 if layout.left else len(rows[0])):
        # Stars and closing brackets hang to the right, so that decimal points line up.
        tails = [len(re.search(rf"[*{UNCONVERGED})\]]*$", row[c])[0]) for row in shown]  # type: ignore[index]
        for row, tail in zip(shown, tails, strict=True):
            row[c] += "\u00a0" * (max(tails) - tail)
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if c == 0 or layout.left else cell.rjust(width)
            for c, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        .replace("\u00a0", " ")
        .rstrip()
        for row in shown
    ]
    first = len(layout.header) + bool(layout.spans)
    return lines[:first], _regroup(lines[first:], layout)


def latex_blocks(layout: Layout) -> tuple[str, list[str], list[str]]:
    """The column specification, the head with its rules, and the body with its."""
    rows = [*layout.header, *(row for section in layout.sections for row in section)]
    line = DataRow("", " & ", r" \\")
    form = TableFormat(None, None, None, None, line, line, 0, None)
    cells = [[_latex_cell(cell) for cell in row] for row in rows]
    lines = tabulate(cells, tablefmt=form, disable_numparse=True).split("\n")
    head = [r"\toprule"]
    if layout.spans:
        titles, rules, first = [""], [], 2
        for title, n in layout.spans:
            titles.append(rf"\multicolumn{{{n}}}{{c}}{{{escape(title)}}}")
            rules.append(rf"\cmidrule(lr){{{first}-{first + n - 1}}}")
            first += n
        head += [" & ".join(titles) + r" \\", " ".join(rules)]
    if layout.header:
        head += [*lines[: len(layout.header)], r"\midrule"]
    sections = _regroup(lines[len(layout.header) :], layout)
    body = [line for section in sections for line in (*section, r"\midrule")]
    columns = "l" + ("l" if layout.left else "c") * (len(rows[0]) - 1)
    return columns, head, [*body[:-1], r"\bottomrule"]


def _latex_cell(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return escape(cell)
    text = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", cell.text)
    text = re.sub(r",(?=\d)", "{,}", text).replace("inf", r"\infty").replace("<", "{<}")
    mark = cell.mark.replace(UNCONVERGED, r"\dagger")
    return f"${text}{{}}^{{{mark}}}$" if mark else f"${text}$"


def _regroup(lines: list[str], layout: Layout) -> list[list[str]]:
    rest = iter(lines)
    return [[next(rest) for _ in section] for section in layout.sections]


def _span_row(layout: Layout) -> list[Row]:
    return [["", *(title for title, n in layout.spans for _ in range(n))]] if layout.spans else []


def _flat(layout: Layout) -> list[Row]:
    """All rows under a header of one row, for formats that allow no more."""
    columns = zip(*_span_row(layout), *layout.header, strict=True)
    header: Row = [" ".join(filter(None, map(str, column))) for column in columns]
    return [header, *(row for section in layout.sections for row in section)]


def _one_line(text: str) -> str:
    return " ".join(text.split())
