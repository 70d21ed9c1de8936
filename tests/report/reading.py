"""Read tables back."""

import csv
import io
import re
from html.parser import HTMLParser


class Cells(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.rows, self.tags, self.inside = [], set(), False
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.inside = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        elif self.inside:
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.inside = False

    def handle_data(self, data):
        if self.inside:
            self.rows[-1][-1] += data


def numbers(row):
    return [float(x) for x in re.findall(r"-?\d+\.\d+", " ".join(row).replace("−", "-"))]


def rows_of(table):
    return {row[0]: row[1:] for row in Cells(table.as_html()).rows}


READERS = {
    "latex": lambda t: [
        line.split("&") for line in t.as_latex(tabular_only=True).splitlines() if "&" in line
    ],
    "markdown": lambda t: [
        line.split("|")[1:-1] for line in t.as_markdown().splitlines() if line[:2] == "| "
    ],
    "html": lambda t: Cells(t.as_html()).rows,
    "csv": lambda t: list(csv.reader(io.StringIO(t.as_csv()))),
    "text": lambda t: [line.split() for line in t.as_text().splitlines() if line[0] not in "=-"],
}
