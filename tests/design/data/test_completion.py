import pandas as pd
import polars as pl
import pytest

import dyadreg
from tests.networks import assert_same, of_kind


@pytest.mark.parametrize("kind", ["complete", "self", "bipartite", "undirected", "panel"])
def test_completing_restores_the_zeros(kind):
    _, data, options = of_kind(kind)
    keys, groups = (["i", "j", "t"], "t") if kind == "panel" else (["i", "j"], ())
    listed = data.query("y > -1.5")[[*keys, "y"]]
    found = dyadreg.complete_pairs(listed, "i", "j", fill={"y": -9}, groups=groups, **options)
    sizes = {
        "complete": 110,
        "self": 121,
        "bipartite": 135,
        "undirected": 105,
        "panel": 132 + 110 + 90,
    }
    assert len(found) == sizes[kind]
    assert not found.duplicated(keys).any()
    pd.testing.assert_frame_equal(found[: len(listed)], listed.reset_index(drop=True))
    assert (found.y[len(listed) :] == -9).all()


def test_a_fit_on_the_completed_list():
    formula, data, _ = of_kind("complete")
    data = data.assign(y=data.y.clip(0), i=data.i.astype(str), j=data.j.astype(str))
    flows = pl.from_pandas(data.query("y > 0")[["i", "j", "y"]])
    found = dyadreg.complete_pairs(flows, "i", "j", fill={"y": 0}).merge(data.drop(columns="y"))
    assert_same(*(dyadreg.distreg(formula, frame).fit(0.6) for frame in (found, data)))


def test_messages():
    data = of_kind("absent")[1]
    with pytest.warns(dyadreg.DyadregWarning, match="No value for a, b"):
        dyadreg.complete_pairs(data, "i", "j", fill={"y": 0})
    for frame, fill, message in [
        (data, {"Y": 0}, "Did you mean 'y'"),
        (data, 0, "fill must map"),
        (pd.concat([data, data]), {"y": 0}, "groups="),
        (data.assign(i=data.i.mask(data.i == 0)), {"y": 0}, "keep_default_na"),
    ]:
        with pytest.raises(dyadreg.DyadregError, match=message):
            dyadreg.complete_pairs(frame, "i", "j", fill=fill)
