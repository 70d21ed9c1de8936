"""Effects as ratios θ/s: the coefficients, estimated together with the steepness.

Take a window (low, high] of width w around a threshold. A quadruple is *loose* if its upper dyads
exceed `low` and its lower ones do not exceed `high`, and *strict* if its upper dyads exceed `high`
and its lower ones do not exceed `low`. The mirror image of a loose pattern is a strict one, so the
fixed effects cancel as usual, and what is maximised is

    Σ_loose log Λ(r′θ + 2ws) + Σ_strict log Λ(r′θ − 2ws).

That is the ordinary likelihood with one more term, which is ±w on the upper dyads. docs/method.md
has the derivation, and `windows` places the windows. The device is that of Muris, *Estimation in
the fixed-effects ordered logit model*, applied to equation (4) of the paper.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dyadreg.arrays import Floats, Mask, chunks
from dyadreg.elasticities.handoffs import ElasticityProblem, Steepness
from dyadreg.elasticities.windows import Window
from dyadreg.estimators.conditional.event import fit_conditional
from dyadreg.estimators.conditional.layers import Reading, Rows
from dyadreg.estimators.conditional.passes import MakePasses, Passes
from dyadreg.estimators.identification import identify
from dyadreg.estimators.problem import Estimate, Overlap, Status

# A wider window measures s better but further from the threshold, and leaves fewer strict
# quadruples. docs/replication.md shows how little the estimate depends on this choice.
MOST_LOOSE_PER_STRICT = 4
FIRST_GUESS = 3  # The index of a typical bandwidth among the candidates.
# At θ = 0 the offset 2ws is the log of the ratio of the counts. Covariates make it a little larger.
_OFFSET_OVER_LOG_RATIO = 1.1


class _Zones:
    """Whether each row exceeds the window's low end, and whether it is at most its high end."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self._masks: dict[tuple[bool, bool], Mask] = {}

    def __reduce__(self) -> tuple[type, tuple[Window]]:
        """A worker compares its own rows faster than it could be sent the answers."""
        return _Zones, (self.window,)

    def forget(self) -> None:
        self._masks.clear()

    def side(self, problem: ElasticityProblem, high_end: bool, above: bool) -> Mask:
        """Rows of a group that takes no part are on neither side, since its ends are NaN."""
        if (high_end, above) not in self._masks:
            graph, outcome = problem.graph, problem.windows.outcome
            end = graph.by_row(self.window.high if high_end else self.window.low)
            self._masks[high_end, above] = outcome > end if above else outcome <= end
            self._masks[high_end, above][problem.left_out] = False
        return self._masks[high_end, above]


@dataclass(frozen=True)
class _WindowReading(Reading[ElasticityProblem]):
    zones: _Zones
    is_loose: bool
    widths: Floats  # Groups by offsets.

    @property
    def offsets(self) -> Floats:
        return self.widths if self.is_loose else -self.widths

    def sides(self, problem: ElasticityProblem, rows: Rows) -> tuple[Mask, Mask]:
        upper = self.zones.side(problem, high_end=not self.is_loose, above=True)
        lower = self.zones.side(problem, high_end=self.is_loose, above=False)
        return upper[rows], lower[rows]


@dataclass(frozen=True)
class CountedWindow:
    """A window, with its passes and its numbers of quadruples."""

    window: Window
    unit: float  # The width that the offset counts as 1, so that it is as large as other terms.
    passes: Passes
    n_loose: int
    n_strict: int

    @classmethod
    def of(cls, window: Window, make_passes: MakePasses, unit: float) -> "CountedWindow":
        loose, strict = window_readings(window, np.nan_to_num(window.width)[:, None] / unit)
        passes = make_passes([loose, strict], window.is_used)
        counts = passes.count(loose), passes.count(strict)
        if passes.is_all_rare:  # Only a search for separation would need the masks again.
            loose.zones.forget()
        return cls(window, unit, passes, *counts)


def window_readings(window: Window, widths: Floats) -> list[_WindowReading]:
    zones = _Zones(window)
    return [_WindowReading(zones, is_loose, widths) for is_loose in (True, False)]


