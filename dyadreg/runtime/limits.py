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
# Address space, as measured on Linux.
BLAS_BYTES = 100e6  # the buffers of NumPy's and SciPy's
THREAD_BYTES = 250e6  # a stack, a malloc arena and two more such buffers
COMPILER_BYTES = 200e6  # loading or compiling a kernel
# For each version of cgroups: the limit's file, the usage's, and the keys that count cached files.
_CGROUP_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}_file"
_CGROUP_2 = "memory.max", "memory.current", "{}_file"


def check_coefficients(n_thresholds: int, n_terms: int) -> None:
    if n_thresholds * n_terms > MAX_COEFFICIENTS:
        raise DyadregError(
            f"{n_thresholds:,} thresholds times {n_terms:,} terms is past the limit of "
            f"{MAX_COEFFICIENTS:,} coefficients in one fit. Use a coarser grid or fewer terms."
        )


def available_memory() -> float:
    """Bytes this process can still take, under the machine's, `ulimit`'s and a container's cap."""
    room = [float(psutil.virtual_memory().available), address_room()]
    room += container_room()
    return max(min(room), 0)


def address_room() -> float:
    """What is left under `ulimit -v`, which counts what threads only reserve too."""
    if sys.platform != "linux":
        return math.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if cap == resource.RLIM_INFINITY else cap - psutil.Process().memory_info().vms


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
                with contextlib.suppress(OSError, ValueError):  # It has no limit.
                    room.append(_free(root / "sys/fs/cgroup" / controllers / folder, *files))
    return room


def _free(folder: Path, limit_file: str, usage_file: str, cache_key: str) -> int:
    """A cgroup's limit less what all its processes use. Cached files give way, so they are free."""
    limit = int((folder / limit_file).read_text())
    usage, counts = psutil.Process().memory_info().rss, {}
    with contextlib.suppress(OSError, ValueError):
        usage = int((folder / usage_file).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    cached = sum(int(counts.get(cache_key.format(kind), 0)) for kind in ("active", "inactive"))
    return int(limit - usage + cached)


def check_memory(needed: float, job: str, remedy: str, reserved: float = 0.0) -> None:
    """`reserved` is address space besides, for libraries that abort the process if refused it."""
    room = address_room()
    if needed + reserved > room:
        needed += reserved
    # Small jobs skip the full look-up, which would show in a Monte Carlo.
    elif needed <= 5e7 or needed <= (room := available_memory()):
        return
    raise DyadregError(
        f"{job} needs about {needed / 1e9:,.2f} GB of memory, and the limit here is "
        f"{max(room, 0) / 1e9:,.2f} GB. {remedy}"
    )


def check_model(n_rows: int, n_terms: int, cause: str = "") -> None:
    job = f"A model of {n_rows:,} rows and {counted(n_terms, 'term')}"
    check_memory(
        n_rows * (100 + 32 * n_terms),
        job,
        f"Use fewer rows or terms, or raise the limit.{cause}",
        BLAS_BYTES,
    )


def check_disk(needed: float) -> None:
    folder = tempfile.gettempdir()
    if needed > (room := shutil.disk_usage(folder).free):
        raise DyadregError(
            f"The influences need {needed / 1e9:,.2f} GB of temporary disk space, and the limit in "
            f"{folder} is {room / 1e9:,.2f} GB. Use fewer thresholds, raise memory_gb, or point "
            "TMPDIR to a larger disk."
        )
