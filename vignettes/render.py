"""Runs vignettes and writes each, with its output and figures, to rendered/NAME.md.

Usage: python vignettes/render.py [NAME ...]
"""

import contextlib
import io
import os
import re
import sys
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent


def vignettes() -> list[Path]:
    return sorted(path for path in HERE.glob("*.py") if path.read_text(encoding="utf-8").startswith("# %%"))


def render(path: Path) -> str:
    """Figures are saved in the working directory, as they are when the vignette runs alone."""
    _, *cells = re.split(r"^# %%(.*)\n", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    namespace, blocks = {"__name__": "__main__"}, []
    for kind, source in zip(cells[::2], cells[1::2], strict=True):
        if "markdown" in kind:
            blocks.append(re.sub(r"^# ?", "", source.strip(), flags=re.MULTILINE))
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(record=True) as caught:
            exec(compile(source, path.name, "exec"), namespace)
        printed = "".join(f"{w.category.__name__}: {w.message}\n" for w in caught) + output.getvalue()
        blocks.append(f"```python\n{source.strip()}\n```")
        blocks += [f"```text\n{printed.rstrip()}\n```"] if printed else []
        blocks += [f"![{name}]({name})" for name in re.findall(r'savefig\("(.+?)"', source)]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    (HERE / "rendered").mkdir(exist_ok=True)
    os.chdir(HERE / "rendered")
    for vignette in [HERE / f"{name}.py" for name in sys.argv[1:]] or vignettes():
        Path(f"{vignette.stem}.md").write_text(render(vignette), encoding="utf-8")
        print(f"rendered/{vignette.stem}.md")
