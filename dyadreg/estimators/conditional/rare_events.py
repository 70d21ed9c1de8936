"""The pieces of a pass over a layer in which one role is rare, and the kernel's call for one."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.network.graph import Segment
from dyadreg.estimators.conditional.kernels import rare, workspace
from dyadreg.estimators.conditional.kernels.rare import Dyads, Influences, RareRows
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.kernels.workspace import COUNT, INFLUENCES, Totals
from dyadreg.estimators.conditional.layers import RARE_ELEMENT_WORK, Layer, SplitRows
from dyadreg.estimators.problem import Problem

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


def sum_over(problem: Problem, run: Run, task: int, theta: Floats) -> RunSums:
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
