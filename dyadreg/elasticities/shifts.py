"""A dummy's effect as a finite move: the shift of its rows' thresholds that leaves it nothing to
predict.

At the true η, the events y > c·exp(D′η) follow the model with zero coefficients on a variable's
dummies D. So the search is for the η at which Newton's *step* for those coefficients, from zero,
vanishes. All other terms are *controls*, with free coefficients. This is the inverse quantile
regression of Chernozhukov and Hansen, and is not in the paper. docs/method.md has more.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.optimize import brentq

from dyadreg.arrays import Floats, Ints, Mask, chunks
from dyadreg.design.clustering import by_dyad
from dyadreg.elasticities.dummies import Variable
from dyadreg.elasticities.handoffs import ElasticityProblem
from dyadreg.elasticities.shifted import InGroups, NearRows, ShiftedReading
from dyadreg.estimators.conditional.cluster_scores import LastPass, cluster_scores
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.estimators.conditional.passes import MakePasses
from dyadreg.estimators.identification import identify
from dyadreg.estimators.problem import Estimate, Overlap, Status

# J is taken over a *half-width* to either side of η, of this many standard errors. A narrower one
# makes the errors of rare dummies noisy. The next three lengths are in half-widths.
_HALF_WIDTH = 2.5
_SMOOTHING = 0.2  # Half the interval over which a row is split.
_REACH = 1.75  # How far from their thresholds a pass finds the rows' flips.
_SETTLED = 0.1  # The last move, which is still made. What it leaves is of second order.
# These lengths are in units of 1/s, over which the log odds change by one.
_FIRST_HALF_WIDTH, _MOST_HALF_WIDTH = 0.4, 3.0
_MOST_SMOOTHING = 0.15  # Smoothing biases η by up to a sixth of the square of this.

_CONTROLS_SETTLED = 0.03  # The typical change in the index that the controls' last step makes.
_MOST_PASSES, _MOST_SWEEPS, _ROUNDS = 30, 10, 6
_LEAST_RATE = 0.01  # In units of s. A step that falls more slowly gives no standard error.
# With fewer rows crossing their thresholds, J has under this many of its own standard errors.
_SOUND_Z = 2.0


@dataclass(frozen=True)
class Moves:
    """By dummy, with effects and influences in the units of the problem's columns."""

    effects: Floats
    status: Ints
    to_effects: Floats  # Dummies by shifts. The influences are `to_effects @ scores`.
    scores: Floats  # As in `_Steps`, from the search's last pass; then those of any clusters.
    overlap: Overlap
    is_weak: Mask  # Whether the scale is so poorly determined that the error is a guess.
    n_left_out: int  # Rows whose thresholds lie outside the recorded range.


@dataclass(frozen=True)
class _Controls:
    """Newton's step for the controls in one set of groups, and how it changes as rows cross."""

    step: Floats  # By term, and zero for the variable's own.
    flips: Floats  # Near rows by terms.
    information: Floats  # For each unit of the quadruples' weight.


@dataclass(frozen=True)
class _Steps:
    """What one pass says of each shift's step, in log odds, with the controls partialled out.

    A near row's *flip* is what the steps gain as it crosses its threshold. The flips predict the
    steps at any nearby η, bumps and all, so that the root and J need no further pass.
    """

    values: Floats
    errors: Floats
    status: Ints
    inverse: Floats  # Of the information. It turns scores into steps.
    scores: Floats  # Shifts by rows: each row's sum of the scores of its quadruples.
    near: NearRows
    shares: Floats  # The near rows' upper shares in the pass.
    flips: Floats  # Near rows by shifts.
    controls: list[_Controls]
    passes: list[LastPass]  # One for each set of groups.
    n_outside: int


