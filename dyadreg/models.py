"""Models: a formula and a frame, checked and ready to fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from formulaic.utils.context import capture_context
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from dyadreg.design.build import Design, build_design
from dyadreg.design.clustering import cluster_names, node_columns
from dyadreg.design.data.columns import Frame
from dyadreg.design.groups import grid_for
from dyadreg.design.thresholds import LINK, Grid
from dyadreg.errors import check_choice
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import FitInputs
from dyadreg.fitting.result import FitResult
from dyadreg.fitting.run import fit_result
from dyadreg.inference.viewing import view_of
from dyadreg.report.wording import warn_of
from dyadreg.results import DistRegResults, LogitResults
from dyadreg.results.docstrings import fill_docstring
from dyadreg.vocabulary.notes import warn_each


class _Model:
    """What both kinds of model share: a checked design, and the steps of fitting it."""

    def __init__(self, design: Design, data: Frame) -> None:
        self._design = design
        self._data = data.as_it_is_now()  # `fit` may name further columns to cluster by.

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the model's columns alone, since the others may be confidential."""
        names = dict.fromkeys([*self._design.parsed.ids, *self._design.given])
        columns = {name: self._data.read(name, "in the formula") for name in names}
        return vars(self) | {"_data": Frame(pd.DataFrame(columns, copy=False))}

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._design.parsed.text

    @property
    def endog_names(self) -> str:
        """The outcome."""
        return self._design.expressions.outcome

    @property
    def exog_names(self) -> list[str]:
        """The terms that the fixed effects leave to estimate."""
        return list(self._design.terms.names)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.outcome_values)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}, {self.nobs:,} dyads>"

    def _fit(
        self, grid: Grid, options: Options, cluster: Any, cov_adjust: bool | None
    ) -> tuple[FitResult, FitInputs]:
        """Fit and warn of missing estimates. Return the result and the inputs for a refit."""
        design = self._design
        options = replace(options, cluster=cluster_names(cluster), cov_adjust=cov_adjust)
        options = replace(options, columns=node_columns(design, self._data, options.cluster))
        warn_each(grid.notes)
        result = fit_result(design, grid, design.events(grid), options)
        warn_of(view_of(result))
        return result, FitInputs(design, grid, options)


class DistReg(_Model):
    """A model of P(y > c) or P(y ≤ c), with fixed effects at each c. Made by `distreg`."""

    @fill_docstring
    def fit(
        self,
        quantiles: ArrayLike | None = None,
        *,
        thresholds: ArrayLike | None = None,
        method: str = "cmle",
        cov_type: str | None = None,
        kernel: str = "auto",
        n_jobs: int = -1,
        progress: bool | None = None,
        maxiter: int = 100,
        memory_gb: float = 1.0,
        within_groups: bool = False,
        cluster: str | Sequence[str] | None = None,
        cov_adjust: bool | None = None,
    ) -> DistRegResults:
        """Estimate the coefficients at each threshold, and their joint covariance.

        Parameters
        ----------
        {quantiles}
        {thresholds}
        {method}
        {cov_type}
        {kernel}
        {n_jobs}
        {progress}
        {maxiter}
        {memory_gb}
        {within_groups}
        {cluster}
        {cov_adjust}

        Returns
        -------
        DistRegResults
            The coefficients at each threshold, with bands, tests, tables and plots.

        See Also
        --------
        DistReg.fit_pooled : One slope for all thresholds.

        Notes
        -----
        {conditional_likelihood}

        References
        ----------
        {szini}

        {estimator_sources}
        """
        options = Options(method, cov_type, kernel, n_jobs, progress, maxiter, memory_gb)
        grid = grid_for(self._design, quantiles, thresholds, within_groups)
        return DistRegResults(*self._fit(grid, options, cluster, cov_adjust))

    @fill_docstring
    def fit_pooled(
        self,
        quantiles: ArrayLike | None = None,
        *,
        thresholds: ArrayLike | None = None,
        method: str = "cmle",
        cov_type: str | None = None,
        kernel: str = "auto",
        n_jobs: int = -1,
        progress: bool | None = None,
        maxiter: int = 100,
        memory_gb: float = 1.0,
        within_groups: bool = False,
        cluster: str | Sequence[str] | None = None,
        cov_adjust: bool | None = None,
    ) -> LogitResults:
        """Estimate one slope for all thresholds, with the fixed effects free at each.

        This is the step after an equality test that does not reject. For an ordered outcome and no
        grid, it is the ordered logit.

        Parameters
        ----------
        {quantiles}
        {thresholds}
        method : {"cmle"}
            Only the conditional estimator pools.
        {cov_type}
        {kernel}
        {n_jobs}
        {progress}
        {maxiter}
        {memory_gb}
        {within_groups}
        {cluster}
        {cov_adjust}

        Returns
        -------
        LogitResults
            One coefficient for each term.

        See Also
        --------
        DistReg.fit : Separate slopes at each threshold.
        DistRegResults.test_equality : Test whether one slope is enough.

        Notes
        -----
        The estimate maximises the sum of the thresholds' conditional likelihoods, and a dyad's
        influences are added across the thresholds.

        References
        ----------
        Muris, Pakel and Zhang, for the dyadic ordered logit.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
        >>> model.fit_pooled([0.6, 0.75, 0.9]).params.index.tolist()
        ['ldist', 'legal']
        """
        options = Options(
            method, cov_type, kernel, n_jobs, progress, maxiter, memory_gb, pooled=True
        )
        grid = grid_for(self._design, quantiles, thresholds, within_groups)
        return LogitResults(*self._fit(grid, options, cluster, cov_adjust))


