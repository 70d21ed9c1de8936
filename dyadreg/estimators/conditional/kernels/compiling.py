"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Kernels allocate nothing, so reference counting (_nrt), an atomic operation for each array in
# each call, can go. numba's own annotations leave out some of these options.
_njit: Any = numba.njit
_compile = partial(_njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return _compile(no_cpython_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so short that passing its arrays would take longer than its work."""
    return _compile(no_cpython_wrapper=True, forceinline=True)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, cached on disk where a folder is writable."""
    # numba watches only the function's own file. Naming the cache after every kernel file keeps
    # an upgrade from running stale helpers.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    try:
        return _compile(cache=True)(function)
    except RuntimeError:  # no folder is writable
        return _compile()(function)


def numba_is_off() -> bool:
    """Kernels use vector instructions, and so cannot run as plain Python."""
    return bool(getattr(numba.config, "DISABLE_JIT", False))


class _Announcer(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            print("dyadreg: compiling a kernel; later runs will reuse it...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        """Nothing to add."""


@contextmanager
def announced() -> Iterator[None]:
    """Say so if a kernel is compiled in this block; loading one from the cache is silent."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
