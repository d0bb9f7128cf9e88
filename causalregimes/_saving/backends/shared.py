"""What every saved fit holds, and how its results run without the rows."""

import ast
from collections.abc import Callable, Collection, Mapping
from inspect import getattr_static
from typing import Any, NoReturn, TypeVar

import numpy as np

from causalregimes._core.errors import OptionError
from causalregimes._core.memory import Sizes
from causalregimes._formula.design import Design
from causalregimes._formula.names import FOLLOWUP, TRIAL, method_of, quoted_name
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.panel import Panel
from causalregimes._pool.pool import checksums_of, constants_of, learnt_columns
from causalregimes._results.base import Results
from causalregimes._results.display.methods import Methods
from causalregimes._results.display.report import TermRoles
from causalregimes._results.display.small_counts import facts_without_small_counts
from causalregimes._results.fit import Description
from causalregimes._results.inference import Inference
from causalregimes._results.needs import ESTIMATES, ROWS, follow_declaration, needs
from causalregimes._saving.content import words
from causalregimes._saving.content.examples import Example
from causalregimes._saving.content.expressions import Reader, Writer
from causalregimes._saving.content.layout import named_columns, read_layout, write_layout
from causalregimes._saving.content.nuisance import SavedModels, write_models
from causalregimes._saving.content.options import read_options, write_options
from causalregimes._saving.content.small_groups import refuse_small_groups
from causalregimes._saving.content.stand_ins import refuse, stand_in
from causalregimes._saving.content.values import Field, Json, numbers, triangle

T = TypeVar("T")
L = TypeVar("L", bound="Loaded")


def writer_for(res: Results, indices: Collection[str] = ()) -> Writer:
    """`indices` are the names beside the columns that the structural model may read."""
    _refuse_named_subjects(panel := res._fit.panel)
    times = {*indices, FOLLOWUP, TRIAL} - panel.names | ({panel.time} if panel.time and panel.calendar else set())
    return Writer(named_columns(panel) | set(indices), panel.id, res.nobs, times, panel.layout.n_steps)


def _refuse_named_subjects(panel: Panel) -> None:
    for expression in panel.usage.expressions:
        if any(_names_a_subject(node, panel) for node in ast.walk(expression.tree)):
            raise OptionError(
                f"The formula names a subject, in '{expression.text}', so it cannot be saved. Mark those subjects "
                "in a column of the data, and fit again."
            )


def _names_a_subject(node: ast.AST, panel: Panel) -> bool:
    """Whether it compares the id with constants, or hands both to a function. `id % 2 == 0` names nobody."""
    match node:
        case ast.Compare():
            sides = [node.left, *node.comparators]
        case ast.Call():
            sides = [node.func, *node.args, *(keyword.value for keyword in node.keywords)]
        case _:
            return False

    def is_id(side: ast.AST) -> bool:
        name = quoted_name(side) or getattr(side, "id", "")
        if isinstance(side, ast.Attribute | ast.Call) and not name:
            return is_id(side.value if isinstance(side, ast.Attribute) else side.func)
        return name == panel.id or (name not in panel.names and bool(method_of(name, [str(panel.id)])))

    def is_constant(part: ast.AST) -> bool:
        return isinstance(part, ast.Constant) or getattr(part, "id", None) in panel.usage.constants

    if getattr(getattr(node, "func", None), "id", "").endswith(".astype"):
        return False
    others = [side for side in sides if not is_id(side)]
    return len(others) < len(sides) and any(is_constant(part) for side in others for part in ast.walk(side))


def require_large_groups(res: Results, designs_of: Callable[[Any], list[Design]], min_count: int | None) -> None:
    if min_count:
        res._ask(lambda part: refuse_small_groups(part._fit.panel, designs_of(part._fit), min_count))


def write_shared(res: Results, writer: Writer, min_count: int | None, shortest: int | None = None) -> dict[str, Json]:
    """It comes last, once the `writer` has seen every expression. `shortest` is the fewest rows before an outcome."""
    panel = res._fit.panel
    columns = sorted({name for read in learnt_columns(panel).values() for name in read})
    return {
        "formula": res._formula,
        "method": res.method,
        "options": write_options(res._options),
        "subjects": int(res.nobs),
        "coefficients": {
            "terms": list(res._names),
            "estimates": numbers(res._params),
            "covariance": triangle(res._cov),
            "cov_type": res.cov_type,
            "has_errors": bool(res._inference.has_errors),
            "df": numbers(res._df),
            **words.write_roles(res._roles),
        },
        "summary": words.write_summary(res, min_count),
        "findings": words.write_findings(res._findings, min_count, [panel.id, res._options["cluster"]]),
        "methods": words.write_methods(res, min_count),
        "models": [] if min_count else write_models(res),
        "data": write_layout(panel, writer.read & panel.names, shortest or panel.layout.n_steps),
        "constants": writer.constants,
        "functions": list(writer.functions),
        **({"examples": writer.examples} if writer.examples else {}),
        "pooling": {
            "constants": constants_of(res),
            "checksums": dict(zip(columns, checksums_of(res, columns) if columns else [], strict=True)),
        },
    }


