"""Run an estimator over a grid, and turn what it hands back into a result."""

import contextlib
from collections.abc import Callable, Generator, Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.clustering import NODES_IN_QUADRUPLE, ByNode
from dyadreg.design.groups import group_notes
from dyadreg.design.network.informative import count_informative_rows
from dyadreg.design.thresholds import Events, Grid, floor_note, zeros_label
from dyadreg.errors import DyadregError
from dyadreg.estimators.catalogue import Found, InTurn, P
from dyadreg.estimators.conditional.kernels.compiling import announced
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.problem import RUN_BYTES, Estimate, Problem, Status, in_runs
from dyadreg.fitting.covariance import (
    Covariance,
    VarianceDiagnostics,
    count_informing,
    count_with_term,
)
from dyadreg.fitting.deciding_dyads import RefitWithout, suspects_of, with_verdicts
from dyadreg.fitting.options import Options, within_limits
from dyadreg.fitting.result import (
    CoefficientPath,
    Fit,
    FitDiagnostics,
    FitResult,
    degrees_of_freedom,
    no_judgements,
)
from dyadreg.runtime import parallel
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.runtime.progress import progress_bar
from dyadreg.runtime.shared import Shared
from dyadreg.vocabulary.axes import Axis, Pooled
from dyadreg.vocabulary.estimands import Coefficients
from dyadreg.vocabulary.model import ModelInfo


def make_problem(design: Design, events: Events, options: Options) -> Problem:
    return Problem(
        graph=design.network.graph,
        periods=design.network.periods,
        x=design.terms.x,
        events=events,
        corrected=options.estimator.corrected,
        kernel=options.kernel,
        maxiter=options.maxiter,
        model_based=options.model_based,
        columns=() if options.estimator.estimates_fixed_effects else options.columns,
    )


def estimates_of(
    design: Design, events: Events, options: Options
) -> Generator[Estimate, None, None]:
    """Each threshold's estimate in turn, by the estimator that the options name."""
    estimator, problem = options.estimator, make_problem(design, events, options)
    fit = estimator.pool if options.pooled and estimator.pool else estimator.fit
    return run_in_turn(fit, estimator.splits_events, problem, options)


