"""Find separation among quadruples that are never stored.

A direction a separates if r′a ≥ 0 in every informative quadruple and r′a > 0 in some. That is a
linear programme with one constraint a quadruple. It is solved by cutting planes: a pass finds the
most violated constraints, and only those are kept.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.matching import FLAT
from dyadreg.estimators.conditional.kernels.workspace import LOWEST
from dyadreg.estimators.conditional.passes import Passes, Sums
from dyadreg.estimators.problem import identify

# The solver's tolerances must be well below FLAT, which decides what counts as a violation.
_SOLVER_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def set_aside_separated(passes: Passes, whole: Sums) -> Iterator[tuple[Floats, Sums]]:
    """Ever more directions that separate, each time with the sums at θ = 0 over what they leave.

    The last set removes every separated quadruple. `whole` holds the sums at θ = 0 over all
    quadruples. Raises `LinAlgError` if undecided.
    """
    separating_directions = np.zeros((0, passes.n_terms))
    sums = whole
    while sums.n_quadruples:
        direction = _direction(passes, separating_directions, sums)
        if direction is None:
            return
        separating_directions = np.vstack([separating_directions, direction])
        rest = passes.at_zero(separating_directions)
        if rest.n_quadruples == sums.n_quadruples:
            return
        sums = rest
        yield separating_directions, sums


def _direction(passes: Passes, separating_directions: Floats, sums: Sums) -> Floats | None:
    """A direction that separates the quadruples that the earlier ones leave, or None.

    It maximises Σ r′a over a box, subject to r′a ≥ 0 for the quadruples found so far.
    """
    basis = identify(sums.information, sums.scale).basis
    total = basis.T @ sums.score  # at θ = 0 the score is half of Σ r
    if not np.linalg.norm(total) > FLAT:
        return None
    cuts = np.zeros((0, basis.shape[1]))
    max_rounds = 100 + 20 * passes.n_terms
    for _ in range(max_rounds):
        best = linprog(
            -total / np.linalg.norm(total),
            A_ub=-cuts,
            b_ub=np.zeros(len(cuts)),
            bounds=(-1, 1),
            method="highs-ds",
            options=_SOLVER_OPTIONS,
        )
        if not best.success:
            break
        if np.abs(best.x).max() < 0.5:  # a separating direction would stretch to the box
            return None
        direction = basis @ best.x
        lowest = passes(direction, separating_directions, LOWEST).lowest
        assert lowest is not None
        violated = lowest[lowest[:, 0] < -FLAT / 2]
        if len(violated) == 0:
            return direction
        cuts = np.vstack([cuts, violated[:, 1:] @ basis])
    raise np.linalg.LinAlgError("the search for separation did not finish")
