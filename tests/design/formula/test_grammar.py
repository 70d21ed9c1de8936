"""Random formulas over columns of every type: each is right, or is refused."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import dyadreg
from tests.networks import assert_same, network

BASE = network(18, loops=True)
RNG = np.random.default_rng(0)
N = len(BASE)
NUMBERS = {
    "real": RNG.uniform(0.5, 3, N),
    "single": RNG.integers(1, 30, N) / 8,
    "whole": RNG.integers(1, 5, N) * 1.0,
    "tiny": RNG.integers(1, 4, N) * 40.0,
    "gappy": np.where(RNG.random(N) < 0.03, np.nan, RNG.uniform(1, 2, N)),
    "flag": 1.0 * (RNG.random(N) < 0.5),
    "dist.km": RNG.uniform(1, 4, N),
}
CODES = {name: RNG.integers(0, 3, N) for name in ("word", "labelled", "partly", "day", "digits")}
LEVELS = {
    "word": ["a", "b", "c"],
    "labelled": ["No", "Some", "Yes"],
    "partly": ["none", 1, 2],
    "day": ["2000-01-01", "2001-01-01", "2002-01-01"],
    "digits": ["01", "02", "03"],
}


def frames():
    raw = BASE[["i", "j", "y"]].assign(**NUMBERS, **CODES)
    raw = raw.astype({"single": "float32", "whole": int, "tiny": "int8", "flag": bool})
    text = raw.assign(**{name: np.array(LEVELS[name], str)[own] for name, own in CODES.items()})
    csv = text.drop(columns="partly").to_csv(index=False)
    options = {"dtype": {"digits": str}, "parse_dates": ["day"]}
    for backend in ({}, {"dtype_backend": "numpy_nullable"}, {"dtype_backend": "pyarrow"}):
        yield pd.read_csv(io.StringIO(csv), **options, **backend).assign(partly=text.partly)
    file, labels = (
        io.BytesIO(),
        {"labelled": dict(enumerate(LEVELS["labelled"])), "partly": {0: "none"}},
    )
    stored = text.assign(labelled=raw.labelled, partly=raw.partly, day=pd.to_datetime(text.day))
    stored.drop(columns="dist.km").to_stata(file, write_index=False, value_labels=labels)
    for missing in (False, True):
        read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=missing)
        yield read.assign(**{"dist.km": raw["dist.km"]})


FRAMES = list(frames())


class Grammar:
    """Each rule gives text and its value by hand, or None where no reading can be right."""

    def __init__(self, seed):
        self.rng, self.used = np.random.default_rng(seed), set()

    def pick(self, options):
        return list(options)[self.rng.integers(len(options))]

    def column(self, names):
        self.used.add(name := self.pick(names))
        return name

    def number(self, depth=2):
        rule = self.pick(["column"] + ["sum", "power", "call", "ifelse", "condition"] * (depth > 0))
        if rule == "column":
            name = self.column(NUMBERS if self.rng.random() < 0.95 else CODES)
            return name, NUMBERS.get(name)
        if rule == "condition":
            text, value = self.condition(depth - 1)
            return f"({text})", both(value, 1.0, np.multiply)
        (a, x) = self.number(depth - 1)
        if rule == "power":
            return f"({a}){self.pick(['^', '**'])}2", both(x, 2, np.power)
        if rule == "call":
            name, function = self.pick(
                {"log1p": np.log1p, "sqrt": np.sqrt, "np.log1p": np.log1p}.items()
            )
            return f"{name}(abs({a}))", both(x, 0, lambda x, _: function(np.abs(x)))
        b, z = self.number(depth - 1)
        if rule == "sum":
            sign, function = self.pick({"+": np.add, "-": np.subtract, "*": np.multiply}.items())
            return f"({a} {sign} {b})", both(x, z, function)
        test, chosen = self.condition(0)
        return f"ifelse({test}, {a}, {b})", None if chosen is None else both(
            x, z, lambda x, z: np.where(chosen, x, z)
        )

    def condition(self, depth):
        rule = self.pick(["above", "equal", "member"] + ["join", "not"] * (depth > 0))
        if rule == "above":
            text, value = self.number(depth)
            return f"{text} > 1.51", both(value, 1.51, np.greater)
        if rule in ("equal", "member"):
            name, code = self.column(CODES), self.pick(range(3))
            level = LEVELS[name][code] if self.rng.random() < 0.9 else 7 - 7 * (code > 0)
            text = f"{name} == {level!r}" if rule == "equal" else f"{name} %in% c({level!r})"
            if name == "partly" and level in (1, 2) and self.text_only:
                return text, None
            return text, (CODES[name] == code) if level in LEVELS[name] else None
        a, x = self.condition(depth - 1)
        if rule == "not":
            return f"!({a})", both(x, True, np.not_equal)
        (b, z), sign = self.condition(0), self.pick("&|")
        return f"{a} {sign} {b}", both(x, z, np.logical_and if sign == "&" else np.logical_or)

    def term(self):
        rule = self.pick(["column", "I", "condition", "factor", "i", "square", "product"])
        if rule in ("factor", "i"):
            name = self.column(["word", "labelled", "digits", "day"])
            call = self.pick(["C", "factor", "as.factor"]) if rule == "factor" else "i"
            return f"{call}({name})", [CODES[name] == code for code in (1, 2)]
        if rule in ("I", "condition"):
            text, value = self.number() if rule == "I" else self.condition(1)
            # Text on its own inside I() is a factor, and right as such.
            return f"I({text})", [CODES[text] == c for c in (1, 2)] if text in CODES else [value]
        name = self.column(NUMBERS)
        if rule == "product":
            other = self.column(NUMBERS)
            return f"{name}:{other}", [NUMBERS[name] * NUMBERS[other]]
        return (name, [NUMBERS[name]]) if rule == "column" else (f"{name}^2", [NUMBERS[name] ** 2])


def both(x, z, function):
    return None if x is None or z is None else function(x, z)


def outcome_of(seed):
    grammar, data = Grammar(seed), FRAMES[seed % len(FRAMES)]
    grammar.text_only = not isinstance(data["partly"].dtype, pd.CategoricalDtype)
    terms = dict(grammar.term() for _ in range(grammar.pick([1, 2])))
    formula = f"y ~ {' + '.join(terms)} | i + j"
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = dyadreg.distreg(formula, data)
    except dyadreg.DyadregError:
        return "refused"
    # formulaic puts products last.
    columns = [c for text in sorted(terms, key=lambda t: ":" in t) for c in terms[text]]
    assert all(column is not None for column in columns), formula
    plain = BASE.assign(**{f"z{n}": 1.0 * column for n, column in enumerate(columns)})
    res = model.fit(0.5)
    is_complete = ~np.isnan(NUMBERS["gappy"]) | ("gappy" not in grammar.used)
    assert res.sample[is_complete & (BASE.i != BASE.j)].all(), formula
    plain = plain[res.sample]
    wanted = dyadreg.distreg(
        f"y ~ {' + '.join(f'z{n}' for n in range(len(columns)))} | i + j", plain
    )
    assert_same(res, wanted.fit(0.5), 1e-6)
    said = " ".join([*model.exog_names, *(str(own.message) for own in caught)])
    assert all(name in said for name in grammar.used), formula
    return "right"


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("first", range(0, 400, 100))
def test_each_formula_is_right_or_refused(first):
    outcomes = [outcome_of(seed) for seed in range(first, first + 100)]
    assert outcomes.count("right") > 70
