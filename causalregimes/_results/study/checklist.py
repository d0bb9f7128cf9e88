"""The items of the TARGET statement (Cashin and others, 2025), in our own words, and where a report meets each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from causalregimes._results.study.blocks import Part

SOURCE = (
    "Cashin AG, Hansford HJ, Hernán MA, et al. (2025). Transparent reporting of observational studies emulating a "
    "target trial: the TARGET statement. JAMA 334(12), 1084-1093."
)


class Item(NamedTuple):
    """`content` names what the page must hold to help with it, and `rest` is what the author must then still add."""

    number: str
    topic: str
    content: str | None = None
    rest: str = ""


_MEASURED = "how the variables were measured"
ITEMS = (
    Item("1a-c", "Abstract"),
    Item("2", "Background"),
    Item("3", "Causal question", "protocol", "the question in clinical words"),
    Item("4", "Why a target trial was emulated"),
    Item("5", "Sources of the data"),
    Item("6a-h", "Protocol of the target trial"),
    Item("7a", "Emulation: eligibility", "protocol", "the criteria that were applied before the fit"),
    Item("7b", "Emulation: treatment strategies", "protocol", _MEASURED),
    Item("7c", "Emulation: assignment", "protocol"),
    Item("7d", "Emulation: follow-up", "protocol", "what marks time zero, and the length of an interval"),
    Item("7e", "Emulation: outcomes", "protocol", _MEASURED),
    Item("7f", "Emulation: causal contrasts", "protocol"),
    Item("7g", "Emulation: identifying assumptions", "protocol", f"why they are plausible, and {_MEASURED}"),
    Item("7h", "Emulation: analysis", "methods", "the plan of the sensitivity analyses"),
    Item("8", "Selection of participants", "flow", "anyone who was excluded before the fit"),
    Item("9", "Baseline characteristics", "table1"),
    Item("10", "Length of follow-up, and why it ended", "follow-up"),
    Item("11", "Missing data", "table1", "the numbers by strategy, and any gaps after baseline"),
    Item("12", "Outcomes in each strategy", "events"),
    Item("13", "Estimates of effect, with their precision", "effects"),
    Item("14", "Further analyses", "further", "any others that were done"),
    Item("15", "Interpretation"),
    Item("16", "Limitations"),
    Item("17", "Ethical approval"),
    Item("18", "Registration"),
    Item("19", "Access to data and code"),
    Item("20", "Funding"),
    Item("21", "Conflicts of interest"),
)


@dataclass(frozen=True)
class Checklist:
    """Each item, with the parts of the page that meet it."""

    kind: ClassVar = "checklist"
    rows: Sequence[tuple[Item, Sequence[Part]]]


def checklist(parts: Sequence[Part]) -> Checklist:
    lacks = {content: rest for part in parts for content, rest in part.lacks.items()}
    items = [item._replace(rest=lacks.get(item.content or "", item.rest)) for item in ITEMS]
    return Checklist([(item, [part for part in parts if item.content in part.met]) for item in items])
