"""Poisson pseudo-maximum likelihood (PPML), with the fixed effects absorbed.

It solves Σ (y − μ) z = 0 for each term and fixed effect z, where log μ is the index (Santos Silva
and Tenreyro, 2006). The steps are:

1. Set aside the zeros that the fixed effects or the terms can fit exactly. Their means are zero.
2. On the other rows, take Newton steps as the fixed-effects logit does, with weights μ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.projection import project
from dyadreg.estimators.fixed_effects.logit import Point, newton_step
from dyadreg.estimators.fixed_effects.predicted import rows_on_cycles
from dyadreg.estimators.problem import Identification, identify

_TOLERANCE = 1e-7  # The most that the last step changes the log of any mean that matters.
_MOST_STEPS = 200
_MOVED = 1e-6  # A direction moves a row's index by more than this, or else only by rounding.


@dataclass(frozen=True)
class PoissonFit:
    slopes: Floats  # NaN for a term that the remaining rows do not identify.
    means: Floats  # By row.
    influence: Floats  # Terms by rows: H⁻¹ x̃ (y − μ).


def fit_poisson(graph: Graph, x: Floats, outcome: Floats) -> PoissonFit:
    """`x` is rows by terms. Raises `LinAlgError` if the search fails."""
    rows = _unseparated(graph, x, outcome > 0)
    kept = graph.select(rows)
    within, found = _identified(kept, x[rows].T)
    unit = outcome[rows].mean()
    slopes, point = _maximise(kept, found.basis.T @ within, outcome[rows] / unit)
    means, influence = np.zeros(graph.n_rows), np.zeros(x.shape[::-1])
    means[rows] = unit * np.exp(point.index)
    to_terms = found.basis * found.identified[:, None]
    influence[:, rows] = to_terms @ point.inverse @ point.within * point.residual
    return PoissonFit(np.where(found.identified, to_terms @ slopes, np.nan), means, influence)


def _identified(graph: Graph, x: Floats) -> tuple[Floats, Identification]:
    """The terms without the fixed effects, and the directions in which anything is left of them."""
    within = project(graph, np.ones(graph.n_rows)).residual(x)
    return within, identify(within @ within.T, float(np.vdot(x, x)) + graph.n_rows)


def _unseparated(graph: Graph, x: Floats, is_positive: Mask) -> Ints:
    """All rows but the zeros whose index some direction lowers, while it moves no positive row and
    raises no other zero."""
    rows = np.arange(graph.n_rows)
    while True:
        rows = rows[rows_on_cycles(graph.select(rows), is_positive[rows], is_positive[rows])]
        is_separated = _separated_by_terms(graph.select(rows), x[rows].T, is_positive[rows])
        if not is_separated.any():
            return rows
        rows = rows[~is_separated]


def _separated_by_terms(graph: Graph, x: Floats, is_positive: Mask) -> Mask:
    """Only a direction that the positive rows leave free can separate, and those are few."""
    positive, is_separated = graph.select(is_positive), np.zeros(graph.n_rows, bool)
    basis = _identified(positive, x[:, is_positive])[1].basis
    if basis.shape[1] == len(x):
        return is_separated
    free = (null_space(basis.T).T if basis.size else np.eye(len(x))) @ x
    # Every fixed effect has a positive row by now, so both graphs number them alike.
    fixed_effects = project(positive, np.ones(positive.n_rows)).fixed_effects(free[:, is_positive])
    moves = (free - graph.expand(fixed_effects)).T
    moves[np.abs(moves) < _MOVED] = 0
    rows = np.flatnonzero(~is_positive & moves.any(axis=1))
    if len(rows):
        # Each of these rows is lowered by between 0 and 1, and all together by as much as can be.
        moves, limits = moves[rows], np.repeat([1, 0], len(rows))
        best = linprog(-moves.sum(axis=0), np.vstack([moves, -moves]), limits, bounds=(None, None))
        if not best.success:
            raise np.linalg.LinAlgError(best.message)
        is_separated[rows] = moves @ best.x > 10 * _MOVED
    return is_separated


def _maximise(graph: Graph, x: Floats, outcome: Floats) -> tuple[Floats, Point]:
    """The slopes, and the derivatives at the maximum."""
    slopes, index = np.zeros(len(x)), np.zeros(graph.n_rows)
    totals, least = graph.sums(outcome), outcome[outcome > 0].min()

    def loss(index: Floats) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(index).sum() - outcome @ index)

    for _ in range(_MOST_STEPS):
        # Matching each node's total first brings small nodes into line, which the loss hardly sees.
        for codes, total in zip(graph.codes, totals, strict=True):
            index = index + np.log(total / np.bincount(codes, np.exp(index)))[codes]
        means = np.exp(index)
        point = newton_step(graph, x, index, outcome - means, means, floor=0.0)
        # A zero with a mean far below every positive outcome may sink for ever, and moves nothing.
        if (np.abs(point.change) * np.minimum(means / least, 1)).max() < _TOLERANCE:
            return slopes + point.step, point
        length, reach, before = 1.0, point.change.max(), loss(index)
        while length * reach > 1 and not loss(index + length * point.change) <= before:
            length /= 2
        slopes, index = slopes + length * point.step, index + length * point.change
    raise np.linalg.LinAlgError("Newton's method did not converge")
