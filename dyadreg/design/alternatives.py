"""Advice on fixed effects that cannot be fitted: the models that these data can estimate instead.

Each candidate is set up on the user's ids, and is suggested only if it has quadruples to speak of.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dyadreg.arrays import Ints, Mask
from dyadreg.design.data.columns import Frame, is_missing, rows_of
from dyadreg.design.data.ids import Ids, encode_ids
from dyadreg.design.formula.parse import ParsedFormula, split_formula, written
from dyadreg.design.network.indexing import Network, index_network, repeats
from dyadreg.design.roles import is_period, network_kind, strata
from dyadreg.errors import DyadregError, counted
from dyadreg.vocabulary.notes import Note

Keys = tuple[str, ...]
_MOST_COLUMNS = 50  # Only so many are tried as the column that tells a pair's rows apart.
# A handful of quadruples can arise by accident, as when two players swap teams within a year.
_LEAST_PER_ROW = 0.01


def repeated_pairs(
    data: Frame, parsed: ParsedFormula, network: str, ids: Ids, sample: Mask, in_formula: list[str]
) -> DyadregError:
    """The error for a pair that has several rows in one group."""
    again, earlier = repeats(ids, unordered=False)
    keys = _telling_apart(data, parsed, sample, again, earlier, in_formula)
    sides = (*parsed.sender_keys, *parsed.groups), (*parsed.receiver_keys, *parsed.groups)
    advice = keys and _models_with(data, network, *sides, keys)
    return DyadregError(
        f"The pair {ids.describe(again[0])} appears more than once "
        f"({counted(len(again), 'repeated row')} in all). "
        + (
            advice
            or "Sum or drop the repeats, or add a column that tells them apart after the '|'."
        )
    )


def for_three_effects(data: Frame, network: str, names: list[str]) -> str:
    """What to write in place of three plain fixed effects, or nothing if no candidate works."""
    if not set(names) <= set(data.names):
        return ""
    periods = [
        name
        for name in names
        if is_period(name, data.read(name, "after the '|'").dropna().drop_duplicates())
    ]
    third = (periods or names)[-1]
    sender, receiver = ((name,) for name in names if name != third)
    if _has_quadruples(data, network, two := _effects(sender, receiver)):
        return f"Write '| {two}', with the term C({written(third)}) before the '|'."
    return _models_with(data, network, sender, receiver, (third,))


def check_quadruples(data: Frame, parsed: ParsedFormula, network: Network) -> list[Note]:
    """Refuse a network without a quadruple, and warn of one with few if other effects have many."""
    if _has_enough(network):
        return []
    sides, advice = (parsed.sender_keys, parsed.receiver_keys), ""
    if parsed.groups:
        advice = _models_with(data, network.kind, *sides, parsed.groups)
    if count := network.n_observed_quadruples:
        fact = f"These fixed effects leave only {counted(count, 'quadruple')}."
        return [Note(fact, advice)] if advice else []
    if (periods := network.periods) is not None:
        cause = "no two senders and two receivers are observed together in two of them"
        if len(periods.rows) == 1:
            cause = "each pair is observed in one only"
        raise DyadregError(
            f"Pair effects compare periods, but {cause}. The fixed effects would then predict "
            f"every row. {advice or 'Add periods.'}"
        )
    if not (advice or parsed.has_products):
        advice = "If the data lists only positive flows, add the rest with dyadreg.complete_pairs."
    message = (
        f"The data has {counted(network.n_senders, 'sender')} and "
        f"{counted(network.n_receivers, 'receiver')} but no quadruple. The method needs at least "
        "four nodes: two senders that are both observed with the same two receivers."
    )
    raise DyadregError(f"{message} {advice}".strip())


def _telling_apart(
    data: Frame,
    parsed: ParsedFormula,
    sample: Mask,
    again: Ints,
    earlier: Ints,
    in_formula: list[str],
) -> Keys:
    """A column that differs wherever a pair repeats, or else a period and one column more."""
    names = [n for n in data.names if isinstance(n, str) and data.names.count(n) == 1]
    differs, n_values, periods = {}, {}, []
    for name in [name for name in names if name not in parsed.ids][:_MOST_COLUMNS]:
        try:
            codes, values = rows_of(data.read(name, "in the data"), sample).factorize()
        except (TypeError, NotImplementedError):  # It holds lists, or the like.
            continue
        if is_period(name, values.to_series()):
            periods.append(name)
        elif name in in_formula:
            continue
        differs[name], n_values[name] = codes[again] != codes[earlier], len(values)
    in_order = sorted(differs, key=lambda name: (name not in periods, n_values[name]))
    candidates: list[Keys] = [(name,) for name in in_order]
    candidates += [(period, name) for period in periods for name in in_order]
    for keys in sorted(candidates, key=lambda keys: keys[0] not in periods):
        if np.logical_or.reduce([differs[name] for name in keys]).all():
            return keys
    return ()


def _models_with(data: Frame, network: str, sender: Keys, receiver: Keys, period: Keys) -> str:
    """The models in which `period` tells a pair's rows apart, as a list for an error message."""
    lines = [
        f"- '| {effects}' {use}."
        for effects, use in _working(data, network, sender, receiver, period)
    ]
    if not lines:
        return ""
    return "\n".join(["These fixed effects have quadruples in your data:", *lines])


