"""Thresholds in data with groups: each group's own quantiles, and when common ones mislead."""

from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, count_codes, take
from dyadreg.design.build import Design
from dyadreg.design.formula.functions import show_level
from dyadreg.design.thresholds import (
    Grid,
    choose_grid,
    merge,
    quantile_levels,
    quantiles_of,
    round_levels,
)
from dyadreg.errors import DyadregError, check_choice, listed
from dyadreg.vocabulary.axes import Quantiles
from dyadreg.vocabulary.model import names_a_time
from dyadreg.vocabulary.notes import Note, private

# A common threshold draws a note if two groups' odds of lying below it differ by this factor.
_UNEVEN = 2
# Ties draw a note if they put this much more of a group below a quantile than its label says.
_TIED_SHARE = 0.05
_MOST_GRADES = 15  # A numbered part of a product with more values is taken for an id, as a firm is.


def grid_for(design: Design, quantiles: Any, thresholds: Any, within_groups: bool) -> Grid:
    """The thresholds that the user asked for, common to all groups or found within each."""
    check_choice("within_groups", within_groups, (False, True))
    if not within_groups:
        return choose_grid(design.outcome_values, design.categories, quantiles, thresholds)
    parsed, outcome = design.parsed, design.outcome
    if thresholds is not None:
        raise DyadregError(
            "within_groups=True takes quantiles, since each group then has its own thresholds. "
            "Give quantiles=, or leave within_groups out."
        )
    if not parsed.groups:
        raise DyadregError(
            "within_groups=True needs groups that both effects share, as in '| exporter^year + "
            "importer^year'. Without those, to compare like with like across years, divide the "
            "outcome by its year's mean or by a price index, and use common thresholds."
        )
    levels = round_levels(np.sort(outcome)) if quantiles is None else quantile_levels(quantiles)
    cuts, values = group_quantiles(outcome, design.ids.group, len(design.ids.group_values), levels)
    used = ~np.isnan(cuts[0])
    if design.categories:
        values[:] = np.nan  # Codes would mean nothing to the user.
    value_range = np.transpose([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    unknown = np.full(len(levels), np.nan)
    axis = Quantiles(levels, unknown, within=parsed.groups, value_range=value_range)
    grid = Grid(axis, cuts)
    differs_from_next = (cuts[1:] != cuts[:-1])[:, used].any(axis=1)
    return merge(grid, np.append(differs_from_next, True))


def group_quantiles(
    outcome: Floats, group: Ints, n_groups: int, levels: Floats
) -> tuple[Floats, Floats]:
    """Each group's cuts and the quantiles at or above them, levels by groups; NaN with no rows."""
    sizes = np.bincount(group, minlength=n_groups)
    used = sizes > 0
    ordered = outcome[np.lexsort((outcome, group))]
    cuts, values = np.full((2, len(levels), n_groups), np.nan)
    firsts = (np.cumsum(sizes) - sizes)[used]
    cuts[:, used], values[:, used] = quantiles_of(ordered, firsts, sizes[used], levels[:, None])
    return cuts, values


def group_notes(design: Design, grid: Grid) -> tuple[Note, ...]:
    """Say so where a quantile's label does not describe every group."""
    if not isinstance(grid.axis, Quantiles) or (found := _classes_of_rows(design)) is None:
        return ()
    keys, group, labels = found
    sizes, events = count_codes(group), design.events(grid)
    used = np.flatnonzero(sizes)
    below = np.array(
        [
            count_codes(group[events.at(k) != events.above], len(sizes))[used]
            for k in range(len(events))
        ]
    )
    below, sizes = below // design.network.copies, sizes // design.network.copies
    shares = below / sizes[used]

    def name(index: int) -> str:
        shown = ", ".join(map(show_level, labels[used[index]]))
        return shown if design.parsed.groups or names_a_time(keys) else private(shown)

    if grid.axis.within:
        ties = shares - grid.labels[:, None] - 1 / sizes[used]
        if not (far := ties.max(axis=1) > _TIED_SHARE).any():
            return ()
        k, worst = np.unravel_index(ties.argmax(), ties.shape)
        fact = (
            f"Ties, such as zeros, put more dyads at or below quantile "
            f"{listed(grid.labels[far].tolist())} in some groups: {shares[k, worst]:.0%} at "
            f"{grid.labels[k]} in {name(int(worst))}."
        )
        return (Note(fact),)
    ratios = [_unevenness(counts, sizes[used]) for counts in below]
    k = max(range(len(ratios)), key=lambda k: ratios[k][0])
    ratio, low, high = ratios[k]
    if ratio < _UNEVEN:
        return ()
    fact = (
        f"A threshold is the same for every {keys}, so quantile {grid.labels[k]} leaves "
        f"{_percent(1 - shares[k, high])} of dyads above it in {name(high)} and "
        f"{_percent(1 - shares[k, low])} in {name(low)}."
    )
    advice = "For each group's own quantiles, use within_groups=True."
    if not design.parsed.groups:
        advice = f"Unless you have done so, measure the outcome from its mean in each {keys}."
    return (Note(fact, advice),)


def _classes_of_rows(design: Design) -> tuple[str, Ints, list[tuple[Any, ...]]] | None:
    """What a common threshold may sort: its name, a code for each graph row, and their labels.

    That is the groups; or else the coarsest part of a product, as the grade is in school^grade.
    """
    parsed, graph = design.parsed, design.network.graph
    if design.network.n_groups > 1:
        return ", ".join(parsed.groups), take(graph.group, graph.sender), design.ids.group_values
    parts = {
        (side, key): pd.factorize(pd.Index(column, tupleize_cols=False))
        for side, keys in enumerate((parsed.sender_keys, parsed.receiver_keys))
        if len(keys) > 1
        for key, column in zip(keys, design.ids.by_column(side), strict=True)
        if names_a_time(key) or (type(column[0]) in (int, float) and len({*column}) <= _MOST_GRADES)
    }
    if not parts:
        return None
    (side, key), (codes, values) = min(parts.items(), key=lambda part: len(part[1][1]))
    return key, take(codes.astype(np.uint32), design.row_ids()[side]), [(one,) for one in values]


def _unevenness(below: Floats, sizes: Ints) -> tuple[float, int, int]:
    """The largest odds ratio between two groups beyond chance, with its low and high group."""
    # Adding a half keeps the odds finite where a group lies wholly on one side.
    yes = below + 0.5
    no = sizes - below + 0.5
    odds = np.log(yes / no)
    # This margin is a standard error, widened since the most extreme of many groups is taken.
    chance = np.sqrt((1 / yes + 1 / no) * 2 * np.log(10 * len(sizes)))
    low = int((odds + chance).argmin())
    high = int((odds - chance).argmax())
    return float(np.exp(odds[high] - chance[high] - odds[low] - chance[low])), low, high


def _percent(share: float) -> str:
    """A share as a percentage, with a decimal where it would otherwise round to 0 or 100."""
    return f"{share:.1%}" if min(share, 1 - share) < 0.01 else f"{share:.0%}"
