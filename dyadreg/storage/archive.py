"""Write and open the zip file, refusing one that is damaged, newer, or larger than it can be."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dyadreg._version import __version__
from dyadreg.errors import DyadregError
from dyadreg.runtime.files import File, replacing
from dyadreg.runtime.limits import check_memory

FORMAT, VERSION = "dyadreg-results", 6
_MOST_COMPRESSION = 1_100  # Deflate cannot shrink anything by more.


def write(file: File, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    meta = {"format": FORMAT, "version": VERSION, "written_by": __version__, **meta}
    with replacing(file) as raw, zipfile.ZipFile(raw, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("meta.json", json.dumps(_strict(meta), indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


class Archive:
    """An open file: its JSON as `meta`, and its arrays on request."""

    def __init__(self, members: zipfile.ZipFile) -> None:
        self._members = members
        self.meta = json.loads(members.read("meta.json"), object_hook=_with_infinities)

    def array(self, name: str, *shape: int) -> Any:
        """The array of this name, which must have this shape if one is given."""
        with self._members.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            declared, _, dtype = np.lib.format.read_array_header_1_0(member)
            # This must be known before NumPy allocates what the header declares.
            size = self._members.getinfo(f"{name}.npy").file_size
            if math.prod(declared) * dtype.itemsize > size:
                raise ValueError(f"{name} declares more than it holds")
            if shape and declared != shape:
                raise ValueError(f"{name} has shape {declared}, not {shape}")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def opened(file: File) -> Iterator[Archive]:
    """Whatever goes wrong in the block is reported as damage to the file."""
    with open(Path(file).expanduser(), "rb") as raw:
        try:
            with zipfile.ZipFile(raw) as members:
                _check_members(members, os.fstat(raw.fileno()).st_size, file)
                archive = Archive(members)
                _check_version(archive.meta, file)
                yield archive
        except DyadregError:
            raise
        except MemoryError as error:
            raise DyadregError(
                f"There is not enough memory to open {file}. Free some first."
            ) from error
        except Exception as error:  # zipfile, zlib, json and NumPy each have several of their own.
            raise DyadregError(
                f"{file} is damaged or is not a dyadreg results file: {error}"
            ) from error


def _check_members(members: zipfile.ZipFile, file_size: int, file: File) -> None:
    unpacked = sum(member.file_size for member in members.infolist())
    if unpacked > _MOST_COMPRESSION * file_size:
        raise ValueError("it declares more than it can hold")
    # The covariance is saved as a triangle, and is unpacked beside a copy.
    check_memory(4 * unpacked, f"Opening {file}", "Free some memory first.")
    if (damaged := members.testzip()) is not None:
        raise ValueError(f"{damaged} fails its checksum")


def _check_version(meta: dict[str, Any], file: File) -> None:
    if meta["format"] != FORMAT:
        raise ValueError(f"its format is {meta['format']!r}")
    if meta["version"] > VERSION:
        raise DyadregError(
            f"{file} has format version {meta['version']}, newer than the version {VERSION} that "
            f"dyadreg {__version__} reads. Upgrade dyadreg."
        )


def _strict(value: Any) -> Any:
    """JSON has no infinity, and the lowest threshold of a logged outcome is one."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _with_infinities(saved: dict[str, Any]) -> Any:
    return float(saved["$float"]) if list(saved) == ["$float"] else saved
