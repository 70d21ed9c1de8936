"""A paper's tables and figures from real data compile as they are, with no overfull box."""

import pandas as pd
import pytest

import dyadreg
from benchmarks import networks


def counties(folder, pyfixest):
    model = dyadreg.distreg(networks.COUNTIES, networks.counties(), event="above")
    res = model.fit([0.9995, 0.9998])
    effects = res.elasticities()
    labels = {"log(km)": "Log distance between county centres", "same_state": "Same state"}
    labels |= {"households": "Households moving", "origin": "Origin", "destination": "Destination"}
    tables = [res.table(labels=labels), effects.table(labels=labels)]
    return [*tables, effects.equality_table(labels=labels)], [effects.plot(labels=labels)]


def migration(folder, pyfixest):
    data = pd.read_csv(folder / "migration.csv.gz")
    formula = "mig_flow ~ log(dist) + colony + comlang_ethno | origin^year + destination^year"
    model = dyadreg.distreg(formula, data, network="bipartite", event="above")
    res = model.fit(thresholds=[0, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500], cov_type="node")
    effects, ppml = res.elasticities(), pyfixest.fepois(formula, data, vcov={"CRV1": "origin"})
    labels = {"log(dist)": "Log distance", "colony": "Colonial tie", "mig_flow": "Migrants"}
    labels |= {"comlang_ethno": "Common language", "origin": "Origin", "year": "Year"}
    labels |= {"destination": "Destination"}
    corrected = model.fit(thresholds=res.params.columns, method="bc", cov_type="node")
    tables = [
        res.table(labels=labels),
        dyadreg.table({"Elasticity": effects, "Mean": ppml}, labels=labels),
        corrected.counterfactual({"comlang_ethno": 1}, baseline={"comlang_ethno": 0}).table(
            labels=labels
        ),
    ]
    others = {
        "Corrected": corrected,
        "Uncorrected": model.fit(thresholds=res.params.columns, method="mle"),
    }
    figures = [
        effects.plot(compare={"PPML": ppml}, labels=labels),
        res.plot(compare=others, labels=labels),
    ]
    return tables, figures


def long_panel(folder, pyfixest):
    data = pd.read_csv(folder / "long_panel.csv.gz")
    start = data.year.where(data.rta == 1).groupby([data.exporter, data.importer]).transform("min")
    data["since"] = (data.year - start).clip(-16, 16).fillna(-99)
    effects = "exporter^year + importer^year + exporter^importer"
    grid = {"quantiles": [0.6, 0.75, 0.9], "within_groups": True, "cov_type": "node"}
    formulas = [f"trade ~ {terms} | {effects}" for terms in ("rta", "i(since, ref=c(-4, -99))")]
    level, study = (dyadreg.distreg(f, data, event="above").fit(**grid) for f in formulas)
    ppml = pyfixest.fepois(formulas[0], data, vcov={"CRV1": "exporter"})
    labels = {"rta": "Trade agreement", "since": "Years since agreement", "trade": "Trade"}
    labels |= {"exporter": "Exporter", "importer": "Importer", "year": "Year"}
    by_level, by_year = level.elasticities(), study.elasticities()
    tables = [
        dyadreg.table({"Elasticity": by_level, "Mean": ppml}, labels=labels),
        by_year.table(labels=labels),
    ]
    figures = [
        by_level.plot(compare={"PPML": ppml}, labels=labels),
        by_year.plot_event_study(labels=labels),
    ]
    return tables, figures


@pytest.mark.slow
@pytest.mark.parametrize("study", [counties, migration, long_panel])
def test_a_document(study, data_folder, pyfixest, pdflatex, tmp_path):
    tables, figures = study(data_folder, pyfixest)
    body = "".join(table.as_latex() for table in tables)
    assert "Overfull" not in pdflatex(body)[1]  # Without graphicx, nothing can shrink.
    for number, figure in enumerate(figures):
        figure.savefig(tmp_path / f"{number}.pdf")
        body += rf"\begin{{figure}}\includegraphics[width=\linewidth]{{{number}}}\end{{figure}}"
    text, log = pdflatex(body, "booktabs,graphicx")
    assert "Overfull" not in log
    assert "too large" not in log
    assert "in log points" in " ".join(text.split())
