"""The figure that plots make when given no axes. Importing this loads matplotlib."""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from dyadreg.report.escaping import escape_characters

_TRUETYPE = 42  # Journals refuse matplotlib's default, Type 3.


class PaperFigure(Figure):
    """Saves as journals require, and leaves the user's settings as they are."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        # PdfPages writes its fonts later, under the user's settings, and the two must agree.
        kinds = () if isinstance(fname, PdfPages) else ("pdf.fonttype", "ps.fonttype")
        suffix = Path(fname).suffix[1:] if isinstance(fname, str | Path) else None
        chosen = options.get("format") or suffix, options.get("backend") or matplotlib.get_backend()
        with contextlib.ExitStack() as stack:
            stack.enter_context(_quiet_font_subsetting())
            stack.enter_context(matplotlib.rc_context(dict.fromkeys(kinds, _TRUETYPE)))  # type: ignore[arg-type]
            if "pgf" in chosen:
                stack.enter_context(_text_escaped_for_tex())
            super().savefig(fname, **options)

    def _repr_html_(self) -> Any:
        """A notebook is showing this figure, and would show it again when the cell ends."""
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return super()._repr_html_()  # type: ignore[misc]


@contextlib.contextmanager
def _quiet_font_subsetting() -> Iterator[None]:
    """Embedding TrueType logs each glyph, and pyfixest turns such logging on for everyone."""
    logger = logging.getLogger("fontTools.subset")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def _text_escaped_for_tex() -> Iterator[None]:
    """The pgf backend hands text to TeX nearly as it is.

    The escaping is done in the renderer, because ticks set their text anew at each drawing.
    """
    from matplotlib.backends.backend_pgf import RendererPgf

    renderer: Any = RendererPgf
    draw, measure = renderer.draw_text, renderer.get_text_width_height_descent

    def draw_escaped(
        self: Any, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, **options: Any
    ) -> None:
        draw(self, gc, x, y, _for_tex(s, options.get("ismath", False)), prop, angle, **options)

    def measure_escaped(self: Any, s: str, prop: Any, ismath: Any) -> Any:
        return measure(self, _for_tex(s, ismath), prop, ismath)

    renderer.draw_text, renderer.get_text_width_height_descent = draw_escaped, measure_escaped
    try:
        yield
    finally:
        renderer.draw_text, renderer.get_text_width_height_descent = draw, measure


def _for_tex(text: str, has_mathematics: bool) -> str:
    """Escape what lies outside mathematics."""
    if matplotlib.rcParams["text.usetex"]:  # `canvas.text` has done it already.
        return text
    parts = re.split(r"(?<!\\)\$", text) if has_mathematics else [text]
    plain = (part.replace(r"\$", "$") if has_mathematics else part for part in parts[::2])
    parts[::2] = map(escape_characters, plain)
    return "$".join(parts)


def new_figure(size: tuple[float, float]) -> Figure:
    return plt.figure(figsize=size, layout="constrained", FigureClass=PaperFigure)
