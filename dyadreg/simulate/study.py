"""Monte Carlo studies: run the replications, and summarise them."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Seed
from dyadreg.design.clustering import ModelBased, cluster_names, node_columns
from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count, counted, warn
from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.fitting.options import Options
from dyadreg.fitting.result import CoefficientPath, FitResult, pointwise_critical
from dyadreg.fitting.run import fit_result
from dyadreg.inference import bands
from dyadreg.inference.viewing import named
from dyadreg.report.labels import Labels
from dyadreg.report.plots.canvas import Axes, PlotOptions
from dyadreg.report.plots.kinds import TITLES, plot_study
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Style
from dyadreg.report.tables.other_tables import study_layout
from dyadreg.results.docstrings import fill_docstring
from dyadreg.runtime import parallel
from dyadreg.runtime.files import replacing
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.runtime.progress import progress_bar
from dyadreg.runtime.shared import Shared
from dyadreg.simulate.designs import SimulationDesign
from dyadreg.vocabulary.terms import with_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# --------------------------------------------------------------------------------------------------
# Summaries of replications, each with its simulation error.

WithError = tuple[float, float]  # a value and its simulation error
_Z_95 = 1.96  # standard errors on each side of a 95% interval


def with_errors(figures: dict[str, WithError]) -> dict[str, float]:
    """Flatten the figures, so that each `name` is followed by its error as `name_mcse`."""
    flat = {}
    for name, (value, error) in figures.items():
        flat[name] = value
        flat[f"{name}_mcse"] = error
    return flat


def mean(values: Any) -> WithError:
    if len(values) < 2:
        return np.nan, np.nan
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return float(np.mean(values)), float(error)


def rate(happened: Any) -> WithError:
    """The share of replications in which something happened.

    The error adds one success and one failure, so that a rate of zero does not look certain.
    """
    if len(happened) < 2:
        return np.nan, np.nan
    shrunk = (np.sum(happened) + 1) / (len(happened) + 2)
    error = np.sqrt(shrunk * (1 - shrunk) / len(happened))
    return float(np.mean(happened)), float(error)


def median(values: Floats) -> WithError:
    """The median, with an error from the order statistics that bound its 95% interval."""
    if len(values) < 2:
        return np.nan, np.nan
    # The share of n values that fall below the true median has standard error 1 / (2 √n).
    margin = min(_Z_95 / 2 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - margin, 0.5, 0.5 + margin])
    return middle, (high - low) / (2 * _Z_95)


def se_over_sd(se: Floats, error: Floats) -> WithError:
    """The mean standard error over the standard deviation of the estimation errors.

    Its simulation error is by the delta method.
    """
    if len(se) < 2 or np.ptp(error) == 0:
        return np.nan, np.nan
    ratio = float(se.mean() / error.std(ddof=1))
    squares = (error - error.mean()) ** 2
    influence_on_log = se / se.mean() - squares / squares.mean() / 2
    _, relative_error = mean(influence_on_log)
    return ratio, ratio * relative_error


# --------------------------------------------------------------------------------------------------
# Summarise Monte Carlo replications, each figure with its simulation error.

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
    given = default if given is None else given
    chosen = [given] if isinstance(given, str) else list(given)
    # An empty list is checked as an empty name, so that it is refused too.
    for choice in chosen or [""]:
        check_choice(name, choice, known)
    return chosen


# --------------------------------------------------------------------------------------------------
# Run Monte Carlo replications, in parallel and resumably.

_SAVE_EVERY = 5.0  # A checkpoint is written after this many seconds.
# Raise this when `outcome_rows` changes, so that an older checkpoint is not misread.
_LAYOUT = 3


@fill_docstring
def monte_carlo(
    design: SimulationDesign,
    replications: int = 500,
    *,
    methods: str | Sequence[str] = "cmle",
    cov_type: str | None = None,
    alpha: float = 0.05,
    draws: int = 100_000,
    seed: Seed = 0,
    n_jobs: int = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    cluster: str | Sequence[str] | None = None,
    cov_adjust: bool | None = None,
) -> MonteCarloResults:
    """Simulate a design many times, and see how the estimators and their inference do.

    Parameters
    ----------
    design : SimulationDesign
        From `single_threshold`, `calibrated` or `panel`.
    replications : int
        The number of data sets.
    methods : str or list of str
        Any of ``"cmle"``, ``"mle"`` and ``"bc"``; each is fitted to the same data sets.
    {cov_type}
        With ``"model"``, the conditional estimator goes by dyad, as in the method's paper.
    alpha : float
        The level of the tests, and one minus that of the intervals and bands.
    draws : int
        Gaussian draws behind each critical value.
    seed : int, numpy.random.Generator or None
        Replication r depends on this and on r alone, so `n_jobs` does not change the result.
    {n_jobs}
        A study of more than a few seconds runs in worker processes.
    {progress}
    checkpoint : path, optional
        A file for finished replications. The same call resumes from it, or extends it.
    {cluster}
    {cov_adjust}
        The other estimators of the study keep their errors.

    Returns
    -------
    MonteCarloResults
        The bias, size and coverage of each estimator, with their simulation errors.

    See Also
    --------
    single_threshold : The paper's link-formation design.
    calibrated : A design calibrated to your data.
    panel : A panel with pair effects.

    Examples
    --------
    >>> from dyadreg import simulate
    >>> study = simulate.monte_carlo(simulate.single_threshold(25), 20, methods=["mle", "cmle"])
    >>> study.pointwise()["failed"].tolist()
    [0, 0]
    """
    if not isinstance(design, SimulationDesign):
        raise DyadregError(
            "design must come from simulate's single_threshold, calibrated or panel."
        )
    check_count("replications", replications, 2)
    check_count("draws", draws)
    check_alpha(alpha)
    parallel.check_jobs(n_jobs)
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not methods:
        raise DyadregError("methods must name at least one estimator.")
    names = cluster_names(cluster)
    fits = [_options(method, cov_type, names) for method in methods]
    # If no estimator of the study can be adjusted, the first one says why.
    conditional = [not fit.estimator.estimates_fixed_effects for fit in fits]
    fits = [
        replace(fit, cov_adjust=cov_adjust) if can or not any(conditional) else fit
        for fit, can in zip(fits, conditional, strict=True)
    ]
    root = int(bands.generator(seed).integers(2**63))
    n_thresholds, n_terms = design._params.shape
    errors = cov_type, names, cov_adjust
    key = _key([design._identity(), methods, errors, float(alpha), int(draws), root, _LAYOUT])
    done = _resume(checkpoint, key)
    tasks = range(len(done), replications)

    # BLAS is limited here and not in the workers, since threadpoolctl may ignore a limit that
    # another thread sets.
    with (
        one_blas_thread(),
        parallel.broadcast(design, n_jobs) as shared,
        progress_bar(replications, "replication", progress, min(len(done), replications)) as bar,
    ):
        saved = time.monotonic()
        replicate = partial(_replicate, shared, root, fits, alpha, draws)
        running = parallel.run_many(replicate, tasks, n_jobs)
        try:
            for outcome in running:
                done.append(outcome)
                bar.update()
                if time.monotonic() - saved > _SAVE_EVERY:
                    with contextlib.suppress(PermissionError):  # The next save makes up for it.
                        _save(checkpoint, key, done)
                    saved = time.monotonic()
        finally:
            try:
                _save(checkpoint, key, done)
            except PermissionError as error:
                warn(f"The checkpoint lacks the last replications, since it is locked: {error}")

    # Each threshold has an estimate, its error and df, and two shares; see `outcome_rows`.
    n_rows = 5 * n_thresholds + len(JOINT)
    outcomes = np.reshape(done[:replications], (replications, len(methods), n_rows, n_terms))
    if failed := int(np.isnan(outcomes[:, :, :n_thresholds]).any(axis=(1, 2, 3)).sum()):
        warn(
            f"{counted(failed, 'replication')} of {replications:,} lack some estimate. Each figure "
            "uses the rest, and the column 'failed' counts them."
        )
    return MonteCarloResults(design, methods, outcomes, alpha)


def _key(identity: Sequence[object]) -> str:
    return hashlib.sha256(json.dumps(identity, default=np.ndarray.tolist).encode()).hexdigest()


def _options(method: str, cov_type: str | None, cluster: tuple[str, ...]) -> Options:
    """The options for one method.

    A model-based variance needs estimated fixed effects, which the conditional estimator lacks. Its
    errors by dyad likewise take dyads to be independent.
    """
    plain = Options(
        method, n_jobs=1, progress=False, cluster=cluster, diagnoses=False, keeps_broken=True
    )
    if cov_type == ModelBased.name and not (cluster or plain.estimator.estimates_fixed_effects):
        return replace(plain, cov_type="dyad")
    return replace(plain, cov_type=cov_type)


def _replicate(
    shared: Shared[SimulationDesign],
    root: int,
    options_by_method: list[Options],
    alpha: float,
    draws: int,
    number: int,
) -> Floats:
    """Draw replication `number`, and stack the `outcome_rows` of each method's fit to it."""
    process = shared.value
    rng = np.random.default_rng([root, number])
    sample, events, data = process._sample(rng)
    columns = node_columns(sample, data, options_by_method[0].cluster)
    seed = int(rng.integers(2**63))
    results = (
        fit_result(sample, process._grid, events, replace(options, columns=columns))
        for options in options_by_method
    )
    return np.array([outcome_rows(result, alpha, draws, seed) for result in results])