class _Search:
    """The state of one variable's search. Arrays are by shift."""

    def __init__(self, variable: Variable, start: Floats, bounds: Floats, steepness: float) -> None:
        self.cell_shifts, self.steepness, (self.least, self.most) = (
            variable.cell_shifts,
            steepness,
            bounds,
        )
        self.shifts = np.clip(start, self.least, self.most)
        self.half_widths = np.full(len(start), _FIRST_HALF_WIDTH / steepness)
        self.moves, self.longest_moves = np.zeros(len(start)), np.full(len(start), np.inf)
        self.status = np.full(len(start), Status.NO_VARIATION)
        self.is_pinned = np.zeros(len(start), bool)  # At a bound, and asking to go further.

    @property
    def cell_half_widths(self) -> Floats:
        return np.sqrt(self.cell_shifts**2 @ self.half_widths**2)

    @property
    def smoothing(self) -> Floats:
        return np.minimum(_SMOOTHING * self.cell_half_widths, _MOST_SMOOTHING / self.steepness)

    @property
    def is_short(self) -> Mask:
        """Whether the last move was short enough to be the last of all."""
        return np.abs(self.moves) <= _SETTLED * self.half_widths

    def reading(self, index: int, centres: Floats) -> ShiftedReading:
        is_left_out = (self.cell_shifts[:, self.status == Status.OUT_OF_RANGE] != 0).any(axis=1)
        shifts = np.where(is_left_out, np.nan, self.cell_shifts @ self.shifts)
        return ShiftedReading(
            index, centres, shifts, self.smoothing, _REACH * self.cell_half_widths
        )

    def falls(self, steps: _Steps, moves: Floats, half_widths: Floats) -> Floats:
        """Near rows by shifts: what each row adds to the rate at which each step falls."""
        by_cell = np.sqrt(self.cell_shifts**2 @ half_widths**2)
        moves = (self.cell_shifts @ moves)[steps.near.cell]
        # Close to separation one row's flip can be huge, and would alone make J look steep.
        flips = np.clip(steps.flips, -steps.errors, steps.errors)
        return flips * steps.near.densities(moves, by_cell, self.smoothing)[:, None]

    def _fit_half_widths(self, steps: _Steps, visible: Floats) -> None:
        """Make each `_HALF_WIDTH` standard errors, as far as the rows within `visible` tell.

        At the shifted threshold J can be several times s, so s alone would make them too wide.
        """
        row_shifts, is_active = self.cell_shifts[steps.near.cell], self.status == Status.OK
        for _ in range(_ROUNDS):
            falls = self.falls(steps, 0 * self.moves, np.minimum(self.half_widths, visible))
            rates = np.maximum((falls * row_shifts).sum(axis=0), _LEAST_RATE * self.steepness)
            wanted = np.minimum(
                _HALF_WIDTH * steps.errors / rates, _MOST_HALF_WIDTH / self.steepness
            )
            # An error depends on the half-width that measures it, so it is approached in half
            # steps.
            self.half_widths[is_active] = np.sqrt(self.half_widths * wanted)[is_active]

    def advance(self, steps: _Steps) -> bool:
        """Move the shifts as a pass says, and tell whether all have settled or are pinned."""
        # Rows that inform at one η and not at a further one could only ever ask for a longer move.
        had_information = np.isin(self.status, (Status.OK, Status.OUT_OF_RANGE))
        has_left = had_information & (steps.status == Status.NO_VARIATION)
        self.status = np.where(has_left, Status.OUT_OF_RANGE, steps.status)
        is_active = self.status == Status.OK

        room = (_REACH - _SMOOTHING) * self.half_widths
        visible = room - _SETTLED * self.half_widths
        self._fit_half_widths(steps, visible)
        has_rows_for_j = self.half_widths <= visible
        moves, steps_left = _root(steps, self.cell_shifts, self.smoothing, room)
        moves += steps_left / self.steepness

        # A step jumps where a group's rows leave the range. Shorter moves at each turn close in.
        has_turned = moves * self.moves < 0
        longest = np.where(has_turned, np.abs(self.moves) / 2, 1.5 * self.longest_moves)
        self.longest_moves = longest = np.maximum(longest, _SETTLED * self.half_widths / 2)
        self.is_pinned = np.where(moves > 0, self.shifts >= self.most, self.shifts <= self.least)
        self.is_pinned &= is_active
        moved = np.clip(self.shifts + np.clip(moves, -longest, longest), self.least, self.most)
        self.moves, self.shifts = moved - self.shifts, moved

        # With evidence on one side only, the predicted step vanishes together with the last row
        # that informs it. The step itself stays large, which tells that point from a root.
        is_root = (np.abs(moves) <= longest) & (np.abs(steps.values) < steps.errors / 2)
        is_settled = self.is_short & (is_root | has_turned) & has_rows_for_j
        return bool((is_settled | self.is_pinned | ~is_active).all())


