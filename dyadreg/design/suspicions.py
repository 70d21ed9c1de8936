"""Signs that the data is not what the call says it is. They warn, and change nothing."""

import numpy as np

from dyadreg.design.expressions import Expressions
from dyadreg.design.ids import Ids
from dyadreg.design.network import Network, is_symmetric
from dyadreg.design.rows import Rows
from dyadreg.errors import counted, listed


def suspicions(rows: Rows, network: Network, expressions: Expressions) -> list[str]:
    notes, values = [], rows.values
    if network.kind == "directed":
        if not network.any_on_both_sides:
            notes.append(
                "No id is both a sender and a receiver. Check that the two columns use the same "
                "codes, or say network='bipartite'."
            )
        elif len(network.clusters.forward) == 0:
            notes.append(
                "No pair appears in both directions. If links have no direction, use "
                "network='undirected'."
            )
        elif is_symmetric(network, rows.ids, [values.outcome, *values.columns.values()]):
            notes.append(
                "The outcome and covariates are the same in both directions of every pair, so "
                "each pair counts twice. Use network='undirected'."
            )
    if strays := _strays(rows.ids, network.kind == "bipartite"):
        notes.append(
            f"Found in one row only, where most ids have many: {listed(strays)}. Such a row is in "
            "no quadruple; check the id's spelling."
        )
    raw = [rows.frame[name] for name in expressions.outcome_columns[:1]]
    positive = raw and raw[0].dtype == float and raw[0].min() > 0
    if positive and network.n_absent > 0.25 * len(values.outcome):
        notes.append(
            f"{counted(network.n_absent, 'pair')} are absent and no outcome is zero. Absent pairs "
            "count as unobserved; if they are zeros, add them with dyadreg.complete_pairs."
        )
    return notes


def _strays(ids: Ids, bipartite: bool) -> list[str]:
    """Ids that look like another id damaged in one cell."""
    sides = [(ids.sender, ids.sender_values), (ids.receiver, ids.receiver_values)]
    counts = [np.bincount(codes, minlength=len(values)) for codes, values in sides]
    found = []
    for count, (_, values) in zip(counts if bipartite else [np.add(*counts)], sides, strict=False):
        if np.median(count[count > 0]) >= 6 and np.mean(count[count > 0] == 2) < 0.02:
            found += [repr(values[code]) for code in np.flatnonzero(count == 1)]
    return found
