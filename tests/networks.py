"""Small simulated networks, and the assertions that many tests make of them."""

import warnings

import numpy as np
import pandas as pd
import pytest

from dyadreg import DyadregWarning

FORMULA = "y ~ a + b | i + j"
GRAVITY = "trade ~ ldist + legal + border + language + religion | exporter + importer"
KINDS = [
    "complete",
    "absent",
    "self",
    "bipartite",
    "tall",
    "undirected",
    "panel",
    "undirected panel",
]


def network(n=12, seed=0, absent=0.0, receivers=None, loops=False):
    rng = np.random.default_rng(seed)
    i, j = np.indices((n, receivers or n)).reshape(2, -1)
    a, b = rng.normal(size=len(i)), 1.0 * (rng.random(len(i)) < 0.4)
    effects = rng.normal(scale=0.5, size=(2, max(n, receivers or n)))
    y = effects[0, i] + effects[1, j] - 0.7 * a + 0.5 * b + rng.logistic(size=len(i))
    keep = (rng.random(len(i)) >= absent) & ((i != j) | loops | bool(receivers))
    return pd.DataFrame({"i": i, "j": j, "y": y, "a": a, "b": b})[keep].reset_index(drop=True)


def of_kind(kind, n=11, seed=0):
    """A formula, a frame and the model's options."""
    if "panel" in kind:
        years = [of_kind(kind[:-6] or "absent", n - t, seed + 10 * t) for t in range(3)]
        data = pd.concat([frame.assign(t=2000 + t) for t, (_, frame, _) in enumerate(years)])
        return "y ~ a + b | i^t + j^t", data.reset_index(drop=True), years[0][2]
    if kind == "undirected":
        data = network(n + 4, seed, 0.1).query("i < j").reset_index(drop=True)
        flip = data.index % 3 == 0
        data.loc[flip, ["i", "j"]] = data.loc[flip, ["j", "i"]].to_numpy()
        return FORMULA, data, {"network": "undirected"}
    data, options = {
        "complete": (network(n, seed), {}),
        "absent": (network(n + 1, seed, 0.15), {}),
        "self": (network(n, seed, loops=True), {"self_pairs": True}),
        "bipartite": (network(n - 2, seed, 0.1, n + 4), {"network": "bipartite"}),
        "tall": (network(n + 4, seed, 0.1, n - 2), {"network": "bipartite"}),
    }[kind]
    return FORMULA, data, options


def assert_same(one, other, tolerance=1e-8):
    np.testing.assert_allclose(one.params, other.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(
        one.cov_params(), other.cov_params(), rtol=10 * tolerance, atol=tolerance
    )


PANELS = ["absent", "self", "bipartite", "tall", "undirected", "sectors"]
THREE_WAY = "y ~ a + b | i^t + j^t + i^j"


def panel_of_kind(kind, n=8, periods=4, seed=0):
    """An unbalanced panel with pair effects: a formula, a frame and the model's options."""
    if kind == "sectors":
        sectors = [panel_of_kind("absent", n, periods - s, seed + s)[1] for s in range(2)]
        data = pd.concat([own.assign(s=s, t=own.t + s) for s, own in enumerate(sectors)])
        return "y ~ a + b | i^t^s + j^t^s + i^j^s", data.reset_index(drop=True), {}
    years = [of_kind(kind, n, 100 * seed + t) for t in range(periods)]
    data = pd.concat([frame.assign(t=2000 + t) for t, (_, frame, _) in enumerate(years)])
    data["y"] += np.cos(data.i * data.j)
    data = data[(data.i != 1) | (data.t != 2001)].sample(frac=0.95, random_state=seed)
    return THREE_WAY, data.reset_index(drop=True), years[0][2]


def flat(report):
    return " ".join(str(report).split())


def assert_warns_until_mended(build, doubtful, message, remedy):
    """`build(doubtful)` warns with `message`, and `build(remedy)` gives no warning."""
    with pytest.warns(DyadregWarning, match=message):
        build(doubtful)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        build(remedy)


def flows(n=50, seed=0, years=1, noise=0.5):
    """Complete networks with y = exp(4 + effects − x + noise × logistic), and a dummy `d` with no
    effect. `noise` may be a list by year."""
    rng = np.random.default_rng(seed)
    t, i, j = np.nonzero(np.broadcast_to(~np.eye(n, dtype=bool), (years, n, n)))
    effects = rng.normal(scale=0.5, size=(2, years, n))
    x, shock = rng.normal(size=len(t)), np.resize(noise, years)[t] * rng.logistic(size=len(t))
    y = np.exp(4 + effects[0, t, i] + effects[1, t, j] - x + shock)
    return pd.DataFrame(
        {"i": i, "j": j, "t": t, "y": y, "x": x, "d": 1.0 * (rng.random(len(t)) < 0.2)}
    )


def assert_near(res, truths, errors=3):
    """Each of these terms lies within some standard errors of its truth, at every threshold."""
    for term, truth in truths.items():
        z = (res.params.loc[term] - truth) / res.bse.loc[term]
        assert np.all(np.abs(z) < errors), (term, res.params.loc[term], z)
