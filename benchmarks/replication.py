"""Rewrite docs/replication.md and its figure: `python benchmarks/replication.py [study ...]`.

It needs the trade data. Finished replications are kept in .checkpoints/, so an interrupted run
resumes; delete that folder after a change to the estimators.
"""

import json
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import referee
from networks import GRAVITY, PAPER_GRID, TERMS
from studies import counterfactual_study, quantile_study, reciprocity_study
from tabulate import tabulate

import dyadreg
from dyadreg import simulate

HERE = Path(__file__).parent
DOCS, CHECKPOINTS = HERE.parent / "docs", HERE.parent / ".checkpoints"
PAPER = json.loads((HERE / "paper_figures.json").read_text())
LABELS = dict(
    zip(TERMS, ["Log distance", "Legal system", "Border", "Language", "Religion"], strict=True)
)
METHODS = ["mle", "bc", "cmle"]


class Comparison:
    """Our figures beside the paper's, noting each one that is more than three errors away."""

    def __init__(self) -> None:
        self.count, self.far = 0, []

    def cell(
        self,
        name: str,
        row: pd.Series,
        figure: str,
        paper: float | None,
        digits: int,
        scale: int = 1,
    ) -> str:
        ours, error = scale * row[figure], scale * row[f"{figure}_mcse"]
        if paper is None:
            return f"{ours:.{digits}f} / –"
        theirs = error
        if figure.endswith(("size", "coverage", "rejection")):
            n = 500 if scale == 100 else 1000
            theirs = scale * np.sqrt(paper / scale * (1 - paper / scale) / n)
        both = np.hypot(error, theirs)
        self.count += 1
        text = f"{ours:.{digits}f} / {paper:.{digits}f}"
        if abs(ours - paper) <= 3 * both:
            return text
        self.far.append([name, figure, text, f"{abs(ours - paper) / both:.1f}"])
        return f"**{text}**"


def study(
    name: str, design: simulate.SimulationDesign, count: int, **options
) -> simulate.MonteCarloResults:
    print(name, flush=True)
    seed = int.from_bytes(name.encode(), "little")  # its own draws for each cell
    return simulate.monte_carlo(
        design, count, seed=seed, checkpoint=CHECKPOINTS / f"{name}.npz", **options
    )


def markdown(rows: list, header: list[str]) -> str:
    return tabulate(rows, header, "github", disable_numparse=True)


def single_threshold(kind: str, compare: Comparison) -> str:
    rows = []
    for multiple, g in enumerate(["0", "log n", "2 log n"]):
        for n in (25, 50, 100):
            design = simulate.single_threshold(n, multiple * np.log(n), heterogeneity=kind)
            name = f"{kind if multiple else 'dense'}-{multiple}-{n}"
            found = study(name, design, 1000, methods=METHODS, cov_type="model").pointwise()
            paper = PAPER["single"][kind].get(f"{g}, {n}", {})
            for method in METHODS:
                row, where = found.loc[(method, "x")], f"{kind}, g = {g}, n = {n}, {method}"
                figures = zip(
                    ["bias", "median_bias", "size", "se_sd"],
                    paper.get(method, [None] * 4),
                    strict=True,
                )
                cells = [
                    compare.cell(where, row, f, value, 2 if f == "se_sd" else 3)
                    for f, value in figures
                ]
                rows.append(
                    [g, n, method.upper(), *cells, f"{row['bias_mcse']:.3f}", int(row["failed"])]
                )
    return markdown(
        rows,
        ["g", "n", "", "Mean bias", "Median bias", "Size", "se/sd", "Error of our bias", "Failed"],
    )


def joint(model: dyadreg.DistReg, compare: Comparison) -> str:
    figures, rows = ["pointwise_coverage", "supt_coverage", "supt_rejection", "wald_rejection"], []
    for kind in ("constant", "varying"):
        for count in (5, 15, 50):
            grid = PAPER_GRID[np.rint(np.linspace(0, 81, count)).astype(int)]
            design = simulate.calibrated(model, grid, coefficients=kind)
            found = study(f"joint-{kind}-{count}", design, 500).joint().loc["cmle"]
            for term, paper in zip(TERMS, PAPER["joint"][f"{kind}, {count}"], strict=True):
                where, row = f"{kind}, K = {count}, {term}", found.loc[term]
                cells = [
                    compare.cell(where, row, f, v, 1, 100)
                    for f, v in zip(figures, paper, strict=True)
                ]
                rows.append([kind, count, term, *cells, int(row["failed"])])
    header = ["Pointwise coverage", "Sup-t coverage", "Sup-t rejects", "Wald rejects", "Failed"]
    return markdown(rows, ["Coefficients", "K", "Term", *header])


def tail(model: dyadreg.DistReg) -> str:
    design = simulate.calibrated(model, 0.99)
    found = study("tail", design, 500, methods=["bc", "cmle"], cov_type="model").pointwise()
    rows = [
        [term, method.upper(), f"{row['truth']:.2f}"]
        + [
            f"{row[f]:.3f} ({row[f + '_mcse']:.3f})"
            for f in ("bias", "median_bias", "size", "se_sd")
        ]
        + [int(row["failed"])]
        for (method, _, term), row in found.iterrows()
    ]
    rows.sort(key=lambda row: TERMS.index(row[0]))
    return markdown(
        rows, ["Term", "", "Truth", "Mean bias", "Median bias", "Size", "se/sd", "Failed"]
    )


