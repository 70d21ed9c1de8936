"""Run the paper's simulations, keeping finished replications in .checkpoints/."""

import copy
from pathlib import Path

import joblib
import numpy as np
from networks import PAPER_GRID

import dyadreg
from dyadreg import simulate
from dyadreg.fitting.options import Options
from dyadreg.fitting.run import fit_result
from dyadreg.runtime.files import replacing
from dyadreg.simulate.study import outcome_rows

CHECKPOINTS = Path(__file__).parent.parent / ".checkpoints"
METHODS = ["mle", "bc", "cmle"]
SPARSITY = {
    "0": lambda n: 0.0,
    "log log n": lambda n: np.log(np.log(n)),
    "sqrt(log n)": lambda n: np.log(n) ** 0.5,
    "log n": np.log,
    "2 log n": lambda n: 2 * np.log(n),
    "(log n)^1.5": lambda n: np.log(n) ** 1.5,
    "(log n)^2": lambda n: np.log(n) ** 2,
}
DRAWS, REPLICATIONS, BATCH = 10_000, 500, 10
Grid = tuple[str, float, int]  # how thresholds are chosen, the highest allowed, and how many
GRIDS = [
    (how, top, count)
    for how, top in [
        ("equal", 0.95),
        ("equal", 0.99),
        ("first", 0.95),
        ("last", 0.95),
        ("last", 0.99),
    ]
    for count in (5, 15, 50)
]
WHOLE = "equal", 0.99, 90
# The last thresholds again, with the highest as the sup-t test's reference.
FROM_TOP = [("top", top, count) for how, top, count in GRIDS if how == "last"]


def seed_of(name: str) -> int:
    return int.from_bytes(name.encode(), "little")


def study(
    name: str, design: simulate.SimulationDesign, count: int, **options
) -> simulate.MonteCarloResults:
    """A Monte Carlo with draws and a checkpoint of its own."""
    print(name, flush=True)
    file = CHECKPOINTS / f"{name}.npz"
    return simulate.monte_carlo(design, count, seed=seed_of(name), checkpoint=file, **options)


def single(kind: str, g: str, n: int) -> simulate.MonteCarloResults:
    design = simulate.single_threshold(
        n, SPARSITY[g], heterogeneity="uniform" if g == "0" else kind
    )
    name = f"{'dense' if g == '0' else kind}-{list(SPARSITY).index(g)}-{n}"
    return study(name, design, 1000, methods=METHODS, cov_type="model")


def places(grid: Grid) -> np.ndarray:
    how, top, count = grid
    last = int(np.abs(PAPER_GRID - top).argmin())
    ends = {"equal": (0, last), "first": (0, count - 1), "last": (last - count + 1, last)}
    ends["top"] = ends["last"][::-1]
    return np.rint(np.linspace(*ends[how], count)).astype(int)


def _batch(
    design: simulate.SimulationDesign, name: str, first: int, fit: Options, grids: list[Grid]
) -> list[np.ndarray]:
    """Some replications on all 90 thresholds. Each grid is a selection from the same fit."""
    file = CHECKPOINTS / f"{name}-{first}.npz"
    if not file.exists():
        found = []
        for number in range(first, first + BATCH):
            rng = np.random.default_rng([seed_of(name.partition("-")[0]), number])  # the same data
            data, events, _ = design._sample(rng)
            record = fit_result(data, design._grid, events, fit)
            found.append([
                [outcome_rows(record.select(places(grid)), 0.05, DRAWS, number)] for grid in grids
            ])  # fmt: skip
        with replacing(file) as raw:
            np.savez(raw, *zip(*found, strict=True))
    with np.load(file) as saved:
        return list(saved.values())


def _selections(
    design: simulate.SimulationDesign, name: str, fit: Options, grids: list[Grid]
) -> dict[Grid, np.ndarray]:
    print(name, flush=True)
    batches = joblib.Parallel(-1, backend="loky")(
        joblib.delayed(_batch)(design, name, first, fit, grids)
        for first in range(0, REPLICATIONS, BATCH)
    )
    return dict(zip(grids, map(np.concatenate, zip(*batches, strict=True)), strict=True))


def calibrated(model: dyadreg.DistReg) -> dict[tuple[str, Grid], simulate.MonteCarloResults]:
    """The designs on the trade data, by kind of coefficients and grid."""
    conditional, found = Options("cmle", "dyad", n_jobs=1, progress=False), {}
    for kind in ("varying", "constant"):
        design = simulate.calibrated(model, PAPER_GRID, coefficients=kind)
        # Constant coefficients are those of a grid's own first threshold.
        apart = [grid for grid in GRIDS if kind == "constant" and grid[0] == "last"]
        shared = [grid for grid in GRIDS if grid not in apart]
        shared += [WHOLE, *FROM_TOP] * (kind == "varying")
        for grid, outcomes in _selections(design, kind, conditional, shared).items():
            methods = ["cmle"]
            if grid == WHOLE:
                corrected = Options("bc", "model", n_jobs=1, progress=False)
                others = _selections(design, kind + "-bc", corrected, [grid])[grid]
                methods, outcomes = ["cmle", "bc"], np.concatenate([outcomes, others], axis=1)
            own = copy.copy(design)
            own._grid, own._params = design._grid.select(places(grid)), design._params[places(grid)]
            found[kind, grid] = simulate.MonteCarloResults(own, methods, outcomes, 0.05)
        for grid in apart:
            own = simulate.calibrated(model, PAPER_GRID[places(grid)], coefficients=kind)
            found[kind, grid] = study(
                "constant-{}-{}-{}".format(*grid), own, 500, draws=DRAWS, cov_type="dyad"
            )
    return found
