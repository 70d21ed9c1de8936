"""The public results of a fit, and the functions that load them or set them side by side.

They hold no statistics: each method checks its arguments, and calls `inference` or `report`."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg import storage
from dyadreg.arrays import Floats, Ints, Mask, Seed
from dyadreg.design.clustering import CLUSTERINGS
from dyadreg.design.scenario import check_products, chosen_rows, term_shifts
from dyadreg.elasticities.placebo import PlaceboInfluences, placebo
from dyadreg.elasticities.whole_path import ElasticityInputs, elasticities
from dyadreg.errors import (
    DyadregError,
    check_alpha,
    check_choice,
    check_count,
    counted,
    listed,
    warn,
)
from dyadreg.fitting.refit import FitInputs, InfluenceSource, influence_frame
from dyadreg.fitting.result import Fit, FitResult
from dyadreg.inference import bands, linear, predictions
from dyadreg.inference.aggregation import aggregate
from dyadreg.inference.averages import average_effects
from dyadreg.inference.difference import subtract
from dyadreg.inference.scenarios import Scenarios
from dyadreg.inference.viewing import view_of
from dyadreg.report import wording
from dyadreg.report.other_packages import MaketablesColumn, ModelNames, foreign_view
from dyadreg.report.plots import kinds
from dyadreg.report.plots.canvas import Axes, PlotOptions
from dyadreg.report.summary import Summary, summarise
from dyadreg.report.tables.estimates import coefficient_layout
from dyadreg.report.tables.formats import Table, write_text
from dyadreg.report.tables.layout import Style
from dyadreg.report.tables.other_tables import equality_layout
from dyadreg.results.counterfactual import Counterfactual
from dyadreg.results.docstrings import Function, fill_docstring
from dyadreg.vocabulary.axes import Link, Quantiles
from dyadreg.vocabulary.views import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults

FrameOrSeries = TypeVar("FrameOrSeries", bound=pd.DataFrame | pd.Series)
R = TypeVar("R", bound="Results[Any]")
Chosen = ArrayLike | str | None
Constraints = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Terms = str | Sequence[str] | None
DRAWS = 100_000  # This many Gaussian draws give a sup-t critical value by default.
_MOST_PANELS = 9  # Three rows of three fill a page.


@fill_docstring
def table(
    results: object,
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
    """A table of coefficients from one fit, or from several side by side.

    Parameters
    ----------
    results : results, list of results, or mapping
        A mapping's keys head the columns. Fits from pyfixest and statsmodels may be among them.
    {table_options}

    Returns
    -------
    {returns_table}

    See Also
    --------
    difference : Test whether two fits differ.

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> fits = {name: model.fit([0.6, 0.8], method=name) for name in ("cmle", "bc")}
    >>> print(dyadreg.table(fits, caption="Two estimators").as_latex())
    % Needs ...
    \\begin{table}[htbp]
    ...
    """
    names: list[str] | None = None
    if isinstance(results, Mapping):
        names = names_of(results)
        fits = list(results.values())
    else:
        fits = list(results) if isinstance(results, Sequence) else [results]
    if not fits:
        raise DyadregError("table takes fitted results: one, a list, or a mapping from names.")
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
    return Table(coefficient_layout(views_of(fits, alpha), names, style))


def _taking_table_options(method: Function) -> Function:
    """Show the options of `table` in place of a method's `**options`, for help and completion."""
    signature = inspect.signature(method)
    *own, _ = signature.parameters.values()
    _, *options = inspect.signature(table).parameters.values()
    method.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
    return method


