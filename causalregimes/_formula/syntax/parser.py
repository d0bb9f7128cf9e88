"""Formula text to a `Formula`: the clauses, their suffixes and the structural model's shape."""

import ast
from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from math import inf

from causalregimes._core.errors import FormulaError, suggestion
from causalregimes._formula.syntax.clauses import Clause, Formula, Response
from causalregimes._formula.syntax.expression import parse_expression
from causalregimes._formula.syntax.terms import Terms, parse_terms
from causalregimes._formula.syntax.tokens import Tokens, as_call, find, place_of, split, tokenize

LABELS = ("treat", "censor", "outcome", "regime", "numer", "allowed", "covariate", "trials")
_DISTRIBUTIONS = ("zero_inflated", "poisson", "truncated")
_TREATMENT_FORMS = ("ordinal", "multinomial", "gaussian", "normal", "lognormal", *_DISTRIBUTIONS)
# Each left side's least and most arguments, and its keywords.
_RESPONSES = {
    "last": (1, 1, ()),
    "repeated": (1, 1, ()),
    "hazard": (1, 1, ()),
    "risk": (1, 1, ("competing",)),
    "Surv": (2, 3, ("end",)),
}
_EXAMPLE = "'Y ~ cum(A) | treat: A ~ L + A_lag'"


@lru_cache(maxsize=128)
def parse_formula(text: str) -> Formula:
    tokens = tokenize(text)
    if not tokens:
        raise FormulaError(f"The formula is empty. Write one such as {_EXAMPLE}.")
    head, *rest = split(tokens, "|")
    if len(find(head, "~")) != 1 or (head[0].text in LABELS and head[1].text == ":"):
        raise place_of(head).error(f"A formula starts with an outcome, one ~ and its terms, as in {_EXAMPLE}.")
    left, right = split(head, "~")
    response = _response(left)
    backend, structure = _structure(right, response)
    formula = Formula(backend, response, structure, tuple(map(_clause, rest)))
    if not formula.labelled("treat"):
        raise place_of(tokens).error("No clause names the treatment. Add one such as '| treat: A ~ L'.")
    _check_late(formula)
    _check_adherence(formula)
    _check_doses(formula)
    if len(trials := formula.labelled("trials")) > 1:
        raise trials[1].place.error("A formula has one trials: clause. Join the conditions with 'and'.")
    for clause in formula.labelled("competing"):
        if clause.left and clause.variable not in [e.text for key, e in response.keywords if key == "competing"]:
            raise clause.left.error(
                "outcome: takes terms alone, as in 'outcome: V + L*A'. Only the competing event of risk() may stand "
                "on its left."
            )
    return _by_steps_ahead(formula) if trials and not formula.labelled("covariate") else formula


def _by_steps_ahead(formula: Formula) -> Formula:
    """That is the default for the outcome model of a sequence of trials."""
    clauses = (
        replace(clause, by_time=False, is_ahead=True)
        if clause.label == "outcome" and clause.by_time is None
        else clause
        for clause in formula.clauses
    )
    return replace(formula, clauses=tuple(clauses))


def with_inferred_losses(formula: Formula) -> Formula:
    """The formula with censor: clauses for subjects who vanish, before a row's outcome or after it."""
    losses = parse_formula("risk(D) ~ 1 | treat: A | censor: ~ 1 | censor: ~ 1 after outcome").labelled("censor")
    return replace(formula, clauses=(*formula.clauses, *losses[: 1 if formula.response.form in ("", "last") else 2]))


def check_one_outcome(response: Response, functions: Collection[str] = ()) -> None:
    """Refuses a left side that lists outcomes, or computes with risk() and its kin. `functions` are the user's."""
    if response.form:
        return
    tree = response.arguments[0].tree
    called = {node.func.id for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)}
    forms = sorted(called.intersection(_RESPONSES).difference(functions))
    if forms or isinstance(tree, ast.Tuple | ast.List) or ("cbind" in called and "cbind" not in functions):
        whole = f", and {forms[0]}() must be the whole of the left side" if forms else ""
        competing = " For a competing event, write risk(D, competing=E)." if "risk" in forms else ""
        raise response.place.error(f"A formula has one outcome{whole}. Fit each outcome by itself.{competing}")


