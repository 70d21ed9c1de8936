"""A table saved as people save it gives the clean result, or a message that names the cause."""

import io

import pandas as pd
import pytest

import dyadreg
from tests.networks import assert_same, network

DATA = network(10).round(3)
DATA = DATA.assign(
    i=DATA.i.map("é{}".format), j=DATA.j.map("é{}".format), y=(DATA.y * 1000).round()
)
TEXT = DATA.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()


def fit(text):
    return dyadreg.distreg("y ~ a + b | i + j", pd.read_csv(io.BytesIO(text.encode()))).fit(
        [0.4, 0.6]
    )


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT + ",,,,\n\n",
        TEXT + "Total,,123,,\n",
        DATA.to_csv(quoting=1),
        DATA.astype({"b": bool}).to_csv(),
        DATA.assign(b=DATA.b.map({0: "no", 1: "yes"})).to_csv(),
    ],
)
def test_the_clean_result(text):
    assert_same(fit(text), fit(TEXT))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DATA.to_csv(sep=";", index=False), "not a column.*'i;j;"),
        (DATA.to_csv(sep="\t", index=False), r"not a column.*'i\\tj"),
        (DATA.to_csv(decimal=","), "numbers as text"),
        (DATA.assign(y=DATA.y.map("{:,.0f}".format)).to_csv(), "numbers as text"),
        ("Trade flows,,,,\n" + TEXT, "not a column.*'Trade flows'"),
        (TEXT + TEXT, "numbers as text"),
        (TEXT.replace(",", ", "), "Did you mean ' y'"),
        ("\n".join([HEADER, *(line.replace(",", ", ") for line in LINES)]), "spaces"),
        ("\n".join([HEADER, *(line + "," for line in LINES)]), "ids mix"),
        (TEXT.replace("é3", "e\u03013", 1), "differ only by"),
    ],
)
def test_the_cause_is_named(text, cause):
    with pytest.raises(dyadreg.DyadregError, match=cause):
        fit(text)


def test_an_id_damaged_in_one_cell():
    with pytest.raises(dyadreg.DyadregError, match="punctuation"):
        fit(TEXT.replace("é3", "d'x").replace("d'x", "d’x", 1))
