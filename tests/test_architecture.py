import ast
import inspect
import re
import subprocess
import sys
import typing
from functools import cache

import pytest
from helpers import ROOT

import causalregimes as cr
from causalregimes._fitting.options import FIT_OPTIONS, SPEC_OPTIONS

LAYERS = [
    *("_core", "_formula", "_inference", "_panel", "_checks", "_models", "_regimes", "_results", "_fitting"),
    *("_msm", "_snmm", "_aft", "_dask", "_types", "_spec", "_pool", "_registry", "datasets", "__init__"),
]
FILES = sorted((ROOT / "causalregimes").rglob("*.py"))


@cache
def imports(path):
    found = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            found += [[*node.module.split("."), alias.name] for alias in node.names]
    return found


def layer(path):
    return path.relative_to(ROOT / "causalregimes").parts[0].removesuffix(".py")


def test_imports_run_one_way():
    upward = [
        (path.name, parts[1])
        for path in FILES
        for parts in imports(path)
        if parts[0] == "causalregimes" and LAYERS.index(parts[1]) > LAYERS.index(layer(path))
    ]
    assert upward == []


def test_only_the_formula_layer_touches_formulaic():
    assert {layer(path) for path in FILES for parts in imports(path) if parts[0] == "formulaic"} == {"_formula"}


def test_nothing_beyond_the_panel_and_its_checks_asks_which_layout_it_has():
    asking = {layer(path) for path in FILES if re.search(r"\bis_(wide|late)\b", path.read_text())}
    assert asking == {"_formula", "_panel", "_checks"}


def test_no_backend_imports_another():
    backends = {"_msm", "_snmm", "_aft"}
    pairs = {(layer(path), parts[1]) for path in FILES for parts in imports(path) if parts[0] == "causalregimes"}
    assert {(own, other) for own, other in pairs if own != other and {own, other} <= backends} == set()


@pytest.mark.parametrize("module", [cr, cr.datasets])
def test_only_the_listed_names_are_public(module):
    assert {name for name in dir(module) if not name.startswith("_")} == set(module.__all__)
    assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_slow_libraries_are_not_imported_until_they_are_needed():
    slow = {"statsmodels", "joblib", "tqdm", "matplotlib", "sklearn", "scipy.optimize", "scipy.stats"}
    code = f"import sys; from causalregimes import *; print(*{slow} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


def test_the_signatures_and_the_help_name_every_option():
    def options(function):
        return {
            name: parameter.default
            for name, parameter in inspect.signature(function).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY
        }

    assert options(cr.fit) == options(cr.ModelSpec) | options(cr.ModelSpec.fit)
    assert set(options(cr.ModelSpec)) == set(SPEC_OPTIONS) and set(options(cr.ModelSpec.fit)) == set(FIT_OPTIONS)
    assert [name for name in options(cr.fit) if f"\n{name}\n    " not in inspect.getdoc(cr.fit)] == []
    assert typing.get_type_hints(cr.fit)["return"] is cr.Results
