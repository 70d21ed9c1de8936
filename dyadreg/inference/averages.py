"""Averages over dyads, and the average effects on the event's probability that they give."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.clustering import By, Clustering
from dyadreg.design.data.columns import is_dummy
from dyadreg.design.formula.functions import levels_of, show_level
from dyadreg.design.interactions import multiplied_by_hand
from dyadreg.design.network.graph import Graph, add_by
from dyadreg.design.network.indexing import node_codes, one_row_each
from dyadreg.design.scenario import (
    identified_shifts,
    is_absorbed,
    refuse_product,
    term_derivatives,
    term_shifts,
)
from dyadreg.errors import DyadregError
from dyadreg.estimators.fixed_effects.logit import Point, Solution, node_means
from dyadreg.estimators.problem import Status
from dyadreg.fitting.covariance import Covariance, Spill
from dyadreg.fitting.refit import Derived, FitInputs, Refit, refits
from dyadreg.fitting.result import FitResult, degrees_of_freedom
from dyadreg.inference.bands import Combination
from dyadreg.vocabulary.estimands import AverageEffects
from dyadreg.vocabulary.notes import Note, NoteKind, mention, mentioned
from dyadreg.vocabulary.terms import Part, Term

# --------------------------------------------------------------------------------------------------
# Averages over dyads of functions of the index, with their bias correction and influence.
#
# A counterfactual distribution and an average effect are both averages of this kind. The approach
# is that of Chernozhukov, Fernández-Val and Weidner; docs/method.md has the formulas under
# "Counterfactuals". As there, b is a row's event, P its fitted probability and w = P (1 − P).

_MAX_INFLATION = 2  # The cap keeps the factor finite where there are as many fixed effects as rows.


@dataclass(frozen=True)
class Integrand:
    """What is averaged, by graph row; and on the rows of the fit, its derivatives."""

    values: Floats  # NaN where it has no estimate
    first: Floats | float = 0.0  # in the index
    second: Floats | float = 0.0
    direct: Floats | float = 0.0  # in the slopes, with the index held fixed: terms by rows

    def __sub__(self, other: "Integrand") -> "Integrand":
        return Integrand(
            self.values - other.values,
            self.first - other.first,
            self.second - other.second,
            self.direct - other.direct,
        )


Quantity = Callable[[Refit], Integrand]


def probability(shift: Floats, refit: Refit) -> Integrand:
    """The event's probability in each row, with the terms moved by `shift`."""
    values, solution = refit.probabilities(shift), refit.solution
    if solution is None or refit.point is None or not refit.answers(shift):
        return Integrand(values)
    if shift.any() and not shift[:, solution.rows].any():  # It moves only rows at their limits.
        return Integrand(values + np.nan)
    shift = shift[:, solution.rows]
    index = refit.point.index + solution.theta @ shift
    weights = expit(index) * expit(-index)
    return Integrand(values, weights, weights * (1 - 2 * expit(index)), shift * weights)


def derivative(change: Floats, refit: Refit) -> Integrand:
    """The probability's derivative as the terms move at the rates in `change`.

    That is terms by rows, or one column for all rows. A perfectly predicted row does not move.
    """
    solution, point = refit.solution, refit.point
    values = np.zeros(len(refit.event))
    if solution is None or point is None or not refit.answers(change):
        return Integrand(values + np.nan)
    if change.shape[1] > 1:
        change = change[:, solution.rows]
    weights = point.projection.weights
    values[solution.rows] = rate = solution.theta @ change * weights
    # The first two derivatives of w in the index are w (1 − 2P) and w (1 − 6w).
    first = rate * (1 - 2 * point.probability)
    second = rate * (1 - 6 * weights)
    return Integrand(values, first, second, change * weights)


@dataclass(frozen=True)
class Linearised:
    """Some averages at one threshold. Influences are quantities by graph rows."""

    means: Floats
    influence: Floats
    # What `influence` leaves to be clustered within periods, if anything.
    through_fixed_effects: Floats
    probability: Floats  # The fitted P of each row.


