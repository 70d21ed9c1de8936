"""Effects as coefficients over the steepness s, which may differ by group and by subgroup."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from dyadreg.arrays import Floats, Ints, Mask, chunks, take
from dyadreg.design.build import Design
from dyadreg.design.clustering import ByPair
from dyadreg.design.data.columns import is_dummy
from dyadreg.design.interactions import for_subgroups
from dyadreg.design.network.graph import Graph, Periods, add_by, compact
from dyadreg.elasticities.handoffs import Drift, ElasticityProblem, Steepness, ThresholdEffects
from dyadreg.elasticities.windows import Window
from dyadreg.estimators.conditional.cluster_scores import ClusterScores, LastPass, cluster_scores
from dyadreg.estimators.conditional.fit import fit_conditional
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, SUMS
from dyadreg.estimators.conditional.layers import Reading, Rows
from dyadreg.estimators.conditional.passes import MakePasses, Passes
from dyadreg.estimators.problem import Estimate, Overlap, Status, identify, no_estimate
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared

# --------------------------------------------------------------------------------------------------
# The subgroups in which a continuous variable has an effect of its own, as g is in x * g.


def find_subgroups(design: Design, ratios: list[int]) -> tuple[Ints | None, dict[int, Mask]]:
    """By graph row, a code for each combination of subgroups, or None if no group has two; and the
    rows of each term that marks a subgroup.

    `ratios` are the terms whose effects are a coefficient over the steepness.
    """
    graph, subgroup = design.network.graph, None
    first_rows = graph.group_starts[:-1]
    # A dummy is among the ratios only if it multiplies a variable with more values.
    raw = design.terms.raw
    dummies = {term: raw[term].is_set(graph.n_rows) for term in ratios if raw[term].two_values}
    for codes in _splits(design, ratios, list(dummies.values())):
        if np.any(np.minimum.reduceat(codes, first_rows) < np.maximum.reduceat(codes, first_rows)):
            earlier = 0 if subgroup is None else subgroup.astype(np.int64)
            subgroup = compact(earlier * (int(codes.max()) + 1) + codes)
    return subgroup, dummies


def _splits(design: Design, ratios: list[int], dummies: list[Mask]) -> Iterator[Ints]:
    """Codes by graph row, for each column that gives a variable another effect in some rows."""
    terms, graph = design.terms, design.network.graph
    yield from (is_high.view(np.uint8) for is_high in dummies)

    named: dict[str, None] = {}
    unnamed = []
    for index in (index for index in ratios if not terms.raw[index].two_values):
        parts = terms.kept[index].parts
        columns = [
            part.column
            for part in parts
            if len(parts) > 1
            and part.column in design.given
            and (part.level is not None or is_dummy(design.frame[part.column]))
        ]
        named |= dict.fromkeys(columns)
        unnamed += [] if columns else [index]
    for column in named:
        yield take(pd.factorize(design.frame[column])[0], design.network.source)

    # A product that was made by hand shows its subgroup only by the rows in which it is not zero.
    for index in set(for_subgroups(terms, ratios, graph)).intersection(unnamed):
        is_set = terms.raw[index].is_set(graph.n_rows)
        if not any(np.ptp(is_high[is_set].view(np.uint8)) == 0 for is_high in dummies):
            yield is_set.view(np.uint8)


# --------------------------------------------------------------------------------------------------
# Effects as ratios θ/s: the coefficients, estimated together with the steepness.
#
# Take a window (low, high] of width w around a threshold. A quadruple is *loose* if its upper dyads
# exceed `low` and its lower ones do not exceed `high`, and *strict* if its upper dyads exceed
# `high` and its lower ones do not exceed `low`. The mirror image of a loose pattern is a strict
# one, so the fixed effects cancel as usual, and what is maximised is
#
#     Σ_loose log Λ(r′θ + 2ws) + Σ_strict log Λ(r′θ − 2ws).
#
# That is the ordinary likelihood with one more term, which is ±w on the upper dyads. docs/method.md
# has the derivation, and `windows` places the windows. The device is that of Muris, *Estimation in
# the fixed-effects ordered logit model*, applied to equation (4) of the paper.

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
        return CountedWindow.of(
            windows[index], make_passes, float(np.nanmean(windows[index].width))
        )

    @cache
    def log_ratio(index: int) -> float:
        """Over the log of the largest ratio allowed, so that at most 1 is narrow enough."""
        if len(latest) == 2:
            del latest[next(iter(latest))]
        found = latest[index] = count(index)
        ratio = max(found.n_loose, 0.1) / max(found.n_strict, 0.1)  # Either count may be zero.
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


# --------------------------------------------------------------------------------------------------
# Effects η with a steepness s of its own for each group and each subgroup.
#
# One s for all would turn a difference in the outcome's dispersion into a difference in the
# effects. So where terms differ by group or by subgroup, each class of rows has its own. A
# quadruple of the window then has the log odds Σ ± s (x′η ± w/2) over its four rows, each with the
# s of its class. This is ours, and not in the paper.

_FLAT = 1e-6  # A group's variance in some direction, over the sample's, below which it has none.
_ALONE_FROM = 1_000  # Rows. Smaller groups share one s if the terms do not tell them apart.
_TOLERANCE = 1e-8  # The typical change in the index at which the search ends.
_LONGEST = 1.0  # The largest typical change in the index that one step may make.
_LARGEST_CHANGE = 0.5  # The share of itself by which one step may change one s.
_FURTHEST = 30  # An s that has gone this factor from the common one is bound for zero or infinity.
# Two values of s are alike if a 95% interval for their ratio holds 1, and rules out this factor.
_UNLIKE, _CRITICAL = 1.5, 1.96
_FEWEST_INSIDE = 5  # A subgroup's s rests on its rows inside the window.


def steepness_classes(
    graph: Graph, periods: Periods | None, x: Floats, terms: Ints, n_groups: int
) -> Ints | None:
    """By group, the number of its steepness; or None if `terms` allow one steepness for all.

    Users build terms that differ by group by hand, so those are found from their numbers: however
    they are coded, they are collinear within some group, though not in the whole sample. Periods
    that share pair effects must share one s, or those would not cancel.
    """
    unit_of = np.arange(n_groups) if periods is None else periods.stratum
    units, unit_index = np.unique(unit_of[graph.groups], return_inverse=True)
    if len(units) == 1 or not len(terms):
        return None

    grams = np.zeros((len(units), len(terms), len(terms)))
    n_rows, n_free = np.zeros((2, len(units)))
    starts = graph.group_starts
    for unit, first, last in zip(unit_index, starts[:-1], starts[1:], strict=True):
        columns = x[first:last].take(terms, axis=1)
        grams[unit] += columns.T @ columns
        n_nodes = np.ptp(graph.sender[first:last]) + np.ptp(graph.receiver[first:last]) + 2.0
        n_rows[unit] += last - first
        n_free[unit] += max(last - first - n_nodes, 0)

    # On this basis the terms are uncorrelated and of unit variance in the whole sample.
    variances, directions = np.linalg.eigh(grams.sum(axis=0) / graph.n_rows)
    basis = directions / np.sqrt(np.maximum(variances, np.finfo(float).eps))
    variances, directions = np.linalg.eigh(basis.T @ grams @ basis / n_rows[:, None, None])
    is_flat = variances < _FLAT
    can_tell = n_free > 2 * len(terms)  # In a tiny group, any terms are collinear.
    if not is_flat[can_tell].any():
        return None

    numbers: dict[object, int] = {}
    of_unit = np.zeros(int(unit_of.max()) + 1, np.int64)
    for index, unit in enumerate(units):
        flat = directions[index][:, is_flat[index]]
        key: object = (np.round(flat @ flat.T, 4) + 0.0).tobytes() if can_tell[index] else None
        if n_rows[index] >= _ALONE_FROM:
            key = index
        of_unit[unit] = numbers.setdefault(key, len(numbers))
    return of_unit[unit_of] if len(numbers) > 1 else None


@dataclass(frozen=True)
class _Linear:
    """Some groups' likelihood near a point, as an ordinary one in the columns of a problem."""

    problem: ElasticityProblem
    passes: Passes
    theta: Floats
    directions: Floats
    parameters: Ints  # Those of the point that it depends on.
    jacobian: Floats  # Columns by those parameters.


