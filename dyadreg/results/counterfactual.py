"""The results of a counterfactual."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats
from dyadreg.design.thresholds import quantile_levels, round_levels
from dyadreg.errors import DyadregError, check_choice, counted, listed, warn
from dyadreg.fitting.result import FitResult
from dyadreg.inference import scenarios
from dyadreg.inference.scenarios import Scenarios, distributions, means, quantiles
from dyadreg.inference.viewing import few_periods, too_sparse, view_of
from dyadreg.report.plots import kinds
from dyadreg.report.plots.canvas import Axes, PlotOptions
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Style
from dyadreg.report.tables.other_tables import effects_layout
from dyadreg.report.wording import BROKEN, on_cautions, rows_are
from dyadreg.results.docstrings import fill_docstring
from dyadreg.vocabulary.axes import label_ranges, show_label
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.views import CounterfactualView, Curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCENARIOS = "baseline", "counterfactual", "difference"  # Curves come in threes, in this order.
_NO_COEFFICIENT = "a coefficient is missing, or the rows concerned are all predicted perfectly"
_SPARSE_ZEROS = "The network is too sparse to trust the share of zeros."

# The spacing of the quantile levels when the user gives none.
_FRAME_STEP = 0.05
_TABLE_STEP = 0.1
_PLOT_STEP = 0.01
_DISCRETE_PLOT_STEP = 0.005
_FEWEST_LEVELS = 3  # Above the zeros, for the usual levels to be worth showing.

# The default quantile levels stay at least this far from 0 and from 1.
_TAIL_MARGIN = 0.05
_DISCRETE_TAIL_MARGIN = 0.005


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
        self._result = result
        self._view = view_of(result)
        self._scenarios = scenarios
        self._distributions = distributions(scenarios)
        self._outcome = scenarios.source.design.outcome_scale
        self._warn_of_problems()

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
        axis = self._view.axis
        frame = _frame(self._shares(), axis.index())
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
        levels, (_, _, effect) = self._quantile_curves(quantiles, scale, _FRAME_STEP)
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
        self._check_numeric()
        if self._zeros is None:
            raise DyadregError("The outcome has no mass point of zeros at its lower end.")
        if self._zeros_are_sparse:
            warn(_SPARSE_ZEROS)
        if np.isnan(self._zeros[2].estimate).any():
            warn(f"The share of zeros has no estimate: {_NO_COEFFICIENT}, at zero.")
        return _frame(self._zeros, pd.RangeIndex(1)).droplevel(1)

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
        found = means(self._scenarios)
        if len(found.missing):
            splits = listed([*map(show_label, found.missing)])
            warn(f"The mean has no estimate, since {_NO_COEFFICIENT}, at {splits}.")
        elif len(found.sparse):
            splits = listed([*map(show_label, found.sparse)])
            warn(f"The mean rests on splits at which the network is too sparse to trust: {splits}.")
        return _frame(found.curves, pd.RangeIndex(1)).droplevel(1)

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
        self._check_numeric()
        levels = quantile_levels(np.arange(1, 100) / 100 if quantiles is None else quantiles)
        return _frame(
            self._step_quantiles(levels, in_logs=False), pd.Index(levels, name="quantile")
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
        if quantiles is None and not self._has_quantiles:
            levels, curves = None, self._shares()
        else:
            levels, curves = self._quantile_curves(quantiles, scale, _TABLE_STEP)
        return Table(effects_layout(self._report_view(levels, curves, scale), names, style))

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
        axis = self._view.axis
        x = None if axis.within else "threshold"
        options = PlotOptions(x, labels, self._scenarios.alpha, ax, notes)
        if kind == "distribution" and axis.has_thresholds:
            shares = self._report_view(None, self._shares(), scale)
            return kinds.plot_distributions(shares, names, options)
        self._check_numeric()
        negative = self._distributions.ordered[0] < 0 and not self._outcome.logged
        if negative or (self._discrete and kind == "quantile"):
            scale = "level"
        step = _DISCRETE_PLOT_STEP if self._discrete else _PLOT_STEP
        effects = self._report_view(*self._quantile_curves(None, scale, step), scale)
        if kind == "effect":
            return kinds.plot_effects(effects, options)
        return kinds.plot_quantiles(effects, names, options)

    def __repr__(self) -> str:
        return self.distribution().to_string(max_rows=30)

    def _repr_html_(self) -> str:
        return self.distribution().to_html(max_rows=30, float_format="{:.4g}".format)

    def _warn_of_problems(self) -> None:
        """Give one warning for all that makes the distributions incomplete or unreliable."""
        cautions = [*too_sparse(self._result, "counterfactuals"), *few_periods(self._result)]
        notes = [str(note) for note in on_cautions(self._view, cautions)]
        if n_missing := int(np.isnan(self._distributions.effect.estimate).sum()):
            notes.append(
                f"No counterfactual at {counted(n_missing, 'threshold')}: {_NO_COEFFICIENT}."
            )
        if notes:
            warn(" ".join(notes))

    @property
    def _has_quantiles(self) -> bool:
        """Whether each threshold is one numeric value of the outcome, as quantiles need."""
        axis = self._view.axis
        return axis.has_thresholds and axis.has_numeric_values and not axis.within

    @cached_property
    def _discrete(self) -> bool:
        return scenarios.is_discrete(self._distributions.ordered)

    @cached_property
    def _fine(self) -> scenarios.FineGrid:
        """The refit on a fine grid, from which a continuous outcome's quantiles are read."""
        return scenarios.fine_grid(self._scenarios)

    @cached_property
    def _zeros(self) -> Curves | None:
        """The shares of zeros, or None if the outcome has no mass point of zeros."""
        return scenarios.zero_shares(self._scenarios)

    @cached_property
    def _zeros_are_sparse(self) -> bool:
        return bool(
            self._zeros and scenarios.sparse_at(self._scenarios, self._distributions.ordered[:1])[0]
        )

    def _check_numeric(self) -> None:
        """Refuse a fit that has no quantiles, and say what to use instead."""
        if self._view.axis.within:
            raise DyadregError(
                "With within_groups=True a threshold has no single value of the outcome, which "
                "quantiles need. Use distribution(), refit without within_groups, or take the "
                "elasticities() of a conditional fit."
            )
        if not self._has_quantiles:
            raise DyadregError("This needs a distreg fit of a numeric outcome; use distribution().")

    def _shares(self) -> Curves:
        """The shares with the model's event, which are complements if that event is y > c."""
        before = self._distributions.baseline
        after = self._distributions.counterfactual
        effect = self._distributions.effect
        if self._view.model.above:
            return before.taken_from(1), after.taken_from(1), effect.taken_from(0)
        return before, after, effect

    def _step_quantiles(self, levels: Floats, in_logs: bool) -> Curves:
        """The quantiles from inverting the distributions and their band on the fitted grid."""
        before = quantiles(self._distributions, self._distributions.baseline, levels)
        after = quantiles(self._distributions, self._distributions.counterfactual, levels)
        return before, after, scenarios.step_effects(before, after, in_logs)

    def _quantile_curves(
        self, given: ArrayLike | None, scale: str | None, step: float
    ) -> tuple[Floats, Curves]:
        """The quantile levels and their curves.

        If no levels are given, they are the multiples of `step` that have an estimate.
        """
        self._check_numeric()
        in_logs = self._outcome.takes_log(self._outcome.chosen(scale))
        margin = max(step, _DISCRETE_TAIL_MARGIN if self._discrete else _TAIL_MARGIN)
        levels = self._default_levels(margin, step) if given is None else quantile_levels(given)
        if self._discrete:
            curves = self._step_quantiles(levels, in_logs)
        else:
            curves = scenarios.quantile_curves(self._scenarios, self._fine, levels, in_logs)
        known = np.isfinite(curves[2].estimate)
        if sparse := self._too_sparse(levels, curves):
            warn(sparse)
        if given is None and known.any():
            before, after, effect = (curve.select(known) for curve in curves)
            return levels[known], (before, after, effect)
        if not known.all():
            warn(self._why_missing(levels[~known]))
        return levels, curves

    def _default_levels(self, margin: float, step: float) -> Floats:
        """The multiples of `step`; or finer levels, if nearly all of those lie among the zeros."""
        levels = quantile_levels(np.arange(margin, 1 - margin + step / 2, step))
        ordered = self._distributions.ordered
        at_floor = np.mean(ordered == ordered[0])
        if np.count_nonzero(levels > at_floor) >= max(_FEWEST_LEVELS, len(levels) // 10):
            return levels
        finer = round_levels(ordered)
        finer = finer[finer > at_floor]
        return finer[:: math.ceil(len(finer) / len(levels))] if len(finer) else levels

    def _why_missing(self, levels: Floats) -> str:
        """Explain why these quantile levels have no estimate."""
        details = ""
        floor = scenarios.last_mass_point(self._distributions.ordered)
        if floor is not None and floor > self._distributions.ordered[0]:
            details = f" Values up to {floor:g} are mass points, as 1% of the rows share that one."
        shares = self._distributions.effect.estimate if self._discrete else self._fine.shares
        if n_lost := int(np.isnan(shares.reshape(len(shares), -1)).any(axis=1).sum()):
            details += f" At {n_lost} of the {len(shares)} thresholds, {_NO_COEFFICIENT}."
        return (
            f"No estimate at quantile {listed(levels.tolist())}, which in one "
            "scenario is in a mass point or within three standard errors of it, or beyond the "
            f"thresholds with an estimate.{details} See distribution() and zero_share()."
        )

    def _too_sparse(self, levels: Floats, curves: Curves) -> str:
        """A caution naming the quantiles at which the network is too sparse, or an empty string.

        It looks at the fine grid, since the effects come from there and not from the fitted grid.
        """
        if self._discrete:
            return ""
        chosen = self._fine.too_sparse(levels) & np.isfinite(curves[2].estimate)
        where = label_ranges(levels, chosen)
        note = f"The network is too sparse to trust the effect at quantile {where}."
        return note if chosen.any() else ""

    def _report_view(
        self, levels: Floats | None, curves: Curves, scale: str | None
    ) -> CounterfactualView:
        """What a table or plot needs. With `levels` None, the curves are shares by threshold."""
        return CounterfactualView(
            fit=self._view,
            curves=curves,
            alpha=self._scenarios.alpha,
            quantiles=levels,
            unit=self._outcome.unit(scale or "log"),
            zeros=None if levels is None else self._zeros,
            notes=self._notes_on(levels, curves),
        )

    def _notes_on(self, levels: Floats | None, curves: Curves) -> list[Note]:
        """The notes that go under a table or plot of these curves."""
        view = self._view
        where = self._scenarios.where
        facts = []
        if where is not None:
            n_chosen = int(where.sum()) // self._scenarios.source.design.network.copies
            rows = f"{view.model.nobs:,} {rows_are(view).lower()}"
            facts.append(f"The averages are over {n_chosen:,} of {rows}.")
        by_steps = curves[2].se is None
        if by_steps:
            facts.append("Bands take in whole steps of the grid.")
        if levels is None or by_steps:  # What is shown then comes from the fit's own thresholds.
            if self._result.path.broken.any():
                facts.append(f"At some thresholds {BROKEN}.")
            facts += [caution.brief for caution in too_sparse(self._result, "these")]
        elif sparse := self._too_sparse(levels, curves):
            facts.append(sparse)
        if levels is not None and self._zeros_are_sparse:
            facts.append(_SPARSE_ZEROS)
        facts += [caution.brief for caution in few_periods(self._result)]
        return [Note(fact, kind=NoteKind.CAUTION) for fact in facts]


def _frame(curves: Curves, index: pd.Index) -> pd.DataFrame:
    """Stack the three curves in one frame, by scenario and then by `index`."""
    frames = []
    for curve in curves:
        columns = {name: values for name, values in vars(curve).items() if values is not None}
        frames.append(pd.DataFrame(columns, index))
    return pd.concat(frames, keys=_SCENARIOS, names=["scenario"])
