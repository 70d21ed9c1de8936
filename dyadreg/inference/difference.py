"""The difference of two fits: its estimates, and its influences."""

import contextlib
import pickle
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.clustering import By
from dyadreg.design.data.columns import plain_spelling
from dyadreg.design.data.ids import kind_of
from dyadreg.elasticities.whole_path import ElasticityInputs
from dyadreg.errors import DyadregError, listed
from dyadreg.fitting.covariance import Spill
from dyadreg.fitting.refit import Clustered, Derived, InfluenceSource, SimulationNoise
from dyadreg.fitting.result import CoefficientPath, FitResult
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.vocabulary.axes import Axis, show_label
from dyadreg.vocabulary.estimands import Difference
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.notes import Note, of_fits
from dyadreg.vocabulary.terms import Term

# --------------------------------------------------------------------------------------------------
# The influence of a difference of two fits: the difference of theirs, matched by ids.


@dataclass(frozen=True)
class SubtractedInfluences(Derived[InfluenceSource]):
    """Two fits at the same thresholds, `inputs` less `other`, and where each has their terms."""

    other: InfluenceSource
    terms: tuple[list[int], list[int]]
    transposed: bool  # whether the second formula names the two ids the other way round

    def select(self, indices: Ints) -> "SubtractedInfluences":
        return replace(self, inputs=self.inputs.select(indices), other=self.other.select(indices))

    def keys(self, by: By) -> pd.Index:
        return _matched(*self.both_keys(by))[0]

    def influences(self, by: By) -> Generator[Floats, None, None]:
        return _subtracted((self.inputs, self.other), self.terms, self.both_keys(by), by)

    def further_part(self, by: By) -> None:
        """A difference is never subtracted again, which is all that this part is asked for."""

    def covariance(self, by: By, n_thresholds: int) -> Floats:
        """The covariance of the differences, with any further part that either fit has."""
        size = n_thresholds * len(self.terms[0])
        budget = self.options.memory_gb * 1e9
        cov = _gram(self.influences(by), size, len(self.keys(by)), budget)
        one, other = self.inputs.further_part(by), self.other.further_part(by)
        if one and other and not isinstance(one, SimulationNoise):
            keys = self.both_keys(by, (one, other))
            influences = _subtracted((one, other), self.terms, keys, by)
            return cov + _gram(influences, size, len(_matched(*keys)[0]), budget)
        for part, terms in zip((one, other), self.terms, strict=True):
            if part:
                influences = (influence[terms] for influence in part.influences(by))
                cov += _gram(influences, size, len(part.keys(by)), budget)
        return cov

    def both_keys(
        self, by: By, sources: tuple[Clustered, Clustered] | None = None
    ) -> tuple[pd.Index, pd.Index]:
        """Each fit's clusters, or those of other `sources`, with the second's named alike."""
        one, other = (source.keys(by) for source in sources or (self.inputs, self.other))
        clustering = self.options.clustering(self.design, by)
        return one, clustering.named_alike(self.design.network, other, one, self.transposed)


def _matched(one: pd.Index, other: pd.Index) -> tuple[pd.Index, Ints]:
    """The union of both fits' clusters, the first's leading, and the second's indices in it."""
    indices = one.get_indexer(other)
    new = indices < 0
    indices[new] = len(one) + np.arange(np.count_nonzero(new))
    return (one.append(other[new]) if new.any() else one), indices


def _subtracted(
    sources: tuple[Clustered, Clustered],
    terms: tuple[list[int], list[int]],
    keys: tuple[pd.Index, pd.Index],
    by: By,
) -> Generator[Floats, None, None]:
    """For each threshold, the first fit's influences less the second's; absent ones are zero."""
    union, indices = _matched(*keys)
    first, second = (source.influences(by) for source in sources)
    with contextlib.closing(first), contextlib.closing(second):
        for one, other in zip(first, second, strict=True):
            both = np.zeros((len(terms[0]), len(union)))
            both[:, : one.shape[1]] = one[terms[0]]
            both[:, indices] -= other[terms[1]]
            yield both


