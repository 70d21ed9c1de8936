"""Writing results, tables and checkpoints, also over what is there already."""

import os
import stat
import sys
import threading

import numpy as np
import pytest

import dyadreg
from dyadreg import DyadregError, simulate
from dyadreg.runtime import files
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
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_is_written_through(link, fit, tmp_path):
    (file := tmp_path / "fit").write_text("earlier")
    link(file, tmp_path / "link")
    fit.save(tmp_path / "link")
    assert file.samefile(tmp_path / "link")
    assert dyadreg.load(file).params.equals(fit.params)


@linux_only
def test_a_pipe_stays_a_pipe(fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    copy = tmp_path / "copy"
    reader = threading.Thread(target=lambda: copy.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    fit.save(pipe)
    reader.join()
    assert pipe.is_fifo()
    assert dyadreg.load(copy).params.equals(fit.params)


@linux_only
@pytest.mark.parametrize("may_give_away", [True, False])
def test_the_owner_and_group_are_kept(may_give_away, fit, tmp_path, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("only the superuser can make a file of another owner")
    (file := tmp_path / "fit").write_text("earlier")
    os.chown(file, 1234, 4321)
    if not may_give_away:
        monkeypatch.delattr(os, "chown")
    fit.save(file)
    assert (file.stat().st_uid, file.stat().st_gid) == (1234, 4321)
    assert dyadreg.load(file).params.equals(fit.params)


def test_a_briefly_locked_checkpoint(tmp_path, monkeypatch):
    replace, locked = os.replace, [True, True, False, True]

    def sometimes(*paths):
        if locked and locked.pop(0):
            raise PermissionError("in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", sometimes)
    simulate.monte_carlo(simulate.single_threshold(12), 3, checkpoint=tmp_path / "c.npz")
    with np.load(tmp_path / "c.npz") as saved:
        assert len(saved["outcomes"]) == 3
        assert not locked


@pytest.mark.parametrize("name", ["res", "table.csv"])
def test_a_file_that_another_program_has_open(name, fit, tmp_path, monkeypatch):
    def locked(source, target):
        raise PermissionError(13, "Access is denied", str(source))

    (file := tmp_path / name).write_text("earlier")
    monkeypatch.setattr(os, "replace", locked)
    monkeypatch.setattr(files, "_PAUSES", ())
    with pytest.raises(PermissionError, match="close it") as error:
        (fit.table() if file.suffix else fit).save(file)
    assert error.value.filename == str(file)
    assert ".part" not in str(error.value)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["earlier"]
