"""The pieces of a pass, and the kernel's call for each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from dyadreg.arrays import Floats, Ints
from dyadreg.design.network.graph import Segment, add_by, compact
from dyadreg.design.network.indexing import one_row_each
from dyadreg.estimators.conditional.kernels import rare, workspace
from dyadreg.estimators.conditional.kernels.chebyshev import new_series
from dyadreg.estimators.conditional.kernels.matching import FLAT
from dyadreg.estimators.conditional.kernels.rare import Dyads, Influences, RareRows
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.estimators.conditional.kernels.workspace import (
    COUNT,
    INFLUENCES,
    LOWEST,
    Block,
    Totals,
)
from dyadreg.estimators.conditional.layers import (
    RARE_ELEMENT_WORK,
    Layer,
    Rows,
    Selection,
    Senders,
    SplitRows,
)
from dyadreg.estimators.problem import Problem

# --------------------------------------------------------------------------------------------------
# Tiles, which the general kernel sums.

_CUBIC_FROM = 200  # With fewer receivers for each sender, the direct kernel always wins.


class TileSums(NamedTuple):
    n_quadruples: int
    totals: Totals
    influences: list[tuple[Rows, Floats]]  # Each distinct block's rows, with their v.
    terms: Ints | None = None  # The terms that these sums are for, if not all.
    flips: Sequence[tuple[Ints, Floats]] = ()  # Indices among the split rows, with their flips.


@dataclass(frozen=True)
class Tile:
    """The quadruples with one sender from each of two blocks."""

    layer: Layer
    left: Senders
    right: Senders


@dataclass(frozen=True)
class _Shares:
    """Some rows of a block that stand for split rows, in one period."""

    at: Ints  # Their indices in the block.
    among_split: Ints
    share: Floats
    sign: Floats  # 1 where that is the split row's upper share, and −1 for its lower one.


@dataclass(frozen=True)
class _Side:
    """A block as the kernel reads it, and what is needed to hand its sums back."""

    block: Block
    rows: Rows  # Of the problem.
    twice: Ints  # The block's rows that are the lower copy of the upper row after them.
    kinds: Ints  # Of those rows. At one receiver, rows of one kind have the same offsets.
    v: Floats
    shares: list[_Shares]


def sum_over(
    problem: Problem,
    tile: Tile,
    task: int,
    theta: Floats,
    separating_directions: Floats,
    error: float,
) -> TileSums:
    layer, terms = tile.layer, tile.layer.terms
    n_offsets = len(theta) - problem.x.shape[1]
    if terms is not None:
        terms = np.append(terms, np.arange(len(theta) - n_offsets, len(theta)))
        theta, separating_directions = theta[terms], separating_directions.take(terms, axis=1)
    p, same = len(theta), tile.left == tile.right
    left = _side(problem, layer, tile.left, task, p)
    right = left if same else _side(problem, layer, tile.right, task, p)
    n_left = len(left.block.start) - 1
    totals = workspace.new_totals(p, left.v, right.v, n_left if task == LOWEST else 0)
    if not (len(left.block.event) and len(right.block.event)):
        return TileSums(0, totals, [], terms)

    n_receivers = (
        layer.segment.n_receivers if layer.receivers is None else int(layer.receivers.sum())
    )
    longest = int(np.diff(left.block.start).max())
    cubic = problem.kernel == "cubic" or (problem.kernel == "auto" and longest >= _CUBIC_FROM)

    def dense_block(side: _Side) -> workspace.DenseBlock:
        """The kernel has one signature, so in a sparse layer this is passed with no rows."""
        n_senders = len(side.block.start) - 1 if layer.dense else 0
        return workspace.new_dense_block(n_senders, n_receivers, len(side.twice) > 0)

    left_dense = dense_block(left)
    count = sum_tile(
        left.block,
        right.block,
        same,
        task,
        theta,
        separating_directions,
        left_dense,
        left_dense if same else dense_block(right),
        workspace.new_matches(right.block, n_receivers),
        workspace.new_scratch(p, longest),
        new_series(
            p, longest, error if cubic and task != COUNT else 0.0, problem.kernel == "cubic"
        ),
        totals,
    )
    # False quadruples have r = 0 unless there are offsets. A direction that moves an offset has
    # set them aside already.
    offsets_are_free = not np.any(np.abs(separating_directions[:, p - n_offsets :]) > FLAT)
    if n_offsets and offsets_are_free and len(left.twice) and len(right.twice):
        count -= _take_out_one_receiver(left, right, n_receivers, task, theta, n_offsets, totals)
    if task != INFLUENCES:
        return TileSums(count, totals, [], terms)
    sides = [left] if same else [left, right]
    flips = [found for side in sides for found in _flips(side)]
    return TileSums(count, totals, [_by_row(side) for side in sides], terms, flips)


def add_influences(sums: TileSums, v: Floats, flips: Floats | None) -> None:
    """Add a tile's part to v, and to the flips, which are terms by split rows."""
    # A change's influence goes to its later row; both rows are one dyad.
    for rows, values in sums.influences if sums.n_quadruples else ():
        if sums.terms is None:
            v[rows] += values
        else:
            v[rows if isinstance(rows, slice) else rows[:, None], sums.terms] += values
    if flips is not None:
        terms = range(len(flips)) if sums.terms is None else sums.terms
        for split_rows, values in sums.flips:
            for term, column in zip(terms, values.T, strict=True):
                np.add.at(flips[term], split_rows, column)


