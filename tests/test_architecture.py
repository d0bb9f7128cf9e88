import ast
import graphlib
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
    *("_msm", "_snmm", "_aft", "_dask", "_types", "_spec", "_pool", "_saving", "_registry", "datasets", "__init__"),
]
FILES = sorted((ROOT / "causalregimes").rglob("*.py"))


@cache
def imports(path):
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [[*node.module.split("."), alias.name] for alias in node.names]
    return names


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


def name_of(path):
    return path.relative_to(ROOT).with_suffix("").parts


def imported_modules(path):
    """Those within functions and under TYPE_CHECKING too."""
    modules = set(map(name_of, FILES))
    return {name for parts in imports(path) for name in (tuple(parts), tuple(parts[:-1])) if name in modules}


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({name_of(path): imported_modules(path) for path in FILES}).static_order()
    assert len(list(order)) == len(FILES)


def test_no_folders_of_one_layer_import_each_other_in_a_circle():
    graph = {}
    for path in (path for path in FILES if len(name_of(path)) == 4):
        folders = {name[:3] for name in imported_modules(path) if len(name) == 4}
        graph.setdefault(name_of(path)[:3], set()).update(folders - {name_of(path)[:3]})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_tests_have_the_folders_of_the_source_and_import_no_test():
    folders = {"/".join(name_of(path)[1:-1]).lstrip("_") for path in FILES}
    tests = sorted((ROOT / "tests").rglob("test_*.py"))
    assert {"/".join(name_of(path)[1:-1]) for path in tests} <= folders
    assert [path.name for path in tests for parts in imports(path) if parts[0].startswith("test_")] == []


def test_the_architecture_page_names_only_files_that_exist():
    named = re.findall(
        r"`((?:_|tests/|docs/)[\w/]*(?:\.py|\.toml|/))`",
        (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"),
    )
    assert len(named) > 30
    assert [name for name in named if not ((ROOT / name).exists() or (ROOT / "causalregimes" / name).exists())] == []


def test_only_the_formula_layer_touches_formulaic():
    assert {layer(path) for path in FILES for parts in imports(path) if parts[0] == "formulaic"} == {"_formula"}


def test_nothing_beyond_the_panel_and_its_checks_asks_which_layout_it_has():
    asking = {layer(path) for path in FILES if re.search(r"\bis_(wide|late)\b", path.read_text(encoding="utf-8"))}
    assert asking == {"_formula", "_panel", "_checks"}


def test_no_backend_imports_another():
    backends = {"_msm", "_snmm", "_aft"}
    pairs = {(layer(path), parts[1]) for path in FILES for parts in imports(path) if parts[0] == "causalregimes"}
    assert {
        (importer, other) for importer, other in pairs if importer != other and {importer, other} <= backends
    } == set()


@pytest.mark.parametrize("module", [cr, cr.datasets])
def test_only_the_listed_names_are_public(module):
    assert {name for name in dir(module) if not name.startswith("_")} == set(module.__all__)
    assert all(getattr(module, name).__doc__ for name in module.__all__)


SLOW = {"statsmodels", "joblib", "tqdm", "matplotlib", "sklearn", "dask", "formulaic", "scipy.optimize", "scipy.stats"}


def modules_after(code):
    command = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout.split())


def test_importing_the_package_loads_no_backend_and_none_of_scipys_modules():
    backends = {f"causalregimes.{name}" for name in ("_msm", "_snmm", "_aft", "_dask", "_registry")}
    assert not {*SLOW, *backends, "narwhals", "scipy._lib._array_api"} & modules_after("import causalregimes")


def test_slow_libraries_are_not_imported_until_they_are_needed():
    assert not SLOW & modules_after("from causalregimes import *")


def test_a_plain_fit_needs_only_scipys_special_functions():
    formula = "risk(D) ~ regime * C(t) | treat: A ~ C(t)"
    data = "{'id': [i // 2 for i in range(80)], 't': [0, 1] * 40, 'A': [0, 0, 1, 1] * 20, 'D': [0] * 68 + [0, 1] * 6}"
    options = {"id": "id", "time": "t", "regimes": {"never": 0, "always": 1}}
    fit = f"import causalregimes as cr; cr.fit({formula!r}, {data}, **{options}).conf_int()"
    assert not {*SLOW, "scipy.linalg", "scipy.sparse", "causalregimes._snmm"} & modules_after(fit)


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


def test_no_cached_property_takes_the_lock_on_which_threads_could_wait_for_ever():
    assert [path.name for path in FILES if ["functools", "cached_property"] in imports(path)] == []
