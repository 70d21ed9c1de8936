"""The options that tables share; `dyadreg.table` documents them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count


@dataclass(frozen=True)
class Style:
    """What a table shows and how, as the user chose it."""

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
    exponentiate: bool = False
    marks_fragile: bool = True

    def __post_init__(self) -> None:
        check_choice("show", self.show, ("se", "ci"))
        check_choice("exponentiate", self.exponentiate, (False, True))
        check_count("digits", self.digits, 0)
        check_alpha(self.alpha)
        if self.quantiles is not None and self.thresholds is not None:
            raise DyadregError("Choose the columns with quantiles or with thresholds, not both.")
        if not isinstance(self.rows, Mapping | None):
            raise DyadregError("rows must map titles to values, as in {'Sample': ['All', 'OECD']}.")

    def ends(self, notes: Iterable[str]) -> dict[str, Any]:
        """The caption, label and notes of a `Layout`, as keyword arguments.

        The user's notes follow `notes`, repeats are dropped, and ``notes=False`` drops them all.
        """
        user_notes: Any = () if self.notes in (True, False, None) else self.notes
        if isinstance(user_notes, str):
            user_notes = [user_notes]
        all_notes = () if self.notes is False else tuple(dict.fromkeys([*notes, *user_notes]))
        return {"notes": all_notes, "caption": self.caption, "label": self.label}
