"""The difference of two fits, whose influence is the difference of theirs, matched by ids."""

import contextlib
import pickle
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.data.ids import kind_of
from dyadreg.design.thresholds import show_label
from dyadreg.errors import DyadregError, listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.influence import Clustered, InfluenceSource
from dyadreg.fitting.options import Options
from dyadreg.fitting.record import FitDiagnostics, FitResult
from dyadreg.fitting.spill import Spill
from dyadreg.fitting.variances import NODE, Variance
from dyadreg.runtime.blas import one_blas_thread

_LABELLED = {
    "quantile": "quantiles",
    "threshold": "values of the outcome",
    "link": "a link",
    "pooled": "one slope for all thresholds",
}


@dataclass(frozen=True)
class Difference:
    """Two fits at the same thresholds, and where each has the terms they share."""

    sources: tuple[InfluenceSource, InfluenceSource]
    terms: tuple[list[int], list[int]]
    transposed: bool  # whether the second formula names the two ids the other way round

    @property
    def options(self) -> Options:
        return self.sources[0].options

    def select(self, places: Ints) -> "Difference":
        return replace(
            self, sources=(self.sources[0].select(places), self.sources[1].select(places))
        )

    @property
    def design(self) -> Design:
        return self.sources[0].design

    def keys(self, variance: Variance) -> pd.Index:
        return _matched(*self.both_keys(variance))[0]

    def influences(self, variance: Variance) -> Generator[Floats, None, None]:
        return _subtracted(self.sources, self.terms, self.both_keys(variance), variance)

    def by_period(self, variance: Variance) -> None:
        """A difference is never subtracted again, which is all that this part is asked for."""

    def covariance(self, variance: Variance, n_thresholds: int) -> Floats:
        size, budget = n_thresholds * len(self.terms[0]), self.options.memory_gb * 1e9
        cov = _gram(self.influences(variance), size, len(self.keys(variance)), budget)
        one, other = (source.by_period(variance) for source in self.sources)
        if one and other:
            keys = one.keys(variance), other.keys(variance)
            if self._swaps_ids(variance):
                keys = keys[0], keys[1].swaplevel(0, 1)
            influences = _subtracted((one, other), self.terms, keys, variance)
            return cov + _gram(influences, size, len(_matched(*keys)[0]), budget)
        if alone := one or other:
            terms = self.terms[0 if one else 1]
            influences = (influence[terms] for influence in alone.influences(variance))
            return cov + _gram(influences, size, len(alone.keys(variance)), budget)
        return cov

    def both_keys(self, variance: Variance) -> tuple[pd.Index, pd.Index]:
        """Each fit's clusters, with the second's named as the first's."""
        one, other = (source.keys(variance) for source in self.sources)
        if other.names == ["side", "id"]:
            sides = one.levels[0][:: -1 if self.transposed else 1]
            return one, other.set_levels(sides, level=0)
        if other.nlevels == 2 and self._swaps_ids(variance):
            other = other.swaplevel()
        return one, other.set_names(one.names)

    def _swaps_ids(self, variance: Variance) -> bool:
        """An unordered pair has its ids sorted, whichever way the formula names them."""
        ordered = self.design.network.kind == "bipartite" or not variance.joins_directions
        return self.transposed and ordered


def _matched(one: pd.Index, other: pd.Index) -> tuple[pd.Index, Ints]:
    """The first fit's clusters and then the others, and the second fit's places there."""
    places = one.get_indexer(other)
    new = places < 0
    places[new] = len(one) + np.arange(np.count_nonzero(new))
    return (one.append(other[new]) if new.any() else one), places


def _subtracted(
    sources: tuple[Clustered, Clustered],
    terms: tuple[list[int], list[int]],
    keys: tuple[pd.Index, pd.Index],
    variance: Variance,
) -> Generator[Floats, None, None]:
    union, places = _matched(*keys)
    first, second = (source.influences(variance) for source in sources)
    with contextlib.closing(first), contextlib.closing(second):
        for one, other in zip(first, second, strict=True):
            both = np.zeros((len(terms[0]), len(union)))
            both[:, : one.shape[1]] = one[terms[0]]
            both[:, places] -= other[terms[1]]
            yield both


def _gram(influences: Iterable[Floats], size: int, n_clusters: int, budget: float) -> Floats:
    with contextlib.closing(Spill(size, n_clusters, budget)) as held, one_blas_thread():
        for influence in influences:
            held.append(influence)
        return held.gram()


