"""One expression, such as a rule or a condition: Python's grammar with R's spellings."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from causalregimes._core.caching import cached_property
from causalregimes._core.errors import FormulaError, as_code
from causalregimes._formula.syntax.chains import Chain, flattened, unparse
from causalregimes._formula.syntax.tokens import Place, Tokens, place_of, tokenize

MAX_DEPTH = 100
MAX_OPERANDS = 1_000
_TOO_LONG = (
    f"An expression may add or multiply {MAX_OPERANDS:,} values at most, and nest {MAX_DEPTH} operations within each "
    "other. Compute it as a column."
)

# Respelling before parsing gives each operator R's precedence: `a < 1 & b < 2` is two comparisons.
_RESPELT = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
    "TRUE": "True",
    "FALSE": "False",
}
_CONSTANTS = {"True", "False", "None", "TRUE", "FALSE"}
_ESCAPE = re.compile(r"""(\\(?![4-7][0-7]{2})[\\'"abfnrtvxNuU0-7\r\n])|\\""")


@dataclass(frozen=True)
class Expression:
    """`text` is the standard spelling, which also names a term in tables."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)
    place: Place = field(compare=False, repr=False)
    names: Mapping[str, Place] = field(compare=False, repr=False)

    @property
    def name(self) -> str | None:
        """The name, if the expression is nothing more."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    @property
    def code(self) -> str:
        """The text as it can be pasted into a formula. In `text`, a name by itself has no backticks."""
        return self.text if self.name is None else as_code(self.name)

    @property
    def operand(self) -> str:
        """The same, as it can stand beside an operator."""
        return self.code if isinstance(self.tree, ast.Name | ast.Call) else f"({self.code})"

    @cached_property
    def called(self) -> frozenset[str]:
        """The names of the functions that it calls."""
        calls = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return frozenset(function.id for function in calls if isinstance(function, ast.Name))

    def part(self, node: ast.expr) -> "Expression":
        """One of its own nodes, as an expression."""
        return replace(self, tree=node, text=_spelling(node, self.names))

    def error(self, message: str, name: str = "") -> FormulaError:
        return self.names.get(name, self.place).error(message)


def expression_from(text: str) -> Expression:
    tokens = tokenize(text)
    if not tokens:
        raise FormulaError("An expression is empty. Write a rule such as 'L <= theta'.")
    return parse_expression(tokens)


def parse_expression(tokens: Tokens) -> Expression:
    words: list[str] = []
    originals: dict[str, str] = {}
    places: dict[str, Place] = {}
    for i, token in enumerate(tokens):
        is_attribute = i > 0 and tokens[i - 1].text == "."
        if token.is_name and token.text not in _CONSTANTS and not is_attribute:
            # A stand-in lets dotted names, quoted names and Python's keywords through the parser.
            words.append(f"_{i}")
            originals[words[-1]] = token.text.strip("`")
            places.setdefault(originals[words[-1]], token.place)
        elif token.text in ("#", "\\"):
            raise token.place.error(f"{token.text} has no meaning in a formula.")
        elif token.kind == "string":  # Python keeps a backslash that starts no escape, but warns of it
            words.append(_ESCAPE.sub(lambda match: match[1] or r"\\", token.text))
        else:
            words.append(_RESPELT.get(token.text, token.text))
    tree = _parse(words, tokens)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = originals.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = originals.get(node.arg, node.arg)
    return Expression(_spelling(tree, places), tree, place_of(tokens), places)


def _parse(words: list[str], tokens: Tokens) -> ast.expr:
    try:
        tree = flattened(ast.parse(" ".join(words), mode="eval").body)
    except SyntaxError as error:
        before = " ".join(words)[: max((error.offset or 0) - 1, 0)]
        at = min(before.count(" "), len(tokens) - 1) if error.offset else len(tokens) - 1
        cure = " Write == to compare." if tokens[at].text == "=" else ""
        message = f"'{place_of(tokens).text}' is not a valid expression.{cure}"
        raise tokens[at].place.error(message) from None
    except ValueError:
        raise place_of(tokens).error("This is not a valid expression.") from None
    except (RecursionError, MemoryError):
        raise place_of(tokens).error(_TOO_LONG) from None
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        depth += _is_operation(node)
        if depth > MAX_DEPTH or (isinstance(node, Chain) and len(node.operands) > MAX_OPERANDS):
            raise place_of(tokens).error(_TOO_LONG)
        pending += [(child, depth) for child in ast.iter_child_nodes(node)]
    return tree


def _is_operation(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):  # the limit on brackets bounds these
        return False
    return isinstance(node, ast.expr) and not isinstance(node, ast.Name | ast.Constant)


def _spelling(tree: ast.expr, names: Iterable[str]) -> str:
    if isinstance(tree, ast.Name):
        return tree.id
    quoted = {name: f"`{name}`" for name in names if not re.fullmatch(r"[^\W\d][\w.]*", name)}
    odd = [(node, node.id) for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id in quoted]
    for node, name in odd:
        node.id = quoted[name]
    text = unparse(tree)
    for node, name in odd:
        node.id = name
    return text
