"""What a data file depends on: hashes of the code that computes it, and the packages' versions.

Comments, docstrings and layout do not count.
"""

import ast
import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from IPython.core.inputtransformer2 import TransformerManager

ROOT = Path(__file__).resolve().parents[2]
#: The packages whose version can change a number.
PACKAGES = ("numpy", "scipy", "qutip", "numba")


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def _bare(source: str | bytes) -> str:
    """Return the code as Python itself would write it, without comments or docstrings."""
    return ast.unparse(_WithoutDocstrings().visit(ast.parse(source)))


def _with_helpers(code: str) -> dict[str, str]:
    """Return bare code, and that of the modules of this folder which it imports in any way."""
    modules = {file.stem: file for file in (ROOT / "notebooks" / "paper").glob("*.py")}
    found = {"notebook": _bare(code)}
    unread = list(found.values())
    while unread:
        for line in map(str.strip, unread.pop().splitlines()):
            if line.startswith(("from paper", "from .", "import paper")):
                words = line.replace(".", " ").replace(",", " ").split()
                for name in (modules.keys() & words) - found.keys():
                    found[name] = _bare(modules[name].read_bytes())
                    unread.append(found[name])
    return found


@cache
def _solver() -> str:
    files = (ROOT / "lrtdvp").rglob("*.py")
    return _digest({f.relative_to(ROOT).as_posix(): _bare(f.read_bytes()) for f in files})


@cache
def sources(notebook: str) -> dict[str, str]:
    """Return hashes of the solver, and of a notebook's code cells with their helpers."""
    cells = json.loads((ROOT / "notebooks" / notebook).read_bytes())["cells"]
    texts = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    code = "\n".join(map(TransformerManager().transform_cell, texts))
    return {"solver": _solver(), "notebook": _digest(_with_helpers(code))}


@cache
def versions() -> dict[str, str]:
    """Return the installed version of each of the `PACKAGES`."""
    return {name: version(name) for name in PACKAGES}


def recipe(notebook: str) -> str:
    """Return one hash of all that a notebook's results depend on, but for its parameters."""
    return _digest([sources(notebook), versions()])
