"""The right side of a model as a list of terms. The algebra of + - * : / ^ and their order are formulaic's."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from math import comb

from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._formula.syntax.expression import Expression, parse_expression
from causalregimes._formula.syntax.tokens import Place, Tokens, closing, place_of

MAX_TERMS = 1_000

Term = tuple[Expression, ...]
"""The factors that are multiplied. The intercept has none."""

_Product = tuple[Expression | None, ...]
_ONE: _Product = (None,)
"""While terms are expanded, 1 is a factor like any other."""


@dataclass(frozen=True)
class Terms:
    terms: tuple[Term, ...]
    place: Place = field(compare=False, repr=False)
    findings: tuple[Finding, ...] = field(default=(), compare=False, repr=False)

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def text(self) -> str:
        names = [":".join(factor.code for factor in term) for term in self.terms if term]
        return " + ".join(names if () in self.terms else ["0", *names]) or "1"

    def keeping(self, wanted: Callable[[Expression], bool]) -> "Terms":
        """An intercept, and the terms whose factors are all wanted."""
        return replace(self, terms=((), *(term for term in self.terms if term and all(map(wanted, term)))))


def parse_terms(tokens: Tokens) -> Terms:
    reader = _Reader(tokens)
    products = reader.sum([_ONE])
    if reader.at < len(tokens):
        raise reader.unexpected()
    terms = dict.fromkeys(tuple(filter(None, product)) for product in products)
    return Terms(tuple(sorted(terms, key=len)), place_of(tokens), tuple(reader.findings))


def _distinct(terms: Iterable[_Product]) -> list[_Product]:
    """Of those with the same factors, the first."""
    first: dict[frozenset[Expression | None], _Product] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _crossed(left: Iterable[_Product], right: Sequence[_Product]) -> list[_Product]:
    return _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)


class _Reader:
    """Checks the grammar and expands the terms. A product's size is bounded before it is made."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.at = tokens, 0
        self.factors: dict[Expression, Expression] = {}
        self.findings, self._is_after_zero = Findings(), False

    def take(self, *texts: str) -> str:
        if self.at == len(self.tokens) or self.tokens[self.at].text not in texts:
            return ""
        self.at += 1
        return self.tokens[self.at - 1].text

    def bound(self, count: int) -> None:
        if count > MAX_TERMS:
            raise place_of(self.tokens).error(f"This expands to more than {MAX_TERMS:,} terms. Write fewer.")

    def unexpandable(self) -> Exception:
        return place_of(self.tokens).error("These terms cannot be expanded. Check their 0s and 1s.")

    def unexpected(self) -> Exception:
        if self.at == len(self.tokens):
            return self.tokens[-1].place.error("A term must follow this.")
        token = self.tokens[self.at]
        if token.kind == "number":
            return token.place.error("Only 0 and 1 may stand among terms. Put arithmetic inside I().")
        if token.is_name:
            return token.place.error("A + is missing before this. A name with a space in it takes backticks.")
        if token.text == ".":
            return token.place.error("A dot does not stand for the other columns here. Name them.")
        return token.place.error(f"{token.text} cannot stand here. Put arithmetic and comparisons inside I().")

    def sum(self, start: Iterable[_Product]) -> list[_Product]:
        """Adding 0 is taking away 1."""
        terms = {frozenset(term): term for term in start}
        is_added = self.take("-", "+") != "-"
        while True:
            if self.take("0"):
                is_added, self._is_after_zero = not is_added, True
            for term in self.product():
                if is_added:
                    terms.setdefault(frozenset(term), term)
                elif terms.pop(frozenset(term), None) is None and term[0] and term[0].text.startswith("offset("):
                    raise term[0].error("A minus removes a term. To subtract an offset, write + offset(-x).")
            self.bound(len(terms) - (frozenset(_ONE) in terms))
            if not (sign := self.take("+", "-")):
                return list(terms.values())
            is_added = (sign == "+") != bool(self.take("-"))

    def product(self) -> list[_Product]:
        terms = self.interaction()
        while operator := self.take("*", "/", "%in%"):
            others = self.interaction()
            self.bound(len(terms) + len(others) + len(terms) * len(others))
            if operator == "*":
                terms = _distinct([*terms, *others, *_crossed(terms, others)])
            else:
                outer, nested = (terms, others) if operator == "/" else (others, terms)
                if not outer:
                    raise self.unexpandable()
                terms = _distinct([*outer, *_crossed([sum(outer, ())], nested)])
        return terms

    def interaction(self) -> list[_Product]:
        terms = self.power()
        while self.take(":"):
            self.bound(len(terms) * len(others := self.power()))
            terms = _crossed(terms, others)
        return terms

    def power(self) -> list[_Product]:
        start, terms = self.at, self.operand()
        if not self.take("^", "**"):
            return terms
        exponent = self.tokens[min(self.at, len(self.tokens) - 1)]
        if exponent.kind != "number" or exponent.text not in map(str, range(1, 10)):
            raise exponent.place.error("Among terms, ^ takes a whole number from 1 to 9. For a power, use I().")
        self.at += 1
        if len(terms) == 1:
            base = place_of(self.tokens[start : self.at - 2]).text
            self.findings.add("power-among-terms", power=place_of(self.tokens[start : self.at]).text, base=base)
        degree = int(exponent.text)
        self.bound(sum(comb(len(terms), k) for k in range(1, degree + 1)))
        return reduce(_crossed, [terms] * degree)

    def operand(self) -> list[_Product]:
        if self._is_after_zero or self.take("1"):
            self._is_after_zero = False
            return [_ONE]
        if self.take("0"):
            raise self.unexpandable()
        if self.take("("):
            terms = self.sum([])
            if not self.take(")"):
                raise self.unexpected()
            return terms
        factor = self.factor()
        return [(self.factors.setdefault(factor, factor),)]

    def factor(self) -> Expression:
        tokens, start = self.tokens, self.at
        if start < len(tokens) and tokens[start].text == "{" and tokens[start + 1].text != "}":
            self.at = closing(tokens, start) + 1
            return parse_expression(tokens[start + 1 : self.at - 1])
        if start == len(tokens) or not tokens[start].is_name:
            raise self.unexpected()
        self.at += 1
        while self.at < len(tokens) and tokens[self.at].text in ("(", "[", "."):
            is_dot = tokens[self.at].text == "."
            self.at = min(self.at + 2, len(tokens)) if is_dot else closing(tokens, self.at) + 1
        return parse_expression(tokens[start : self.at])