@dataclass(frozen=True)
class _Derivatives:
    """In η, followed by the values of s."""

    score: Floats
    expected: Floats  # The information without the terms that have mean zero.
    observed: Floats
    weight: float
    scale: float
    # For each set of groups: its parameters, its rows, and their scores in those parameters.
    scores: list[tuple[Ints, Ints, Floats]]
    by_cluster: list[ClusterScores]  # The same for the clusters of any columns.


class _Likelihood:
    """A point is η, followed by the s of each subgroup in each set of groups."""

    def __init__(
        self, problem: ElasticityProblem, k: int, chosen: CountedWindow, make_passes: MakePasses
    ) -> None:
        self.problem, self.k, self.chosen, self.n_terms = problem, k, chosen, problem.x.shape[1]
        window, self.set_of_group = chosen.window, problem.steepness_classes
        if self.set_of_group is None:
            self.set_of_group, self.sets = np.zeros(len(window.width), int), [chosen]
        else:
            self.set_of_group = compact(self.set_of_group)
            of_sets = (self.set_of_group == code for code in range(self.set_of_group.max() + 1))
            self.sets = [
                CountedWindow.of(window.of_groups(groups), make_passes, chosen.unit)
                for groups in of_sets
            ]
        # Without both kinds of quadruple, a steepness is zero or infinite.
        self.takes_part = np.array([[one.n_loose > one.n_strict > 0] for one in self.sets])
        self.class_of_row = problem.graph.by_row(self.set_of_group)
        if (subgroup := problem.subgroup) is not None:
            count = int(subgroup.max()) + 1
            self.class_of_row = self.class_of_row * count + subgroup
            upper, lower = strict_roles(problem, window)
            self.is_inside = ~upper & ~lower & problem.graph.by_row(window.is_used)
            self.is_inside[problem.left_out] = False
            n_inside = np.bincount(self.class_of_row, self.is_inside, len(self.sets) * count)
            is_enough = n_inside >= _FEWEST_INSIDE * problem.network.copies
            self.takes_part = self.takes_part & is_enough.reshape(-1, count)

    @property
    def rows_left_out(self) -> Ints:
        """Those of the subgroups that take no part, in groups that do."""
        is_left_out = ~self.takes_part & self.takes_part.any(axis=1, keepdims=True)
        in_window = self.problem.graph.by_row(self.chosen.window.is_used)
        return np.flatnonzero(is_left_out.ravel()[self.class_of_row] & in_window)

    def _passes_of(self, problem: ElasticityProblem) -> MakePasses:
        n_jobs, tick = parallel.local_jobs(self.chosen.passes.n_jobs), self.chosen.passes.tick
        return lambda readings, groups: Passes(Shared(problem), readings, n_jobs, tick, groups)

    def with_one_steepness(self, fit: Estimate) -> Estimate:
        """The window's `fit`, made again if some subgroups take no part."""
        if not len(rows := self.rows_left_out):
            return fit
        fewer = self.problem.without(np.union1d(self.problem.left_out, rows))
        counted = CountedWindow.of(self.chosen.window, self._passes_of(fewer), self.chosen.unit)
        return fit_window(fewer, self.k, counted)

    def by_group(self, point: Floats, common: Estimate) -> Iterator[_Linear]:
        """If a quadruple's rows share one s, its sums are the usual ones at (θ, s) = s (η, 1)."""
        n_terms, directions = self.n_terms, common.separating_directions
        for index in np.flatnonzero(self.takes_part):
            steepness, passes = point[n_terms + index], self.sets[index].passes
            jacobian = steepness * np.eye(n_terms + 1)
            jacobian[:, -1] = np.append(point[:n_terms], 1)
            parameters = np.append(np.arange(n_terms), n_terms + index)
            theta = steepness * jacobian[:, -1]
            yield _Linear(self.problem, passes, theta, directions, parameters, jacobian)

    def by_subgroup(self, point: Floats, common: Estimate) -> Iterator[_Linear]:
        """The columns are the derivatives of a row's log odds: s x for η, and for each subgroup
        x′η and the offset ±w/2.

        The fixed effects cancel only roughly between subgroups. To keep what is left of them apart
        from the terms, x has its node means taken out, and is centred on the rows in the window. A
        term with no estimate keeps one s for all, so that its limit stays exact.
        """
        problem, graph, subgroup = self.problem, self.problem.graph, self.problem.subgroup
        assert subgroup is not None
        n_terms, count, window = self.n_terms, self.takes_part.shape[1], self.chosen.window
        effects, steepness, is_known = point[:n_terms], point[n_terms:], common.status[:-1] == 0
        group, n_groups = graph.group[graph.sender], len(window.width)
        centres = add_by(group[self.is_inside], problem.x[self.is_inside].T, n_groups)
        centres /= np.maximum(graph.count_by_group(self.is_inside, n_groups), 1)

        x = np.zeros((graph.n_rows, n_terms + count))
        x[:, :n_terms] = problem.x - centres.T[group]
        x[np.arange(len(x)), n_terms + subgroup] = x[:, :n_terms] @ (effects * is_known)
        x[:, :n_terms] *= np.where(is_known, steepness[self.class_of_row, None], common.theta[-1])
        left_out = np.union1d(problem.left_out, self.rows_left_out)
        linear = replace(problem, x=x, offset_codes=group * count + subgroup, left_out=left_out)

        widths = np.kron(np.nan_to_num(window.width)[:, None] / self.chosen.unit, np.eye(count))
        directions = common.separating_directions[:, :-1] * ~is_known
        directions = np.pad(directions, ((0, 0), (0, 2 * count)))
        jacobian = np.eye(n_terms + count)[np.r_[: n_terms + count, n_terms : n_terms + count]]
        for index in np.flatnonzero(self.takes_part.any(axis=1)):
            of_set, own = self.sets[index].window, n_terms + index * count + np.arange(count)
            passes = self._passes_of(linear)(window_readings(of_set, widths), of_set.is_used)
            theta = np.r_[effects * ~is_known, point[own], point[own]]
            yield _Linear(linear, passes, theta, directions, np.r_[:n_terms, own], jacobian)

    def derivatives(self, point: Floats, common: Estimate, task: int) -> _Derivatives:
        n_terms, size, has_subgroups = self.n_terms, len(point), self.problem.subgroup is not None
        score, expected, crossed = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        weight = scale = 0.0
        scores: list[tuple[Ints, Ints, Floats]] = []
        by_cluster = []
        for part in (self.by_subgroup if has_subgroups else self.by_group)(point, common):
            parameters, jacobian, passes = part.parameters, part.jacobian, part.passes
            sums = passes(part.theta, part.directions, task)
            score[parameters] += sums.score @ jacobian
            expected[np.ix_(parameters, parameters)] += jacobian.T @ sums.information @ jacobian
            if not has_subgroups:  # With them, no column has these second derivatives.
                crossed[parameters[-1], :n_terms] = sums.score[:-1]
            weight += sums.weight
            scale += sums.scale * jacobian[0, 0] ** 2
            if sums.v is not None:
                rows = np.flatnonzero(sums.v.any(axis=1))
                scores.append((parameters, rows, sums.v[rows] @ jacobian))
                if part.problem.columns:
                    at = part.theta, part.directions, sums.n_quadruples, jacobian.T
                    last = LastPass(passes.readings, *at, passes.n_jobs)
                    by_cluster.append(cluster_scores(part.problem, last, (sums.v @ jacobian).T))
        observed = expected - crossed - crossed.T
        return _Derivatives(score, expected, observed, weight, scale, scores, by_cluster)

    def may_change_dispersion(
        self, point: Floats, sums: _Derivatives, to_steepness: Floats
    ) -> Mask:
        """By term, whether it marks a subgroup whose steepness may be unlike the other rows'.

        Such a dummy moves a pair's high quantiles and its low ones by different amounts. Which of
        them the threshold is depends on the fixed effects, and those are not estimated.
        """
        problem, steepness = self.problem, point[self.n_terms :]
        contrasts = np.zeros((self.n_terms, len(steepness)))
        for term, is_high in problem.subgroup_dummies.items():
            for sign, side in ((1, is_high), (-1, ~is_high)):
                sizes = np.bincount(self.class_of_row, side & self.is_inside, len(steepness))
                sizes *= self.takes_part.ravel()
                contrasts[term] += sign * sizes / max(sizes.sum(), 1)
        rows = _influences(problem, sums, contrasts / steepness @ to_steepness)
        by_pair = ByPair().add_up(problem.network, rows[:, : problem.graph.n_rows])
        log_ratios = np.abs(contrasts @ np.log(steepness))
        margins = _CRITICAL * np.linalg.norm(by_pair, axis=1)
        return (log_ratios > margins) | (log_ratios + margins > math.log(_UNLIKE))

    def maximise(self, common: Estimate) -> tuple[Floats, bool, Mask]:
        """The point, whether the search converged, and the values of s that have run off.

        Newton's method starts from the fit with a `common` s, and shortens any step that would
        change the log odds or some s by much.
        """
        theta, n_terms = common.theta, self.n_terms
        point = np.append(theta[:-1] / theta[-1], np.full(self.takes_part.size, theta[-1]))
        for _ in range(self.problem.maxiter):
            sums = self.derivatives(point, common, SUMS)
            step = _inverse(sums)[0] @ sums.score
            typical = math.sqrt(max(float(step @ sums.score), 0) / sums.weight)
            change = np.abs(step[n_terms:] / point[n_terms:]).max()
            point = point + step / max(1, typical / _LONGEST, change / _LARGEST_CHANGE)
            has_run_off = np.abs(np.log(point[n_terms:] / theta[-1])) > math.log(_FURTHEST)
            if typical < _TOLERANCE or has_run_off.any():
                break
        return point, typical < _TOLERANCE, has_run_off.reshape(self.takes_part.shape)


