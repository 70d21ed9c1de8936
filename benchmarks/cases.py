"""Benchmarks of growth, large jobs and first use. Each prints its figures."""

import re
import statistics
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from networks import (
    COUNTIES,
    GRAVITY,
    PANEL_GRID,
    PAPER_GRID,
    TERMS,
    THREE_WAY,
    counties,
    long_panel,
)
from timing import median_time, peak_gb, timed, warm_up

import dyadreg
from dyadreg.estimators.conditional import passes
from dyadreg.estimators.conditional.kernels import direct, products, stacked, tile
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared


def one_threshold() -> None:
    """Quantile 0.545 against polyads, which must take the diagonal as observed."""
    from polyads.model import PolyadEstimator

    trade = dyadreg.datasets.load_trade()
    codes = {name: k for k, name in enumerate(sorted(set(trade["exporter"])))}
    i, j = (trade[side].map(codes).to_numpy() for side in ("exporter", "importer"))
    x = np.zeros((len(codes), len(codes), len(TERMS)))
    x[i, j] = trade[TERMS]
    links = pd.DataFrame({"i": i, "j": j, "v": 1})[trade["trade"].to_numpy() > 0]

    def theirs(rows: pd.DataFrame) -> Any:
        estimator = PolyadEstimator(loss="bernoulli", variance_threshold=1.0)
        return estimator.fit(rows, ["i", "j"], "v", np.zeros(len(TERMS)), X=x)

    def our_times() -> list[float]:
        return [timed(lambda: dyadreg.distreg(GRAVITY, trade).fit(0.545))[0] for _ in range(50)]

    warm_up()
    theirs(links[(links["i"] < 25) & (links["j"] < 25)])  # compiles
    before = our_times()  # on both sides, so that a busy spell slows both
    other, _ = timed(lambda: theirs(links))
    ours = statistics.median(before + our_times())
    print(f"polyads: {other:.0f} s; dyadreg: {ours:.3f} s; {other / ours:,.0f} times faster")


def nodes() -> None:
    """Simulated complete networks with five covariates, at the median."""
    warm_up()
    print(
        "nodes  quadruples  direct s  ns/quadruple/pass  "
        "cubic s  auto s  direct/cubic  gap  peak GB  passes (direct, cubic)"
    )
    cubic_times = {}
    for n in (250, 500, 1000, 2000):
        model = dyadreg.distreg(GRAVITY, dyadreg.simulate.gravity(n))
        made: list[Any] = []
        cubic, fit = timed(lambda: _recording(made, lambda: model.fit(0.5, kernel="cubic")))
        cubic_times[n], count = cubic, fit.diagnostics["n_quadruples"].iloc[0]
        gap, other = np.nan, fit
        if n < 2000:
            slow, other = timed(lambda: model.fit(0.5, kernel="direct"))
            gap = max(
                abs(fit.params - other.params).max().max(), abs(fit.bse - other.bse).max().max()
            )
        else:
            slow = _direct_from_sample(made)
        auto = timed(lambda: model.fit(0.5))[0]
        sweeps = [int(res.diagnostics["iterations"].iloc[0]) + 1 for res in (other, fit)]
        each = 1e9 * slow / count / sweeps[0]
        print(
            f"{n:5}  {count:10.2e}  {slow:8.1f}  {each:17.2f}  {cubic:7.1f}  {auto:6.1f}  "
            f"{slow / cubic:12.1f}  {gap:.0e}  {peak_gb():.2f}  {sweeps}"
        )
    print(
        "The direct time at 2,000 repeats the cubic fit's passes on one tile in eight, scaled up."
    )
    growth = np.log(cubic_times[2000] / cubic_times[500]) / np.log(4)
    print(f"cubic growth from 500 to 2,000: n^{growth:.2f}")


