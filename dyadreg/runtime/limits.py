"""The size limits of a job, checked before anything large is allocated."""

import contextlib
import math
import shutil
import sys
import tempfile
from pathlib import Path

import psutil

from dyadreg.errors import DyadregError, counted

MAX_TERMS = 200
MAX_COEFFICIENTS = 5_000  # thresholds times terms; the joint covariance then takes 200 MB
MAX_ROWS = 2**31 - 1  # rows are numbered in 32 bits
# The address space that libraries reserve, as measured on Linux.
BLAS_BYTES = 100e6  # the buffers of NumPy's BLAS and of SciPy's
THREAD_BYTES = 250e6  # a thread's stack, its malloc arena and two more BLAS buffers
COMPILER_BYTES = 200e6  # loading or compiling a kernel
_SMALL_JOB_BYTES = 5e7  # up to this size, only the address space is checked
# The memory that building a model is taken to need: for each row, and for each row and term.
_MODEL_BYTES = 100, 32
_PLAIN_MODEL_BYTES = 40, 24  # For one directed or bipartite network, with no factors.
# For each version of cgroups: the file of the limit, the file of the usage, and the pattern of the
# keys in memory.stat that count cached files.
_CGROUP_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}_file"
_CGROUP_2 = "memory.max", "memory.current", "{}_file"


def check_coefficients(n_thresholds: int, n_terms: int) -> None:
    """Refuse a fit whose joint covariance would be too large."""
    if n_thresholds * n_terms > MAX_COEFFICIENTS:
        raise DyadregError(
            f"{n_thresholds:,} thresholds times {n_terms:,} terms is past the limit of "
            f"{MAX_COEFFICIENTS:,} coefficients in one fit. Use a coarser grid or fewer terms."
        )


def available_memory() -> float:
    """Bytes this process can still take, under the machine's, `ulimit`'s and a container's cap."""
    memory = psutil.virtual_memory()
    # macOS compresses and swaps on demand, and psutil counts none of that room as available.
    room = [float(memory.total if sys.platform == "darwin" else memory.available), address_room()]
    room += container_room()
    return max(min(room), 0)


def address_room() -> float:
    """Bytes left under `ulimit -v`, which also counts memory that is reserved but never used."""
    if sys.platform != "linux":
        return math.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap == resource.RLIM_INFINITY:
        return math.inf
    return cap - psutil.Process().memory_info().vms


def container_room(root: Path = Path("/")) -> list[int]:
    """What is free under the limit of this process's cgroup, and of each one above it."""
    room = []
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            files = _CGROUP_1 if controllers else _CGROUP_2
            group = Path(name.lstrip("/"))
            for folder in [group, *group.parents]:
                with contextlib.suppress(OSError, ValueError):  # This cgroup has no limit.
                    room.append(_free(root / "sys/fs/cgroup" / controllers / folder, *files))
    return room


def _free(folder: Path, limit_file: str, usage_file: str, cache_key: str) -> int:
    """A cgroup's limit less what its processes use, not counting files that are only cached."""
    limit = int((folder / limit_file).read_text())
    usage = psutil.Process().memory_info().rss  # in case the cgroup's usage cannot be read
    counts = {}
    with contextlib.suppress(OSError, ValueError):
        usage = int((folder / usage_file).read_text())
        lines = (folder / "memory.stat").read_text().splitlines()
        counts = dict(line.split() for line in lines)
    cached = sum(int(counts.get(cache_key.format(kind), 0)) for kind in ("active", "inactive"))
    return int(limit - usage + cached)


def check_memory(needed: float, job: str, remedy: str, reserved: float = 0.0) -> None:
    """Refuse a `job` that needs more bytes than are available, and suggest the `remedy`.

    `reserved` is further address space, for libraries that abort the process if they are refused
    it. It counts only against `ulimit -v`.
    """
    room = address_room()
    if needed + reserved > room:
        needed += reserved
    elif needed <= _SMALL_JOB_BYTES:
        return  # The full look-up would slow a Monte Carlo study of many small fits.
    else:
        room = available_memory()
        if needed <= room:
            return
    raise DyadregError(
        f"{job} needs about {needed / 1e9:,.2f} GB of memory, and the limit here is "
        f"{max(room, 0) / 1e9:,.2f} GB. {remedy}"
    )


def check_model(n_rows: int, n_terms: int, is_plain: bool, cause: str = "") -> None:
    """Refuse a model too large to build. `cause` is added to the end of the message."""
    job = f"A model of {n_rows:,} rows and {counted(n_terms, 'term')}"
    per_row, per_term = _PLAIN_MODEL_BYTES if is_plain else _MODEL_BYTES
    check_memory(
        n_rows * (per_row + per_term * n_terms),
        job,
        f"Use fewer rows or terms, or raise the limit.{cause}",
        BLAS_BYTES,
    )


def check_disk(needed: float) -> None:
    """Refuse to spill more bytes of influences than the temporary folder has room for."""
    folder = tempfile.gettempdir()
    if needed > (room := shutil.disk_usage(folder).free):
        raise DyadregError(
            f"The influences need {needed / 1e9:,.2f} GB of temporary disk space, and the limit in "
            f"{folder} is {room / 1e9:,.2f} GB. Use fewer thresholds, raise memory_gb, or point "
            "TMPDIR to a larger disk."
        )
