"""Writing results, tables and checkpoints, also over what is there already."""

import os
import stat
import sys

import numpy as np
import pytest

import dyadreg
from dyadreg import DyadregError
from tests.processes import linux_only


def test_a_table_is_saved_in_the_format_of_its_suffix(fit, tmp_path):
    for suffix in ("tex", "md", "html", "csv", "txt"):
        fit.table().save(tmp_path / f"t.{suffix}")
        assert f"{fit.bse.iloc[0, 0]:.3f}" in (tmp_path / f"t.{suffix}").read_text(encoding="utf-8")
    assert fit.to_latex(tmp_path / "u.tex") == (tmp_path / "t.tex").read_text(encoding="utf-8")
    with pytest.raises(dyadreg.DyadregError, match="must end in"):
        fit.table().save(tmp_path / "t.xlsx")


def test_a_failed_write_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("disk full")

    (tmp_path / "res").write_text("old")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "res")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_read_only_file_is_kept(fit, tmp_path):
    (file := tmp_path / "fit").write_text("earlier")
    file.chmod(0o444)
    with pytest.raises(DyadregError, match="read-only"):
        fit.save(file)
    assert file.read_text() == "earlier"


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix permissions")
def test_a_private_file_stays_private(fit, tmp_path):
    (file := tmp_path / "res").touch(0o600)
    fit.save(file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@linux_only
def test_a_link_is_written_through(fit, tmp_path):
    (file := tmp_path / "fit").write_text("earlier")
    os.symlink(file, tmp_path / "link")
    fit.save(tmp_path / "link")
    assert file.samefile(tmp_path / "link")
    assert dyadreg.load(file).params.equals(fit.params)


@linux_only
def test_a_pipe_is_not_replaced(fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(DyadregError, match="device"):
        fit.save(pipe)
    assert pipe.is_fifo()


@linux_only
def test_no_other_group_comes_to_read_a_file(fit, tmp_path):
    if os.geteuid() != 0:
        pytest.skip("only the superuser can make a file of any group")
    (file := tmp_path / "fit").write_text("earlier")
    os.chown(file, -1, 4321)
    file.chmod(0o640)
    fit.save(file)
    assert file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["res", "table.csv"])
def test_a_file_that_another_program_has_open(name, fit, tmp_path, monkeypatch):
    def locked(source, target):
        raise PermissionError(13, "Access is denied", str(source))

    (file := tmp_path / name).write_text("earlier")
    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError):
        (fit.table() if file.suffix else fit).save(file)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["earlier"]
