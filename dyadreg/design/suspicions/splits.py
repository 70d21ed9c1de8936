"""Signs that the ids hold a period, as 'USA_1986' does, and so split one network into many.

The same pair in two periods then counts as two independent pairs, and errors are too small.
"""

import re

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints
from dyadreg.design.data.frame import Frame
from dyadreg.design.data.ids import Ids
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.design.network.indexing import (
    Network,
    node_codes,
)
from dyadreg.design.roles import is_time
from dyadreg.design.rows import Rows
from dyadreg.vocabulary.notes import Note

_YEAR = re.compile(r"^\W*(?:19|20)\d\d(?!\d)|(?:19|20)\d\d(?:\.0)?\W*$")

# A connected piece is a network, not a few stray nodes, if it has this many rows and this share of
# the largest piece's.
_MIN_ROWS = 4
_MIN_SHARE = 0.02
# A graph with more than this share of all pairs is too full to fall apart much.
_FULL_SHARE = 0.6
# These limits keep the checks cheap on large data.
_MAX_IDS = 5_000
_MAX_ROWS = 200_000
_MAX_PIECES = 20
_MAX_COLUMNS = 50
# Ids come back with other years if, without the year, several remain but clearly fewer than before.
_MIN_STEMS = 4
_STEM_SHARE = 0.7
# A column has nearly a value for each pair, as no count or rounded measure has, if its distinct
# values exceed this share of the rows and this number for each piece.
_FINE_SHARE = 0.25
_FINE_VALUES = 40
# The pieces share its values if all together have under this share of the sum of their counts, and
# under this multiple of the largest count.
_SHARED_OF_SUM = 0.75
_SHARED_OF_LARGEST = 1.5

_TOO_SMALL = "Errors are then too small if the same pairs recur."
_USE_PLAIN_IDS = (
    "Use the plain ids, with the period or sector as a key: '| exporter^year + importer^year'."
)


def split_notes(
    data: Frame, rows: Rows, network: Network, parsed: ParsedFormula
) -> tuple[list[Note], list[Note]]:
    """Notes to warn with, and notes that only the summary shows.

    A split draws a warning if the ids seem to hold a period. Otherwise it may well be intended.
    """
    if parsed.has_products:  # The user has put any period into the ids on purpose.
        return [], []
    if fact := _ids_never_recur(data, rows.ids, network, parsed):
        return [_dependence_note(fact)], []

    graph = network.graph
    piece = _pieces(network)
    sizes = np.bincount(piece, np.diff(graph.start))
    networks = np.flatnonzero(sizes >= max(_MIN_ROWS, _MIN_SHARE * sizes.max()))
    group_of_piece = np.zeros(len(sizes), int)
    group_of_piece[piece] = graph.group
    is_split = len(networks) > len(np.unique(group_of_piece[networks]))
    if not is_split:
        return _year_notes(rows.ids), []

    fact = (
        f"The ids split the data into {len(networks):,} networks, whose rows count as independent."
    )
    piece_of_row = np.empty(len(rows.ids.sender), np.int64)
    piece_of_row[network.source] = piece[graph.sender]
    by_size = networks[np.argsort(-sizes[networks], kind="stable")]
    chosen = np.flatnonzero(np.isin(piece_of_row, by_size[:_MAX_PIECES]))
    if _hold_years(rows.ids.sender_values) or _recurs(data, rows, parsed, piece_of_row, chosen):
        return [_dependence_note(fact)], []
    return [], [Note(fact, "If they are periods of one network, use the plain ids with ^year.")]


def _dependence_note(fact: str) -> Note:
    return Note(f"{fact} {_TOO_SMALL}", _USE_PLAIN_IDS)


def _ids_never_recur(data: Frame, ids: Ids, network: Network, parsed: ParsedFormula) -> str | None:
    """The fact to report if the formula has a period, but all ids are new in each."""
    periods = [key for key in parsed.groups if is_time(key, data.read(key, "after the '|'"))]
    if not periods or network.n_groups <= 1:
        return None
    sides = (ids.sender, network.n_senders), (ids.receiver, network.n_receivers)
    if any(node_codes(codes, ids.group).max() + 1 > n_ids for codes, n_ids in sides):
        return None
    return f"No id comes back in another {periods[0]}, so a pair's periods count as independent."


def _year_notes(ids: Ids) -> list[Note]:
    """If one side's ids are plain, errors by node already join a pair's years."""
    if _hold_years(ids.sender_values) and _hold_years(ids.receiver_values):
        fact = "The ids seem to hold a year, so a pair's years count as independent."
        return [_dependence_note(fact)]
    return []


def _pieces(network: Network) -> Ints:
    """For each of the graph's senders, the number of the connected piece that it lies in."""
    graph = network.graph
    if graph.n_rows > _FULL_SHARE * graph.n_senders * graph.n_receivers:
        return np.zeros(graph.n_senders, np.int64)
    senders, receivers = np.split(graph.components, [graph.n_senders])
    return np.minimum(senders, receivers) if network.kind == "undirected" else senders


def _hold_years(values: list[object]) -> bool:
    """Whether ids such as 'USA_1986' or ('USA', 1986) come back with other years."""
    if not isinstance(values[0], str | tuple):
        return False  # Any long run of plain numbers has digits that look like a year.
    stripped = [_YEAR.subn("", str(value), count=1) for value in values[:_MAX_IDS]]
    stems = {stem for stem, _ in stripped}
    all_have_years = all(found for _, found in stripped)
    return all_have_years and _MIN_STEMS <= len(stems) < _STEM_SHARE * len(stripped)


def _recurs(data: Frame, rows: Rows, parsed: ParsedFormula, piece: Ints, chosen: Ints) -> bool:
    """Whether a period tells the pieces apart, or they repeat a column such as distance.

    `piece` has a number for each row of the sample, and only the `chosen` rows are looked at.
    """
    chosen = chosen[np.argsort(piece[chosen], kind="stable")][:_MAX_ROWS]
    indices = np.flatnonzero(rows.sample)[chosen]
    piece = piece[chosen]
    others = [n for n in data.names if n not in parsed.ids and data.names.count(n) == 1]
    used_first = sorted(others, key=lambda name: name not in rows.frame)
    for name in used_first[:_MAX_COLUMNS]:
        column = data.read(name, "in the data").iloc[indices].reset_index(drop=True)
        timed = is_time(str(name), column)
        if not timed and column.dtype.kind != "f":
            continue
        distinct = pd.DataFrame({"piece": piece, "value": column}).dropna().drop_duplicates()
        per_piece = distinct["piece"].value_counts()
        n_values = distinct["value"].nunique()
        if timed and n_values == len(distinct) == len(per_piece) > 1:
            return True
        if len(distinct) > max(_FINE_SHARE * len(piece), _FINE_VALUES * len(per_piece)):
            limit = min(_SHARED_OF_SUM * len(distinct), _SHARED_OF_LARGEST * per_piece.max())
            if n_values < limit:
                return True
    return False
