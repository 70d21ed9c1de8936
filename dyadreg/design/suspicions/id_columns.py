"""Signs that some ids are mistyped, coded in two ways, or not nodes at all."""

import numpy as np
import pandas as pd

from dyadreg.design.data.ids import Ids
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.design.network.indexing import (
    Network,
)
from dyadreg.design.roles import is_period
from dyadreg.design.rows import Rows
from dyadreg.design.suspicions.text_columns import lost_missing_notes
from dyadreg.errors import listed
from dyadreg.vocabulary.notes import Note

# An id with one row stands out only if the median id has many, and hardly any has just two.
_MANY_ROWS = 6
_RARE_SHARE = 0.02
# These are the shifts tried between the two sides' codes, the nearest first.
_OFFSETS = (-1, 1, -2, 2, -3, 3)
# Pairs at the true shift must be absent in this share, and this many times as often as usual.
_ABSENT_SHARE = 0.4
_ABSENT_RATIO = 3


def shifted_notes(rows: Rows, network: Network, parsed: ParsedFormula) -> list[Note]:
    """Warn where each side was numbered separately, so that equal codes are different nodes.

    Real pairs then look like self-pairs, and the true self-pairs, which the data leaves out, lie
    at one distance from those.
    """
    ids = rows.ids
    selves = np.unique(rows.selves).astype(np.int64)
    if len(selves) == 0 or network.n_absent == 0 or network.kind != "directed":
        return []
    values = np.asarray(ids.sender_values, object)
    are_numbers = all(isinstance(value, int | float) for value in values)
    if not are_numbers or np.any(np.diff(values) != 1):
        return []
    size = len(values)
    observed = np.unique(ids.sender.astype(np.int64) * size + ids.receiver)
    is_sender = np.isin(np.arange(size), ids.sender)
    is_receiver = np.isin(np.arange(size), ids.receiver)
    usual_share = 1 - len(observed) / (is_sender.sum() * is_receiver.sum())
    for offset in _OFFSETS:
        senders = selves[(selves + offset >= 0) & (selves + offset < size)]
        senders = senders[is_sender[senders] & is_receiver[senders + offset]]
        absent = ~np.isin(senders * size + senders + offset, observed)
        if len(senders) and absent.mean() > max(_ABSENT_SHARE, _ABSENT_RATIO * usual_share):
            fact = (
                f"Some self-pairs look like real pairs: {parsed.sender} and {parsed.receiver} may "
                "use different codes for the same node, as when each is encoded on its own."
            )
            return [Note(fact, "Use the original names, or encode both columns together.")]
    return []


def period_as_node_notes(ids: Ids, parsed: ParsedFormula) -> list[Note]:
    """Warn where the fixed effects are those of a pair and a year, as in '| pair + year'."""
    sides = {parsed.sender: ids.sender_values, parsed.receiver: ids.receiver_values}
    periods = [name for name, values in sides.items() if is_period(name, pd.Series(values))]
    if len(periods) != 1:
        return []
    (period,) = periods
    (other,) = set(sides) - set(periods)
    return [
        Note(
            f"{period} seems to be a period and not a node. Each {other} in each {period} then "
            "counts as a dyad of its own, so errors clustered by dyad or by pair ignore "
            "dependence over time.",
            f"For a panel of pairs, write '| exporter^{period} + importer^{period} + "
            f"exporter^importer'. To keep these effects, cluster by {other} and {period} with "
            "cov_type='node'.",
        )
    ]


def missing_id_notes(ids: Ids, parsed: ParsedFormula) -> list[Note]:
    """Warn of ids such as 'nan', which were probably missing before they became text."""
    notes = []
    for name, counts, values in (
        (parsed.sender, ids.n_rows_each[0], ids.sender_values),
        (parsed.receiver, ids.n_rows_each[1], ids.receiver_values),
    ):
        in_use = [values[int(code)] for code in np.flatnonzero(counts)]
        notes += lost_missing_notes(in_use, name, is_id=True)
    group_columns = zip(*ids.group_values, strict=True)
    for name, labels in zip(parsed.groups, group_columns, strict=True):
        notes += lost_missing_notes(dict.fromkeys(labels), name, is_id=True)
    return notes


def stray_notes(ids: Ids, bipartite: bool) -> list[Note]:
    """Warn of ids with one row only, which look like another id damaged in one cell."""
    sent, received = ids.n_rows_each
    if bipartite:
        sides = [(sent, ids.sender_values), (received, ids.receiver_values)]
    else:
        sides = [(sent + received, ids.sender_values)]
    strays = []
    for counts, values in sides:
        in_use = counts[counts > 0]
        if np.median(in_use) >= _MANY_ROWS and np.mean(in_use == 2) < _RARE_SHARE:
            strays += [repr(values[code]) for code in np.flatnonzero(counts == 1)]
    if not strays:
        return []
    fact = (
        f"Found in one row only, where most ids have many: {listed(strays)}. Such a row is in "
        "no quadruple."
    )
    return [Note(fact, "If that is unexpected, check the id's spelling.")]
