"""Write a file whole or not at all."""

import contextlib
import os
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dyadreg.errors import DyadregError

File = str | os.PathLike[str]
_PAUSES = 0.02, 0.1, 0.3, 1.0  # seconds


@contextlib.contextmanager
def replacing(path: File) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path`, and its permissions, only once it is whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise DyadregError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            # Before anything is written. Some network drives have no permissions to set.
            with contextlib.suppress(OSError):
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _replace(draft: Path, target: Path) -> None:
    """On Windows, a virus scanner or a syncing folder locks a file for a moment."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    os.replace(draft, target)
