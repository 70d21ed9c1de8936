"""The estimates that all results hold, and inference on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Mask, Seed
from dyadreg.errors import DyadregError, check_choice, counted
from dyadreg.fitting.influence import InfluenceSource, influence_frame
from dyadreg.fitting.options import Options
from dyadreg.fitting.result import FitResult
from dyadreg.fitting.variances import VARIANCES
from dyadreg.fitting.viewing import view_of
from dyadreg.inference import bands, linear
from dyadreg.report import notes
from dyadreg.report.adapters import ModelNames
from dyadreg.results.diagnostics import diagnostics_frame
from dyadreg.vocabulary.axes import Quantiles
from dyadreg.vocabulary.estimands import Coefficients
from dyadreg.vocabulary.notes import Note, warn_together
from dyadreg.vocabulary.views import View

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

FrameOrSeries = TypeVar("FrameOrSeries", bound=pd.DataFrame | pd.Series)
Chosen = ArrayLike | str | None
Constraints = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Terms = str | Sequence[str] | None
DRAWS = 100_000


class Estimates(Generic[FrameOrSeries]):
    """Subclasses set `_single`, which drops the threshold axis from everything returned."""

    _single: bool

    def __init__(self, result: FitResult, source: InfluenceSource | None = None) -> None:
        self._result, self._path, self._source = result, result.path, source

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
        """The z statistics."""
        return self._by_term(self._path.z)

    @property
    def pvalues(self) -> FrameOrSeries:
        """Two-sided p-values from the normal distribution."""
        return self._by_term(self._path.pvalues)

    @property
    def diagnostics(self) -> FrameOrSeries:
        """For each threshold: its information and sparsity, convergence, and any gap's reason."""
        frame = diagnostics_frame(self._result)
        return frame.iloc[0].rename(None) if self._single else frame

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._result.model.nobs

    @property
    def dropped(self) -> pd.Series:
        """The number of rows left out, by reason. With `nobs` it adds up to the input's length."""
        return pd.Series(self._result.model.dropped, dtype=np.int64, name="rows").rename_axis(
            "reason"
        )

    @property
    def sample(self) -> Mask:
        """True for each input row that was used, by position."""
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
        """The kind of variance: ``"dyad"``, ``"pair"``, ``"node"`` or ``"model"``."""
        return self._result.model.cov_type

    @property
    def model(self) -> ModelNames:
        """The model's ``formula``, ``endog_names`` and ``exog_names``, without its data."""
        return ModelNames.of(self._view())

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

    def t_test(self, constraints: Constraints) -> "ContrastResults":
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

    def wald_test(self, constraints: Constraints) -> "ContrastResults":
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

    def ratio(self, numerator: str, denominator: str, *, alpha: float = 0.05) -> FrameOrSeries:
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
        source, indices = self._data("influences"), self._path.locate_terms(terms)
        variance = Options(cov_type=by).variance(self._result.model.network)
        frame = influence_frame(source, self._path, variance, indices)
        return frame.droplevel(0, axis=1) if self._single else frame

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each threshold and term, with its pointwise interval at level 1 − `alpha`."""
        path, axis, n_terms = self._path, self._path.axis, len(self._path.terms)
        lower, upper = path.interval(alpha)
        columns = {}
        if isinstance(axis, Quantiles):
            columns["quantile"] = np.repeat(axis.labels, n_terms)
        if axis.has_thresholds:
            columns["threshold"] = np.repeat(axis.values, n_terms)
        columns |= {
            "term": np.tile(path.names, len(axis)),
            "estimate": path.params.ravel(),
            "se": path.se.ravel(),
            "z": path.z.ravel(),
            "pvalue": path.pvalues.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "n_quadruples": np.repeat(self._view().n_quadruples, n_terms),
            "converged": np.repeat(path.converged, n_terms),
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        estimand, fits = self._result.estimand, self._result.fits
        formulas = " vs. ".join(dict.fromkeys(repr(fit.model.formula) for fit in fits))
        methods = " vs. ".join(dict.fromkeys(repr(fit.model.method) for fit in fits))
        words = [formulas, f"method={methods}"]
        if not self._single:
            words.append(counted(len(self._path.axis), "threshold"))
        if estimand != Coefficients():
            words.append(estimand.plural)
        return f"<{type(self).__name__} {', '.join(words)}>"

    def _view(self, alpha: float = 0.05) -> View:
        return view_of(self._result, alpha)

    def _data(self, what: str) -> InfluenceSource:
        if self._source is None:
            raise DyadregError(
                f"Saved results hold no data, which {what} need. Fit the model again."
            )
        return self._source

    def _with_gaps(self, terms: Terms) -> list[int]:
        """The terms' indices, with a warning if some of their coefficients are missing."""
        indices = self._path.locate_terms(terms)
        if not self._path.usable[:, indices].all():
            missing = notes.on_missing(self._view(), indices)
            warn_together([*missing, Note("Those are left out here.")])
        return indices

    def _index(self) -> pd.Index:
        return self._path.index().droplevel(0) if self._single else self._path.index()

    def _by_term(self, values: Floats) -> FrameOrSeries:
        return self._by_threshold(values.T.copy(), pd.Index(self._path.names, name="term"))

    def _by_threshold(self, values: Floats, index: pd.Index) -> FrameOrSeries:
        if self._single:
            return pd.Series(values[:, 0], index)
        return pd.DataFrame(values, index, self._path.axis.index())
