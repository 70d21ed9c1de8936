"""Results on real networks.

The expected numbers come from an independent, plain implementation of the estimators, except the
equality tests, which are printed in Szini's paper. Where that implementation's full output lies in
a folder `expected` beside the data, every row of it is compared too.
"""

import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from benchmarks import networks
from dyadreg.design.clustering import ModelBased
from tests.networks import GRAVITY, assert_same, flat


@pytest.fixture
def expected(data_folder):
    if not (data_folder.parent / "expected").is_dir():
        pytest.skip("there is no folder of expected results beside DYADREG_DATA")
    return lambda name: pd.read_csv(data_folder.parent / "expected" / name)


def close(found, wanted, tolerance=1e-6):
    assert_allclose(found, wanted, rtol=0, atol=tolerance)


def test_first_threshold(paper):
    close(
        paper.params[0.545], [1.042549775, -0.203688732, 0.4518741178, -0.4580337662, -0.466657147]
    )
    close(paper.bse.loc["ldist", 0.545], 0.05459672703)
    assert paper.at(0.545).n_quadruples == 2_824_202
    assert paper.params.loc["ldist", [0.55, 0.9, 0.99]].round(2).tolist() == [1.05, 1.26, 1.78]


def test_the_default_errors(trade):
    res = dyadreg.distreg(GRAVITY, trade).fit([0.8, 0.99])
    close(res.params[0.8], [-1.2480, 0.4464, 0.3581, 0.2531, 0.1984], 5e-5)
    close(res.bse[0.8], [0.2201, 0.1886, 0.4843, 0.2151, 0.3152], 5e-5)
    close(res.params[0.99], [-1.7808, 1.9926, 2.5950, 0.3580, -0.4925], 5e-5)
    close(res.bse[0.99], [0.5239, 0.7953, 1.2473, 0.8137, 1.1093], 5e-5)
    assert [res.t_test(f"ldist[{level}]").df_denom for level in (0.8, 0.99)] == [154, 52]


def test_all_thresholds(paper, trade, expected):
    wanted, found = expected("trade_cmle.csv"), paper.tidy()
    close(found[["quantile", "estimate", "se"]], wanted[["quantile", "estimate", "se_dyad"]])
    assert_allclose(found["threshold"], wanted["threshold"], rtol=1e-9)
    assert found["n_quadruples"].tolist() == wanted["n_quadruples"].tolist()
    pair = dyadreg.distreg(GRAVITY, trade).fit(paper.params.columns, cov_type="pair")
    close(pair.tidy()["se"], wanted["se_pair"])


@pytest.mark.parametrize(
    ("high", "count", "wald"),
    [
        (0.95, 82, [82.7, 141.3, 91.2, 79.1, 90.7]),
        (0.97, 86, [88.8, 150.4, 95.2, 80.3, 95.6]),
        (0.99, 90, [98.2, 156.5, 104.9, 81.1, 96.5]),
    ],
)
def test_the_papers_equality_tests(paper, high, count, wald):
    tests = paper.between(0.545, high).test_equality()
    assert tests["supt"].round(2).tolist() == [3.83, 6.75, 3.95, 2.91, 2.68]
    assert tests["wald"].round(1).tolist() == wald
    assert (tests["df"] == count - 1).all()
    assert (tests["supt_pvalue"] < 0.05).tolist() == [True, True, True, False, False]
    assert (tests["wald_pvalue"] < 0.05).tolist() == [False, True, False, False, False]
    assert tests["note"].str.contains("over-rejects").all()


def test_the_papers_differences(paper):
    bands = paper.differences(lag=0.2)
    legal, ldist = (bands.xs(term, level="term") for term in ("legal", "ldist"))
    assert (legal.loc[0.82:0.97, "upper"] < 0).mean() > 0.9
    assert ldist.index[ldist["lower"] > 0].tolist() == [0.745, 0.75]


def test_summary_fits_a_screen(paper):
    lines = str(paper.summary()).splitlines()
    assert len(lines) <= 50
    assert max(map(len, lines)) <= 80
    assert str(paper.summary(full=True)).count("informative quadruples") == 90


def test_fixed_effects_logit(trade, expected):
    wanted, model = expected("trade_mle_bc.csv"), dyadreg.distreg(GRAVITY, trade, event="below")
    for method in ("mle", "bc"):
        res = model.fit(wanted["quantile"].unique(), method=method, cov_type="model")
        close(res.tidy()[["estimate", "se"]], wanted[[method, "se_model"]], 1e-5)
        assert res.diagnostics["rows_kept"].tolist() == wanted["rows_kept"][::5].tolist()


