import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from edge.protocols.registry import PROTOCOLS

ROOT = Path(__file__).parent.parent
ORDER = [
    "edge.__main__",
    "edge.cli",
    "edge.simulation",
    "edge.reloading",
    "edge.connector",
    "edge.config",
    "edge.polling",
    "edge.commands",
    "edge.outputs.outputs",
    "edge.outputs.recorder",
    "edge.outputs.uplink",
    "edge.outputs.platforms",
    "edge.outputs.formats",
    "edge.outputs.delivery",
    "edge.outputs.mqtt",
    "edge.outputs",
    "edge.web",
    "edge.storage",
    "edge.state",
    "edge.protocols",
    "edge.links",
    "edge",
    "topics",
]
APART = [
    ("edge.polling", "edge.outputs"),
    ("edge.commands", "edge.outputs"),
    ("edge.config", "edge.commands"),
]
# These import by name what the user asks for: a subcommand, a protocol and a platform.
BY_NAME = ("edge.cli.__init__", "edge.protocols.registry", "edge.outputs.platforms.registry")


def imported(module, source):
    """Every name of ours that a module imports, in whichever way."""
    package, names = module.rpartition(".")[0], []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Call) and re.search(r"(import_module|__import__)$", ast.unparse(node.func)):
            name = getattr(node.args[0], "value", None)
            if module not in BY_NAME:  # a name that is worked out could be any, so it counts as the top
                names.append(resolve_name(name, package) if isinstance(name, str) else ORDER[0])
    return [name for name in names if name.partition(".")[0] in ("edge", "topics")]


def imports():
    for path in [*ROOT.glob("edge/**/*.py"), *ROOT.glob("topics/**/*.py")]:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        yield from ((module, name) for name in imported(module, path.read_text(encoding="utf-8")))


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def allowed(one, other):
    def rank(module):
        return next(index for index, layer in enumerate(ORDER) if within(module, layer))

    if within(other, "edge.web"):
        return any(within(one, user) for user in ("edge.web", "edge.connector", "edge.cli"))
    return rank(one) <= rank(other) and not any(within(one, a) and within(other, b) for a, b in APART)


def test_imports_only_point_down():
    assert [pair for pair in imports() if not allowed(*pair)] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {}
    for module, name in imports():
        # The name is a file's, or that of something in a file.
        files = (f"{each}{end}" for each in (name, name.rpartition(".")[0]) for end in ("", ".__init__"))
        if found := next((each for each in files if (ROOT / f"{each.replace('.', '/')}.py").exists()), None):
            graph.setdefault(module, set()).add(found)
    assert "edge.outputs.settings" in graph["edge.outputs.output"]
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "source",
    [
        "import edge.connector",
        "import os, edge.connector as c",
        "from edge import connector",
        "from edge.connector import Connector",
        "from .. import connector",
        "from ..connector import Connector",
        "def later():\n    import edge.connector",
        "importlib.import_module('edge.connector')",
        "import_module('..connector', __package__)",
        "__import__('edge.connector')",
        "import_module(name)",
    ],
)
def test_every_form_of_import_is_caught(source):
    assert [allowed("edge.links.port", name) for name in imported("edge.links.port", source)] == [False]


def test_a_protocol_and_the_rest_know_nothing_of_each_other():
    folders = [entry.rpartition(".")[0] for entry in PROTOCOLS.values()]
    for one, other in imports():
        for folder in folders:
            assert within(one, folder) or not within(other, folder), (one, other)
            assert not (within(one, folder) and within(other, "topics")), (one, other)


def test_each_folder_of_tests_mirrors_a_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")}
    strays = {each for each in folders if not ((ROOT / "edge" / each).is_dir() or (ROOT / each).is_dir())}
    assert set(map(str, strays)) == {"browser", "deploy", "deterministic", "deterministic/links", "e2e"}
