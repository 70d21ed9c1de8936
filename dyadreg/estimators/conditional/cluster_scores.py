"""The influence of each cluster of nodes: that of the quadruples that touch it, each counted once.

Half the sum of a cluster's rows counts a quadruple once for each of its senders in the cluster. So
the quadruples with both senders there must be taken out once. A pass over the *cut* network finds
them all: it has a copy of each receiver for each cluster, so that only senders of one cluster meet.
The same holds with the two sides exchanged. This is ours, and not in the paper.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask, count_codes, take
from dyadreg.design.data.ids import Ids, one_group
from dyadreg.design.network.graph import NodeColumn, Periods, add_by
from dyadreg.design.network.indexing import node_codes, sorted_graph
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.estimators.conditional.layers import Reading, Rows, SplitRows
from dyadreg.estimators.conditional.passes import Passes
from dyadreg.estimators.problem import Estimate, Problem
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared


@dataclass(frozen=True)
class ClusterScores:
    """What some quadruples add to the clusters of all the problem's columns."""

    influence: Floats  # Terms by clusters, column after column.
    n_touches: Floats  # By column: the sum, over the quadruples, of the clusters that each touches.
    n_quadruples: int

    def __add__(self, other: "ClusterScores") -> "ClusterScores":
        sums = (ours + vars(other)[name] for name, ours in vars(self).items())
        return ClusterScores(*sums)

    def touched(self, n_terms: int) -> Floats:
        """As in `Overlap`."""
        return np.tile(self.n_touches / max(self.n_quadruples, 1), (n_terms, 1))


@dataclass(frozen=True)
class LastPass:
    """The pass that gave the rows' influences, which are `to_influence` times their v."""

    readings: Sequence[Reading]
    theta: Floats
    separating_directions: Floats
    n_quadruples: int
    to_influence: Floats
    n_jobs: int


def with_clusters(
    problem: Problem, estimate: Estimate, readings: Sequence[Reading], n_jobs: int
) -> Estimate:
    """A search's estimate, with the clusters' influences after the rows' if there are columns."""
    if not problem.columns or estimate.overlap is None:
        return estimate
    at = estimate.theta, estimate.separating_directions, estimate.n_unseparated
    found = cluster_scores(
        problem, LastPass(readings, *at, estimate.inverse, n_jobs), estimate.influence
    )
    overlap = replace(estimate.overlap, touched=found.touched(len(estimate.params)))
    return replace(
        estimate, influence=np.hstack([estimate.influence, found.influence]), overlap=overlap
    )


def cluster_scores(problem: Problem, last: LastPass, rows: Floats) -> ClusterScores:
    """The clusters' influences, from those of the `rows` and from passes over the cut networks."""
    found = [
        (_of_one_side if len(column.sides) == 1 else _of_both_sides)(problem, index, last, rows)
        for index, column in enumerate(problem.columns)
    ]
    influences, n_touches = zip(*found, strict=True)
    return ClusterScores(np.hstack(influences), np.array(n_touches), last.n_quadruples)


def _of_one_side(
    problem: Problem, index: int, last: LastPass, rows: Floats
) -> tuple[Floats, float]:
    sums = problem.columns[index].sums(problem.graph, rows) / 2
    if (cut := _cut(problem, index, "side")) is None:
        return sums, 2 * last.n_quadruples
    v, n_inside = cut.sums(problem, last)
    inside = last.to_influence @ add_by(cut.cluster, v, sums.shape[1]) / 4
    return sums - inside, 2 * last.n_quadruples - n_inside


def _of_both_sides(
    problem: Problem, index: int, last: LastPass, rows: Floats
) -> tuple[Floats, float]:
    """In an undirected network, any of a quadruple's four nodes may be in the cluster.

    By inclusion and exclusion, that takes the quadruples with one, two, three and four given nodes
    in it. The mirrored graph has each quadruple twice, so those with both receivers there are as
    many as those with both senders.
    """
    column = problem.columns[index]
    sender, receiver = (column.by_row(problem.graph, side) for side in column.sides)
    is_inside, count = sender == receiver, len(column.labels)
    whole = _Cut(problem, np.arange(problem.graph.n_rows), sender)
    with_weights = [
        (whole, 1.0 - is_inside),
        (_cut(problem, index, "side"), is_inside - 1 / 2),
        (_cut(problem, index, "both"), np.full(len(sender), -1 / 4)),
    ]
    sums, n_touches = np.zeros((len(rows), count)), 0.0
    for cut, weights in with_weights:
        if cut is not None:
            of_rows = rows if cut is whole else last.to_influence @ cut.sums(problem, last)[0]
            sums += add_by(cut.cluster, of_rows * weights[cut.rows], count)
            n_touches += cut.n_quadruples_by_row(problem, last) @ weights[cut.rows]
    return sums, n_touches


