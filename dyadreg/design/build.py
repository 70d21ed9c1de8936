"""Assemble everything that a fit needs from a formula and a frame."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask, take
from dyadreg.design.alternatives import check_quadruples, for_three_effects
from dyadreg.design.checks import (
    absent_zero_notes,
    check_extremes,
    check_missing_ids,
    check_symmetry,
    direction_notes,
    ratio_notes,
    reversed_sign_notes,
    split_notes,
    text_column_notes,
)
from dyadreg.design.data.columns import Frame
from dyadreg.design.data.ids import IdValues
from dyadreg.design.formula.evaluate import names_in
from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.formula.parse import ParsedFormula, split_formula, written
from dyadreg.design.network.indexing import Network, index_network
from dyadreg.design.network.screening import ScaledTerms, screen_terms
from dyadreg.design.outcome import OutcomeScale
from dyadreg.design.roles import (
    check_numbering,
    choose_interpretation,
    columns_of_one_kind,
    network_kind,
    period_ranks,
    strata,
)
from dyadreg.design.rows import (
    ONE_LEVEL,
    SECOND_DIRECTION,
    Rows,
    dropped_notes,
    omitted_notes,
    screen_rows,
)
from dyadreg.design.thresholds import Events, Grid
from dyadreg.errors import DyadregError, check_choice
from dyadreg.runtime.limits import MAX_ROWS, check_model
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.runtime.progress import progress_bar
from dyadreg.vocabulary.notes import Note, warn_each
from dyadreg.vocabulary.terms import Factor, Omission, Term


@dataclass(frozen=True)
class Design:
    """A screened data set.

    `terms.x` and `row_outcome` follow the graph's rows, and all else the sample's. What a fit does
    not need is worked out on request, since a large network has no room for it.
    """

    parsed: ParsedFormula
    expressions: Expressions
    spec: Any  # formulaic's record of levels and knots.
    given: dict[str, pd.Series]  # The columns that the formula uses, with all the input rows.
    row_outcome: Floats
    categories: tuple[str, ...] | None
    ids: IdValues
    network: Network
    terms: ScaledTerms
    self_pairs: bool
    sample: Mask  # Which of the user's rows are used.
    given_index: pd.Index
    dropped: dict[str, int]
    notes: tuple[Note, ...]
    members: dict[str, list[str]]  # The columns of each term of the formula.
    period_ranks: Ints | None  # Under pair effects, by group, if the periods have an order.
    above: bool = False  # Whether the event is y > c.

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The columns that the formula uses."""
        return self.expressions.prepare(self.given, self.sample)

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels in the user's frame."""
        return self.given_index if self.sample.all() else self.given_index[self.sample]

    @cached_property
    def outcome(self) -> Floats:
        outcome = np.empty(len(self.ids.group))
        outcome[self.network.source] = self.row_outcome
        return outcome

    @property
    def outcome_values(self) -> Floats:
        """The outcome in any order, which may spare a copy."""
        return self.row_outcome if self.network.copies == 1 else self.outcome

    @cached_property
    def outcome_has_scale(self) -> bool:
        """Whether the outcome is numbers with more than two values."""
        outcome = self.row_outcome
        between = (outcome > outcome.min()) & (outcome < outcome.max())
        return self.categories is None and bool(between.any())

    @cached_property
    def outcome_scale(self) -> OutcomeScale:
        left, aliases = self.expressions.left, self.expressions.aliases

        def varying_columns(node: ast.expr) -> list[str]:
            """In the order in which they are written."""
            leaves = [leaf for leaf in ast.walk(node) if isinstance(leaf, ast.Name | ast.Call)]
            leaves.sort(key=lambda leaf: leaf.col_offset)
            names = dict.fromkeys(name for leaf in leaves for name in names_in(leaf, aliases))
            found = [self.frame[name] for name in names if name in self.frame]
            return [str(column.name) for column in found if (column != column.iloc[0]).any()]

        return OutcomeScale.read(self.expressions.outcome, left.tree, varying_columns)

    @property
    def written_factors(self) -> list[Factor]:
        """The formula's factors, with the base levels that it gives them."""
        return self.expressions.matrix.factors(self.spec)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The same as the coefficients have them: a level left out as collinear is a base too."""
        collinear = [omission.term for omission in self.terms.omitted if omission.is_collinear]
        factors = []
        for factor in self.written_factors:
            lost = filter(None, (term.level_of(factor) for term in collinear))
            factors.append(replace(factor, base=tuple(dict.fromkeys([*factor.base, *lost]))))
        return tuple(factors)

    def events(self, grid: Grid) -> Events:
        """The binary event at each of the grid's thresholds, in the order of the graph's rows."""
        graph = self.network.graph
        events = grid.events(self.row_outcome, graph.by_row(np.arange(len(self.ids.group_values))))
        return replace(events, above=self.above)

    def row_ids(self, rows: slice = slice(None)) -> tuple[Ints, Ints, Ints]:
        """The formula's sender, receiver and group for each of these rows of the graph."""
        network = self.network
        graph, clusters = network.graph, network.clusters
        ends = [
            take(clusters.node_ids[nodes], codes[rows])
            for nodes, codes in zip(clusters.nodes, graph.codes, strict=False)
        ]
        sender, receiver = ends[::-1] if network.swapped else ends
        if network.kind == "bipartite":
            receiver -= len(self.ids.sender_values)
        return sender, receiver, graph.group[graph.sender[rows]]

    def describe_row(self, row: int) -> str:
        """The ids of one row of the graph, for an error message."""
        sender, receiver, group = self.row_ids(slice(row, row + 1))
        return replace(self.ids, group=group).with_codes(sender, receiver).describe(0)

    def describe_dyad(self, rows: Ints) -> str:
        """The two ids that these rows of the graph share, in the order in which they are listed."""
        row = rows[self.network.primary[rows].argmax()]
        (sender,), (receiver,), _ = self.row_ids(slice(row, row + 1))
        ends = self.ids.sender_values[sender], self.ids.receiver_values[receiver]
        values = (value for end in ends for value in (end if isinstance(end, tuple) else [end]))
        return f"({', '.join(map(str, values))})"

    def with_ids(self, names: list[str]) -> pd.DataFrame:
        """A new frame of the sample's ids and these columns."""
        primary, codes = self.network.primary, np.empty((2, len(self.ids.group)), np.int64)
        codes[:, self.network.source[primary]] = [side[primary] for side in self.row_ids()[:2]]
        ids = self.ids.with_codes(*codes).columns(self.parsed.ids)
        return pd.DataFrame(ids | {name: self.frame[name] for name in names})

    def covariates(self, frame: pd.DataFrame, changed: Collection[str] = ()) -> dict[str, Floats]:
        """Every term's raw column on `frame`, the sample with some columns `changed`."""
        return self.expressions.reevaluate(self.spec, frame, changed)


