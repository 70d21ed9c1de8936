"""Decide which of three keys is the period, in `a^b + a^c + b^c`.

The estimates are the same whichever it is, but dyads, groups and so errors and thresholds are not.
"""

import re

import pandas as pd

from dyadreg.design.data.frame import Frame
from dyadreg.design.data.values import is_dated
from dyadreg.design.formula.parts import ParsedFormula
from dyadreg.vocabulary.notes import Note

_TIME = re.compile(
    r"(^|[\W_])(t|yr|year|time|period|date|wave|month|quarter|week|day)s?($|[\W_\d])"
)
_YEARS = range(1900, 2101)


def is_time(name: str, values: pd.Series) -> bool:
    """Whether a column holds dates, or has a name such as 'year' or 'wave'."""
    return is_dated(values) or bool(_TIME.search(name.lower()))


def is_period(name: str, values: pd.Series) -> bool:
    """Whether a column is named as a period, or its distinct `values` are dates or recent years."""
    are_years = bool(pd.to_numeric(values, errors="coerce").isin(_YEARS).all())
    return is_time(name, values) or are_years


def choose_reading(
    readings: list[ParsedFormula], data: Frame, bipartite: bool
) -> tuple[ParsedFormula, tuple[Note, ...]]:
    """The reading that the data supports, and a note if that is a guess."""
    if len(readings) == 1:
        return readings[0], ()
    values = {
        name: pd.Series(data.read(name, "after the '|'").dropna().unique())
        for name in readings[0].ids
    }

    def shared_ids(parts: ParsedFormula) -> float:
        """The share of ids that are both a sender and a receiver under this reading."""
        senders = set(values[parts.sender].tolist())
        receivers = set(values[parts.receiver].tolist())
        return len(senders & receivers) / max(len(senders | receivers), 1)

    def timed(parts: ParsedFormula) -> bool:
        return is_time(parts.period_keys[0], values[parts.period_keys[0]])

    if not bipartite:  # A sender and a receiver are then the same kind of thing.
        readings = [parts for parts in readings if shared_ids(parts) > 0] or readings
    readings = [parts for parts in readings if timed(parts)] or readings
    if len(readings) == 1:
        return readings[0], ()
    # The first reading takes the pair effects to be written last, as is usual.
    best = readings[0] if bipartite else max(readings, key=shared_ids)
    rivals = [parts for parts in readings if parts != best]
    if not bipartite and all(shared_ids(rival) < shared_ids(best) for rival in rivals):
        return best, ()
    return best, (
        Note(
            f"Took {best.period_keys[0]} as the period, and {best.sender}^{best.receiver} as the "
            "pair.",
            "To choose otherwise, write the pair effects last, or name the period column 'period'.",
        ),
    )
