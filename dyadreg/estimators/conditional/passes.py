"""A pass over all informative quadruples, cut into tiles that workers can share."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import numpy as np

from dyadreg.arrays import Floats, Mask, chunks
from dyadreg.estimators.conditional import tiles
from dyadreg.estimators.conditional.kernels.simd import EXP_LIMIT, LANES
from dyadreg.estimators.conditional.kernels.workspace import COUNT, INFLUENCES, LOWEST, SUMS
from dyadreg.estimators.conditional.layers import (
    EventReading,
    Layer,
    Reading,
    layers,
    sender_blocks,
)
from dyadreg.estimators.conditional.tiles import RareLayer, Run, RunSums, Tile, TileSums
from dyadreg.estimators.problem import Problem
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared

TILE_WORK = 2e8  # in quadruples: about a fifth of a second, so that Ctrl-C gets through
# A sparse layer has few enough blocks that each holds at least this much work for each row.
_ROW_WORK = 200
_SAMPLE_FROM = 1e7  # work, past which a start from a sample of senders saves time
_HELD = 32  # at most this many small tiles are summed before their results are added up
_MOST_CUTS = 500  # constraints that one pass hands to the search for separation
_KEPT_ROWS = 4e6  # rows of layers that are kept between passes, at nine bytes or less each
_FOLD = 64  # rows that are reduced as one
_BRIEF = 5 * TILE_WORK  # a shorter pass would spend much of its time in starting joblib's threads
_SAMPLE_STRIDE = 8  # a sample takes about one quadruple in this many
_ROWS_FOR_THREADS = 500_000  # from which even a sample's tiles are worth sharing out
_BUNDLES_PER_TILE = 20  # small tiles go to a worker together until they match 1/20 of a full one


@dataclass(frozen=True)
class Sums:
    """The conditional likelihood's derivatives at one θ."""

    n_quadruples: int
    score: Floats
    information: Floats
    weight: float  # Σ q (1 − q)
    scale: float  # the size of what cancels in `information`
    v: Floats | None  # rows by terms: Σ q r over each dyad's quadruples, if the task asked for it
    lowest: Floats | None  # rows (r′θ, r) of the senders' lowest quadruples, by rising r′θ
    flips: Floats | None = None  # split rows by terms, with v, if the reading has such rows


def work(problem: Problem, k: int) -> float:
    """Roughly the cost of a pass for event k, in quadruples of the direct kernel."""
    return sum(layer.rare_work or layer.work for layer in layers(problem, EventReading(k)))


def extent(problem: Problem) -> Floats:
    """A bound on |r| for each term."""
    if "extent" not in problem.memo:
        ranges = _ranges(problem.x)
        # r is the sum of two differences in x, or of four under pair effects.
        problem.memo["extent"] = ranges * (2 if problem.periods is None else 4)
    return problem.memo["extent"]


def _ranges(x: Floats) -> Floats:
    """Each column's range. NumPy is slow to reduce short rows, so many are read as one."""
    n_folded = len(x) - len(x) % _FOLD
    folded, rest = x[:n_folded].reshape(-1, _FOLD, x.shape[1]), x[n_folded:]
    high = np.vstack([folded.max(axis=0, initial=-np.inf), rest]).max(axis=0)
    low = np.vstack([folded.min(axis=0, initial=np.inf), rest]).min(axis=0)
    return high - low