def _side(problem: Problem, layer: Layer, senders: Senders, task: int, n_terms: int) -> _Side:
    graph = problem.graph
    start = graph.start[senders[0] : senders[1] + 1]
    selection = layer.select(problem, slice(start[0], start[-1]))
    rows, twice = selection.rows, np.zeros(0, np.int64)
    if isinstance(rows, slice):
        start = start - start[0]
    else:
        start = rows.searchsorted(start.astype(rows.dtype))
        # This drops senders without any row. `np.unique` would hash what is sorted already.
        start = start[np.diff(start, prepend=-1) > 0]
        if not layer.reading.is_plain:
            twice = np.flatnonzero(rows[1:] == rows[:-1])
    receiver = graph.receiver[rows]
    if layer.segment.receivers.start:
        receiver = receiver - np.uint32(layer.segment.receivers.start)
    if layer.receivers is not None:
        receiver = (np.cumsum(layer.receivers) - 1).astype(np.uint32)[receiver]
    x = np.zeros((0, n_terms)) if task == COUNT else _covariates(problem, layer, selection)
    shares = []
    if (split := layer.reading.split_rows(problem)) is not None and len(split.rows):
        shares = list(_shares(split, selection))
        x = np.column_stack([x, _log_shares(shares, selection)]) if len(x) else x
    # Workers in other processes get read-only arrays, and one signature must serve all.
    receiver.flags.writeable = x.flags.writeable = False
    block = Block(start.astype(np.int64), receiver, selection.is_upper, x)
    v = workspace.new_influences(len(receiver) if task == INFLUENCES else 0, n_terms)
    kinds = np.zeros(len(twice), np.int64)
    if (codes := problem.offset_codes) is not None and len(twice):
        assert not isinstance(rows, slice)
        kinds += codes[rows[twice]]
        if selection.earlier is not None:
            kinds = kinds * len(problem.x) + codes[selection.earlier[twice]]
    return _Side(block, rows, twice, kinds, v, shares)


def _covariates(problem: Problem, layer: Layer, selection: Selection) -> Floats:
    """The rows' terms, or under pair effects their changes, followed by any offsets."""
    rows, earlier, offsets = selection.rows, selection.earlier, layer.reading.offsets
    if layer.terms is None:
        x = problem.x[rows] if isinstance(rows, slice) else problem.x.take(rows, axis=0)
    elif isinstance(rows, slice):
        x = problem.x[rows].take(layer.terms, axis=1)
    else:
        x = problem.x[np.ix_(rows, layer.terms)]
    if earlier is not None:
        x -= problem.x.take(earlier, axis=0)
    if offsets is None:
        return x
    halves = offsets[_offset_codes(problem, rows)]
    if earlier is not None:
        halves += offsets[_offset_codes(problem, earlier)]
    halves *= selection.is_upper[:, None] - 1 / 2
    return np.hstack([x, halves])


