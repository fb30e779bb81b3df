"""No variable has a name that could mean anything."""

import ast
from pathlib import Path

ROOT = Path(__file__).parent.parent
VAGUE = {"own", "each", "found", "kept", "made", "held", "thing", "stuff", "piece", "doubt", "knobs", "tape", "extras"}


def vague_variables(source):
    """Return the line and the name of each variable or parameter with a vague name."""
    bound = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.arg):
            bound.append((node.lineno, node.arg))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bound.append((node.lineno, node.id))
    return [(line, name) for line, name in bound if name.lower().strip("_") in VAGUE]


def test_no_variable_has_a_vague_name():
    files = [file for folder in ("jaxsde", "tests", "experiments") for file in (ROOT / folder).rglob("*.py")]
    sources = {file: file.read_text("utf-8") for file in files}
    assert [(file.name, *place) for file, source in sources.items() for place in vague_variables(source)] == []


def test_a_vague_name_is_seen():
    assert len(vague_variables("def f(own): return [each for each in own]")) == 2
