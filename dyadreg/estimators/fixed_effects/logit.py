"""The fixed-effects logit and its analytical bias correction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.counting import count_quadruples
from dyadreg.design.network.graph import Graph, Periods
from dyadreg.design.network.projection import Projection, project
from dyadreg.design.thresholds import Events
from dyadreg.estimators.fixed_effects.predicted import (
    proven_separated,
    separated_rows,
    varying_rows,
)
from dyadreg.estimators.problem import (
    LAST_FLOOR,
    SUSPECT,
    Estimate,
    Identification,
    Problem,
    Status,
    identify,
    no_estimate,
    statuses,
)
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.runtime.shared import Shared

# --------------------------------------------------------------------------------------------------
# Newton's method for a logit with its fixed effects absorbed, and its bias correction.

# A step's *reach* is the most that it changes any row's index.
_TOLERANCE = 1e-8  # the reach of the last step
# A node with almost no weight can stall on rounding without moving anything else, so a step is also
# the last if its reach and its weighted mean square are below these.
_STALLED_REACH = 1e-3
_STALLED_MEAN_SQUARE = 1e-22
# Under pair effects, a step of more than this reach after this many steps is tested for separation.
_WATCH_REACH = 0.5
_WATCH_FROM = 6
_STARRED = 1.645  # the z at which a coefficient gets one star
# The limit on the correction's squared size, as a share of the estimate's. Past this, three in four
# simulated intervals missed the truth.
_MAX_SQUARED_SHARE = 0.5


@dataclass(frozen=True)
class Point:
    """The likelihood's derivatives at one index π, and the Newton step from there."""

    x: Floats
    index: Floats
    residual: Floats  # b − P, or for PPML y − μ
    projection: Projection  # weighted by w = P (1 − P), or for PPML by μ
    inverse: Floats  # of H = Σ w x̃ x̃′
    step: Floats  # in the slopes
    change: Floats  # in the index

    @cached_property
    def probability(self) -> Floats:
        return expit(self.index)

    @cached_property
    def within(self) -> Floats:
        """x̃, terms by rows."""
        return self.projection.residual(self.x)


@dataclass(frozen=True)
class LogitFit:
    """Where Newton's method ended. `theta` is the change in the slopes since the start."""

    theta: Floats
    point: Point | None  # the last one with usable derivatives
    converged: bool
    iterations: int
    separated: Mask | None = None  # rows found on the way to be perfectly predicted


def derivatives(graph: Graph, x: Floats, sign: Floats, index: Floats, floor: float) -> Point:
    """Evaluate the derivatives at `index`, and solve for the Newton step.

    `x` is terms by rows and `sign` is 2b − 1. Raises `LinAlgError` if an eigenvalue of H, as a
    share of the sums that cancel to give it, is not above `floor`.
    """
    margin = sign * index
    odds = np.exp(-np.abs(margin))  # of the less likely outcome, so it cannot overflow
    likelier = 1 / (1 + odds)
    weights = odds * likelier**2
    residual = sign * likelier * np.where(margin > 0, odds, 1)
    return newton_step(graph, x, index, residual, weights, floor)


def newton_step(
    graph: Graph, x: Floats, index: Floats, residual: Floats, weights: Floats, floor: float
) -> Point:
    """`derivatives` for any likelihood, from each row's two derivatives in its index."""
    projection = project(graph, weights)
    weighted = np.empty((len(x) + 1, len(index)))
    np.multiply(x, weights, out=weighted[:-1])
    weighted[-1] = residual
    sums = graph.sums(weighted)
    fixed_effects = projection.solve(weighted, sums)
    # Rows of Σ w x̃ x̃′ and then the score, from node sums, so that x̃ itself is not formed.
    moments = gross = weighted @ x.T
    for node_sums, of_nodes in zip(sums, fixed_effects, strict=True):
        moments = moments - node_sums @ of_nodes[:-1].T
    values, vectors = np.linalg.eigh(moments[:-1])
    if not np.all(values > floor * (np.trace(gross) + weights.sum())):
        raise np.linalg.LinAlgError("the information is singular")
    inverse = vectors / values @ vectors.T
    step = inverse @ moments[-1]
    # The fixed effects move by their fit to the residual, less their fit to the step in the slopes.
    blend = np.append(-step, 1)
    change = step @ x + graph.expand([blend @ of_nodes for of_nodes in fixed_effects])
    return Point(x, index, residual, projection, inverse, step, change)


