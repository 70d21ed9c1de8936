"""The results of a counterfactual."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.design.thresholds import quantile_levels
from dyadreg.errors import check_choice
from dyadreg.fitting.result import FitResult
from dyadreg.inference.scenarios import Scenarios
from dyadreg.report.plots import curves as drawing
from dyadreg.report.plots.settings import Axes, PlotOptions
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Style
from dyadreg.report.tables.other_tables import effects_layout
from dyadreg.results.docstrings import fill_docstring
from dyadreg.results.scenario_curves import ScenarioCurves
from dyadreg.vocabulary.views import Curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCENARIOS = "baseline", "counterfactual", "difference"

# The spacing of the quantile levels when the user gives none.
_FRAME_STEP = 0.05
_TABLE_STEP = 0.1


class Counterfactual:
    """The outcome under two scenarios, and their difference. Made by `counterfactual`.

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> res = model.fit(quantiles=[0.55, 0.65, 0.75], method="bc")
    >>> common = res.counterfactual({"legal": 1}, baseline={"legal": 0})
    >>> bool((common.distribution().loc["difference", "estimate"] > 0).all())
    True
    >>> common.quantile_effects([0.7, 0.8]).columns.tolist()
    ['estimate', 'se', 'lower', 'upper']
    """

    def __init__(self, result: FitResult, scenarios: Scenarios) -> None:
        self._curves = ScenarioCurves(result, scenarios)
        self._curves.warn_of_problems()

    def distribution(self) -> pd.DataFrame:
        """The share of dyads with the event: above each threshold, at or below it, or linked.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper``, ``se`` and ``threshold`` by (scenario, label), for
            the scenarios ``"baseline"``, ``"counterfactual"`` and ``"difference"``. One band
            covers both distributions at all thresholds, and another the differences.

        See Also
        --------
        Counterfactual.quantile_effects : The change in the outcome's quantiles.
        """
        axis = self._curves.view.axis
        frame = _frame(self._curves.shares(), axis.index())
        if not axis.has_thresholds:
            return frame.droplevel(1)
        return frame.assign(threshold=np.tile(axis.values, len(_SCENARIOS)))

    @fill_docstring
    def quantile_effects(
        self, quantiles: ArrayLike | None = None, *, scale: str | None = None
    ) -> pd.DataFrame:
        """How far each quantile of the outcome moves, with one sup-t band for these effects.

        A continuous outcome is refitted on a fine grid above any mass point, whichever grid you
        fitted. A discrete one keeps the band of `quantile_function`, and has no ``se``.

        Parameters
        ----------
        quantiles : array_like, optional
            Levels between 0 and 1; by default, the multiples of 0.05 that have an effect.
        {scale}

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by quantile. A quantile in or next to a
            mass point has no log effect and is NaN; see `zero_share`.

        See Also
        --------
        Counterfactual.quantile_function : The quantiles themselves.
        Counterfactual.zero_share : The change in the share of zeros.

        Notes
        -----
        Each scenario's distribution is sorted and inverted. A quantile's influence is minus that of
        the distribution there, divided by the density.

        References
        ----------
        Chernozhukov, Fernández-Val and Melly, for the delta method.
        """
        levels, (_, _, effect) = self._curves.quantile_effects(quantiles, scale, _FRAME_STEP)
        se = np.full(len(levels), np.nan) if effect.se is None else effect.se
        columns = {
            "estimate": effect.estimate,
            "se": se,
            "lower": effect.lower,
            "upper": effect.upper,
        }
        return pd.DataFrame(columns, pd.Index(levels, name="quantile"))

    def zero_share(self) -> pd.DataFrame:
        """The share of zeros under each scenario, and its change, whichever grid you fitted.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``se`` by scenario, with pointwise intervals.

        See Also
        --------
        Counterfactual.quantile_effects : The effects on quantiles, as a frame.
        """
        return _frame(self._curves.zero_shares(), pd.RangeIndex(1)).droplevel(1)

    def mean(self) -> pd.DataFrame:
        """The mean of a score or a count under each scenario, whichever grid you fitted.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``se`` by scenario, with pointwise intervals.
            It is NaN if any split of the outcome has no estimate.

        See Also
        --------
        Counterfactual.quantile_effects : Effects on a continuous outcome, whose mean is refused.

        Notes
        -----
        With values v₀ < v₁ < …, the mean is v₀ + Σ (vₖ₊₁ − vₖ) P(y > vₖ). The model is refitted at
        every split.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> data["score"] = 1 * (data.trade > 0) + (data.trade > 9)
        >>> model = dyadreg.distreg("score ~ legal | exporter + importer", data)
        >>> model.fit(method="bc").counterfactual({"legal": 1}).mean().shape
        (3, 4)
        """
        return _frame(self._curves.means(), pd.RangeIndex(1)).droplevel(1)

    def quantile_function(self, quantiles: ArrayLike | None = None) -> pd.DataFrame:
        """The outcome's quantiles, by inverting the distributions and their band on your grid.

        Between two thresholds the estimate follows the shape of the observed distribution. The
        band takes in the whole step, which suits a discrete outcome; for a continuous one, use
        `quantile_effects`. Off the grid the estimate is NaN.

        Parameters
        ----------
        quantiles : array_like, optional
            Levels between 0 and 1; every percentile by default.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper`` by (scenario, quantile).

        See Also
        --------
        Counterfactual.quantile_effects : The effects on quantiles, as a frame.
        """
        self._curves.check_numeric()
        levels = quantile_levels(np.arange(1, 100) / 100 if quantiles is None else quantiles)
        return _frame(
            self._curves.step_quantiles(levels, in_logs=False), pd.Index(levels, name="quantile")
        )

    @fill_docstring
    def table(
        self,
        quantiles: ArrayLike | None = None,
        *,
        scale: str | None = None,
        names: tuple[str, str] = ("Baseline", "Counterfactual"),
        labels: Mapping[str, str] | None = None,
        digits: int = 3,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = (),
    ) -> Table:
        """The quantile effects and the change in the share of zeros, for a paper.

        A link, categories or ``within_groups=True`` have no quantiles, and get `distribution`.

        Parameters
        ----------
        quantiles : array_like, optional
            Levels between 0 and 1; by default, the deciles that have an effect.
        {scale}
        names : (str, str)
            The headings of the two scenarios.
        {labels}
        {digits}
        {caption}
        {label}
        {notes}

        Returns
        -------
        {returns_table}

        See Also
        --------
        Counterfactual.quantile_effects : The effects on quantiles, as a frame.
        """
        style = Style(labels=labels, digits=digits, caption=caption, label=label, notes=notes)
        if quantiles is None and not self._curves.has_quantiles:
            return Table(
                effects_layout(
                    self._curves.report_view(None, self._curves.shares(), scale), names, style
                )
            )
        levels, curves = self._curves.quantile_effects(quantiles, scale, _TABLE_STEP)
        return Table(effects_layout(self._curves.report_view(levels, curves, scale), names, style))

    @fill_docstring
    def plot(
        self,
        kind: str = "distribution",
        *,
        names: tuple[str, str] = ("Baseline", "Counterfactual"),
        labels: Mapping[str, str] | None = None,
        ax: Axes = None,
        scale: str | None = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot both scenarios beside their difference, or the effects alone.

        Parameters
        ----------
        kind : {"distribution", "quantile", "effect"}
            The distributions or the quantile functions, in two panels; or, in one, the quantile
            effects with the change in the share of zeros.
        names : (str, str)
            The two scenarios in the legend.
        {labels}
        {ax}
        {scale}
            Levels are used where the outcome has no log, and for the quantile functions of a
            discrete one.
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        Counterfactual.quantile_effects : The effects on quantiles, as a frame.
        """
        check_choice("kind", kind, ("distribution", "quantile", "effect"))
        check_choice("scale", scale, (None, "log", "level"))
        axis = self._curves.view.axis
        x = None if axis.within else "threshold"
        options = PlotOptions(x, labels, self._curves.scenarios.alpha, ax, notes)
        if kind == "distribution" and axis.has_thresholds:
            shares = self._curves.report_view(None, self._curves.shares(), scale)
            return drawing.plot_distributions(shares, names, options)
        effects = self._curves.view_to_plot(kind, scale)
        if kind == "effect":
            return drawing.plot_effects(effects, options)
        return drawing.plot_quantiles(effects, names, options)

    def __repr__(self) -> str:
        return self.distribution().to_string(max_rows=30)

    def _repr_html_(self) -> str:
        return self.distribution().to_html(max_rows=30, float_format="{:.4g}".format)


def _frame(curves: Curves, index: pd.Index) -> pd.DataFrame:
    """Stack the three curves in one frame, by scenario and then by `index`."""
    frames = []
    for curve in curves:
        columns = {name: values for name, values in vars(curve).items() if values is not None}
        frames.append(pd.DataFrame(columns, index))
    return pd.concat(frames, keys=_SCENARIOS, names=["scenario"])