def _gram(influences: Iterable[Floats], size: int, n_clusters: int, budget: float) -> Floats:
    """The sum of the clusters' outer products, through the disk if they exceed `budget` bytes."""
    with contextlib.closing(Spill(size, n_clusters, budget)) as held, one_blas_thread():
        for influence in influences:
            held.append(influence)
        return held.gram()


# --------------------------------------------------------------------------------------------------
# The difference of two fits, on the thresholds and terms that mean the same in both.

# A variance under this share of the two fits' own is rounding error: their influences cancel.
_CANCELLED = 1e-10


def subtract(
    a: FitResult, b: FitResult, sources: tuple[InfluenceSource, InfluenceSource]
) -> tuple[FitResult, SubtractedInfluences]:
    """The result a less b, and what it takes to give its influences."""
    _check_alike(a, b)
    found = [b.axis.find(label) for label in a.axis.labels]
    in_a = np.array([index for index, match in enumerate(found) if match is not None], int)
    in_b = np.array([match for match in found if match is not None], int)
    shared = tuple(term for term in a.path.terms if term.name in b.path.names)
    _check_overlap(a, b, len(in_a), shared)
    _check_bases(a, b, shared)
    if isinstance(sources[0], ElasticityInputs) and isinstance(sources[1], ElasticityInputs):
        for term in shared:
            sources[0].check_comparable(sources[1], term.name)

    names = [term.name for term in shared]
    left_out = [name for name in (*a.path.names, *b.path.names) if name not in names]
    for axis, kept in ((a.axis, in_a), (b.axis, in_b)):
        left_out += [f"{axis.name} {show_label(label)}" for label in np.delete(axis.labels, kept)]
    notes = [Note(f"In one fit only, and so left out: {listed(left_out)}.")] if left_out else []
    _check_transforms(sources[0].design, sources[1].design)
    one, other = a.model, b.model
    has_products = one.has_products or other.has_products
    if not (has_products or {one.sender, one.receiver} & {other.sender, other.receiver}):
        fact = f"Matched {one.sender} with {other.sender}, and {one.receiver} with {other.receiver}"
        notes.append(Note(f"{fact}, as the formulas order them."))

    if a.axis.has_thresholds:
        sources = sources[0].select(in_a), sources[1].select(in_b)
    terms = a.path.locate_terms(names), b.path.locate_terms(names)
    transposed = one.sender == other.receiver or one.receiver == other.sender
    influences = SubtractedInfluences(*sources, terms, transposed)
    if one.cluster:  # The fits are then matched by their clusters, whatever their nodes are.
        notes += _check_ids(*influences.both_keys(one.cluster), "cluster", "clusters")
    elif not has_products or set(one.sides) == set(other.sides):
        notes += _check_ids(*influences.both_keys("node"), "id", "nodes")
    notes += of_fits([a.notes, b.notes])

    a, b = a.select(in_a), b.select(in_b)
    fits = tuple(
        replace(result.fit, diagnostics=result.fit.diagnostics.select_terms(indices))
        for result, indices in zip((a, b), terms, strict=True)
    )
    path = _path(a, b, influences)
    estimand = Difference(a.estimand.measure, with_placebo=a.estimand != b.estimand)
    return FitResult(estimand, path, fits, a.sample, tuple(notes)), influences


