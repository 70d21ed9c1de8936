"""What the columns of a result are: quantiles, values, categories, or no thresholds at all.

A column's *label* is what the user calls it by: its quantile, its value or its category.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.errors import DyadregError, counted, listed

LABEL_DIGITS = 10  # Enough to tell labels apart, and few enough to hide np.arange's rounding.
_SAME_LABEL = 1e-11

A = TypeVar("A", bound="Axis")


@dataclass(frozen=True)
class Axis:
    """The columns, in rising order."""

    key: ClassVar[str]  # In saved files.
    name: ClassVar[str]  # Of the index in frames, and of one column in messages.
    description: ClassVar[str]  # Completes "This fit is by ...".
    has_thresholds: ClassVar[bool] = True

    labels: NDArray[Any]
    values: NDArray[Any]  # The outcome at each label, or NaN where that is not one value.
    merged: tuple[tuple[Any, Any], ...] = ()  # Each label that was lost, and the one it joined.
    zeros_at: float | None = None  # The label that parts a mass point of zeros from the rest.
    within: tuple[str, ...] = ()  # The groups, if each has its own quantiles.
    value_range: Floats | None = None  # Then each label's least and greatest value over groups.

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def has_numeric_labels(self) -> bool:
        return self.labels.dtype.kind == "f"

    @property
    def has_numeric_values(self) -> bool:
        return self.values.dtype.kind == "f"

    def index(self) -> pd.Index:
        return pd.Index(self.labels.tolist(), name=self.name)

    def select(self: A, indices: Ints | Mask) -> A:
        ranges = None if self.value_range is None else self.value_range[indices]
        labels, values = self.labels[indices], self.values[indices]
        return replace(self, labels=labels, values=values, value_range=ranges)

    def title(self, index: int) -> str:
        """As in 'Quantile 0.9'."""
        return f"{self.name.capitalize()} {show_label(self.labels[index])}"

    def describe(self) -> str:
        """As in 'quantiles 0.5, 0.7, 0.9'."""
        labels = [show_label(label) for label in self.labels]
        if len(labels) > 5:
            return f"{counted(len(labels), self.name)} from {labels[0]} to {labels[-1]}"
        noun = self.name if len(labels) == 1 else f"{self.name}s"
        return f"{noun} {', '.join(labels)}"

    def at(self, chosen: Mask) -> str:
        """The words ' at 0.5, 0.7 to 0.9' for a sentence, or none if there are no thresholds."""
        return f" at {label_ranges(self.labels, chosen)}" if self.has_thresholds else ""

    def is_like(self, other: "Axis") -> bool:
        """Whether the two have labels of one kind, so that equal labels can be matched."""
        return self.description == other.description

    def find(self, label: Any) -> int | None:
        """A label's index, if this axis has it."""
        if not self.has_numeric_labels:
            return find_category(label, self.labels.tolist())
        value = _number(label)
        if isinstance(self, Quantiles):  # As when the grid was made.
            value = round(value, LABEL_DIGITS)
        found = self.labels == value
        if not found.any():
            absolute = _SAME_LABEL if isinstance(self, Quantiles) else 0
            found = np.isclose(self.labels, value, rtol=_SAME_LABEL, atol=absolute)
        return int(found.argmax()) if found.any() else None

    def locate(self, label: Any) -> int:
        """A label's index, or that of the label it was merged into."""
        index = self.find(label)
        if index is None and self.merged:
            lost, joined = zip(*self.merged, strict=True)
            among_lost = replace(self, labels=np.array(lost)).find(label)
            index = None if among_lost is None else self.find(joined[among_lost])
        if index is None:
            near = self.labels
            if self.has_numeric_labels and np.isfinite(value := _number(label)):
                near = np.sort(near[np.argsort(np.abs(near - value))[:3]])
            raise DyadregError(
                f"This fit has no {self.name} {label}. The nearest: {listed(near.tolist())}."
            )
        return index

    def between(self, low: Any, high: Any) -> Ints:
        """The indices from `low` to `high`, both included; None leaves that end open."""
        start = 0 if low is None else self._count_before(low, inclusive=False)
        stop = len(self) if high is None else self._count_before(high, inclusive=True)
        if start >= stop:
            raise DyadregError(
                f"No {self.name} lies between {low} and {high}; this fit runs from "
                f"{self.labels[0]} to {self.labels[-1]}."
            )
        return np.arange(start, stop)

    def _count_before(self, label: Any, inclusive: bool) -> int:
        if self.has_numeric_labels and self.find(label) is None:
            return int(np.sum(self.labels < _number(label)))
        return self.locate(label) + inclusive


class Values(Axis):
    key, name, description = "values", "threshold", "values of the outcome"


class Categories(Axis):
    key, name, description = "categories", "threshold", "categories"


class Quantiles(Axis):
    """Of the whole sample, or of each group if `within` names any."""

    key, name, description = "quantiles", "quantile", "quantiles"


@dataclass(frozen=True)
class OneColumn(Axis):
    """One number for each term, which belongs to no threshold. Frames label it 1."""

    key, name, description = "none", "estimate", "one number"
    has_thresholds = False

    labels: NDArray[Any] = field(default_factory=lambda: np.ones(1))
    values: NDArray[Any] = field(default_factory=lambda: np.full(1, np.nan))


class Link(OneColumn):
    key, name, description = "link", "link", "a link"


@dataclass(frozen=True)
class Pooled(OneColumn):
    key, name, description = "pooled", "pooled", "one slope for all thresholds"

    over: str = ""  # The thresholds that were pooled, in words.
    count: int = 0  # Their number, or 0 if a file of an earlier release does not say.


AXES: dict[str, type[Axis]] = {
    kind.key: kind for kind in (Values, Categories, Quantiles, Link, Pooled)
}


def show_label(label: object) -> str:
    return label if isinstance(label, str) else f"{label:.{LABEL_DIGITS}g}"


def label_ranges(labels: NDArray[Any], chosen: Mask) -> str:
    """The chosen labels, with a run of three or more as 'a to b'."""
    indices, phrases = np.flatnonzero(chosen), []
    for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
        shown = [show_label(label) for label in labels[run]]
        phrases += shown if len(run) < 3 else [f"{shown[0]} to {shown[-1]}"]
    return listed(phrases)


def find_category(value: Any, categories: Sequence[str]) -> int | None:
    """A category's index by its name. A partly labelled outcome's '2.0' is also found as 2."""
    names = [str(value)]
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        names.append(str(float(value)))
        if int(value) == float(value):
            names.append(str(int(value)))
    return next((categories.index(name) for name in names if name in categories), None)


def _number(label: Any) -> float:
    with contextlib.suppress(ValueError):
        if not np.isnan(value := float(str(label))):
            return value
    raise DyadregError(f"This fit's thresholds are labelled by numbers; got {label!r}.")
