"""Slow, plain versions of the estimators that share no code with the package."""

from collections import defaultdict
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import linprog


def quadruples(data, event, undirected=False):
    """The rows of each informative quadruple: two with the event, then two without."""
    found = []
    for _, group in data.groupby(data.get("t", np.zeros(len(data)))):
        row = {(i, j): k for k, i, j in zip(group.index, group.i, group.j, strict=True)}
        if undirected:
            row = {frozenset(pair): k for pair, k in row.items()}
            for a, b, c, d in combinations(sorted({*group.i, *group.j}), 4):
                matchings = ((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))
                for one, other in permutations(matchings, 2):
                    found.append([row.get(frozenset(pair), -1) for pair in (*one, *other)])
        else:
            for i, m in combinations(group.i.unique(), 2):
                for j, k in permutations(group.j.unique(), 2):
                    found.append([row.get(pair, -1) for pair in ((i, j), (m, k), (i, k), (m, j))])
    rows = np.array(found)
    rows = rows[(rows >= 0).all(axis=1)]
    return rows[(np.asarray(event)[rows] == [1, 1, 0, 0]).all(axis=1)], len(rows) // 2


def cubes(data, event, undirected=False):
    """The rows of each informative 2 x 2 x 2 cell: four with the event, then four without."""
    found, event = [], np.asarray(event)
    for _, sector in data.groupby(data.get("s", np.zeros(len(data)))):
        key = frozenset if undirected else tuple
        row = {(key((r.i, r.j)), r.t): r.Index for r in sector.itertuples()}
        for t, s in combinations(sector.t.unique(), 2):
            now = sector[sector.t == t]
            for quadruple in quadruples(now, event, undirected)[0]:
                then = [row.get((key((data.i[k], data.j[k])), s)) for k in quadruple]
                if None not in then and event[then].tolist() == [0, 0, 1, 1]:
                    found.append([*quadruple[:2], *then[2:], *quadruple[2:], *then[:2]])
    return np.array(found).reshape(-1, 8)


