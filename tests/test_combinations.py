"""Every pair of options meets in some fit, which is then asked for all that results offer."""

import contextlib
import itertools
import random
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError
from tests.networks import of_kind

OPTIONS = {
    "network": ["complete", "absent", "self", "bipartite", "undirected"],
    "effects": ["i + j", "i^t + j^t", "i^t + j^t + i^j"],
    "method": ["cmle", "mle", "bc"],
    "cov_type": ["dyad", "pair", "node", "model"],
    "event": ["below", "above"],
    "grid": ["quantiles", "within groups", "values", "count", "categories", "pooled", "link"],
}
DRAWS = {"draws": 400}
CHANGE = {"b": 1}
# Node errors of a share also hold the sampling of nodes, and so are larger by design.
MOST_RATIO = 5


def is_offered(case):
    return not (
        (case["cov_type"] == "model" and case["method"] == "cmle")
        or (case["grid"] == "pooled" and case["method"] != "cmle")
        or (case["grid"] == "within groups" and case["effects"] == "i + j")
        or (case["grid"] == "link" and case["event"] == "above")
    )


def covering_cases():
    """Greedily, the case that brings the most new pairs of values, until none is left."""
    cases = [dict(zip(OPTIONS, row, strict=True)) for row in itertools.product(*OPTIONS.values())]
    random.Random(0).shuffle(cases)
    cases = [(c, set(itertools.combinations(c.items(), 2))) for c in cases if is_offered(c)]
    missing, chosen = set().union(*(pairs for _, pairs in cases)), []
    while missing:
        case, pairs = max(cases, key=lambda entry: len(entry[1] & missing))
        missing -= pairs
        chosen.append(case)
    return chosen


def fit(case, **changes):
    case = case | changes
    n, periods = (24, 1) if case["effects"] == "i + j" else (13, 7)
    years = [of_kind(case["network"], n, seed) for seed in range(periods)]
    data = pd.concat([frame.assign(t=t) for t, (_, frame, _) in enumerate(years)])
    data = data.assign(y=np.exp(data.y) * (data.y > -1)).reset_index(drop=True)
    formula, options = f"y ~ a + b | {case['effects']}", years[0][2]
    how = {"method": case["method"], "cov_type": case["cov_type"], "n_jobs": 1}
    if case["grid"] == "link":
        return dyadreg.logit(formula, data.assign(y=data.y > 1), **options).fit(**how)
    if case["grid"] in ("count", "categories"):
        data["y"] = np.digitize(data.y, [0.1, 1, 3])
    if case["grid"] == "categories":
        data["y"] = pd.Categorical.from_codes(data.y, ["no", "low", "mid", "top"], ordered=True)
    model = dyadreg.distreg(formula, data, event=case["event"], **options)
    if case["grid"] == "pooled":
        return model.fit_pooled([0.4, 0.55, 0.7], **how)
    grid = {
        "quantiles": {"quantiles": [0.1, 0.2, 0.5, 0.7]},
        "within groups": {"quantiles": [0.45, 0.7], "within_groups": True},
        "values": {"thresholds": [0, 1, 3, 1e9]},
    }
    return model.fit(**grid.get(case["grid"], {}), **how)


