"""The file itself: strict JSON, with the number of its format and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from causalregimes._core.errors import DataError
from causalregimes._saving.content.values import Damaged, Json

FORMAT = 1
"""It goes up only when a release that knows less would misread a file. A field that it may ignore needs no new one."""


def checksum(content: dict[str, Json]) -> str:
    """It depends on neither the spaces nor the order of the keys."""
    rest = {key: value for key, value in content.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()).hexdigest()


def as_text(content: dict[str, Json]) -> str:
    content = {"format": FORMAT, "package": "causalregimes", **content}
    return _laid_out(content | {"checksum": checksum(content)}, "") + "\n"


def _laid_out(value: Json, indent: str) -> str:
    """Indented for a person to read, with a list of plain values or any short part on one line."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    is_flat = not any(isinstance(item, dict | list) for item in items)
    if len(line := json.dumps(value, allow_nan=False)) < 100 or (is_flat and not isinstance(value, dict)):
        return line
    keys = [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else [""] * len(value)
    lines = ",\n".join(f"{indent} {key}{_laid_out(item, indent + ' ')}" for key, item in zip(keys, items, strict=True))
    return f"{{\n{lines}\n{indent}}}" if isinstance(value, dict) else f"[\n{lines}\n{indent}]"


def read_content(path: Path) -> dict[str, Json]:
    if (raw := path.read_bytes()).startswith(b"\x80"):
        raise DataError(f"'{path}' is a pickle, which could run any code. load() opens only what save() wrote.")
    try:
        content = json.loads(raw, parse_constant=_not_json)
    except (ValueError, RecursionError) as error:
        raise Damaged(f"it is not whole JSON ({error})") from None
    if not isinstance(content, dict) or content.get("package") != "causalregimes" or "format" not in content:
        raise DataError(f"'{path}' is JSON, but no saved fit. load() opens only what save() wrote.")
    if type(number := content["format"]) is not int or number < 1:
        raise Damaged("its format must be a whole number from 1")
    if number > FORMAT:
        raise DataError(
            f"'{path}' is from a later version of causalregimes. It has format {number}, and this version reads up to "
            f"format {FORMAT}. Upgrade the package to open it."
        )
    if content.get("checksum") != checksum(content):
        raise Damaged("its checksum does not match, so it was changed after it was saved")
    return content


def _not_json(token: str) -> Any:
    raise ValueError(f"{token} is no number of JSON's")
