"""A dummy's effect: the shift of its rows' thresholds that leaves it nothing to predict."""

import math
from dataclasses import dataclass, fields
from itertools import count

import numpy as np

from dyadreg.arrays import CHUNK, Floats, Ints, Mask, chunks
from dyadreg.design.clustering import NODES_IN_QUADRUPLE, by_dyad
from dyadreg.elasticities.dummies import Variable
from dyadreg.elasticities.handoffs import ElasticityProblem
from dyadreg.elasticities.windows import Window
from dyadreg.estimators.conditional.cluster_scores import LastPass, cluster_scores
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.estimators.conditional.layers import Reading, Rows, SplitRows
from dyadreg.estimators.conditional.passes import MakePasses
from dyadreg.estimators.problem import Estimate, Overlap, Status, identify

# --------------------------------------------------------------------------------------------------
# The events y > c·exp(D′η), and how the likelihood's score changes as η moves.
#
# Outcomes and thresholds are on the effects' scale here, so a treated row's threshold is c + D′η.
# A row close to it is *split*: its upper share is the part of a small interval around its outcome
# that lies above the threshold. The score is then continuous in η, and counts are interpolated.

# A row with a share this small adds nothing to any sum, and yet a pass finds its flip.
_TRACE = 1e-25
_SHARPEST = 1e-6  # The share of its smoothing that a row keeps when its threshold is at a limit.


@dataclass(frozen=True)
class NearRows:
    """Treated rows whose outcomes lie near their thresholds."""

    cell: Ints
    low: Floats  # The ends of the interval that the outcome stands for.
    high: Floats
    threshold: Floats
    floor: Floats  # The ends of the range that the row's group records.
    ceiling: Floats

    def select(self, chosen: Ints) -> "NearRows":
        return NearRows(*(getattr(self, member.name)[chosen] for member in fields(self)))

    def shares(self, moves: Floats | float, smoothing: Floats) -> Floats:
        """Each row's upper share, if its threshold rose by `moves`. `smoothing` is by cell."""
        threshold = np.clip(self.threshold + moves, self.floor, self.ceiling)
        room = np.minimum(threshold - self.floor, self.ceiling - threshold)
        most = smoothing[self.cell]
        radius = np.clip(room, _SHARPEST * most, most)
        above = self._excess(threshold - radius) - self._excess(threshold + radius)
        return np.clip(above / (2 * radius), 0, 1)

    def _excess(self, points: Floats) -> Floats:
        """The mean of max(y − point, 0), for y uniform over the row's interval."""
        inside = self.high - np.clip(points, self.low, self.high)
        width = np.maximum(self.high - self.low, np.finfo(float).tiny)
        return inside**2 / (2 * width) + np.maximum(self.low - points, 0)


@dataclass(frozen=True)
class Placement:
    """Where the rows lie, relative to their thresholds."""

    upper: Mask  # By graph row.
    lower: Mask
    split: SplitRows
    near: NearRows  # The same rows as `split`.
    n_outside: int  # The treated rows whose thresholds lie outside the recorded range.


