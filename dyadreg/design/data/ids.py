"""Turn id columns into integer codes, matching senders and receivers by value."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints, count_codes, take
from dyadreg.design.data.columns import check_spellings
from dyadreg.design.network.graph import compact
from dyadreg.errors import DyadregError


@dataclass(frozen=True)
class IdValues:
    """The value behind each code, and each row's group. Codes follow the sorted values.

    Where a side is a product of columns, its values are tuples.
    """

    group: Ints
    sender_values: list[Any]
    receiver_values: list[Any]
    group_values: list[tuple[Any, ...]]
    widths: tuple[int, int] = field(default=(1, 1), kw_only=True)  # The columns in each side.

    def levels(self, side: int) -> list[pd.Index]:
        """For each column of the senders (0) or the receivers (1), its value by code."""
        return [pd.Index(column, tupleize_cols=False) for column in self.by_column(side)]

    def by_column(self, side: int) -> list[list[Any]]:
        """The same as plain lists, and for side 2 those of the groups."""
        values = (self.sender_values, self.receiver_values, self.group_values)[side]
        if side < 2 and self.widths[side] == 1:
            return [values]
        return [list(map(itemgetter(n), values)) for n in range(len(values[0]))]

    def with_codes(self, sender: Ints, receiver: Ints) -> "Ids":
        values = self.sender_values, self.receiver_values, self.group_values
        return Ids(self.group, *values, sender, receiver, widths=self.widths)


@dataclass(frozen=True)
class Ids(IdValues):
    """With the codes of each row's sender and receiver too."""

    sender: Ints
    receiver: Ints

    @property
    def without_codes(self) -> IdValues:
        values = self.sender_values, self.receiver_values, self.group_values
        return IdValues(self.group, *values, widths=self.widths)

    def select(self, rows: Any) -> "Ids":
        """The ids of some rows, with the codes unchanged."""
        sender = self.sender[rows]
        group = self.group[rows] if len(self.group_values) > 1 else one_group(len(sender))
        return replace(self, sender=sender, receiver=self.receiver[rows], group=group)

    def columns(self, names: Sequence[str]) -> dict[str, pd.Index]:
        """The sender, receiver and group columns again, under these names."""
        ends = [
            level.take(codes)
            for side, codes in enumerate((self.sender, self.receiver))
            for level in self.levels(side)
        ]
        return dict(zip(names, ends, strict=False)) | self.group_columns(names[len(ends) :])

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


def encode_ids(
    columns: Sequence[pd.Series], bipartite: bool, widths: tuple[int, int] = (1, 1)
) -> Ids:
    """Codes for a sender, a receiver and any group columns, none with missing values.

    `widths` says how many of the columns make up a sender, and how many a receiver.
    """
    sides = columns[: widths[0]], columns[widths[0] : sum(widths)]
    if bipartite:
        (sender,), sender_values = encode_sides(sides[0])
        (receiver,), receiver_values = encode_sides(sides[1])
    else:
        (sender, receiver), sender_values = encode_sides(*sides)
        receiver_values = sender_values
    group = one_group(len(sender))
    labels: list[tuple[Any, ...]] = [()]
    if groups := columns[sum(widths) :]:
        (group,), labels = _encode_product(groups)
    return Ids(group, sender_values, receiver_values, labels, sender, receiver, widths=widths)


def encode_sides(*sides: Sequence[pd.Series]) -> tuple[list[Ints], list[Any]]:
    """As `encode`, where each side is one column or a product of several."""
    return _encode_product(*sides) if len(sides[0]) > 1 else encode(*(side[0] for side in sides))


def _encode_product(*sides: Sequence[pd.Series]) -> tuple[list[Ints], list[tuple[Any, ...]]]:
    """As `encode`, for the combinations of values that occur in each side's columns."""
    product: Ints = np.zeros(1, np.uint32)
    parts: list[np.ndarray] = []  # For each column so far, its value in each combination.
    for columns in zip(*sides, strict=True):
        codes, values = encode(*columns)
        merged = product.astype(np.int64) * len(values) + np.concatenate(codes)
        product = compact(merged)
        combinations = np.empty(int(product.max()) + 1, np.int64)
        combinations[product] = merged
        earlier, latest = np.divmod(combinations, len(values))
        parts = [part[earlier] for part in parts] + [np.fromiter(values, object)[latest]]
    return np.split(product, len(sides)), list(zip(*parts, strict=True))


def kind_of(value: Any) -> str:
    """Name a value's kind, such as numbers or text. Values of different kinds are never equal."""
    if isinstance(value, numbers.Number | np.bool_):
        return "numbers"
    return "text" if isinstance(value, str) else type(value).__name__


def encode(*columns: pd.Series) -> tuple[list[Ints], list[Any]]:
    """Codes for columns that name the same things, and the sorted values they stand for."""
    if {column.dtype for column in columns} in ({np.dtype(np.int64)}, {np.dtype(np.int32)}):
        return _encode_integers(columns)
    factorized = [_factorized(column) for column in columns]
    uniques = [[value for value in values if value is not None] for _, values in factorized]
    kinds: dict[str, str] = {}
    for column, values in zip(columns, uniques, strict=True):
        for value in {type(v): v for v in reversed(values)}.values():
            kind = kind_of(value)
            kinds.setdefault(kind, f"{kind} in {column.name!r}, such as {value!r}")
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


def _encode_integers(columns: Sequence[pd.Series]) -> tuple[list[Ints], list[Any]]:
    """These need no checks, and millions of them no loop in Python."""
    least = min(column.min() for column in columns)
    span = int(max(column.max() for column in columns)) - int(least)
    if len(columns) == 1 and span < len(columns[0]):  # Ids that count up need no hashing.
        offsets = (columns[0].to_numpy() - least).astype(np.uint32)
        return [compact(offsets)], (np.flatnonzero(count_codes(offsets)) + least).tolist()
    factorized = [pd.factorize(column.to_numpy()) for column in columns]
    values = np.sort(pd.unique(np.concatenate([distinct for _, distinct in factorized])))
    recodings = (values.searchsorted(distinct).astype(np.uint32) for _, distinct in factorized)
    recoded = [take(new, codes) for new, (codes, _) in zip(recodings, factorized, strict=True)]
    return recoded, values.tolist()


def _factorized(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes and their values. A category that no row has keeps its code, with None as its value."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column)
        if column.dtype.kind == "f" and len(values):
            numbers = np.abs(values.to_numpy())
            if numbers.dtype.kind == "f" and np.spacing(numbers.max()) > 1:
                raise DyadregError(
                    f"The ids in {column.name!r} are too long for their type, {column.dtype}, so "
                    "some may have been merged. Read them again as text or as integers."
                )
        return codes.astype(np.uint32), values.tolist()
    codes, levels = column.array.codes, column.cat.categories.tolist()
    counts = count_codes(codes, len(levels))
    return codes, [level if count else None for level, count in zip(levels, counts, strict=True)]
