"""The `estimand=` and `trim=` options, which choose a population by the propensity score at entry."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from causalregimes._core.arguments import one_of
from causalregimes._core.errors import OptionError

NAMES = ("ATE", "ATT", "ATC", "ATO")


@dataclass(frozen=True)
class Estimand:
    """If it `reads_treatment`, a mean over the population counts each entry by the treatment that it took, and not by
    its score alone. If it `keeps_set`, a refit leaves out the entries that the fit did."""

    name: str
    trim: tuple[float, float] | None
    reads_treatment: bool
    keeps_set: bool

    @property
    def is_of_one_group(self) -> bool:
        """Whether the population is the treated or the untreated."""
        return self.name in ("ATT", "ATC")

    @property
    def needs_score(self) -> bool:
        """Whether even a method without weights must fit the treatment model."""
        return self.trim is not None or not (self.is_of_one_group and self.reads_treatment)

    @property
    def code(self) -> str:
        """The option that a message should name."""
        return "trim=" if self.name == "ATE" else f"estimand='{self.name}'"

    def people(self, entries: str) -> str:
        names = {"ATT": "the treated", "ATC": "the untreated", "ATO": "the overlap population"}
        return names.get(self.name, f"the {entries} that trimming kept")

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "Estimand | None":
        """None for the whole population. The options are those of the model, and those of the fit if there is one.

        A learner's error would pass into a population that its scores alone define. The jackknife fails for an
        estimate that jumps as entries cross a limit.
        """
        name, trim = options["estimand"], _read_trim(options["trim"])
        name = one_of("estimand", "ATE" if name is None else name.upper() if isinstance(name, str) else name, NAMES)
        if name == "ATE" and trim is None:
            return None
        reads_treatment = name in ("ATT", "ATC") or options.get("learners") is not None
        return cls(name, trim, reads_treatment, keeps_set=options.get("cov_type") == "jackknife")


def _read_trim(trim: Any) -> tuple[float, float] | None:
    if trim is None:
        return None
    limits = list(trim) if pd.api.types.is_list_like(trim, allow_sets=False) else []
    if len(limits) == 2 and all(isinstance(limit, Real) for limit in limits) and 0 <= limits[0] < limits[1] <= 1:
        return float(limits[0]), float(limits[1])
    raise OptionError(
        f"trim={trim!r} is no range of propensity scores. Give the least and the greatest to keep, such as "
        "(0.05, 0.95). To cap the weights instead, use truncate=."
    )