def _check_late(formula: Formula) -> None:
    early = {clause.variable for clause in formula.labelled("censor") if not clause.is_late}
    for clause in (c for c in (*formula.structure, *formula.clauses) if c.is_late):
        if clause.label != "censor" or formula.backend != "msm" or formula.response.form in ("", "last"):
            check_one_outcome(formula.response)
            raise clause.place.error(
                "'after outcome' is for a censor: clause beside risk(), hazard() or repeated(), or in a Cox model. "
                "Remove it."
            )
        if clause.variable and clause.variable in early:
            raise clause.place.error(
                f"'{clause.variable}' cannot mark losses both before and after the outcome. Give each its own column."
            )


def _check_adherence(formula: Formula) -> None:
    clauses = formula.labelled("treat")
    for clause in (c for c in clauses if c.is_adherence):
        if formula.backend != "msm":
            raise clause.place.error("adherence() is for marginal structural models over regimes. Take it off.")
        if not all(other.is_adherence for other in clauses):
            raise clause.place.error("Write adherence() in every treat: clause, or in none.")


def _check_doses(formula: Formula) -> None:
    forms = {clause.variable: clause.form or "gaussian" for clause in formula.labelled("treat")}
    for clause in formula.clauses:
        if formula.backend != "msm" and clause.form in _DISTRIBUTIONS:
            raise clause.place.error(
                f"{clause.form}() is for marginal structural models. Use gaussian(), lognormal() or ordinal()."
            )
        if clause.sigma and not clause.terms:
            raise clause.place.error(
                "sigma= needs a model of the mean beside it. Write its terms after a ~, such as 1."
            )
        if clause.sigma and clause.label == "covariate" and formula.backend != "msm":
            raise clause.place.error("In covariate:, sigma= is for marginal structural models. Remove it.")
        both = {clause.form, forms.get(clause.variable)}
        if clause.label == "numer" and clause.form and len(both) > 1 and (clause.sigma or "lognormal" in both):
            raise clause.place.error("A numerator has the distribution of its treat: clause. Write the same in both.")


def _response(tokens: Tokens) -> Response:
    call = as_call(tokens, tuple(_RESPONSES))
    if call is None:
        return Response("", (parse_expression(tokens),), (), place_of(tokens))
    form, inside = call
    least, most, allowed = _RESPONSES[form]
    arguments, keywords = [], {}
    for piece in split(inside, ","):
        if len(piece) < 3 or piece[1].text != "=":
            arguments.append(parse_expression(piece))
        elif piece[0].text in allowed and piece[0].text not in keywords:
            keywords[piece[0].text] = parse_expression(piece[2:])
        else:
            hint = " Only risk() takes a competing event." if piece[0].text == "competing" and form != "risk" else ""
            raise piece[0].place.error(f"{form}() cannot take this.{hint or suggestion(piece[0].text, allowed)}")
    if not least <= len(arguments) <= most:
        wanted = "one variable" if most == 1 else "(time, event) or (start, stop, event)"
        raise place_of(tokens).error(f"{form}() takes {wanted}.")
    return Response(form, tuple(arguments), tuple(keywords.items()), place_of(tokens))


