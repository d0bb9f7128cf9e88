"""Writes the old side of a model in place of a dot, with no more brackets than it needs."""

import ast
from dataclasses import replace
from itertools import pairwise

from causalregimes._core.errors import suggestion
from causalregimes._formula.syntax.expression import parse_expression
from causalregimes._formula.syntax.terms import Term, parse_terms
from causalregimes._formula.syntax.tokens import Place, Token, Tokens, as_call, find, place_of, split, tokenize

_EFFECTS = ("blip", "aft")
_OUTCOMES = ("last", "repeated", "hazard", "risk")


def with_dots(tokens: Tokens) -> Tokens:
    """Makes a name of each dot that stands for a side, and not between an object and its attribute."""
    marked: list[Token] = []
    for token in tokens:
        is_side = token.text == "." and not (marked and marked[-1].ends_operand)
        marked.append(replace(token, kind="name") if is_side else token)
    return marked


def _is_dot(token: Token) -> bool:
    return token.text == "." and token.kind == "name"


def has_dot(tokens: Tokens) -> bool:
    return any(map(_is_dot, tokens))


def source_of(written: Tokens | Place) -> str:
    """The text as it was typed."""
    if not isinstance(written, Place):
        return source_of(place_of(written)) if written else ""
    return written.source[written.start : written.end]


def _term_set(text: str) -> set[frozenset[object]]:
    return set(map(frozenset, parse_terms(tokenize(text)).terms))


def _summands(tokens: Tokens) -> list[tuple[str, Tokens]]:
    """Each with its sign."""
    cuts = sorted({*find(tokens, "+"), *find(tokens, "-")})
    pieces = ((tokens[a].text if a >= 0 else "+", tokens[a + 1 : b]) for a, b in pairwise([-1, *cuts, len(tokens)]))
    return [(sign, piece) for sign, piece in pieces if piece]


def _joined(summands: list[tuple[str, Tokens]]) -> str:
    return " ".join(f"{sign} {source_of(piece)}" for sign, piece in summands).removeprefix("+ ") or "1"


class Filler:
    """`kept_names` gathers the names in the old text that it has used."""

    def __init__(self) -> None:
        self.kept_names: set[str] = set()

    def kept(self, old: Tokens | Place) -> str:
        text = source_of(old)
        self.kept_names |= {token.text.strip("`").split(".")[0] for token in tokenize(text) if token.is_name}
        return text

    def _filled(self, new: Tokens, old: Tokens, bare: list[int]) -> str:
        """The dots at the places `bare` take no brackets."""
        source, position, parts = new[0].place.source, new[0].place.start, []
        for at in (at for at, token in enumerate(new) if _is_dot(token)):
            if not old:
                raise new[at].place.error("The old formula has nothing here for the dot to stand for. Write it out.")
            is_enclosed = 0 < at < len(new) - 1 and new[at - 1].text in "(," and new[at + 1].text in ",)"
            is_bare = len(new) == 1 or len(old) == 1 or is_enclosed or at in bare
            parts += [source[position : new[at].place.start], self.kept(old) if is_bare else f"({self.kept(old)})"]
            position = new[at].place.end
        return "".join(parts) + source[position : new[-1].place.end]

    def left_side(self, new: Tokens, old: Tokens) -> str:
        """In hazard(.), the dot stands for the event of an old risk(D)."""
        if as_call(new, _OUTCOMES) and (call := as_call(old, _OUTCOMES)):
            return self._filled(new, split(call[1], ",")[0] if len(new) > 4 and new[3].text == "," else call[1], [])
        return self.expression(new, old)

    def expression(self, new: Tokens, old: Tokens) -> str:
        if not (old and has_dot(new)):
            return self._filled(new, old, [])
        tree, words = parse_expression(old).tree, ["", *(token.text for token in new), ""]
        if isinstance(tree, ast.Call):
            return self._filled(new, old, list(range(len(new))))
        is_loose = isinstance(tree, ast.IfExp) or isinstance(getattr(tree, "op", None), ast.Or)
        joins = {""} if is_loose else {"", "and", "or", "&"}
        return self._filled(new, old, [at for at in range(len(new)) if {words[at], words[at + 2]} <= joins])

    def structure(self, new: Tokens, old: Tokens) -> str:
        """Within blip() or aft(), a dot stands for the terms inside the old one."""
        if not has_dot(new) or len(new) == 1 or not all(as_call(piece, _EFFECTS) for _, piece in _summands(old)):
            return self.terms(new, old)
        before = [call for _, piece in _summands(old) if (call := as_call(piece, _EFFECTS))]
        after = [call for _, piece in _summands(new) if (call := as_call(piece, _EFFECTS))]
        if not after and len(before) == 1:
            after = [(before[0][0], new)]
        elif len(after) != len(before) or len(after) != len(_summands(new)):
            example = " + ".join([f"{before[0][0]}(.)"] * (len(before) - 1) + [f"{before[0][0]}(. + A:V)"])
            raise place_of(new).error(f"Put the dot inside each {before[0][0]}(), as in '. ~ {example}'.")
        pairs = zip(after, before, strict=True)
        return " + ".join(f"{name}({self.terms(inside, was)})" for (name, inside), (_, was) in pairs)

    def terms(self, new: Tokens, old: Tokens) -> str:
        if not (old and has_dot(new)) or len(new) == 1:
            return self._filled(new, old, [])
        if as_call(old, ["known", "exact"]):
            raise place_of(new).error(f"The dot stands for {old[0].text}(), which has no terms. Write them out.")
        words, is_sum = ["", *(token.text for token in new), ""], not find(old, "-")
        bare = [
            at
            for at in range(len(new))
            if words[at + 2] in ("", "+", "-") and (at == 0 or (words[at] == "+" and is_sum))
        ]
        text = self._filled(new, old[2:] if len(old) > 2 and old[0].text == "0" and old[1].text == "+" else old, bare)
        if () not in parse_terms(old).terms and () in parse_terms(tokenize(text)).terms and "1" not in words:
            text = f"0 + {text}"
        _require_removed_terms(new, old)
        return _tidied(text)


def _require_removed_terms(new: Tokens, old: Tokens) -> None:
    """To take away a term that is not there would give the old fit, and pass for a sensitivity analysis."""
    summands = _summands(new)
    if any(has_dot(piece) and len(piece) > 1 for _, piece in summands):
        return
    known: list[Term] = [*parse_terms(old).terms]
    for sign, piece in (summand for summand in summands if not has_dot(summand[1])):
        terms = [term for term in parse_terms(piece).terms if term]
        if sign == "+":
            known += terms
        elif terms and {*map(frozenset, terms)}.isdisjoint(map(frozenset, known)):
            names = [":".join(factor.code for factor in term) for term in known if term]
            raise place_of(piece).error(
                f"'{source_of(piece)}' is no term of '{source_of(old)}', so it cannot be taken away."
                f"{suggestion(source_of(piece), names)} Write the term as it stands there."
            )


def _tidied(text: str) -> str:
    """'a + b - b' becomes 'a', and '1 + a' becomes 'a', wherever that leaves the terms as they are."""
    summands, terms = _summands(tokenize(text)), _term_set(text)
    for spelling in dict.fromkeys(source_of(piece) for sign, piece in summands if sign == "-" or piece[0].text == "1"):
        others = [(sign, piece) for sign, piece in summands if source_of(piece).split() != spelling.split()]
        if _term_set(_joined(others)) == terms:
            summands = others
    return _joined(summands)
