"""The estimators. Everything else asks these descriptions, and never compares a method's name."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from dyadreg.estimators.conditional import fit as conditional
from dyadreg.estimators.fixed_effects import fit as fixed_effects
from dyadreg.estimators.problem import Estimate, Problem, Status
from dyadreg.runtime.shared import Shared

# Fits a run of events in turn, on so many workers, calling back while it works.
InTurn = Callable[[Shared[Problem], range, int, Callable[[], object]], Iterator[Estimate]]


@dataclass(frozen=True)
class Estimator:
    name: str  # as `method`, and in saved files
    title: str
    short: str
    phrase: str  # inside a sentence
    fit: InTurn
    splits_events: Callable[[Problem], bool]  # whether workers share each event, not take their own
    working_columns: tuple[int, int]  # numbers held for a row: for each term, and besides
    reasons: Mapping[Status, str]  # why a coefficient is missing
    has_effects: bool  # estimates the fixed effects, and so has a likelihood's own variance too
    must_compile: Callable[[], bool] = lambda: False  # whether a kernel has yet to be loaded
    node_share: float = 1.0  # of its dyads' influences, that is a node's own
    corrected: bool = False
    pool: Callable[[Shared[Problem], int, Callable[[], object]], Estimate] | None = None


_REASONS = {
    Status.SEPARATED: "separation, so the likelihood has no maximum",
    Status.FAILED: "the search for a maximum broke down",
    Status.NO_VARIANCE: "too few clusters for a variance",
    Status.NO_SWITCH: "no dyad crosses the threshold between periods, which pair effects need",
    Status.SAME: "the two fits have the same influences, so their difference has no variance",
}
CONDITIONAL = Estimator(
    name="cmle",
    title="Conditional ML",
    short="CMLE",
    phrase="the conditional estimator",
    fit=conditional.fit_in_turn,
    splits_events=conditional.splits_events,
    working_columns=(3, 4),
    reasons={
        Status.NO_INFORMATION: "no informative quadruple",
        Status.NO_VARIATION: "varies in no informative quadruple",
        Status.COLLINEAR: "collinear with other terms in the informative quadruples",
        **_REASONS,
    },
    has_effects=False,
    must_compile=conditional.must_compile,
    node_share=0.5,  # a quadruple that holds a node holds two of its dyads
    pool=conditional.fit_pooled,
)
UNCORRECTED = Estimator(
    name="mle",
    title="Fixed-effects ML",
    short="MLE",
    phrase="the fixed-effects logit",
    fit=fixed_effects.fit_in_turn,
    splits_events=lambda problem: False,
    working_columns=(10, 16),
    reasons={
        Status.NO_INFORMATION: "the fixed effects predict every dyad",
        Status.NO_VARIATION: "does not vary among the nodes that remain",
        Status.COLLINEAR: "collinear with other terms among the nodes that remain",
        **_REASONS,
    },
    has_effects=True,
)
CORRECTED = replace(
    UNCORRECTED,
    name="bc",
    title="Bias-corrected ML",
    short="BC",
    phrase="the bias correction",
    corrected=True,
)
ESTIMATORS = {own.name: own for own in (CONDITIONAL, UNCORRECTED, CORRECTED)}
