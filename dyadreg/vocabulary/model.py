"""A model and its sample, without the data."""

import re
from dataclasses import dataclass, field

from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Factor, Omission

_TIME = re.compile(
    r"(^|[\W_])(t|yr|year|time|period|date|wave|month|quarter|week|day)s?($|[\W_\d])"
)


def names_a_time(name: str) -> bool:
    """Whether a name is, or holds, a word such as 'year' or 'wave'."""
    return bool(_TIME.search(name.lower()))


@dataclass(frozen=True)
class ModelInfo:
    """Of another package's fit, little more than the first two fields is known."""

    outcome: str
    nobs: int
    formula: str = ""
    sender: str = ""  # A column, or a product such as firm^year.
    receiver: str = ""
    # The columns of each. Older files lack them, and had one column on each side.
    sender_keys: tuple[str, ...] = ()
    receiver_keys: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    pair_keys: tuple[str, ...] | None = None  # With pair effects: the groups that those share.
    network: str = ""
    self_pairs: bool = False
    above: bool = True  # Whether the event is y > c, as a link is, and not y ≤ c.
    outcome_has_scale: bool = True  # A binary outcome has none, and nor do ordered labels.
    method: str = ""
    cov_type: str = ""
    cluster: tuple[str, ...] = ()  # The columns, where `cov_type` is "cluster".
    cov_adjust: bool = False
    n_senders: int = 0
    n_receivers: int = 0
    n_groups: int = 0
    n_absent: int = 0
    n_observed_quadruples: int = 0  # A pooled fit counts each once at every threshold.
    periods_per_pair: float = 0.0  # With pair effects: for the median pair.
    dropped: dict[str, int] = field(default_factory=dict)
    omitted: tuple[Omission, ...] = ()
    factors: tuple[Factor, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def sides(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The columns that make up a sender, and those of a receiver."""
        return self.sender_keys or (self.sender,), self.receiver_keys or (self.receiver,)

    @property
    def has_products(self) -> bool:
        """Whether a side is a product of columns that the other lacks, as firm^year is."""
        return max(map(len, self.sides)) > 1

    @property
    def pair_effects(self) -> bool:
        return self.pair_keys is not None

    @property
    def period_keys(self) -> tuple[str, ...]:
        """The group columns that change within one pair effect, such as the year."""
        return tuple(name for name in self.groups if name not in (self.pair_keys or ()))

    @property
    def periods_are_times(self) -> bool:
        return all(map(names_a_time, self.period_keys))

    @property
    def over_periods(self) -> str:
        """As in 'over time', or 'by sector' where the groups that share pair effects are such."""
        return "over time" if self.periods_are_times else f"by {' and '.join(self.period_keys)}"

    @property
    def fixed_effects(self) -> tuple[tuple[str, ...], ...]:
        """The columns that each set of fixed effects combines."""
        nodes = tuple((*keys, *self.groups) for keys in self.sides)
        if self.pair_keys is None:
            return nodes
        return (*nodes, (self.sender, self.receiver, *self.pair_keys))

    @property
    def fixed_effect_columns(self) -> set[str]:
        return {name for keys in self.fixed_effects for name in keys}

    @property
    def network_keys(self) -> tuple[str, ...]:
        """The group columns that may tell separate networks apart, as a village does."""
        keys = self.groups if self.pair_keys is None else self.pair_keys
        return tuple(name for name in keys if not names_a_time(name))

    @property
    def for_reused_ids(self) -> str:
        """Advice for separate networks that number their nodes alike, if these may be such."""
        if not self.network_keys:
            return ""
        key = "^".join(self.network_keys)
        return (
            f"If each {key} has nodes of its own, use cluster={key!r}, or give those nodes ids "
            "of their own."
        )

    @property
    def for_too_few_nodes(self) -> str:
        by_dyad = "cov_type='dyad' needs fewer nodes, but takes all dyads to be independent."
        return f"{self.for_reused_ids} {by_dyad}".strip()