@pytest.mark.slow
def test_corrected_estimator_converges_everywhere(trade, paper):
    res = dyadreg.distreg(GRAVITY, trade, event="below").fit(paper.params.columns, method="bc")
    assert res.diagnostics["converged"].all()
    assert res.params.notna().all().all()
    close(res.params.loc["ldist", [0.545, 0.99]], [1.27795579, 1.531310245], 1e-5)


OTHERS = {
    "gravity_zeros": ("flow", "iso_o + iso_d", "directed"),
    "trade_panel": ("trade", "exporter^year + importer^year", "directed"),
    "migration": ("mig_flow", "origin^year + destination^year", "bipartite"),
    "lawyers": ("advice", "asker + adviser", "directed"),
    "nyakatoke": ("link", "ego + alter", "undirected"),
    "county_moves": ("households", "origin + destination", "directed"),
}


@pytest.mark.sweep("nyakatoke", "gravity_zeros", "trade_panel", "migration", "lawyers")
@pytest.mark.parametrize("name", OTHERS)
def test_other_networks(name, data_folder, expected):
    (outcome, ids, kind), wanted = (
        OTHERS[name],
        expected("other_networks.csv").query("data == @name"),
    )
    data = (
        networks.counties()
        if name == "county_moves"
        else pd.read_csv(data_folder / f"{name}.csv.gz")
    )
    formula = f"{outcome} ~ {' + '.join(wanted['term'].unique())} | {ids}"
    binary = wanted["event"].iloc[0] == "y==1"
    build = dyadreg.logit if binary else partial(dyadreg.distreg, event="below")
    model = build(formula, data, network=kind)
    grid = {} if binary else {"thresholds": wanted["event"].str[3:].astype(float).unique()}
    for cov_type in ("pair",) if name in ("nyakatoke", "county_moves") else ("dyad", "pair"):
        res = model.fit(cov_type=cov_type, **grid)
        close(res.tidy()[["estimate", "se"]], wanted[["estimate", f"se_{cov_type}"]])
        assert res.tidy()["n_quadruples"].tolist() == wanted["n_quadruples"].tolist()
        assert res.nobs == wanted["nobs"].iloc[0] == len(data) - res.dropped.sum()


def test_rare_dummies_in_the_tail(trade):
    def fit(terms, level=0.995):
        return (
            dyadreg.distreg(f"trade ~ {terms} | exporter + importer", trade, event="below")
            .fit(level, cov_type="dyad")
            .at(level)
        )

    separated, flat, plain = (
        fit("ldist + legal + fta"),
        fit("ldist + legal + currency"),
        fit("ldist + legal"),
    )
    close(separated.params, [1.9998069, -2.7745307, np.nan])
    assert "fta: separation" in separated.diagnostics["reason"]
    assert separated.n_quadruples == 1657
    close(flat.params, [*plain.params, np.nan], 1e-9)
    close(flat.bse, [*plain.bse, np.nan], 1e-8)
    assert "currency: varies in no" in flat.diagnostics["reason"]
    whole = fit("ldist + legal + border + language + religion", 0.9995)
    assert whole.params.isna().all()
    assert whole.n_quadruples == 23


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cmle", "bc"])
def test_all_ten_covariates(trade, method, tmp_path):
    levels = [0.55, 0.8, 0.95, 0.99, 0.995, 0.998, 0.999, 0.9995]
    res = dyadreg.distreg("trade ~ . | exporter + importer", trade).fit(levels, method=method)
    assert list(res.omitted) == ["islands", "landlock"]
    assert len(res.params) == 8
    for level, reason in res.diagnostics["reason"].items():
        gaps = res.params.index[res.params[level].isna()]
        assert all(term in reason or "all terms" in reason for term in gaps)
    assert res.test_equality()["supt_pvalue"].notna().all()
    assert "separation" in str(res.summary())
    assert "separation" in res.to_latex(quantiles="all")
    res.plot().savefig(tmp_path / "paths.png")
    res.save(tmp_path / "res")
    assert_same(res, dyadreg.load(tmp_path / "res"), 0)


