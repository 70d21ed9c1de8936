"""Choose the thresholds, and state the binary event at each."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.errors import DyadregError, counted, listed
from dyadreg.vocabulary.axes import (
    LABEL_DIGITS,
    Axis,
    Categories,
    Link,
    Quantiles,
    Values,
    find_category,
)
from dyadreg.vocabulary.notes import Note

# By default, an outcome with at most this many values is split at each, and not at quantiles.
_DISCRETE_UP_TO = 21
_DEFAULT_SPLITS = 10  # Default quantiles aim for at least this many different splits.
MASS_POINT = 0.01  # The share of rows that must hold one value.


@dataclass(frozen=True)
class Events:
    """Event k is `outcome` ≤ cuts[k], or its opposite if `above`.

    If `outcome` is a matrix, it has a row for each cut, and the events need not nest.
    """

    outcome: Floats
    cuts: Floats
    above: bool = False

    def __len__(self) -> int:
        return len(self.cuts)

    def at(self, k: int, rows: slice | Ints = slice(None)) -> Mask:
        """Whether event k holds in each of these rows."""
        values = (self.outcome if self.outcome.ndim == 1 else self.outcome[k])[rows]
        return values > self.cuts[k] if self.above else values <= self.cuts[k]


@dataclass(frozen=True)
class Grid:
    """An axis of thresholds, with the cuts at which the outcome is split for each."""

    axis: Axis
    cuts: Floats  # With a column for each group, if each has its own quantiles.
    notes: tuple[Note, ...] = ()

    @classmethod
    def of_values(cls, values: Floats) -> "Grid":
        """Thresholds at exactly these values of the outcome, with none merged."""
        return cls(Values(values, values), values)

    @property
    def labels(self) -> NDArray[Any]:
        return self.axis.labels

    def select(self, indices: Ints | Mask) -> "Grid":
        return Grid(self.axis.select(indices), self.cuts[indices])

    def events(self, outcome: Floats, group: Ints) -> Events:
        """The events at these thresholds, for rows with this outcome and these group codes."""
        if self.cuts.ndim == 1:
            return Events(outcome, self.cuts)
        # Counting how many of its group's cuts each row exceeds gives all groups the same cuts.
        n_exceeded = np.zeros(len(outcome))
        for cuts in self.cuts:
            n_exceeded += outcome > cuts[group]
        return Events(n_exceeded, np.arange(len(self.cuts), dtype=float))


LINK = Grid(Link(), np.zeros(1))  # A link is the event y > 0.


def choose_grid(
    outcome: Floats, categories: tuple[str, ...] | None, quantiles: Any, thresholds: Any
) -> Grid:
    """The grid for the user's quantiles or thresholds, or else a default for this outcome."""
    if quantiles is not None and thresholds is not None:
        raise DyadregError("Give quantiles or thresholds, not both.")
    if quantiles is not None:
        return _by_quantile(_sorted(outcome), quantile_levels(quantiles), categories)
    ordered = _sorted(outcome)
    if thresholds is not None:
        values = (
            _codes(thresholds, categories) if categories else _numbers(thresholds, "thresholds")
        )
        if np.isnan(values).any():
            raise DyadregError("thresholds must not hold NaN.")
        values = np.unique(values)
        labels = _without_noise(values)
        cuts = np.maximum(values, _reaching_ties(labels, ordered))
        return _by_value(ordered, labels, cuts, categories)
    distinct = ordered[:-1][ordered[1:] != ordered[:-1]]  # The largest value splits nothing.
    if categories or len(distinct) < _DISCRETE_UP_TO:
        shown = _numbers(distinct.astype(np.float32), "") if is_single(distinct) else distinct
        return _by_value(ordered, np.array(shown), distinct, categories)
    return _by_quantile(ordered, round_levels(ordered), categories)


def _sorted(outcome: Floats) -> Floats:
    """Without sorting the zeros that fill a sparse network."""
    least = outcome.min()
    ordered, others = np.full(len(outcome), least), outcome[outcome > least]
    ordered[len(outcome) - len(others) :] = np.sort(others)
    return ordered


