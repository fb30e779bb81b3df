"""This module brings the JSON tree of an older saved file up to the present format, one version at a time.

To change what a file holds, add a function to `MIGRATIONS`. That also raises the format's version.
"""

from collections.abc import Callable

from jaxsde._storage.kinds import Node, expect
from jaxsde._storage.legacy import gather_flat_parameters
from jaxsde._support.errors import InputError


def _to_format_2(node: Node) -> Node:
    """Give every model in a tree an empty list of effects. Format 2 brought effects; all else in it is optional."""
    if isinstance(node, list):
        return [_to_format_2(child) for child in node]
    if not isinstance(node, dict):
        return node
    migrated = {key: _to_format_2(child) for key, child in node.items()}
    if migrated.get("class") == "Model":
        migrated["fields"] = {**migrated["fields"], "effects": []}
    return migrated


def _to_format_3(node: Node) -> Node:
    """Return the tree unchanged. Format 3 brought further effects, inputs and time stamps, all of them optional."""
    return node


def _to_format_4(node: Node) -> Node:
    """Return the tree unchanged, since all that format 4 brought is optional.

    That is units, monomials about 0, and the adaptive sampler's proposal, anchor and constants.
    """
    return node


def _to_format_5(node: Node) -> Node:
    """Gather the flat vectors of the effects' parameters into one record. Format 5 keeps such parameters by name."""
    return gather_flat_parameters(node)


# Entry k takes any file's tree from format k + 1 to format k + 2.
MIGRATIONS: tuple[Callable[[Node], Node], ...] = (_to_format_2, _to_format_3, _to_format_4, _to_format_5)


def format_version() -> int:
    """Return the version of the format that this release writes."""
    return len(MIGRATIONS) + 1


def require_readable(version: int, file_description: str) -> None:
    """Check that this release can read a version of the format.

    Raises:
        DamagedFile: If there never was such a version.
        InputError: If it is from a newer release. The message begins with `file_description`.
    """
    expect(version >= 1, f"there is no format {version}")
    if version > format_version():
        raise InputError(
            f"{file_description} has format version {version}, and this jaxsde reads up to {format_version()}. "
            "It comes from a newer release: upgrade jaxsde."
        )


def migrate(tree: Node, version: int) -> Node:
    """Return a tree that was written in format `version`, as the present format would have it."""
    for migration in MIGRATIONS[version - 1 :]:
        tree = migration(tree)
    return tree