def find_moves(
    problem: ElasticityProblem,
    index: int,
    centres: Floats,
    window_fit: Estimate,
    steepness: float,
    make_passes: MakePasses,
) -> Moves:
    """The effects of variable `index` at the thresholds `centres`, from the fit on their window.

    The search starts at θ/s, and repeats these steps:

    1. Make a pass at the current η, for the steps, their errors and the flips.
    2. Find the η at which the flips predict steps of zero, by Brent's method. If that lies beyond
       the rows that the pass looked at, go on as the model says: a step falls with η at the rate s.
    3. Move there, but not out of the recorded range, and take Newton's step for the controls.
    """
    variable = problem.variables[index]
    start = np.linalg.solve(variable.to_terms, window_fit.theta[variable.terms]) / steepness
    search = _Search(variable, start, _range_of_shifts(problem, variable, centres), steepness)

    # The controls start from the window's fit, and one that separated there keeps its limit.
    is_control = ~np.isin(np.arange(problem.x.shape[1]), variable.terms)
    directions = window_fit.separating_directions[:, :-1] * is_control
    directions = directions[np.abs(directions).max(axis=1) > 1e-9]
    group_sets = _group_sets(problem.control_classes[index], np.isfinite(centres))
    thetas = np.tile(window_fit.theta[:-1] * is_control, (len(group_sets), 1))

    for n_passes in count(1):
        steps = None  # The last pass's arrays are as long as the rows.
        reading = search.reading(index, centres)
        steps = _steps(problem, reading, group_sets, thetas, directions, make_passes)
        has_settled = search.advance(steps)
        moves = (variable.cell_shifts @ search.moves)[steps.near.cell]
        crossed = steps.near.shares(moves, search.smoothing) - steps.shares
        has_settled &= _move_controls(thetas, steps.controls, crossed) < _CONTROLS_SETTLED
        if has_settled or n_passes == _MOST_PASSES:
            search.status[search.is_pinned] = Status.OUT_OF_RANGE
            # Without the rows of a shift that has left the range, the others must be found again.
            is_unfinished = search.is_pinned.any() and Status.OK in search.status
            if not is_unfinished or n_passes == _MOST_PASSES:
                break
    # Beside a jump the controls may never settle, and yet the shifts have closed in on it.
    search.status[(search.status == Status.OK) & ~search.is_short] = Status.FAILED
    assert steps is not None
    return _with_influences(problem, variable, search, steps)


