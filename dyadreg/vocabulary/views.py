"""All that a table, a plot, a summary or an adapter may know of a result.

Whatever takes statistics has been decided by the time a view is made: which numbers can be shown,
which are fragile, and why any is missing. A report only chooses, words and arranges.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.axes import Axis
from dyadreg.vocabulary.estimands import LOG_ODDS, LOG_POINTS, Estimand
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.notes import Caution, Note
from dyadreg.vocabulary.terms import Term

T = TypeVar("T", "View", "FitView", "Gap", Caution)


class State(IntEnum):
    """What the number in a cell is."""

    ESTIMATED = 0
    MISSING = 1  # There is none, and a `Gap` says why.
    # Only files from before format version 6 have numbers in these two states.
    UNCONVERGED = 2  # The search stopped short of it.
    BROKEN = 3  # The bias correction broke down, so it has no p-value or interval.


@dataclass(frozen=True)
class Named:
    """An estimator or a variance, as a report refers to it."""

    short: str  # In a table's cell.
    title: str  # At the start of a sentence, or in a summary.
    phrase: str = ""  # Inside a sentence.


@dataclass(frozen=True)
class Gap:
    """The cells that lack an estimate for one reason."""

    reason: str  # In the estimator's own terms.
    cause: str  # A clause for a paper, which follows "because".
    cells: Mask
    advice: str = ""


@dataclass(frozen=True)
class FitView:
    """One run of an estimator. Arrays run over thresholds, and are None where they do not apply."""

    model: ModelInfo
    axis: Axis
    estimator: Named
    variance: Named
    fixed_effects: tuple[tuple[str, ...], ...]
    is_clustered: bool
    is_foreign: bool = False  # Whether it comes from another package.
    estimates_fixed_effects: bool = (
        False  # Whether it estimates the fixed effects, or cancels them.
    )
    share: Floats | None = None  # Of the rows, with the event.
    n_quadruples: Ints | None = None
    n_informative_rows: Ints | None = None
    n_clusters: Ints | None = None  # Under `cluster=`, those that inform an estimate.
    n_rows: Ints | None = None  # Those used, if some threshold may use fewer than the model has.
    removed: Ints | None = None  # The senders, receivers and rows that were predicted perfectly.


@dataclass(frozen=True)
class View:
    """A result's numbers, thresholds by terms, with what is known about each."""

    estimand: Estimand
    axis: Axis
    terms: tuple[Term, ...]
    fits: tuple[FitView, ...]  # Two for a difference.
    estimates: Floats
    se: Floats
    z: Floats
    pvalues: Floats
    lower: Floats
    upper: Floats
    states: Ints
    outside: NDArray[np.str_]  # By threshold: why no outcome lies on one side of it, if so.
    gaps: tuple[Gap, ...] = ()
    cautions: tuple[Caution, ...] = ()
    notes: tuple[Note, ...] = ()  # On this result, besides those of its fits' models.
    statistic: str = "z"  # It is "t" where p-values come from Student's distribution.

    @property
    def model(self) -> ModelInfo:
        """That of the first fit."""
        return self.fits[0].model

    @property
    def is_foreign(self) -> bool:
        return self.fits[0].is_foreign

    @property
    def is_difference(self) -> bool:
        return len(self.fits) > 1

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def rises_with_outcome(self) -> bool:
        return self.estimand.rises_with_outcome(self.model.above)

    @property
    def n_quadruples(self) -> Ints:
        """The informative ones at each threshold; for a difference, in the fit that has fewer."""
        return np.min([fit.n_quadruples for fit in self.fits if fit.n_quadruples is not None], 0)

    @property
    def fragile(self) -> Mask:
        """The cells that some caution marks."""
        marked = np.zeros(self.estimates.shape, bool)
        for caution in self.cautions:
            if caution.marks:
                marked |= caution.cells
        return marked

    def exponentiated(self) -> "View":
        """With errors from the delta method, and the same tests: those of a ratio of 1."""
        if self.estimand.unit not in (LOG_ODDS, LOG_POINTS):
            what = (
                self.fits[0].estimator.title if self.is_foreign else f"these {self.estimand.plural}"
            )
            raise DyadregError(
                f"exponentiate=True needs numbers in log odds or log points, which those of {what} "
                "are not. Leave it out, or show them in a table of their own."
            )
        with np.errstate(over="ignore", invalid="ignore"):
            ratios, lower, upper = np.exp([self.estimates, self.lower, self.upper])
            se = ratios * self.se
        is_huge = np.isinf(ratios) | np.isinf(se)
        ratios, se, lower, upper = np.where(is_huge, np.nan, [ratios, se, lower, upper])
        cause = "it is too large to exponentiate"
        return replace(
            self,
            estimates=ratios,
            se=se,
            lower=lower,
            upper=upper,
            states=np.where(is_huge, State.MISSING, self.states),
            gaps=(*self.gaps, Gap(cause, cause, is_huge)),
        )

    def anywhere(self, state: State) -> Mask:
        """The thresholds at which some cell is in this state."""
        return np.asarray((self.states == state).any(axis=1))

    def trusted(self, values: Floats) -> Floats:
        """Values with NaN wherever the number is no estimate. A plot has no marks to warn of it."""
        return np.where(self.states == State.ESTIMATED, values, np.nan)

    def find(self, term: Term) -> int | None:
        """The index of the same term, however it is spelt here."""
        keys = [candidate.key for candidate in self.terms]
        return keys.index(term.key) if term.key in keys else None

    def find_all(self, terms: Iterable[Term]) -> list[int]:
        """The indices of those of the terms that this view has, each once."""
        indices = (self.find(term) for term in terms)
        return list(dict.fromkeys(index for index in indices if index is not None))

    def select(self, thresholds: Ints) -> "View":
        fits = tuple(_at(fit, thresholds) for fit in self.fits)
        gaps = tuple(_at(gap, thresholds) for gap in self.gaps)
        cautions = tuple(_at(caution, thresholds) for caution in self.cautions)
        return replace(_at(self, thresholds), fits=fits, gaps=gaps, cautions=cautions)


