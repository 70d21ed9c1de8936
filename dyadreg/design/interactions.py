"""Find the terms that are products of others, whether the formula or the user multiplied them."""

from itertools import combinations_with_replacement

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.screening import ScaledTerms
from dyadreg.vocabulary.notes import mention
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
    for one, other, _ in multiplied_by_hand(terms):
        conditions.setdefault(one, {})[f"{mention(other)} = 0"] = None
        conditions.setdefault(other, {})[f"{mention(one)} = 0"] = None
    return {name: list(found) for name, found in conditions.items()}


def _at_zero(part: Part) -> str:
    return (
        f"{mention(part.text)} = 0"
        if part.level is None
        else f"the base level of {mention(part.column)}"
    )


def multiplied_by_hand(terms: ScaledTerms) -> list[tuple[str, str, str]]:
    """Two terms, or one term twice, with a third that is a multiple of their product."""
    plain = [index for index, term in enumerate(terms.kept) if len(term.parts) == 1]
    if not 1 < len(plain) <= _MOST_COMPARED:
        return []
    columns = np.array([terms.raw[index].examples for index in plain])
    columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), np.finfo(float).tiny)
    lengths = np.linalg.norm(columns, axis=1)
    found = []
    for one, other in combinations_with_replacement(range(len(plain)), 2):
        product = columns[one] * columns[other]
        is_parallel = np.abs(columns @ product) > (1 - _ROUNDING**2) * lengths * np.linalg.norm(
            product
        )
        if is_parallel.any() and not is_parallel[[one, other]].any():
            names = [terms.names[plain[index]] for index in (one, other, is_parallel.argmax())]
            found.append((names[0], names[1], names[2]))
    return found


def is_multiple(one: Floats, other: Floats) -> bool:
    return bool(abs(one @ other) > (1 - _ROUNDING**2) * np.linalg.norm(one) * np.linalg.norm(other))


def is_multiplied(terms: ScaledTerms, dummy: int, treated_rows: Ints, varies: Mask) -> bool:
    """Whether a term with more values multiplies this dummy, in the formula or by hand.

    `varies` says which rows are in groups where the dummy has both values.
    """
    key, continuous = set(terms.kept[dummy].key), [raw for raw in terms.raw if not raw.two_values]
    for term, raw in zip(terms.kept, terms.raw, strict=True):
        if raw.two_values is not None:
            continue
        if key <= set(term.key):
            return True
        if raw.examples.all() and len(np.unique(terms.raw[dummy].examples)) == 2:
            continue  # A product with a dummy is zero wherever that has one of its values.
        is_nonzero = raw.is_set(len(terms.x)) & varies
        n_nonzero, n_treated = np.count_nonzero(is_nonzero), is_nonzero[treated_rows].sum()
        if n_treated == n_nonzero and 2 * n_nonzero > len(treated_rows):
            return True
        # A variable may be zero under a treatment by its nature, as a tariff is under free trade.
        # It is a product only if the model also has the whole variable.
        if n_nonzero and not n_treated:
            others = (other.examples for other in continuous if other is not raw)
            if any(_agree_where_set(raw.examples, other) for other in others):
                return True
    return False


def _agree_where_set(values: Floats, others: Floats) -> bool:
    """Whether `others` has the same values wherever these are not zero."""
    is_set = values != 0
    return bool(is_set.any()) and np.allclose(others[is_set], values[is_set], _ROUNDING, 0)


def for_subgroups(terms: ScaledTerms, chosen: list[int], graph: Graph) -> list[int]:
    """The `chosen` terms that give a variable another effect in part of a group, as x:g does."""
    n_groups = int(graph.groups.max()) + 1
    sizes = graph.count_by_group(np.ones(graph.n_rows, bool), n_groups)
    n_nonzero = {
        index: graph.count_by_group(terms.raw[index].is_set(graph.n_rows), n_groups)
        for index in chosen
        if terms.raw[index].two_values is None
    }

    def is_partial(index: int) -> bool:
        """A variable is zero in a few rows of its groups by chance, and a product in many."""
        return bool(n_nonzero[index].sum() < 0.99 * sizes[n_nonzero[index] > 0].sum())

    def is_twin(index: int, other: int) -> bool:
        """Whether, in the same groups, the other term extends this one or takes over from it."""
        values, theirs = terms.raw[index].examples, terms.raw[other].examples
        ours, others = (n_nonzero[term][n_nonzero[index] > 0].sum() for term in (index, other))
        if others > ours and _agree_where_set(values, theirs):
            return True
        # The columns of a spline also take turns, and have a single part with a common stem.
        term = terms.kept[index]
        is_spline = len(term.parts) == 1 and term.family == terms.kept[other].family
        takes_over = others > 0 and values.any() and not theirs[values != 0].any()
        return bool(takes_over) and is_partial(other) and not is_spline

    partial = filter(is_partial, n_nonzero)
    return [k for k in partial if any(is_twin(k, other) for other in n_nonzero)]
