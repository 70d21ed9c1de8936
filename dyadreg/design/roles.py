"""Decide which of three keys is the period, in `a^b + a^c + b^c`, and how the periods are ordered.

The estimates are the same whichever it is, but dyads, groups and so errors and thresholds are not.
"""

import pandas as pd

from dyadreg.arrays import Ints
from dyadreg.design.data.frame import Frame
from dyadreg.design.data.ids import IdValues
from dyadreg.design.data.time_order import time_ranks
from dyadreg.design.data.values import is_dated
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.vocabulary.model import names_a_time
from dyadreg.vocabulary.notes import Note

_YEARS = range(1900, 2101)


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
