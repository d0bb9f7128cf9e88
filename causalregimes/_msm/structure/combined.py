"""Several treatments of a row as one, whose levels are their combinations. That is how their histories are listed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._formula.values import Coding
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.treatment import Treatment


@dataclass(frozen=True, eq=False)
class Combined:
    """`levels` is combinations by treatments, `codes` gives each row's combination, and `codings` each treatment's."""

    treatment: Treatment
    levels: Array
    codes: Array
    codings: Mapping[str, Coding]

    @classmethod
    def of(cls, row: Sequence[Decisions]) -> "Combined":
        treatments = [decisions.panel.treatment_at(0) for decisions in row]
        codings = {t.name: t.coding for t in treatments if t.coding}
        if len(codings) < len(row) or not all(decisions.made.all() for decisions in row):
            raise OptionError(
                "The histories of several treatments can be listed only if each has levels and is decided on every "
                "row. Compare regimes with regimes=, or use method='ipw' with its coefficients and predict()."
            )
        labels = tuple(_label(codings, levels) for levels in product(*(coding.labels for coding in codings.values())))
        treatment = Treatment(
            " and ".join(codings), "multinomial", Coding(labels, tuple(map(float, range(len(labels)))))
        )
        codes = np.ravel_multi_index([decisions.codes for decisions in row], [len(t.levels) for t in treatments])
        return cls(treatment, np.array(list(product(*(t.levels for t in treatments)))), codes, codings)

    def labels_of(self, history: Any, n_steps: int) -> Any:
        """From a dict that gives each treatment one level, or one for each time. Labels such as 'A=1 B=0' stay."""
        if all(isinstance(level, str) for level in np.atleast_1d(history)):
            return history
        if not isinstance(history, Mapping) or set(history) != set(self.codings):
            example = {name: coding.labels[-1] for name, coding in self.codings.items()}
            raise OptionError(f"Name a history by a level, or a list of levels, for every treatment: {example!r}.")
        by_treatment = [
            [coding.labels[coding.code(a)] for a in np.broadcast_to(np.array(history[name], object), n_steps)]
            for name, coding in self.codings.items()
        ]
        return [_label(self.codings, levels) for levels in zip(*by_treatment, strict=True)]


def _label(names: Iterable[str], levels: Iterable[Any]) -> str:
    return " ".join(f"{name}={level}" for name, level in zip(names, levels, strict=True))
