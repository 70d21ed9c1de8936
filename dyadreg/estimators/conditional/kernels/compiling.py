"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

# Kernels allocate nothing, so reference counting (_nrt), an atomic operation for each array in
# each call, can go. numba's type annotations leave out some of these options.
_njit: Any = numba.njit
_compile = partial(_njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
_unsaved: list[str] = []  # Why kernels could not be cached, until the user has been told.


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return _compile(no_cpython_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper so short that passing its arrays would take longer than its work."""
    return _compile(no_cpython_wrapper=True, forceinline=True)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, cached on disk where that is possible."""
    kernel = _compile()(function)
    # No folder may be writable, and the cache needs parts of numba that a new version may move.
    with suppress(RuntimeError, ImportError, AttributeError, TypeError):
        function.__qualname__ += "_" + _fingerprint()
        kernel._cache = _forgiving_cache(function)
    return kernel


def _fingerprint() -> str:
    """A name for the cache that changes with any kernel's source, and with the processor.

    numba watches only the file that defines a function, so an upgrade could run stale helpers. It
    also numbers the files of different processors in one index, where two machines that share a
    folder can take the same number and then load each other's instructions.
    """
    from numba.core.codegen import get_host_cpu_features

    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    chosen = [getattr(numba.config, name, None) for name in ("CPU_NAME", "CPU_FEATURES")]
    processor = repr([*chosen, binding.get_host_cpu_name(), get_host_cpu_features()])
    return hashlib.sha256(sources + processor.encode()).hexdigest()[:12]


def _forgiving_cache(function: Callable[..., Any]) -> Any:
    """A cache that is full, read-only or damaged costs a compilation, and never the fit."""
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):
        keeps_kernels = True

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return super().load_overload(sig, target_context)
            except Exception:  # Unpickling a damaged file can raise nearly anything.
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            try:
                super().save_overload(sig, data)
            except Exception as error:  # On Windows, a path of over 260 characters is one cause.
                _unsaved.append(str(error))

    return ForgivingCache(function)


def numba_is_off() -> bool:
    """Whether numba is disabled. Kernels use vector instructions, so cannot run as plain Python."""
    return bool(getattr(numba.config, "DISABLE_JIT", False))


class _Announcer(event.Listener):
    """Prints one notice when numba starts to compile a kernel of this package."""

    said = False

    def on_start(self, event: Any) -> None:
        kernel = event.data["dispatcher"]
        if not self.said and kernel.py_func.__module__.startswith(__package__):
            self.said = True
            is_cached = hasattr(getattr(kernel, "_cache", None), "keeps_kernels")
            later = "later runs will reuse it" if is_cached else "it cannot be kept for later runs"
            print(f"dyadreg: compiling a kernel; {later}...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        """Nothing to add."""


@contextmanager
def announced() -> Iterator[None]:
    """Say so if a kernel is compiled in this block; loading one from the cache is silent."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
    if _unsaved:
        print(
            f"dyadreg: the kernel could not be saved after all ({_unsaved[0]}), so each run will "
            "compile it. Set NUMBA_CACHE_DIR to a writable folder with a short path.",
            file=sys.stderr,
        )
        _unsaved.clear()
