"""Rows that a fixed-effects logit predicts perfectly, and that so carry no information."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.graph import Graph

_PROGRAMME_UP_TO = 500_000  # rows


def varying_rows(graph: Graph, event: Mask) -> Mask:
    """The rows that the effects alone cannot predict.

    Point each row from sender to receiver if it has the event, and back if not: the rows on a
    cycle remain. This removes nodes without variation, repeatedly, and also sets of nodes that
    lie wholly above or below the others.
    """
    size = graph.n_senders + graph.n_receivers
    sender = graph.sender.view(np.int32)
    receiver = graph.receiver.view(np.int32) + np.int32(graph.n_senders)
    ends = np.where(event, sender, receiver), np.where(event, receiver, sender)
    arrows = sparse.csr_array((np.ones(graph.n_rows), ends), shape=(size, size))
    component = connected_components(arrows, connection="strong")[1]
    return component[sender] == component[receiver]


def separated_rows(graph: Graph, x: Floats, sign: Floats, drift: Floats | None) -> Mask:
    """Rows that some direction of slopes and effects predicts better while harming none.

    Newton's last step, `drift`, is usually such a direction; if not, a linear programme decides.
    Raises `LinAlgError` if undecided.
    """
    if drift is not None and (sign * drift).min() > -1e-8 and (sign * drift).max() > 0.5:
        return sign * drift > 1e-2
    if graph.n_rows > _PROGRAMME_UP_TO:
        raise np.linalg.LinAlgError("too many rows for the linear programme")
    rows = np.arange(graph.n_rows)
    effects = [sparse.csr_array((sign, (rows, node))) for node in (graph.sender, graph.receiver)]
    margins = sparse.hstack([sparse.csr_array((x * sign).T), *effects], format="csc")
    margins.indices, margins.indptr = margins.indices.astype("i4"), margins.indptr.astype("i4")
    best = milp(
        -np.asarray(margins.sum(axis=0)).ravel(),
        constraints=LinearConstraint(margins, 0, 1),
        bounds=Bounds(-np.inf, np.inf),
    )
    if not best.success:
        raise np.linalg.LinAlgError(best.message)
    margin = margins @ best.x
    return (margin > 1e-5) & (margin.max() > 0.5)
