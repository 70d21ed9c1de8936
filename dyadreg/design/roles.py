"""What the columns after the `|` stand for: which is the period, and whether the two sides differ.

In `a^b + a^c + b^c` the estimates are the same whichever key is the period, but dyads, groups and
so errors and thresholds are not.
"""

from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints
from dyadreg.design.data.columns import Frame, is_dated, is_missing, time_ranks
from dyadreg.design.data.ids import IdValues, kind_of
from dyadreg.design.formula.parse import ParsedFormula
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.model import names_a_time
from dyadreg.vocabulary.notes import Note

_YEARS = range(1900, 2101)
_UNEQUAL_SIDES = 1.25  # In a directed network, a few of the last nodes may only ever receive.
_FIRST_ROWS = 1000  # These are enough to tell numbers from text.


def is_time(name: str, values: pd.Series) -> bool:
    """Whether a column holds dates, or has a name such as 'year' or 'wave'."""
    return is_dated(values) or names_a_time(name)


def is_period(name: str, values: pd.Series) -> bool:
    """Whether a column is named as a period, or its distinct `values` are dates or recent years."""
    are_years = bool(pd.to_numeric(values, errors="coerce").isin(_YEARS).all())
    return is_time(name, values) or are_years


def period_ranks(parsed: ParsedFormula, data: Frame, ids: IdValues) -> Ints | None:
    """Under pair effects, a number for each group that rises with its period, if those have an
    order: that of an ordered categorical, or of times. Codes for sectors have none."""
    # Of two columns, such as a year and a quarter, nothing says which is the longer period.
    if parsed.pair_keys is None or len(parsed.period_keys) > 1:
        return None
    (name,) = parsed.period_keys
    kind = data.read(name, "after the '|'").dtype
    codes, distinct = pd.factorize(
        pd.Series([values[parsed.groups.index(name)] for values in ids.group_values])
    )
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return kind.categories.get_indexer(distinct)[codes]
    is_timed = is_period(name, pd.Series(distinct)) or names_a_time(str(distinct[0]))
    ranks = time_ranks(distinct.tolist()) if is_timed else None
    return None if ranks is None else ranks[codes]


def choose_interpretation(
    interpretations: list[ParsedFormula], data: Frame, bipartite: bool
) -> tuple[ParsedFormula, tuple[Note, ...]]:
    """The interpretation that the data supports, and a note if that is a guess."""
    if len(interpretations) == 1:
        return interpretations[0], ()
    values = {
        name: pd.Series(data.read(name, "after the '|'").dropna().unique())
        for name in interpretations[0].ids
    }

    def shared_ids(parsed: ParsedFormula) -> float:
        """The share of ids that are both a sender and a receiver under this interpretation."""
        senders = set(values[parsed.sender].tolist())
        receivers = set(values[parsed.receiver].tolist())
        return len(senders & receivers) / max(len(senders | receivers), 1)

    def timed(parsed: ParsedFormula) -> bool:
        return is_time(parsed.period_keys[0], values[parsed.period_keys[0]])

    over_time = list(filter(timed, interpretations))
    if len(over_time) == 1 and _sides_differ(over_time[0], data):
        return over_time[0], ()
    if not bipartite:  # A sender and a receiver are then the same kind of thing.
        interpretations = [
            parsed for parsed in interpretations if shared_ids(parsed) > 0
        ] or interpretations
    interpretations = [parsed for parsed in interpretations if timed(parsed)] or interpretations
    if len(interpretations) == 1:
        return interpretations[0], ()
    # The first interpretation takes the pair effects to be written last, as is usual.
    best = interpretations[0] if bipartite else max(interpretations, key=shared_ids)
    rivals = [parsed for parsed in interpretations if parsed != best]
    if not bipartite and all(shared_ids(rival) < shared_ids(best) for rival in rivals):
        return best, ()
    return best, (
        Note(
            f"Took {best.period_keys[0]} as the period, and {best.sender}^{best.receiver} as the "
            "pair.",
            "To choose otherwise, write the pair effects last, or name the period column 'period'.",
        ),
    )


def network_kind(parsed: ParsedFormula, data: Frame, network: str | None) -> str:
    """The user's `network`, or "bipartite" if the two sides are clearly different things."""
    if network != "bipartite" and parsed.has_products:
        _check_order_of_keys(parsed, data)
    if network == "bipartite" or not _sides_differ(parsed, data):
        return network or "directed"
    if network == "undirected":
        raise DyadregError(
            f"An undirected network joins nodes of one kind, and {parsed.sender} and "
            f"{parsed.receiver} are different things. Leave network= out."
        )
    return "bipartite"