def with_own_steepness(
    problem: ElasticityProblem,
    k: int,
    chosen: CountedWindow,
    fit: Estimate,
    make_passes: MakePasses,
) -> ThresholdEffects:
    """The effects and the steepness behind them, starting from the window's `fit`.

    A class whose steepness has no estimate takes no part, and nor do the terms that need it.
    """
    likelihood, n_terms = _Likelihood(problem, k, chosen, make_passes), problem.x.shape[1]
    status = fit.status[:-1].copy()
    while likelihood.takes_part.any():
        common = likelihood.with_one_steepness(fit)
        if not (common.converged and common.params[-1] > 0):
            break
        point, converged, has_run_off = likelihood.maximise(common)
        if not has_run_off.any():
            status[(status == Status.OK) & (common.status[:-1] != Status.OK)] = (
                Status.WEAK_STEEPNESS
            )
            estimate = replace(fit, status=status, converged=converged)
            return _effects_at(likelihood, point, common, estimate)
        likelihood.takes_part &= ~has_run_off
    status[status == Status.OK] = Status.WEAK_STEEPNESS
    missing = no_estimate(status, problem.n_influences, 0)
    overlap = Overlap.of(np.zeros((n_terms, n_terms)), np.zeros((n_terms, len(problem.columns))))
    return ThresholdEffects(replace(missing, converged=True, overlap=overlap))


