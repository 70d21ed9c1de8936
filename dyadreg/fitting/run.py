"""Run an estimator over a grid and turn what it hands back into a record."""

import contextlib
import numbers
from dataclasses import dataclass, replace

import numpy as np

from dyadreg.design.build import Design
from dyadreg.design.thresholds import Events, Grid, floor_note
from dyadreg.errors import DyadregError, check_choice, check_count
from dyadreg.estimators.problem import Problem, Status
from dyadreg.estimators.schedule import estimate_all
from dyadreg.fitting.covariance import Covariance
from dyadreg.fitting.path import Path
from dyadreg.fitting.record import About, Measures, Record
from dyadreg.runtime import limits, parallel
from dyadreg.runtime.blas import one_blas_thread
from dyadreg.runtime.progress import progress_bar


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`, checked."""

    method: str = "cmle"
    cov_type: str | None = None
    kernel: str = "auto"
    n_jobs: int = -1
    progress: bool | None = None
    maxiter: int = 100
    memory_gb: float = 1.0

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("cmle", "mle", "bc"))
        if self.cov_type not in (None, "dyad", "pair", "model"):
            raise DyadregError(
                "cov_type must be 'dyad' (each direction of a pair is its own cluster), 'pair' "
                f"(both directions are one) or 'model'; got {self.cov_type!r}. Clustering by "
                "sender or receiver is not offered."
            )
        check_choice("kernel", self.kernel, ("auto", "direct", "cubic"))
        check_choice("progress", self.progress, (None, True, False))
        check_count("maxiter", self.maxiter)
        parallel.check_jobs(self.n_jobs)
        if not (isinstance(self.memory_gb, numbers.Real) and self.memory_gb > 0):
            raise DyadregError(f"memory_gb must be a positive number; got {self.memory_gb!r}.")
        if self.method == "cmle" and self.cov_type == "model":
            raise DyadregError(
                "cov_type='model' needs method='mle' or 'bc'. Quadruples share dyads, so the "
                "conditional likelihood's own variance is far too small."
            )

    def variance(self, network: str) -> str:
        """The kind of variance to use. In an undirected network a dyad is a pair."""
        if network == "undirected" and self.cov_type != "model":
            return "pair"
        return self.cov_type or "dyad"


def pose(design: Design, events: Events, options: Options) -> Problem:
    graph, x, model_based = design.network.graph, design.terms.x, options.cov_type == "model"
    return Problem(graph, x, events, options.method, options.kernel, options.maxiter, model_based)


def fit_record(design: Design, grid: Grid, events: Events, options: Options) -> Record:
    network, count, p = design.network, len(events), len(design.terms.names)
    _check_size(design, count, options)
    cov_type = options.variance(network.kind)
    estimates, spreads = [], []
    with (
        contextlib.closing(Covariance(network, cov_type, count, p, options.memory_gb * 1e9)) as cov,
        progress_bar(count, "threshold", options.progress) as bar,
    ):
        problem, quiet = pose(design, events, options), options.progress is False
        running = estimate_all(problem, options.n_jobs, quiet, lambda: bar.update(0))
        with contextlib.closing(running), one_blas_thread():
            for estimate in running:
                spreads.append(cov.add(estimate.influence, estimate.probability))
                estimate = replace(estimate, influence=np.empty(0), probability=None)
                estimates.append(estimate)
                bar.update()
        omega = cov.result()

    status = np.array([e.status for e in estimates], np.int8)
    status[np.array([s.cancelled for s in spreads]) & (status == Status.OK)] = Status.NO_VARIANCE
    factor = np.where(status == Status.OK, 1 / design.terms.scale, np.nan)
    params = np.array([e.params for e in estimates]) * factor
    omega *= np.outer(factor, factor)
    converged = np.array([e.converged for e in estimates]) & (status == Status.OK).any(axis=1)
    removed = np.array([e.removed for e in estimates], np.int64)
    removed[:, 2] //= network.copies
    measures = Measures(
        values=grid.values,
        share=np.array([np.count_nonzero(events.at(k)) for k in range(count)]) / len(problem.x),
        n_quadruples=np.array([e.n_quadruples for e in estimates], np.int64) // network.copies,
        iterations=np.array([e.iterations for e in estimates], np.int64),
        status=status,
        effective=np.array([s.effective for s in spreads]),
        concentrated=np.array([s.concentrated for s in spreads]),
        reciprocity=np.array([s.reciprocity for s in spreads]),
        removed=removed[:, [1, 0, 2]] if network.swapped else removed,
        rarer_per_node=np.array([e.rarer_per_node for e in estimates]),
    )
    path = Path(grid.by, grid.labels, design.terms.names, params, omega, converged)
    return Record(_about(design, grid, options.method, cov_type), path, measures, design.sample)


def _check_size(design: Design, count: int, options: Options) -> None:
    n_rows, p = design.terms.x.shape
    limits.check_coefficients(count, p)
    held = min(8 * count * (p + 1) * n_rows, options.memory_gb * 1e9)
    working = 8 * n_rows * (3 * p + 4 if options.method == "cmle" else 10 * p + 16)
    if working < 1e8:  # small networks run one threshold on each worker
        working *= min(count, parallel.local_workers(options.n_jobs))
    limits.check_memory(
        held + working + 24 * (count * p) ** 2,
        f"A fit of {n_rows:,} rows at {count:,} thresholds",
        "Lower memory_gb, so that influences go to disk, or use fewer rows, terms or thresholds.",
    )


def _about(design: Design, grid: Grid, method: str, cov_type: str) -> About:
    parts, network = design.parts, design.network
    return About(
        formula=parts.text,
        outcome=design.expressions.outcome,
        sender=parts.sender,
        receiver=parts.receiver,
        groups=parts.groups,
        network=network.kind,
        self_pairs=design.self_pairs,
        method=method,
        cov_type=cov_type,
        nobs=len(design.outcome),
        n_senders=network.n_senders,
        n_receivers=network.n_receivers,
        n_groups=network.n_groups,
        n_absent=network.n_absent,
        n_observed_quadruples=network.n_observed_quadruples,
        dropped=design.dropped,
        omitted=design.terms.omitted,
        notes=design.notes + grid.notes + floor_note(design.outcome, grid),
    )
