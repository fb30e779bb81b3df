"""From the tree of each older format to the next. A change to what a file holds is one more function here."""

from collections.abc import Callable

from jaxsde._storage.kinds import Node, expect
from jaxsde._support.errors import InputError


def _with_effects(node: Node) -> Node:
    """Format 2 has effects. Before it, no model had any; all else that is new is optional."""
    if isinstance(node, list):
        return [_with_effects(part) for part in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_effects(part) for key, part in node.items()}
    return {**node, "fields": {**node["fields"], "effects": []}} if node.get("class") == "Model" else node


def _with_shocks_and_drivers(node: Node) -> Node:
    """Format 3 has further effects, inputs and time stamps, all of them optional."""
    return node


def _with_anchors(node: Node) -> Node:
    """Format 4 has units, monomials about 0, and the default sampler's proposal, anchor and constants; all optional."""
    return node


# Entry k takes any file's tree from format k + 1 to format k + 2.
MIGRATIONS: tuple[Callable[[Node], Node], ...] = (_with_effects, _with_shocks_and_drivers, _with_anchors)


def format_version() -> int:
    return len(MIGRATIONS) + 1


def require_readable(version: int, what: str) -> None:
    expect(version >= 1, f"there is no format {version}")
    if version > format_version():
        raise InputError(
            f"{what} has format version {version}, and this jaxsde reads up to {format_version()}. "
            "It comes from a newer release: upgrade jaxsde."
        )


def migrated(tree: Node, version: int) -> Node:
    for migration in MIGRATIONS[version - 1 :]:
        tree = migration(tree)
    return tree