def _check_order_of_keys(parsed: ParsedFormula, data: Frame) -> None:
    """Refuse o^so + st^t, whose sides are both a country's sector, but in different orders."""
    if len(parsed.sender_keys) != len(parsed.receiver_keys):
        return
    values = {name: _distinct(data.read(name, "after the '|'")) for name in parsed.ids}

    def n_alike(receiver_keys: tuple[str, ...]) -> int:
        pairs = zip(parsed.sender_keys, receiver_keys, strict=True)
        return sum(_are_alike(values[one], values[other]) for one, other in pairs)

    best = max(permutations(parsed.receiver_keys), key=n_alike)
    if n_alike(parsed.receiver_keys) < n_alike(best) == len(best):
        raise DyadregError(
            f"{parsed.sender} and {parsed.receiver} hold the same things in different orders. "
            f"Write {'^'.join(best)}; or if they are different things, say network='bipartite'."
        )


def _are_alike(one: set[Any], other: set[Any]) -> bool:
    """Workers and firms may both be numbered from 1, but are never about as many."""
    return 2 * len(one & other) > len(one | other)


def columns_of_one_kind(parsed: ParsedFormula, data: Frame, network: str | None) -> tuple[str, ...]:
    """Two id columns that can make a self-pair, as in exporter^product + importer; or none."""
    if not parsed.has_products:
        return ()
    keys = *parsed.sender_keys, *parsed.receiver_keys
    columns = {name: data.read(name, "after the '|'") for name in keys}
    values = {name: _distinct(column) for name, column in columns.items()}
    for one, other in combinations(values, 2):
        if not _are_alike(values[one], values[other]):
            continue
        are_numbers = kind_of(next(iter(values[one]))) == "numbers"
        if (
            network is None
            and are_numbers
            and columns[one].astype(float).eq(columns[other].astype(float)).any()
        ):
            raise DyadregError(
                f"In some rows {one} equals {other}. If those are a node with itself, say "
                "network='directed' to drop them, or self_pairs=True to keep them. If the two are "
                "different things, say network='bipartite'."
            )
        return one, other
    return ()


def check_numbering(parsed: ParsedFormula, data: Frame) -> None:
    """Refuse to guess whether two sides that are numbered from one start are the same nodes."""
    if parsed.has_products:
        return
    columns = [data.read(name, "after the '|'") for name in (parsed.sender, parsed.receiver)]
    if not all(column.dtype.kind in "fiu" and column.notna().any() for column in columns):
        return
    first, spans = columns[0].min(), sorted(column.max() - column.min() + 1 for column in columns)
    if columns[1].min() != first or spans[0] == spans[1]:
        return
    if spans[1] <= _UNEQUAL_SIDES * spans[0] and not (columns[0] == columns[1]).any():
        return
    if all(2 * column.nunique() > column.max() - first for column in columns):
        raise DyadregError(
            f"{parsed.sender} and {parsed.receiver} seem to be numbered separately, so equal "
            "numbers need not be one node. If they are different things, say network='bipartite'. "
            "If they are the same nodes under the same numbers, say network='directed'."
        )


def _sides_differ(parsed: ParsedFormula, data: Frame) -> bool:
    if len(parsed.sender_keys) != len(parsed.receiver_keys):
        return True
    senders, receivers = (
        [data.read(name, "after the '|'") for name in keys]
        for keys in (parsed.sender_keys, parsed.receiver_keys)
    )
    if parsed.has_products:  # In a table of inputs and outputs, both are a country's sector.
        pairs = zip(senders, receivers, strict=True)
        return any(not _distinct(one) & _distinct(other) for one, other in pairs)
    columns = senders[0], receivers[0]
    kinds = [{*map(kind_of, _distinct(column.iloc[:_FIRST_ROWS]))} for column in columns]
    if kinds[0] & kinds[1]:
        return False
    if any(is_period(str(column.name), column.iloc[:_FIRST_ROWS]) for column in columns):
        return False
    # Names on one side and numbers on the other may still be two codes for the same nodes, or a
    # file that was read wrongly. The sides then have about as many ids, the text holds numbers, or
    # the numbers are amounts. The user is asked in those cases.
    fewer, more = sorted(map(_distinct, columns), key=len)
    text = pd.Series([value for value in fewer | more if isinstance(value, str)], dtype=object)
    has_amounts = any(isinstance(v, float) and (v % 1 or v < 0) for v in fewer | more)
    has_numbers = pd.to_numeric(text, errors="coerce").notna().any()
    return 2 * len(fewer) < len(more) < len(data) and not (has_amounts or has_numbers)


def _distinct(column: pd.Series) -> set[Any]:
    return set(column[~is_missing(column)].unique().tolist())


def strata(parsed: ParsedFormula, ids: IdValues) -> Ints | None:
    """Under pair effects, a code for each group that says which others share them."""
    if parsed.pair_keys is None:
        return None
    indices = [parsed.groups.index(name) for name in parsed.pair_keys]
    keys = (tuple(values[index] for index in indices) for values in ids.group_values)
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(key, len(codes)) for key in keys])