def build_design(
    formula: str,
    data: Frame,
    scope: Mapping[str, Any],
    network: str | None,
    self_pairs: bool,
    missing: str,
    binary: bool,
) -> Design:
    """Read the formula, screen the rows and the terms, and warn of what was lost or looks wrong.

    `scope` holds the caller's variables, which the formula may name. `binary` says that the outcome
    is a link, as in `logit`.
    """
    check_choice("network", network, (None, "directed", "undirected", "bipartite"))
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("self_pairs", self_pairs, (False, True))
    if self_pairs and network == "undirected":
        raise DyadregError("self_pairs=True needs network='directed': a quadruple has four nodes.")
    interpretations = split_formula(
        formula, data.names, partial(for_three_effects, data, network or "directed")
    )
    parsed, guessed = choose_interpretation(interpretations, data, network == "bipartite")
    expressions = Expressions(parsed, data, scope, binary)
    given_kind, network = network, network_kind(parsed, data, network)
    of_one_kind: tuple[str, ...] = ()
    if network == "bipartite" != given_kind and not self_pairs:
        of_one_kind = columns_of_one_kind(parsed, data, given_kind)
    elif given_kind is None and not self_pairs:
        check_numbering(parsed, data)
    n_rows = len(data) * (2 if network == "undirected" else 1)
    if n_rows > MAX_ROWS:
        raise DyadregError(f"{n_rows:,} rows is past the limit of {MAX_ROWS:,}.")
    is_plain = not parsed.groups and network != "undirected"
    check_model(n_rows, len(expressions.factors), is_plain)

    # There is a step for each term, and one each for the rows, the network and the notes.
    with progress_bar(len(expressions.factors) + 3, "step", None, title="Setting up") as bar:
        rows = screen_rows(
            data, parsed, expressions, network, self_pairs, missing == "raise", of_one_kind
        )
        event = _check_outcome(rows, expressions.outcome, binary)
        columns = rows.values.columns
        if not columns:
            raise DyadregError(f"No term is left to estimate: {parsed.covariates} is {ONE_LEVEL}.")
        check_model(n_rows, len(columns), is_plain)
        bar.total = len(columns) + 3
        bar.update()

        def in_graph_order() -> Iterator[Floats]:
            for column in columns.values():
                bar.update()
                yield take(column, index.source)

        with one_blas_thread():  # Once woken, BLAS threads spin on the cores that the fit needs.
            index = index_network(rows.ids, network, self_pairs, strata(parsed, rows.ids))
            on_quadruples = check_quadruples(data, parsed, index)
            described = expressions.matrix.model_terms(rows.values.spec)
            terms = screen_terms(index.graph, list(described.values()), in_graph_order())
        bar.update()

        empty = (name for name, members in rows.values.terms.items() if not members)
        one_level = tuple(Omission(Term.plain(name), ONE_LEVEL) for name in empty)
        terms = replace(terms, omitted=terms.omitted + one_level)

        # Remarks are for the summary, and are not warned of.
        split, remarks = split_notes(data, rows, index, parsed)
        dropped = dropped_notes(rows, data, parsed)
        if list(rows.dropped) == [SECOND_DIRECTION]:  # The user has said that it adds nothing.
            dropped, remarks = [], [*dropped, *remarks]
        notes = [*guessed, *expressions.notes, *rows.notes, *event, *on_quadruples]
        notes += dropped + omitted_notes(
            rows.frame, terms.omitted, terms.kept, {*parsed.sender_keys, *parsed.receiver_keys}
        )
        notes += reversed_sign_notes(rows, expressions, described, terms.omitted)
        notes += ratio_notes(expressions)
        notes += split
        notes += _data_notes(rows, index, parsed, expressions, terms.names)
    warn_each(notes)
    return Design(
        parsed=parsed,
        expressions=expressions,
        spec=rows.values.spec,
        given={name: data.snapshot(name) for name in expressions.columns},
        row_outcome=take(rows.values.outcome, index.source),
        categories=None if binary else rows.values.categories,
        ids=rows.ids.without_codes,
        network=index,
        terms=terms,
        self_pairs=self_pairs,
        sample=rows.sample,
        given_index=data.index,
        dropped=rows.dropped,
        notes=(*notes, *remarks),
        members=rows.values.terms,
        period_ranks=period_ranks(parsed, data, rows.ids),
        above=binary,
    )


