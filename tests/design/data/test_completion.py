import numpy as np
import pandas as pd
import polars as pl
import pytest

import dyadreg
from dyadreg import DyadregError
from dyadreg.design.data import completion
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


@pytest.mark.slow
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


RNG = np.random.default_rng(0)
PLACES = pd.DataFrame(
    {
        "id": [f"p{n}" for n in range(30)],
        "lat": RNG.uniform(-80, 80, 30),
        "lon": RNG.uniform(-180, 180, 30),
        "state": RNG.choice([*"ABC"], 30),
    }
)
FLOWS = pd.DataFrame(
    [(f"p{i}", f"p{j}", t, i + j) for t in (1, 2) for i in range(25) for j in (i % 7, 20 + t)],
    columns=["i", "j", "t", "y"],
)
FIRST = FLOWS[FLOWS.t == 1].drop(columns="t")
TABLE = {"nodes": PLACES, "node_id": "id"}


def of_pairs(o, d):
    return {
        "km": dyadreg.distance_km(o.lat, o.lon, d.lat, d.lon),
        "border": o.state != d.state,
        "route": o.state + d.state,
    }


def complete(data=FIRST, **options):
    return dyadreg.complete_pairs(data, "i", "j", fill={"y": 0}, **options)


@pytest.mark.parametrize("groups", [None, "t"])
@pytest.mark.parametrize("network", ["directed", "undirected", "bipartite"])
def test_covariates_equal_those_of_a_merge(network, groups, monkeypatch):
    monkeypatch.setattr(completion, "_BLOCK", 37)
    data, options = FLOWS if groups else FIRST, {"network": network, "groups": groups}
    plain = complete(data, **options)
    ends = (plain[[side]].merge(PLACES, "left", left_on=side, right_on="id") for side in "ij")
    wanted = plain.assign(**of_pairs(*ends))
    found = complete(data, **options, **TABLE, covariates=of_pairs)
    assert found.i.cat.codes.dtype == np.int8
    pd.testing.assert_frame_equal(found.astype(wanted.dtypes[["i", "j"]].to_dict()), wanted)


def test_other_forms_of_the_table():
    wanted = complete(**TABLE, covariates=of_pairs, network="bipartite")
    renamed = PLACES.rename(columns={"id": "code"})
    for options in (
        {"nodes": PLACES.set_index("id")[::-1]},
        {"nodes": pl.from_pandas(PLACES), "node_id": "id"},
        {"nodes": PLACES.astype({"id": "category"}), "node_id": "id"},
        {"nodes": (PLACES, renamed[renamed.code.isin(FIRST.j)]), "node_id": ("id", "code")},
    ):
        found = complete(**options, covariates=of_pairs, network="bipartite")
        pd.testing.assert_frame_equal(found, wanted, check_dtype=False)


