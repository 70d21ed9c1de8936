"""Run Monte Carlo replications, in parallel and resumably."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dyadreg.arrays import Floats, Seed
from dyadreg.design.clustering import ModelBased
from dyadreg.design.node_columns import cluster_names, node_columns
from dyadreg.errors import DyadregError, check_alpha, check_count, counted, warn
from dyadreg.fitting.options import Options
from dyadreg.fitting.result import CoefficientPath, FitResult
from dyadreg.fitting.run import fit_result
from dyadreg.inference import bands, shape
from dyadreg.inference.supt import generator
from dyadreg.results.docstrings import fill_docstring
from dyadreg.runtime import parallel
from dyadreg.runtime.blas import one_blas_thread
from dyadreg.runtime.files import replacing
from dyadreg.runtime.progress import progress_bar
from dyadreg.runtime.shared import Shared
from dyadreg.simulate.designs import SimulationDesign
from dyadreg.simulate.study import JOINT, MonteCarloResults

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
    root = int(generator(seed).integers(2**63))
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
        tests = shape.equality(path, terms, "first", alpha, draws, seed).frame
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