def run_in_turn(
    fit: InTurn[P, Found], splits_events: Callable[[P], bool], problem: P, options: Options
) -> Generator[Found, None, None]:
    """What `fit` finds at each threshold in turn, under the progress bar.

    On a small network each worker takes a run of events. On a large one, as `splits_events` judges,
    the events are fitted one at a time, and `fit` may share out the work of each.
    """
    events, n_jobs = range(len(problem.events)), options.n_jobs
    # A run is as long as the stacked kernel can take, unless its influences would be too large.
    run_length = min(LANES, RUN_BYTES // problem.x.nbytes)
    with (
        progress_bar(1 if options.pooled else len(events), "threshold", options.progress) as bar,
        _announcing(options),
        parallel.broadcast(problem, n_jobs) as shared,
    ):
        running: Iterable[Found]
        if options.pooled or not 0 < run_length < len(events) or splits_events(problem):
            running = fit(shared, events, n_jobs, lambda: bar.update(0))
        else:
            tasks = [(fit, shared, run) for run in in_runs(events, run_length)]
            running = chain.from_iterable(parallel.run(_fit_run, tasks, n_jobs))
        try:
            for found in running:
                yield found
                del found  # Its influences would stay alive through the next fit.
                bar.update()
        finally:
            del running  # Unfinished tasks must be cancelled while their data is still there.


def _announcing(options: Options) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if options.progress is False else announced()


def _fit_run(fit: InTurn[P, Found], shared: Shared[P], events: range) -> list[Found]:
    """Fit a run of events on one worker."""
    return list(fit(shared, events, 1, lambda: None))


def fit_result(design: Design, grid: Grid, events: Events, options: Options) -> FitResult:
    _check_nodes(design, grid, options)
    options = within_limits(design, len(events), options)
    with contextlib.closing(estimates_of(design, events, options)) as running:
        return result_of(design, grid, events, options, running)


def _check_nodes(design: Design, grid: Grid, options: Options) -> None:
    clustering = options.clustering(design)
    is_by_node = isinstance(clustering, ByNode) and clustering.of_quadruples
    if is_by_node and clustering.count(design.network) <= NODES_IN_QUADRUPLE:
        raise DyadregError(
            f"Errors by node need more than {NODES_IN_QUADRUPLE} nodes, since every quadruple "
            f"holds that many. {_model_info(design, grid, options).for_too_few_nodes}"
        )


def result_of(
    design: Design, grid: Grid, events: Events, options: Options, running: Iterable[Estimate]
) -> FitResult:
    axis = _axis_of(design, grid, options)
    n_events = np.array([np.count_nonzero(events.at(k)) for k in range(len(events))])
    shares = n_events / design.network.graph.n_rows
    by_estimate = [range(k, k + 1) for k in range(len(events))]
    if options.pooled:
        shares = shares.mean(keepdims=True)
        by_estimate = [range(len(events))]
    problem = make_problem(design, events, options)

    def with_rows_counted(estimate: Estimate, used: range) -> Estimate:
        """This is done as the estimates come, while the workers go on with later ones."""
        roles = ((event, ~event) for event in map(events.at, used))
        return replace(estimate, n_informative_rows=count_informative_rows(design.network, roles))

    def refit(k: int, rows: Ints, start: Floats, margins: Floats) -> Estimate:
        n_jobs = parallel.local_jobs(options.n_jobs)
        return options.estimator.refit(
            problem.without(rows), by_estimate[k], start, margins, n_jobs
        )

    if options.diagnoses:
        running = map(with_rows_counted, running, by_estimate)
    path, diagnostics = collect(design, axis, shares, options, running, refit, events)
    fit = Fit(_model_info(design, grid, options), axis, diagnostics)
    return FitResult(Coefficients(), path, (fit,), design.sample)


def collect(
    design: Design,
    axis: Axis,
    shares: Floats,
    options: Options,
    running: Iterable[Estimate],
    refit: RefitWithout,
    events: Events | None = None,
) -> tuple[CoefficientPath, FitDiagnostics]:
    """Gather the estimates as they come, in the terms' own units, with their covariance.

    `refit` is called for each dyad that may decide an estimate. A model-based variance needs the
    `events`.
    """
    network, terms = design.network, design.terms
    clustering, budget = options.clustering(design), options.memory_gb * 1e9
    covariance = Covariance(network, clustering, len(axis), len(terms.kept), budget)
    estimates, n_informing, suspects = [], [], []
    variances: list[VarianceDiagnostics] = []
    with contextlib.closing(covariance), one_blas_thread():
        for estimate in running:
            found = covariance.add(estimate.influence, estimate.probability, estimate.overlap)
            rows = estimate.influence[:, : network.graph.n_rows]
            n_informing.append(count_informing(design, rows))
            if events is not None and clustering.model_based:
                assert estimate.probability is not None
                rows = rows * (events.at(len(variances)) - estimate.probability)
            if options.diagnoses:
                suspects.append(suspects_of(design, rows, found.se, estimate.to_log_odds))
            variances.append(found)
            del rows
            # Only one threshold's influences may be alive at a time.
            estimate = replace(estimate, influence=np.empty(0), probability=None)
            estimates.append(estimate)
        cov = covariance.result(options.n_jobs)

    def gathered(found: list, name: str) -> np.ndarray:
        return np.array([getattr(one, name) for one in found])

    status = gathered(estimates, "status").astype(np.int8)
    lacks_variance = gathered(variances, "cancelled") | clustering.confined_terms(design)
    status[lacks_variance & (status == Status.OK)] = Status.NO_VARIANCE
    converged = gathered(estimates, "converged") & (status == Status.OK).any(axis=1)
    broken = converged & gathered(estimates, "broken")
    status[(status == Status.OK) & ~converged[:, None]] = Status.UNCONVERGED
    if not options.keeps_broken:
        status[(status == Status.OK) & broken[:, None]] = Status.BROKEN
    n_clusters = np.tile(gathered(variances, "n_clusters")[:, None], len(terms.kept))
    if (n_varying := clustering.count_varying(design)) is not None:
        n_clusters = np.minimum(n_clusters, n_varying)
    to_term_units = np.where(status == Status.OK, 1 / terms.scale, np.nan)
    cov *= np.outer(to_term_units, to_term_units)
    path = CoefficientPath(
        axis=axis,
        terms=terms.kept,
        params=gathered(estimates, "params") * to_term_units,
        cov=cov,
        converged=converged & ~broken,
        broken=broken,
        df=degrees_of_freedom(n_clusters),
    )
    # The graph holds an undirected pair twice, and may have the two sides the other way round.
    removed = gathered(estimates, "removed").astype(np.int64)
    removed[:, 2] //= network.copies
    diagnostics = FitDiagnostics(
        share=shares,
        n_quadruples=gathered(estimates, "n_quadruples").astype(np.int64) // network.copies,
        n_informative_rows=gathered(estimates, "n_informative_rows"),
        iterations=gathered(estimates, "iterations").astype(np.int64),
        median_rarer_count=gathered(estimates, "median_rarer_count"),
        removed=removed[:, [1, 0, 2]] if network.swapped else removed,
        status=status,
        effective=gathered(variances, "effective"),
        n_informing=np.array(n_informing),
        n_with_term=np.tile(count_with_term(design), (len(axis), 1)),
        n_clusters=n_clusters,
        n_rows_left_out=np.zeros(len(axis), np.int64),
        **no_judgements(status.shape),
    )
    with _announcing(options), one_blas_thread():
        return path, with_verdicts(design, path, diagnostics, suspects, refit)


def _axis_of(design: Design, grid: Grid, options: Options) -> Axis:
    if options.pooled:
        return Pooled(within=grid.axis.within, over=grid.axis.describe(), count=len(grid.axis))
    return replace(grid.axis, zeros_at=zeros_label(design.outcome_values, grid))


def _model_info(design: Design, grid: Grid, options: Options) -> ModelInfo:
    parsed, network, pair = design.parsed, design.network, design.network.graph.pair_effect
    n_pooled = len(grid.axis) if options.pooled else 1
    grid_notes = grid.notes + floor_note(design.outcome_values, grid) + group_notes(design, grid)
    return ModelInfo(
        outcome=design.expressions.outcome,
        nobs=len(design.outcome_values),
        formula=parsed.text,
        sender=parsed.sender,
        receiver=parsed.receiver,
        sender_keys=parsed.sender_keys,
        receiver_keys=parsed.receiver_keys,
        groups=parsed.groups,
        pair_keys=parsed.pair_keys,
        network=network.kind,
        self_pairs=design.self_pairs,
        above=design.above,
        outcome_has_scale=design.outcome_has_scale,
        method=options.method,
        cov_type=options.clustering(design).name,
        cluster=options.cluster,
        cov_adjust=options.clustering(design).adjusts,
        n_senders=network.n_senders,
        n_receivers=network.n_receivers,
        n_groups=network.n_groups,
        n_absent=network.n_absent,
        n_observed_quadruples=network.n_observed_quadruples * n_pooled,
        periods_per_pair=0.0 if pair is None else float(np.median(np.bincount(pair))),
        dropped=design.dropped,
        omitted=design.terms.omitted,
        factors=design.factors,
        notes=design.notes + grid_notes,
    )