@dataclass(frozen=True)
class ShiftedReading(Reading[ElasticityProblem]):
    variable: int  # Its index in the problem.
    centres: Floats  # By group: the untreated rows' threshold, as an outcome. NaN leaves it out.
    shifts: Floats  # By cell, as are the next two. NaN leaves a cell out.
    smoothing: Floats
    reach: Floats  # Rows within this of their thresholds are split, if only by a trace.

    def __reduce__(self) -> tuple[type, tuple]:
        """A worker places its own rows faster than it could be sent the answers."""
        return ShiftedReading, tuple(getattr(self, member.name) for member in fields(self))

    def sides(self, problem: ElasticityProblem, rows: Rows) -> tuple[Mask, Mask]:
        placement = self.placement(problem)
        return placement.upper[rows], placement.lower[rows]

    def split_rows(self, problem: ElasticityProblem) -> SplitRows:
        return self.placement(problem).split

    def placement(self, problem: ElasticityProblem) -> Placement:
        if "_placement" not in vars(self):
            vars(self)["_placement"] = self._place(problem)
        return vars(self)["_placement"]

    def _place(self, problem: ElasticityProblem) -> Placement:
        windows, dummies = problem.windows, problem.variables[self.variable]
        centres = problem.graph.by_row(self.centres)
        upper, lower = windows.outcome > centres, windows.outcome <= centres

        # Whether a treated row is left out depends on its group and its cell alone.
        group, cell, low, high = dummies.group, dummies.cell, dummies.low, dummies.high
        threshold = windows.on_scale(self.centres)[group] + self.shifts[cell]
        floor, ceiling = (limit[group] for limit in windows.limits_on_scale())
        is_inside = (threshold >= floor) & (threshold <= ceiling)
        is_above = low > np.minimum(threshold + self.reach[cell], ceiling)
        is_below = high < np.maximum(threshold - self.reach[cell], floor)
        upper[dummies.rows], lower[dummies.rows] = is_inside & ~is_below, is_inside & ~is_above
        upper[problem.left_out] = lower[problem.left_out] = False

        at = np.flatnonzero(upper[dummies.rows] & lower[dummies.rows])
        near = NearRows(cell[at], low[at], high[at], threshold[at], floor[at], ceiling[at])
        shares = near.shares(0.0, self.smoothing)
        split = SplitRows(dummies.rows[at], shares + _TRACE, (1 - shares) + _TRACE)
        is_outside = ~is_inside & np.isfinite(self.centres)[group]
        return Placement(upper, lower, split, near, int(is_outside.sum()))


@dataclass(frozen=True)
class InGroups(Reading[ElasticityProblem]):
    """A shifted reading of some groups alone. Its split rows are those of all groups."""

    whole: ShiftedReading
    groups: Mask

    def sides(self, problem: ElasticityProblem, rows: Rows) -> tuple[Mask, Mask]:
        upper, lower = self.whole.sides(problem, rows)
        is_chosen = self.groups[problem.graph.group[problem.graph.sender[rows]]]
        return upper & is_chosen, lower & is_chosen

    def split_rows(self, problem: ElasticityProblem) -> SplitRows:
        return self.whole.split_rows(problem)


# --------------------------------------------------------------------------------------------------
# A dummy's effect as a finite move: the shift of its rows' thresholds that leaves it nothing to
# predict.
#
# At the true η, the events y > c·exp(D′η) follow the model with zero coefficients on a variable's
# dummies D. So the search is for the η at which Newton's *step* for those coefficients, from zero,
# vanishes. All other terms are *controls*, with free coefficients. The error comes from the two
# shifts at which a test of the step begins to reject. This is the inverse quantile regression of
# Chernozhukov and Hansen, and is not in the paper. docs/method.md has more.

# With fewer dyads on one side of the shifted threshold, simulated effects were biased and their
# intervals missed. With none, the root is only the distance to the nearest treated flow.
FEWEST_ON_A_SIDE = 5

_CRITICAL = 1.96
# These lengths are in standard errors of the shift.
_ROOM = 4.25  # How far a pass predicts the steps. Both ends of an interval lie within this.
_SMOOTHING = 0.5  # Half the interval over which a row is split.
_SETTLED = 0.25  # The last move, which is still made. What it leaves is of second order.
# These lengths are in units of 1/s, over which the log odds change by one.
_FIRST_ERROR = 0.16
_MOST_SMOOTHING = 0.15  # Smoothing biases η by up to a sixth of the square of this.