@dataclass(frozen=True)
class _Listed(Reading[Problem]):
    """A reading whose roles are given row by row."""

    upper: Mask
    lower: Mask
    further_terms: Floats | None
    split: SplitRows | None
    is_plain: bool = False

    @property
    def offsets(self) -> Floats | None:
        return self.further_terms

    def sides(self, problem: Problem, rows: Rows) -> tuple[Mask, Mask]:
        return self.upper[rows], self.lower[rows]

    def split_rows(self, problem: Problem) -> SplitRows | None:
        return self.split


@dataclass(frozen=True)
class _Cut:
    """Some of a problem's rows, as a problem of their own."""

    problem: Problem
    rows: Ints  # The row of the whole problem behind each of its rows.
    cluster: Ints  # By its rows.

    def sums(self, whole: Problem, last: LastPass) -> tuple[Floats, int]:
        """Its v, as terms by rows, and its number of quadruples."""
        readings = [self._listed(whole, reading) for reading in last.readings]
        return self._pass(readings, last.theta, last.separating_directions, last.n_jobs)

    def n_quadruples_by_row(self, whole: Problem, last: LastPass) -> Floats:
        """An offset that all rows share has one r in every quadruple, so its v counts them."""
        codes = whole.graph.group if whole.offset_codes is None else whole.offset_codes
        ones, n_terms = np.ones((int(codes.max()) + 1, 1)), whole.x.shape[1]
        listed = (self._listed(whole, reading) for reading in last.readings)
        readings = [replace(one, further_terms=ones, split=None, is_plain=False) for one in listed]
        directions = np.pad(last.separating_directions[:, :n_terms], ((0, 0), (0, 1)))
        v, _ = self._pass(readings, np.zeros(n_terms + 1), directions, last.n_jobs)
        return v[-1] / (1 if whole.periods is None else 2)

    def _pass(
        self, readings: Sequence[Reading], theta: Floats, directions: Floats, n_jobs: int
    ) -> tuple[Floats, int]:
        n_jobs = parallel.local_jobs(n_jobs)
        sums = Passes(Shared(self.problem), readings, n_jobs, list)(theta, directions, INFLUENCES)
        assert sums.v is not None
        return sums.v.T, sums.n_quadruples

    def _listed(self, whole: Problem, reading: Reading) -> _Listed:
        sides = reading.sides(whole, slice(0, whole.graph.n_rows))
        upper, lower = (take(side, self.rows) for side in sides)
        if (split := reading.split_rows(whole)) is not None:
            at = np.flatnonzero(np.isin(self.rows, split.rows))
            among_split = split.rows.searchsorted(self.rows[at])
            split = SplitRows(at, split.upper[among_split], split.lower[among_split])
        return _Listed(upper, lower, reading.offsets, split, reading.is_plain)


def _cut(problem: Problem, index: int, within: str) -> _Cut | None:
    """The network in which the two nodes of one "side" of a quadruple share a cluster, or all its
    nodes on "both" sides do; None if no quadruple can be so."""
    key = "cut", index, within
    if key not in problem.memo:
        problem.memo[key] = _cut_network(problem, problem.columns[index], within == "both")
    return problem.memo[key]


def _cut_network(problem: Problem, column: NodeColumn, on_both_sides: bool) -> _Cut | None:
    graph, side = problem.graph, column.sides[0]
    cluster = column.by_row(graph, side)
    ends = [graph.codes[side], node_codes(graph.codes[1 - side], cluster)]
    may_meet = take(count_codes(ends[1]) > 1, ends[1])
    if on_both_sides:
        may_meet &= cluster == column.by_row(graph, 1)
    if not may_meet.any():
        return None

    rows = np.flatnonzero(may_meet)
    n_groups = int(graph.group.max()) + 1
    group = take(graph.group, graph.sender[rows]) if n_groups > 1 else one_group(len(rows))
    codes = [list(range(int(nodes.max()) + 1)) for nodes in ends]
    ids = Ids(group, codes[0], codes[1], [()] * n_groups, ends[0][rows], ends[1][rows])
    cut_graph, order, _ = sorted_graph(ids, None)
    rows, periods = take(rows, order), None
    if problem.periods is not None and graph.pair_effect is not None:
        cut_graph = replace(cut_graph, pair_effect=graph.pair_effect[rows])
        periods = Periods.of(cut_graph, problem.periods.stratum)
    x = problem.x.take(rows, axis=0)
    codes_of_rows = None if problem.offset_codes is None else problem.offset_codes[rows]
    cut = Problem(
        cut_graph, periods, x, problem.events, kernel=problem.kernel, offset_codes=codes_of_rows
    )
    return _Cut(cut, rows, take(cluster, rows))
