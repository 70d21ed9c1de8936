"""Every pair of options meets in some fit, which is then asked for all that results offer."""

import contextlib
import itertools
import random
import re
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError
from tests.networks import flat, of_kind

OPTIONS = {
    "network": ["complete", "absent", "self", "bipartite", "undirected"],
    "effects": ["i + j", "i^t + j^t", "i^t + j^t + i^j"],
    "method": ["cmle", "mle", "bc"],
    "cov_type": ["dyad", "pair", "node", "model", "one column", "two columns"],
    "cov_adjust": ["plain", "adjusted"],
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
        or (case["cov_adjust"] == "adjusted" and case["method"] != "cmle")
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
    data = data.assign(of_i=data.i % 11, of_j=data.j % 11)
    cluster = {"one column": "i", "two columns": ["of_i", "of_j"]}.get(case["cov_type"])
    how = {"cluster": cluster} if cluster else {"cov_type": case["cov_type"]}
    how |= {"method": case["method"], "cov_adjust": case["cov_adjust"] == "adjusted", "n_jobs": 1}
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


def ask(call, *args, refusal=None, **kwargs):
    """What a call returns, and the warnings that it gave.

    With a `refusal`, the call must be refused in those words and the answer is None. Without one,
    it must be answered.
    """
    expected = pytest.raises(DyadregError, match=refusal) if refusal else contextlib.nullcontext()
    answer = None
    with warnings.catch_warnings(record=True) as caught, expected:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", dyadreg.DyadregWarning)
        answer = call(*args, **kwargs)
    return answer, " ".join(str(w.message) for w in caught if w.category is dyadreg.DyadregWarning)


def refusals(case):
    """By what is asked for, the words in which a fit refuses it."""
    found, grid = {}, case["grid"]
    if case["method"] == "cmle":
        found["fixed effects"] = "The conditional estimator cannot give"
    if grid in ("categories", "link"):
        found["quantiles"] = "needs a distreg fit of a numeric outcome"
        found["elasticities"] = "no scale to measure an effect on"
    if case["method"] != "cmle":
        found["elasticities"] = "refit with method='cmle'"
    if grid == "within groups":
        found["quantiles"] = found["axis of values"] = "a threshold has no single value"
    if grid == "categories":
        found["mean"] = "has no mean"
    elif grid not in ("count", "link"):
        found["mean"] = "as good as continuous"
    if grid == "pooled":
        found["other estimator"] = "One slope for all thresholds is not offered"
    elif case["cov_adjust"] == "adjusted":
        found["other estimator"] = "cov_adjust=True needs"
    elif case["cov_type"] == "model":
        found["other estimator"] = "cov_type='model' needs"
    return found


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
    without_ids = re.sub(r"without \(\w+(, \w+)+\)", "without it", flat(summary))
    assert flat(dyadreg.load(tmp_path / "saved").summary()) == without_ids

    lacks_first = "has no estimate" if np.isnan(params[:, 0]).any() else None
    for test in (res.t_test, res.wald_test):
        ask(test, np.eye(params.size)[:2], refusal=lacks_first)
    calls = [partial(res.conf_band, joint=True, **DRAWS), partial(res.ratio, "a", "b")]
    if isinstance(res, dyadreg.DistRegResults):
        names = "differences", "test_equality", "test_monotone", "equality_table"
        calls += [partial(getattr(res, name), **DRAWS) for name in names]
        calls += [partial(res.at, res.params.columns[0]), res.between]
    for call in calls:
        answer, warned = ask(call)
        if isinstance(answer, pd.DataFrame):
            has_gaps = warned or res.params.isna().any(axis=None)
            assert has_gaps or answer.filter(regex="^(estimate|se|supt)$").notna().all(axis=None)
    dyads, nodes = (res.influence(by).dropna(axis=1) for by in ("dyad", "node"))
    # A dummy's move has its influences from the search's last pass. That lies within a quarter of
    # an error of the root, and each quadruple counts in four dyads.
    is_move = (dyads.columns.get_level_values("term") == "b") & ("elasticities" in repr(res))
    off_centre = is_move * np.sqrt(np.square(dyads).sum())
    assert (dyads.sum().abs() <= 1e-5 * dyads.abs().sum() + off_centre).all()
    # A self-pair counts once in its node's sum, where every other dyad counts in two.
    self_pairs = dyads[[i == j and nodes.index.nlevels == 1 for i, j in dyads.index]]
    allowed = 1e-5 * nodes.abs().sum() + 2 * self_pairs.abs().sum() + off_centre
    assert (nodes.sum().abs() <= allowed).all()


def draw_everything(res, refused):
    ask(res.plot_event_study, refusal="needs a term such as")
    if isinstance(res, dyadreg.LogitResults):
        assert res.plot().axes[0].lines
        return
    assert res.plot(compare={"Itself": res}, **DRAWS).axes[0].lines
    ask(res.plot, x="threshold", band=False, refusal=refused.get("axis of values"))
    ask(res.plot_differences, **DRAWS)
    ask(res.plot_ratio, "a", "b")
    ask(res.plot_sparsity)


def check_counterfactual(res, refused):
    counterfactual = partial(res.counterfactual, CHANGE, where="a > -1", **DRAWS)
    change, warned = ask(counterfactual, refusal=refused.get("fixed effects"))
    if change is None:
        return None
    shares = change.distribution()
    assert "No counterfactual" in warned or shares["estimate"].notna().all()
    # The baseline is the observed share, which is exactly 0 above the greatest outcome.
    assert not (shares["se"].drop("baseline") < 1e-9).any()
    no_quantiles = refused.get("quantiles")
    for call, refusal in (
        (change.zero_share, no_quantiles),
        (change.mean, refused.get("mean")),
        (partial(change.quantile_effects, [0.2, 0.6, 0.8]), no_quantiles),
    ):
        answer, warned = ask(call, refusal=refusal)
        assert answer is None or warned or answer["estimate"].notna().all()
        assert answer is None or not (answer["se"] < 1e-9).any()
    ask(change.quantile_function, refusal=no_quantiles)
    check_table(change.table())
    ask(change.plot, "distribution", refusal=None if shares.index.nlevels > 1 else no_quantiles)
    for kind in ("quantile", "effect"):
        ask(change.plot, kind, refusal=no_quantiles)
    assert np.array_equal(np.shape(res.predict(CHANGE))[1:], np.shape(res.fixed_effects())[1:])
    return shares


def assert_comparable(se, other):
    ratio = (np.asarray(se) / np.where(np.asarray(other) > 0, other, np.nan)).ravel()
    ratio = ratio[np.isfinite(ratio)]
    assert np.all((ratio > 1 / MOST_RATIO) & (ratio < MOST_RATIO))


@pytest.mark.sweep(every=20)
@pytest.mark.parametrize("case", covering_cases(), ids=lambda case: "-".join(case.values()))
def test_everything_on(case, tmp_path):
    res, refused = fit(case), refusals(case)
    other = fit(case, cov_type="node" if case["cov_type"] == "dyad" else "dyad")
    check_results(res, tmp_path)
    draw_everything(res, refused)
    assert_comparable(res.bse, other.bse)

    margins, _ = ask(res.get_margeff, refusal=refused.get("fixed effects"))
    shares = check_counterfactual(res, refused)
    if margins is not None:
        check_results(margins, tmp_path)
        assert_comparable(margins.bse, other.get_margeff().bse)
        others = other.counterfactual(CHANGE, where="a > -1", **DRAWS).distribution()
        assert_comparable(shares["se"], others["se"])

    effects, _ = ask(res.elasticities, refusal=refused.get("elasticities"))
    if effects is not None:
        check_results(effects, tmp_path)
        draw_everything(effects, refused)
        assert_comparable(effects.bse, other.elasticities().bse)
        with mock.patch(
            "dyadreg.elasticities.placebo._check_ppml_serves"
        ):  # The networks are tiny.
            placebo, _ = ask(effects.placebo, 2)
        check_results(placebo, tmp_path)
        ask(dyadreg.difference, effects, placebo)[0].summary()

    for numbers in (res, *([] if effects is None else [effects])):
        alone, _ = ask(numbers.aggregate, "a")
        np.testing.assert_allclose(alone.params.loc["a"], numbers.params.loc["a"], rtol=1e-6)
        np.testing.assert_allclose(alone.bse.loc["a"], numbers.bse.loc["a"], rtol=1e-6)

    method = "bc" if case["method"] == "cmle" else "cmle"
    rival, _ = ask(fit, case, method=method, refusal=refused.get("other estimator"))
    if rival is not None:
        check_results(ask(dyadreg.difference, res, rival)[0], tmp_path)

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
