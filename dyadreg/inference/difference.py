"""The difference of two fits, whose influence is the difference of theirs, matched by ids."""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.data.ids import kind_of
from dyadreg.design.thresholds import show_label
from dyadreg.errors import DyadregError, listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.influence import Influenced
from dyadreg.fitting.options import Options
from dyadreg.fitting.record import Measures, Record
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

    sources: tuple[Influenced, Influenced]
    terms: tuple[list[int], list[int]]
    transposed: bool  # whether the second formula names the two ids the other way round

    @property
    def options(self) -> Options:
        return self.sources[0].options

    def select(self, places: Ints) -> "Difference":
        return replace(
            self, sources=(self.sources[0].select(places), self.sources[1].select(places))
        )

    def keys(self, variance: Variance) -> pd.Index:
        return self._matched(variance)[0]

    def influences(self, variance: Variance) -> Generator[Floats, None, None]:
        keys, places = self._matched(variance)
        first, second = (source.influences(variance) for source in self.sources)
        with contextlib.closing(first), contextlib.closing(second):
            for one, other in zip(first, second, strict=True):
                both = np.zeros((len(self.terms[0]), len(keys)))
                both[:, : one.shape[1]] = one[self.terms[0]]
                both[:, places] -= other[self.terms[1]]
                yield both

    def both_keys(self, variance: Variance) -> tuple[pd.Index, pd.Index]:
        """Each fit's clusters, with the second's named as the first's."""
        one, other = (source.keys(variance) for source in self.sources)
        if other.names == ["side", "id"]:
            sides = one.levels[0][:: -1 if self.transposed else 1]
            return one, other.set_levels(sides, level=0)
        if other.nlevels == 2 and self.transposed:
            sided = self.sources[0].keys(NODE).nlevels == 2
            other = other.swaplevel() if sided or not variance.joins_directions else other
        return one, other.set_names(one.names)

    def _matched(self, variance: Variance) -> tuple[pd.Index, Ints]:
        """The first fit's clusters and then the others, and the second fit's places there."""
        one, other = self.both_keys(variance)
        places = one.get_indexer(other)
        new = places < 0
        places[new] = len(one) + np.arange(np.count_nonzero(new))
        return (one.append(other[new]) if new.any() else one), places


def subtract(
    a: Record, b: Record, sources: tuple[Influenced, Influenced]
) -> tuple[Record, Difference, list[str]]:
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

    for pattern, base in a.about.references.items():
        stem, other = pattern.partition("{}")[0], b.about.references.get(pattern, base)
        if other != base and any(stem in term for term in names):
            raise DyadregError(
                f"{pattern.replace('{}', '...')} is measured from {listed(base)} in the first fit "
                f"and from {listed(other)} in the second. Give both one base, as with i(g, "
                "ref=...)."
            )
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


def _check_alike(a: Record, b: Record) -> None:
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


def _record(a: Record, b: Record, source: Difference, notes: list[str]) -> Record:
    variance, (mine, theirs) = a.about.variance, source.terms
    shape, n_clusters = (len(a.path.labels), len(mine)), len(source.keys(variance))
    held = Spill(shape[0] * shape[1], n_clusters, source.options.memory_gb * 1e9)
    with contextlib.closing(held), one_blas_thread():
        for influence in source.influences(variance):
            held.append(influence)
        cov = held.gram()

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
    )
    values = one.values
    if values.dtype.kind != other.values.dtype.kind or not np.array_equal(values, other.values):
        values = np.full(shape[0], np.nan)
    # Whatever makes either fit fragile makes their difference so.
    measures = Measures(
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
    return Record(about, path, measures, a.sample)