def _effects_at(
    likelihood: _Likelihood, point: Floats, common: Estimate, estimate: Estimate
) -> ThresholdEffects:
    problem, n_terms, unit = likelihood.problem, likelihood.n_terms, likelihood.chosen.unit
    sums, status = likelihood.derivatives(point, common, INFLUENCES), estimate.status
    inverse, identified = _inverse(sums)
    status[(status == Status.OK) & ~identified[:n_terms]] = Status.WEAK_STEEPNESS
    if problem.subgroup is not None:
        is_ambiguous = likelihood.may_change_dispersion(point, sums, inverse[n_terms:])
        status[(status == Status.OK) & is_ambiguous] = Status.OTHER_DISPERSION
    to_effects = inverse[:n_terms] * (status == Status.OK)[:, None] * unit
    influence = _influences(problem, sums, to_effects)

    # The first mean of the values of s is for the diagnostics. Each of the others is the steepness
    # that one term's effect rests on, with the classes weighted by their shares of its variance.
    takes_part, n_rows = likelihood.takes_part, problem.graph.n_rows
    class_of_row = np.broadcast_to(likelihood.class_of_row, n_rows)
    sizes = np.bincount(class_of_row, minlength=takes_part.size).reshape(takes_part.shape)
    n_strict = np.array([[one.n_strict] for one in likelihood.sets])
    n_strict = takes_part * n_strict * sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    variances = add_by(class_of_row, np.square(influence[:, :n_rows]), takes_part.size)
    weights = np.vstack([n_strict.ravel(), variances * takes_part.ravel()])
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny) * unit
    to_steepness = weights @ inverse[n_terms:]
    steepness = Steepness(
        weights @ point[n_terms:],
        _influences(problem, sums, to_steepness),
        np.diag(to_steepness @ sums.expected @ to_steepness.T),
    )
    touched = None
    if problem.columns:
        none = ClusterScores(np.zeros(()), np.zeros(len(problem.columns)), 0)
        touched = sum(sums.by_cluster, none).touched(n_terms)
    estimate = replace(
        estimate,
        overlap=Overlap.of(to_effects @ sums.expected @ to_effects.T, touched),
        params=np.where(status == Status.OK, point[:n_terms] * unit, np.nan),
        influence=influence,
    )
    is_used = takes_part[likelihood.set_of_group].any(axis=1) & likelihood.chosen.window.is_used
    return ThresholdEffects(
        estimate,
        groups_used=is_used,
        steepness=steepness,
        n_without_steepness=len(likelihood.rows_left_out),
    )


