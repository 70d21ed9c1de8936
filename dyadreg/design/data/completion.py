"""Complete an edge list with the pairs it leaves out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame

from dyadreg.design.data.frame import Frame
from dyadreg.design.data.ids import Ids, encode_ids
from dyadreg.design.data.node_tables import Covariates, pair_covariates, read_node_tables
from dyadreg.design.data.values import is_missing
from dyadreg.design.network.indexing import repeats
from dyadreg.errors import DyadregError, check_choice, counted, listed
from dyadreg.runtime.limits import check_memory
from dyadreg.vocabulary.notes import Note, warn_each

# The memory check allows this much for each pair, and for each of its columns.
_BYTES_PER_PAIR = 16
_BYTES_PER_CELL = 20


def complete_pairs(
    data: IntoFrame,
    sender: str,
    receiver: str,
    *,
    fill: Mapping[str, Any],
    groups: str | Sequence[str] | None = None,
    network: str = "directed",
    self_pairs: bool = False,
    nodes: IntoFrame | Sequence[IntoFrame] | None = None,
    node_id: str | Sequence[str] | None = None,
    covariates: Covariates | None = None,
) -> pd.DataFrame:
    """Add the pairs that an edge list leaves out, and compute their covariates from a table.

    The nodes of a group are the ids that appear in it, so a node with no listed row stays out, even
    if `nodes` has it.

    Parameters
    ----------
    data : DataFrame
        A frame, as in `distreg`, with one row for each listed pair.
    sender, receiver : str
        The id columns.
    fill : mapping
        The value of each column in the added rows, as in ``{"flow": 0}``. Other columns are
        missing there, so compute covariates with `nodes`, or merge them in afterwards.
    groups : str or list of str, optional
        Columns such as a year. Pairs are completed within each group.
    network : {"directed", "undirected", "bipartite"}
        An undirected pair is added once, if neither direction is listed. A bipartite network
        pairs each sender with each receiver.
    self_pairs : bool
        Whether to add pairs of a node with itself. Listed ones are kept either way.
    nodes : DataFrame, or two of them, optional
        A table with one row for each id. A bipartite network may give the senders' table and the
        receivers'.
    node_id : str, or two of them, optional
        The column of `nodes` that holds the ids; by default its index.
    covariates : callable, optional
        Takes the senders' and the receivers' rows of `nodes`, as two pandas frames with the same
        index, and returns a dict of new columns. It is called on one block of pairs at a time, so a
        pair's values must depend on its two rows alone. Whole numbers in them never overflow.

    Returns
    -------
    pandas.DataFrame
        The listed rows, unchanged and in order, and then the added ones. With `nodes`, the two id
        columns are categorical, which saves memory.

    See Also
    --------
    distreg : Fit a distribution regression, in which an absent pair is unobserved and not zero.
    logit : Fit a model of links, which needs the pairs without a link too.
    distance_km : The distance between two places, from their coordinates.

    Examples
    --------
    >>> flows = pd.DataFrame({"origin": ["A", "B"], "dest": ["B", "C"], "flow": [5, 2]})
    >>> complete_pairs(flows, "origin", "dest", fill={"flow": 0})
      origin dest  flow
    0      A    B     5
    1      B    C     2
    2      A    C     0
    3      B    A     0
    4      C    A     0
    5      C    B     0
    >>> towns = pd.DataFrame({"state": ["X", "X", "Y"]}, index=["A", "B", "C"])
    >>> complete_pairs(
    ...     flows, "origin", "dest", fill={"flow": 0}, nodes=towns,
    ...     covariates=lambda o, d: {"border": o.state != d.state},
    ... ).head(3)
      origin dest  flow  border
    0      A    B     5   False
    1      B    C     2    True
    2      A    C     0    True
    """
    check_choice("network", network, ("directed", "undirected", "bipartite"))
    if isinstance(groups, str):
        groups = [groups]
    keys = [sender, receiver, *(groups or ())]
    frame = Frame(data)
    names = [name for name in frame.names if name in (*frame.columns, *keys)]
    columns = {name: frame.read(name, "in the data") for name in names}
    if not isinstance(fill, Mapping):
        raise DyadregError("fill must map columns to values, as in fill={'flow': 0}.")
    if len({*keys, *fill}) < len(keys) + len(fill):
        raise DyadregError("sender, receiver, groups and fill must all name different columns.")
    for name in [*keys, *fill]:
        column = frame.read(name, "given to complete_pairs")
        if name in keys and (count := int(is_missing(column).sum())):
            raise DyadregError(
                f"{name!r} is missing in {counted(count, 'row')}. If that is the id 'NA', read "
                "the file with keep_default_na=False."
            )
    ids = encode_ids([columns[name] for name in keys], network == "bipartite")
    if len(again := repeats(ids, unordered=False)[0]):
        raise DyadregError(
            f"The pair {ids.describe(again[0])} appears more than once. For a panel, pass "
            "groups='year'; otherwise sum or drop the repeats."
        )

    tables = read_node_tables(nodes, node_id, covariates, ids, network == "bipartite")

    added = _absent(ids, network, self_pairs, len(columns))
    if len(added.group) and (unfilled := [name for name in columns if name not in [*keys, *fill]]):
        note = Note(
            f"No value for {listed(unfilled)} in the {counted(len(added.group), 'added row')}, "
            "which a model would drop.",
            "Compute covariates with nodes=, or merge them in after completing the pairs.",
        )
        warn_each([note])
    if tables is None or covariates is None:
        return _with_rows(columns, added.columns(keys), fill, len(added.group))

    ends = np.append(ids.sender, added.sender), np.append(ids.receiver, added.receiver)
    others = {name: column for name, column in columns.items() if name not in keys[:2]}
    found = dict(_with_rows(others, added.group_columns(keys[2:]), fill, len(added.group)).items())
    del added
    for name, codes, values in zip(
        keys, ends, (ids.sender_values, ids.receiver_values), strict=False
    ):
        levels = pd.Index(values, tupleize_cols=False)
        found[name] = pd.Series(pd.Categorical.from_codes(codes, levels))
    found = {name: found[name] for name in columns}
    return pd.DataFrame(found | pair_covariates(tables, ends, covariates, columns), copy=False)


def _with_rows(
    columns: dict[str, pd.Series], ids: dict[str, pd.Index], fill: Mapping[str, Any], count: int
) -> pd.DataFrame:
    """The listed columns, followed by `count` rows with these ids and the values of `fill`."""
    frame = pd.DataFrame(columns)
    if count == 0:
        return frame
    new = pd.DataFrame({**ids, **fill}, index=pd.RangeIndex(count))
    for name in fill:
        if frame[name].dtype.kind == "b" and not pd.isna(fill[name]) and fill[name] in (0, 1):
            new[name] = new[name].astype(bool).astype(frame[name].dtype)
        elif isinstance(frame[name].dtype, pd.CategoricalDtype):
            if fill[name] not in frame[name].cat.categories:
                raise DyadregError(f"Add {fill[name]!r} to the categories of {name!r} first.")
            new[name] = new[name].astype(frame[name].dtype)
    return pd.concat([frame, new], ignore_index=True)


def _absent(ids: Ids, network: str, self_pairs: bool, n_columns: int) -> Ids:
    """The pairs to add."""
    order = np.argsort(ids.group, kind="stable")
    members = []
    for rows in np.split(order, np.cumsum(np.bincount(ids.group))[:-1]):
        senders = np.unique(ids.sender[rows])
        receivers = np.unique(ids.receiver[rows])
        if network != "bipartite":
            senders = receivers = np.union1d(senders, receivers)
        members.append((rows, senders, receivers))
    size = sum(len(senders) * len(receivers) for _, senders, receivers in members)
    remedy = "A model needs only the observed pairs; complete a smaller set of nodes."
    n_bytes = size * (_BYTES_PER_PAIR + _BYTES_PER_CELL * n_columns)
    check_memory(n_bytes, f"A list of {size:,} pairs", remedy)

    found = []
    for group, (rows, senders, receivers) in enumerate(members):
        absent = np.ones((len(senders), len(receivers)), bool)
        listed_senders = senders.searchsorted(ids.sender[rows])
        listed_receivers = receivers.searchsorted(ids.receiver[rows])
        absent[listed_senders, listed_receivers] = False
        if network == "undirected":
            absent = np.triu(absent & absent.T)
        if network != "bipartite" and not self_pairs:
            np.fill_diagonal(absent, False)
        by_sender = np.repeat(senders, np.count_nonzero(absent, axis=1))
        by_receiver = np.broadcast_to(receivers, absent.shape)[absent]
        found.append((by_sender, by_receiver, np.broadcast_to(np.uint32(group), len(by_sender))))
    sender, receiver, groups = (
        found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
    )
    return replace(ids, sender=sender, receiver=receiver, group=groups)
