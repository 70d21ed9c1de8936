"""Run an estimator over a grid and turn what it hands back into a record."""

import contextlib
from collections.abc import Generator, Iterable
from dataclasses import replace

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.build import Design
from dyadreg.design.groups import group_notes
from dyadreg.design.thresholds import POOLED, Events, Grid, floor_note, zeros_label
from dyadreg.estimators.problem import Estimate, Problem, Status
from dyadreg.estimators.schedule import estimate_all
from dyadreg.fitting.covariance import Covariance
from dyadreg.fitting.options import Options
from dyadreg.fitting.path import Path
from dyadreg.fitting.record import FitDiagnostics, FitResult, ModelInfo
from dyadreg.fitting.room import within_limits
from dyadreg.runtime.blas import one_blas_thread
from dyadreg.runtime.progress import progress_bar


def make_problem(design: Design, events: Events, options: Options) -> Problem:
    return Problem(
        design.network.graph, design.network.periods, design.terms.x, events,
        options.estimator.corrected, options.kernel, options.maxiter, options.asked.model_based,
        options.pooled,
    )  # fmt: skip


def estimates_of(
    design: Design, events: Events, options: Options
) -> Generator[Estimate, None, None]:
    """Each threshold's estimate in turn, under the progress bar."""
    with progress_bar(1 if options.pooled else len(events), "threshold", options.progress) as bar:
        problem, quiet = make_problem(design, events, options), options.progress is False
        running = estimate_all(
            options.estimator, problem, options.n_jobs, quiet, lambda: bar.update(0)
        )
        with contextlib.closing(running):
            for estimate in running:
                yield estimate
                del estimate  # its influences would stay alive through the next fit
                bar.update()


def fit_result(design: Design, grid: Grid, events: Events, options: Options) -> FitResult:
    options = within_limits(design, len(events), options)
    with contextlib.closing(estimates_of(design, events, options)) as running:
        return result_of(design, grid, events, options, running)


def result_of(
    design: Design, grid: Grid, events: Events, options: Options, running: Iterable[Estimate]
) -> FitResult:
    about = _about(design, grid, options)
    shares = np.array([np.count_nonzero(events.at(k)) for k in range(len(events))])
    if options.pooled:
        grid, shares = POOLED, shares.mean(keepdims=True)
    network, count, p = design.network, len(shares), len(design.terms.names)
    variance, budget = about.variance, options.memory_gb * 1e9
    estimates, spreads = [], []
    with (
        contextlib.closing(
            Covariance(network, variance, count, p, budget, options.estimator.node_share)
        ) as cov,
        one_blas_thread(),
    ):
        for estimate in running:
            spreads.append(cov.add(estimate.influence, estimate.probability))
            estimate = replace(estimate, influence=np.empty(0), probability=None)
            estimates.append(estimate)
        omega = cov.result(options.n_jobs)

    status = np.array([e.status for e in estimates], np.int8)
    status[np.array([s.cancelled for s in spreads]) & (status == Status.OK)] = Status.NO_VARIANCE
    factor = np.where(status == Status.OK, 1 / design.terms.scale, np.nan)
    params = np.array([e.params for e in estimates]) * factor
    omega *= np.outer(factor, factor)
    converged = np.array([e.converged for e in estimates]) & (status == Status.OK).any(axis=1)
    broken = converged & np.array([e.broken for e in estimates])
    removed = np.array([e.removed for e in estimates], np.int64)
    removed[:, 2] //= network.copies
    measures = FitDiagnostics(
        values=grid.values,
        value_range=_value_range(grid),
        share=shares / network.graph.n_rows,
        n_quadruples=np.array([e.n_quadruples for e in estimates], np.int64) // network.copies,
        iterations=np.array([e.iterations for e in estimates], np.int64),
        status=status,
        effective=np.array([s.effective for s in spreads]),
        concentrated=np.array([s.concentrated for s in spreads]),
        reciprocity=np.array([s.reciprocity for s in spreads]),
        node_dependence=np.array([s.node_dependence for s in spreads]),
        removed=removed[:, [1, 0, 2]] if network.swapped else removed,
        rarer_per_node=np.array([e.rarer_per_node for e in estimates]),
    )
    few = variance.n_clusters(network.clusters) * variance.by_node
    path = Path(
        grid.by, grid.labels, design.terms.names, params, omega, converged & ~broken, broken, few,
        grid.merged,
    )  # fmt: skip
    return FitResult(about, path, measures, design.sample)


def _value_range(grid: Grid) -> Floats:
    if grid.by_group is None:
        return np.full((len(grid.cuts), 2), np.nan)
    return np.transpose([extreme.reduce(grid.by_group, axis=1) for extreme in (np.fmin, np.fmax)])


def _about(design: Design, grid: Grid, options: Options) -> ModelInfo:
    parts, network, pair = design.parts, design.network, design.network.graph.pair
    return ModelInfo(
        formula=parts.text,
        outcome=design.expressions.outcome,
        sender=parts.sender,
        receiver=parts.receiver,
        groups=parts.groups,
        network=network.kind,
        self_pairs=design.self_pairs,
        method=options.method,
        cov_type=options.variance(network.kind).name,
        nobs=len(design.outcome),
        n_senders=network.n_senders,
        n_receivers=network.n_receivers,
        n_groups=network.n_groups,
        n_absent=network.n_absent,
        # A pooled fit counts a quadruple once at each threshold.
        n_observed_quadruples=network.n_observed_quadruples
        * (len(grid.labels) if options.pooled else 1),
        dropped=design.dropped,
        omitted=design.terms.omitted,
        notes=design.notes
        + grid.notes
        + floor_note(design.outcome, grid)
        + group_notes(design, grid),
        pair_keys=parts.pair_keys,
        periods_per_pair=0.0 if pair is None else float(np.median(np.bincount(pair))),
        within_groups=grid.by_group is not None,
        above=design.above,
        zeros_at=zeros_label(design.outcome, grid) if grid.by != "link" else None,
        references=design.expressions.matrix.references(design.spec, design.terms.partners),
        levels=design.expressions.matrix.levels(design.spec),
        pooled_over=grid.describe() if options.pooled else "",
    )