def _inverse(sums: _Derivatives) -> tuple[Floats, np.ndarray]:
    """The inverse of the information, and the parameters that it identifies.

    Far from the maximum the likelihood need not be concave, and the expected information serves.
    """
    curved = identify(sums.expected, sums.scale)
    excess = curved.basis.T @ (sums.observed - sums.expected / 2) @ curved.basis
    is_concave = (np.linalg.eigvalsh(excess) > 0).all()
    return curved.invert(sums.observed if is_concave else sums.expected), curved.identified


def _influences(problem: ElasticityProblem, sums: _Derivatives, weights: Floats) -> Floats:
    """Each row's influence on some combinations of the score, which are the rows of `weights`."""
    influence = np.zeros((len(weights), problem.n_influences))
    for index, (parameters, rows, scores) in enumerate(sums.scores):
        influence[:, rows] = weights[:, parameters] @ scores.T
        if sums.by_cluster:
            of_clusters = weights[:, parameters] @ sums.by_cluster[index].influence
            influence[:, problem.graph.n_rows :] += of_clusters
    return influence


# --------------------------------------------------------------------------------------------------
# Whether the steepness is the same in all the periods that share pair effects.
#
# A pair effect that is constant in log points is s times as large in log odds, so it cancels only
# if s is constant. This is a score test of that, and is ours.

