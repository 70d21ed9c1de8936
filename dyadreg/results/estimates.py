"""The estimates that all results hold, and inference on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Mask, Seed
from dyadreg.design.clustering import CLUSTERINGS
from dyadreg.errors import DyadregError, check_choice, counted
from dyadreg.fitting.refit import InfluenceSource, influence_frame
from dyadreg.fitting.result import FitResult
from dyadreg.inference import bands, linear
from dyadreg.inference.viewing import view_of
from dyadreg.report.adapters import ModelNames
from dyadreg.results.diagnostics import diagnostics_frame
from dyadreg.results.docstrings import fill_docstring
from dyadreg.vocabulary.axes import Quantiles
from dyadreg.vocabulary.views import View

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

FrameOrSeries = TypeVar("FrameOrSeries", bound=pd.DataFrame | pd.Series)
Chosen = ArrayLike | str | None
Constraints = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Terms = str | Sequence[str] | None
DRAWS = 100_000  # This many Gaussian draws give a sup-t critical value by default.


class Estimates(Generic[FrameOrSeries]):
    """The coefficients, their covariance, and the intervals and tests built on them.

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
        axis = self._path.axis
        n_terms = len(self._path.terms)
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
