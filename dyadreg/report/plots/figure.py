"""The figure that plots make when given no axes. Importing this loads matplotlib."""

import logging
import re
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text


class PaperFigure(Figure):
    """Saves as journals require, and leaves the user's settings as they are."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        # PdfPages writes its fonts later, under the user's settings, and the two must agree.
        kinds = () if isinstance(fname, PdfPages) else ("pdf.fonttype", "ps.fonttype")
        named = Path(fname).suffix[1:] if isinstance(fname, str | Path) else None
        chosen = options.get("format") or named, options.get("backend") or matplotlib.get_backend()
        texts = (
            {artist: artist.get_text() for artist in self.findobj(Text)} if "pgf" in chosen else {}
        )
        # Embedding TrueType logs each glyph, and pyfixest turns such logging on for everyone.
        chatty = logging.getLogger("fontTools.subset")
        level = chatty.level
        try:
            chatty.setLevel(max(level, logging.WARNING))
            for artist, text in texts.items():
                artist.set_text(_for_tex(text))
            with matplotlib.rc_context(dict.fromkeys(kinds, 42)):  # type: ignore[arg-type]
                super().savefig(fname, **options)
        finally:
            chatty.setLevel(level)
            for artist, text in texts.items():
                artist.set_text(text)

    def _repr_html_(self) -> Any:
        """A notebook is showing this figure, and would show it again when the cell ends."""
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return super()._repr_html_()  # type: ignore[misc]


def _for_tex(text: str) -> str:
    """Escape the signs that the pgf backend leaves to TeX, outside mathematics."""
    parts = text.replace(r"\$", r"\char36{}").split("$")
    parts[::2] = [re.sub(r"(?<!\\)[&#_]", r"\\\g<0>", part) for part in parts[::2]]
    return "$".join(parts)


def new_figure(size: tuple[float, float]) -> Figure:
    return plt.figure(figsize=size, layout="constrained", FigureClass=PaperFigure)
