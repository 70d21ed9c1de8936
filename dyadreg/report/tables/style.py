"""The options that tables share; `dyadreg.table` documents them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count


@dataclass(frozen=True)
class Style:
    quantiles: Any = None
    thresholds: Any = None
    terms: str | Sequence[str] | None = None
    labels: Mapping[Any, str] | None = None
    digits: int = 3
    show: str = "se"
    alpha: float = 0.05
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01)
    caption: str | None = None
    label: str | None = None
    notes: str | Sequence[str] | bool = ()
    rows: Mapping[str, Any] | None = None
    marks_fragile: bool = True

    def __post_init__(self) -> None:
        check_choice("show", self.show, ("se", "ci"))
        check_count("digits", self.digits, 0)
        check_alpha(self.alpha)
        if self.quantiles is not None and self.thresholds is not None:
            raise DyadregError("Choose the columns with quantiles or with thresholds, not both.")
        if not isinstance(self.rows, Mapping | None):
            raise DyadregError("rows must map titles to values, as in {'Sample': ['All', 'OECD']}.")

    def ends(self, notes: Iterable[str]) -> dict[str, Any]:
        """A layout's caption, label and notes: these without repeats, and then the user's."""
        own = () if self.notes in (True, False, None) else self.notes
        added: Any = [own] if isinstance(own, str) else own
        every = () if self.notes is False else tuple(dict.fromkeys([*notes, *added]))
        return {"notes": every, "caption": self.caption, "label": self.label}
