"""A pass over all informative quadruples, cut into tiles that workers can share."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional import rare_events, tiles
from dyadreg.estimators.conditional.kernels.simd import EXP_LIMIT, LANES
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, LOWEST, SUMS
from dyadreg.estimators.conditional.rare_events import Run
from dyadreg.estimators.conditional.tiles import Found, Tile
from dyadreg.estimators.problem import Problem
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared

TILE_WORK = 2e8  # in quadruples: about a fifth of a second, so that Ctrl-C gets through
_SAMPLE_FROM = 1e7  # work, past which a start from a sample of senders saves time
_HELD = 32  # small tiles whose results wait to be added up
_MOST_CUTS = 500


@dataclass(frozen=True)
class Sums:
    """The conditional likelihood's derivatives at one θ."""

    n_quadruples: int
    score: Floats
    information: Floats
    weight: float  # Σ q (1 − q)
    scale: float  # the size of what cancels in `information`
    v: Floats | None
    lowest: Floats | None  # rows (r′θ, r), the least among each sender's least, in order


def work(problem: Problem, k: int) -> float:
    """Roughly the cost of a pass for event k, in quadruples of the direct kernel."""
    return sum(layer.work for layer in tiles.layers(problem, k))


def extent(problem: Problem) -> Floats:
    """A bound on |r| for each term."""
    if "extent" not in problem.memo:
        ranges = np.array([np.ptp(column) for column in problem.x.T])
        problem.memo["extent"] = ranges * (2 if problem.periods is None else 4)
    return problem.memo["extent"]


class Passes:
    """Passes for the sum of some events' likelihoods.

    Tiles depend on the data alone, so no sum depends on `n_jobs`.
    """

    def __init__(
        self, shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
    ) -> None:
        self.shared, self.events, self.n_jobs, self.tick = shared, events, n_jobs, tick
        self.crew, problem = parallel.ThreadPool(n_jobs), shared.value
        self.n_terms = problem.x.shape[1]
        layers = [layer for k in events for layer in tiles.layers(problem, k)]
        cost = sum(layer.work for layer in layers)
        self.large = cost >= TILE_WORK
        # With a few events there is only one task, so even a small network shares out its tiles.
        alone = len(layers) < 4 and len(problem.events) <= LANES
        whole, sample = [], []
        for n, layer in enumerate(layers):
            count = 3 if alone and layer.work > _SAMPLE_FROM else 1
            if layer.work >= TILE_WORK:
                count = max(4, math.ceil(math.sqrt(2 * layer.work / TILE_WORK)))
            blocks = tiles.blocks(problem, layer, count)
            share = 2 * layer.work / len(blocks) ** 2
            whole += [
                (Tile(layer, *two), share) for two in combinations_with_replacement(blocks, 2)
            ]
            if layer.work > _SAMPLE_FROM:
                blocks = tiles.blocks(problem, layer, max(count, 8))
                sample += [(Tile(layer, own, own), layer.work / len(blocks) ** 2) for own in blocks]
            elif n % 8 == 4:
                sample.append((Tile(layer, blocks[0], blocks[0]), layer.work))
        self.worth_sampling = cost > _SAMPLE_FROM and len(sample) > 1
        self.whole, self.sample = (_bundles(own, self.large) for own in (whole, sample))
        self.extent = extent(problem)
        rare = [[rare_events.runs(problem, k, stride) for k in events] for stride in (1, 8)]
        self.rare = (
            None
            if None in rare[0]
            else [[[run] for own in each for run in own or ()] for each in rare]
        )

    def __call__(
        self, theta: Floats, faces: Floats, task: int = SUMS, error: float = 1e-9,
        sample: bool = False,
    ) -> Sums:  # fmt: skip
        """Sum at θ, with the cubic kernel's q and w within `error`.

        `sample` takes about one quadruple in eight: it pairs senders within their own block only,
        which still uses every dyad, or takes some of many small layers.
        """
        problem, p = self.shared.value, self.n_terms
        # Lists, because joblib's Dask backend would scatter an array that a dead worker can lose.
        common = task, theta.tolist(), faces.tolist(), error
        bundles: Sequence[Sequence[Tile | Run]] = self.sample if sample else self.whole
        copies = 1
        # That kernel knows nothing of separation, and has no safe path for huge exponentials.
        if (
            self.rare
            and task != LOWEST
            and not len(faces)
            and np.abs(theta) @ self.extent < EXP_LIMIT
        ):
            bundles, copies = self.rare[sample], 1 + (task == INFLUENCES)
        tasks = [(self.shared, own, *common) for own in bundles]
        if self.large:
            results: Iterable[list[Found]] = parallel.run(_sum_bundle, tasks, self.n_jobs)
        elif sample:  # these tiles spend more time in Python than threads could save
            results = (_sum_bundle(*task) for task in tasks)
        else:
            batches = (tasks[first : first + _HELD] for first in range(0, len(tasks), _HELD))
            results = chain.from_iterable(self.crew.run(_sum_bundle, own) for own in batches)

        count, moments, sizes, lowest = 0, np.zeros((p, p + 1)), np.zeros(2), np.zeros((0, p + 1))
        v = np.zeros(problem.x.shape) if task == INFLUENCES else None
        for found, totals, influences in chain.from_iterable(results):
            count += found
            moments += totals.moments[1 : p + 1]
            sizes += totals.sizes
            if task == LOWEST:
                lowest = np.vstack([lowest, totals.lowest])
                lowest = lowest[np.argsort(lowest[:, 0], kind="stable")[:_MOST_CUTS]]
            if v is not None and found:
                # A change's influence goes to its later row; both rows are one dyad.
                for rows, values in influences:
                    v[rows] += values
            self.tick()
        count, moments, sizes = count // copies, moments / copies, sizes / copies
        information = (moments[:, 1:] + moments[:, 1:].T) / 2
        least = lowest if task == LOWEST else None
        return Sums(count, moments[:, 0], information, sizes[0], sizes.sum(), v, least)


def _bundles(costed: list[tuple[Tile, float]], large: bool) -> list[list[Tile]]:
    """Tiles in runs that are worth sending to a worker."""
    bundles: list[list[Tile]] = []
    filled = math.inf
    for tile, cost in costed:
        if filled >= large * TILE_WORK / 20 or len(bundles[-1]) == _HELD:
            bundles.append([])
            filled = 0
        bundles[-1].append(tile)
        filled += cost
    return bundles


def _sum_bundle(
    shared: Shared[Problem], bundle: Sequence[Tile | Run], task: int, theta: list[float],
    faces: list[list[float]], error: float,
) -> list[Found]:  # fmt: skip
    arrays = np.array(theta, float), np.array(faces, float).reshape(-1, len(theta))
    return [
        tiles.sum_over(shared.value, own, task, *arrays, error)
        if isinstance(own, Tile)
        else rare_events.sum_over(shared.value, own, task, arrays[0])
        for own in bundle
    ]
