"""Signs that the ids do not name the nodes: years built into them, or two sets of codes."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints
from dyadreg.design.data.frame import Frame
from dyadreg.design.data.roles import is_time
from dyadreg.design.data.rows import Rows
from dyadreg.design.formula.parts import ParsedFormula
from dyadreg.design.network.indexing import Network, node_codes
from dyadreg.vocabulary.notes import Note

_YEAR = re.compile(r"^\W*(?:19|20)\d\d(?!\d)|(?:19|20)\d\d(?:\.0)?\W*$")
_SAMPLE = 200_000  # rows, on which to look for one network repeated
_TOO_SMALL = "Errors are then too small if the same pairs recur."
_USE_PLAIN_IDS = (
    "Use the plain ids, with the period or sector as a key: '| exporter^year + importer^year'."
)


def split_notes(
    data: Frame, rows: Rows, network: Network, parts: ParsedFormula
) -> tuple[list[Note], list[Note]]:
    """A warning if the ids seem to hold a period, and otherwise a note if they split the data."""
    graph, piece = network.graph, _pieces(network)
    sizes = np.bincount(piece, np.diff(graph.start))
    real = np.flatnonzero(sizes >= max(4, 0.02 * sizes.max()))  # not stray nodes
    groups = np.zeros(len(sizes), int)
    groups[piece] = graph.group
    split = len(real) > len(np.unique(groups[real]))
    timed = [key for key in parts.groups if is_time(key, data.read(key, "after the '|'"))]
    if timed and network.n_groups > 1:
        ends = rows.ids.sender, rows.ids.receiver
        counts = (network.n_senders, network.n_receivers)
        for name, own, count in zip(parts.ids, ends, counts, strict=False):
            if node_codes(own, rows.ids.group).max() + 1 == count:
                fact = (
                    f"No id in {name} comes back in another {timed[0]}, so a pair's periods count "
                    f"as independent. {_TOO_SMALL}"
                )
                return [Note(fact, _USE_PLAIN_IDS)], []
    if not split:
        sides = {parts.sender: rows.ids.sender_values, parts.receiver: rows.ids.receiver_values}
        dated = [name for name, values in sides.items() if _hold_years(values)]
        if not dated:
            return [], []
        fact = f"The ids in {dated[0]} seem to hold a year, so a pair's years count as independent."
        return [Note(f"{fact} {_TOO_SMALL}", _USE_PLAIN_IDS)], []
    fact = f"The ids split the data into {len(real):,} networks, whose rows count as independent."
    by_row = np.empty(len(rows.ids.sender), np.int64)
    by_row[network.source] = piece[graph.sender]
    largest = np.isin(by_row, real[np.argsort(-sizes[real], kind="stable")[:20]])
    if _hold_years(rows.ids.sender_values) or _recurs(
        data, rows, parts, by_row, np.flatnonzero(largest)
    ):
        return [Note(f"{fact} {_TOO_SMALL}", _USE_PLAIN_IDS)], []
    return [], [Note(fact, "If they are periods of one network, use the plain ids with ^year.")]


def _pieces(network: Network) -> Ints:
    """Each of the graph's senders' connected network."""
    graph = network.graph
    if graph.n_rows > 0.6 * graph.n_senders * graph.n_receivers:  # too full to fall apart much
        return np.zeros(graph.n_senders, np.int64)
    senders, receivers = np.split(graph.components, [graph.n_senders])
    return np.minimum(senders, receivers) if network.kind == "undirected" else senders


def _hold_years(values: list[object]) -> bool:
    """Whether ids such as 'USA_1986' or ('USA', 1986) come back with other years."""
    if not isinstance(values[0], str | tuple):
        return False  # in plain numbers, any long run has such digits
    split = [_YEAR.subn("", str(value), count=1) for value in values[:5_000]]
    stems = Counter(stem for stem, _ in split)
    return all(found for _, found in split) and 3 < len(stems) < 0.7 * len(split)


def _recurs(data: Frame, rows: Rows, parts: ParsedFormula, piece: Ints, chosen: Ints) -> bool:
    """Whether a period tells the networks apart, or they repeat a column such as distance."""
    chosen = chosen[np.argsort(piece[chosen], kind="stable")][:_SAMPLE]
    places, piece = np.flatnonzero(rows.sample)[chosen], piece[chosen]
    others = [n for n in data.names if n not in parts.ids and data.names.count(n) == 1]
    for name in sorted(others, key=lambda name: name not in rows.frame)[:50]:
        column = data.read(name, "in the data").iloc[places].reset_index(drop=True)
        timed = is_time(str(name), column)
        if not timed and column.dtype.kind != "f":
            continue
        distinct = pd.DataFrame({"piece": piece, "value": column}).dropna().drop_duplicates()
        each, values = distinct["piece"].value_counts(), distinct["value"].nunique()
        if timed and values == len(distinct) == len(each) > 1:
            return True
        # Nearly a value for each pair, as no count or rounded measure has.
        fine = len(distinct) > max(0.25 * len(piece), 40 * len(each))
        if fine and values < min(0.75 * len(distinct), 1.5 * each.max()):
            return True
    return False


def shifted_notes(rows: Rows, network: Network, parts: ParsedFormula) -> list[Note]:
    """Where each side was numbered on its own, so that equal codes are different nodes."""
    ids, selves = rows.ids, np.unique(rows.selves).astype(np.int64)
    if len(selves) == 0 or network.n_absent == 0 or network.kind != "directed":
        return []
    values = np.asarray(ids.sender_values, object)
    if not all(isinstance(own, int | float) for own in values) or np.any(np.diff(values) != 1):
        return []
    # The true self-pairs are then absent, at one distance from the false ones.
    size = len(values)
    observed = np.unique(ids.sender.astype(np.int64) * size + ids.receiver)
    senders, receivers = (np.isin(np.arange(size), own) for own in (ids.sender, ids.receiver))
    usual = 1 - len(observed) / (senders.sum() * receivers.sum())
    for offset in (-1, 1, -2, 2, -3, 3):
        own = selves[(selves + offset >= 0) & (selves + offset < size)]
        own = own[senders[own] & receivers[own + offset]]
        absent = ~np.isin(own * size + own + offset, observed)
        if len(own) and absent.mean() > max(0.4, 3 * usual):
            return [
                Note(
                    f"Some self-pairs look like real pairs: {parts.sender} and {parts.receiver} "
                    "may use different codes for the same node, as when each is encoded on its "
                    "own.",
                    "Use the original names, or encode both columns together.",
                )
            ]
    return []
