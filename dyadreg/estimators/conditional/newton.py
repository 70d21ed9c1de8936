"""Newton's method for the conditional likelihood, safeguarded without evaluating it.

The likelihood would cost a logarithm a quadruple. Two facts about the logit replace it, both in
terms of a step's *reach*, a bound on |r′step| over all quadruples:

- A Newton step of reach below 1 proves that a maximum exists. The weights q − w r′step are then
  all positive and combine the r's to zero, which no separating direction allows.
- Curvature changes along a step by at most the factor exp(reach), so the slopes at its two ends
  show whether the likelihood rose.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, SUMS
from dyadreg.estimators.conditional.passes import Sums
from dyadreg.estimators.problem import SUSPECT

PATIENCE = 15  # Newton steps before separation is looked for
TOLERANCE = 2e-8  # the reach of the last step, which is still taken
# With this many quadruples a pass is costly, so the last step may be longer: the second number is
# its reach, and the third its typical r′step. That step is still taken, which leaves θ right to its
# square. The influences are from before it, so errors are right to about six digits.
_COSTLY_FROM, _COSTLY_REACH, _COSTLY_TYPICAL = 3e5, 1e-4, 3e-7
CUBIC_TOLERANCE = 1e-9  # what the cubic kernel may move θ by, on columns of unit spread
FIRST_ERROR = 1e-6  # in each q and w, while nothing is known of the information

# With nearly collinear terms the reach stalls on rounding while r′step itself vanishes, so a step
# is also small enough if it is below both of these.
_STALLED_REACH = 1e-2
_STALLED_TYPICAL = 1e-10

# Passes before the last may err this many times more. Any looser, and the next step is too long to
# be the last.
_EARLY_ERROR_FACTOR = 1e3

# Far from the maximum, Newton's steps are much too short, so a rough search tries a longer one.
_FAR = 0.9  # the typical r′step past which it does so
_STRETCH_RATE = 1.5  # the step is multiplied by this times the typical r′step,
_MAX_STRETCH = 3.0  # but by no more than this
_SLOW = 0.45  # it also tries the most past this, if the step is over this share of the one before
_MAX_OVERSHOOT = 0.1  # it is kept unless the slope turns negative by this share of the first slope

# Under separation most quadruples settle, while steps of a steady reach go on moving a few.
_SETTLED = 0.2  # the typical r′step below which most have settled
_STEADY = 0.6  # a reach is steady if it is above 1, and above this share of the one before


@dataclass(frozen=True)
class Maximum:
    """Where a search ended, and the sums from its last pass."""

    theta: Floats
    inverse: Floats | None  # of the information; None if that became singular
    sums: Sums
    converged: bool
    iterations: int
    drifting: bool = False  # whether it stopped early because some terms seem to separate


Request = tuple[Floats, int, float]  # θ, what to sum there, and the cubic kernel's allowed error
Search = Generator[Request, Sums, Maximum]


def search(
    start: Floats,
    basis: Floats,
    extent: Floats,
    maxiter: int,
    floor: float,
    rough: float = 0.0,
    error: float = FIRST_ERROR,
    stop_if_drifting: bool = False,
) -> Search:
    """Maximise Σ log Λ(r′θ), equation (5) of the paper, over combinations of `basis`'s columns.

    Each iteration takes these steps:

    1. Solve for Newton's step, and give up if an eigenvalue of the information is at `floor`.
    2. Stop if the step moves no r′θ by more than `TOLERANCE`, or seems to drift to infinity.
    3. Halve the step until the likelihood is certain to have risen, and take it.

    It yields each pass that it needs and is sent the sums, so that searches can share passes.
    `extent` bounds |r| by column. A search for starting values stops at a step of size `rough`.
    `error` is what the cubic kernel may make in the first pass.
    """
    theta = start
    sums = yield start, SUMS, error
    exact = False  # whether `sums` has full accuracy and holds the influences
    previous_reach = previous_typical = math.inf
    for iteration in range(maxiter + 1):
        values, vectors = np.linalg.eigh(basis.T @ sums.information @ basis)
        if not values[0] > floor * sums.scale:
            return Maximum(theta, None, sums, False, iteration)
        vectors = basis @ vectors
        inverse = vectors / values @ vectors.T
        step = inverse @ sums.score
        reach = float(np.abs(step) @ extent)
        slope = float(step @ sums.score)
        typical = math.sqrt(max(slope, 0) / sums.weight)  # the root mean square of r′step under w
        stalled = reach < _STALLED_REACH and typical < _STALLED_TYPICAL
        small = stalled or _is_last(reach, typical, sums)
        if (small and exact) or typical < rough:
            return Maximum(theta + step, inverse, sums, True, iteration)
        if iteration == maxiter:
            break
        if stop_if_drifting and typical < _SETTLED and reach > max(1, _STEADY * previous_reach):
            return Maximum(theta, inverse, sums, False, iteration, drifting=True)

        # The last pass must also sum the influences. Guess it from the quadratic convergence.
        shrinkage = (reach / previous_reach) ** 2 if iteration else 1
        shrinkage = min(shrinkage, typical)
        will_be_last = _is_last(reach * shrinkage, typical * shrinkage, sums)
        exact = (not rough and will_be_last) or iteration == maxiter - 1
        error = CUBIC_TOLERANCE * values[0] / (2 * sums.n_quadruples)
        if not exact:
            error *= _EARLY_ERROR_FACTOR
        is_slow = typical > _SLOW * max(1, previous_typical)
        previous_reach, previous_typical = reach, typical
        if rough and (typical > _FAR or is_slow):
            stretch = _MAX_STRETCH if is_slow else min(_STRETCH_RATE * typical, _MAX_STRETCH)
            stretched_sums = yield theta + stretch * step, SUMS, error
            if step @ stretched_sums.score > -_MAX_OVERSHOOT * slope:
                theta = theta + stretch * step
                sums = stretched_sums
                continue
        # Halve the step until the likelihood is certain to have risen.
        step_length = 1.0
        while True:
            sums = yield theta + step_length * step, INFLUENCES if exact else SUMS, error
            if _rose(slope, float(step @ sums.score), step_length * reach):
                break
            step_length /= 2
        theta = theta + step_length * step
    return Maximum(theta, inverse, sums, False, maxiter)


def short_search(
    start: Floats,
    basis: Floats,
    extent: Floats,
    maxiter: int = PATIENCE,
    *,
    rough: float = 0.0,
    error: float = FIRST_ERROR,
    stop_if_drifting: bool = False,
) -> Search:
    """A search that soon gives up. If it converges, nothing in `basis` is flat or separates."""
    start = basis @ (basis.T @ start)
    maxiter = min(maxiter, PATIENCE)
    return search(start, basis, extent, maxiter, SUSPECT, rough, error, stop_if_drifting)


def _is_last(reach: float, typical: float, sums: Sums) -> bool:
    is_costly = sums.n_quadruples >= _COSTLY_FROM
    return reach < TOLERANCE or (is_costly and reach < _COSTLY_REACH and typical < _COSTLY_TYPICAL)


def _rose(slope_before: float, slope_after: float, reach: float) -> bool:
    """Whether the likelihood is certain to have risen over part or all of a Newton step."""
    if reach <= 1:
        return True
    gain = ((1 + reach) * math.log1p(reach) - reach) / reach**2
    return slope_after >= -gain * slope_before