@dataclass(frozen=True)
class Averaged:
    """Estimates as thresholds by quantities, with their covariance and degrees of freedom."""

    means: Floats
    cov: Floats
    df: Floats

    def combined(self, matrix: Floats) -> Combination:
        means = self.means.ravel()
        return Combination.of(matrix, means, self.cov, np.isfinite(means), self.df.ravel())


@dataclass(frozen=True)
class Averages(Derived[FitInputs]):
    """Some quantities at each of a fit's thresholds, averaged over the graph's rows in `where`."""

    quantities: Sequence[Quantity]
    where: Mask | None = None

    def select(self, indices: Ints) -> "Averages":
        return replace(self, inputs=self.inputs.select(indices))

    def influences(self, by: By) -> Generator[Floats, None, None]:
        clustering = self.options.clustering(self.design, by)
        for found in self.linearised(clustering):
            yield clustering.add_up(self.design.network, found.influence)

    def further_part(self, by: By | None = None) -> "ThroughFixedEffects | None":
        clustering = self.options.clustering(self.design, by)
        if needs_periods(self.design, clustering):
            return ThroughFixedEffects(self, clustering)
        return None

    def estimate(self) -> "Averaged":
        network = self.design.network
        n_thresholds = len(self.inputs.grid.cuts)
        n_quantities = len(self.quantities)
        clustering = self.options.clustering(self.design)
        budget = self.options.memory_gb * 1e9
        if periods := self.further_part():
            budget /= 2  # The two parts of the influence share the memory.
        collector = Covariance(network, clustering, n_thresholds, n_quantities, budget)
        by_period = Spill(n_thresholds * n_quantities, periods.count if periods else 0, budget)
        means, n_clusters = [], []
        with contextlib.closing(collector), contextlib.closing(by_period):
            for found in self.linearised(clustering):
                means.append(found.means)
                n_clusters.append(collector.add(found.influence, found.probability).n_clusters)
                if periods:
                    by_period.append(periods.add_up(found))
            cov = collector.result() + by_period.gram()
        df = np.tile(degrees_of_freedom(np.array(n_clusters))[:, None], n_quantities)
        return Averaged(np.array(means), cov, df)

    def linearised(self, clustering: Clustering) -> Iterator[Linearised]:
        """The averages at each threshold in turn."""
        n_rows = self.design.network.graph.n_rows
        weights = np.ones(n_rows) if self.where is None else 1.0 * self.where
        weights /= weights.sum()
        for refit in refits(self.inputs):
            yield self._linearised_at(refit, weights, clustering)

    def _linearised_at(self, refit: Refit, weights: Floats, clustering: Clustering) -> Linearised:
        """Each quantity's mean and influence at one threshold; `weights` add up to 1."""
        solution, point = refit.solution, refit.point
        within_periods = needs_periods(self.design, clustering)
        means = np.empty(len(self.quantities))
        influence = np.zeros((len(means), len(weights)))
        through_fixed_effects = np.zeros((len(means), len(weights) if within_periods else 0))
        probability = refit.event.astype(float)
        if solution is not None and point is not None:
            probability[solution.rows] = point.probability
            residual = 1.0 if clustering.model_based else point.residual

        # Nothing shows how far from their limit rows are that are all predicted perfectly.
        if solution is not None and not weights[solution.rows].any():
            return Linearised(
                np.full(len(means), np.nan), influence, through_fixed_effects, probability
            )

        for n, quantity in enumerate(self.quantities):
            integrand = quantity(refit)
            means[n] = integrand.values @ weights
            if np.isnan(means[n]):
                continue
            # If clusters hold nodes, the dyads averaged over are sampled too. A constant has no
            # such error, though rounding its mean would give it one.
            if clustering.holds_nodes and np.ptp(integrand.values) > 0:
                influence[n] = weights * (integrand.values - means[n])
            if solution is None or point is None:
                continue
            rows = solution.rows
            bias, on_fixed_effects, on_slopes = _loadings(solution, point, integrand, weights[rows])
            if self.options.estimator.corrected:
                means[n] -= bias
            through_slopes = on_slopes * residual
            if not clustering.model_based:
                # At bias-corrected slopes the score is not zero. Every cluster would get a share
                # of that total, which a variance would then square.
                through_slopes -= through_slopes.mean()
            influence[n, rows] += through_slopes
            if within_periods:
                inflation = residual_inflation(point.projection.graph)
                through_fixed_effects[n, rows] = on_fixed_effects * residual * inflation
            else:
                influence[n, rows] += on_fixed_effects * residual
        return Linearised(means, influence, through_fixed_effects, probability)


