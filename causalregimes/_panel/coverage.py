"""Which rows each clause covers: by its stage, its condition and its time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array, Rows, length, rows_where
from causalregimes._core.errors import FormulaError, counted
from causalregimes._formula.evaluate import as_mask
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import Purpose, View

LATE = "after outcome"
LOSSLESS = "'censor: ~ 1' where nobody is lost"
PURPOSES = {
    "treat": "the treatment model",
    "censor": "the censoring model",
    "outcome": "the outcome model",
    "competing": "the competing event's model",
    "numer": "the numerator model",
    "regime": "the regime",
    "allowed": "the allowed: clause",
    "covariate": "the covariate model",
    "trials": "the trials: clause",
    "blip": "the blip",
    "aft": "the structural model",
}


@dataclass(frozen=True)
class Placed:
    """A clause and its stage. In long data the stage is None, and the clause may cover any row."""

    clause: Clause
    stage: int | None
    tags: tuple[str, ...] = ()
    state: State = field(default_factory=dict, compare=False)

    @property
    def purpose(self) -> str:
        return Purpose.of(PURPOSES[self.clause.label], self.clause.label)

    @property
    def timing(self) -> str:
        """The suffix that puts another censor: clause at the same place in the row."""
        return f" {LATE}" if self.clause.is_late else ""

    def span(self, panel: Panel) -> slice:
        return panel.layout.all if self.stage is None else panel.rows_of(list(panel.treatment_columns)[self.stage])

    def covers(self, panel: Panel, scope: Scope, within: Array | None = None, **view: Any) -> Array:
        """A mask over all rows: those of `within` that lie in the stage and meet the condition."""
        span = self.span(panel)
        mask = np.zeros(panel.layout.n_rows, bool)
        mask[span] = True if within is None else within[span]
        if self.clause.condition is not None and mask.any():
            rows = rows_where(mask)
            settings: dict[str, Any] = {
                key: value[rows] if isinstance(value, np.ndarray) else value for key, value in view.items()
            }
            setting = {name: values[rows] for name, values in settings.pop("setting", {}).items()}
            table = View(panel, rows, setting=setting, **settings)
            mask[rows] = as_mask(self.clause.condition, table, scope, self.purpose, self.state)
        return mask


@dataclass(frozen=True, eq=False)
class Part:
    """The rows that one fitted model covers. `step` is None if they may span several."""

    placed: Placed
    rows: Rows
    step: int | None
    tags: tuple[str, ...]

    @property
    def clause(self) -> Clause:
        return self.placed.clause

    @property
    def name(self) -> str:
        return tagged(self.clause.label, self.tags)

    @property
    def purpose(self) -> str:
        tags = f" ({', '.join(self.tags)})" if self.tags else ""
        return Purpose.of(self.placed.purpose + tags, self.placed.clause.label)


def tagged(name: str, tags: Sequence[str]) -> str:
    return f"{name}[{', '.join(tags)}]" if tags else name


def stages_of(formula: Formula, is_wide: bool) -> dict[str, str]:
    """Each treatment column, in order, with the function around it."""
    stages: dict[str, str] = {}
    has_levels = {clause.variable for clause in formula.labelled("treat") if len(clause.known) > 2 and not clause.form}
    for clause in formula.labelled("treat"):
        form = clause.form or ("multinomial" if clause.variable in has_levels else "")
        if stages.setdefault(clause.variable, form) != form:
            raise clause.place.error(f"The clauses for '{clause.variable}' must all give it the same kind of model.")
        if len(stages) > 1 and not is_wide and formula.backend != "msm":
            raise clause.place.error(
                "With blip() or aft(), long data have one treatment column. Name the same one in every treat: clause, "
                "or leave out time= if the data are wide."
            )
    return stages


def place(clauses: Sequence[Clause], panel: Panel) -> list[Placed]:
    """Gives each of the clauses with one label its stage, and tags that tell it from the others."""
    names = list(panel.treatment_columns)
    stages: Sequence[int | None]
    if not clauses or not panel.is_wide or len(names) == 1:
        stages = [0 if panel.is_wide else None] * len(clauses)
    elif all(clause.label in ("treat", "regime") and clause.variable in names for clause in clauses):
        stages = [names.index(clause.variable) for clause in clauses]
    else:
        label = clauses[0].label
        if len(clauses) == 1 and label in ("outcome", "regime", "allowed"):
            clauses = [*clauses] * len(names)
        if len(clauses) != len(names):
            raise _stage_mismatch(clauses, names)
        stages = range(len(names))
    placed = []
    for clause, stage in zip(clauses, stages, strict=True):
        tags = [names[stage]] if stage is not None and len(names) > 1 else []
        if tags and clause.by_time is False:
            suffix = "by steps ahead" if clause.is_ahead else "pooled"
            raise clause.place.error(f"Wide data have a model for each stage. For '{suffix}', reshape them to long.")
        peers = [other for other, at in zip(clauses, stages, strict=True) if at == stage and other is not clause]
        if any(other.variable != clause.variable for other in peers):
            tags.append(clause.variable or "dropout")
        twins = [other for other in peers if other.variable == clause.variable]
        if clause.is_late and not all(other.is_late for other in twins):
            tags.append(LATE)
        if clause.condition and any(other.is_late == clause.is_late for other in twins):
            tags.append(f"if {clause.condition.text}")
        placed.append(Placed(clause, stage, tuple(tags)))
    return placed


def _stage_mismatch(clauses: Sequence[Clause], names: Sequence[str]) -> FormulaError:
    label = clauses[0].label
    kind = "blip()" if label == "blip" else f"{label}: clause"
    mismatch = (
        f"the stage of '{names[len(clauses)]}' has none" if len(clauses) < len(names) else "this one has no stage"
    )
    hint = f" ({LOSSLESS})" if label == "censor" else ""
    return clauses[-1].place.error(
        f"There are {len(names)} stages ({', '.join(names)}) but {counted(len(clauses), kind)}, so {mismatch}. "
        f"In wide data, write one for each stage, in order{hint}."
    )


def disjoint_masks(
    placed: Sequence[Placed], panel: Panel, scope: Scope, within: Array | None = None, **view: Any
) -> list[Array]:
    """The rows of each clause. No row may be covered twice."""
    masks = [item.covers(panel, scope, within, **view) for item in placed]
    refuse_overlap(placed, masks, panel)
    return masks


def refuse_overlap(placed: Sequence[Placed], masks: Sequence[Array], panel: Panel) -> None:
    taken = np.zeros(panel.layout.n_rows, bool)
    for item, mask in zip(placed, masks, strict=True):
        if (taken & mask).any():
            raise item.clause.place.error(
                f"This clause and an earlier one both cover {panel.locate(taken & mask)}. "
                "Give them conditions ('if ...') that exclude each other."
            )
        taken |= mask


def refuse_uncovered(placed: Sequence[Placed], masks: Sequence[Array], needed: Array, panel: Panel) -> None:
    if (missed := needed & ~np.logical_or.reduce(masks)).any():
        raise placed[-1].clause.place.error(
            f"No {placed[-1].clause.label} clause covers {panel.locate(missed)}. Widen the condition, or add a clause."
        )


def parts_of(placed: Placed, mask: Array, panel: Panel, by_time: bool = False) -> Iterator[Part]:
    """Splits a clause's rows by time, if its suffix or else `by_time` says so. Empty parts are left out."""
    if placed.stage is not None or not (by_time if placed.clause.by_time is None else placed.clause.by_time):
        if mask.any():
            yield Part(placed, rows_where(mask), placed.stage, placed.tags)
        return
    panel.common_times(f"Fitting {placed.purpose} by time")
    for k, step in enumerate(panel.layout.at):
        if length(rows := rows_where(mask[step], step.start)):
            yield Part(placed, rows, k, (*placed.tags, panel.step_name(k)))
