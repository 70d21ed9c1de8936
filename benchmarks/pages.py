"""Write measured tables into the docs."""

from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def rewrite(name: str, blocks: dict[str, str]) -> None:
    """Replace each block between `<!-- its name -->` and `<!-- end -->`, and keep the prose."""
    page = (DOCS / name).read_text(encoding="utf-8")
    for block, text in blocks.items():
        before, start, rest = page.partition(f"<!-- {block} -->")
        page = f"{before}{start}\n{text}\n{rest[rest.index('<!-- end -->') :]}"
    (DOCS / name).write_text(page, encoding="utf-8")