def _with_influences(
    problem: ElasticityProblem, variable: Variable, search: _Search, steps: _Steps
) -> Moves:
    """A dyad's influence on η is J⁻¹ψ, where ψ is its influence on the steps, and J is the matrix
    of rates at which they fall with η."""
    row_shifts, status = variable.cell_shifts[steps.near.cell], search.status
    falls = search.falls(steps, search.moves, search.half_widths)
    jacobian = falls.T @ row_shifts
    is_weak = np.diag(jacobian) < _SOUND_Z * np.linalg.norm(falls * row_shifts, axis=0)
    # A shift along which its step hardly falls has no error. The others' errors take its rate as s.
    is_flat = np.diag(jacobian) <= _LEAST_RATE * search.steepness
    status[is_flat & (status == Status.OK)] = Status.WEAK_STEEPNESS
    jacobian[:, is_flat] = search.steepness * np.eye(len(status))[:, is_flat]

    # The formula's dummies are combinations of the shifts, and have a gap if any of those has.
    is_made_of = variable.to_terms != 0
    lacks = is_made_of & (status != Status.OK)
    to_terms = np.where(lacks.any(axis=1, keepdims=True), 0, variable.to_terms)
    from_steps, scores, touched = to_terms @ np.linalg.pinv(jacobian), steps.scores, None
    if problem.columns:
        # The rows' scores are those of all the sets together, so they enter with the first alone.
        first, *others = steps.passes
        of_others = (cluster_scores(problem, last, 0 * scores) for last in others)
        found = sum(of_others, cluster_scores(problem, first, scores))
        scores, touched = np.hstack([scores, found.influence]), found.touched(len(status))
    # The information is the variance of the scores, so its inverse is that of the steps.
    overlap = Overlap.of(from_steps @ steps.inverse @ from_steps.T, touched)
    return Moves(
        effects=np.where(lacks.any(axis=1), np.nan, to_terms @ search.shifts),
        status=np.where(lacks.any(axis=1), status[lacks.argmax(axis=1)], Status.OK),
        to_effects=from_steps @ steps.inverse,
        scores=scores,
        overlap=overlap,
        is_weak=is_made_of @ is_weak,
        n_left_out=steps.n_outside if Status.OK in status else 0,
    )


def _group_sets(class_of_group: Ints | None, is_used: Mask) -> list[Mask | None]:
    """The sets of groups that each have their own coefficients for the controls; None is all."""
    if class_of_group is None:
        return [None]
    return [is_used & (class_of_group == code) for code in np.unique(class_of_group[is_used])]


def _range_of_shifts(problem: ElasticityProblem, variable: Variable, centres: Floats) -> Floats:
    """The least and the most that each shift can be, before all its rows leave the sample."""
    windows = problem.windows
    bounds = np.full((2, len(variable.cell_shifts)), np.nan)
    floors, ceilings = np.array(windows.limits_on_scale()) - windows.on_scale(centres)
    np.fmin.at(bounds[0], variable.cell, floors[variable.group])
    np.fmax.at(bounds[1], variable.cell, ceilings[variable.group])
    is_alone = np.count_nonzero(variable.cell_shifts, axis=1) == 1
    cell_of_shift = ((variable.cell_shifts == 1) & is_alone[:, None]).argmax(axis=0)
    # Rounding must not take a threshold at its bound out of the range.
    return np.nan_to_num(bounds[:, cell_of_shift]) * (1 - 1e-9)


