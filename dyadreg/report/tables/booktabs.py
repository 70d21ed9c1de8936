"""A layout as a LaTeX table."""

import re
from collections import Counter
from functools import reduce
from operator import or_

from tabulate import DataRow, TableFormat, tabulate

from dyadreg.report.escaping import escape, reference_key
from dyadreg.report.tables.cells import BROKEN, FRAGILE, UNCONVERGED, Cell, Number
from dyadreg.report.tables.layout import Layout, Row, regroup, text_blocks

_PAGE_ROWS = 44  # more than this do not fit a float on a portrait page
_NEEDS = r"% Needs \usepackage{booktabs}. With graphicx, it shrinks if wider than the text."
# Only TeX knows the widths. Without graphicx it reports an overfull box, as for any table.
_SHRINK = (
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox"
    r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0"
)


def whole(layout: Layout, tabular_only: bool) -> str:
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
    roomy = max(len(line) for lines in text_blocks(layout)[1] for line in lines) < 84
    size = rf"\small\setlength{{\tabcolsep}}{{{6 if roomy else 3.5}pt}}"
    if len(body) <= _PAGE_ROWS:
        lines = [_NEEDS, r"\begin{table}[htbp]", r"\centering", *caption, r"\smallskip", size]
        boxed = [r"\sbox0{%", *tabular[:-1], tabular[-1] + "}%", _SHRINK]
        return "\n".join([*lines, *boxed, *notes, r"\end{table}"]) + "\n"
    for n in range(len(body) - 1):
        if body[n + 1].lstrip().startswith("&"):
            body[n] += "*"  # no page break between an estimate and its error
    lines = [r"% Needs \usepackage{booktabs,longtable}", r"\begingroup" + size]
    lines += [rf"\begin{{longtable}}{{{columns}}}", *(c + r" \\" for c in caption)]
    lines += [*head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}"]
    return "\n".join([*lines, *notes, r"\endgroup"]) + "\n"


def latex_blocks(layout: Layout) -> tuple[str, list[str], list[str]]:
    """The column specification, the head with its rules, and the body with its."""
    rows = [*layout.header, *(row for section in layout.sections for row in section)]
    line = DataRow("", " & ", r" \\")
    form = TableFormat(None, None, None, None, line, line, 0, None)
    cells = [[_latex_cell(cell) for cell in row] for row in rows]
    if layout.aligned:
        _align(layout.sections[0], cells[len(layout.header) :])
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
    sections = regroup(lines[len(layout.header) :], layout)
    body = [line for section in sections for line in (*section, r"\midrule")]
    columns = "@{}l" + ("l" if layout.left else "c") * (len(rows[0]) - 1) + "@{}"
    return columns, head, [*body[:-1], r"\bottomrule"]


def _align(rows: list[Row], cells: list[list[str]]) -> None:
    """Give a column's numbers equal widths on each side of the point, with no package needed."""
    for c in range(1, len(rows[0])):
        signs = {
            r: [Counter(re.sub(r"\d", "0", side)) for side in (halves[0], halves[1] + cell.mark)]
            for r, cell in enumerate(row[c] for row in rows)
            if isinstance(cell, Number) and (halves := cell.halves)
        }
        most = [reduce(or_, side) for side in zip(*signs.values(), strict=True)]
        # A bracket needs no room of its own beside another row's minus or stars.
        hangs = [bool(most and most[0]["-"]), bool(most and most[1]["*"])]
        for r, own in signs.items():
            pads = []
            for whole, side, hang in zip(most, own, hangs, strict=True):
                brackets = Counter("()" * hang)
                kern = r"$\mkern-7mu$" * bool(side & brackets)
                pads.append(_room(whole - side - brackets) + kern)
            cells[r][c] = pads[0] + cells[r][c] + pads[1]


def _room(signs: Counter[str]) -> str:
    mark = "".join(sign for sign in signs.elements() if sign in f"*{UNCONVERGED}{BROKEN}{FRAGILE}")
    text = "".join(sign for sign in signs.elements() if sign not in mark)
    if not signs:
        return ""
    raised = _latex_cell(Number("", mark)).strip("$").replace("*", r"\ast ")
    return rf"\phantom{{${''.join(f'{{{sign}}}' for sign in text)}{raised}$}}"


def _latex_cell(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return escape(cell)
    text = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", cell.text)
    text = re.sub(r",(?=\d)", "{,}", text).replace("inf", r"\infty").replace("<", "{<}")
    mark = (
        cell.mark.replace(UNCONVERGED, r"\dagger")
        .replace(BROKEN, r"\ddagger")
        .replace(FRAGILE, r"\mathsection")
    )
    return f"${text}{{}}^{{{mark}}}$" if mark else f"${text}$"
