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