def _structure(tokens: Tokens, response: Response) -> tuple[str, tuple[Clause, ...]]:
    body, clause = _without_suffixes(tokens, Clause("structural", place_of(tokens)))
    if clause.condition:
        raise clause.condition.error("The structural model takes no 'if'. Put it on the treat: clause.")
    special = [body[i].text for name in ("blip", "aft") for i in find(body[:-1], name) if body[i + 1].text == "("]
    backend = {"blip": "snmm", "aft": "aft"}[special[0]] if special else "msm"
    if backend == "aft" and response.form != "Surv":
        check_one_outcome(response)
        raise response.place.error("Surv() and aft() go together, as in 'Surv(time, died) ~ aft(A)'.")
    if backend != "snmm" and clause.by_time is not None:
        raise tokens[-1].place.error("Of the structural models, only blip() takes 'by time' or 'pooled'.")
    if backend == "msm":
        return backend, (replace(clause, terms=parse_terms(body)),)
    clauses: list[Clause] = []
    for piece in split(body, "+"):
        call = as_call(piece, special[:1])
        if call is None or (backend == "aft" and clauses):
            raise place_of(piece).error(f"Every term belongs inside {special[0]}(), as in {special[0]}(A + A:X).")
        terms = parse_terms(call[1])
        terms = replace(terms, terms=tuple(filter(None, terms.terms)))
        clauses.append(replace(clause, label=special[0], place=place_of(piece), terms=terms))
    return backend, tuple(clauses)


def _clause(tokens: Tokens) -> Clause:
    label = tokens[0].text
    if len(tokens) < 2 or tokens[1].text != ":":
        raise place_of(tokens).error(
            f"A clause starts with a label and a colon: {', '.join(f'{name}:' for name in LABELS)}. "
            "For 'either', write 'or' in place of |."
        )
    if label not in LABELS:
        hint = suggestion(label, LABELS)
        raise tokens[0].place.error(f"Unknown clause '{label}'.{hint} The clauses are {', '.join(LABELS)}.")
    if len(tokens) == 2:
        raise place_of(tokens).error(f"The {label}: clause is empty.")
    body, clause = _without_suffixes(tokens[2:], Clause(label, place_of(tokens)))
    if label == "trials" and clause.condition:
        raise clause.condition.error("trials: is a condition itself, and takes no 'if'. Join the two with 'and'.")
    if label in ("regime", "allowed", "trials"):
        if clause.by_time is not None:
            raise clause.place.error(f"{label}: fits no model, so it takes neither 'by time' nor 'pooled'.")
        if label == "regime" and len(body) > 2 and body[1].text == "=":
            clause, body = replace(clause, left=parse_expression(body[:1])), body[2:]
        return replace(clause, rule=parse_expression(body))
    tildes = find(body, "~")
    if len(tildes) > 1:
        raise body[tildes[1]].place.error("A clause has one ~. Is a | missing before this?")
    if tildes and tildes[0] == len(body) - 1:
        raise body[-1].place.error("Terms must follow the ~. Write 1 for an intercept alone.")
    left, right = (body[: tildes[0]], body[tildes[0] + 1 :]) if tildes else (body, body[:0])
    if label == "outcome":
        if tildes and left:
            clause = replace(clause, label="competing", left=parse_expression(left))
        return replace(clause, terms=parse_terms(right or left))
    if not right and label not in ("treat", "censor"):
        raise clause.place.error(f"{label}: needs a model, as in '{label}: A ~ A_lag'.")
    return _with_model(_with_left(clause, left), right)


def _with_left(clause: Clause, tokens: Tokens) -> Clause:
    if not tokens:
        if clause.label in ("censor", "numer"):
            return clause
        raise clause.place.error(f"{clause.label}: needs a column to the left of the ~.")
    if clause.label == "treat" and (call := as_call(tokens, ["adherence"])):
        inner = _with_left(clause, call[1])
        if inner.form:
            raise clause.place.error("adherence() takes the treatment's name alone, as in 'treat: adherence(A) ~ L'.")
        return replace(inner, form="multinomial", is_adherence=True)  # the treatment has levels, in no order
    form, tokens = (clause.label != "censor" and as_call(tokens, _TREATMENT_FORMS)) or ("", tokens)
    if form == "truncated":
        tokens, *limits = split(tokens, ",")
        clause = replace(clause, limits=_limits(limits, clause))
    elif form in ("gaussian", "normal", "lognormal"):
        tokens, *options = split(tokens, ",")
        clause = replace(clause, sigma=_sigma(options, form)) if options else clause
    left = parse_expression(tokens)
    if clause.label == "treat" and left.name is None:
        raise left.error("The left side of treat: must be one column, as in 'treat: A ~ L'.")
    return replace(clause, left=left, form="gaussian" if form == "normal" else form)


