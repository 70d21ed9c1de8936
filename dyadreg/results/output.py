"""What all results can print, draw and save."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dyadreg import storage
from dyadreg.arrays import Seed
from dyadreg.errors import DyadregError, check_alpha
from dyadreg.inference import bands, shape
from dyadreg.report.adapters import MaketablesColumn
from dyadreg.report.plots import events
from dyadreg.report.plots.settings import Axes, PlotOptions
from dyadreg.report.summary import Summary, summarise
from dyadreg.report.tables.coefficients import coefficient_layout
from dyadreg.report.tables.formats import Table, write_text
from dyadreg.report.tables.layout import Style
from dyadreg.results.docstrings import fill_docstring
from dyadreg.results.effects import Effects
from dyadreg.results.estimates import DRAWS, Chosen, FrameOrSeries, Terms
from dyadreg.results.fits import compared_views

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 9  # Three rows of three fill a page.


class Results(Effects[FrameOrSeries]):
    """What results with and without a threshold axis share. It adds reports and saving."""

    def summary(self, alpha: float = 0.05, *, full: bool = False) -> Summary:
        """The model, its coefficients, the equality tests, and notes on what needs care.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        full : bool
            List every threshold, where a long fit would show five.

        Returns
        -------
        Summary
            It prints as text, and converts to HTML or LaTeX.

        See Also
        --------
        table : The coefficients alone, for a paper.
        """
        check_alpha(alpha)
        path = self._path
        tests = None
        if len(path.axis) > 1:
            contrast = self._result.estimand.null_contrast
            tests = shape.equality(
                path, path.locate_terms(None), contrast, alpha=0.05, draws=DRAWS, seed=0
            )
        return summarise(self._view(alpha), tests, full, alpha)

    @fill_docstring
    def table(
        self,
        *,
        quantiles: Chosen = None,
        thresholds: Chosen = None,
        terms: Terms = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 3,
        show: str = "se",
        alpha: float = 0.05,
        stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = (),
        rows: Mapping[str, object] | None = None,
        exponentiate: bool = False,
    ) -> Table:
        """The coefficients as a table.

        Parameters
        ----------
        {shown_quantiles}
        {shown_thresholds}
        {terms}
        {labels}
        {digits}
        {show}
        {alpha}
        {stars}
        {caption}
        {label}
        {notes}
        {rows}
        {exponentiate}

        Returns
        -------
        {returns_table}

        See Also
        --------
        dyadreg.table : Several fits side by side.
        """
        style = Style(
            quantiles=quantiles,
            thresholds=thresholds,
            terms=terms,
            labels=labels,
            digits=digits,
            show=show,
            alpha=alpha,
            stars=stars,
            caption=caption,
            label=label,
            notes=notes,
            rows=rows,
            exponentiate=exponentiate,
        )
        return Table(coefficient_layout([self._view(alpha)], None, style))

    @fill_docstring
    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        tabular_only: bool = False,
        quantiles: Chosen = None,
        thresholds: Chosen = None,
        terms: Terms = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 3,
        show: str = "se",
        alpha: float = 0.05,
        stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = (),
        rows: Mapping[str, object] | None = None,
        exponentiate: bool = False,
    ) -> str:
        """The coefficients as a LaTeX table for the booktabs package.

        Parameters
        ----------
        path : path, optional
            Also write it to this file.
        tabular_only : bool
            Leave out the float with its caption, label and notes.
        {shown_quantiles}
        {shown_thresholds}
        {terms}
        {labels}
        {digits}
        {show}
        {alpha}
        {stars}
        {caption}
        {label}
        {notes}
        {rows}
        {exponentiate}

        Returns
        -------
        str
            The LaTeX source.

        See Also
        --------
        table : The same table, for any format.
        """
        table = self.table(
            quantiles=quantiles,
            thresholds=thresholds,
            terms=terms,
            labels=labels,
            digits=digits,
            show=show,
            alpha=alpha,
            stars=stars,
            caption=caption,
            label=label,
            notes=notes,
            rows=rows,
            exponentiate=exponentiate,
        )
        latex = table.as_latex(tabular_only=tabular_only)
        if path is not None:
            write_text(path, latex)
        return latex

    @fill_docstring
    def plot_event_study(
        self,
        factor: str | None = None,
        *,
        band: bool = True,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        draws: int = DRAWS,
        seed: Seed = 0,
        ax: Axes = None,
        compare: Mapping[Any, object] | None = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot the terms of an ``i()`` against their levels, in one panel for each threshold.

        Parameters
        ----------
        factor : str, optional
            The column inside the ``i()``, if the formula has several; ``"year:rta"`` for
            ``i(year, rta)``.
        band : bool
            Draw a sup-t band over the levels, behind the pointwise intervals.
        {labels}
        {alpha}
        {draws}
        {seed}
        {ax}
        compare : mapping, optional
            Other fits to draw beside this one with their pointwise intervals, by their names in
            the legend. A pooled fit, or one from pyfixest or statsmodels, is in every panel.
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        plot : Plot each term's coefficients.
        """
        view = self._view(alpha)
        chosen = events.choose_factor(view, factor)
        if (count := len(view.axis)) > _MOST_PANELS:
            raise DyadregError(f"That would be {count} panels. Choose some with at() or between().")
        over_levels = None
        if band:
            terms = list(events.terms_of(view, chosen).values())
            paths = (self._path.select(np.array([index])) for index in range(count))
            over_levels = [bands.band(path, terms, True, alpha, draws, seed) for path in paths]
        others = compared_views(self, compare, alpha)
        return events.plot_levels(
            view, chosen, over_levels, others, PlotOptions(None, labels, alpha, ax, notes)
        )

    def to_list(self) -> list[MaketablesColumn]:
        """One column for each threshold. This is how ``maketables.ETable`` reads results.

        Returns
        -------
        list
            An object for each threshold, which maketables reads as a fitted model.
        """
        view = self._view()
        return [MaketablesColumn(view.select(np.array([k]))) for k in range(len(view.axis))]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file, without the data.

        Parameters
        ----------
        path : path
            The file to write.

        See Also
        --------
        dyadreg.load : Read the file.
        """
        storage.write_result(self._result, self._single, path)

    def _repr_html_(self) -> str:
        return self.table().as_html()
