"""What every estimator takes and returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph, NodeColumn, Periods
from dyadreg.design.thresholds import Events

# --------------------------------------------------------------------------------------------------
# The problem, and its estimates.

RUN_BYTES = 2**25  # one task may hold this many bytes of influences
P = TypeVar("P", bound="Problem")


class Status(IntEnum):
    """Why a coefficient is missing, if it is. The numbers are part of the saved format."""

    OK = 0
    NO_INFORMATION = 1  # no informative quadruple, or no node left
    NO_VARIATION = 2
    COLLINEAR = 3
    SEPARATED = 4
    FAILED = 5  # the search broke down before it reached usable numbers
    NO_VARIANCE = 6  # the influences cancel within the few clusters there are
    NO_SWITCH = 7  # under pair effects, no dyad's event differs between periods
    SAME = 8  # in a difference, the two fits' influences cancel
    NO_WINDOW = 9  # for an elasticity, the threshold is at the zeros or past an end of the outcome
    WEAK_STEEPNESS = 10  # for an elasticity, the outcome's scale is too poorly determined
    EMPTY_WINDOW = 11  # for an elasticity, the window holds no value of the outcome
    WIDE_WINDOW = 12  # for an elasticity, the window leaves too few outcomes outside it
    OUT_OF_RANGE = 13  # a dummy's effect takes its rows' thresholds past what is recorded
    ALL_PREDICTED = 14  # for an average effect, the rows averaged over are all predicted perfectly
    NEAR_END = 15  # for an elasticity, the threshold is too near an end of the recorded range
    NOT_RECORDED = 16  # for an elasticity, the range that the user gave excludes the threshold
    ONE_SIDED = 17  # a dummy has too few treated flows on one side of its shifted threshold
    HEAPED = 18  # for an elasticity, rounding may have moved many outcomes across the window's ends
    OTHER_DISPERSION = 19  # a subgroup's dummy may change the steepness, so it has no one effect
    UNCONVERGED = 20  # the search stopped short of the maximum
    BROKEN = 21  # the bias correction cancels or reverses the estimate


@dataclass(frozen=True)
class Problem:
    """Binary events on a graph. Columns of `x` have unit spread and no node means."""

    graph: Graph
    periods: Periods | None  # under pair effects
    x: Floats
    events: Events
    corrected: bool = False
    kernel: str = "auto"
    maxiter: int = 100
    model_based: bool = False  # whether the variance comes from the likelihood, not from clusters
    columns: tuple[NodeColumn, ...] = ()  # For the conditional estimator, those of `cluster=`.
    left_out: Ints = field(default_factory=lambda: np.zeros(0, int))  # Rows that a refit ignores.
    # By row, which of a reading's offsets it has, if that is not its group's.
    offset_codes: Ints | None = None

    def without(self: P, rows: Ints, **changes: Any) -> P:
        """The same problem for a refit that leaves out some rows. It shares the `memo`."""
        problem = replace(self, left_out=rows, **changes)
        vars(problem)["memo"] = self.memo
        return problem

    @property
    def n_influences(self) -> int:
        """Of each term: one for each row, and after those one for each cluster of the columns."""
        return self.graph.n_rows + sum(len(column.labels) for column in self.columns)

    @cached_property
    def memo(self) -> dict[object, Any]:
        """What an estimator has worked out from the data, for its later passes in this process."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out `memo`, which a worker can rebuild."""
        return {name: value for name, value in vars(self).items() if name != "memo"}

    def why_uninformative(self, events: Iterable[int]) -> Ints:
        """Each term's status where these events inform nothing."""
        pair = self.graph.pair_effect
        status = Status.NO_INFORMATION
        if pair is not None:
            n_periods = np.bincount(pair)
            counts = (np.bincount(pair, self.events.at(k)) for k in events)
            # A dyad switches unless it has the event in none of its periods or in all of them.
            if not any(np.any(count % n_periods) for count in counts):
                status = Status.NO_SWITCH
        return np.full(self.x.shape[1], status)


