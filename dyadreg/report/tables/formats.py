"""A finished table, and the five ways to write it. LaTeX takes the most work, and comes first."""

import csv
import html
import io
import math
import os
import re
import textwrap
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tabulate import tabulate

from dyadreg.errors import DyadregError
from dyadreg.report.escaping import (
    as_markdown_paragraph,
    encodable,
    escape,
    escape_markdown,
    reference_key,
)
from dyadreg.report.tables.layout import (
    BROKEN,
    FRAGILE,
    GAP,
    UNCONVERGED,
    Cell,
    Layout,
    Number,
    Row,
    flat,
    one_line,
    printable,
    regroup,
    text_blocks,
    wrapped,
)
from dyadreg.runtime.files import replacing

# --------------------------------------------------------------------------------------------------
# A layout as a LaTeX table that an author can edit.
#
# Numbers are set flush right, so that equal numbers of decimals line up. Stars and closing brackets
# hang into the space after the column. Nothing is needed but the booktabs package, unless the table
# is too wide for the smallest type. The type and the spacing are chosen from an estimate of the
# table's width in Computer Modern.

_PAGE_LINES = 46  # Of a table and its notes, in a float on a portrait page.
_NOTE_CHARACTERS = 85  # On one such line.
_SCREEN = 120  # Characters. A row is not padded past this.
_TEXT_WIDTH = 345  # Points, in the article class, which has about the narrowest page in use.
_SIZES = {r"\small": 9.25, r"\footnotesize": 8.5, r"\scriptsize": 7.97}  # Each one's em, in points.
_MARKS = {UNCONVERGED: r"\dagger", BROKEN: r"\ddagger", FRAGILE: r"\S"}
_NEGATIVE_LEVEL = re.compile(r"(?<=: )-(?=\d+$)")  # As in an event study's "Years since: -4".
_SURE_TO_FIT = 0.97  # Of the text's width, since a table's own is only estimated.
_SHRINK = [
    "% With graphicx, the table shrinks if it is wider than the text, as in two columns.",
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
]

# The widths of characters, in ems. Any other character is taken to be a little wider than a digit.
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
# The gaps are widened only as long as the table still fits in the largest type.
_ROOMY_UP_TO = _SURE_TO_FIT * _TEXT_WIDTH / max(_SIZES.values())


def whole(layout: Layout, tabular_only: bool) -> str:
    """One float, or several if the table is longer than a page."""
    if tabular_only:
        return "\n".join(tabular(layout)) + "\n"
    _, _, ems = _measure(layout)
    sizes = [size for size, em in _SIZES.items() if ems * em <= _SURE_TO_FIT * _TEXT_WIDTH]
    is_wide = not sizes
    size = r"\scriptsize" if is_wide else sizes[0]  # The largest that fits, or else the smallest.
    packages = "booktabs,graphicx" if is_wide else "booktabs"
    pages, lines = _pages(layout), [rf"% Needs \usepackage{{{packages}}}."]
    for number, page in enumerate(pages):
        lines += [r"\begin{table}[htbp]", r"\centering", *_caption(layout, number)]
        *rows, end = tabular(page)
        lines += [size, r"\sbox0{%", *rows, end + "}", *_SHRINK]
        # If it cannot shrink, it reaches equally into both margins and so stays on the paper.
        lines.append(r"\makebox[\linewidth]{\usebox0}" if is_wide else r"\usebox0")
        if layout.notes and page is pages[-1]:
            lines += [r"\par\smallskip", r"\begin{minipage}{\linewidth}\footnotesize"]
            lines += [r"\textit{Notes:}", *prose(layout.notes), r"\end{minipage}"]
        lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"


def prose(sentences: tuple[str, ...] | list[str]) -> list[str]:
    """Each sentence from a new line, which is how authors like to keep their source."""
    wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    # A mark must not be left at the end of a line, away from its meaning.
    escaped = (re.sub(r"^\\S\{\} ", r"\\S~", escape(sentence)) for sentence in sentences)
    return [line for sentence in escaped for line in wrapper.wrap(sentence)]


def _caption(layout: Layout, page: int) -> list[str]:
    if not (layout.caption or layout.label):  # A label needs a caption to number it.
        return []
    title = escape(layout.caption or "")
    if page:
        return [r"\addtocounter{table}{-1}", rf"\caption[]{{{title} (continued)}}\smallskip"]
    key = rf"\label{{{reference_key(layout.label)}}}" if layout.label else ""
    return [rf"\caption{{{title}}}{key}\smallskip"]


def _pages(layout: Layout) -> list[Layout]:
    """Cut the first section into equal runs. A longtable would fail in two columns."""
    body, *rest = layout.sections
    n_note_lines = sum(map(len, layout.notes)) // _NOTE_CHARACTERS
    n_lines = len(body) + sum(map(len, rest)) + n_note_lines
    lines_per_page = _PAGE_LINES - len(layout.header) - 2
    n_pages = math.ceil(n_lines / lines_per_page)
    pages: list[list[Row]] = [[]]
    for row in body:
        # A row without a name holds the errors of the row above, and stays with it.
        if row[0] and len(pages) < n_pages and len(pages[-1]) >= n_lines / n_pages:
            pages.append([])
        pages[-1].append(row)
    layouts = [replace(layout, sections=[rows]) for rows in pages[:-1]]
    return [*layouts, replace(layout, sections=[pages[-1], *rest])]