_FEWEST_PERIODS = 3  # With two, every quadruple holds both, and only their sum is known.
# A test need not be local to the threshold, and a wide window gives it far more power.
_LOOSE_PER_STRICT = 200
_MOST_CLASSES = 20  # Periods without an order share this many offsets, which bounds the cost.


def measure_drift(
    problem: ElasticityProblem,
    k: int,
    chosen: CountedWindow,
    fit: Estimate,
    make_passes: MakePasses,
) -> Drift | None:
    """How s changes over the periods at threshold k, if that can be told.

    A trend in s is one more offset in the window's likelihood. Where the periods have no order,
    each has an offset of its own. The changes are Newton's first step for those from `fit`.
    """
    if problem.periods is None or not _offsets(problem, chosen.window.is_used).any():
        return None
    window = _widened(problem, k, chosen)
    widths, offsets = np.nan_to_num(window.width) / chosen.unit, _offsets(problem, window.is_used)
    count = offsets.shape[1]
    passes = make_passes(window_readings(window, np.c_[widths, widths[:, None] * offsets]), None)
    directions = np.pad(fit.separating_directions, ((0, 0), (0, count)))
    sums = passes(np.pad(fit.theta, (0, count)), directions, INFLUENCES)
    curved = identify(sums.information, sums.scale)
    weights = curved.invert(sums.information)[-count:] / fit.params[-1]
    if problem.period_ranks is None:  # Only the differences between periods are identified.
        informs = ~curved.constant[-count:, None]
        weights = informs * (weights - (informs * weights).sum(axis=0) / max(informs.sum(), 1))
    elif not curved.identified[-1]:
        return None
    assert sums.v is not None
    return Drift(weights @ sums.score, weights @ sums.v.T)


