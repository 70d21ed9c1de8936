"""The results of a counterfactual."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats
from dyadreg.design.thresholds import quantile_levels
from dyadreg.errors import DyadregError, check_choice, counted, listed, warn
from dyadreg.fitting.path import normal_critical
from dyadreg.fitting.result import FitResult
from dyadreg.fitting.viewing import view_of
from dyadreg.inference import quantile_effects as inverse
from dyadreg.inference.counterfactual import Scenarios, distributions, quantiles
from dyadreg.report.notes import BROKEN, on_few_periods, on_sparsity
from dyadreg.report.plots import counterfactual as drawing
from dyadreg.report.plots.options import Axes, PlotOptions
from dyadreg.report.tables.effects import effects_layout
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.style import Style
from dyadreg.report.wording import rows_are
from dyadreg.vocabulary.axes import spans
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.views import CounterfactualView, Curves, State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_COEFFICIENT = "a changed term has no coefficient, or the search or its bias correction failed,"
_SPARSE_ZEROS = "The network is too sparse to trust the share of zeros."
_SCENARIOS = "baseline", "counterfactual", "difference"


class Counterfactual:
    """The outcome under two scenarios, and their difference. Made by `counterfactual`.

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> res = model.fit(quantiles=[0.55, 0.65, 0.75], method="bc")
    >>> common = res.counterfactual({"legal": 1}, baseline={"legal": 0})
    >>> bool((common.distribution().loc["difference", "estimate"] < 0).all())
    True
    >>> common.quantile_effects([0.7, 0.8]).columns.tolist()
    ['estimate', 'se', 'lower', 'upper']
    """

    def __init__(self, result: FitResult, scenarios: Scenarios) -> None:
        self._view, self._scenarios = view_of(result), scenarios
        self._found = distributions(scenarios)
        self._outcome = scenarios.source.design.outcome_scale
        cautions = on_sparsity(self._view, "counterfactuals") + on_few_periods(self._view)
        notes = [str(note) for note in cautions]
        if gaps := int(np.isnan(self._found.effect.estimate).sum()):
            notes.append(
                f"No counterfactual at {counted(gaps, 'threshold')}, where a changed term has no "
                "estimate, or the search or its bias correction failed."
            )
        if any(np.any(curve.se == 0) for curve in self._shares()):
            notes.append(
                "Some errors are zero, since the change moves no dyad, or the dyads there are "
                "predicted perfectly. They do not show that the shares are known exactly."
            )
        if notes:
            warn(" ".join(notes))

    def distribution(self) -> pd.DataFrame:
        """The share of dyads with the event: at or below each threshold, above it, or linked.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper``, ``se`` and ``threshold`` by (scenario, label), for
            the scenarios ``"baseline"``, ``"counterfactual"`` and ``"difference"``. One band
            covers both distributions at all thresholds, and another the differences.
        """
        axis = self._view.axis
        frame = _frame(self._shares(), axis.index())
        if not axis.has_thresholds:
            return frame.droplevel(1)
        return frame.assign(threshold=np.tile(axis.values, 3))

    def quantile_effects(
        self, quantiles: ArrayLike | None = None, *, scale: str = "log"
    ) -> pd.DataFrame:
        """How far each quantile of the outcome moves, with one sup-t band for these effects.

        A continuous outcome is refitted on a fine grid above any mass point, whichever grid you
        fitted. A discrete one keeps the band of `quantile_function`, and has no ``se``.

        Parameters
        ----------
        quantiles : array_like, optional
            Levels between 0 and 1; by default, the multiples of 0.05 that have an effect.
        scale : {"log", "level"}
            Log points, or the outcome's own units. An outcome that the formula has logged, such as
            ``log(y)``, ``log1p(y)`` or ``asinh(y)``, keeps its own units on either scale.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by quantile. A quantile in or next to a
            mass point has no log effect and is NaN; see `zero_share`.
        """
        levels, (_, _, effect) = self._effects(quantiles, scale, 0.05)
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
        """
        self._check_numeric()
        if self._zeros is None:
            raise DyadregError("The outcome has no mass point of zeros at its lower end.")
        if self._zeros_are_sparse:
            warn(_SPARSE_ZEROS)
        if np.isnan(self._zeros[2].estimate).any():
            warn(f"The share of zeros has no estimate: {_NO_COEFFICIENT} at zero.")
        return _frame(self._zeros, pd.RangeIndex(1)).droplevel(1)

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
        """
        self._check_numeric()
        levels = quantile_levels(np.arange(1, 100) / 100 if quantiles is None else quantiles)
        return _frame(self._steps(levels, False), pd.Index(levels, name="quantile"))

    def table(
        self,
        quantiles: ArrayLike | None = None,
        *,
        scale: str = "log",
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
        quantiles, scale
            As in `quantile_effects`; by default, the deciles that have an effect.
        names : (str, str)
            The headings of the two scenarios.
        labels, digits, caption, label, notes
            As in `dyadreg.table`.

        Returns
        -------
        Table
        """
        style = Style(labels=labels, digits=digits, caption=caption, label=label, notes=notes)
        if quantiles is None and not self._has_quantiles:
            return Table(effects_layout(self._view_of(None, self._shares(), scale), names, style))
        levels, curves = self._effects(quantiles, scale, 0.1)
        return Table(effects_layout(self._view_of(levels, curves, scale), names, style))

    def plot(
        self,
        kind: str = "distribution",
        *,
        names: tuple[str, str] = ("Baseline", "Counterfactual"),
        labels: Mapping[str, str] | None = None,
        ax: Axes = None,
        scale: str = "log",
    ) -> "Figure":
        """Plot both scenarios beside their difference, or the effects alone.

        Parameters
        ----------
        kind : {"distribution", "quantile", "effect"}
            The distributions or the quantile functions, in two panels; or, in one, the quantile
            effects with the change in the share of zeros.
        names : (str, str)
            The two scenarios in the legend.
        labels, ax
            As in `DistRegResults.plot`.
        scale
            As in `quantile_effects`. Levels are used where the outcome has no log, and for the
            quantile functions of a discrete one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, ("distribution", "quantile", "effect"))
        check_choice("scale", scale, ("log", "level"))
        axis = self._view.axis
        x = None if axis.within else "threshold"
        options = PlotOptions(x, labels, self._scenarios.alpha, ax)
        if kind == "distribution" and axis.has_thresholds:
            shares = self._view_of(None, self._shares(), scale)
            return drawing.plot_distributions(shares, names, options)
        self._check_numeric()
        negative = self._found.ordered[0] < 0 and not self._outcome.logged
        scale = "level" if negative or (self._discrete and kind == "quantile") else scale
        levels, curves = self._effects(None, scale, 0.005 if self._discrete else 0.01)
        effects = self._view_of(levels, curves, scale)
        if kind == "effect":
            return drawing.plot_effects(effects, options)
        return drawing.plot_quantiles(effects, names, options)

    def __repr__(self) -> str:
        return self.distribution().to_string(max_rows=30)

    def _repr_html_(self) -> str:
        return self.distribution().to_html(max_rows=30, float_format="{:.4g}".format)

    @property
    def _has_quantiles(self) -> bool:
        axis = self._view.axis
        return axis.has_thresholds and axis.has_numeric_values and not axis.within

    @cached_property
    def _discrete(self) -> bool:
        return inverse.is_discrete(self._found.ordered)

    @cached_property
    def _fine(self) -> inverse.FineGrid:
        return inverse.fine_grid(self._scenarios)

    @cached_property
    def _zeros(self) -> Curves | None:
        return inverse.zero_shares(self._scenarios, normal_critical(self._scenarios.alpha))

    @cached_property
    def _zeros_are_sparse(self) -> bool:
        return bool(self._zeros and inverse.sparse_at(self._scenarios, self._found.ordered[:1])[0])

    def _check_numeric(self) -> None:
        if self._view.axis.within:
            raise DyadregError(
                "With within_groups=True a threshold has no single value of the outcome, which "
                "quantiles need. Use distribution(), or refit without within_groups."
            )
        if not self._has_quantiles:
            raise DyadregError("This needs a distreg fit of a numeric outcome; use distribution().")

    def _shares(self) -> Curves:
        before, after, effect = self._found.baseline, self._found.counterfactual, self._found.effect
        if self._view.model.above:
            return before.taken_from(1), after.taken_from(1), effect.taken_from(0)
        return before, after, effect

    def _steps(self, levels: Floats, in_logs: bool) -> Curves:
        found = self._found
        before, after = (
            quantiles(found, own, levels) for own in (found.baseline, found.counterfactual)
        )
        return before, after, inverse.step_effects(before, after, in_logs)

    def _effects(self, given: ArrayLike | None, scale: str, step: float) -> tuple[Floats, Curves]:
        """The levels and their curves. With none given, the multiples of `step` with an effect."""
        check_choice("scale", scale, ("log", "level"))
        self._check_numeric()
        in_logs = self._outcome.takes_log(scale)
        if doubt := self._outcome.doubt(scale):
            warn(doubt)
        ends = max(step, 0.005 if self._discrete else 0.05)
        levels = quantile_levels(
            np.arange(ends, 1 - ends + step / 2, step) if given is None else given
        )
        if self._discrete:
            curves = self._steps(levels, in_logs)
        else:
            curves = inverse.quantile_curves(self._scenarios, self._fine, levels, in_logs)
        known = np.isfinite(curves[2].estimate)
        if sparse := self._too_sparse(levels, curves):
            warn(sparse)
        if given is None and known.any():
            before, after, effect = (curve.select(known) for curve in curves)
            return levels[known], (before, after, effect)
        if not known.all():
            floor, lumps = inverse.last_mass_point(self._found.ordered), ""
            if floor is not None and floor > self._found.ordered[0]:
                lumps = (
                    f" Values up to {floor:g} are mass points, as 1% of the rows share that one."
                )
            shares = self._found.effect.estimate if self._discrete else self._fine.shares
            if n_lost := int(np.isnan(shares.reshape(len(shares), -1)).any(axis=1).sum()):
                lumps += f" At {n_lost} of the {len(shares)} thresholds, {_NO_COEFFICIENT[:-1]}."
            warn(
                f"No estimate at quantile {listed(levels[~known].tolist())}, which in one "
                "scenario is in a mass point or within three standard errors of it, or beyond the "
                f"thresholds with an estimate.{lumps} See distribution() and zero_share()."
            )
        return levels, curves

    def _too_sparse(self, levels: Floats | None, curves: Curves) -> str:
        """A note on what is shown: quantile effects have their own grid, and not the fitted one."""
        if levels is None or self._discrete:
            return ""
        chosen = self._fine.too_sparse(levels) & np.isfinite(curves[2].estimate)
        note = f"The network is too sparse to trust the effect at quantile {spans(levels, chosen)}."
        return note if chosen.any() else ""

    def _view_of(self, levels: Floats | None, curves: Curves, scale: str) -> CounterfactualView:
        """Of quantiles at these `levels`, or with None of the shares at the fit's thresholds."""
        return CounterfactualView(
            fit=self._view,
            curves=curves,
            alpha=self._scenarios.alpha,
            quantiles=levels,
            unit=self._outcome.unit(scale),
            zeros=None if levels is None else self._zeros,
            notes=self._notes_on(levels, curves),
        )

    def _notes_on(self, levels: Floats | None, curves: Curves) -> list[Note]:
        view, where, facts = self._view, self._scenarios.where, []
        if where is not None:
            n_chosen = int(where.sum()) // self._scenarios.source.design.network.copies
            facts.append(f"Over {n_chosen:,} of {view.model.nobs:,} {rows_are(view).lower()}.")
        by_steps = curves[2].se is None
        if by_steps:
            facts.append("Bands take in whole steps of the grid.")
        if levels is None or by_steps:  # What is shown then comes from the fit's own thresholds.
            if view.anywhere(State.BROKEN).any():
                facts.append(f"Gaps: {BROKEN}.")
            facts += [note.fact for note in on_sparsity(view, "these", briefly=True)]
        elif sparse := self._too_sparse(levels, curves):
            facts.append(sparse)
        if levels is not None and self._zeros_are_sparse:
            facts.append(_SPARSE_ZEROS)
        return [Note(fact, kind=NoteKind.CAUTION) for fact in facts] + on_few_periods(view)


def _frame(curves: Curves, index: pd.Index) -> pd.DataFrame:
    parts = [{k: v for k, v in vars(curve).items() if v is not None} for curve in curves]
    frames = [pd.DataFrame(part, index) for part in parts]
    return pd.concat(frames, keys=_SCENARIOS, names=["scenario"])
