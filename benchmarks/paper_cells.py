"""Set our simulations beside each cell that the paper prints, in docs/paper_cells.csv.

Its first five columns are facts from Szini's paper and supplement; the rest are rewritten.
"""

from functools import cache

import numpy as np
import pandas as pd
import paper_runs
from networks import GRAVITY, LABELS, PAPER_GRID, TERMS
from pages import DOCS

import dyadreg

PERCENT = {"informative_share", "event_share", "pointwise_coverage", "supt_coverage"}
PERCENT |= {"supt_rejection", "wald_rejection"}
APART = 3  # standard errors of the difference


def compare(cell: pd.Series, row: pd.Series) -> list[float]:
    """Our figure, its simulation error, and how many errors lie between it and the paper's."""
    scale, printed = 100 if cell.figure in PERCENT else 1, float(cell.paper)
    ours, error = scale * row[cell.figure], scale * row.get(f"{cell.figure}_mcse", 0.0)
    theirs = error  # the paper prints none
    if cell.figure.endswith(("size", "coverage", "rejection")):
        count = paper_runs.REPLICATIONS if scale == 100 else 1000
        theirs = np.sqrt(printed * (scale - printed) / count)
    rounding = 0.5 * 10.0 ** -len(cell.paper.partition(".")[2])
    gap = max(abs(ours - printed) - rounding, 0)
    return [ours, error, gap / max(np.hypot(error, theirs), 1e-9)]


def _the_papers_model() -> dyadreg.DistReg:
    return dyadreg.distreg(GRAVITY, dyadreg.datasets.load_trade(), event="below")


def simulated() -> dict[str, str]:
    model = _the_papers_model()
    studies, single = paper_runs.calibrated(model), cache(paper_runs.single)

    @cache
    def frame(table: str, design: str) -> pd.DataFrame:
        kind, *rest = design.split("; ")
        if len(rest) == 2:
            study = single(kind, rest[0], int(rest[1]))
            return study.networks() if table == "S.1" else study.pointwise().droplevel("term")
        how, top, count = rest
        grid = how, 0.95 if how == "first" else float(top), int(count)
        return studies[kind, grid].joint().loc["cmle"]

    file = DOCS / "paper_cells.csv"
    cells = pd.read_csv(file, dtype=str, keep_default_na=False, usecols=range(5))
    rows = (frame(c.table, c.design).loc[c.of or 1.0] for c in cells.itertuples())
    found = [compare(cell, row) for cell, row in zip(cells.itertuples(), rows, strict=True)]
    cells[["ours", "error", "errors_apart"]] = found
    again = cells[cells.design.str.startswith("varying; last") & (cells.figure == "supt_rejection")]
    for c in again.itertuples():
        ours, _, apart = compare(c, frame(c.table, c.design.replace("last", "top")).loc[c.of])
        cells.loc[c.Index, ["from_top", "from_top_errors_apart"]] = ours, apart
    cells.round(5).to_csv(file, index=False)

    whole, look = studies["varying", paper_runs.WHOLE], {"terms": TERMS[:2], "labels": LABELS}
    whole.plot(["bias", "median_bias"], **look).savefig(DOCS / "bias.png", dpi=110)
    whole.plot(["rmse", "size"], **look).savefig(DOCS / "size.png", dpi=110)
    return _tally(cells) | {"tail": _tail(whole.pointwise())}


def _tally(cells: pd.DataFrame) -> dict[str, str]:
    cells = cells.assign(agrees=cells["errors_apart"] <= APART)
    counts = cells.groupby("table")["agrees"].agg(Cells="size", Agree="sum")
    counts.loc["All but S.1"] = counts.drop("S.1").sum()
    far = cells[~cells["agrees"]].drop(columns=["agrees", "error", "from_top_errors_apart"])
    far["from_top"] = far["from_top"].map("{:.1f}".format).replace("nan", "")
    again = cells["from_top_errors_apart"].dropna()
    far["errors_apart"] = far["errors_apart"].map(lambda z: f"{z:.1f}" if z < 1e3 else "exact")
    far["ours"] = far["ours"].map("{:.4g}".format)
    names = ["Table", "Design", "Of", "Figure", "Paper", "Ours", "Errors apart", "From the top"]
    return {
        "tally": counts.T.rename_axis("Table").to_markdown(),
        "from-top": f"Run that way, {(again <= APART).sum()} of those {len(again)} cells agree.",
        "far": far.to_markdown(index=False, headers=names, disable_numparse=True),
    }


def _tail(found: pd.DataFrame) -> str:
    last = found.xs(0.99, level="quantile").swaplevel().loc[TERMS]
    shown = {"bias": "Mean bias", "median_bias": "Median bias", "size": "Size", "se_sd": "se/sd"}
    columns = {"Truth": last["truth"].map("{:.2f}".format)}
    for name, title in shown.items():
        columns[title] = last[[name, f"{name}_mcse"]].apply(
            lambda r: "{:.3f} ({:.3f})".format(*r), axis=1
        )
    table = pd.DataFrame(columns | {"Failed": last["failed"]}).rename_axis(["Term", "Estimator"])
    return table.reset_index().to_markdown(index=False, disable_numparse=True)


def adjusted_tail() -> str:
    """The calibrated design at quantile 0.99, with the paper's errors and with `cov_adjust`."""
    model = _the_papers_model()
    design, rows = dyadreg.simulate.calibrated(model, [0.99]), {}
    for errors, adjusts in (("the paper's", False), ("adjusted", True)):
        study = dyadreg.simulate.monte_carlo(
            design, 1000, methods="cmle", cov_type="dyad", cov_adjust=adjusts
        )
        found = study.pointwise().droplevel([0, 1]).loc[TERMS]
        rows[f"Size, {errors}"], rows[f"se/sd, {errors}"] = found["size"], found["se_sd"]
    return pd.DataFrame(rows).T.sort_index().to_markdown(floatfmt=".3f")


def application() -> str:
    model = _the_papers_model()
    fits = {
        method: model.fit(PAPER_GRID, method=method, cov_type="dyad")
        for method in paper_runs.METHODS
    }
    others = {"Bias-corrected": fits["bc"], "Uncorrected": fits["mle"]}
    fits["cmle"].plot(TERMS[:2], compare=others, labels=LABELS).savefig(DOCS / "trade.png", dpi=130)
    table = fits["cmle"].equality_table([0.95, 0.97, 0.99], labels=LABELS, stars=[0.05])
    return table.as_markdown().strip()
