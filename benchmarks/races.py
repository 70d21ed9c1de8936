"""Benchmarks that are ratios within one run. Each returns a table for docs/performance.md."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from networks import (
    BY_YEAR,
    COUNTIES,
    GRAVITY,
    MATCHED,
    PANEL_GRID,
    PAPER_GRID,
    THREE_WAY,
    counties,
    long_panel,
    matched_panel,
    regional_panel,
)
from timing import median_time, timed, traced_gb, warm_up

import dyadreg
from dyadreg.estimators.conditional import layers
from dyadreg.fitting import run

RUNS = 3
FIVE_TERMS = "ldist", "rta", "contig", "language", "colony"


@dataclass(frozen=True)
class Job:
    load: Callable[[], pd.DataFrame]
    formula: str
    grid: dict[str, Any]
    rival_formula: str | None = None  # If fereg's user would write it otherwise.

    def fit(self, frame: pd.DataFrame, **options: Any) -> dyadreg.DistRegResults:
        return dyadreg.distreg(self.formula, frame).fit(**self.grid, **options)

    def rival(self, frame: pd.DataFrame) -> None:
        """fereg's logit at each threshold, with its default errors."""
        import fereg

        outcome, right = (self.rival_formula or self.formula).split(" ~ ")
        cuts = self.grid.get("thresholds") or np.quantile(frame[outcome], self.grid["quantiles"])
        for cut in cuts:
            with_event = frame.assign(event=1 * (frame[outcome] > cut))
            fereg.feglm(f"event ~ {right}", with_event, family="logit")


def complete_panel() -> pd.DataFrame:
    return long_panel().dropna().assign(ldist=lambda rows: np.log(rows["dist"]))


def counties_with_plain_ids() -> pd.DataFrame:
    """Both tools then start from plain integers."""
    return counties().astype({"origin": int, "destination": int})


def slopes_by_year(*names: str) -> str:
    return " + ".join(f"i(year, {name})" for name in names)


def panel_job(terms: str) -> Job:
    formula = f"trade ~ {terms} | exporter^year + importer^year"
    return Job(complete_panel, formula, {"quantiles": [0.6]})


PAPER = Job(dyadreg.datasets.load_trade, GRAVITY, {"quantiles": PAPER_GRID})
PANEL = Job(complete_panel, BY_YEAR, {"quantiles": PANEL_GRID})
SPARSE = Job(counties_with_plain_ids, COUNTIES, {"thresholds": [0]})
JOBS = {
    "Trade in 1986, five terms, 90 thresholds": PAPER,
    "`long_panel`, five terms, 13 thresholds": PANEL,
    "`long_panel`, 28 slopes by year": panel_job(slopes_by_year("ldist", "rta")),
    "`long_panel`, 70 slopes by year": panel_job(slopes_by_year(*FIVE_TERMS)),
    "`long_panel`, pair effects": Job(long_panel, THREE_WAY, {"thresholds": [0]}),
    "US counties, 8.1 million dyads": SPARSE,
    "Simulated matched panel, 2 million rows": Job(
        partial(matched_panel, 200_000), MATCHED, {"quantiles": [0.5]}
    ),
    "Simulated sparse panel, 80 dummies that fereg absorbs": Job(
        regional_panel,
        "flow ~ ldist + i(regions, ref=0) | origin^year + destination^year",
        {"thresholds": [0]},
        "flow ~ ldist | origin^year + destination^year + regions",
    ),
}


def span(values: Any, digits: int = 1) -> str:
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def fereg_logit() -> str:
    """From the formula and the frame to the covariance, in three runs that take turns."""
    warm_up()
    Job(dyadreg.datasets.load_trade, GRAVITY, {"thresholds": [0]}).rival(PAPER.load())
    rows = {}
    for name, job in JOBS.items():
        frame = job.load()
        turns = partial(job.fit, frame), partial(job.rival, frame)
        ours, theirs = np.transpose([[timed(turn)[0] for turn in turns] for _ in range(RUNS)])
        rows[name] = span(ours), span(theirs), span(theirs / ours, 2)
    columns = ["dyadreg, seconds", "fereg, seconds", "Times faster"]
    return _table(rows, "Job", columns)