def subtract(
    a: FitResult, b: FitResult, sources: tuple[InfluenceSource, InfluenceSource]
) -> tuple[FitResult, Difference, list[str]]:
    """The record of a less b, its source, and notes on what could not be matched."""
    _check_alike(a, b)
    found = [b.path.find(label) for label in a.path.labels]
    mine = np.array([k for k, place in enumerate(found) if place is not None], int)
    theirs = np.array([place for place in found if place is not None], int)
    names = tuple(term for term in a.path.terms if term in b.path.terms)
    if len(mine) == 0:
        raise DyadregError(
            f"The fits share no {a.path.by}: the first has {listed(a.path.labels.tolist())} and "
            f"the second {listed(b.path.labels.tolist())}. Fit both on one grid; to compare two "
            "thresholds of one fit, use its differences() or t_test()."
        )
    if not names:
        raise DyadregError(
            f"The fits share no term: the first has {listed(a.path.terms)} and the second "
            f"{listed(b.path.terms)}. Give the columns to compare the same name."
        )
    left_out = [term for own in (a, b) for term in own.path.terms if term not in names]
    for own, places in ((a, mine), (b, theirs)):
        left_out += [f"{a.path.by} {show_label(k)}" for k in np.delete(own.path.labels, places)]
    notes = [f"In one fit only, and so left out: {listed(left_out)}."] * bool(left_out)

    _check_bases(a, b, names)
    _check_collinear(a, b, sources[0].design, names)
    _check_collinear(b, a, sources[1].design, names)
    notes += _transform_notes(sources[0].design, sources[1].design)
    if not {a.about.sender, a.about.receiver} & {b.about.sender, b.about.receiver}:
        notes.append(
            f"Matched {a.about.sender} with {b.about.sender}, and {a.about.receiver} with "
            f"{b.about.receiver}, as the formulas order them."
        )
    terms = a.path.locate_terms(names), b.path.locate_terms(names)
    transposed = a.about.sender == b.about.receiver or a.about.receiver == b.about.sender
    if a.path.on_axis:
        sources = sources[0].select(mine), sources[1].select(theirs)
    source = Difference(sources, terms, transposed)
    notes += _check_ids(*source.both_keys(NODE))
    return _record(a.select(mine), b.select(theirs), source, notes), source, notes


def _check_alike(a: FitResult, b: FitResult) -> None:
    if a.about.minus or b.about.minus:
        raise DyadregError("One of these is a difference already; fit an interaction instead.")
    if (a.path.by, a.path.numeric) != (b.path.by, b.path.numeric):
        one, other = (_LABELLED[r.path.by] if r.path.numeric else "categories" for r in (a, b))
        raise DyadregError(
            f"The first fit is by {one} and the second by {other}. Fit both in the same way."
        )
    if a.about.above != b.about.above:
        raise DyadregError("One fit has event='above' and the other 'below'. Give both the same.")
    if a.about.average_effects != b.about.average_effects:
        raise DyadregError(
            "One holds average effects and the other coefficients. Compare like with like."
        )
    for name in ("network", "cov_type"):
        if (one := getattr(a.about, name)) != (other := getattr(b.about, name)):
            raise DyadregError(
                f"The first fit has {name}={one!r} and the second {other!r}. Fit both with the "
                f"same {name}."
            )
    if a.about.variance.model_based:
        raise DyadregError(
            "A model-based variance does not say how two fits covary. Fit both with "
            "cov_type='dyad', 'pair' or 'node'."
        )


def _check_bases(a: FitResult, b: FitResult, shared: tuple[str, ...]) -> None:
    for pattern, base in a.about.references.items():
        stem, other = pattern.partition("{}")[0], b.about.references.get(pattern, base)
        if set(other) != set(base) and any(stem in term for term in shared):
            raise DyadregError(
                f"{pattern.replace('{}', '...')} is measured from {listed(base) or 'no level'} in "
                f"the first fit and from {listed(other) or 'no level'} in the second. Give both "
                "one base, as with i(g, ref=...)."
            )


def _check_collinear(
    fit: FitResult, other: FitResult, design: Design, shared: tuple[str, ...]
) -> None:
    """A term that was left out as collinear is the base from which its partners are measured."""
    for name, partners in design.terms.partners.items():
        affected = [term for term in partners if term in shared]
        if affected and name in other.path.terms:
            raise DyadregError(
                f"One fit leaves out {name} as collinear, so it measures {listed(affected)} from "
                f"that base, and the other estimates it. Give both one base: leave the same term "
                "out of both formulas."
            )


