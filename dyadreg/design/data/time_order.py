"""Put periods in order, where their values or their type say what that is."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from dyadreg.arrays import Ints

_MONTHS = "%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b", "%Y-%b", "%m/%Y", "%m-%Y", "%b", "%B"
_DAYS = "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%Y"
_NUMBER = re.compile(r"(\d+)")


def time_ranks(values: Sequence[Any]) -> Ints | None:
    """Each distinct value's rank in time, or None if they are text that shows no order."""
    keys = _keys_of_text(values) if all(isinstance(value, str) for value in values) else values
    if keys is None:
        return None
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def _keys_of_text(labels: Sequence[str]) -> Sequence[Any] | None:
    for layout in (*_MONTHS, *_DAYS):
        with contextlib.suppress(ValueError):
            return [datetime.strptime(label, layout) for label in labels]
    # Otherwise they must differ only in their numbers, as 'wave7' or '2018m12' do.
    pieces = [_NUMBER.split(label) for label in labels]
    if len({tuple(found[::2]) for found in pieces}) > 1:
        return None
    digits = np.array([found[1::2] for found in pieces])
    is_year = (np.char.str_len(digits) == 4).all(axis=0) if digits.size else np.zeros(0, bool)
    if len(is_year) == 1 or is_year[:1].any():
        return [tuple(map(int, row)) for row in digits]
    if len(is_year) == 2 and is_year[1]:  # As in 'Q3 2018'. Of three, day and month could swap.
        return [tuple(map(int, row[::-1])) for row in digits]
    return None
