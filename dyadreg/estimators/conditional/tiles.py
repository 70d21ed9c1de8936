"""The pieces of a pass, and the kernel's call for one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Ints
from dyadreg.estimators.conditional.kernels import workspace
from dyadreg.estimators.conditional.kernels.chebyshev import new_series
from dyadreg.estimators.conditional.kernels.matching import FLAT
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.estimators.conditional.kernels.workspace import (
    COUNT,
    INFLUENCES,
    LOWEST,
    Block,
    Totals,
)
from dyadreg.estimators.conditional.layers import Layer, Rows, Selection, Senders
from dyadreg.estimators.problem import Problem

_CUBIC_FROM = 200  # With fewer receivers for each sender, the direct kernel always wins.


class TileSums(NamedTuple):
    n_quadruples: int
    totals: Totals
    influences: list[tuple[Rows, Floats]]  # Each distinct block's rows, with their v.
    terms: Ints | None = None  # The terms that these sums are for, if not all.


@dataclass(frozen=True)
class Tile:
    """The quadruples with one sender from each of two blocks."""

    layer: Layer
    left: Senders
    right: Senders


@dataclass(frozen=True)
class _Side:
    """A block as the kernel reads it, and what is needed to hand its sums back."""

    block: Block
    rows: Rows  # Of the problem.
    twice: Ints  # The block's rows that are the lower copy of the upper row after them.
    v: Floats


def sum_over(
    problem: Problem,
    tile: Tile,
    task: int,
    theta: Floats,
    separating_directions: Floats,
    error: float,
) -> TileSums:
    layer, terms = tile.layer, tile.layer.terms
    if terms is not None:
        if layer.reading.offsets is not None:
            terms = np.append(terms, len(theta) - 1)
        theta, separating_directions = theta[terms], separating_directions.take(terms, axis=1)
    p, same = len(theta), tile.left == tile.right
    left = _side(problem, layer, tile.left, task, p)
    right = left if same else _side(problem, layer, tile.right, task, p)
    n_left = len(left.block.start) - 1
    totals = workspace.new_totals(p, left.v, right.v, n_left if task == LOWEST else 0)
    if not (len(left.block.event) and len(right.block.event)):
        return TileSums(0, totals, [], terms)

    n_receivers = layer.part.n_receivers if layer.receivers is None else int(layer.receivers.sum())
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
    # A direction that moves the offset has set those aside already.
    offset_is_free = not np.any(np.abs(separating_directions[:, -1]) > FLAT)
    if len(left.twice) and len(right.twice) and offset_is_free:
        count -= _take_out_one_receiver(left, right, n_receivers, task, theta, totals)
    sides = [left] if same else [left, right]
    return TileSums(count, totals, [_by_row(side) for side in sides if task == INFLUENCES], terms)


def _side(problem: Problem, layer: Layer, senders: Senders, task: int, n_terms: int) -> _Side:
    graph = problem.graph
    start = graph.start[senders[0] : senders[1] + 1]
    selection = layer.select(problem, slice(start[0], start[-1]))
    rows, twice = selection.rows, np.zeros(0, np.int64)
    if isinstance(rows, slice):
        start = start - start[0]
    else:
        start = np.unique(rows.searchsorted(start.astype(rows.dtype)))  # Of senders with any row.
        if layer.reading.offsets is not None:
            twice = np.flatnonzero(rows[1:] == rows[:-1])
    receiver = graph.receiver[rows]
    if layer.part.receivers.start:
        receiver = receiver - np.uint32(layer.part.receivers.start)
    if layer.receivers is not None:
        receiver = (np.cumsum(layer.receivers) - 1).astype(np.uint32)[receiver]
    x = np.zeros((0, n_terms)) if task == COUNT else _covariates(problem, layer, selection)
    # Workers in other processes get read-only arrays, and one signature must serve all.
    receiver.flags.writeable = x.flags.writeable = False
    block = Block(start.astype(np.int64), receiver, selection.is_upper, x)
    v = workspace.new_influences(len(receiver) if task == INFLUENCES else 0, n_terms)
    return _Side(block, rows, twice, v)


def _covariates(problem: Problem, layer: Layer, selection: Selection) -> Floats:
    """The rows' terms, or under pair effects their changes, followed by any offset."""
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
    graph, upper = problem.graph, np.flatnonzero(selection.is_upper)
    assert not isinstance(rows, slice)
    with_offset = np.zeros((len(x), x.shape[1] + 1))
    with_offset[:, :-1] = x
    for period_rows in (rows,) if earlier is None else (rows, earlier):
        with_offset[upper, -1] += offsets[graph.group[graph.sender[period_rows[upper]]]]
    return with_offset


def _take_out_one_receiver(
    left: _Side, right: _Side, n_receivers: int, task: int, theta: Floats, totals: Totals
) -> int:
    """Take out of the sums the false quadruples whose two receivers are one, and count them.

    Where two senders' dyads with a receiver can each play both parts, the kernel finds that
    receiver in both of its lists. The terms cancel there and leave r = 2 × the offset, so the sums
    have a closed form.
    """
    same = left is right
    at_left, at_right = (side.block.receiver[side.twice] for side in (left, right))
    n_left, n_right = (np.bincount(at, minlength=n_receivers) for at in (at_left, at_right))
    n_pairs = n_left * (n_left - 1) // 2 if same else n_left * n_right
    if task in (COUNT, LOWEST):
        return int(n_pairs.sum())

    r = np.zeros(n_receivers)
    r[at_left] = 2 * left.block.x[left.twice + 1, -1]
    q = expit(-r * theta[-1])
    weight, p = q * (1 - q), len(theta)
    totals.moments[p, 0] -= n_pairs @ (q * r)
    totals.moments[p, p] -= n_pairs @ (weight * r * r)
    totals.sizes[0] -= n_pairs @ weight
    if task == INFLUENCES:
        # Each such quadruple holds both copies of both dyads.
        partners_of_left = n_left - 1 if same else n_right
        left.v[left.twice, -1] -= (2 * q * r * partners_of_left)[at_left]
        if not same:
            right.v[right.twice, -1] -= (2 * q * r * n_left)[at_right]
    return int(n_pairs.sum())


def _by_row(side: _Side) -> tuple[Rows, Floats]:
    """The block's v, with the two copies of a row added up."""
    if not len(side.twice):
        return side.rows, side.v
    assert not isinstance(side.rows, slice)
    side.v[side.twice + 1] += side.v[side.twice]
    return np.delete(side.rows, side.twice), np.delete(side.v, side.twice, axis=0)
