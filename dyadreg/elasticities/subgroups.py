"""The subgroups in which a continuous variable has an effect of its own, as g is in x * g."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints, Mask, take
from dyadreg.design.build import Design
from dyadreg.design.data.values import is_dummy
from dyadreg.design.interactions import for_subgroups
from dyadreg.design.network.graph import compact


def find_subgroups(design: Design, ratios: list[int]) -> tuple[Ints | None, dict[int, Mask]]:
    """By graph row, a code for each combination of subgroups, or None if no group has two; and the
    rows of each term that marks a subgroup.

    `ratios` are the terms whose effects are a coefficient over the steepness.
    """
    graph, subgroup = design.network.graph, None
    first_rows = graph.group_starts[:-1]
    # A dummy is among the ratios only if it multiplies a variable with more values.
    raw = design.terms.raw
    dummies = {term: raw[term].is_set(graph.n_rows) for term in ratios if raw[term].two_values}
    for codes in _splits(design, ratios, list(dummies.values())):
        if np.any(np.minimum.reduceat(codes, first_rows) < np.maximum.reduceat(codes, first_rows)):
            earlier = 0 if subgroup is None else subgroup.astype(np.int64)
            subgroup = compact(earlier * (int(codes.max()) + 1) + codes)
    return subgroup, dummies


def _splits(design: Design, ratios: list[int], dummies: list[Mask]) -> Iterator[Ints]:
    """Codes by graph row, for each column that gives a variable another effect in some rows."""
    terms, graph = design.terms, design.network.graph
    yield from (is_high.view(np.uint8) for is_high in dummies)

    named: dict[str, None] = {}
    unnamed = []
    for index in (index for index in ratios if not terms.raw[index].two_values):
        parts = terms.kept[index].parts
        columns = [
            part.column
            for part in parts
            if len(parts) > 1
            and part.column in design.given
            and (part.level is not None or is_dummy(design.frame[part.column]))
        ]
        named |= dict.fromkeys(columns)
        unnamed += [] if columns else [index]
    for column in named:
        yield take(pd.factorize(design.frame[column])[0], design.network.source)

    # A product that was made by hand shows its subgroup only by the rows in which it is not zero.
    for index in set(for_subgroups(terms, ratios, graph)).intersection(unnamed):
        is_set = terms.raw[index].is_set(graph.n_rows)
        if not any(np.ptp(is_high[is_set].view(np.uint8)) == 0 for is_high in dummies):
            yield is_set.view(np.uint8)
