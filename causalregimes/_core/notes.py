"""What a fit has to tell its reader. All of it ends up in the summary."""

import inspect
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from causalregimes._core.partitions import RUN

_PACKAGE = str(Path(__file__).parents[1])


@dataclass
class Notes:
    """Plain remarks, and caveats that are also raised as warnings. Repeats are kept once."""

    remarks: list[str] = field(default_factory=list)
    caveats: dict[str, type[Warning]] = field(default_factory=dict)

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def warn(self, text: str, category: type[Warning]) -> None:
        self.caveats[text] = category

    def absorb(self, other: "Notes") -> None:
        self.remarks += [text for text in other.remarks if text not in self.remarks]
        self.caveats |= other.caveats

    def emit(self) -> None:
        """Raise each caveat as a warning, at the line of the user's own code."""
        if run := RUN.get():  # the client raises them, once the last pass is done
            run.caveats |= self.caveats
            return
        level, frame = 1, inspect.currentframe()
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            level, frame = level + 1, frame.f_back
        for text, category in self.caveats.items():
            warnings.warn(text, category, stacklevel=level)