def _transform_notes(one: Design, other: Design) -> list[str]:
    """Where scale(), center() or a spline has taken its constants from different samples."""
    first, second = (design.spec.transform_state for design in (one, other))
    differ = (
        pickle.dumps(state) != pickle.dumps(second[code])
        for code, state in first.items()
        if code in second and "references" not in state
    )
    if not any(differ):
        return []
    return [
        "A transform such as scale() or bs() has another centre, spread or knots in each fit, so "
        "its terms are on different scales. Compute it once, as a column."
    ]


def _check_ids(one: pd.Index, other: pd.Index) -> list[str]:
    for end in (0, -1):  # a bipartite network's senders come first, and its receivers last
        first = one[end]
        second = other[end] if one.nlevels == 1 else other[other.get_level_values(0) == first[0]][0]
        first, second = (first, second) if one.nlevels == 1 else (first[1], second[1])
        if kind_of(first) != kind_of(second):
            raise DyadregError(
                f"The first fit's ids are {kind_of(first)}, such as {first!r}, and the second's "
                f"{kind_of(second)}, such as {second!r}. Give both the same codes."
            )
    note = (
        "The fits have no id in common, so they count as independent. If they hold the same "
        "nodes, give both the same codes."
    )
    return [] if (one.get_indexer(other) >= 0).any() else [note]


def _record(a: FitResult, b: FitResult, source: Difference, notes: list[str]) -> FitResult:
    variance, (mine, theirs) = a.about.variance, source.terms
    shape, n_clusters = (len(a.path.labels), len(mine)), len(source.keys(variance))
    cov = source.covariance(variance, shape[0])

    one, other = a.measures, b.measures
    status = np.where(one.status[:, mine], one.status[:, mine], other.status[:, theirs])
    apart = a.path.se[:, mine] ** 2 + b.path.se[:, theirs] ** 2
    status[same := np.diag(cov).reshape(shape) <= 1e-10 * apart] = Status.SAME
    if same.any() and status.all():
        raise DyadregError(
            "These fits have the same influences, so their difference has no variance. That is so "
            "of a fit and itself, and of 'mle' and 'bc'; compare either with 'cmle'."
        )
    known = np.where(status == Status.OK, 1, np.nan)
    path = replace(
        a.path,
        terms=tuple(a.path.terms[t] for t in mine),
        params=(a.path.params[:, mine] - b.path.params[:, theirs]) * known,
        cov=cov * np.outer(known, known),
        converged=a.path.converged & b.path.converged,
        broken=a.path.broken | b.path.broken,
        n_clusters=n_clusters * variance.by_node,
        # A label that one fit alone has merged stands for another threshold in the other.
        merged=tuple(pair for pair in a.path.merged if pair in b.path.merged),
    )
    values = one.values
    if values.dtype.kind != other.values.dtype.kind or not np.array_equal(values, other.values):
        values = np.full(shape[0], np.nan)
    # Whatever makes either fit fragile makes their difference so.
    measures = FitDiagnostics(
        values=values,
        value_range=np.full((shape[0], 2), np.nan),
        share=(one.share + other.share) / 2,
        n_quadruples=np.minimum(one.n_quadruples, other.n_quadruples),
        iterations=np.maximum(one.iterations, other.iterations),
        status=status,
        effective=np.fmin(one.effective[:, mine], other.effective[:, theirs]),
        concentrated=one.concentrated[:, mine] | other.concentrated[:, theirs],
        reciprocity=np.fmax(np.abs(one.reciprocity), np.abs(other.reciprocity)),
        removed=np.zeros_like(one.removed),
        rarer_per_node=np.fmin(one.rarer_per_node, other.rarer_per_node),
        node_dependence=np.fmax(one.node_dependence[:, mine], other.node_dependence[:, theirs]),
    )
    zeros = a.about.zeros_at if a.about.zeros_at == b.about.zeros_at else None
    own = [f"{n} fit: {note}" for n, r in (("First", a), ("Second", b)) for note in r.about.notes]
    about = replace(a.about, minus=b.about, notes=(*notes, *own), zeros_at=zeros)
    return FitResult(about, path, measures, a.sample)