def fit_logit(
    graph: Graph,
    x: Floats,
    sign: Floats,
    start: Floats,
    maxiter: int,
    floor: float,
) -> LogitFit:
    """Maximise from the index `start`; with no rows in `x`, over the fixed effects alone.

    A small last step proves that the maximum exists; `conditional.newton` gives the argument.
    """
    theta = np.zeros(len(x))
    index = start
    point = None
    for iteration in range(maxiter + 1):
        try:
            point = derivatives(graph, x, sign, index, floor)
        except np.linalg.LinAlgError:
            break
        reach = np.abs(point.change).max()
        if reach < _TOLERANCE or _stalled(point, reach):
            return LogitFit(theta + point.step, point, True, iteration)
        if iteration == maxiter or not np.isfinite(reach):
            break
        # With pair effects, an iterative solver would lose sight of rows whose weights vanish.
        can_separate = graph.pair_effect is not None and len(x) > 0
        if can_separate and iteration >= _WATCH_FROM and reach > _WATCH_REACH:
            separated = proven_separated(graph, x, sign, point.change)
            if separated.any():
                return LogitFit(theta, point, False, iteration, separated)
        # A step of reach at most 1 always lowers the loss, so only longer ones are checked.
        step_length = 1.0
        loss = _loss(sign * index) if reach > 1 else 0.0
        while step_length * reach > 1 and _loss(sign * (index + step_length * point.change)) > loss:
            step_length /= 2
        theta = theta + step_length * point.step
        index = index + step_length * point.change
    return LogitFit(theta, point, False, iteration)


def _stalled(point: Point, reach: float) -> bool:
    """Whether the step is short, and moves only rows that have almost no weight."""
    weights = point.projection.weights
    return bool(
        reach < _STALLED_REACH and weights @ point.change**2 < _STALLED_MEAN_SQUARE * weights.sum()
    )


def _loss(margin: Floats) -> float:
    """Minus the log likelihood, Σ log(1 + exp(−margin)), in a form that cannot overflow."""
    return float(np.log1p(np.exp(-np.abs(margin))).sum() - np.minimum(margin, 0).sum())


def node_means(projection: Projection, values: Floats) -> Floats:
    """S[a] = ½ Σ (Σ a / Σ w) over every fixed effect, with the inner sums over its rows."""
    sets = zip(projection.graph.sums(values), projection.totals, strict=True)
    return np.sum([(sums / total).sum(axis=-1) for sums, total in sets], axis=0) / 2


def correction(point: Point) -> Floats:
    """δ = H⁻¹ S[w (1 − 2P) x̃], to be added to the slopes at the maximum.

    It removes the leading bias from estimating the fixed effects (Fernández-Val and Weidner, 2016).
    """
    skew = point.projection.weights * (1 - 2 * point.probability)
    return point.inverse @ node_means(point.projection, skew * point.within)


def broke_down(point: Point, theta: Floats, shift: Floats, terms: Floats) -> bool:
    """Whether a first-order correction has outgrown what it corrects.

    It has if it exceeds both its noise and most of the estimate, or turns one term significant the
    other way. Each row of `terms` gives one reported term from θ.
    """
    # Both sizes are squared and in standard errors, so noise alone has a size of about len(θ).
    shift_size = shift @ np.linalg.solve(point.inverse, shift)
    theta_size = theta @ np.linalg.solve(point.inverse, theta)
    if not shift_size <= max(_MAX_SQUARED_SHARE * theta_size, len(theta)):
        return True
    flipped = terms[(terms @ theta) * (terms @ (theta + shift)) < 0]
    # Near separation the residuals vanish, and a sandwich is far below the model-based variance.
    model = np.einsum("cd,de,ce->c", flipped, point.inverse, flipped)
    sandwich = np.square(flipped @ point.inverse @ point.within * point.residual).sum(axis=1)
    corrected = flipped @ (theta + shift)
    return bool(np.any(corrected**2 > _STARRED**2 * np.minimum(model, sandwich)))


# --------------------------------------------------------------------------------------------------
# The fixed-effects logit and its analytical bias correction, at one event.

_PATIENCE = 25  # Newton steps before separation is looked for
_REFIT_MAXITER = 200  # Newton steps for the fixed effects alone, at the corrected slopes
# A row that the neighbouring fit dropped starts with an index this far towards its outcome.
_DROPPED_ROW_INDEX = 3


@dataclass(frozen=True)
class Solution:
    """A fit on the rows that are not perfectly predicted."""

    rows: Ints
    basis: Floats  # the identified directions; `point` holds x in these coordinates
    theta: Floats  # for every term; only those whose status is OK mean anything alone
    shift: Floats  # the part of `theta` that is the bias correction
    point: Point  # at the uncorrected maximum
    converged: bool
    iterations: int
    broken: bool  # whether the correction broke down


