"""The layout's rules."""

import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from interface import MODULES

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jsetclass").rglob("*.py"))
SHARED = {path.stem for path in (ROOT / "jsetclass").glob("_[a-z]*")}
CORE = {"rewards", "models", "metrics", "tuning"}
MAY_IMPORT = {
    **dict.fromkeys([*SHARED, "rewards", "models", "metrics"], SHARED),
    "tuning": SHARED | {"rewards", "metrics"},
    "estimators": SHARED | CORE,
    **dict.fromkeys(["storage", "datasets"], SHARED | CORE | {"estimators"}),
    "io": SHARED | {"estimators", "storage"},
    "report": SHARED | CORE | {"estimators", "io"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_run_one_way():
    for path in SOURCES:
        place = path.relative_to(ROOT / "jsetclass").parts[0].removesuffix(".py")
        if place not in ("cli", "__init__", "__main__"):
            # The hook for pickles imports nothing until pickle calls it.
            ours = [name for name in imports(path) if name[0] == "jsetclass"]
            own = {name[1] for name in ours if "_pickling" not in name}
            assert own - {place} <= MAY_IMPORT[place], path
        if place in CORE:
            heavy = {name[0] for name in imports(path)} & {
                "pandas",
                "sklearn",
                "tqdm",
                "matplotlib",
            }
            # The forest imports scikit-learn's trees, and only once it grows some.
            assert heavy <= ({"sklearn"} if path.name == "_forest.py" else set()), path


def test_no_modules_import_each_other_in_a_circle():
    def named(parts):
        return tuple(part for part in parts if part != "__init__")

    files = {named(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    needs = {
        module: {tuple(name if tuple(name) in files else name[:-1]) for name in imports(path)}
        for module, path in files.items()
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert set(files) <= set(order)


def test_the_migrations_import_no_class_of_the_package():
    for path in (ROOT / "jsetclass/storage/migrations").glob("*.py"):
        assert {name[1] for name in imports(path) if name[0] == "jsetclass"} <= {
            "storage",
            "_version",
        }


@pytest.mark.parametrize("name", sorted({*MODULES, "estimators"} - {"datasets"}))
def test_a_package_shows_only_its_public_names(name):
    package = importlib.import_module(f"jsetclass.{name}")
    shown = {key for key, x in vars(package).items() if key[0] != "_" and not inspect.ismodule(x)}
    assert shown == set(package.__all__)


def test_only_the_tests_that_say_why_use_the_packages_insides():
    """Any folder inside a public package is private too."""
    inside = r"(jsetclass|jsc)(\.\w+)?(\.| import (\w+, )*)_[a-z]"
    inside += r"|from jsetclass\.\w+\.\w+|(jsetclass|jsc)\.storage|\.record_|\._record\b"
    tests = {path for path in (ROOT / "tests").rglob("*.py") if path.parent.name != "internal"}
    found = {
        path.name
        for path in tests - {Path(__file__)}
        if re.search(inside, path.read_text("utf-8").replace('"jsetclass._pickling"', ""))
    }
    assert found == {"compiling.py"}


def test_the_report_and_the_command_line_use_only_what_a_user_could():
    """Of the estimators and what lies below them. The types are in the reference."""
    for path in [*ROOT.glob("jsetclass/report/*.py"), *ROOT.glob("jsetclass/cli/*.py")]:
        for _, package, *rest in (name for name in imports(path) if name[0] == "jsetclass"):
            if package in CORE | {"estimators"} and rest and rest[0] != "_types":
                public = importlib.import_module(f"jsetclass.{package}").__all__
                assert rest[0] in public, f"{path} imports {package}.{'.'.join(rest)}"


def test_only_tuning_knows_its_chooser():
    users = {path.parent.name for path in SOURCES if any("_chooser" in x for x in imports(path))}
    assert users == {"tuning"}


def test_edges_read_no_private_attribute_of_another_object():
    for path in SOURCES:
        if path.relative_to(ROOT / "jsetclass").parts[0] in ("cli", "io", "report", "estimators"):
            text = path.read_text(encoding="utf-8")
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                    own = (
                        ast.unparse(node.value) in ("self", "SetEstimator", "os")
                        or path.name == "_base.py"
                    )
                    assert own or node.attr == "_replace", f"{path}: {ast.unparse(node)}"
            assert not re.search(r'(get|has)attr\(\w+, "_[a-z]', text), path


# Each of the methods' folders, with the others that it may build on.
METHODS = {
    "data": set(),
    "conjugate": {"data"},
    "outliers": {"data", "conjugate"},
    "draws": {"data", "conjugate"},
    "sampling": {"data", "conjugate", "draws"},
    "gibbs": {"data", "conjugate", "draws", "sampling"},
    "ensemble": {"data", "conjugate"},
}


@pytest.mark.parametrize("folder", METHODS)
def test_a_method_builds_only_on_those_before_it(folder):
    paths = list((ROOT / "jsetclass/models" / folder).rglob("*.py"))
    used = {name[2] for path in paths for name in imports(path) if name[1:2] == ["models"]}
    assert paths and used & set(METHODS) <= METHODS[folder] | {folder}


def test_importing_changes_no_global_jax_setting():
    code = "import jax; old = dict(jax.config.values); from jsetclass import *;"
    code += "assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