def _offset_codes(problem: Problem, rows: Rows) -> Ints:
    graph, codes = problem.graph, problem.offset_codes
    return graph.group[graph.sender[rows]] if codes is None else codes[rows]


def _shares(split: SplitRows, selection: Selection) -> Iterator[_Shares]:
    """Under pair effects, a dyad that is upper now was lower in the earlier period."""
    periods = [(selection.rows, selection.is_upper), (selection.earlier, ~selection.is_upper)]
    for rows, is_upper in periods:
        if isinstance(rows, np.ndarray):
            nearest = np.minimum(split.rows.searchsorted(rows), len(split.rows) - 1)
            at = np.flatnonzero(split.rows[nearest] == rows)
            found = nearest[at]
            share = np.where(is_upper[at], split.upper[found], split.lower[found])
            yield _Shares(at, found, share, np.where(is_upper[at], 1.0, -1.0))


def _log_shares(shares: list[_Shares], selection: Selection) -> Floats:
    """The kernel takes upper less lower, so a lower row holds minus the log of its share."""
    logs = np.zeros(len(selection.is_upper))
    for in_period in shares:
        logs[in_period.at] += np.log(in_period.share)
    return np.where(selection.is_upper, logs, -logs)


def _flips(side: _Side) -> Iterator[tuple[Ints, Floats]]:
    """The score is linear in each share, so a row's v over its share is the derivative."""
    for in_period in side.shares:
        per_share = in_period.sign / in_period.share
        yield in_period.among_split, side.v[in_period.at] * per_share[:, None]


