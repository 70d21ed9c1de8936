"""How kernels are compiled and cached."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

# Kernels allocate nothing, so reference counting (_nrt), an atomic operation for each array in
# each call, can go. numba's type annotations leave out some of these options.
_njit: Any = numba.njit
_compile = partial(_njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return _compile(no_cpython_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper so short that passing its arrays would take longer than its work."""
    return _compile(no_cpython_wrapper=True, forceinline=True)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, cached on disk where a folder is writable."""
    function.__qualname__ += "_" + _fingerprint()
    kernel = _compile()(function)
    with suppress(RuntimeError):  # No folder is writable.
        kernel._cache = _ForgivingCache(function)
    return kernel


def _fingerprint() -> str:
    """A name for the cache that changes with any kernel's source, and with the processor.

    numba watches only the file that defines a function, so an upgrade could run stale helpers. It
    also numbers the files of different processors in one index, where two machines that share a
    folder can take the same number and then load each other's instructions.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    chosen = [getattr(numba.config, name, None) for name in ("CPU_NAME", "CPU_FEATURES")]
    processor = repr([*chosen, binding.get_host_cpu_name(), get_host_cpu_features()])
    return hashlib.sha256(sources + processor.encode()).hexdigest()[:12]


class _ForgivingCache(FunctionCache):
    """A cache that is full, read-only or damaged costs a compilation, and never the fit."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise nearly anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


def numba_is_off() -> bool:
    """Whether numba is disabled. Kernels use vector instructions, so cannot run as plain Python."""
    return bool(getattr(numba.config, "DISABLE_JIT", False))


class _Announcer(event.Listener):
    """Prints one notice when numba starts to compile a kernel of this package."""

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
