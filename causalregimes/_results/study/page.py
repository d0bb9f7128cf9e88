"""Fills the template of a report, and writes the file."""

import warnings
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2

from causalregimes._core.errors import NamedWarning, OptionError, counted
from causalregimes._core.files import write_atomically
from causalregimes._results.disclosure import footnote
from causalregimes._results.study.blocks import Blank, Part, Text
from causalregimes._results.study.checklist import SOURCE, checklist
from causalregimes._results.study.checks import all_messages, diagnostics, findings, methods
from causalregimes._results.study.participants import participants
from causalregimes._results.study.protocol import protocol
from causalregimes._results.study.results import further_analyses, main_results
from causalregimes._results.study.sources import Sources


def write_report(sources: Sources, path: Any, title: Any) -> None:
    if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise OptionError(
            f"A report is an HTML page, so its path must end in '.html', and {path!r} does not. For a PDF, open "
            "the page in a browser and print it."
        )
    with warnings.catch_warnings(record=True, action="always") as caught:
        parts = [make(sources) for make in (protocol, participants, main_results, further_analyses, diagnostics)]
    for raised in caught:  # their texts may name subjects, so the page gets only their names
        warnings.warn_explicit(raised.message, raised.category, raised.filename, raised.lineno)
    names = dict.fromkeys(raised.message.name for raised in caught if isinstance(raised.message, NamedWarning))
    messages = all_messages(sources, list(names))
    parts += [findings(messages), methods(sources), _for_the_author()]
    remarks = ["This page states what the analysis did. The blanks are for what only the author knows."]
    if sources.min_count:
        remarks.append(f"{footnote(sources.min_count)} The data's owner must still review the page.")
    page = _template().render(
        title="Study report" if title is None else str(title),
        formula=sources.facts["Formula"],
        remarks=remarks,
        n_warnings=messages.warnings and counted(len(messages.warnings), "warning"),
        parts=[*parts, _checklist(parts)],
    )
    write_atomically(path, page)


def _for_the_author() -> Part:
    part = Part("author", "Discussion and other information")
    part.add(Blank("the interpretation of the results."), Blank("the limitations of the study."))
    part.add(Blank("ethical approval, registration, access to data and code, funding and conflicts of interest."))
    return part


def _checklist(parts: list[Part]) -> Part:
    start = "These are the items of the TARGET statement, for observational studies that emulate a target trial."
    return Part("checklist", "TARGET checklist", [Text(f"{start} {SOURCE}"), checklist(parts)])


def _template() -> jinja2.Template:
    folder = files("causalregimes._results.study")
    loader = jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("page.html")
