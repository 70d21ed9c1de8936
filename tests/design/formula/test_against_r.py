"""R is the oracle: each generated expression gives R's column, a refusal, or a warning about R."""

import ast
import random
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from dyadreg.design.formula.parse import parse_with_precedence
from tests.networks import network

RNG = np.random.default_rng(0)
DATA = network(12)
SIZE = len(DATA)
# Multiples of 1/8 are exact in binary, so that %% and == cannot differ by rounding alone.
DATA = DATA.assign(
    a=RNG.integers(-24, 25, SIZE) / 8,
    p=RNG.integers(1, 33, SIZE) / 8,
    k=RNG.choice([-2, -1, 0, 1, 3, 7], SIZE),
    g=RNG.choice(["low", "mid", "top"], SIZE),
    m=np.where(RNG.random(SIZE) < 0.15, np.nan, RNG.integers(-8, 9, SIZE) / 4),
)
# Each capital in braces is expanded again. Nothing is bracketed, so precedence decides.
# No rule puts ^ between two conditions, where it is Python's "exclusive or".
GRAMMAR = {
    "N": [
        *["{N} + {N}", "{N} - {N}", "{N} * {N}", "{N} / 4", "{N} / p", "-{N}", "+{N}", "({N})"] * 2,
        *["{N} %% {W}", "{N} %/% {W}", "{N}^2", "{N}**2", "2^k", "2^-k", "p^{L}", "{L}", "({L})"],
        *["ifelse({L}, {N}, {N})", "pmin({N}, {N})", "pmax({N}, {N}, 0)"],
        *["pmax({N}, {N}, na.rm=TRUE)", "as.numeric({L})", "as.integer({N})", "{F}({N})"],
        *["as.numeric(factor(k))", "as.integer(as.factor(b + 1))", "median({N}, na.rm=TRUE)"],
    ],
    "L": [
        *["{N} > {N}", "{N} <= {N}", "{N} == {N}", "{N} != {N}", "{N} < {N}", "{N} >= {N}"],
        *["{L} & {L}", "{L} | {L}", "!{L}", "({L})", "{N} %in% {V}", "{N} %in% k"] * 2,
        *["a > mean(m, na.rm=TRUE)", "p < sd(a)", "{S}({N}) > 0.3", "log(p, 2) > log(3, base=2)"],
    ],
    "V": ["c({V}, {W})", "c({V}, {V})", "({V})", "c(1, 2) * 2", "c(0, 1) + c(1, 2)"],
}
LEAVES = {
    "N": ["a", "a", "b", "p", "k", "k", "m", "2", "0.5", "1e1"],
    "L": ["b", "k > 0", "g == 'mid'", 'g %in% c("low", "top")', "b == TRUE", "a < p"],
    "V": ["0:1", "-1:-2", "3:1", "-2:1", "c(1, 7)", "c(1:3, 7)", "1"],
    "W": ["2", "3", "-2"],
    "F": ["abs", "floor", "ceiling", "sign"],
    "S": ["log", "sqrt", "exp", "log1p", "asinh", "log10", "log2"],
}


def expand(symbol, depth, rng):
    rules = GRAMMAR[symbol] if depth and symbol in GRAMMAR else LEAVES[symbol]
    deeper = lambda found: expand(found[1], rng.randrange(max(depth, 1)), rng)  # noqa: E731
    return re.sub(r"\{(\w)\}", deeper, rng.choice(rules))


@pytest.fixture
def run_r(tmp_path):
    """Evaluate R code on DATA, a line each; a line that fails gives None."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")

    def run(lines):
        DATA.to_csv(tmp_path / "data.csv", index=False)
        (tmp_path / "lines.txt").write_text("\n".join(lines) + "\n")
        (tmp_path / "run.R").write_text(
            'data <- read.csv("data.csv")\n'
            # Given one test for all rows, R would answer for the first row alone.
            "ifelse <- function(test, yes, no) base::ifelse(rep_len(test, nrow(data)), yes, no)\n"
            'for (line in readLines("lines.txt")) cat(tryCatch(\n'
            '  sprintf("%.17g", as.numeric(suppressWarnings(eval(parse(text = line), data)))),\n'
            '  error = function(e) ""), "\\n")\n'
        )
        printed = subprocess.check_output(["Rscript", "run.R"], cwd=tmp_path, text=True)
        rows = [row.replace("NA", "nan").split() for row in printed.splitlines()]
        assert len(rows) == len(lines)
        return [np.array(row, float) if row else None for row in rows]

    return run


def read(terms):
    """Our columns, with NaN in dropped rows, or None if the formula is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            design = dyadreg.distreg(f"y ~ I(y * y) + {terms} | i + j", DATA)._design
        except DyadregError:
            return None
    columns = pd.DataFrame(design.covariates(design.frame), design.index).iloc[:, 1:]
    return columns.reindex(DATA.index).to_numpy()


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", range(3))
def test_expressions(seed, run_r):
    rng = random.Random(seed)
    expressions = [expand(rng.choice("NNL"), 4, rng) for _ in range(150)]
    agreed = 0
    for expression, in_r in zip(expressions, run_r(expressions), strict=True):
        ours = read(f"I({expression})")
        if ours is None or in_r is None or len(in_r) != SIZE:
            continue
        column = ours[:, 0]
        in_r = np.where(np.isfinite(in_r), in_r, np.nan)
        # R also has a value for NA^0 and for 1^NA.
        rows = np.isfinite(column) if "^" in expression else slice(None)
        np.testing.assert_allclose(column[rows], in_r[rows], 1e-12, 1e-12, err_msg=expression)
        agreed += 1
    assert agreed > 75  # Refusing everything would be no pass.