def _check_outcome(rows: Rows, name: str, binary: bool) -> list[Note]:
    """Refuse an outcome that cannot be fitted. If a link has labels, note which is the event."""
    outcome, categories = rows.values.outcome, rows.values.categories
    if binary and np.any(other := (outcome != 0) & (outcome != 1)):
        example = categories[1] if categories else float(outcome[other][0])
        spelled = written(name) if name in rows.frame else name
        event = f"{spelled} == {example!r}" if categories else f"{spelled} > {outcome.min():g}"
        raise DyadregError(
            f"The outcome {name} of logit must be 0/1 or True/False, but holds other values. "
            f"Write an event such as I({event}), or use distreg."
        )
    if outcome.min() == outcome.max():
        raise DyadregError(
            f"The outcome {name} takes one value only. If the data lists only the links that "
            "exist, add the other pairs with dyadreg.complete_pairs."
        )
    if binary and categories:
        return [Note(f"The event is {name} = {categories[1]!r}, the higher of its two labels.")]
    return []


def _data_notes(
    rows: Rows,
    network: Network,
    parsed: ParsedFormula,
    expressions: Expressions,
    terms: tuple[str, ...],
) -> list[Note]:
    """A note for each sign that the screened data is not what the call says it is."""
    notes = []
    if network.kind == "directed":
        notes += direction_notes(rows, network)
    if network.kind == "undirected" and SECOND_DIRECTION not in rows.dropped:
        check_symmetry(rows, terms)
    check_extremes(rows, terms)
    check_missing_ids(rows.ids, parsed)
    notes += text_column_notes(rows.frame, expressions.outcome, expressions.uses)
    notes += absent_zero_notes(rows, network, expressions.outcome_columns)
    return notes
