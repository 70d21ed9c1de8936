"""The estimators. Everything else asks these descriptions, and never compares a method's name."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional import fit
from dyadreg.estimators.fixed_effects import logit
from dyadreg.estimators.problem import Estimate, Problem, Status
from dyadreg.runtime.shared import Shared

P = TypeVar("P", bound=Problem)
Found = TypeVar("Found")
# A function that yields each event's estimate. It takes the problem, the events, `n_jobs`, and a
# callback that it may call to show progress.
InTurn = Callable[[Shared[P], range, int, Callable[[], object]], Iterator[Found]]


@dataclass(frozen=True)
class Estimator:
    """What the rest of the package needs to know about one estimator.

    Attributes
    ----------
    name
        The value of `method`, which saved files also keep.
    title, short, phrase
        Its name as a heading, as an abbreviation, and inside a sentence.
    fit
        Fits a run of events, one after another.
    refit
        Fits one event, or some pooled ones, without the rows that the problem leaves out.
    splits_events
        Whether workers should share the work of each event, instead of taking whole events.
    working_columns
        The numbers that a fit holds for each row: how many for each term, and how many besides.
    reasons
        The words that tell the user why a coefficient is missing.
    solve_fixed_effects
        Gives each event's fitted fixed effects, if it estimates them. Predictions, counterfactuals
        and a model-based variance need this.
    must_compile
        Whether a kernel has yet to be compiled or loaded.
    corrected
        Whether it applies the analytical bias correction.
    pool
        Yields one set of slopes for all the events, if the estimator can.
    """

    name: str
    title: str
    short: str
    phrase: str
    fit: InTurn[Problem, Estimate]
    refit: Callable[[Problem, range, Floats, Floats, int], Estimate]
    splits_events: Callable[[Problem], bool]
    working_columns: tuple[int, int]
    reasons: Mapping[Status, str]
    solve_fixed_effects: Callable[[Problem], Iterator[logit.SolvedFixedEffects]] | None = None
    must_compile: Callable[[], bool] = lambda: False
    corrected: bool = False
    pool: InTurn[Problem, Estimate] | None = None

    @property
    def estimates_fixed_effects(self) -> bool:
        return self.solve_fixed_effects is not None


_REASONS = {
    Status.NO_WINDOW: "the threshold is at the zeros, or at an end of the outcome's range",
    Status.NEAR_END: "the threshold is too near an end of the outcome's range",
    Status.NOT_RECORDED: "the threshold is not inside the range given as recorded=",
    Status.WEAK_STEEPNESS: "the informative dyads do not determine the scale of the effect",
    Status.EMPTY_WINDOW: "the window around the threshold holds no value of the outcome",
    Status.WIDE_WINDOW: "the window is too wide, and leaves too few outcomes outside it",
    Status.OUT_OF_RANGE: "the effect could take the flow outside the range that the data record",
    Status.ONE_SIDED: "too few treated flows lie on one side of the threshold",
    Status.OTHER_DISPERSION: "it may change the dispersion, so its own effect is not one number",
    Status.HEAPED: "outcomes are heaped near the threshold",
    Status.ALL_PREDICTED: "all the chosen rows are predicted perfectly",
    Status.SEPARATED: "separation, so the likelihood has no maximum",
    Status.FAILED: "the search for a maximum broke down",
    Status.UNCONVERGED: "the search did not converge",
    Status.BROKEN: "the bias correction broke down",
    Status.NO_VARIANCE: "too few clusters for a variance",
    Status.NO_SWITCH: "no dyad crosses the threshold between periods, which pair effects need",
    Status.SAME: "the two fits have the same influences, so their difference has no variance",
}
CONDITIONAL = Estimator(
    name="cmle",
    title="Conditional ML",
    short="CMLE",
    phrase="the conditional estimator",
    fit=fit.fit_in_turn,
    refit=fit.refit,
    splits_events=fit.splits_events,
    working_columns=(2, 1),
    reasons={
        Status.NO_INFORMATION: "no informative quadruple",
        Status.NO_VARIATION: "varies in no informative quadruple",
        Status.COLLINEAR: "collinear with other terms in the informative quadruples",
        **_REASONS,
    },
    must_compile=fit.must_compile,
    pool=fit.fit_pooled,
)
UNCORRECTED = Estimator(
    name="mle",
    title="Fixed-effects ML",
    short="MLE",
    phrase="the fixed-effects logit",
    fit=logit.fit_in_turn,
    refit=logit.refit,
    splits_events=lambda problem: False,
    working_columns=(10, 16),
    reasons={
        Status.NO_INFORMATION: "the fixed effects predict every dyad",
        Status.NO_VARIATION: "does not vary among the nodes that remain",
        Status.COLLINEAR: "collinear with other terms among the nodes that remain",
        **_REASONS,
    },
    solve_fixed_effects=logit.solve_fixed_effects,
)
CORRECTED = replace(
    UNCORRECTED,
    name="bc",
    title="Bias-corrected ML",
    short="BC",
    phrase="the bias correction",
    corrected=True,
)
ESTIMATORS = {estimator.name: estimator for estimator in (CONDITIONAL, UNCORRECTED, CORRECTED)}
