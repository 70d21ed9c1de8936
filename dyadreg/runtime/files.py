"""Write a file whole or not at all."""

import contextlib
import io
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dyadreg.errors import DyadregError

File = str | os.PathLike[str]
_PAUSES = 0.02, 0.1, 0.3, 1.0  # seconds between attempts to replace a locked file
_WRITE_BITS = 0o222  # the write permissions of owner, group and others


@contextlib.contextmanager
def replacing(path: File) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole.

    An existing file keeps its permissions, its owner and its hard links. Where a new file could
    not have those, or `path` is a pipe or a device, the finished bytes are written into it.
    """
    given = Path(path).expanduser()
    existing = given.stat() if given.exists() else None
    if existing and stat.S_ISDIR(existing.st_mode):
        raise DyadregError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    # The mode is checked too because the superuser may write to anything.
    if existing and not (existing.st_mode & _WRITE_BITS and os.access(given, os.W_OK)):
        raise DyadregError(f"Cannot write {path}: it is read-only. Allow it, or use another name.")
    if existing and not stat.S_ISREG(existing.st_mode):
        buffer = io.BytesIO()
        yield buffer
        given.write_bytes(buffer.getvalue())
        return

    target = given.resolve()
    if not target.parent.is_dir():
        raise DyadregError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            can_replace = existing is None or _copy_ownership(draft, existing)
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            if can_replace:
                _replace(draft, target)
            else:
                shutil.copyfile(draft, target)
        except PermissionError as error:
            advice = "If another program has this file open, close it there and try again"
            raise PermissionError(error.errno, f"Cannot write. {advice}", str(given)) from None
    finally:
        draft.unlink(missing_ok=True)


def _copy_ownership(draft: Path, existing: os.stat_result) -> bool:
    """Give the draft a file's owner and permissions, and say whether it can now replace it."""
    owner = existing.st_uid, existing.st_gid
    with contextlib.suppress(OSError, AttributeError):  # Windows has no owners to set.
        os.chown(draft, *owner)
    with contextlib.suppress(OSError):  # Some network drives have no permissions to set.
        draft.chmod(stat.S_IMODE(existing.st_mode))
    now = draft.stat()
    return (now.st_uid, now.st_gid) == owner and existing.st_nlink <= 1


def _replace(draft: Path, target: Path) -> None:
    """Rename with retries, since on Windows a virus scanner or syncing folder locks files."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    os.replace(draft, target)
