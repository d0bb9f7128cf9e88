"""Writes a fit, or a pooled fit, without its subjects."""

import json
import sys
from typing import Any, cast

from causalregimes._core.errors import OptionError
from causalregimes._core.files import read_path, write_atomically
from causalregimes._pool.results import PooledResults
from causalregimes._results.disclosure import is_small, read_min_count
from causalregimes._saving.backends.aft import with_pooled_curves, write_aft
from causalregimes._saving.backends.msm import write_msm
from causalregimes._saving.backends.shared import Loaded
from causalregimes._saving.backends.snmm import write_snmm
from causalregimes._saving.content.values import Damaged, Field, Json, NoLabel
from causalregimes._saving.content.words import write_findings
from causalregimes._saving.file import as_text
from causalregimes._saving.load import restored

_WRITERS: dict[str, Any] = {"msm": write_msm, "cox": write_msm, "blip": write_snmm, "aft": write_aft}


def save(res: Any, path: Any, min_count: Any) -> None:
    read_path(path)
    try:
        text = as_text(_content(res, read_min_count(min_count)))
    except NoLabel as error:
        raise OptionError(
            f"A level, a time or a regime's name is of the type {error}, which a file cannot hold. Use text, numbers "
            "or dates, and fit again."
        ) from None
    try:  # whoever opens the file may no longer have the data to fit again
        restored(Field(json.loads(text)), {})
    except Damaged as error:
        raise OptionError(f"This fit cannot be saved, since its file would not open: {error}.") from None
    write_atomically(path, text)


def _content(res: Any, min_count: int | None) -> dict[str, Json]:
    if isinstance(res, Loaded):
        if (min_count or 1) > (res._min_count or 1):
            raise OptionError(
                f"min_count={min_count} needs the original fit, since a loaded one cannot tell which of its figures "
                "follow from small counts. Save that one with it."
            )
        return {key: value for key, value in res._saved.value.items() if key not in ("format", "package", "checksum")}
    head = {"version": sys.modules["causalregimes"].__version__, "min_count": min_count}
    if isinstance(res, PooledResults):
        fits = [_content(copy, min_count) for copy in res._fits]
        fits = with_pooled_curves(cast(Any, res._fits), fits) if fits[0]["kind"] == "aft" else fits
        head["min_count"] = min(fit["min_count"] or 0 for fit in fits) or None  # loaded copies keep their own
        return {"kind": "pooled", **head, "findings": write_findings(res._findings, min_count), "fits": fits}
    if is_small(res.nobs, min_count):
        raise OptionError(f"The fit has fewer subjects than min_count={min_count}, so it cannot be saved with that.")
    kind = {"snmm": "blip"}.get(backend := res._fit.panel.usage.formula.backend, backend)
    kind = "cox" if kind == "msm" and res._fit.model.is_cox else kind
    return {"kind": kind, **head, **_WRITERS[kind](res, min_count)}