def test_absorbed_up_to_single_precision(data_folder):
    data = pd.read_csv(data_folder / "gravity_zeros.csv.gz")
    single = data[["gdp_o", "gdp_d"]].astype("float32")
    data["mass"], data["product"] = np.log(single.gdp_o * single.gdp_d), single.gdp_o * single.gdp_d
    for term in ("log(gdp_o * gdp_d)", "mass", "log(product)"):
        model = dyadreg.distreg(f"flow ~ log(distw) + {term} | iso_o + iso_d", data)
        assert model.exog_names == ["log(distw)"]
    assert "4,802 pairs" in str(model.fit(0.5).summary())


@pytest.fixture(scope="module")
def long_panel(data_folder):
    return networks.long_panel()


@pytest.mark.slow
def test_pair_effects(long_panel, expected):
    wanted = expected("additions.csv").query("data == 'long_panel'")
    model = dyadreg.distreg(networks.THREE_WAY, long_panel, event="below")
    grids = [
        {"thresholds": 0},
        {"quantiles": 0.75},
        {"quantiles": [0.6, 0.75, 0.9], "within_groups": True},
    ]
    for cov_type in ("dyad", "pair", "node"):
        found = pd.concat(
            [model.fit(cov_type=cov_type, cov_adjust=False, **grid).tidy() for grid in grids]
        )
        close(found[["estimate", "se"]], wanted[["estimate", f"se_{cov_type}"]])
        assert found["n_quadruples"].tolist() == wanted["n_quadruples"].tolist()
    assert "leaves 2% of dyads above it in 1964" in " ".join(str(model.fit(0.9).summary()).split())


@pytest.mark.slow
def test_three_way_logit(long_panel):
    model = dyadreg.distreg(networks.THREE_WAY, long_panel, event="below")
    close(model.fit(thresholds=0, method="mle").params, -0.166647, 1e-5)
    for method, wanted in (("mle", -0.690242), ("bc", -0.528975)):
        res = model.fit(0.75, within_groups=True, method=method)
        close(res.params, wanted, 1e-5)
        assert res.diagnostics["rows_kept"].tolist() == [89_912]


@pytest.mark.parametrize("cov_type", ["dyad", "pair", "node"])
def test_node_errors_and_pooling(trade, expected, cov_type):
    wanted, grid = expected("additions.csv").query("data == 'trade'"), [0.545, 0.8, 0.95]
    model = dyadreg.distreg(GRAVITY, trade, event="below")
    found = pd.concat(
        [
            fit(grid, cov_type=cov_type, cov_adjust=False).tidy()
            for fit in (model.fit, model.fit_pooled)
        ]
    )
    close(found[["estimate", "se"]], wanted[["estimate", f"se_{cov_type}"]])
    assert found["n_quadruples"].tolist() == wanted["n_quadruples"].tolist()


@pytest.mark.slow
def test_what_a_referee_would_find_in_the_papers_data(paper, trade):
    model, grid = dyadreg.distreg(GRAVITY, trade), paper.params.columns
    tests = model.fit(grid, cov_adjust=False).test_equality()
    assert tests["supt"].round(2).tolist()[:3] == [2.48, 3.92, 2.93]
    assert (tests["supt_pvalue"] < 0.05).tolist() == [False, True, False, False, False]
    assert model.fit(grid, method="bc").diagnostics["converged"].all()


def test_the_pair_behind_a_coefficient(long_panel):
    formula = "trade ~ log(dist) + contig + language + colony + rta | exporter + importer"
    year = long_panel[long_panel["year"] == 2016]
    res = dyadreg.distreg(formula, year, event="below").fit(0.5).at(0.5)
    assert (pair := res.influence("pair")["colony"].abs().idxmax()) == ("CYP", "TUR")
    rest = year[~(year["exporter"].isin(pair) & year["importer"].isin(pair))]
    without = dyadreg.distreg(formula, rest, event="below").fit(0.5).at(0.5)
    close([res.params["colony"], without.params["colony"]], [1.27, 0.08], 0.005)


def test_ids_built_by_hand(data_folder):
    data = pd.read_csv(data_folder / "trade_panel.csv.gz")
    formula = "trade ~ log(dist) + rta | exporter^year + importer^year"
    close(dyadreg.distreg(formula, data).fit(0.5, cov_type="dyad").bse[0.5], [0.117, 0.133], 5e-4)
    built = {side: data.groupby([side, "year"]).ngroup() for side in ("exporter", "importer")}
    with pytest.raises(dyadreg.DyadregError, match=r"Each year has ids of its own.*\^year"):
        dyadreg.distreg(formula.replace("^year", ""), data.assign(**built))