def _recording(made: list[Any], job: Callable[[], Any]) -> Any:
    """Run a fit and keep the tiles of each of its passes."""
    run = parallel.run

    def spy(function: Any, tasks: Any, n_jobs: int) -> Any:
        made.append(tasks)
        return run(function, tasks, n_jobs)

    parallel.run = spy
    try:
        return job()
    finally:
        parallel.run = run


def _direct_from_sample(made: list[Any]) -> float:
    seconds = 0.0
    for tasks in made:
        shared = Shared(replace(tasks[0][0].value, kernel="direct"))
        some = [(shared, *task[1:]) for task in tasks[:: 8 if len(tasks) > 200 else 1]]
        spent = timed(lambda: [len(own) for own in parallel.run(passes._sum_bundle, some, -1)])[0]
        seconds += spent * len(tasks) / len(some)
    return seconds


def thresholds_and_covariates() -> None:
    """Growth on a simulated network of 157 nodes."""
    warm_up()
    data = dyadreg.simulate.gravity(157)
    model = dyadreg.distreg(GRAVITY, data)
    for count in (1, 10, 30, 90, 270):
        seconds = median_time(lambda: model.fit(np.linspace(0.55, 0.95, count)), 3)
        print(f"{count:3} thresholds, 5 covariates: {seconds:.2f} s")
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 20))).add_prefix("z")
    for count in (1, 2, 5, 10, 20):
        terms = " + ".join([*TERMS, *noise][:count])
        model = dyadreg.distreg(f"trade ~ {terms} | exporter + importer", data.join(noise))
        seconds = median_time(lambda: model.fit(np.linspace(0.55, 0.95, 10)), 3)
        print(f" 10 thresholds, {count} covariates: {seconds:.2f} s")


def county_memory() -> None:
    """The same network at ten thresholds."""
    import psutil

    warm_up()
    frame = counties()
    before, cuts = (
        psutil.Process().memory_info().rss / 1e9,
        [0, 25, 30, 40, 50, 75, 100, 150, 200, 300],
    )
    seconds, _ = timed(lambda: dyadreg.distreg(COUNTIES, frame).fit(thresholds=cuts))
    print(f"{seconds:.0f} s; peak memory {peak_gb() - before:.2f} GB above the loaded frame")


def reports() -> None:
    """What follows the paper's fit, in units of that fit."""
    trade = dyadreg.datasets.load_trade()
    res = dyadreg.distreg(GRAVITY, trade).fit(PAPER_GRID)
    res.plot(band=False)  # loads matplotlib
    fit = median_time(lambda: dyadreg.distreg(GRAVITY, trade).fit(PAPER_GRID))
    calls = res.summary, res.plot, res.equality_table, res.test_monotone
    times = {call.__name__: median_time(call, 3) for call in calls}
    print("; ".join(f"{name}: {seconds:.2f} s" for name, seconds in times.items()))
    print(f"the fit: {fit:.2f} s; together they take {sum(times.values()) / fit:.1f} fits")
    few = res.between(high=PAPER_GRID[8])
    print(
        f"at a tenth of the thresholds: {sum(median_time(getattr(few, n), 3) for n in times):.2f} s"
    )