def _loadings(
    solution: Solution, point: Point, integrand: Integrand, weights: Floats
) -> tuple[float, Floats, Floats]:
    """An average's bias, and how each b − P moves it through the fixed effects and the slopes."""
    projection = point.projection
    first = weights * integrand.first
    on_fixed_effects = projection.fitted(first)
    gradient = solution.basis.T @ np.dot(integrand.direct, weights) + point.within @ first
    skew = projection.weights * (1 - 2 * point.probability)
    bias = float(node_means(projection, weights * integrand.second - skew * on_fixed_effects))
    return bias, on_fixed_effects, gradient @ point.inverse @ point.within


class ThroughFixedEffects:
    """The part of some averages' influence that is clustered within periods.

    A cluster is a dyad in one period, or a pair if the variance joins the two directions.

    A pair effect makes b − P sum to zero over a dyad's periods, so the influence that runs through
    the fixed effects would cancel in a cluster that holds them all. Pair effects assume
    independence over time, and so each period is a cluster here. That influence is uncorrelated
    with the one that runs through the slopes.
    """

    def __init__(self, averages: Averages, clustering: Clustering) -> None:
        self._averages = averages
        self._clustering = clustering
        graph = averages.design.network.graph
        (sender, receiver), group = clustering.ends(averages.design), graph.group[graph.sender]
        self.codes: Ints = node_codes(receiver, node_codes(sender, group))
        self.count = int(self.codes.max()) + 1
        self._rows = (sender, receiver, group)

    def add_up(self, found: Linearised) -> Floats:
        return add_by(self.codes, found.through_fixed_effects, self.count)

    def influences(self, by: By) -> Generator[Floats, None, None]:
        yield from map(self.add_up, self._averages.linearised(self._clustering))

    def keys(self, by: By) -> pd.MultiIndex:
        """The clusters by the user's ids, so that two fits can be matched."""
        ids = self._averages.design.ids
        first = one_row_each(self.codes, self.count)
        values = ids.sender_values, ids.receiver_values, ids.group_values
        levels = [pd.Index(level, tupleize_cols=False) for level in values]
        return pd.MultiIndex(levels, [codes[first] for codes in self._rows])


def needs_periods(design: Design, clustering: Clustering) -> bool:
    """Whether the part that runs through the fixed effects must be clustered within periods.

    Clustering by node sees it through the fitted values, and the model's variance takes each row
    separately, so neither needs this.
    """
    return design.network.periods is not None and not (
        clustering.holds_nodes or clustering.model_based
    )


def residual_inflation(graph: Graph) -> float:
    """Residuals understate the shocks, since the fixed effects of this graph were fitted to them.

    This is the usual √(n / (n − k)). With a pair effect for every few rows, it is far from 1.
    """
    assert graph.pair_effect is not None
    n_fixed_effects = graph.n_senders + graph.n_receivers + int(graph.pair_effect.max()) + 1
    residual_df = max(graph.n_rows - n_fixed_effects, graph.n_rows / _MAX_INFLATION**2)
    return float(np.sqrt(graph.n_rows / residual_df))


# --------------------------------------------------------------------------------------------------
# Average effects on the event's probability: of each term, or of a column that terms share.


