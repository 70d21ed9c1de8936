"""Simulated networks of every kind that the package offers, with a known truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import dyadreg

SHAPES = "directed", "undirected", "bipartite", "incomplete"
EFFECTS = {
    "nodes": "i + j",
    "subgroups": "i^rich + j^rich",
    "years": "i^t + j^t",
    "pairs": "i^t + j^t + i^j",
    "sectors": "i^sector + j^sector + i^j",
}


@dataclass(frozen=True)
class Kind:
    """A network's shape and size, and the fixed effects in its model."""

    shape: str = "directed"
    nodes: int = 50
    periods: int = 1
    effects: str = "nodes"

    @property
    def has_pair_effects(self) -> bool:
        return self.effects in ("pairs", "sectors")

    def draw(self, rng: np.random.Generator, autocorrelation: float = 0.0) -> pd.DataFrame:
        """Ids, a normal `x`, a dummy `d`, the sum of each row's `effects`, and a `normal` shock.

        Both covariates are correlated with the effects. A bipartite network has half as many
        receivers again, and an incomplete one lacks 30% of its pairs, more so those of small nodes.
        The shape "domestic" is directed, with each node's flow to itself.
        """
        n_receivers = self.nodes * 3 // 2 if self.shape == "bipartite" else self.nodes
        i, j = np.indices((self.nodes, n_receivers)).reshape(2, -1)
        sender = rng.normal(0, 0.4, self.nodes) + rng.normal(0, 0.3, (self.periods, self.nodes))
        receiver = rng.normal(0, 0.4, n_receivers) + rng.normal(0, 0.3, (self.periods, n_receivers))
        observed = {
            "directed": i != j,
            "undirected": i < j,
            "bipartite": i >= 0,
            "domestic": i >= 0,
            "incomplete": (i != j) & (sender[0, i] + rng.normal(size=len(i)) > -0.6),
        }[self.shape]
        i, j = i[observed], j[observed]
        effects = sender[:, i] + (sender if self.shape == "undirected" else receiver)[:, j]
        if self.has_pair_effects:
            effects = effects + rng.normal(0, 0.5, len(i))
        normal = rng.normal(size=effects.shape)
        for t in range(1, self.periods):
            normal[t] = (
                autocorrelation * normal[t - 1] + np.sqrt(1 - autocorrelation**2) * normal[t]
            )
        columns = {
            "i": np.tile(i, self.periods),
            "j": np.tile(j, self.periods),
            "t": np.repeat(np.arange(self.periods), len(i)),
            "sector": np.repeat(np.arange(self.periods), len(i)),  # Unlike t, it has no order.
            "x": (0.3 * effects + rng.normal(0, 0.7, effects.shape)).ravel(),
            "d": 1.0 * (0.3 * effects + rng.normal(size=effects.shape) > 0.4).ravel(),
            "effects": effects.ravel(),
            "normal": normal.ravel(),
        }
        return pd.DataFrame(columns)

    def model(self, data: pd.DataFrame, terms: str = "x + d") -> dyadreg.DistReg:
        network = self.shape if self.shape in ("undirected", "bipartite") else "directed"
        formula, self_pairs = f"y ~ {terms} | {EFFECTS[self.effects]}", self.shape == "domestic"
        return dyadreg.distreg(formula, data, network=network, self_pairs=self_pairs)


def logistic(normal: pd.Series) -> pd.Series:
    """The logistic shock at the same quantile as a standard normal one."""
    return log_ndtr(normal) - log_ndtr(-normal)
