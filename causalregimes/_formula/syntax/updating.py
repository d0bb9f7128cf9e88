"""A formula's text with some parts replaced, as `update` does it. A dot stands for the old side, as in R."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from causalregimes._core.errors import FormulaError, suggestion
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._formula.syntax.dots import Filler, has_dot, source_of, with_dots
from causalregimes._formula.syntax.parser import LABELS, _without_suffixes
from causalregimes._formula.syntax.tokens import Place, Tokens, as_call, find, place_of, split, tokenize

_RULES = ("regime", "allowed", "trials")
_ONE_IS_USUAL = ("treat", "censor")
"""If the formula has one such clause, a new one replaces it even if it has another column on its left."""


@dataclass(frozen=True)
class _Part:
    """The structural model, whose label is empty, or a clause. `timing` is its suffix, such as "by time"."""

    label: str
    place: Place
    left: Tokens
    right: Tokens
    timing: str
    is_late: bool
    condition: Tokens

    @classmethod
    def of(cls, tokens: Tokens) -> "_Part":
        place, has_colon = place_of(tokens), len(tokens) > 1 and tokens[1].text == ":"
        label = tokens[0].text if has_colon and tokens[0].text in LABELS else ""
        if not label and has_colon and tokens[0].text != ".":
            hint = suggestion(tokens[0].text, LABELS)
            raise place.error(f"Unknown clause '{tokens[0].text}'.{hint} The clauses are {', '.join(LABELS)}.")
        if not label and len(find(tokens, "~")) != 1:
            raise place.error(
                "Say which part this replaces: the structural model, as in '. ~ . + V', or a clause, as in "
                "'treat: A ~ . + V'."
            )
        if not (tokens := tokens[2:] if label else tokens):
            raise place.error(f"The {label}: clause is empty. To remove it, write '{label}: None'.")
        body, clause = _without_suffixes(tokens, Clause(label, place))
        if cuts := find(body, "=" if label in _RULES else "~"):
            left, right = body[: cuts[0]], body[cuts[0] + 1 :]
            if not right:
                raise body[-1].place.error("Something must follow this. Write . to keep the old side.")
        else:
            is_left = label in _ONE_IS_USUAL and not has_dot(body) and body[0].text != "None"
            left, right = (body, ()) if is_left else ((), body)
        timing = "by steps ahead" if clause.is_ahead else {True: "by time", False: "pooled", None: ""}[clause.by_time]
        span = clause.condition and clause.condition.place
        condition = [token for token in tokens if span and span.start <= token.place.start < span.end]
        return cls(label, place, left, right, timing, clause.is_late, condition)

    @property
    def removes(self) -> bool:
        return [token.text for token in self.right] == ["None"]

    @property
    def variable(self) -> str:
        """The left side, without a form such as ordinal() around it. It is empty if it is left to the old clause."""
        left = self.left
        if has_dot(left) or not left or not self.label:
            return ""
        if self.label != "censor" and (call := as_call(left, [left[0].text])):
            left = split(call[1], ",")[0]
        return _spelling(left).strip("`")

    @property
    def has_dot(self) -> bool:
        return any(map(has_dot, (self.left, self.right, self.condition)))


def _spelling(tokens: Tokens) -> str:
    return "".join(token.text for token in tokens)


def updated(formula: str, changes: str) -> tuple[str, set[str]]:
    """The new formula, and the names in what it keeps of the old one."""
    if not (tokens := with_dots(tokenize(changes))):
        raise FormulaError("The formula is empty. Leave it out to keep the old one.")
    old, new = ([_Part.of(piece) for piece in split(written, "|")] for written in (tokenize(formula), tokens))
    if len(structural := [part for part in new if not part.label]) > 1:
        raise structural[1].place.error("A formula has one structural model. Start a clause with its label.")
    for removal in (part for part in new if part.removes):
        old = _without(old, removal)
    new = [part for part in new if not part.removes]
    filler, matches = Filler(), [_match(part, new, old) for part in new]
    texts = []
    for part in old:
        successors = [successor for successor, match in zip(new, matches, strict=True) if match is part]
        texts += [_written(successor, part, filler) for successor in successors] or [filler.kept(part.place)]
    for part in (part for part, match in zip(new, matches, strict=True) if match is None):
        if part.has_dot:
            raise part.place.error(
                f"The formula has no such {part.label}: clause for the dot to stand for. Write the clause in full."
            )
        texts.append(source_of(part.place))
    return " | ".join(texts), filler.kept_names


def _named(part: _Part, old: Sequence[_Part]) -> list[_Part]:
    """The old parts with its label, and with whatever it says of its column, its condition and its timing."""
    named = [other for other in old if other.label == part.label and part.variable in ("", other.variable)]
    if part.label == "outcome" and not part.variable:  # one with a left side models the competing event
        named = [other for other in named if not other.variable]
    if len(named) > 1 and part.is_late:
        named = [other for other in named if other.is_late] or named
    if len(named) > 1 and part.condition:
        named = [other for other in named if _spelling(other.condition) == _spelling(part.condition)] or named
    return named


def _without(old: list[_Part], removal: _Part) -> list[_Part]:
    if not removal.label:
        raise removal.place.error("The structural model cannot be removed. Write the one that takes its place.")
    is_whole_label = not (removal.left or removal.condition or removal.is_late)
    named = [part for part in old if part.label == removal.label] if is_whole_label else _named(removal, old)
    if removal.condition:
        named = [part for part in named if _spelling(part.condition) == _spelling(removal.condition)]
    if not (named := [part for part in named if part.is_late or not removal.is_late]):
        raise removal.place.error(f"The formula has no such {removal.label}: clause to remove.")
    return [part for part in old if part not in named]


def _match(part: _Part, new: Sequence[_Part], old: Sequence[_Part]) -> _Part | None:
    """The old part that it replaces, or None if it is added."""
    named, peers = _named(part, old), [other for other in new if other.label == part.label]
    if not named:
        labelled = [other for other in old if other.label == part.label]
        is_only = part.label in _ONE_IS_USUAL and len(labelled) == 1 and not any(_named(peer, old) for peer in peers)
        return labelled[0] if is_only else None
    if len(named) == 1:
        return named[0]
    alike = [peer for peer in peers if all(other in named for other in _named(peer, old)) and _named(peer, old)]
    if len(alike) == len(named):  # all are restated, so those that name no one clause go in order
        taken = [_named(peer, old)[0] for peer in alike if len(_named(peer, old)) == 1]
        open_ = [peer for peer in alike if len(_named(peer, old)) > 1]
        return [other for other in named if other not in taken][open_.index(part)]
    clauses = "; ".join(f"'{other.place.text}'" for other in named)
    raise part.place.error(
        f"This could replace any of {len(named)} clauses: {clauses}. Name one by its column and its condition, or "
        f"restate them all in order, with '{part.label}: .' for one that stays. To start afresh, put "
        f"'{part.label}: None |' first."
    )


def _written(new: _Part, old: _Part, filler: Filler) -> str:
    # Beside a dot, a plain A only names the clause, which keeps a form such as lognormal(A).
    is_name = len(new.left) == 1 and new.variable and new.variable == old.variable and has_dot(new.right)
    left = filler.left_side(new.left, old.left) if new.left and not is_name else filler.kept(old.left)
    if not new.right:  # a treatment or a loss that has no model
        right, old = "", replace(old, timing="")
    elif new.label in _RULES:
        right = filler.expression(new.right, old.right)
    else:
        right = filler.terms(new.right, old.right) if new.label else filler.structure(new.right, old.right)
    condition = filler.expression(new.condition, old.condition) if new.condition else filler.kept(old.condition)
    sign = "=" if new.label in _RULES else "~"
    has_sign = right and (left or new.label not in (*_RULES, "outcome"))
    words = [
        new.label and f"{new.label}:",
        left,
        sign if has_sign else "",
        right,
        "after outcome" if new.is_late or old.is_late else "",
        new.timing or old.timing,
        condition and f"if {condition}",
    ]
    return " ".join(filter(None, words))
