"""Whether the mark finds the estimates that one dyad decides.

Each estimate is set against true refits, by a plain logit on the listed quadruples.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import dyadreg


@dataclass(frozen=True)
class Design:
    """Links among nodes on a map, which distance and one dummy affect."""

    nodes: int
    links: int  # About this many, in all years together.
    treated: float | None  # The share with the dummy, or None for a border between regions.
    effect: float
    network: str = "directed"
    years: int = 1
    far: float = 0.0  # A planted error: this is added to the distance of one link.

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        t, i, j = np.indices((self.years, self.nodes, self.nodes)).reshape(3, -1)
        kept = {"directed": i != j, "undirected": i < j, "bipartite": i >= 0}[self.network]
        t, i, j = t[kept], i[kept], j[kept]
        places, sizes = rng.random((2, 2, self.nodes)), rng.normal(0, 0.7, (2, self.nodes))
        other = int(self.network == "bipartite")
        ldist = np.log(0.02 + np.hypot(*(places[0][:, i] - places[other][:, j])))
        region = np.floor(3 * places[:, 0]) + 3 * np.floor(2 * places[:, 1])
        d = region[0, i] != region[other, j]
        if self.treated is not None:
            d = rng.random(self.nodes**2)[i * self.nodes + j] < self.treated
        latent = sizes[0, i] + sizes[other, j] - ldist + self.effect * d + rng.logistic(size=len(i))
        link = latent > np.sort(latent)[-self.links]
        ldist[rng.choice(np.flatnonzero(link))] += self.far
        return pd.DataFrame({"t": t, "i": i, "j": j, "link": link, "ldist": ldist, "d": 1.0 * d})


DESIGNS = {
    "0.5% treated": Design(100, 200, 0.005, 2),
    "2% treated": Design(100, 200, 0.02, 1),
    "2% treated, 80 links": Design(100, 80, 0.02, 2),
    "5% treated, a negative effect": Design(100, 250, 0.05, -1),
    "A border": Design(100, 200, None, -2),
    "A strong border": Design(120, 300, None, -3.5),
    "A border that few links cross": Design(120, 200, None, -4.5),
    "The same, undirected": Design(150, 150, None, -4.5, "undirected"),
    "5% treated, and hardly ever linked": Design(100, 250, 0.05, -2.5),
    "0.5% treated, and nearly always linked": Design(60, 250, 0.005, 6),
    "Undirected, 2% treated": Design(130, 160, 0.02, 1.5, "undirected"),
    "Bipartite, a border": Design(100, 200, None, -2, "bipartite"),
    "Three years, 2% treated": Design(60, 360, 0.02, 1, years=3),
    "One distance wrong by 10": Design(100, 200, 0.2, 1, far=10),
    "One distance wrong by 100": Design(100, 200, 0.2, 1, far=100),
    "One distance wrong by −100": Design(100, 200, 0.2, 1, far=-100),
}


def _quadruples(data: pd.DataFrame, design: Design) -> np.ndarray:
    """The rows of every informative quadruple: its two links, and then the two others."""
    row = np.full((design.years, design.nodes, design.nodes), -1)
    row[data["t"], data["i"], data["j"]] = data.index
    if design.network == "undirected":
        row = np.maximum(row, row.transpose(0, 2, 1))
    is_link = np.append(data["link"], False)[row]
    t, i, j = np.nonzero(is_link)
    a, b = np.nonzero(np.triu(t[:, None] == t, 1))
    rows = np.column_stack([row[t[a], i[u], j[v]] for u, v in ((a, a), (b, b), (a, b), (b, a))])
    rows = rows[(rows >= 0).all(axis=1)]
    return rows[~data["link"].to_numpy()[rows[:, 2:]].any(axis=1)]


def _refit(r: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Newton's method with short steps. Under separation it just keeps going."""
    for _ in range(60):
        q = expit(-r @ theta)
        information = (r.T * q * (1 - q)) @ r + 1e-14 * np.eye(2)
        step = np.linalg.solve(information, q @ r)
        theta = theta + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-4:
            break
    return theta


def _replicate(design: Design, seed: int) -> list[dict[str, object]]:
    data = design.draw(np.random.default_rng([28, seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dyadreg.DyadregWarning)
        res = dyadreg.logit("link ~ ldist + d | i^t + j^t", data, network=design.network).fit(
            cov_type="dyad", n_jobs=1
        )
    if res.params.isna().any():
        return []
    rows, theta = _quadruples(data, design), res.params.to_numpy()
    r = np.einsum("qdc,d->qc", data[["ldist", "d"]].to_numpy()[rows], [1, 1, -1, -1])
    dyads = (data["i"] * design.nodes + data["j"]).to_numpy()[rows]

    # Every link is left out in turn, and so are the 30 other dyads that pull each term the most.
    sizes = [np.bincount(dyads.ravel(), np.repeat(abs(c) * expit(-r @ theta), 4)) for c in r.T]
    others = np.setdiff1d(dyads[:, 2:], dyads[:, :2])
    chosen = [others[np.argsort(size[others])[-30:]] for size in sizes]
    left_out = np.unique(np.concatenate([dyads[:, :2].ravel(), *chosen]))
    moves = np.abs([_refit(r[(dyads != dyad).all(axis=1)], theta) - theta for dyad in left_out])

    return [
        {"move": move, "marked": marked}
        for move, marked in zip(moves.max(axis=0) / res.bse, res._view().fragile[0], strict=True)
    ]


def estimates(count: int, design: Design) -> pd.DataFrame:
    """A row for each estimate, of either term, in `count` networks."""
    found = Parallel(-1)(delayed(_replicate)(design, seed) for seed in range(count))
    return pd.DataFrame([row for rows in found for row in rows])


def summarise(found: pd.DataFrame) -> dict[str, str]:
    """How many are marked, by the most that one dyad moves an estimate, in standard errors."""
    sizes = pd.cut(found["move"], [0, 1, 2, np.inf], labels=["Under 1", "1 to 2", "Over 2"])
    by_size = found["marked"].groupby(sizes, observed=False)
    return {str(size): f"{marked.sum()} of {len(marked)}" for size, marked in by_size}
