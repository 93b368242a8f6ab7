"""Imports go one way, and the package stays small."""

import ast
import sys
import tokenize
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from io import BytesIO
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
#: Each may import only from itself and from those after it.
LAYERS = ["old_pickles", "ensemble", "solvers", "storage", "results", "frozen", "lowrank", "linear"]
LAYERS += ["stepping", "problem", "backend", "gpu"]
#: These import nothing else of ours.
APART = ["models", "textbook"]
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in sorted(ROOT.glob("lrtdvp/**/*.py"))
}


def imports(module):
    """The modules of ours that it names, inside functions too."""
    package = ".".join(FILES[module].relative_to(ROOT).parent.parts)
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            members = (f"{source}.{alias.name}" for alias in node.names)
            names |= {member if member in FILES else source for member in members}
    return {name for name in names if name.split(".")[0] == "lrtdvp"}


def layer(module):
    return module.removeprefix("lrtdvp.").split(".")[0]


@pytest.mark.parametrize("name", sorted({layer(module) for module in FILES} - {"lrtdvp"}))
def test_a_layer_imports_only_from_below(name):
    allowed = [name] if name in APART else LAYERS[LAYERS.index(name) :]
    modules = [module for module in FILES if layer(module) == name]
    assert not [(a, b) for a in modules for b in imports(a) if layer(b) not in allowed]


def test_there_is_no_cycle():
    TopologicalSorter({module: imports(module) for module in FILES}).prepare()


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="Its tokenizer looks inside f-strings.")
def test_the_package_keeps_its_size():
    counted = tokenize.NAME, tokenize.NUMBER, tokenize.OP
    streams = (tokenize.tokenize(BytesIO(file.read_bytes()).readline) for file in FILES.values())
    assert sum(token.type in counted for stream in streams for token in stream) <= 76_500
