"""The pages' examples run and print what they show. Run this file, with or without pages, to rewrite what they show."""

import contextlib
import io
import os
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import joblib
import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIGURES = ROOT / "docs" / "figures"
VIGNETTES = runpy.run_path(str(ROOT / "vignettes" / "render.py"))["vignettes"]()
EXAMPLE = re.compile(r"(```python\n(?P<code>.*?)```\n)(?P<shown>\n```text\n.*?```\n)?", re.DOTALL)


def with_fresh_output(page):
    namespace = {}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(match["code"], namespace)
        printed = re.sub(r" +\n", "\n", output.getvalue())
        return match[1] + (f"\n```text\n{printed}```\n" if printed else "")

    return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder in which examples save their figures."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_page_shows_what_its_examples_print(scratch, page):
    assert with_fresh_output(page) == page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "vignettes" / "README.md"], ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(
        r"```.*?```|\$\$.*?\$\$|`[^`\n]*`|\$[^$\n]*\$", "", page.read_text(encoding="utf-8"), flags=re.DOTALL
    )
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture
def run_vignette(scratch, monkeypatch, capsys):
    """No test reads a vignette's simulated truth, and a small study is done before other processes would start."""
    monkeypatch.setenv("QUICK", "1")
    monkeypatch.setattr("causalregimes.datasets._when_to_switch.TRUTH_SUBJECTS", 10_000)

    def run(path):
        with joblib.parallel_config(backend="sequential"):
            return runpy.run_path(str(path), run_name="__main__"), capsys.readouterr().out

    return run


@pytest.mark.filterwarnings("ignore::causalregimes.ConvergenceWarning")
@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_a_vignette_runs_and_saves_its_figures(run_vignette, tmp_path, path):
    assert run_vignette(path)[1]
    figures = re.findall(r'savefig\("(.+?)"', path.read_text(encoding="utf-8"))
    assert sorted(figures) == sorted(file.name for file in tmp_path.iterdir())


def test_the_readme_shows_the_code_of_the_quickstart():
    code = EXAMPLE.search((ROOT / "README.md").read_text(encoding="utf-8"))["code"]
    assert code in (ROOT / "vignettes" / "quickstart.py").read_text(encoding="utf-8")


def test_nhefs_gives_the_published_estimates(run_vignette):
    """Hernán and Robins, Causal Inference: What If."""
    names, _ = run_vignette(ROOT / "vignettes" / "real_data.py")
    table = names["by_method"](names["FORMULA"], names["weighed"], 1, 0)
    assert table.loc[["ipw", "gcomp"], "estimate"].round(2).tolist() == [3.44, 3.52]


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    os.environ["MPLBACKEND"] = "Agg"
    FIGURES.mkdir(exist_ok=True)
    for page in chosen:
        figures = FIGURES if page.is_relative_to(ROOT / "docs") else ROOT / "vignettes" / "rendered"
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # reports and saved fits are not kept
            page.write_text(with_fresh_output(page), encoding="utf-8")
            for figure in Path(folder).glob("*.png"):
                shutil.copy(figure, figures)
