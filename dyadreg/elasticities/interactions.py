"""Find the terms that are products of others, whether the formula or the user multiplied them."""

from itertools import combinations_with_replacement

import numpy as np

from dyadreg.design.network.graph import Graph
from dyadreg.design.network.screening import ScaledTerms
from dyadreg.vocabulary.terms import Part, spelling_key

_MOST_COMPARED = 40  # Terms, past which products are found from the formula alone.
_ROUNDING = 1e-5  # A product may have been stored in single precision.


def held_at_zero(terms: ScaledTerms) -> dict[str, list[str]]:
    """For each term that also enters a product, where its own row applies, as in 'w = 0'."""
    conditions: dict[str, dict[str, None]] = {}
    keys = [set(term.key) for term in terms.kept]
    for product, product_key in zip(terms.kept, keys, strict=True):
        for term, key in zip(terms.kept, keys, strict=True):
            if key < product_key:
                others = [part for part in product.parts if spelling_key(part.text) not in key]
                if len(others) == 1:
                    conditions.setdefault(term.name, {})[_at_zero(others[0])] = None
    for one, other in _multiplied_by_hand(terms):
        conditions.setdefault(one, {})[f"{other} = 0"] = None
        conditions.setdefault(other, {})[f"{one} = 0"] = None
    return {name: list(found) for name, found in conditions.items()}


def _at_zero(part: Part) -> str:
    return f"{part.text} = 0" if part.level is None else f"the base level of {part.column}"


def _multiplied_by_hand(terms: ScaledTerms) -> list[tuple[str, str]]:
    """Pairs of terms, perhaps one term twice, whose product is a multiple of a third."""
    plain = [index for index, term in enumerate(terms.kept) if len(term.parts) == 1]
    if not 1 < len(plain) <= _MOST_COMPARED:
        return []
    columns = np.array([terms.raw[index].examples for index in plain])
    columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), np.finfo(float).tiny)
    lengths = np.linalg.norm(columns, axis=1)
    pairs = []
    for one, other in combinations_with_replacement(range(len(plain)), 2):
        product = columns[one] * columns[other]
        is_parallel = np.abs(columns @ product) > (1 - _ROUNDING**2) * lengths * np.linalg.norm(
            product
        )
        if is_parallel.any() and not is_parallel[[one, other]].any():
            pairs.append((terms.names[plain[one]], terms.names[plain[other]]))
    return pairs


def for_subgroups(terms: ScaledTerms, chosen: list[int], graph: Graph) -> list[str]:
    """The `chosen` terms that give a variable another effect in part of a group, as x:g does."""
    n_groups = int(graph.groups.max()) + 1
    sizes = graph.count_by_group(np.ones(graph.n_rows, bool), n_groups)
    in_part = []
    for index in chosen:
        raw = terms.raw[index]
        if raw.two_values is None and raw.examples.any() and not raw.examples.all():
            counts = graph.count_by_group(raw.is_set(graph.n_rows), n_groups)
            # A variable is zero in a few rows by chance, and a product in many.
            if counts.sum() < 0.99 * sizes[counts > 0].sum():
                in_part.append(index)
    return [terms.names[index] for index in in_part if _has_twin(terms, index, chosen, in_part)]


def _has_twin(terms: ScaledTerms, index: int, chosen: list[int], in_part: list[int]) -> bool:
    """Whether another term has the same values where this one is not zero, or takes over there."""
    values, term = terms.raw[index].examples, terms.kept[index]
    is_set = values != 0
    for other in chosen:
        theirs = terms.raw[other].examples
        if other == index or terms.raw[other].two_values:
            continue
        is_wider = np.count_nonzero(theirs) > np.count_nonzero(values)
        if is_wider and np.allclose(theirs[is_set], values[is_set], rtol=_ROUNDING, atol=0):
            return True
        # The columns of a spline also take turns, and have a single part with a common stem.
        is_spline = len(term.parts) == 1 and term.family == terms.kept[other].family
        if other in in_part and not is_spline and not theirs[is_set].any():
            return True
    return False