def _steps(
    problem: ElasticityProblem,
    reading: ShiftedReading,
    group_sets: list[Mask | None],
    thetas: Floats,
    directions: Floats,
    make_passes: MakePasses,
) -> _Steps:
    """Make a pass over each set of groups, partial its controls out, and add the sets up."""
    variable, placement = problem.variables[reading.variable], reading.placement(problem)
    n_shifts, n_terms = len(variable.terms), problem.x.shape[1]
    is_control = ~np.isin(np.arange(n_terms), variable.terms)
    of_shifts = np.zeros((n_shifts, n_terms))
    of_shifts[:, variable.terms] = variable.to_terms.T
    score, information, gross = (
        np.zeros(n_shifts),
        np.zeros((n_shifts, n_shifts)),
        np.zeros(n_shifts),
    )
    flips, controls, made = np.zeros((len(placement.split.rows), n_shifts)), [], []
    scores: Floats | None = None
    scale = 1e-3  # The traces of split rows must not count as information.
    for groups, theta in zip(group_sets, thetas, strict=True):
        in_groups = reading if groups is None else InGroups(reading, groups)
        passes = make_passes([in_groups], groups)
        sums = passes(theta, directions, INFLUENCES)
        assert sums.v is not None
        assert sums.flips is not None
        of_controls = sums.information * np.outer(is_control, is_control)
        inverse = identify(of_controls, sums.scale + 1e-3).invert(of_controls)
        partialled = of_shifts - of_shifts @ sums.information @ inverse
        score += partialled @ sums.score
        information += partialled @ sums.information @ partialled.T
        gross += np.diag(of_shifts @ sums.information @ of_shifts.T)
        flips += sums.flips @ partialled.T
        scale += sums.scale
        of_set = sums.v.T[:n_shifts]  # In place, since v can be very large.
        for rows in chunks(len(sums.v)):
            if sums.v[rows].any():
                of_set[:, rows] = partialled @ sums.v[rows].T
        scores = of_set if scores is None else np.add(scores, of_set, out=scores)
        at = theta.copy(), directions, sums.n_quadruples
        made.append(LastPass([in_groups], *at, partialled, passes.n_jobs))
        per_weight = sums.information / max(sums.weight, 1)
        controls.append(_Controls(inverse @ sums.score, sums.flips @ inverse, per_weight))

    assert scores is not None
    found = identify(information, scale)
    is_silent = identify(np.diag(gross), scale).constant
    status = np.select([is_silent, ~found.identified], [Status.NO_VARIATION, Status.COLLINEAR], 0)
    inverse = found.invert(information) * (status == Status.OK)[:, None]
    # By dyad, so that it does not matter to which period a change is credited. An undirected
    # network has each dyad's influence in two halves.
    dyads, copies = by_dyad(problem.network, scores), problem.network.copies
    errors = np.sqrt(np.abs(np.diag(inverse @ (dyads @ dyads.T) @ inverse.T)) * copies)
    return _Steps(
        values=inverse @ score,
        errors=errors,
        status=status,
        inverse=inverse,
        scores=scores,
        near=placement.near,
        shares=placement.split.upper,
        flips=flips @ inverse.T,
        controls=controls,
        passes=made,
        n_outside=placement.n_outside,
    )


def _root(
    steps: _Steps, cell_shifts: Floats, smoothing: Floats, room: Floats
) -> tuple[Floats, Floats]:
    """The moves within `room` that bring the predicted steps to zero, and any step that is left.

    Each shift is solved for in turn. A step depends little on the other shifts, so a few sweeps do.
    """
    row_shifts = cell_shifts[steps.near.cell]
    active = np.flatnonzero(steps.status == Status.OK)
    moves, rest = np.zeros((2, len(room)))
    shares = steps.near.shares(0.0, smoothing)
    predicted = steps.values + (shares - steps.shares) @ steps.flips

    def solve(k: int) -> None:
        rows = np.flatnonzero(row_shifts[:, k])
        near, before, flips = steps.near.select(rows), shares[rows], steps.flips[rows]
        by_others = row_shifts[rows] @ moves - row_shifts[rows, k] * moves[k]

        def shares_at(move: float) -> Floats:
            return near.shares(by_others + row_shifts[rows, k] * move, smoothing)

        def step_at(move: float) -> float:
            return predicted[k] + (shares_at(move) - before) @ flips[:, k]

        end = math.copysign(room[k], here := step_at(0))
        if step_at(end) * here < 0:
            moves[k], rest[k] = brentq(step_at, 0, end, xtol=1e-9 * room[k]), 0
        else:
            moves[k], rest[k] = (end, step_at(end)) if here else (0, 0)
        shares[rows] = shares_at(moves[k])
        predicted[:] += (shares[rows] - before) @ flips

    for _ in range(_MOST_SWEEPS if len(active) > 1 else 1):
        earlier = moves.copy()
        for k in active.tolist():
            solve(k)
        if (np.abs(moves - earlier) <= 1e-3 * room).all():
            break
    return moves, rest


def _move_controls(thetas: Floats, controls: list[_Controls], crossed: Floats) -> float:
    """Take Newton's step, after these shares have `crossed`; and give its typical size."""
    sizes = []
    for theta, of_set in zip(thetas, controls, strict=True):
        step = of_set.step + crossed @ of_set.flips
        sizes.append(math.sqrt(max(float(step @ of_set.information @ step), 0)))
        theta += step / max(sizes[-1], 1)  # A longer step could overshoot by far.
    return max(sizes)
