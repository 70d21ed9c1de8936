"""The terms' derivatives in a column, and whether they have any.

A formula may call any function, so this is judged from the numbers and not from its text.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.design.build import Design
from dyadreg.design.data.values import is_missing
from dyadreg.design.network.screening import any_absorbed
from dyadreg.design.scenario import raw_shifts
from dyadreg.errors import DyadregError

_STEP = 1e-6  # Relative. Its square, and rounding error over it, are far below any standard error.
_WIDER = 16  # A true derivative is the same with a step this many times as wide,
_AGREEMENT = 0.05  # to within this share.
_TINY = 1e-3  # Under this share of the mean size, a value's own step may be too short.
_SMOOTH = 1e-4  # A step is not too long if the wider one agrees to within this share.
_N_PROBES, _N_HALVINGS = 4000, 30  # Of the intervals in which a jump is looked for.
_JUMP = 1e-4  # The share of a term's range that it may not cross in what is left of an interval.


def term_derivatives(design: Design, name: str) -> Floats:
    """Each term's derivative in a column, laid out as `raw_shifts` is."""
    if design.frame[name].dtype.kind != "f":
        raise DyadregError("some term jumps as it changes, so it has no derivative.")
    # A step that is relative to a row's own value cannot cross zero inside a log. But in log(1 + v)
    # it is lost in rounding if v is tiny, so the usual step serves where a term is smooth over it.
    sizes = np.abs(design.frame[name].to_numpy())
    usual = sizes.mean()
    rates, wider = _differences(design, name, np.where(sizes == 0, usual, sizes))
    if np.any((sizes > 0) & (sizes < _TINY * usual)):
        at_usual = _differences(design, name, np.maximum(sizes, usual))
        is_smooth = np.isclose(*at_usual, rtol=_SMOOTH, atol=0)
        rates, wider = np.where(is_smooth, at_usual, (rates, wider))
    typical = np.abs(wider).mean(axis=1, keepdims=True)
    if np.any(np.abs(rates - wider) > _AGREEMENT * (np.abs(wider) + typical)):
        raise DyadregError(
            "some term jumps, or is infinitely steep, at some of its values, so it has no "
            "derivative."
        )
    if _jumps_between_values(design, name):
        raise DyadregError("some term jumps as it changes, so it has no derivative.")
    return rates


def _differences(design: Design, name: str, sizes: Floats) -> tuple[Floats, Floats]:
    """Central differences, with steps relative to these sizes, and with wider ones.

    No step passes the column's ends, where a spline stops.
    """
    values, rates = design.frame[name].to_numpy(), []
    for relative_step in (_STEP, _WIDER * _STEP):
        step = relative_step * np.minimum(sizes, 100 * np.ptp(values))
        lower, upper = np.clip([values - step, values + step], values.min(), values.max())
        below, above = (raw_shifts(design, {name: lambda _, to=to: to}) for to in (lower, upper))
        rates.append((above - below) / (upper - lower)[design.network.source])
    return rates[0], rates[1]


def _jumps_between_values(design: Design, name: str) -> bool:
    """Halve intervals between the column's values, keeping the half in which the terms move more.

    A continuous term then stops moving, and one that jumps does not.
    """
    rng = np.random.default_rng(0)
    rows = rng.integers(len(design.frame), size=_N_PROBES)
    frame = design.frame.iloc[rows].reset_index(drop=True)
    values = design.frame[name].to_numpy()
    ends = np.array([values[rows], rng.choice(np.unique(values), _N_PROBES)])

    def terms_at(points: Floats) -> Floats:
        columns = design.covariates(frame.assign(**{name: points}), [name])
        return np.array([columns[term] for term in design.terms.names])

    terms = np.array([terms_at(points) for points in ends])
    ranges = np.ptp(terms, axis=(0, 2))[:, None] + np.finfo(float).tiny
    probes = np.arange(_N_PROBES)
    for _ in range(_N_HALVINGS):
        # A geometric middle suits a log, which is steep near zero and yet continuous.
        product = ends[0] * ends[1]
        geometric = np.sign(ends[0]) * np.sqrt(np.abs(product))
        middle = np.clip(
            np.where(product > 0, geometric, ends.mean(axis=0)), *np.sort(ends, axis=0)
        )
        at_middle = terms_at(middle)
        nearer = (np.abs(terms - at_middle) / ranges).sum(axis=1).argmin(axis=0)
        ends[nearer, probes], terms[nearer, :, probes] = middle, at_middle.T
    return not np.all(np.abs(terms[1] - terms[0]) <= _JUMP * ranges)


def is_absorbed(design: Design, name: str) -> bool:
    """Whether the fixed effects absorb a column's main effect, so that only part of it is known."""
    if is_missing(design.frame[name]).any():
        raise DyadregError(
            f"{name} is missing in some rows, where no term needs it. Fill it there."
        )
    return any_absorbed(design.network.graph, _main_effects(design, name))


def _main_effects(design: Design, name: str) -> Iterator[Floats]:
    """By graph row: the column, and each function of it alone that enters the formula."""
    expressions, frame = design.expressions, design.frame
    # A factor's levels may be numbers that are absorbed, as the years since a treatment can be.
    is_factor = any(factor.column == name for factor in design.written_factors)
    for values in (frame[name], *expressions.functions_of(name, frame)):
        column = pd.Series(values)
        if is_factor or column.dtype.kind not in "fiub":
            # Any other numbers for its levels are absorbed only if each level's dummy is.
            column = pd.Series(np.sin(1.0 + pd.factorize(column)[0]))
        yield column.to_numpy(float)[design.network.source]