def differences(data, terms, rows):
    signs = np.repeat([1, -1], rows.shape[1] // 2)
    return np.einsum("qdc,d->qc", data[terms].to_numpy(float)[rows], signs)


def plain_logit(r):
    sign = np.resize([1, -1], len(r))  # statsmodels wants both outcomes
    return sm.Logit(1 * (sign > 0), r * sign[:, None]).fit(disp=0, tol=1e-13, maxiter=200).params


def conditional(data, terms, event, undirected=False, pairs=False):
    """θ, each row's influence, and the number of informative quadruples."""
    rows = cubes(data, event, undirected) if pairs else quadruples(data, event, undirected)[0]
    return conditional_on(data, terms, rows)


def conditional_on(data, terms, rows):
    r = differences(data, terms, rows)
    theta = plain_logit(r)
    q = 1 / (1 + np.exp(r @ theta))
    v = np.zeros((len(data), len(terms)))
    for own, score in zip(rows, q[:, None] * r, strict=True):
        v[own[:4]] += score  # a cube's first four rows are its four dyads
    return theta, v @ np.linalg.inv((r.T * q * (1 - q)) @ r), len(rows)


def clustered(data, influences, unordered):
    sums = defaultdict(float)
    for i, j, row in zip(data.i, data.j, np.hstack(influences), strict=True):
        sums[frozenset((i, j)) if unordered else (i, j)] += row
    return sum(np.outer(row, row) for row in sums.values())


def node_sums(data, terms, event, undirected=False, pairs=False, bipartite=False):
    """H⁻¹ Σ q r over the quadruples that contain each node."""
    rows = cubes(data, event, undirected) if pairs else quadruples(data, event, undirected)[0]
    r = differences(data, terms, rows)
    q = 1 / (1 + np.exp(r @ plain_logit(r)))
    scores = q[:, None] * r @ np.linalg.inv((r.T * q * (1 - q)) @ r)
    ends, sums = nodes_of(data, bipartite), defaultdict(float)
    for own, score in zip(rows, scores, strict=True):
        for node in set().union(*(ends[k] for k in own)):
            sums[node] += score
    return dict(sums)


def nodes_of(data, bipartite):
    return [
        {("i", i), ("j", j)} if bipartite else {i, j} for i, j in zip(data.i, data.j, strict=True)
    ]


def separated(r):
    """Which rows some direction makes positive while making none negative."""
    n, p = r.shape
    bounds = [(None, None)] * p + [(0, 1)] * n
    best = linprog(
        np.r_[np.zeros(p), -np.ones(n)], np.c_[-r, np.eye(n)], np.zeros(n), bounds=bounds
    )
    return best.x[p:] > 0.5


def identified(r, count):
    """Which of the first `count` columns add to the rank of the others."""
    rank = np.linalg.matrix_rank(r, 1e-9) if len(r) else 0
    return np.array(
        [rank > 0 and np.linalg.matrix_rank(np.delete(r, c, 1), 1e-9) < rank for c in range(count)]
    )


def dummies(data, undirected=False, pairs=False):
    """One column for each node within each group, and for each pair if asked."""
    t, s = (" " + data.get(key, pd.Series(0, data.index)).astype(str) for key in "ts")
    sender, receiver = (pd.get_dummies(data[end].astype(str) + t + s, dtype=float) for end in "ij")
    nodes = sender.add(receiver, fill_value=0).to_numpy() if undirected else np.c_[sender, receiver]
    ends = np.sort(data[["i", "j"]]) if undirected else data[["i", "j"]].to_numpy()
    by_pair = pd.get_dummies([f"{i} {j}" for i, j in ends] + s, dtype=float)
    return np.c_[nodes, by_pair] if pairs else nodes


def fixed_effects(data, terms, event, undirected=False, pairs=False):
    """statsmodels' logit with dummies, on the rows that are not perfectly predicted."""
    event, effects = np.asarray(event), dummies(data, undirected, pairs)
    x = data[terms].to_numpy(float)
    kept = ~separated(np.c_[x, effects] * (2 * event - 1)[:, None])
    u, s, _ = np.linalg.svd(effects[kept], full_matrices=False)
    model = sm.Logit(1 * event[kept], np.c_[x[kept], u[:, s > 1e-9]])
    return model.fit(disp=0, tol=1e-13, maxiter=200), kept


def window(y, c, h, logs=True):
    """(low, high) around c, or None where it is not admissible."""
    values = np.unique(y)

    def mid(e):
        below, above = values[values <= e], values[values > e]
        return (below[-1] + above[0]) / 2 if len(below) and len(above) else np.nan

    m = mid(c)
    ends = (m * np.exp(-h), m * np.exp(h)) if logs else (m - h * np.std(y), m + h * np.std(y))
    low, high = map(mid, ends)
    return (low, high) if low < high and np.sum(values < low) >= 2 else None


def _patterns(data, undirected, pairs):
    """The rows of every choice of upper and lower dyads, whatever their outcomes; upper first."""
    key = frozenset if undirected else tuple
    found = []
    for _, sector in data.groupby(data.get("s", np.zeros(len(data)))):
        period = sector.get("t", pd.Series(0, sector.index))
        row = {
            (key(d), t): k
            for k, *d, t in zip(sector.index, sector.i, sector.j, period, strict=True)
        }
        if undirected:
            layouts = [
                (*one, *other)
                for a, b, c, d in combinations(sorted({*sector.i, *sector.j}), 4)
                for one, other in permutations(
                    [((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))], 2
                )
            ]
        else:
            layouts = [
                ((i, j), (m, k), (i, k), (m, j))
                for i, m in combinations(sector.i.unique(), 2)
                for j, k in permutations(sector.j.unique(), 2)
            ]
        for dyads in ([key(dyad) for dyad in layout] for layout in layouts):
            at = {t: [row.get((dyad, t), -1) for dyad in dyads] for t in period.unique()}
            if pairs:
                found += [a[:2] + b[2:] + a[2:] + b[:2] for a, b in combinations(at.values(), 2)]
            else:
                found += at.values()
    rows = np.array(found)
    return rows[(rows >= 0).all(axis=1)]


def elasticities(data, terms, thresholds, undirected=False, pairs=False, logs=True):
    """For each threshold (one value, or one for each row): η, each row's influence, and details."""
    rows, y = _patterns(data, undirected, pairs), data.y.to_numpy()
    half = rows.shape[1] // 2
    upper, lower = rows[:, :half], rows[:, half:]
    for threshold in thresholds:
        cuts, chosen = np.broadcast_to(threshold, len(y)), None
        for h in 2 ** -(np.arange(40) / 2):
            ends = {c: window(y, c, h, logs) or (np.nan, np.nan) for c in set(cuts)}
            low, high = np.transpose([ends[c] for c in cuts])
            if np.isnan(low).all():
                continue
            loose = rows[(y > low)[upper].all(axis=1) & (y <= high)[lower].all(axis=1)]
            strict = rows[(y > high)[upper].all(axis=1) & (y <= low)[lower].all(axis=1)]
            chosen = h, np.log(high / low) if logs else high - low, loose, strict
            if len(loose) <= 4 * len(strict):
                break
        h, width, loose, strict = chosen
        both = np.vstack([loose, strict])
        offset = width[both[:, :half]].sum(axis=1) * np.repeat([1, -1], [len(loose), len(strict)])
        r = np.c_[differences(data, terms, both), offset]
        beta = plain_logit(r)
        q = 1 / (1 + np.exp(r @ beta))
        scores = q[:, None] * r @ np.linalg.inv((r.T * q * (1 - q)) @ r)
        eta = beta[:-1] / beta[-1]
        scores = (scores[:, :-1] - eta * scores[:, -1:]) / beta[-1]
        influence = np.zeros((len(data), len(terms)))
        for column in both[:, :4].T:  # A cube's first four rows are its four dyads.
            np.add.at(influence, column, scores)
        yield eta, influence, (h, beta[-1], len(loose), len(strict)), (both, scores)