def _sigma(options: list[Tokens], form: str) -> Terms:
    first = options[0]
    if len(options) > 1 or len(first) < 4 or [token.text for token in first[:3]] != ["sigma", "=", "~"]:
        raise place_of(options[-1]).error(
            f"{form}() takes a column, and may take terms for its standard deviation, as in {form}(A, sigma=~L + V)."
        )
    if () not in (terms := parse_terms(first[3:])).terms:
        raise terms.place.error("The terms of sigma= need their intercept. Remove the 0 or the -1.")
    return terms


def _limits(pieces: list[Tokens], clause: Clause) -> tuple[float, float]:
    bounds = {"low": -inf, "high": inf}
    error = clause.place.error("truncated() takes a lower limit, a higher one or both: truncated(L, low=0, high=60).")
    for piece in pieces:
        name, _, number = "".join(token.text for token in piece).partition("=")
        try:
            bounds[name] = float(number)
        except ValueError:
            raise error from None
    if not pieces or len(bounds) > 2 or not bounds["low"] < bounds["high"]:
        raise error
    return bounds["low"], bounds["high"]


def _with_model(clause: Clause, tokens: Tokens) -> Clause:
    if clause.label == "covariate" and (call := as_call(tokens, ["exact"])):
        return replace(clause, rule=parse_expression(call[1]))
    if call := as_call(tokens, ["known"]):
        return replace(clause, known=tuple(map(parse_expression, split(call[1], ","))))
    return replace(clause, terms=parse_terms(tokens)) if tokens else clause


def _without_suffixes(tokens: Tokens, clause: Clause) -> tuple[Tokens, Clause]:
    """Takes off `after outcome`, `by time`, `pooled` and `if CONDITION`, each only where an operand has ended."""

    def suffixes(word: str) -> list[int]:
        return [i for i in find(tokens, word) if i and tokens[i - 1].ends_operand]

    if starts := suffixes("after"):
        at, following = starts[0], [token.text for token in tokens[starts[0] + 1 : starts[0] + 3]]
        if following[:1] != ["outcome"] or following[1:] not in ([], ["by"], ["pooled"], ["if"]):
            raise tokens[at].place.error("Write 'after outcome' behind the terms, whatever the outcome is called.")
        tokens, clause = [*tokens[:at], *tokens[at + 2 :]], replace(clause, is_late=True)
    if starts := sorted(suffixes("by") + suffixes("pooled")):
        at, by_time = starts[0], tokens[starts[0]].text == "by"
        is_ahead = [token.text for token in tokens[at : at + 3]] == ["by", "steps", "ahead"]
        end = at + 1 + by_time + is_ahead
        if is_ahead and clause.label != "outcome":
            raise place_of(tokens[at:end]).error("Only an outcome: clause takes 'by steps ahead'. Remove it here.")
        if by_time and not is_ahead and [token.text for token in tokens[at:end]] != ["by", "time"]:
            other = " An outcome model also takes 'by steps ahead'." if clause.label == "outcome" else ""
            raise place_of(tokens[at:end]).error(f"Write 'by time', whatever the time column is called.{other}")
        if len(starts) > 1 or (end < len(tokens) and tokens[end].text != "if"):
            raise tokens[starts[1] if len(starts) > 1 else end].place.error(
                "Only one 'if CONDITION' may follow 'by time' or 'pooled'."
            )
        tokens, clause = (
            [*tokens[:at], *tokens[end:]],
            replace(clause, by_time=by_time and not is_ahead, is_ahead=is_ahead),
        )
    last_else = max(find(tokens, "else"), default=0)
    if starts := [i for i in suffixes("if") if i > last_else]:
        if starts[0] == len(tokens) - 1:
            raise tokens[-1].place.error("A condition must follow 'if'.")
        clause = replace(clause, condition=parse_expression(tokens[starts[0] + 1 :]))
        tokens = tokens[: starts[0]]
    return tokens, clause
