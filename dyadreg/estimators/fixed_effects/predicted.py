"""Rows that a fixed-effects logit predicts perfectly, and that so carry no information."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.projection import project
from dyadreg.estimators.problem import identify

# The most rows for which the linear programme is tried, by the number of sets of fixed effects.
_PROGRAMME_UP_TO = {2: 500_000, 3: 30_000}

# A row's *margin* along a direction is how far its index moves towards its observed outcome.
_PUSHED = 0.1  # a Newton step with this margin makes a row a candidate for separation
_GAIN = 1e-2  # a row with this margin along a separating direction is perfectly predicted
_CLEAR_GAIN = 0.5  # a direction separates only if some row has this margin
_UNMOVED = 1e-7  # a margin within this of zero leaves a row where it was
_UNHARMED = -1e-8  # a margin above this is negative only by rounding
_PROGRAMME_GAIN = 1e-5  # takes the place of _GAIN for the programme, whose margins are in [0, 1]
_PROOF_ROUNDS = 4  # times that the candidates are narrowed before the proof is given up


def varying_rows(graph: Graph, event: Mask) -> Mask:
    """The rows that no two sets of fixed effects can predict without the terms."""
    return rows_on_cycles(graph, event, np.zeros(len(event), bool))


def rows_on_cycles(graph: Graph, event: Mask, is_pinned: Mask) -> Mask:
    """`varying_rows`, where the index of a pinned row may move neither way, as in PPML that of a
    positive outcome may not."""
    if graph.pair_effect is None:
        return _on_cycles(graph.sender, graph.receiver, event, is_pinned)
    # Dropping rows for two sets can leave others predictable, so repeat until none is dropped.
    rows = np.arange(graph.n_rows)
    count = -1
    while len(rows) != count:
        count = len(rows)
        for one, other in combinations(graph.codes[::-1], 2):
            if len(rows):
                rows = rows[_on_cycles(one[rows], other[rows], event[rows], is_pinned[rows])]
    return np.bincount(rows, minlength=graph.n_rows) > 0


def _on_cycles(one: Ints, other: Ints, event: Mask, is_pinned: Mask) -> Mask:
    """Point each row from one fixed effect to the other if it has the event, and back if not.

    A pinned row points both ways. The rows on a cycle remain. This removes effects without
    variation, repeatedly, and also sets of them that lie wholly above or below the others.
    """
    tail = one.view(np.int32)
    head = other.view(np.int32) + np.int32(one.max() + 1)  # numbered after the first set
    start, end = np.where(event, tail, head), np.where(event, head, tail)
    if is_pinned.any():
        start, end = np.append(start, end[is_pinned]), np.append(end, start[is_pinned])
    size = int(head.max()) + 1
    arrows = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
    component = connected_components(arrows, connection="strong")[1]
    return component[tail] == component[head]


def proven_separated(graph: Graph, x: Floats, sign: Floats, drift: Floats) -> Mask:
    """Under pair effects, the rows that a Newton step proves to be perfectly predicted.

    Take out of the step whatever moves the other rows. If the rows that it pushed still gain, what
    is left is a separating direction.
    """
    pushed = sign * drift > _PUSHED
    for _ in range(_PROOF_ROUNDS):
        if not pushed.any():
            break
        try:
            rest = project(graph, (~pushed).astype(float)).residual(np.vstack([x, drift]))
        except np.linalg.LinAlgError:
            break
        others = rest[:-1] * ~pushed
        basis = identify(others @ others.T, float(np.vdot(x, x)) + len(sign)).basis
        slopes = np.linalg.lstsq(others.T @ basis, rest[-1] * ~pushed, rcond=None)[0]
        margin = sign * (rest[-1] - basis @ slopes @ rest[:-1])
        if margin[pushed].min() > _GAIN and np.abs(margin[~pushed]).max(initial=0) < _UNMOVED:
            return pushed
        pushed &= margin > _GAIN
    return np.zeros(len(sign), bool)


def separated_rows(graph: Graph, x: Floats, sign: Floats, drift: Floats | None) -> Mask:
    """Rows that some direction of slopes and fixed effects predicts better while harming none.

    Newton's last step, `drift`, is usually such a direction; if not, a linear programme decides.
    Raises `LinAlgError` if undecided.
    """
    if drift is not None:
        margin = sign * drift
        if margin.min() > _UNHARMED and margin.max() > _CLEAR_GAIN:
            return margin > _GAIN
    if graph.n_rows > _PROGRAMME_UP_TO[len(graph.codes)]:
        raise np.linalg.LinAlgError("too many rows for the linear programme")
    rows = np.arange(graph.n_rows)
    fixed_effects = [sparse.csr_array((sign, (rows, node))) for node in graph.codes]
    margins = sparse.hstack([sparse.csr_array((x * sign).T), *fixed_effects], format="csc")
    # The solver takes 32-bit indices.
    margins.indices = margins.indices.astype("i4")
    margins.indptr = margins.indptr.astype("i4")
    best = milp(
        -np.asarray(margins.sum(axis=0)).ravel(),
        constraints=LinearConstraint(margins, 0, 1),
        bounds=Bounds(-np.inf, np.inf),
    )
    if not best.success:
        raise np.linalg.LinAlgError(best.message)
    margin = margins @ best.x
    return (margin > _PROGRAMME_GAIN) & (margin.max() > _CLEAR_GAIN)