def special_kernels() -> str:
    """Each against the general kernel, on the job that it exists for, once the model is set up."""
    warm_up()
    close = partial(mock.patch, "dyadreg.estimators.conditional.fit._MIN_EVENTS", np.inf)
    rare = partial(mock.patch.object, layers, "RARE_FROM_ROWS", np.inf)
    large = Job(partial(dyadreg.simulate.gravity, 1000), GRAVITY, {"quantiles": [0.5]})
    cases = {
        "Close thresholds: trade in 1986, 90 thresholds": (PAPER, close, "auto"),
        "Close thresholds: `long_panel`, 13 thresholds": (PANEL, close, "auto"),
        "Rare outcomes: US counties": (SPARSE, rare, "auto"),
        "Cubic: 1,000 simulated nodes": (large, nullcontext, "direct"),
    }
    rows = {}
    for name, (job, switched_off, kernel) in cases.items():
        fit = partial(dyadreg.distreg(job.formula, job.load()).fit, **job.grid)
        repeats = 1 if job in (SPARSE, large) else RUNS
        special = median_time(fit, repeats)
        with switched_off():
            general = median_time(partial(fit, kernel=kernel), repeats)
        rows[name] = f"{special:.1f}", f"{general:.1f}", f"{general / special:.1f}"
    return _table(rows, "Kernel and job", ["With it, seconds", "Without", "Gain"])


def ten_times_the_terms() -> str:
    """`long_panel` at quantile 0.6, from the frame, with seven terms and with 70."""
    warm_up()
    frame, rng = complete_panel(), np.random.default_rng(0)
    noise = {f"z{n}": rng.normal(size=len(frame)) for n in range(70)}
    frame = frame.assign(era=(frame["year"] - 1964) // 8, **noise)
    kinds = {
        "Slopes by period": ["i(era, ldist)", slopes_by_year(*FIVE_TERMS)],
        "Simulated terms that every row has": [" + ".join(list(noise)[:n]) for n in (7, 70)],
    }
    rows = {}
    for name, sizes in kinds.items():
        few, many = (timed(partial(panel_job(terms).fit, frame))[0] for terms in sizes)
        rows[name] = f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}"
    return _table(rows, "Terms", ["7 terms, seconds", "70 terms", "Growth"])


def errors_and_refits() -> str:
    """A fit's time with clusters, and without its refits: the best of five runs that take turns."""
    warm_up()

    def without_refits(fit: Callable[[], Any]) -> None:
        with mock.patch.object(run, "suspects_of", return_value=[]):
            fit()

    jobs = {"Trade in 1986, 90 thresholds": PAPER, "`long_panel`, 13 thresholds": PANEL}
    rows = {}
    for name, job in jobs.items():
        frame = job.load()
        frame["region"] = pd.factorize(frame["exporter"])[0] % 30
        fit = partial(job.fit, frame)
        turns = (
            fit,
            partial(without_refits, fit),
            partial(fit, cluster="exporter"),
            partial(fit, cluster="region"),
            partial(fit, cluster=["region", "importer"]),
        )
        plain, unchecked, *clustered = np.min([[timed(t)[0] for t in turns] for _ in range(5)], 0)
        ratios = plain / unchecked, *(np.array(clustered) / plain)
        rows[name] = f"{plain:.1f}", *(f"{ratio:.2f}" for ratio in ratios)
    columns = ["Seconds", "Over no refits", "By exporter", "By 30 regions", "And by importer"]
    return _table(rows, "Job", columns)


def elasticities() -> str:
    """Their time and memory over those of the fit, which does not include setting the model up."""
    warm_up()
    levels = np.linspace(0.62, 0.95, 10)
    jobs = {
        "Trade in 1986, ten thresholds": Job(PAPER.load, GRAVITY, {"quantiles": levels}),
        "`long_panel`, pair effects, ten thresholds": Job(
            long_panel, THREE_WAY, {"quantiles": levels, "within_groups": True}
        ),
        "US counties at 200 households": Job(counties, COUNTIES, {"thresholds": 200}),
    }
    rows = {}
    for name, job in jobs.items():
        fit = partial(dyadreg.distreg(job.formula, job.load()).fit, **job.grid)
        effects = fit().elasticities
        seconds = median_time(effects, RUNS)
        memory = traced_gb(effects) / traced_gb(fit)
        rows[name] = f"{seconds:.1f}", f"{seconds / median_time(fit, RUNS):.1f}", f"{memory:.1f}"
    return _table(rows, "Job", ["Seconds", "Time, in fits", "Memory, in fits"])


def placebo_time() -> str:
    """The front page's placebo, in units of its fit with its elasticities."""
    warm_up()
    model = dyadreg.distreg(GRAVITY, dyadreg.datasets.load_trade())

    def effects() -> dyadreg.DistRegResults:
        return model.fit([0.7, 0.75, 0.8, 0.85, 0.9, 0.95]).elasticities()

    one, twenty = median_time(effects, RUNS), timed(effects().placebo)[0]
    rows = {"Trade in 1986, six thresholds": (f"{twenty:.0f}", f"{twenty / one:.0f}")}
    return _table(rows, "A placebo of 20 draws", ["Seconds", "In fits with their elasticities"])


def _table(rows: dict[str, tuple[str, ...]], first: str, columns: list[str]) -> str:
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis(first)
    return table.to_markdown(tablefmt="github", disable_numparse=True)
