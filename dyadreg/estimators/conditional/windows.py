"""The slopes θ together with s, the rate at which the index falls as the threshold rises.

Take a window (low, high] of width w around a threshold. A quadruple is *loose* if its upper dyads
exceed `low` and its lower ones do not exceed `high`, and *strict* if its upper dyads exceed `high`
and its lower ones do not exceed `low`. The mirror image of a loose pattern is a strict one, so the
fixed effects cancel as usual, and what is maximised is

    Σ_loose log Λ(r′θ + 2ws) + Σ_strict log Λ(r′θ − 2ws).

That is the ordinary likelihood with one more term, which is ±w on the upper dyads. docs/method.md
has the derivation, and `design.windows` places the windows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.windows import Window
from dyadreg.estimators.conditional.event import fit_conditional
from dyadreg.estimators.conditional.layers import Rows
from dyadreg.estimators.conditional.passes import Passes
from dyadreg.estimators.problem import Estimate, Problem, Status, no_estimate
from dyadreg.runtime.shared import Shared

# A wider window measures s better but further from the threshold, and leaves fewer strict
# quadruples. docs/replication.md shows how little the estimate depends on this choice.
MOST_LOOSE_PER_STRICT = 4
_FIRST_GUESS = 3  # The index of a typical bandwidth among the candidates.
# At θ = 0 the offset 2ws is the log of the ratio of the counts. Covariates make it a little larger.
_OFFSET_OVER_LOG_RATIO = 1.1


class _Zones:
    """Whether each row exceeds the window's low end, and whether it is at most its high end."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self._masks: dict[tuple[bool, bool], Mask] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker compares its own rows faster than it could be sent the answers."""
        return {"window": self.window, "_masks": {}}

    def side(self, problem: Problem, high_end: bool, above: bool) -> Mask:
        """Rows of a group that takes no part are on neither side, since its ends are NaN."""
        if (high_end, above) not in self._masks:
            assert problem.windows is not None
            graph, outcome = problem.graph, problem.windows.outcome
            end = self.window.high if high_end else self.window.low
            if len(end) > 1:
                end = np.repeat(end[graph.group], np.diff(graph.start))
            self._masks[high_end, above] = outcome > end if above else outcome <= end
        return self._masks[high_end, above]


@dataclass(frozen=True)
class _WindowReading:
    zones: _Zones
    is_loose: bool
    offsets: Floats

    def sides(self, problem: Problem, rows: Rows) -> tuple[Mask, Mask]:
        upper = self.zones.side(problem, high_end=not self.is_loose, above=True)
        lower = self.zones.side(problem, high_end=self.is_loose, above=False)
        return upper[rows], lower[rows]


@dataclass(frozen=True)
class _Candidate:
    """A window, with its passes and its numbers of quadruples."""

    window: Window
    passes: Passes
    n_loose: int
    n_strict: int

    @property
    def is_narrow_enough(self) -> bool:
        return self.n_loose <= MOST_LOOSE_PER_STRICT * self.n_strict


def fit_in_turn(
    shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[Estimate]:
    """Yield θ and then s at each threshold, with the window and its counts as details."""
    problem, guess = shared.value, _FIRST_GUESS
    assert problem.windows is not None
    for k in events:
        windows = problem.windows.candidates(k)
        if not windows:
            status = np.full(problem.x.shape[1] + 1, Status.NO_WINDOW)
            yield no_estimate(status, problem.graph.n_rows, 0)
            continue
        guess, chosen = _choose(windows, lambda w: _counted(shared, w, n_jobs, tick), guess)
        yield _fit(problem, chosen, problem.windows.starts[k])


def _counted(
    shared: Shared[Problem], window: Window, n_jobs: int, tick: Callable[[], object]
) -> _Candidate:
    zones, n_groups = _Zones(window), int(shared.value.graph.group.max()) + 1
    # In units of the mean width, the further term is about as large as the others.
    widths = np.resize(np.nan_to_num(window.width) / window.mean_width, n_groups)
    loose, strict = _WindowReading(zones, True, widths), _WindowReading(zones, False, -widths)
    passes = Passes(shared, [loose, strict], n_jobs, tick)
    return _Candidate(window, passes, passes.count(loose), passes.count(strict))


def _choose(
    windows: list[Window], count: Callable[[Window], _Candidate], guess: int
) -> tuple[int, _Candidate]:
    """The widest window that is narrow enough, or else the last; and its index.

    Among windows in which the same groups take part, the ratio of the counts falls with the width.
    So a few counts settle the choice, whichever `guess` they start from.
    """
    # Only the two latest candidates are held, since each has masks over all rows.
    latest: dict[int, _Candidate] = {}

    @cache
    def log_ratio(index: int) -> float:
        """Over the log of the largest ratio allowed, so that at most 1 is narrow enough."""
        if len(latest) == 2:
            del latest[next(iter(latest))]
        found = latest[index] = count(windows[index])
        if found.is_narrow_enough:
            ratio = max(found.n_loose, 1) / max(found.n_strict, 1)
            return min(math.log(ratio, MOST_LOOSE_PER_STRICT), 1.0)
        ratio = found.n_loose / max(found.n_strict, 0.1)
        return math.log(ratio, MOST_LOOSE_PER_STRICT)

    chosen = len(windows) - 1
    for first, last in _runs_of_the_same_groups(windows):
        if (found := _first_narrow(first, last, guess, log_ratio)) is not None:
            chosen = found
            break
    return chosen, latest.get(chosen) or count(windows[chosen])


def _runs_of_the_same_groups(windows: list[Window]) -> Iterator[tuple[int, int]]:
    first = 0
    for index, window in enumerate(windows):
        is_last = index + 1 == len(windows)
        if is_last or not np.array_equal(window.takes_part, windows[index + 1].takes_part):
            yield first, index
            first = index + 1


def _first_narrow(first: int, last: int, guess: int, ratio: Callable[[int], float]) -> int | None:
    """The first index from `first` to `last` at which a falling `ratio` is at most 1."""
    found = None
    while first <= last:
        index = min(max(guess, first), last)
        if ratio(index) <= 1:
            found, last = index, index - 1
        else:
            first = index + 1
        # The log of the ratio is about proportional to the width, which halves every two steps.
        guess = index + math.ceil(2 * math.log2(max(ratio(index), 0.1)))
    return found


def _fit(problem: Problem, chosen: _Candidate, start: Floats) -> Estimate:
    window, n_terms = chosen.window, len(start) + 1
    if chosen.n_strict == 0:
        status = np.full(n_terms, Status.WEAK_SLOPE if chosen.n_loose else Status.NO_INFORMATION)
        estimate = no_estimate(status, problem.graph.n_rows, 0)
    else:
        offset = _OFFSET_OVER_LOG_RATIO * math.log(chosen.n_loose / chosen.n_strict)
        n_widths = 2 if problem.periods is None else 4
        estimate = fit_conditional(chosen.passes, np.append(start, offset / n_widths))
        estimate.params[-1] /= window.mean_width
        estimate.influence[-1] /= window.mean_width
    details = {
        "bandwidth": window.bandwidth,
        "window_low": float(np.nanmin(window.low)),
        "window_high": float(np.nanmax(window.high)),
        "n_loose": chosen.n_loose,
        "n_strict": chosen.n_strict,
    }
    return replace(estimate, n_quadruples=chosen.n_strict, details=details)