@pytest.mark.parametrize(
    ("level", "method", "effects", "errors"),
    [
        (
            0.545,
            "mle",
            [-0.0200037, 0.0601708, 0.1160172, -0.0338284],
            [0.0047274, 0.0145599, 0.0032225, 0.0091451],
        ),
        (
            0.545,
            "bc",
            [-0.0199912, 0.0601383, 0.1160123, -0.0339478],
            [0.0047237, 0.0145548, 0.0032210, 0.0091441],
        ),
        (
            0.8,
            "mle",
            [-0.0320162, -0.0097280, 0.0835612, -0.0083317],
            [0.0041205, 0.0124356, 0.0028057, 0.0074063],
        ),
    ],
)
def test_alpacas_average_effects(trade, level, method, effects, errors):
    found = (
        dyadreg.distreg(GRAVITY, trade, event="below")
        .fit(level, method=method, cov_type="dyad")
        .at(level)
        .get_margeff()
    )
    terms = ["legal", "border", "ldist", "religion"]
    # alpaca does not centre its influences, so its variance also holds their total's square.
    source = found._source
    (loadings,) = source.linearised(ModelBased())
    residual = source.design.events(source.inputs.grid).at(0) - loadings.probability
    uncentred = np.sqrt(found.bse**2 + (loadings.influence @ residual) ** 2 / found.nobs)
    close([found.params[terms], uncentred[terms]], [effects, errors], 5.1e-8)


@pytest.mark.slow
def test_quantile_effects_of_an_agreement(long_panel):
    formula = "trade ~ log(dist) + contig + language + colony + rta | exporter + importer"
    res = dyadreg.distreg(formula, long_panel[long_panel["year"] == 2016]).fit(0.5, method="bc")
    change = res.counterfactual({"rta": 1}, baseline={"rta": 0})
    found = change.quantile_effects([0.5, 0.7, 0.9])
    assert (abs(found["estimate"] - [0.75, 0.60, 0.59]) < found["se"] / 2).all()
    low, high = change.plot("quantile").axes[1].get_ylim()
    assert low > -0.5
    assert high < 5


# From an independent, plain implementation: the effect, its errors by dyad, pair and node, the
# slope, the bandwidth, and the loose and strict quadruples.
ELASTICITIES = {
    ("ldist", 0.62): (
        -3.300941896,
        0.1714676184,
        0.2090781264,
        0.4036503104,
        0.3548452262,
        1,
        3933919,
        1160796,
    ),
    ("legal", 0.8): (
        0.5354684512,
        0.09533653784,
        0.1146071454,
        0.216504516,
        0.8789089837,
        2**-1.5,
        1530220,
        519330,
    ),
    ("border", 0.98): (
        1.040718017,
        0.3007690806,
        0.3683056767,
        0.5496036929,
        2.347208792,
        2**-2.5,
        27472,
        8579,
    ),
    ("rta", 0.6): (
        0.3375657846,
        0.1056874467,
        0.1082670054,
        0.1535027189,
        0.8071529494,
        2**-2.5,
        243864,
        77956,
    ),
    ("rta", 0.9): (
        0.4267548718,
        0.1308092326,
        0.1323338826,
        0.1680083561,
        2.080984459,
        2**-4,
        9661,
        3454,
    ),
}


@pytest.mark.sweep("ldist-0.62", "legal-0.8", "border-0.98")
@pytest.mark.parametrize(("term", "level"), ELASTICITIES)
def test_elasticities(term, level, trade, data_folder):
    model = dyadreg.distreg(GRAVITY, trade)
    if term == "rta":
        formula = "trade ~ rta | exporter^year + importer^year + exporter^importer"
        model = dyadreg.distreg(formula, pd.read_csv(data_folder / "long_panel.csv.gz"))
    fits = [
        model.fit(level, cov_type=by, within_groups=term == "rta", cov_adjust=False)
        .elasticities()
        .at(level)
        for by in ("dyad", "pair", "node")
    ]
    details = fits[0].diagnostics[["slope", "bandwidth", "n_loose", "n_strict"]]
    found = [fits[0].params[term], *(fit.bse[term] for fit in fits), *details]
    first = 0 if term == "ldist" else 4  # The source has θ/s for dummies too.
    close(found[first:], ELASTICITIES[term, level][first:], 1e-6)


