"""Writes a file whole or not at all."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from causalregimes._core.errors import OptionError


def read_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise OptionError(f"The path must be the name of a file, as text or a pathlib.Path, and not {path!r}.")
    return Path(path).expanduser()


def write_atomically(path: Any, text: str) -> None:
    """Through a temporary file beside it, so that a failure leaves any old file as it was, and nothing else."""
    target = Path(os.path.realpath(read_path(path)))
    if target.exists() and not target.is_file():
        raise OptionError(f"'{path}' is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise OptionError(f"There is no folder '{target.parent}' to write in. Make it first.")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("x", encoding="utf-8", newline="\n") as file:
            with suppress(OSError):  # there may be no old file, or no permissions on this file system
                shutil.copymode(target, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
