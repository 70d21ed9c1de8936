"""Fixed effects and predicted probabilities."""

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.indexing import node_codes, one_row_each
from dyadreg.design.network.projection import project
from dyadreg.fitting.refit import FitInputs, Refit, refits


def predict(source: FitInputs, shift: Floats) -> Floats:
    """Probabilities with the terms moved by `shift`, as sample rows by thresholds."""
    network = source.design.network
    values = np.empty((len(source.design.outcome), len(source.grid.cuts)))
    for k, refit in enumerate(refits(source)):
        values[network.source[network.primary], k] = refit.probabilities(shift)[network.primary]
    return values


def fixed_effects(source: FitInputs) -> tuple[Floats, pd.MultiIndex]:
    """Effects by thresholds: the senders', the receivers', and any pairs'."""
    design, network = source.design, source.design.network
    parsed = design.parsed
    columns = design.covariates(design.frame)
    raw = np.array([columns[name][network.source] for name in design.terms.names])
    by_threshold = [_fixed_effects(design, raw, refit) for refit in refits(source)]
    sets = [np.transpose(fixed_effects) for fixed_effects in zip(*by_threshold, strict=True)]
    # Any one row of a fixed effect tells its ids.
    rows = [
        one_row_each(codes, len(fixed_effects))
        for codes, fixed_effects in zip(network.graph.codes, sets, strict=True)
    ]
    if network.swapped:
        sets[0], sets[1] = sets[1], sets[0]
        rows[0], rows[1] = rows[1], rows[0]

    ids = design.ids
    sender, receiver, group = design.row_ids()
    # A bipartite graph renumbers one side's nodes, and users get them in the order of their ids.
    for n, codes in enumerate((sender, receiver)):
        by_id = np.lexsort((codes[rows[n]], group[rows[n]]))
        sets[n], rows[n] = sets[n][by_id], rows[n][by_id]
    sides = [
        (parsed.sender, sender, ids.sender_values),
        (parsed.receiver, receiver, ids.receiver_values),
    ]
    if network.kind == "undirected":
        sides = [("node", sender, ids.sender_values)]
        sets[:2] = [(sets[0] + sets[1]) / 2]
    keys = [
        (side, names[codes[row]], *ids.group_values[group[row]])
        for (side, codes, names), side_rows in zip(sides, rows, strict=False)
        for row in side_rows
    ]
    if parsed.pair_keys is not None:
        pair_rows = rows[2]
        if network.kind == "undirected":
            once = sender[pair_rows] < receiver[pair_rows]
            sets[-1] = _mean_with_mirror(design, sets[-1], pair_rows)[once]
            pair_rows = pair_rows[once]
        side = f"{parsed.sender}^{parsed.receiver}"
        shared = [name in parsed.pair_keys for name in parsed.groups]
        for row in pair_rows:
            pair = ids.sender_values[sender[row]], ids.receiver_values[receiver[row]]
            values = zip(ids.group_values[group[row]], shared, strict=True)
            keys.append((side, pair, *(value if kept else None for value, kept in values)))
    return np.vstack(sets), _index(keys, ["side", "id", *parsed.groups])


def _mean_with_mirror(design: Design, pair_effects: Floats, pair_rows: Ints) -> Floats:
    """In an undirected network, average each pair effect with that of the other direction."""
    graph = design.network.graph
    both_directions = np.argsort(design.network.source, kind="stable").reshape(-1, 2)
    mirror_row = np.empty(graph.n_rows, np.int64)
    mirror_row[both_directions] = both_directions[:, ::-1]
    mirror_pair = graph.codes[2][mirror_row[pair_rows]]
    return (pair_effects + pair_effects[mirror_pair]) / 2


def _index(keys: list[tuple[object, ...]], names: list[str]) -> pd.MultiIndex:
    """The index of the fixed effects, in which the id of a pair or of a product is a tuple."""
    if not any(isinstance(key[1], tuple) for key in (keys[0], keys[-1])):
        return pd.MultiIndex.from_tuples(keys, names=names)
    # Ids and tuples of them cannot be sorted together, and a missing year must not make floats.
    coded = [pd.factorize(pd.Series(level, dtype=object)) for level in zip(*keys, strict=True)]
    return pd.MultiIndex([level for _, level in coded], [codes for codes, _ in coded], names=names)


def _fixed_effects(design: Design, raw: Floats, refit: Refit) -> list[Floats]:
    """Each of the graph's sets of fixed effects, at one threshold."""
    graph, solution = design.network.graph, refit.solution
    counts = graph.sums(1.0 * np.stack([refit.event, ~refit.event]))
    # A fixed effect is infinite if its rows all have the event, or all lack it.
    fixed_effects = [
        np.select([no == 0, yes == 0], [np.inf, -np.inf], np.nan) for yes, no in counts
    ]
    if solution is None or refit.point is None or not refit.answers(raw[:, solution.rows]):
        return fixed_effects
    rows, kept = solution.rows, refit.point.projection.graph
    rest = refit.point.index - (solution.theta / design.terms.scale) @ raw[:, rows]
    found = project(kept, np.ones(len(rows))).fixed_effects(rest)
    if kept.pair_effect is None:
        _centre(kept, found, int(not design.network.swapped))
    else:
        _centre_over_periods(design, rows, kept, found)
    for of_set, codes, values in zip(fixed_effects, graph.codes, found, strict=True):
        of_set[np.unique(codes[rows])] = values
    return fixed_effects


def _centre(graph: Graph, fixed_effects: list[Floats], side: int) -> None:
    """Make one side's fixed effects average zero in each connected component."""
    components = np.split(graph.components, [graph.n_senders])
    means = np.bincount(components[side], fixed_effects[side]) / np.bincount(components[side])
    fixed_effects[side] -= means[components[side]]
    fixed_effects[1 - side] += means[components[1 - side]]


def _centre_over_periods(
    design: Design, rows: Ints, graph: Graph, fixed_effects: list[Floats]
) -> None:
    """Move each node's mean over periods to its pairs, and each period's to the senders."""
    assert design.network.periods is not None
    *ends, group = (codes[rows] for codes in design.row_ids())
    sides = (1, 0) if design.network.swapped else (0, 1)
    before = graph.expand(fixed_effects)
    # Receivers (role 1) come first, because their period means move to the senders (role 0).
    for role in (1, 0):
        side = sides[role]
        first = one_row_each(graph.codes[side], len(fixed_effects[side]))
        node = node_codes(ends[role][first], design.network.periods.stratum[group[first]])
        if role == 0:
            means = np.bincount(node, fixed_effects[side]) / np.bincount(node)
            fixed_effects[side] -= means[node]
            continue
        # Receivers by periods are a two-way table of their own.
        table = Graph.from_sorted(group[first], node, np.zeros(int(group.max()) + 1, int))
        by_period, by_node = project(table, np.ones(len(node))).fixed_effects(fixed_effects[side])
        fixed_effects[side] -= table.expand([by_period, by_node])
        others = group[one_row_each(graph.codes[1 - side], len(fixed_effects[1 - side]))]
        fixed_effects[1 - side] += by_period[np.unique(group).searchsorted(others)]
    moved = before - graph.expand(fixed_effects)
    # The pair effects take up what the nodes lost, so that no row's index changes.
    fixed_effects[2] += moved[one_row_each(graph.codes[2], len(fixed_effects[2]))]
