"""Puts a finding's fields into its template.

A field takes Python's usual formats, and these:

    {count:#row}       a number with its noun, as in "1 row" or "1,200 rows"
    {names}            the first five items of a list, and {names:3} the first three
    {names!r}          the same, with each in quotes
    {names:join=and}   all its items, with a word or a sign between them
    {column:code}      a column's name as a formula must spell it, and {column:lag} that of its lag

A field that has wordings is put into words by those. A single phrase is left out if the field is false, empty or None.
Of several, the field's value names one. A dict adds its own fields to the phrase, and names it by its "case".
"""

from collections.abc import Mapping
from string import Formatter
from typing import Any

from causalregimes._core.errors import as_code, counted, first_few, lag_as_code
from causalregimes._core.partitions import Mention

Wordings = Mapping[str, str | Mapping[str, str]]
_SEPARATORS = {"": "", "space": " ", ",": ", ", ";": "; "}
_SPELLINGS = {"code": as_code, "lag": lag_as_code}


def worded(template: str, fields: Mapping[str, Any], wordings: Wordings) -> str:
    parts = []
    for text, name, spec, conversion in Formatter().parse(template):
        parts.append(text)
        if name is not None:
            parts.append(_field(name, spec or "", conversion == "r", fields, wordings))
    return "".join(parts)


def _field(name: str, spec: str, is_quoted: bool, fields: Mapping[str, Any], wordings: Wordings) -> str:
    value = fields[name]
    if name in wordings:
        others = {other: wording for other, wording in wordings.items() if other != name}
        if isinstance(value, list) and _has_phrase_for_each(value, wordings[name]):
            return _listed([_phrase(wordings[name], item, fields, others) for item in value], spec)
        return _phrase(wordings[name], value, fields, others)
    if isinstance(value, list):
        return _listed([repr(item) if is_quoted else str(item) for item in value], spec)
    if isinstance(value, Mention):
        return value.words
    if spec in _SPELLINGS:
        return _SPELLINGS[spec](value)
    if spec.startswith("#"):
        return counted(value, spec[1:]) if type(value) in (int, float) else f"{value} {spec[1:]}s"  # a hidden count
    return repr(value) if is_quoted else format(value, spec)


def _has_phrase_for_each(items: list[Any], wording: str | Mapping[str, str]) -> bool:
    return not isinstance(wording, str) or any(isinstance(item, dict) for item in items)


def _phrase(wording: str | Mapping[str, str], value: Any, fields: Mapping[str, Any], wordings: Wordings) -> str:
    if isinstance(value, dict):
        fields, value = {**fields, **value}, value.get("case", True)
    if isinstance(wording, str):
        return worded(wording, fields, wordings) if value else ""
    return worded(wording[str(value).lower()], fields, wordings)


def _listed(items: list[str], spec: str) -> str:
    if spec.startswith("join="):
        word = spec.removeprefix("join=")
        return _SEPARATORS.get(word, f" {word} ").join(items)
    return first_few(items, int(spec or 5))
