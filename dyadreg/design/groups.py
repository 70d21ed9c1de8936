"""Thresholds in data with groups: each group's own quantiles, and when common ones mislead."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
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
from dyadreg.vocabulary.notes import Note

_UNEVEN = 2  # one group's share in a tail over another's


def grid_for(design: Design, quantiles: Any, thresholds: Any, within_groups: bool) -> Grid:
    check_choice("within_groups", within_groups, (False, True))
    if not within_groups:
        return choose_grid(design.outcome, design.categories, quantiles, thresholds)
    parts, outcome = design.parts, design.outcome
    if thresholds is not None:
        raise DyadregError(
            "within_groups=True takes quantiles, since each group then has its own thresholds. "
            "Give quantiles=, or leave within_groups out."
        )
    if not parts.groups:
        raise DyadregError(
            "within_groups=True needs groups in the formula, as in "
            f"'| {parts.sender}^year + {parts.receiver}^year'."
        )
    levels = round_levels(np.sort(outcome)) if quantiles is None else quantile_levels(quantiles)
    sizes = np.bincount(design.ids.group)
    used, ordered = sizes > 0, outcome[np.lexsort((outcome, design.ids.group))]
    cuts, values = np.full((2, len(levels), len(sizes)), np.nan)
    firsts = (np.cumsum(sizes) - sizes)[used]
    cuts[:, used], values[:, used] = quantiles_of(ordered, firsts, sizes[used], levels[:, None])
    if design.categories:
        values[:] = np.nan  # Codes would mean nothing to the user.
    value_range = np.transpose([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    unknown = np.full(len(levels), np.nan)
    grid = Grid(Quantiles(levels, unknown, within=parts.groups, value_range=value_range), cuts)
    return merge(grid, np.append((cuts[1:] != cuts[:-1])[:, used].any(axis=1), True))


def group_notes(design: Design, grid: Grid) -> tuple[Note, ...]:
    """Say so where a quantile's label does not describe every group."""
    if not isinstance(grid.axis, Quantiles) or design.network.n_groups < 2:
        return ()
    group, outcome = design.ids.group, design.outcome
    sizes = np.bincount(group)
    events, used = grid.events(outcome, group), np.flatnonzero(sizes)
    below = np.array([np.bincount(group, events.at(k))[used] for k in range(len(events))])
    shares, keys = below / sizes[used], ", ".join(design.parts.groups)

    def name(place: int) -> str:
        return ", ".join(map(str, design.ids.group_values[used[place]]))

    if grid.axis.within:
        ties = shares - grid.labels[:, None] - 1 / sizes[used]
        if not (far := ties.max(axis=1) > 0.05).any():
            return ()
        k, worst = np.unravel_index(ties.argmax(), ties.shape)
        fact = (
            f"Ties, such as zeros, put more dyads at or below quantile "
            f"{listed(grid.labels[far].tolist())} in some groups: {shares[k, worst]:.0%} at "
            f"{grid.labels[k]} in {name(int(worst))}."
        )
        return (Note(fact),)
    ratios = [_unevenness(own, sizes[used]) for own in below]
    ratio, low, high = ratios[k := max(range(len(ratios)), key=lambda k: ratios[k][0])]
    if ratio < _UNEVEN:
        return ()
    fact = (
        f"A threshold is the same for every {keys}, so quantile {grid.labels[k]} leaves "
        f"{_percent(1 - shares[k, high])} of dyads above it in {name(high)} and "
        f"{_percent(1 - shares[k, low])} in {name(low)}."
    )
    return (Note(fact, "For each group's own quantiles, use within_groups=True."),)


def _unevenness(below: Floats, sizes: Ints) -> tuple[float, int, int]:
    """The odds ratio of the two most different groups, less what chance could give; and those."""
    yes, no = below + 0.5, sizes - below + 0.5
    odds, chance = np.log(yes / no), np.sqrt((1 / yes + 1 / no) * 2 * np.log(10 * len(sizes)))
    low, high = int((odds + chance).argmin()), int((odds - chance).argmax())
    return float(np.exp(odds[high] - chance[high] - odds[low] - chance[low])), low, high


def _percent(share: float) -> str:
    return f"{share:.1%}" if min(share, 1 - share) < 0.01 else f"{share:.0%}"
