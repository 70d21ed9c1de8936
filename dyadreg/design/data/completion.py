"""Complete an edge list with the pairs that it leaves out, and give every pair its covariates."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Ints, chunks
from dyadreg.design.data.columns import Frame, is_missing
from dyadreg.design.data.ids import Ids, encode_ids
from dyadreg.design.network.indexing import repeats
from dyadreg.errors import DyadregError, check_choice, counted, listed, warn
from dyadreg.runtime.limits import check_memory
from dyadreg.runtime.progress import progress_bar

# --------------------------------------------------------------------------------------------------
# Compute the covariates of pairs from a table of their nodes.

Covariates = Callable[[pd.DataFrame, pd.DataFrame], Mapping[str, Any] | pd.DataFrame]
Columns = dict[str, pd.Series]
Tables = tuple[pd.DataFrame, pd.DataFrame]  # The senders' and the receivers', by code.

_BLOCK = 2**17  # Pairs.
# These are the sizes of the samples of pairs that are computed again, as a check.
_LARGE_PROBE = 5000
_SMALL_PROBES = 100, 10, 3, 3, 3, 2, 2, 2, 2
_WORKING_BLOCKS = 4  # Room is left for this many blocks of the new columns.
_EARTH_RADIUS_KM = 6371.0
_EXAMPLE = "covariates=lambda o, d: {'border': o.state != d.state}"


def distance_km(lat1: ArrayLike, lon1: ArrayLike, lat2: ArrayLike, lon2: ArrayLike) -> Floats:
    """The great-circle distance between places, on a sphere of radius 6,371 km.

    Parameters
    ----------
    lat1, lon1 : float or array
        The first places' latitudes and longitudes, in degrees.
    lat2, lon2 : float or array
        Those of the second places. Arrays are matched by position.

    Returns
    -------
    float or numpy.ndarray
        Kilometres; NaN where a coordinate is missing.

    See Also
    --------
    complete_pairs : Give every pair of nodes its distance.

    Examples
    --------
    >>> round(float(distance_km(48.86, 2.35, 51.51, -0.13)))  # Paris to London
    343
    """
    given = {"lat1": lat1, "lon1": lon1, "lat2": lat2, "lon2": lon2}
    first, first_east, second, second_east = (_half_radians(*one) for one in given.items())
    north, east = np.sin(second - first) ** 2, np.sin(second_east - first_east) ** 2
    # The product of the latitudes' cosines is cos²(their mean) − north, which saves a cosine.
    haversine = north + (np.cos(first + second) ** 2 - north) * east
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))


def _half_radians(name: str, given: Any) -> Floats:
    try:
        is_series = isinstance(given, pd.Series)
        degrees = given.to_numpy(float, na_value=np.nan) if is_series else np.asarray(given, float)
    except (TypeError, ValueError):
        raise DyadregError(f"{name} must be numbers, in decimal degrees.") from None
    limit = 90 if name.startswith("lat") else 360
    if (outside := np.abs(degrees) > limit).any():
        raise DyadregError(
            f"{name} must lie within ±{limit} degrees, but holds {degrees[outside][0]:g}. Give "
            "each place's latitude and then its longitude, and not projected coordinates."
        )
    return degrees * (np.pi / 360)


def read_node_tables(
    nodes: Any, node_id: Any, covariates: Any, ids: Ids, bipartite: bool
) -> Tables | None:
    """The arguments of `complete_pairs` as a table for each side, or None if there are none."""
    if nodes is None and node_id is None and covariates is None:
        return None
    if nodes is None or not callable(covariates):
        raise DyadregError(f"Give both nodes=, a table of the nodes, and a function: {_EXAMPLE}.")
    sides = []
    for name, given in (("nodes", nodes), ("node_id", node_id)):
        are_two = isinstance(given, tuple | list)
        if are_two and not (bipartite and len(given) == 2):
            raise DyadregError(
                f"Give one {name}=; or, with network='bipartite', the senders' and the receivers'."
            )
        sides.append(given if are_two else (given, given))
    values = ids.sender_values, ids.receiver_values
    (senders, of_senders), (receivers, of_receivers) = map(_by_code, *sides, values)
    is_one_table = sides[0][0] is sides[0][1] and sides[1][0] == sides[1][1]
    count = len(of_senders & of_receivers) if is_one_table else len(of_senders) + len(of_receivers)
    if count:
        warn(
            f"Left out {counted(count, 'node')} of nodes= with no listed row. To keep one, list "
            "any of its pairs with the value of fill."
        )
    return senders, receivers


def _by_code(nodes: Any, node_id: str | None, values: list[Any]) -> tuple[pd.DataFrame, set[Any]]:
    """The table's row for each of these ids, and its other ids."""
    frame = Frame(nodes)
    table = pd.DataFrame({name: frame.read(name, "in nodes") for name in frame.names})
    if node_id is None:
        keys, where = frame.index.to_flat_index(), "The index of nodes"
    else:
        keys, where = pd.Index(frame.read(node_id, "given as node_id")), f"{node_id!r} in nodes"
    known = keys.notna()
    keys, table = pd.Index(keys[known].tolist(), object, tupleize_cols=False), table[known]
    if len(repeated := keys[keys.duplicated()].unique()):
        raise DyadregError(
            f"{where} repeats {counted(len(repeated), 'id')}: {listed([*map(repr, repeated)])}. "
            "Keep one row for each node, and merge in what changes over time afterwards."
        )
    rows = keys.get_indexer(pd.Index(values, object, tupleize_cols=False))
    if lacking := [repr(value) for value, row in zip(values, rows, strict=True) if row < 0]:
        example = f" Its ids are like {keys[0]!r}." if len(keys) else ""
        raise DyadregError(
            f"{where} lacks {counted(len(lacking), 'id')} of the data: {listed(lacking)}.{example} "
            "Add them, or check that node_id= names a column of the same type as the data's ids."
        )
    return table.take(rows), set(keys.delete(rows))


