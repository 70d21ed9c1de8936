"""What the columns after the `|` stand for: which is the period, and whether the two sides differ.

In `a^b + a^c + b^c` the estimates are the same whichever key is the period, but dyads, groups and
so errors and thresholds are not.
"""

from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints
from dyadreg.design.data.frame import Frame
from dyadreg.design.data.ids import IdValues, kind_of
from dyadreg.design.data.time_order import time_ranks
from dyadreg.design.data.values import is_dated, is_missing
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.model import names_a_time
from dyadreg.vocabulary.notes import Note

_YEARS = range(1900, 2101)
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


def network_kind(parsed: ParsedFormula, data: Frame, network: str) -> str:
    """The user's `network`, or "bipartite" if the two sides are clearly different things."""
    if network == "bipartite" or not _sides_differ(parsed, data):
        return network
    if network == "undirected":
        raise DyadregError(
            f"An undirected network joins nodes of one kind, and {parsed.sender} and "
            f"{parsed.receiver} are different things. Leave network= out."
        )
    return "bipartite"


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