_WIDENING = 2.5  # The next pass looks this many times as far, if an end was out of sight.
_N_TRIED = 65  # The shifts at which a step is predicted.
_CONTROLS_SETTLED = 0.03  # The typical change in the index that the controls' last step makes.
_MOST_PASSES, _MOST_SWEEPS = 30, 6
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Moves:
    """By dummy, with effects and influences in the units of the problem's columns."""

    effects: Floats
    status: Ints
    to_effects: Floats  # Dummies by shifts. The influences are `to_effects @ scores`.
    scores: Floats  # As in `_Steps`, from the search's last pass; then those of any clusters.
    overlap: Overlap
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
    steps at any nearby η, bumps and all, so that the root and its interval need no further pass.
    """

    values: Floats
    errors: Floats
    status: Ints
    inverse: Floats  # Of the information. It turns scores into steps.
    scores: Floats  # Shifts by rows: each row's sum of the scores of its quadruples.
    influences: list[Floats]  # For each shift, those of its treated dyads on its step.
    placement: Placement
    flips: Floats  # Near rows by shifts.
    controls: list[_Controls]
    passes: list[LastPass]  # One for each set of groups.


@dataclass(frozen=True)
class _Treated:
    """The rows whose thresholds one shift moves."""

    rows: Ints
    dyads: Ints  # In order, and each once.
    dyad_of_row: Ints  # Indices into `dyads`.
    bounds: Floats  # The least and the most that the shift can be, before its rows stop crossing.
    reasons: Ints  # For each bound, why an effect that reaches it has no estimate.

    @classmethod
    def of(
        cls, problem: ElasticityProblem, variable: Variable, k: int, centres: Floats
    ) -> "_Treated":
        windows, dyad = problem.windows, problem.network.clusters.dyad
        at = np.flatnonzero((variable.cell_shifts[:, k] != 0)[variable.cell])
        rows, group = variable.rows[at], variable.group[at]
        dyads, dyad_of_row = np.unique(rows if dyad is None else dyad[rows], return_inverse=True)

        # The shift's own cell, which takes no other, sets the bounds.
        is_own = (variable.cell_shifts == np.eye(len(variable.terms))[k]).all(axis=1)
        centre = np.where(is_own[variable.cell[at]], windows.on_scale(centres)[group], np.nan)
        floor, ceiling = (limit[group] - centre for limit in windows.limits_on_scale())
        lowest, highest = variable.low[at] - centre, variable.high[at] - centre
        recorded = np.nan_to_num([np.fmin.reduce(floor), np.fmax.reduce(ceiling)])
        occupied = np.nan_to_num([np.fmin.reduce(lowest), np.fmax.reduce(highest)])
        # Rounding must not take a threshold at its bound out of the range.
        bounds = np.clip(occupied, *recorded * (1 - _ROUNDING))
        reasons = np.where(bounds == occupied, Status.ONE_SIDED, Status.OUT_OF_RANGE)
        return cls(rows, dyads, dyad_of_row, bounds, reasons)


class _Search:
    """The state of one variable's search. Arrays are by shift."""

    def __init__(
        self, variable: Variable, treated: list[_Treated], start: Floats, steepness: float
    ) -> None:
        self.cell_shifts, self.treated, self.steepness = variable.cell_shifts, treated, steepness
        self.least, self.most = np.transpose([one.bounds for one in treated])
        self.shifts = np.clip(start, self.least, self.most)
        self.errors = np.full(len(start), _FIRST_ERROR / steepness)
        self.moves, self.longest_moves = np.zeros(len(start)), np.full(len(start), np.inf)
        self.status = np.full(len(start), Status.NO_VARIATION)
        self.is_left_out = np.zeros(len(start), bool)  # Its rows then take no further part.
        self.is_pinned = np.zeros(len(start), bool)  # At a bound, and asking to go further.
        self.open_ends = np.ones((len(start), 2), bool)  # Those of its interval that are not found.

    def _by_cell(self, lengths: Floats) -> Floats:
        return np.sqrt(self.cell_shifts**2 @ lengths**2)

    @property
    def smoothing(self) -> Floats:
        """By cell."""
        return np.minimum(_SMOOTHING * self._by_cell(self.errors), _MOST_SMOOTHING / self.steepness)

    @property
    def is_short(self) -> Mask:
        """Whether the last move was short enough to be the last of all."""
        return np.abs(self.moves) <= _SETTLED * self.errors

    def reading(self, index: int, centres: Floats) -> ShiftedReading:
        is_left_out = (self.cell_shifts[:, self.is_left_out] != 0).any(axis=1)
        shifts = np.where(is_left_out, np.nan, self.cell_shifts @ self.shifts)
        reach = _ROOM * self._by_cell(self.errors) + self.smoothing
        return ShiftedReading(index, centres, shifts, self.smoothing, reach)

    def shares_after(self, steps: _Steps, moves: Floats) -> Floats:
        near = steps.placement.near
        return near.shares((self.cell_shifts @ moves)[near.cell], self.smoothing)

    def advance(self, steps: _Steps) -> bool:
        """Move the shifts as a pass says, and tell whether all have settled or are pinned."""
        # Rows that inform at one η and not at a further one could only ever ask for a longer move.
        has_left = (self.status == Status.OK) & (steps.status == Status.NO_VARIATION)
        self.status = np.where(self.is_left_out, self.status, steps.status)
        self.status[has_left], self.is_left_out[has_left] = Status.ONE_SIDED, True
        is_active = self.status == Status.OK

        room = _ROOM * self.errors
        sees_bounds = np.c_[self.shifts - room <= self.least, self.shifts + room >= self.most]
        moves, steps_left = self._invert(steps, room)
        moves += steps_left / self.steepness

        # A step jumps where a group's rows leave the range. Shorter moves at each turn close in.
        has_turned = moves * self.moves < 0
        longest = np.where(has_turned, np.abs(self.moves) / 2, 1.5 * self.longest_moves)
        self.longest_moves = longest = np.maximum(longest, _SETTLED * self.errors / 2)
        self.is_pinned = np.where(
            steps_left > 0, self.shifts >= self.most, self.shifts <= self.least
        )
        self.is_pinned &= is_active & (steps_left != 0)
        moved = np.clip(self.shifts + np.clip(moves, -longest, longest), self.least, self.most)
        self.moves, self.shifts = moved - self.shifts, moved

        is_root = (np.abs(moves) <= longest) & (steps_left == 0)
        has_seen_enough = (sees_bounds | ~self.open_ends).all(axis=1)
        is_settled = self.is_short & (is_root | has_turned) & has_seen_enough
        return bool((is_settled | self.is_pinned | ~is_active).all())

    def _invert(self, steps: _Steps, room: Floats) -> tuple[Floats, Floats]:
        """The moves within `room` that make the predicted steps zero, and any step that is left.

        It also sets the errors. Each shift is solved for in turn. A step depends little on the
        other shifts, and an error little on the smoothing that it sets, so a few sweeps do.
        """
        lowest = np.maximum(self.least - self.shifts, -room)
        highest = np.minimum(self.most - self.shifts, room)
        moves, steps_left = np.zeros((2, len(room)))
        for _ in range(_MOST_SWEEPS):
            earlier_moves, earlier_errors = moves.copy(), self.errors.copy()
            for k in np.flatnonzero(self.status == Status.OK).tolist():
                ends = moves[k] + _ROOM * self.errors[k] * np.array([-1, 1])
                first, last = np.clip(ends, lowest[k], highest[k])
                tried = np.linspace(first, last, _N_TRIED)
                predicted, z = self._predict(steps, k, moves, tried)
                # Sorting makes z fall with the shift, so each crossing is one number, even where
                # the step is bumpy. Where it is zero over a stretch, the root is the middle.
                levels = [_CRITICAL, _ROUNDING, -_ROUNDING, -_CRITICAL]
                lower, *stretch, upper = np.interp(levels, np.sort(z), tried[::-1])
                moves[k] = np.mean(stretch)
                steps_left[k] = predicted[-1] * (z > 0).all() + predicted[0] * (z < 0).all()
                self.open_ends[k] = z.max() < _CRITICAL, z.min() > -_CRITICAL
                self.errors[k] = (upper - lower) / (2 * _CRITICAL)
                if self.open_ends[k].any():
                    self.errors[k] = _WIDENING * room[k] / _ROOM
            changes = np.abs(moves - earlier_moves) + np.abs(self.errors - earlier_errors)
            if (changes <= _SETTLED / 5 * self.errors).all():
                break
        return moves, steps_left

    def _predict(
        self, steps: _Steps, k: int, moves: Floats, tried: Floats
    ) -> tuple[Floats, Floats]:
        """Step k and its z, if its shift made each of the `tried` moves and the others `moves`.

        The step's variance is taken to change in proportion to its treated dyads' part of it.
        """
        near, split, treated = steps.placement.near, steps.placement.split, self.treated[k]
        own = np.flatnonzero((self.cell_shifts[:, k] != 0)[near.cell])
        dyad = treated.dyad_of_row[treated.rows.searchsorted(split.rows[own])]
        order = np.argsort(dyad, kind="stable")
        own, (dyads, firsts) = own[order], np.unique(dyad[order], return_index=True)

        crossed = self.shares_after(steps, moves) - split.upper
        crossed[own] = 0
        predicted = np.full(len(tried), steps.values[k] + crossed @ steps.flips[:, k])
        influences, at_pass = steps.influences[k][dyads], np.square(steps.influences[k]).sum()
        variances = np.full(len(tried), at_pass - influences @ influences)
        rows, row_shifts = near.select(own), self.cell_shifts[near.cell[own]]
        for some in chunks(len(tried) if len(own) else 0, max(CHUNK // max(len(own), 1), 1)):
            row_moves = row_shifts @ moves + np.outer(tried[some] - moves[k], row_shifts[:, k])
            gains = (rows.shares(row_moves, self.smoothing) - split.upper[own]) * steps.flips[
                own, k
            ]
            predicted[some] += gains.sum(axis=1)
            variances[some] += np.square(influences + np.add.reduceat(gains, firsts, 1)).sum(axis=1)
        growth = np.maximum(variances / max(at_pass, _ROUNDING**2), _ROUNDING)
        return predicted, predicted / (max(steps.errors[k], _ROUNDING) * np.sqrt(growth))

    def leave_out_pinned(self, steps: _Steps) -> None:
        for k in np.flatnonzero(self.is_pinned):
            self.status[k] = self.treated[k].reasons[int(steps.values[k] > 0)]
        self.is_left_out |= self.is_pinned

    def judge(self, problem: ElasticityProblem, steps: _Steps, window: Window) -> None:
        """Make a gap of each shift that the data do not determine."""
        placement = steps.placement
        is_above, is_below = placement.upper.copy(), placement.lower.copy()
        is_above[placement.split.rows] = self.shares_after(steps, self.moves) > 1 / 2
        is_below[placement.split.rows] = ~is_above[placement.split.rows]
        for k in np.flatnonzero(self.status == Status.OK):
            treated, sizes = self.treated[k], np.abs(steps.influences[k])
            sides = _dyads_on_each_side(problem, treated, is_above, is_below)
            counts = (sides & (sizes > _ROUNDING * sizes.max())).sum(axis=1)
            if counts.min() < FEWEST_ON_A_SIDE * problem.network.copies:
                self.status[k] = Status.ONE_SIDED
            elif problem.windows.is_heaped_after(window, self.shifts[k]):
                self.status[k] = Status.HEAPED
            elif self.open_ends[k].any():
                self.status[k] = treated.reasons[self.open_ends[k].argmax()]
            # Beside a jump the controls may never settle, and yet the shifts have closed in on it.
            elif not self.is_short[k]:
                self.status[k] = Status.FAILED


def _dyads_on_each_side(
    problem: ElasticityProblem, treated: _Treated, is_above: Mask, is_below: Mask
) -> Mask:
    """Two rows by treated dyad: whether it has a treated flow above its threshold, and one below.

    Under pair effects a flow counts only if one of the dyad's other flows is on the other side.
    """
    sides, pair = np.zeros((2, len(treated.dyads)), bool), problem.graph.pair_effect
    for found, ours, other in zip(sides, (is_above, is_below), (is_below, is_above), strict=True):
        counts = ours[treated.rows]
        if pair is not None:
            untreated = other.copy()
            untreated[treated.rows] = False
            counts &= np.isin(pair[treated.rows], pair[untreated])
        found[treated.dyad_of_row[counts]] = True
    return sides


def find_moves(
    problem: ElasticityProblem,
    index: int,
    centres: Floats,
    window: Window,
    window_fit: Estimate,
    steepness: float,
    make_passes: MakePasses,
) -> Moves:
    """The effects of variable `index` at the thresholds `centres`, from the fit on `window`.

    The search starts at θ/s, and repeats these steps:

    1. Make a pass at the current η, for the steps, their errors and the flips.
    2. Find where the flips predict steps of zero, and of ±1.96 errors. If the root lies beyond the
       rows that the pass looked at, go on as the model says: a step falls with η at the rate s.
    3. Move there, but not out of the recorded range, and take Newton's step for the controls.
    """
    variable = problem.variables[index]
    start = np.linalg.solve(variable.to_terms, window_fit.theta[variable.terms]) / steepness
    treated = [_Treated.of(problem, variable, k, centres) for k in range(len(start))]
    search = _Search(variable, treated, start, steepness)

    # The controls start from the window's fit. One that separated there need not do so once the
    # thresholds have moved, so it starts at zero, and Newton's steps take it towards its limit.
    is_control = ~np.isin(np.arange(problem.x.shape[1]), variable.terms)
    group_sets = _group_sets(problem.control_classes[index], np.isfinite(centres))
    thetas = np.tile(window_fit.theta[:-1] * is_control, (len(group_sets), 1))

    for n_passes in count(1):
        steps = None  # The last pass's arrays are as long as the rows.
        reading = search.reading(index, centres)
        steps = _steps(problem, reading, treated, group_sets, thetas, make_passes)
        has_settled = search.advance(steps)
        crossed = search.shares_after(steps, search.moves) - steps.placement.split.upper
        has_settled &= _move_controls(thetas, steps.controls, crossed) < _CONTROLS_SETTLED
        if has_settled or n_passes == _MOST_PASSES:
            search.leave_out_pinned(steps)
            # Without the rows of a shift that has reached its bound, the others are found again.
            is_unfinished = search.is_pinned.any() and Status.OK in search.status
            if not is_unfinished or n_passes == _MOST_PASSES:
                break
    assert steps is not None
    search.judge(problem, steps, window)
    return _with_influences(problem, variable, search, steps)


def _with_influences(
    problem: ElasticityProblem, variable: Variable, search: _Search, steps: _Steps
) -> Moves:
    """A dyad's influence on a shift is that on its step, scaled to the error from the inversion."""
    status, is_known = search.status, search.status == Status.OK
    scales = np.divide(search.errors, steps.errors, out=np.zeros(len(status)), where=is_known)

    # The formula's dummies are combinations of the shifts, and have a gap if any of those has.
    lacks = (variable.to_terms != 0) & ~is_known
    to_terms = np.where(lacks.any(axis=1, keepdims=True), 0, variable.to_terms)
    from_steps, scores, touched = to_terms * scales, steps.scores, None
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
        n_left_out=steps.placement.n_outside if Status.OK in status else 0,
    )


def _group_sets(class_of_group: Ints | None, is_used: Mask) -> list[Mask | None]:
    """The sets of groups that each have their own coefficients for the controls; None is all."""
    if class_of_group is None:
        return [None]
    return [is_used & (class_of_group == code) for code in np.unique(class_of_group[is_used])]


def _steps(
    problem: ElasticityProblem,
    reading: ShiftedReading,
    treated: list[_Treated],
    group_sets: list[Mask | None],
    thetas: Floats,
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
    no_directions = np.zeros((0, n_terms))
    scale = 1e-3  # The traces of split rows must not count as information.
    for groups, theta in zip(group_sets, thetas, strict=True):
        in_groups = reading if groups is None else InGroups(reading, groups)
        passes = make_passes([in_groups], groups)
        sums = passes(theta, no_directions, INFLUENCES)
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
        at = theta.copy(), no_directions, sums.n_quadruples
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
    variances = np.abs(np.diag(inverse @ (dyads @ dyads.T) @ inverse.T)) * copies
    # As under `cov_adjust`, a quadruple's own variance counts once, and not in each of its dyads.
    own = np.diag(inverse) * copies
    errors = np.sqrt(
        np.maximum(variances - (NODES_IN_QUADRUPLE - 1) * own, np.fmin(variances, own))
    )
    return _Steps(
        values=inverse @ score,
        errors=errors,
        status=status,
        inverse=inverse,
        scores=scores,
        influences=[row @ dyads[:, one.dyads] for row, one in zip(inverse, treated, strict=True)],
        placement=placement,
        flips=flips @ inverse.T,
        controls=controls,
        passes=made,
    )


def _move_controls(thetas: Floats, controls: list[_Controls], crossed: Floats) -> float:
    """Take Newton's step, after these shares have `crossed`; and give its typical size."""
    sizes = []
    for theta, of_set in zip(thetas, controls, strict=True):
        step = of_set.step + crossed @ of_set.flips
        sizes.append(math.sqrt(max(float(step @ of_set.information @ step), 0)))
        theta += step / max(sizes[-1], 1)  # A longer step could overshoot by far.
    return max(sizes)
