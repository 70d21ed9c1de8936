"""Summarise Monte Carlo replications, each figure with its simulation error."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, check_choice
from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.fitting.path import normal_critical
from dyadreg.fitting.viewing import named
from dyadreg.report.labels import Labels
from dyadreg.report.plots.options import Axes
from dyadreg.report.plots.studies import TITLES, plot_study
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.studies import study_layout
from dyadreg.report.tables.style import Style
from dyadreg.simulate.designs import SimulationDesign
from dyadreg.simulate.figures import mean, median, rate, se_over_sd, with_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JOINT = "critical_value", "supt_pvalue", "wald_pvalue"
_JOINT_TITLES = {
    "pointwise_coverage": "Pointwise covers",
    "supt_coverage": "Sup-t covers",
    "supt_rejection": "Sup-t rejects",
    "wald_rejection": "Wald rejects",
}


class MonteCarloResults:
    """The results of `monte_carlo`.

    Each figure has its simulation standard error in a column ending in ``_mcse``. Figures use the
    replications that gave an estimate; ``failed`` counts the others.
    """

    def __init__(
        self, design: SimulationDesign, methods: list[str], outcomes: Floats, alpha: float
    ):
        self._truth, self._methods, self._alpha = design.params, methods, alpha
        self._model_terms = design._terms
        self._estimators = {name: named(ESTIMATORS[name]) for name in methods}
        self._nodes, self._tail_share = design._nodes, design._tail_share
        count = self._truth.shape[1]
        parts = np.split(outcomes, np.cumsum([count, count, len(JOINT), count]), axis=2)
        self._estimates, self._se, self._joint, self._shares, self._informative = parts

    def estimates(self) -> pd.DataFrame:
        """Every ``estimate`` and ``se``, by (replication, method, label, term)."""
        index = self._index(pd.RangeIndex(len(self._se), name="replication"))
        return pd.DataFrame({"estimate": self._estimates.ravel(), "se": self._se.ravel()}, index)

    def pointwise(self) -> pd.DataFrame:
        """How each coefficient is estimated, by (method, label, term).

        Returns
        -------
        pandas.DataFrame
            ``truth``, ``bias``, ``median_bias``, ``rmse``, ``se_sd`` (the mean standard error over
            the estimates' standard deviation), ``size`` (of the two-sided test of the truth),
            ``coverage`` and ``failed``.
        """
        truth, rows = self._truth.to_numpy().T, []
        for m, k, t in np.ndindex(self._se.shape[1:]):
            known = np.isfinite(self._se[:, m, k, t])
            error, se = self._estimates[known, m, k, t] - truth[k, t], self._se[known, m, k, t]
            rejects = np.abs(error) > normal_critical(self._alpha) * se
            mse, spread = mean(error**2)
            figures = {
                "bias": mean(error),
                "median_bias": median(error),
                "rmse": (np.sqrt(mse), spread / (2 * np.sqrt(mse))),
                "se_sd": se_over_sd(se, error),
                "size": rate(rejects),
                "coverage": rate(~rejects),
            }
            rows.append(
                {"truth": truth[k, t], **with_errors(figures), "failed": int((~known).sum())}
            )
        return pd.DataFrame(rows, self._index())

    def joint(self) -> pd.DataFrame:
        """How inference across thresholds does, by (method, term).

        Returns
        -------
        pandas.DataFrame
            ``pointwise_coverage`` and ``supt_coverage`` of the whole path; ``supt_rejection`` and
            ``wald_rejection`` of equality, which are sizes where ``constant`` is True and powers
            where not; and ``failed``, the replications with a gap at some threshold.
        """
        truth, rows = self._truth.to_numpy(), []
        for m, t in np.ndindex(len(self._methods), len(truth)):
            z = np.abs(self._estimates[:, m, :, t] - truth[t]) / self._se[:, m, :, t]
            known = np.isfinite(z).all(axis=1)
            largest, (critical, supt, wald) = z[known].max(axis=1), self._joint[known, m, :, t].T
            figures = {
                "pointwise_coverage": rate(largest <= normal_critical(self._alpha)),
                "supt_coverage": rate(largest <= critical),
                "supt_rejection": rate(supt[np.isfinite(supt)] < self._alpha),
                "wald_rejection": rate(wald[np.isfinite(wald)] < self._alpha),
            }
            constant = bool(np.ptp(truth[t]) == 0)
            rows.append(
                {"constant": constant, **with_errors(figures), "failed": int((~known).sum())}
            )
        index = pd.MultiIndex.from_product(
            [self._methods, self._truth.index], names=["method", "term"]
        )
        return pd.DataFrame(rows, index)

    def networks(self) -> pd.DataFrame:
        """How sparse the simulated networks are on average, by label, as in the paper's Table S.1.

        Returns
        -------
        pandas.DataFrame
            ``event_share``, ``informative_share`` of the quadruples, and ``n_times_p``, which is
            the number of nodes times that. For `single_threshold`, also the paper's approximations
            for large effects: ``theory_tail_share`` (1 − q), ``theory_informative_share`` (p) and
            ``theory_n_times_p``.
        """
        rows = []
        for shares, informative in zip(
            self._shares[:, 0, :, 0].T, self._informative[:, 0, :, 0].T, strict=True
        ):
            figures = {
                "event_share": shares,
                "informative_share": informative,
                "n_times_p": self._nodes * informative,
            }
            rows.append(with_errors({name: mean(own) for name, own in figures.items()}))
        frame = pd.DataFrame(rows, self._truth.columns)
        if (tail := self._tail_share) is None:
            return frame
        return frame.assign(
            theory_tail_share=tail,
            theory_informative_share=tail**2,
            theory_n_times_p=self._nodes * tail**2,
        )

    def table(
        self,
        figures: str | Sequence[str] | None = None,
        *,
        joint: bool = False,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        digits: int = 3,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = (),
    ) -> Table:
        """The estimators side by side, for a paper.

        Parameters
        ----------
        figures : str or list of str, optional
            Columns of `pointwise`; by default the two biases, the size and ``"se_sd"``.
        joint : bool
            Take the columns of `joint` instead.
        terms, labels, digits, caption, label, notes
            As in `dyadreg.table`.

        Returns
        -------
        Table
        """
        style = Style(digits=digits, caption=caption, label=label, notes=notes)
        titles = _JOINT_TITLES if joint else TITLES
        chosen = _chosen(
            "figures",
            figures,
            list(titles),
            list(titles) if joint else ["bias", "median_bias", "size", "se_sd"],
        )
        frame, names = self.joint() if joint else self.pointwise(), self._terms(terms)
        frame = frame[frame.index.get_level_values("term").isin(names)]
        own = [f"From {len(self._se):,} simulated data sets; tests are at {self._alpha * 100:g}%."]
        own += ["Coverage is of the whole path, and the tests are of a flat one."] * joint
        shown = {name: titles[name] for name in chosen}
        return Table(study_layout(frame, shown, self._estimators, own, self._titles(labels), style))

    def plot(
        self,
        figures: str | Sequence[str] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        ax: Axes = None,
    ) -> "Figure":
        """Plot each estimator's figures along the thresholds, as in the paper's Figures 4 and 5.

        Parameters
        ----------
        figures : str or list of str, optional
            Columns of `pointwise`, a row of panels each; ``"bias"``, ``"rmse"`` and ``"size"`` by
            default.
        terms, labels, ax
            As in `DistRegResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self._truth.columns.name == "link":
            raise DyadregError("This design has one event, so nothing to plot along. Use table().")
        chosen = _chosen("figures", figures, list(TITLES), ["bias", "rmse", "size"])
        titles = self._titles(labels)
        shown = {name: titles[name] for name in self._terms(terms)}
        # The conditional estimator has the ink that it has in every other plot.
        main = [name for name in self._methods if not ESTIMATORS[name].has_effects]
        return plot_study(self.pointwise(), chosen, shown, self._estimators, main, self._alpha, ax)

    def _titles(self, labels: Mapping[str, str] | None) -> dict[str, str]:
        """The text to show for each term."""
        labelled = Labels(labels, terms=self._model_terms)
        return {term.name: labelled.term(term) for term in self._model_terms}

    def _terms(self, terms: str | Sequence[str] | None) -> list[str]:
        return _chosen("terms", terms, list(self._truth.index), list(self._truth.index))

    def _repr_html_(self) -> str:
        return self.table().as_html()

    def __repr__(self) -> str:
        shown = ["truth", "bias", "median_bias", "rmse", "se_sd", "size", "failed"]
        table = self.pointwise()[shown].round(3).to_string(max_rows=60)
        return f"Monte Carlo study of {len(self._se):,} simulated data sets\n{table}"

    def _index(self, *outer: pd.Index) -> pd.Index:
        truth = self._truth
        levels = [*outer, pd.Index(self._methods, name="method"), truth.columns, truth.index]
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        index = pd.MultiIndex(levels, list(codes), names=[level.name for level in levels])
        return index.droplevel("link") if truth.columns.name == "link" else index


def _chosen(
    name: str, given: str | Sequence[str] | None, known: list[str], default: list[str]
) -> list[str]:
    chosen = default if given is None else [given] if isinstance(given, str) else list(given)
    for own in chosen or [""]:
        check_choice(name, own, known)
    return chosen