# From an independent, plain implementation of the finite move, with each dummy shifted alone: by
# term, the effect at each quantile and then its error by dyad.
MOVES = {
    "trade": (
        [0.7, 0.8, 0.9, 0.95],
        {
            "legal": ([0.502, 0.629, 0.712, 0.618], [0.114, 0.084, 0.092, 0.104]),
            "border": ([0.459, 0.653, 0.364, 1.088], [1.057, 0.279, 0.352, 0.467]),
            "language": ([0.498, 0.258, 0.171, -0.161], [0.116, 0.118, 0.118, 0.103]),
            "colony": ([2.149, 1.597, 0.908, 1.076], [0.328, 0.188, 0.22, 0.201]),
            "fta": ([2.307, 1.375, 0.402, 0.949], [0.402, 0.277, 0.367, 0.395]),
        },
    ),
    "trade_panel": (
        [0.5, 0.75, 0.9, 0.95],
        {"border": ([-5.756, -4.558, -3.162, -2.63], [0.27, 0.083, 0.202, 0.231])},
    ),
    "long_panel": ([0.6, 0.75, 0.9], {"rta": ([0.275, 0.381, 0.436], [0.1, 0.082, 0.113])}),
}


@pytest.mark.sweep("trade")
@pytest.mark.parametrize("name", MOVES)
def test_the_effects_of_dummies(name, trade, data_folder):
    levels, wanted = MOVES[name]
    if name == "trade":
        model = dyadreg.distreg(GRAVITY.replace("religion", "colony + fta"), trade)
    elif name == "trade_panel":
        formula = "trade ~ log(dist) + border | exporter^year + importer^year"
        panel = pd.read_csv(data_folder / "trade_panel.csv.gz").eval(
            "border = exporter != importer"
        )
        model = dyadreg.distreg(formula, panel, self_pairs=True)
    else:
        model = dyadreg.distreg(networks.THREE_WAY, pd.read_csv(data_folder / "long_panel.csv.gz"))
    found = model.fit(levels, within_groups=name != "trade", cov_type="dyad").elasticities()
    for term, (effects, errors) in wanted.items():
        assert (abs(found.params.loc[term] - effects) < np.array(errors) / 2).all(), term
        # Those errors are from the step's slope at the root. A few small countries carry the
        # evidence on foreign flows, so it soon stops growing, and inverting the test widens them.
        most = np.inf if name == "trade_panel" else 1.3
        assert 0.7 < np.median(found.bse.loc[term] / errors) < most, term
    assert ("dispersion falls" in " ".join(str(found.summary()).split())) == (name == "long_panel")


def test_each_year_has_its_own_slope(data_folder):
    panel = pd.read_csv(data_folder / "trade_panel.csv.gz")
    model = dyadreg.distreg("trade ~ i(year, log(dist)) | exporter^year + importer^year", panel)
    found = model.fit(0.3, within_groups=True).elasticities()
    # From an independent, plain implementation.
    close(found.params[0.3], [-2.76, -2.45, -2.12, -1.93, -1.69, -1.55], 0.005)


