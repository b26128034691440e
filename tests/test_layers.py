"""Imports point down the list in docs/architecture.md, and only down."""

import ast
import re
from pathlib import Path

import pytest

import jaxfish
from jaxfish.assessments.catalogue import MODELS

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
    "assessments",
    "management",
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


def test_the_diagram_s_arrows_point_down():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
    diagram = re.sub(r'-- ".*?" --', "--", page.split("```")[1])
    arrows = re.findall(r"(\w+) --> (?=(\w+))", diagram)
    between_layers = [(a, b) for a, b in arrows if a in ORDER and b in ORDER]
    assert len(between_layers) > 10
    assert all(ORDER.index(a) < ORDER.index(b) for a, b in between_layers)


def outside_the_models():
    return [x for x in PACKAGE.rglob("*.py") if x.relative_to(PACKAGE).parts[0] != "assessments"]


def test_only_the_catalogue_imports_a_model_s_package():
    packages = tuple(f"jaxfish.assessments.{name}" for name in MODELS)
    shared = {*PACKAGE.glob("assessments/*.py")} - {PACKAGE / "assessments" / "catalogue.py"}
    offenders = [
        (path.name, name)
        for path in [*outside_the_models(), *shared]
        for name in imports(path)
        if name.startswith(packages)
    ]
    assert offenders == []


def names_of_models(code):
    """Return the models' names that stand alone as strings in this code, with their lines.

    Two of them are also ordinary words, so those count only in a statement that mentions a model.
    """
    ordinary, tree = {"length", "production"}, ast.parse(code)
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Compare | ast.Call | ast.Assign | ast.Dict | ast.Match):
            text = ast.unparse(statement)
            for node in ast.walk(statement):
                is_name = isinstance(node, ast.Constant) and node.value in MODELS
                if is_name and (node.value not in ordinary or re.search(r"model|spec\b", text)):
                    yield node.lineno, node.value


@pytest.mark.parametrize(
    "code",
    ['study.model == "length"', 'x in ("catch_at_age", "a")', 'view.model.endswith("production")'],
)
def test_a_comparison_with_a_model_s_name_would_be_noticed(code):
    assert any(names_of_models(code))


def test_no_other_layer_uses_a_model_s_name():
    used = {str(x): [*names_of_models(x.read_text("utf-8"))] for x in outside_the_models()}
    assert {name: lines for name, lines in used.items() if lines} == {}


def test_the_core_knows_nothing_about_fish():
    for path in [*PACKAGE.glob("inference/**/*.py"), *PACKAGE.glob("backend/**/*.py")]:
        assert not [x for x in imports(path) if x.startswith("jaxfish.population")]
        assert not re.search(r"\b(biomass|MSY)\b", path.read_text())


def test_every_public_name_is_there_and_documented():
    assert all(getattr(jaxfish, name).__doc__ for name in [*jaxfish.__all__, "list"])
