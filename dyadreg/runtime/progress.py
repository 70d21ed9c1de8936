"""The progress bar."""

import sys

from tqdm import tqdm

_DELAY = 1.0  # Seconds.


def _is_watched() -> bool:
    """Whether output goes to a notebook or a terminal. IPython is not imported to find out."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    if hasattr(get_ipython(), "kernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0, title: str = "") -> tqdm:
    """A bar on request; by default only after a second, and only where a person is watching."""
    watched = _is_watched()
    return tqdm(
        total=total,
        initial=done,
        desc=title,
        unit=unit,
        disable=not (watched if show is None else show),
        delay=0 if show else _DELAY,
        leave=False,
        miniters=0,
    )
