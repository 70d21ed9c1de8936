"""A dummy's effect as a finite move: the shift of its rows' thresholds that leaves it nothing to
predict.

At the true η, the events y > c·exp(D′η) follow the model with zero coefficients on the dummies. So
the search is for the η at which Newton's *step* for those coefficients, from zero, vanishes. The
device is the inverse quantile regression of Chernozhukov and Hansen, and is not in the paper. The
other terms are *controls*, with free coefficients. A dyad's influence on η is J⁻¹ψ, where ψ is its
influence on the step and J is the rate at which the step falls with η.

A pass also gives the flip of every row near its threshold. Those predict the step at any nearby η,
bumps and all, so the root and J are found between passes. docs/method.md has more.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.elasticities.dummies import Dummies, unnested
from dyadreg.elasticities.handoffs import ElasticityProblem
from dyadreg.elasticities.shifted import Placement, ShiftedReading
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.estimators.conditional.passes import MakePasses, Sums
from dyadreg.estimators.identification import identify, statuses
from dyadreg.estimators.problem import Status

# J is taken over a *half-width* to either side of η, of this many standard errors. A narrower one
# makes the errors of rare dummies noisy. The next three lengths are in half-widths.
_HALF_WIDTH = 2.5
_SMOOTHING = 0.2  # Half the width of the interval over which a row is split.
_REACH = 1.75  # How far from their thresholds a pass finds the rows' flips.
_SETTLED = 0.1  # The last move, which is still made. What it leaves is of second order.

# These lengths are in units of 1/s, over which the log odds change by one.
_LEAST_HALF_WIDTH, _FIRST_HALF_WIDTH, _MOST_HALF_WIDTH = 1e-3, 0.4, 3.0
_MOST_SMOOTHING = 0.15  # Smoothing biases η by up to a sixth of the square of this.
_CLOSEST = 0.05  # How near the search goes to an η at which a dummy is silent.

_FARTHEST_START = 2  # In longest moves, since θ/s can be several times too large.
_CONTROLS_SETTLED = 0.03  # The typical change in the index that the controls' last step makes.
# Where a cell's rows leave the sample the step jumps, and the search may only circle that point.
# After this many passes it no longer waits for the half-widths and the controls to settle.
_PATIENCE = 12
_MAX_PASSES = 30
_SOLVED = 1e-4  # A move of under this many half-widths is not worth making, even between passes.
# Between passes, a root is sought with gains that halve at each turn and otherwise grow. Close to
# separation such a search can wander, and would let rounding errors decide where it ends. It then
# starts afresh with gains that never grow. Each schedule is a first gain, its growth and the tries.
_SCHEDULES = (1.0, 1.2, 30), (0.5, 1.0, 60)
_LEAST_RATE = 0.01  # In units of s. A step that falls more slowly gives no standard error.
# With fewer rows crossing their thresholds, J has under this many of its own standard errors.
_SOUND_Z = 2.0


@dataclass(frozen=True)
class Moves:
    """By dummy, with effects and influences in the units of the problem's columns."""

    effects: Floats
    status: Ints
    to_effects: Floats  # Dummies by terms. The influences are `to_effects @ v.T`.
    v: Floats  # Rows by terms, as in `Sums`, from the search's last pass.
    is_weak: Mask  # Whether so few rows lie near their thresholds that the error is a guess.
    n_left_out: int  # Rows whose thresholds lie outside the recorded range.


class _Prediction:
    """What one pass says of the steps at nearby η, for the `active` dummies that it identifies.

    Where two dummies nearly coincide, moving one alone would ruin their well-known sum. So moves
    and steps are here along *directions* that the information leaves uncorrelated, one for each
    active dummy. A unit move shifts no cell by more than one.
    """

    def __init__(
        self, dummies: Dummies, active: Mask, placement: Placement, sums: Sums, inverse: Floats
    ) -> None:
        assert sums.v is not None
        assert sums.flips is not None
        self.near, self.shares = placement.near, placement.split.upper
        self.sums, self.flips, self.inverse, self.active = sums, sums.flips, inverse, active
        terms, sizes = dummies.terms[active], dummies.sizes[active]
        # The sizes turn a coefficient into log odds, from the untreated value to the other.
        to_log_odds = inverse[:, terms] * sizes
        directions = _uncorrelated(to_log_odds[terms] * sizes[:, None])
        shifts = dummies.treatments[:, active] @ directions
        self.directions = directions / np.abs(shifts).max(axis=0)  # Dummies by directions.
        self.cell_shifts = shifts / np.abs(shifts).max(axis=0)
        self.row_shifts = self.cell_shifts[self.near.cell]
        self.to_steps = np.linalg.solve(self.directions, to_log_odds.T).T
        variances = np.diag(self.to_steps.T @ (sums.v.T @ sums.v) @ self.to_steps)
        self.errors = np.sqrt(np.maximum(variances, 0))
        # Close to separation one row's flip can be huge, and would alone make J look steep.
        self.step_flips = np.clip(sums.flips @ self.to_steps, -self.errors, self.errors)

    def along_directions(self, by_dummy: Floats) -> Floats:
        return np.linalg.solve(self.directions, by_dummy[self.active])

    def score(self, moves: Floats, smoothing: Floats) -> Floats:
        shares = self.near.shares(self.row_shifts @ moves, smoothing)
        return self.sums.score + (shares - self.shares) @ self.flips

    def falls(self, moves: Floats, half_widths: Floats, smoothing: Floats) -> Floats:
        """Rows by steps: each row's part in the rate at which the step falls."""
        densities = self.near.densities(self.row_shifts @ moves, half_widths, smoothing)
        return self.step_flips * densities[:, None]

    def diagonal_rates(self, half_widths: Floats, smoothing: Floats) -> Floats:
        """The diagonal of J, where the pass was made."""
        falls = self.falls(np.zeros(len(self.errors)), half_widths, smoothing)
        return np.einsum("rd,rd->d", falls, self.row_shifts)


