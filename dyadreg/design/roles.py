"""Decide which of three keys is the period, in `a^b + a^c + b^c`.

The estimates are the same whichever it is, but dyads, groups and so errors and thresholds are not.
"""

import re

import pandas as pd

from dyadreg.design.data.frame import Frame
from dyadreg.design.data.values import is_dated
from dyadreg.design.formula.splitting import ParsedFormula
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
