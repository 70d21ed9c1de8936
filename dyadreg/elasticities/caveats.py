"""What a reader must be told of elasticities: what was left out, what each row means, and which
numbers need care.

The `on_` functions give notes, which are worded once and saved. The last functions are rules for
`inference.viewing`, which judge a result whenever it is shown.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from dyadreg.arrays import Mask
from dyadreg.design import interactions
from dyadreg.design.build import Design
from dyadreg.design.formula.functions import show_level
from dyadreg.design.thresholds import Grid
from dyadreg.elasticities.handoffs import ElasticityProblem, ThresholdEffects
from dyadreg.elasticities.windows import PILE, Recorded
from dyadreg.errors import counted, listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.result import FitResult
from dyadreg.vocabulary.axes import Axis, label_ranges
from dyadreg.vocabulary.notes import (
    Caution,
    Note,
    NoteKind,
    as_literal,
    mention,
    mentioned,
    private,
)

WIDE_LOOSE_PER_STRICT = 16  # Quadruples, past which a weak s is the fault of a wide window.
_DRIFT_SIZE = 0.05  # Of the test for a drifting s, over all thresholds together.
# Beside zeros, a steepness under this made simulated elasticities several times that of the mean.
LEAST_STEEPNESS = 0.35
_MANY_ZEROS = 0.25  # The share past which a note says that the effect includes starting a flow.
_SMALL_COUNT = 10  # The largest threshold at which simulated counts showed a bias.
_MOST_PLACES = 4  # Ranges of thresholds, in one note.
_ADVICE_ON_GAPS = {
    Status.NO_WINDOW: (
        "An elasticity needs outcomes on both sides of a window around the threshold, so there is "
        "none at the zeros or at the ends of the outcome's range. At the zeros, report the "
        "coefficient; for an elasticity, fit higher quantiles."
    ),
    Status.NEAR_END: (
        "An elasticity needs measured outcomes on both sides of a window around the threshold. If "
        "the outcome is measured further out than it seems, say how far with recorded=."
    ),
    Status.NOT_RECORDED: (
        "An elasticity needs a threshold inside the range given as recorded=, which is in the "
        "units of the thresholds. Fit other thresholds, or widen that range."
    ),
    Status.HEAPED: (
        "Heaps at round numbers hide how far outcomes lie from a threshold. Round all outcomes as "
        "coarsely as the heaped ones are, or report the coefficients."
    ),
    Status.OTHER_DISPERSION: (
        "For a subgroup's effect on the flows near a threshold, fit the model without its product."
    ),
    Status.EMPTY_WINDOW: "The window holds no value of the outcome, as can happen with counts.",
    Status.WIDE_WINDOW: (
        "The window is too wide: an elasticity needs recorded outcomes on both sides of it."
    ),
}


def on_gaps(each: Sequence[ThresholdEffects], bandwidth: float | None) -> list[Note]:
    """What the user can do about each kind of gap that there is."""
    sentences = []
    for status, sentence in _ADVICE_ON_GAPS.items():
        if any(status in effects.estimate.status for effects in each):
            sentences.append(sentence)
            if status in (Status.EMPTY_WINDOW, Status.WIDE_WINDOW) and bandwidth is not None:
                sentences.append("Leave bandwidth= out, and the data will choose it.")
    return [Note("", " ".join(dict.fromkeys(sentences)), NoteKind.GAP)] if sentences else []


def on_effects_elsewhere(axis: Axis, names: Iterable[str], has_effect: Mask) -> Iterator[Note]:
    """Advice on where to put the grid. `has_effect` is thresholds by the terms with these names."""
    names_by_place: dict[str, list[str]] = {}
    for name, has in zip(names, has_effect.T, strict=True):
        if has.any():
            names_by_place.setdefault(label_ranges(axis.labels, has), []).append(name)
    places = [f"{listed(names)} at {axis.name} {at}" for at, names in names_by_place.items()]
    if places:
        yield Note(
            "", f"There is an estimate for {'; '.join(places[:_MOST_PLACES])}.", NoteKind.GAP
        )


def on_pooling(design: Design, grid: Grid, averaged: Mask) -> Iterator[Note]:
    """Name the thresholds that a term's mean leaves out."""
    terms_by_thresholds: dict[str, list[str]] = {}
    for name, has in zip(design.terms.names, averaged.T, strict=True):
        if has.any() and not has.all():
            terms_by_thresholds.setdefault(label_ranges(grid.labels, ~has), []).append(name)
    for where, names in terms_by_thresholds.items():
        whose = "" if len(names) == len(design.terms.names) else f" for {mentioned(names)}"
        fact = f"The mean{whose} leaves out {where}, where there is no estimate."
        yield Note(fact, kind=NoteKind.GAP)


