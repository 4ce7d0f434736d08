"""Rules on the source's structure that the layers in pyproject.toml cannot state."""

import ast
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "zoomsvd_stream"
CLASS = re.compile(r"^\s*(?:class|cdef class|cdef struct) (\w+)[(:]", re.MULTILINE)
# Cython is not Python, so its imports are found as text.
IMPORT = re.compile(r"^\s*(?:from ([\w.]+) c?import|c?import ([\w.]+))", re.MULTILINE)


def sources(*suffixes):
    """The source files, as paths from the root."""
    paths = (path for folder in (PACKAGE, "consumers", "_ext") for path in (ROOT / folder).rglob("*"))
    found = sorted(path.relative_to(ROOT) for path in paths if path.suffix in suffixes)
    assert found
    return found


def package_of(path):
    """The installed name of the package that holds a file."""
    return ".".join([PACKAGE, *path.parent.parts]).replace(f"{PACKAGE}.{PACKAGE}", PACKAGE)


def assert_unique(names_and_paths):
    """No two modules may use one name. A .pyx file and its .pxd file are one module."""
    modules = defaultdict(set)
    for name, path in names_and_paths:
        modules[name].add(str(path.with_suffix("")))
    repeated = [f"{name} is in {' and '.join(sorted(users))}" for name, users in modules.items() if len(users) > 1]
    assert not repeated, "; ".join(repeated)


def test_the_compiled_core_imports_nothing_from_the_package_above_it():
    upward = []
    for path in sources(".pyx", ".pxd", ".pxi", ".pyi"):
        for match in IMPORT.finditer((ROOT / path).read_text()):
            top, *below = resolve_name(match[1] or match[2], package_of(path)).split(".")
            if top == PACKAGE and below[:1] != ["_ext"]:
                upward.append(f"{path}: {match[0].strip()}")
    assert not upward, "; ".join(upward)


def test_no_modules_import_each_other_in_a_circle():
    """import-linter finds the circles between siblings, but not those through a package's own __init__.py."""
    paths = {f"{package_of(path)}.{path.stem}".removesuffix(".__init__"): path for path in sources(".py")}
    imports = defaultdict(set)
    for module, path in paths.items():
        for node in ast.walk(ast.parse((ROOT / path).read_text())):
            if isinstance(node, ast.Import):
                imports[module].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), package_of(path))
                members = (f"{origin}.{alias.name}" for alias in node.names)
                imports[module].update(member if member in paths else origin for member in members)
    assert f"{PACKAGE}.errors" in imports[PACKAGE]
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_no_file_name_is_used_twice():
    paths = sources(".py", ".pyx", ".pxd")
    assert_unique((path.stem, path) for path in paths if not path.stem.startswith("__"))


def test_no_class_name_is_used_twice():
    paths = sources(".py", ".pyx", ".pxd")
    classes = [(name.lstrip("_"), path) for path in paths for name in CLASS.findall((ROOT / path).read_text())]
    assert {"Store", "StoredRows"} <= dict(classes).keys()
    assert_unique(classes)