def test_a_type_that_changes_between_blocks_loses_nothing(monkeypatch):
    monkeypatch.setattr(completion, "_BLOCK", 20)

    def whole_where_possible(o, d):
        return {"z": pd.Series([0.5 if id_ == "p24" else 1 for id_ in o.id], o.index)}

    found = complete(**TABLE, covariates=whole_where_possible)
    assert found.z.equals(pd.Series(np.where(found.i == "p24", 0.5, 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": PLACES[3:]}, "lacks 3 ids of the data: 'p0', 'p1'.*Add them"),
        ({"nodes": pd.concat([PLACES, PLACES[4:6]])}, "repeats 2 ids: 'p4'"),
        ({"node_id": None}, "index of nodes lacks 25.*are like 0.*node_id="),
        ({"nodes": PLACES.assign(id=range(30))}, "the same type"),
        ({"node_id": "ID"}, "Did you mean 'id'"),
        ({"nodes": None}, "Give both nodes="),
        ({"covariates": None}, "Give both nodes="),
        ({"nodes": [PLACES, PLACES]}, "network='bipartite'"),
        ({"covariates": lambda o, d: o.lat}, "must return a dict"),
        ({"covariates": lambda o, d: {"y": o.lat}}, "the data has already"),
        ({"covariates": lambda o, d: {"z": o.size}}, "one value for each pair"),
        ({"covariates": lambda o, d: {"z": o.lat.sort_values()}}, "in the order of"),
        ({"covariates": lambda o, d: {"z": o.lat - o.lat.mean()}}, "depends on other pairs"),
        ({"covariates": lambda o, d: {"z": o.state.factorize()[0]}}, "depends on other pairs"),
    ],
)
def test_messages_about_nodes(options, message):
    with pytest.raises(dyadreg.DyadregError, match=message):
        complete(**TABLE | {"covariates": of_pairs} | options)


def test_distances_equal_the_angles_between_vectors():
    lat, lon = np.radians(PLACES[["lat", "lon"]].to_numpy().T)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    wanted = 6371 * np.arccos((points * points[::-1]).sum(axis=1))
    backwards = PLACES[::-1]  # Its index must not be used to match the rows.
    found = dyadreg.distance_km(PLACES.lat, PLACES.lon, backwards.lat, backwards.lon)
    np.testing.assert_allclose(found, wanted, rtol=1e-10)
    assert dyadreg.distance_km(10, 20, 10, 20) == 0
    assert dyadreg.distance_km(0, -90, 0, 90) == pytest.approx(np.pi * 6371)
    assert dyadreg.distance_km(0, 179.9999, 0, -179.9999) == pytest.approx(0.022239, rel=1e-4)
    assert np.isnan(dyadreg.distance_km(pd.Series([None], dtype="Float64"), 0, 0, 0)).all()
    for place, message in [((-122.3, 47.6), "latitude and then"), (("47N", 0), "must be numbers")]:
        with pytest.raises(dyadreg.DyadregError, match=message):
            dyadreg.distance_km(*place, 0, 0)


def many_places(n=900):
    """A list that fills the first block of pairs, and in which all nodes appear."""
    rng = np.random.default_rng(0)
    origin, dest = np.divmod(rng.choice(n * n, 140_000, replace=False), n)
    listed = pd.DataFrame({"origin": origin, "dest": dest, "n": 1}).query("origin != dest")
    people = rng.integers(10**5, 10**7, n).astype(np.int32)
    return listed, pd.DataFrame({"pop": people, "state": np.arange(n) // 20, "name": "a"})


def completed(listed, places, covariates):
    return dyadreg.complete_pairs(
        listed, "origin", "dest", fill={"n": 0}, nodes=places, covariates=covariates
    )


@pytest.mark.parametrize(
    "column",
    [
        lambda o: o["pop"] / o["pop"].max(),
        lambda o: o.state.astype("category").cat.codes,
        lambda o: o["pop"] == o["pop"].max(),
        lambda o: o["pop"] - o["pop"].min(),
    ],
)
def test_dependence_on_other_pairs_is_found_in_any_block(column):
    with pytest.raises(DyadregError, match="'z' depends on other pairs"):
        completed(*many_places(), lambda o, d: {"z": column(o)})


@pytest.mark.parametrize(
    ("kind", "factor"), [("int32", 1), ("Int32", 1), ("int64", 10**6), ("uint32", 1)]
)
def test_whole_numbers_do_not_overflow(kind, factor):
    listed, places = many_places()
    listed = listed.query("origin < 40 and dest < 40")
    places["pop"] = places["pop"].astype(kind) * factor
    pairs = completed(
        listed, places, lambda o, d: {"mass": o["pop"] * d["pop"], "gap": o["pop"] - d["pop"]}
    )
    o, d = (places["pop"].to_numpy(float)[pairs[end].astype(int)] for end in ("origin", "dest"))
    np.testing.assert_allclose(pairs[["mass", "gap"]].to_numpy(float), np.c_[o * d, o - d])


def test_long_codes_can_still_be_cut_up_as_text():
    listed, places = many_places()
    places["code"] = 36_001_000_000 + places.index
    pairs = completed(
        listed.query("origin < 9 and dest < 9"),
        places,
        lambda o, d: {"end": o.code.astype(str).str[-1]},
    )
    assert pairs["end"].tolist() == pairs["origin"].astype(str).tolist()


@pytest.mark.parametrize(
    "column",
    [
        lambda o, d: (o["pop"] * d["pop"]) ** 2,
        lambda o, d: np.log(o["pop"] ** 2 * d["pop"] ** 2),
        lambda o, d: (o["pop"] * d["pop"]) ** 2 > 1e22,
    ],
)
def test_only_the_column_that_overflows_becomes_floats(column):
    """Each population fits in 20 bits, and the code's last digits must survive beside them."""
    listed, places = many_places()
    places["pop"], places["code"] = 1000 * (places.index + 1), 36_001_000_000 + places.index
    pairs = completed(
        listed.query("origin % 30 == 0 or origin == 899").query("dest % 30 == 0"),
        places,
        lambda o, d: {"z": column(o, d), "end": o.code.astype(str).str[-3:].astype(float)},
    )
    o, d = (
        places.astype({"pop": float}).take(pairs[end].astype(int)) for end in ("origin", "dest")
    )
    expected = column(o.reset_index(), d.reset_index())
    assert expected.nunique() > 1
    np.testing.assert_allclose(pairs["z"].to_numpy(float), expected.to_numpy(float))
    assert pairs["end"].tolist() == pairs["origin"].astype(int).tolist()


def test_values_that_do_not_come_from_the_two_frames_are_refused():
    """Nothing says that an outside array is in the order of the pairs."""
    listed, places = many_places()
    listed = listed.query("origin < 40 and dest < 40")
    outside = np.arange(len(completed(listed, places, lambda o, d: {})))
    with pytest.raises(DyadregError, match="one value for each pair"):
        completed(listed, places, lambda o, d: {"z": outside})


def test_a_column_named_like_a_method():
    with pytest.raises(DyadregError, match=r"write o\['pop'\]"):
        completed(*many_places(), lambda o, d: {"mass": o.pop * d.pop})


def test_many_covariates_are_held_to_the_memory_limit(monkeypatch):
    monkeypatch.setattr("dyadreg.runtime.limits.address_room", lambda: 1e8)
    with pytest.raises(DyadregError, match="pairs with 15 covariates needs about"):
        completed(*many_places(), lambda o, d: {f"z{k}": o["pop"] / k for k in range(1, 16)})


def test_a_nullable_boolean_stays_boolean():
    listed = pd.DataFrame({"o": [1, 2], "d": [2, 3], "n": pd.array([True, None], "boolean")})
    assert dyadreg.complete_pairs(listed, "o", "d", fill={"n": 0})["n"].dtype == "boolean"
