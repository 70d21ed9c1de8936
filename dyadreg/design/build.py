"""Assemble everything that a fit needs from a formula and a frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.data.frame import column_names
from dyadreg.design.data.ids import Ids
from dyadreg.design.data.roles import choose_reading
from dyadreg.design.data.rows import MISSING_ID, Rows, describe_dropped, screen_rows
from dyadreg.design.data.suspicions import suspicions
from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.formula.parts import Parts, split_formula
from dyadreg.design.network.indexing import Network, index_network
from dyadreg.design.network.terms import Terms, screen_terms
from dyadreg.design.thresholds import Events, Grid
from dyadreg.errors import DyadregError, check_choice, counted, warn
from dyadreg.runtime.blas import one_blas_thread
from dyadreg.runtime.limits import MAX_ROWS, check_memory


@dataclass(frozen=True)
class Design:
    """A screened data set. `terms.x` follows the graph's rows; all else, the sample's."""

    parts: Parts
    expressions: Expressions
    spec: Any
    frame: pd.DataFrame
    outcome: Floats
    categories: tuple[str, ...] | None
    ids: Ids
    network: Network
    terms: Terms
    self_pairs: bool
    sample: Mask
    index: pd.Index  # the sample rows' labels in the user's frame
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def events(self, grid: Grid) -> Events:
        """By graph row."""
        events = grid.events(self.outcome, self.ids.group)
        return Events(events.outcome[self.network.source], events.cuts)

    def row_ids(self) -> tuple[Ints, Ints, Ints]:
        """The formula's sender, receiver and group for each row of the graph."""
        ids, primary = self.ids.select(self.network.source), self.network.primary
        sender = np.where(primary, ids.sender, ids.receiver)
        return sender, np.where(primary, ids.receiver, ids.sender), ids.group

    def with_ids(self, names: list[str]) -> pd.DataFrame:
        """A new frame of the sample's ids and these columns."""
        ids = self.ids.columns(self.parts.ids)
        return pd.DataFrame(ids | {name: self.frame[name] for name in names})

    def covariates(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Every term's raw column on `frame`, omitted terms included."""
        return self.expressions.reevaluate(self.spec, frame)


def build_design(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    network: str,
    self_pairs: bool,
    missing: str,
    binary: bool,
) -> Design:
    check_choice("network", network, ("directed", "undirected", "bipartite"))
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("self_pairs", self_pairs, (False, True))
    if self_pairs and network == "undirected":
        raise DyadregError("self_pairs=True needs network='directed': a tetrad has four nodes.")
    readings, names = split_formula(formula), column_names(data)
    parts, guessed = choose_reading(readings, data, network == "bipartite")
    expressions = Expressions(parts, names, len(data), scope)
    n_rows = len(data) * (2 if network == "undirected" else 1)
    if n_rows > MAX_ROWS:
        raise DyadregError(f"{n_rows:,} rows is past the limit of {MAX_ROWS:,}.")
    _check_room(n_rows, len(expressions.factors))

    rows = screen_rows(data, parts, expressions, network, self_pairs, missing == "raise")
    _check_outcome(rows, expressions.outcome, binary)
    columns = rows.values.columns
    _check_room(n_rows, len(columns))
    with one_blas_thread():  # once woken, BLAS threads spin on the cores that the fit needs
        index = index_network(rows.ids, network, self_pairs, _strata(parts, rows.ids))
        in_order = (column[index.source] for column in columns.values())
        terms = screen_terms(index.graph, list(columns), in_order)

    notes = [*guessed, *_left_out(rows, terms), *suspicions(rows, index, expressions, terms.names)]
    for note in notes:
        warn(note)
    labels = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
    return Design(
        parts=parts,
        expressions=expressions,
        spec=rows.values.spec,
        # Copies, so that a later change to the user's frame cannot reach the model.
        frame=rows.frame.copy(),
        outcome=rows.values.outcome.copy(),
        categories=rows.values.categories,
        ids=rows.ids,
        network=index,
        terms=terms,
        self_pairs=self_pairs,
        sample=rows.sample,
        index=labels if rows.sample.all() else labels[rows.sample],
        dropped=rows.dropped,
        notes=tuple(notes),
    )


def _strata(parts: Parts, ids: Ids) -> Ints | None:
    """Under pair effects, a code for each group that says which others share them."""
    if parts.pair_keys is None:
        return None
    places, codes = [parts.groups.index(name) for name in parts.pair_keys], dict[Any, int]()
    keys = (tuple(values[place] for place in places) for values in ids.group_values)
    return np.array([codes.setdefault(key, len(codes)) for key in keys])


def _check_room(n_rows: int, n_terms: int) -> None:
    job = f"A model of {n_rows:,} rows and {counted(n_terms, 'term')}"
    check_memory(n_rows * (100 + 32 * n_terms), job, "Use fewer rows or terms.")


def _check_outcome(rows: Rows, name: str, binary: bool) -> None:
    outcome, categories = rows.values.outcome, rows.values.categories
    if binary and (categories or np.any(other := (outcome != 0) & (outcome != 1))):
        example = categories[0] if categories else float(outcome[other][0])
        raise DyadregError(
            f"The outcome {name} of logit must be 0/1 or True/False, but holds {example!r}. "
            f"Write an event such as I({name} > 0), or use distreg."
        )
    if outcome.min() == outcome.max():
        raise DyadregError(
            f"The outcome {name} takes one value only. If the data lists only the links that "
            "exist, add the other pairs with dyadreg.complete_pairs."
        )


def _left_out(rows: Rows, terms: Terms) -> list[str]:
    notes = []
    if rows.dropped:
        count = sum(rows.dropped.values())
        note = f"Dropped {count:,} of {len(rows.sample):,} rows: {describe_dropped(rows.dropped)}."
        if any(reason.startswith(MISSING_ID) for reason in rows.dropped):
            note += (
                " pandas reads the id 'NA' (Namibia) as missing unless the file is read with "
                "keep_default_na=False."
            )
        notes.append(note)
    if terms.omitted:
        reasons = "; ".join(f"{name} is {why}" for name, why in terms.omitted.items())
        notes.append(f"Left out {counted(len(terms.omitted), 'term')}: {reasons}.")
    return notes
