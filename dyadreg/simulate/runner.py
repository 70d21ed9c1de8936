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
from dyadreg.errors import DyadregError, check_alpha, check_count, counted, warn
from dyadreg.fitting.options import Options
from dyadreg.fitting.path import CoefficientPath
from dyadreg.fitting.result import FitResult
from dyadreg.fitting.run import fit_result
from dyadreg.fitting.variances import MODEL
from dyadreg.inference import bands, shape
from dyadreg.inference.supt import generator
from dyadreg.runtime import parallel
from dyadreg.runtime.blas import one_blas_thread
from dyadreg.runtime.files import replacing
from dyadreg.runtime.progress import progress_bar
from dyadreg.runtime.shared import Shared
from dyadreg.simulate.designs import SimulationDesign
from dyadreg.simulate.study import JOINT, MonteCarloResults

_SAVE_EVERY = 5.0  # seconds
_LAYOUT = 2  # of `outcome_rows`, so that an older checkpoint is not misread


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
    cov_type : {"dyad", "pair", "node", "model"}, optional
        As in `DistReg.fit`. With ``"model"``, the conditional estimator keeps its default.
    alpha : float
        The level of the tests, and one minus that of the intervals and bands.
    draws : int
        Gaussian draws behind each critical value.
    seed : int, numpy.random.Generator or None
        Replication r depends on this and on r alone, so `n_jobs` does not change the result.
    n_jobs, progress
        As in `DistReg.fit`. A study of more than a few seconds runs in worker processes.
    checkpoint : path, optional
        A file for finished replications. The same call resumes from it, or extends it.

    Returns
    -------
    MonteCarloResults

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
    fits = [_options(method, cov_type) for method in methods]
    root, (count, p) = int(generator(seed).integers(2**63)), design._params.shape
    identity = design._identity(), methods, cov_type, float(alpha), int(draws), root, _LAYOUT
    key = hashlib.sha256(json.dumps(identity, default=np.ndarray.tolist).encode()).hexdigest()
    done = _resume(checkpoint, key)
    tasks = range(len(done), replications)

    with (
        one_blas_thread(),  # from this thread, which may be the only one that can set it
        parallel.share(design, n_jobs) as shared,
        progress_bar(replications, "replication", progress, min(len(done), replications)) as bar,
    ):
        saved, settings = time.monotonic(), (fits, alpha, draws)
        running = parallel.run_many(partial(_replicate, shared, root, *settings), tasks, n_jobs)
        try:
            for outcome in running:
                done.append(outcome)
                bar.update()
                if time.monotonic() - saved > _SAVE_EVERY:
                    with contextlib.suppress(PermissionError):  # the next save makes up for it
                        _save(checkpoint, key, done)
                    saved = time.monotonic()
        finally:
            try:
                _save(checkpoint, key, done)
            except PermissionError as error:
                warn(f"The checkpoint lacks the last replications, since it is locked: {error}")

    outcomes = np.reshape(
        done[:replications], (replications, len(methods), 4 * count + len(JOINT), p)
    )
    if failed := int(np.isnan(outcomes[:, :, :count]).any(axis=(1, 2, 3)).sum()):
        warn(
            f"{counted(failed, 'replication')} of {replications:,} lack some estimate. Each figure "
            "uses the rest, and the column 'failed' counts them."
        )
    return MonteCarloResults(design, methods, outcomes, alpha)


def _options(method: str, cov_type: str | None) -> Options:
    plain = Options(method, n_jobs=1, progress=False)
    if cov_type == MODEL.name and not plain.estimator.has_effects:
        return plain
    return replace(plain, cov_type=cov_type)


def _replicate(
    shared: Shared[SimulationDesign], root: int, fits: list[Options], alpha: float, draws: int,
    number: int,
) -> Floats:  # fmt: skip
    """By method, what `outcome_rows` gives."""
    process, rng = shared.value, np.random.default_rng([root, number])
    design, events = process._sample(rng)
    seed = int(rng.integers(2**63))
    records = (fit_result(design, process._grid, events, options) for options in fits)
    return np.array([outcome_rows(record, alpha, draws, seed) for record in records])


def outcome_rows(record: FitResult, alpha: float, draws: int, seed: int) -> Floats:
    """Rows of estimates, of standard errors, of `JOINT`, and then of the network's two shares."""
    path, measures = record.path, record.fit.diagnostics
    # A correction that broke down counts, as in the paper: leaving it out would flatter it.
    path = replace(path, converged=path.converged | path.broken, broken=path.broken & False)
    known = np.where(path.usable, 1, np.nan)
    shares = np.append(measures.share, measures.n_quadruples / record.model.n_observed_quadruples)
    network = np.repeat(shares[:, None], len(path.terms), axis=1)
    return np.vstack(
        [path.params * known, path.se * known, _joint(path, alpha, draws, seed), network]
    )


def _joint(path: CoefficientPath, alpha: float, draws: int, seed: int) -> Floats:
    terms = path.locate_terms(None)
    critical = bands.band(path, terms, False, alpha, draws, seed)["critical_value"].to_numpy()
    pvalues = np.full((2, len(terms)), np.nan)
    if len(path.axis) > 1:
        tests = shape.equality(path, terms, "first", alpha, draws, seed).frame
        pvalues = tests[["supt_pvalue", "wald_pvalue"]].to_numpy(float).T
    return np.vstack([critical[: len(terms)], pvalues])


def _save(checkpoint: str | os.PathLike[str] | None, key: str, done: list[Floats]) -> None:
    if checkpoint is not None:
        with replacing(checkpoint) as file:
            np.savez(file, key=key, outcomes=np.array(done))


def _resume(checkpoint: str | os.PathLike[str] | None, key: str) -> list[Floats]:
    if checkpoint is None or not (file := Path(checkpoint).expanduser()).exists():
        _save(checkpoint, key, [])  # a bad path should fail now
        return []
    try:
        with open(file, "rb") as raw, np.load(raw, allow_pickle=False) as saved:
            found, outcomes = str(saved["key"]), saved["outcomes"]
    except Exception as error:  # zipfile and NumPy each have several of their own
        raise DyadregError(f"{checkpoint} is damaged or is not a checkpoint: {error}") from error
    if found != key:
        raise DyadregError(
            f"{checkpoint} holds a study with another design, seed, settings or version of "
            "dyadreg. Name another file."
        )
    return list(outcomes)