def monte_carlo() -> None:
    """The trade design with both estimators, on two cores against one, from a cold start."""
    model = dyadreg.distreg(GRAVITY, dyadreg.datasets.load_trade())
    design = dyadreg.simulate.calibrated(model, [0.6, 0.75, 0.9])
    warm_up()

    def study(count: int, n_jobs: int) -> float:
        return timed(
            lambda: dyadreg.simulate.monte_carlo(
                design, count, methods=["cmle", "bc"], n_jobs=n_jobs
            )
        )[0]

    for count in (120, 500):  # the second is the paper's number
        one, two = study(count // 2, 1), study(count, 2)
        get_reusable_executor().shutdown()  # so that each study pays for starting its workers
        one += study(count // 2, 1)  # on both sides, so that a busy spell slows both
        print(f"{count} replications: {one:.1f} s on one core, {two:.1f} s on two; {one / two:.2f}")
    # Two virtual cores may share one real one, which caps any gain.
    code = [sys.executable, "-c", "sum(n * n for n in range(3 * 10**7))"]
    alone, both = (
        timed(lambda: [p.wait() for p in [subprocess.Popen(code) for _ in range(n)]])[0]
        for n in (1, 2)
    )
    print(f"two independent processes here do {2 * alone / both:.2f} times the work of one")


def pair_effects_memory() -> None:
    """The same at 13 quantiles within years."""
    warm_up()
    model = dyadreg.distreg(THREE_WAY, long_panel())
    for method in ("cmle", "bc"):
        seconds, _ = timed(lambda: model.fit(PANEL_GRID, within_groups=True, method=method))
        print(f"{method}: {seconds:.1f} s; peak memory of the process so far {peak_gb():.2f} GB")


def sixty_years() -> None:
    """A simulated panel of 100 nodes, at ten times the thresholds and ten times the years."""
    warm_up()
    formulas = {"pair": THREE_WAY, "year": THREE_WAY.rpartition(" + ")[0]}
    for periods, count in ((6, 1), (6, 10), (60, 1)):
        frame, grid = dyadreg.simulate.panel(100, periods).draw(), np.linspace(0.5, 0.8, count)
        for (name, formula), method in product(formulas.items(), ("cmle", "bc")):
            seconds, _ = timed(lambda: dyadreg.distreg(formula, frame).fit(grid, method=method))
            job = f"{periods} years, {count} thresholds, {name} effects, {method}"
            print(f"{job}: {seconds:.2f} s; peak so far {peak_gb():.2f} GB")


def many_groups() -> None:
    """Setting up a model on separate networks of five nodes: the median of five runs."""
    (i, j), rng = np.nonzero(~np.eye(5, dtype=bool)), np.random.default_rng(0)
    seconds = []
    for count in (6_000, 60_000):
        ids = {"i": np.tile(i, count), "j": np.tile(j, count), "t": np.repeat(range(count), 20)}
        frame = pd.DataFrame(ids).assign(x=rng.random(20 * count), y=rng.random(20 * count))
        seconds.append(median_time(lambda: dyadreg.distreg("y ~ x | i^t + j^t", frame)))
        print(f"{count:,} groups: {seconds[-1]:.2f} s")
    print(f"Growth: {seconds[1] / seconds[0]:.1f}")


def first_use() -> None:
    """The first fits with an empty cache, and the instructions that they compile to."""
    data = dyadreg.simulate.gravity(100)
    seconds, _ = timed(lambda: dyadreg.distreg(GRAVITY, data).fit())
    print(f"first fit, on the default grid: {seconds:.1f} s")
    seconds, _ = timed(warm_up)
    print(f"any kernel that it did not need: {seconds:.1f} s more")
    for kernel in (direct.direct_pair, stacked.sum_pair, products.dots, products.combine):
        code = kernel.inspect_asm(kernel.signatures[0])
        counts = [
            len(re.findall(p, code)) for p in (r"vdivpd.*[yz]mm", r"vfmadd\w+pd.*[yz]mm", "vdivsd")
        ]
        print(
            "{}: {} vector divisions, {} vector multiply-adds, {} scalar divisions".format(
                kernel.__name__, *counts
            )
        )


def later_use() -> None:
    """A new process that finds the cache, with other column types and one covariate."""
    data = dyadreg.simulate.gravity(100).astype({"legal": "int8", "trade": "float32"})
    seconds, _ = timed(lambda: dyadreg.distreg("trade ~ legal | exporter + importer", data).fit())
    compiled = sum(len(k.stats.cache_misses) for k in (tile.sum_tile, stacked.sum_stack))
    print(f"first fit: {seconds:.1f} s; kernels compiled: {compiled}")
