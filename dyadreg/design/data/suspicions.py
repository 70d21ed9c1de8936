"""Signs that the data is not what the call says it is. They warn, and change nothing."""

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.design.data.codes import shifted_notes
from dyadreg.design.data.ids import Ids
from dyadreg.design.data.roles import is_period
from dyadreg.design.data.rows import Rows
from dyadreg.design.data.values import label_notes, lost_missing_notes, order_notes
from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.formula.parts import ParsedFormula
from dyadreg.design.network.indexing import (
    Network,
    agree,
    both_directions,
    node_codes,
    one_row_each,
)
from dyadreg.errors import counted, listed
from dyadreg.vocabulary.notes import Note


def suspicions(
    rows: Rows,
    network: Network,
    parts: ParsedFormula,
    expressions: Expressions,
    terms: tuple[str, ...],
) -> list[Note]:
    values, uses = rows.values, expressions.uses
    notes = _direction(rows, network) if network.kind == "directed" else []
    notes += shifted_notes(rows, network, parts) + _period_as_node(rows.ids, parts)
    ids = [
        rows.ids.sender_values,
        rows.ids.receiver_values,
        *zip(*rows.ids.group_values, strict=True),
    ]
    for name, own, codes in zip(parts.ids, ids, (rows.ids.sender, rows.ids.receiver), strict=False):
        notes += lost_missing_notes(
            [own[int(code)] for code in np.flatnonzero(np.bincount(codes))], name, True
        )
    for name, own in zip(parts.groups, ids[2:], strict=True):
        notes += lost_missing_notes(dict.fromkeys(own), name, True)
    for name, column in rows.frame.items():
        if column.dtype.kind == "O":
            notes += lost_missing_notes(column.unique(), name, False)
            is_outcome = name == expressions.outcome
            compared = [own for own in uses.comparisons if name in (own.left, own.right)]
            found = label_notes(column, is_outcome, is_outcome or bool(compared))
            if is_outcome or any(comparison.ordering for comparison in compared):
                notes += order_notes(column)
            # An equality with one label is safe, unless it takes in the others by negation.
            wide = any(own.ordering or "!=" in own.code for own in compared)
            notes += found if name in uses.bare or name in uses.arithmetic or wide else []
    for name in terms:
        if network.kind == "undirected" and _one_sided(values.columns[name], rows.ids):
            notes.append(
                Note(
                    f"{name} follows one end of each pair only, so it depends on which end is "
                    "listed first.",
                    "An undirected covariate must be the same in both directions.",
                )
            )
        if _is_extreme(values.columns[name]):
            notes.append(
                Note(
                    f"{name} has values over ten million times its usual spread, which rounding "
                    "makes unreliable.",
                    "Take its log or check for a miscoded value.",
                )
            )
    if strays := _strays(rows.ids, network.kind == "bipartite"):
        notes.append(
            Note(
                f"Found in one row only, where most ids have many: {listed(strays)}. Such a row "
                "is in no quadruple.",
                "If that is unexpected, check the id's spelling.",
            )
        )
    raw = [rows.frame[name] for name in expressions.outcome_columns[:1]]
    positive = raw and raw[0].dtype == float and raw[0].min() > 0
    if positive and network.n_absent > 0.25 * len(values.outcome):
        notes.append(
            Note(
                f"{counted(network.n_absent, 'pair')} are absent and no outcome is zero. Absent "
                "pairs count as unobserved.",
                "If they are zeros, add them with dyadreg.complete_pairs.",
            )
        )
    return notes


def _period_as_node(ids: Ids, parts: ParsedFormula) -> list[Note]:
    """Where the effects are those of a pair and a year, as in '| pair + year'."""
    sides = {parts.sender: ids.sender_values, parts.receiver: ids.receiver_values}
    periods = [name for name, values in sides.items() if is_period(name, pd.Series(values))]
    if len(periods) != 1:
        return []
    (period,), (other,) = periods, set(sides) - set(periods)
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


def _strays(ids: Ids, bipartite: bool) -> list[str]:
    """Ids that look like another id damaged in one cell."""
    sides = [(ids.sender, ids.sender_values), (ids.receiver, ids.receiver_values)]
    counts = [np.bincount(codes, minlength=len(values)) for codes, values in sides]
    found = []
    for count, (_, values) in zip(counts if bipartite else [np.add(*counts)], sides, strict=False):
        if np.median(count[count > 0]) >= 6 and np.mean(count[count > 0] == 2) < 0.02:
            found += [repr(values[code]) for code in np.flatnonzero(count == 1)]
    return found


def _direction(rows: Rows, network: Network) -> list[Note]:
    if not network.any_on_both_sides:
        return [
            Note(
                "No id is both a sender and a receiver.",
                "Check that the two columns use the same codes, or say network='bipartite'.",
            )
        ]
    one, other = both_directions(network, rows.ids)
    if len(one) == 0:
        return [
            Note(
                "No pair appears in both directions.",
                "If links have no direction, use network='undirected'.",
            )
        ]
    outcome = rows.values.outcome
    # Rare links agree on almost every pair by being absent, so only the rest is evidence.
    some = np.sort(outcome[one[:: max(1, len(one) // 10_000)]])
    common = some[len(some) // 2]
    telling = (outcome[one] != common) | (outcome[other] != common)
    one, other = one[telling], other[telling]
    if telling.any() and all(
        agree(column[one], column[other]).mean() > 0.99
        for column in (outcome, *rows.values.columns.values())
    ):
        return [
            Note(
                "The outcome and covariates are the same in both directions of a pair, so each "
                "pair counts twice.",
                "Use network='undirected'.",
            )
        ]
    return []


def _one_sided(column: Floats, ids: Ids) -> bool:
    for side in (ids.sender, ids.receiver):
        node = node_codes(side, ids.group)
        count = int(node.max()) + 1
        if len(node) > 2 * count and np.array_equal(
            column, column[one_row_each(node, count)][node]
        ):
            return True
    return False


def _is_extreme(column: Floats) -> bool:
    some = column[:: max(1, len(column) // 2000)]
    middle = np.median(some)
    gaps = np.abs(some[some != middle] - middle)
    return len(gaps) > 0 and np.abs(column - middle).max() > 1e7 * np.median(gaps)
