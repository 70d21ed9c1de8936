"""Saved results of each kind, from format version 4 on, against the frames that they gave then."""

import json
import re
from functools import cache
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import dyadreg
from tests.networks import flat
from tests.storage.released_fits import frames_of, results_new_in_version_5, results_of_each_kind

FOLDER = Path(__file__).parent.parent / "data"
# Releases 0.4.0 to 0.6.0 wrote these frames and the files that go with them.
RELEASED_FRAMES = {
    (version, kind): frames
    for version in (4, 5, 6)
    for kind, frames in json.loads((FOLDER / f"version{version}_frames.json").read_text()).items()
}


@cache
def fresh_results():
    # These networks are too small for a placebo to be trusted, but only its layout is compared.
    with mock.patch("dyadreg.elasticities.placebo.PLACEBO_ROWS_PER_FIXED_EFFECT", 0):
        return results_of_each_kind() | results_new_in_version_5()


@pytest.mark.parametrize(("version", "kind"), RELEASED_FRAMES)
def test_each_kind_of_result_opens_whole(version, kind, tmp_path):
    old = dyadreg.load(FOLDER / f"version{version}_{kind}.dyadreg")
    old.save(tmp_path / "again")
    for res in (old, dyadreg.load(tmp_path / "again")):
        frames = frames_of(res)
        for name, released in RELEASED_FRAMES[version, kind].items():
            found = pd.DataFrame(frames[name])[list(released)]
            pd.testing.assert_frame_equal(found, pd.DataFrame(released), rtol=1e-6)
        assert res.to_latex() == old.to_latex()
        # A file that is written anew no longer names the dyad behind a mark.
        summary = re.sub(r"without \(\d+, \d+\)", "without it", flat(old.summary()))
        assert flat(res.summary()) == (flat(old.summary()) if res is old else summary)
    if (version, kind) == (5, "marked"):
        assert "without (20, 13)" in flat(old.summary())


@pytest.mark.parametrize(("version", "kind"), RELEASED_FRAMES)
def test_frames_keep_their_released_columns_and_terms(version, kind):
    frames, released_frames = frames_of(fresh_results()[kind]), RELEASED_FRAMES[version, kind]
    for name, released in released_frames.items():
        assert [column for column in frames[name] if column in released] == list(released)
    assert frames["tidy"]["term"] == released_frames["tidy"]["term"]


def test_version_5_keeps_its_marks_and_its_clusters():
    assert "§" in flat(dyadreg.load(FOLDER / "version5_marked.dyadreg").table())
    assert "by region" in flat(dyadreg.load(FOLDER / "version5_matched.dyadreg").table())


def test_version_5_keeps_its_sign_and_its_reference_distribution():
    below = dyadreg.load(FOLDER / "version5_categories.dyadreg")
    assert "a positive coefficient means a lower outcome" in flat(below.table())
    clustered = dyadreg.load(FOLDER / "version5_matched.dyadreg")
    assert "P>|z|" in str(clustered.summary())