# An event, each term's status, and if there is a fit, its solution and its reported point.
SolvedFixedEffects = tuple[Mask, Ints, Solution | None, Point | None]


def solve(problem: Problem, k: int, near: Solution | None = None) -> tuple[Ints, Solution | None]:
    """Maximise the logit likelihood of equation (3) of the paper, with all its fixed effects.

    It returns each term's status, and the fit if any rows remain for one. The steps are:

    1. Drop the rows that the fixed effects alone predict perfectly.
    2. Fit the logit by Newton's method, from the neighbouring fit `near` if there is one.
    3. If that shows more rows to be predicted perfectly, drop them and go back to step 2.
    4. If asked, add the bias correction of Fernández-Val and Weidner (2016), with which section 5
       of the paper compares the conditional estimator.
    """
    p = problem.x.shape[1]
    event = problem.events.at(k)
    rows = np.flatnonzero(varying_rows(problem.graph, event))
    if len(rows) == 0:
        return problem.why_uninformative([k]), None
    before = None  # what the first round identifies, before any separated row is dropped
    guess = None
    index = _DROPPED_ROW_INDEX * (2.0 * event - 1)
    # With pair effects a neighbour's index is extreme in many rows, which stalls the solver.
    if near is not None and near.converged and problem.periods is None:
        guess = near.theta - near.shift
        index[near.rows] = near.point.index
    while len(rows):
        graph = problem.graph.select(rows)
        sign = 2.0 * event[rows] - 1
        x = np.ascontiguousarray(problem.x[rows].T)
        unweighted = project(graph, np.ones(len(rows)))
        within = x - unweighted.fitted(x)
        after = identify(within @ within.T, float(np.vdot(x, x)) + len(rows))
        before = before or after
        status = statuses(before, after)
        x = after.basis.T @ within  # from here on, only the identified directions are fitted
        zero = np.zeros(len(rows))
        failed = np.where(after.identified, Status.FAILED, status)

        fit = None
        if guess is not None:
            slopes = after.basis.T @ guess
            guess = None
            start = slopes @ x + unweighted.fitted(index[rows])
            fit = fit_logit(graph, x, sign, start, _PATIENCE // 2, SUSPECT)
            fit = replace(fit, theta=fit.theta + slopes)
        if fit is None or not (fit.converged or fit.separated is not None):
            cold_start = (
                zero
                if graph.pair_effect is not None
                else _index_from_shares(unweighted, event[rows])
            )
            fit = fit_logit(graph, x, sign, cold_start, _PATIENCE, SUSPECT)
        if not fit.converged:
            separated = fit.separated
            drift = fit.point.change if fit.point else None
            if separated is not None and fit.point is not None:
                guess = after.basis @ fit.theta
                index[rows] = fit.point.index
            else:
                try:
                    separated = separated_rows(graph, x, sign, drift)
                except np.linalg.LinAlgError:
                    return failed, None
            if separated.any():
                rows = rows[~separated]
                if len(rows):
                    rows = rows[varying_rows(problem.graph.select(rows), event[rows])]
                continue
        # Nothing is separated, so a last search may go on for as long as the user allows.
        if not fit.converged or fit.iterations > problem.maxiter:
            fit = fit_logit(graph, x, sign, zero, problem.maxiter, LAST_FLOOR)
        if fit.point is None or not (fit.converged or fit.iterations == problem.maxiter):
            return failed, None

        return status, _solution(fit, rows, after.basis, status, problem.corrected)

    # Every row was separated, which leaves no term identified.
    assert before is not None
    nothing = Identification(
        basis=np.zeros((p, 0)), identified=np.zeros(p, bool), constant=np.ones(p, bool)
    )
    return statuses(before, nothing), None


def _solution(fit: LogitFit, rows: Ints, basis: Floats, status: Ints, corrected: bool) -> Solution:
    """Correct a fit's bias if asked, and turn its slopes from the basis back to the terms."""
    point = fit.point
    assert point is not None
    shift: Floats = np.zeros(basis.shape[1])
    broken = False
    if corrected:
        shift = correction(point)
        broken = fit.converged and broke_down(point, fit.theta, shift, basis[status == Status.OK])
    return Solution(
        rows=rows,
        basis=basis,
        theta=basis @ (fit.theta + shift),
        shift=basis @ shift,
        point=point,
        converged=fit.converged,
        iterations=fit.iterations,
        broken=broken,
    )


def _index_from_shares(unweighted: Projection, event: Mask) -> Floats:
    """An index from each node's share of events, which saves the first few Newton steps."""
    counts = zip(unweighted.graph.sums(event.astype(float)), unweighted.totals, strict=True)
    # Adding a half to each count keeps the logits finite.
    logits = [np.log((yes + 0.5) / (total - yes + 0.5)) for yes, total in counts]
    return unweighted.graph.expand(logits) - np.log(event.sum() / (~event).sum())


def at_reported_slopes(problem: Problem, event: Mask, solution: Solution) -> Point | None:
    """The fit with its fixed effects refitted at the corrected slopes; None if that fails."""
    point = solution.point
    if not problem.corrected:
        return point if solution.converged else None
    if solution.broken:
        return None
    graph = point.projection.graph
    sign = 2.0 * event[solution.rows] - 1
    start = point.index + (solution.basis.T @ solution.shift) @ point.within
    no_terms = point.within[:0]
    fit = fit_logit(graph, no_terms, sign, start, _REFIT_MAXITER, floor=0.0)
    if fit.point is None or not (fit.converged and solution.converged):
        return None
    try:
        return derivatives(graph, point.within, sign, fit.point.index, 0.0)
    except np.linalg.LinAlgError:
        return None


def solve_in_turn(problem: Problem, events: range) -> Iterator[tuple[Mask, Ints, Solution | None]]:
    """Each event with what `solve` gives, starting from the fit before it."""
    solution = None
    for k in events:
        with one_blas_thread():
            status, solution = solve(problem, k, solution)
        yield problem.events.at(k), status, solution


def solve_fixed_effects(problem: Problem) -> Iterator[SolvedFixedEffects]:
    """Each event's fit at its reported slopes, from which predictions are made."""
    for event, status, solution in solve_in_turn(problem, range(len(problem.events))):
        with one_blas_thread():
            point = at_reported_slopes(problem, event, solution) if solution else None
        yield event, status, solution, point


def fit_in_turn(
    shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[Estimate]:
    """Yield each event's estimate. One event is not shared out, so `n_jobs` and `tick` are idle."""
    problem = shared.value
    return (_estimate(problem, *solved) for solved in solve_in_turn(problem, events))


def refit(problem: Problem, events: range, start: Floats, margins: Floats, n_jobs: int) -> Estimate:
    """One event without the problem's `left_out` rows. The search needs no `start`."""
    kept = np.delete(np.arange(problem.graph.n_rows), problem.left_out)
    graph = problem.graph.select(kept)
    periods = problem.periods and Periods.of(graph, problem.periods.stratum)
    event = Events(1.0 * problem.events.at(events[0], kept), np.zeros(1), above=True)
    rest = Problem(
        graph, periods, problem.x[kept], event, problem.corrected, maxiter=problem.maxiter
    )
    (estimate,) = fit_in_turn(Shared(rest), range(1), n_jobs, list)
    return replace(estimate, converged=estimate.converged and not estimate.broken)


def _estimate(problem: Problem, event: Mask, status: Ints, solution: Solution | None) -> Estimate:
    """Spread a solution's influences over all rows, with zeros at those that were dropped."""
    graph = problem.graph
    probability = event.astype(float) if problem.model_based else None
    estimate = replace(
        no_estimate(status, graph.n_rows, count_quadruples(graph, problem.periods, event)),
        probability=probability,
        removed=(graph.n_senders, graph.n_receivers, graph.n_rows),
    )
    known = status == Status.OK
    if solution is None:
        return estimate
    point, rows = solution.point, solution.rows
    loading = (solution.basis * known[:, None]) @ point.inverse @ point.within
    estimate.influence[:, rows] = loading if problem.model_based else loading * point.residual
    if probability is not None:
        probability[rows] = point.probability
    kept = point.projection.graph
    return replace(
        estimate,
        params=np.where(known, solution.theta, np.nan),
        converged=solution.converged and bool(known.any()),
        iterations=solution.iterations,
        broken=solution.broken,
        removed=(
            graph.n_senders - kept.n_senders,
            graph.n_receivers - kept.n_receivers,
            graph.n_rows - kept.n_rows,
        ),
        median_rarer_count=median_rarer_count(kept, event[rows]),
    )


def median_rarer_count(graph: Graph, event: Mask) -> float:
    """How often the median node has its rarer outcome, among those that have both."""
    counts = np.stack([event, ~event]).astype(float)
    rarer = [sums(counts).min(axis=0) for sums in (graph.sender_sums, graph.receiver_sums)]
    return float(min(np.median(side[side > 0]) if side.any() else 0 for side in rarer))
