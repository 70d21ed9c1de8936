"""The number of rows that are in an informative quadruple."""

import numpy as np
import pytest

import dyadreg
from dyadreg.design.network import informative
from tests import oracles
from tests.networks import FORMULA, KINDS, PANELS, flat, network, of_kind, panel_of_kind

CASES = [(kind, False) for kind in KINDS] + [(kind, True) for kind in PANELS]
CUTS = [-3.5, 0.0, 3.0]


@pytest.mark.parametrize("in_a_table", [True, False])
@pytest.mark.parametrize(("kind", "pairs"), CASES)
def test_against_brute_force(kind, pairs, in_a_table, monkeypatch):
    monkeypatch.setattr(informative, "fills_a_table", lambda graph: in_a_table)
    monkeypatch.setattr(informative, "_BYTES_AT_ONCE", 16)
    formula, data, options = panel_of_kind(kind, 10) if pairs else of_kind(kind)
    rows = oracles.patterns(data, "undirected" in kind, pairs)
    upper, lower = (data.y.to_numpy()[half] for half in np.hsplit(rows, 2))
    wanted = [rows[(upper <= cut).all(axis=1) & (lower > cut).all(axis=1)] for cut in CUTS]
    model = dyadreg.distreg(formula, data, **options)
    found = model.fit(thresholds=CUTS).diagnostics["n_informative_rows"]
    assert found.tolist() == [len(np.unique(one)) for one in wanted]
    pooled = model.fit_pooled(thresholds=CUTS).diagnostics["n_informative_rows"]
    assert pooled == len(np.unique(np.vstack(wanted)))


def test_elasticities_count_the_rows_of_their_strict_quadruples():
    data = network(16, absent=0.3).assign(y=lambda d: np.exp(d.y))
    ((_, _, (_, _, n_loose, _), (rows, _)),) = oracles.elasticities(data, ["a"], [4])
    res = dyadreg.distreg("y ~ a | i + j", data).fit(thresholds=4).elasticities()
    assert res.diagnostics["n_informative_rows"].item() == len(np.unique(rows[n_loose:]))


def test_reports_of_a_network_in_which_most_pairs_are_absent():
    model = dyadreg.distreg(FORMULA, network(60, absent=0.9))
    res = model.fit([0.4, 0.6])
    counts = res.diagnostics["n_informative_rows"].tolist()
    assert "Informative dyads {} {}".format(*counts) in flat(res.table())
    assert "Inform. dyads: {}-{}".format(*sorted(counts)) in flat(res.summary())
    assert res.diagnostics[["n_times_p", "root_n_tail"]].isna().all(axis=None)
    assert res.plot_sparsity().axes[1].lines[0].get_ydata().tolist() == counts
    levels = [0.4, *np.linspace(0.42, 0.6, 11)]
    assert f"[{counts[0]}]" in flat(model.fit(levels).table(quantiles=levels))