def on_sample(
    design: Design, grid: Grid, problem: ElasticityProblem, each: Sequence[ThresholdEffects]
) -> Iterator[Note]:
    """Limits and zeros in the outcome, and the groups and rows that some threshold leaves out."""
    recorded = problem.windows.recorded
    show_logs = design.outcome_scale.logged and problem.windows.spread is None
    yield from _on_limits(recorded, show_logs)
    yield from _on_groups_left_out(design, grid, groups_left_out(problem, each))

    def on_rows(whose: str, counts: list[int], advice: str) -> Iterator[Note]:
        """The rows that some effects leave out, from their number at each threshold."""
        if any(counts):
            rows = counted(max(counts) // design.network.copies, "observation")
            up_to = "up to " if np.count_nonzero(counts) > 1 else ""
            fact = f"{whose} effects{grid.axis.at(np.array(counts) > 0)} leave out {up_to}{rows}."
            yield Note(fact, advice, NoteKind.GAP)

    yield from on_rows(
        "Dummies'",
        [effects.n_left_out for effects in each],
        "They would take those flows outside the recorded range.",
    )
    yield from on_rows(
        "Continuous variables'",
        [effects.n_without_steepness for effects in each],
        "Their subgroups have too few outcomes around the threshold.",
    )

    zeros = recorded.counts[0] / len(design.outcome_values) if recorded.values[0] == 0 else 0
    if problem.windows.spread is None and zeros > _MANY_ZEROS:
        fact = (
            f"With {min(zeros, 0.999):.{0 if zeros < 0.99 else 1}%} of outcomes at zero, an effect "
            "includes any start of new flows, and may then far exceed the effect on the mean."
        )
        yield Note(fact, kind=NoteKind.ASSUMPTION)

    is_small = np.array([Status.OK in effects.estimate.status for effects in each])
    is_small &= (problem.windows.thresholds <= _SMALL_COUNT).any(axis=1)
    # In levels the whole numbers may be scores, and no effect on the mean is compared with them.
    if is_small.any() and recorded.are_whole_numbers and problem.windows.spread is None:
        fact = (
            f"Counts are small{grid.axis.at(is_small)}. Elasticities can then be a third smaller "
            "than the effect on the mean, and can differ by threshold even if that is constant."
        )
        yield Note(fact, kind=NoteKind.ASSUMPTION)


def _on_limits(recorded: Recorded, show_logs: bool) -> Iterator[Note]:
    """The range that is taken as measured, if the user gave it or it leaves codes out."""
    values, is_pile = recorded.values, recorded.counts >= PILE
    least, most = recorded.least.min(), recorded.most.max()
    is_below, is_above = values < least, values > most
    # A lone outcome in a thin tail is left out of windows too, but changes nothing.
    has_floor = is_below.sum() > 1 and is_pile[is_below].any()
    has_ceiling = is_above.any() and recorded.is_capped.any()
    if recorded.stated:
        has_floor, has_ceiling = is_below.any(), most < np.inf
    ends = [("from", least)] * bool(has_floor) + [("up to", most)] * bool(has_ceiling)
    if ends:
        words = " ".join(f"{word} {np.log(end) if show_logs else end:g}" for word, end in ends)
        words = words if recorded.stated else private(words)
        advice = "" if recorded.stated else "If its limits are others, give them as recorded=."
        yield Note(f"The outcome is taken as measured only {words}.", advice, NoteKind.ASSUMPTION)


def groups_left_out(problem: ElasticityProblem, each: Sequence[ThresholdEffects]) -> Mask:
    """Thresholds by groups: those that have outcomes on both sides, and yet are not used."""
    is_left_out = np.zeros(problem.windows.thresholds.shape, bool)
    for k, is_used in enumerate(effects.groups_used for effects in each):
        if is_used is not None and is_used.any() and not is_used.all():
            event = problem.events.at(k)
            counts = [problem.graph.count_by_group(side, len(is_used)) for side in (event, ~event)]
            is_left_out[k] = np.all(counts, axis=0) & ~is_used
    return is_left_out


def _on_groups_left_out(design: Design, grid: Grid, is_left_out: Mask) -> Iterator[Note]:
    labels = design.ids.group_values
    thresholds_by_groups: dict[tuple[int, ...], Mask] = {}
    for k, at_threshold in enumerate(is_left_out):
        if groups := tuple(np.flatnonzero(at_threshold).tolist()):
            thresholds_by_groups.setdefault(groups, np.zeros(len(is_left_out), bool))[k] = True
    for groups, chosen in thresholds_by_groups.items():
        names = listed([" ".join(map(show_level, labels[group])) for group in groups], 12)
        keys = " and ".join(map(mention, design.parsed.groups))
        fact = f"Left out{grid.axis.at(chosen)}: {keys} {names}."
        yield Note(fact, "They record too few outcomes around the threshold.", NoteKind.GAP)


def on_terms(design: Design, problem: ElasticityProblem) -> Iterator[Note]:
    """The rows that do not mean what a reader would first take them to mean."""
    terms, moved = design.terms, problem.dummies
    ratios = [index for index in range(len(terms.kept)) if index not in moved]

    untreated = [value for variable in problem.variables for value in variable.untreated.tolist()]
    from_higher: dict[float, list[str]] = {}
    for index, value in zip(moved, untreated, strict=True):
        if value == max(terms.raw[index].two_values or ()):
            from_higher.setdefault(value, []).append(terms.names[index])
    for value, names in from_higher.items():
        fact = (
            f"For {mentioned(names)}, a threshold is the outcome where that dummy is {value:g}, as "
            "it is for most dyads."
        )
        yield Note(fact, kind=NoteKind.MEANING)

    for factor in design.factors:
        levels = [
            index
            for index in moved
            if len(terms.kept[index].parts) == 1 and terms.kept[index].level_of(factor)
        ]
        is_from_base = all(untreated[moved.index(index)] == 0 for index in levels)
        if len(levels) > 1 and is_from_base and factor.base:
            name, base = mention(factor.column), " or ".join(factor.base)
            fact = f"For {name}, a threshold is the outcome at the base level, {base}."
            advice = "Another base measures its effects at other flows, and so changes them."
            yield Note(fact, advice, NoteKind.MEANING)

    if local := [terms.names[index] for index in ratios if terms.raw[index].two_values]:
        fact = (
            f"Since {mentioned(local)} also multiplies a variable with more values, its effect is "
            "a rate at the threshold, and can overstate the whole move."
        )
        advice = "For the move itself, split that variable into a few classes."
        yield Note(fact, advice, NoteKind.MEANING)

    names_by_conditions: dict[str, list[str]] = {}
    for name, conditions in interactions.held_at_zero(terms).items():
        names_by_conditions.setdefault(listed(conditions), []).append(name)
    for condition, names in names_by_conditions.items():
        fact = f"The effect of {mentioned(names)} is that at {condition}."
        advice = "Centre a variable to have the effect at its mean." * (" = 0" in condition)
        yield Note(fact, advice, NoteKind.ONE_TERM)

    parsed = design.parsed
    if problem.steepness_classes is not None:
        groups = " and ".join(parsed.pair_keys or parsed.groups)
        fact = f"Effects differ by {groups}, so the outcome's dispersion is allowed to differ too."
        yield Note(fact, kind=NoteKind.ASSUMPTION)
    if problem.subgroup is not None:
        fact = "Effects differ by subgroup, so the outcome's dispersion is allowed to differ too."
        yield Note(fact, kind=NoteKind.ASSUMPTION)


def is_near_zeros(problem: ElasticityProblem, effects: ThresholdEffects) -> bool:
    """Whether raising the threshold hardly changes the odds, as happens just above the zeros."""
    recorded = problem.windows.recorded
    has_zeros = problem.windows.spread is None and recorded.values[0] == 0
    each = (one for one in effects.pooled or [effects] if one.is_usable.any())
    return bool(has_zeros and any(one.mean_steepness < LEAST_STEEPNESS for one in each))


def near_the_zeros(result: FitResult) -> Iterator[Caution]:
    cells = result.path.usable & result.at_thresholds(result.fit.diagnostics.near_zeros)
    if cells.any():
        fact = (
            "Near the zeros{at}, effects mostly reflect whether there is a flow at all, and can be "
            "many times the effect on its size."
        )
        advice = "Report the coefficients there, and elasticities at higher thresholds."
        yield Caution(cells, fact, fact, advice, warns=True)


def weak_scale(result: FitResult) -> Iterator[Caution]:
    diagnostics = result.fit.diagnostics
    weak = result.path.usable & diagnostics.weak_scale
    if not weak.any():
        return
    n_loose, n_strict = diagnostics.details["n_loose"], diagnostics.details["n_strict"]
    is_wide = result.at_thresholds(n_loose > WIDE_LOOSE_PER_STRICT * n_strict)
    if (cells := weak & is_wide).any():
        fact = (
            "Effects and errors are fragile{at}: the window is too wide, and leaves few "
            "outcomes outside it."
        )
        advice = "Give a smaller bandwidth, if the outcome has values close enough together."
        yield Caution(cells, fact, fact, advice, warns=True)
    if not (cells := weak & ~is_wide).any():
        return
    some_terms = np.any(cells.any(axis=1, keepdims=True) & result.path.usable & ~cells)
    if result.axis.has_thresholds:
        verdict = f"Effects and errors are fragile{' for {terms_at}' if some_terms else '{at}'}"
        fact = f"{verdict}: their scale is poorly determined."
        advice = ""
        if len(result.axis) > 1:
            advice = "Use between() to keep them out of bands and of tests across thresholds."
    else:
        verdict = f"The mean{' for {terms}' if some_terms else ''} is fragile"
        fact = f"{verdict}: its scale is poorly determined at one or more thresholds."
        advice = "Use fit() in place of fit_pooled() to see at which, and pool the others."
    yield Caution(cells, fact, f"{verdict}.", advice, warns=True)


def drifting_dispersion(result: FitResult) -> Iterator[Caution]:
    """Pair effects that are constant in log points cancel only if s is constant too."""
    diagnostics, model = result.fit.diagnostics, result.model
    has_order = np.isfinite(diagnostics.drift_z).any()
    z = np.nan_to_num(diagnostics.drift_z if has_order else diagnostics.unequal_z)
    n_tests = max(int(np.count_nonzero(z)), 1)
    drifts = np.abs(z) > -ndtri(_DRIFT_SIZE / 2 / n_tests)
    if not drifts.any():
        return
    strongest = int(np.abs(z).argmax())
    change = "falls" if z[strongest] > 0 else "rises"  # A greater s is a smaller dispersion.
    advice = (
        f"Controls for what makes pairs large in each {' and '.join(model.period_keys)}, such as "
        f"i({model.period_keys[0]}, log(dist)), remove part of the bias. Do not interpret them."
    )
    if model.periods_are_times:
        advice = (
            "Fit each pair's growth instead, as the guide to panels shows under 'What if the "
            f"dispersion drifts?'. {advice}"
        )
    finding = f"dispersion {change if has_order else 'differs'} {as_literal(model.over_periods)}"
    where = as_literal(result.axis.at(drifts))
    fact = (
        f"The outcome's {finding}{where} (z up to {abs(z[strongest]):.1f}). Pair effects then do "
        "not cancel, which biases effects and coefficients, even of variables that have none."
    )
    brief = f"A test finds that the outcome's {finding}, which biases estimates with pair effects."
    # A drift also matters where the test lacks the power to find it, so a table gives the caution
    # whichever thresholds it shows.
    yield Caution(result.at_thresholds(True), fact, brief, advice, warns=True)
