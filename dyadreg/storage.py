"""The saved format: a zip of one JSON file and plain NumPy arrays. See docs/format.md."""

import json
import math
import os
import zipfile
from dataclasses import asdict, fields
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from dyadreg._version import __version__
from dyadreg.errors import DyadregError
from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.estimators.problem import Status
from dyadreg.fitting.path import Path
from dyadreg.fitting.record import FitDiagnostics, FitResult, ModelInfo
from dyadreg.fitting.variances import VARIANCES
from dyadreg.runtime.files import File, replacing
from dyadreg.runtime.limits import MAX_COEFFICIENTS, check_memory

FORMAT, VERSION = "dyadreg-results", 3
_NEW_IN_2 = {"value_range": np.nan, "node_dependence": np.nan, "broken": False}  # and in version 1
_MOST_PACKED = 1_100  # deflate cannot shrink anything more


def write_record(record: FitResult, single: bool, file: File) -> None:
    path = record.path
    meta = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "single": single,
        "by": path.by,
        "terms": path.terms,
        "n_clusters": path.n_clusters,
        "merged": path.merged,
        "n_input_rows": len(record.sample),
        "about": asdict(record.about),
    }
    arrays = {
        "labels": path.labels,
        "params": path.params,
        "cov": path.cov[np.tri(len(path.cov), dtype=bool)],
        "converged": path.converged,
        "broken": path.broken,
        "sample": np.packbits(record.sample),
        **asdict(record.measures),
    }
    with replacing(file) as raw, zipfile.ZipFile(raw, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("meta.json", json.dumps(_strict(meta), indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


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


def read_record(file: File) -> tuple[FitResult, bool]:
    """The record, and whether it was saved as one-dimensional results."""
    with open(FilePath(file).expanduser(), "rb") as raw:
        try:
            with zipfile.ZipFile(raw) as archive:
                size = sum(member.file_size for member in archive.infolist())
                if size > _MOST_PACKED * os.fstat(raw.fileno()).st_size:
                    raise ValueError("it declares more than it can hold")
                check_memory(4 * size, f"Opening {file}", "Free some memory first.")
                if (damaged := archive.testzip()) is not None:
                    raise ValueError(f"{damaged} fails its checksum")
                meta = json.loads(archive.read("meta.json"), object_hook=_with_infinities)
                if meta["format"] != FORMAT:
                    raise ValueError(f"its format is {meta['format']!r}")
                if meta["version"] > VERSION:
                    raise DyadregError(
                        f"{file} has format version {meta['version']}, newer than the version "
                        f"{VERSION} that dyadreg {__version__} reads. Upgrade dyadreg."
                    )
                return _record(meta, archive), bool(meta["single"])
        except DyadregError:
            raise
        except MemoryError as error:
            raise DyadregError(
                f"There is not enough memory to open {file}. Free some first."
            ) from error
        except Exception as error:  # zipfile, zlib, json and NumPy each have several of their own
            raise DyadregError(
                f"{file} is damaged or is not a dyadreg results file: {error}"
            ) from error


def _record(meta: dict[str, Any], archive: zipfile.ZipFile) -> FitResult:
    def array(name: str, *shape: int) -> Any:
        if meta["version"] == 1 and name in _NEW_IN_2:
            return np.full(shape, _NEW_IN_2[name])
        with archive.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            found, _, kind = np.lib.format.read_array_header_1_0(member)
            # Before NumPy allocates what the header declares.
            if math.prod(found) * kind.itemsize > archive.getinfo(f"{name}.npy").file_size:
                raise ValueError(f"{name} declares more than it holds")
            if shape and found != shape:
                raise ValueError(f"{name} has shape {found}, not {shape}")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    labels, terms = array("labels"), tuple(meta["terms"])
    count, p, n_input = len(labels), len(terms), meta["n_input_rows"]
    if (size := count * p) > MAX_COEFFICIENTS:
        raise ValueError(f"it declares {size:,} coefficients")
    packed = array("cov", size * (size + 1) // 2)
    lower, cov = np.tri(size, dtype=bool), np.empty((size, size))
    cov[lower] = cov.T[lower] = packed
    flags = array("converged", count), array("broken", count)
    later = meta.get("n_clusters", 0), tuple(map(tuple, meta.get("merged", ())))
    path = Path(meta["by"], labels, terms, array("params", count, p), cov, *flags, *later)
    widths = {"status": (p,), "effective": (p,), "concentrated": (p,), "removed": (3,)}
    widths |= {"value_range": (2,), "node_dependence": (p,)}
    measures = {
        f.name: array(f.name, count, *widths.get(f.name, ())) for f in fields(FitDiagnostics)
    }
    if not np.isin(measures["status"], list(Status)).all():
        raise ValueError("a status is unknown")
    sample = np.unpackbits(array("sample", -(-n_input // 8)), count=n_input).astype(bool)
    return FitResult(_about(meta["about"]), path, FitDiagnostics(**measures), sample)


def _about(saved: dict[str, Any]) -> ModelInfo:
    known = {"method": list(ESTIMATORS), "cov_type": list(VARIANCES)}
    for key, choices in known.items():
        if saved[key] not in choices:
            raise ValueError(f"its {key} {saved[key]!r} is unknown; a newer dyadreg may read it")
    about: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
    return ModelInfo(**about | {"minus": _about(saved["minus"]) if saved.get("minus") else None})
