"""The layout's rules."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jsetclass").rglob("*.py"))
SHARED = {
    "_arrays",
    "_checks",
    "_choices",
    "_engine",
    "_forks",
    "_format",
    "_groups",
    "_invalid",
    "_pickling",
    "_progress",
    "_scratch",
    "_text",
}
CORE = {"rewards", "models", "metrics", "tuning"}
MAY_IMPORT = {
    **dict.fromkeys([*SHARED, "rewards", "models", "metrics"], SHARED),
    "tuning": SHARED | {"rewards", "metrics"},
    "estimators": SHARED | CORE,
    **dict.fromkeys(["io", "datasets"], SHARED | CORE | {"estimators"}),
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
        if place not in ("cli", "__init__", "__main__", "_old_modules"):
            own = {name[1] for name in imports(path) if name[0] == "jsetclass"}
            assert own - {place, "__version__"} <= MAY_IMPORT[place], path
        if place in CORE:
            heavy = {name[0] for name in imports(path)} & {
                "pandas",
                "sklearn",
                "tqdm",
                "matplotlib",
            }
            # The forest imports scikit-learn's trees, and only once it grows some.
            assert heavy <= ({"sklearn"} if path.name == "_forest.py" else set()), path


def test_no_package_imports_anothers_private_modules():
    """A private module serves its own folder and the folders inside that."""
    outside = [*(ROOT / "benchmarks").glob("*.py"), *(ROOT / "scripts").glob("*.py")]
    for path in SOURCES + outside:
        folder = list(path.relative_to(ROOT).parent.parts)
        for name in (name for name in imports(path) if name[0] == "jsetclass"):
            private = [i for i, part in enumerate(name) if re.match("_[a-z]", part)]
            assert all(folder[:i] == name[:i] for i in private[:1]), f"{path}: {'.'.join(name)}"


def test_edges_read_no_private_attribute_of_another_object():
    for path in SOURCES:
        if path.relative_to(ROOT / "jsetclass").parts[0] in ("cli", "io", "report", "estimators"):
            text = path.read_text(encoding="utf-8")
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                    own = ast.unparse(node.value) in ("self", "SetEstimator", "os")
                    assert own or node.attr == "_replace", f"{path}: {ast.unparse(node)}"
            assert not re.search(r'(get|has)attr\(\w+, "_[a-z]', text), path


# Each of the methods' folders, with the others that it may build on.
METHODS = {
    "data": set(),
    "conjugate": {"data"},
    "outliers": {"data", "conjugate"},
    "montecarlo": {"data", "conjugate"},
    "sampling": {"data", "conjugate"},
    "augmented": {"data", "conjugate", "montecarlo"},
    "ensemble": {"data", "conjugate", "augmented"},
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
