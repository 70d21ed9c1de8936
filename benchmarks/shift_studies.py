"""Simulations of the effects that one ratio θ/s gets wrong: those of dummies, and of panels.

In every design a term multiplies the outcome by a constant, so its true effect is one number.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from kinds import Kind, logistic

import dyadreg

Rng = np.random.Generator
# A process gives the columns that it adds, with `latent`: the log outcome less x and the effects.
Process = Callable[[pd.DataFrame, Rng], dict[str, object]]


@dataclass(frozen=True)
class Case:
    process: Process
    truths: dict[str, float]  # By the name of the term.
    terms: str = "x + d"
    kind: Kind = field(default_factory=Kind)
    quantile: float = 0.75
    zeros: float = 0.0  # The share of the outcomes that are recorded as zero.
    is_rounded: bool = False
    threshold: float | None = None  # In place of the quantile.
    n_strays: int = 0  # Zeros that are recorded as a fortieth of the least flow instead.

    def draw(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng([27, seed])
        data = self.kind.draw(rng).assign(shock=lambda frame: logistic(frame["normal"]))
        data = data.assign(**self.process(data, rng))
        y = np.exp(data["x"] + data["effects"] + data["latent"])
        y = (2 * y).round() if self.is_rounded else y.where(y >= y.quantile(self.zeros), 0)
        y[y.index[y == 0][: self.n_strays]] = y[y > 0].min() / 40
        return data.assign(y=y)

    def effects(self, seed: int) -> dyadreg.DistRegResults:
        grid = {"quantiles": self.quantile, "within_groups": self.kind.periods > 1}
        if self.threshold is not None:
            grid = {"thresholds": self.threshold}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dyadreg.DyadregWarning)
            return (
                self.kind.model(self.draw(seed), self.terms)
                .fit(**grid, cov_type="dyad", n_jobs=1)
                .elasticities()
            )


def _treated(data: pd.DataFrame, rng: Rng, share: float) -> pd.Series:
    """A dummy that large nodes have more often."""
    leaning = 0.3 * data["effects"] + rng.normal(size=len(data))
    return 1.0 * (leaning > leaning.quantile(1 - share))


def _one_dummy(effect: float, share: float) -> Process:
    def process(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
        d = _treated(data, rng, share)
        return {"d": d, "latent": effect * d + data["shock"]}

    return process


THREE = {"a": 0.3, "b": 1.5, "c": -1.0}


def _three_dummies(shock: Callable[[pd.DataFrame], pd.Series]) -> Process:
    def process(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
        dummies = {name: _treated(data, rng, 0.25) for name in THREE}
        return dummies | {
            "latent": sum(THREE[name] * dummies[name] for name in THREE) + shock(data)
        }

    return process


def _noise_by_node(data: pd.DataFrame) -> pd.Series:
    size = data["effects"].groupby(data["i"]).transform("mean").rank(pct=True)
    return data["shock"] * (1.5 - size)


def _falling_noise(data: pd.DataFrame, fall: float) -> pd.Series:
    return data["shock"] * (1 - fall * data["t"] / data["t"].max())


def _quieter_years(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    d = _treated(data, rng, 0.25)
    return {"d": d, "latent": d + _falling_noise(data, 0.5)}


def _quiet_rich(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    d, rich = _treated(data, rng, 0.25), 1.0 * (data["i"] % 2)
    return {"d": d, "rich": rich, "latent": d + data["shock"] * (1 - rich / 2)}


def _quiet_rich_at_random(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    return _quiet_rich(data.assign(effects=0.0), rng)


def _agreements(effect: float, fall: float = 0.0) -> Process:
    """Pairs that are close, or that trade much for other reasons, are the ones that sign."""

    def process(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
        pair = data.groupby(["i", "j"]).ngroup().to_numpy()
        n_pairs, n_periods = pair.max() + 1, data["t"].max() + 1
        ldist, affinity = rng.normal(size=n_pairs), rng.normal(0, 0.5, n_pairs)
        signs = affinity - ldist + rng.normal(size=n_pairs) > 0.8
        since = data["t"] - np.where(signs, rng.integers(1, n_periods, n_pairs), np.inf)[pair]
        d = 1.0 * (since >= 0)
        return {
            "d": d,
            "since": since.clip(-2, 1).where(signs[pair], -1).astype(int),
            "ldist": ldist[pair],
            "latent": effect * d + (affinity - ldist)[pair] + _falling_noise(data, fall),
        }

    return process


def _domestic(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    border = 1.0 * (data["i"] != data["j"])
    return {"border": border, "latent": -5 * border + data["shock"] / 2}


def _bent(index: pd.Series | float) -> pd.Series | float:
    """A log outcome that responds less and less to the index, as real trade does."""
    return 6 * (1 - np.exp(-index / 6))


def _beside_a_factor(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    """The effect of d depends on the size of the flow, which the factor changes a great deal."""
    d, band = _treated(data, rng, 0.25), rng.integers(3, size=len(data))
    observed = data["x"] + data["effects"]
    latent = _bent(observed + d + 2 * (band - 1) + data["shock"]) - observed
    return {"d": d, "band": band, "latent": latent}


def _follows_x_in_quieter_years(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    d = 1.0 * (data["x"] + rng.normal(0, 0.7, len(data)) > 0.6)
    return {"d": d, "latent": d / 2 + _falling_noise(data, 0.5)}


def _sixty_levels(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    level = rng.integers(-20, 61, len(data)).clip(0)
    return {"level": level, "latent": (level > 0) / 2 + data["shock"]}


_SIXTY = [f"d{k}" for k in range(60)]


def _sixty_dummies(data: pd.DataFrame, rng: Rng) -> dict[str, object]:
    dummies = {name: 1.0 * (rng.random(len(data)) < 0.1) for name in _SIXTY}
    return dummies | {"latent": sum(dummies[name] / 2 for name in _SIXTY[::6]) + data["shock"]}


def _three(shock: Callable[[pd.DataFrame], pd.Series], **options: object) -> Case:
    return Case(_three_dummies(shock), THREE, "x + a + b + c", **options)


_SPARSE, _PANEL = Kind(nodes=150), Kind("directed", 40, 5, "pairs")
DUMMIES = {
    "Three dummies": _three(lambda data: data["shock"]),
    "The same, as counts": _three(lambda data: data["shock"], is_rounded=True),
    "The same, normal shocks": _three(lambda data: 1.8 * data["normal"]),
    "The same, noise by node": _three(_noise_by_node),
    "3% treated": Case(_one_dummy(1.5, 0.03), {"d": 1.5}),
    "1% treated": Case(_one_dummy(1.5, 0.01), {"d": 1.5}),
    "Half zeros, 15% treated": Case(_one_dummy(1.5, 0.15), {"d": 1.5}, zeros=0.5),
    "Half zeros, 85% treated": Case(_one_dummy(1.5, 0.85), {"d": 1.5}, quantile=0.85, zeros=0.5),
    "95% zeros, 15% treated": Case(
        _one_dummy(1.5, 0.15), {"d": 1.5}, kind=_SPARSE, quantile=0.98, zeros=0.95
    ),
    "95% zeros, 3% treated": Case(
        _one_dummy(1.5, 0.03), {"d": 1.5}, kind=_SPARSE, quantile=0.98, zeros=0.95
    ),
    "Two years, the second half as noisy": Case(
        _quieter_years, {"t::0:d": 1, "t::1:d": 1}, "x + i(t, d)", Kind("directed", 45, 2, "years")
    ),
    "The same, with d correlated with x": Case(
        _follows_x_in_quieter_years,
        {"t::0:d": 0.5, "t::1:d": 0.5},
        "x + i(t, d)",
        Kind("directed", 45, 2, "years"),
    ),
    **{
        f"Beside a factor with base {base}": Case(
            _beside_a_factor, {"d": _bent(1)}, f"x + d + i(band, ref={base})", threshold=1
        )
        for base in (0, 2)
    },
    "One flow far below the reporting floor": Case(
        _one_dummy(0.8, 0.25), {"x": 1, "d": 0.8}, quantile=0.53, zeros=0.5, n_strays=1
    ),
    "Rich senders half as noisy": Case(_quiet_rich, {"d": 1, "d:rich": 0}, "x + d + d:rich"),
    "The same, treated at random": Case(
        _quiet_rich_at_random, {"d": 1, "d:rich": 0}, "x + d + d:rich"
    ),
    "The first, with rich in the effects": Case(
        _quiet_rich, {"d": 1, "d:rich": 0}, "x + d + d:rich", Kind(effects="subgroups")
    ),
    "Pair effects": Case(_agreements(1), {"d": 1}, kind=_PANEL, quantile=0.6),
    "An event study": Case(
        _agreements(1),
        {"since::-2": 0, "since::0": 1, "since::1": 1},
        "x + i(since, ref=-1)",
        _PANEL,
        quantile=0.6,
    ),
    "Domestic flows, one year": Case(_domestic, {"border": -5}, "x + border", Kind("domestic")),
    "Domestic flows, four years": Case(
        _domestic, {"border": -5}, "x + border", Kind("domestic", 45, 4, "years")
    ),
    "The same, with changes by year": Case(
        _domestic,
        {"border": -5, "t::3:border": 0},
        "x + border + i(t, border, ref=0)",
        Kind("domestic", 45, 4, "years"),
    ),
}

MANY_DUMMIES = {
    "A factor with 61 levels": Case(
        _sixty_levels,
        {f"level::{k}": 0.5 for k in range(1, 61)},
        "x + i(level, ref=0)",
        Kind(nodes=45),
    ),
    "60 dummies that overlap": Case(
        _sixty_dummies,
        {name: 0.5 * (name in _SIXTY[::6]) for name in _SIXTY},
        " + ".join(["x", *_SIXTY]),
        Kind(nodes=45),
    ),
}

_NODES = {"directed": 40, "undirected": 56, "bipartite": 33, "incomplete": 48}
GROUP_SLOPES = {
    f"A trend, {shape}": Case(
        _quieter_years, {"x": 1, "x:t": 0}, "x + x:t + d", Kind(shape, nodes, 3, "years")
    )
    for shape, nodes in _NODES.items()
} | {
    "A slope for each year": Case(
        _quieter_years,
        {"t::0:x": 1, "t::2:x": 1},
        "i(t, x) + d",
        Kind("directed", 40, 3, "years"),
    ),
    "A trend over 12 years of 20 nodes": Case(
        _quieter_years, {"x": 1, "x:t": 0}, "x + x:t + d", Kind("directed", 20, 12, "years")
    ),
}


def _without_effects(fall: float, term: str, terms: str, shape: str = "directed") -> Case:
    kind = Kind(shape, _NODES[shape] * 5 // 4, 6, "pairs")
    return Case(_agreements(0, fall), {term: 0}, terms, kind, quantile=0.6)


DRIFT = {
    **{f"Steady, {shape}": _without_effects(0, "d", "x + d", shape) for shape in _NODES},
    "Steady, a trend in distance": _without_effects(0, "ldist:t", "x + ldist:t"),
    **{f"Falls 45%, {shape}": _without_effects(0.45, "d", "x + d", shape) for shape in _NODES},
    "Falls 45%, distance by year as controls": _without_effects(
        0.45, "d", "x + d + i(t, ldist, ref=0)"
    ),
    "Falls 45%, a trend in distance": _without_effects(0.45, "ldist:t", "x + ldist:t"),
    "Falls 20%, directed": _without_effects(0.2, "d", "x + d"),
    **{
        f"{name}, sectors with no order": replace(
            _without_effects(fall, "d", "x + d"), kind=Kind("directed", 50, 6, "sectors")
        )
        for name, fall in (("Steady", 0), ("Falls 45%", 0.45))
    },
}


def _replicate(case: Case, seed: int) -> np.ndarray:
    found, terms = case.effects(seed), list(case.truths)
    warned = "Pair effects then do not cancel" in " ".join(str(found.summary()).split())
    estimates, errors = found.params.loc[terms].iloc[:, 0], found.bse.loc[terms].iloc[:, 0]
    return np.array([estimates, errors, np.full(len(terms), warned)])


def shift_study(count: int, case: Case) -> pd.DataFrame:
    """A row for each term, over the replications that have an estimate."""
    found = np.array(Parallel(-1)(delayed(_replicate)(case, seed) for seed in range(count)))
    estimates, errors, warned = (
        pd.DataFrame(figure, columns=list(case.truths)) for figure in found.transpose(1, 0, 2)
    )
    truths = pd.Series(case.truths)
    figures = {
        "Truth": truths,
        "Mean": estimates.mean(),
        "Spread": estimates.std(),
        "Median error": errors.median(),
        "Interval covers": ((estimates - truths).abs() < 1.96 * errors).sum() / estimates.count(),
        "Gaps": estimates.isna().mean(),
        "Warns of drift": warned.mean() if case.kind.has_pair_effects else np.nan,
    }
    return pd.DataFrame(figures).rename_axis("Term")


def many_dummies_study(count: int, case: Case) -> pd.DataFrame:
    """One row for all the terms together."""
    by_term = shift_study(count, case)
    return by_term.mean().to_frame("all 60").T.rename_axis("Term")
