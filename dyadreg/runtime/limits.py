"""The size limits of a job, checked before anything large is allocated."""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import psutil

from dyadreg.errors import DyadregError

MAX_TERMS = 200
MAX_COEFFICIENTS = 5_000  # thresholds times terms; the joint covariance then takes 200 MB
MAX_ROWS = 2**31 - 1  # rows are numbered in 32 bits


def check_coefficients(n_thresholds: int, n_terms: int) -> None:
    if n_thresholds * n_terms > MAX_COEFFICIENTS:
        raise DyadregError(
            f"{n_thresholds:,} thresholds times {n_terms:,} terms is past the limit of "
            f"{MAX_COEFFICIENTS:,} coefficients in one fit. Use a coarser grid or fewer terms."
        )


def available_memory() -> float:
    """Bytes this process can still take, under the machine's, `ulimit`'s and a container's cap."""
    room = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        process = psutil.Process()
        cap, used = process.rlimit(psutil.RLIMIT_AS)[0], process.memory_info()
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - used.vms)
        with contextlib.suppress(OSError, ValueError):
            own = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
            for folder in [Path(own), *Path(own).parents]:
                with contextlib.suppress(OSError, ValueError):
                    cap = int(Path("/sys/fs/cgroup", folder, "memory.max").read_text())
                    room.append(cap - used.rss)
    return max(min(room), 0)


def check_memory(needed: float, job: str, remedy: str) -> None:
    # Small jobs skip the look-up, which would show in a Monte Carlo.
    if needed > 5e7 and needed > (room := available_memory()):
        raise DyadregError(
            f"{job} needs about {needed / 1e9:,.2f} GB of memory, and the limit here is "
            f"{room / 1e9:,.2f} GB. {remedy}"
        )


def check_disk(needed: float) -> None:
    folder = tempfile.gettempdir()
    if needed > (room := shutil.disk_usage(folder).free):
        raise DyadregError(
            f"The influences need {needed / 1e9:,.2f} GB of temporary disk space, and the limit in "
            f"{folder} is {room / 1e9:,.2f} GB. Use fewer thresholds, raise memory_gb, or point "
            "TMPDIR to a larger disk."
        )