def _uncorrelated(covariance: Floats) -> Floats:
    """A root of a covariance that treats all of its variables alike, whatever their order."""
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    return errors[:, None] * (vectors * np.sqrt(np.maximum(values, 1e-6)) @ vectors.T)


class _Search:
    """The state of the search. Arrays are by dummy, or by the direction that goes with it."""

    def __init__(
        self,
        problem: ElasticityProblem,
        dummies: Dummies,
        centres: Floats,
        theta: Floats,
        steepness: float,
    ) -> None:
        self.dummies, self.is_treated = dummies, dummies.treatments != 0
        self.centres, self.unit = centres, 1 / steepness
        # A longer move could leap past the largest flow, where there may be nothing to learn.
        self.longest = problem.windows.spread or 1.0
        farthest = _FARTHEST_START * self.longest
        self.effects = np.clip(
            theta[dummies.terms] * dummies.sizes / steepness, -farthest, farthest
        )
        self.theta = theta.copy()
        self.theta[dummies.terms] = 0

        count = len(dummies.terms)
        self.half_widths = np.full(count, _FIRST_HALF_WIDTH * self.unit)
        self.cell_shifts = dummies.treatments.copy()  # Cells by directions.
        self.radius = np.full(count, self.longest)  # The longest move that each may make next.
        self.boldness = np.ones(count)  # Multiplies a move that no row's flip can guide.
        self.last_move = np.zeros(count)
        # A dummy is *silent* where none of its rows informs. `last_informative` is its latest η
        # with any information, and `nearest_uninformative` the nearest without.
        self.last_informative, self.nearest_uninformative = np.full((2, count), np.nan)
        self.why_silent = np.full(count, Status.NO_VARIATION)
        self.is_lost = np.zeros(count, bool)

    def by_cell(self, half_widths: Floats) -> Floats:
        """The directions' errors are uncorrelated, so they add up in squares."""
        return np.maximum(
            np.sqrt(self.cell_shifts**2 @ half_widths**2), _LEAST_HALF_WIDTH * self.unit
        )

    def smoothing(self) -> Floats:
        return np.minimum(_SMOOTHING * self.by_cell(self.half_widths), _MOST_SMOOTHING * self.unit)

    def reading(self) -> ShiftedReading:
        is_left_out = self.is_treated[:, self.is_lost].any(axis=1)
        shifts = np.where(is_left_out, np.nan, self.dummies.treatments @ self.effects)
        reach = _REACH * self.by_cell(self.half_widths)
        return ShiftedReading(self.centres, shifts, self.smoothing(), reach)

    def step_back(self, is_silent: Mask, placement: Placement) -> bool:
        """Take the dummies that have fallen silent back; and say whether there were any."""
        is_silent = is_silent & ~self.is_lost
        has_rows = placement.n_inside @ self.is_treated > 0
        had_rows = placement.n_outside @ self.is_treated > 0
        # A dummy that informed at an earlier η has been led past the outcomes that its rows have.
        has_left = (had_rows & ~has_rows) | np.isfinite(self.last_informative)
        reasons = np.where(has_left, Status.OUT_OF_RANGE, Status.NO_VARIATION)
        self.why_silent[is_silent] = reasons[is_silent]
        back = np.where(
            np.isnan(self.last_informative), 0, (self.last_informative + self.effects) / 2
        )
        self.last_informative[~is_silent] = self.effects[~is_silent]

        steps_back = is_silent & (back != self.effects)
        self.nearest_uninformative[steps_back], self.effects[steps_back] = (
            self.effects[steps_back],
            back[steps_back],
        )
        self.is_lost |= steps_back & (
            np.abs(self.nearest_uninformative - self.last_informative) < _CLOSEST * self.unit
        )
        return bool(steps_back.any())

    def advance(self, prediction: _Prediction, is_impatient: bool) -> Mask:
        """Move the effects and the controls; and say, by active dummy, whether it has settled."""
        active = prediction.active
        room = (_REACH - _SMOOTHING) * self.half_widths[active]
        visible = (_REACH - _SMOOTHING - _SETTLED) * self.by_cell(self.half_widths)
        self.cell_shifts[:, active] = prediction.cell_shifts
        self._fit_half_widths(prediction, visible)
        wanted = self._solve(prediction, room)
        score = prediction.score(wanted, self.smoothing())
        typical = self._move_controls(prediction, prediction.inverse @ score)

        # Past the rows that the pass saw, the model says that a step falls at the rate s.
        is_far = np.abs(wanted) >= room
        wanted += is_far * self.boldness[active] * (score @ prediction.to_steps) * self.unit

        # Moves get shorter whenever they turn.
        half_widths, last = self.half_widths[active], prediction.along_directions(self.last_move)
        has_turned = (wanted * last < 0) & (
            np.minimum(abs(wanted), abs(last)) > _SOLVED * half_widths
        )
        radius = np.where(has_turned, np.abs(last) / 2, 1.5 * self.radius[active])
        radius = np.minimum(np.maximum(radius, _SETTLED * half_widths / 2), self.longest)
        self.radius[active] = radius
        self.boldness[active] = np.where(is_far & ~has_turned, 2 * self.boldness[active], 1)
        moves = np.clip(wanted, -radius, radius)
        is_blocked = self._move_effects(active, prediction.directions @ moves)

        is_root = ((moves == wanted) & ~is_far) | has_turned
        is_short = np.abs(moves) <= _SETTLED * half_widths
        is_steady = (
            self.by_cell(self.half_widths) <= visible
        ).all() and typical < _CONTROLS_SETTLED
        return is_root & is_short & ~is_blocked & (is_steady or is_impatient)

    def _fit_half_widths(self, prediction: _Prediction, visible: Floats) -> None:
        """Make each `_HALF_WIDTH` standard errors, from the rows within `visible` of each cell."""
        active = prediction.active
        for _ in range(6):
            half_widths = np.minimum(self.by_cell(self.half_widths), visible)
            rates = np.maximum(
                prediction.diagonal_rates(half_widths, self.smoothing()), _LEAST_RATE / self.unit
            )
            wanted = np.clip(
                _HALF_WIDTH * prediction.errors / rates / self.unit,
                _LEAST_HALF_WIDTH,
                _MOST_HALF_WIDTH,
            )
            # An error depends on the half-width that measures it, so it is approached in half
            # steps.
            self.half_widths[active] = np.sqrt(self.half_widths[active] * wanted * self.unit)

    def _solve(self, prediction: _Prediction, room: Floats) -> Floats:
        """The move in each direction, within its room, that brings the predicted steps to zero."""
        smoothing, half_widths = self.smoothing(), self.half_widths[prediction.active]
        # Where few rows are near, a fifth of the model's own rate keeps the moves finite.
        rates = np.maximum(
            prediction.diagonal_rates(self.by_cell(self.half_widths), smoothing), 0.2 / self.unit
        )
        for first_gain, growth, n_tries in _SCHEDULES:
            moves, before = np.zeros((2, len(room)))
            gains = np.full(len(room), first_gain)
            for _ in range(n_tries):
                change = prediction.score(moves, smoothing) @ prediction.to_steps / rates
                is_stuck = (np.abs(moves) >= room) & (moves * change > 0)
                is_solved = np.abs(change) < _SOLVED * half_widths
                if (is_stuck | is_solved).all():
                    return moves
                change[is_solved] = 0
                gains = np.where(change * before < 0, gains / 2, np.minimum(growth * gains, 4))
                moves, before = np.clip(moves + gains * change, -room, room), change
        return moves

    def _move_controls(self, prediction: _Prediction, newton: Floats) -> float:
        """Take Newton's step for the controls, and give its typical change in the index."""
        terms, sums = self.dummies.terms[prediction.active], prediction.sums
        newton[terms] = self.theta[terms] = 0
        typical = math.sqrt(max(float(newton @ sums.information @ newton), 0) / sums.weight)
        self.theta += newton / max(typical, 1)
        return typical

    def _move_effects(self, active: Mask, moves: Floats) -> Mask:
        """Make the moves, but only halfway to an uninformative η; and say where one was met."""
        to_uninformative = (self.nearest_uninformative - self.effects)[active]
        is_blocked = (moves * to_uninformative > 0) & (np.abs(moves) >= np.abs(to_uninformative))
        self.is_lost[active] = is_blocked & (np.abs(to_uninformative) < _CLOSEST * self.unit)
        self.last_move[active] = np.where(is_blocked, to_uninformative / 2, moves)
        self.effects[active] += self.last_move[active]
        return is_blocked