def _check_alike(a: FitResult, b: FitResult) -> None:
    if isinstance(a.estimand, Difference) or isinstance(b.estimand, Difference):
        raise DyadregError("One of these is a difference already; fit an interaction instead.")
    if not a.axis.is_like(b.axis):
        raise DyadregError(
            f"The first fit is by {a.axis.description} and the second by {b.axis.description}. "
            "Fit both in the same way."
        )
    if a.estimand.measure != b.estimand.measure:
        raise DyadregError(
            f"One holds {a.estimand.plural} and the other {b.estimand.plural}. Compare like with "
            "like."
        )
    if a.estimand.rises_with_outcome(a.model.above) != b.estimand.rises_with_outcome(b.model.above):
        raise DyadregError("One fit has event='above' and the other 'below'. Give both the same.")
    one, other = a.model, b.model
    _check_same("network", one.network, other.network)
    if not (one.cluster or other.cluster):
        _check_same("cov_type", one.cov_type, other.cov_type)
    _check_same("cluster", sorted(one.cluster) or None, sorted(other.cluster) or None)
    if one.method == other.method:  # Otherwise only one of them can be adjusted.
        _check_same("cov_adjust", one.cov_adjust, other.cov_adjust)
    if (one.has_products or other.has_products) and not one.cluster:
        _check_same_units(one, other)
    if a.fit.clustering.model_based:
        raise DyadregError(
            "A model-based variance does not say how two fits covary. Fit both with "
            "cov_type='dyad', 'pair' or 'node'."
        )


def _check_same(name: str, one: object, other: object) -> None:
    if one != other:
        raise DyadregError(
            f"The first fit has {name}={one!r} and the second {other!r}. Fit both with the same "
            f"{name}."
        )


def _check_same_units(one: ModelInfo, other: ModelInfo) -> None:
    """Refuse dyads or nodes that are different things in the two fits, and so cannot be matched."""
    columns = [{name for keys in model.sides for name in keys} for model in (one, other)]
    has_same_nodes = set(one.sides) == set(other.sides)
    is_by_dyad = one.cov_type != "node" and one.network == "bipartite"
    if not (has_same_nodes or (is_by_dyad and columns[0] == columns[1])):
        shared = [name for keys in one.sides for name in keys if name in columns[1]] or ["worker"]
        raise DyadregError(
            f"The first fit has effects for {one.sender} and {one.receiver}, and the second for "
            f"{other.sender} and {other.receiver}, so their {one.cov_type}s cannot be matched. Fit "
            f"both with a column that they share, as in cluster={shared[0]!r}."
        )


def _check_overlap(a: FitResult, b: FitResult, n_thresholds: int, shared: tuple[Term, ...]) -> None:
    if n_thresholds == 0:
        raise DyadregError(
            f"The fits share no {a.axis.name}: the first has {listed(a.axis.labels.tolist())} and "
            f"the second {listed(b.axis.labels.tolist())}. Fit both on one grid; to compare two "
            "thresholds of one fit, use its differences() or t_test()."
        )
    if not shared:
        raise DyadregError(
            f"The fits share no term: the first has {listed(a.path.names)} and the second "
            f"{listed(b.path.names)}. Give the columns to compare the same name."
        )


def _check_bases(a: FitResult, b: FitResult, shared: tuple[Term, ...]) -> None:
    """Refuse terms that have one name in both fits, but are measured from different bases."""
    second_bases = {factor.name: factor.base for factor in b.model.factors}
    for factor in a.model.factors:
        other = second_bases.get(factor.name, factor.base)
        if set(other) != set(factor.base) and any(term.level_of(factor) for term in shared):
            raise DyadregError(
                f"{factor.name} is measured from {listed(factor.base) or 'no level'} in the first "
                f"fit and from {listed(other) or 'no level'} in the second. Give both one base, as "
                "with i(g, ref=...)."
            )
    # A term that was left out as collinear is the base from which its partners are measured.
    for omits, estimates in ((a, b), (b, a)):
        for omission in omits.model.omitted:
            affected = [term.name for term in shared if term.name in omission.partners]
            if affected and omission.term.name in estimates.path.names:
                raise DyadregError(
                    f"One fit leaves out {omission.term.name} as collinear, so it measures "
                    f"{listed(affected)} from that base, and the other estimates it. Give both one "
                    "base: leave the same term out of both formulas."
                )


