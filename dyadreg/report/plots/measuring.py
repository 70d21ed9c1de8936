"""Measure and wrap text without drawing it. matplotlib loads on first use."""

import re
from functools import lru_cache
from typing import Any

TICK_SIZE = 8  # Of a tick's label, in points.
TICK_SPACE = 5.0  # The least between two such labels, in points.
LINE = 1.3  # A line's height, over the size of its type.
_HINTING = 1.08  # On a screen, hinting can make small type this much wider than its outlines.
# A word may hold mathematics, inside which there is no break. A piece is one character of a word.
_PIECE = r"\\.|\$(?:\\.|[^$\\])*\$|\S"
_WORD = re.compile(f"(?:{_PIECE})+")


def length_of(ax: Any, side: str = "x") -> float:
    """An axis's length in points."""
    box = ax.bbox
    return float(box.width if side == "x" else box.height) * 72 / ax.figure.figure.dpi


def width(text: str, size: float) -> float:
    """In points, of the longest line."""
    from matplotlib.font_manager import FontProperties

    font = FontProperties(size=size)
    return _HINTING * max(_line_width(line, font) for line in text.split("\n"))


def height(text: str, size: float) -> float:
    return LINE * size * (text.count("\n") + 1)


@lru_cache(maxsize=4096)
def _line_width(line: str, font: Any) -> float:
    from matplotlib import cbook
    from matplotlib.textpath import text_to_path

    try:
        return text_to_path.get_text_width_height_descent(line, font, cbook.is_math_text(line))[0]
    except ValueError:  # It is meant for TeX, which knows more than matplotlib does.
        return 0.5 * len(line) * font.get_size_in_points()


def wrapped(text: str, size: float, room: float) -> str:
    """The text in lines of at most `room` points. A word is cut only if it is longer than that."""
    if width(text, size) <= room:
        return text
    lines = [""]
    for word in _WORD.findall(text):
        joined = f"{lines[-1]} {word}".strip()
        if width(joined, size) <= room:
            lines[-1] = joined
            continue
        lines.append("")
        for piece in re.findall(_PIECE, word):
            if lines[-1] and width(lines[-1] + piece, size) > room:
                lines.append("")
            lines[-1] += piece
    return "\n".join(filter(None, lines))


def longest_word(text: str, size: float) -> float:
    return max((width(word, size) for word in _WORD.findall(text)), default=0.0)