@dataclass(frozen=True)
class _Effect:
    """One row of the results."""

    term: Term
    quantity: Quantity
    moves: list[int]  # The model's terms whose coefficients it needs, its main one first.


def average_effects(
    result: FitResult, inputs: FitInputs, where: Mask | None
) -> tuple[FitResult, Averages]:
    """The effects, averaged over the graph's rows in `where`, and what gives their influences."""
    effects, notes = _effects(inputs.design, where)
    if not effects:
        raise DyadregError(" ".join(map(str, notes)))
    averages = Averages(inputs, [effect.quantity for effect in effects], where)
    averaged = averages.estimate()
    values, main_terms = averaged.means, [effect.moves[0] for effect in effects]
    known = np.where(np.isnan(values), np.nan, 1)
    terms = tuple(effect.term for effect in effects)
    cov, df = averaged.cov * np.outer(known, known), result.path.df[:, main_terms]
    path = replace(result.path, terms=terms, params=values, cov=cov, df=df)
    diagnostics = replace(
        result.fit.diagnostics.select_terms(main_terms),
        status=_statuses(result, effects, np.isnan(values), where),
    )
    if where is not None:
        n_chosen = int(where.sum()) // inputs.design.network.copies
        fact = f"The averages are over {n_chosen:,} of {result.model.nobs:,} rows."
        notes.insert(0, Note(fact, kind=NoteKind.MEANING))
    fit = replace(result.fit, diagnostics=diagnostics)
    return FitResult(AverageEffects(), path, (fit,), result.sample, tuple(notes)), averages


def _statuses(result: FitResult, effects: list[_Effect], missing: Mask, where: Mask | None) -> Ints:
    """Why each missing effect is missing: for the reason of the first coefficient that it lacks."""
    of_coefficients = result.fit.diagnostics.status
    status = np.zeros(missing.shape, np.int8)
    otherwise = Status.FAILED if where is None else Status.ALL_PREDICTED
    for k, index in zip(*np.nonzero(missing), strict=True):
        reasons = [code for code in of_coefficients[k, effects[index].moves] if code != Status.OK]
        if reasons or result.path.converged[k]:
            status[k, index] = reasons[0] if reasons else otherwise
    return status


def _effects(design: Design, where: Mask | None) -> tuple[list[_Effect], list[Note]]:
    """The effects in the order of the model's terms, and notes on those that are by column."""
    expressions, names = design.expressions, design.terms.names
    for found in multiplied_by_hand(design.terms):
        if not _shares_a_column(design, found):
            refuse_product(design, *found)
    raw = design.covariates(design.frame)
    columns = [expressions.columns_of(term) for term in expressions.terms]
    effects, shared = [], dict[str, list[int]]()
    for n, members in enumerate(design.members.values()):
        indices = [names.index(name) for name in members if name in names]
        if not indices:
            continue
        values = np.array([raw[names[index]] for index in indices])
        is_alone = not any(columns[n] & other for other in columns[:n] + columns[n + 1 :])
        # Levels exclude each other, and each needs its coefficient to be measured from the base.
        is_one_factor = len(expressions.terms[n].factors) == len(columns[n]) == 1
        are_levels = is_one_factor and len(indices) == len(members) and _are_exclusive(values)
        is_identified = not design.terms.omitted_as_sums[:, indices].any()
        if is_alone and is_identified and (len(members) == 1 or are_levels):
            effects += _of_terms(design, indices, values)
            continue
        for column in (name for name in expressions.columns if name in columns[n]):
            shared.setdefault(column, []).extend(indices)

    by_column, notes = [], []
    for column, indices in shared.items():
        try:
            effects += _of_column(design, column, indices, where)
            by_column.append(column)
        except DyadregError as error:
            advice = "counterfactual() can make other changes to a column."
            notes.append(
                Note(f"No average effect for {mention(column)}: {error}", advice, NoteKind.GAP)
            )
    if by_column:
        fact = (
            f"The effect of a column runs through every term that holds it: {mentioned(by_column)}."
        )
        notes.insert(0, Note(fact, kind=NoteKind.MEANING))
    return sorted(effects, key=lambda effect: effect.moves[0]), notes