def _check_transforms(one: Design, other: Design) -> None:
    """Refuse a scale() or a spline that has taken its constants from different samples."""
    first, second = (design.spec.transform_state for design in (one, other))
    has_products = any(len(term.parts) > 1 for design in (one, other) for term in design.terms.kept)
    for code, state in first.items():
        # A centre alone changes no slope.
        may_matter = "references" not in state and (has_products or "center(" not in code)
        if may_matter and code in second and pickle.dumps(state) != pickle.dumps(second[code]):
            raise DyadregError(
                "A transform such as scale() or bs() has another centre, spread or knots in each "
                "fit, so its terms are on different scales. Compute it once, as a column."
            )


def _check_ids(one: pd.Index, other: pd.Index, noun: str, things: str) -> list[Note]:
    """Refuse ids that are numbers in one fit and text in the other; note if none is shared."""
    for end in (0, -1):  # A bipartite network's senders come first, and its receivers last.
        first, second = one[end], other[end]
        if one.nlevels == 2:
            side, first = first
            _, second = other[other.get_level_values(0) == side][0]
        if kind_of(first) != kind_of(second):
            raise DyadregError(
                f"The first fit's {noun}s are {kind_of(first)}, such as {first!r}, and the "
                f"second's {kind_of(second)}, such as {second!r}. Give both the same codes."
            )
    ours, theirs = (
        {_spelt_plainly(key): key for key in keys[~keys.isin(others)]}
        for keys, others in ((one, other), (other, one))
    )
    if alike := ours.keys() & theirs.keys():
        key = min(alike)
        raise DyadregError(
            f"The first fit's {noun} {ours[key]!r} is {theirs[key]!r} in the second. Give both the "
            "same codes, or codes that differ by more than their spelling."
        )
    if (one.get_indexer(other) >= 0).any():
        return []
    fact = f"The fits have no {noun} in common, so they count as independent."
    return [Note(fact, f"If they hold the same {things}, give both the same codes.")]


def _spelt_plainly(key: object) -> tuple[str, ...]:
    if isinstance(key, tuple):
        return tuple(text for part in key for text in _spelt_plainly(part))
    return (plain_spelling(key) if isinstance(key, str) else str(key),)


def _path(a: FitResult, b: FitResult, influences: SubtractedInfluences) -> CoefficientPath:
    by, (in_a, in_b) = a.model.cluster or a.model.cov_type, influences.terms
    params = a.path.params[:, in_a] - b.path.params[:, in_b]
    cov = influences.covariance(by, len(a.axis))
    if_independent = a.path.se[:, in_a] ** 2 + b.path.se[:, in_b] ** 2
    cancelled = np.diag(cov).reshape(params.shape) <= _CANCELLED * if_independent
    missing = cancelled | np.isnan(params)
    if cancelled.any() and missing.all():
        raise DyadregError(
            "These fits have the same influences, so their difference has no variance. That is so "
            "of a fit and itself, and of 'mle' and 'bc'; compare either with 'cmle'."
        )
    known = np.where(missing, np.nan, 1)
    return CoefficientPath(
        axis=_shared_axis(a.axis, b.axis),
        terms=tuple(a.path.terms[index] for index in in_a),
        params=params * known,
        cov=cov * np.outer(known, known),
        converged=a.path.converged & b.path.converged,
        broken=a.path.broken | b.path.broken,
        df=np.minimum(a.path.df[:, in_a], b.path.df[:, in_b]),
    )


def _shared_axis(one: Axis, other: Axis) -> Axis:
    """What is true of both fits' thresholds."""
    same_kind = one.values.dtype.kind == other.values.dtype.kind
    same_values = same_kind and np.array_equal(one.values, other.values)
    return replace(
        one,
        values=one.values if same_values else np.full(len(one), np.nan),
        # A label that one fit alone has merged stands for another threshold in the other.
        merged=tuple(pair for pair in one.merged if pair in other.merged),
        zeros_at=one.zeros_at if one.zeros_at == other.zeros_at else None,
        within=one.within if one.within == other.within else (),
        value_range=None,
    )
