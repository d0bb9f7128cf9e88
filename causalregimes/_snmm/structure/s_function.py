"""The user's own S in the equations of g-estimation: terms as text, or a function of the treatment and the history."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.rows.look_ahead import check_look_ahead
from causalregimes._checks.treatment_derived import check_treatment_derived
from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import CausalRegimesError, DataError, EstimationError, OptionError, counted
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import complete
from causalregimes._formula.names import Scope, as_lag, capture, check_names, uses_of
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.syntax.terms import Terms, parse_terms
from causalregimes._formula.syntax.tokens import tokenize
from causalregimes._formula.values import Value
from causalregimes._models.effects import expanded
from causalregimes._models.stepwise import Stepwise
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.history_frame import HistoryFrame, named
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import View
from causalregimes._snmm.structure.blips import Blip, conditioned_terms, read_effect, require_treatment

Function = Callable[[pd.Series, pd.DataFrame], Any]


@dataclass(frozen=True, eq=False)
class SFunctions:
    """One choice for each blip() of the formula; None keeps its own terms. `scope` has the caller's variables."""

    choices: Sequence[Terms | Function | None]
    scope: Scope


def read_s(given: Any, formula: Formula) -> SFunctions:
    listed, count = list(given) if isinstance(given, list | tuple) else [given], len(formula.structure)
    if len(listed) != count:
        raise OptionError(
            f"The formula has {counted(count, 'blip')}, and s= gives {len(listed)}. Give a list with one for each "
            "blip(), in order. None keeps a blip's own terms."
        )
    choices, frame = list(map(_read_one, listed)), inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("causalregimes."):
        frame = frame.f_back
    return SFunctions(
        choices, capture(frame, (f for terms in choices if isinstance(terms, Terms) for f in terms.factors))
    )


def _read_one(given: Any) -> Terms | Function | None:
    if given is None or callable(given):
        return given
    if not isinstance(given, str) or not (tokens := tokenize(given)) or tokens[0].text == "blip":
        raise OptionError(f"s= takes terms as text, such as 'A + A:X', or a function(a, history), and not {given!r}.")
    terms = parse_terms(tokens)
    return replace(terms, terms=tuple(filter(None, terms.terms)))


def with_s(
    blips: list[Blip],
    s: SFunctions,
    formula: Formula,
    decisions: Decisions,
    finished: Array,
    scope: Scope,
    findings: Findings,
) -> list[Blip]:
    """The blips with the user's S. The columns that it reads get the checks that a blip's own get."""
    panel, updated = decisions.panel, []
    read: dict[int, Terms] = {}
    for number, blip in enumerate(blips):
        clause = number if len(s.choices) > 1 else 0
        if (choice := s.choices[clause]) is None:
            updated.append(blip)
            continue
        view, purpose = View(panel, blip.part.rows), f"s= for {blip.label}"
        if isinstance(choice, Terms):
            z, read[clause] = _from_terms(choice, blip, view, {**s.scope, **scope}, purpose), choice
        else:
            z, columns = _from_function(choice, blip, view, purpose)
            read[clause] = Terms((_as_factors(columns),), blip.part.clause.place)
        updated.append(_with_terms(blip, z, decisions, finished, purpose))
    structure = tuple(_as_clause(clause, read.get(i)) for i, clause in enumerate(formula.structure))
    check_look_ahead(replace(formula, structure=structure), panel, findings)
    check_treatment_derived(
        replace(formula, structure=structure), [], decisions, {"regimes": None, "grid": None}, findings
    )
    return updated


def _as_clause(blip: Clause, terms: Terms | None) -> Clause:
    return blip if terms is None else replace(blip, terms=terms, place=expression_from("s").place)


def _with_terms(blip: Blip, z: Stepwise, decisions: Decisions, finished: Array, purpose: str) -> Blip:
    if z.width != blip.width:
        raise OptionError(
            f"{purpose} has {counted(z.width, 'column')}, and the blip has {counted(blip.width, 'parameter')} "
            f"({', '.join(blip.effect.design.names)}). Give one column for each."
        )
    rows = blip.part.rows
    basis, used = blip.effect.options.basis(decisions.taken[rows]), finished[decisions.panel.layout.subjects_of(rows)]
    conditioner, z, observed = conditioned_terms(z, basis, used)
    if not conditioner.kept.all():
        raise EstimationError(
            f"Column {conditioner.kept.argmin() + 1} of {purpose} does not change with the treatment, or changes as a "
            "combination of the columns before it does, so it adds no equation. Choose another."
        )
    return replace(blip, s=z, s_observed=observed)


