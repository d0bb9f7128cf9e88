"""Some rows of a panel as an expression sees them, perhaps with the current treatment replaced."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows, length, numbers, numbers_at
from causalregimes._core.errors import DataError, as_code, lag_as_code
from causalregimes._core.partitions import Example, Mention
from causalregimes._formula.history import Argument, since
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Invalid, OutsideBreaks, Value, merged
from causalregimes._panel.panel import Panel


class Purpose(str):
    """What messages call the model of a clause, such as "the treatment model (t=2)", with the clause's `label`."""

    label = ""

    @classmethod
    def of(cls, words: str, label: str) -> "Purpose":
        purpose = cls(words)
        purpose.label = label
        return purpose


class MissingValues(DataError):
    """A gap that `missing=` can repair. `needed` are the rows of `panel` that need the column, and `rows` lack it."""

    def __init__(self, problem: str, cure: str, column: str, panel: Panel, rows: Array, needed: Array) -> None:
        super().__init__(f"{problem} {cure}")
        self.problem, self.column, self.panel, self.rows, self.needed = problem, column, panel, rows, needed
        self.is_outcome = False
        self.is_for_treatment = False
        """Whether it is the treatment model that needs the column."""
        self.spares_row = False
        """Whether the row can stay, as one on which the subject is lost."""
        self.spares_events = False
        """Whether only rows without an event count as having the gap, so that removing them would select on it."""

    @property
    def is_at_early_end(self) -> bool:
        """Whether it is the outcome that is missing, and only for subjects whose rows stop before the others'.

        Beside those, some may be lost on the very last row, unless `missing=` says what to do with them.
        """
        layout = self.panel.layout
        if not (self.is_outcome and np.isin(self.rows, layout.last).all()):
            return False
        is_early = self.rows < layout.at[-1].start
        return bool(is_early.all() if self.panel.usage.repairs_gaps else is_early.any())

    def __reduce__(self) -> tuple[Any, ...]:
        return DataError, self.args