def quantile_levels(given: Any) -> Floats:
    """Sorted levels, rounded so that 0.9 finds what np.arange made of it."""
    levels = np.round(_numbers(given, "quantiles"), LABEL_DIGITS)
    if len(outside := levels[~((levels > 0) & (levels < 1))]):
        raise DyadregError(
            "quantiles must lie strictly between 0 and 1, as in 0.5 for the median; got "
            f"{outside[0]:g}. For values of the outcome, fit with thresholds=."
        )
    return np.unique(levels)


def _numbers(given: Any, name: str) -> Floats:
    """The argument called `name` as a flat array of floats."""
    try:
        array = np.asarray(list(given) if isinstance(given, set | range) else given)
        if array.dtype == np.float32:
            short = array.astype(str).astype(float)  # This gives 0.9, not 0.89999998.
            array = np.where(array == np.rint(array), array, short)
        values = np.atleast_1d(array.astype(float))
    except (TypeError, ValueError):
        raise DyadregError(f"{name} must be numbers; got {given!r}.") from None
    if values.ndim != 1 or len(values) == 0:
        raise DyadregError(f"{name} must be one number or a flat list of them, and not empty.")
    return values


def _codes(given: Any, categories: tuple[str, ...]) -> Floats:
    """The codes of the categories that the user gave as thresholds."""
    codes = []
    for value in np.atleast_1d(np.asarray(given, object)).tolist() or [""]:
        if (code := find_category(value, categories)) is None:
            raise DyadregError(
                f"{value!r} is not a category of the outcome, which has "
                f"{listed([*map(repr, categories)], 12)}."
            )
        codes.append(code)
    return np.array(codes, float)


def _without_noise(values: Floats) -> Floats:
    """Remove the rounding noise from thresholds, so that they take in the ties at their values.

    np.arange gives 0.7999999999999999 and −2e-16 where the user means 0.8 and 0.
    """
    short = np.array([float(f"{value:.12g}") for value in values])
    short = np.where(np.isclose(short, values, rtol=1e-14, atol=0), short, values)
    if len(values) > 2 and np.isfinite(values).all():
        steps = np.diff(values)
        if np.allclose(steps, steps[0], rtol=1e-9, atol=0):
            # Even steps show which digits were meant. Adding 0.0 turns −0.0 into 0.0.
            even = np.round(values, 6 - math.floor(math.log10(steps[0]))) + 0.0
            return np.where(np.abs(even - values) < 1e-11 * steps[0], even, short)
    return short


def is_single(values: Floats) -> bool:
    """Whether these are fractions that were stored in single precision."""
    with np.errstate(over="ignore"):
        fits_single = np.array_equal(values.astype(np.float32), values)
    return fits_single and bool(np.any(values != np.rint(values)))


def _reaching_ties(values: Floats, ordered: Floats) -> Floats:
    """Cuts that take in a single-precision outcome that prints as the threshold."""
    if not is_single(ordered[ordered.searchsorted(ordered[0], side="right") - 1 :]):
        return values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.where(single.astype(str).astype(float) == values, np.maximum(single, values), values)


def _ranks(n: Ints | int, levels: Floats) -> Ints:
    """The rank, among `n` sorted values, at or just below each quantile level."""
    # A position that is whole in exact arithmetic must not round down to the rank below.
    return np.floor((n - 1) * levels * (1 + 1e-14)).astype(np.int64)


def _by_quantile(ordered: Floats, levels: Floats, categories: tuple[str, ...] | None) -> Grid:
    """Linear-interpolation quantiles. Ranks set the events, so a monotone transform keeps them."""
    below, values = quantiles_of(ordered, 0, len(ordered), levels)
    grid = Grid(Quantiles(levels, _named(below, categories, values)), below)
    return merge(grid, _last_of_each_split(ordered, below))


