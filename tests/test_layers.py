"""The layers import only downwards."""

import ast
from pathlib import Path

import pytest

TOP = Path(__file__).parents[1]
PROTOCOL = ("fom", "goldrush.protocol")
MAY_IMPORT = {
    "fom": (),
    "goldrush.protocol": ("fom",),
    "goldrush.fs": PROTOCOL,
    "goldrush.volume": PROTOCOL,
    "goldrush.om": (*PROTOCOL, "goldrush.fs", "goldrush.volume"),
    "goldrush.pm": PROTOCOL,
    "goldrush.reliability": (),
    "goldrush": ("fom",),  # what people touch: anything but the developers' tools
    "examples": ("fom.api",),
}
OURS = ("fom", "goldrush", "tools", "tests", "examples")


def within(module, packages):
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def imports_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def forbidden(layer, source):
    allowed = (layer, *MAY_IMPORT[layer])
    return [name for name in imports_in(source) if within(name, OURS) and not within(name, allowed)]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    files = sorted(TOP.joinpath(*layer.split(".")).rglob("*.py"))
    assert files
    found = {str(file): names for file in files if (names := forbidden(layer, file.read_text()))}
    assert found == {}


def test_an_upward_import_inside_a_function_is_found():
    assert forbidden("goldrush.fs", "def f():\n  from goldrush import om") == ["goldrush.om"]
