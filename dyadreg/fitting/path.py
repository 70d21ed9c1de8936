"""Coefficients across thresholds with their joint covariance: all that bands and tests need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.thresholds import find_category
from dyadreg.errors import DyadregError, check_alpha, listed, suggest


@dataclass(frozen=True)
class Path:
    """`params` is thresholds by terms; `cov` runs over thresholds, and terms within them."""

    by: str  # see `Grid.by`
    labels: NDArray[Any]
    terms: tuple[str, ...]
    params: Floats
    cov: Floats
    converged: Mask
    broken: Mask  # where a bias correction broke down; those are not `converged`
    n_clusters: int = 0  # if they are few enough to matter to a Wald test
    merged: tuple[tuple[Any, Any], ...] = ()  # see `Grid.merged`

    @property
    def on_axis(self) -> bool:
        """Whether the labels are thresholds, and not the one stand-in of a link or a pooled fit."""
        return self.by in ("quantile", "threshold")

    @property
    def z(self) -> Floats:
        return np.where(self.broken[:, None], np.nan, self.params / self.se)

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.cov)).reshape(self.params.shape)

    @property
    def pvalues(self) -> Floats:
        return 2 * ndtr(-np.abs(self.z))

    @property
    def usable(self) -> Mask:
        """The coefficients that enter bands and tests."""
        return np.isfinite(self.params) & self.converged[:, None]

    @property
    def numeric(self) -> bool:
        return self.labels.dtype.kind == "f"

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        margin = np.where(self.broken[:, None], np.nan, normal_critical(alpha) * self.se)
        return self.params - margin, self.params + margin

    def of_term(self, term: int) -> Floats:
        """The covariance of one term across thresholds."""
        return self.cov[term :: len(self.terms), term :: len(self.terms)]

    def select(self, places: Ints) -> "Path":
        cells = (places[:, None] * len(self.terms) + np.arange(len(self.terms))).ravel()
        return replace(
            self,
            labels=self.labels[places],
            params=self.params[places],
            cov=self.cov[np.ix_(cells, cells)],
            converged=self.converged[places],
            broken=self.broken[places],
        )

    def find(self, label: Any) -> int | None:
        if not self.numeric:
            return find_category(label, self.labels.tolist())
        if (found := self.labels == (value := _number(label))).sum() == 0:
            found = np.isclose(self.labels, value, rtol=1e-11, atol=1e-11 * (self.by == "quantile"))
        return int(found.argmax()) if found.any() else None

    def locate(self, label: Any) -> int:
        """A label's place, or that of the label it was merged into."""
        place = self.find(label)
        if place is None and self.merged:
            lost, joined = zip(*self.merged, strict=True)
            if (k := replace(self, labels=np.array(lost)).find(label)) is not None:
                place = self.find(joined[k])
        if place is None:
            near = self.labels
            if self.numeric and np.isfinite(value := _number(label)):
                near = np.sort(near[np.argsort(np.abs(near - value))[:3]])
            raise DyadregError(
                f"This fit has no {self.by} {label}. The nearest: {listed(near.tolist())}."
            )
        return place

    def range(self, low: Any, high: Any) -> Ints:
        """The places from `low` to `high`, both included; None leaves that end open."""
        ends = []
        for end, default, side in ((low, 0, "left"), (high, len(self.labels), "right")):
            if end is None:
                ends.append(default)
            elif not self.numeric or self.find(end) is not None:
                ends.append(self.locate(end) + (side == "right"))
            else:
                ends.append(int(np.sum(self.labels < _number(end))))
        if ends[0] >= ends[1]:
            raise DyadregError(
                f"No {self.by} lies between {low} and {high}; this fit runs from "
                f"{self.labels[0]} to {self.labels[-1]}."
            )
        return np.arange(ends[0], ends[1])

    def locate_terms(self, terms: str | Iterable[str] | None) -> list[int]:
        names = self.terms if terms is None else [terms] if np.isscalar(terms) else list(terms)
        for name in names:
            if name not in self.terms:
                raise DyadregError(f"{name!r} is not a term here. {suggest(name, self.terms)}")
        if not names or len(set(names)) < len(names):
            raise DyadregError("terms must name at least one term, and each only once.")
        return [self.terms.index(name) for name in names]

    def label_index(self) -> pd.Index:
        return pd.Index(self.labels.tolist(), name=self.by)

    def index(
        self, terms: list[int] | None = None, labels: pd.Index | None = None
    ) -> pd.MultiIndex:
        """(label, term), in the order of `cov`."""
        names = self.terms if terms is None else [self.terms[t] for t in terms]
        labels = self.label_index() if labels is None else labels
        # Codes in order keep .loc fast and silent, whatever the order of the names.
        codes = np.indices((len(labels), len(names))).reshape(2, -1)
        return pd.MultiIndex([labels, list(names)], list(codes), names=[labels.name, "term"])


def normal_critical(alpha: float) -> float:
    check_alpha(alpha)
    return float(-ndtri(alpha / 2))


def _number(label: Any) -> float:
    try:
        if not np.isnan(value := float(str(label))):
            return value
    except ValueError:
        pass
    raise DyadregError(f"This fit's thresholds are labelled by numbers; got {label!r}.")
