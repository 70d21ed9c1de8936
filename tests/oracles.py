"""Slow, plain versions of the estimators that share no code with the package."""

from collections import defaultdict
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import linprog


def _layouts(n_senders, n_receivers, undirected):
    """The senders and the receivers of each choice of two upper dyads and then two lower ones."""
    if undirected:
        nodes = np.array(list(combinations(range(n_senders), 4))).reshape(-1, 4)
        matchings = [0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]
        ends = np.vstack([nodes[:, one + other] for one, other in permutations(matchings, 2)])
        return ends[:, ::2], ends[:, 1::2]
    senders = np.array(list(combinations(range(n_senders), 2))).reshape(-1, 2)
    receivers = np.array(list(permutations(range(n_receivers), 2))).reshape(-1, 2)
    return (
        np.repeat(senders[:, [0, 1, 0, 1]], len(receivers), axis=0),
        np.tile(receivers[:, [0, 1, 1, 0]], (len(senders), 1)),
    )


def patterns(data, undirected=False, pairs=False):
    """The rows of every choice of upper and lower dyads, whatever their outcomes; upper first."""
    found = []
    for _, sector in data.groupby(data.get("s", np.zeros(len(data)))):
        if undirected:
            i, j = pd.factorize(np.r_[sector.i, sector.j])[0].reshape(2, -1)
            size = (max(i.max(), j.max()) + 1,) * 2
        else:
            i, j = pd.factorize(sector.i)[0], pd.factorize(sector.j)[0]
            size = i.max() + 1, j.max() + 1
        period = pd.factorize(sector.get("t", np.zeros(len(sector))))[0]
        row = np.full((period.max() + 1, *size), -1)
        row[period, i, j] = sector.index
        if undirected:
            row[period, j, i] = sector.index
        by_period = [table[_layouts(*size, undirected)] for table in row]
        if pairs:
            for a, b in combinations(by_period, 2):
                found.append(np.hstack([a[:, :2], b[:, 2:], a[:, 2:], b[:, :2]]))
        else:
            found += by_period
    rows = np.vstack(found)
    return rows[(rows >= 0).all(axis=1)]


def quadruples(data, event, undirected=False):
    """The rows of each informative quadruple: two with the event, then two without."""
    rows = patterns(data, undirected)
    return rows[(np.asarray(event)[rows] == [1, 1, 0, 0]).all(axis=1)], len(rows) // 2


def cubes(data, event, undirected=False):
    """The rows of each informative 2 x 2 x 2 cell: four with the event, then four without."""
    rows = patterns(data, undirected, pairs=True)
    return rows[(np.asarray(event)[rows] == [1] * 4 + [0] * 4).all(axis=1)]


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
    for column in rows[:, :4].T:  # A cube's first four rows are its four dyads.
        np.add.at(v, column, q[:, None] * r)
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


def window_quadruples(data, rows, cuts, logs=True):
    """The chosen bandwidth, the loose and then the strict quadruples, and their offsets."""
    y, half, bandwidths = data.y.to_numpy(), rows.shape[1] // 2, 2 ** -(np.arange(40) / 2)
    upper, lower, cuts = rows[:, :half], rows[:, half:], np.broadcast_to(cuts, len(y))
    windows = {c: {h: w for h in bandwidths if (w := window(y, c, h, logs))} for c in set(cuts)}
    for h in sorted(set().union(*windows.values()), reverse=True):
        ends = {c: own[np.clip(h, min(own), max(own))] for c, own in windows.items() if own}
        low, high = np.transpose([ends.get(c, (np.nan, np.nan)) for c in cuts])
        loose = rows[(y > low)[upper].all(axis=1) & (y <= high)[lower].all(axis=1)]
        strict = rows[(y > high)[upper].all(axis=1) & (y <= low)[lower].all(axis=1)]
        if len(loose) <= 4 * len(strict):
            break
    both, width = np.vstack([loose, strict]), np.log(high / low) if logs else high - low
    return (
        h,
        both,
        width[both[:, :half]].sum(axis=1) * np.repeat([1, -1], [len(loose), len(strict)]),
    )


def elasticities(data, terms, thresholds, undirected=False, pairs=False, logs=True):
    """For each threshold (one value, or one for each row): η, each row's influence, and details."""
    rows = patterns(data, undirected, pairs)
    for threshold in thresholds:
        h, both, offset = window_quadruples(data, rows, threshold, logs)
        r = np.c_[differences(data, terms, both), offset]
        beta = plain_logit(r)
        q = 1 / (1 + np.exp(r @ beta))
        scores = q[:, None] * r @ np.linalg.inv((r.T * q * (1 - q)) @ r)
        eta = beta[:-1] / beta[-1]
        scores = (scores[:, :-1] - eta * scores[:, -1:]) / beta[-1]
        influence = np.zeros((len(data), len(terms)))
        for column in both[:, :4].T:  # A cube's first four rows are its four dyads.
            np.add.at(influence, column, scores)
        yield eta, influence, (h, beta[-1], np.sum(offset > 0), np.sum(offset < 0)), (both, scores)
