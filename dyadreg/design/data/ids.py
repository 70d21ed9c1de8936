"""Turn id columns into integer codes, matching senders and receivers by value."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints
from dyadreg.design.data.values import CODES, check_spellings, partial_labels
from dyadreg.design.network.graph import compact
from dyadreg.errors import DyadregError


@dataclass(frozen=True)
class Ids:
    """A code for each row, and the value behind each code. Codes follow the sorted values."""

    sender: Ints
    receiver: Ints
    group: Ints
    sender_values: list[Any]
    receiver_values: list[Any]
    group_values: list[tuple[Any, ...]]

    def select(self, rows: Any) -> "Ids":
        """The ids of some rows, with the codes unchanged."""
        codes = self.sender[rows], self.receiver[rows], self.group[rows]
        return Ids(*codes, self.sender_values, self.receiver_values, self.group_values)

    def columns(self, names: Sequence[str]) -> dict[str, pd.Index]:
        """The sender, receiver and group columns again, under these names."""
        values = [self.sender_values, self.receiver_values, *zip(*self.group_values, strict=True)]
        codes = [self.sender, self.receiver, *[self.group] * (len(names) - 2)]
        return {n: pd.Index(v).take(c) for n, v, c in zip(names, values, codes, strict=True)}

    def describe(self, row: int) -> str:
        """A row's pair and group, for an error message."""
        pair = self.sender_values[self.sender[row]], self.receiver_values[self.receiver[row]]
        group = ", ".join(map(str, self.group_values[self.group[row]]))
        return f"{pair!r} in {group}" if group else repr(pair)


def encode_ids(columns: Sequence[pd.Series], bipartite: bool) -> Ids:
    """Codes for a sender, a receiver and any group columns, none with missing values."""
    if bipartite:
        (sender,), sender_values = encode(columns[0])
        (receiver,), receiver_values = encode(columns[1])
    else:
        (sender, receiver), sender_values = encode(*columns[:2])
        receiver_values = sender_values
    group: Ints = np.zeros(len(sender), np.uint32)
    labels: list[tuple[Any, ...]] = [()]
    for column in columns[2:]:
        (codes,), values = encode(column)
        merged = group.astype(np.int64) * len(values) + codes
        labels = [(*labels[m // len(values)], values[m % len(values)]) for m in np.unique(merged)]
        group = compact(merged)
    return Ids(sender, receiver, group, sender_values, receiver_values, labels)


def kind_of(value: Any) -> str:
    """Name a value's kind, such as numbers or text. Values of different kinds are never equal."""
    if isinstance(value, numbers.Number | np.bool_):
        return "numbers"
    return "text" if isinstance(value, str) else type(value).__name__


def encode(*columns: pd.Series) -> tuple[list[Ints], list[Any]]:
    """Codes for columns that name the same things, and the sorted values they stand for."""
    factorized = [pd.factorize(column) for column in columns]
    uniques = [values.tolist() for _, values in factorized]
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
    recode = [np.array([code_of[value] for value in unique], np.uint32) for unique in uniques]
    return [table[codes] for table, (codes, _) in zip(recode, factorized, strict=True)], values