class Passes:
    """Passes for the sum of the likelihoods of some readings, such as those of several events.

    Tiles depend on the data alone, so no sum depends on `n_jobs`. `groups` is as in `layers`.
    """

    def __init__(
        self,
        shared: Shared[Problem],
        readings: Sequence[Reading],
        n_jobs: int,
        tick: Callable[[], object],
        groups: Mask | None = None,
    ) -> None:
        problem = shared.value
        self.shared = shared
        self.readings = readings
        self.events = [reading.event for reading in readings if isinstance(reading, EventReading)]
        self.n_jobs = n_jobs
        self.tick = tick
        self.pool = parallel.ThreadPool(n_jobs)
        self.extent = extent(problem)
        if (offsets := readings[0].offsets) is not None:
            n_offsets = 2 if problem.periods is None else 4
            self.extent = np.append(self.extent, n_offsets * np.abs(offsets).max(axis=0))
        self.n_terms = len(self.extent)
        self._split = readings[0].split_rows(problem)

        found: list[Layer] = []
        for reading in readings:
            found += layers(problem, reading, _KEPT_ROWS / len(readings), groups)
        cost = sum(layer.rare_work or layer.work for layer in found)
        self.large = cost >= TILE_WORK
        is_brief = cost < _BRIEF or all(layer.rare_work for layer in found)
        self._through_joblib = self.large and not (is_brief and parallel.backend_is_default())
        self._at_zero: dict[int, Sums] = {}
        self._tiles, self._sample = _cut_into_tiles(problem, found)
        self.worth_sampling = cost > _SAMPLE_FROM and len(self._sample) > 1
        self._rare: list[tuple[Reading, RareLayer]] = []
        for layer in (layer for layer in found if layer.rare_work):
            self._rare.append((layer.reading, RareLayer.of(problem, layer, len(self._rare))))
            tiles.dyads_of(problem, layer.segment)  # Or each thread would build its own.

    @property
    def is_all_rare(self) -> bool:
        """Whether the kernel for rare outcomes sums every layer, from its lists of rare rows."""
        return all(tile.layer.rare_work for tile, _ in self._tiles)

    def count(self, reading: Reading) -> int:
        """The number of quadruples that one of the readings gives."""
        common: tuple = COUNT, [0.0] * self.n_terms, [], 0.0
        bundles = self._bundles(COUNT, sample=False, with_rare=True, reading=reading)
        return sum(found.n_quadruples for found in self._run(bundles, common))

    def pilot_sample(self, theta: Floats) -> Sums:
        """The sums over a small part of a sample of the rare layers; none if there are none."""
        bundles = [[run] for _, layer in self._rare for run in layer.pilot_sample(_SAMPLE_STRIDE)]
        tasks: list[tuple] = [
            (self.shared, bundle, SUMS, theta.tolist(), [], 0.0) for bundle in bundles
        ]
        return self._add_up(chain.from_iterable(self.pool.run(_sum_bundle, tasks)), SUMS, False)

    def at_zero(self, separating_directions: Floats) -> Sums:
        """The sums at θ = 0, which the search for separation and Newton's method both start from.

        A fit only ever adds directions, so their number tells the sets apart.
        """
        key = len(separating_directions)
        if key not in self._at_zero:
            self._at_zero[key] = self(np.zeros(self.n_terms), separating_directions)
        return self._at_zero[key]

    def __call__(
        self,
        theta: Floats,
        separating_directions: Floats,
        task: int = SUMS,
        error: float = 1e-9,
        sample: bool = False,
    ) -> Sums:
        """The score Σ q r and the information Σ q (1 − q) r r′ at θ, where q = 1 − Λ(r′θ).

        These are the derivatives of equation (5) of the paper. Each tile is summed by a kernel, and
        the tiles are added up in order. The cubic kernel's q and w are within `error`.

        Only the quadruples that no row of `separating_directions` moves are counted. `sample` takes
        about one quadruple in eight: it pairs senders only within a block, which still uses every
        dyad, or takes some of many small layers.
        """
        # Arrays are sent as lists, because joblib's Dask backend would scatter an array, and
        # scattered data is lost when its worker dies.
        common = task, theta.tolist(), separating_directions.tolist(), error
        # The kernel for rare events knows nothing of separation, and has no safe path for huge
        # exponentials.
        is_plain = task != LOWEST and not len(separating_directions)
        with_rare = is_plain and bool(np.abs(theta) @ self.extent < EXP_LIMIT)
        results = self._run(self._bundles(task, sample, with_rare), common, sample)
        return self._add_up(results, task, by_term=with_rare and bool(self._rare))

    def _bundles(
        self, task: int, sample: bool, with_rare: bool, reading: Reading | None = None
    ) -> list[Sequence[Tile | Run]]:
        """The pieces of a pass, or of its part for one reading, as they are sent to workers."""
        costed = [
            (tile, cost)
            for tile, cost in (self._sample if sample else self._tiles)
            if (reading is None or tile.layer.reading is reading)
            and not (with_rare and tile.layer.rare_work)
        ]
        bundles: list[Sequence[Tile | Run]] = list(_bundles(costed, self.large))
        for its_reading, layer in self._rare if with_rare else ():
            if reading is None or its_reading is reading:
                bundles += [[run] for run in layer.runs(task, _SAMPLE_STRIDE if sample else 1)]
        return bundles

    def _run(
        self, bundles: Sequence[Sequence[Tile | Run]], common: tuple, sample: bool = False
    ) -> Iterable[TileSums | RunSums]:
        tasks: list[tuple] = [(self.shared, bundle, *common) for bundle in bundles]
        results: Iterable[list[TileSums | RunSums]]
        # Runs hand back large arrays of influences, which must not pile up.
        is_bulky = bool(self._rare) and common[0] == INFLUENCES
        if is_bulky and self.n_jobs != 1 and parallel.backend_is_default():
            results = parallel.streamed(_sum_bundle, tasks, self.n_jobs)
        elif (self._through_joblib or is_bulky) and tasks:
            results = parallel.run(_sum_bundle, tasks, self.n_jobs)
        elif sample and not self.large and len(self.shared.value.x) < _ROWS_FOR_THREADS:
            # These tiles spend more time in Python than threads could save.
            results = (_sum_bundle(*arguments) for arguments in tasks)
        else:
            batches = (tasks[batch] for batch in chunks(len(tasks), _HELD))
            results = chain.from_iterable(self.pool.run(_sum_bundle, batch) for batch in batches)
        return chain.from_iterable(results)

    def _add_up(self, results: Iterable[TileSums | RunSums], task: int, by_term: bool) -> Sums:
        """Add the tiles' results in order. `by_term` stores each term's v together.

        Memory for v is taken only where it is written, which is for senders that inform the fit.
        """
        p = self.n_terms
        count = 0
        moments = np.zeros((p, p + 1))
        sizes = np.zeros(2)
        lowest = np.zeros((0, p + 1))
        shape = self.shared.value.graph.n_rows, p
        v = np.zeros(shape, order="F" if by_term else "C") if task == INFLUENCES else None
        flips = None if self._split is None else np.zeros((p, len(self._split.rows)))
        rare = [layer for _, layer in self._rare] if by_term and v is not None else []
        rare_v = [np.zeros((len(layer.terms), len(layer.rows))) for layer in rare]
        for layer in rare:
            assert v is not None
            layer.clear(self.shared.value, v)
        for sums in results:
            totals, terms = sums.totals, sums.terms
            count += sums.n_quadruples
            sizes += totals.sizes
            # In `moments` and `lowest`, the terms' columns come after one of another kind.
            present = np.arange(p) if terms is None else terms
            columns = np.append(0, present + 1)
            moments[np.ix_(present, columns)] += totals.moments[1 : len(present) + 1]
            if task == LOWEST:
                found = np.zeros((len(totals.lowest), p + 1))
                found[:, columns] = totals.lowest
                lowest = np.vstack([lowest, found])
                lowest = lowest[np.argsort(lowest[:, 0], kind="stable")[:_MOST_CUTS]]
            if v is not None and isinstance(sums, RunSums):
                rare[sums.number].add_run(self.shared.value, sums, v, rare_v[sums.number])
            elif v is not None and isinstance(sums, TileSums):
                tiles.add_influences(sums, v, flips)
            self.tick()
        for layer, at_rare in zip(rare, rare_v, strict=True):
            assert v is not None
            layer.add_rare(at_rare, v, flips)
        information = (moments[:, 1:] + moments[:, 1:].T) / 2
        return Sums(
            n_quadruples=count,
            score=moments[:, 0],
            information=information,
            weight=sizes[0],
            scale=sizes.sum(),
            v=v,
            lowest=lowest if task == LOWEST else None,
            flips=None if flips is None else flips.T,
        )


