"""The rules of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import rpd

PACKAGE = Path(rpd.__file__).parent
LAYERS = [
    {"__init__", "errors"},
    {"core"},
    {"parallel"},
    {"grid"},
    {"io", "optimize"},
    {"flow"},
    {"security"},
    {"stability"},
    {"contingency", "economic", "reactive", "timeseries"},
    {"dg"},
    {"general"},
    {"report"},
    {"cli"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


@cache
def parsed(path):
    return ast.parse(path.read_bytes())


def modules():
    for path in PACKAGE.rglob("*.py"):
        relative = path.relative_to(PACKAGE)
        yield relative, relative.parts[0].removesuffix(".py"), parsed(path)


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    wrong = [
        f"{path} imports {name}"
        for path, own, tree in modules()
        for name in imports(tree)
        if name.startswith("rpd.")
        and (other := name.split(".")[1]) not in (own, "__version__")
        and LEVEL[other] >= LEVEL[own]
    ]
    assert wrong == []


def modules_named_in_text(tree):
    """As `import_module` takes them. Of an f-string, this is the part before the first field."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and re.fullmatch(r"rpd\.[\w.]+", str(node.value)):
            yield node.value


def test_only_the_base_of_results_looks_up_a_higher_layer_by_name():
    upward = {
        (path.as_posix(), name)
        for path, own, tree in modules()
        if own != "__init__"  # the list of public names
        for name in modules_named_in_text(tree)
        if (other := name.split(".")[1]) in LEVEL and other != own and LEVEL[other] >= LEVEL[own]
    }
    allowed = ("rpd.report.store", "rpd.report.figures", "rpd.report.html")
    upward.discard(("core/signals.py", "rpd.parallel.local"))  # compared with, never imported
    assert upward == {("core/result.py", name) for name in allowed}


def test_only_the_command_line_prints_or_exits():
    calls = {"print", "exit", "sys.exit"}
    wrong = {
        str(path)
        for path, own, tree in modules()
        for node in ast.walk(tree)
        if own != "cli" and isinstance(node, ast.Call) and ast.unparse(node.func) in calls
    }
    assert wrong == set()


def test_no_text_or_list_is_multiplied_by_a_condition():
    """Syntax shows no types, so this finds words times anything, and a list times a clear test."""

    def is_words(node):
        text = node.value if isinstance(node, ast.Constant) else None
        return isinstance(node, ast.JoinedStr) or (isinstance(text, str) and len(text) > 1)

    def is_condition(node):
        called = isinstance(node, ast.Call) and ast.unparse(node.func)
        negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return isinstance(node, ast.Compare) or negated or called in ("bool", "isinstance")

    wrong = [
        f"{path}:{node.lineno}"
        for path, _, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if is_words(node.left)
        or (isinstance(node.left, ast.List | ast.Constant) and is_condition(node.right))
    ]
    assert wrong == []


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for _, _, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_one_module_touches_pandapowers_private_names():
    private = re.compile(r"net\._(ppc|pd2ppc|options|is_elements)|pandapower.* import .*\b_")
    found = [
        path for path, _, _ in modules() if private.search((PACKAGE / path).read_text("utf-8"))
    ]
    assert found == [Path("flow/extract.py")]


@pytest.mark.parametrize(
    ("arguments", "unwanted"), [(["--help"], "numpy"), (["econ", "valve3"], "pandapower")]
)
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "rpd", *arguments]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not re.search(rf"\| +{unwanted}$", run.stderr, re.MULTILINE)
    assert re.search(r"\| +typer$", run.stderr, re.MULTILINE)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text("utf-8")
    for module in (rpd, rpd.optimize):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"`{name}" in manual
