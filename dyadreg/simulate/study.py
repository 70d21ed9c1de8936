"""Summarise Monte Carlo replications, each figure with its simulation error."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, check_choice
from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.fitting.result import pointwise_critical
from dyadreg.inference.viewing import named
from dyadreg.report.labels import Labels
from dyadreg.report.plots.settings import Axes, PlotOptions
from dyadreg.report.plots.studies import TITLES, plot_study
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Style
from dyadreg.report.tables.other_tables import study_layout
from dyadreg.results.docstrings import fill_docstring
from dyadreg.simulate.designs import SimulationDesign
from dyadreg.simulate.figures import mean, median, rate, se_over_sd, with_errors
from dyadreg.vocabulary.parsing import with_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These statistics of a whole path are kept for each replication, in this order.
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
        self._truth = design.params
        self._methods = methods
        self._alpha = alpha
        self._model_terms = design._terms
        self._estimators = {name: named(ESTIMATORS[name]) for name in methods}
        self._nodes = design._nodes
        self._tail_share = design._tail_share
        count = self._truth.shape[1]
        pieces = np.split(outcomes, np.cumsum([count, count, count, len(JOINT), count]), axis=2)
        self._estimates, self._se, df, self._joint, self._shares, self._informative = pieces
        self._critical = pointwise_critical(alpha, df)

    def estimates(self) -> pd.DataFrame:
        """The estimates from every replication.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` and ``se``, by (replication, method, label, term).

        See Also
        --------
        MonteCarloResults.pointwise : Their bias and coverage.
        """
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

        See Also
        --------
        MonteCarloResults.joint : Inference across thresholds.
        """
        truth = self._truth.to_numpy().T
        rows = []
        for m, k, t in np.ndindex(self._se.shape[1:]):
            known = np.isfinite(self._se[:, m, k, t])
            error = self._estimates[known, m, k, t] - truth[k, t]
            se = self._se[known, m, k, t]
            rejects = np.abs(error) > self._critical[known, m, k, t] * se
            mse, mse_error = mean(error**2)
            figures = {
                "bias": mean(error),
                "median_bias": median(error),
                "rmse": (np.sqrt(mse), mse_error / (2 * np.sqrt(mse))),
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

        See Also
        --------
        MonteCarloResults.pointwise : The figures for each coefficient.
        """
        truth = self._truth.to_numpy()
        rows = []
        for m, t in np.ndindex(len(self._methods), len(truth)):
            z = np.abs(self._estimates[:, m, :, t] - truth[t]) / self._se[:, m, :, t]
            known = np.isfinite(z).all(axis=1)
            largest = z[known].max(axis=1)
            (critical, supt, wald) = self._joint[known, m, :, t].T
            figures = {
                "pointwise_coverage": rate((z <= self._critical[:, m, :, t])[known].all(axis=1)),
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

    @fill_docstring
    def networks(self) -> pd.DataFrame:
        """How sparse the simulated networks are on average, by label, as in the paper's Table S.1.

        Returns
        -------
        pandas.DataFrame
            ``event_share``, ``informative_share`` of the quadruples, and ``n_times_p``, which is
            the number of nodes times that. For `single_threshold`, also the paper's approximations
            for large effects: ``theory_tail_share`` (1 − q), ``theory_informative_share`` (p) and
            ``theory_n_times_p``.

        References
        ----------
        {szini}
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
            rows.append(with_errors({name: mean(values) for name, values in figures.items()}))
        frame = pd.DataFrame(rows, self._truth.columns)
        if (tail := self._tail_share) is None:
            return frame
        return frame.assign(
            theory_tail_share=tail,
            theory_informative_share=tail**2,
            theory_n_times_p=self._nodes * tail**2,
        )

    @fill_docstring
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
        {terms}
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
        MonteCarloResults.pointwise : The figures for each coefficient.
        """
        style = Style(digits=digits, caption=caption, label=label, notes=notes)
        titles = _JOINT_TITLES if joint else TITLES
        chosen = _chosen(
            "figures",
            figures,
            list(titles),
            list(titles) if joint else ["bias", "median_bias", "size", "se_sd"],
        )
        frame = self.joint() if joint else self.pointwise()
        names = self._terms(terms)
        frame = frame[frame.index.get_level_values("term").isin(names)]
        standard_notes = [
            f"From {len(self._se):,} simulated data sets; tests are at {self._alpha * 100:g}%."
        ]
        if joint:
            standard_notes.append("Coverage is of the whole path, and the tests are of a flat one.")
        shown = {name: titles[name] for name in chosen}
        return Table(
            study_layout(
                frame, shown, self._estimators, standard_notes, self._titles(labels), style
            )
        )

    @fill_docstring
    def plot(
        self,
        figures: str | Sequence[str] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        ax: Axes = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot each estimator's figures along the thresholds, as in the paper's Figures 4 and 5.

        Parameters
        ----------
        figures : str or list of str, optional
            Columns of `pointwise`, a row of panels each; ``"bias"``, ``"rmse"`` and ``"size"`` by
            default.
        {terms}
        {labels}
        {ax}
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        MonteCarloResults.pointwise : The figures for each coefficient.
        """
        if self._truth.columns.name == "link":
            raise DyadregError("This design has one event, so nothing to plot along. Use table().")
        chosen = _chosen("figures", figures, list(TITLES), ["bias", "rmse", "size"])
        titles = self._titles(labels)
        shown = {name: titles[name] for name in self._terms(terms)}
        # The conditional estimator keeps the colour that it has in every other plot.
        main = [name for name in self._methods if not ESTIMATORS[name].estimates_fixed_effects]
        options = PlotOptions(alpha=self._alpha, ax=ax, notes=notes)
        return plot_study(self.pointwise(), chosen, shown, self._estimators, main, options)

    def _titles(self, labels: Mapping[str, str] | None) -> dict[str, str]:
        """The text to show for each term."""
        labelled = Labels(labels)
        return {term.name: labelled.term(term) for term in self._model_terms}

    def _terms(self, terms: str | Sequence[str] | None) -> list[str]:
        known = list(self._truth.index)
        if terms is not None:
            terms = with_levels([terms] if isinstance(terms, str) else terms, self._model_terms)
        return _chosen("terms", terms, known, known)

    def _repr_html_(self) -> str:
        return self.table().as_html()

    def __repr__(self) -> str:
        shown = ["truth", "bias", "median_bias", "rmse", "se_sd", "size", "failed"]
        table = self.pointwise()[shown].round(3).to_string(max_rows=60)
        return f"Monte Carlo study of {len(self._se):,} simulated data sets\n{table}"

    def _index(self, *outer: pd.Index) -> pd.Index:
        """The index by (method, label, term), after any `outer` levels. A link has no label."""
        truth = self._truth
        levels = [*outer, pd.Index(self._methods, name="method"), truth.columns, truth.index]
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        index = pd.MultiIndex(levels, list(codes), names=[level.name for level in levels])
        return index.droplevel("link") if truth.columns.name == "link" else index


def _chosen(
    name: str, given: str | Sequence[str] | None, known: list[str], default: list[str]
) -> list[str]:
    """The argument called `name` as a list, with each entry checked against those `known`."""
    if given is None:
        chosen = default
    elif isinstance(given, str):
        chosen = [given]
    else:
        chosen = list(given)
    # An empty list is checked as an empty name, so that it is refused too.
    for choice in chosen or [""]:
        check_choice(name, choice, known)
    return chosen