@dataclass(frozen=True)
class Overlap:
    """How often a clustered variance counts each quadruple's own variance, and what that is."""

    variance: Floats  # Terms by terms: the sum of the quadruples' own variances, such as H⁻¹.
    likelihood: Ints  # By term, a number for the one that it comes from. Others' are not related.
    # Terms by columns of `cluster=`: the mean number of that column's clusters that a quadruple
    # touches. None for any other clustering, under which it touches four.
    touched: Floats | None = None

    @classmethod
    def of(cls, variance: Floats, touched: Floats | None = None) -> "Overlap":
        return cls(variance, np.zeros(len(variance), int), touched)


@dataclass(frozen=True)
class Estimate:
    """One event's coefficients, NaN where `status` says why, and each row's influence on them.

    For a model-based variance, `influence` leaves out its factor b − P and `probability` holds P.
    """

    params: Floats
    status: Ints
    influence: Floats  # terms by rows and then any clusters; zero for a missing coefficient
    n_quadruples: int
    converged: bool
    iterations: int
    probability: Floats | None = None
    removed: tuple[int, int, int] = (0, 0, 0)  # senders, receivers and rows
    median_rarer_count: float = np.nan  # the median node's count of its rarer outcome
    broken: bool = False  # whether a bias correction broke down
    to_log_odds: float = 1.0  # for elasticities, the steepness
    overlap: Overlap | None = None  # for the conditional estimator
    n_informative_rows: int = -1  # estimators leave this count to their callers
    # Where a conditional search ended, so that a later one can go on from there. Unlike `params`,
    # `theta` has a number for every term. It holds only beside the directions that separate.
    theta: Floats = field(default_factory=lambda: np.zeros(0))
    separating_directions: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    n_unseparated: int = 0  # the quadruples that those directions leave
    inverse: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # from v to `influence`


def no_estimate(status: Ints, n_rows: int, n_quadruples: int) -> Estimate:
    """An estimate in which every coefficient is missing."""
    p = len(status)
    return Estimate(
        params=np.full(p, np.nan),
        status=status,
        influence=np.zeros((p, n_rows)),
        n_quadruples=n_quadruples,
        converged=False,
        iterations=0,
    )


def in_runs(events: range, length: int) -> list[range]:
    """Cut the events into runs of about equal length, none longer than `length`."""
    n_runs = math.ceil(len(events) / length)
    runs = np.array_split(np.asarray(events), n_runs)
    return [range(run[0], run[-1] + 1) for run in runs]


# --------------------------------------------------------------------------------------------------
# Which terms an information matrix identifies.

# Eigenvalues, as shares of the sums that cancel to give them. Below NULL one is rounding error.
# Below SUSPECT a Newton step is too inexact to prove that a maximum exists.
NULL = 1e-13
SUSPECT = 1e-9
# The last search keeps to directions with eigenvalues above NULL, so it gives up only below that.
LAST_FLOOR = NULL / 10

_NEGLIGIBLE = 1e-6  # a term's part in the flat directions, below which they do not move it


@dataclass(frozen=True)
class Identification:
    """The directions and the terms that an information matrix identifies."""

    basis: Floats  # orthonormal columns: the directions in which the likelihood is curved
    identified: Mask  # terms that no flat direction moves
    constant: Mask  # terms along which the likelihood is flat, whatever the other terms do

    def invert(self, gram: Floats) -> Floats:
        """The inverse of `gram` within the curved directions."""
        return self.basis @ np.linalg.solve(self.basis.T @ gram @ self.basis, self.basis.T)


def identify(gram: Floats, scale: float) -> Identification:
    """Split the directions of `gram` into curved and flat ones.

    `scale` is the size of the sums that cancel to give `gram`, which sets its rounding error.
    """
    values, vectors = np.linalg.eigh(gram)
    flat = values <= NULL * scale
    basis = vectors[:, ~flat] if flat.any() else np.eye(len(gram))
    identified = np.linalg.norm(vectors[:, flat], axis=1) < _NEGLIGIBLE
    return Identification(basis, identified, np.diag(gram) <= NULL * scale)


def statuses(before: Identification, after: Identification) -> Ints:
    """Each term's status, from before and after separated cases are set aside."""
    return np.select(
        [after.identified, before.constant, ~before.identified],
        [Status.OK, Status.NO_VARIATION, Status.COLLINEAR],
        Status.SEPARATED,
    )