# Gives the passes for some readings, which have rows only in the groups that a mask may name.
MakePasses = Callable[[Sequence[Reading], Mask | None], Passes]


def _cut_into_tiles(
    problem: Problem, found: list[Layer]
) -> tuple[list[tuple[Tile, float]], list[tuple[Tile, float]]]:
    """The tiles of a whole pass and those of a sample, each with its work."""
    # With a few events there is only one task, so even a small network shares out its tiles.
    only_task = len(found) < 4 and len(problem.events) <= LANES
    whole, sample = [], []
    for index, layer in enumerate(found):
        if layer.work >= TILE_WORK:
            # n blocks make about n² / 2 tiles.
            n_blocks = math.ceil(math.sqrt(2 * layer.work / TILE_WORK))
            if not layer.dense:
                # Each block is built and gone over n times. Where a row is in few quadruples, as
                # in matched data, more blocks would make that most of the pass.
                rows = layer.segment.rows
                n_blocks = min(n_blocks, int(layer.work / (_ROW_WORK * (rows.stop - rows.start))))
            n_blocks = max(4, n_blocks)
        elif only_task and layer.work > _SAMPLE_FROM:
            n_blocks = 3
        else:
            n_blocks = 1
        blocks = sender_blocks(problem, layer, n_blocks)
        tile_work = 2 * layer.work / len(blocks) ** 2
        for left, right in combinations_with_replacement(blocks, 2):
            whole.append((Tile(layer, left, right), tile_work))

        if layer.work > _SAMPLE_FROM:
            blocks = sender_blocks(problem, layer, max(n_blocks, _SAMPLE_STRIDE))
            tile_work = layer.work / len(blocks) ** 2
            sample += [(Tile(layer, block, block), tile_work) for block in blocks]
        elif index % _SAMPLE_STRIDE == _SAMPLE_STRIDE // 2:
            sample.append((Tile(layer, blocks[0], blocks[0]), layer.work))
    return whole, sample


def _bundles(costed: list[tuple[Tile, float]], large: bool) -> list[list[Tile]]:
    """Group tiles into bundles that are worth sending to a worker.

    A pass that is not `large` runs on local threads, which take one tile at a time.
    """
    enough = TILE_WORK / _BUNDLES_PER_TILE if large else 0.0
    bundles: list[list[Tile]] = []
    filled = math.inf
    for tile, cost in costed:
        if filled >= enough or len(bundles[-1]) == _HELD:
            bundles.append([])
            filled = 0
        bundles[-1].append(tile)
        filled += cost
    return bundles


def _sum_bundle(
    shared: Shared[Problem],
    bundle: Sequence[Tile | Run],
    task: int,
    theta: list[float],
    separating_directions: list[list[float]],
    error: float,
) -> list[TileSums | RunSums]:
    """Sum each piece of a bundle. This is the function that workers run."""
    problem = shared.value
    coefficients = np.array(theta, float)
    directions = np.array(separating_directions, float).reshape(-1, len(theta))
    return [
        tiles.sum_over(problem, piece, task, coefficients, directions, error)
        if isinstance(piece, Tile)
        else tiles.sum_over_run(problem, piece, task, coefficients)
        for piece in bundle
    ]