def pair_covariates(
    tables: Tables, ends: tuple[Ints, Ints], covariates: Covariates, taken: Collection[str]
) -> Columns:
    """The new columns, for the pairs whose codes are `ends`. Names in `taken` are refused."""
    tables = _whole_as(tables[0], "int64"), _whole_as(tables[1], "int64")
    whole_numbers = _whole_numbers_read(tables, ends, covariates)

    def of(pairs: slice | Ints) -> Columns:
        """A column of whole numbers becomes floats from the first pairs for which it overflows."""
        nonlocal tables
        both = tables[0].take(ends[0][pairs]), tables[1].take(ends[1][pairs])
        with np.errstate(all="ignore"):  # NumPy would warn of the log of a number that overflowed.
            found = _evaluate(covariates, *both, pd.RangeIndex(n_pairs)[pairs])
        for name in whole_numbers:
            if _overflows(name, both, covariates, found):
                whole_numbers.remove(name)
                senders, receivers = (_whole_as(table, "float64", [name]) for table in tables)
                tables = senders, receivers
                return of(pairs)
        return found

    n_pairs, rng = len(ends[0]), np.random.default_rng(0)
    with progress_bar(n_pairs, "pair", None, title="Covariates") as bar:
        for pairs in chunks(n_pairs, _BLOCK):
            block = of(pairs)
            if pairs.start == 0:
                _check_new(block, taken, n_pairs)
                columns = {name: _GrowingColumn(n_pairs, one.dtype) for name, one in block.items()}
            for name, column in columns.items():
                column.append(block[name])
            bar.update(pairs.stop - pairs.start)
    whole = {name: column.whole() for name, column in columns.items()}
    # A pair's values must be the same in any company: among pairs from all blocks, or nearly alone.
    probe = rng.choice(n_pairs, min(_LARGE_PROBE, (n_pairs + 1) // 2), replace=False)
    _check_same(whole, of(np.sort(probe)))
    for size in _SMALL_PROBES:
        probe = np.unique(rng.integers(n_pairs, size=size))
        _check_same(whole, _tried(partial(of, probe)))
    return whole


def _tried(evaluate: Callable[[], Columns]) -> Columns:
    """No columns if it fails, since some sound functions cannot take very few rows, or floats."""
    try:
        with np.errstate(all="ignore"):
            return evaluate()
    except Exception:  # The user's function may run any code.
        return {}


def _whole_numbers_read(
    tables: Tables, ends: tuple[Ints, Ints], covariates: Covariates
) -> list[str]:
    """The columns of whole numbers without which the covariates would fail, or would differ."""
    both = [table.take(codes[:_LARGE_PROBE]) for table, codes in zip(tables, ends, strict=True)]

    def computed_without(names: list[str]) -> Columns:
        senders, receivers = (table.drop(columns=names, errors="ignore") for table in both)
        return _tried(
            partial(_evaluate, covariates, senders, receivers, pd.RangeIndex(len(senders)))
        )

    names = dict.fromkeys(name for table in tables for name in table.select_dtypes("integer"))
    with_all = computed_without([])
    return [name for name in names if not _all_agree(with_all, computed_without([name]))]


def _overflows(name: str, ends: Tables, covariates: Covariates, found: Columns) -> bool:
    """Whether the covariates `found` for these pairs change when one column has unlimited room.

    Floats show that quickly. But a code such as 1001 may be cut up as text, or be too long for a
    float, so Python's own integers have the last word wherever the function can take them.
    """

    def computed_as(kind: str) -> Columns:
        senders, receivers = (_whole_as(table, kind, [name]) for table in ends)
        index = next(iter(found.values())).index
        return _tried(partial(_evaluate, covariates, senders, receivers, index))

    if not found or _all_agree(found, in_floats := computed_as("float64")):
        return False
    unlimited = computed_as("object") or in_floats
    return bool(unlimited) and not _all_agree(found, unlimited)


def _all_agree(one: Columns, other: Columns) -> bool:
    return one.keys() == other.keys() and all(
        _agree(one[name].infer_objects(), other[name].infer_objects()) for name in one
    )


def _whole_as(table: pd.DataFrame, kind: str, names: Collection[str] | None = None) -> pd.DataFrame:
    """The table with its whole numbers, or those named, in this type or in its nullable twin."""
    nullable = {"int64": "Int64", "float64": "Float64"}.get(kind, kind)
    whole = {
        name: table[name].astype(kind if isinstance(dtype, np.dtype) else nullable)
        for name, dtype in table.dtypes.items()
        if dtype.kind in "iu" and (names is None or name in names)
        if not (table[name].notna().any() and int(table[name].max()) >= 2**63)
    }
    converted = table.copy(deep=False)
    for name, column in whole.items():
        converted[name] = column.array
    return converted


class _GrowingColumn:
    """A column that is filled one block at a time.

    Numbers of the first block's type are written in place, which spares a copy. From the first
    block of any other type on, blocks are kept and joined at the end, so that no value is cast.
    """

    def __init__(self, length: int, dtype: Any) -> None:
        is_plain = isinstance(dtype, np.dtype) and dtype.kind in "fiub"
        self.array = np.empty(length, dtype) if is_plain else np.empty(0)
        self.n_filled = 0
        self.waiting: list[pd.Series] = []

    def append(self, block: pd.Series) -> None:
        if self.waiting or block.dtype != self.array.dtype:
            self.waiting.append(block)
        else:
            self.array[self.n_filled : self.n_filled + len(block)] = block
            self.n_filled += len(block)

    def whole(self) -> pd.Series:
        filled = [pd.Series(self.array[: self.n_filled], copy=False)] if self.n_filled else []
        return pd.concat(filled + self.waiting, ignore_index=True) if self.waiting else filled[0]


def _evaluate(
    covariates: Covariates, senders: pd.DataFrame, receivers: pd.DataFrame, index: pd.Index
) -> Columns:
    try:
        returned = covariates(senders.set_axis(index), receivers.set_axis(index))
    except (TypeError, AttributeError) as error:
        hidden = [name for name in (*senders, *receivers) if hasattr(pd.DataFrame, str(name))]
        if not (hidden and re.search("method|function", str(error))):
            raise
        raise DyadregError(
            f"covariates failed with {error!r}. The column {hidden[0]!r} is named like a method of "
            f"pandas, so write o[{hidden[0]!r}], and not o.{hidden[0]}."
        ) from error
    if not isinstance(returned, Mapping | pd.DataFrame):
        raise DyadregError(f"covariates must return a dict of columns, as in {_EXAMPLE}.")
    columns = {}
    for name, values in returned.items():
        is_aligned = not isinstance(values, pd.Series) or values.index.equals(index)
        if np.shape(values) != (len(index),) or not is_aligned:
            raise DyadregError(
                f"covariates must give {name!r} one value for each pair, in the order of its two "
                "frames. For a column named like a method of pandas, write o['size'], not o.size."
            )
        columns[name] = pd.Series(values, index, copy=False)
    return columns


def _check_new(block: Columns, taken: Collection[str], n_pairs: int) -> None:
    """Check, from the first block, that the new columns have free names and fit in memory."""
    if clashes := [name for name in block if name in taken]:
        raise DyadregError(
            f"covariates gives {clashes[0]!r}, which the data has already. Drop or rename one."
        )
    n_bytes = sum(column.memory_usage(index=False) / len(column) for column in block.values())
    check_memory(
        n_bytes * (n_pairs + _WORKING_BLOCKS * min(n_pairs, _BLOCK)),
        f"A list of {n_pairs:,} pairs with {counted(len(block), 'covariate')}",
        "Compute fewer covariates, or complete a smaller set of nodes.",
    )


def _check_same(whole: Columns, again: Columns) -> None:
    """Check the columns against some of their pairs, computed `again` without the others."""
    for name, column in again.items():
        if not _agree(column, whole[name].take(column.index)):
            raise DyadregError(
                f"{name!r} depends on other pairs, as a mean, a rank or a random draw does, but "
                "covariates sees only one block of pairs at a time. Compute that in nodes first, "
                "or in the completed pairs afterwards."
            )


def _agree(one: pd.Series, other: pd.Series) -> bool:
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        first, second = (column.to_numpy(float, na_value=np.nan) for column in (one, other))
        # Vector instructions may round the last digit differently, in single precision too.
        tolerance = 1e-5 if np.float32 in (one.dtype, other.dtype) else 1e-9
        return np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True)
    if one.dtype.kind == other.dtype.kind == "b" and one.dtype == other.dtype:
        return one.equals(other)
    return one.astype(object).equals(other.astype(object))


# --------------------------------------------------------------------------------------------------
# Complete an edge list with the pairs it leaves out.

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
        warn(
            f"No value for {listed(unfilled)} in the {counted(len(added.group), 'added row')}, "
            "which a model would drop. Compute covariates with nodes=, or merge them in after "
            "completing the pairs."
        )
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
