"""Results across thresholds."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Ints, Seed
from dyadreg.errors import check_choice, listed, warn
from dyadreg.fitting.refit import InfluenceSource
from dyadreg.fitting.result import FitResult
from dyadreg.inference import bands, linear, shape
from dyadreg.report import wording
from dyadreg.report.plots import panels, paths
from dyadreg.report.plots.settings import Axes, PlotOptions
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Style
from dyadreg.report.tables.other_tables import equality_layout
from dyadreg.results.docstrings import fill_docstring
from dyadreg.results.estimates import DRAWS, Terms
from dyadreg.results.fits import compared_views
from dyadreg.results.logit import LogitResults
from dyadreg.results.output import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DistRegResults(Results[pd.DataFrame]):
    """The results of `DistReg.fit`.

    A threshold's *label* is its quantile level, or its value if the grid was given by value. By
    default the event is y > c, so a positive coefficient means a higher outcome.

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> res = model.fit(quantiles=[0.6, 0.7, 0.8, 0.9])
    >>> res.between(0.7, 0.9).params.columns.tolist()
    [0.7, 0.8, 0.9]
    >>> res.test_equality()["df"].tolist()
    [3, 3]
    """

    _single = False

    def at(self, label: float | str) -> LogitResults:
        """Select one threshold, without refitting.

        Parameters
        ----------
        label : float or str
            The threshold's label in ``params.columns``.

        Returns
        -------
        LogitResults
            One-dimensional results for that threshold.

        See Also
        --------
        DistRegResults.between : Select a range of thresholds.
        """
        return LogitResults(*self._select(np.array([self._path.axis.locate(label)])))

    def between(
        self, low: float | str | None = None, high: float | str | None = None
    ) -> "DistRegResults":
        """Select a range of thresholds, without refitting.

        Parameters
        ----------
        low, high : float or str, optional
            The lowest and highest labels to keep, both included; the grid's ends by default.

        Returns
        -------
        DistRegResults
            The results at those thresholds.

        See Also
        --------
        DistRegResults.at : Select one threshold.
        """
        return DistRegResults(*self._select(self._path.axis.between(low, high)))

    @fill_docstring
    def differences(
        self,
        lag: float | None = None,
        *,
        contrast: str | ArrayLike = "first",
        terms: Terms = None,
        alpha: float = 0.05,
        joint: bool = False,
        draws: int = DRAWS,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Sup-t bands for changes in a coefficient between thresholds.

        Parameters
        ----------
        {lag}
        contrast : {"first", "adjacent"} or array_like
            Without a lag: differences from the first threshold or from the previous one, or a
            matrix with one column for each threshold.
        {terms}
        {alpha}
        {joint}
        {draws}
        {seed}

        Returns
        -------
        pandas.DataFrame
            The columns of `conf_band`, by (later label, term); for a matrix, by (row, term).

        See Also
        --------
        DistRegResults.plot_differences : Plot these bands.
        DistRegResults.test_equality : Test that all the changes are zero.

        Notes
        -----
        {sup_t}

        References
        ----------
        {szini}
        """
        indices = self._path.locate_terms(terms)
        band = bands.differences(self._path, indices, contrast, lag, joint, alpha, draws, seed)
        return band.drop(columns="df")

    @fill_docstring
    def test_equality(
        self,
        terms: Terms = None,
        *,
        contrast: str | ArrayLike = "first",
        alpha: float = 0.05,
        draws: int = DRAWS,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Test, for each term, that its coefficient is the same at every threshold.

        Parameters
        ----------
        {terms}
        {alpha}
        {draws}
        {seed}
        contrast : {"first", "adjacent", "pairs", "zero"} or array_like
            Differences from the first threshold, from the previous one, or between every two, which
            all give the same Wald statistic; or a matrix with one column for each threshold.
            ``"pairs"`` keeps its power where the first threshold is noisy. ``"zero"`` tests that
            the coefficient is zero everywhere, which asks of a `difference` whether two fits agree.
            For a difference from a placebo keep the default, which compares the paths' shapes.

        Returns
        -------
        pandas.DataFrame
            By term: ``supt``, ``supt_pvalue``, ``critical_value``, ``supt_at`` (the label where
            the supremum lies, or for ``"pairs"`` both labels), ``wald``, ``df``, ``wald_pvalue``,
            ``n_thresholds``, and a ``note`` on gaps, marked estimates, a singular covariance or an
            unreliable Wald test.
            ``supt_pvalue`` is simulated, so it is never below 1 / (draws + 1).

        See Also
        --------
        DistRegResults.differences : Where the coefficient changes.
        DistRegResults.equality_table : These tests as a table.

        Notes
        -----
        {sup_t}
        The sup-t p-value is (1 + exceedances) / (1 + draws). The Wald test uses a generalised
        inverse of RΩR′, with its rank as the degrees of freedom.

        References
        ----------
        {szini}
        """
        tests = shape.equality(self._path, self._tested(terms), contrast, alpha, draws, seed)
        return self._noting_fragile(tests.frame)

    @fill_docstring
    def test_monotone(
        self,
        terms: Terms = None,
        *,
        direction: str = "increasing",
        alpha: float = 0.05,
        draws: int = DRAWS,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Test, for each term, the null that its path is weakly monotone.

        Parameters
        ----------
        {terms}
        {alpha}
        {draws}
        {seed}
        direction : {"increasing", "decreasing"}
            The null. A small p-value says that the path somewhere moves the other way.

        Returns
        -------
        pandas.DataFrame
            By term: ``supt``, ``supt_pvalue``, ``critical_value``, the labels ``supt_from`` and
            ``supt_to`` of the largest contrary move, ``n_thresholds`` and ``note``.

        See Also
        --------
        DistRegResults.test_equality : Test that the path is flat.

        Notes
        -----
        The statistic is the largest studentised contrary move over all pairs of thresholds. Its
        distribution is simulated under a flat path.
        """
        tests = shape.monotone(self._path, self._tested(terms), direction, alpha, draws, seed)
        return self._noting_fragile(tests)

    @fill_docstring
    def equality_table(
        self,
        up_to: ArrayLike | str | None = None,
        *,
        terms: Terms = None,
        labels: Mapping[str, str] | None = None,
        digits: int = 2,
        stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = (),
        draws: int = DRAWS,
        seed: Seed = 0,
        pvalues: bool = False,
    ) -> Table:
        """The sup-t and Wald equality tests over one or more ranges of thresholds.

        Parameters
        ----------
        up_to : label or list of labels, optional
            The highest threshold of each range; the last by default.
        {terms}
        {labels}
        digits : int
            Decimals of the sup-t statistics. Wald statistics get one fewer.
        {stars}
        {caption}
        {label}
        {notes}
        {draws}
        {seed}
        pvalues : bool
            Show each p-value under its statistic.

        Returns
        -------
        {returns_table}

        See Also
        --------
        DistRegResults.test_equality : The tests as a frame.
        """
        style = Style(
            labels=labels, digits=digits, stars=stars, caption=caption, label=label, notes=notes
        )
        indices = self._path.locate_terms(terms)
        view = self._view()
        highs = list(np.atleast_1d(np.asarray(up_to, object))) or [None]
        ranges = [view.axis.between(None, high) for high in highs]
        tests = [
            shape.equality(self._path.select(thresholds), indices, "first", 0.05, draws, seed)
            for thresholds in ranges
        ]
        views = [view.select(thresholds) for thresholds in ranges]
        return Table(equality_layout(views, tests, indices, bool(pvalues), style))

    @fill_docstring
    def plot(
        self,
        terms: Terms = None,
        *,
        compare: Mapping[Any, object] | None = None,
        name: str | None = None,
        x: str | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        joint: bool = False,
        draws: int = DRAWS,
        seed: Seed = 0,
        ax: Axes = None,
        band: bool = True,
        notes: bool = True,
    ) -> "Figure":
        """Plot each coefficient's path, with its sup-t band and pointwise intervals.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to plot, one in each panel; all by default. A factor's name gives its levels.
        {alpha}
        {joint}
        {draws}
        {seed}
        compare : mapping, optional
            Other fits to overlay with their pointwise intervals, by their names in the legend. A
            pooled fit, or one from pyfixest or statsmodels, is a horizontal line.
        name : str, optional
            This fit's name in the legend; its estimator by default.
        {x}
        {labels}
        {ax}
        band : bool
            False leaves out the sup-t band, and shades the pointwise intervals.
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        DistRegResults.conf_band : The band as a frame.
        """
        others = compared_views(self, compare, alpha)
        indices = self._path.locate_terms(terms)
        view = self._view(alpha)
        if band:
            rows = bands.band(self._path, indices, joint, alpha, draws, seed)
        else:
            rows = bands.estimates(self._path, indices)
        rows = bands.with_pointwise(rows, alpha)
        options = PlotOptions(x, labels, alpha, ax, notes)
        name = name or wording.estimator(view)
        return paths.plot_paths(view, indices, rows, options, name, others)

    @fill_docstring
    def plot_differences(
        self,
        lag: float | None = None,
        *,
        contrast: str = "first",
        terms: Terms = None,
        x: str | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        joint: bool = False,
        draws: int = DRAWS,
        seed: Seed = 0,
        ax: Axes = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot `differences` with their sup-t bands.

        Parameters
        ----------
        {lag}
        contrast : {"first", "adjacent"}
            Without a lag: differences from the first threshold or from the previous one.
        {terms}
        {x}
        {labels}
        {alpha}
        {joint}
        {draws}
        {seed}
        {ax}
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        DistRegResults.differences : The numbers behind the plot.
        """
        check_choice("contrast", contrast, ("first", "adjacent"))
        indices = self._path.locate_terms(terms)
        band = bands.differences(self._path, indices, contrast, lag, joint, alpha, draws, seed)
        start = {"first": "Change from first threshold", "adjacent": "Change from previous"}
        title = start[contrast] if lag is None else f"θ(τ) − θ(τ − {lag:g})"
        rows = bands.with_pointwise(band, alpha)
        options = PlotOptions(x, labels, alpha, ax, notes)
        return paths.plot_paths(self._view(alpha), indices, rows, options, "Difference", {}, title)

    @fill_docstring
    def plot_ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        x: str | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        ax: Axes = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot `ratio`, marking the thresholds where its interval is unbounded.

        Parameters
        ----------
        numerator, denominator : str
            Two terms.
        {x}
        {labels}
        {alpha}
        {ax}
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        DistRegResults.ratio : The numbers behind the plot.
        """
        ratio = linear.fieller(self._path, numerator, denominator, alpha)
        options = PlotOptions(x, labels, alpha, ax, notes)
        terms = self._path.locate_terms([numerator, denominator])
        return panels.plot_ratio(self._view(alpha), ratio, terms, options)

    @fill_docstring
    def plot_sparsity(
        self,
        *,
        x: str | None = None,
        labels: Mapping[str, str] | None = None,
        ax: Axes = None,
        notes: bool = True,
    ) -> "Figure":
        """Plot how much information each threshold has, from `diagnostics`, in two panels.

        Parameters
        ----------
        {x}
        {labels}
        {ax}
        {plot_notes}

        Returns
        -------
        {returns_figure}

        See Also
        --------
        DistRegResults.diagnostics : The numbers behind the plot.
        """
        return panels.plot_sparsity(
            self._view(), self.diagnostics, PlotOptions(x, labels, ax=ax, notes=notes)
        )

    def _noting_fragile(self, tests: pd.DataFrame) -> pd.DataFrame:
        """Add to each term's note the thresholds at which one dyad decides it."""
        view = self._view()
        notes = []
        for term, note in zip(self._path.locate_terms(tests.index), tests["note"], strict=True):
            phrases = [note] if note else []
            if (fragile := view.fragile[:, term]).any():
                phrases.append(f"one dyad decides{view.axis.at(fragile)}")
            notes.append("; ".join(phrases))
        return tests.assign(note=notes)

    def _select(self, indices: Ints) -> tuple[FitResult, InfluenceSource | None]:
        """The result and its data at these thresholds, from which to build new results."""
        return self._result.select(indices), self._source.select(indices) if self._source else None

    def _tested(self, terms: Terms) -> list[int]:
        """The terms' indices. Unlike a band, a test does not show which thresholds it lacks."""
        indices = self._path.locate_terms(terms)
        if names := [self._path.names[n] for n in indices if not self._path.usable[:, n].all()]:
            warn(f"For {listed(names)}, the test leaves out the thresholds with no estimate.")
        return indices