def test_the_front_page_sentence_holds_with_more_controls(trade):
    readme = flat((Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8"))
    usual, fuller = (
        dyadreg.distreg(GRAVITY.replace(" |", f"{more} |"), trade)
        .fit([0.7, 0.95], cov_type="node")
        .elasticities()
        for more in ("", " + colony + fta + currency")
    )
    for level in (0.7, 0.95):
        estimate, error = (frame.loc["ldist", level] for frame in (usual.params, usual.bse))
        assert f"{-estimate:.2f}% (s.e. {error:.2f})" in readme
        assert abs(fuller.params.loc["ldist", level] - estimate) < error


def test_no_one_dyad_decides_the_papers_results(paper):
    assert "ne dyad" not in flat(paper.summary())


@pytest.mark.slow
def test_one_row_decides_the_border_between_tracts(data_folder):
    trips, places = networks.tracts()
    large = trips.query("trips > 800 and origin != destination")
    data = networks.tract_pairs(large, places).query("origin in @large.origin")
    data = data[data.destination.isin(large.destination)]
    formula = "trips ~ log(km) + border | origin + destination"
    res = dyadreg.distreg(formula, data, event="above").fit(thresholds=800)
    assert "-3.66***§" in res.table(digits=2).as_text()
    named = re.search(r"\(-3.66\) goes to (\S+) without \((\d+), (\d+)\)", flat(res.summary()))
    deciding = (data.origin == int(named[2])) & (data.destination == int(named[3]))
    without = dyadreg.distreg(formula, data[~deciding], event="above").fit(thresholds=800)
    assert f"{without.params.loc['border', 800]:.3g}" == named[1] == "-10.5"


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_a_search_near_separation_does_not_depend_on_rounding_errors(data_folder):
    """One year's top twentieth is 238 flows, and its search for five dummies is far from smooth."""
    year = pd.read_csv(data_folder / "trade_panel.csv.gz").query("year == 2006")
    year = year.assign(home=year.exporter == year.importer)
    terms, found = ["home", "log(dist)", "cntg", "lang", "clny", "rta"], []
    for written, grid in ((terms, [0.95]), (terms[::-1], [0.5, 0.95])):
        formula = f"trade ~ {' + '.join(written)} | exporter + importer"
        effects = dyadreg.distreg(formula, year, self_pairs=True).fit(grid).elasticities().at(0.95)
        found.append([effects.params[terms], effects.bse[terms]])
    np.testing.assert_allclose(*found, atol=0.005)


def test_the_base_of_a_factor_does_not_matter_to_other_effects(trade):
    data = trade.assign(band=pd.qcut(trade.ldist, 3, ["near", "middle", "far"]))
    for base in ("near", "far"):
        formula = f"trade ~ i(band, ref='{base}') + legal + language | exporter + importer"
        found = dyadreg.distreg(formula, data).fit(0.7).elasticities().at(0.7)
        # From an independent, plain implementation, whose errors are 0.11 and 0.14.
        close(found.params[["legal", "language"]], [0.59, 0.99], 0.05)


@pytest.fixture(scope="module")
def salaries(data_folder):
    data = pd.read_csv(data_folder / "salaries.csv.gz")
    data["pay"] = data.salary / data.groupby("year").salary.transform("mean")
    models = {
        "panel": ("tenure | player + team^year", data),
        "matches": ("experience | player + team", data[data.tenure == 0]),
    }
    return {
        name: dyadreg.logit(f"I(pay > 0.3) ~ first_team + {rest}", rows)
        for name, (rest, rows) in models.items()
    }


def test_errors_in_matched_data(salaries, expected):
    for (design, by, adjusted), wanted in expected("errors.csv").groupby(
        ["design", "cluster", "adjusted"]
    ):
        how = {"cov_type": by} if by == "dyad" else {"cluster": by.split()}
        res = salaries[design].fit(**how, cov_adjust=bool(adjusted))
        close(res.params[wanted.term], wanted.estimate)
        assert_allclose(res.bse[wanted.term], wanted.se, rtol=1e-4)
        assert res.diagnostics["n_informative_rows"] == wanted.n_informative_rows.iloc[0]
        assert np.isnan(res.diagnostics["n_times_p"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options", "remarks"),
    [
        ("gravity_zeros", "flow ~ log(distw) + rta | iso_o + iso_d", {}, []),
        (
            "trade_panel",
            "trade ~ log(dist) + rta | exporter^year + importer^year",
            {},
            ["self-pair"],
        ),
        ("long_panel", networks.BY_YEAR, {}, ["missing dist"]),
        ("long_panel", networks.THREE_WAY, {}, []),
        (
            "migration",
            "mig_flow ~ log(dist) | origin^year + destination^year",
            {"network": "bipartite"},
            ["missing dist"],
        ),
        ("lawyers", "advice ~ same_office + diff_age | asker + adviser", {}, []),
        (
            "nyakatoke",
            "link ~ log(distance) + same_religion | ego + alter",
            {"network": "undirected"},
            ["missing distance"],
        ),
        ("salaries", "salary ~ tenure + first_team | player + team^year", {}, []),
    ],
)
def test_a_natural_formula_draws_only_an_account_of_rows(
    name, formula, options, remarks, data_folder
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dyadreg.DyadregWarning)
        model = dyadreg.distreg(formula, networks.real(name), **options)
        assert (
            model.fit(0.7 if name not in ("lawyers", "nyakatoke") else None)
            .params.notna()
            .all(axis=None)
        )
    said = [str(one.message) for one in caught]
    assert len(said) == len(remarks), said
    assert all(remark in message for remark, message in zip(remarks, said, strict=True))
