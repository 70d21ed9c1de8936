"""Write a file whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dyadreg.errors import DyadregError

File = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: File) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole, and keeps its permissions."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise DyadregError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    mode = target.stat().st_mode if target.exists() else None
    # A rename would replace a device or a read-only file without complaint.
    if mode and not (stat.S_ISREG(mode) and mode & stat.S_IWUSR and os.access(target, os.W_OK)):
        raise DyadregError(f"Cannot write {path}: it is read-only, or a folder or a device.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if mode:  # What its group could read must not pass to another group.
                has_same_group = draft.stat().st_gid == target.stat().st_gid
                draft.chmod(mode if has_same_group else mode & ~stat.S_IRWXG)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
