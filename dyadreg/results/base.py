"""What all results share."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg import storage
from dyadreg.arrays import Floats, Mask, Seed
from dyadreg.design.scenario import chosen_rows, term_shifts
from dyadreg.errors import DyadregError, check_alpha, check_choice, warn
from dyadreg.fitting.diagnostics import diagnostics, gap_notes, period_notes, sparse_notes
from dyadreg.fitting.influence import Influenced, influence_frame
from dyadreg.fitting.options import Options
from dyadreg.fitting.record import Record
from dyadreg.fitting.refit import Source
from dyadreg.fitting.variances import VARIANCES
from dyadreg.inference import bands, effects, linear, shape
from dyadreg.inference.counterfactual import Scenarios
from dyadreg.inference.margins import average_effects
from dyadreg.report.adapters import MaketablesColumn, ModelNames, dependent_name
from dyadreg.report.plots import events
from dyadreg.report.plots.look import Axes, Look
from dyadreg.report.summary import Summary, summarise
from dyadreg.report.tables.coefficients import coefficient_layout
from dyadreg.report.tables.formats import Table, write_text
from dyadreg.report.tables.style import Style
from dyadreg.results.counterfactual import Counterfactual

if TYPE_CHECKING:
    from matplotlib.figure import Figure

R = TypeVar("R", bound="Results")
Chosen = ArrayLike | str | None
Terms = str | Sequence[str] | None
DRAWS = 100_000


class Results:
    """Subclasses set `_single`, which drops the threshold axis from everything returned."""

    _single: bool

    def __init__(self, record: Record, source: Influenced | None = None) -> None:
        self._record, self._path, self._source = record, record.path, source

    @property
    def params(self) -> Any:
        """The coefficients, terms by thresholds; NaN where `diagnostics` gives a reason."""
        return self._by_term(self._path.params)

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._by_term(self._path.se)

    @property
    def tvalues(self) -> Any:
        """The z statistics."""
        return self._by_term(self._path.z)

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values from the normal distribution."""
        return self._by_term(self._path.pvalues)

    @property
    def diagnostics(self) -> Any:
        """For each threshold: its information and sparsity, convergence, and any gap's reason."""
        frame = diagnostics(self._record)
        return frame.iloc[0].rename(None) if self._single else frame

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.about.nobs

    @property
    def dropped(self) -> pd.Series:
        """The number of rows left out, by reason. With `nobs` it adds up to the input's length."""
        return pd.Series(self._record.about.dropped, dtype=np.int64, name="rows").rename_axis(
            "reason"
        )

    @property
    def sample(self) -> Mask:
        """True for each input row that was used, by position."""
        return self._record.sample.copy()

    @property
    def omitted(self) -> dict[str, str]:
        """The terms left out as absorbed or collinear, each with its reason."""
        return dict(self._record.about.omitted)

    @property
    def method(self) -> str:
        """The estimator: ``"cmle"``, ``"mle"`` or ``"bc"``."""
        return self._record.about.method

    @property
    def cov_type(self) -> str:
        """The kind of variance: ``"dyad"``, ``"pair"``, ``"node"`` or ``"model"``."""
        return self._record.about.cov_type

    @property
    def model(self) -> ModelNames:
        """The model's ``formula``, ``endog_names`` and ``exog_names``, without its data."""
        record = self._record
        return ModelNames(record.about.formula, dependent_name(record), list(record.path.terms))

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of all coefficients, with both axes indexed by (label, term)."""
        index = self._index()
        return pd.DataFrame(self._path.cov.copy(), index, index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals at level 1 − `alpha`: ``lower`` and ``upper`` by (label, term)."""
        lower, upper = self._path.interval(alpha)
        return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, self._index())

    def conf_band(
        self,
        alpha: float = 0.05,
        *,
        terms: Terms = None,
        joint: bool = False,
        draws: int = DRAWS,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Sup-t bands, which cover a term at all thresholds at once.

        Parameters
        ----------
        alpha : float
            One minus the level.
        terms : str or list of str, optional
            All by default.
        joint : bool
            Cover all these terms at once too.
        draws : int
            Gaussian draws behind the critical value.
        seed : int, numpy.random.Generator or None
            For those draws.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``critical_value`` by (label, term).
        """
        band = bands.band(self._path, self._with_gaps(terms), joint, alpha, draws, seed)
        return band.droplevel(0) if self._single else band

    def t_test(self, constraints: Any) -> Any:
        """Test linear constraints one at a time.

        Parameters
        ----------
        constraints : str, list of str, array_like or (array_like, array_like)
            Text such as ``"ldist[0.9] = ldist[0.55], legal[0.9] = 0"``, with no brackets where
            there is one threshold; or R, or (R, q), for Rθ = q with θ ordered as `cov_params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``statistic``, ``pvalue`` and ``conf_int()``.
        """
        return linear.t_test(self._path, constraints)

    def wald_test(self, constraints: Any) -> Any:
        """Test linear constraints jointly, against χ².

        Parameters
        ----------
        constraints
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic``, ``pvalue``, and the degrees of freedom in ``df_denom``. Under
            ``cov_type="node"`` it is an F test, with ``df_num`` constraints.
        """
        return linear.wald_test(self._path, constraints)

    def ratio(self, numerator: str, denominator: str, *, alpha: float = 0.05) -> Any:
        """The ratio of two coefficients at each threshold, with pointwise Fieller intervals.

        Parameters
        ----------
        numerator, denominator : str
            Two terms.
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``bounded`` by label. Where the denominator may
            be zero the interval is the whole line, less any ``gap_lower`` to ``gap_upper``.
        """
        self._with_gaps([numerator, denominator])
        frame = linear.fieller(self._path, numerator, denominator, alpha)
        return frame.iloc[0].rename(None) if self._single else frame

    def influence(self, by: str = "dyad", *, terms: Terms = None) -> pd.DataFrame:
        """How much each dyad, pair or node moves the estimates. This repeats the fit.

        Without a cluster, an estimate is about its value less that cluster's influence. For the
        most influential ones that understates the change, so refit without them.

        Parameters
        ----------
        by : {"dyad", "pair", "node"}
            The clusters. The squares of a column add up to the variance under that `cov_type`.
        terms : str or list of str, optional
            All by default.

        Returns
        -------
        pandas.DataFrame
            Indexed by your ids, with columns (label, term), or term alone for one-dimensional
            results. A coefficient that has no estimate has NaN.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> res = dyadreg.distreg("trade ~ ldist + border | exporter + importer", data).fit(0.7)
        >>> res.at(0.7).influence("pair")["border"].abs().nlargest(3).index.names
        FrozenList(['exporter', 'importer'])
        """
        check_choice("by", by, [name for name, own in VARIANCES.items() if not own.model_based])
        source, places = self._data("influences"), self._path.locate_terms(terms)
        variance = Options(cov_type=by).variance(self._record.about.network)
        frame = influence_frame(source, self._path, variance, places)
        return frame.droplevel(0, axis=1) if self._single else frame

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each threshold and term, with its pointwise interval at level 1 − `alpha`."""
        path, p = self._path, len(self._path.terms)
        lower, upper = path.interval(alpha)
        columns = {
            "quantile": np.repeat(path.labels, p),
            "threshold": np.repeat(self._record.measures.values, p),
            "term": np.tile(path.terms, len(path.labels)),
            "estimate": path.params.ravel(),
            "se": path.se.ravel(),
            "z": path.z.ravel(),
            "pvalue": path.pvalues.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "n_quadruples": np.repeat(self._record.measures.n_quadruples, p),
            "converged": np.repeat(path.converged, p),
        }
        skipped = ["quantile", "threshold"].index(path.by) if path.on_axis else 2
        return pd.DataFrame(columns).iloc[:, skipped:]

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
        """
        check_alpha(alpha)
        path, tests = self._path, None
        if len(path.labels) > 1:
            contrast = "zero" if self._record.about.minus else "first"
            tests = shape.equality(path, path.locate_terms(None), contrast, 0.05, DRAWS, 0)
        return summarise(self._record, tests, full, alpha)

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
    ) -> Table:
        """The coefficients as a table.

        Parameters
        ----------
        quantiles, thresholds, terms, labels, digits, show, alpha, stars
            As in `dyadreg.table`.
        caption, label, notes, rows
            Likewise.

        Returns
        -------
        Table
        """
        style = Style(
            quantiles,
            thresholds,
            terms,
            labels,
            digits,
            show,
            alpha,
            stars,
            caption,
            label,
            notes,
            rows,
        )
        return Table(coefficient_layout([self._record], None, style))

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
    ) -> str:
        """The coefficients as a LaTeX table for the booktabs package.

        Parameters
        ----------
        path : path, optional
            Also write it to this file.
        tabular_only : bool
            Leave out the float with its caption, label and notes.
        quantiles, thresholds, terms, labels, digits, show, alpha, stars
            As in `dyadreg.table`.
        caption, label, notes, rows
            Likewise.

        Returns
        -------
        str
        """
        style = Style(
            quantiles,
            thresholds,
            terms,
            labels,
            digits,
            show,
            alpha,
            stars,
            caption,
            label,
            notes,
            rows,
        )
        table = Table(coefficient_layout([self._record], None, style))
        latex = table.as_latex(tabular_only=tabular_only)
        if path is not None:
            write_text(path, latex)
        return latex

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
    ) -> "Figure":
        """Plot the terms of an ``i()`` against their levels, in one panel for each threshold.

        Parameters
        ----------
        factor : str, optional
            The column inside the ``i()``, if the formula has several; ``"year:rta"`` for
            ``i(year, rta)``.
        band : bool
            Draw a sup-t band over the levels, behind the pointwise intervals.
        labels, alpha, draws, seed, ax
            As in `DistRegResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        column, levels, references = events.levels_of(self._record, factor)
        if (count := len(self._path.labels)) > 9:
            raise DyadregError(f"That would be {count} panels. Choose some with at() or between().")
        places = self._path.locate_terms(list(levels.values()))
        each = (self._path.select(np.array([k])) for k in range(count))
        ends = [bands.band(own, places, True, alpha, draws, seed) for own in each] if band else None
        look = Look(None, labels, alpha, ax)
        return events.plot_levels(self._record, column, levels, references, ends, look)

    def to_list(self) -> list[Any]:
        """One column for each threshold. This is how ``maketables.ETable`` reads results."""
        places = np.arange(len(self._path.labels))[:, None]
        return [MaketablesColumn(self._record.select(place)) for place in places]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the data, to the file `path` for `dyadreg.load`."""
        storage.write_record(self._record, self._single, path)

    def fixed_effects(self) -> Any:
        """The estimated effects, by (side, id) and threshold. Needs ``method="bc"`` or ``"mle"``.

        Receiver effects average zero in each connected network. A node whose events are all 1 or
        all 0 has ±inf, and any other without a finite effect has NaN.

        Pair effects come last, with (sender, receiver) as their id. They take each node's mean
        over periods. Only the sum of a row's three effects is identified.
        """
        return self._by_threshold(*effects.fixed_effects(self._effects("fixed effects")))

    def predict(self, changes: Mapping[str, Any] | None = None) -> Any:
        """The event's probability by row used and threshold. Needs ``method="bc"`` or ``"mle"``.

        Parameters
        ----------
        changes : mapping, optional
            New values of some columns, as in `counterfactual`.
        """
        source = self._effects("predicted probabilities")
        values = effects.predict(source, term_shifts(source.design, changes))
        return self._by_threshold(values, source.design.index)

    def counterfactual(
        self,
        changes: Mapping[str, Any],
        *,
        baseline: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        draws: int = DRAWS,
        seed: Seed = 0,
        where: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike] | None = None,
    ) -> Counterfactual:
        """The outcome's distribution under changed covariates, with the effects held fixed.

        It needs ``method="bc"`` (or ``"mle"``, uncorrected) and a dense network.

        Parameters
        ----------
        changes : mapping
            From columns of the data to new values: one value, one for each row of the data, or a
            function of the ids and the formula's columns, as in
            ``{"ldist": lambda d: d.ldist + np.log(2)}``.
        baseline : mapping, optional
            The scenario to compare with; the data as observed by default.
        alpha, draws, seed
            As in `conf_band`.
        where : str, array_like or callable, optional
            The dyads to describe, such as the treated: text such as ``"rta == 1"``, a function of
            the frame, or True or False for each row of the data. It reads the data as observed.

        Returns
        -------
        Counterfactual
        """
        source = self._effects("counterfactuals")
        check_alpha(alpha)
        shifts = term_shifts(source.design, baseline), term_shifts(source.design, changes)
        rows = chosen_rows(source.design, where)
        return Counterfactual(self._record, Scenarios(source, shifts, rows, alpha, draws, seed))

    def get_margeff(self: R) -> R:
        """Each term's average effect on the event's probability, for ``"bc"`` or ``"mle"``.

        A 0/1 term goes from 0 to 1, a factor's level is set against its base, and any other term
        has the derivative. Terms that share a column, as in an interaction, are left out with a
        warning: use `counterfactual` for those.

        Returns
        -------
        DistRegResults or LogitResults
            With the effects as `params`, and with bands, tests, tables and plots as usual.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
        >>> model.fit([0.6, 0.8], method="bc").get_margeff().params.shape
        (2, 2)
        """
        record, source, notes = average_effects(self._record, self._effects("average effects"))
        for note in notes + sparse_notes(record, "average effects") + period_notes(record):
            warn(note)
        return type(self)(record, source)

    def _repr_html_(self) -> str:
        return self.table().as_html()

    def __repr__(self) -> str:
        about, count = self._record.about, len(self._path.labels)
        size = "" if self._single else f", {count} threshold{'s' * (count != 1)}"
        return f"<{type(self).__name__} {about.formula!r}, method={about.method!r}{size}>"

    def _effects(self, what: str) -> Source:
        if self._record.about.minus:
            raise DyadregError(f"A difference has no {what}; ask each of the two fits for its own.")
        if self._record.about.average_effects:
            raise DyadregError(f"These are average effects; ask the fit itself for {what}.")
        if not self._record.about.estimator.has_effects:
            raise DyadregError(
                f"The conditional estimator cannot give {what}: it differences the fixed effects "
                "out and never estimates them. On a dense network, refit with method='bc'."
            )
        source = self._data(what)
        assert isinstance(source, Source)
        if self._path.broken.any():
            warn(" ".join([gap_notes(self._record)[-1], f"There are no {what} there."]))
        return source

    def _data(self, what: str) -> Influenced:
        if self._source is None:
            raise DyadregError(
                f"Saved results hold no data, which {what} need. Fit the model again."
            )
        return self._source

    def _with_gaps(self, terms: Terms) -> list[int]:
        """The terms' places, with a warning if some of their coefficients are missing."""
        places = self._path.locate_terms(terms)
        if not self._path.usable[:, places].all():
            warn(" ".join([*gap_notes(self._record, places), "Those are left out here."]))
        return places

    def _index(self) -> pd.Index:
        return self._path.index().droplevel(0) if self._single else self._path.index()

    def _by_term(self, values: Floats) -> Any:
        return self._by_threshold(values.T.copy(), pd.Index(self._path.terms, name="term"))

    def _by_threshold(self, values: Floats, index: pd.Index) -> Any:
        if self._single:
            return pd.Series(values[:, 0], index)
        return pd.DataFrame(values, index, self._path.label_index())