def _from_terms(terms: Terms, blip: Blip, view: View, scope: Scope, purpose: str) -> Stepwise:
    panel, treatment = view.panel, blip.effect.treatment
    check_names(terms.factors, panel.names, scope)
    require_treatment(terms, treatment.name, panel, purpose)
    for factor in terms.factors:
        for name in sorted({name.split(".")[0] for name in factor.names} & set(scope) - set(panel.names)):
            if np.shape(scope[name] if isinstance(scope[name], np.ndarray | pd.Series) else 0) == (len(panel.frame),):
                raise factor.error(f"'{name}' has a value for each row. Make it a column of the data.", name)
    _refuse_future(terms.factors, panel, purpose)
    return read_effect(terms, treatment, view, scope, purpose)[1]


def _from_function(function: Function, blip: Blip, view: View, purpose: str) -> tuple[Stepwise, list[str]]:
    """Also the columns that it reads. It gets the blip's rows, by subject and then by time."""
    panel, treatment, rows = view.panel, blip.effect.treatment, numbers(view.rows)
    order = np.lexsort((rows, panel.subjects[panel.layout.subject[rows]]))
    frames, back, read = HistoryFrame(panel, rows[order]), np.argsort(order), set[str]()

    def at(level: Array | float) -> Array:
        history, accessed = frames.fresh()
        a = Value(np.broadcast_to(level, len(rows))[order], coding=treatment.coding).labelled()
        history[treatment.name] = a = pd.Series(np.asarray(a), name=treatment.name)
        try:
            with np.errstate(all="ignore"):
                columns = _columns(function(a, history), len(rows))
        except (CausalRegimesError, MemoryError):
            raise
        except Exception as error:
            raise OptionError(
                f"{purpose} failed with {type(error).__name__}: {error}. It is called as function(a, history), and "
                "returns a list with a column of numbers for each of the blip's parameters."
            ) from error
        new = {name for name in accessed - read - {treatment.name} if name in panel.names or as_lag(name, panel.names)}
        _refuse_future(_as_factors(new), panel, purpose)
        for name in sorted(new):
            complete(named(name, view), view, purpose)
        read.update(new)
        if (odd := ~np.isfinite(columns.sum(axis=0))[back]).any():
            raise DataError(
                f"{purpose} is missing or infinite on {view.locate(odd)}. It must be finite under every treatment, "
                "a dose of 0 included."
            )
        return columns[:, back]

    if (z := expanded(at, treatment, view.column(treatment.name).data)) is None:
        raise OptionError(
            f"The treatment is taken as a dose, and {purpose} is neither linear nor quadratic in it. Use a and a**2, "
            "times any functions of the history."
        )
    return Stepwise(z), sorted(read)


def _columns(result: Any, size: int) -> Array:
    """The columns of a list, a frame or an array, or the only one, as columns by rows."""
    if not isinstance(result, list | tuple):
        result = [column for _, column in pd.DataFrame(result if np.ndim(result) else [result]).items()]
    columns = [np.asarray(item.sort_index() if isinstance(item, pd.Series) else item, float) for item in result]
    if not columns or any(values.shape != (size,) for values in columns):
        raise ValueError(f"its columns must each have {size} values, one for each row of the history")
    return np.array(columns)


def _as_factors(columns: Iterable[str]) -> tuple[Expression, ...]:
    return tuple(expression_from(f"`{name}`") for name in sorted(columns))


def _refuse_future(factors: Iterable[Expression], panel: Panel, purpose: str) -> None:
    """An outcome that is made of several columns, such as a change, may well hold one from the history."""
    made_of = (columns_of([expression], panel.names) for expression in (*panel.usage.outcomes, *panel.usage.losses))
    late = {columns.pop() for columns in made_of if len(columns) == 1} - {panel.time}
    for name, through in uses_of(factors, panel.names):
        if name in late and (through.isdisjoint({"lag", "filled lag", "baseline"}) or panel.is_constant(name)):
            raise OptionError(
                f"{purpose} reads '{name}', which is not known when treatment is decided. Keep to the history."
            )
