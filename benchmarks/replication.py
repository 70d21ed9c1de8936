"""Rewrite docs/replication.md and its figures: `python benchmarks/replication.py [study ...]`.

It needs the trade data. Finished replications are kept in .checkpoints/, so an interrupted run
resumes; delete that folder after a change to the estimators.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterable

import default_errors
import determined
import elasticity_figure
import elasticity_studies
import few_quadruples
import fragility
import halves
import joblib
import matched
import pandas as pd
import paper_cells
import placebo_studies
import referee
import regions
import shift_studies
import staggered
from coverage_studies import average_study, coefficient_study
from kinds import SHAPES, Kind
from pages import rewrite
from paper_runs import CHECKPOINTS, METHODS, study
from studies import counterfactual_study, quantile_study, reciprocity_study
from tabulate import tabulate

import dyadreg
from dyadreg import simulate


def markdown(rows: list, header: list[str]) -> str:
    return tabulate(rows, header, "github", disable_numparse=True)


def counterfactuals(memory: joblib.Memory) -> str:
    columns = {}
    for n in (30, 60):
        found = memory.cache(counterfactual_study)(2000, n)
        columns[f"{n} nodes"] = found.apply(lambda row: "{:.3f} ({:.3f})".format(*row), axis=1)
    return pd.DataFrame(columns).to_markdown()


def pair_effects() -> str:
    rows = []
    cases = [(1, rho, periods) for rho in (0, 0.5) for periods in (2, 6, 15)] + [(0, 0.5, 6)]
    for truth, rho, periods in cases:
        design = simulate.panel(50, periods, thresholds=0, coefficient=truth, autocorrelation=rho)
        name = f"panel{truth}-{rho}-{periods}"
        found = (
            study(name, design, 400, methods=METHODS, cov_type="dyad", draws=100)
            .pointwise()
            .droplevel([1, 2])
        )
        cells = [f"{found.bias[m]:.3f} ({found.bias_mcse[m]:.3f})" for m in METHODS]
        cells += [f"{found.coverage[m]:.2f}" for m in METHODS]
        rows.append([truth, rho, periods, *cells, " / ".join(map(str, found.failed))])
    header = [f"{what}, {m.upper()}" for what in ("Bias", "Covers") for m in METHODS]
    return markdown(rows, ["Truth", "Autocorrelation", "Periods", *header, "Failed"])


def variances(memory: joblib.Memory) -> dict[str, str]:
    parts = {}
    for name, spread in (("common-slopes", 0.0), ("varying-slopes", 0.3)):
        found = {
            n: memory.cache(referee.variance_study)(count, n, spread)
            for n, count in ((20, 1000), (50, 1000), (100, 400))
        }
        table = pd.concat(found, names=["Nodes"]).reset_index()
        parts[name] = table.to_markdown(index=False, floatfmt=".3f")
    return parts


def differences(memory: joblib.Memory) -> str:
    kinds = {"common": (500, 50, 0.0), "vary by node": (300, 50, 0.3)}
    found = {name: memory.cache(referee.difference_study)(*own) for name, own in kinds.items()}
    table = pd.concat(found, names=["Slopes", "Compared"]).reset_index()
    return table.to_markdown(index=False, floatfmt=".3f")


def quantile_effects(memory: joblib.Memory) -> str:
    cases = {
        "No mass point": (500, 60, False, False, True),
        "A third zeros": (400, 60, True, False, True),
        "The same, on the treated": (150, 60, True, True, True),
        "The same for all, with normal shocks": (150, 60, True, False, False),
    }
    found = pd.DataFrame({name: memory.cache(quantile_study)(*own) for name, own in cases.items()})
    return found.T.to_markdown(floatfmt=("", ".3f", ".3f", ".1f", ".3f", ".3f")).replace(
        " nan ", "   – "
    )


def figures(table: pd.DataFrame, digits: int = 3) -> str:
    """A frame as Markdown, with its index as columns and a dash for what does not apply."""
    cells = table.map(lambda value: "–" if pd.isna(value) else f"{value:.{digits}f}").reset_index()
    return markdown(cells.to_numpy().tolist(), list(cells))


def by_design(study: Callable[[str], pd.DataFrame], designs: Iterable[str]) -> str:
    return figures(pd.concat({name: study(name) for name in designs}, names=["Design"]), 2)


def real_halves(memory: joblib.Memory) -> dict[str, str]:
    found = {name: halves.by_term(memory.cache(halves.splits)(name)) for name in halves.NETWORKS}
    terms = pd.concat(found, names=["Network"])
    return {"halves": figures(halves.by_network(terms)), "halves-by-term": figures(terms)}


def default_coverage(memory: joblib.Memory) -> str:
    study = memory.cache(default_errors.replications)
    return figures(default_errors.summarise({name: study(name) for name in default_errors.DESIGNS}))


def where_determined(memory: joblib.Memory) -> dict[str, str]:
    tables = {
        "elasticities-overlap": determined.NO_OVERLAP,
        "elasticities-subgroups": determined.SUBGROUPS,
        "elasticities-coins": determined.COIN_FLIPS,
    }
    study, blocks = memory.cache(determined.replications), {}
    for table, designs in tables.items():
        found = {name: determined.summarise(study(name)) for name in designs}
        blocks[table] = figures(pd.concat(found, names=["Design"]))
    return blocks


def networks(memory: joblib.Memory) -> str:
    settings = [("common", "dyad"), ("common", "node"), ("by node", "node")]
    found = {
        (shape, slopes, "pair" if (shape, by) == ("undirected", "dyad") else by): memory.cache(
            coefficient_study
        )(500, Kind(shape), by, 0.3 * (slopes == "by node"))
        for shape in SHAPES
        for slopes, by in settings
    }
    return figures(pd.DataFrame(found).T.rename_axis(["Network", "Slopes", "Variance"]))


def panel_averages(memory: joblib.Memory) -> str:
    long, short = Kind("directed", 20, 30, "pairs"), Kind("directed", 40, 5, "pairs")
    by_year, every = Kind("directed", 40, 5, "years"), ("dyad", "pair", "node", "model")
    cases = [(kind, 0.0, by) for kind in (by_year, long, short) for by in every]
    cases += [(Kind(shape, 20, 15, "pairs"), 0.0, "pair") for shape in SHAPES[1:]]
    cases += [(by_year, 0.5, "dyad"), (by_year, 0.5, "model"), (long, 0.5, "dyad")]
    found = {
        (kind.shape, kind.effects, f"{kind.nodes} × {kind.periods}", rho, by): memory.cache(
            average_study
        )(200, kind, by, rho)
        for kind, rho, by in cases
    }
    names = ["Network", "Effects", "Nodes × periods", "Autocorrelation", "Variance"]
    return figures(pd.DataFrame(found).T.rename_axis(names), 2)


def elasticities(memory: joblib.Memory) -> dict[str, str]:
    on_paths, on_shifts = elasticity_studies.elasticity_study, shift_studies.shift_study
    tables = {
        "elasticities-true": (on_paths, elasticity_studies.TRUE_MODELS, 500),
        "elasticities-false": (on_paths, elasticity_studies.FALSE_MODELS, 200),
        "elasticities-bandwidth": (on_paths, elasticity_studies.BANDWIDTHS, 200),
        "elasticities-dummies": (on_shifts, shift_studies.DUMMIES, 200),
        "elasticities-many": (shift_studies.many_dummies_study, shift_studies.MANY_DUMMIES, 100),
        "elasticities-groups": (on_shifts, shift_studies.GROUP_SLOPES, 300),
        "elasticities-drift": (on_shifts, shift_studies.DRIFT, 200),
    }

    def study_of(table: str, name: str) -> pd.DataFrame:
        study, cases, count = tables[table]
        return study(count, cases[name])

    blocks = {}
    for table, (_, cases, _) in tables.items():
        rows = {name: memory.cache(study_of)(table, name) for name in cases}
        blocks[table] = figures(pd.concat(rows, names=["Design"]).dropna(axis=1, how="all"))
    return blocks


def where_quadruples_are_few(memory: joblib.Memory) -> dict[str, str]:
    found = {
        name: few_quadruples.summarise(name, memory.cache(few_quadruples.replications)(300, name))
        for name in few_quadruples.DESIGNS
    }
    table = pd.concat(found, names=["Design"])
    return {
        f"few-{estimand.lower()}": figures(table.xs(estimand, level="Estimand"))
        for estimand in ("Coefficients", "Elasticities")
    }


def matched_panels(memory: joblib.Memory) -> str:
    cases = [(4, 0.0), (12, 0.0), (12, 0.5)]
    found = {case: memory.cache(matched.study)(200, *case) for case in cases}
    return figures(pd.concat(found, names=["Years", "Autocorrelation"]))


def placebo_tests(memory: joblib.Memory) -> str:
    designs = placebo_studies.DESIGNS
    found = {name: memory.cache(placebo_studies.rejections)(200, name) for name in designs}
    return figures(pd.DataFrame(found).T.rename_axis("Design"))


def by_region(memory: joblib.Memory) -> str:
    found = {name: memory.cache(regions.coverage)(200, name) for name in regions.KINDS}
    return figures(pd.concat(found, names=["Network"]), 2)


def signs_of_trouble(memory: joblib.Memory) -> str:
    found = [memory.cache(few_quadruples.replications)(200, name) for name in few_quadruples.THIN]
    return few_quadruples.signs_of_trouble(pd.concat(found, ignore_index=True)).to_markdown()


def one_dyad(memory: joblib.Memory) -> str:
    designs = fragility.DESIGNS.items()
    found = {name: memory.cache(fragility.estimates)(100, design) for name, design in designs}
    found["All"] = pd.concat(found.values(), ignore_index=True)
    table = pd.DataFrame({name: fragility.summarise(rows) for name, rows in found.items()}).T
    return table.rename_axis("Design").to_markdown()


def main(chosen: list[str]) -> None:
    CHECKPOINTS.mkdir(exist_ok=True)
    memory = joblib.Memory(CHECKPOINTS, verbose=0)
    studies = {
        "halves": lambda: real_halves(memory),
        "default-errors": lambda: default_coverage(memory),
        "application": paper_cells.application,
        "paper": paper_cells.simulated,
        "adjusted-tail": paper_cells.adjusted_tail,
        "counterfactual": lambda: counterfactuals(memory),
        "reciprocity": lambda: memory.cache(reciprocity_study)(2000).to_markdown(floatfmt=".3f"),
        "networks": lambda: networks(memory),
        "panel-averages": lambda: panel_averages(memory),
        "elasticities": lambda: elasticities(memory),
        "determined": lambda: where_determined(memory),
        "elasticity-figure": elasticity_figure.draw,
        "pair-effects": pair_effects,
        "quantile-effects": lambda: quantile_effects(memory),
        "variances": lambda: variances(memory),
        "differences": lambda: differences(memory),
        "population": lambda: memory.cache(referee.population_study)(500, 50).to_markdown(
            floatfmt=".3f"
        ),
        "few-quadruples": lambda: where_quadruples_are_few(memory),
        "matched": lambda: matched_panels(memory),
        "placebo": lambda: placebo_tests(memory),
        "placebo-real": lambda: placebo_studies.on_real_data().to_markdown(disable_numparse=True),
        "near-zeros": lambda: figures(memory.cache(placebo_studies.near_zeros)(20), 1),
        "staggered": lambda: figures(memory.cache(staggered.study)(100), 2),
        "untidy-panels": lambda: by_design(memory.cache(staggered.untidy_study), staggered.UNTIDY),
        "by-size": lambda: by_design(memory.cache(staggered.size_study), staggered.BY_SIZE),
        "regions": lambda: by_region(memory),
        "signs": lambda: signs_of_trouble(memory),
        "fragility": lambda: one_dyad(memory),
        "breakdown": lambda: memory.cache(referee.breakdown_study)(200).to_markdown(),
    }
    if unknown := set(chosen) - set(studies):
        sys.exit(f"Unknown study {unknown.pop()}; choose from {', '.join(studies)}.")
    with joblib.parallel_config(backend="loky"):
        for name in chosen or studies:
            found = studies[name]()
            rewrite("replication.md", found if isinstance(found, dict) else {name: found})


if __name__ == "__main__":
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"  # For the worker processes.
    main(sys.argv[1:])