def find_moves(
    problem: ElasticityProblem,
    centres: Floats,
    theta: Floats,
    steepness: float,
    make_passes: MakePasses,
) -> Moves:
    """The dummies' effects at the thresholds `centres`, searched for from θ and s there."""
    assert problem.dummies is not None
    dummies, of_dummies = unnested(problem.dummies)
    recoding = np.eye(len(theta))  # The search's columns are the problem's, times this.
    recoding[np.ix_(dummies.terms, dummies.terms)] = of_dummies
    search = _Search(problem, dummies, centres, np.linalg.solve(recoding, theta), steepness)
    no_directions = np.zeros((0, len(theta)))
    for count in range(1, _MAX_PASSES + 1):
        sums = prediction = placement = None  # The last pass's arrays are as long as the rows.
        reading = search.reading()
        sums = make_passes([reading], None)(recoding @ search.theta, no_directions, INFLUENCES)
        if dummies is not problem.dummies:
            sums = _recoded(sums, recoding)
        # The traces of split rows must not count as information.
        placement, curved = (
            reading.placement(problem),
            identify(sums.information, sums.scale + 1e-3),
        )
        is_silent = curved.constant[dummies.terms]
        if count < _MAX_PASSES and search.step_back(is_silent, placement):
            continue
        active = curved.identified[dummies.terms]
        status = np.where(is_silent, search.why_silent, statuses(curved, curved)[dummies.terms])
        prediction = _Prediction(dummies, active, placement, sums, curved.invert(sums.information))
        if not active.any():
            break
        is_settled = search.advance(prediction, count > _PATIENCE)
        if is_settled.all():
            break
        status[np.flatnonzero(active)[~is_settled]] = Status.FAILED
    assert prediction is not None
    assert placement is not None
    return _as_written(_with_influences(search, prediction, status, placement), of_dummies)


