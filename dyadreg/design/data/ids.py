"""Turn id columns into integer codes, matching senders and receivers by value."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints, count_codes, take
from dyadreg.design.data.values import CODES, check_spellings, partial_labels
from dyadreg.design.network.graph import compact
from dyadreg.errors import DyadregError


@dataclass(frozen=True)
class IdValues:
    """The value behind each code, and each row's group. Codes follow the sorted values."""

    group: Ints
    sender_values: list[Any]
    receiver_values: list[Any]
    group_values: list[tuple[Any, ...]]

    def with_codes(self, sender: Ints, receiver: Ints) -> "Ids":
        values = self.sender_values, self.receiver_values, self.group_values
        return Ids(self.group, *values, sender, receiver)


@dataclass(frozen=True)
class Ids(IdValues):
    """With the codes of each row's sender and receiver too."""

    sender: Ints
    receiver: Ints

    @property
    def without_codes(self) -> IdValues:
        return IdValues(self.group, self.sender_values, self.receiver_values, self.group_values)

    def select(self, rows: Any) -> "Ids":
        """The ids of some rows, with the codes unchanged."""
        sender = self.sender[rows]
        group = self.group[rows] if len(self.group_values) > 1 else one_group(len(sender))
        return replace(self, sender=sender, receiver=self.receiver[rows], group=group)

    @cached_property
    def n_rows_each(self) -> tuple[Ints, Ints]:
        """The number of rows of each code as a sender, and as a receiver."""
        return (
            count_codes(self.sender, len(self.sender_values)),
            count_codes(self.receiver, len(self.receiver_values)),
        )

    def columns(self, names: Sequence[str]) -> dict[str, pd.Index]:
        """The sender, receiver and group columns again, under these names."""
        return {
            names[0]: pd.Index(self.sender_values).take(self.sender),
            names[1]: pd.Index(self.receiver_values).take(self.receiver),
            **self.group_columns(names[2:]),
        }

    def group_columns(self, names: Sequence[str]) -> dict[str, pd.Index]:
        by_name = zip(names, zip(*self.group_values, strict=True), strict=True)
        return {name: pd.Index(values).take(self.group) for name, values in by_name}

    def describe(self, row: int) -> str:
        """A row's pair and group, for an error message."""
        pair = self.sender_values[self.sender[row]], self.receiver_values[self.receiver[row]]
        group = ", ".join(map(str, self.group_values[self.group[row]]))
        return f"{pair!r} in {group}" if group else repr(pair)


def one_group(n_rows: int) -> Ints:
    """The group codes of rows that are all in one. They take no memory."""
    return np.broadcast_to(np.uint32(0), n_rows)


def encode_ids(columns: Sequence[pd.Series], bipartite: bool) -> Ids:
    """Codes for a sender, a receiver and any group columns, none with missing values."""
    if bipartite:
        (sender,), sender_values = encode(columns[0])
        (receiver,), receiver_values = encode(columns[1])
    else:
        (sender, receiver), sender_values = encode(*columns[:2])
        receiver_values = sender_values
    group = one_group(len(sender))
    labels: list[tuple[Any, ...]] = [()]
    for column in columns[2:]:
        (codes,), values = encode(column)
        merged = group.astype(np.int64) * len(values) + codes
        labels = [(*labels[m // len(values)], values[m % len(values)]) for m in np.unique(merged)]
        group = compact(merged)
    return Ids(group, sender_values, receiver_values, labels, sender, receiver)


def kind_of(value: Any) -> str:
    """Name a value's kind, such as numbers or text. Values of different kinds are never equal."""
    if isinstance(value, numbers.Number | np.bool_):
        return "numbers"
    return "text" if isinstance(value, str) else type(value).__name__


def encode(*columns: pd.Series) -> tuple[list[Ints], list[Any]]:
    """Codes for columns that name the same things, and the sorted values they stand for."""
    factorized = [_factorized(column) for column in columns]
    uniques = [[value for value in values if value is not None] for _, values in factorized]
    kinds: dict[str, str] = {}
    for column, values in zip(columns, uniques, strict=True):
        for value in {type(v): v for v in reversed(values)}.values():
            kind = kind_of(value)
            kinds.setdefault(kind, f"{kind} in {column.name!r}, such as {value!r}")
    if len(kinds) > 1 and any(map(partial_labels, columns)):
        raise DyadregError(
            f"Only some ids have labels: {', and '.join(kinds.values())}. To match them, {CODES}."
        )
    if len(kinds) > 1:
        raise DyadregError(
            f"The ids mix {', with '.join(kinds.values())}, so they cannot be matched. Convert "
            "them to one type. If senders and receivers are different things, use "
            "network='bipartite'. If one of them is a period, write '| exporter^year + "
            "importer^year + exporter^importer'."
        )
    values = sorted(set().union(*uniques))
    check_spellings(values, " and ".join(repr(column.name) for column in columns))
    code_of = {value: code for code, value in enumerate(values)}
    recoded = [
        take(np.array([code_of.get(value, 0) for value in column_values], np.uint32), codes)
        for codes, column_values in factorized
    ]
    return recoded, values


def _factorized(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes and their values. A category that no row has keeps its code, with None as its value."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column)
        return codes.astype(np.uint32), values.tolist()
    codes, levels = column.array.codes, column.cat.categories.tolist()
    counts = count_codes(codes, len(levels))
    return codes, [level if count else None for level, count in zip(levels, counts, strict=True)]