def z_of(drift: Drift) -> float:
    """The z of a trend; or for several changes, the z that has the p-value of their χ²."""
    values, vectors = np.linalg.eigh(drift.influences @ drift.influences.T)
    kept = values > 1e-9 * values[-1]
    if not kept.any():
        return np.nan
    if len(values) == 1:
        return float(drift.changes[0] / np.sqrt(values[0]))
    statistic = np.sum((drift.changes @ vectors[:, kept]) ** 2 / values[kept])
    return float(-ndtri(max(chdtrc(kept.sum(), statistic), 1e-300) / 2))


def _widened(problem: ElasticityProblem, k: int, chosen: CountedWindow) -> Window:
    """The window for the test. The log of the counts' ratio grows as its width does."""
    factor = math.log(_LOOSE_PER_STRICT, chosen.n_loose / chosen.n_strict)
    while factor > 1:
        bandwidth = factor * chosen.window.bandwidth
        if suitable := replace(problem.windows, bandwidth=bandwidth).candidates(k):
            return suitable[0]
        factor /= math.sqrt(2)
    return chosen.window


def _offsets(problem: ElasticityProblem, is_used: Mask) -> Floats:
    """Groups by offsets: a time from −½ to ½ in each stratum, or else a dummy for each period."""
    assert problem.periods is not None
    stratum, period, ranks = problem.periods.stratum, problem.periods.period, problem.period_ranks
    groups = problem.graph.groups[is_used[problem.graph.groups]]
    count = min(int(period.max()) + 1, _MOST_CLASSES) if ranks is None else 1
    offsets = np.zeros((len(stratum), count))
    for code in np.flatnonzero(np.bincount(stratum[groups]) >= _FEWEST_PERIODS):
        members = groups[stratum[groups] == code]
        if ranks is None:
            offsets[members, period[members] % count] = 1
        else:
            times = ranks[members]
            offsets[members, 0] = (times - times.min()) / np.ptp(times) - 0.5
    return offsets