def quantiles_of(
    ordered: Floats, first: Ints | int, n: Ints | int, levels: Floats
) -> tuple[Floats, Floats]:
    """The cuts and the values at `levels`, among `n` sorted outcomes from index `first`."""
    ranks = _ranks(n, levels)
    below = ordered[first + ranks]
    above = ordered[first + np.minimum(ranks + 1, n - 1)]
    fraction = np.clip((n - 1) * levels - ranks, 0, 1)
    finite = np.isfinite(below) & np.isfinite(above)
    values = below.copy()
    values[finite] += fraction[finite] * (above[finite] - below[finite])
    return below, values


def _by_value(
    ordered: Floats, values: Floats, cuts: Floats, categories: tuple[str, ...] | None
) -> Grid:
    """A grid labelled by values or categories, without repeats of one split."""
    shown = _named(cuts, categories, values)
    axis = Categories(shown, shown) if categories else Values(shown, shown)
    return merge(Grid(axis, cuts), _last_of_each_split(ordered, cuts))


def _named(codes: Floats, categories: tuple[str, ...] | None, values: Floats) -> NDArray[Any]:
    """The categories' names for these codes, or `values` if the outcome is numeric."""
    return np.array(categories)[codes.astype(int)] if categories else values


def _last_of_each_split(ordered: Floats, cuts: Floats) -> Mask:
    """Mark the highest of each run of cuts that split the sorted outcome in the same way."""
    counts = np.searchsorted(ordered, cuts, side="right")
    return np.append(counts[1:] != counts[:-1], True)


def merge(grid: Grid, keep: Mask) -> Grid:
    """The grid without the thresholds that the next one repeats."""
    if keep.all():
        return grid
    kept, lost = np.flatnonzero(keep), np.flatnonzero(~keep)
    lost_labels = grid.labels[lost].tolist()
    joined_labels = grid.labels[kept[kept.searchsorted(lost)]].tolist()
    note = Note(
        f"Merged {counted(len(lost), grid.axis.name)} ({listed(lost_labels)}) into the next higher "
        "one that splits the data in the same way."
    )
    merged = tuple(zip(lost_labels, joined_labels, strict=True))
    shorter = grid.select(keep)
    return replace(shorter, axis=replace(shorter.axis, merged=merged), notes=(note,))


def round_levels(ordered: Floats) -> Floats:
    """Default quantile levels, at the coarsest round step that gives enough different splits."""
    n = len(ordered)
    low = (np.searchsorted(ordered, ordered[0], side="right") - 1) / (n - 1)
    high = np.searchsorted(ordered, ordered[-1]) / (n - 1)
    for step in (m * 10.0**-e for e in range(2, 9) for m in (5, 2.5, 2, 1)):
        multiples = np.arange(max(np.floor(low / step), 1), np.ceil(high / step))
        levels = np.round(multiples * step, LABEL_DIGITS)
        cuts = ordered[np.minimum(_ranks(n, levels), n - 1)]
        levels, cuts = levels[cuts < ordered[-1]], cuts[cuts < ordered[-1]]
        if len(levels):
            levels = levels[_last_of_each_split(ordered, cuts)]
        if len(levels) >= _DEFAULT_SPLITS:
            break
    return levels


def floor_note(outcome: Floats, grid: Grid) -> tuple[Note, ...]:
    """Say so where the first quantile is really a mass point, such as no trade at all."""
    if not isinstance(grid.axis, Quantiles) or grid.axis.within:
        return ()
    least = outcome.min()
    share = np.mean(outcome == least)
    if grid.cuts[0] != least or share < MASS_POINT:
        return ()
    fact = f"Quantile {grid.labels[0]} is the lowest outcome, which {share:.1%} of dyads share."
    return (Note(fact),)


def zeros_label(outcome: Floats, grid: Grid) -> float | None:
    """The label of the threshold that parts the zeros from the rest, if the grid has it."""
    axis, least = grid.axis, outcome.min()
    if not axis.has_thresholds or axis.within or not axis.has_numeric_values:
        return None
    if least not in (0, -np.inf) or np.mean(outcome == least) < MASS_POINT:
        return None
    at_zeros = (grid.cuts >= least) & (grid.cuts < outcome[outcome > least].min())
    return float(grid.labels[at_zeros][0]) if at_zeros.any() else None