class Logit(_Model):
    """A model of P(y = 1) with sender and receiver effects. Made by `logit`."""

    @fill_docstring
    def fit(
        self,
        *,
        method: str = "cmle",
        cov_type: str | None = None,
        kernel: str = "auto",
        n_jobs: int = -1,
        progress: bool | None = None,
        maxiter: int = 100,
        memory_gb: float = 1.0,
        cluster: str | Sequence[str] | None = None,
        cov_adjust: bool | None = None,
    ) -> LogitResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        {method}
        {cov_type}
        {kernel}
        {n_jobs}
        {progress}
        {maxiter}
        {memory_gb}
        {cluster}
        {cov_adjust}

        Returns
        -------
        LogitResults
            The coefficients, with tests, tables and plots.

        See Also
        --------
        DistReg.fit : The same estimators at many thresholds of an outcome.

        Notes
        -----
        {conditional_likelihood}

        References
        ----------
        {estimator_sources}
        """
        options = Options(method, cov_type, kernel, n_jobs, progress, maxiter, memory_gb)
        return LogitResults(*self._fit(LINK, options, cluster, cov_adjust))


@fill_docstring
def distreg(
    formula: str,
    data: IntoFrame,
    *,
    network: str | None = None,
    self_pairs: bool = False,
    missing: str = "drop",
    event: str = "above",
) -> DistReg:
    """Set up a distribution regression: a logit for y > c at each threshold c.

    A positive coefficient means a higher outcome, as in PPML or OLS.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates | sender + receiver"``, with ``sender^year + receiver^year`` for
        effects by group, and ``+ sender^receiver`` after those for pair effects. Either of two
        effects can be a product of columns, as in ``worker + firm^year``. A formula runs Python, so
        it must come from a source you trust.
    {data}
    {network}
    {self_pairs}
    {missing}
    event : {"above", "below"}
        Model P(y > c), or P(y ≤ c) as the method's paper does, which reverses every sign.

    Returns
    -------
    DistReg
        The checked model. Call its ``fit`` to estimate it.

    See Also
    --------
    logit : The model for a binary outcome.
    complete_pairs : Add the pairs that the data leave out.

    Notes
    -----
    With Λ the logistic distribution function, P(y_ij > c) = Λ(x_ij′θ(c) + α_i(c) + γ_j(c)). The
    effects α and γ may depend on x, and differ at each threshold.

    References
    ----------
    {szini}

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> model.fit(quantiles=[0.6, 0.75, 0.9]).params.shape
    (2, 3)
    """
    check_choice("event", event, ("above", "below"))
    frame = Frame(data)
    design = build_design(formula, frame, _caller(), network, self_pairs, missing, False)
    return DistReg(replace(design, above=event == "above"), frame)


@fill_docstring
def logit(
    formula: str,
    data: IntoFrame,
    *,
    network: str | None = None,
    self_pairs: bool = False,
    missing: str = "drop",
) -> Logit:
    """Set up a model of link formation: a logit for y = 1, with the usual signs.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates | sender + receiver"``, with an outcome that is 0/1, True/False or
        like ``I(trade > 0)``. Of two ordered labels, the higher is the event. Write
        ``sender^year + receiver^year`` for fixed effects by group, and ``+ sender^receiver`` after
        those for pair effects. Either of two fixed effects can be a product of columns, as in
        ``worker + firm^year``. A formula runs Python, so it must come from a source you trust.
    {data}
    {network}
    {self_pairs}
    {missing}

    Returns
    -------
    Logit
        The checked model. Call its ``fit`` to estimate it.

    See Also
    --------
    distreg : The model for a continuous or ordered outcome.

    Notes
    -----
    With Λ the logistic distribution function, P(y_ij = 1) = Λ(x_ij′θ + α_i + γ_j).

    References
    ----------
    {estimator_sources}

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> res = dyadreg.logit("I(trade > 0) ~ ldist | exporter + importer", data).fit()
    >>> bool(res.params["ldist"] < 0)
    True
    """
    frame = Frame(data)
    return Logit(build_design(formula, frame, _caller(), network, self_pairs, missing, True), frame)


def _caller() -> Mapping[str, Any]:
    """The names in sight where `distreg` or `logit` was called."""
    # The user is two frames up, past this function and `distreg` or `logit`.
    return capture_context(2) or {}
