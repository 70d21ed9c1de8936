"""The results of a counterfactual."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Seed
from dyadreg.design.scenario import term_shifts
from dyadreg.design.thresholds import quantile_levels
from dyadreg.errors import DyadregError, check_alpha, check_choice, counted, warn
from dyadreg.fitting.diagnostics import period_notes, sparse_notes
from dyadreg.fitting.record import Record
from dyadreg.fitting.refit import Source
from dyadreg.inference.counterfactual import Curve, Distributions, distributions, quantiles
from dyadreg.report.plots import counterfactual as drawing
from dyadreg.report.plots.paths import Look

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    """

    def __init__(self, record: Record, found: Distributions, alpha: float) -> None:
        self._record, self._found, self._alpha = record, found, alpha

    @classmethod
    def _of(
        cls, record: Record, source: Source, changes: Mapping[str, Any],
        baseline: Mapping[str, Any] | None, alpha: float, draws: int, seed: Seed,
    ) -> "Counterfactual":  # fmt: skip
        check_alpha(alpha)
        before, after = (term_shifts(source.design, own) for own in (baseline, changes))
        found = distributions(source, before, after, alpha, draws, seed)
        notes = sparse_notes(record, "counterfactuals") + period_notes(record)
        if gaps := int(np.isnan(found.effect.estimate).sum()):
            notes.append(
                f"No counterfactual at {counted(gaps, 'threshold')}, where a changed term has no "
                "estimate, or the search or its bias correction failed."
            )
        if notes:
            warn(" ".join(notes))
        return cls(record, found, alpha)

    def distribution(self) -> pd.DataFrame:
        """The share of dyads at or below each threshold; for `logit`, the share linked.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper``, ``se`` and ``threshold`` by (scenario, label), for
            the scenarios ``"baseline"``, ``"counterfactual"`` and ``"difference"``. One band
            covers both distributions at all thresholds, and another the differences.
        """
        found, path = self._found, self._record.path
        frame = _frame((found.baseline, found.counterfactual, found.effect), path.label_index())
        if path.by == "link":
            return frame.droplevel(1)
        return frame.assign(threshold=np.tile(self._record.measures.values, 3))

    def quantile_function(self, quantiles: ArrayLike | None = None) -> pd.DataFrame:
        """The outcome's quantiles, by inverting the distributions and their band.

        Between two thresholds the estimate follows the shape of the observed distribution. The
        band takes in the whole step, so a finer grid narrows it. Off the grid the estimate is NaN.

        Parameters
        ----------
        quantiles : array_like, optional
            Levels between 0 and 1; every percentile by default.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper`` by (scenario, quantile).
        """
        levels, curves = self._quantiles(quantiles)
        return _frame(curves, pd.Index(levels, name="quantile"))

    def plot(
        self,
        kind: str = "distribution",
        *,
        names: tuple[str, str] = ("Baseline", "Counterfactual"),
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot both scenarios in one panel and their difference in another.

        Parameters
        ----------
        kind : {"distribution", "quantile"}
            Which functions to draw.
        names : (str, str)
            The two scenarios in the legend.
        labels, ax
            As in `DistRegResults.plot`.
        """
        check_choice("kind", kind, ("distribution", "quantile"))
        record, found = self._record, self._found
        look = Look(None if record.about.within_groups else "threshold", labels, self._alpha, ax)
        if kind == "quantile" or record.path.by == "link":
            levels, curves = self._quantiles(np.arange(1, 200) / 200)
            return drawing.plot_quantiles(record, levels, curves, names, look)
        curves = found.baseline, found.counterfactual, found.effect
        return drawing.plot_distributions(record, curves, names, look)

    def __repr__(self) -> str:
        return self.distribution().to_string(max_rows=30)

    def _quantiles(self, given: ArrayLike | None) -> tuple[Floats, drawing.Curves]:
        if self._record.path.by == "link" or self._record.measures.values.dtype.kind != "f":
            raise DyadregError("This needs a distreg fit of a numeric outcome; use distribution().")
        if self._record.about.within_groups:
            raise DyadregError(
                "With within_groups=True a threshold has no single value of the outcome, which "
                "quantiles need. Use distribution(), or refit without within_groups."
            )
        levels = quantile_levels(np.arange(1, 100) / 100 if given is None else given)
        found = self._found
        before, after = (
            quantiles(found, own, levels) for own in (found.baseline, found.counterfactual)
        )
        return levels, (before, after, after - before)


def _frame(curves: tuple[Curve, ...], index: pd.Index) -> pd.DataFrame:
    parts = [{k: v for k, v in vars(curve).items() if v is not None} for curve in curves]
    frames = [pd.DataFrame(part, index) for part in parts]
    return pd.concat(frames, keys=_SCENARIOS, names=["scenario"])
