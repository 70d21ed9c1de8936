"""Write measured tables into the docs."""

import csv
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def rewrite(name: str, blocks: dict[str, str]) -> None:
    """Replace each block between `<!-- its name -->` and `<!-- end -->`, and keep the prose.

    A table that the page does not hold goes to docs/studies/, for the page to link to.
    """
    page = (DOCS / name).read_text(encoding="utf-8")
    for block, text in blocks.items():
        before, start, rest = page.partition(f"<!-- {block} -->")
        if start:
            page = f"{before}{start}\n{text}\n{rest[rest.index('<!-- end -->') :]}"
        else:
            _write_csv(DOCS / "studies" / f"{block}.csv", text)
    (DOCS / name).write_text(page, encoding="utf-8")


def _write_csv(file: Path, markdown: str) -> None:
    header, _, *body = (line for line in markdown.splitlines() if line.startswith("|"))
    rows = (line.replace("\\", "").split("|")[1:-1] for line in (header, *body))
    with file.open("w", encoding="utf-8", newline="") as out:
        csv.writer(out, lineterminator="\n").writerows(
            [cell.strip() for cell in row] for row in rows
        )