def ask(call, *args, **kwargs):
    """What a call returns, or None if it is refused; and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", dyadreg.DyadregWarning)
        answer = None
        with contextlib.suppress(DyadregError):
            answer = call(*args, **kwargs)
    return answer, " ".join(str(w.message) for w in caught if w.category is dyadreg.DyadregWarning)


def check_table(table):
    for text in (table.as_text(), table.as_latex(), table.as_html(), table.as_markdown()):
        assert "nan" not in text
    assert "nan" not in table.as_csv()


def check_results(res, tmp_path):
    """Coefficients, average effects and differences all offer these."""
    params, se = (np.asarray(frame).reshape(len(frame), -1) for frame in (res.params, res.bse))
    reasons = np.atleast_1d(res.diagnostics["reason"])
    assert np.array_equal(np.isnan(params), np.isnan(se))
    assert not (se == 0).any()
    assert all(reasons[np.isnan(params).any(axis=0)])
    assert "nan" not in str(summary := res.summary()) + summary.as_latex() + summary.as_html()
    check_table(res.table())
    assert len(res.tidy()) == len(res.conf_int()) == len(res.cov_params()) == params.size
    assert len(res.to_list()) == params.shape[1]
    assert repr(res)
    res.save(tmp_path / "saved")
    assert str(dyadreg.load(tmp_path / "saved").summary()) == str(summary)

    calls = [partial(res.conf_band, joint=True, **DRAWS), partial(res.ratio, "a", "b")]
    calls += [partial(test, np.eye(params.size)[:2]) for test in (res.t_test, res.wald_test)]
    if isinstance(res, dyadreg.DistRegResults):
        names = "differences", "test_equality", "test_monotone", "equality_table"
        calls += [partial(getattr(res, name), **DRAWS) for name in names]
        calls += [partial(res.at, res.params.columns[0]), res.between]
    for call in calls:
        answer, warned = ask(call)
        if isinstance(answer, pd.DataFrame):
            assert warned or answer.filter(regex="^(estimate|se|supt)$").notna().all(axis=None)
    dyads, nodes = (res.influence(by).dropna(axis=1) for by in ("dyad", "node"))
    assert (dyads.sum().abs() <= 1e-5 * dyads.abs().sum()).all()
    # A self-pair counts once in its node's sum, where every other dyad counts in two.
    self_pairs = dyads[[i == j and nodes.index.nlevels == 1 for i, j in dyads.index]]
    assert (nodes.sum().abs() <= 1e-5 * nodes.abs().sum() + 2 * self_pairs.abs().sum()).all()


def draw_everything(res):
    ask(res.plot_event_study)
    if isinstance(res, dyadreg.LogitResults):
        assert res.plot().axes[0].lines
        return
    assert res.plot(compare={"Itself": res}, **DRAWS).axes[0].lines
    ask(res.plot, x="threshold", band=False)
    ask(res.plot_differences, **DRAWS)
    ask(res.plot_ratio, "a", "b")
    ask(res.plot_sparsity)


def check_counterfactual(res):
    change, warned = ask(res.counterfactual, CHANGE, where="a > -1", **DRAWS)
    if change is None:
        return None
    shares = change.distribution()
    assert "No counterfactual" in warned or shares["estimate"].notna().all()
    assert "errors are zero" in warned or not (shares["se"] < 1e-9).any()
    for call in (change.zero_share, change.mean, partial(change.quantile_effects, [0.2, 0.6, 0.8])):
        answer, warned = ask(call)
        assert answer is None or warned or answer["estimate"].notna().all()
        assert answer is None or not (answer["se"] < 1e-9).any()
    ask(change.quantile_function)
    check_table(change.table())
    for kind in ("distribution", "quantile", "effect"):
        ask(change.plot, kind)
    assert np.array_equal(np.shape(res.predict(CHANGE))[1:], np.shape(res.fixed_effects())[1:])
    return shares


def assert_comparable(se, other):
    ratio = (np.asarray(se) / np.where(np.asarray(other) > 0, other, np.nan)).ravel()
    ratio = ratio[np.isfinite(ratio)]
    assert np.all((ratio > 1 / MOST_RATIO) & (ratio < MOST_RATIO))


@pytest.mark.parametrize("case", covering_cases(), ids=lambda case: "-".join(case.values()))
def test_everything_on(case, tmp_path):
    res = fit(case)
    other = fit(case, cov_type="node" if case["cov_type"] == "dyad" else "dyad")
    check_results(res, tmp_path)
    draw_everything(res)
    assert_comparable(res.bse, other.bse)

    margins, shares = ask(res.get_margeff)[0], check_counterfactual(res)
    assert (margins is None) == (shares is None) == (case["method"] == "cmle")
    if margins is not None:
        check_results(margins, tmp_path)
        assert_comparable(margins.bse, other.get_margeff().bse)
        others = other.counterfactual(CHANGE, where="a > -1", **DRAWS).distribution()
        assert_comparable(shares["se"], others["se"])

    effects = ask(res.elasticities)[0]
    assert (effects is None) == (case["method"] != "cmle" or case["grid"] in ("categories", "link"))
    if effects is not None:
        check_results(effects, tmp_path)
        draw_everything(effects)
        assert_comparable(effects.bse, other.elasticities().bse)

    rival = ask(fit, case, method="bc" if case["method"] == "cmle" else "cmle")[0]
    if (gap := ask(dyadreg.difference, res, rival)[0]) is not None:
        check_results(gap, tmp_path)

    if case["grid"] != "link":
        mirror = fit(case, event="above" if case["event"] == "below" else "below")
        pairs = [(res, mirror), *([] if margins is None else [(margins, mirror.get_margeff())])]
        if effects is not None:
            np.testing.assert_allclose(effects.params, mirror.elasticities().params, atol=1e-6)
        for one, opposite in pairs:
            np.testing.assert_allclose(one.params, -opposite.params, atol=1e-6)
            np.testing.assert_allclose(one.cov_params(), opposite.cov_params(), 1e-5, 1e-9)
        if shares is not None:
            flipped = mirror.counterfactual(CHANGE, where="a > -1", **DRAWS).distribution()
            total = np.where(shares.index.get_level_values(0) == "difference", 0, 1)
            np.testing.assert_allclose(shares["estimate"], total - flipped["estimate"], atol=1e-6)