def test_terms(run_r):
    """The columns span what R's model.matrix does."""
    rng = random.Random(0)
    factors = ["a", "p", "b", "g", "factor(k)", "log(p)", "relevel(factor(k), ref='3')"]
    shapes = ["{} + {}", "{} * {}", "{}:{} + {}", "{} %in% {}", "({} + {} + {})^2", "{} / {}"]
    sides = [rng.choice(shapes).format(*rng.sample(factors[:-1], 3)) for _ in range(40)]
    sides += [factors[-1], "p + a %in% p"]
    for side, in_r in zip(sides, run_r([f"model.matrix(~ {side})" for side in sides]), strict=True):
        ours = read(side)
        ours, in_r = np.c_[np.ones(SIZE), ours], in_r.reshape(-1, SIZE).T
        ranks = {np.linalg.matrix_rank(columns) for columns in (ours, in_r, np.c_[ours, in_r])}
        same = np.array_equal(ours, in_r) if side.startswith("relevel") else len(ranks) == 1
        assert same, side


@pytest.mark.parametrize(
    "code",
    [
        "a.map({'x': 1, 'y': {2}})[1:, ::2] + f(*u, z=(1,), **w) @ b",
        "-a ** -2 // 3 % 2 * ~b << 1",
        "a if 0 < b <= 2 else [x not in (1, 2), y is not None, 0x1F, 1_000.5e-3, r'\\d']",
    ],
)
def test_python_is_read_as_python(code):
    assert ast.dump(parse_with_precedence(code)) == ast.dump(ast.parse(code, mode="eval").body)


PANEL = dyadreg.simulate.panel(30, 6).draw(seed=0).assign(s=lambda d: d.since.clip(-3, 2))
PANEL["m"] = PANEL.index % 23


def panel_columns(terms, data=PANEL):
    design = dyadreg.distreg(f"trade ~ {terms} | exporter^year + importer^year", data)._design
    return design.covariates(design.frame)


@pytest.mark.parametrize(
    ("term", "wanted"),
    [
        ("I(rta * s %in% 0:1)", PANEL.rta * PANEL.s.isin([0, 1])),
        ("I(ldist * year %% 2)", PANEL.ldist * (PANEL.year % 2)),
        ("I(5 * m %/% 5)", 5 * (PANEL.m // 5)),
        ("I(5 * m // 5)", PANEL.m),
        ("I(m %in% c(1:3, 7))", PANEL.m.isin([1, 2, 3, 7])),
        ("I(m * as.numeric(2))", 2 * PANEL.m),
    ],
)
def test_precedence(term, wanted):
    np.testing.assert_array_equal(*panel_columns(term).values(), wanted)


@pytest.mark.parametrize(
    ("reference", "shown"),
    [("TRUE", [-2, -1, 0, 1, 2]), ("-1:-2", [-3, 0, 1, 2]), ("c(-3:-1, 2)", [0, 1])],
)
def test_reference_levels(reference, shown):
    assert list(panel_columns(f"i(s, ref={reference})")) == [f"s::{level}" for level in shown]


@pytest.mark.parametrize(
    ("terms", "message", "remedy"),
    [
        ("relevel(factor(m), ref=2)", "take the level 1.*ref='2'", "relevel(factor(m), '2')"),
        ("as.numeric(factor(s))", "values, or its codes", "as.numeric(factor(s + 4))"),
    ],
)
def test_a_level_that_r_would_take_for_a_position_is_refused(terms, message, remedy):
    with pytest.raises(dyadreg.DyadregError, match=message):
        panel_columns(terms)
    assert panel_columns(remedy)


@pytest.mark.filterwarnings("error::dyadreg.DyadregWarning")
@pytest.mark.parametrize(
    "term", ["ifelse(rta == 1, depth, 0)", "pmax(depth, 0, na.rm=TRUE)", "I(depth.fillna(0))"]
)
def test_a_missing_value_that_no_term_needs_drops_no_row(term):
    data = PANEL.assign(depth=PANEL.m.where(PANEL.rta == 1))
    np.testing.assert_array_equal(*panel_columns(term, data).values(), PANEL.m * PANEL.rta)
    with pytest.warns(DyadregWarning) as caught:
        panel_columns(f"I(depth^2) + {term}", data)
    assert any(f"{(PANEL.rta == 0).sum():,} missing depth" in str(w.message) for w in caught)
