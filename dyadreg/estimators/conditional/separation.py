"""Find separation among quadruples that are never stored.

A direction a separates if r′a ≥ 0 in every informative quadruple and r′a > 0 in some. That is a
linear programme with one constraint a quadruple. It is solved by cutting planes: a pass finds the
most violated constraints, and only those are kept.
"""

import numpy as np
from scipy.optimize import linprog

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.matching import FLAT
from dyadreg.estimators.conditional.kernels.workspace import LOWEST
from dyadreg.estimators.conditional.passes import Passes, Sums
from dyadreg.estimators.identification import span

_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def set_aside_separated(passes: Passes, whole: Sums) -> tuple[Floats, Sums]:
    """Directions that remove every separated quadruple, and the sums at θ = 0 over the rest.

    `whole` holds the sums at θ = 0 over all quadruples. Raises `LinAlgError` if undecided.
    """
    p = passes.n_terms
    faces, sums = np.zeros((0, p)), whole
    while sums.n_quadruples and (direction := _direction(passes, faces, sums)) is not None:
        narrower = np.vstack([faces, direction])
        rest = passes(np.zeros(p), narrower)
        if rest.n_quadruples == sums.n_quadruples:
            break
        faces, sums = narrower, rest
    return faces, sums


def _direction(passes: Passes, faces: Floats, sums: Sums) -> Floats | None:
    basis = span(sums.information, sums.scale).basis
    total = basis.T @ sums.score  # at θ = 0 the score is half of Σ r
    if not np.linalg.norm(total) > FLAT:
        return None
    cuts = np.zeros((0, basis.shape[1]))
    for _ in range(100 + 20 * passes.n_terms):
        best = linprog(
            -total / np.linalg.norm(total),
            A_ub=-cuts,
            b_ub=np.zeros(len(cuts)),
            bounds=(-1, 1),
            method="highs-ds",
            options=_HIGHS,
        )
        if not best.success:
            break
        if np.abs(best.x).max() < 0.5:  # a separating direction would stretch to the box
            return None
        direction = basis @ best.x
        lowest = passes(direction, faces, LOWEST).lowest
        assert lowest is not None
        violated = lowest[lowest[:, 0] < -FLAT / 2]
        if len(violated) == 0:
            return direction
        cuts = np.vstack([cuts, violated[:, 1:] @ basis])
    raise np.linalg.LinAlgError("the search for separation did not finish")
