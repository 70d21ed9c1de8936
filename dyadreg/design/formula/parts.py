"""Split `outcome ~ covariates | sender + receiver`."""

import re
from dataclasses import dataclass

from dyadreg.errors import DyadregError

FORM = "Write it as 'outcome ~ covariates | sender + receiver'."
_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


@dataclass(frozen=True)
class Parts:
    text: str
    outcome: str
    covariates: str
    sender: str
    receiver: str
    groups: tuple[str, ...]

    @property
    def ids(self) -> tuple[str, ...]:
        return (self.sender, self.receiver, *self.groups)


def split_formula(formula: str) -> Parts:
    """The parts of a formula. formulaic would dummy-code the ids and rejects `^` among them."""
    if not isinstance(formula, str):
        raise DyadregError(f"The formula must be text, not {type(formula).__name__}. {FORM}")
    text = formula.strip().replace("\n", " ")
    sides = _split(text, "~")
    if len(sides) != 2 or not sides[0]:
        raise DyadregError(f"The formula {text!r} needs one outcome and one '~'. {FORM}")
    right = _split(sides[1], "|")
    if len(right) != 2:
        raise DyadregError(f"The formula {text!r} needs one '|' before its two ids. {FORM}")
    if not right[0]:
        raise DyadregError(f"The formula {text!r} has no covariate. {FORM}")
    effects = [[unquote(name) for name in _split(e, "^")] for e in _split(right[1], "+")]
    if len(effects) != 2 or not all(all(effect) for effect in effects):
        raise DyadregError(f"Exactly two ids must follow the '|', not {right[1]!r}. {FORM}")
    groups = tuple(name for name in effects[0] if name in effects[1])
    sender, receiver = ([name for name in effect if name not in groups] for effect in effects)
    if not sender and not receiver:
        raise DyadregError(f"The two ids in {right[1]!r} must be different columns. {FORM}")
    if len(sender) != 1 or len(receiver) != 1:
        raise DyadregError(
            f"Both ids in {right[1]!r} need the same groups, as in 'sender^year + receiver^year'."
        )
    return Parts(text, sides[0], right[0], sender[0], receiver[0], groups)


def unquote(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]*`", name) else name


def _split(text: str, separator: str) -> list[str]:
    """Split outside quotes and brackets."""
    bare = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    depth, cuts = 0, [-1]
    for place, character in enumerate(bare):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            cuts.append(place)
    if depth or "`" in bare:
        raise DyadregError(f"The formula has an unmatched bracket or backtick in {text!r}.")
    return [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


class Aliases:
    """Plain stand-ins for backticked names.

    formulaic makes its own from NumPy's global generator, and they can collide or lose the state
    of a transform such as `center`.
    """

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def hide(self, text: str) -> str:
        def alias(match: re.Match[str]) -> str:
            if match[0][0] != "`":
                return match[0]
            name = match[0][1:-1]
            known = {own: key for key, own in self.names.items()}
            self.names[key := known.get(name, f"_quoted_{len(known)}_")] = name
            return key

        return _QUOTED.sub(alias, text)

    def show(self, text: str) -> str:
        """A term's name as the user wrote it, with backticks only inside an expression."""

        def name(match: re.Match[str]) -> str:
            before, after = text[: match.start()], text[match.end() :]
            alone = before[-1:] in ("", ":") and after[:1] in ("", ":", "[")
            return self.names[match[0]] if alone else f"`{self.names[match[0]]}`"

        return re.sub("|".join(self.names) or "(?!)", name, text)