def _take_out_one_receiver(
    left: _Side,
    right: _Side,
    n_receivers: int,
    task: int,
    theta: Floats,
    n_offsets: int,
    totals: Totals,
) -> int:
    """Take out of the sums the false quadruples whose two receivers are one, and count them.

    Where two senders' dyads with a receiver can each play both roles, the kernel finds that
    receiver in both of its lists. The terms cancel there, and r is the sum of the two rows'
    offsets, so the sums have a closed form.
    """
    same = left is right
    at_left, at_right = (side.block.receiver[side.twice] for side in (left, right))
    n_left, n_right = (np.bincount(at, minlength=n_receivers) for at in (at_left, at_right))
    count = int((n_left * (n_left - 1) // 2 if same else n_left * n_right).sum())
    if task in (COUNT, LOWEST):
        return count

    p = len(theta)
    offsets, moments = slice(p - n_offsets, p), slice(p - n_offsets + 1, p + 1)
    ours = _Alike.of(left, n_receivers, offsets)
    theirs = ours if same else _Alike.of(right, n_receivers, offsets)
    one, other = (ours.receivers @ theirs.receivers.T).nonzero()
    r = ours.offsets[one] + theirs.offsets[other]
    q = expit(-r @ theta[offsets])
    weight, score = q * (1 - q), q[:, None] * r
    # Within one block each two rows come up twice, and no row meets itself.
    n_partners = theirs.sizes[other] - same * (one == other)
    n_pairs = ours.sizes[one] * n_partners / (1 + same)
    totals.moments[moments, 0] -= n_pairs @ score
    totals.moments[moments, moments] -= (r.T * (n_pairs * weight)) @ r
    totals.sizes[0] -= n_pairs @ weight
    if task == INFLUENCES:
        # Each such quadruple holds both copies of both dyads.
        by_set = add_by(one, 2 * score.T * n_partners, len(ours.sizes))
        left.v[left.twice, offsets] -= by_set.T[ours.set_of_row]
        if not same:
            by_set = add_by(other, 2 * score.T * ours.sizes[one], len(theirs.sizes))
            right.v[right.twice, offsets] -= by_set.T[theirs.set_of_row]
    return count


@dataclass(frozen=True)
class _Alike:
    """A block's rows that play both roles, in sets that share their receiver and their offsets."""

    set_of_row: Ints
    sizes: Ints
    receivers: sparse.csr_array  # Sets by receivers, with a 1 at each set's own.
    offsets: Floats  # By set: what a row's upper copy has more than its lower one.

    @classmethod
    def of(cls, side: _Side, n_receivers: int, columns: slice) -> "_Alike":
        receiver = side.block.receiver[side.twice]
        set_of_row = compact(compact(side.kinds).astype(np.int64) * n_receivers + receiver)
        sizes = np.bincount(set_of_row)
        example = one_row_each(set_of_row, len(sizes))
        entries = np.ones(len(sizes), bool), receiver[example], np.arange(len(sizes) + 1)
        receivers = sparse.csr_array(entries, shape=(len(sizes), n_receivers))
        return cls(set_of_row, sizes, receivers, 2 * side.block.x[side.twice[example] + 1, columns])


def _by_row(side: _Side) -> tuple[Rows, Floats]:
    """The block's v, with the two copies of a row added up."""
    if not len(side.twice):
        return side.rows, side.v
    assert not isinstance(side.rows, slice)
    side.v[side.twice + 1] += side.v[side.twice]
    is_kept = np.ones(len(side.rows), bool)  # `np.delete` is several times slower on narrow rows.
    is_kept[side.twice] = False
    return side.rows[is_kept], side.v.compress(is_kept, axis=0)


# --------------------------------------------------------------------------------------------------
# The pieces of a pass over a layer in which one role is rare, and the kernel's call for one.

_RUN_WORK = 1e8  # In quadruples of the direct kernel.
_FEWEST_RUNS = 8
# A first guess uses runs of this many senders, and only one run in this many.
_PILOT_SENDERS, _PILOT_EVERY = 8 * LANES, 6
_RUN_ROWS = 2**19  # A run hands back the influences of about this many rows.
_TABLE_SENDERS = 64  # Their columns of the table stay in the cache while they are written.


@dataclass(frozen=True)
class RareLayer:
    """A layer's rare rows, and what is needed to hand the kernel's sums back."""

    number: int  # Among the rare layers of a pass.
    segment: Segment
    rare_rows: RareRows
    rows: Ints  # Each rare row's row of the problem.
    sign: float  # 1 if rare rows are upper rows, and −1 if they are lower ones.
    terms: Ints  # The model's terms and offsets that it has.
    split_rare: Ints  # The rare rows that are split rows. The next two arrays are for those.
    among_split: Ints
    common_share: Floats

    @classmethod
    def of(cls, problem: Problem, layer: Layer, number: int) -> "RareLayer":
        graph, segment, reading = problem.graph, layer.segment, layer.reading
        sign = 1 if layer.upper_is_rare else -1
        is_rare, is_common = reading.sides(problem, segment.rows)[::sign]
        rows = np.flatnonzero(is_rare) + segment.rows.start
        uncommon = rows if reading.is_plain else np.flatnonzero(~is_common) + segment.rows.start

        shares = np.ones(len(rows))
        split = reading.split_rows(problem) or SplitRows(rows[:0], shares[:0], shares[:0])
        among_split = np.arange(*split.rows.searchsorted([segment.rows.start, segment.rows.stop]))
        split_rare = rows.searchsorted(split.rows[among_split])
        as_rare, as_common = (split.upper[among_split], split.lower[among_split])[::sign]
        shares[split_rare] = as_rare
        uncommon_share = np.append(np.zeros(len(uncommon)), as_common)
        uncommon = np.append(uncommon, rows[split_rare])

        senders, degrees = np.unique(graph.sender[rows], return_counts=True)
        order = np.argsort(uncommon, kind="stable")
        order = order[np.isin(graph.sender[uncommon[order]], senders)]
        uncommon, uncommon_share = uncommon[order], uncommon_share[order]

        n_terms = problem.x.shape[1]
        terms = all_terms = np.arange(n_terms) if layer.terms is None else layer.terms
        values = np.column_stack([shares, np.zeros(len(rows)), problem.x[np.ix_(rows, terms)]])
        if (offsets := reading.offsets) is not None:
            # An offset that upper rows have is as good as its negative on the lower ones.
            values = np.column_stack([values, sign * offsets[graph.group[graph.sender[rows]]]])
            all_terms = np.append(terms, n_terms + np.arange(offsets.shape[1]))

        by_rank, first_receiver = np.argsort(-degrees, kind="stable"), segment.receivers.start
        receiver = graph.receiver[rows] - np.uint32(first_receiver)
        rare_rows = RareRows(
            sender=senders.astype(np.int64) - segment.senders.start,
            by_rank=by_rank,
            rank=np.argsort(by_rank),
            start=np.append(0, np.cumsum(degrees)),
            receiver=receiver,
            values=values,
            is_common=is_common[rows - segment.rows.start],
            uncommon_start=np.append(uncommon.searchsorted(graph.start[senders]), len(uncommon)),
            uncommon_receiver=graph.receiver[uncommon] - np.uint32(first_receiver),
            uncommon_share=uncommon_share,
            receivers=np.unique(receiver),
            terms=terms.astype(np.int64),
        )
        return cls(
            number, segment, rare_rows, rows, sign, all_terms, split_rare, among_split, as_common
        )

    def runs(self, task: int, stride: int) -> list["Run"]:
        """Runs of about equal work, cut further where they would hand back many influences."""
        degrees = np.diff(self.rare_rows.start)[self.rare_rows.by_rank]
        n_earlier, earlier_rare = np.arange(len(degrees)), np.cumsum(degrees)
        elements = earlier_rare + degrees * n_earlier
        work = np.cumsum(degrees * earlier_rare + RARE_ELEMENT_WORK * elements)
        count = max(_FEWEST_RUNS, math.ceil(work[-1] / stride / _RUN_WORK))
        edges = work.searchsorted(np.linspace(0, work[-1], count, endpoint=False))
        if task == INFLUENCES:
            handed_back = np.cumsum(self.segment.n_receivers + degrees * n_earlier)
            edges = np.append(edges, np.flatnonzero(np.diff(handed_back // _RUN_ROWS)))
        bounds = [*np.unique(edges // LANES * LANES).tolist(), len(degrees)]
        return [Run(self, ranks, stride) for ranks in pairwise(bounds)]

    def pilot_sample(self, stride: int) -> list["Run"]:
        """A far smaller sample: one run from each few, which is enough for a first guess."""
        n_senders = len(self.rare_rows.sender)
        firsts = range(_PILOT_SENDERS, n_senders, _PILOT_EVERY * _PILOT_SENDERS)
        return [Run(self, (one, min(one + _PILOT_SENDERS, n_senders)), stride) for one in firsts]

    def clear(self, problem: Problem, v: Floats) -> None:
        """Write zeros to v's rows for these senders. Fresh memory is slow if it is read first."""
        start = problem.graph.start[self.segment.senders.start :]
        for sender in self.rare_rows.sender:
            v[start[sender] : start[sender + 1]] = 0

    def add_run(self, problem: Problem, sums: "RunSums", v: Floats, rare_v: Floats) -> None:
        """Add a run's v at rows in their common role to `v`, and at rare rows to `rare_v`."""
        start, found = problem.graph.start[self.segment.senders.start :], sums.influences
        rare_v += found.rare_rows
        for term, of_lanes, partners in zip(self.terms, found.lanes, found.partners, strict=True):
            column, at = v[:, term], 0
            for sender in sums.senders:
                first, last = start[sender], start[sender + 1]
                column[first:last] += of_lanes[at : at + last - first]
                at += last - first
            np.add.at(column[self.segment.rows], found.partner_rows, partners)

    def add_rare(self, rare_v: Floats, v: Floats, flips: Floats | None) -> None:
        """Complete `v` with the rare rows, and find the flips, which are terms by split rows."""
        if flips is not None:
            # The score is linear in each share, so v over a share is the derivative in it.
            as_rare = rare_v[:, self.split_rare] / self.rare_rows.values[self.split_rare, 0]
            as_common = v[np.ix_(self.rows[self.split_rare], self.terms)].T / self.common_share
            flips[np.ix_(self.terms, self.among_split)] = self.sign * (as_rare - as_common)
        v[np.ix_(self.rows, self.terms)] += rare_v.T


@dataclass(frozen=True)
class Run:
    """The senders in a range of ranks; with a stride, against a sample of their partners."""

    layer: RareLayer
    ranks: tuple[int, int]
    stride: int


class RunSums(NamedTuple):
    n_quadruples: int
    totals: Totals
    terms: Ints
    number: int  # Of its layer.
    senders: Ints  # Those in the lanes, if influences were asked for.
    influences: Influences


def sum_over_run(problem: Problem, run: Run, task: int, theta: Floats) -> RunSums:
    layer, rare_rows, dyads = run.layer, run.layer.rare_rows, dyads_of(problem, run.layer.segment)
    theta, p = layer.sign * theta[layer.terms], len(layer.terms)
    values = rare_rows.values.copy(order="C")
    values[:, rare.ODDS] = np.exp(values[:, rare.X :] @ theta)

    ranks = np.arange(*run.ranks) if task == INFLUENCES else np.arange(0)
    senders, tops = rare_rows.sender[rare_rows.by_rank[ranks]], ranks[::LANES]
    n_partners = np.minimum(tops + LANES, len(rare_rows.sender))
    n_elements = LANES * int(np.diff(rare_rows.start)[rare_rows.by_rank[tops]] @ n_partners)
    v = Influences(
        lanes=np.empty((p, np.diff(dyads.start)[senders].sum())),
        partners=np.empty((p, n_elements)),
        partner_rows=np.empty(n_elements, np.int64),
        rare_rows=np.zeros((p, len(layer.rows) if task == INFLUENCES else 0)),
    )
    totals = workspace.new_totals(p, np.zeros((0, p)), np.zeros((0, p)), 0)
    count = rare.sum_rare(
        dyads,
        RareRows(*map(_read_only, rare_rows._replace(values=values))),
        run.ranks,
        run.stride,
        task,
        theta[: 0 if task == COUNT else p],
        rare.new_rare_workspace(rare_rows, run.ranks[0], layer.segment.n_receivers, task),
        totals,
        v,
    )
    if layer.sign < 0:
        for signed in (totals.moments[:, 0], v.lanes, v.partners, v.rare_rows):
            np.negative(signed, out=signed)
    return RunSums(count, totals, layer.terms, layer.number, senders, v)


def dyads_of(problem: Problem, segment: Segment) -> Dyads:
    """A segment's rows as the kernel reads them. They are kept for later passes in this process."""
    key = "dyads", segment.rows.start
    if key not in problem.memo:
        graph = problem.graph.of(segment)
        table = np.empty((graph.n_receivers, graph.n_senders), np.int32)
        for top in range(0, graph.n_senders, _TABLE_SENDERS):
            start = graph.start[top : top + _TABLE_SENDERS + 1]
            block = np.full((len(start) - 1, graph.n_receivers), -1, np.int32)
            for line, (first, last) in zip(block, pairwise(start), strict=True):
                line[graph.receiver[first:last]] = np.arange(first, last, dtype=np.int32)
            table[:, top : top + len(block)] = block.T
        arrays = graph.start.astype(np.int64), graph.receiver, problem.x[segment.rows], table
        problem.memo[key] = Dyads(*map(_read_only, arrays))
    return problem.memo[key]


def _read_only(array: Any) -> Any:
    """As arrays are in other processes, since one signature of the kernel must serve all."""
    view = array.view()
    view.flags.writeable = False
    return view
