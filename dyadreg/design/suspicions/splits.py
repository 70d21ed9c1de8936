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
from dyadreg.design.roles import is_period, is_time
from dyadreg.design.rows import Rows
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.model import names_a_time
from dyadreg.vocabulary.notes import Note

_YEAR = re.compile(r"^\W*(?:19|20)\d\d(?!\d)|(?:19|20)\d\d(?:\.0)?\W*$")

# A connected piece is a network, not a few stray nodes, if it has this many rows and this share of
# the largest piece's.
_MIN_ROWS = 4
_MIN_SHARE = 0.02
# A graph with more than this share of all pairs is too full to fall apart much.
_FULL_SHARE = 0.6
_MAX_IDS = 5_000  # This keeps the check cheap on large data.
# Ids come back with other years if, without the year, several remain but clearly fewer than before.
_MIN_STEMS = 4
_STEM_SHARE = 0.7


def split_notes(
    data: Frame, rows: Rows, network: Network, parsed: ParsedFormula
) -> tuple[list[Note], list[Note]]:
    """Notes to warn with, and notes that only the summary shows.

    Ids that hold a period are refused. Any other split may well be intended.
    """
    if parsed.has_products:  # The user has put any period into the ids on purpose.
        return [], []
    if fact := _ids_never_recur(data, rows.ids, network, parsed):
        return [Note(fact, "If the same nodes recur, give each one id.")], []
    has_period = any(
        is_period(key, pd.Series(values))
        for key, values in zip(parsed.groups, zip(*rows.ids.group_values, strict=True), strict=True)
    )
    if not has_period and all(map(_hold_years, (rows.ids.sender_values, rows.ids.receiver_values))):
        raise _refusal("The ids hold a year", "year")

    graph = network.graph
    piece = _pieces(network)
    sizes = np.bincount(piece, np.diff(graph.start))
    networks = np.flatnonzero(sizes >= max(_MIN_ROWS, _MIN_SHARE * sizes.max()))
    group_of_piece = np.zeros(len(sizes), int)
    group_of_piece[piece] = graph.group
    is_split = len(networks) > len(np.unique(group_of_piece[networks]))
    if not is_split:
        return [], []

    for name in (name for name in data.columns if not has_period and names_a_time(str(name))):
        periods = data.read(name, "in the data")[rows.sample].iloc[network.source]
        by_piece = periods.groupby(piece[graph.sender]).agg(["nunique", "first"]).loc[networks]
        if (by_piece["nunique"] == 1).all() and by_piece["first"].is_unique:
            raise _refusal(f"Each {name} has ids of its own", name)
    fact = (
        f"The ids split the data into {len(networks):,} networks, whose rows count as independent."
    )
    return [], [Note(fact, "If they are periods of one network, use the plain ids with ^year.")]


def _refusal(fact: str, period: str) -> DyadregError:
    return DyadregError(
        f"{fact}, so a node's periods would count as independent, and errors would be too small. "
        f"Use the plain ids, as in '| exporter^{period} + importer^{period}'. If the nodes really "
        f"are new in each period, add ^{period} to these ids."
    )


def _ids_never_recur(data: Frame, ids: Ids, network: Network, parsed: ParsedFormula) -> str | None:
    """The fact to report if the formula has a period, but all ids are new in each."""
    periods = [key for key in parsed.groups if is_time(key, data.read(key, "after the '|'"))]
    if not periods or network.n_groups <= 1:
        return None
    sides = (ids.sender, network.n_senders), (ids.receiver, network.n_receivers)
    if any(node_codes(codes, ids.group).max() + 1 > n_ids for codes, n_ids in sides):
        return None
    return f"No id comes back in another {periods[0]}, so a pair's periods count as independent."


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