def _shares_a_column(design: Design, names: tuple[str, ...]) -> bool:
    """Whether the last of these terms moves with the columns of the others, as I(a * b) does."""
    expressions = design.expressions
    columns = {
        name: expressions.columns_of(term)
        for term, members in zip(expressions.terms, design.members.values(), strict=True)
        for name in members
    }
    return all(columns[name] <= columns[names[-1]] for name in names)


def _are_exclusive(values: Floats) -> bool:
    """Whether these are dummies of which each row has at most one."""
    return bool(np.isin(values, (0, 1)).all() and values.sum(axis=0).max() <= 1)


def _of_terms(design: Design, indices: list[int], values: Floats) -> list[_Effect]:
    """For one term that shares no column with another, or for the levels of such a factor."""
    terms, scale = design.terms.kept, design.terms.scale
    if not _are_exclusive(values):
        (index,) = indices
        change = np.zeros((len(scale), 1))
        change[index] = 1 / scale[index]
        return [_Effect(terms[index], partial(derivative, change), indices)]
    has_level = values.astype(bool)[:, design.network.source]
    return [
        _Effect(
            terms[index], partial(_to_level, indices, has_level, index, scale), [index, *indices]
        )
        for index in indices
    ]


def _to_level(
    levels: list[int], has_level: Mask, term: int, scale: Floats, refit: Refit
) -> Integrand:
    """From every dyad at the base to every dyad at this level."""
    shift = np.zeros((len(scale), has_level.shape[1]))
    shift[levels] = -1.0 * has_level / scale[levels, None]
    base = probability(shift, refit)
    shift[term] += 1 / scale[term]
    return probability(shift, refit) - base


def _of_column(design: Design, name: str, indices: list[int], where: Mask | None) -> list[_Effect]:
    """A dummy goes from 0 to 1, a factor from its base to each level, and a number is nudged."""
    if name in design.parsed.ids:
        raise DyadregError("it also defines the fixed effects.")
    column = design.frame[name]
    if is_absorbed(design, name):
        raise DyadregError("the fixed effects absorb its main effect, so only part of it is known.")
    factor = next((factor for factor in design.written_factors if factor.column == name), None)
    try:
        if is_dummy(column):
            at_zero, at_one = (term_shifts(design, {name: value}, where) for value in (0, 1))
            return [_Effect(Term.plain(name), partial(_between, at_zero, at_one), indices)]
        if factor is None:
            change = identified_shifts(design, term_derivatives(design, name), where)
            return [_Effect(Term.plain(name), partial(derivative, change), indices)]

        levels = {show_level(level): level for level in levels_of(column)}
        bases = [level for level in factor.base if level in levels] or list(levels)[:1]
        from_base, effects = term_shifts(design, {name: levels[bases[0]]}, where), []
        for text in (text for text in levels if text not in bases):
            term = Term(f"{name}::{text}", (Part(f"{name}::{text}", name, name, text, name),))
            # The level's own term lends it its name, if the model has one.
            for main in design.terms.kept:
                if len(main.parts) == 1 and main.level_of(factor) == text:
                    term = main
            to_level = term_shifts(design, {name: levels[text]}, where)
            effects.append(_Effect(term, partial(_between, from_base, to_level), indices))
        return effects
    except DyadregError as error:
        # A scenario's refusal becomes the end of the sentence 'No average effect for x: ...'.
        reason = str(error).split(". ")[0].rstrip(".")
        raise DyadregError(f"{reason.replace('The change', 'a change in it')}.") from None


def _between(before: Floats, after: Floats, refit: Refit) -> Integrand:
    return probability(after, refit) - probability(before, refit)
