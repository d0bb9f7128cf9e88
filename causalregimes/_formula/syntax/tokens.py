"""Formula text as tokens that remember their place, so that errors can point at it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from causalregimes._core.errors import FormulaError

MAX_LENGTH = 50_000
MAX_NESTING = 40

_TOKEN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | (?P<quoted>`[^`]+`)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||\S)""",
    re.VERBOSE,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_OPERATOR_WORDS = {"and", "or", "not", "in", "if", "else"}


@dataclass(frozen=True)
class Place:
    """A stretch of the text that the user wrote."""

    source: str
    start: int
    end: int

    @property
    def text(self) -> str:
        return " ".join(self.source[self.start : self.end].split())

    def mark(self, message: str) -> str:
        """The message, then the line with carets under this stretch."""
        left = max(self.source.rfind("\n", 0, self.start) + 1, self.start - 60)
        line = self.source[left : self.start + 80].split("\n")[0].replace("\t", " ")
        width = max(1, min(self.end, left + len(line)) - self.start)
        return f"{message}\n    {line}\n    {' ' * (self.start - left)}{'^' * width}"

    def error(self, message: str) -> FormulaError:
        return FormulaError(self.mark(message))


@dataclass(frozen=True)
class Token:
    """`depth` counts the brackets around the token; a bracket is not inside itself."""

    kind: str
    text: str
    depth: int
    place: Place

    @property
    def is_name(self) -> bool:
        return self.kind == "quoted" or (self.kind == "name" and self.text not in _OPERATOR_WORDS)

    @property
    def ends_operand(self) -> bool:
        return self.is_name or self.kind in ("string", "number") or self.text in _CLOSER.values()


Tokens = Sequence[Token]


def tokenize(source: str) -> Tokens:
    if len(source) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(source):,} characters, and the limit is {MAX_LENGTH:,}.")
    tokens: list[Token] = []
    unclosed: list[Token] = []
    for match in _TOKEN.finditer(source):
        text, place = match.group(), Place(source, *match.span())
        if text in ("'", '"', "`"):
            raise place.error(f"This {text} is never closed.")
        if text in _CLOSER.values() and (not unclosed or _CLOSER[unclosed.pop().text] != text):
            raise place.error(f"This {text} has no bracket to close.")
        tokens.append(Token(str(match.lastgroup), text, len(unclosed), place))
        if text in _CLOSER:
            unclosed.append(tokens[-1])
        if len(unclosed) > MAX_NESTING:
            raise place.error(f"Brackets may nest {MAX_NESTING} deep at most.")
    if unclosed:
        raise unclosed[-1].place.error(f"This {unclosed[-1].text} is never closed.")
    return tokens


def place_of(tokens: Tokens) -> Place:
    return Place(tokens[0].place.source, tokens[0].place.start, tokens[-1].place.end)


def find(tokens: Tokens, text: str) -> list[int]:
    """Where `text` stands outside every bracket that opens among these tokens."""
    return [i for i, token in enumerate(tokens) if token.text == text and token.depth == tokens[0].depth]


def split(tokens: Tokens, separator: str) -> list[Tokens]:
    """The stretches between the outermost separators. None may be empty."""
    cuts = find(tokens, separator)
    pieces = [tokens[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(tokens)], strict=True)]
    for i, piece in enumerate(pieces):
        if not piece:
            side = "before" if i < len(cuts) else "after"
            raise tokens[cuts[min(i, len(cuts) - 1)]].place.error(f"Nothing stands {side} this {separator}.")
    return pieces


def closing(tokens: Tokens, opener: int) -> int:
    """The position of the bracket that closes the one at `opener`."""
    return next(i for i in range(opener + 1, len(tokens)) if tokens[i].depth == tokens[opener].depth)


def as_call(tokens: Tokens, functions: Sequence[str]) -> tuple[str, Tokens] | None:
    """The function's name and what is in its brackets, if the tokens are one call of one of these."""
    if len(tokens) < 3 or tokens[0].text not in functions or tokens[1].text != "(":
        return None
    if closing(tokens, 1) != len(tokens) - 1:
        return None
    if len(tokens) == 3:
        raise place_of(tokens).error(f"{tokens[0].text}() needs something in its brackets.")
    return tokens[0].text, tokens[2:-1]
