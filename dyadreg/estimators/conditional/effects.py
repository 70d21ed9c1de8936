"""Effects on the outcome at each threshold, from the conditional likelihood.

With P(y > c) = Λ(π(c)) and s = −∂π/∂log c, a conditional quantile that equals c moves by η = θ/s
log points for one unit of a term. `windows` estimates θ and s together. Where terms differ by
group, `group_slopes` gives each group its own s. For a dummy, `shifts` finds the finite move.

Besides the columns of the diagnostics, an estimate's details may hold:

- ``slopes`` and ``slope_influences``: s, and after it each term's own s if those differ;
- ``takes_part``: by group, whether it is used;
- ``drift`` and ``drift_influence``: what `windows.drift` gives;
- ``is_weak`` and ``n_left_out``: what `shifts.Moves` says.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dyadreg.arrays import Mask, chunks
from dyadreg.design.windows import Windows
from dyadreg.estimators.conditional import windows
from dyadreg.estimators.conditional.group_slopes import fit_group_slopes
from dyadreg.estimators.conditional.layers import Reading
from dyadreg.estimators.conditional.passes import MakePasses, Passes
from dyadreg.estimators.conditional.shifts import find_moves
from dyadreg.estimators.conditional.windows import CountedWindow
from dyadreg.estimators.problem import Estimate, Problem, Status, no_estimate
from dyadreg.runtime.shared import Shared


def fit_in_turn(
    shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[Estimate]:
    """Yield the effects at each threshold."""
    problem, guess = shared.value, windows.FIRST_GUESS
    assert problem.windows is not None

    def make_passes(readings: Sequence[Reading], groups: Mask | None) -> Passes:
        return Passes(shared, readings, n_jobs, tick, groups)

    for k in events:
        if not (candidates := problem.windows.candidates(k)):
            yield _no_effects(problem, _why_no_window(problem.windows, k))
            continue
        guess, chosen = windows.choose_window(candidates, make_passes, guess)
        estimate = _effects(problem, k, chosen, make_passes)
        details = {
            "bandwidth": chosen.window.bandwidth,
            "window_low": float(np.nanmin(chosen.window.low)),
            "window_high": float(np.nanmax(chosen.window.high)),
            "n_loose": chosen.n_loose,
            "n_strict": chosen.n_strict,
            "takes_part": chosen.window.takes_part,
        }
        yield replace(estimate, n_quadruples=chosen.n_strict, details=details | estimate.details)
        del estimate, chosen  # Their arrays would stay alive through the next fit.


def _why_no_window(placing: Windows, k: int) -> Status:
    if not placing.is_inside(k):
        return Status.NO_WINDOW
    if placing.is_empty(k):
        return Status.EMPTY_WINDOW
    return Status.NO_WINDOW if placing.bandwidth is None else Status.WIDE_WINDOW


def _no_effects(problem: Problem, reason: Status) -> Estimate:
    return no_estimate(np.full(problem.x.shape[1], reason), problem.graph.n_rows, 0)


def _effects(problem: Problem, k: int, chosen: CountedWindow, make_passes: MakePasses) -> Estimate:
    assert problem.windows is not None
    if chosen.n_strict == 0:
        return _no_effects(problem, Status.WEAK_SLOPE if chosen.n_loose else Status.NO_INFORMATION)
    fit = windows.fit_window(problem, chosen, problem.windows.starts[k])
    if chosen.n_loose == chosen.n_strict or not fit.params[-1] > 0:
        # If s has no finite estimate, that is why the terms have none, even those that separate.
        is_blamed = np.isin(fit.status, (Status.OK, Status.SEPARATED))
        status = np.where(is_blamed, Status.WEAK_SLOPE, fit.status)
        return no_estimate(status[:-1], problem.graph.n_rows, 0)

    if problem.slope_classes is None:
        estimate = _ratios(fit, chosen.unit)
    else:
        estimate = fit_group_slopes(problem, chosen, fit, make_passes)
    if (drift := windows.drift(problem, k, chosen, fit, make_passes)) is not None:
        estimate.details["drift"], estimate.details["drift_influence"] = drift
    if problem.dummies is None or not fit.converged:
        return estimate

    centres = np.where(chosen.window.takes_part, problem.windows.untreated(k), np.nan)
    slope = fit.params[-1] / chosen.unit
    moves = find_moves(problem, centres, fit.details["theta"][:-1], slope, make_passes)
    terms = problem.dummies.terms
    estimate.params[terms], estimate.status[terms] = moves.effects, moves.status
    for rows in chunks(len(moves.v)):
        estimate.influence[terms, rows] = moves.to_effects @ moves.v[rows].T
    estimate.details["is_weak"] = np.isin(np.arange(len(estimate.params)), terms[moves.is_weak])
    estimate.details["n_left_out"] = moves.n_left_out
    return estimate


def _ratios(fit: Estimate, unit: float) -> Estimate:
    """From θ and s to η. A dyad's influence on it is (ψ_θ − η ψ_s)/s."""
    slope, of_terms, of_slope = fit.params[-1] / unit, fit.influence[:-1], fit.influence[-1:]
    effects, status = fit.params[:-1] / slope, fit.status[:-1].copy()
    ratios = np.where(status == Status.OK, effects, 0)[:, None]
    for rows in chunks(of_terms.shape[1]):  # In place, since these can be very large.
        if fit.influence[:, rows].any():
            of_slope[:, rows] /= unit
            of_terms[:, rows] = (of_terms[:, rows] - ratios * of_slope[:, rows]) / slope
    details = {"slopes": np.array([slope]), "slope_influences": of_slope}
    return replace(fit, params=effects, status=status, influence=of_terms, details=details)
