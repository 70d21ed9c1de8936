"""Split `outcome ~ covariates | sender + receiver`."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import permutations

from dyadreg.design.formula.aliases import QUOTED, written
from dyadreg.errors import DyadregError

FORM = "Write it as 'outcome ~ covariates | sender + receiver'."
FIXED_EFFECTS = (
    "Write '| sender + receiver'; for effects by year, '| sender^year + receiver^year'; for pair "
    "effects too, '| sender^year + receiver^year + sender^receiver'; and for a matched panel, "
    "'| worker + firm^year'."
)
_AS_FACTOR = re.compile(r"(?:C|i|factor|as\.factor)\(\s*([\w.]+|`[^`]*`)\s*\)")


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's outcome and covariates as text, and the role of each column after the bar."""

    text: str
    outcome: str
    covariates: str
    sender_keys: tuple[str, ...]  # The columns whose product is a sender; most often one.
    receiver_keys: tuple[str, ...]
    groups: tuple[str, ...]
    pair_keys: tuple[str, ...] | None = None  # The group keys of the pair effects, if any.

    @property
    def sender(self) -> str:
        return "^".join(self.sender_keys)

    @property
    def receiver(self) -> str:
        return "^".join(self.receiver_keys)

    @property
    def widths(self) -> tuple[int, int]:
        """The number of columns in a sender, and in a receiver."""
        return len(self.sender_keys), len(self.receiver_keys)

    @property
    def has_products(self) -> bool:
        """Whether a side is a product of columns that the other lacks, as firm^year is."""
        return self.widths != (1, 1)

    @property
    def period_keys(self) -> tuple[str, ...]:
        """The group columns that change within one pair effect, such as the year."""
        return tuple(name for name in self.groups if name not in (self.pair_keys or ()))

    @property
    def ids(self) -> tuple[str, ...]:
        return (*self.sender_keys, *self.receiver_keys, *self.groups)


def split_formula(
    formula: str, columns: Collection[object], advise: Callable[[list[str]], str] | None = None
) -> list[ParsedFormula]:
    """Each way to read a formula: with pair effects, it does not say which key is the period.

    formulaic would dummy-code the ids and rejects `^` among them. `advise` takes the names of three
    plain fixed effects, and says what to write instead, if it can.
    """
    if not isinstance(formula, str):
        raise DyadregError(f"The formula must be text, not {type(formula).__name__}. {FORM}")
    text = formula.strip().replace("\n", " ")
    if "#" in QUOTED.sub("", text):
        raise DyadregError(
            "Stata's # is not offered. Write a:b for a#b and a*b for a##b, with C(g) for i.g and "
            "I(x**2) for c.x#c.x; after the '|', write sender^year."
        )
    sides = _split(text, "~")
    if len(sides) == 3 and len(_split(sides[1], "|")) > 1:
        raise DyadregError(f"Instrumental variables, after a second '~', are not offered. {FORM}")
    if len(sides) != 2 or not sides[0]:
        raise DyadregError(f"The formula {text!r} needs one outcome and one '~'. {FORM}")
    right = _split(sides[1], "|")
    if len(right) == 3:
        raise DyadregError(
            f"The formula {text!r} has a second '|'. Errors are chosen when you fit, as in "
            "fit(cluster='region'), and are clustered by node otherwise."
        )
    if len(right) != 2:
        raise DyadregError(f"The formula {text!r} needs one '|' before its two ids. {FORM}")
    if not right[0]:
        raise DyadregError(f"The formula {text!r} has no covariate. {FORM}")
    fixed_effects = [_keys(fixed_effect, columns) for fixed_effect in _split(right[1], "+")]
    if len(fixed_effects) not in (2, 3) or not all(
        all(fixed_effect) for fixed_effect in fixed_effects
    ):
        raise DyadregError(
            f"Exactly two ids must follow the '|', not {right[1]!r}. {FIXED_EFFECTS}"
            + _as_dummies(fixed_effects[2:])
        )
    groups = tuple(name for name in fixed_effects[0] if name in fixed_effects[1])
    sender, receiver = (
        tuple(name for name in keys if name not in groups) for keys in fixed_effects[:2]
    )
    if len(fixed_effects) == 2 and not sender and not receiver:
        raise DyadregError(f"The two ids in {right[1]!r} must be different columns. {FORM}")
    _check_not_nested(fixed_effects)
    if len(fixed_effects) == 3:
        interpretations = [
            ParsedFormula(text, sides[0], right[0], *roles)
            for pair in (2, 1, 0)
            if (
                roles := _with_pairs(
                    fixed_effects[:pair] + fixed_effects[pair + 1 :], fixed_effects[pair]
                )
            )
        ]
        if not interpretations:
            names = [name for keys in fixed_effects for name in keys]
            advice = advise(names) if advise and len(names) == 3 else ""
            raise DyadregError(
                f"The fixed effects {right[1]!r} are not offered. "
                + (advice or FIXED_EFFECTS + _as_dummies(fixed_effects[2:]))
            )
        return interpretations
    return [ParsedFormula(text, sides[0], right[0], sender, receiver, groups)]


def _check_not_nested(fixed_effects: list[list[str]]) -> None:
    """Refuse a set of fixed effects that another already holds, as firm^year holds year."""
    for inner, outer in permutations(fixed_effects, 2):
        if set(inner) <= set(outer):
            raise DyadregError(
                f"Effects for {'^'.join(outer)} already hold those for {'^'.join(inner)}, so "
                f"both together are not offered. {FIXED_EFFECTS}"
            )


def _as_dummies(further: list[list[str]]) -> str:
    """The remedy for a set of fixed effects beyond the sender's and the receiver's."""
    if not further or not all(further[-1]):
        return ""
    dummies = ":".join(f"C({written(name)})" for name in further[-1])
    return f" Any other effect with few levels can be a term before the '|', as in {dummies}."


def _keys(fixed_effect: str, columns: Collection[object]) -> list[str]:
    """The columns that one set of fixed effects combines, by fixest's ^ or by R's colon."""
    keys = []
    for key in _split(fixed_effect, "^"):
        for name in [key] if key in columns else _split(key, ":"):
            if name not in columns and (wrapped := _AS_FACTOR.fullmatch(name)):
                name = wrapped[1]
            if name not in columns and re.search(r"[*/(\[]|^[ic]\.", QUOTED.sub("", name)):
                raise DyadregError(f"The effect {fixed_effect!r} is not offered. {FIXED_EFFECTS}")
            keys.append(unquote(name))
    return list(dict.fromkeys(keys))


def _with_pairs(nodes: list[list[str]], pair: list[str]) -> tuple[tuple[str, ...], ...] | None:
    """The sender, receiver, groups and pair keys, if `pair` can be the pair effects."""
    groups = tuple(dict.fromkeys(name for name in nodes[0] if name in nodes[1]))
    sender, receiver = ({*fixed_effect} - {*groups} for fixed_effect in nodes)
    keys = tuple(name for name in groups if name in pair)
    if len(sender) == len(receiver) == 1 and {*pair} == {*sender, *receiver, *keys}:
        return (tuple(sender), tuple(receiver), groups, keys) if keys != groups else None
    return None


def unquote(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]*`", name) else name


def _split(text: str, separator: str) -> list[str]:
    """Split outside quotes and brackets."""
    bare = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    depth = 0
    cuts = [-1]
    for index, character in enumerate(bare):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == separator and depth == 0:
            cuts.append(index)
    if depth or "`" in bare:
        raise DyadregError(f"The formula has an unmatched bracket or backtick in {text!r}.")
    return [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]