def strict_roles(problem: ElasticityProblem, window: Window) -> tuple[Mask, Mask]:
    """The rows that can be upper dyads of a strict quadruple, and those that can be lower ones."""
    return _WindowReading(_Zones(window), False, np.zeros(0)).sides(problem, slice(None))


def choose_window(
    windows: list[Window], make_passes: MakePasses, guess: int
) -> tuple[int, CountedWindow]:
    """The widest window that is narrow enough, or else the last; and its index.

    The ratio of the counts falls with the width. So a few counts settle the choice, whichever
    `guess` they start from.
    """
    # Only the two latest candidates are held, since each has masks over all rows.
    latest: dict[int, CountedWindow] = {}

    def count(index: int) -> CountedWindow:
        return CountedWindow.of(windows[index], make_passes, windows[index].mean_width)

    @cache
    def log_ratio(index: int) -> float:
        """Over the log of the largest ratio allowed, so that at most 1 is narrow enough."""
        if len(latest) == 2:
            del latest[next(iter(latest))]
        found = latest[index] = count(index)
        if found.n_loose <= MOST_LOOSE_PER_STRICT * found.n_strict:
            ratio = max(found.n_loose, 1) / max(found.n_strict, 1)
            return min(math.log(ratio, MOST_LOOSE_PER_STRICT), 1.0)
        ratio = found.n_loose / max(found.n_strict, 0.1)
        return math.log(ratio, MOST_LOOSE_PER_STRICT)

    chosen = _first_narrow(len(windows), guess, log_ratio)
    found = latest.get(chosen) or count(chosen)
    latest.clear()
    return chosen, found


def _first_narrow(count: int, guess: int, ratio: Callable[[int], float]) -> int:
    """The first of `count` indices at which a falling `ratio` is at most 1, or else the last."""
    first = 0
    found = last = count - 1
    while first <= last:
        index = min(max(guess, first), last)
        if ratio(index) <= 1:
            found, last = index, index - 1
        else:
            first = index + 1
        # The log of the ratio is about proportional to the width, which halves every two steps.
        guess = index + math.ceil(2 * math.log2(max(ratio(index), 0.1)))
    return found


def fit_window(problem: ElasticityProblem, k: int, chosen: CountedWindow) -> Estimate:
    """θ and then s, the latter for a width of `chosen.unit`. There must be strict quadruples."""
    offset = _OFFSET_OVER_LOG_RATIO * math.log(chosen.n_loose / chosen.n_strict)
    n_widths = 2 if problem.periods is None else 4
    fit = fit_conditional(chosen.passes, np.append(problem.windows.starts[k], offset / n_widths))
    if not (fit.converged and fit.status.any()):
        return fit
    # Which of many maxima a search finds depends on the order of the nodes. Later searches start
    # from it, so they get the one that is nearest to zero.
    rest = chosen.passes.at_zero(fit.separating_directions)
    curved = identify(rest.information, rest.scale).basis
    return replace(fit, theta=curved @ curved.T @ fit.theta)


def divide(fit: Estimate, unit: float) -> tuple[Estimate, Steepness]:
    """From θ and s to η = θ/s. By the delta method, a dyad's influence on it is (ψ_θ − η ψ_s)/s."""
    steepness, of_terms, of_steepness = (
        fit.params[-1] / unit,
        fit.influence[:-1],
        fit.influence[-1:],
    )
    effects, status = fit.params[:-1] / steepness, fit.status[:-1].copy()
    ratios = np.where(status == Status.OK, effects, 0)[:, None]
    for rows in chunks(of_terms.shape[1]):  # In place, since these can be very large.
        if fit.influence[:, rows].any():
            of_steepness[:, rows] /= unit
            of_terms[:, rows] = (of_terms[:, rows] - ratios * of_steepness[:, rows]) / steepness
    assert fit.overlap is not None
    gradient = np.c_[np.eye(len(effects)), -ratios / unit] / steepness
    touched = None if fit.overlap.touched is None else fit.overlap.touched[:-1]
    overlap = Overlap.of(gradient @ fit.overlap.variance @ gradient.T, touched)
    estimate = replace(fit, params=effects, status=status, influence=of_terms, overlap=overlap)
    own_variance = fit.overlap.variance[-1, -1:] / unit**2
    return estimate, Steepness(np.array([steepness]), of_steepness, own_variance)
