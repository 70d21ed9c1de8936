"""Take the fixed effects out of the covariates, and find the terms that leaves with nothing."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.projection import Projection, project
from dyadreg.design.thresholds import is_single
from dyadreg.errors import DyadregError, listed
from dyadreg.vocabulary.terms import Omission, Term

ABSORBED = "absorbed by the fixed effects"
ABSORBED_BY_PAIRS = "absorbed by the pair effects"
_SINGLE = float(np.finfo(np.float32).eps)
_COLLINEAR = 1e-5
_FEW_ROWS = 0.25  # The share of rows up to which a term counts as one that few have.


@dataclass(frozen=True)
class ScaledTerms:
    """The identified terms. Column c of `x` times scale[c] is term c, up to node effects."""

    kept: tuple[Term, ...]
    x: Floats
    scale: Floats
    omitted: tuple[Omission, ...]
    # For a term that few rows have, such as a treatment, those rows; and None for any other.
    # Under pair effects they are the rows of the pairs in which it changes.
    marked: tuple[Ints | None, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.kept)


def screen_terms(graph: Graph, terms: list[Term], columns: Iterable[Floats]) -> ScaledTerms:
    """Keep each column that adds to the effects and to the columns before it."""
    projection = project(graph, np.ones(graph.n_rows))
    kept: dict[str, Floats] = {}
    basis: list[Floats] = []
    scales, noises, omitted, marked = [], [], [], []
    for term, column in zip(terms, columns, strict=True):
        name = term.name
        peak = float(np.abs(column).max()) or 1.0
        values = column / peak
        residual = projection.residual(values)
        if _spread(residual) < 1e-3:  # rounding may have left as much of the effects
            residual = projection.residual(residual)
        size = _spread(residual)
        # The exact noise is costly, and matters only where a bound on it is not negligible.
        noise = _SINGLE * max(_spread(values), 16 * float(values.std()))
        if noise > _COLLINEAR * size:
            noise = _rounding(column, values, projection)
        if size <= noise:
            by_pair = graph.pair is not None and _within(values, projection)[2] <= noise
            omitted.append(Omission(term, ABSORBED_BY_PAIRS if by_pair else ABSORBED))
            continue
        if not 1e-140 < size * peak < 1e140:
            raise DyadregError(f"{name} is too far from 1 in scale to have a variance; rescale it.")
        residual /= size
        rest = residual.copy()
        for direction in basis:
            rest -= direction * (direction @ rest / len(rest))
        noises.append(noise / size)
        if _spread(rest) <= max(_COLLINEAR, *noises):
            noises.pop()
            partners = _partners(residual, kept)
            reason = f"collinear with {listed(partners)} and the fixed effects"
            omitted.append(Omission(term, reason, True, tuple(partners)))
            continue
        kept[name] = residual
        basis.append(rest / _spread(rest))
        scales.append(size * peak)
        marked.append(_marked_rows(graph, column))
    if not kept:
        need = "over pairs, not only over senders or receivers"
        if graph.pair is not None:
            need = "over time within pairs, and not in the same way for all of a node's pairs"
        names = [term.name for term in terms]
        raise DyadregError(
            f"No term is left to estimate: {listed(names)} cannot be told apart from the fixed "
            f"effects. A covariate must vary {need}."
        )
    del basis
    x = np.stack(list(kept.values()), axis=1)
    return ScaledTerms(
        tuple(term for term in terms if term.name in kept),
        x,
        np.array(scales),
        tuple(omitted),
        tuple(marked),
    )


def _marked_rows(graph: Graph, column: Floats) -> Ints | None:
    is_marked = column != 0
    if graph.pair is not None:
        some_value = np.empty(int(graph.pair.max()) + 1)
        some_value[graph.pair] = column
        changes = np.zeros(len(some_value), bool)
        changes[graph.pair[column != some_value[graph.pair]]] = True
        is_marked = changes[graph.pair]
    if np.count_nonzero(is_marked) > _FEW_ROWS * len(column):
        return None
    return np.flatnonzero(is_marked).astype(np.uint32)


def _spread(values: Floats) -> float:
    return float(np.sqrt(values @ values / len(values)))


def _within(values: Floats, projection: Projection) -> list[float]:
    """The spread that each set of effects would leave on its own."""
    graph = projection.graph
    sets = zip(graph.sums(values), projection.totals, graph.codes, strict=True)
    return [_spread(values - (sums / count)[codes]) for sums, count, codes in sets]


def _rounding(column: Floats, values: Floats, projection: Projection) -> float:
    """How large a residual rounding alone could leave in a column that the effects absorb."""
    size, within = _spread(values), min(_within(values, projection))
    # A double may still hold a sum of two node values that was once rounded to single precision.
    # It then varies far more within each node than what is left, unlike a real covariate that
    # sits on top of a large effect.
    stored = _SINGLE * size if is_single(column) else min(_SINGLE * size, 1e-4 * within)
    centred = 16 * _SINGLE * within  # centring hides the size at which a sum was rounded
    return max(1e-13 * size, stored, centred)


def _partners(residual: Floats, kept: dict[str, Floats]) -> list[str]:
    weights = np.linalg.lstsq(np.stack(list(kept.values()), axis=1), residual, rcond=None)[0]
    return [name for name, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4]