class Loaded(Results):
    """Results that were read from a file. A backend adds `_fit`, with stand-ins for what its methods read."""

    def __init__(self, saved: Field, functions: Mapping[str, Any]) -> None:
        self._saved, self._functions, self._sizes = saved, functions, Sizes()
        self._formula, self._method, self._nobs = (
            saved["formula"].text(),
            saved["method"].text(),
            saved["subjects"].whole(),
        )
        self._options, self._findings = read_options(saved["options"]), words.read_findings(saved["findings"])
        self._read_coefficients(saved["coefficients"])
        self._saved_description, self._saved_facts = (
            words.read_description(saved["summary"]),
            words.read_facts(saved["summary"]),
        )
        self._saved_notes = saved["summary"]["notes"].texts()
        self._saved_models = SavedModels(saved["models"], self._options["cluster"] is not None)
        self._saved_constants = {name: value.text() for name, value in saved["pooling"]["constants"].items()}
        self._saved_checksums = {name: value.text() for name, value in saved["pooling"]["checksums"].items()}
        self._examples = list(map(Example.read, dict(saved.items()).get("examples") or ()))
        self._min_count = saved["min_count"].maybe(Field.whole)
        for has_figures in (True, False):  # they are read anew each time, and any damage should show now
            self._methods(has_figures)
        ignored = self._options["ignore"] or ()
        self._parsed = parse_formula(self._formula)
        self._panel = read_layout(
            saved["data"], self._parsed, frozenset([ignored] if isinstance(ignored, str) else ignored)
        )

    def _read_coefficients(self, saved: Field) -> None:
        self._names = saved["terms"].texts()
        self._params, self._saved_df = saved["estimates"].array(len(self._names)), saved["df"].number()
        self._saved_roles = words.read_roles(saved, self._names)
        vars(self)["_cov"] = saved["covariance"].symmetric(len(self._names))
        saved["covariance"].require(not (np.diag(self._cov) < -1e-9).any(), "a covariance")
        self._inference = stand_in(
            Inference,
            cov_type=saved["cov_type"].text(),
            kind=self._saved["summary"]["standard_errors"].text(),
            design=(),
            has_errors=saved["has_errors"].flag(),
            resamples=None,
            sample=stand_in(Sample, weights=np.ones(1)),
        )

    def _reader(self, indices: Collection[str] = ()) -> Reader:
        return Reader(self._saved, self._panel.names | set(indices), self._functions)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickled, (type(self), self._saved, cloudpickle.dumps(self._functions))

    def _ask(self, question: Callable[[Any], T]) -> T:
        refuse()

    def _with_rows(self, reason: str) -> NoReturn:
        refuse(reason.replace("all the rows at once", "the subjects' rows"))

    @property
    @needs(ESTIMATES)
    def nobs(self) -> int:
        """The number of subjects in the analysis."""
        return self._nobs

    @property
    @needs(ESTIMATES)
    def models(self) -> SavedModels:
        """The models of treatment and censoring, as far as they were small enough to be saved."""
        return self._saved_models

    @property
    def _df(self) -> float:
        return self._saved_df

    @property
    def _description(self) -> Description:
        return self._saved_description

    @property
    def _roles(self) -> TermRoles:
        return self._saved_roles

    @property
    def _pointers(self) -> list[str]:
        return self._saved_notes

    def _facts(self, min_count: int | None = None) -> dict[str, str]:
        facts = self._opening_facts() | self._saved_facts
        return facts_without_small_counts(facts, min_count) if min_count else facts

    def _methods(self, has_figures: bool = True) -> Methods:
        return words.read_methods(self._saved["methods"], self._description, self._saved["version"].text(), has_figures)

    def __repr__(self) -> str:
        return super().__repr__().replace("Loaded", "", 1).replace(" subjects;", " subjects, from a file;")


def _unpickled(kind: type[Loaded], saved: Field, functions: bytes) -> Loaded:
    import cloudpickle

    return kind(saved, cloudpickle.loads(functions))


constants_of.register(Loaded, lambda res: res._saved_constants)
checksums_of.register(Loaded, lambda res, columns: [res._saved_checksums.get(name) for name in columns])


def serving(*served: str) -> Callable[[type[L]], type[L]]:
    """Refuses each inherited method that needs more than the estimates, or that is public and does not say.

    The `served` ones take sums over the subjects, which the file holds. So they run, unless they need the rows.
    """

    def decorate(kind: type[L]) -> type[L]:
        assert all(getattr_static(kind, name) for name in served)
        for name in set(dir(kind)) - set(vars(kind)):
            follow_declaration(kind, name, ESTIMATES if name in served else ROWS)
        return kind

    return decorate
