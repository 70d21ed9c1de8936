"""The progress bar."""

import sys

from tqdm import tqdm


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> tqdm:
    """A bar on request; by default only after a second, and only where a person is watching."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        disable=not (watched if show is None else show),
        delay=0 if show else 1,
        leave=False,
        miniters=0,
    )
