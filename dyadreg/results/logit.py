"""Results for one binary event."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from dyadreg.report.plots import panels
from dyadreg.report.plots.settings import Axes, PlotOptions
from dyadreg.results.docstrings import fill_docstring
from dyadreg.results.estimates import Terms
from dyadreg.results.output import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LogitResults(Results[pd.Series]):
    """Results for one event: from `Logit.fit`, `DistReg.fit_pooled` or `DistRegResults.at`.

    The names are those of `DistRegResults`, without the threshold axis: `params` is a Series.
    """

    _single = True

    @property
    def n_quadruples(self) -> int:
        """The number of informative quadruples."""
        return int(self._view().n_quadruples[0])

    @fill_docstring
    def plot(
        self,
        terms: Terms = None,
        *,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        ax: Axes = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot the coefficients with their intervals.

        Parameters
        ----------
        {terms}
        {labels}
        {alpha}
        {ax}
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        LogitResults.conf_int : The intervals as a frame.
        """
        options = PlotOptions(None, labels, alpha, ax, notes)
        return panels.plot_coefficients(self._view(alpha), self._path.locate_terms(terms), options)
