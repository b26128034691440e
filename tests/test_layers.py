"""Imports point down the list in docs/architecture.md, and only down."""

import ast
import re
from pathlib import Path

import jaxfish

PACKAGE = Path(jaxfish.__file__).parent
ORDER = [
    "__main__",
    "cli",
    "api",
    "runs",
    "report",
    "workflows",
    "results",
    "study",
    "management",
    "assessments",
    "diagnostics",
    "assessment_problem",
    "population",
    "settings",
    "data",
    "inference",
    "backend",
    "backend_choice",
    "lognormal",
    "collector",
    "progress",
    "files",
    "forks",
    "source",
    "errors",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_layer_imports_one_above_it():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = {*ORDER[ORDER.index(layer) :], "__version__"}
        used = {x.split(".")[1] for x in imports(path) if x.startswith("jaxfish.")}
        upward += [(path.name, x) for x in used - allowed]
    assert upward == []


def test_the_core_knows_nothing_about_fish():
    for path in [*PACKAGE.glob("inference/**/*.py"), *PACKAGE.glob("backend/**/*.py")]:
        assert not [x for x in imports(path) if x.startswith("jaxfish.population")]
        assert not re.search(r"\b(biomass|MSY)\b", path.read_text())


def test_every_public_name_is_there_and_documented():
    assert all(getattr(jaxfish, name).__doc__ for name in [*jaxfish.__all__, "list"])