def _working(
    data: Frame, network: str, sender: Keys, receiver: Keys, period: Keys
) -> Iterator[tuple[str, str]]:
    """Each model's fixed effects, and what it is for."""
    one, other, each = ("^".join(map(written, keys)) for keys in (sender, receiver, period))
    pair = (*sender, *receiver)
    by_period = _effects((*sender, *period), (*receiver, *period))
    if _has_quadruples(data, network, by_period):
        yield by_period, f"compares pairs within each {each}"
        if _has_quadruples(data, network, with_pairs := f"{by_period} + {_effects(pair)}"):
            yield with_pairs, "adds pair effects, for variables that change within a pair"
        # The other models would treat a node's two roles as two things.
        without_period = ParsedFormula("", "", "", sender, receiver, ())
        if network_kind(without_period, data, network) != "bipartite":
            return
    nests = f"nests {one}, {other} and {each} effects"
    uses = {
        _effects(sender, (*receiver, *period)): nests,
        _effects((*sender, *period), receiver): nests,
        _effects(pair, period): "serves variables that change within a match",
    }
    yield from (item for item in uses.items() if _has_quadruples(data, network, item[0]))
    if _has_quadruples(data, network, plain := _effects(sender, receiver), allows_repeats=True):
        columns = list(dict.fromkeys(pair))
        yield (
            plain,
            f"serves variables that do not, on one row for each match: drop_duplicates({columns})",
        )


def _effects(*fixed_effects: Sequence[str]) -> str:
    return " + ".join("^".join(map(written, dict.fromkeys(keys))) for keys in fixed_effects)


def _has_quadruples(data: Frame, network: str, effects: str, allows_repeats: bool = False) -> bool:
    """Whether a model with these fixed effects could be set up."""
    try:
        parsed = split_formula(f"y ~ x | {effects}", data.names)[0]
        kind = network_kind(parsed, data, network)
        columns = [data.read(name, "after the '|'") for name in parsed.ids]
        is_complete = ~np.logical_or.reduce([is_missing(column) for column in columns])
        complete = [rows_of(column, is_complete) for column in columns]
        ids = encode_ids(complete, kind == "bipartite", parsed.widths)
    except (DyadregError, ValueError):
        return False
    keep = np.ones(len(ids.sender), bool) if kind == "bipartite" else ids.sender != ids.receiver
    if not allows_repeats and len(repeats(ids, unordered=False)[0]):
        return False
    keep[repeats(ids, unordered=kind == "undirected")[0]] = False
    if not keep.any():
        return False
    ids = ids.select(keep)
    return _has_enough(index_network(ids, kind, False, strata(parsed, ids)))


def _has_enough(network: Network) -> bool:
    return network.n_observed_quadruples > _LEAST_PER_ROW * network.graph.n_rows / network.copies
