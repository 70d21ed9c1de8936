"""The saved format: a zip of one JSON file and plain NumPy arrays. See docs/format.md.

`archive` opens the file safely, `current` lays a result out in it, and `earlier` reads the layout
of versions 1 and 2.
"""

from dyadreg.fitting.result import FitResult
from dyadreg.runtime.files import File
from dyadreg.storage import archive, current, earlier
from dyadreg.vocabulary.notes import warn_each


def write_result(result: FitResult, single: bool, file: File) -> None:
    """`single` says that the results are one-dimensional."""
    meta, arrays = current.lay_out(result)
    archive.write(file, meta | {"single": single}, arrays)


def read_result(file: File) -> tuple[FitResult, bool]:
    """The result, and whether it was saved as one-dimensional."""
    with archive.opened(file) as saved:
        read = current.read if saved.meta["version"] >= 3 else earlier.read
        result, single = read(saved), bool(saved.meta["single"])
    outdated = current.OUTDATED_ELASTICITIES, current.DUMMIES_MOVED_TOGETHER
    warn_each(note for note in result.notes if note in outdated)
    return result, single
