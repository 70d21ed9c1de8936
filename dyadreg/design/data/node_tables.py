"""Compute the covariates of pairs from a table of their nodes."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Ints, chunks
from dyadreg.design.data.frame import Frame
from dyadreg.design.data.ids import Ids
from dyadreg.errors import DyadregError, counted, listed
from dyadreg.runtime.progress import progress_bar

Covariates = Callable[[pd.DataFrame, pd.DataFrame], Mapping[str, Any] | pd.DataFrame]
Tables = tuple[pd.DataFrame, pd.DataFrame]  # The senders' and the receivers', by code.

_BLOCK = 2**17  # Pairs.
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
    senders, receivers = map(_by_code, *sides, values)
    return senders, receivers


def _by_code(nodes: Any, node_id: str | None, values: list[Any]) -> pd.DataFrame:
    """The table's row for each of these ids."""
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
        remedy = "Add them, or leave their rows out of the data."
        if 2 * len(lacking) > len(values):
            example = f"Its ids are like {keys[0]!r}. " if len(keys) else ""
            remedy = example + (
                "Name the column of ids with node_id=."
                if node_id is None
                else "Give both the same type, and the same leading zeros."
            )
        raise DyadregError(
            f"{where} lacks {counted(len(lacking), 'id')} of the data: {listed(lacking)}. {remedy}"
        )
    return table.take(rows)


def pair_covariates(
    tables: Tables, ends: tuple[Ints, Ints], covariates: Covariates, taken: Collection[str]
) -> dict[str, pd.Series]:
    """The new columns, for the pairs whose codes are `ends`. Names in `taken` are refused."""

    def of(pairs: slice) -> dict[str, pd.Series]:
        index = pd.RangeIndex(pairs.start, pairs.stop)
        both = (table.take(codes[pairs]) for table, codes in zip(tables, ends, strict=True))
        return _columns(covariates(*(rows.set_axis(index) for rows in both)), index)

    n_pairs = len(ends[0])
    with progress_bar(n_pairs, "pair", None, title="Covariates") as bar:
        for pairs in chunks(n_pairs, _BLOCK):
            block = of(pairs)
            if pairs.start == 0:
                _check_first(block, of(slice(pairs.stop // 3, pairs.stop // 2 + 1)), taken)
                columns = {name: _GrowingColumn(n_pairs, one.dtype) for name, one in block.items()}
            for name, column in columns.items():
                column.append(block[name])
            bar.update(pairs.stop - pairs.start)
    return {name: column.whole() for name, column in columns.items()}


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


def _columns(returned: Any, index: pd.Index) -> dict[str, pd.Series]:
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


def _check_first(
    block: dict[str, pd.Series], again: dict[str, pd.Series], taken: Collection[str]
) -> None:
    """Check the first block, against some of its pairs computed `again` without the others."""
    for name, column in again.items():
        if name in taken:
            raise DyadregError(
                f"covariates gives {name!r}, which the data has already. Drop or rename one."
            )
        before = block[name].loc[column.index]
        if column.dtype.kind == "f":
            now, then = (one.to_numpy(float, na_value=np.nan) for one in (column, before))
            is_same = np.allclose(now, then, rtol=1e-9, atol=0, equal_nan=True)
        else:
            is_same = column.astype(object).equals(before.astype(object))
        if not is_same:
            raise DyadregError(
                f"{name!r} depends on other pairs, as a mean, a rank or a random draw does, but "
                "covariates sees only one block of pairs at a time. Compute that in nodes first, "
                "or in the completed pairs afterwards."
            )
