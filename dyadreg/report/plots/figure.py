"""Our subclasses of matplotlib's figure and tick locator. Importing this loads matplotlib."""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dyadreg.report.escaping import escape_characters
from dyadreg.report.plots import measuring

_TRUETYPE = 42  # Journals refuse matplotlib's default, Type 3.
_POINTS_PER_TICK, _MOST_TICKS = 30, 8


class PaperFigure(Figure):
    """Saves as journals require, and leaves the user's settings as they are."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        # PdfPages writes its fonts later, under the user's settings, and the two must agree.
        kinds = () if isinstance(fname, PdfPages) else ("pdf.fonttype", "ps.fonttype")
        suffix = Path(fname).suffix[1:] if isinstance(fname, str | Path) else None
        chosen = options.get("format") or suffix, options.get("backend") or matplotlib.get_backend()
        with contextlib.ExitStack() as stack:
            # Embedding TrueType logs each glyph, and pyfixest turns such logging on for everyone.
            logger = logging.getLogger("fontTools.subset")
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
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
    pieces = re.split(r"(?<!\\)\$", text) if has_mathematics else [text]
    plain = (piece.replace(r"\$", "$") if has_mathematics else piece for piece in pieces[::2])
    pieces[::2] = map(escape_characters, plain)
    return "$".join(pieces)


def new_figure(size: tuple[float, float]) -> Figure:
    return plt.figure(figsize=size, layout="constrained", FigureClass=PaperFigure)


class FittingLocator(MaxNLocator):
    """Round ticks, as many as their labels leave room for whenever the axis is drawn.

    matplotlib assumes labels of about three digits, and a quantile such as 0.9875 has six.
    """

    def __init__(self) -> None:
        super().__init__(steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        room, formatter = measuring.length_of(axis.axes), axis.get_major_formatter()
        for n_bins in range(int(np.clip(room // _POINTS_PER_TICK, 1, _MOST_TICKS)), 0, -1):
            self.set_params(nbins=n_bins)
            ticks = np.asarray(super().tick_values(vmin, vmax))
            labels = formatter.format_ticks(ticks)
            widest = max(measuring.width(label, measuring.TICK_SIZE) for label in labels)
            needed = (widest + measuring.TICK_SPACE) * abs(vmax - vmin)
            if len(ticks) < 2 or room * (ticks[1] - ticks[0]) >= needed:
                break
        return ticks