def counterfactuals(memory: joblib.Memory) -> str:
    columns = {}
    for n in (30, 60):
        found = memory.cache(counterfactual_study)(2000, n)
        columns[f"{n} nodes"] = found.apply(lambda row: "{:.3f} ({:.3f})".format(*row), axis=1)
    return pd.DataFrame(columns).to_markdown()


def application(model: dyadreg.DistReg) -> str:
    fits = {method: model.fit(PAPER_GRID, method=method) for method in METHODS}
    others = {"Bias-corrected": fits["bc"], "Uncorrected": fits["mle"]}
    figure = fits["cmle"].plot(TERMS[:2], compare=others, labels=LABELS)
    figure.savefig(DOCS / "trade.png", dpi=130)
    return (
        fits["cmle"].equality_table([0.95, 0.97, 0.99], labels=LABELS, stars=[0.05]).as_markdown()
    )


def pair_effects() -> str:
    rows = []
    cases = [(-1, rho, periods) for rho in (0, 0.5) for periods in (2, 6, 15)] + [(0, 0.5, 6)]
    for truth, rho, periods in cases:
        design = simulate.panel(50, periods, thresholds=0, coefficient=truth, autocorrelation=rho)
        name = f"panel{truth}-{rho}-{periods}"
        found = study(name, design, 400, methods=METHODS, draws=100).pointwise().droplevel([1, 2])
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
        table["Points to node"] = table["Points to node"].where(
            table["Variance"].isin(["dyad", "pair"])
        )
        parts[name] = table.to_markdown(index=False, floatfmt=".3f").replace(" nan ", "   – ")
    return parts


def differences(memory: joblib.Memory) -> str:
    kinds = {"common": (500, 50, 0.0), "vary by node": (300, 50, 0.3)}
    found = {name: memory.cache(referee.difference_study)(*own) for name, own in kinds.items()}
    table = pd.concat(found, names=["Slopes", "Compared"]).reset_index()
    return table.to_markdown(index=False, floatfmt=".3f")


def quantile_effects(memory: joblib.Memory) -> str:
    cases = {
        "No mass point": (500, 60, False, False, True),
        "A third zeros": (500, 60, True, False, True),
        "The same, on the treated": (300, 60, True, True, True),
        "The same for all, with normal shocks": (300, 60, True, False, False),
    }
    found = pd.DataFrame({name: memory.cache(quantile_study)(*own) for name, own in cases.items()})
    return found.T.to_markdown(floatfmt=("", ".3f", ".3f", ".1f", ".3f", ".3f")).replace(
        " nan ", "   – "
    )


def paper(model: dyadreg.DistReg) -> dict[str, str]:
    compare = Comparison()
    parts = {
        "tail": tail(model),
        "uniform": single_threshold("uniform", compare),
        "beta": single_threshold("beta", compare),
        "joint": joint(model, compare),
        "application": application(model).strip(),
    }
    parts["far"] = (
        f"Of {compare.count} cells compared, {len(compare.far)} lie further apart than that."
    )
    if compare.far:
        parts["far"] += "\n\n" + markdown(
            compare.far, ["Cell", "Figure", "Ours / paper", "Errors apart"]
        )
    return parts


def main(chosen: list[str]) -> None:
    CHECKPOINTS.mkdir(exist_ok=True)
    memory = joblib.Memory(CHECKPOINTS, verbose=0)
    studies = {
        "paper": lambda: paper(dyadreg.distreg(GRAVITY, dyadreg.datasets.load_trade())),
        "counterfactual": lambda: counterfactuals(memory),
        "reciprocity": lambda: memory.cache(reciprocity_study)(2000).to_markdown(floatfmt=".3f"),
        "pair-effects": pair_effects,
        "quantile-effects": lambda: quantile_effects(memory),
        "variances": lambda: variances(memory),
        "differences": lambda: differences(memory),
        "population": lambda: memory.cache(referee.population_study)(500, 50).to_markdown(
            floatfmt=".3f"
        ),
        "breakdown": lambda: memory.cache(referee.breakdown_study)(200).to_markdown(),
    }
    if unknown := set(chosen) - set(studies):
        sys.exit(f"Unknown study {unknown.pop()}; choose from {', '.join(studies)}.")
    with joblib.parallel_config(backend="loky"):  # small fits are bound by Python, so processes
        for name in chosen or studies:
            found = studies[name]()
            rewrite(found if isinstance(found, dict) else {name: found})


def rewrite(parts: dict[str, str]) -> None:
    # The page's prose is kept; each block between a pair of comments is replaced.
    page = (DOCS / "replication.md").read_text(encoding="utf-8")
    for name, text in parts.items():
        before, start, rest = page.partition(f"<!-- {name} -->")
        page = f"{before}{start}\n{text}\n{rest[rest.index('<!-- end -->') :]}"
    (DOCS / "replication.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    main(sys.argv[1:])