def outcome_rows(result: FitResult, alpha: float, draws: int, seed: int) -> Floats:
    """What a study keeps of one fit, with a column for each term.

    The rows come in six groups: the estimates; their standard errors; their degrees of freedom; the
    three rows of `_joint`; the share of dyads that have the event; and the share of observed
    quadruples that inform the conditional likelihood. All but the fourth have a row for each
    threshold.
    """
    path = result.path
    diagnostics = result.fit.diagnostics
    # A bias correction that broke down counts as an estimate, as in Szini's simulations. Leaving it
    # out would flatter the estimator.
    path = replace(path, converged=path.converged | path.broken, broken=np.zeros_like(path.broken))
    nan_if_unusable = np.where(path.usable, 1, np.nan)
    shares = np.append(
        diagnostics.share, diagnostics.n_quadruples / result.model.n_observed_quadruples
    )
    share_rows = np.repeat(shares[:, None], len(path.terms), axis=1)
    return np.vstack(
        [
            path.params * nan_if_unusable,
            path.se * nan_if_unusable,
            path.df,
            _joint(path, alpha, draws, seed),
            share_rows,
        ]
    )


def _joint(path: CoefficientPath, alpha: float, draws: int, seed: int) -> Floats:
    """By term: the sup-t band's critical value, and the sup-t and Wald p-values for a flat path.

    With one threshold there is no path to test, and the p-values are NaN.
    """
    terms = path.locate_terms(None)
    critical = bands.band(path, terms, False, alpha, draws, seed)["critical_value"].to_numpy()
    pvalues = np.full((2, len(terms)), np.nan)
    if len(path.axis) > 1:
        tests = bands.equality(path, terms, "first", alpha, draws, seed).frame
        pvalues = tests[["supt_pvalue", "wald_pvalue"]].to_numpy(float).T
    return np.vstack([critical[: len(terms)], pvalues])


def _save(checkpoint: str | os.PathLike[str] | None, key: str, done: list[Floats]) -> None:
    """Replace the checkpoint, if there is one, with the replications finished so far."""
    if checkpoint is not None:
        with replacing(checkpoint) as file:
            np.savez(file, key=key, outcomes=np.array(done))


def _resume(checkpoint: str | os.PathLike[str] | None, key: str) -> list[Floats]:
    """The replications in the checkpoint, which must belong to the study with this `key`."""
    if checkpoint is None or not (file := Path(checkpoint).expanduser()).exists():
        _save(checkpoint, key, [])  # A bad path should fail before the study runs.
        return []
    try:
        with open(file, "rb") as raw, np.load(raw, allow_pickle=False) as saved:
            found = str(saved["key"])
            outcomes = saved["outcomes"]
    except Exception as error:  # Both zipfile and NumPy raise several kinds of error.
        raise DyadregError(f"{checkpoint} is damaged or is not a checkpoint: {error}") from error
    if found != key:
        raise DyadregError(
            f"{checkpoint} holds a study with another design, seed, settings or version of "
            "dyadreg. Name another file."
        )
    return list(outcomes)