@dataclass(frozen=True, eq=False)
class View:
    """A `Table`. In wide data its rows lie in one stage.

    `current` replaces the treatment of these rows, except where it is NaN. `undecided` marks rows whose
    treatment may not be read, because it is what the expression has to explain or assign. `extras` are
    variables from outside the data, such as a regime's index. `before_entry` marks rows that stand for the time before
    the first, where every treatment is at its reference level and all else at its first value.

    `setting` does for any treatments of the row what `current` does for the one in focus. Only a regime's rule has a
    `natural` treatment; where that is NaN, it is the one observed.
    """

    panel: Panel
    rows: Rows
    current: Array | float | None = None
    undecided: Array | bool = False
    extras: Mapping[str, Value] = field(default_factory=dict)
    before_entry: Array | None = None
    setting: Mapping[str, Array] = field(default_factory=dict)
    natural: Array | float | None = None

    @property
    def size(self) -> int:
        return length(self.rows)

    @property
    def names(self) -> Collection[str]:
        return self.panel.names.union(self.extras) if self.extras else self.panel.names

    def column(self, name: str) -> Value:
        if name in self.extras:
            return self.extras[name]
        value = self.panel.column(name, self.rows)
        if name in self.panel.late and self.before_entry is not None:  # its first value would come after the treatment
            data, gaps = np.where(self.before_entry, 0.0, value.numeric()), merged([value.gaps], ~self.before_entry)
            return Value(data, gaps=gaps, coding=value.coding)
        if not self.panel.is_treatment(name) or not self.size:
            return value
        decision_rows = self.panel.rows_of(name)
        first = self.rows.start if isinstance(self.rows, slice) else self.rows[0]
        if first >= decision_rows.stop:
            return value
        if first < decision_rows.start:
            raise Invalid(f"'{name}' is decided at a later stage, so it is not known here. Use earlier variables.")
        if self.panel.is_later(name) and np.any(self.undecided):
            raise Invalid(
                f"'{name}' is decided later in the row, so it is not known here. Use {lag_as_code(name)}, or put the "
                "treat: clauses in the order of the decisions."
            )
        is_in_focus = name in self.panel.treatment_columns or not self.panel.joint_treatments
        if is_in_focus and np.any(self.undecided):
            past = f"{lag_as_code(name)} or lag(cum({as_code(name)}))"
            cure = f"Use {'earlier variables' if self.panel.is_wide else past}."
            if self.natural is not None:
                cure += f" For the treatment that would be given, write natural({as_code(name)})."
            raise Invalid(f"The current '{name}' is not decided yet at this point. {cure}")
        # Where there are two treatments, it is the one taken whose effect is modelled.
        current = self.setting.get(name, self.current if is_in_focus and self.panel.taken in (None, name) else None)
        if self.before_entry is not None:
            data = np.where(self.before_entry, self.panel.treatments[name].reference, value.data)
            return replace(value, data=data, gaps=merged([value.gaps], ~self.before_entry))
        if current is None:
            return value
        kept = np.isnan(current)
        return replace(value, data=np.where(kept, value.data, current), gaps=merged([value.gaps], kept))

    def natural_value(self, name: str) -> Value:
        if self.natural is None:
            raise Invalid("natural() belongs in a regime's rule, outside its 'if' and outside any history term.")
        treatment = self.panel.treatment_at(
            self.panel.layout.step_of(int(numbers_at(self.rows, 0))) if self.size else 0
        ).name
        if name != treatment:
            raise Invalid(f"This rule sets '{treatment}', so it may read only natural({as_code(treatment)}).")
        return View(self.panel, self.rows, self.natural).column(name)

    def earlier(self, steps: int) -> tuple["View", Array]:
        self._need_history()
        layout = self.panel.layout
        if (
            isinstance(self.rows, slice)
            and (now := layout.step_of(self.rows.start)) >= steps
            and self.rows.stop <= layout.at[now].stop
        ):
            back = layout.at[now].start - layout.at[now - steps].start
            return View(self.panel, slice(self.rows.start - back, self.rows.stop - back), extras=self.extras), np.zeros(
                self.size, bool
            )
        if isinstance(self.rows, slice):
            rows, before_start = numbers(self.rows), np.zeros(self.size, bool)
            for now in range(layout.step_of(self.rows.start), layout.step_of(self.rows.stop - 1) + 1):
                at = slice(max(layout.at[now].start - self.rows.start, 0), layout.at[now].stop - self.rows.start)
                rows[at] -= layout.at[now].start - layout.at[max(now - steps, 0)].start
                before_start[at] = now < steps
        else:
            step = layout.step[self.rows] - steps
            before_start = step < 0
            rows = layout.offsets[np.maximum(step, 0)] + layout.subject[self.rows]
        before_entry = before_start if before_start.any() else None
        return View(self.panel, rows, extras=self.extras, before_entry=before_entry), before_start

    def first(self) -> "View":
        if self.panel.is_wide:
            return self
        layout = self.panel.layout
        is_first = layout.step[self.rows] == 0
        current = None if self.current is None else np.where(is_first, self.current, np.nan)
        setting = {name: np.where(is_first, values, np.nan) for name, values in self.setting.items()}
        rows, undecided = layout.subject[self.rows], is_first & self.undecided
        return View(self.panel, rows, current, undecided, self.extras, self.before_entry, setting)

    def among(self, positions: Array) -> Self:
        """Some of these rows."""

        def subset(part: Any) -> Any:
            return part[positions] if isinstance(part, np.ndarray) else part

        parts = {part.name: subset(getattr(self, part.name)) for part in fields(self)}
        parts["extras"] = {name: v.take(positions) if v.per_row else v for name, v in self.extras.items()}
        parts["setting"] = {name: values[positions] for name, values in self.setting.items()}
        parts["rows"] = numbers_at(self.rows, positions)
        return type(self)(**parts)

    @property
    def is_entry(self) -> Array:
        """Which of the rows are the first of their follow-up."""
        return self.panel.layout.step[self.rows] == 0

    def since_first(self, condition: Argument, rule: Expression, needed: Array, purpose: str) -> Array:
        """The rows of follow-up since a rule first held, and -1 before that. Only the `needed` rows must know it."""
        try:
            elapsed = since(condition, self)
        except Invalid as error:
            raise rule.error(f"In '{rule.text}': {error}") from None
        if gaps := merged([elapsed.gaps], needed):
            raise self.gap_error(*next(iter(gaps.items())), purpose)
        return np.asarray(elapsed.data)

    def as_observed(self) -> "View":
        return View(self.panel, self.rows, extras=self.extras, before_entry=self.before_entry)

    def everything(self) -> "View":
        self._need_history()
        return View(self.panel, self.panel.layout.all, extras=self.extras)

    def sum_before(self, values: Array, limit: int | None = None) -> Array:
        layout = self.panel.layout
        if limit is not None:
            return layout.sum_of_last(values, self.rows, np.minimum(layout.step[self.rows], limit))
        return layout.previous(layout.accumulate(np.add, values))[self.rows]

    def rows_since(self, mask: Array) -> Array:
        had_held = self.everything().sum_before(mask.astype(float)) > 0
        return self.sum_before((mask | had_held).astype(float))

    def own_rows(self, columns: Collection[str]) -> Array | None:
        is_shared = self.panel.usage.is_own is None or set(columns) <= set(self.extras)
        return None if is_shared else self.panel.owns(self.rows)

    def locate(self, mask: Array) -> Mention:
        return self.panel.locate(numbers(self.rows)[mask])

    def when(self, mask: Array) -> Example:
        """The time, or the stage, of the first of some rows."""
        row = numbers(self.rows)[mask].min()
        if self.panel.time is None or self.panel.times is not None:
            return Example(self.panel.step_name(int(self.panel.layout.step[row])))
        return Example(f"{self.panel.time}={self.panel.raw(self.panel.time).data[row]}")

    def gap_error(self, column: str, mask: Array, purpose: str, needed: Array | slice = slice(None)) -> DataError:
        """`needed` marks the rows that need the column, unless all do."""
        where = f"{self.locate(mask)} that {purpose} needs"
        if isinstance(column, OutsideBreaks):
            return DataError(
                f"{column}, and the value lies outside that on {where}. Give breaks that "
                "reach further, such as -Inf and Inf, or include_lowest=True for a value on the open end."
            )
        if column not in self.panel.names:
            return DataError(f"'{column}' is not a finite number on {where}. Change the term or the values in it.")
        raw, layout = self.panel.raw(column), self.panel.layout
        if not isinstance(raw.data, pd.Categorical) and raw.data.dtype.kind == "f":
            infinite = mask & layout.accumulate(np.logical_or, np.isinf(raw.data))[self.rows]
            if infinite.any():
                return DataError(
                    f"'{column}' is infinite on {self.locate(infinite)} that {purpose} needs. "
                    "Replace those values with finite ones, or with NaN if they are unknown."
                )
        if self.panel.codings:  # new data, to which missing= does not apply
            return DataError(f"'{column}' is missing on {where}. Fill them in, or leave those rows out.")
        rows, is_for_treatment = numbers(self.rows), isinstance(purpose, Purpose) and purpose.label == "treat"
        cure = f"Fill them in, or pass missing={self._policies(column, rows[mask])}."
        if is_for_treatment and column in self.panel.decided:
            cure += " If those rows hold no decision, leave them out with a condition on treat:."
        gap = MissingValues(f"'{column}' is missing on {where}.", cure, column, self.panel, rows[mask], rows[needed])
        gap.is_for_treatment = is_for_treatment
        return gap

    def _policies(self, column: str, rows: Array) -> str:
        """The values of `missing=` that can repair gaps on these rows."""
        panel, formula = self.panel, self.panel.usage.formula
        is_event = column in panel.late and formula is not None and formula.response.form != "repeated"
        has_start = not panel.raw(column, panel.layout.subject[rows]).gaps
        carry = '"locf", ' if has_start and not is_event else ""
        clause = "" if formula is None or formula.labelled("censor") else " (with a censor: clause)"
        return f'{carry}"censor"{clause} or "drop"' if panel.layout.step[rows].any() else '"drop"'

    def _need_history(self) -> None:
        if self.panel.is_wide:
            raise Invalid(
                "A history term needs long data, with id= and time=. Or supply the earlier value as a column."
            )