def _recoded(sums: Sums, recoding: Floats) -> Sums:
    assert sums.v is not None
    assert sums.flips is not None
    return replace(
        sums,
        score=sums.score @ recoding,
        information=recoding.T @ sums.information @ recoding,
        v=sums.v @ recoding,
        flips=sums.flips @ recoding,
    )


def _as_written(moves: Moves, recoding: Floats) -> Moves:
    """The moves of the formula's own dummies, which are combinations of the search's.

    One has a gap, or is weak, if any of those that it combines is.
    """
    is_made_of = recoding != 0
    lacks = is_made_of & (moves.status != Status.OK)
    has_gap = lacks.any(axis=1)
    return replace(
        moves,
        effects=np.where(has_gap, np.nan, recoding @ np.nan_to_num(moves.effects)),
        status=np.where(has_gap, moves.status[lacks.argmax(axis=1)], Status.OK),
        to_effects=recoding @ moves.to_effects * ~has_gap[:, None],
        is_weak=(is_made_of & moves.is_weak).any(axis=1),
    )


def _with_influences(
    search: _Search, prediction: _Prediction, status: Ints, placement: Placement
) -> Moves:
    dummies, active, v = search.dummies, prediction.active, prediction.sums.v
    assert v is not None
    moves, half_widths = (
        prediction.along_directions(search.last_move),
        search.by_cell(search.half_widths),
    )
    falls = prediction.falls(moves, half_widths, search.smoothing())
    jacobian = falls.T @ prediction.row_shifts
    noise = np.linalg.norm(falls * prediction.row_shifts, axis=0)
    is_weak = np.zeros(len(status), bool)
    is_weak[active] = np.diag(jacobian) < _SOUND_Z * noise

    # A direction along which the step does not fall leaves its own dummy without an estimate. For
    # the sake of the others' errors, it is given the model's rate, which is s.
    is_flat = np.diag(jacobian) <= _LEAST_RATE / search.unit
    flat = np.flatnonzero(active)[is_flat]
    status[flat[status[flat] == Status.OK]] = Status.WEAK_STEEPNESS
    jacobian[:, is_flat] = np.eye(len(jacobian))[:, is_flat] / search.unit

    to_effects = np.zeros((len(status), v.shape[1]))
    to_effects[active] = prediction.directions @ np.linalg.pinv(jacobian) @ prediction.to_steps.T
    to_effects *= ((status == Status.OK) / dummies.sizes)[:, None]
    effects = np.where(status == Status.OK, search.effects / dummies.sizes, np.nan)
    n_left_out = int(placement.n_outside.sum()) if (status == Status.OK).any() else 0
    return Moves(effects, status, to_effects, v, is_weak, n_left_out)