def _at(whole: T, thresholds: Ints) -> T:
    """The same object with each array and axis cut down to these thresholds."""
    changes: dict[str, Any] = {}
    for name in (member.name for member in fields(whole)):
        value = getattr(whole, name)
        if isinstance(value, np.ndarray):
            changes[name] = value[thresholds]
        elif isinstance(value, Axis):
            changes[name] = value.select(thresholds)
    return replace(whole, **changes)


@dataclass(frozen=True)
class Tests:
    """Tests across thresholds, a row for each term, and notes on how far to trust them."""

    frame: pd.DataFrame
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Curve:
    """An estimate with its simultaneous band."""

    estimate: Floats
    lower: Floats
    upper: Floats
    se: Floats | None = None

    def select(self, chosen: Mask) -> "Curve":
        se = None if self.se is None else self.se[chosen]
        return Curve(self.estimate[chosen], self.lower[chosen], self.upper[chosen], se)

    def taken_from(self, total: float) -> "Curve":
        return Curve(total - self.estimate, total - self.upper, total - self.lower, self.se)

    def __sub__(self, other: "Curve") -> "Curve":
        with np.errstate(invalid="ignore"):  # Both bands may be unbounded.
            lower, upper = self.lower - other.upper, self.upper - other.lower
            return Curve(self.estimate - other.estimate, lower, upper)


Curves = tuple[Curve, Curve, Curve]  # The baseline, the counterfactual and their difference.


@dataclass(frozen=True)
class CounterfactualView:
    """Shares at a fit's thresholds, or quantiles of its outcome, under two scenarios."""

    fit: View
    curves: Curves
    alpha: float
    quantiles: Floats | None = None  # None where the curves are shares.
    unit: str | None = None  # Of a quantile's change, or None for the outcome's own.
    zeros: Curves | None = None  # The share of zeros, if they are a mass point.
    notes: list[Note] = field(default_factory=list)
