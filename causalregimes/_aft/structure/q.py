"""The choices of q: what the G-test asks the treatment to be independent of."""

import inspect
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from causalregimes._aft.structure.exposure import Instruments
from causalregimes._aft.structure.untreated import RecensoredTime, UntreatedTime
from causalregimes._core.arrays import Array, numbers, rows_where
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._inference.survival import cumulative_hazard
from causalregimes._panel.history_frame import HistoryFrame

CHOICES = {
    "remaining": "the untreated time that remains",
    "log": "the logarithm of the untreated time that remains",
    "time": "the whole untreated time",
    "event": "whether the failure survives artificial censoring",
    "logrank": "log-rank scores",
    "optimal": "the optimal q of a working likelihood",
}
_ARGUMENTS = ("time", "event", "remaining", "history")


class QFunction:
    """Gives g, the factor that multiplies each term of Q, on the rows with a decision."""

    def __init__(
        self, choice: str | Callable[..., Any], untreated_time: UntreatedTime, instruments: Instruments, strata: Array
    ) -> None:
        self.choice, self.untreated_time = choice, untreated_time
        self.rows, self.delays = instruments.rows, instruments.delays
        lifetimes, layout = untreated_time.lifetimes, untreated_time.layout
        row_strata = strata[layout.subjects_of(self.rows)]
        self.strata = [rows_where(row_strata == stratum) for stratum in np.unique(row_strata)]
        """The places of each stratum among the rows."""
        if choice == "event" and lifetimes.until_end is None:
            raise OptionError("q='event' is the same for everyone unless Surv() has end=. Add it, or use another q.")
        if choice == "logrank" and layout.step[self.rows].any():
            raise OptionError(
                "q='logrank' compares the arms of a single randomisation. Limit treat: to each subject's first "
                "row, as in 'treat: arm ~ 1 if t == 0', or use another q."
            )
        has_next = layout.following(np.ones(layout.n_rows, bool), False)
        self._interval = float(np.median(lifetimes.durations[has_next])) if self.delays.any() else 0.0

    @cached_property
    def jumps(self) -> bool:
        """Whether g is discontinuous in psi. A function is, if one small step makes most of its change."""
        if isinstance(self.choice, str):
            return self.choice in ("event", "logrank")
        path = np.outer(np.linspace(-0.4, 0.4, 33), 1 / self.untreated_time.scale)
        values = (self._call_function(psi, self.untreated_time.read(psi, self.rows)) for psi in path)
        greatest: Any = 0.0
        travelled: Any = 0.0
        for before, after in pairwise(values):
            change = np.abs(after - before)
            greatest, travelled = np.maximum(greatest, change), travelled + change
        return bool(np.any((greatest > travelled / 2) & (greatest > np.max(travelled) / 10)))

    @property
    def words(self) -> str:
        return CHOICES[self.choice] if isinstance(self.choice, str) else "your own function of the untreated time"

    def __call__(self, psi: Array, weights: Array) -> Array:
        """g, as terms by rows, or as 1 by rows if all terms share it. `weights` has one for each row."""
        reading = self.untreated_time.read(psi, self.rows)
        g = np.atleast_2d(self._pick(psi, reading, weights))
        if self.delays.any():  # a delayed effect acts only on the share of the remaining time that comes after it
            g = g * np.maximum(1 - self.delays[:, None] * self._interval / reading.remaining, 0)
        return g

    def _pick(self, psi: Array, reading: RecensoredTime, weights: Array) -> Array:
        match self.choice:
            case "remaining":
                return reading.remaining
            case "log":
                return np.log(reading.remaining)
            case "time":
                return self._time(psi, reading)
            case "event":
                return reading.event.astype(float)
            case "logrank":
                scores, remaining = reading.event.astype(float), reading.remaining
                for stratum in self.strata:
                    scores[stratum] -= cumulative_hazard(remaining[stratum], scores[stratum], weights[stratum])
                return scores
        return self._call_function(psi, reading)

    def _time(self, psi: Array, reading: RecensoredTime) -> Array:
        layout = self.untreated_time.layout
        return (
            self.untreated_time.onwards(psi, layout.at[0])[layout.subjects_of(self.rows)]
            - reading.seen
            + reading.remaining
        )

    @cached_property
    def _history(self) -> HistoryFrame:
        return HistoryFrame(self.untreated_time.lifetimes.panel, numbers(self.rows))

    @cached_property
    def _parameters(self) -> tuple[list[str], list[str]]:
        """What the function takes by position, and by keyword. A parameter of another name goes by its place."""
        assert callable(self.choice)
        if isinstance(self.choice, np.ufunc):
            return list(_ARGUMENTS[: self.choice.nin]), []
        parameters = inspect.signature(self.choice).parameters.values()
        required = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
        names = [p.name for p in required if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        by_name = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in names]
        keywords = [p.name for p in by_name if p.name in _ARGUMENTS or p in required]
        if not (unknown := [name for name in (*names, *keywords) if name not in _ARGUMENTS]):
            return (names if names or keywords or not required else ["time"]), keywords
        places = list(_ARGUMENTS[: len(names)])
        misplaced = any(name in _ARGUMENTS and name != place for name, place in zip(names, places, strict=False))
        if misplaced or len(names) > len(places) or not set(keywords) <= set(_ARGUMENTS) - set(places):
            raise OptionError(
                f"It is not clear what q's parameter '{unknown[-1]}' should be given. Name each parameter one of "
                f"{', '.join(_ARGUMENTS)}, or take them in that order."
            )
        return places, keywords

    def _call_function(self, psi: Array, reading: RecensoredTime) -> Array:
        assert callable(self.choice)
        given: dict[str, Callable[[], Any]] = {
            "time": lambda: self._time(psi, reading),
            "event": lambda: reading.event.astype(float),
            "remaining": lambda: reading.remaining,
            "history": lambda: self._history.fresh()[0],
        }
        try:
            places, keywords = self._parameters
            returned = self.choice(*(given[name]() for name in places), **{name: given[name]() for name in keywords})
            g = np.asarray(returned, dtype=float)
        except (CausalRegimesError, MemoryError):
            raise
        except Exception as error:
            raise OptionError(
                f"q failed with {type(error).__name__}: {error}. It may take {', '.join(_ARGUMENTS)}."
            ) from error
        if g.shape not in (reading.seen.shape, (len(reading.seen), len(psi))) or not np.isfinite(g).all():
            raise OptionError("q must return a finite number for each row, or for each row and each term of aft().")
        return g.T