def tabular(layout: Layout) -> list[str]:
    """The lines of the tabular environment."""
    n_header = len(layout.header)
    lines = _joined([[_cell(cell) for cell in row] for row in layout.rows])
    head = [*_spans(layout), *lines[:n_header], r"\midrule"] if n_header else []
    sections = [section for section in regroup(lines[n_header:], layout) if section]
    body = [line for section in sections for line in (*section, r"\midrule")][:-1]
    begin = rf"\begin{{tabular}}{{{_column_types(layout, len(layout.rows[0]) - 1)}}}"
    return [begin, r"\toprule", *head, *body, r"\bottomrule", r"\end{tabular}"]


def _column_types(layout: Layout, n_columns: int) -> str:
    if layout.left:
        return "@{}l" + "l" * n_columns + "@{}"
    gap, end, _ = _measure(layout)
    columns = rf"*{{{n_columns}}}{{@{{\hspace{{{gap:.1f}em}}}}r}}"
    after = rf"@{{\hspace{{{end:.1f}em}}}}" if end else "@{}"
    return f"@{{}}l{columns}{after}"


def _spans(layout: Layout) -> list[str]:
    if not layout.spans:
        return []
    titles, rules, first = [""], [], 2
    for title, width in layout.spans:
        titles.append(rf"\multicolumn{{{width}}}{{c}}{{{escape(title)}}}")
        rules.append(rf"\cmidrule(r){{{first}-{first + width - 1}}}")
        first += width
    return [" & ".join(titles).strip() + r" \\", " ".join(rules)]


def _joined(rows: list[list[str]]) -> list[str]:
    """Rows of source, with their cells padded into columns if they then fit on a screen."""
    lengths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if sum(lengths) + 3 * len(lengths) > _SCREEN:
        lengths = [0] * len(lengths)
    padded = ([cell.ljust(n) for cell, n in zip(row, lengths, strict=True)] for row in rows)
    return [" & ".join(cells) + r" \\" for cells in padded]


def _cell(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return _NEGATIVE_LEVEL.sub("$-$", escape(cell))
    text, closing = cell.text, ""
    if text.startswith(("(", "[")):
        text, closing = text[:-1], text[-1]
    if "e" in text:  # As Stata writes it. A raised exponent would run into the stars.
        text = text.replace("-", "$-$")
    elif re.search("[-<]|inf", text):
        text = re.sub(r",(?=\d)", "{,}", text).replace("inf", r"\infty").replace("<", "{<}")
        text = f"${text}$"
    if cell.mark:
        closing += "$^{" + "".join(_MARKS.get(sign, sign) for sign in cell.mark) + "}$"
    return rf"{text}\rlap{{{closing}}}" if closing else text


def _measure(layout: Layout) -> tuple[float, float, float]:
    """In ems: the gap between columns, the room for what hangs after the last, and the total."""
    columns = [max(map(_width, column)) for column in zip(*layout.rows, strict=True)]
    least = max(_LEAST_GAP, *(_gap_needed(row, columns) for row in layout.rows))
    end = _rounded_up(max(_overhang(row[-1]) for row in layout.rows))
    n_gaps = len(columns) - 1
    spare = (_ROOMY_UP_TO - sum(columns) - end) / n_gaps
    gap = max(_rounded_up(least), min(_ROOMY_GAP, math.floor(10 * spare) / 10))
    first = 1
    for title, count in layout.spans:  # A long title widens the last of its columns.
        under = sum(columns[first : first + count]) + gap * (count - 1)
        first += count
        columns[first - 1] += max(_width(title) - under, 0)
    return gap, end, sum(columns) + gap * n_gaps + end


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


# --------------------------------------------------------------------------------------------------
# The public `Table`, and the formats other than LaTeX.

_NEGATIVE = re.compile(r"-[\d.]+(e[-+]\d+)?")
# A number's text before the decimal point, and from there on. An interval has no one point.
_HALVES = re.compile(r"([(\[<-]*[\d,]+)((?:\.\d+)?[)\]]?)")
_MIN_NOTE_WIDTH = 60  # Under a narrower table, notes still wrap at this many characters.

# These widths are in CSS's unit ch, the width of a digit.
_SIGN_WIDTH = 0.65  # This is rough, and serves for a point, a bracket or a star.
_INDENT_OFFSET = 3  # It is taken off every indent alike, so it does not affect the alignment.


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
        layout = self._layout
        rows = [[escape_markdown(one_line(str(cell))) for cell in row] for row in flat(layout)]
        align = ["left"] + ["right"] * (len(rows[0]) - 1)
        body = tabulate(rows[1:], rows[0], "pipe", disable_numparse=True, colalign=align)
        caption, notes = (
            as_markdown_paragraph(one_line(text))
            for text in (layout.caption or "", " ".join(layout.notes))
        )
        return "\n\n".join(filter(None, [caption, body, notes])) + "\n"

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
        return whole(self._layout, tabular_only)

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
            ".csv": lambda: "\ufeff" + self.as_csv(),  # The mark tells Excel the encoding.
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
    """What the row under an estimate holds. Its last cell may be a count, also in brackets."""
    first = next((str(cell) for cell in row if cell), "(")
    if not first.startswith("[") or "." not in first and ", " not in first:
        return "s.e."
    return "interval" if ", " in first else "p-value"


def _indent(cell: Cell) -> str:
    """The shift that puts a centred number's decimal point at one place in every cell."""
    if not (isinstance(cell, Number) and (halves := _HALVES.fullmatch(cell.text))):
        return ""
    sides = halves[1], halves[2] + cell.mark
    left, right = (sum(1 if sign.isdigit() else _SIGN_WIDTH for sign in side) for side in sides)
    return f"; text-indent: {right - left - _INDENT_OFFSET:.1f}ch"


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` as UTF-8, replacing any file at `path`."""
    with replacing(path) as file:
        file.write(text.encode())