class Results(Generic[FrameOrSeries]):
    """What all results offer: their estimates, the effects derived from them, and reports.

    A subclass sets `_single` to drop the threshold axis from everything that is returned.
    """

    _single: bool

    def __init__(self, result: FitResult, source: InfluenceSource | None = None) -> None:
        self._result = result
        self._path = result.path
        self._source = source

    @property
    def params(self) -> FrameOrSeries:
        """The coefficients, terms by thresholds; NaN where `diagnostics` gives a reason."""
        return self._by_term(self._path.params)

    @property
    def bse(self) -> FrameOrSeries:
        """The standard errors."""
        return self._by_term(self._path.se)

    @property
    def tvalues(self) -> FrameOrSeries:
        """The estimates over their standard errors."""
        return self._by_term(self._path.z)

    @property
    def pvalues(self) -> FrameOrSeries:
        """Two-sided p-values: from Student's t if clusters hold nodes, and else from the normal."""
        return self._by_term(self._path.pvalues)

    @property
    def diagnostics(self) -> FrameOrSeries:
        """For each threshold: its information and sparsity, convergence, and any gap's reason."""
        frame = diagnostics_frame(self._result)
        return frame.iloc[0].rename(None) if self._single else frame

    @property
    def nobs(self) -> int:
        """The number of rows used. Elasticities may use fewer at some of their thresholds."""
        return self._result.fit.nobs

    @property
    def dropped(self) -> pd.Series:
        """The number of rows left out, by reason. With `nobs` it adds up to the input's length."""
        model = self._result.model
        dropped = dict(model.dropped)
        if model.nobs > self.nobs:
            dropped["in a group without a window"] = model.nobs - self.nobs
        return pd.Series(dropped, dtype=np.int64, name="rows").rename_axis("reason")

    @property
    def sample(self) -> Mask:
        """True for each input row in the model's sample, by position."""
        return self._result.sample.copy()

    @property
    def omitted(self) -> dict[str, str]:
        """The terms left out as absorbed or collinear, each with its reason."""
        return {omission.term.name: omission.reason for omission in self._result.model.omitted}

    @property
    def method(self) -> str:
        """The estimator: ``"cmle"``, ``"mle"`` or ``"bc"``."""
        return self._result.model.method

    @property
    def cov_type(self) -> str:
        """The variance: ``"dyad"``, ``"pair"``, ``"node"``, ``"cluster"`` or ``"model"``."""
        return self._result.model.cov_type

    @property
    def model(self) -> ModelNames:
        """The model's ``formula``, ``endog_names`` and ``exog_names``, without its data."""
        return ModelNames.of(self._view())

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of all coefficients.

        Returns
        -------
        pandas.DataFrame
            Both axes are indexed by (label, term), or by term for one-dimensional results.

        See Also
        --------
        influence : Each cluster's part in the covariance.
        """
        index = self._index()
        return pd.DataFrame(self._path.cov.copy(), index, index)

    @fill_docstring
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise confidence intervals, from the same distribution as `pvalues`.

        Parameters
        ----------
        {alpha}

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper`` by (label, term), or by term for one-dimensional results.

        See Also
        --------
        conf_band : Bands that cover all thresholds at once.
        """
        lower, upper = self._path.interval(alpha)
        return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, self._index())

    @fill_docstring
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
        {alpha}
        {terms}
        {joint}
        {draws}
        {seed}

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``critical_value`` by (label, term).

        See Also
        --------
        conf_int : Intervals that cover one coefficient at a time.

        Notes
        -----
        {sup_t}
        Here R picks out the coefficients to cover, and the band is the estimate plus or minus the
        critical value times the standard error.

        References
        ----------
        {szini}
        """
        band = bands.band(self._path, self._path.locate_terms(terms), joint, alpha, draws, seed)
        band = band.drop(columns="df")
        return band.droplevel(0) if self._single else band

    @fill_docstring
    def t_test(self, constraints: Constraints) -> "ContrastResults":
        """Test linear constraints one at a time.

        Parameters
        ----------
        {constraints}

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``statistic``, ``pvalue`` and ``conf_int()``.

        See Also
        --------
        wald_test : Test the constraints jointly.
        """
        return linear.t_test(self._path, constraints)

    @fill_docstring
    def wald_test(self, constraints: Constraints) -> "ContrastResults":
        """Test linear constraints jointly.

        Parameters
        ----------
        {constraints}

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic``, ``pvalue``, and the degrees of freedom in ``df_denom``. Where
            clusters hold nodes, as by default, it is an F test with ``df_num`` constraints.
            Otherwise it is a χ² test.

        See Also
        --------
        t_test : Test the constraints one at a time.

        Notes
        -----
        With G clusters and d constraints, the statistic times (G − d) / (d (G − 1)) is
        referred to F(d, G − d). There is no test for d ≥ G.
        """
        return linear.wald_test(self._path, constraints)

    def ratio(self, numerator: str, denominator: str, *, alpha: float = 0.05) -> FrameOrSeries:
        """The ratio of two coefficients at each threshold, with pointwise Fieller intervals.

        Parameters
        ----------
        numerator, denominator : str
            Two terms.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``bounded`` by label. Where the denominator may
            be zero the interval is the whole line, less any ``gap_lower`` to ``gap_upper``.

        See Also
        --------
        t_test : Test a linear constraint on the coefficients.
        """
        frame = linear.fieller(self._path, numerator, denominator, alpha)
        return frame.iloc[0].rename(None) if self._single else frame

    @fill_docstring
    def influence(self, by: str = "dyad", *, terms: Terms = None) -> pd.DataFrame:
        """How much each dyad, pair or node moves the estimates. This repeats the fit.

        Without a cluster, an estimate is about its value less that cluster's influence. For the
        most influential ones that understates the change, so refit without them.

        Parameters
        ----------
        by : {"dyad", "pair", "node", "cluster"}
            The clusters; the last are those of the fit's ``cluster=``. The squares of a column add
            up to the variance under that `cov_type`, with any ``cov_adjust`` given to the fit.
        terms : str or list of str, optional
            The terms to include; all by default. A factor's name stands for all of its levels.

        Returns
        -------
        pandas.DataFrame
            Indexed by your ids, with columns (label, term), or term alone for one-dimensional
            results. A coefficient that has no estimate has NaN.

        See Also
        --------
        cov_params : The covariance that the influences add up to.

        Notes
        -----
        For the conditional estimator a dyad's influence is H⁻¹ Σ q r, over the informative
        quadruples that contain it. Here r is a quadruple's double difference of the covariates,
        q = 1 − Λ(r′θ), and H = Σ q (1 − q) r r′ is the information.

        References
        ----------
        {szini}

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> res = dyadreg.distreg("trade ~ ldist + border | exporter + importer", data).fit(0.7)
        >>> res.at(0.7).influence("pair")["border"].abs().nlargest(3).index.names
        FrozenList(['exporter', 'importer'])
        """
        cluster = self._result.model.cluster
        choices = [name for name, kind in CLUSTERINGS.items() if not kind.model_based]
        check_choice("by", by, choices + [self.cov_type] * bool(cluster))
        source = self._data("influences")
        indices = self._path.locate_terms(terms)
        frame = influence_frame(source, self._path, by if by in choices else cluster, indices)
        return frame.droplevel(0, axis=1) if self._single else frame

    @fill_docstring
    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates in long form, with one row for each threshold and term.

        Parameters
        ----------
        {alpha}
        {exponentiate}

        Returns
        -------
        pandas.DataFrame
            ``term``, ``estimate``, ``se``, ``z``, ``pvalue``, the pointwise ``lower`` and
            ``upper``, ``n_quadruples`` and ``converged``, after ``quantile`` and ``threshold``
            where the fit has them.

        See Also
        --------
        table : The estimates laid out for a paper.
        """
        path = self._path
        axis = path.axis
        n_terms = len(path.terms)
        check_choice("exponentiate", exponentiate, (False, True))
        view = self._view(alpha).exponentiated() if exponentiate else self._view(alpha)
        columns = {}
        if isinstance(axis, Quantiles):
            columns["quantile"] = np.repeat(axis.labels, n_terms)
        if axis.has_thresholds:
            columns["threshold"] = np.repeat(axis.values, n_terms)
        columns |= {
            "term": np.tile(path.names, len(axis)),
            "estimate": view.estimates.ravel(),
            "se": view.se.ravel(),
            "z": path.z.ravel(),
            "pvalue": path.pvalues.ravel(),
            "lower": view.lower.ravel(),
            "upper": view.upper.ravel(),
            "n_quadruples": np.repeat(view.n_quadruples, n_terms),
            "converged": np.repeat(path.converged, n_terms),
        }
        return pd.DataFrame(columns)

    # These go back to the data, so results that were loaded from a file refuse them.

    @fill_docstring
    def elasticities(
        self: R,
        *,
        scale: str | None = None,
        bandwidth: float | None = None,
        recorded: tuple[float | None, float | None] | None = None,
    ) -> R:
        """Each term's effect on the outcome in log points, at each threshold.

        It says how far a conditional quantile that equals the threshold moves for one unit of the
        term. For a term with two values that is the whole move from the commoner one, and for any
        other a rate.

        Positive means a higher outcome, whichever way the model's `event` runs. It needs the
        conditional estimator, and so suits sparse networks and pair effects. A pooled fit gives
        the mean over its thresholds.

        Parameters
        ----------
        {scale}
        bandwidth : float, optional
            Half the width of the window around each threshold: in log points, or for ``"level"``
            in standard deviations of the outcome. By default the data choose it.
        recorded : (float or None, float or None), optional
            The least and the greatest outcome that is measured, in the units of the thresholds,
            with None for no limit. A value outside them only says that the outcome lies beyond, as
            a zero under a reporting limit does. By default they are read off the values.

        Returns
        -------
        DistRegResults or LogitResults
            With the effects as `params`, and with bands, tests, tables and plots as usual.
            `diagnostics` gains ``bandwidth``, ``window_low``, ``window_high``, ``slope``,
            ``slope_se``, ``n_loose`` and ``n_strict``. An effect that the data do not determine is
            NaN, and the column ``reason`` says why.

        See Also
        --------
        get_margeff : Effects on the event's probability, on a dense network.
        counterfactual : The effect of a large change on the whole distribution.

        Notes
        -----
        With P(y > c) = Λ(π(c)), the effect is θ/s, where s = −∂π/∂log c is the steepness.
        Quadruples whose dyads are compared with the two ends of a window around c identify s free
        of the fixed effects, just as ordinary quadruples identify θ. Where terms differ by group or
        by subgroup, each has its own s. A dummy's effect is instead the log of the factor on the
        treated rows' thresholds that leaves it nothing to predict. That needs five treated dyads on
        each side of the threshold.

        Pair effects need the same s in every period. A trend in it is tested for, and warned of.

        It is not the effect on the mean. Where most outcomes are zero it includes the start of new
        flows, and can be several times as large. It goes beyond the method's paper, and rests on
        simulation.

        References
        ----------
        Muris, *Estimation in the fixed-effects ordered logit model*, finds the distances between
        cut points in a panel by the same device.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
        >>> bool((model.fit([0.7, 0.8]).elasticities().params.loc["ldist"] < 0).all())
        True
        """
        if refusal := self._result.estimand.refusal("elasticities"):
            raise DyadregError(refusal)
        if self._result.fit.estimator.estimates_fixed_effects:
            raise DyadregError(
                "Elasticities come from the conditional estimator, so refit with method='cmle'. "
                f"From this fit by {self.method!r}, counterfactual(...).quantile_effects() gives "
                "effects in log points."
            )
        inputs = self._fit_inputs("elasticities")
        return self._derived(*elasticities(self._result, inputs, scale, bandwidth, recorded))

    @fill_docstring
    def placebo(self: R, draws: int = 20, seed: Seed = 0) -> R:
        """The elasticities that these data would show if the outcome's mean had one elasticity.

        Small flows are noisier than large ones, and that alone makes a path slope. Set the placebo
        beside the path with ``plot(compare=...)``, and test the gap with `difference`. Each draw
        takes about as long as the elasticities did, with the fit's ``n_jobs`` and ``progress``.

        Parameters
        ----------
        draws : int
            The number of simulated data sets. Their noise is part of the standard errors.
        {seed}

        Returns
        -------
        DistRegResults or LogitResults
            The mean of the simulated elasticities, at the same values of the thresholds.

        See Also
        --------
        elasticities : The path that this is a placebo for.

        Notes
        -----
        PPML gives each row a mean μ. A draw shuffles y/μ among some 500 rows with nearly the same
        μ, so it keeps the data's zeros, and the way in which its noise depends on size. `influence`
        gives the part of the variance that comes from PPML, without the noise of the draws. This
        goes beyond the method's paper, and rests on simulation.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist | exporter + importer", data)
        >>> effects = model.fit([0.7, 0.9]).elasticities()
        >>> dyadreg.difference(effects, effects.placebo(5)).test_equality()["df"].tolist()
        [1]
        """
        check_count("draws", draws, least=2)
        rng, source = bands.generator(seed), self._data("placebos")
        if not isinstance(source, ElasticityInputs):
            raise DyadregError(
                "A placebo is made from the elasticities of one fit, as in "
                "res.elasticities().placebo(). Aggregate it or take a difference afterwards."
            )
        return self._derived(*placebo(self._result, source, draws, rng))

    def aggregate(
        self: R,
        variable: str,
        by: str | ArrayLike | None = None,
        where: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike] | None = None,
    ) -> R:
        """A variable's whole effect over all its terms, for coefficients or elasticities.

        For a dummy or a factor it is the effect of a row's own level against the reference,
        averaged over the rows that are not at the reference. With a term for each cohort and
        period, that is the effect on the treated. For any other variable it is the mean derivative.

        Parameters
        ----------
        variable : str
            A column behind some terms. ``"log(dist)"`` differentiates by the column's logarithm.
        by : str or array_like, optional
            Give a row for each value of this: a column of the formula, or one value for each row
            of the data. `plot_event_study` draws those rows.
        where : str, array_like or callable, optional
            The rows to average over: text such as ``"since >= 0"``, a function of the frame, or
            True or False for each row of the data.

        Returns
        -------
        DistRegResults or LogitResults
            In the same unit, with bands, tests, tables and plots as usual. Rows whose effect the
            data do not identify are left out, and a note names them. A mean that would need a
            separated term has no estimate, since that term's effect is among the largest.

        See Also
        --------
        t_test : Any other weighted sum of the estimates.

        Notes
        -----
        The weights come from the sample's covariates, and are taken as given.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist * legal | exporter + importer", data)
        >>> model.fit([0.7, 0.9]).aggregate("ldist", by="legal").params.index.tolist()
        ['legal::0:ldist', 'legal::1:ldist']
        """
        source = self._data("aggregates")
        if not isinstance(source, FitInputs | ElasticityInputs | PlaceboInfluences):
            raise DyadregError(
                "aggregate takes the coefficients or the elasticities of one fit. Take any "
                "difference afterwards. Average effects already run through all terms."
            )
        return self._derived(
            *aggregate(self._result, source, source.groups_used, variable, by, where)
        )

    def fixed_effects(self) -> FrameOrSeries:
        """The estimated effects, by (side, id) and threshold. Needs ``method="bc"`` or ``"mle"``.

        Receiver effects average zero in each connected network. A node whose events are all 1 or
        all 0 has ±inf, and any other without a finite effect has NaN.

        Pair effects come last, with (sender, receiver) as their id. They take each node's mean
        over periods. Only the sum of a row's three fixed effects is identified.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            The fixed effects by (side, id), with a column for each threshold, if it has an axis.

        See Also
        --------
        predict : The probabilities that the fixed effects and coefficients imply.
        """
        return self._by_threshold(
            *predictions.fixed_effects(self._inputs_for_fixed_effects("fixed effects"))
        )

    def predict(self, changes: Mapping[str, Any] | None = None) -> FrameOrSeries:
        """The event's probability by row used and threshold. Needs ``method="bc"`` or ``"mle"``.

        Parameters
        ----------
        changes : mapping, optional
            From columns of the data to new values: one value, one for each row of the data, or a
            function of the ids and the formula's columns. By default the data are as observed.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            A probability for each row used, with a column for each threshold if there is such an
            axis.

        See Also
        --------
        counterfactual : The average of these probabilities, with bands.
        """
        source = self._inputs_for_fixed_effects("predicted probabilities")
        shifts = term_shifts(source.design, changes)
        check_products(source.design, shifts)
        values = predictions.predict(source, shifts)
        return self._by_threshold(values, source.design.index)

    @fill_docstring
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
        """The outcome's distribution under changed covariates, with the fixed effects unchanged.

        It needs ``method="bc"`` (or ``"mle"``, uncorrected) and a dense network.

        Parameters
        ----------
        {changes}
        baseline : mapping, optional
            The scenario to compare with; the data as observed by default.
        {alpha}
        {draws}
        {seed}
        where : str, array_like or callable, optional
            The dyads to describe, such as the treated: text such as ``"rta == 1"``, a function of
            the frame, or True or False for each row of the data. It reads the data as observed.

        Returns
        -------
        Counterfactual
            The distributions under both scenarios, and the effects on quantiles.

        See Also
        --------
        get_margeff : Each term's average effect on the probability.
        predict : Each row's probability.

        Notes
        -----
        For new covariates x*, each dyad's fitted index moves by (x* − x)′θ to π*. The share with
        the event is the average of Λ(π*) over the dyads, where Λ is the logistic distribution
        function. Under ``"bc"``, its bias from estimating the fixed effects is subtracted.

        References
        ----------
        Chernozhukov, Fernández-Val and Weidner, whose approach this follows.
        """
        source = self._inputs_for_fixed_effects("counterfactuals")
        check_alpha(alpha)
        design = source.design
        rows = chosen_rows(design, where)
        shifts = term_shifts(design, baseline, rows), term_shifts(design, changes, rows)
        check_products(design, *shifts)
        return Counterfactual(self._result, Scenarios(source, shifts, rows, alpha, draws, seed))

    def get_margeff(
        self: R, where: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike] | None = None
    ) -> R:
        """Each term's average effect on the event's probability, for ``"bc"`` or ``"mle"``.

        A 0/1 term goes from 0 to 1, a factor's level is set against its base, and any other term
        has the derivative. Where terms share a column, as in an interaction or a square, the row is
        that of the column, and its effect runs through all of them.

        Parameters
        ----------
        where : str, array_like or callable, optional
            The dyads to average over, such as the treated: text such as ``"rta == 1"``, a function
            of the frame, or True or False for each row of the data. All of them by default.

        Returns
        -------
        DistRegResults or LogitResults
            With the effects as `params`, and with bands, tests, tables and plots as usual.

        See Also
        --------
        counterfactual : The effect of any change in the covariates.

        Notes
        -----
        The effect is the average over dyads of a difference of two probabilities, or of
        θ P (1 − P) for a derivative, where P is the fitted probability.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
        >>> model.fit([0.6, 0.8], method="bc").get_margeff().params.shape
        (2, 2)
        """
        inputs = self._inputs_for_fixed_effects("average effects")
        rows = chosen_rows(inputs.design, where)
        return self._derived(*average_effects(self._result, inputs, rows))

    # Reports and files.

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
            tests = bands.equality(
                path, path.locate_terms(None), contrast, alpha=0.05, draws=DRAWS, seed=0
            )
        return summarise(self._view(alpha), tests, full, alpha)

    @_taking_table_options
    @fill_docstring
    def table(self, **options: Any) -> Table:
        """The estimates as a table.

        Parameters
        ----------
        {table_options}

        Returns
        -------
        {returns_table}

        See Also
        --------
        dyadreg.table : Several fits side by side.
        """
        return table(self, **options)

    @_taking_table_options
    @fill_docstring
    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        tabular_only: bool = False,
        **options: Any,
    ) -> str:
        """The estimates as a LaTeX table for the booktabs package.

        Parameters
        ----------
        path : path, optional
            Also write it to this file.
        tabular_only : bool
            Leave out the float with its caption, label and notes.
        {table_options}

        Returns
        -------
        str
            The LaTeX source.

        See Also
        --------
        table : The same table, for any format.
        """
        latex = self.table(**options).as_latex(tabular_only=tabular_only)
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
        chosen = kinds.choose_factor(view, factor)
        if (count := len(view.axis)) > _MOST_PANELS:
            raise DyadregError(f"That would be {count} panels. Choose some with at() or between().")
        over_levels = None
        if band:
            terms = list(kinds.terms_of(view, chosen).values())
            paths = (self._path.select(np.array([index])) for index in range(count))
            over_levels = [bands.band(path, terms, True, alpha, draws, seed) for path in paths]
        others = compared_views(self, compare, alpha)
        return kinds.plot_levels(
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

    def __repr__(self) -> str:
        estimand = self._result.estimand
        fits = self._result.fits
        formulas = " vs. ".join(dict.fromkeys(repr(fit.model.formula) for fit in fits))
        methods = " vs. ".join(dict.fromkeys(repr(fit.model.method) for fit in fits))
        words = [formulas, f"method={methods}"]
        if not self._single:
            words.append(counted(len(self._path.axis), "threshold"))
        if estimand.is_derived:
            words.append(estimand.plural)
        return f"<{type(self).__name__} {', '.join(words)}>"

    def _view(self, alpha: float = 0.05) -> View:
        return view_of(self._result, alpha)

    def _data(self, what: str) -> InfluenceSource:
        """The data behind the fit, which loaded results lack. `what` names the request."""
        if self._source is None:
            raise DyadregError(
                f"Saved results hold no data, which {what} need. Fit the model again."
            )
        return self._source

    def _index(self) -> pd.Index:
        return self._path.index().droplevel(0) if self._single else self._path.index()

    def _by_term(self, values: Floats) -> FrameOrSeries:
        """Label an array of thresholds by terms, with the terms as rows."""
        return self._by_threshold(values.T.copy(), pd.Index(self._path.names, name="term"))

    def _by_threshold(self, values: Floats, index: pd.Index) -> FrameOrSeries:
        """Label an array of rows by thresholds; one-dimensional results get a Series."""
        if self._single:
            return pd.Series(values[:, 0], index)
        return pd.DataFrame(values, index, self._path.axis.index())

    def _derived(self: R, result: FitResult, source: InfluenceSource) -> R:
        wording.warn_of(view_of(result), self._view())
        return type(self)(result, source)

    def _fit_inputs(self, what: str) -> FitInputs:
        if not isinstance(source := self._data(what), FitInputs):
            raise DyadregError(f"These are aggregates; ask the fit itself for {what}.")
        return source

    def _inputs_for_fixed_effects(self, what: str) -> FitInputs:
        """The inputs for refitting the fixed effects. `what` names the request in any refusal."""
        if refusal := self._result.estimand.refusal(what):
            raise DyadregError(refusal)
        if not self._result.fit.estimator.estimates_fixed_effects:
            raise DyadregError(
                f"The conditional estimator cannot give {what}: it differences the fixed effects "
                "out and never estimates them. On a dense network, refit with method='bc'; for "
                "effects in log points from this fit, use elasticities()."
            )
        return self._fit_inputs(what)

    def _repr_html_(self) -> str:
        return self.table().as_html()


# --------------------------------------------------------------------------------------------------
# Results for one binary event.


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
        return kinds.plot_coefficients(self._view(alpha), self._path.locate_terms(terms), options)


# --------------------------------------------------------------------------------------------------
# Results across thresholds.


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
        tests = bands.equality(self._path, self._tested(terms), contrast, alpha, draws, seed)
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
        tests = bands.monotone(self._path, self._tested(terms), direction, alpha, draws, seed)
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
            bands.equality(self._path.select(thresholds), indices, "first", 0.05, draws, seed)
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
        return kinds.plot_paths(view, indices, rows, options, name, others)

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
        return kinds.plot_paths(self._view(alpha), indices, rows, options, "Difference", {}, title)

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
        return kinds.plot_ratio(self._view(alpha), ratio, terms, options)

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
        return kinds.plot_sparsity(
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


# --------------------------------------------------------------------------------------------------
# Views of the fits that a user sets side by side, whichever package made them.


def views_of(fits: Sequence[object], alpha: float) -> list[View]:
    """A view of each fit, whichever package made it.

    In another package's fit, dummies count as fixed effects if a dyadreg fit has effects for
    the same id column.
    """
    models = [fit._result.model for fit in fits if isinstance(fit, Results)]
    ids = set().union(*(model.fixed_effect_columns for model in models))
    views = []
    for fit in fits:
        view = fit._view(alpha) if isinstance(fit, Results) else foreign_view(fit, alpha, ids)
        if view is None:
            raise DyadregError(
                "A table or a comparison takes fitted results, each of one model, from dyadreg, "
                f"pyfixest or statsmodels; got {type(fit).__name__}."
            )
        views.append(view)
    return views


def compared_views(main: object, compare: Any, alpha: float) -> dict[str, View]:
    """The views of a plot's `compare`, by their names in the legend."""
    compare = {} if compare is None else compare
    if not isinstance(compare, Mapping):
        raise DyadregError("compare must map names to results, as in {'Corrected': other}.")
    _, *views = views_of([main, *compare.values()], alpha)
    return dict(zip(names_of(compare), views, strict=True))


def names_of(fits: Mapping[Any, object]) -> list[str]:
    """The keys as text. `str` would turn a `Latex` back into plain text."""
    return [key if isinstance(key, str) else str(key) for key in fits]


# --------------------------------------------------------------------------------------------------
# Functions over results: loading them, and subtracting one from another.


def load(path: str | os.PathLike[str]) -> DistRegResults | LogitResults:
    """Read what `save` wrote. The file holds no pickle, and reading it runs no code.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    DistRegResults or LogitResults
        Everything works on them but what needs the data: influences, effects and predictions.

    See Also
    --------
    DistRegResults.save : Write the file.
    """
    result, single = storage.read_result(path)
    return LogitResults(result) if single else DistRegResults(result)


def difference(a: R, b: R) -> R:
    """One fit's coefficients less another's, with their joint covariance. This repeats both fits.

    It compares two years, samples, outcomes, specifications or estimators. Dyads are matched by
    their ids, so the fits may share any of their data.

    Parameters
    ----------
    a, b : DistRegResults or LogitResults
        Fits with the same kind of network and of variance.

    Returns
    -------
    DistRegResults or LogitResults
        On the terms and labels that both have. ``test_equality(contrast="zero")`` and the summary
        test that the fits agree at every threshold. `nobs` and `sample` are those of `a`.

    See Also
    --------
    table : Show fits side by side.

    Notes
    -----
    A cluster's influence on the difference is ψ_a − ψ_b, with zero for a fit that lacks it.

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> gap = dyadreg.difference(model.fit([0.6, 0.8]), model.fit([0.6, 0.8], method="bc"))
    >>> gap.test_equality(contrast="zero")["df"].tolist()
    [2, 2]
    """
    if not (isinstance(a, Results) and isinstance(b, Results)):
        raise DyadregError("difference takes two fitted results of dyadreg.")
    sources = a._data("differences"), b._data("differences")
    result, source = subtract(a._result, b._result, sources)
    gap = type(b if b._single else a)(result, source)
    wording.warn_of(gap._view(), a._view(), b._view())
    return gap


# --------------------------------------------------------------------------------------------------
# The frame of diagnostics: how much information each threshold has.

Columns = dict[str, np.ndarray]


def diagnostics_frame(result: FitResult) -> pd.DataFrame:
    """The diagnostics by threshold. A difference reports the weaker fit on each measure."""
    axis = result.axis
    fits = result.fits
    columns = {"threshold": axis.values} if axis.has_thresholds else {}
    share = "share_above" if result.model.above else "share_below"
    columns["share_linked" if isinstance(axis, Link) else share] = result.fit.diagnostics.share
    columns |= _weakest([_information(fit) for fit in fits])
    if any(fit.axis.within for fit in fits):
        ranges = np.full((len(axis), 2), np.nan) if axis.value_range is None else axis.value_range
        columns["threshold_min"], columns["threshold_max"] = ranges.T
    columns |= _weakest([_set_aside(fit) for fit in fits if fit.estimator.estimates_fixed_effects])
    if len(fits) == 1:
        columns |= result.fit.diagnostics.details
    columns["converged"] = result.path.converged
    columns["iterations"] = np.max([fit.diagnostics.iterations for fit in fits], axis=0)
    columns["reason"] = np.array(wording.reasons(view_of(result)), object)
    return pd.DataFrame(columns, axis.index())


def _information(fit: Fit) -> Columns:
    """The columns that say how much information a fit has at each threshold."""
    model = fit.model
    diagnostics = fit.diagnostics
    # The paper's measures of sparsity are for a network in which most pairs are observed.
    n_nodes = min(model.n_senders, model.n_receivers) if model.n_absent <= model.nobs else np.nan
    n_rows = diagnostics.n_informative_rows
    informative = diagnostics.n_quadruples / model.n_observed_quadruples
    return {
        "n_quadruples": diagnostics.n_quadruples,
        "informative_share": informative,
        "n_times_p": n_nodes * informative,
        "root_n_tail": np.sqrt(n_nodes) * np.minimum(diagnostics.share, 1 - diagnostics.share),
        "effective_dyads": np.fmin.reduce(diagnostics.effective, axis=1),
        "n_informative_rows": n_rows if (n_rows >= 0).all() else n_rows * np.nan,
    }


def _set_aside(fit: Fit) -> Columns:
    """The columns that count what a fixed-effects logit set aside as perfectly predicted."""
    removed = fit.diagnostics.removed
    senders, receivers, rows = removed.T if (removed >= 0).all() else removed.T * np.nan
    return {
        "senders_removed": senders,
        "receivers_removed": receivers,
        "rows_kept": fit.model.nobs - rows,
        "rarer_per_node": fit.diagnostics.median_rarer_count,
    }


def _weakest(of_fits: list[Columns]) -> Columns:
    """Each column's worst value among the fits: the most nodes removed, or else the least."""
    weakest = {}
    for name in of_fits[0] if of_fits else ():
        worse = np.fmax if name.endswith("_removed") else np.fmin
        weakest[name] = worse.reduce([columns[name] for columns in of_fits])
    return weakest
