"""Signs that some ids are mistyped, coded in two ways, or not nodes at all."""

from itertools import combinations

import numpy as np
import pandas as pd

from dyadreg.design.data.ids import Ids
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.design.network.indexing import Network
from dyadreg.design.roles import is_period
from dyadreg.design.rows import Rows
from dyadreg.design.suspicions.text_columns import lost_missing_notes
from dyadreg.errors import counted, listed
from dyadreg.vocabulary.notes import Note

# Ids with one row stand out only if every other id has many, and they are a few or a small share.
_MANY_ROWS = 6
_FEW_IDS, _RARE_SHARE = 3, 0.01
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
    if parsed.has_products:
        return []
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
            f"exporter^importer'. To keep these fixed effects, fit with cluster={other!r}.",
        )
    ]


def kept_self_pair_notes(ids: Ids, parsed: ParsedFormula) -> list[Note]:
    """Warn of domestic flows, which exporter^product + importer keeps since it is bipartite."""
    notes = []
    senders, receivers = parsed.sender_keys, parsed.receiver_keys
    values = [set(level.tolist()) for side in (0, 1) for level in ids.levels(side)]
    for (one, first), (other, second) in combinations(
        zip((*senders, *receivers), values, strict=True), 2
    ):
        # Workers and firms may both be numbered from 1, but are never about as many.
        if 2 * len(first & second) <= len(first | second):
            continue
        columns = ids.columns(parsed.ids)
        if count := int(np.count_nonzero(columns[one] == columns[other])):
            fact = f"Kept {counted(count, 'row')} in which {one} equals {other}."
            notes.append(
                Note(fact, "Drop them from the data, or say self_pairs=True to keep them.")
            )
    return notes


def missing_id_notes(ids: Ids, parsed: ParsedFormula) -> list[Note]:
    """Warn of ids such as 'nan', which were probably missing before they became text."""
    notes = []
    for side, keys in enumerate((parsed.sender_keys, parsed.receiver_keys)):
        for name, level in zip(keys, ids.levels(side), strict=True):
            if not pd.api.types.is_numeric_dtype(level):
                in_use = level[ids.n_rows_each[side] > 0].unique()
                notes += lost_missing_notes(in_use, name, is_id=True)
    group_columns = zip(*ids.group_values, strict=True)
    for name, labels in zip(parsed.groups, group_columns, strict=True):
        notes += lost_missing_notes(dict.fromkeys(labels), name, is_id=True)
    return notes


def stray_notes(ids: Ids, bipartite: bool) -> list[Note]:
    """Warn of ids with one row only, which look like another id damaged in one cell."""
    sent, received = ids.n_rows_each
    if ids.widths != (1, 1):  # A firm with one worker in some year is nothing unusual.
        return []
    if bipartite:
        sides = [(sent, ids.sender_values), (received, ids.receiver_values)]
    else:
        sides = [(sent + received, ids.sender_values)]
    strays = []
    for counts, values in sides:
        others = counts[counts > 1]
        are_rare = np.count_nonzero(counts == 1) <= max(_FEW_IDS, _RARE_SHARE * len(others))
        if are_rare and len(others) and others.min() >= _MANY_ROWS:
            strays += [repr(values[code]) for code in np.flatnonzero(counts == 1)]
    if not strays:
        return []
    fact = (
        f"Found in one row only, where most ids have many: {listed(strays)}. Such a row is in "
        "no quadruple."
    )
    return [Note(fact, "If that is unexpected, check the id's spelling.")]
